"""Bringing a channel that is off centre to zero frequency."""

import math

import numpy as np

from streamrx.stages.frontend.arrays import Phasors1
from streamrx.stages.frontend.phasors import phasor
from streamrx.stages.simd.kernel import Complexes, OutComplexes2, kernel

_RAMP = 256


class Mixer:
    def __init__(self, cycles_a_sample: float) -> None:
        self._cycles = cycles_a_sample
        self._ramp = np.exp(2j * np.pi * cycles_a_sample * np.arange(_RAMP))
        self._position = 0

    def shift(self, samples: Complexes) -> None:
        """Shift the next samples (antennas, n) up in frequency, in place."""
        _shift(samples, self._position, self._cycles, self._ramp)
        self._position += samples.shape[1]


@kernel
def _shift(samples: OutComplexes2, position: int, cycles: float, ramp: Phasors1) -> None:
    count = samples.shape[1]
    for first in range(-(position % _RAMP), count, _RAMP):
        turn = phasor(2 * math.pi * (cycles * (position + first) % 1))
        start, stop = max(first, 0), min(first + _RAMP, count)
        for antenna in range(len(samples)):
            row, turns = samples[antenna, start:stop], ramp[start - first :]
            for n in range(len(row)):
                row[n] *= turn * turns[n]
