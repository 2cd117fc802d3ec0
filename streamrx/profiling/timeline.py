"""What a trace's times say about who waited for whom. Times are nanoseconds."""

from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamrx.runtime.tracing.trace import Positions, Trace
from streamrx.stages.schedule import SINK

Times = NDArray[np.int64]
SCHEDULING = "scheduling"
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


class Timeline:
    """The dependencies between a trace's pieces of work."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        works, receipts = trace.works, trace.receipts
        self.sent: Times = np.where(trace.causes >= 0, works["end"][trace.causes], receipts["taken"])
        self.sent = np.minimum(self.sent, receipts["taken"])
        self.transit: Times = receipts["taken"] - self.sent
        """For each receipt: on the link, and then in the inbox."""
        self.link: Positions = receipts["sender"] * len(trace.actors) + receipts["actor"]
        # A link's quickest message met an idle receiver, so its time is the link's own.
        floors = np.full(len(trace.actors) ** 2, np.iinfo(np.int64).max)
        np.minimum.at(floors, self.link[trace.causes >= 0], self.transit[trace.causes >= 0])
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

    def critical_path(self, since: int) -> dict[str, float]:
        """Who holds up a batch between the front end and the sink, as shares of that time, largest first.

        The path runs back from the sink, always to whatever a work waited for last. Time that it spends
        ready but not running goes to the actors that had its process meanwhile, or else to scheduling.
        """
        trace, works = self.trace, self.trace.works
        ends = np.flatnonzero((works["actor"] == trace.actors.index(SINK)) & (works["start"] >= since))
        spent: Counter[str] = Counter()
        gaps = []
        previous = self._previous_in_batch()
        for work in ends[:: len(ends) // _MOST_PATHS + 1]:
            while work >= 0:
                actor, start = works["actor"][work], works["start"][work]
                spent[trace.actors[actor]] += works["end"][work] - start
                receipt, before = self.last_input[work], previous[work]
                if receipt >= 0 and (before < 0 or self.arrived[receipt] > works["end"][before]):
                    spent[self.link_name(self.link[receipt])] += self.arrived[receipt] - self.sent[receipt]
                    free, before = self.arrived[receipt], trace.causes[receipt]
                else:
                    free = works["end"][before] if before >= 0 else start
                gaps.append((trace.process_of[actor], min(free, start), start))
                work = before if before < work else -1
        self._blame_gaps(np.array(gaps, np.int64).reshape(-1, 3), spent)
        total = sum(spent.values())
        return {name: float(time / total) for name, time in spent.most_common() if time > 0}

    def _blame_gaps(self, gaps: Times, spent: Counter[str]) -> None:
        process, since, until = gaps.T
        spent[SCHEDULING] += int((until - since).sum())
        for actor, name in enumerate(self.trace.actors):
            shared = process == self.trace.process_of[actor]
            held_up = int(self.busy(actor, since[shared], until[shared]).sum())
            spent[name] += held_up
            spent[SCHEDULING] -= held_up

    def _previous_in_batch(self) -> Positions:
        """For each work, the same actor's last on the same batch, or -1."""
        works = self.trace.works
        order = np.lexsort((works["batch"], works["actor"]))
        follows = (np.diff(works["actor"][order]) == 0) & (np.diff(works["batch"][order]) == 0)
        previous = np.full(len(works), -1)
        previous[order[1:][follows]] = order[:-1][follows]
        return previous
