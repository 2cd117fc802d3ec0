"""Sessions whose frames get their own samples, or their sender's quality, on the way out."""

import weakref
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import trio

from streamrx.config.input import Baseband
from streamrx.frame import Frame
from streamrx.runtime.blocking import Deliver
from streamrx.runtime.retention import Retained
from streamrx.runtime.segments.session import CutSession
from streamrx.runtime.session import Session
from streamrx.sources.base import Source
from streamrx.stages.analyser.measuring import qualities_of
from streamrx.stages.analyser.quality import Quality
from streamrx.stages.analyser.subject import subject_of
from streamrx.stages.analyser.symbols import Recorded

MARGIN_SECONDS = 8e-6
"""Of an excerpt, on each side of its frame. It fits between a frame and its answer."""
HELD_POINTS_BYTES = 128 << 20
"""While the caller holds on to so many, further frames get no `points`."""
_LONGEST_SECONDS = 0.05
"""No frame lasts so long, so none that is still to come began so far back."""
_STEP_SAMPLES, _STEP_FRAMES = 1 << 19, 32
"""What is done before frames are handed on, and before the run can be cancelled."""
_GLANCE_SECONDS = 0.02

Finished = Callable[[], int | None]
"""How many samples have given all their frames. None while some that were found are not delivered."""


class Analysis:
    """A session must read `source`. The keywords are those of `open_session`."""

    def __init__(
        self,
        source: Source,
        baseband: Baseband,
        *,
        keeps_samples: bool,
        also_measures: Callable[[Frame], bool] | None,
        tell: Callable[[str], None],
    ) -> None:
        self.source = Retained(source)
        self._baseband, self._keeps_samples, self._picks = baseband, keeps_samples, also_measures
        self._tell, self._has_told = tell, False
        self._waiting: deque[list[Frame]] = deque()
        """The users of each PPDU."""
        self._unsent: list[Frame] = []
        self._points_bytes = 0

    async def run(
        self, decode: Callable[[Deliver[Frame]], Awaitable[None]], deliver: Deliver[Frame], finished: Finished
    ) -> None:
        async def pass_on(frames: list[Frame]) -> None:
            self._add(frames)
            # A PPDU's last users may be in a later batch.
            is_open = self._waiting and self._waiting[-1][0].user is not None and finished() is None
            await self._drain(deliver, keep=int(bool(is_open)))

        async def release_idle_air() -> None:
            while self.source.can_wait:  # Or else a look may come late, and the memory's bound is enough.
                await trio.sleep(_GLANCE_SECONDS)
                if not (self._waiting or self.source.is_draining) and (samples := finished()) is not None:
                    self.source.release(counted=samples - self._longest)

        failure = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(release_idle_air)
            try:
                await decode(pass_on)
            except Exception as error:  # The nursery would wrap it in a group.
                failure = error
            nursery.cancel_scope.cancel()
        await self._drain(deliver, keep=0)
        self.source.release(np.inf)
        if failure:
            raise failure

    def remains(self, undelivered: list[Frame]) -> list[Frame]:
        """After `run` was cancelled: those that were waiting here, and then these."""
        self._add(undelivered)
        while self._waiting:
            self._step(keep=0)
        self.source.release(np.inf)
        return self._unsent

    @property
    def _longest(self) -> float:
        return _LONGEST_SECONDS * self.source.sample_rate

    def _add(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            if frame.user and self._waiting and self._waiting[-1][0].ppdu == frame.ppdu:
                self._waiting[-1].append(frame)
            else:
                self._waiting.append([frame])

    async def _drain(self, deliver: Deliver[Frame], keep: int) -> None:
        self.source.is_draining = True
        try:
            while len(self._waiting) > keep:
                await trio.to_thread.run_sync(self._step, keep)
                frames, self._unsent = self._unsent, []
                await deliver(frames)
        finally:
            self.source.is_draining = False

    def _step(self, keep: int) -> None:
        samples = 0
        for _ in range(min(len(self._waiting) - keep, _STEP_FRAMES)):
            users = self._waiting.popleft()
            self._unsent += self._completed(users)
            self.source.release(users[0].start - self._longest)
            samples += (users[0].end - users[0].start) * self.source.antennas
            if samples > _STEP_SAMPLES:
                return

    def _completed(self, users: list[Frame]) -> list[Frame]:
        picked = [bool(self._picks and self._picks(frame)) for frame in users]
        is_measured = self._baseband.measure or any(picked)
        if not (is_measured or self._keeps_samples):
            return users
        rate, band = self.source.sample_rate, self._baseband
        excerpt = self.source.excerpt(users[0].start, users[0].end, round(MARGIN_SECONDS * rate))
        if not excerpt:
            self._tell_of_loss()
            return users
        recorded = Recorded(excerpt, rate, band.swap_iq, not band.keep_dc)
        subjects = [subject_of(vars(frame)) if is_measured else None for frame in users]
        kept, completed = excerpt if self._keeps_samples else None, []
        for frame, quality, is_picked in zip(users, qualities_of(recorded, subjects), picked, strict=True):
            if quality and not is_picked:
                quality = self._bounded(quality) if band.measure else None
            completed.append(replace(frame, quality=quality, excerpt=kept))
        return completed

    def _bounded(self, quality: Quality) -> Quality:
        if self._points_bytes > HELD_POINTS_BYTES:
            return replace(quality, points=quality.points[:0].copy())
        self._count_points(size := quality.points.nbytes)
        weakref.finalize(quality, self._count_points, -size).atexit = False
        return quality

    def _count_points(self, size: int) -> None:
        self._points_bytes += size

    def _tell_of_loss(self) -> None:
        if self.source.has_forgotten and not self._has_told:
            self._has_told = True
            self._tell(
                "The input is too fast for every frame to be measured or to keep its samples. "
                "Record it to a file first."
            )


class AnalysedSession(Session):
    def __init__(self, analysis: Analysis, *given: Any, **named: Any) -> None:
        super().__init__(analysis.source, *given, **named)
        self._analysis = analysis

    async def run(self, deliver: Deliver[Frame]) -> None:
        await self._analysis.run(super().run, deliver, lambda: _finished(self, self))

    def remains(self) -> list[Frame]:
        return self._analysis.remains(super().remains())


class AnalysedCutSession(CutSession):
    def __init__(self, analysis: Analysis, *given: Any, **named: Any) -> None:
        super().__init__(analysis.source, *given, **named)
        self._analysis = analysis

    async def run(self, deliver: Deliver[Frame]) -> None:
        await self._analysis.run(super().run, deliver, self._finished)

    def _finished(self) -> int | None:
        if self._rest:
            return _finished(self, self._rest)
        # A segment is counted just before its frames come. Only the one before it is sure to be out.
        return self.samples_done - self._recording.segment_samples

    def _remains(self) -> list[Frame]:
        return self._analysis.remains(super()._remains())


def _finished(whole: Session | CutSession, here: Session) -> int | None:
    return whole.samples_done if here.has_finished(0) else None
