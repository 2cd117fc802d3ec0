"""Paths through the trellis in order of likelihood, until one passes a linear check.

This is the tree-trellis search of Soong and Huang (1991). The LLRs are turned so that the likeliest path is
all zeros. Any other path is then a chain of detours from state zero, and a detour begins, looking backwards,
where it takes a branch that lost. Its cost is the margin by which that branch lost. A path's check is the
sum of its detours' checks, so trying one takes a few dozen steps, however long the frame is.
"""

import heapq
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Floats, Indices
from streamrx.stages.codes.bcc import trellis
from streamrx.stages.codes.bcc.trellis import (
    BUTTERFLIES,
    STATES,
    FixedMetrics,
    add_compare_select,
    butterflies,
    owned_butterflies,
    to_fixed_halves,
)

Checks = NDArray[np.uint32]

_Margins = Annotated[NDArray[np.int16], simd.reads(np.int16, 2)]
_Checks1 = Annotated[Checks, simd.reads(np.uint32, 1)]
# A path that has been tried: the one that it branches off, where it does, its cost and its check.
_PARENT, _STEP, _STATE, _MERGE, _COST, _CHECK = range(6)


def likeliest_with_check(llr: Floats, checks: Checks, wanted: int, most: int) -> Bits | None:
    """The likeliest input (steps,) whose ones' `checks` add up to `wanted`, among the `most` after zeros.

    Args:
        llr: (steps, 2), of the mother code. No path from state zero to state zero is likelier than zeros.
        checks: (steps,), each 32 bits that add by exclusive or.
    """
    margins = np.empty((len(llr), STATES), np.int16)
    _compare(np.ascontiguousarray(llr, np.float32).ravel(), margins)
    cheapest_first = np.argsort(-margins[:, 0], kind="stable")[:most].astype(np.int32)
    bits = np.zeros(len(llr), np.uint8)
    return bits if _search(margins, cheapest_first, checks, wanted, most, bits) else None


@simd.kernel
def _compare(llr: simd.Floats1, margins: FixedMetrics) -> None:
    """`margins[step, state]` is how far the state's odd predecessor beat its even one."""
    halves = np.empty(len(llr), np.int16)
    to_fixed_halves(llr, halves)
    forward = owned_butterflies(np.copy(trellis.ZERO_STATE), 0)
    add_compare_select(halves, 0, forward, butterflies(margins.reshape(len(margins), 2, BUTTERFLIES), 0))


@simd.inlined
def _before(margins: NDArray[np.int16], step: int, state: int, is_loser: bool) -> int:
    """The state that this one came from: by its survivor, or by the branch that lost."""
    is_odd = state != 0 and margins[step, state] > 0
    return (2 * state) % STATES + (is_odd != is_loser)


@simd.inlined
def _next_detour(cheapest_first: Indices, rank: int, merge: int) -> int:
    """The first rank, from this one on, of a detour from state zero that ends by step `merge`."""
    while rank < len(cheapest_first) and cheapest_first[rank] > merge:
        rank += 1
    return rank


@simd.kernel
def _search(
    margins: _Margins,
    cheapest_first: simd.Indices1,
    checks: _Checks1,
    wanted: int,
    most: int,
    bits: simd.OutBits1,
) -> bool:
    tried = np.zeros((most + 1, 6), np.int64)
    tried[0, _MERGE] = len(margins) - 1
    # A path in waiting is (cost, parent, step, state). Off state zero, `step` is a rank in `cheapest_first`,
    # and only the cheapest waits: when it is tried, the next takes its place.
    waiting: list[Any] = [
        (np.int64(abs(margins[cheapest_first[0], 0])), np.int64(0), np.int64(0), np.int64(0))
    ]
    for path in range(1, most + 1):
        if not waiting:
            break
        cost, parent, step, state = heapq.heappop(waiting)
        sibling = len(cheapest_first)
        if state == 0:
            sibling, step = (
                _next_detour(cheapest_first, step + 1, tried[parent, _MERGE]),
                cheapest_first[step],
            )
        tried[path, _PARENT], tried[path, _STEP], tried[path, _STATE] = parent, step, state
        # What the parent's own detour added before this step is not this path's.
        check = tried[parent, _CHECK]
        for is_loser in (False, True):
            at, now = step - 1, _before(margins, step, state, is_loser)
            while now and at >= 0:
                check ^= checks[at] * (now >= BUTTERFLIES)
                if is_loser:
                    heapq.heappush(waiting, (cost + abs(margins[at, now]), np.int64(path), at, now))
                at, now = at - 1, _before(margins, at, now, False)
        tried[path, _MERGE], tried[path, _COST], tried[path, _CHECK] = at, cost, check
        if check == wanted:
            while path:
                step, state = tried[path, _STEP], tried[path, _STATE]
                for is_loser in (False, True):
                    at, now = step - 1, _before(margins, step, state, is_loser)
                    while now and at >= 0:
                        bits[at] ^= now >= BUTTERFLIES
                        at, now = at - 1, _before(margins, at, now, False)
                path = tried[path, _PARENT]
            return True
        for owner, rank in ((parent, sibling), (np.int64(path), _next_detour(cheapest_first, 0, at))):
            if rank < len(cheapest_first):
                more = abs(margins[cheapest_first[rank], 0])
                heapq.heappush(waiting, (tried[owner, _COST] + more, owner, np.int64(rank), np.int64(0)))
    return False
