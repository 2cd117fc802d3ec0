"""From a radio's samples, at its rate and tuning and with its faults, to those that a front end takes.

They are tuned at the recording's own rate, resampled, and then rid of steady tones.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace

from streamrx.stages.arrays import Complexes
from streamrx.stages.frontend.conditioning.resampler import REACH, Resampler
from streamrx.stages.frontend.conditioning.tones import ToneCanceller
from streamrx.stages.frontend.conditioning.tuner import ALL_CORRECTIONS, Corrections, Tuner
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.phy.ofdm import SAMPLE_RATE, subchannels

RINGING = REACH + 1
"""The most samples that the resampler holds back from a channel of 20 MHz or less."""
_WIDE_MARGIN_HZ = 2.5e6
"""By so much the filters that part a wide channel reach beyond its two edges."""
_PIECE = 1 << 16
_CLOCK_ERROR = 10e-6
"""A rate so near the channel's own needs no resampling: the tracker takes it for an offset of the clock."""


class _Rates:
    """The output has `scale` x 20 MS/s, if a channel of 5 or 10 MHz is played `slowness` times faster."""

    def __init__(self, sample_rate: float, bandwidth_mhz: int) -> None:
        self.slowness = max(20 // bandwidth_mhz, 1)
        rate, count = sample_rate * self.slowness, subchannels(bandwidth_mhz)
        if math.isclose(rate, count * SAMPLE_RATE, rel_tol=_CLOCK_ERROR):
            rate = count * SAMPLE_RATE
        self._played_rate = rate
        # A wide channel's tones come too near its edges for the resampler's filter.
        self.scale = count if count == 1 or rate == count * SAMPLE_RATE else 2 * count
        self.ratio = rate / (self.scale * SAMPLE_RATE)
        """Samples in for each sample out."""


class Conditioner(_Rates):
    """`offset` is the channel's centre above the recording's, in Hz."""

    most_tone_fits, corrections = math.inf, ALL_CORRECTIONS

    def __init__(
        self, antennas: int, sample_rate: float, offset: float, swap_iq: bool, bandwidth_mhz: int
    ) -> None:
        super().__init__(sample_rate, bandwidth_mhz)
        rate, self._is_wide = self._played_rate, subchannels(bandwidth_mhz) > 1
        self._tuner = Tuner(antennas, rate, offset * self.slowness, swap_iq, self._is_wide, self.corrections)
        band = subchannels(bandwidth_mhz) * SAMPLE_RATE + _WIDE_MARGIN_HZ * self._is_wide
        target = self.scale * SAMPLE_RATE
        self._resampler = Resampler(antennas, rate, target, band) if self.ratio != 1 else None
        self._cancellers = (
            []
            if self._is_wide or not self.corrections.tones
            else [ToneCanceller(antenna, most_fits=self.most_tone_fits) for antenna in range(antennas)]
        )

    def push(self, samples: Complexes) -> Iterator[Complexes]:
        """Take the next samples (antennas, n), and give the output in pieces that fit the CPU's cache."""
        for first in range(0, samples.shape[1], _PIECE):
            piece = self._tuner.tune(samples[:, first : first + _PIECE])
            yield _without_tones(self._resampler.push(piece) if self._resampler else piece, self._cancellers)

    def drain(self) -> list[Complexes]:
        """The rest of the output. What is pushed next does not join on to it."""
        rest = [_without_tones(self._resampler.drain(), self._cancellers)] if self._resampler else []
        for canceller in self._cancellers:
            canceller.restart()
        return rest

    def preview(self) -> Complexes | None:
        """What `drain` would give, if anything is held back from a channel of 20 MHz or less."""
        if not self._resampler or self._is_wide:
            return None
        return _without_tones(self._resampler.preview(), deepcopy(self._cancellers))

    def report(self, statistics: Statistics) -> None:
        """Fill in what describes the raw input."""
        removed = (tone for canceller in self._cancellers for tone in canceller.removed)
        statistics.tones += tuple(replace(tone, hertz=tone.hertz / self.slowness) for tone in removed)
        self._tuner.report(statistics)


def conditioner_with(chosen: Corrections) -> type[Conditioner]:
    class Choosy(Conditioner):
        corrections = chosen

    return Choosy


class Conditioned(_Rates):
    """Takes a `Conditioner`'s place for samples that one has put out, and passes them on as they are."""

    def __init__(
        self, antennas: int, sample_rate: float, offset: float, swap_iq: bool, bandwidth_mhz: int
    ) -> None:
        super().__init__(sample_rate, bandwidth_mhz)

    def push(self, samples: Complexes) -> Iterator[Complexes]:
        yield samples

    def drain(self) -> list[Complexes]:
        return []

    def preview(self) -> Complexes | None:
        return None

    def report(self, statistics: Statistics) -> None:
        """Only the conditioner has seen the raw input."""


def _without_tones(samples: Complexes, cancellers: list[ToneCanceller]) -> Complexes:
    for antenna, canceller in enumerate(cancellers):
        canceller.cancel(samples[antenna])
    return samples
