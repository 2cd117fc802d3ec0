"""Bringing a channel that is off centre to zero frequency.

That would move the receiver's DC offset in among the tones, so it is taken out first. A Kalman filter
follows the means of short blocks and trusts a block by how quiet it is: idle air sets the estimate,
and a frame hardly moves it.
"""

import math

import numpy as np

from streamrx.stages.frontend.arrays import OutDoubles2
from streamrx.stages.frontend.phasors import phasor, squared
from streamrx.stages.simd.kernel import Complexes, OutComplexes2, kernel

_BLOCK = 32
_WANDER = 1e-7
"""The offset's variance grows by this much of a block mean's, each block."""
_DC_I, _DC_Q, _VARIANCE, _SUM_I, _SUM_Q, _ENERGY = range(6)


class Mixer:
    def __init__(self, antennas: int, cycles_a_sample: float) -> None:
        self._cycles = cycles_a_sample
        self._position = 0
        self._state = np.zeros((antennas, 6))
        self._state[:, _VARIANCE] = 1e100

    def shift(self, samples: Complexes) -> None:
        """Shift the next finite samples (antennas, n) up in frequency, in place."""
        _shift(samples, self._position, self._cycles, self._state)
        self._position += samples.shape[1]


@kernel
def _shift(samples: OutComplexes2, position: int, cycles: float, states: OutDoubles2) -> None:
    ramp = np.empty(_BLOCK, np.complex128)
    for n in range(_BLOCK):
        ramp[n] = phasor(2 * math.pi * cycles * n)
    for antenna in range(len(samples)):
        row, state = samples[antenna], states[antenna]
        dc, variance = complex(state[_DC_I], state[_DC_Q]), state[_VARIANCE]
        total, energy = complex(state[_SUM_I], state[_SUM_Q]), state[_ENERGY]
        turn = 0j
        for n in range(len(row)):
            place = (position + n) % _BLOCK
            if place == 0 or n == 0:
                turn = phasor(2 * math.pi * (cycles * (position + n - place) % 1))
            sample = row[n] - dc
            total, energy = total + sample, energy + squared(sample)
            row[n] = sample * (turn * ramp[place])
            if place == _BLOCK - 1:
                error = total * (1 / _BLOCK)
                power = max(energy / _BLOCK - squared(error), 1e-100)
                if squared(error) > 2 * power:  # The offset has jumped.
                    variance = max(variance, squared(error))
                variance += _WANDER * power / _BLOCK
                gain = variance / (variance + power / _BLOCK)
                dc, variance = dc + error * gain, gain * power / _BLOCK
                total, energy = 0j, 0.0
        state[_DC_I], state[_DC_Q], state[_VARIANCE] = dc.real, dc.imag, variance
        state[_SUM_I], state[_SUM_Q], state[_ENERGY] = total.real, total.imag, energy
