"""Whether a chip keeps up: with the symbols of an endless frame, and with frames that are a SIFS apart."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Counts, Doubles, Indices
from streamrx.stages.chip.events import (
    CAUSE_WORK,
    END,
    FOR_AIR,
    FOR_ROOM,
    FOR_UNIT,
    FREE_AT,
    INTERVAL,
    LATENCY,
    START,
    WAIT,
    Busy,
    Events,
    Resources,
)
from streamrx.stages.chip.graph import Graph, graph_of
from streamrx.stages.chip.machine import Machine
from streamrx.stages.codes.ldpc.codewords import LONGEST_CODEWORD
from streamrx.stages.limits import DEEPEST_FIFO
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, STAGES_AN_ITERATION, kind_of
from streamrx.stages.turbo.costs import Pool
from streamrx.stages.turbo.links import CYCLES, Route
from streamrx.stages.turbo.schedule import schedule_of, ticks_an_iteration

_SETTLING_SYMBOLS, _WATCHED_SYMBOLS = 120, 240
_SETTLING_FRAMES, _WATCHED_FRAMES = 4, 12
_NEARLY = 1.01
"""A pace that never settles into a pattern is known no better."""


class Pace(NamedTuple):
    picoseconds: float
    """For each symbol, or each frame."""
    limit: str
    """What sets it: an actor, or else in words."""


class Workload:
    """One frame's work on a machine, and how fast that could take more of the same.

    Args:
        efforts: (actors, works, 4), as in `Record`.
        codewords: How many the frame has, if the costs count LDPC's.
        resources: Those of a chip with other FIFOs than the machine's.
    """

    def __init__(
        self, machine: Machine, efforts: Indices, codewords: int, resources: Resources | None = None
    ) -> None:
        self.machine, self.efforts, self.resources = machine, efforts, resources or machine.resources
        self.codewords = codewords
        self.costs = machine.costs(efforts, machine.graph.reports)

    def events(self, busy: Busy | None = None, graph: Graph | None = None) -> Events:
        """As the frame comes off the air, onto a chip that is idle unless it is `busy`."""
        machine, chip = self.machine, self.resources
        air = np.append(machine.training_end, machine.symbol_ends)
        return Events(graph or machine.graph, chip, self.costs, air, busy or chip.idle)

    @cached_property
    def at_once(self) -> Events:
        """With the whole frame at hand, on an idle chip."""
        return self._with_all_at_hand(self.machine.graph, self.costs, self.resources.idle)

    @cached_property
    def deadlock(self) -> str | None:
        """In words. Where an endless frame deadlocks, so does a long one."""
        is_limited = self.resources.depths.any()
        if not (full := self.at_once.deadlocked or (is_limited and self._long_run[0])):
            return None
        routes, depths = self.machine.graph.routes, self.resources.depths
        fifos = " and ".join(f"the FIFO of {depths[link]} from {' to '.join(routes[link])}" for link in full)
        when = "" if self.at_once.deadlocked else "in a longer frame, "
        return f"{when}{fifos} {'are' if len(full) > 1 else 'is'} full before a message that is due can come"

    @property
    def keeps_up(self) -> bool:
        return self.is_within(self.machine.period, self.machine.frame_period)

    @cached_property
    def pace(self) -> Pace:
        """How often it can take a symbol, for as long as a frame may last.

        With units of their own, steady costs and endless FIFOs, that is the slowest of the actors and their
        loops. Otherwise those are only bounds, and a long frame is tried.
        """
        if self.deadlock:
            return Pace(np.inf, "a deadlock")
        machine, bound = self.machine, max(self._bounds(), key=lambda each: each.picoseconds)
        if not (machine.varies or self.resources.depths.any() or len(machine.pools) < len(self.costs)):
            return bound
        tried, hindrance = self._long_run[1]
        if tried <= bound.picoseconds + 1:
            return bound
        return Pace(tried, hindrance if hindrance and tried > _NEARLY * bound.picoseconds else bound.limit)

    @cached_property
    def frame_pace(self) -> Pace:
        """How often it can take such a frame."""
        if self.deadlock:
            return self.pace
        machine, events, ends = self.machine, self.at_once, []
        for _ in range(_SETTLING_FRAMES + _WATCHED_FRAMES):
            events = self._with_all_at_hand(machine.graph, self.costs, events.after)
            ends.append(events.actors[FREE_AT])
        tried = max(map(_step_of, np.transpose(ends[_SETTLING_FRAMES:])))
        bound = max(self._loads(self.busy_times), key=lambda each: each.picoseconds)
        return bound if tried <= bound.picoseconds + 1 else Pace(tried, "filling and draining the pipeline")

    @property
    def busy_times(self) -> Counts:
        """By actor, over the frame."""
        return np.asarray((self.costs[..., INTERVAL] * self.machine.graph.is_work).sum(axis=1))

    @cached_property
    def steady_costs(self) -> Doubles:
        """(actors, 2): the mean over a piece of each one's work in an endless frame."""
        efforts, graph = self._endless_efforts(self._pattern), self.machine.graph
        reports = np.ones(efforts.shape[:2], np.int32)
        reports[graph.estimator] = len(graph.schedule.feeding)
        return np.asarray(self.machine.costs(efforts, reports).mean(axis=1))

    @property
    def latency(self) -> float:
        """From its last sample to its last bit, on an idle chip."""
        events = self.events()
        return math.inf if events.deadlocked else int(events.sheets[-1, 0, END]) - self.machine.last_sample

    @property
    def unlimited(self) -> "Workload":
        """With endless FIFOs."""
        return self.with_depths(np.zeros_like(self.resources.depths))

    def with_depths(self, depths: Counts) -> "Workload":
        return Workload(
            self.machine,
            self.efforts,
            self.codewords,
            Resources(self.resources.pools, self.resources.delays, depths),
        )

    def is_within(self, symbol: float, frame: float) -> bool:
        """Whether it takes at most so long over each symbol, and over each frame."""
        if self.pace.picoseconds > symbol:
            return False
        return self.at_once.after.until <= frame or self.frame_pace.picoseconds <= frame

    def _with_all_at_hand(self, graph: Graph, costs: Counts, busy: Busy) -> Events:
        return Events(graph, self.resources, costs, np.zeros(graph.counts[0], np.int64), busy)

    @property
    def _pattern(self) -> int:
        """After how many symbols the costs of an endless frame repeat."""
        if self.codewords:
            return LONGEST_CODEWORD // math.gcd(LONGEST_CODEWORD, self.machine.format.code.width)
        return self.machine.schedule.symbols if self.machine.varies else 1

    def _endless_efforts(self, works: int) -> Doubles:
        """This frame's, over and over. But a long frame has long codewords, each like the mean of these."""
        graph, width = self.machine.graph, self.machine.format.code.width
        repeated = np.arange(works) % graph.counts[:, None]
        efforts = np.take_along_axis(self.efforts, repeated[..., None], axis=1).astype(float)
        if self.codewords:
            starting = np.diff(-(-np.arange(works + 1) * width // LONGEST_CODEWORD))
            totals = (self.efforts[..., :CYCLES] * graph.is_work[..., None]).sum(axis=1, keepdims=True)
            efforts[..., :CYCLES] = starting[:, None] * totals / self.codewords
        return efforts

    @cached_property
    def _long_run(self) -> tuple[list[int], Pace]:
        """A stretch of an endless frame: the FIFOs that deadlock, or else its pace."""
        machine, own, look_ahead = self.machine, self.machine.schedule, self.machine.format.code.look_ahead
        first = own.iterations * ticks_an_iteration(look_ahead) + _SETTLING_SYMBOLS
        watched = range(first, first + 1 + math.ceil(_WATCHED_SYMBOLS / self._pattern) * self._pattern)
        schedule = schedule_of(own.iterations, first + watched.stop, look_ahead, own.feeding, own.lag)
        graph = graph_of(machine.plan.rules._replace(schedule=schedule))
        costs = machine.costs(self._endless_efforts(graph.ticks.shape[1]), graph.reports)
        events = self._with_all_at_hand(graph, costs, self.resources.idle)
        if full := events.deadlocked:
            return full, Pace(np.inf, "")
        # All other actors come before these two.
        ends = [graph.estimator - 1] + [graph.estimator] * bool(own.feeding)
        step, actor = max((_step_of(events.sheets[n, first : watched.stop, START]), n) for n in ends)
        return [], Pace(step, self._hindrance(events.sheets, actor, watched))

    def _hindrance(self, sheets: Counts, actor: int, watched: range) -> str:
        """What those works of the actor wait for most, besides other work."""
        machine, actors, work = self.machine, self.machine.schedule.actors, watched.stop
        fifos, pools, loops = Counter[str](), Counter[str](), Counter[str]()
        while work > watched.start and sheets[actor, work, WAIT] != FOR_AIR:
            wait, cause, work = sheets[actor, work, WAIT : CAUSE_WORK + 1].tolist()
            if wait == FOR_ROOM:
                fifos[f"the FIFO from {actors[actor]} to {actors[cause]}"] += 1
            elif wait == FOR_UNIT:
                pools[f"the loop through {_name_of(machine.model.pool_of(actors[actor]))}"] += 1
            elif cause == machine.graph.estimator != actor:
                loops[f"the loop through {actors[actor]} and the estimator"] += 1
            actor = cause
        return next((name for name, _ in (fifos or pools or loops).most_common(1)), "")

    def _bounds(self) -> Iterator[Pace]:
        """In a tie, the first counts."""
        schedule = self.machine.schedule
        repeating = (FRONT_END, *schedule.names, *[ESTIMATOR] * bool(schedule.feeding))
        yield from self._loads(self.steady_costs[:, INTERVAL] * np.isin(schedule.actors, repeating))
        if schedule.feeding and not self.machine.plan.rules.is_free:
            for demapper in schedule.demappers:
                yield from self._loops_through(demapper)

    def _loads(self, times: Counts | Doubles) -> Iterator[Pace]:
        """From each actor's: those, and each pool's for each of its units."""
        yield from map(Pace, times.tolist(), self.machine.schedule.actors)
        for pool, actors in self.machine.pools.items():
            yield Pace(float(times[actors].sum()) / pool.units, _name_of(pool))

    def _loops_through(self, demapper: int) -> Iterator[Pace]:
        """Down the chain, by LLRs or by edges, then to the estimator and back: the cost over the ticks."""
        machine, schedule = self.machine, self.machine.schedule
        names, edge_lead = schedule.names, machine.plan.rules.edge_lead
        work = dict(zip(schedule.actors, self.steady_costs[:, LATENCY].tolist(), strict=True))
        link = dict(zip(machine.graph.routes, self.resources.delays.tolist(), strict=True))
        back = work[ESTIMATOR] + link[ESTIMATOR, names[demapper]]
        costliest = {demapper: {0: work[names[demapper]]}}  # By stage, then by the ticks to get there
        for stage in schedule.stages[demapper:]:
            hops = [(stage + 1, 1)]
            if edge_lead is not None and stage in schedule.decoders:
                hops.append(
                    (stage + STAGES_AN_ITERATION, STAGES_AN_ITERATION + schedule.look_ahead - edge_lead)
                )
            for ticks, cost in costliest[stage].items():
                if stage in schedule.feeding:
                    members = ", ".join(dict.fromkeys((names[demapper], names[stage])))
                    total = cost + link[names[stage], ESTIMATOR] + back
                    yield Pace(
                        total / (ticks + schedule.lag), f"the loop through {members} and the estimator"
                    )
                for onward, more in hops:
                    if onward in schedule.stages:
                        known = costliest.setdefault(onward, {})
                        total = cost + link[names[stage], names[onward]] + work[names[onward]]
                        known[ticks + more] = max(known.get(ticks + more, 0), total)


def least_depths(workloads: Sequence[Workload], deadline: float | None = None) -> dict[Route, int]:
    """FIFOs with which a chip keeps up with all these or, where it cannot, is as fast as with endless ones.

    First each kind of link, and then each link, is made as short as the others then allow.
    With a `deadline`, they also leave no frame later than that, or than endless ones would.
    """
    latest = (
        {} if deadline is None else {each: max(deadline, each.unlimited.latency) for each in set(workloads)}
    )
    demands = list(map(_demand_of, _hardest(workloads)))
    graphs = [workload.machine.graph for workload, *_ in demands]
    depths = np.any([graph.is_queue & (graph.messages > 0) for graph in graphs], axis=0).astype(np.int64)

    def are_enough() -> bool:
        tried = depths.copy()
        is_in_time = all(workload.with_depths(tried).latency <= most for workload, most in latest.items())
        return is_in_time and all(workload.with_depths(tried).is_within(*most) for workload, *most in demands)

    while depths.max() < DEEPEST_FIFO and not are_enough():
        depths *= 2

    def shorten(links: list[int]) -> None:
        """Most can have 1, or no less than they have, so those two are tried first."""
        too_few, enough = 0, int(depths[links[0]])
        guesses = [1, enough - 1]
        while enough > too_few + 1:
            depths[links] = tried = guesses.pop(0) if guesses else (too_few + enough) // 2
            too_few, enough = (too_few, tried) if are_enough() else (tried, enough)
        depths[links] = enough

    kinds: dict[object, list[int]] = {}
    for link in np.flatnonzero(depths).tolist():
        kinds.setdefault(tuple(map(kind_of, graphs[0].routes[link])), []).append(link)
    for links in (*kinds.values(), *([link] for each in kinds.values() for link in each if len(each) > 1)):
        shorten(links)
    return {route: int(depth) for route, depth in zip(graphs[0].routes, depths, strict=True) if depth}


def _hardest(workloads: Iterable[Workload]) -> list[Workload]:
    """Of each format and guard interval: the one with the most work, and the most for its time on the air."""
    kinds: dict[object, list[Workload]] = {}
    for workload in workloads:
        kinds.setdefault((workload.machine.format, workload.machine.period), []).append(workload)
    most = (max(each, key=lambda one: one.busy_times.sum()) for each in kinds.values())
    densest = (
        max(each, key=lambda one: one.busy_times.sum() / one.machine.frame_period) for each in kinds.values()
    )
    return list(dict.fromkeys([*most, *densest]))


def _demand_of(workload: Workload) -> tuple[Workload, float, float]:
    """With the longest that a symbol and a frame may take."""
    machine, unlimited = workload.machine, workload.unlimited
    if unlimited.keeps_up:
        return workload, machine.period, machine.frame_period
    symbol, frame = unlimited.pace.picoseconds + 1, unlimited.frame_pace.picoseconds + 1
    return workload, max(symbol, machine.period), max(frame, machine.frame_period)


def _name_of(pool: Pool) -> str:
    return (
        f"the unit for {pool.pattern}" if pool.units == 1 else f"the pool of {pool.units} for {pool.pattern}"
    )


def _step_of(times: Counts) -> float:
    """From one to the next, in the mean. It is exact once they have settled into a pattern."""
    periods = np.arange(1, len(times) // 2 + 1)
    spans = times[periods] - times[0]
    for period in periods[spans == times[-1] - times[-1 - periods]].tolist():
        if (times[period:] - times[:-period] == spans[period - 1]).all():
            return int(spans[period - 1]) / int(period)
    return int(times[-1] - times[0]) / (len(times) - 1)
