"""A demapper for two streams of dense QAM, which searches only near the linear estimate.

Take the other stream's prior as Gaussian, but keep its points on their lattice. The metric of an own point s is
then that of the MMSE demapper, less the distance to the lattice from where s would put the other point:

    -|s - estimate|^2 / error - weight |x(s) - the nearest lattice point|^2

The last term is worked out for the `_WINDOW` levels of each axis around the estimate, and taken as zero
beyond them. A level's slot in the window is its rank modulo the window, so that no cell needs a table of its own.
"""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.constellation import axis_levels
from streamrx.stages.demappers.a_posteriori import MaxLogDemapper, extrinsic_llrs, own_scores
from streamrx.stages.demappers.base import CompiledDemapper, matched_filter
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.llr import half_spacing, write_soft_symbols
from streamrx.stages.phy.format import FrameFormat

_WINDOW = 8
FEWEST_BITS = 6
"""Of a point, for its axes to be as long as the window."""
_LEAST_VARIANCE = 0.5
"""Added to a prior's, in half spacings squared. A bit's doubt has longer tails than a Gaussian's."""
_NEVER = -1e30
_new_pair, _new_matrix = (simd.registers(shape, np.complex64, simd.WIDTH) for shape in ((2,), (2, 2)))
_new_slots = simd.registers((2, _WINDOW), np.float32, simd.WIDTH)


class NearbyDemapper(CompiledDemapper):
    """Formats that it is not made for get max-log, or from three streams on, MMSE."""

    unit: float
    levels: simd.Floats1
    otherwise: CompiledDemapper | None

    def __init__(self, mode: FrameFormat) -> None:
        super().__init__(mode)
        self.unit, self.levels = half_spacing(mode.bits_per_point), axis_levels(mode.bits_per_point)
        if mode.streams != 2 or mode.bits_per_point < FEWEST_BITS:
            self.otherwise = (MmseDemapper if mode.streams > 2 else MaxLogDemapper)(mode)

    @simd.method
    def write(
        self,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
    ) -> None:
        if self.otherwise:
            self.otherwise.write(received, channel, noise, prior, extrinsic)
            return
        cells, levels, unit = prior.shape[2], self.levels, self.unit
        mean, variance = np.empty((2, cells), np.complex64), np.empty((2, cells), np.float32)
        write_soft_symbols(prior, unit, mean, variance)
        matched, gram, alone, alone_gram = _new_pair(), _new_matrix(), _new_pair(), _new_matrix()
        pulls, weights = _new_pair(), _new_pair()
        scores = simd.scratch((2, 2, len(levels)), np.float32)
        for block in range(simd.block_count(cells)):
            start = simd.block_start(block, cells)
            z, h, n = simd.columns(received, start), simd.columns(channel, start), simd.columns(noise, start)
            matched_filter(z, h, n, matched, gram)
            for own in range(2):
                other = 1 - own
                sureness = 1 / (simd.columns(variance, start)[other] + _LEAST_VARIANCE * unit * unit)
                weight = gram[other, other].real + sureness
                pulls[own] = (matched[other] + simd.columns(mean, start)[other] * sureness) * (1 / weight)
                gain = max(
                    gram[own, own].real - simd.power(gram[other, own]) / weight,
                    1e-6 * gram[own, own].real + 1e-20,
                )
                alone[own], weights[own] = (
                    matched[own] - gram[own, other] * pulls[own],
                    simd.filled(0j) + weight,
                )
                alone_gram[own, own] = simd.filled(0j) + gain
            own_scores(alone, alone_gram, simd.columns(prior, start), levels, scores)
            for own in range(2):
                weight = weights[own].real
                estimate = alone[own] * (1 / alone_gram[own, own].real)
                _search(
                    estimate,
                    pulls[own],
                    gram[1 - own, own] * (1 / weight),
                    weight,
                    len(levels),
                    unit,
                    scores[own],
                )
            extrinsic_llrs(scores, simd.columns(prior, start), False, simd.columns(extrinsic, start))


@simd.inlined
def _rounded_within(value: simd.Vector, most: float) -> simd.Vector:
    """To the nearest whole number from 0 to `most`."""
    return simd.floated(simd.truncated(min(max(value, 0.0), most) + 0.5))


@simd.inlined
def _search(
    estimate: simd.Vector,
    pull: simd.Vector,
    coupling: simd.Vector,
    weight: simd.Vector,
    count: int,
    unit: float,
    scores: simd.Vectors,
) -> None:
    """Turn one stream's `scores` (axes, labels) into marginals. The other point would be pull - coupling s.

    Levels are counted here by their rank, from 0 to `count` - 1.
    """
    middle, ranks, own, best = (count - 1) / 2, _new_slots(), _new_slots(), _new_slots()
    highest = _new_slots()
    for axis in range(2):
        place = (estimate.imag if axis else estimate.real) * (0.5 / unit) + middle
        first = _rounded_within(place - (_WINDOW - 1) / 2, count - _WINDOW)
        whole = simd.floated(simd.truncated(first * (1 / _WINDOW))) * _WINDOW
        highest[axis, 0] = simd.filled(_NEVER)
        for slot in range(_WINDOW):
            ranks[axis, slot] = whole + simd.where(whole + slot < first, simd.filled(slot + _WINDOW), slot)
            own[axis, slot] = best[axis, slot] = simd.filled(_NEVER)
        for turn in range(0, count, _WINDOW):
            for slot in range(_WINDOW):
                score = scores[axis, np.uint64(turn + slot ^ turn + slot >> 1)]
                own[axis, slot] = simd.where(ranks[axis, slot] == turn + slot, score, own[axis, slot])
                highest[axis, 0] = max(highest[axis, 0], score)

    origin = pull * (0.5 / unit) + (coupling + 1) * (middle + 1j * middle)
    price, turned = weight * (4 * unit * unit), simd.complex_of(-coupling.imag, coupling.real)
    for i in range(_WINDOW):
        along, top = origin - coupling * ranks[0, i], simd.filled(_NEVER)
        for q in range(_WINDOW):
            x = along - turned * ranks[1, q]
            real, imag = (
                x.real - _rounded_within(x.real, count - 1),
                x.imag - _rounded_within(x.imag, count - 1),
            )
            total = own[0, i] + own[1, q] - (real * real + imag * imag) * price
            top, best[1, q] = max(top, total), max(best[1, q], total)
        best[0, i] = top

    for axis in range(2):
        for turn in range(0, count, _WINDOW):
            for slot in range(_WINDOW):
                label = np.uint64(turn + slot ^ turn + slot >> 1)
                beyond = scores[axis, label] + highest[1 - axis, 0]
                scores[axis, label] = simd.where(ranks[axis, slot] == turn + slot, best[axis, slot], beyond)
