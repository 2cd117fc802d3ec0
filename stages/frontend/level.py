"""The power of an OFDM frame's preamble."""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes
from streamrx.stages.frontend.fourier import ROWS, eight, eight_of
from streamrx.stages.frontend.history import History
from streamrx.stages.measure import decibels
from streamrx.stages.phy.ofdm import L_LTF_ENDS

_FIRST, _STOP = 16, int(L_LTF_ENDS[-1])
"""The short and long training, but for the first period: the start is not known to a sample."""


def preamble_dbfs(history: History, start: int) -> float:
    """At the antennas, also if the frame is read through a filter. 0 is a tone of amplitude 1."""
    history = history.unfiltered
    return decibels(_power(history.samples, start - history.origin, history.scale))


@simd.kernel
def _power(samples: simd.Complexes2, column: int, scale: int) -> float:
    return preamble_power(samples, column, scale)


@simd.subroutine
def preamble_power(samples: Complexes, column: int, scale: int) -> float:
    """The mean over all antennas, with the noise and without DC, of the frame that starts at `column`."""
    count, power = scale * (_STOP - _FIRST), 0.0
    for antenna in range(len(samples)):
        real = imag = squares = simd.widened(eight_of(0.0))
        for n in range(column + scale * _FIRST, column + scale * _STOP, ROWS):
            some = eight(samples, n)[antenna]
            a, b = simd.widened(some.real), simd.widened(some.imag)
            real, imag, squares = real + a, imag + b, squares + a * a + b * b
        power += simd.total(squares) - (simd.total(real) ** 2 + simd.total(imag) ** 2) / count
    return np.float64(power / (count * len(samples)))
