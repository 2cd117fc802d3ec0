"""A run in which workers decode the segments of a recording, and the caller puts their frames in order."""

import importlib
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from math import inf

import trio

from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.files.scratch import scratch_folder
from streamrx.frame import Frame
from streamrx.host.compilation import Progress
from streamrx.plugins.algorithms import design_of
from streamrx.pools.base import PATIENCE_SECONDS, Pool, WatchfulPool
from streamrx.pools.dask import DaskPool
from streamrx.pools.processes import ProcessPool
from streamrx.runtime.blocking import Deliver, Pause, iterate
from streamrx.runtime.edges import Edges
from streamrx.runtime.preparation import compile_in_thread
from streamrx.runtime.segments.cutter import CutRecording, Segment
from streamrx.runtime.segments.replica import SegmentResult, SegmentTask
from streamrx.runtime.session import Session, has_block_pass
from streamrx.sources.base import Source
from streamrx.sources.wrapper import Watched
from streamrx.stages.frontend.branches.agreement import Agreement
from streamrx.stages.frontend.failed_headers import first_of
from streamrx.stages.frontend.finder import SAME_START
from streamrx.stages.frontend.statistics import COUNTERS, Shed, Statistics
from streamrx.stages.measure import Wants

_MOST_AHEAD = 3
"""Segments for each replica. A slow worker holds up the others once they are so far beyond it."""
_TIMES_THE_PATIENCE = 12
"""A worker sends no heartbeat, and an idle segment says nothing of how long a busy one will take."""


class CutSession:
    """As `Session`. `runtime.replicas` segments are decoded at once: on a Dask cluster, or by local workers.

    Some things a front end learns from one frame for all later ones. Once a segment shows that this matters,
    one receiver in this process takes the rest of the recording.
    """

    modelled, shed = None, Shed()

    def __init__(
        self,
        source: Source,
        receiver: Receiver,
        runtime: Runtime,
        baseband: Baseband,
        *,
        wants: Wants,
        tell: Callable[[str], None],
        on_compile: Progress | None,
    ) -> None:
        receiver = receiver.for_triage() if runtime.triage else receiver
        design_of(receiver)
        receiver.check_importable_elsewhere("processes=1")
        self._source, self._edges = Watched(source), Edges(source.part)
        self._recording = CutRecording(self._source, baseband)
        self._scheduler, self._replicas = runtime.scheduler, runtime.replica_count
        self._receiver, self._wants = receiver, wants
        self._here = (
            replace(runtime, scheduler=None, replicas="auto") if runtime.is_cut_for_a_cluster else runtime
        )
        self._elsewhere = replace(self._here, processes=1, replicas=1)
        self._tell, self._on_compile = tell, on_compile
        self._seen, self._delivered = Statistics(), 0
        self._done, self._is_complete = 0, False
        """The conditioned samples of the segments whose frames are out, and whether that is all of them."""
        self._near_the_cut: list[Frame] = []
        self._agreement: Agreement | None = None
        self._results: dict[SegmentTask, SegmentResult] = {}
        """Those that wait for an earlier segment's."""
        self._rest: Session | None = None

    @property
    def runtime(self) -> Runtime:
        return self._here

    @property
    def statistics(self) -> Statistics:
        statistics = _summed(self._seen, self._rest.statistics) if self._rest else replace(self._seen)
        self._recording.report(statistics)
        statistics = self._edges.own(statistics, self._source.samples_read, self._source.samples_lost)
        if not self._is_complete:  # The cutter reads far ahead.
            statistics.samples = min(statistics.samples, self.samples_done)
        return statistics

    @property
    def samples_done(self) -> int:
        """How much of the input has been decoded. For any thread."""
        done = self._recording.in_input(self._done + (self._rest.samples_done if self._rest else 0))
        return self._source.part.within(self._source.part.skipped, done)

    async def run(self, deliver: Deliver[Frame]) -> None:
        await trio.to_thread.run_sync(self._run, deliver)
        self._is_complete = True
        if self._recording.error:
            raise self._recording.error

    def frames(self, pause: Pause = lambda: None) -> Generator[Frame, None, None]:
        return iterate(self.run, pause, lambda: False, self._remains)

    def _remains(self) -> list[Frame]:
        """The frames of the segments that were finished before their turn, or those of the one receiver."""
        if self._rest:
            return self._placed(self._rest.remains(), None)
        frames: list[Frame] = []
        for task in sorted(self._results, key=lambda each: each.segment.first):
            self._count(task.segment, self._results[task])
            frames += self._placed(self._results[task].frames, task.segment.until)
        return frames

    def _run(self, deliver: Deliver[Frame]) -> None:
        """In a thread, since pools and sources block."""
        with ExitStack() as stack:
            pool: WatchfulPool[SegmentTask]
            if self._scheduler is not None:
                folder, pool = None, DaskPool(self._scheduler)
            else:
                self._import_kernels()
                compile_in_thread(self._on_compile)  # Or every worker would, on a first run.
                folder = stack.enter_context(scratch_folder())
                pool = ProcessPool(self._replicas, restarts=self._here.restarts)
            pool.slowness = _TIMES_THE_PATIENCE * self._here.patience / PATIENCE_SECONDS
            segments = stack.enter_context(
                closing(self._recording.segments(folder, trio.from_thread.check_cancelled))
            )
            with closing(pool):
                left = self._deal(segments, pool, deliver)
            if left:
                trio.from_thread.run(self._decode_here, left, segments, deliver)

    def _import_kernels(self) -> None:
        stream = self._recording.stream
        needed = {
            "runtime.rescuer": self._receiver.rescue,
            "runtime.retries": self._here.triage,
            "stages.first_pass.acquisition": has_block_pass(
                stream.antennas, stream.bandwidth_mhz, self._here, self._wants
            ),
        }
        for name in filter(needed.get, needed):
            importlib.import_module(f"streamrx.{name}")

    def _deal(
        self, segments: Iterator[Segment], pool: Pool[SegmentTask], deliver: Deliver[Frame]
    ) -> list[Segment]:
        """Returns the segments whose frames are not out, if the rest cannot be cut."""
        dealt: deque[SegmentTask] = deque()
        results = self._results
        upcoming = next(segments, None)
        while upcoming or dealt:
            is_free = len(dealt) - len(results) < self._replicas and pool.room() > 0
            if upcoming and is_free and len(dealt) < _MOST_AHEAD * self._replicas:
                dealt.append(self._task(upcoming, self._elsewhere))
                pool.submit(dealt[-1])
                upcoming = next(segments, None)
            elif result := results.pop(dealt[0], None):
                if self._needs_one_receiver(result.statistics):
                    results.clear()
                    return [*(task.segment for task in dealt), *filter(None, [upcoming])]
                segment = dealt.popleft().segment
                segment.discard()
                self._count(segment, result)
                if result.agreement and result.agreement.is_proven:
                    self._agreement = result.agreement
                for note in result.notes:
                    self._tell(note)
                trio.from_thread.run(deliver, self._placed(result.frames, segment.until))
            else:
                task, results[task] = pool.collect(trio.from_thread.check_cancelled)
        return []

    def _count(self, segment: Segment, result: SegmentResult) -> None:
        self._seen = _summed(self._seen, result.statistics)
        self._done += int(min(segment.until, self._recording.conditioned) - max(segment.since, 0))

    def _task(self, segment: Segment, runtime: Runtime) -> SegmentTask:
        return SegmentTask(segment, self._recording.stream, self._receiver, runtime, self._wants)

    def _needs_one_receiver(self, seen: Statistics) -> bool:
        """A filter against an interferer is soon learnt again, so a user who asked for a cluster keeps it."""
        if seen.odd_antennas:
            self._tell(
                "The antennas have separate radios, so one receiver decodes the rest of the recording."
            )
        return seen.is_parted or bool(seen.filtered and self._scheduler is None)

    async def _decode_here(
        self, left: list[Segment], uncut: Iterator[Segment], deliver: Deliver[Frame]
    ) -> None:
        def segments() -> Iterator[Segment]:
            for segment in itertools.chain(left, uncut):
                yield segment
                segment.discard()

        async def deliver_placed(frames: list[Frame]) -> None:
            await deliver(self._placed(frames, None))

        task = self._task(left[0], self._here)
        self._rest = task.session(task.own_part(inf, self._agreement), segments(), self._tell)
        await self._rest.run(deliver_placed)

    def _placed(self, frames: list[Frame], cut: float | None) -> list[Frame]:
        """Without those that the segment before had too. `cut` is where this one's own part ends."""
        near = SAME_START * self._recording.stream.scale
        fresh = [
            frame
            for frame in frames
            if not any(
                abs(frame.start - it.start) <= near and frame.offset_hz == it.offset_hz
                for it in self._near_the_cut
            )
        ]
        if cut is not None:
            self._near_the_cut = [frame for frame in fresh if frame.start >= cut - 2 * near]
        placed: list[Frame] = []
        for frame in fresh:
            frame = self._recording.placed(frame, self._delivered + len(placed))
            if frame.start in self._source.part.starts if frame.user else self._edges.admits(frame.start):
                placed.append(frame)
        self._delivered += len(placed)
        return placed


def _summed(earlier: Statistics, later: Statistics) -> Statistics:
    """An antenna is dead if it was so in every segment that had frames."""
    dead = [set(each.dead_antennas) for each in (earlier, later) if each.headers]
    counts = {name: getattr(earlier, name) + getattr(later, name) for name in COUNTERS}
    failed = first_of(earlier.failed_headers, later.failed_headers)
    return replace(
        later,
        **counts,
        failed_headers=failed,
        dead_antennas=tuple(sorted(set.intersection(*dead) if dead else ())),
    )
