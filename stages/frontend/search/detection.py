"""The search for short training fields, and for bursts of energy of any kind.

The stream is cut into blocks of 16 samples, the field's period. Taking each block's mean out removes DC
of any strength and leaves the field periodic, whatever its carrier offset. Sums are in double precision,
which holds the square of any float32, and depend on nothing but the samples they span.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.frontend.history import History

BLOCK = 16
_PAIRS = 8
"""Nine blocks in a row always lie inside the field's 160 samples."""
_FIELD = 10
_RIVALS = 3
"""A candidate beats this many blocks on either side."""
_BEHIND = _FIELD + 1
_AHEAD = _FIELD + _PAIRS + _RIVALS + 1
LOOKAHEAD = _AHEAD * BLOCK
THRESHOLD = 0.26
"""For one antenna: what a preamble reaches at -3 dB, and noise in one block out of some thousands."""
_RISE = 4.0


class Candidate(NamedTuple):
    position: int
    """The likely first sample of the preamble or the burst."""
    periodicity: float
    """The correlation from one period to the next, up to 1; zero for a mere rise in energy."""
    cfo: float
    """In radians a sample."""
    cfo_beside_tone: float
    """The same, if the periodicity that outlasts the field comes from an interfering tone."""


def search(history: History, first: int, blocks: int) -> list[Candidate]:
    """Candidates in `blocks` blocks from sample `first`; the last needs `LOOKAHEAD` samples."""
    found = np.empty((blocks + 1, 4))
    count = _search(history.samples, first - history.origin, blocks, found)
    return [Candidate(first + int(at), *rest) for at, *rest in found[:count].tolist()]


@simd.kernel
def _search(samples: simd.Complexes2, first: int, blocks: int, found: simd.OutDoubles2) -> int:
    total = _BEHIND + blocks + _AHEAD - 1
    # For each block, summed over antennas: the correlation of the window that starts there, that of
    # the window one field later, the antennas that are not constant, and those whose power rises.
    now, later = np.zeros(total, np.complex128), np.zeros(total, np.complex128)
    live, rising = np.zeros(total), np.zeros(total)
    products, powers = np.zeros(total, np.complex128), np.zeros(total)
    for antenna in range(len(samples)):
        row = samples[antenna, first - (_BEHIND + 1) * BLOCK :]
        previous_sum = 0j
        for block in range(total):
            pair = row[block * BLOCK :]
            block_sum, product, power = 0j, 0j, 0.0
            for n in range(BLOCK):
                sample = np.complex128(pair[BLOCK + n])
                block_sum += sample
                product += sample * np.complex128(pair[n]).conjugate()
                power += sample.real**2 + sample.imag**2
            varying = power - (block_sum.real**2 + block_sum.imag**2) / BLOCK
            powers[block] = varying if varying > 1e-12 * power else 0.0
            products[block] = product - block_sum * previous_sum.conjugate() * (1 / BLOCK)
            previous_sum = block_sum
        for block in range(total - _PAIRS):
            product, power = 0j, (powers[block] - powers[block + _PAIRS]) / 2
            for n in range(block + 1, block + _PAIRS + 1):
                product += products[n]
                power += powers[n]
            products[block], powers[block] = product, power
        for block in range(_BEHIND - _RIVALS, _BEHIND + blocks + _RIVALS):
            # The long training is as strong as the short, so this scale favours a full window.
            power = max(powers[block], powers[block + _FIELD])
            if power > 0:
                now[block] += products[block] * (1 / power)
                later[block] += products[block + _FIELD] * (1 / power)
                live[block] += 1
                rising[block] += powers[block] > _RISE * powers[max(block - _FIELD, 0)]

    scores = np.zeros(total)
    for block in range(total):
        # A tone is periodic too, but goes on.
        drop = now[block] - later[block]
        score = min(now[block].real ** 2 + now[block].imag ** 2, 1.4 * (drop.real**2 + drop.imag**2))
        scores[block] = score / max(live[block], 1.0)
    count = 0
    for block in range(_BEHIND, _BEHIND + blocks):
        best = scores[block] > THRESHOLD**2
        if best:
            for rival in range(1, _RIVALS + 1):
                best &= scores[block - rival] < scores[block] >= scores[block + rival]
        if best:
            drop = now[block] - later[block]
            found[count, 0] = (block - _BEHIND) * BLOCK - BLOCK // 2
            found[count, 1] = math.sqrt(scores[block] / live[block])
            found[count, 2] = math.atan2(now[block].imag, now[block].real) / BLOCK
            found[count, 3] = math.atan2(drop.imag, drop.real) / BLOCK
            count += 1
        elif rising[block] and not rising[block - 1]:
            found[count, 0] = (block - _BEHIND + _PAIRS) * BLOCK
            found[count, 1] = found[count, 2] = found[count, 3] = 0
            count += 1
    return count
