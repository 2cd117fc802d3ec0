"""The inner words of fixed-point stages, and a point's moments in them. See docs/fixed-point.md.

All is worked in float64, whose 53 bits hold every sum and product of those stages without error.
"""

import math

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Floats
from streamrx.stages.llr import half_spacing

FINE, WHITENED, SURENESS = 2.0**16, 2.0**10, 2.0**8
"""The steps to a unit of the inner words: factors, whitened tones and channels, and the argument of tanh."""
_TANH = np.rint(np.tanh(np.arange(13 * SURENESS + 1) / SURENESS / 2) * FINE) / FINE
"""Of half an LLR. The last is 1."""


@simd.shared
def to_steps(value: float, steps: float) -> float:
    return float(np.rint(value * steps) * (1 / steps))


@simd.shared
def inverse_root(value: float) -> float:
    return float(np.floor(np.sqrt(FINE * FINE / value)) / FINE)


def spacing_of(bits_per_point: int) -> tuple[float, int]:
    """Half the spacing of the levels as a factor, and one over its exact square: 1, 2, 10, 42 and so on."""
    unit = half_spacing(bits_per_point)
    power = round(unit**-2)
    return to_steps(power**-0.5, FINE), power


@simd.inlined
def moments(llr: Floats, cell: int) -> tuple[float, float, float]:
    """A point's mean on I and on Q, and its mean square, in half spacings, from its LLRs (bits, cells)."""
    half = (len(llr) + 1) // 2
    real, real_square = _axis_moments(llr, cell, 0, half)
    imag, imag_square = _axis_moments(llr, cell, half, len(llr))
    return real, imag, real_square + imag_square


@simd.inlined
def _axis_moments(llr: Floats, cell: int, first: int, stop: int) -> tuple[float, float]:
    """As in `llr.py`, they nest from the last bit out."""
    mean, square, size = 0.0, 0.0, 1.0
    for bit in range(stop - 1, first - 1, -1):
        value = llr[bit, cell]
        sureness = _TANH[int(min(np.rint(abs(value) * SURENESS), len(_TANH) - 1))]
        square += size * (size - 2 * mean)
        mean, size = to_steps(math.copysign(sureness, value) * (size - mean), FINE), 2 * size
    return mean, square
