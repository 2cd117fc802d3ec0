"""A run on the modelled clock: the timesheets of its frames, gathered and made into traces, in ps."""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple, TextIO

import numpy as np

from streamrx.config.receiver import Receiver
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK, all_actors
from streamrx.stages.turbo.hardware import (
    AIR,
    CAUSE,
    CAUSE_TICK,
    END,
    ESTIMATE,
    START,
    TICK,
    ModelledRun,
)
from streamrx.stages.turbo.links import Array
from streamrx.timing.chrome import about_run, write_trace
from streamrx.timing.recorder import ABSENT, WORK
from streamrx.timing.traces import MAX_WORKS, MESSAGE, MODELLED, Rows, Trace, Track, find, rows_of

AIR_TRACK = "air"
"""The first track of a modelled trace, whose works are the symbols on the air. The actors follow it."""


def trace_of(run: ModelledRun) -> Trace:
    """One frame, from its first sample. Of each work's messages, only the one that it waited for is known."""
    ends = run.machine.symbol_ends
    symbols = np.arange(len(ends))
    on_air = _works(0, symbols, ends - run.machine.period, ends, symbol=symbols)
    worked = np.concatenate([_works_of(run, actor, track) for track, actor in enumerate(run.sheets, 1)])
    works, sheets = np.concatenate([on_air, worked]), np.concatenate(list(run.sheets.values()))
    senders = sheets[:, CAUSE] + 1
    causes = find((works["actor"], works["tick"]), (senders, sheets[:, CAUSE_TICK]))
    messages = rows_of(
        MESSAGE,
        cause=causes,
        consumer=np.arange(len(on_air), len(works)),
        kind=ABSENT,
        sent=works["end"][causes],
        arrived=worked["start"],
    )
    is_message = (sheets[:, CAUSE] != AIR) & (senders != worked["actor"])
    return Trace(MODELLED, _tracks(tuple(run.sheets), 1), works, messages[is_message], {0: (0,)})


def _works_of(run: ModelledRun, actor: str, track: int) -> Rows:
    schedule, sheet, labels = run.machine.schedule, run.sheets[actor], {}
    ticks = sheet[:, TICK]
    if actor == FRONT_END:
        labels["symbol"] = np.where(ticks == PREAMBLE_TICK, ABSENT, ticks)
    elif actor == ESTIMATOR:
        labels["feedback"] = np.array([len(schedule.reporting(tick)) for tick in ticks.tolist()])
    elif actor != SINK:
        stage = schedule.names.index(actor)
        labels["symbol"] = ticks - schedule.tick(stage, 0)
        if stage in schedule.demappers:
            labels["estimate"] = sheet[:, ESTIMATE]
    return _works(track, ticks, sheet[:, START], sheet[:, END], **labels)


def _works(track: int, ticks: Array, starts: Array, ends: Array, **labels: Array) -> Rows:
    given = dict.fromkeys(("symbol", "estimate", "feedback"), ABSENT) | labels
    return rows_of(
        WORK, actor=track, batch=0, tick=ticks, lanes=1, start=starts, computed=ends, end=ends, **given
    )


def _tracks(actors: tuple[str, ...], copies: int) -> list[Track]:
    return [
        Track(actor, "modelled hardware" + f", for frames that overlap ({pid})" * (pid > 1), pid, tid)
        for pid in range(1, copies + 1)
        for tid, actor in enumerate((AIR_TRACK, *actors), 1)
    ]


class _Traced(NamedTuple):
    frame: int
    start: int
    snr_db: float
    kind: Hashable


class ModelledLog:
    """Frames of one format, length in symbols and guard interval have the same times, which are kept once."""

    def __init__(self, receiver: Receiver, sample_rate: float, warm_up: bool) -> None:
        self._receiver, self._sample_rate, self._warm_up = receiver, sample_rate, warm_up
        self._runs: dict[Hashable, ModelledRun] = {}
        self._counts: Counter[Hashable] = Counter()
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

    def add(self, index: int, start: int, snr_db: float, run: ModelledRun) -> None:
        """`start` is the frame's first sample in the recording."""
        machine, works = run.machine, sum(map(len, run.sheets.values()))
        if (kind := (machine.format, machine.schedule.symbols, machine.last_sample)) not in self._runs:
            if self._kept_works >= MAX_WORKS:
                self.left_out += 1
                return
            self._runs[kind] = run
            self._kept_works += works
        if index >= self._first_counted:
            self._counts[kind] += 1
        if not self.is_full:
            self._traced.append(_Traced(index, start, round(snr_db, 2), kind))
            self._traced_works += works

    def write(self, file: TextIO) -> None:
        trace, frames = self.trace(), [each[:3] for each in self._traced]
        about = about_run(self._receiver, frames, not (self.is_full or self.left_out), self._warm_up)
        latencies_us = (self._runs[each.kind].latency_us for each in self._traced)
        at_sink = dict(zip(np.flatnonzero(trace.in_role(SINK)).tolist(), latencies_us, strict=True))
        write_trace(trace, about | {"clock": "modelled"}, file, at_sink)

    def trace(self) -> Trace:
        """From the recording's first sample. Each frame is a batch.

        A frame that begins before the last has left gets another copy of the hardware.
        """
        traces = {kind: trace_of(self._runs[kind]) for kind in {each.kind for each in self._traced}}
        all_works, all_messages, count = [np.empty(0, WORK)], [np.empty(0, MESSAGE)], 0
        free_from: list[int] = []
        for frame, start, _, kind in self._traced:
            origin = round(1e12 * start / self._sample_rate)
            needed = origin + self._runs[kind].machine.training_end
            copy = next((n for n, time in enumerate(free_from) if time <= needed), len(free_from))
            works = _moved(traces[kind].works, origin, "start", "computed", "end")
            works["actor"] += copy * len(traces[kind].tracks)
            works["batch"] = frame
            messages = _moved(traces[kind].messages, origin, "sent", "arrived")
            all_works.append(works)
            all_messages.append(_moved(messages, count, "cause", "consumer"))
            count += len(works)
            free_from[copy : copy + 1] = [int(works["end"].max())]
        return Trace(
            MODELLED,
            _tracks(all_actors(self._receiver.iterations), len(free_from)),
            np.concatenate(all_works),
            np.concatenate(all_messages),
            {each.frame: (each.frame,) for each in self._traced},
        )


def _moved(rows: Rows, by: int, *columns: str) -> Rows:
    rows = rows.copy()
    for column in columns:
        rows[column] += by
    return rows
