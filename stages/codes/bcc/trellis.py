"""The 64-state trellis as two vectors of 32 butterflies, in int16 or float32.

A state holds the last six inputs, the newest in its top bit. Butterfly j joins the even state 2j and
the odd state 2j + 1 to the low state j and the high state j + 32. Its straight branches (even to low,
odd to high) carry `LABELS[j]`, and its crossing branches the complement.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Floats
from streamrx.stages.codes.bits import GENERATORS
from streamrx.stages.llr import LLR_LIMIT

STATES = 64
BUTTERFLIES = 32

LABELS = np.array(
    [sum((2 * j & g).bit_count() % 2 << bit for bit, g in enumerate(GENERATORS)) for j in range(BUTTERFLIES)]
)
"""The two coded bits of each butterfly's straight branches, the first in bit 0."""
SIGNS = np.array([2 * (LABELS[: simd.WIDTH] >> bit & 1) - 1 for bit in (0, 1)], np.int16)
"""Those bits as +-1, for the first 16 butterflies. The other 16 differ only in having the second inverted."""

# A fixed-point metric counts eighths of a nat. A branch then adds at most 512, states differ by at most
# 12 * 512, and eight steps drift by 8 * 512: forward plus branch plus backward stays under 21000.
METRIC_SCALE = 8.0
NORMALISE_EVERY = 8
_LARGEST = 32000
ZERO_STATE = np.array([0] + [-16384] * (STATES - 1), np.int16).reshape(2, BUTTERFLIES)
"""The metrics of an encoder known to be in state zero."""

FixedMetrics = Annotated[NDArray[np.int16], simd.writes(np.int16, 2)]

butterflies = simd.viewer(BUTTERFLIES)
owned_butterflies = simd.viewer(BUTTERFLIES, owning=True)
_joined = simd.shuffler(range(BUTTERFLIES))
evens = simd.shuffler(range(0, STATES, 2))
odds = simd.shuffler(range(1, STATES, 2))
_STATE_ORDER = np.arange(STATES).reshape(2, BUTTERFLIES).T.ravel()
lows, highs = simd.shuffler(_STATE_ORDER[:BUTTERFLIES]), simd.shuffler(_STATE_ORDER[BUTTERFLIES:])


def _by_label(labels: NDArray[np.int64]) -> Callable[..., simd.Vector]:
    """Make a shuffle after which branch i has the label i % 4. It is cheap: each stays in its group of 8."""
    return simd.shuffler(np.argsort(labels, kind="stable").reshape(4, -1).T.ravel())


straight_by_label, crossing_by_label = _by_label(LABELS), _by_label(LABELS ^ 3)


def initial_metrics(lanes: int, zero_state: NDArray[Any] = ZERO_STATE) -> NDArray[Any]:
    """Forward metrics (lanes, 64) before the first bit."""
    return zero_state.reshape(1, STATES).repeat(lanes, axis=0)


@simd.inlined
def to_fixed_halves(llr: Floats, halves: NDArray[np.int16]) -> None:
    """Half of each LLR in metric units, which is what a bit adds to a branch or takes from it."""
    for i in range(len(llr)):
        value = min(max(llr[i], np.float32(-LLR_LIMIT)), np.float32(LLR_LIMIT))
        halves[i] = np.int32(np.rint(value * np.float32(METRIC_SCALE / 2)))


@simd.inlined
def to_fixed_metrics(nats: Floats, fixed: Any) -> None:
    for state in range(STATES):
        scaled = nats[state] * np.float32(METRIC_SCALE)
        fixed[state] = np.int32(min(max(scaled, np.float32(-_LARGEST)), np.float32(_LARGEST)))


@simd.inlined
def from_fixed_metrics(fixed: Any, nats: Floats) -> None:
    for state in range(STATES):
        nats[state] = fixed[state] * np.float32(1 / METRIC_SCALE)


@simd.inlined
def branch_metrics(halves: Any, step: int, signs: Any) -> simd.Vector:
    """Of the straight branches; the crossing ones have the negative. `signs` are `SIGNS`, as vectors."""
    at = np.uint64(2 * step)
    first, second = simd.filled(halves[at]) * signs[0], simd.filled(halves[at + np.uint64(1)]) * signs[1]
    return _joined(first + second, first - second)


@simd.inlined
def normalised(low: simd.Vector, high: simd.Vector) -> tuple[simd.Vector, simd.Vector]:
    reference = simd.element(low, 0)
    return low - reference, high - reference


@simd.inlined
def add_compare_select(halves: Any, tail_end: int, forward: Any, margins: Any) -> None:
    """Advance `forward`; `margins` gets how far each state's odd predecessor beat its even one.

    The encoder is in state zero after `tail_end` steps, if that is at least 1.
    """
    signs, zero = simd.columns(SIGNS, 0), butterflies(ZERO_STATE, 0)
    low, high = forward[0], forward[1]
    for step in range(len(margins)):
        branch, even, odd = branch_metrics(halves, step, signs), evens(low, high), odds(low, high)
        margins[step, 0], margins[step, 1] = (
            (odd - branch) - (even + branch),
            (odd + branch) - (even - branch),
        )
        low, high = max(even + branch, odd - branch), max(even - branch, odd + branch)
        if step + 1 == tail_end:
            low, high = zero[0], zero[1]
        elif step % NORMALISE_EVERY == 0:
            low, high = normalised(low, high)
    forward[0], forward[1] = normalised(low, high)
