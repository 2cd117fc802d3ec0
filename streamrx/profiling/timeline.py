"""What a trace's times say about who waited for whom. Times are nanoseconds."""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.config.delays import total_delay
from streamrx.profiling.conditions import Conditions
from streamrx.stages.numbering import ESTIMATOR, SINK
from streamrx.timing.recorder import ABSENT
from streamrx.timing.trace import Positions, Trace
from streamrx.wiring.placement import role_of

Times = NDArray[np.int64]
SCHEDULING, INPUT, SYMBOL_CLOCK = "scheduling", "input", "symbol-clock"
_MOST_PATHS = 100


def overlap(starts: Times, ends: Times, since: Times, until: Times) -> Times:
    """For each span from `since` to `until`, how much of it the ordered, disjoint intervals cover."""
    if not len(starts):
        return np.zeros_like(since)
    before = np.concatenate([[0], np.cumsum(ends - starts)])

    def covered(times: Times) -> Times:
        last = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        return np.asarray(before[last] + np.clip(times - starts[last], 0, (ends - starts)[last]))

    return covered(np.maximum(until, since)) - covered(since)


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


class Timeline:
    """The dependencies between a trace's pieces of work."""

    def __init__(self, trace: Trace, conditions: Conditions | None = None) -> None:
        self.trace, self.conditions = trace, conditions or Conditions()
        works, receipts = trace.works, trace.receipts
        self.sent: Times = np.where(trace.causes >= 0, works["end"][trace.causes], receipts["taken"])
        self.sent = np.minimum(self.sent, receipts["taken"])
        self.transit: Times = receipts["taken"] - self.sent
        """For each receipt: on the link, and then in the inbox."""
        self.link: Positions = receipts["sender"] * len(trace.actors) + receipts["actor"]
        # A link's quickest message met an idle receiver, so its time is the link's own.
        floors = np.full(len(trace.actors) ** 2, np.iinfo(np.int64).max)
        np.minimum.at(floors, self.link[trace.causes >= 0], self.transit[trace.causes >= 0])
        # Injected jitter is the link's own too, though its quickest message had none.
        for link in np.unique(self.link) if self.conditions.delays else ():
            sender, receiver = (role_of(trace.actors[end]) for end in divmod(link, len(trace.actors)))
            floors[link] = max(floors[link], sum(total_delay(self.conditions.delays, sender, receiver)))
        self.arrived: Times = self.sent + np.minimum(floors[self.link], self.transit)

    def link_name(self, link: int) -> str:
        return " to ".join(self.trace.actors[actor] for actor in divmod(link, len(self.trace.actors)))

    @cached_property
    def last_input(self) -> Positions:
        """For each work, the receipt that it waited longest for, or -1."""
        needed = np.flatnonzero((self.trace.consumers >= 0) & (self.trace.causes >= 0))
        needed = needed[np.argsort(self.arrived[needed], kind="stable")][::-1]
        consumers, firsts = np.unique(self.trace.consumers[needed], return_index=True)
        last = np.full(len(self.trace.works), -1)
        last[consumers] = needed[firsts]
        return last

    @cached_property
    def ready(self) -> Times:
        """For each work, when its last input had arrived; its start, if it has none."""
        arrivals = np.append(self.arrived, 0)[self.last_input]
        return np.where(self.last_input >= 0, arrivals, self.trace.works["start"])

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
        free = np.maximum(self.ready[own], np.concatenate([[since], ends[:-1]])[: len(own)])
        return int((np.maximum(starts - free, 0) - self.busy(actor, free, starts)).sum())

    def clock_period(self, batch: int) -> int:
        """What the symbol clock allows each message of this batch."""
        frames = self.trace.batches.get(batch, ())
        at_once = self.trace.symbols_at_once.get(frames[0], 1) if frames else 1
        return self.conditions.symbol_clock_ns * at_once

    def critical_path(self, since: int) -> CriticalPath:
        """Who holds up a batch between the front end and the sink.

        The path runs back from the sink, always to whatever a work waited for last.
        Time that it spends ready but not running goes to the actors that had its process meanwhile, or else
        to scheduling. So does a link's time, since no message is taken while its receiver's process is busy.
        """
        trace, works = self.trace, self.trace.works
        ends = np.flatnonzero((works["actor"] == trace.actors.index(SINK)) & (works["start"] >= since))
        ends = ends[:: len(ends) // _MOST_PATHS + 1]
        spent: Counter[str] = Counter()
        crossings: Counter[str] = Counter()
        in_transit: Counter[str] = Counter()
        waits: list[_PathWait] = []
        previous, trips = self._previous_in_batch(), 0
        for work in ends.tolist():
            while work >= 0:
                actor, start = works["actor"][work], works["start"][work]
                process = trace.process_of[actor]
                spent[trace.actors[actor]] += works["end"][work] - start
                receipt, before = self.last_input[work], previous[work]
                if receipt >= 0 and (before < 0 or self.arrived[receipt] > works["end"][before]):
                    link, sent = self.link_name(self.link[receipt]), self.sent[receipt]
                    free, before = self.arrived[receipt], trace.causes[receipt]
                    waits.append(_PathWait(process, sent, free, link))
                    crossings[link] += 1
                    in_transit[link] += free - sent
                    trips += bool(role_of(trace.actors[actor]) == ESTIMATOR and works["tick"][work] >= 0)
                else:
                    free = works["end"][before] if before >= 0 else start
                if actor == 0 and works["symbol"][work] != ABSENT:
                    free = self._blame_admission(work, free, spent, waits)
                waits.append(_PathWait(process, min(free, start), start, SCHEDULING))
                work = before if before < work else -1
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

    def _previous_in_batch(self) -> Positions:
        """For each work, the same actor's last on the same batch, or -1."""
        works = self.trace.works
        order = np.lexsort((works["batch"], works["actor"]))
        follows = (np.diff(works["actor"][order]) == 0) & (np.diff(works["batch"][order]) == 0)
        previous = np.full(len(works), -1)
        previous[order[1:][follows]] = order[:-1][follows]
        return previous
