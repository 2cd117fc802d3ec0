"""The frames of a channel of 40 MHz or more, of any width, in the order in which they began.

Every subchannel has a `FrameFinder` of its own, since every frame's first fields are the same in all the
subchannels that it takes. A frame of 20 MHz is read there. A wider one is read from the wide stream.
Positions inside count the samples of one subchannel, from where the stream began or resumed.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.branches.channeliser import REACH, Channeliser, Span
from streamrx.stages.frontend.branches.combining import joint_power, merge_duplicates
from streamrx.stages.frontend.branches.wide_frame import WideFrame
from streamrx.stages.frontend.branches.wide_tones import WideToneCanceller
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.failed_headers import AcrossSubchannels, first_of
from streamrx.stages.frontend.finder import SAME_START, FrameFinder
from streamrx.stages.frontend.history import MARGIN, PIECE, History
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.frontend.triggers import PAUSES, sound_mpdus
from streamrx.stages.measure import FailedHeader
from streamrx.stages.phy.legacy import may_pose
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.reasons import Cause, Reason

Listener = Callable[[Complexes], None]
"""Of (subchannels, antennas, n) at 20 MS/s."""

_STEP_HZ = 10e6
_SAME_START = 16
"""Samples. Echoes and cyclic shifts make a frame seem to start at different times in its subchannels."""
_MOST_AT_ONCE, _MOST_CELLS = 16, 12 << 20
"""Wide frames, each of which is read to its announced end, and their tones on all antennas and symbols. This
bounds the memory that they take."""
_LEAK = 10**-6.5
"""A header with less than this share of the strongest subchannel's power came through our filters."""
_IMAGE = 10**-1.8
"""A copy with less is its sender's own leak, such as a converter's image. The mask allows -26 dB."""
_MEASURED = 64, 128
"""Samples from a frame's start, in its short training."""


class _SubchannelHeader(NamedTuple):
    start: int
    subchannel: int
    reader: FrameReader

    @property
    def ppdu(self) -> Ppdu:
        return self.reader.reading.ppdu

    @property
    def snr(self) -> float:
        return sum(self.reader.snrs)

    @property
    def power(self) -> float:
        """Of the frame alone."""
        antennas = zip(self.reader.snrs, self.reader.reading.tuning.gain.tolist(), strict=True)
        return sum(snr / (1 + snr) / gain**2 for snr, gain in antennas if gain)

    def may_be_image_of(self, other: "_SubchannelHeader") -> bool:
        is_garbled = self.ppdu.reason is not None and self.ppdu.phy is other.ppdu.phy
        is_like = self.ppdu == other.ppdu or other.poses_as(self) or is_garbled
        return is_like and self.power < _IMAGE * other.power

    def poses_as(self, other: "_SubchannelHeader") -> bool:
        """Whether that is just what this frame's L-SIG says."""
        is_as_long = self.ppdu.narrow_samples == other.ppdu.narrow_samples
        return is_as_long and not self.ppdu.phy.may_be_duplicate and may_pose(other.ppdu)


@dataclass(slots=True)
class _HeaderGroup:
    """One frame; or legacy frames whose headers are alike, and which may turn out to be one duplicate."""

    headers: list[_SubchannelHeader]
    """The clearest first."""
    span: Span
    wide: WideFrame | None = None
    """What reads the frame in place of its subchannels' readers."""

    @property
    def end(self) -> int:
        """As announced."""
        return self.headers[0].start + self.headers[0].ppdu.narrow_samples

    @property
    def readers(self) -> list[FrameReader | None]:
        return [self.wide.reader] if self.wide else [header.reader for header in self.headers]

    @property
    def bursts(self) -> list[Burst | None]:
        return [reader.burst if reader else None for reader in self.readers]


def _grouped(headers: list[_SubchannelHeader], subchannels: int) -> Iterator[_HeaderGroup]:
    """Sort out headers that begin together."""

    def rank(each: _SubchannelHeader) -> tuple[float, ...]:
        is_faint = any(map(each.may_be_image_of, headers))
        return -each.ppdu.bandwidth_mhz, each.ppdu.phy.may_be_duplicate, is_faint, -each.snr

    left = sorted(headers, key=rank)
    while left:
        lead = left[0]
        alike = [each for each in left if each.ppdu == lead.ppdu]
        # In a faded subchannel, the frame's own signal field may have passed for legacy data.
        if lead.ppdu.phy.signals_width and not (lead.ppdu.reason and lead.ppdu.signal is None):
            left = [each for each in left if not each.may_be_image_of(lead)]
            places = {each.subchannel for each in alike if each in left}
            span = Span.likeliest(
                lead.subchannel, places, min(lead.ppdu.subchannels, subchannels), subchannels
            )
            left = [each for each in left if each.subchannel not in span]
        else:
            span = Span.around({each.subchannel for each in alike}, subchannels)
            left = [each for each in left if each not in alike and not lead.poses_as(each)]
        yield _HeaderGroup([each for each in alike if each.subchannel in span], span)


class WideFinder:
    """For `subchannels` in the middle of a stream that has `scale` samples for each of theirs.

    The antennas must share an oscillator and a start. `listener` gets the subchannels' samples too.
    """

    def __init__(self, antennas: int, subchannels: int, scale: int, listener: Listener) -> None:
        self._listener = listener
        self._history = History(antennas, scale, longest=2 * PIECE)
        self._cleaned = History(antennas, scale, longest=2 * PIECE)
        """The same without steady tones, as far as the subchannels have come. Wide frames read this."""
        self._spans = [Span(n, 1) for n in range(subchannels)]
        self._channeliser = Channeliser(self._history, subchannels, self._spans)
        self._finders = [FrameFinder(antennas, is_branch=True) for _ in self._spans]
        self._canceller = WideToneCanceller(antennas, subchannels)
        self._unsorted: list[_SubchannelHeader] = []
        self._queue: deque[_HeaderGroup] = deque()
        self._copies = 0
        """Headers that were those of a frame in another subchannel."""
        self._failed: tuple[FailedHeader, ...] = ()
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
        headers = sum(counters.headers for counters in each) - self._copies
        # A copy that closely follows a false start has a header, but was not counted as a preamble.
        preambles = max(sum(counters.preambles for counters in each) - self._copies, headers)
        return Statistics(
            bursts=max(sum(counters.bursts for counters in each) - self._copies, preambles),
            preambles=preambles,
            headers=headers,
            swapped_preambles=max(counters.swapped_preambles for counters in each),
            tones=self._canceller.removed,
        )

    @property
    def awaited(self) -> float:
        """It asks for no samples ahead of their time, since it could not revise them."""
        return math.inf

    @property
    def settled(self) -> float:
        headers = [*self._unsorted, *(group.headers[0] for group in self._queue)]
        earliest = min([self._horizon(), *(each.start for each in headers)]) - SAME_START
        return self._origin + self._history.scale * max(earliest, 0)

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not, unless it may be a duplicate."""
        if not self._queue or len((group := self._queue[0]).readers) > 1:
            return None
        arriving = group.readers[0].arriving() if group.readers[0] else None
        return arriving and arriving._replace(burst=self._placed(arriving.burst, group))

    def failed_headers(self) -> list[FailedHeader]:
        """Those since the last call."""
        failed, self._failed = self._failed, ()
        return list(failed)

    def push(self, samples: Complexes, screen: Screen) -> list[Burst]:
        """Take the next samples (antennas, up to a `PIECE`) through `screen`. Returns what they end."""
        at = self._history.extend(samples.shape[1], self._oldest_needed())
        screen.copy(samples, self._history.samples, at)
        return self._advance(None)

    def revise(self, samples: Complexes, age: int) -> None:
        raise ValueError("a wide channel's samples cannot be revised: its subchannels have had them")

    def break_off(self, why: Cause) -> list[Burst]:
        """End the frames that are open. Nothing can be pushed until `restart`."""
        history = self._history
        history.samples[:, history.end - history.origin :][:, : history.scale * MARGIN] = 0
        return [replace(burst, end=min(burst.end, self.end)) for burst in self._advance(why)]

    def restart(self, position: int) -> None:
        self._origin, self._fed = position, 0
        self._wide_loads: list[tuple[int, int]] = []
        """Where each wide frame ends, and its cells."""
        self._recent: list[_HeaderGroup] = []
        """Those that a later frame may answer."""
        self._failures = AcrossSubchannels(SAME_START)
        self._history.restart(0)
        self._cleaned.restart(0)
        self._canceller.restart()
        for finder in self._finders:
            finder.restart(0)

    def _oldest_needed(self) -> int:
        read = (frame.position for frame in self._open_wide_frames())
        oldest = min([self._horizon(), *(each.start for each in self._unsorted), *read])
        return self._history.scale * int(min(oldest, self._fed) - 4 * REACH)

    def _advance(self, why_ended: Cause | None) -> list[Burst]:
        self._feed_subchannels(why_ended)
        self._sort_headers()
        if failed := self._failures.settled(self._horizon()):
            placed = (each._replace(start=self._origin + self._history.scale * each.start) for each in failed)
            self._failed = first_of(self._failed, placed)
        for frame in self._open_wide_frames():
            frame.advance(why_ended)
        bursts = []
        while self._queue and all(self._queue[0].bursts):
            bursts += self._finished(self._queue.popleft())
        return bursts

    def _feed_subchannels(self, why_ended: Cause | None) -> None:
        first, self._fed = self._fed, max(self._fed, self._channeliser.available(why_ended is not None))
        narrow = self._channeliser.between(first, self._fed)
        self._clean(narrow, first, why_ended is not None)
        self._listener(narrow)
        for n, (finder, samples) in enumerate(zip(self._finders, narrow, strict=True)):
            finder.push(samples)
            if why_ended is not None:
                finder.break_off(why_ended)
            for reader in finder.opened(0):
                header = _SubchannelHeader(reader.reading.tuning.start, n, reader)
                if self._has_leaked(header):
                    self._copies += 1
                else:
                    self._unsorted.append(header)
                    self._failures.add_valid(header.start)
            for failed in finder.failed_headers():
                self._failures.add_failed(failed)

    def _clean(self, narrow: Complexes, first: int, has_ended: bool) -> None:
        """Take the steady tones out of the subchannels' new samples, and out of that part of the stream."""
        history, cleaned = self._history, self._cleaned
        count = min(history.scale * self._fed, history.end) - cleaned.end
        source, at = cleaned.end - history.origin, cleaned.extend(count, self._oldest_needed())
        count += history.scale * MARGIN * has_ended  # The zeros after it
        cleaned.samples[:, at : at + count] = history.samples[:, source : source + count]
        self._canceller.cancel(narrow, first, cleaned)

    def _has_leaked(self, header: _SubchannelHeader) -> bool:
        """With little noise, what a filter leaves of another subchannel's frame can still be read."""
        training = self._channeliser.between(*(header.start + each for each in _MEASURED))
        powers = training.astype(np.complex128).var(axis=2).sum(axis=1)
        return bool(powers[header.subchannel] < _LEAK * powers.max())

    def _sort_headers(self) -> None:
        """Queue the frames at whose start no subchannel can find another, and whose headers have come."""
        self._unsorted.sort(key=lambda each: (each.start, each.subchannel))
        while self._unsorted and self._unsorted[0].start + _SAME_START + 2 * REACH < self._horizon():
            latest = self._unsorted[0].start + _SAME_START
            together = [each for each in self._unsorted if each.start <= latest]
            del self._unsorted[: len(together)]
            groups = list(_grouped(together, len(self._spans)))
            groups.sort(key=lambda each: (each.headers[0].start, each.span))
            self._copies += len(together) - len(groups)
            for group in groups:
                group.wide = self._open_wide(group.headers[0], group.span)
            self._queue.extend(groups)
            self._recent = [each for each in self._recent + groups if latest < each.end + PAUSES.stop]

    def _open_wide(self, lead: _SubchannelHeader, span: Span) -> WideFrame | None:
        """A frame of several subchannels gets a reader of its own, if the band holds it."""
        ppdu = lead.ppdu
        if ppdu.reason or not 1 < ppdu.subchannels == span.width:
            return None
        loads = self._wide_loads = [(end, cells) for end, cells in self._wide_loads if end > lead.start]
        if ppdu.users:
            cells = ppdu.symbols * sum(ppdu.users[group[0]].format.tones for group in ppdu.sharers)
        else:
            cells = ppdu.narrow_samples * ppdu.subchannels
        cells *= len(self._history.samples)
        if len(loads) == _MOST_AT_ONCE or cells + sum(each for _, each in loads) > _MOST_CELLS:
            assert lead.reader.burst
            reason = Reason(Cause.CROWDED, f"{len(loads)} {Cause.CROWDED.value}")
            lead.reader.burst = lead.reader.burst.without_observations(reason)
            return None
        loads.append((lead.start + ppdu.narrow_samples, cells))
        return WideFrame(
            self._cleaned, len(self._spans), span, lead.reader.reading, self._callers(lead.start)
        )

    def _callers(self, start: int) -> Iterator[Sequence[bytes]]:
        """The sound MPDUs of each frame that has ended just before, and of each copy of a duplicate."""
        for group in (each for each in self._recent if start - each.end in PAUSES):
            if group.wide and not group.wide.burst:
                group.wide.advance(None)
            yield from map(sound_mpdus, group.bursts)

    def _horizon(self) -> float:
        return min(finder.horizon for finder in self._finders)

    def _open_wide_frames(self) -> list[WideFrame]:
        return [group.wide for group in self._queue if group.wide and not group.wide.burst]

    def _finished(self, group: _HeaderGroup) -> list[Burst]:
        bursts = [burst for burst in group.bursts if burst]
        if group.wide or group.headers[0].ppdu.bandwidth_mhz > 20:
            measured = bursts[0].measured._replace(power_dbfs=joint_power(bursts))
            return [self._placed(replace(bursts[0], measured=measured), group)]
        places = (header.subchannel for header in group.headers)
        faint = {each.subchannel for each in group.headers if each.may_be_image_of(group.headers[0])}
        frames = merge_duplicates(dict(zip(places, bursts, strict=True)), faint, len(self._spans))
        self._copies -= len(frames) - 1
        frames.sort(key=lambda each: (each[0].start, each[1]))
        return [self._placed(burst, replace(group, span=span)) for burst, span in frames]

    def _placed(self, burst: Burst, group: _HeaderGroup) -> Burst:
        step = self._history.scale // (group.span.width if group.wide else 1)
        return burst.moved(lambda at: self._origin + step * at, offset_hz=self._offset_of(group.span))

    def _offset_of(self, span: Span) -> float:
        return _STEP_HZ * span.centre_in(len(self._spans))
