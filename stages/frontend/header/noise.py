"""Noise by antenna and tone: white, but for the tones where interference clearly stands out."""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages.dot11.ofdm import LEGACY_FFT, LEGACY_TONES
from streamrx.stages.dot11.tone_plan import TonePlan
from streamrx.stages.frontend.arrays import Doubles, Doubles2, OutDoubles1, OutDoubles2
from streamrx.stages.simd.kernel import kernel

FLOOR = 1e-6
"""Relative to the preamble's power, so that no SNR is much above 60 dB."""

_TONES = LEGACY_TONES % LEGACY_FFT
_COUNT = len(_TONES)


class Noise(NamedTuple):
    white: Doubles
    """(antennas,)."""
    narrow: Doubles
    """(antennas, FFT size): the variance on tones with interference, and zero on the others."""
    freedom: int
    """The complex degrees of freedom behind `white`."""

    def on(self, plan: TonePlan) -> "Noise":
        """On another plan at the same sample rate, each of whose tones is like the nearest one here."""
        size = self.narrow.shape[1]
        if plan.fft_size == size:
            return self
        nearest = np.rint(np.fft.fftfreq(plan.fft_size) * size).astype(np.intp)
        return self._replace(narrow=self.narrow.take(nearest, axis=1))


def noise_of(residuals: Doubles, freedom: int) -> Noise:
    """From variances (antennas, 64), each measured on a legacy tone with `freedom` degrees of freedom."""
    white, narrow = np.empty(len(residuals)), np.zeros(residuals.shape)
    _separate(residuals, freedom, white, narrow)
    return Noise(white, narrow, freedom * _COUNT)


@kernel
def _separate(residuals: Doubles2, freedom: int, white: OutDoubles1, narrow: OutDoubles2) -> None:
    pooled = freedom * 8 / 3
    outlying = 1 + 3.5 / math.sqrt(pooled) + 4 / pooled  # White noise passes this on 1 tone in 5000.
    local = np.empty(_COUNT)
    for antenna in range(len(residuals)):
        residual = residuals[antenna]
        for i in range(_COUNT):
            below, above = _TONES[abs(i - 1)], _TONES[_COUNT - 1 - abs(_COUNT - 2 - i)]
            local[i] = (residual[below] + 2 * residual[_TONES[i]] + residual[above]) / 4
        level, kept = math.inf, 0
        for _ in range(8):
            total, count = 0.0, 0
            for i in range(_COUNT):
                if local[i] <= outlying * level:
                    total += residual[_TONES[i]]
                    count += 1
            if count == kept or count == 0:
                break
            level, kept = max(total / count, FLOOR), count
        white[antenna] = level
        for i in range(_COUNT):
            if local[i] > outlying * level:
                narrow[antenna, _TONES[i]] = max(local[i], residual[_TONES[i]])
        for beyond in (1, 2):  # HT's outer tones
            narrow[antenna, _TONES[0] - beyond] = narrow[antenna, _TONES[0]]
            narrow[antenna, _TONES[-1] + beyond] = narrow[antenna, _TONES[-1]]
