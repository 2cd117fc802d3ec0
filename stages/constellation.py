"""Gray-mapped BPSK and square QAM of unit mean power (17.3.5.8).

A point's first bits choose its I level and the rest its Q level, most significant first.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray


@cache
def axis_levels(bits_per_point: int) -> NDArray[np.float32]:
    """The amplitudes along one axis, indexed by their label. BPSK has the I axis only."""
    count = 1 << max(1, bits_per_point // 2)
    rank = np.arange(count)
    levels = np.empty(count)
    levels[rank ^ rank >> 1] = 2 * rank - (count - 1)
    axes = min(2, bits_per_point)
    return np.asarray(levels / np.sqrt(axes * np.mean(levels**2)), np.float32)


@cache
def constellation(bits_per_point: int) -> NDArray[np.complex64]:
    """All points, indexed by their label."""
    levels = axis_levels(bits_per_point)
    points = levels if bits_per_point == 1 else np.add.outer(levels, 1j * levels).ravel()
    return points.astype(np.complex64)


def modulate(bits: NDArray[np.uint8]) -> NDArray[np.complex64]:
    """Bits (..., bits a point, tones) to points (..., tones)."""
    labels = bits[..., 0, :].astype(np.uint16)  # 1024-QAM's do not fit in a byte.
    for bit in range(1, bits.shape[-2]):
        labels = labels + labels + bits[..., bit, :]
    return constellation(bits.shape[-2]).take(labels)
