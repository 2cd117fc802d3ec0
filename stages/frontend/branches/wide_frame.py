"""Which of the headers that the subchannels have read belong to one frame, and where that frame lies.

A frame of 40 MHz or more, read at its own sample rate once a subchannel has given its header.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from streamrx.stages.frontend.branches.channeliser import Channeliser, Span
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.ofdm.dc import refined_dc
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.frontend.ofdm.header import EARLY, Reading
from streamrx.stages.frontend.ofdm.signal_symbols import ENDS, Noise, combiner_of, fit_of
from streamrx.stages.frontend.search.timing import levelled
from streamrx.stages.phy.legacy import SIG_RATE
from streamrx.stages.phy.ofdm import (
    L_LTF_ENDS,
    LEGACY_FFT,
    LEGACY_TONES,
    SIG_ENDS,
    legacy_plan,
    subchannel_bins,
)
from streamrx.stages.phy.ppdu import PARTLY_OUTSIDE_THE_BAND, SigFields, Signalled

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


_BEFORE, _AFTER = 32, 160
"""Samples of one subchannel that are kept around the frame, whose sender's clock may be slow."""
_LOUDER = 2.0
"""A subchannel with this many times the others' noise has something else in it."""
_ABSENT_SNR, _CLEAR_SNR = 0.15, 5.0
_NEAREST_TONES = LEGACY_TONES[
    np.abs(np.fft.fftfreq(LEGACY_FFT, 1 / LEGACY_FFT)[:, None] - LEGACY_TONES).argmin(axis=1)
]


class WideFrame:
    """Make it once `source` has the signal fields, which gave one subchannel the `reading`."""

    def __init__(self, source: History, subchannels: int, span: Span, reading: Reading) -> None:
        self.span, self._channeliser = span, Channeliser(source, subchannels, [span])
        start, samples = reading.tuning.start, reading.fields.samples
        self._history = History(len(source.samples), span.width, _BEFORE + samples + _AFTER)
        self._history.restart(span.width * max(start - _BEFORE, 0))
        self._stop = span.width * (start + samples + _AFTER)
        self._catch_up(span.width * (start + SIG_ENDS[-1]), is_last=True)
        self.reader = FrameReader(self._history, _widened(self._history, reading))

    @property
    def position(self) -> int:
        """How far it has read, in samples of one subchannel."""
        return self._history.end // self.span.width

    def advance(self, why_ended: str | None) -> None:
        """Read on, as far as the source has come."""
        self._catch_up(self._stop, is_last=why_ended is not None)
        if why_ended is None and self._history.end < self._stop:
            self.reader.advance(self._history.end)
        else:
            self.reader.cut(self._history.end, why_ended or "the signal stopped")

    def _catch_up(self, stop: int, is_last: bool) -> None:
        history = self._history
        first, stop = history.end, min(stop, self._channeliser.available(is_last))
        if stop > first:
            at = history.extend(stop - first, history.first)
            history.samples[:, at : at + stop - first] = self._channeliser.between(first, stop)[0]


def _widened(history: History, narrow: Reading) -> Reading:
    """Measure the link again on the legacy fields of all subchannels, which count as further antennas."""
    count, header = history.scale, narrow.fields.wide_header
    assert header
    plan, ends = legacy_plan(20 * count), count * ENDS[: len(L_LTF_ENDS) + len(narrow.axes)]
    tuning = levelled(history, count * narrow.tuning.start, narrow.tuning.cfo / count)
    tuning = refined_dc(history, tuning, plan, ends[len(L_LTF_ENDS) :], count * EARLY)
    wide = spectra_of(history, tuning, plan, ends, np.full(len(ends), count * EARLY), history.end)
    spectra = np.ascontiguousarray(wide[..., subchannel_bins(count)].reshape(len(ends), -1, LEGACY_FFT))
    combiner = combiner_of(spectra)
    fit = fit_of(spectra, combiner, narrow.bits, narrow.axes)
    fit = fit._replace(noise=_joined(fit.noise, count), cfo_variance=fit.cfo_variance / count**2)

    snrs = combiner.snrs.reshape(-1, count)
    fields = SigFields(narrow.fields.signalled, narrow.fields.samples, header)
    if snrs.mean(axis=0).min() < _ABSENT_SNR and snrs.mean(axis=0).max() > _CLEAR_SNR:
        fields = narrow.fields._replace(reason=PARTLY_OUTSIDE_THE_BAND[20 * count])
    return narrow._replace(
        fields=fields, tuning=tuning.turned(fit.cfo / count), fit=fit, snrs=snrs.mean(axis=1).tolist()
    )


def _joined(noise: Noise, count: int) -> Noise:
    """From each antenna's subchannels to its whole band."""
    levels = noise.white.reshape(-1, count)
    is_usual = levels < _LOUDER * np.sort(levels)[:, (count - 1) // 2, None]
    by_bin = noise.narrow[:, _NEAREST_TONES].reshape(-1, count, LEGACY_FFT)
    narrow = np.empty((len(levels), count * LEGACY_FFT))
    narrow[:, subchannel_bins(count)] = np.maximum(by_bin, np.where(is_usual, 0, levels)[..., None])
    return Noise(levels.mean(axis=1, where=is_usual), narrow, noise.freedom * count)
