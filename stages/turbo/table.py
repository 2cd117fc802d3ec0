"""The rules for when an actor may work, as a table: what each piece of work needs, and what it sends.

They stand nowhere else. Every actor's step reads its table, whoever wrote its algorithm.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Counts, Indices
from streamrx.stages.numbering import (
    ESTIMATOR,
    FRONT_END,
    PREAMBLE_TICK,
    SINK,
    all_actors,
    demappers,
    stage_names,
)
from streamrx.stages.turbo.links import (
    EDGES,
    ESTIMATES,
    FIRST_REPORTS,
    LLRS,
    REPORTS,
    STREAMS,
    TONES,
    TRAINING,
    Chain,
    LinkSpec,
)
from streamrx.stages.turbo.schedule import Schedule

NONE = -2
"""In the place of a symbol or a tick."""
TICK, SYMBOL, REPORTS_IN = range(3)
LINK, ACTOR = range(2)
KEEP, FIRST, STOP = range(3)
"""The columns of a table's works, of its inputs and outputs, and of its needs."""


class Rules(NamedTuple):
    """All that a batch's tables depend on."""

    schedule: Schedule
    edge_lead: int | None
    """None if the code has no edges."""
    is_tapped: bool
    is_free: bool
    """Whether a demapper takes the newest estimate at hand."""
    is_replayed: bool
    """Whether it is told which estimate to take: by a trace, or by a model of hardware."""


class Table(simd.Struct):
    """One actor's. Actors are known by their places in the chain, and a message by its link, sender and tick.

    A stage's first input is the stage before, and any second one brings estimates or edges.
    The estimator's are the training, and then the feeding stages.
    """

    actor: int
    works: simd.Counts2
    """For each piece of work: its tick, the symbol whose lanes it is for, and the reports that it takes."""
    inputs: simd.Counts2
    """Each has a link and a sender."""
    carried: simd.Indices2
    """By input, and by tick from the preamble's: the symbol whose lanes the message has, if there is one."""
    needs: simd.Indices3
    """By work and input: the messages from tick `FIRST` to before `STOP`. Those before `KEEP` may go."""
    picks_newest: bool
    """Whether it takes the newest estimate that has come."""
    outputs: simd.Counts2
    """Each has a link and a receiver."""
    sent: simd.Counts2
    """By work and output: the symbol that the message is about, if there is one."""

    def __init__(self, rules: Rules, actor: str, estimate_ticks: Indices | None = None) -> None:
        """For a demapper in a replay, `estimate_ticks` has the estimate that it must use on each symbol."""
        schedule = rules.schedule
        incoming, outgoing = _links_of(actor, schedule.iterations, tuple(schedule.feeding))
        self.actor, self.works = schedule.actors.index(actor), works_of(schedule, actor).copy()
        self.inputs, self.outputs = (_numbered(each, schedule.iterations) for each in (incoming, outgoing))
        carried = np.full((len(incoming), schedule.end + 1), NONE, np.int32)
        needs = np.empty((len(self.works), len(incoming), 3), np.int32)
        for n, (link, sender) in enumerate(incoming):
            theirs = works_of(schedule, sender)[_sent(rules, link, sender, actor) != NONE]
            carried[n, theirs[:, TICK] + 1] = 0 if link is ESTIMATES else theirs[:, SYMBOL]
            for column, ticks in enumerate(_needs(rules, link, sender, actor, estimate_ticks)):
                needs[:, n, column] = ticks
        sent = np.empty((len(self.works), len(outgoing)), np.int64)
        for n, (link, receiver) in enumerate(outgoing):
            sent[:, n] = _sent(rules, link, actor, receiver)
        if actor == ESTIMATOR:
            self.works[:, REPORTS_IN] = (needs[:, 1:, FIRST] < needs[:, 1:, STOP]).sum(axis=1)
        self.carried, self.needs, self.sent = carried, needs, sent
        self.picks_newest = rules.is_free and incoming[-1][0] is ESTIMATES
        self.messages = int((carried != NONE).sum())
        """All that it is sent."""


_table_of = lru_cache(maxsize=1024)(Table)


def table_for(rules: Rules, actor: str, estimate_ticks: Indices | None) -> Table:
    """`estimate_ticks` are as in `Opening`."""
    names = demappers(rules.schedule.iterations)
    if estimate_ticks is not None and actor in names:
        return Table(rules, actor, estimate_ticks[names.index(actor)])
    return _table_of(rules, actor)


_Links = tuple[tuple[LinkSpec, str], ...]


@cache
def _links_of(actor: str, iterations: int, feeding: tuple[int, ...]) -> tuple[_Links, _Links]:
    """Those into an actor with their senders, and those out of it with their receivers."""
    chain = Chain(iterations, [stage_names(iterations)[stage] for stage in feeding])
    routes = [(link, *route) for link in STREAMS for route in link.routes(chain)]
    return (
        tuple((link, sender) for link, sender, receiver in routes if receiver == actor),
        tuple((link, receiver) for link, sender, receiver in routes if sender == actor),
    )


@cache
def _numbered(links: _Links, iterations: int) -> Counts:
    return np.array(
        [(STREAMS.index(link), all_actors(iterations).index(end)) for link, end in links], np.int64
    )


@lru_cache(maxsize=32)
def works_of(schedule: Schedule, actor: str) -> Counts:
    """As `Table.works`, but with one report each."""
    if actor == SINK:
        ticks, symbols = np.array([[schedule.end], [schedule.symbols - 1]])
    elif actor == FRONT_END:
        ticks = symbols = np.arange(PREAMBLE_TICK, schedule.symbols)
    elif actor == ESTIMATOR:
        ticks = np.array([PREAMBLE_TICK, *schedule.updates])
        symbols = schedule.symbol(schedule.feeding[-1], ticks) if schedule.feeding else ticks
    else:
        symbols = np.arange(schedule.symbols)
        ticks = schedule.tick(schedule.names.index(actor), symbols)
    works = np.ones((len(ticks), 3), np.int64)
    works[:, TICK], works[:, SYMBOL] = ticks, np.maximum(symbols, 0)
    return works


def _sent(rules: Rules, link: LinkSpec, sender: str, receiver: str) -> Counts:
    """For each piece of the sender's work, as in `Table.sent`."""
    schedule, (ticks, symbols, _) = rules.schedule, works_of(rules.schedule, sender).T
    is_sent: np.ndarray | bool = link.is_modelled or rules.is_tapped
    if link in (TRAINING, TONES):
        is_sent = (ticks == PREAMBLE_TICK) == (link is TRAINING)
    elif link is EDGES:
        symbols = symbols - (rules.edge_lead or 0)
        is_sent = (symbols >= 0) & (rules.edge_lead is not None)
    elif link is ESTIMATES:
        symbols, is_used = schedule.served(schedule.names.index(receiver), ticks)
        is_sent = is_used | rules.is_free | rules.is_replayed
    return np.where(is_sent, symbols, NONE)


def _needs(
    rules: Rules, link: LinkSpec, sender: str, receiver: str, estimate_ticks: Indices | None
) -> tuple[Any, Any, Any]:
    """For each piece of the receiver's work, as in `Table.needs`."""
    schedule, (ticks, symbols, _) = rules.schedule, works_of(rules.schedule, receiver).T
    if link is TRAINING:
        first = np.minimum(ticks, 0)
        return first, first, 0
    if link in (FIRST_REPORTS, REPORTS):
        stage = schedule.names.index(sender)
        held = schedule.symbol(stage, ticks)
        # The first report on a symbol has its tones, which all the later ones need.
        keep = schedule.tick(stage, symbols) if link is FIRST_REPORTS else ticks
        return keep, ticks, ticks + ((held >= 0) & (held < schedule.symbols))
    stage = schedule.names.index(receiver)
    if link in (TONES, LLRS):
        first = schedule.tick(stage - 1, symbols) if stage else symbols
        return (
            first,
            first,
            first + 1 + np.minimum(schedule.look_aheads[stage], schedule.symbols - 1 - symbols),
        )
    if link is EDGES:
        later = symbols + (rules.edge_lead or 0)
        first = schedule.tick(schedule.names.index(sender), later)
        return first, first, first + ((later < schedule.symbols) & (rules.edge_lead is not None))
    if estimate_ticks is not None:
        return np.minimum.accumulate(estimate_ticks[::-1])[::-1], estimate_ticks, estimate_ticks + 1
    if rules.is_free:
        return PREAMBLE_TICK, PREAMBLE_TICK, PREAMBLE_TICK + 1
    allowed = schedule.estimate_tick(stage, symbols)
    return allowed, allowed, allowed + 1
