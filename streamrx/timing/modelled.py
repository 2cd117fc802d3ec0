"""The modelled times of a run's frames, and their Chrome trace, whose clock is the recording's own."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple, TextIO

from streamrx.config.receiver import Receiver
from streamrx.sources.base import Source
from streamrx.stages.burst import Burst
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK
from streamrx.stages.turbo.hardware import AIR, END, START, ModelledRun
from streamrx.timing.chrome import about_run
from streamrx.timing.trace import MAX_WORKS

_AIR_TRACK = "air"


class _Traced(NamedTuple):
    frame: int
    start: int
    snr_db: float
    run: ModelledRun


class ModelledLog:
    """Frames of one format, length in symbols and guard interval have the same times, which are kept once."""

    def __init__(self, receiver: Receiver, source: Source, warm_up: bool) -> None:
        self._receiver, self._source, self._warm_up = receiver, source, warm_up
        self._runs: dict[Any, ModelledRun] = {}
        self._counts: Counter[Any] = Counter()
        self._traced: list[_Traced] = []
        self._kept_works = self._traced_works = self._first_counted = 0
        self.left_out = 0
        """Frames of further kinds, once `MAX_WORKS` pieces of work were kept."""

    @property
    def is_full(self) -> bool:
        """Whether the trace is."""
        return self._traced_works >= MAX_WORKS

    def counted(self) -> list[tuple[ModelledRun, int]]:
        """Each kind of frame, and how many there were."""
        return [(self._runs[kind], count) for kind, count in self._counts.items()]

    def count_from(self, index: int) -> None:
        """The frames before that were a warm-up."""
        self._first_counted = index
        self._counts.clear()

    def add(self, index: int, burst: Burst, run: ModelledRun) -> None:
        machine, works = run.machine, sum(map(len, run.sheets.values()))
        if (kind := (machine.format, machine.schedule.symbols, machine.period)) not in self._runs:
            if self._kept_works >= MAX_WORKS:
                self.left_out += 1
                return
            self._runs[kind] = run
            self._kept_works += works
        if index >= self._first_counted:
            self._counts[kind] += 1
        if not self.is_full:
            self._traced.append(_Traced(index, burst.start, round(burst.snr_db, 2), self._runs[kind]))
            self._traced_works += works

    def write(self, file: TextIO) -> None:
        frames = [each[:3] for each in self._traced]
        is_complete = not (self.is_full or self.left_out)
        about = about_run(self._receiver, frames, is_complete, self._warm_up) | {"clock": "modelled"}
        file.write('{"traceEvents":[')
        file.writelines(f"{',' * bool(n)}\n{json.dumps(event)}" for n, event in enumerate(self._events()))
        file.write(f'\n],\n"displayTimeUnit":"ns",\n"otherData":{json.dumps(about)}}}\n')

    def _events(self) -> Iterator[dict[str, Any]]:
        """A frame that begins before the last has left gets another copy of the hardware, as a process."""
        free_from: list[float] = []
        for frame, start, _, run in self._traced:
            origin = 1e6 * start / self._source.sample_rate
            copy = next(
                (n for n, time in enumerate(free_from) if time <= origin + run.machine.training_end / 1e6),
                len(free_from),
            )
            if copy == len(free_from):
                free_from.append(0.0)
                yield from _names(copy + 1, run)
            free_from[copy] = origin + max(int(sheet[-1, END]) for sheet in run.sheets.values()) / 1e6
            yield from ({"pid": copy + 1} | event for event in _slices(frame, origin, run))


def _names(pid: int, run: ModelledRun) -> Iterator[dict[str, Any]]:
    name = "modelled hardware" + f", for frames that overlap ({pid})" * (pid > 1)
    yield {"ph": "M", "name": "process_name", "pid": pid, "tid": 0, "args": {"name": name}}
    for tid, track in enumerate((_AIR_TRACK, *run.sheets), 1):
        yield {"ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": {"name": track}}


def _slices(frame: int, origin: float, run: ModelledRun) -> Iterator[dict[str, Any]]:
    """An `X` event for each symbol on the air and each piece of work, with an arrow from its cause."""
    machine, schedule = run.machine, run.machine.schedule

    def at(picoseconds: float, actor: int) -> dict[str, Any]:
        return {"tid": actor - AIR + 1, "ts": round(origin + picoseconds / 1e6, 6)}

    def piece(name: str, actor: int, start: int, end: int, **labels: Any) -> dict[str, Any]:
        labels = {"frames": [frame], "batch": frame, **labels}
        return {"ph": "X", "name": name, **at(start, actor), "dur": (end - start) / 1e6, "args": labels}

    for symbol in range(schedule.symbols):
        end = machine.symbol_end(symbol)
        yield piece(_AIR_TRACK, AIR, end - machine.period, end, tick=symbol, symbol=symbol)
    for actor, (name, sheet) in enumerate(run.sheets.items()):
        for n, (tick, start, end, cause, cause_tick, estimate) in enumerate(sheet.tolist()):
            yield piece(name, actor, start, end, tick=tick, **_labels(run, name, tick, estimate))
            if cause not in (AIR, actor):
                arrow = {"cat": "link", "name": "waited for", "id": f"{frame}.{actor}.{n}"}
                sent = run.work_at(schedule.actors[cause], cause_tick)
                yield arrow | {"ph": "s"} | at((sent[START] + sent[END]) / 2, cause)
                yield arrow | {"ph": "f", "bp": "e"} | at((start + end) / 2, actor)


def _labels(run: ModelledRun, actor: str, tick: int, estimate: int) -> dict[str, Any]:
    schedule = run.machine.schedule
    if actor == SINK:
        return {"latency_us": run.latency_us}
    if actor == ESTIMATOR:
        return {"feedback": len(schedule.reporting(tick))}
    if actor == FRONT_END:
        return {} if tick == PREAMBLE_TICK else {"symbol": tick}
    stage = schedule.names.index(actor)
    return {"symbol": schedule.symbol(stage, tick)} | (
        {"estimate": estimate} if stage in schedule.demappers else {}
    )
