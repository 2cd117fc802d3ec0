"""The soft-output Viterbi algorithm of Hagenauer and Hoeher (1989), with outputs for the coded bits."""

from typing import Any

import numpy as np

from streamrx.stages.decoders import trellis
from streamrx.stages.decoders.base import Decoder
from streamrx.stages.decoders.trellis import (
    BUTTERFLIES,
    METRIC_SCALE,
    STATES,
    FixedMetrics,
    branch_metrics,
    butterflies,
    evens,
    highs,
    initial_metrics,
    lows,
    normalised,
    odds,
    owned_butterflies,
    to_fixed_halves,
    zero_state,
)
from streamrx.stages.llr import LLR_LIMIT
from streamrx.stages.simd.kernel import (
    Floats,
    Floats2,
    Floats3,
    Indices,
    Indices1,
    OutFloats2,
    OutFloats3,
    inlined,
    kernel,
)

# The reliability of a bit that no rival disputes: its extrinsic LLR saturates, whatever came in.
_UNDISPUTED = int(2 * LLR_LIMIT * METRIC_SCALE)


class SovaDecoder(Decoder):
    """The paper's decoder.

    A bit is as reliable as the closest rival that disagrees on it. Rivals are the paths that lost to
    the likeliest one at a merge, and the survivors of the other states at the symbol's edge. A plain
    backward recursion supplies the edge metrics that the next iteration needs.
    """

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self._forward = initial_metrics(lanes, np.int16)

    def decode(self, llr: Floats, backward: Floats, tail_ends: Indices) -> tuple[Floats, Floats]:
        extrinsic, edge = np.empty_like(llr), np.empty_like(backward)
        _sova(llr, backward, tail_ends, self._forward, extrinsic, edge)
        return extrinsic, edge


@inlined
def _add_compare_select(halves: Any, tail_end: int, zero: Any, forward: Any, margins: Any) -> None:
    """Advance `forward`; `margins` gets how far each state's odd predecessor beat its even one."""
    signs = butterflies(trellis.SIGNS, 0)
    low, high = forward[0], forward[1]
    for step in range(len(margins)):
        branch = branch_metrics(halves, step, signs)
        even, odd = evens(low, high), odds(low, high)
        margins[step, 0], margins[step, 1] = (
            (odd - branch) - (even + branch),
            (odd + branch) - (even - branch),
        )
        low, high = max(even + branch, odd - branch), max(even - branch, odd + branch)
        if step + 1 == tail_end:
            low, high = zero[0], zero[1]
        elif step % trellis.NORMALISE_EVERY == 0:
            low, high = normalised(low, high)
    forward[0], forward[1] = normalised(low, high)


@inlined
def _recurse_backward(halves: Any, tail_end: int, zero: Any, backward: Any) -> None:
    signs = butterflies(trellis.SIGNS, 0)
    low, high = backward[0], backward[1]
    for step in range(len(halves) // 2 - 1, -1, -1):
        if step + 1 == tail_end:
            low, high = zero[0], zero[1]
        branch = branch_metrics(halves, step, signs)
        even, odd = max(low + branch, high - branch), max(low - branch, high + branch)
        low, high = normalised(lows(even, odd), highs(even, odd))
    backward[0], backward[1] = low, high


@inlined
def _survivor(margins: Any, step: int, state: int) -> int:
    """The state before `step` on the survivor that reaches `state` after it."""
    return (2 * state & 63) | int(margins[step, state] > 0)


@inlined
def _label(before: int, after: int) -> int:
    return int(trellis.LABELS[before >> 1]) ^ 3 * ((before ^ after >> 5) & 1)


@inlined
def _dispute(margins: Any, path: Any, reliability: Any, step: int, after: int, before: int, gap: int) -> None:
    """Trace a rival back from its branch at `step` until it joins `path`, capping the bits that differ."""
    while True:
        differing = _label(before, after) ^ _label(path[step], path[step + 1])
        for bit in range(2):
            cap = gap if differing >> bit & 1 else _UNDISPUTED
            reliability[step, bit] = min(reliability[step, bit], cap)
        if step == 0 or before == path[step]:
            return
        step -= 1
        after, before = before, _survivor(margins, step, before)


@kernel
def _sova(
    llr: Floats3,
    backward: Floats2,
    tail_ends: Indices1,
    forward: FixedMetrics,
    extrinsic: OutFloats3,
    edge: OutFloats2,
) -> None:
    lanes, steps, _ = llr.shape
    zero = owned_butterflies(zero_state(np.int16, trellis.IMPOSSIBLE), 0)
    halves, margins = np.empty(2 * steps, np.int16), np.empty((steps, STATES), np.int16)
    metrics, totals = np.empty(STATES, np.int16), np.empty(STATES, np.int64)
    path, reliability = np.empty(steps + 1, np.int64), np.empty((steps, 2), np.int64)
    for lane in range(lanes):
        to_fixed_halves(llr[lane].ravel(), halves)
        _add_compare_select(
            halves,
            tail_ends[lane],
            zero,
            butterflies(forward[lane].reshape(2, BUTTERFLIES), 0),
            butterflies(margins.reshape(steps, 2, BUTTERFLIES), 0),
        )
        for state in range(STATES):
            metrics[state] = min(max(backward[lane, state] * METRIC_SCALE, -32000), 32000)
            totals[state] = forward[lane, state] + metrics[state]
        _recurse_backward(halves, tail_ends[lane], zero, butterflies(metrics.reshape(2, BUTTERFLIES), 0))
        for state in range(STATES):
            edge[lane, state] = metrics[state] / METRIC_SCALE

        path[steps] = np.argmax(totals)
        for step in range(steps - 1, -1, -1):
            path[step] = _survivor(margins, step, path[step + 1])
        reliability[:] = _UNDISPUTED
        for state in range(STATES):
            gap = totals[path[steps]] - totals[state]
            if state != path[steps] and gap < _UNDISPUTED:
                _dispute(
                    margins, path, reliability, steps - 1, state, _survivor(margins, steps - 1, state), gap
                )
        for step in range(steps):
            gap = abs(margins[step, path[step + 1]] + 0)
            if gap < _UNDISPUTED:
                _dispute(margins, path, reliability, step, path[step + 1], path[step] ^ 1, gap)
        for step in range(steps):
            label = _label(path[step], path[step + 1])
            for bit in range(2):
                posterior = (2 * (label >> bit & 1) - 1) * reliability[step, bit]
                extrinsic[lane, step, bit] = (posterior - 2 * halves[2 * step + bit]) / METRIC_SCALE
