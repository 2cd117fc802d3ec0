"""A run on the modelled clock: the timesheets of its frames, gathered and made into traces, in ps."""

from collections import Counter
from typing import NamedTuple, TextIO

import numpy as np

from streamrx.config.receiver import Receiver
from streamrx.stages.chip.events import (
    CAUSE,
    CAUSE_WORK,
    END,
    ESTIMATE,
    FOR_INPUT,
    FOR_ROOM,
    FOR_UNIT,
    FREE,
    START,
    TICK,
    WAIT,
)
from streamrx.stages.chip.runs import ModelledRun
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK, all_actors
from streamrx.stages.turbo.links import Array
from streamrx.timing.chip_verdict import Verdict
from streamrx.timing.chrome import about_run, write_trace
from streamrx.timing.recorder import ABSENT, WORK
from streamrx.timing.traces import MAX_WORKS, MESSAGE, MODELLED, Rows, Trace, Track, rows_of

AIR_TRACK = "air"
"""The first track of a modelled trace, whose works are the symbols on the air. The actors follow it."""

Spell = list[tuple[int, ModelledRun]]
"""Frames between which the chip is never idle, each after the time of its first sample."""


def trace_of(run: ModelledRun) -> Trace:
    """One frame, from its first sample. A work lasts for as long as it holds its unit.

    Its one message stands for what it waited for last, which may also be room in a FIFO, or a unit.
    """
    ends = run.machine.symbol_ends
    symbols = np.arange(len(ends))
    on_air = _works(0, symbols, ends - run.machine.period, ends, symbol=symbols)
    worked = np.concatenate([_works_of(run, actor, track) for track, actor in enumerate(run.sheets, 1)])
    sheets = np.concatenate(list(run.sheets.values()))
    waiting = np.flatnonzero(np.isin(sheets[:, WAIT], (FOR_INPUT, FOR_ROOM, FOR_UNIT)))
    causes = np.append(0, run.events.done.cumsum())[sheets[waiting, CAUSE]] + sheets[waiting, CAUSE_WORK]
    messages = rows_of(
        MESSAGE,
        cause=len(on_air) + causes,
        consumer=len(on_air) + waiting,
        kind=ABSENT,
        sent=np.where(sheets[waiting, WAIT] == FOR_INPUT, sheets[causes, END], sheets[waiting, START]),
        arrived=sheets[waiting, START],
    )
    return Trace(MODELLED, _tracks(tuple(run.sheets)), np.concatenate([on_air, worked]), messages, {0: (0,)})


def _works_of(run: ModelledRun, actor: str, track: int) -> Rows:
    schedule, sheet, labels = run.machine.schedule, run.sheets[actor], {}
    ticks = sheet[:, TICK]
    if actor == FRONT_END:
        labels["symbol"] = np.where(ticks == PREAMBLE_TICK, ABSENT, ticks)
    elif actor == ESTIMATOR:
        labels["feedback"] = run.machine.graph.reports[track - 1, : len(sheet)]
    elif actor != SINK:
        stage = schedule.names.index(actor)
        labels["symbol"] = ticks - schedule.tick(stage, 0)
        if stage in schedule.demappers:
            labels["estimate"] = sheet[:, ESTIMATE]
    return _works(track, ticks, sheet[:, START], sheet[:, FREE], **labels)


def _works(track: int, ticks: Array, starts: Array, ends: Array, **labels: Array) -> Rows:
    given = dict.fromkeys(("symbol", "estimate", "feedback"), ABSENT) | labels
    return rows_of(
        WORK, actor=track, batch=0, tick=ticks, lanes=1, start=starts, computed=ends, end=ends, **given
    )


def _tracks(actors: tuple[str, ...]) -> list[Track]:
    return [Track(actor, "modelled hardware", 1, tid) for tid, actor in enumerate((AIR_TRACK, *actors), 1)]


class _Traced(NamedTuple):
    frame: int
    start: int
    snr_db: float
    run: ModelledRun


class ModelledLog:
    """Frames of one kind that find the chip idle often have the same times, which are then kept once."""

    def __init__(self, receiver: Receiver, sample_rate: float, warm_up: bool) -> None:
        self._receiver, self._sample_rate, self._warm_up = receiver, sample_rate, warm_up
        self._counts: Counter[ModelledRun] = Counter()
        self._traced: list[_Traced] = []
        self._kept_works = self._traced_works = 0
        self.first_counted = 0
        self.verdict = Verdict()
        """On all the frames that count, however many there are."""

    @property
    def is_full(self) -> bool:
        """Whether the trace is."""
        return self._traced_works >= MAX_WORKS

    def picoseconds(self, sample: int) -> int:
        return round(1e12 * sample / self._sample_rate)

    def counted(self) -> list[tuple[ModelledRun, int]]:
        """Each run and its frames, up to `MAX_WORKS` pieces of work."""
        return list(self._counts.items())

    def spells(self) -> list[Spell]:
        """Those of several frames, as far as the trace goes."""
        spells: list[Spell] = []
        for frame, start, _, run in self._traced:
            if frame >= self.first_counted and not run.is_stuck:
                spells += [[]] * (not (spells and run.found_busy))
                spells[-1].append((self.picoseconds(start), run))
        return [spell for spell in spells if len(spell) > 1]

    def count_from(self, index: int) -> None:
        """The frames before that were a warm-up."""
        self.first_counted, self.verdict, self._kept_works = index, Verdict(), 0
        self._counts.clear()

    def add(self, index: int, start: int, snr_db: float, run: ModelledRun) -> None:
        """`start` is the frame's first sample in the recording."""
        works = int(run.events.done.sum())
        if index >= self.first_counted:
            self.verdict.add(run)
            if run in self._counts or self._kept_works < MAX_WORKS:
                self._kept_works += works * (run not in self._counts)
                self._counts[run] += 1
        if not self.is_full:
            self._traced.append(_Traced(index, start, round(snr_db, 2), run))
            self._traced_works += works

    def write(self, file: TextIO) -> None:
        trace, frames = self.trace(), [each[:3] for each in self._traced]
        about = about_run(self._receiver, frames, not self.is_full, self._warm_up)
        latencies_us = (each.run.latency_us or 0.0 for each in self._traced if not each.run.is_stuck)
        at_sink = dict(zip(np.flatnonzero(trace.in_role(SINK)).tolist(), latencies_us, strict=False))
        write_trace(trace, about | {"clock": "modelled"}, file, at_sink)

    def trace(self) -> Trace:
        """From the recording's first sample. Each frame is a batch."""
        traces = {run: trace_of(run) for run in {each.run for each in self._traced}}
        all_works, all_messages, count = [np.empty(0, WORK)], [np.empty(0, MESSAGE)], 0
        for frame, start, _, run in self._traced:
            origin = self.picoseconds(start)
            works = _moved(traces[run].works, origin, "start", "computed", "end")
            works["batch"] = frame
            messages = _moved(traces[run].messages, origin, "sent", "arrived")
            all_works.append(works)
            all_messages.append(_moved(messages, count, "cause", "consumer"))
            count += len(works)
        return Trace(
            MODELLED,
            _tracks(all_actors(self._receiver.iterations)),
            np.concatenate(all_works),
            np.concatenate(all_messages),
            {each.frame: (each.frame,) for each in self._traced},
        )


def _moved(rows: Rows, by: int, *columns: str) -> Rows:
    rows = rows.copy()
    for column in columns:
        rows[column] += by
    return rows
