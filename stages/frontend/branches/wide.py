"""The frames of a channel of 40 MHz or more, of any width, in the order in which they began.

Every subchannel has a `FrameFinder` of its own, since every frame's first fields are the same in all the
subchannels that it takes. A frame of 20 MHz is read there. A wider one is read from the wide stream.
Positions inside count the samples of one subchannel, from where the stream began or resumed.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.branches.channeliser import REACH, Channeliser, Span
from streamrx.stages.frontend.branches.duplicates import merged
from streamrx.stages.frontend.branches.wide_frame import (
    SAME_START,
    Sighted,
    SubchannelHeader,
    WideFrame,
    sighted,
)
from streamrx.stages.frontend.conditioning.tones import ToneCanceller
from streamrx.stages.frontend.finder import FrameFinder
from streamrx.stages.frontend.history import MARGIN, PIECE, History
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.frontend.statistics import Statistics

_STEP_HZ = 10e6
_MOST_AT_ONCE = 16
"""Wide frames, each of which is read to its announced end. This bounds the memory that they take."""
_LEAK = 10**-6.5
"""A header with less than this share of the strongest subchannel's power has only leaked from there."""
_MEASURED = 64, 128
"""Samples from a frame's start, in its short training."""


class WideFinder:
    """For `subchannels` in the middle of a stream that has `scale` samples for each of theirs.

    The antennas must share an oscillator and a start.
    """

    def __init__(self, antennas: int, subchannels: int, scale: int) -> None:
        self._history = History(antennas, scale, longest=2 * PIECE)
        self._spans = [Span(n, 1) for n in range(subchannels)]
        self._channeliser = Channeliser(self._history, subchannels, self._spans)
        self._finders = [FrameFinder.for_subchannel(antennas) for _ in self._spans]
        self._cancellers = [[ToneCanceller(antenna) for antenna in range(antennas)] for _ in self._spans]
        self._unsorted: list[SubchannelHeader] = []
        self._queue: deque[Sighted | WideFrame] = deque()
        self._copies = 0
        """Headers that were those of a frame in another subchannel."""
        self.restart(0)

    @property
    def end(self) -> int:
        """How far the stream has come."""
        return self._origin + self._history.end

    @property
    def best_snrs(self) -> list[float]:
        return [max(snrs) for snrs in zip(*(finder.best_snrs for finder in self._finders), strict=True)]

    @property
    def counters(self) -> Statistics:
        """A burst that is not known as a frame may be counted in several subchannels."""
        each = [finder.counters for finder in self._finders]
        return Statistics(
            bursts=sum(counters.bursts for counters in each) - self._copies,
            preambles=sum(counters.preambles for counters in each) - self._copies,
            headers=sum(counters.headers for counters in each) - self._copies,
            swapped_preambles=max(counters.swapped_preambles for counters in each),
            dsss_bursts=sum(counters.dsss_bursts for counters in each),
            tones=tuple(
                replace(tone, hertz=tone.hertz + self._offset_of(span))
                for span, cancellers in zip(self._spans, self._cancellers, strict=True)
                for canceller in cancellers
                for tone in canceller.removed
            ),
        )

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not, unless it may be a duplicate."""
        if not self._queue or len(readers := _readers(frame := self._queue[0])) > 1:
            return None
        arriving = readers[0].arriving()
        return arriving and arriving._replace(burst=self._placed(arriving.burst, frame))

    def push(self, samples: Complexes) -> list[Burst]:
        """Take the next finite samples (antennas, n), up to a `PIECE`. Returns the bursts that they end."""
        oldest = min([self._horizon(), *(each.start for each in self._unsorted), *self._positions()])
        at = self._history.extend(samples.shape[1], self._history.scale * int(oldest - 4 * REACH))
        self._history.samples[:, at : at + samples.shape[1]] = samples
        return self._advance(None)

    def break_off(self, why: str) -> list[Burst]:
        """End the frames that are open. Nothing can be pushed until `restart`."""
        history = self._history
        history.samples[:, history.end - history.origin :][:, : history.scale * MARGIN] = 0
        return [replace(burst, end=min(burst.end, self.end)) for burst in self._advance(why)]

    def restart(self, position: int) -> None:
        self._origin, self._fed = position, 0
        self._wide_ends: list[int] = []
        self._history.restart(0)
        for finder, cancellers in zip(self._finders, self._cancellers, strict=True):
            finder.restart(0)
            for canceller in cancellers:
                canceller.restart()

    def _advance(self, why_ended: str | None) -> list[Burst]:
        self._feed_subchannels(why_ended)
        self._sort_headers()
        for frame in self._queue:
            if isinstance(frame, WideFrame) and not frame.reader.burst:
                frame.advance(why_ended)
        bursts = []
        while self._queue and all(reader.burst for reader in _readers(self._queue[0])):
            bursts += self._finished(self._queue.popleft())
        return bursts

    def _feed_subchannels(self, why_ended: str | None) -> None:
        first, self._fed = self._fed, max(self._fed, self._channeliser.available(why_ended is not None))
        for n, samples in enumerate(self._channeliser.between(first, self._fed)):
            for row, canceller in zip(samples, self._cancellers[n], strict=True):
                canceller.cancel(row)
            finder = self._finders[n]
            finder.push(samples)
            if why_ended is not None:
                finder.break_off(why_ended)
            for reader in finder.opened(0):
                header = SubchannelHeader(reader.reading.tuning.start, n, reader)
                if self._has_leaked(header):
                    self._copies += 1
                else:
                    self._unsorted.append(header)

    def _has_leaked(self, header: SubchannelHeader) -> bool:
        """With little noise, what a filter leaves of another subchannel's frame can still be read."""
        training = self._channeliser.between(*(header.start + each for each in _MEASURED))
        powers = training.astype(np.complex128).var(axis=2).sum(axis=1)
        return bool(powers[header.subchannel] < _LEAK * powers.max())

    def _sort_headers(self) -> None:
        """Queue the frames at whose start no subchannel can find another."""
        self._unsorted.sort(key=lambda each: (each.start, each.subchannel))
        while self._unsorted and (latest := self._unsorted[0].start + SAME_START) < self._horizon():
            together = [each for each in self._unsorted if each.start <= latest]
            del self._unsorted[: len(together)]
            frames = sorted(
                sighted(together, len(self._spans)), key=lambda each: (each.headers[0].start, each.span)
            )
            self._copies += len(together) - len(frames)
            self._queue.extend(map(self._opened, frames))

    def _opened(self, frame: Sighted) -> Sighted | WideFrame:
        """A frame of several subchannels gets a reader of its own, if the band holds it."""
        lead = frame.headers[0]
        fields = lead.reader.reading.fields
        if not fields.wide_header or fields.wide_header.format.subchannels != frame.span.width:
            return frame
        self._wide_ends = [end for end in self._wide_ends if end > lead.start]
        if len(self._wide_ends) == _MOST_AT_ONCE:
            assert lead.reader.burst
            reason = f"{_MOST_AT_ONCE} wide frames that began before it are still being read"
            lead.reader.burst = replace(lead.reader.burst, fault="dropped", reason=reason)
            return frame
        self._wide_ends.append(lead.start + fields.samples)
        return WideFrame(self._history, len(self._spans), frame.span, lead.reader.reading)

    def _horizon(self) -> float:
        return min(finder.horizon for finder in self._finders)

    def _positions(self) -> list[int]:
        return [
            each.position for each in self._queue if isinstance(each, WideFrame) and not each.reader.burst
        ]

    def _finished(self, frame: Sighted | WideFrame) -> list[Burst]:
        bursts = [reader.burst for reader in _readers(frame) if reader.burst]
        if isinstance(frame, WideFrame) or bursts[0].signalled.bandwidth_mhz > 20:
            return [self._placed(bursts[0], frame)]
        places = (header.subchannel for header in frame.headers)
        frames = merged(dict(zip(places, bursts, strict=True)), len(self._spans))
        self._copies -= len(frames) - 1
        frames.sort(key=lambda each: (each[0].start, each[1]))
        return [self._placed(burst, frame._replace(span=span)) for burst, span in frames]

    def _placed(self, burst: Burst, frame: Sighted | WideFrame) -> Burst:
        step = self._history.scale // (frame.span.width if isinstance(frame, WideFrame) else 1)
        start, end = (self._origin + step * position for position in (burst.start, burst.end))
        return replace(burst, start=start, end=end, offset_hz=self._offset_of(frame.span))

    def _offset_of(self, span: Span) -> float:
        return _STEP_HZ * span.centre_in(len(self._spans))


def _readers(frame: Sighted | WideFrame) -> list[FrameReader]:
    return [frame.reader] if isinstance(frame, WideFrame) else [header.reader for header in frame.headers]
