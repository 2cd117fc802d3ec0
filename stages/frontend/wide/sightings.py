"""Which of the headers that the subchannels have read belong to one frame, and where that frame lies."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from streamrx.stages.formats.legacy import SIG_RATE
from streamrx.stages.formats.signalling import Signalled
from streamrx.stages.frontend.frame_reader import FrameReader
from streamrx.stages.frontend.wide.channeliser import Span

SAME_START = 16
"""Samples. Echoes and cyclic shifts make a frame seem to start at different times in its subchannels."""


class SubchannelHeader(NamedTuple):
    start: int
    subchannel: int
    reader: FrameReader

    @property
    def signalled(self) -> Signalled:
        return self.reader.reading.fields.signalled

    @property
    def snr(self) -> float:
        return sum(self.reader.snrs)

    @property
    def is_legacy(self) -> bool:
        return self.signalled.format == "legacy"

    def poses_as(self, other: "SubchannelHeader") -> bool:
        """Whether that is just what this frame's L-SIG says."""
        is_as_long = self.reader.reading.fields.samples == other.reader.reading.fields.samples
        return is_as_long and not self.is_legacy and other.signalled.rate_mbps == SIG_RATE


class Sighted(NamedTuple):
    """One frame; or legacy frames whose headers are alike, and which may turn out to be one duplicate."""

    headers: list[SubchannelHeader]
    """The clearest first."""
    span: Span


def sighted(headers: list[SubchannelHeader], subchannels: int) -> Iterator[Sighted]:
    """Sort out headers that begin together."""
    left = sorted(headers, key=lambda each: (-each.signalled.bandwidth_mhz, each.is_legacy, -each.snr))
    while left:
        lead = left[0]
        alike = [each for each in left if each.signalled == lead.signalled]
        places, width = {each.subchannel for each in alike}, lead.signalled.bandwidth_mhz // 20
        # In a faded subchannel, the frame's own signal field may have passed for legacy data.
        if lead.signalled.format in ("ht", "vht"):
            span = _likeliest_span(lead.subchannel, places, min(width, subchannels), subchannels)
            left = [each for each in left if each.subchannel not in span]
        else:
            span = span_around(places, subchannels)
            left = [each for each in left if each not in alike and not lead.poses_as(each)]
        yield Sighted([each for each in alike if each.subchannel in span], span)


def span_around(places: Collection[int], subchannels: int) -> Span:
    """The narrowest channel that has them all."""
    return _likeliest_span(min(places), places, 1 << (max(places) - min(places)).bit_length(), subchannels)


def _likeliest_span(sure: int, places: Collection[int], width: int, subchannels: int) -> Span:
    """In doubt, channels lie as the standard's do in a wider one: at a multiple of their own width."""
    firsts = range(max(sure - width + 1, 0), min(sure, subchannels - width) + 1)
    spans = (Span(first, width) for first in firsts)
    return max(spans, key=lambda span: (sum(place in span for place in places), span.first % width == 0))
