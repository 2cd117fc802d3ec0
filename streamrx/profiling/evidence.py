"""From a trace to the figures that a verdict rests on."""

import numpy as np

from streamrx.profiling.timeline import Timeline
from streamrx.profiling.verdict import RunEvidence
from streamrx.timing.recorder import ABSENT
from streamrx.timing.trace import Rows, Trace
from streamrx.wiring.protocol import SUPERVISOR


def gather_evidence(
    timeline: Timeline, since: int, seconds: float, input_seconds: float, busy: dict[str, float]
) -> RunEvidence:
    """Of the run that began at `since`. `busy` is each actor's share of its `seconds`."""
    trace = timeline.trace
    frames = trace.deliveries[trace.deliveries["due"] >= since]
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
    )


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
