"""The Viterbi algorithm in unsigned bytes, for the block pass.

A path's metric is the sum of the sizes of the soft bits that it contradicts. So the best path's hardly grows,
and those of hopeless paths saturate, which does no harm.

Each step must wait for the one before, which would leave most of a core idle. So two recursions run side by
side, one from each end of the field, and the likeliest sequence goes through the best state where they meet.
Backwards in time the code is again a convolutional code, with its generators and its states reversed.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits
from streamrx.stages.codes.bcc.trellis import BUTTERFLIES, LABELS, STATES
from streamrx.stages.codes.bits import MEMORY

SPARE_STEPS = 16
"""Every array needs room for so many steps beyond the field's."""

_GROUP = 8
"""The steps that make one octet."""
_NORMALISE_EVERY = 2
"""Groups."""
_WORST = 255


def _reversals(bits: int) -> NDArray[np.uint8]:
    return np.array([int(f"{value:0{bits}b}"[::-1], 2) for value in range(1 << bits)], np.uint8)


_REVERSED_STATES, _REVERSED_OCTETS = _reversals(MEMORY), _reversals(8)
_BACKWARD_LABELS = LABELS[_reversals(MEMORY - 1)]
_ZERO_STATE = np.array([0] + [_WORST] * (STATES - 1), np.uint8).reshape(2, BUTTERFLIES)
_ONLY_ZEROS = 0xFFFFFF00
"""A step's four costs after the tail, where the encoder stays in state zero."""

# With its sign bit flipped, a soft bit s is the byte 128 + s. With the other bits flipped, it is 127 - s.
# Taking away the same number then leaves the cost of having sent a 0 or a 1, since differences stop at zero.
_FLIPS = np.array([[0x7F if i >> bit & 1 else 0x80 for i in range(4 * _GROUP)] for bit in (0, 1)], np.uint8)

_group_of_soft_bits, _four_costs = simd.viewer(2 * _GROUP, dtype=np.uint8), simd.viewer(4, dtype=np.uint8)
_bytes = simd.viewer(BUTTERFLIES, dtype=np.uint8)
_firsts, _seconds = (simd.shuffler(i // 4 * 2 + bit for i in range(4 * _GROUP)) for bit in (0, 1))

# AVX2 moves bytes cheaply only within each half of a vector, so they cross over in larger pieces.
_PLACES = np.arange(BUTTERFLIES)
_HALVES = _PLACES // 16 * 16
_repeated = simd.shuffler(_PLACES % 4)
_straight, _crossing = (simd.shuffler(_HALVES + (LABELS ^ flip)) for flip in (0, 3))
_straight_back, _crossing_back = (simd.shuffler(_HALVES + (_BACKWARD_LABELS ^ flip)) for flip in (0, 3))
_evens_then_odds = simd.shuffler(_HALVES + np.resize(np.r_[0:16:2, 1:16:2], BUTTERFLIES))
_evens, _odds = (simd.shuffler(_PLACES // 8 * 16 + _PLACES % 8 + first) for first in (0, 8))
_in_order, _reversed = simd.shuffler(range(STATES)), simd.shuffler(_REVERSED_STATES)


@simd.subroutine
def decode_octets(soft: NDArray[np.int8], costs: Any, decisions: Any, octets: Bits) -> None:
    """The likeliest input from state zero to state zero, with bit 0 of an octet first.

    Args:
        soft: Two a step, with the sign of ln P(1) / P(0). They are read eight steps at a time.
        costs: Scratch, a uint32 a step.
        decisions: Scratch, a uint64 a step.
    """
    steps = len(soft) // 2
    groups = -(-steps // (2 * _GROUP))
    last = 2 * _GROUP * groups - 1
    _fill_costs(soft, steps, costs)
    for step in range(steps, last + 1):
        costs[np.uint64(step)] = _ONLY_ZEROS

    start, words = _bytes(_ZERO_STATE, 0), decisions.view(np.uint32)
    forward = backward = start[0], start[1]
    for group in range(groups):
        for i in range(_GROUP):
            step = _GROUP * group + i
            four = _costs_at(costs, step)
            forward = _advanced(forward, _straight(four, four), _crossing(four, four), words, 4 * step)
            four = _costs_at(costs, last - step)
            straight, crossing = _straight_back(four, four), _crossing_back(four, four)
            backward = _advanced(backward, straight, crossing, words, 4 * step + 2)
        if group % _NORMALISE_EVERY == _NORMALISE_EVERY - 1:
            forward, backward = _normalised(forward), _normalised(backward)

    forward, backward = _normalised(forward), _normalised(backward)
    totals = _in_order(forward[0], forward[1]) + _reversed(backward[0], backward[1])
    middle = simd.first_true(totals == simd.least(totals))
    early, late = np.uint64(middle), np.uint64(_REVERSED_STATES[middle])
    for group in range(groups - 1, -1, -1):
        for i in range(_GROUP):
            place = np.uint64(2 * (_GROUP * group + _GROUP - 1 - i))
            early, late = _traced(early, decisions[place]), _traced(late, decisions[place + np.uint64(1)])
        octets[np.uint64(group)] = early >> np.uint64(MEMORY)
        octets[np.uint64(2 * groups - 1 - group)] = _REVERSED_OCTETS[np.uint8(late)]


@simd.inlined
def _fill_costs(soft: Any, steps: int, costs: Any) -> None:
    """Each step's four bytes: the cost of each label."""
    flips = _bytes(_FLIPS, 0)
    first, second = flips[0], flips[1]
    for step in range(0, steps, _GROUP):
        pairs = _group_of_soft_bits(soft, 2 * step)[()]
        of_firsts = simd.xor(_firsts(pairs, pairs), first) - first
        _bytes(costs, step)[()] = of_firsts + (simd.xor(_seconds(pairs, pairs), second) - second)


@simd.inlined
def _costs_at(costs: Any, step: int) -> simd.Vector:
    four = _four_costs(costs, step)[()]
    return simd.unmerged(_repeated(four, four))


@simd.inlined
def _advanced(metrics: Any, straight: simd.Vector, crossing: simd.Vector, words: Any, place: int) -> Any:
    """The low and the high states' metrics a step later. A decision is 1 for the odd predecessor."""
    low, high = metrics
    low, high = simd.unmerged(_evens_then_odds(low, low)), simd.unmerged(_evens_then_odds(high, high))
    even, odd = _evens(low, high), _odds(low, high)
    low_by_odd, high_by_odd = odd + crossing, odd + straight
    low, high = min(even + straight, low_by_odd), min(even + crossing, high_by_odd)
    words[np.uint64(place)] = simd.packed(low == low_by_odd)
    words[np.uint64(place + 1)] = simd.packed(high == high_by_odd)
    return low, high


@simd.inlined
def _normalised(metrics: Any) -> Any:
    best = simd.least(min(metrics[0], metrics[1]))
    return metrics[0] - best, metrics[1] - best


@simd.inlined
def _traced(path: np.uint64, decisions: np.uint64) -> np.uint64:
    """One step back. The path's lowest bits are its state, and the inputs that came later lie above."""
    return path + path + (decisions >> (path & np.uint64(STATES - 1)) & np.uint64(1))
