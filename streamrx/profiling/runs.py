"""One profiled run: a placement under a load."""

import dataclasses
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from streamrx.config.delays import parse_delays, parse_duration
from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.errors import RunError
from streamrx.files.records import Record
from streamrx.frame import Frame
from streamrx.host.machine import usable_cores
from streamrx.profiling.load import Load, Offered
from streamrx.runtime.session import Session
from streamrx.sources.base import Source
from streamrx.timing.metrics import Metrics, Spread, measure
from streamrx.timing.timeline import Conditions
from streamrx.timing.traces import MAX_WORKS
from streamrx.timing.wall import WallTrace
from streamrx.wiring.placement import replicas_in

if TYPE_CHECKING:
    from streamrx.stages.chip.runs import ModelledRun
    from streamrx.timing.hardware_figures import HardwareFigures
    from streamrx.timing.modelled import ModelledLog

FORMAT, VERSION = "streamrx-profile", 1
INTERRUPTED, FULL = "interrupted", f"full at {MAX_WORKS:,} pieces of work"


@dataclass(frozen=True, repr=False)
class Profile:
    """What one run measured."""

    placement: str
    load: Load
    metrics: Metrics
    recoveries: int
    cut_short: str | None
    """Why the figures cover only the start of the input, if they do."""
    trace: WallTrace
    began_ns: int
    """When the warm-up was over."""
    modelled: "ModelledLog | None" = None

    @cached_property
    def hardware(self) -> "HardwareFigures | None":
        if not (self.modelled and (counted := self.modelled.counted())):
            return None
        from streamrx.timing.hardware_figures import hardware_figures

        return hardware_figures(counted, self.modelled.spells(), self.modelled.verdict)

    @property
    def slowest_modelled(self) -> "ModelledRun | None":
        from streamrx.timing.hardware_figures import slowest_of

        return slowest_of(self.modelled.counted()) if self.modelled else None

    @property
    def title(self) -> str:
        return f"{self.placement}, load {self.load}" + (f" ({self.cut_short})" if self.cut_short else "")

    def to_json(self) -> dict[str, Any]:
        about = {"format": FORMAT, "version": VERSION, "placement": self.placement, "load": str(self.load)}
        return (
            about
            | {"recoveries": self.recoveries, "cut_short": self.cut_short}
            | dataclasses.asdict(self.metrics)
            | ({"hardware": dataclasses.asdict(self.hardware)} if self.hardware else {})
        )

    def to_record(self) -> Record:
        """The figures that are one to a run. Each spread has three columns."""
        record: Record = {}
        for key, value in self.to_json().items():
            if key.endswith(("_ms", "_ticks")):
                record |= {
                    f"{key}_{each.name}": value and value[each.name] for each in dataclasses.fields(Spread)
                }
            elif not isinstance(value, list | dict) and key not in ("format", "version"):
                record[key] = value
        return record

    @property
    def verdict(self) -> str:
        """What limits it, in words."""
        return self.metrics.verdict

    def __repr__(self) -> str:
        latency = f", {spread.p50:.3g} ms" if (spread := self.metrics.frame_latency_ms) else ""
        return f"<Profile {self.title}: {self.metrics.frames_per_s:.4g} frames/s{latency}>"


class ProfileRun:
    """A session whose input is offered at a load. `options` go to the `Session`."""

    def __init__(
        self,
        source: Source,
        load: Load,
        receiver: Receiver,
        runtime: Runtime,
        baseband: Baseband,
        **options: Any,
    ) -> None:
        self.offered = Offered(source, load)
        self.session = Session(self.offered, receiver, runtime, baseband, profiling=True, **options)
        self.offered.is_through = self._is_through
        self._load, self._runtime = load, runtime
        self._warm_up_frames = 0

    def _is_through(self, samples: int) -> bool:
        is_through = self.session.has_finished(samples)
        self._warm_up_frames = self.session.frames_found
        if is_through and self.session.modelled:
            self.session.modelled.count_from(self._warm_up_frames)
        return is_through

    def run(self, on_frame: Callable[[Frame], None] = lambda frame: None) -> Profile:
        """`on_frame` sees the frames after the warm-up. Ctrl-C or a full trace ends the run early."""
        offered, cut_short, last_end, dropped = self.offered, None, 0, 0
        try:
            with closing(offered), closing(self.session.frames()) as frames:
                for frame in frames:
                    if self.session.log and self.session.log.is_full:
                        cut_short = FULL
                        break
                    if offered.began_ns and frame.index >= self._warm_up_frames:
                        last_end = frame.end - offered.warm_up_samples
                        dropped += frame.status == "dropped"
                        on_frame(frame)
        except KeyboardInterrupt:
            if not last_end:
                raise
            cut_short = INTERRUPTED
        if not self.session.log or not offered.began_ns:
            raise RunError("the warm-up alone filled the trace: give more --lanes or fewer --iterations")
        conditions = self._conditions(dropped)
        trace, began = self.session.log.trace(conditions.delays), offered.began_ns
        until = int(
            max(trace.deliveries["delivered"].max(initial=began), trace.works["end"].max(initial=began))
        )
        input_seconds = (last_end if cut_short else offered.samples) / offered.sample_rate
        metrics = measure(trace, began, until, input_seconds, conditions)
        return Profile(
            self._placement(trace),
            self._load,
            metrics,
            self.session.recoveries,
            cut_short,
            trace,
            began,
            self.session.modelled,
        )

    def _conditions(self, dropped_frames: int) -> Conditions:
        runtime = self._runtime
        return Conditions(
            offered_speed=self.offered.speed,
            input_wait_s=self.offered.input_wait_ns / 1e9,
            dropped_frames=dropped_frames,
            symbol_clock_ns=parse_duration(runtime.symbol_clock or "0s"),
            delays=parse_delays(runtime.delays),
            triage=bool(runtime.triage),
            lanes=runtime.lane_count,
            cores=usable_cores(),
        )

    def _placement(self, trace: WallTrace) -> str:
        copies = f", {replicas} replicas" if (replicas := replicas_in(trace.processes)) > 1 else ""
        if self._runtime.processes == "each":
            return f"one process an actor{copies}"
        count, nodes = len(trace.processes), len({process.node for process in trace.processes})
        return f"{count} process{'es' * (count > 1)}" + f" on {nodes} nodes" * (nodes > 1) + copies
