"""The first look at raw samples: non-finite ones become zero; clipping and dead inputs are noted."""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes
from streamrx.stages.frontend.statistics import Statistics

_NON_FINITE, _LOUD, _ON_RAILS, _FINE = range(4)
_LARGEST = np.finfo(np.float32).max
_ALL = (1 << simd.WIDTH) - 1
_RAIL_HITS = 16
"""A few samples reach the extremes of any recording."""


class Screen:
    def __init__(self, antennas: int) -> None:
        self._samples = 0
        self._counts = np.zeros(4, np.int64)
        self._extremes = np.tile(np.array([np.inf, -np.inf], np.float32), (antennas, 2))

    def copy(self, samples: Complexes, target: Complexes, at: int) -> None:
        """Write samples (antennas, n), made finite, to `target[:, at : at + n]`."""
        self._samples += samples.shape[1]
        _screen(np.ascontiguousarray(samples, np.complex64), target, at, self._extremes, self._counts)

    def finite(self, samples: Complexes) -> Complexes:
        """A copy of samples (antennas, n), made finite."""
        copy = np.empty(samples.shape, np.complex64)
        self.copy(samples, copy, 0)
        return copy

    def report(self, statistics: Statistics) -> None:
        """Fill in the counters that describe the raw input."""
        non_finite, loud, on_rails, fine = self._counts.tolist()
        lowest, highest = self._extremes[:, ::2], self._extremes[:, 1::2]
        constant = np.flatnonzero((lowest >= highest).all(axis=1)).tolist() if self._samples > 1 else []
        statistics.samples = self._samples
        statistics.non_finite = non_finite
        statistics.all_zero = bool(lowest.min() >= 0 >= highest.max())
        statistics.dead_antennas = tuple(sorted({*statistics.dead_antennas, *constant}))
        # Faint noise in a few levels is always at its extremes, but never far finer in I than in Q.
        clipped = on_rails >= _RAIL_HITS and fine > 0
        statistics.clipped_fraction = on_rails / loud if clipped else 0.0


@simd.kernel
def _screen(
    samples: simd.Complexes2,
    target: simd.OutComplexes2,
    at: int,
    extremes: simd.OutFloats2,
    counts: simd.OutCounts1,
) -> None:
    """The rails are the extremes so far; a sample is loud beyond a quarter of the way to them."""
    for antenna in range(len(samples)):
        source, copy = samples[antenna], target[antenna, at:]
        low_i, high_i = extremes[antenna, 0], extremes[antenna, 1]
        low_q, high_q = extremes[antenna, 2], extremes[antenna, 3]
        quiet = np.float32(0.25) * max(high_i, -low_i)
        loud = on_rails = 0
        for first in range(0, len(source), simd.WIDTH):
            if first + simd.WIDTH <= len(source):
                x = simd.columns(samples, first)[antenna]
                inside = simd.packed(x.real > low_i) & simd.packed(x.real < high_i)
                if inside & simd.packed(x.imag > low_q) & simd.packed(x.imag < high_q) == _ALL:
                    simd.columns(target, at + first)[antenna] = x
                    loud += _set_bits(
                        simd.packed(max(simd.magnitude(x.real), simd.magnitude(x.imag)) > quiet)
                    )
                    continue
            for n in range(first, min(first + simd.WIDTH, len(source))):
                i, q = source[n].real, source[n].imag
                copy[n] = source[n]
                if not (low_i < i < high_i and low_q < q < high_q):
                    if not (abs(i) <= _LARGEST and abs(q) <= _LARGEST):
                        copy[n] = 0
                        counts[_NON_FINITE] += 1
                        continue
                    varied = low_i < high_i and low_q < high_q
                    if varied and low_i <= i <= high_i and low_q <= q <= high_q:
                        on_rails += max(abs(i), abs(q)) > quiet
                        counts[_FINE] += 0 < 8 * min(abs(i), abs(q)) < max(abs(i), abs(q))
                    low_i, high_i = min(low_i, i), max(high_i, i)
                    low_q, high_q = min(low_q, q), max(high_q, q)
                    quiet = np.float32(0.25) * max(high_i, -low_i)
                loud += max(abs(i), abs(q)) > quiet
        extremes[antenna, 0], extremes[antenna, 1] = low_i, high_i
        extremes[antenna, 2], extremes[antenna, 3] = low_q, high_q
        counts[_LOUD] += loud
        counts[_ON_RAILS] += on_rails


@simd.inlined
def _set_bits(mask: int) -> int:
    """Of sixteen."""
    bits = np.int64(mask)
    bits -= bits >> 1 & 0x5555
    bits = (bits & 0x3333) + (bits >> 2 & 0x3333)
    bits = bits + (bits >> 4) & 0x0F0F
    return int(bits + (bits >> 8) & 0x1F)
