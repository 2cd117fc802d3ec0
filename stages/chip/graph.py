"""A frame's work and its messages, link by link. It is the actors' own tables, rearranged."""

from functools import lru_cache

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Indices
from streamrx.stages.numbering import ESTIMATOR, SINK, demappers, turbo_actors
from streamrx.stages.turbo.links import ESTIMATES, STREAMS, Chain, modelled_links
from streamrx.stages.turbo.table import (
    FIRST,
    NONE,
    REPORTS_IN,
    STOP,
    SYMBOL,
    TICK,
    Rules,
    Table,
    table_for,
    works_of,
)

NOTHING = -1
"""In the place of a link or a message."""


class Graph(simd.Struct):
    """Actors are known by their places in the chain, links by theirs in `routes`, and messages by their turn.

    Tables by work or by message are padded to the longest row.
    """

    counts: simd.Counts1
    """Each actor's pieces of work."""
    ticks: simd.Indices2
    symbols: simd.Indices2
    """These two are by actor and work."""
    senders: simd.Counts1
    receivers: simd.Counts1
    into: simd.Indices2
    out_of: simd.Indices2
    """Each actor's links."""
    sends: simd.Indices2
    """By link and the sender's work: the message that it sends."""
    sources: simd.Indices2
    """The inverse: by link and message, the work."""
    needs: simd.Indices2
    """By link and the receiver's work: the last message that must have come."""
    allows: simd.Indices2
    """The same, for the last that it would use if that had come. Only free timing sets the two apart."""
    takes: simd.Indices2
    """The same, for how many have left the link's FIFO once the work has started."""
    estimator: int

    def __init__(self, rules: Rules, estimate_ticks: Indices | None = None) -> None:
        """`estimate_ticks` are as in `Opening`."""
        self.schedule = schedule = rules.schedule
        actors, feeding = schedule.actors, [schedule.names[stage] for stage in schedule.feeding]
        self.links = modelled_links(Chain(schedule.iterations, feeding))
        self.routes, self.estimator = list(self.links), actors.index(ESTIMATOR)
        self.senders, self.receivers = np.array(
            [[actors.index(route[end]) for route in self.routes] for end in range(2)]
        )
        self.is_queue = np.array([not (rules.is_free and link is ESTIMATES) for link in self.links.values()])
        """Under free timing a demapper drops the estimates that it passes over, so they fill no FIFO."""
        works = [works_of(schedule, actor) for actor in actors]
        self.counts = np.array(list(map(len, works)))
        self.ticks, self.symbols, self.reports = (
            _padded([each[:, column].tolist() for each in works]) for column in (TICK, SYMBOL, REPORTS_IN)
        )
        self.is_work = np.arange(self.ticks.shape[1]) < self.counts[:, None]
        self.sends, self.sources, self.needs, self.allows, self.takes = np.full(
            (5, len(self.routes), self.ticks.shape[1]), NOTHING, np.int32
        )
        into: list[list[int]] = [[] for _ in actors]
        for actor in turbo_actors(schedule.iterations):
            table = table_for(rules, actor, estimate_ticks)
            self.reports[table.actor, : len(table.works)] = table.works[:, REPORTS_IN]
            into[table.actor] = [self._add_link(table, input) for input in range(len(table.inputs))]
        into[-1] = [self._add_decisions()]
        self.into = _padded(into)
        self.out_of = _padded([np.flatnonzero(self.senders == n).tolist() for n in range(len(actors))])
        self.messages = (self.sources != NOTHING).sum(axis=1)
        """By link."""

    def allowed_estimates(self) -> Indices:
        """(iterations, symbols): the ticks of those that lockstep uses."""
        schedule, symbols = self.schedule, np.arange(self.schedule.symbols)
        return np.array([schedule.estimate_tick(stage, symbols) for stage in schedule.demappers], np.int32)

    def _add_link(self, table: Table, input: int) -> int:
        (kind, sender), actors = table.inputs[input].tolist(), self.schedule.actors
        link, works = self.routes.index((actors[sender], actors[table.actor])), slice(len(table.works))
        first, last = table.needs[:, input, FIRST], table.needs[:, input, STOP] - 1
        sent, allowed = np.flatnonzero(table.carried[input] != NONE) - 1, last
        if not self.is_queue[link]:
            allowed = self.allowed_estimates()[demappers(self.schedule.iterations).index(actors[table.actor])]
        elif STREAMS[kind] is ESTIMATES:  # A chip would send only those that are used.
            sent = np.unique(last)
        sources = self.ticks[sender, : self.counts[sender]].searchsorted(sent)
        self.sources[link, : len(sent)], self.sends[link, sources] = sources, np.arange(len(sent))
        self.needs[link, works] = np.where(first <= last, sent.searchsorted(last), NOTHING)
        self.allows[link, works] = np.where(first <= last, sent.searchsorted(allowed), NOTHING)
        taken = np.where(first <= last, sent.searchsorted(first) + 1, 0)
        self.takes[link, works] = np.maximum.accumulate(taken)
        return link

    def _add_decisions(self) -> int:
        link, last = self.routes.index((self.schedule.names[-1], SINK)), self.schedule.symbols - 1
        self.sources[link, 0], self.takes[link, 0] = last, 1
        self.sends[link, last] = self.needs[link, 0] = self.allows[link, 0] = 0
        return link


graph_of = lru_cache(maxsize=16)(Graph)


def _padded(rows: list[list[int]]) -> Indices:
    table = np.full((len(rows), max(map(len, rows))), NOTHING, np.int32)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
