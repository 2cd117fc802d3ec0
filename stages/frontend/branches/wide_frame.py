"""A frame of 40 MHz or more, read at its own sample rate once a subchannel has given its header."""

import math
from collections.abc import Generator, Iterable, Sequence

import numpy as np

from streamrx.stages.burst import Burst
from streamrx.stages.frontend.branches.channeliser import Channeliser, Span
from streamrx.stages.frontend.fourier import spectra_of, tables_of
from streamrx.stages.frontend.history import PIECE, History
from streamrx.stages.frontend.ofdm.dc import refined_dc
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.frontend.ofdm.header import (
    Reading,
    cut_short,
    noise_among_senders,
    unless_hindered,
    with_further_signals,
)
from streamrx.stages.frontend.ofdm.signal_symbols import (
    EARLY,
    ENDS,
    Combiner,
    Noise,
    SigFit,
    combiner_of,
    fit_of,
)
from streamrx.stages.frontend.ofdm.training import CLOCK_DEVIATION, restretch_all
from streamrx.stages.frontend.search.timing import levelled
from streamrx.stages.frontend.triggers import answered
from streamrx.stages.phy.ofdm import (
    L_LTF_ENDS,
    LEGACY_FFT,
    LEGACY_TONES,
    SIG_ENDS,
    legacy_plan,
    subchannel_bins,
    subchannel_centres,
)
from streamrx.stages.phy.ppdu import Awaited
from streamrx.stages.reasons import Cause, beyond_the_band

_BEFORE, _AFTER = 32, 160
"""Samples of one subchannel that are kept around the frame, whose sender's clock may be slow."""
_REREAD = 8192
"""So many from its start are read again, to place the windows. Later ones are read as they come."""
_LONGEST_SIGNALS = 12288
"""The same for signal fields that may be long, and come before those."""
_LOUDER = 2.0
"""A subchannel with this many times the others' noise has something else in it."""
_ABSENT_SNR, _CLEAR_SNR = 0.15, 5.0
_CLEAR_CLOCK = 16.0
"""Its error's square, over the variance of that."""
_NEAREST_TONES = LEGACY_TONES[
    np.abs(np.fft.fftfreq(LEGACY_FFT, 1 / LEGACY_FFT)[:, None] - LEGACY_TONES).argmin(axis=1)
]


class WideFrame:
    """Make it once `source` has the first signal fields, which gave one subchannel the `reading`.

    `callers` are as `triggers.answered` takes them.
    """

    def __init__(
        self,
        source: History,
        subchannels: int,
        span: Span,
        reading: Reading,
        callers: Iterable[Sequence[bytes]],
    ) -> None:
        self.span, self._channeliser = span, Channeliser(source, subchannels, [span])
        start, samples = reading.tuning.start, reading.ppdu.narrow_samples
        self._kept = _REREAD + _LONGEST_SIGNALS * (reading.ppdu.awaits is Awaited.SIGNALS)
        self._history = History(
            len(source.samples),
            span.width,
            min(_BEFORE + samples + _AFTER, self._kept + PIECE // source.scale),
        )
        self._history.restart(span.width * max(start - _BEFORE, 0))
        self._stop = span.width * (start + samples + _AFTER)
        self._catch_up(span.width * (start + SIG_ENDS[-1]), is_last=True)
        self._reading = _measured_anew(self._history, reading, callers)
        self._opening, self._awaited = self._open(), 0
        self.reader: FrameReader | None = None
        """Once all the signal fields are in."""
        self._read_signals()

    @property
    def burst(self) -> Burst | None:
        return self.reader.burst if self.reader else None

    @property
    def position(self) -> int:
        """How far it has read, in samples of one subchannel."""
        return self._history.end // self.span.width

    def advance(self, why_ended: Cause | None) -> None:
        """Read on, as far as the source has come."""
        self._catch_up(self._stop, is_last=why_ended is not None)
        self._read_signals()
        if why_ended and not self.reader:
            heard = self.position - self._reading.tuning.start // self.span.width
            self.reader = FrameReader(self._history, cut_short(self._reading, why_ended, heard))
        if not self.reader:
            return
        if why_ended is None and self._history.end < self._stop:
            self.reader.advance(self._history.end)
        else:
            self.reader.cut(self._history.end, why_ended or Cause.SIGNAL_STOPPED)

    def _read_signals(self) -> None:
        while not self.reader and self._awaited <= self._history.end:
            self._awaited = next(self._opening, 0)

    def _open(self) -> Generator[int, None, None]:
        reading = self._reading
        if reading.ppdu.awaits is Awaited.SIGNALS:
            antennas = int(np.count_nonzero(reading.tuning.gain))
            reading = yield from with_further_signals(self._history, reading, antennas)
        self.reader = FrameReader(self._history, reading)

    def _catch_up(self, stop: int, is_last: bool) -> None:
        history = self._history
        first, stop = history.end, min(stop, self._channeliser.available(is_last))
        if stop > first:
            at = history.extend(
                stop - first, history.first if first - history.first < history.scale * self._kept else first
            )
            history.samples[:, at : at + stop - first] = self._channeliser.between(first, stop)[0]


def _measured_anew(history: History, narrow: Reading, callers: Iterable[Sequence[bytes]]) -> Reading:
    """Measure the link again on the legacy fields of all subchannels, which count as further antennas."""
    count, ppdu = history.scale, narrow.ppdu
    plan, ends = legacy_plan(20 * count), count * ENDS[: len(L_LTF_ENDS) + len(narrow.axes)]
    tuning = levelled(history, count * narrow.tuning.start, narrow.tuning.cfo / count)
    tuning = refined_dc(history, tuning, plan, ends[len(L_LTF_ENDS) :], count * EARLY)
    wide = spectra_of(history, tuning, plan, ends, early := np.full(len(ends), count * EARLY), history.end)

    def fitted() -> tuple[Combiner, SigFit]:
        spectra = wide.take(subchannel_bins(count), axis=2).reshape(len(ends), -1, LEGACY_FFT)
        combiner = combiner_of(spectra)
        return combiner, fit_of(spectra, combiner, narrow.bits, narrow.axes)

    combiner, fit = fitted()
    if clock := _clock_of(fit, count):  # It would pass for noise in the outer subchannels.
        restretch_all(wide, early, *tables_of(plan), clock)
        wide *= np.exp(-1j * math.tau * clock * ends[:, None, None] * np.fft.fftfreq(plan.fft_size))
        combiner, fit = fitted()
    noise = noise_among_senders(history, tuning) if ppdu.awaits is Awaited.TRIGGER else fit.noise
    fit = fit._replace(noise=_joined(noise, count), cfo_variance=fit.cfo_variance / count**2)

    snrs = combiner.snrs.reshape(-1, count)
    strengths = snrs.mean(axis=0).tolist()
    if ppdu.awaits is Awaited.TRIGGER:
        antennas = int(np.count_nonzero(tuning.gain))
        ppdu = unless_hindered(answered(ppdu, callers, strengths), ppdu.announced, antennas)
    elif ppdu.awaits is not Awaited.SIGNALS and min(strengths) < _ABSENT_SNR and max(strengths) > _CLEAR_SNR:
        ppdu = ppdu.refused(beyond_the_band(Cause.PARTLY_OUTSIDE_THE_BAND, 20 * count), ppdu.narrow_samples)
    return narrow._replace(
        ppdu=ppdu, tuning=tuning.turned(fit.cfo / count), fit=fit, snrs=snrs.mean(axis=1).tolist()
    )


def _clock_of(fit: SigFit, count: int) -> float:
    """By what share the sender's is fast, from how the subchannels turn apart. Zero unless that is clear."""
    offsets, weights = fit.own_cfos[0], 1 / (fit.own_cfos[1] + 1e-30)
    levers = np.resize(subchannel_centres(count) * math.tau / LEGACY_FFT, len(offsets))
    levers -= weights @ levers / (weights.sum() + 1e-30)
    information = weights @ levers**2 + 1 / CLOCK_DEVIATION**2
    clock = float(weights * levers @ offsets / information)
    return clock if clock**2 * information > _CLEAR_CLOCK else 0.0


def _joined(noise: Noise, count: int) -> Noise:
    """From each antenna's subchannels to its whole band."""
    levels = noise.white.reshape(-1, count)
    is_usual = levels < _LOUDER * np.sort(levels)[:, (count - 1) // 2, None]
    by_bin = noise.narrow[:, _NEAREST_TONES].reshape(-1, count, LEGACY_FFT)
    narrow = np.empty((len(levels), count * LEGACY_FFT))
    narrow[:, subchannel_bins(count)] = np.maximum(by_bin, np.where(is_usual, 0, levels)[..., None])
    return Noise(levels.mean(axis=1, where=is_usual), narrow, noise.freedom * count)
