"""How a receiver is run. In lockstep timing, none of this changes what it decodes, but for `triage`."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from streamrx.config.checks import count_or_word, real, whole
from streamrx.config.delays import parse_delays, parse_duration
from streamrx.config.options import Option, Options, unstated
from streamrx.config.receiver import TIMING
from streamrx.errors import InputError
from streamrx.files.documents import read_toml
from streamrx.stages.limits import MAX_LANES

FilePath = str | os.PathLike[str]

FORCE_HELP = "Replace a file even if it is not an earlier output of the same kind."
AUTOMATIC_LANES = 32
MAX_LOCAL_REPLICAS = 16
_FAULTS = "Faults"


def _check_delays(texts: Any) -> tuple[str, ...]:
    if isinstance(texts, str) or not isinstance(texts, Sequence):
        raise InputError(f"delays is a list, such as ['decoder-3=2ms'], not {texts!r}")
    parse_delays(texts)
    return tuple(texts)


def _check_duration(text: Any) -> str:
    parse_duration(text)
    return str(text)


@dataclass(frozen=True, kw_only=True)
class Runtime(Options, subject="Processes and speed"):
    processes: Annotated[
        int | Literal["auto", "each"],
        Option(
            "auto (whatever is fastest), a number for each replica, or each (one an actor).",
            "N",
            whole("processes", 1, 1024, "auto", "each"),
            parse=count_or_word,
        ),
    ] = "auto"
    replicas: Annotated[
        int | Literal["auto"],
        Option(
            "Copies of the demappers, decoders and estimator. With --scheduler, of the whole receiver.",
            "N",
            whole("replicas", 1, 1024, "auto"),
            parse=count_or_word,
        ),
    ] = "auto"
    lanes: Annotated[
        int | Literal["auto"],
        Option(
            "auto, or the most frames in one message; 1 is the paper's machine.",
            "N",
            whole("lanes", 1, MAX_LANES, "auto"),
            parse=count_or_word,
        ),
    ] = "auto"
    topology: Annotated[
        FilePath | None, Option("TOML: which node and process runs which actor.", "FILE", parse=Path)
    ] = None
    scheduler: Annotated[str | None, Option("Run the nodes on this Dask cluster's workers.", "ADDRESS")] = (
        None
    )
    triage: Annotated[
        bool,
        Option(
            "Decode in one cheap pass, and iterate only on failures that may gain.  [default: for a radio]",
        ),
    ] = unstated(False)
    trace: Annotated[
        FilePath | None, Option("Write a Chrome trace, for Perfetto.", "FILE", subject=TIMING, parse=Path)
    ] = None
    replay_trace: Annotated[
        FilePath | None,
        Option("Use the estimates that the run in this trace used.", "FILE", subject=TIMING, parse=Path),
    ] = None
    symbol_clock: Annotated[
        str | None,
        Option("Let one symbol in every TIME, such as 500us.", "TIME", _check_duration, subject=TIMING),
    ] = None
    delays: Annotated[
        Sequence[str],
        Option(
            "Slow an actor (decoder-3=2ms) or a link with jitter (estimator:demapper-*=2ms+1ms). Repeatable.",
            "WHERE=TIME",
            _check_delays,
            subject=TIMING,
            flag="--delay",
        ),
    ] = ()
    restarts: Annotated[
        int,
        Option(
            "Recoveries in a row before a fault ends the run; 0 for none.",
            "N",
            whole("restarts", 0, 1000),
            subject=_FAULTS,
        ),
    ] = 5
    patience: Annotated[
        float,
        Option(
            "Silence after which a worker counts as frozen, or the pipeline as stalled.",
            "SECONDS",
            real("patience, in seconds,", 0.2, 86400),
            subject=_FAULTS,
        ),
    ] = 5.0
    give_up: Annotated[
        float,
        Option(
            "The longest wait for the pipeline to come together.",
            "SECONDS",
            real("the time to give up after, in seconds,", 1, 86400),
            subject=_FAULTS,
        ),
    ] = 60.0
    force: Annotated[bool, Option(FORCE_HELP, subject="Output")] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.processes != "auto" and (self.topology or self.scheduler):
            raise InputError("a topology or a scheduler decides the processes: leave --processes out")
        if self.topology and (self.replicas not in ("auto", 1) or self.is_cut_for_a_cluster):
            raise InputError("a topology places one replica: leave --replicas or --topology out")
        if not self.scheduler and self.replicas != "auto" and self.replicas > MAX_LOCAL_REPLICAS:
            raise InputError(
                f"one front end can feed {MAX_LOCAL_REPLICAS} replicas at most: for more, give --scheduler"
            )

    @property
    def lane_count(self) -> int:
        """Frames that shared a batch when a trace was made may not again, so a replay takes them singly."""
        return 1 if self.replay_trace else AUTOMATIC_LANES if self.lanes == "auto" else self.lanes

    @property
    def replica_count(self) -> int:
        """One, for as long as `auto` has not been settled."""
        return 1 if self.replicas == "auto" else self.replicas

    @property
    def is_cut_for_a_cluster(self) -> bool:
        return self.scheduler is not None and self.replicas != "auto"

    @property
    def files_read(self) -> list[Path]:
        files = [Path(path) for path in (self.topology, self.replay_trace) if path]
        if self.topology and Path(self.topology).is_file():
            with suppress(OSError, ValueError, RuntimeError):  # Its own reader will say what is wrong.
                if isinstance(keys := read_toml(Path(self.topology)).get("keys"), str):
                    files += (Path(self.topology).parent / Path(keys).expanduser()).glob("*.key*")
        return files
