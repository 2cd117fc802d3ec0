"""A demapper for two streams of dense QAM, which searches only near the linear estimate.

Each stream is first scored as by the MMSE demapper, with the other taken as Gaussian. A *window* of levels on
each axis around the best then gets its max-log scores, over all points of the other stream. A level beyond it
stays as far behind the best as it was. The less certain a cell's estimate is, the wider is its window.

A level's slot in the window is its rank modulo the width, so that no cell needs a table of its own.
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

_TILE, _WIDEST = 4, 12
"""A window's width is a multiple of the first."""
_PLAUSIBLE = 5.0
"""Nats behind the best, for a level to be worth a search."""
_RESOLVED = 0.5
"""The SNR of half a spacing. Below it the other stream's points blur, and a search adds nothing."""
_RANK, _LEVEL, _SCORE, _BEST = range(4)
_LEAST_VARIANCE = 0.5
"""Added to a prior's, in half spacings squared. A bit's doubt has longer tails than a Gaussian's."""
_new_pair, _new_matrix = (simd.registers(shape, np.complex64, simd.WIDTH) for shape in ((2,), (2, 2)))
_new_tile = simd.registers((2, _TILE), np.float32, simd.WIDTH)


class NearbyDemapper(CompiledDemapper):
    """Formats that it is not made for get max-log, or from three streams on, MMSE."""

    unit: float
    levels: simd.Floats1
    otherwise: CompiledDemapper | None

    def __init__(self, mode: FrameFormat) -> None:
        super().__init__(mode)
        self.unit, self.levels = half_spacing(mode.bits_per_point), axis_levels(mode.bits_per_point)
        if mode.streams != 2 or len(self.levels) < _WIDEST:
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
        windows = simd.scratch((2, _BEST + 1, _WIDEST), np.float32)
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
                (left, right), (bottom, top) = _survey(marginals[own, 0]), _survey(marginals[own, 1])
                is_resolved = gram[other, other].real * (unit * unit) > _RESOLVED
                widths = _widths_for(simd.where(is_resolved, max(right - left, top - bottom), 0.0))
                width = _widest_of(widths)
                _open_window(scores[own, 0], (left + right) * 0.5, widths, width, unit, windows[0])
                _open_window(scores[own, 1], (bottom + top) * 0.5, widths, width, unit, windows[1])
                winner = _search(windows, width, scores[other], coupling, levels)
                for axis in range(2):
                    _merge(windows[axis], width, winner, marginals[own, axis])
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
def _survey(marginals: simd.Vectors) -> tuple[simd.Vector, simd.Vector]:
    """The lowest and the highest plausible rank of one axis. `marginals` become relative to the best."""
    count, best = len(marginals), marginals[0]
    for label in range(1, count):
        best = max(best, marginals[label])
    lowest = highest = simd.filled(0.0)
    for label in range(count):
        marginals[label] -= best
    for rank in range(count):
        highest = simd.where(marginals[_label(rank)] > -_PLAUSIBLE, simd.filled(rank), highest)
        lowest = simd.where(
            marginals[_label(count - 1 - rank)] > -_PLAUSIBLE, simd.filled(count - 1 - rank), lowest
        )
    return lowest, highest


@simd.inlined
def _widths_for(spans: simd.Vector) -> simd.Vector:
    return min((simd.floated(simd.truncated(spans * (1 / _TILE))) + 1) * _TILE, float(_WIDEST))


@simd.inlined
def _widest_of(widths: simd.Vector) -> int:
    width = _TILE
    while simd.sum_of(simd.where(widths > width, simd.filled(1.0), 0.0)):
        width += _TILE
    return width


@simd.inlined
def _first_rank(middle: simd.Vector, width: simd.Vector, count: int) -> simd.Vector:
    return simd.floated(simd.truncated(min(max(middle + 1 - width * 0.5, 0.0), count - width)))


@simd.inlined
def _open_window(
    scores: simd.Vectors,
    middle: simd.Vector,
    widths: simd.Vector,
    width: int,
    unit: float,
    window: simd.Vectors,
) -> None:
    """Of the block's `width`. Slots beyond a cell's own stay empty, so that it depends on no other."""
    count = len(scores)
    first, own_first = _first_rank(middle, simd.filled(width), count), _first_rank(middle, widths, count)
    whole = simd.floated(simd.truncated((first + 0.5) * (1 / width))) * width
    for slot in range(width):
        chosen = whole + simd.where(whole + slot < first, simd.filled(slot + width), slot)
        is_own = min(chosen - own_first, own_first + widths - 1 - chosen) >= 0
        score = scores[_label(slot)]
        for rank in range(slot + width, count, width):
            score = simd.where(chosen == rank, scores[_label(rank)], score)
        window[_RANK, slot], window[_SCORE, slot] = (
            simd.where(is_own, chosen, -1.0),
            simd.where(is_own, score, NEVER),
        )
        window[_LEVEL, slot], window[_BEST, slot] = (chosen * 2 - (count - 1)) * unit, simd.filled(NEVER)


@simd.inlined
def _search(
    windows: simd.Vectors, width: int, others: simd.Vectors, coupling: simd.Vector, levels: Floats
) -> simd.Vector:
    """Give each slot its best score with any point of the other stream, and return the best of all."""
    leaks, tops, winner = _new_tile(), _new_tile(), simd.filled(NEVER)
    for i in range(width):
        for first in range(0, width, _TILE):
            for q in range(_TILE):
                leak = coupling * 2 * simd.complex_of(windows[0, _LEVEL, i], windows[1, _LEVEL, first + q])
                leaks[0, q], leaks[1, q] = leak.real, leak.imag
                tops[0, q] = tops[1, q] = simd.filled(NEVER)
            for label in range(len(levels)):
                for axis in range(2):
                    for q in range(_TILE):
                        tops[axis, q] = max(
                            tops[axis, q], others[axis, label] - leaks[axis, q] * levels[label]
                        )
            for q in range(_TILE):
                total = windows[0, _SCORE, i] + windows[1, _SCORE, first + q] + tops[0, q] + tops[1, q]
                windows[0, _BEST, i] = max(windows[0, _BEST, i], total)
                windows[1, _BEST, first + q] = max(windows[1, _BEST, first + q], total)
        winner = max(winner, windows[0, _BEST, i])
    return winner


@simd.inlined
def _merge(window: simd.Vectors, width: int, winner: simd.Vector, marginals: simd.Vectors) -> None:
    for slot in range(width):
        for rank in range(slot, len(marginals), width):
            beyond = marginals[_label(rank)] + winner
            marginals[_label(rank)] = simd.where(window[_RANK, slot] == rank, window[_BEST, slot], beyond)
