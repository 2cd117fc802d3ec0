"""The search for short training fields, and for bursts of energy of any kind.

The stream is cut into blocks of 16 samples, the field's period. Taking each block's mean out removes DC
of any strength and leaves the field periodic, whatever its carrier offset. Sums are in double precision,
which holds the square of any float32, and depend on nothing but the samples they span.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Doubles, Floats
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
RISE_LEAD = _PAIRS * BLOCK
"""A rise in energy is found in the block so many samples before its position."""
_RISE = 4.0
_LATER_SHORT_TRAINING = 440, 620
"""Between which samples after its start a mixed-format frame is periodic a second time."""
_CLEARLY_PERIODIC = 0.7
"""A candidate there needs this periodicity to be taken for another frame."""
_WIDTH = 8
_eight, _eight_of = simd.viewer(_WIDTH), simd.filler(_WIDTH)
_partners = simd.shuffler(n ^ 1 for n in range(_WIDTH))
_real_parts, _imaginary_parts = simd.shuffler(range(0, _WIDTH, 2)), simd.shuffler(range(1, _WIDTH, 2))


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


@simd.shared
def is_later_short_training(candidate: Candidate, start: int) -> bool:
    """Whether it is just the HT-STF or VHT-STF of a frame with that start."""
    first, stop = _LATER_SHORT_TRAINING
    return candidate.periodicity < _CLEARLY_PERIODIC and first <= candidate.position - start < stop


@simd.kernel
def _search(samples: simd.Complexes2, first: int, blocks: int, found: simd.OutDoubles2) -> int:
    return find_candidates(samples, first, blocks, found)


@simd.inlined
def moments(x: Floats, first: int, y: Floats, other: int, count: int) -> tuple[complex, float, complex]:
    """The sums of x, |x|^2 and x conj(y) over a multiple of four samples, from `first` in x and `other` in y.

    Both are complex samples viewed as floats.
    """
    sums = squares = along = across = simd.widened(_eight_of(0.0))
    for n in range(0, 2 * count, _WIDTH):
        a, b = simd.widened(_eight(x, 2 * first + n)[()]), simd.widened(_eight(y, 2 * other + n)[()])
        sums += a
        squares += a * a
        along += a * b
        across += a * _partners(b, b)
    total = complex(simd.total(_real_parts(sums, sums)), simd.total(_imaginary_parts(sums, sums)))
    turned = simd.total(_imaginary_parts(across, across) - _real_parts(across, across))
    return total, simd.total(squares), complex(simd.total(along), turned)


@simd.subroutine
def find_candidates(samples: Complexes, first: int, blocks: int, found: Doubles) -> int:
    """As `search`, from the column `first`. It fills rows of `found` like `Candidate`, and counts them."""
    total = _BEHIND + blocks + _AHEAD - 1
    # For each block, summed over antennas: the two parts of the correlation of the window that starts there,
    # those of the window one field later, the antennas that are not constant, and the power that has risen.
    now, later = np.zeros((2, total)), np.zeros((2, total))
    live, rising, scores = np.zeros(total), np.zeros(total), np.empty(total)
    windows = np.zeros((3, total + _WIDTH))
    for antenna in range(len(samples)):
        _sum_windows(samples[antenna].view(np.float32), first - _BEHIND * BLOCK, total, windows)
        for block in range(_BEHIND - _RIVALS, _BEHIND + blocks + _RIVALS, _WIDTH):
            here, after = _eight(windows, block), _eight(windows, block + _FIELD)
            # The long training is as strong as the short, so this scale favours a full window.
            power = max(here[2], after[2])
            scale = simd.where(power > 0, 1 / power, 0.0)
            for part in range(2):
                _eight(now, block)[part] += here[part] * scale
                _eight(later, block)[part] += after[part] * scale
            _eight(live, block)[()] += simd.where(power > 0, 1.0, scale)
        for block in range(_BEHIND - 1, _BEHIND + blocks, _WIDTH):
            power, before = _eight(windows, block)[2], _eight(windows, block - _FIELD)[2]
            _eight(rising, block)[()] += simd.where(power > _RISE * before, power, 0.0)

    for block in range(_BEHIND - _RIVALS, _BEHIND + blocks + _RIVALS, _WIDTH):
        # A tone is periodic too, but goes on.
        here, after = _eight(now, block), _eight(later, block)
        real, imag = here[0] - after[0], here[1] - after[1]
        score = min(here[0] * here[0] + here[1] * here[1], 1.4 * (real * real + imag * imag))
        _eight(scores, block)[()] = score / max(_eight(live, block)[()], 1.0)
    count = 0
    for block in range(_BEHIND, _BEHIND + blocks):
        best = scores[block] > THRESHOLD**2
        if best:
            for rival in range(1, _RIVALS + 1):
                best &= scores[block - rival] < scores[block] >= scores[block + rival]
        if best:
            found[count, 0] = (block - _BEHIND) * BLOCK - BLOCK // 2
            found[count, 1] = math.sqrt(scores[block] / live[block])
            found[count, 2] = math.atan2(now[1, block], now[0, block]) / BLOCK
            found[count, 3] = (
                math.atan2(now[1, block] - later[1, block], now[0, block] - later[0, block]) / BLOCK
            )
            count += 1
        elif rising[block] and not rising[block - 1]:
            found[count, 0] = (block - _BEHIND) * BLOCK + RISE_LEAD
            found[count, 1] = found[count, 2] = found[count, 3] = 0
            count += 1
    return count


@simd.inlined
def _sum_windows(row: Floats, first: int, blocks: int, windows: Doubles) -> None:
    """For the window that starts at each block, set the two parts of its correlation, and its power."""
    previous = moments(row, first - BLOCK, row, first - BLOCK, BLOCK)[0]
    for block in range(blocks):
        start = first + block * BLOCK
        total, power, product = moments(row, start, row, start - BLOCK, BLOCK)
        varying = power - simd.squared(total) / BLOCK
        product -= total * previous.conjugate() * (1 / BLOCK)
        windows[0, block], windows[1, block] = product.real, product.imag
        windows[2, block] = varying if varying > 1e-12 * power else 0.0
        previous = total
    for block in range(0, blocks - _PAIRS, _WIDTH):
        real = imag = simd.widened(_eight_of(0.0))
        energy = (_eight(windows, block)[2] - _eight(windows, block + _PAIRS)[2]) * 0.5
        for n in range(1, _PAIRS + 1):
            pair = _eight(windows, block + n)
            real, imag, energy = real + pair[0], imag + pair[1], energy + pair[2]
        sums = _eight(windows, block)
        sums[0], sums[1], sums[2] = real, imag, energy
