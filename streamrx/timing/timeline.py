"""Who held up whom on the wall's clock, where actors share processes and wait for an input. Times are ns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamrx.config.delays import Delay
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, SINK
from streamrx.timing.recorder import ABSENT
from streamrx.timing.traces import Times
from streamrx.timing.wall import WallTrace
from streamrx.wiring.placement import role_of

SCHEDULING, INPUT, SYMBOL_CLOCK = "scheduling", "input", "symbol-clock"
_MOST_PATHS = 100


@dataclass(frozen=True)
class Conditions:
    """What a run was set to do, and what its input did: the facts that its trace does not hold."""

    offered_speed: float | None = None
    """A paced load, as a share of real time."""
    input_wait_s: float = 0.0
    """Spent waiting for the source itself, apart from any pacing."""
    dropped_frames: int = 0
    symbol_clock_ns: int = 0
    delays: Sequence[Delay] = ()
    triage: bool = False
    lanes: int = 1
    """The most that a batch may have."""
    cores: int | None = None
    """Of the supervisor's node."""


class CriticalPath(NamedTuple):
    shares: dict[str, float]
    """By actor, link or kind of wait, largest first."""
    link_ms: dict[str, float]
    """For each link on the path, the mean time of a crossing."""
    loop_trips: float
    """How often a batch's path goes through an update of the estimator."""


class _PathWait(NamedTuple):
    process: int
    since: int
    until: int
    holder: str
    """Who is charged for the part in which none of the process's actors was busy."""


def overlap(starts: Times, ends: Times, since: Times, until: Times) -> Times:
    """For each span from `since` to `until`, how much of it the ordered, disjoint intervals cover."""
    if not len(starts):
        return np.zeros_like(since)
    before = np.concatenate([[0], np.cumsum(ends - starts)])

    def covered(times: Times) -> Times:
        last = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        return np.asarray(before[last] + np.clip(times - starts[last], 0, (ends - starts)[last]))

    return covered(np.maximum(until, since)) - covered(since)


class Timeline:
    """A trace, read in the light of its run's conditions."""

    def __init__(self, trace: WallTrace, conditions: Conditions) -> None:
        self.trace, self.conditions = trace, conditions

    def busy(self, actor: int, since: Times, until: Times) -> Times:
        """How long the actor worked, or read messages, in each span."""
        works = self.trace.works[self.trace.works["actor"] == actor]
        receipts = self.trace.receipts[self.trace.receipts["actor"] == actor]
        reading = overlap(receipts["taken"], receipts["decoded"], since, until)
        return reading + overlap(works["start"], works["end"], since, until)

    def queued(self, actor: int, since: int) -> int:
        """How long the actor had work whose inputs had arrived, and was not running."""
        own = np.flatnonzero((self.trace.works["actor"] == actor) & (self.trace.works["start"] >= since))
        starts, ends = self.trace.works["start"][own], self.trace.works["end"][own]
        free = np.maximum(self.trace.inputs_arrived[own], np.concatenate([[since], ends[:-1]])[: len(own)])
        return int((np.maximum(starts - free, 0) - self.busy(actor, free, starts)).sum())

    def clock_period(self, batch: int) -> int:
        """What the symbol clock allows each message of this batch."""
        return self.conditions.symbol_clock_ns * self.trace.symbols_at_once.get(batch, 1)

    def critical_path(self, since: int) -> CriticalPath:
        """Who holds up a batch between the front end and the sink.

        Time in which a work is ready but not running goes to the actors that had its process then, or else
        to scheduling. So does a link's time, since no message is taken while its receiver's process is busy.
        """
        trace, works = self.trace, self.trace.works
        ends = np.flatnonzero(trace.in_role(SINK) & (works["start"] >= since))
        ends = ends[:: len(ends) // _MOST_PATHS + 1]
        spent: Counter[str] = Counter()
        crossings: Counter[str] = Counter()
        in_transit: Counter[str] = Counter()
        waits: list[_PathWait] = []
        trips = 0
        for last in ends.tolist():
            for work, actor, link, sent, ready, start, end in trace.critical_path(last):
                process = trace.process_of[works["actor"][work]]
                spent[actor] += end - start
                if link:
                    waits.append(_PathWait(process, sent, ready, link))
                    crossings[link] += 1
                    in_transit[link] += ready - sent
                    trips += bool(role_of(actor) == ESTIMATOR and works["tick"][work] >= 0)
                is_admitted = actor == FRONT_END and works["symbol"][work] != ABSENT
                free = self._blame_admission(work, ready, spent, waits) if is_admitted else ready
                waits.append(_PathWait(process, min(free, start), start, SCHEDULING))
        self._blame_waits(waits, spent)
        total = sum(spent.values())
        return CriticalPath(
            {name: float(time / total) for name, time in spent.most_common() if time > 0},
            {link: float(in_transit[link] / count / 1e6) for link, count in crossings.items()},
            trips / max(len(ends), 1),
        )

    def _blame_admission(self, work: int, free: int, spent: Counter[str], waits: list[_PathWait]) -> int:
        """Charge the front end's wait to send a symbol to the input and the clock. Returns when it ended."""
        start = int(self.trace.works["start"][work])
        for holder, until in ((INPUT, self._symbol_due(work)), (SYMBOL_CLOCK, self._clock_due.get(work, 0))):
            waited = max(min(until, start) - free, 0)
            spent[holder] += waited
            free += waited
        # Samples come in chunks, so a symbol that is due may still wait for the rest of its chunk.
        searches = self._search_starts[: np.searchsorted(self._search_starts, start)]
        if len(searches) and searches[-1] > free:
            waits.append(_PathWait(self.trace.process_of[0], free, searches[-1], INPUT))
            return int(searches[-1])
        return free

    def _symbol_due(self, work: int) -> int:
        """When the symbol that the front end sends in this work was due in; 0 if that is not known."""
        row = self.trace.works[work]
        frames = self.trace.batches.get(int(row["batch"]), ())[: row["lanes"]]
        due = self.trace.symbols_due.get(max(frames)) if frames else None
        return 0 if due is None else int(due[row["symbol"]])

    @cached_property
    def _search_starts(self) -> Times:
        works = self.trace.works
        return np.asarray(works["start"][(works["actor"] == 0) & (works["batch"] == ABSENT)])

    @cached_property
    def _clock_due(self) -> dict[int, int]:
        """By work of the front end: when the symbol clock let its symbol in."""
        if not self.conditions.symbol_clock_ns:
            return {}
        works, due, upcoming = self.trace.works, {}, 0
        for work in np.flatnonzero((works["actor"] == 0) & (works["batch"] != ABSENT)).tolist():
            if works["symbol"][work] == ABSENT:
                upcoming = max(upcoming, int(works["end"][work]))
            else:
                due[work] = max(upcoming, self._symbol_due(work))
                upcoming = due[work] + self.clock_period(int(works["batch"][work]))
        return due

    def _blame_waits(self, waits: list[_PathWait], spent: Counter[str]) -> None:
        process, since, until = np.array([wait[:3] for wait in waits], np.int64).reshape(-1, 3).T
        idle = until - since
        for actor, name in enumerate(self.trace.actors):
            shared = process == self.trace.process_of[actor]
            held_up = self.busy(actor, since[shared], until[shared])
            spent[name] += int(held_up.sum())
            idle[shared] -= held_up
        for wait, time in zip(waits, np.maximum(idle, 0).tolist(), strict=True):
            spent[wait.holder] += time
