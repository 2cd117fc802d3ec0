"""A run's figures on the wall's clock. The field names are the keys of `profile --json`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.numbering import ESTIMATOR, decoders
from streamrx.timing.recorder import ABSENT
from streamrx.timing.timeline import Conditions, Timeline
from streamrx.timing.traces import Rows, find
from streamrx.timing.verdict import Cause, gather_evidence, judge
from streamrx.timing.wall import WallTrace


@dataclass(frozen=True)
class Spread:
    p50: float
    p99: float
    max: float

    @classmethod
    def of(cls, values: NDArray[np.number]) -> "Spread | None":
        return (
            cls(*(round(float(v), 4) for v in np.percentile(values, [50, 99, 100]))) if len(values) else None
        )


@dataclass(frozen=True)
class ActorTimes:
    """The four times add up to the run's length."""

    actor: str
    process: str
    works: int
    compute_ms: float
    codec_ms: float
    """Encoding, sending, receiving and decoding messages."""
    queue_ms: float
    """Ready to work, but waiting for its turn."""
    waiting_ms: float
    """With nothing to do."""

    @property
    def busy_ms(self) -> float:
        return self.compute_ms + self.codec_ms


@dataclass(frozen=True)
class LinkTraffic:
    link: str
    transport: str
    messages: int
    bytes: int
    transit_ms: Spread | None
    """From being sent to being taken from the inbox."""


@dataclass(frozen=True)
class Metrics:
    frames: int
    good_frames: int
    """Those with a sound MPDU."""
    seconds: float
    frames_per_s: float
    mbit_per_s: float
    """Of sound MPDUs."""
    real_time: float
    """Seconds of input decoded in a second."""
    frame_latency_ms: Spread | None
    """From when a frame's last sample was due, to its delivery."""
    symbol_latency_ms: Spread | None
    """From the front end's sending a symbol, to the last decoder's finishing it."""
    symbol_arrival_latency_ms: Spread | None
    """From when a symbol's last sample was due, to the same moment."""
    staleness_ticks: Spread | None
    """A demapper's tick less its estimate's, from the first tick at which there can be an update."""
    staleness_ms: Spread | None
    """How long before the demapper began that estimate was made."""
    actors: list[ActorTimes]
    links: list[LinkTraffic]
    critical_path: dict[str, float]
    bottleneck: str
    """An actor or a link: the one at which `cause` acts."""
    verdict: str
    clocks_us: dict[str, dict[str, float]]
    cause: Cause
    keeps_up: bool | None
    """With a paced load; None without one."""


def frame_latencies_ms(trace: WallTrace, since: int) -> NDArray[np.float64]:
    measured = trace.deliveries_since(since)
    return np.asarray((measured["delivered"] - measured["due"]) / 1e6)


def measure(
    trace: WallTrace, since: int, until: int, input_seconds: float, conditions: Conditions
) -> Metrics:
    """The figures of the frames that were due from `since`, in a run that lasted `until`."""
    timeline = Timeline(trace, conditions)
    measured = trace.deliveries_since(since)
    seconds = max(until - since, 1) / 1e9
    actors = [_actor_times(timeline, actor, since, seconds * 1e3) for actor in range(len(trace.actors))]
    busy = {each.actor: each.busy_ms / 1e3 / seconds for each in actors}
    evidence = gather_evidence(timeline, since, seconds, input_seconds, busy)
    verdict = judge(evidence)
    ticks, ages = _staleness(trace, since)
    return Metrics(
        len(measured),
        int(np.count_nonzero(measured["good_bits"])),
        seconds,
        len(measured) / seconds,
        float(measured["good_bits"].sum() / seconds / 1e6),
        input_seconds / seconds,
        Spread.of(frame_latencies_ms(trace, since)),
        Spread.of(_symbol_latencies_ms(trace, since)),
        Spread.of(_arrival_latencies_ms(trace, since)),
        Spread.of(ticks),
        Spread.of(ages),
        actors,
        _links(trace, since),
        evidence.path.shares,
        verdict.bottleneck,
        verdict.text,
        {node: {"offset": o / 1e3, "uncertainty": u / 1e3} for node, (o, u) in trace.clocks.items()},
        verdict.cause,
        verdict.keeps_up,
    )


def _actor_times(timeline: Timeline, actor: int, since: int, length_ms: float) -> ActorTimes:
    trace = timeline.trace
    works = trace.works[(trace.works["actor"] == actor) & (trace.works["start"] >= since)]
    receipts = trace.receipts[(trace.receipts["actor"] == actor) & (trace.receipts["taken"] >= since)]
    compute = float((works["computed"] - works["start"]).sum() / 1e6)
    codec = float(
        ((works["end"] - works["computed"]).sum() + (receipts["decoded"] - receipts["taken"]).sum()) / 1e6
    )
    queue = timeline.queued(actor, since) / 1e6
    process = trace.tracks[actor].process
    waiting = max(length_ms - compute - codec - queue, 0.0)
    return ActorTimes(trace.actors[actor], process, len(works), compute, codec, queue, waiting)


def _links(trace: WallTrace, since: int) -> list[LinkTraffic]:
    measured = trace.receipts["taken"] >= since
    numbers, links = trace.receipts["sender"] * len(trace.actors) + trace.receipts["actor"], []
    for number in np.unique(numbers[measured]):
        chosen, ends = measured & (numbers == number), divmod(number, len(trace.actors))
        sender, receiver = (trace.processes[trace.process_of[end]] for end in ends)
        transport = "inproc" if sender is receiver else "ipc" if sender.node == receiver.node else "tcp"
        size = int(trace.receipts["bytes"][chosen].sum())
        transit = Spread.of(trace.transit[chosen & (trace.causes >= 0)] / 1e6)
        links.append(LinkTraffic(trace.link_name(*ends), transport, int(chosen.sum()), size, transit))
    return links


def _symbol_latencies_ms(trace: WallTrace, since: int) -> NDArray[np.float64]:
    works = trace.works[(trace.works["start"] >= since) & (trace.works["symbol"] != ABSENT)]
    entering = works[works["actor"] == 0]
    leaving = _last_decoders_works(trace, since)
    entry = find((entering["batch"], entering["symbol"]), (leaving["batch"], leaving["symbol"]))
    leaving, entry = leaving[entry >= 0], entry[entry >= 0]
    return np.repeat((leaving["end"] - entering["start"][entry]) / 1e6, leaving["lanes"])


def _arrival_latencies_ms(trace: WallTrace, since: int) -> NDArray[np.float64]:
    leaving, latencies = _last_decoders_works(trace, since), [np.empty(0)]
    leaving = leaving[np.argsort(leaving["batch"], kind="stable")]
    batches, firsts = np.unique(leaving["batch"], return_index=True)
    for batch, works in zip(batches.tolist(), np.split(leaving, firsts)[1:], strict=True):
        for lane, frame in enumerate(trace.batches.get(batch, ())):
            if (due := trace.symbols_due.get(frame)) is not None:
                own = works[works["lanes"] > lane]
                latencies.append((own["end"] - due[own["symbol"]]) / 1e6)
    return np.concatenate(latencies)


def _last_decoders_works(trace: WallTrace, since: int) -> Rows:
    is_last = trace.in_role(decoders(trace.iterations)[-1])
    works: Rows = trace.works[(trace.works["start"] >= since) & is_last]
    return works


def _staleness(trace: WallTrace, since: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    works = trace.works[trace.works["start"] >= since]
    updates = trace.works[(trace.works["start"] >= since) & trace.in_role(ESTIMATOR)]
    first_update = updates["tick"][updates["tick"] >= 0].min(initial=np.iinfo(np.int64).max)
    uses = works[(works["estimate"] != ABSENT) & (works["tick"] > first_update)]
    made = find((updates["batch"], updates["tick"]), (uses["batch"], uses["estimate"]))
    ages = (uses["start"][made >= 0] - updates["computed"][made[made >= 0]]) / 1e6
    return uses["tick"] - uses["estimate"], ages
