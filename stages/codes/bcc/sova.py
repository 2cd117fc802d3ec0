"""The soft-output Viterbi algorithm of Hagenauer and Hoeher (1989), with outputs for the coded bits."""

from typing import Any, ClassVar

import numpy as np

from streamrx.stages import simd
from streamrx.stages.codes.bcc import trellis
from streamrx.stages.codes.bcc.decoder import CompiledDecoder
from streamrx.stages.codes.bcc.trellis import (
    BUTTERFLIES,
    METRIC_SCALE,
    STATES,
    FixedMetrics,
    add_compare_select,
    branch_metrics,
    butterflies,
    crossing_by_label,
    from_fixed_metrics,
    highs,
    initial_metrics,
    lows,
    normalised,
    owned_butterflies,
    straight_by_label,
    to_fixed_halves,
    to_fixed_metrics,
)
from streamrx.stages.llr import LLR_LIMIT

# The reliability of a bit that no rival disputes: its extrinsic LLR is large, whatever came in.
_UNDISPUTED = int(2 * LLR_LIMIT * METRIC_SCALE)

_front_16, _front_8, _front_4 = (simd.shuffler(range(half)) for half in (16, 8, 4))
_back_16, _back_8, _back_4 = (simd.shuffler(range(half, 2 * half)) for half in (16, 8, 4))
_fill, _fours = simd.filler(BUTTERFLIES), simd.viewer(4)


class SovaDecoder(CompiledDecoder):
    """The paper's decoder.

    A bit is as reliable as the closest rival that disagrees on it. Rivals are the paths that lost to
    the likeliest one at a merge, and the survivors of the other states at the symbol's edge. A plain
    backward recursion supplies the edge metrics that the next iteration needs.

    All rivals are traced back together. A state's standing is 1 on the likeliest path; elsewhere it is
    minus the metric gap of the closest rival that passes through it.
    """

    scale: ClassVar[float] = 0.6
    """SOVA overlooks rivals and so is too sure of itself. As is customary, its output is scaled down."""

    forward: FixedMetrics
    to_nats: float

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self.forward, self.to_nats = initial_metrics(lanes), self.scale / METRIC_SCALE

    @simd.method
    def write(
        self,
        llr: simd.Floats3,
        backward: simd.Floats2,
        tail_ends: simd.Indices1,
        extrinsic: simd.OutFloats3,
        edge: simd.OutFloats2,
    ) -> None:
        (lanes, steps, _), forward = llr.shape, self.forward
        margins = owned_butterflies(np.empty((steps, 2, BUTTERFLIES), np.int16), 0)
        halves, by_label = np.empty(2 * steps, np.int16), np.empty((steps, 4), np.int16)
        metrics, standings = np.empty(STATES, np.int16), np.empty(STATES, np.int16)
        totals, to_nats = np.empty(STATES, np.int64), self.to_nats
        for lane in range(lanes):
            to_fixed_halves(llr[lane].ravel(), halves)
            add_compare_select(
                halves, tail_ends[lane], butterflies(forward[lane].reshape(2, BUTTERFLIES), 0), margins
            )
            to_fixed_metrics(backward[lane], metrics)
            for state in range(STATES):
                totals[state] = forward[lane, state] + metrics[state]
            _recurse_backward(halves, tail_ends[lane], butterflies(metrics.reshape(2, BUTTERFLIES), 0))
            likeliest = np.argmax(totals)
            from_fixed_metrics(metrics, edge[lane])
            for state in range(STATES):
                standings[state] = max(totals[state] - totals[likeliest], -_UNDISPUTED)
            standings[likeliest] = 1

            _trace_back(margins, butterflies(standings.reshape(2, BUTTERFLIES), 0), _fours(by_label, 0))
            for step in range(steps):
                neither, first, second, both = by_label[step]
                posteriors = (
                    _posterior(max(first, both), max(neither, second)),
                    _posterior(max(second, both), max(neither, first)),
                )
                for bit in range(2):
                    extrinsic[lane, step, bit] = (posteriors[bit] - 2 * halves[2 * step + bit]) * to_nats


@simd.inlined
def _recurse_backward(halves: Any, tail_end: int, backward: Any) -> None:
    signs, zero = simd.columns(trellis.SIGNS, 0), butterflies(trellis.ZERO_STATE, 0)
    low, high = backward[0], backward[1]
    for step in range(len(halves) // 2 - 1, -1, -1):
        if step + 1 == tail_end:
            low, high = zero[0], zero[1]
        branch = branch_metrics(halves, step, signs)
        even, odd = max(low + branch, high - branch), max(low - branch, high + branch)
        low, high = normalised(lows(even, odd), highs(even, odd))
    backward[0], backward[1] = low, high


@simd.inlined
def _branches_into(standing: simd.Vector, margin: simd.Vector) -> tuple[simd.Vector, simd.Vector]:
    """The standings of the even and the odd branch into each state.

    The survivor inherits the state's. The loser is a rival only where it lost to the likeliest path.
    """
    zero = _fill(np.int16(0))
    loser = simd.where(standing > zero, min(margin, zero - margin), _fill(np.int16(-_UNDISPUTED)))
    return simd.where(margin > zero, loser, standing), simd.where(margin > zero, standing, loser)


@simd.inlined
def _trace_back(margins: Any, standings: Any, by_label: Any) -> None:
    """Follow all rivals back at once; `by_label` gets the best standing of each pair of coded bits."""
    low, high = standings[0], standings[1]
    for step in range(len(margins) - 1, -1, -1):
        even_low, odd_low = _branches_into(low, margins[step, 0])
        even_high, odd_high = _branches_into(high, margins[step, 1])
        straight, crossing = max(even_low, odd_high), max(even_high, odd_low)
        best_32 = max(straight_by_label(straight, straight), crossing_by_label(crossing, crossing))
        best_16 = max(_front_16(best_32, best_32), _back_16(best_32, best_32))
        best_8 = max(_front_8(best_16, best_16), _back_8(best_16, best_16))
        by_label[step] = max(_front_4(best_8, best_8), _back_4(best_8, best_8))
        even, odd = max(even_low, even_high), max(odd_low, odd_high)
        low, high = lows(even, odd), highs(even, odd)


@simd.inlined
def _posterior(one: int, zero: int) -> int:
    """From the best standings of the paths with a bit set and clear; one of them is the likeliest."""
    return min(-zero, _UNDISPUTED) if one > 0 else max(one, -_UNDISPUTED)
