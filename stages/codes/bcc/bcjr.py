"""The forward-backward algorithm across the 64 states: max-log in int16, and log-MAP in float32."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numba import types
from numba.extending import overload

from streamrx.stages import simd
from streamrx.stages.codes.bcc import trellis
from streamrx.stages.codes.bcc.decoder import CompiledDecoder
from streamrx.stages.codes.bcc.trellis import (
    BUTTERFLIES,
    METRIC_SCALE,
    STATES,
    FixedMetrics,
    branch_metrics,
    butterflies,
    crossing_by_label,
    evens,
    from_fixed_metrics,
    highs,
    initial_metrics,
    lows,
    normalised,
    odds,
    owned_butterflies,
    straight_by_label,
    to_fixed_halves,
    to_fixed_metrics,
)

_FLOAT_ZERO_STATE = np.where(trellis.ZERO_STATE, -1e7, 0).astype(np.float32)
_FLOAT_SIGNS = trellis.SIGNS.astype(np.float32)


class MaxLogDecoder(CompiledDecoder):
    """Max-log-MAP. It reads LLRs to a quarter of a nat."""

    scale: ClassVar[float] = 1.0
    """Of the extrinsic LLRs."""
    echo: ClassVar[float] = 0.0
    """The share of its input that it adds to them."""

    forward: FixedMetrics
    of_fixed: float
    of_half: float

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self.forward = initial_metrics(lanes)
        self.of_fixed, self.of_half = self.scale / METRIC_SCALE, 2 * self.echo / METRIC_SCALE

    @simd.method
    def write(
        self,
        llr: simd.Floats3,
        backward: simd.Floats2,
        tail_ends: simd.Indices1,
        extrinsic: simd.OutFloats3,
        edge: simd.OutFloats2,
    ) -> None:
        lanes, steps, _ = llr.shape
        given, found = (
            simd.with_shape(llr, (lanes, 2 * steps)),
            simd.with_shape(extrinsic, (lanes, 2 * steps)),
        )
        signs = simd.columns(trellis.SIGNS, 0)
        zero = butterflies(trellis.ZERO_STATE, 0)
        stored = owned_butterflies(simd.aligned((steps, 4, BUTTERFLIES), np.int16), 0)
        size = 2 * (steps + _GROUP)
        space = np.zeros(2 * size + STATES, np.int16)
        halves, fixed, metrics = space[:size], space[size : 2 * size], space[2 * size :]
        of_fixed, of_half = np.float32(self.of_fixed), np.float32(self.of_half)
        alphas = butterflies(simd.with_shape(self.forward, (lanes, 2, BUTTERFLIES)), 0)
        betas = butterflies(simd.with_shape(metrics, (2, BUTTERFLIES)), 0)
        for lane in range(lanes):
            to_fixed_halves(given[lane], halves)
            to_fixed_metrics(backward[lane], metrics)
            _recursions(halves, tail_ends[lane], signs, zero, alphas[lane], betas, stored)
            _extrinsic_llrs(stored, halves, fixed)
            from_fixed_metrics(metrics, edge[lane])
            for i in range(2 * steps):
                found[lane, i] = np.float32(fixed[i]) * of_fixed + np.float32(halves[i]) * of_half


class ScaledDecoder(MaxLogDecoder):
    """Max-log overlooks all paths but the best two, and so is too sure of itself."""

    scale = 0.6


class CancellingDecoder(ScaledDecoder):
    """For the MMSE demapper. It cancels the other streams better with some of what it said of them itself."""

    echo = 0.35


class IntegerScaledDecoder(ScaledDecoder):
    """With a factor that shifts and sums can make, and float32 applies without error."""

    scale = 19 / 32


class IntegerCancellingDecoder(IntegerScaledDecoder):
    echo = 11 / 32


class LogMapDecoder(CompiledDecoder):
    """Exact a posteriori decoding."""

    forward: simd.OutFloats2

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self.forward = initial_metrics(lanes, _FLOAT_ZERO_STATE)

    @simd.method
    def write(
        self,
        llr: simd.Floats3,
        backward: simd.Floats2,
        tail_ends: simd.Indices1,
        extrinsic: simd.OutFloats3,
        edge: simd.OutFloats2,
    ) -> None:
        lanes, steps, _ = llr.shape
        signs = simd.columns(_FLOAT_SIGNS, 0)
        zero = butterflies(_FLOAT_ZERO_STATE, 0)
        stored = owned_butterflies(simd.aligned((steps, 4, BUTTERFLIES), np.float32), 0)
        halves, result = (
            np.zeros(2 * (steps + _GROUP), np.float32),
            np.empty(2 * (steps + _GROUP), np.float32),
        )
        for lane in range(lanes):
            given, output = llr[lane].ravel(), extrinsic[lane].ravel()
            for i in range(2 * steps):
                halves[i] = given[i] / 2
            for state in range(STATES):
                edge[lane, state] = backward[lane, state]
            _recursions(
                halves,
                tail_ends[lane],
                signs,
                zero,
                butterflies(self.forward[lane].reshape(2, BUTTERFLIES), 0),
                butterflies(edge[lane].reshape(2, BUTTERFLIES), 0),
                stored,
            )
            _extrinsic_llrs(stored, halves, result)
            for i in range(2 * steps):
                output[i] = result[i]


def _either(a: simd.Vector, b: simd.Vector) -> simd.Vector:
    """The metric of one path or the other: the larger in fixed point, the exact sum in floating point."""


@overload(_either, strict=False, jit_options={"forceinline": True})  # type: ignore[untyped-decorator]
def _either_by_element(a: simd.Vector, b: simd.Vector) -> Any:
    return (lambda a, b: max(a, b)) if a.element == types.int16 else (lambda a, b: simd.log_sum(a, b))


def _folder(size: int) -> Callable[[simd.Vector, simd.Vector], simd.Vector]:
    """Make `fold(a, b)`. It merges each two neighbouring runs of `size` elements: a's and b's in turn."""
    runs = np.arange(2 * BUTTERFLIES).reshape(2, -1, 2, size)
    former, latter = (simd.shuffler(runs[:, :, half].swapaxes(0, 1).ravel()) for half in range(2))
    return simd.inlined(lambda a, b: _either(former(a, b), latter(a, b)))


_fold_4, _fold_8, _fold_16 = map(_folder, (4, 8, 16))
_GROUP = 8
"""So many steps' four labels fill a vector."""
# For each of those steps' two bits: the two labels that have it set, and the two that have it clear.
_set, _also_set, _clear, _also_clear = (
    simd.shuffler((4 * np.arange(_GROUP)[:, None] + labels).ravel())
    for labels in ([1, 2], [3, 3], [0, 0], [2, 1])
)
_swapped = simd.shuffler(np.arange(2 * _GROUP) ^ 1)
_ALPHA, _BETA = 0, 2
"""Where a step keeps its two vectors of each."""


@simd.inlined
def _recursions(
    halves: Any, tail_end: int, signs: Any, zero: Any, forward: Any, backward: Any, stored: Any
) -> None:
    """`forward` and `backward`, two vectors each, move to the opposite edge.

    Each step waits for the one before, so the two recursions run side by side.
    """
    steps = len(stored)
    low, high, later_low, later_high = forward[0], forward[1], backward[0], backward[1]
    for step in range(steps):
        branch = branch_metrics(halves, step, signs)
        even, odd = evens(low, high), odds(low, high)
        stored[step, _ALPHA], stored[step, _ALPHA + 1] = even, odd
        low, high = _either(even + branch, odd - branch), _either(even - branch, odd + branch)
        if step % trellis.NORMALISE_EVERY == 0:
            low, high = normalised(low, high)
            later_low, later_high = normalised(later_low, later_high)
        if step + 1 == tail_end:
            low, high = zero[0], zero[1]

        back = steps - 1 - step
        if back + 1 == tail_end:
            later_low, later_high = zero[0], zero[1]
        stored[np.uint64(back), _BETA], stored[np.uint64(back), _BETA + 1] = later_low, later_high
        branch = branch_metrics(halves, back, signs)
        even = _either(later_low + branch, later_high - branch)
        odd = _either(later_low - branch, later_high + branch)
        later_low, later_high = lows(even, odd), highs(even, odd)
    forward[0], forward[1] = normalised(low, high)
    backward[0], backward[1] = normalised(later_low, later_high)


@simd.inlined
def _paths(stored: Any, step: int) -> simd.Vector:
    """Through a step, without its own branch. Element i has the label i % 4."""
    at = np.uint64(min(step, len(stored) - 1))
    even, odd, low, high = (
        stored[at, _ALPHA],
        stored[at, _ALPHA + 1],
        stored[at, _BETA],
        stored[at, _BETA + 1],
    )
    straight, crossing = _either(even + low, odd + high), _either(even + high, odd + low)
    return _either(straight_by_label(straight, straight), crossing_by_label(crossing, crossing))


@simd.inlined
def _extrinsic_llrs(stored: Any, halves: Any, extrinsic: Any) -> None:
    """Both arrays have two elements a step, and room up to a whole group of steps."""
    for first in range(0, len(stored), _GROUP):
        a = _fold_4(_paths(stored, first), _paths(stored, first + 1))
        b = _fold_4(_paths(stored, first + 2), _paths(stored, first + 3))
        c = _fold_4(_paths(stored, first + 4), _paths(stored, first + 5))
        d = _fold_4(_paths(stored, first + 6), _paths(stored, first + 7))
        labels, own = _fold_16(_fold_8(a, b), _fold_8(c, d)), simd.columns(halves, 2 * first)[()]
        other = _swapped(own, own)
        one = _either(_set(labels, labels) - other, _also_set(labels, labels) + other)
        zero = _either(_clear(labels, labels) - other, _also_clear(labels, labels) + other)
        simd.columns(extrinsic, 2 * first)[()] = one - zero
