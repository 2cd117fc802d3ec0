"""Ordered-statistics decoding (Fossorier and Lin, 1995) of the LDPC codewords that propagation leaves.

The checks are solved for the least reliable bits, which makes a codeword of any values of the others. Those
are taken as they stand, then with each one flipped, then with each pair of their weakest flipped.
"""

from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Floats, Indices
from streamrx.stages.codes.ldpc.layered import LayeredDecoder
from streamrx.stages.codes.ldpc.matrices import check_sums

_MOST_WORDS = 4
"""In one call: those with the fewest failed checks."""
_SNAPSHOTS = (2, 5, 12, 30)
"""Iterations. Beliefs swing where propagation fails, and their sum ranks the bits better than the last."""
_PAIRED = 128
"""The weakest free bits, whose pairs are tried."""
_STEPS_A_NAT = 64
_WORD = 64

_Rows = Annotated[NDArray[np.uint64], simd.writes(np.uint64, 2)]


class OrderedStatisticsDecoder(LayeredDecoder):
    def decide(self, llr: Floats) -> Bits:
        words = super().decide(llr)
        failed = check_sums(self.base, words).sum(axis=(1, 2), dtype=int)
        for row in [row for row in np.argsort(failed, kind="stable") if failed[row]][:_MOST_WORDS]:
            beliefs = sum(llr[row] + self.propagate(llr[row : row + 1], count)[0] for count in _SNAPSHOTS)
            words[row] = self.nearest(llr[row], np.asarray(beliefs))
        return words

    def nearest(self, llr: Floats, beliefs: Floats) -> Bits:
        """The codeword that best agrees with `llr` (n,), among those near the signs of `beliefs`."""
        order = np.argsort(np.abs(beliefs), kind="stable")
        checks = _parity_checks(self.base.astype(np.int32).tobytes(), self.base.shape[1], self.z)
        octets = np.packbits(checks.take(order, axis=1), axis=1, bitorder="little")
        rows = np.pad(octets, ((0, 0), (0, -octets.shape[1] % 8))).view(np.uint64)
        bits, word = (beliefs[order] > 0).astype(np.uint8), np.empty(len(llr), np.uint8)
        _reprocess(rows, np.rint(llr[order] * _STEPS_A_NAT).astype(np.int32), _PAIRED, bits)
        word[order] = bits
        return word


@lru_cache(maxsize=4)
def _parity_checks(base_bytes: bytes, block_columns: int, z: int) -> Bits:
    """H in full: (n - k, n)."""
    base, identity = np.frombuffer(base_bytes, np.int32).reshape(-1, block_columns), np.eye(z, dtype=np.uint8)
    return np.block([[np.roll(identity, shift, axis=1) * (shift >= 0) for shift in row] for row in base])


@simd.inlined
def _has(rows: NDArray[np.uint64], row: int, column: int) -> bool:
    return bool(rows[row, column // _WORD] >> np.uint64(column % _WORD) & np.uint64(1))


@simd.inlined
def _eliminate(rows: NDArray[np.uint64], solved_for: Indices, free: Indices) -> None:
    """Gauss-Jordan steps, from the first column on. H has full rank, so every row is solved for one bit."""
    checks, count = len(rows), 0
    for column in range(checks + len(free)):
        pivot = 0
        while pivot < checks and (solved_for[pivot] >= 0 or not _has(rows, pivot, column)):
            pivot += 1
        if pivot == checks:
            free[count] = column
            count += 1
            continue
        solved_for[pivot] = column
        own = rows[pivot].copy()
        for row in range(checks):
            if row != pivot and _has(rows, row, column):
                for word in range(len(own)):
                    rows[row, word] ^= own[word]


@simd.inlined
def _cost_of_pair(effects: Bits, first: int, second: int, own_costs: Indices, costs: Indices) -> int:
    total = own_costs[first] + own_costs[second]
    for row in range(len(costs)):
        total += costs[row] * (effects[first, row] ^ effects[second, row])
    return int(total)


@simd.kernel
def _reprocess(rows: _Rows, llr: simd.Indices1, paired: int, bits: simd.OutBits1) -> None:
    """Columns come weakest first. `bits` are the signs to start from, and become the codeword."""
    checks, none = len(rows), len(llr) - len(rows)
    solved_for, free = np.empty(checks, np.int32), np.empty(none, np.int32)
    for row in range(checks):
        solved_for[row] = -1
    _eliminate(rows, solved_for, free)
    # What the flip of each free bit does to the solved ones, and costs. The flip of `none` does nothing.
    effects, parity = np.zeros((none + 1, checks), np.uint8), np.zeros(checks, np.uint8)
    own_costs, costs = np.zeros(none + 1, np.int32), np.empty(checks, np.int32)
    for i in range(none):
        own_costs[i] = llr[free[i]] if bits[free[i]] else -llr[free[i]]
        for row in range(checks):
            effects[i, row] = _has(rows, row, free[i])
            parity[row] ^= effects[i, row] & bits[free[i]]
    for row in range(checks):
        costs[row] = llr[solved_for[row]] if parity[row] else -llr[solved_for[row]]
    least, first, second = 0, none, none
    for i in range(none):
        for j in range(-1, i if i < paired else 0):
            cost = _cost_of_pair(effects, i, j % (none + 1), own_costs, costs)
            if cost < least:
                least, first, second = cost, i, j % (none + 1)
    for i in range(none):
        bits[free[i]] ^= i in (first, second)
    for row in range(checks):
        bits[solved_for[row]] = parity[row] ^ effects[first, row] ^ effects[second, row]
