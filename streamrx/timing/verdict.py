"""What bounded a run on the wall's clock, and what to do about it: the evidence, and the rules."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from streamrx.config.delays import total_delay
from streamrx.stages.numbering import ESTIMATOR, FRONT_END
from streamrx.timing.recorder import ABSENT
from streamrx.timing.timeline import INPUT, SCHEDULING, SYMBOL_CLOCK, Conditions, CriticalPath, Timeline
from streamrx.timing.traces import Rows, Trace
from streamrx.timing.wall import WallTrace
from streamrx.wiring.placement import replica_of, role_of
from streamrx.wiring.protocol import SUPERVISOR

Cause = Literal[
    "load",
    "input",
    "symbol-clock",
    "front-end",
    "actor",
    "link",
    "process",
    "scheduling",
    "feedback-loop",
    "chain",
    "no-frames",
]

_SATURATED = 0.7
_MOST, _MUCH, _SOME, _LITTLE = 0.5, 0.35, 0.25, 0.05
# The input's share of the run. A short run ends a whole latency after its input, so less will do if steady.
_IN_STEP, _IN_STEP_IF_STEADY = 0.95, 2 / 3
_STEADY_GROWTH = 0.05
# Several times what a message needs between two processes of one machine.
_SLOW_LINK_MS = 0.5
# The event loop's own time is not recorded. A process that pauses for less than this is taken to be in it.
_HAND_OVER_NS = 30_000


@dataclass(frozen=True)
class RunEvidence:
    """The figures that a verdict rests on. Shares are of the run's length, but for those of `path`."""

    conditions: Conditions
    seconds: float
    input_seconds: float
    frames: int
    good_frames: int
    busy: dict[str, float]
    """By actor."""
    process_of: dict[str, str]
    local_processes: int
    path: CriticalPath
    search_share: float = 0.0
    """The part of the front end's work that comes before the pipeline."""
    clock_share: float = 0.0
    """The symbol clock's periods that were used."""
    lanes_used: float = 0.0
    """In the average batch."""
    latency_ms: float = 0.0
    """The median frame's."""
    latency_growth: float = 0.0
    """Seconds gained in a second, late in the run."""
    entry_wait: float = 0.0
    """The part of the frames' latency that passed before they entered the pipeline."""
    event_loop: dict[str, float] = field(default_factory=dict)
    """By process, what going from one actor to the next took."""

    @property
    def busiest(self) -> str:
        return max(self.busy, key=self.busy.__getitem__)

    @property
    def fullest(self) -> tuple[str, float]:
        """The busiest process, and its share."""
        loads = dict.fromkeys(self.process_of.values(), 0.0) | self.event_loop
        for actor, share in self.busy.items():
            loads[self.process_of[actor]] += share
        return max(loads.items(), key=lambda load: load[1])

    @property
    def heaviest(self) -> str:
        """The actor or link with most of the critical path."""
        names = (name for name in self.path.shares if name in self.busy or name in self.path.link_ms)
        return max(names, key=self.on_path, default=self.busiest)

    def on_path(self, name: str) -> float:
        """Of the part of the critical path that is the receiver's doing, and so not the input's."""
        own = sum(share for holder, share in self.path.shares.items() if holder != INPUT)
        return self.path.shares.get(name, 0.0) / own if own else 0.0


class RunVerdict(NamedTuple):
    cause: Cause
    bottleneck: str
    """Always an actor or a link. The input and the symbol clock act at the front end."""
    text: str
    keeps_up: bool | None
    """With a paced load; None without one."""


class _Bound(NamedTuple):
    cause: Cause
    bottleneck: str
    finding: str
    advice: str


def gather_evidence(
    timeline: Timeline, since: int, seconds: float, input_seconds: float, busy: dict[str, float]
) -> RunEvidence:
    """Of the run that began at `since`. `busy` is each actor's share of its `seconds`."""
    trace = timeline.trace
    frames = trace.deliveries_since(since)
    front_end = trace.works[(trace.works["actor"] == 0) & (trace.works["start"] >= since)]
    searches = front_end[front_end["batch"] == ABSENT]
    sends = front_end[front_end["symbol"] != ABSENT]
    openings = front_end[(front_end["batch"] != ABSENT) & (front_end["symbol"] == ABSENT)]
    lanes = [len(trace.batches.get(batch, ())) for batch in openings["batch"].tolist()]
    return RunEvidence(
        conditions=timeline.conditions,
        seconds=seconds,
        input_seconds=input_seconds,
        frames=len(frames),
        good_frames=int(np.count_nonzero(frames["good_bits"])),
        busy=busy,
        process_of={actor: process.name for process in trace.processes for actor in process.actors},
        local_processes=sum(process.node == SUPERVISOR for process in trace.processes),
        path=timeline.critical_path(since),
        search_share=float((searches["end"] - searches["start"]).sum() / 1e9 / seconds),
        clock_share=sum(map(timeline.clock_period, sends["batch"].tolist())) / 1e9 / seconds,
        lanes_used=sum(lanes) / max(len(lanes), 1),
        latency_ms=float(np.median(frames["delivered"] - frames["due"]) / 1e6) if len(frames) else 0.0,
        latency_growth=latency_growth(frames),
        entry_wait=_entry_wait(trace, frames, openings),
        event_loop={
            each.name: _hand_overs(trace, n, since) / 1e9 / seconds for n, each in enumerate(trace.processes)
        },
    )


def _hand_overs(trace: WallTrace, process: int, since: int) -> int:
    """The sum of the short pauses between all that its actors did."""
    works, receipts = (
        rows[trace.process_of[rows["actor"]] == process] for rows in (trace.works, trace.receipts)
    )
    starts, ends = np.r_[works["start"], receipts["taken"]], np.r_[works["end"], receipts["decoded"]]
    order = np.argsort(starts)[np.count_nonzero(starts < since) :]
    pauses = starts[order][1:] - np.maximum.accumulate(ends[order])[:-1]
    return int(pauses[(pauses > 0) & (pauses < _HAND_OVER_NS)].sum())


def latency_growth(frames: Rows) -> float:
    """Seconds gained in a second, from the middle third of these deliveries to the last.

    The first third is left out, since batches grow until they suit the load. A backlog raises both the median
    and the peak, where one stall or the saw-tooth of batches seldom does.
    """
    if len(frames) < 3:
        return 0.0
    _, middle, last = np.array_split(frames, 3)
    before, after = (part["delivered"] - part["due"] for part in (middle, last))
    gained = min(np.median(after) - np.median(before), after.max() - before.max())
    return float(gained / max(np.median(last["due"]) - np.median(middle["due"]), 1))


def _entry_wait(trace: Trace, frames: Rows, openings: Rows) -> float:
    entered = {
        frame: start
        for batch, start in openings[["batch", "start"]].tolist()
        for frame in trace.batches.get(batch, ())
    }
    waited = sum(max(entered.get(frame, due) - due, 0) for frame, due in frames[["frame", "due"]].tolist())
    return float(waited / max((frames["delivered"] - frames["due"]).sum(), 1))


def judge(run: RunEvidence) -> RunVerdict:
    speed, dropped = run.conditions.offered_speed, run.conditions.dropped_frames
    keeps_up = _is_in_step(run, run.input_seconds / speed) if speed else None
    if not run.path.shares and not run.good_frames:
        return RunVerdict("no-frames", FRONT_END, _no_frames(run), keeps_up)
    if keeps_up:
        return RunVerdict("load", run.heaviest, _keeping_up(run), keeps_up)
    bound = next((found for rule in _RULES if (found := rule(run))), None) or _round_trips(run)
    if speed:
        reached = run.input_seconds / run.seconds / speed
        opening = f"The run reaches only {reached:.0%} of the offered load"
    else:
        opening = "Throughput is bounded"
    if dropped:
        opening = f"The receiver drops {dropped} of {run.frames} frames"
    text = f"{opening} because {bound.finding}. {bound.advice}."
    return RunVerdict(bound.cause, bound.bottleneck, text, keeps_up)


def _is_in_step(run: RunEvidence, supply_seconds: float) -> bool:
    """Whether the run took no longer than the supply of its samples did."""
    needed = _IN_STEP_IF_STEADY if run.latency_growth <= _STEADY_GROWTH else _IN_STEP
    return supply_seconds >= needed * run.seconds and not run.conditions.dropped_frames


def _no_frames(run: RunEvidence) -> str:
    found = f"none of the {run.frames} found had a payload to decode" if run.frames else "none was found"
    return (
        f"No frame entered the pipeline: {found}, so the figures are only those of the front end's search, "
        f"which was busy {run.busy[FRONT_END]:.0%} of the time. `streamrx decode` names the likely reason."
    )


def _keeping_up(run: RunEvidence) -> str:
    process, load = run.fullest
    headroom = f"the busiest process, {process}, has {max(1 - load, 0):.0%} of its time to spare"
    if run.clock_share > load:
        headroom = f"the symbol clock has {max(1 - run.clock_share, 0):.0%} of its periods to spare"
    if 0 < run.lanes_used < _MOST * run.conditions.lanes:
        headroom += f", and a batch fills only {run.lanes_used:.1f} of {run.conditions.lanes} lanes"
        headroom += ", so more frames would share the same messages"
    parts = [f"{share:.0%} {name}" for name, share in _latency_parts(run)[:3] if share >= _LITTLE]
    offered = run.frames * (run.conditions.offered_speed or 0.0) / run.input_seconds
    return (
        f"The receiver keeps up with the offered {round(offered, 2):g} frames/s: "
        f"{headroom} (--load max finds the limit). "
        f"The median latency of {run.latency_ms:,.1f} ms is about {', '.join(parts)}."
    )


def _latency_parts(run: RunEvidence) -> list[tuple[str, float]]:
    if not run.path.shares:
        return [("the front end's search and triage", 1.0)]
    parts = {"waiting to enter the pipeline": run.entry_wait}
    for holder in run.path.shares.keys() - {INPUT}:
        share = run.on_path(holder)
        if holder in run.busy:
            name = holder if share >= _SOME else "work spread over the actors"
        elif holder in run.path.link_ms:
            name = f"the link from {holder}" if share >= _SOME else "links"
        else:
            name = "the symbol clock" if holder == SYMBOL_CLOCK else "waiting to be scheduled"
        parts[name] = parts.get(name, 0.0) + share * (1 - run.entry_wait)
    return sorted(parts.items(), key=lambda part: (-part[1], part[0]))


def _slow_input(run: RunEvidence) -> _Bound | None:
    waited = run.conditions.input_wait_s
    # Under a paced load, a late input makes the latency grow too, so growth says nothing against it.
    is_late = bool(run.conditions.offered_speed) and waited >= _SATURATED * run.seconds
    if not (_is_in_step(run, waited) or (is_late and not run.conditions.dropped_frames)):
        return None
    finding = f"the input is slow: the receiver waits for its samples {min(waited / run.seconds, 1):.0%}"
    advice = "Speed up the source, or profile a binary recording of it to find the receiver's own limit"
    return _Bound("input", FRONT_END, f"{finding} of the time", advice)


def _symbol_clock(run: RunEvidence) -> _Bound | None:
    share = run.on_path(SYMBOL_CLOCK)
    if share < (_LITTLE if run.clock_share >= _SATURATED else _MOST):
        return None
    period = f"{run.conditions.symbol_clock_ns / 1e6:g} ms"
    finding = f"the symbol clock lets in one symbol every {period}, which is {share:.0%} of the critical path"
    return _Bound("symbol-clock", FRONT_END, finding, "Shorten --symbol-clock, or leave it out")


def _saturated_actor(run: RunEvidence) -> _Bound | None:
    if not run.path.shares:
        return _front_end(run)
    return _actor(run, run.busiest) if run.busy[run.busiest] >= _SATURATED else None


def _slow_link(run: RunEvidence) -> _Bound | None:
    """Links count together, since one slow network or one --delay may cover several."""
    times = run.path.link_ms
    slow = [link for link in times if times[link] >= _SLOW_LINK_MS or run.on_path(link) >= _MOST]
    share = sum(map(run.on_path, slow))
    if share < _MUCH or share < max(map(run.on_path, [*run.busy, SCHEDULING])):
        return None
    link = max(slow, key=run.on_path)
    finding = f"the link from {link} takes {times[link]:,.1f} ms a message, {run.on_path(link):.0%} of"
    finding += " the critical path"
    if share - run.on_path(link) >= _LITTLE:
        finding += f", and other slow links take {share - run.on_path(link):.0%}"
    sender, receiver = map(role_of, link.split(" to "))
    advice = "Put both ends in one process, or on a faster network"
    if any(total_delay(run.conditions.delays, sender, receiver)):
        advice = "Shorten its --delay"
    if run.path.loop_trips > 1:
        advice += ", or raise --lag so that the feedback loop waits for it less often"
    return _Bound("link", link, finding, advice)


def _too_few_cores(run: RunEvidence) -> _Bound | None:
    cores, share = run.conditions.cores, run.on_path(SCHEDULING)
    # An actor's time includes being descheduled in mid-work, so here it must hold most of the path to count.
    if not cores or run.local_processes <= cores or share < _SOME or run.on_path(run.heaviest) >= _MOST:
        return None
    finding = (
        f"{run.local_processes} processes share {cores} core{'s' * (cores > 1)}, "
        f"and waiting to be scheduled is {share:.0%} of the critical path"
    )
    is_replicated = any(map(replica_of, run.busy))
    return _Bound(
        "scheduling",
        run.heaviest,
        finding,
        f"Use at most {cores}, in all replicas" if is_replicated else f"Use --processes {cores}",
    )


def _dominant_actor(run: RunEvidence) -> _Bound | None:
    # The front end's search is not on the critical path, so both measures are needed.
    for shares in (run.busy, {actor: run.on_path(actor) for actor in run.busy}):
        (actor, first), (_, second) = Counter(shares).most_common(2)
        if first >= _MOST or first >= max(_MUCH, 2 * second):
            return _actor(run, actor)
    return None


def _saturated_process(run: RunEvidence) -> _Bound | None:
    process, load = run.fullest
    if load < _SATURATED:
        return None
    actor = max((each for each in run.busy if run.process_of[each] == process), key=run.busy.__getitem__)
    finding = (
        f"the process {process} is {load:.0%} busy, with no actor dominant "
        f"(its busiest, {actor}, takes {run.busy[actor]:.0%})"
    )
    is_local = run.local_processes == len(set(run.process_of.values()))
    steps = ["more --lanes"] * (run.conditions.lanes == 1)
    steps += ["more --replicas" if is_local else "more processes"] * (
        run.local_processes < (run.conditions.cores or 0)
    )
    steps += ["--triage"] * (not run.conditions.triage)
    return _Bound("process", actor, finding, f"Try {', or '.join([*steps, 'fewer --iterations'])}")


def _descheduled(run: RunEvidence) -> _Bound | None:
    if (share := run.on_path(SCHEDULING)) < _MOST:
        return None
    finding = f"work that is ready waits to be scheduled for {share:.0%} of the critical path"
    advice = "Look for other programs on these cores, or for an uneven network between nodes"
    return _Bound("scheduling", run.heaviest, finding, advice)


def _round_trips(run: RunEvidence) -> _Bound:
    """Nothing is full or slow, so the actors are waiting for one another."""
    idle = f"while no process is more than {run.fullest[1]:.0%} busy"
    if run.path.loop_trips > 1:
        finding = f"a batch waits for the estimator's feedback loop {run.path.loop_trips:.0f} times, {idle}"
        return _Bound("feedback-loop", ESTIMATOR, finding, "Raise --lag or --lanes, or use --timing free")
    finding = f"the few batches in flight must each pass along the whole chain, {idle}"
    return _Bound("chain", run.heaviest, finding, "Raise --lanes, or give more frames to fill the pipeline")


def _actor(run: RunEvidence, actor: str) -> _Bound:
    if actor == FRONT_END:
        return _front_end(run)
    finding = (
        f"{actor} is busy {run.busy[actor]:.0%} of the time, "
        f"and is {run.on_path(actor):.0%} of the critical path"
    )
    process = run.process_of[actor]
    others = sum(run.busy[each] for each in run.busy if each != actor and run.process_of[each] == process)
    advice = "Make its work cheaper" + (", or give it a process of its own" if others >= _SOME else "")
    return _Bound("actor", actor, finding, "Shorten its --delay" if _is_delayed(run, actor) else advice)


def _front_end(run: RunEvidence) -> _Bound:
    if run.search_share < _MOST * run.busy[FRONT_END]:
        work, advice = "sending symbols", "Raise --lanes, so that fewer messages carry them"
    elif run.conditions.triage:
        work, advice = "finding frames and on --triage", "More processes will not share that work"
        advice += ": split the input between receivers"
    else:
        work, advice = "finding frames", "More processes will not share that work"
        advice += ": lower the sample rate, or split the input between receivers"
    if _is_delayed(run, FRONT_END):
        advice = "Shorten its --delay"
    finding = f"the front end is busy {run.busy[FRONT_END]:.0%} of the time, mostly {work}"
    return _Bound("front-end", FRONT_END, finding, advice)


def _is_delayed(run: RunEvidence, actor: str) -> bool:
    return any(total_delay(run.conditions.delays, role_of(actor), None))


_RULES: tuple[Callable[[RunEvidence], _Bound | None], ...] = (
    _slow_input,
    _symbol_clock,
    _saturated_actor,
    _slow_link,
    _too_few_cores,
    _dominant_actor,
    _saturated_process,
    _descheduled,
)
"""The first that applies wins. Outer limits come first: within them, actors are busy without harm."""
