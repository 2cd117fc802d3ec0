"""A run's figures on the modelled clock. The field names are the keys of `profile --json`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Counts
from streamrx.stages.chip.events import END, ESTIMATE, FREE, FULL_LINK, STALL, START, TICK, UNIT
from streamrx.stages.chip.pace import least_depths
from streamrx.stages.chip.runs import ModelledRun
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK
from streamrx.stages.turbo.costs import RESCUE
from streamrx.stages.turbo.links import FIRST_REPORTS, LLRS, REPORTS, TONES
from streamrx.timing.chip_verdict import Verdict
from streamrx.timing.metrics import Spread
from streamrx.timing.modelled import Spell, trace_of

Counted = Sequence[tuple[ModelledRun, int]]
_EARLIER_FRAMES = "earlier frames"


@dataclass(frozen=True)
class StageLoad:
    """Each figure is the largest of any frame, as in the next three classes."""

    actor: str
    cost_us: float
    """Of one piece of its work, until the result is there."""
    interval_us: float
    """The same, until its unit is free."""
    utilisation: float
    """The interval over a symbol's time on the air; for work that is done once a frame, over the frame's."""
    queue_symbols: int
    """The most that had arrived and not been started on. The estimator's are reports."""
    queue_bits: int


@dataclass(frozen=True)
class UnitLoad:
    unit: str
    """Its actor, or its pool's pattern and its number."""
    utilisation: float
    """The time that it is busy with a frame, over that of the frame's data symbols."""
    frame_utilisation: float
    """The same, over the whole frame and a SIFS."""


@dataclass(frozen=True)
class LinkLoad:
    link: str
    cost_us: float
    message_bits: int
    mbit_per_s: float
    """While a frame streams through; for a link that is used once a frame, over the frame's time."""


@dataclass(frozen=True)
class FifoLoad:
    link: str
    depth: int | None
    fill: int
    """The most messages that it held at once. With so many places, it would never hold its sender back."""
    fill_bits: int
    stalls: int
    stalled_us: float
    """These two are of one frame: the pieces of its sender's work that it held back, and for how long."""
    least_depth: int
    """With all of these, the chip keeps the pace."""


@dataclass(frozen=True)
class HardwareFigures:
    frames: int
    latency_us: Spread | None
    """From a frame's last sample at the antenna to its last bit."""
    symbol_latency_us: Spread | None
    """From a symbol's last sample to the last decoder's finishing it."""
    keeps_up: bool
    limit: str
    """What holds it up most: an actor, or else in words."""
    deadlock: str | None
    pace_us: float | None
    """What it takes over each symbol, in the frame that leaves it the least room."""
    symbol_us: float
    """That frame's symbols on the air."""
    frame_pace_us: float | None
    frame_us: float
    """Likewise, what it takes over each such frame, and how often they come a SIFS apart."""
    feedback_age_us: Spread | None
    """When a demapper starts, how long ago the newest symbol in its estimate ended on the air."""
    feedback_age_ticks: Spread | None
    """A demapper's tick less its estimate's, from the first tick at which there can be an update."""
    stages: list[StageLoad]
    units: list[UnitLoad]
    links: list[LinkLoad]
    fifos: list[FifoLoad]
    critical_path_us: dict[str, float]
    """The slowest frame's latency, shared among the actors and links that it waited for; largest first."""
    slowest_frame_symbols_us: list[float]
    """The latency of each of that frame's symbols."""
    verdict: str


def slowest_of(counted: Counted) -> ModelledRun | None:
    """None if all have deadlocked."""
    return max(
        (run for run, _ in counted if not run.is_stuck), key=lambda run: run.latency_us or 0, default=None
    )


def hardware_figures(counted: Counted, spells: Sequence[Spell], verdict: Verdict) -> HardwareFigures:
    """As a `ModelledLog` has them, once it has a frame."""
    finished = {run: count for run, count in counted if not run.is_stuck}
    runs, tightest, slowest = list(finished), verdict.tightest, slowest_of(counted)
    assert tightest
    workload, spells = tightest.workload, [*spells, *([(0, run)] for run in runs)]

    def spread(values: Sequence[NDArray[np.number]]) -> Spread | None:
        if not (sizes := list(map(len, values))) or not any(sizes):
            return None
        flat, weights = np.concatenate(values), np.repeat(list(finished.values()), sizes)
        figures = np.percentile(flat, [50, 99, 100], weights=weights, method="inverted_cdf")
        return Spread(*(round(float(each), 6) for each in figures))

    ages = [_feedback_ages(run) for run in runs]
    queues = dict(_largest(row for spell in spells for row in _queues(spell)))
    return HardwareFigures(
        frames=sum(count for _, count in counted),
        latency_us=spread([np.array([run.latency_us]) for run in runs]),
        symbol_latency_us=spread([run.symbol_latencies_us for run in runs]),
        keeps_up=tightest.keeps_up,
        limit=tightest.limit,
        deadlock=workload.deadlock,
        pace_us=None if workload.deadlock else workload.pace.picoseconds / 1e6,
        symbol_us=tightest.machine.period / 1e6,
        frame_pace_us=None if workload.deadlock else tightest.frame_pace.picoseconds / 1e6,
        frame_us=tightest.machine.frame_period / 1e6,
        feedback_age_us=spread([each[0] for each in ages]),
        feedback_age_ticks=spread([each[1] for each in ages]),
        stages=[StageLoad(name, *rest, *queues[name]) for name, rest in _largest(_all(_stages, runs))],
        units=[UnitLoad(name, *rest) for name, rest in _largest(_all(_units, runs))],
        links=[LinkLoad(name, *rest) for name, rest in _largest(_all(_links, runs))],
        fifos=list(_fifo_loads([run for run, _ in counted], spells)),
        critical_path_us=critical_path_us(slowest) if slowest else {},
        slowest_frame_symbols_us=slowest.symbol_latencies_us.tolist() if slowest else [],
        verdict=str(verdict),
    )


def _all(rows_of: Any, runs: Sequence[ModelledRun]) -> Iterator[tuple[Any, ...]]:
    return (row for run in runs for row in rows_of(run))


def _largest(rows: Iterator[tuple[Any, ...]]) -> Iterable[tuple[Any, list[Any]]]:
    largest: dict[Any, list[Any]] = {}
    for name, *values in rows:
        largest[name] = list(map(max, values, largest.get(name, values)))
    return largest.items()


def critical_path_us(run: ModelledRun) -> dict[str, float]:
    """From the last sample to the last bit."""
    trace, since, until = trace_of(run), run.machine.last_sample, run.decided
    spent = Counter({RESCUE: (run.rescued or until) - until})
    for step in trace.critical_path(int(trace.in_role(SINK).argmax())):
        if until <= since:
            break
        spent[step.actor] += until - max(step.start, since)
        if step.link:
            spent[step.link] += max(step.ready - max(step.sent, since), 0)
        until = step.sent
    spent[_EARLIER_FRAMES] = (run.rescued or run.decided) - since - spent.total()
    return {name: time / 1e6 for name, time in spent.most_common() if time}


def _stages(run: ModelledRun) -> Iterator[tuple[str, float, float, float]]:
    machine, schedule = run.machine, run.machine.schedule
    for (actor, sheet), costs in zip(run.sheets.items(), run.workload.costs, strict=True):
        (latency, interval), intervals = (
            costs[: len(sheet)].max(axis=0).tolist(),
            sheet[:, FREE] - sheet[:, START],
        )
        busy = float(intervals.mean()) if actor in schedule.names else interval
        is_repeated = len(sheet) > 1 or actor in schedule.names
        yield (
            actor,
            latency / 1e6,
            interval / 1e6,
            busy / (machine.period if is_repeated else machine.last_sample),
        )


def _units(run: ModelledRun) -> Iterator[tuple[str, float, float]]:
    machine, works = run.machine, np.concatenate(list(run.sheets.values()))
    pools = machine.resources.pools
    busy = np.bincount(works[:, UNIT], works[:, FREE] - works[:, START], pools.max()).tolist()
    for pool, actors in machine.pools.items():
        for number, unit in enumerate(units := range(*pools[actors[0]]), 1):
            name = pool.pattern + f" ({number})" * (len(units) > 1)
            yield (
                name,
                busy[unit] / (machine.schedule.symbols * machine.period),
                busy[unit] / machine.frame_period,
            )


def _links(run: ModelledRun) -> Iterator[tuple[str, float, int, float]]:
    machine, graph = run.machine, run.machine.graph
    for link, (sender, receiver) in enumerate(graph.routes):
        if bits := machine.message_bits(sender, receiver):
            is_single = receiver == SINK or (sender, receiver) == (FRONT_END, ESTIMATOR)
            is_single |= sender == ESTIMATOR and not machine.schedule.feeding
            rate = 1e6 * bits / (machine.last_sample if is_single else machine.period)
            yield f"{sender} to {receiver}", int(machine.resources.delays[link]) / 1e6, bits, rate


Stays = tuple[Counts, Counts, int]
"""When some messages came, when they left, and the bits of each."""


def _stays(origin: int, run: ModelledRun, link: int, is_claimed: bool) -> Stays:
    """A message `is_claimed` from the start of the work that sends it. Else it counts once it arrives."""
    graph, events = run.events.graph, run.events
    sent = events.sheets[graph.senders[link], graph.sources[link, : graph.messages[link]]]
    came = sent[:, START] if is_claimed else sent[:, END] + events.chip.delays[link]
    left = events.left[link, events.earlier :][: len(came)]
    return origin + came, origin + left, run.machine.message_bits(*graph.routes[link])


def _deepest(stays: Sequence[Stays]) -> tuple[int, int]:
    """In messages, and in their bits. One that leaves as it comes does not count."""
    if not stays:
        return 0, 0
    times = np.concatenate([each[end] for end in (1, 0) for each in stays])
    sizes = np.concatenate([np.full(len(came), bits) for came, _, bits in stays])
    order = times.argsort(kind="stable")
    steps = np.append(-sizes, sizes)[order]
    return int(np.sign(steps).cumsum().max(initial=0)), int(steps.cumsum().max(initial=0))


def _queues(spell: Spell) -> Iterator[tuple[str, int, int]]:
    graph = spell[0][1].machine.graph
    waiting: dict[str, list[Stays]] = {actor: [] for actor in graph.schedule.actors}
    for origin, run in spell:
        machine, starts = run.machine, run.sheets[FRONT_END][1:, START]
        bits = machine.message_bits(FRONT_END, graph.schedule.names[0])
        waiting[FRONT_END].append((origin + machine.symbol_ends, origin + starts, bits))
        for link, ((_, receiver), kind) in enumerate(graph.links.items()):
            if kind in (TONES, LLRS, FIRST_REPORTS, REPORTS):
                waiting[receiver].append(_stays(origin, run, link, is_claimed=False))
    return ((actor, *_deepest(stays)) for actor, stays in waiting.items())


def _fifos(spell: Spell) -> Iterator[tuple[int, int, int, int, float]]:
    works = [np.concatenate(list(run.sheets.values()))[:, [FULL_LINK, STALL]] for _, run in spell]
    for link in range(len(spell[0][1].machine.graph.routes)):
        stays = [_stays(origin, run, link, is_claimed=True) for origin, run in spell]
        stalls = [stalled[stalled[:, 0] == link, 1] for stalled in works]
        fill, bits = _deepest(stays)
        bits = max(bits, *(each[2] for each in stays))
        yield link, max(fill, 1), bits, max(map(len, stalls)), max(int(each.sum()) for each in stalls) / 1e6


def _fifo_loads(runs: Sequence[ModelledRun], spells: Sequence[Spell]) -> Iterator[FifoLoad]:
    machine, least = runs[0].machine, least_depths([run.workload for run in runs])
    loads = dict(_largest(row for spell in spells for row in _fifos(spell)))
    for link, route in enumerate(machine.graph.routes):
        if route in least:
            fill, bits, stalls, stalled_us = loads.get(link, (0, 0, 0, 0.0))
            depth = machine.model.depth_of(*route) or None
            yield FifoLoad(" to ".join(route), depth, fill, bits, stalls, stalled_us, least[route])


def _feedback_ages(run: ModelledRun) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    machine, schedule = run.machine, run.machine.schedule
    uses = np.concatenate([run.sheets[schedule.names[stage]] for stage in schedule.demappers])
    heard, ticks = np.full(len(uses), machine.training_end), np.empty(0, np.int64)
    if schedule.feeding:
        newest = np.clip(uses[:, ESTIMATE] - schedule.updates.start, 0, schedule.symbols - 1)
        heard = np.where(uses[:, ESTIMATE] == PREAMBLE_TICK, heard, machine.symbol_ends[newest])
        ticks = (uses[:, TICK] - uses[:, ESTIMATE])[uses[:, TICK] > schedule.updates.start]
    return (uses[:, START] - heard) / 1e6, ticks
