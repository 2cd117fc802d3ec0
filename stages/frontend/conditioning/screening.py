"""The first look at raw samples: non-finite ones become zero; clipping and dead inputs are noted."""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Doubles, Floats
from streamrx.stages.frontend.statistics import Statistics

_LOUD, _PEAK, _FINE, _WIDE, _ON_RAILS = range(5)
"""An antenna's tallies. The last is followed by three more, in the order of its extremes."""
_LARGEST = np.finfo(np.float32).max
_ALL = (1 << simd.WIDTH) - 1
_RAIL_HITS = 8
"""A few samples reach the extremes of any recording."""
_WIDE_SHARE = 0.03
_LOUDER = 1.5
"""What was loud no longer is, once the peak has grown by this factor."""


class Screen:
    def __init__(self, antennas: int) -> None:
        self._samples = self._non_finite = 0
        self._tallies = np.zeros((antennas, _ON_RAILS + 4))
        self._extremes = np.tile(np.array([np.inf, -np.inf], np.float32), (antennas, 2))

    def copy(self, samples: Complexes, target: Complexes, at: int) -> None:
        """Write samples (antennas, n), made finite, to `target[:, at : at + n]`."""
        self._samples += samples.shape[1]
        given = np.ascontiguousarray(samples, np.complex64)
        self._non_finite += _screen(given, target, at, self._extremes, self._tallies)

    def finite(self, samples: Complexes) -> Complexes:
        """A copy of samples (antennas, n), made finite."""
        copy = np.empty(samples.shape, np.complex64)
        self.copy(samples, copy, 0)
        return copy

    def report(self, statistics: Statistics) -> None:
        """Fill in the counters that describe the raw input."""
        lowest, highest = self._extremes[:, ::2], self._extremes[:, 1::2]
        constant = np.flatnonzero((lowest >= highest).all(axis=1)).tolist() if self._samples > 1 else []
        statistics.samples = self._samples
        statistics.non_finite = self._non_finite
        statistics.all_zero = bool(lowest.min() >= 0 >= highest.max())
        statistics.dead_antennas = tuple(sorted({*statistics.dead_antennas, *constant}))
        on_rails = sum(map(_clipped_samples, self._tallies))
        statistics.clipped_fraction = min(on_rails / self._tallies[:, _LOUD].sum(), 1.0) if on_rails else 0.0


def _clipped_samples(tallies: Doubles) -> float:
    """Those on the rails, unless something other than a converter put them there.

    DC lies on one rail of two. Faint noise in a few levels is always at its extremes, but never far finer in
    I than in Q. A tone is at its extreme in I only while Q is small.
    """
    hits = tallies[_ON_RAILS:].reshape(2, 2)
    total = float(hits[hits.min(axis=1) >= _RAIL_HITS].sum())
    return total if tallies[_FINE] and tallies[_WIDE] > _WIDE_SHARE * total else 0.0


@simd.kernel
def _screen(
    samples: simd.Complexes2,
    target: simd.OutComplexes2,
    at: int,
    extremes: simd.OutFloats2,
    tallies: simd.OutDoubles2,
) -> int:
    """The rails are the extremes so far; a sample is loud beyond a quarter of the way to them.

    Returns how many samples were not finite.
    """
    non_finite = 0
    for antenna in range(len(samples)):
        source, copy = samples[antenna], target[antenna, at:]
        rails, tally = extremes[antenna], tallies[antenna]
        low_i, high_i, low_q, high_q = rails[0], rails[1], rails[2], rails[3]
        quiet, loud = np.float32(0.25) * max(high_i, -low_i), 0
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
                        non_finite += 1
                        continue
                    _meet_rails(i, q, rails, tally)
                    low_i, high_i, low_q, high_q = rails[0], rails[1], rails[2], rails[3]
                    quiet = np.float32(0.25) * max(high_i, -low_i)
                    if quiet > _LOUDER * tally[_PEAK]:
                        tally[_PEAK], tally[_LOUD], tally[_FINE], tally[_WIDE], loud = quiet, 0, 0, 0, 0
                loud += max(abs(i), abs(q)) > quiet
        tally[_LOUD] += loud
    return non_finite


@simd.inlined
def _meet_rails(i: float, q: float, rails: Floats, tally: Doubles) -> None:
    """A sample beyond a rail moves it, and what lay on it was then not clipped."""
    is_on_one = False
    for rail in range(4):
        value = i if rail < 2 else q
        if value == rails[rail]:
            tally[_ON_RAILS + rail] += not is_on_one
            is_on_one = True
        elif (value > rails[rail]) == (rail % 2 == 1):
            rails[rail], tally[_ON_RAILS + rail] = value, 0
    if is_on_one:
        small, large = min(abs(i), abs(q)), max(abs(i), abs(q))
        tally[_FINE] += 0 < 8 * small < large
        tally[_WIDE] += 2 * small > large


@simd.inlined
def _set_bits(mask: int) -> int:
    """Of sixteen."""
    bits = np.int64(mask)
    bits -= bits >> 1 & 0x5555
    bits = (bits & 0x3333) + (bits >> 2 & 0x3333)
    bits = bits + (bits >> 4) & 0x0F0F
    return int(bits + (bits >> 8) & 0x1F)
