"""The max-log demapper as integers can do it. docs/fixed-point.md is the specification."""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Doubles, Floats
from streamrx.stages.constellation import axis_levels
from streamrx.stages.demappers.base import CompiledDemapper
from streamrx.stages.fixed.arithmetic import FINE, WHITENED, inverse_root, spacing_of, to_steps
from streamrx.stages.llr import LLR_LIMIT, half_spacing
from streamrx.stages.phy.format import FrameFormat


class IntegerMaxLogDemapper(CompiledDemapper):
    """Max-log on whitened words, for LLRs that have so many `steps` to a nat.

    A hypothesis x, of odd whole numbers on each stream's two axes, scores its ones' priors less |y - G x|^2.
    Once the other streams' points are fixed, the last stream's axes are independent. Loops run along cells.
    """

    levels: simd.Doubles1
    unit: float
    steps: float

    def __init__(self, mode: FrameFormat, steps: float) -> None:
        super().__init__(mode)
        bits = mode.bits_per_point
        self.levels = np.rint(axis_levels(bits).astype(float) / half_spacing(bits))
        self.unit, self.steps = spacing_of(bits)[0], steps

    @simd.method
    def write(
        self,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
    ) -> None:
        streams, bits, cells = prior.shape
        axes, depth = min(bits, 2), (bits + 1) // 2
        by_axis = simd.with_shape(prior, (streams * axes, depth, cells))
        matched, gram = _matched_filter(received, channel, noise, self.unit, axes)
        best = _best_scores(_own_scores(matched, gram, by_axis, self.levels), gram, self.levels, axes)
        found, sides = simd.with_shape(extrinsic, by_axis.shape), np.empty((2, cells))
        for axis in range(len(by_axis)):
            for bit in range(depth):
                sides[:] = -np.inf
                for label in range(len(self.levels)):
                    _raise_to(sides[label >> depth - 1 - bit & 1], best[axis, label])
                for cell in range(cells):
                    llr = sides[1, cell] - sides[0, cell] - by_axis[axis, bit, cell]
                    found[axis, bit, cell] = to_steps(min(max(llr, -LLR_LIMIT), LLR_LIMIT), self.steps)


@simd.inlined
def _matched_filter(
    received: simd.Complexes2, channel: simd.Complexes3, noise: Floats, unit: float, axes: int
) -> tuple[Doubles, Doubles]:
    """G'y (axes, cells), and the lower half of G'G, with each complex number as two real ones."""
    rows, streams, cells = channel.shape
    count = streams * axes
    matched, gram = np.zeros((count, cells)), np.zeros((count, count, cells))
    y, g = np.empty((2, cells)), np.empty((count, 2, cells))
    for row in range(rows):
        for cell in range(cells):
            weight, tone = inverse_root(noise[row, cell]), received[row, cell]
            y[0, cell], y[1, cell] = (
                to_steps(tone.real * weight, WHITENED),
                to_steps(tone.imag * weight, WHITENED),
            )
            weight = to_steps(weight * unit, FINE)
            for stream in range(streams):
                link = channel[row, stream, cell]
                real, imag = to_steps(link.real * weight, WHITENED), to_steps(link.imag * weight, WHITENED)
                g[axes * stream, 0, cell], g[axes * stream, 1, cell] = real, imag
                if axes == 2:
                    g[2 * stream + 1, 0, cell], g[2 * stream + 1, 1, cell] = -imag, real
        for axis in range(count):
            _add_product(matched[axis], g[axis], y)
            for other in range(axis + 1):
                _add_product(gram[axis, other], g[axis], g[other])
    return matched, gram


@simd.inlined
def _add_product(total: Doubles, first: Doubles, second: Doubles) -> None:
    for cell in range(len(total)):
        total[cell] += first[0, cell] * second[0, cell] + first[1, cell] * second[1, cell]


@simd.inlined
def _raise_to(best: Doubles, scores: Doubles) -> None:
    for cell in range(len(best)):
        best[cell] = max(best[cell], scores[cell])


@simd.inlined
def _add(total: Doubles, terms: Doubles, factor: float) -> None:
    for cell in range(len(total)):
        total[cell] += factor * terms[cell]


@simd.inlined
def _own_scores(matched: Doubles, gram: Doubles, prior: Floats, levels: Doubles) -> Doubles:
    """(axes, labels, cells): the terms that one axis decides alone."""
    count, depth, cells = prior.shape
    scores = np.zeros((count, len(levels), cells))
    for axis in range(count):
        for label, level in enumerate(levels):
            _add(scores[axis, label], matched[axis], 2 * level)
            _add(scores[axis, label], gram[axis, axis], -level * level)
            for bit in range(depth):
                if label >> depth - 1 - bit & 1:
                    _add(scores[axis, label], prior[axis, bit], 1.0)
    return scores


@simd.inlined
def _best_scores(own: Doubles, gram: Doubles, levels: Doubles, axes: int) -> Doubles:
    """For each label of each axis, that of the best hypothesis that has it."""
    count, size, cells = own.shape
    fixed, best = count - axes, np.full(own.shape, -np.inf)
    labels, total, leak = np.empty(fixed, np.int64), np.empty(cells), np.empty(cells)
    terms, tops = np.empty((axes, size, cells)), np.empty((axes, cells))
    for hypothesis in range(size**fixed):
        total[:], tops[:] = 0, -np.inf
        for axis in range(fixed):
            labels[axis] = hypothesis // size**axis % size
            _add(total, own[axis, labels[axis]], 1.0)
            for other in range(axis - axis % axes):
                _add(total, gram[axis, other], -2 * levels[labels[axis]] * levels[labels[other]])
        for last in range(axes):
            leak[:] = 0
            for other in range(fixed):
                _add(leak, gram[fixed + last, other], -2 * levels[labels[other]])
            for label in range(size):
                for cell in range(cells):
                    terms[last, label, cell] = own[fixed + last, label, cell] + levels[label] * leak[cell]
                _raise_to(tops[last], terms[last, label])
            _add(total, tops[last], 1.0)
        for axis in range(fixed):
            _raise_to(best[axis, labels[axis]], total)
        for last in range(axes):
            for label in range(size):
                for cell in range(cells):
                    score = total[cell] - tops[last, cell] + terms[last, label, cell]
                    best[fixed + last, label, cell] = max(best[fixed + last, label, cell], score)
    return best
