"""Which of the headers that the subchannels have read belong to one frame, and where that frame lies."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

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


class Sighted(NamedTuple):
    """One frame; or legacy frames whose headers are alike, and which may turn out to be one duplicate."""

    headers: list[SubchannelHeader]
    """The clearest first."""
    span: Span


def sighted(headers: list[SubchannelHeader], subchannels: int) -> Iterator[Sighted]:
    """Sort out headers that begin together."""
    left = sorted(headers, key=lambda each: (-each.signalled.bandwidth_mhz, -each.snr))
    while left:
        lead = left[0]
        alike = [each for each in left if each.signalled == lead.signalled]
        places, count = (
            {each.subchannel for each in alike},
            min(lead.signalled.bandwidth_mhz // 20, subchannels),
        )
        if lead.signalled.format in ("ht", "vht"):
            span = _likeliest_span(lead.subchannel, places, count, subchannels)
            # No other frame can be read there. Its own signal field may have passed for a legacy frame.
            left = [each for each in left if each.subchannel not in span]
        else:
            span = span_around(places, subchannels)
            left = [each for each in left if each not in alike]
        yield Sighted([each for each in alike if each.subchannel in span], span)


def span_around(places: Collection[int], subchannels: int) -> Span:
    """The narrowest channel that has them all."""
    return _likeliest_span(min(places), places, 1 << (max(places) - min(places)).bit_length(), subchannels)


def _likeliest_span(sure: int, places: Collection[int], count: int, subchannels: int) -> Span:
    """In doubt, channels lie as the standard's do in a wider one: at a multiple of their own width."""
    firsts = range(max(sure - count + 1, 0), min(sure, subchannels - count) + 1)
    spans = (Span(first, count) for first in firsts)
    return max(spans, key=lambda span: (sum(place in span for place in places), span.first % count == 0))
