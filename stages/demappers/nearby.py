"""A demapper for two streams of dense QAM, which searches only near the linear estimate.

Each stream is first scored as by the MMSE demapper, with the other taken as Gaussian. The `_WINDOW` levels of
each axis around the best then get their max-log scores, over all points of the other stream. A level beyond
them stays as far behind the best as it was.

A level's slot in the window is its rank modulo the window, so that no cell needs a table of its own.
"""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Floats
from streamrx.stages.constellation import axis_levels
from streamrx.stages.demappers.a_posteriori import NEVER, MaxLogDemapper, extrinsic_llrs, own_scores
from streamrx.stages.demappers.base import CompiledDemapper, matched_filter
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.llr import half_spacing, write_soft_symbols
from streamrx.stages.phy.format import FrameFormat

_WINDOW = 7
_LEAST_VARIANCE = 0.5
"""Added to a prior's, in half spacings squared. A bit's doubt has longer tails than a Gaussian's."""
_new_pair, _new_matrix = (simd.registers(shape, np.complex64, simd.WIDTH) for shape in ((2,), (2, 2)))
_new_slots, _new_row = (simd.registers(shape, np.float32, simd.WIDTH) for shape in ((2, _WINDOW), (_WINDOW,)))


class NearbyDemapper(CompiledDemapper):
    """Formats that it is not made for get max-log, or from three streams on, MMSE."""

    unit: float
    levels: simd.Floats1
    otherwise: CompiledDemapper | None

    def __init__(self, mode: FrameFormat) -> None:
        super().__init__(mode)
        self.unit, self.levels = half_spacing(mode.bits_per_point), axis_levels(mode.bits_per_point)
        if mode.streams != 2 or len(self.levels) < 2 * _WINDOW:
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
        matched, gram = _new_pair(), _new_matrix()
        scores = simd.scratch((2, 2, len(levels)), np.float32)
        marginals = simd.scratch((2, 2, len(levels)), np.float32)
        for block in range(simd.block_count(cells)):
            start = simd.block_start(block, cells)
            z, h, n = simd.columns(received, start), simd.columns(channel, start), simd.columns(noise, start)
            matched_filter(z, h, n, matched, gram)
            own_scores(matched, gram, simd.columns(prior, start), levels, scores)
            for own in range(2):
                other, coupling = 1 - own, gram[1 - own, own]
                sureness = 1 / (simd.columns(variance, start)[other] + _LEAST_VARIANCE * unit * unit)
                spread = 1 / (gram[other, other].real + sureness)
                guess = (matched[other] + simd.columns(mean, start)[other] * sureness) * spread
                leak, hidden = simd.conjugate(coupling) * guess, simd.power(coupling) * spread
                _score_linearly(scores[own], leak, hidden, levels, marginals[own])
                _search(scores[own], scores[other], coupling, levels, unit, marginals[own])
            extrinsic_llrs(marginals, simd.columns(prior, start), False, simd.columns(extrinsic, start))


@simd.inlined
def _score_linearly(
    scores: simd.Vectors, leak: simd.Vector, hidden: simd.Vector, levels: Floats, marginals: simd.Vectors
) -> None:
    """With the other stream integrated out: its `leak` into the matched filter, and the gain it hides."""
    for axis in range(2):
        pull = 2 * (leak.imag if axis else leak.real)
        for label, level in enumerate(levels):
            marginals[axis, label] = scores[axis, label] + (hidden * level - pull) * level


@simd.inlined
def _label(rank: int) -> np.uint64:
    return np.uint64(rank ^ rank >> 1)


@simd.inlined
def _place_window(marginals: simd.Vectors, ranks: simd.Vectors, axis: int) -> simd.Vector:
    """Write the rank in each slot of one axis, and return its best score."""
    count, best, middle = len(marginals), simd.filled(NEVER), simd.filled(0.0)
    for rank in range(count):
        score = marginals[_label(rank)]
        middle, best = simd.where(score > best, simd.filled(rank), middle), max(best, score)
    first = min(max(middle - _WINDOW // 2, 0.0), count - _WINDOW)
    whole = simd.floated(simd.truncated((first + 0.5) * (1 / _WINDOW))) * _WINDOW
    for slot in range(_WINDOW):
        ranks[axis, slot] = whole + simd.where(whole + slot < first, simd.filled(slot + _WINDOW), slot)
    return best


@simd.inlined
def _search(
    scores: simd.Vectors,
    others: simd.Vectors,
    coupling: simd.Vector,
    levels: Floats,
    unit: float,
    marginals: simd.Vectors,
) -> None:
    """Refine one stream's `marginals` (axes, labels), from its `own_scores` and the other stream's."""
    count, ranks, own, best = len(levels), _new_slots(), _new_slots(), _new_slots()
    points, highest = _new_slots(), _new_row()
    for axis in range(2):
        highest[axis] = _place_window(marginals[axis], ranks, axis)
        for slot in range(_WINDOW):
            points[axis, slot] = (ranks[axis, slot] * 2 - (count - 1)) * (2 * unit)
            own[axis, slot] = best[axis, slot] = simd.filled(NEVER)
            for rank in range(slot, count, _WINDOW):
                own[axis, slot] = simd.where(
                    ranks[axis, slot] == rank, scores[axis, _label(rank)], own[axis, slot]
                )

    totals, leaks, tops, winner = _new_row(), _new_row(), _new_row(), simd.filled(NEVER)
    for i in range(_WINDOW):
        for q in range(_WINDOW):
            totals[q] = own[0, i] + own[1, q]
        for axis in range(2):
            for q in range(_WINDOW):
                leak = coupling * simd.complex_of(points[0, i], points[1, q])
                leaks[q], tops[q] = leak.imag if axis else leak.real, simd.filled(NEVER)
            for label in range(count):
                for q in range(_WINDOW):
                    tops[q] = max(tops[q], others[axis, label] - leaks[q] * levels[label])
            for q in range(_WINDOW):
                totals[q] += tops[q]
        for q in range(_WINDOW):
            best[0, i], best[1, q] = max(best[0, i], totals[q]), max(best[1, q], totals[q])
        winner = max(winner, best[0, i])

    for axis in range(2):
        for slot in range(_WINDOW):
            for rank in range(slot, count, _WINDOW):
                beyond = marginals[axis, _label(rank)] - highest[axis] + winner
                marginals[axis, _label(rank)] = simd.where(
                    ranks[axis, slot] == rank, best[axis, slot], beyond
                )
