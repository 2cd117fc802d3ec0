"""All that is done at the recording's own rate, in the reverse of the order in which a radio does harm."""

import numpy as np

from streamrx.stages.dot11.ofdm import SAMPLE_RATE
from streamrx.stages.frontend.conditioning.dc_offset import DcCanceller
from streamrx.stages.frontend.conditioning.imbalance import ImbalanceCorrector
from streamrx.stages.frontend.conditioning.mixing import Mixer
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.simd.kernel import Complexes


class Tuner:
    """`offset` is the channel's centre above the recording's, in Hz.

    Even with none, a wide channel `has_off_centre` frames, which the receiver's DC would disturb.
    """

    def __init__(
        self,
        antennas: int,
        sample_rate: float,
        offset: float,
        swap_iq: bool = False,
        has_off_centre: bool = False,
    ) -> None:
        self._swap_iq = swap_iq
        self._screen = Screen(antennas)
        self._correctors = [ImbalanceCorrector(antenna, sample_rate, offset) for antenna in range(antennas)]
        self._dc_canceller = (
            DcCanceller(antennas, sample_rate / SAMPLE_RATE) if offset or has_off_centre else None
        )
        self._mixer = Mixer(-offset / sample_rate) if offset else None

    def tune(self, samples: Complexes) -> Complexes:
        """A copy of the next samples (antennas, n): finite, balanced, and with the channel on the centre."""
        if self._swap_iq:
            swapped = np.empty(samples.shape, np.complex64)
            swapped.real, swapped.imag = samples.imag, samples.real
            samples = swapped
        # Any later step would spread a NaN, and hide clipping.
        tuned = np.empty(samples.shape, np.complex64)
        self._screen.copy(samples, tuned, 0)
        for row, corrector in zip(tuned, self._correctors, strict=True):
            corrector.correct(row)
        if self._dc_canceller:
            self._dc_canceller.cancel(tuned)
        if self._mixer:
            self._mixer.shift(tuned)
        return tuned

    def report(self, statistics: Statistics) -> None:
        """Fill in what describes the raw input."""
        self._screen.report(statistics)
        statistics.imbalances = tuple(found for corrector in self._correctors for found in corrector.removed)
