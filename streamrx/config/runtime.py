"""How a receiver is run. In lockstep timing, none of this changes what it decodes, but for `triage`."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal, NamedTuple

from streamrx.errors import InputError
from streamrx.config.receiver import check_real, check_whole

FilePath = str | os.PathLike[str]

_DURATION = r"(\d+\.?\d*|\.\d+)\s*(ns|us|µs|ms|s)"
_UNITS = {"ns": 1, "us": 1e3, "µs": 1e3, "ms": 1e6, "s": 1e9}
_MAX_DURATION_NS = 10**10


@dataclass(frozen=True, kw_only=True)
class Runtime:
    processes: int | Literal["auto", "each"] = "auto"
    """In all, the calling one included; `each` gives every turbo actor a process of its own."""
    lanes: int | Literal["auto"] = "auto"
    """The most frames in one message."""
    topology: FilePath | None = None
    """A TOML file that places actors on nodes, in place of `processes`."""
    scheduler: str | None = None
    """The address of a Dask scheduler whose workers host the nodes."""
    triage: bool = False
    """Try each frame in one cheap pass, and give the pipeline only those that fail their FCS."""
    trace: FilePath | None = None
    """Where to write a Chrome trace of the run."""
    replay_trace: FilePath | None = None
    """A trace of an earlier run on the same input, whose choices of estimate are made again."""
    symbol_clock: str | None = None
    """The time between symbols entering the pipeline, such as `500us`."""
    delays: Sequence[str] = ()
    """`ACTOR=2ms` slows an actor's work; `FROM:TO=2ms+1ms` delays a link, with jitter. Names may hold `*`."""
    restarts: int = 5
    """How often in a row the run recovers from a fault without a frame coming out in between."""
    patience: float = 5.0
    """Seconds of silence after which a worker counts as frozen, or a message as lost."""
    give_up: float = 60.0
    """Seconds to wait for the pipeline to come together, at the start or after a fault."""

    def __post_init__(self) -> None:
        if self.processes not in ("auto", "each"):
            check_whole("processes, unless auto or each,", self.processes, 1, 1024)
        if self.lanes != "auto":
            check_whole("lanes, unless auto,", self.lanes, 1, 256)
        if self.processes != "auto" and (self.topology or self.scheduler):
            raise InputError("a topology or a scheduler decides the processes: leave --processes out")
        check_whole("restarts", self.restarts, 0, 1000)
        check_real("patience, in seconds,", self.patience, 0.2, 86400)
        check_real("the time to give up after, in seconds,", self.give_up, 1, 86400)
        if isinstance(self.delays, str) or not isinstance(self.delays, Sequence):
            raise InputError(f"delays is a list, such as ['decoder-3=2ms'], not {self.delays!r}")
        parse_delays(self.delays)
        if self.symbol_clock is not None:
            parse_duration(self.symbol_clock)


class Delay(NamedTuple):
    sender: str
    receiver: str | None
    """None slows the sender's own work."""
    fixed_ns: int
    jitter_ns: int
    """A uniform draw up to this is added."""

    def applies(self, sender: str, receiver: str | None) -> bool:
        if not fnmatchcase(sender, self.sender) or (receiver is None) != (self.receiver is None):
            return False
        return fnmatchcase(receiver or "", self.receiver or "")


def parse_duration(text: str) -> int:
    """`250us`, `1.5ms` and the like, in nanoseconds."""
    match = re.fullmatch(_DURATION, str(text).strip())
    if not match or (duration := float(match[1]) * _UNITS[match[2]]) > _MAX_DURATION_NS:
        raise InputError(f"{text!r} is not a time of at most 10 s with its unit, such as 250us or 2ms")
    return round(duration)


def parse_delays(texts: Sequence[str]) -> list[Delay]:
    delays = []
    for text in texts:
        match = re.fullmatch(r"\s*([^:=\s]+)(?::([^:=\s]+))?\s*=([^+]+)(?:\+(.+))?", str(text))
        if not match:
            raise InputError(
                f"{text!r} is not a delay: write ACTOR=2ms, or FROM:TO=2ms+1ms for a link with jitter"
            )
        delays.append(Delay(match[1], match[2], parse_duration(match[3]), parse_duration(match[4] or "0s")))
    return delays


def total_delay(delays: Sequence[Delay], sender: str, receiver: str | None) -> tuple[int, int]:
    """The fixed part and the jitter, in nanoseconds, of all that apply."""
    chosen = [delay for delay in delays if delay.applies(sender, receiver)]
    return sum(delay.fixed_ns for delay in chosen), sum(delay.jitter_ns for delay in chosen)
