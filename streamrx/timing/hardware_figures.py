"""A run's figures on the modelled clock. The field names are the keys of `profile --json`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK
from streamrx.stages.turbo.hardware import END, ESTIMATE, START, TICK, ModelledRun, pace_of
from streamrx.timing.metrics import Spread
from streamrx.timing.modelled import trace_of


@dataclass(frozen=True)
class StageLoad:
    """Each figure is the largest of any frame."""

    actor: str
    cost_us: float
    """Of one piece of its work."""
    utilisation: float
    """That over a symbol's time on the air; for work that is done once a frame, over the frame's."""
    queue_symbols: int
    """The most that had arrived and not been started on. The estimator's are reports."""
    queue_bits: int


@dataclass(frozen=True)
class LinkLoad:
    link: str
    cost_us: float
    message_bits: int
    mbit_per_s: float
    """While a frame streams through; for a link that is used once a frame, over the frame's time."""


@dataclass(frozen=True)
class HardwareFigures:
    frames: int
    latency_us: Spread | None
    """From a frame's last sample at the antenna to its last bit."""
    symbol_latency_us: Spread | None
    """From a symbol's last sample to the last decoder's finishing it."""
    keeps_up: bool
    limit: str
    """What sets the pace: an actor, or a loop in words."""
    pace_us: float
    """What that takes over each symbol, in the frame that leaves it the least room."""
    symbol_us: float
    """That frame's symbols on the air."""
    feedback_age_us: Spread | None
    """When a demapper starts, how long ago the newest symbol in its estimate ended on the air."""
    feedback_age_ticks: Spread | None
    """A demapper's tick less its estimate's, from the first tick at which there can be an update."""
    stages: list[StageLoad]
    links: list[LinkLoad]
    critical_path_us: dict[str, float]
    """The slowest frame's latency, shared among the actors and links that it waited for; largest first."""
    slowest_frame_symbols_us: list[float]
    """The latency of each of that frame's symbols."""
    verdict: str


def slowest_of(counted: Sequence[tuple[ModelledRun, int]]) -> ModelledRun:
    return max((run for run, _ in counted), key=lambda run: run.latency_us)


def hardware_figures(counted: Sequence[tuple[ModelledRun, int]]) -> HardwareFigures:
    """From each kind of frame and its count. There must be one."""
    runs, counts = zip(*counted, strict=True)

    def spread(values: Sequence[NDArray[np.number]]) -> Spread | None:
        weights, flat = np.repeat(counts, list(map(len, values))), np.concatenate(values)
        if not len(flat):
            return None
        return Spread(
            *(
                round(float(each), 6)
                for each in np.percentile(flat, [50, 99, 100], weights=weights, method="inverted_cdf")
            )
        )

    slowest, ages = slowest_of(counted), [_feedback_ages(run) for run in runs]
    paces = ((pace_of(run.machine), run.machine.period) for run in runs)
    (pace, limit), period = max(paces, key=lambda each: each[0].picoseconds / each[1])
    return HardwareFigures(
        sum(counts),
        spread([np.array([run.latency_us]) for run in runs]),
        spread([run.symbol_latencies_us for run in runs]),
        pace <= period,
        limit,
        pace / 1e6,
        period / 1e6,
        spread([each[0] for each in ages]),
        spread([each[1] for each in ages]),
        [StageLoad(name, *rest) for name, rest in _largest(row for run in runs for row in _stages(run))],
        [LinkLoad(name, *rest) for name, rest in _largest(row for run in runs for row in _links(run))],
        _critical_path_us(slowest),
        slowest.symbol_latencies_us.tolist(),
        _verdict([run.latency_us for run in runs], limit, pace / 1e6, period / 1e6),
    )


def _critical_path_us(run: ModelledRun) -> dict[str, float]:
    """From the last sample to the sink."""
    trace, since, spent = trace_of(run), run.machine.last_sample, Counter[str]()
    for step in trace.critical_path(int(trace.in_role(SINK).argmax())):
        if step.end <= since:
            break
        spent[step.actor] += step.end - max(step.start, since)
        if step.link:
            spent[step.link] += max(step.ready - max(step.sent, since), 0)
    return {name: time / 1e6 for name, time in spent.most_common() if time}


def _verdict(latencies: Sequence[float], limit: str, pace_us: float, symbol_us: float) -> str:
    least, most = min(latencies), max(latencies)
    after = f"{least:.4g}" + f" to {most:.4g}" * (f"{most:.4g}" != f"{least:.4g}")
    ready = f"In the modelled hardware, a frame's last bit is ready {after} us after its last sample."
    takes = f"takes {pace_us:.4g} us for each symbol of {symbol_us:g} us"
    if pace_us > symbol_us:
        return f"{ready} It does not keep up with the air: {limit} {takes}, so longer frames wait longer."
    return f"{ready} It keeps up with the air" + (
        f": its slowest part, {limit}, {takes}." if pace_us else "."
    )


def _largest(rows: Iterator[tuple[Any, ...]]) -> Iterable[tuple[str, list[Any]]]:
    largest: dict[str, list[Any]] = {}
    for name, *values in rows:
        largest[name] = list(map(max, values, largest.get(name, values)))
    return largest.items()


def _stages(run: ModelledRun) -> Iterator[tuple[str, float, float, int, int]]:
    machine, schedule = run.machine, run.machine.schedule
    for actor, sheet in run.sheets.items():
        cost = int((sheet[:, END] - sheet[:, START]).max())
        is_repeated = len(sheet) > 1 or actor in schedule.names
        time = machine.period if is_repeated else machine.last_sample
        yield actor, cost / 1e6, cost / time, *_deepest_queue(run, actor)


def _deepest_queue(run: ModelledRun, actor: str) -> tuple[int, int]:
    """In messages, and in their bits. One that is started on as it arrives never waits."""
    machine, schedule, starts = run.machine, run.machine.schedule, run.sheets[actor][:, START]
    if actor == FRONT_END:
        first = machine.message_bits(FRONT_END, schedule.names[0])
        waits = [(machine.symbol_ends, starts[1:], first)]
    else:
        senders = {ESTIMATOR: [schedule.names[stage] for stage in schedule.feeding], SINK: []}.get(
            actor, [schedule.actors[schedule.actors.index(actor) - 1]]
        )
        waits = []
        for sender in senders:
            sent = run.sheets[sender][-schedule.symbols :]
            taken = starts[sent[:, TICK] - schedule.updates.start + 1] if actor == ESTIMATOR else starts
            waits.append(
                (sent[:, END] + machine.link(sender, actor), taken, machine.message_bits(sender, actor))
            )
    if not waits:
        return 0, 0
    times = np.concatenate([arrivals for arrivals, _, _ in waits])
    depths = np.array(
        [came.searchsorted(times, "right") - left.searchsorted(times, "right") for came, left, _ in waits]
    )
    return int(depths.sum(axis=0).max()), int(([bits for *_, bits in waits] @ depths).max())


def _links(run: ModelledRun) -> Iterator[tuple[str, float, int, float]]:
    machine = run.machine
    for sender, receiver in machine.links:
        is_single = receiver == SINK or (sender, receiver) == (FRONT_END, ESTIMATOR)
        is_single |= sender == ESTIMATOR and not machine.schedule.feeding
        bits = machine.message_bits(sender, receiver)
        rate = 1e6 * bits / (machine.last_sample if is_single else machine.period)
        yield f"{sender} to {receiver}", machine.link(sender, receiver) / 1e6, bits, rate


def _feedback_ages(run: ModelledRun) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    machine, schedule = run.machine, run.machine.schedule
    uses = np.concatenate([run.sheets[schedule.names[stage]] for stage in schedule.demappers])
    heard, ticks = np.full(len(uses), machine.training_end), np.empty(0, np.int64)
    if schedule.feeding:
        newest = np.clip(uses[:, ESTIMATE] - schedule.updates.start, 0, schedule.symbols - 1)
        heard = np.where(uses[:, ESTIMATE] == PREAMBLE_TICK, heard, machine.symbol_ends[newest])
        ticks = (uses[:, TICK] - uses[:, ESTIMATE])[uses[:, TICK] > schedule.updates.start]
    return (uses[:, START] - heard) / 1e6, ticks
