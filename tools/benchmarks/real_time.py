"""The cores that `decode --triage` needs to keep up with busy air, in turns with another checkout."""

import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from commands import Cost, run

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.busy_air import KINDS, Recording, at_25_msps, start_and_psdu, with_steady_tone

_OWN_SECONDS = 0.25
_BRIEF_SECONDS = 0.02
_TIMED_CPU_SECONDS, _MOST_BYTES = 3.0, 400e6
"""What a long run should have more than a short one, so that start-up's wandering hardly shows."""
_HEADING = (
    "| air | cores | the peer's | times fewer | sure frames right | the peer's | MB, short and long "
    "| the peer's | first frame, s | share of the peer's |"
)


class Figures(NamedTuple):
    cores: float
    right: int
    sure: int
    short_mb: float
    long_mb: float
    first_frame: float


class Checkout:
    """`decode --triage --json`, as that Python has it."""

    def __init__(self, python: str, folder: Path, unset: tuple[str, ...] = ()) -> None:
        self._command, self._folder = [python, "-P", "-m", "streamrx"], folder
        unset = (*unset, "PYTHONDONTWRITEBYTECODE", "PYTHONUNBUFFERED")
        self._environment = {name: value for name, value in os.environ.items() if name not in unset}
        # So that every checkout starts from bytecode, and none is written to.
        self._environment["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
        compiling = [python, "-P", "-c", "import streamrx; streamrx.compile_kernels()"]
        subprocess.run(compiling, env=self._environment, check=True)
        self._cost(KINDS["edge"](_BRIEF_SECONDS))

    def rounds(self, air: Recording, short: Recording) -> Iterator[Figures]:
        """The long run is some copies of the air, and then all that the short run is."""
        copies, most = 1, max(int(_MOST_BYTES / air.values.nbytes), 1)
        while True:
            little, much = self._cost(short), self._cost(*[air] * copies, short)
            cpu_a_copy = (much.cpu - little.cpu) / copies
            if copies < most and copies * cpu_a_copy < _TIMED_CPU_SECONDS / 2:
                copies = min(math.ceil(_TIMED_CPU_SECONDS / max(cpu_a_copy, 1e-3)), most)
                continue
            sure = len(air.sure_frames(copies))
            right = sure - len(air.missed(map(start_and_psdu, filter(None, much.lines)), copies))
            memory = little.peak_mb, much.peak_mb
            yield Figures(cpu_a_copy / air.seconds, right, sure, *memory, self._first_frame_seconds(air))

    def _cost(self, *parts: Recording) -> Cost:
        on_one_core = "taskset", "--cpu-list", max(os.sched_getaffinity(0)), *self._command
        return run(*self._decoding(*parts), "--processes", 1, program=on_one_core, env=self._environment)

    def _first_frame_seconds(self, air: Recording) -> float:
        command = [*self._command, *map(str, self._decoding(air))]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        began = time.perf_counter()
        with subprocess.Popen(command, env=self._environment, **streams) as process:
            process.stdout.readline()
            seconds = time.perf_counter() - began
            process.terminate()
            process.stdout.read()
        return seconds

    def _decoding(self, *parts: Recording) -> tuple[object, ...]:
        path = self._folder / "air.ci16"
        with path.open("wb") as file:
            file.writelines(part.values.data for part in parts)
        return "decode", path, *parts[0].flags, "--triage", "--json"


def kinds_of_air(recordings: Path | None, names: list[str]) -> dict[str, Callable[[], Recording]]:
    """Those that are named. By default all in the folder of `recordings`, or else all our own."""
    own = {name: partial(make, _OWN_SECONDS) for name, make in KINDS.items()}
    paths = sorted(recordings.glob("*.ci16")) if recordings else []
    given = {path.stem: partial(Recording.read, path) for path in paths}
    if recordings and not given:
        sys.exit(f"{recordings} has no NAME.ci16.")
    if busy := given.get("busy1"):
        given["busy1-tone"] = lambda: with_steady_tone(busy())
        given["busy1-25-msps"] = lambda: at_25_msps(busy())
    known = own | given
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"There is no air called {unknown[0]}: choose from {', '.join(known)}.")
    return {name: known[name] for name in names or given or own}


def table(
    kinds: dict[str, Callable[[], Recording]], against: str | None, folder: Path, rounds: int
) -> Iterator[str]:
    """The peer may be far slower, so its short run is brief. Ours has all the air, and loads all it needs."""
    ours = Checkout(sys.executable, folder)
    peer = Checkout(against, folder, unset=("PYTHONPATH", "NUMBA_CACHE_DIR")) if against else None
    yield f"\n{_HEADING}\n{'|---' * (_HEADING.count('|') - 1)}|"
    for name, make in kinds.items():
        air = make()
        if not air.frames:  # `decode` would spend its time on finding out why.
            continue
        sides = [ours.rounds(air, air), *([peer.rounds(air, air.cut(_BRIEF_SECONDS))] if peer else [])]
        turns = islice(zip(*sides, strict=True), rounds)
        yield _row(name, *zip(*turns, strict=True))


def _row(name: str, ours: Sequence[Figures], theirs: Sequence[Figures] = ()) -> str:
    def median(side: Sequence[Figures], field: str, style: str = ".2f") -> str:
        return format(statistics.median(getattr(each, field) for each in side), style) if side else ""

    def ratio(above: Sequence[Figures], below: Sequence[Figures], field: str) -> str:
        ratios = [getattr(a, field) / getattr(b, field) for a, b in zip(above, below, strict=False)]
        return f"{statistics.median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})" if ratios else ""

    def right(side: Sequence[Figures]) -> str:
        worst = min(side, key=lambda each: each.right / each.sure, default=None)
        return f"{worst.right:,} of {worst.sure:,}" if worst else ""

    cells = [
        name,
        *(median(ours, "cores"), median(theirs, "cores"), ratio(theirs, ours, "cores")),
        *(right(ours), right(theirs)),
        f"{median(ours, 'short_mb', '.0f')}, {median(ours, 'long_mb', '.0f')}",
        median(theirs, "long_mb", ".0f"),
        *(median(ours, "first_frame"), ratio(ours, theirs, "first_frame")),
    ]
    return f"| {' | '.join(cells)} |"
