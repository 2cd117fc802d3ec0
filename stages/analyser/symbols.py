"""From the input's samples to the spectra of one frame's training and data symbols."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from streamrx.stages.analyser.quality import Excerpt
from streamrx.stages.analyser.subject import Subject
from streamrx.stages.arrays import Complexes, Counts, Doubles, Phasors
from streamrx.stages.phy.ofdm import Tones

_SAME_RATE = 1e-4
"""A rate so near the channel's own is taken for an error of the clock, and is not resampled."""
_STOP = 0.8
"""Where the channel's filter has closed, in widths from the centre. A steeper one rings past the guard."""
_EARLY, _LATE = 14, 4
"""By how many samples of one subchannel a frame's start may be off. Cyclic shifts make it seem early."""
_TIMING_SYMBOLS = 32
_NEGLIGIBLE = 3e-4
"""An amplitude of -70 dB."""


class Recorded(NamedTuple):
    """A frame's samples, and how to read them."""

    excerpt: Excerpt
    sample_rate: float
    swap_iq: bool = False
    removes_dc: bool = True


class Symbols:
    """Rows are the training before the data, and then the data symbols that the excerpt holds.

    After the antennas comes one more, which shows what a DC offset of 1 in the input turns into.
    """

    def __init__(self, recorded: Recorded, subject: Subject) -> None:
        format, table = subject.format, subject.table
        self._samples, self._scale, self._known_clock = _channel_of(recorded, subject)
        self._size = self._scale * format.plan.fft_size
        self._rate = self._scale * format.plan.sample_rate
        per_input = self._rate * (1 + self._known_clock) / recorded.sample_rate
        self._start = round((subject.start - recorded.excerpt.first) * per_input)
        heard = min((subject.end - subject.start) * per_input, self._samples.shape[1] - self._start)
        ends = self._scale * table.data_ends
        count = int(np.count_nonzero(ends <= heard + _EARLY * self._scale * format.subchannels))
        self.count = count - count % format.symbols_at_once
        """Of the data symbols."""
        self._training_ends = self._scale * np.array(format.training.ends)
        self._data_ends, self._step = ends[: self.count], format.training.step
        middles = np.r_[self._training_ends - self._size / self._step / 2, self._data_ends - self._size / 2]
        self._origin = middles[: len(self._training_ends)].mean()
        self.times: Doubles = (middles - self._origin) / self._size
        """Of each row's middle, from the training's, in periods of the FFT."""
        self.lead = self._cleanest_lead(self._scale * subject.guard, self._scale * format.subchannels)
        """By how many samples a window ends before its symbol does."""

    def spectra(self, tones: Tones, cfo_hz: float = 0.0, clock: float = 0.0) -> Phasors:
        """(rows, antennas + 1, tones), free of that further carrier offset and of that clock error.

        `clock` is the sender's rate over the recording's, less 1. Tones that a training lacks are wrong.
        """
        stretch = (1 + self._known_clock) / (1 + clock) - 1
        return np.concatenate(
            [
                self._spectra(self._training_ends, self._step, tones, cfo_hz, stretch),
                self._spectra(self._data_ends, 1, tones, cfo_hz, stretch),
            ]
        )

    def _spectra(self, ends: Counts, step: int, tones: Tones, cfo_hz: float, stretch: float) -> Phasors:
        size = self._size // step
        within = np.arange(size) - (size - 1) / 2
        nominal = ends - self.lead - size
        drift = (nominal + size / 2 - self._origin) * stretch
        firsts = nominal + np.rint(drift).astype(np.int64)
        windows = self._samples.take(self._start + firsts[:, None] + np.arange(size), axis=1, mode="clip")
        turn = -2j * np.pi * cfo_hz / self._rate
        windows = windows * np.exp(turn * within).astype(np.complex64)
        # A wrong clock also moves each tone off its bin. A short series in time follows it there.
        slip = 2j * np.pi * tones * stretch / self._size
        bins, order = tones // step % size, 0
        spectra = np.fft.fft(windows, norm="forward").take(bins, axis=2).astype(np.complex128)
        while (np.abs(slip).max() * size / 2) ** (order := order + 1) / math.factorial(order) > _NEGLIGIBLE:
            windows *= (within / order).astype(np.float32)
            spectra += np.fft.fft(windows, norm="forward").take(bins, axis=2) * slip**order
        late = np.rint(drift) - drift
        spectra *= np.exp(
            turn * (firsts + size / 2)[:, None] - 2j * np.pi * np.outer(late, tones) / self._size
        )
        return spectra.swapaxes(0, 1)

    def _cleanest_lead(self, guard: int, unit: int) -> int:
        """Where the guard interval is most like the symbol's end, no other symbol reaches in."""
        spread = max(guard // 8, 1)
        leads = np.arange(-_EARLY * unit - spread, guard + _LATE * unit + spread + 1)
        places = self._start + self._data_ends[:_TIMING_SYMBOLS, None] - leads
        late, early = (
            self._samples[:-1].take(at, axis=1, mode="clip") for at in (places, places - self._size)
        )
        unlike = (np.abs(late - early) ** 2).sum(axis=(0, 1), dtype=np.float64)
        smooth = np.convolve(unlike, np.hanning(2 * spread + 3)[1:-1], "valid")
        leads = leads[spread:-spread]
        # Where noise hides the difference, the middle of the guard is safest.
        doubt = 1 + ((leads - guard / 2) / guard) ** 2 * 2 / math.sqrt(max(len(places), 1))
        return int(leads[np.argmin((smooth + 1e-9 * smooth.max()) * doubt)])


def _channel_of(recorded: Recorded, subject: Subject) -> tuple[Complexes, int, float]:
    """The frame's channel about 0 Hz; its samples for each of the format's; and that figure's error."""
    given, rate, plan = recorded.excerpt.samples, recorded.sample_rate, subject.format.plan
    samples = np.ones((len(given) + 1, given.shape[1]), np.complex64)
    samples[:-1] = np.where(np.isfinite(given), given, 0)
    if recorded.swap_iq:
        samples[:-1] = 1j * samples[:-1].conj()
    if peak := np.abs(samples[:-1].view(np.float32)).max(initial=0):  # Squares of any scale must fit.
        samples[:-1] /= peak
    cycles = (subject.offset_hz + subject.cfo_hz) / rate * np.arange(samples.shape[1])
    samples *= np.exp(-2j * np.pi * cycles).astype(np.complex64)
    width = plan.sample_rate
    if abs(rate / width - 1) < _SAME_RATE:
        return samples, 1, rate / width - 1
    ratio = Fraction(2 * width / rate).limit_denominator(4096)
    blocks = _smooth_above(samples.shape[1] // ratio.denominator + 1)
    before, after = blocks * ratio.denominator, blocks * ratio.numerator
    reach = (min(before, after) - 1) // 2
    bins = np.arange(-reach, reach + 1)
    flat, stop = plan.empty_bins[0] * plan.spacing_hz, min(_STOP * width, rate / 2)
    closed = np.clip((np.abs(bins) * rate / before - flat) / max(stop - flat, 1), 0, 1)
    spectrum = np.zeros((len(samples), after), np.complex64)
    spectrum[:, bins] = np.fft.fft(samples, before, norm="forward")[:, bins] * np.cos(np.pi / 2 * closed) ** 2
    resampled = np.fft.ifft(spectrum, norm="forward")[:, : math.ceil(samples.shape[1] * ratio)]
    return resampled.astype(np.complex64), 2, float(ratio) * rate / (2 * width) - 1


def _smooth_above(count: int) -> int:
    """A length from that one up, whose FFT is quick."""
    return min(odd << max(math.ceil(math.log2(count / odd)), 0) for odd in (1, 3, 5, 9, 15))
