"""The search for short training fields, and for bursts of energy of any kind.

The stream is cut into blocks of 16 samples, the field's period. Taking each block's mean out removes DC
of any strength and leaves the field periodic, whatever its carrier offset. A block's sums are in single
precision, at a scale at which they fit. All others are in double, which holds the square of any float32. They
depend on nothing but the samples they span.
"""

import math
from typing import Annotated, NamedTuple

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
_SINGLE_RANGE = 1e-24, 1e36
"""Of a block's sums, within which single precision loses nothing that matters."""
_SCALES = np.array([1, 2**75, 2**-75], np.float64)
"""The first that brings them there is used. If none does, the block counts as constant."""
_WIDTH = 8
_STRIDE = 4 * _WIDTH
"""Blocks that go through all steps together."""
_REAL, _IMAG, _POWER = range(3)
"""The rows of an antenna's sums: the two parts of a correlation with the block before, and a power."""
_SCORE, _RISEN, _LIVE, _NOW, _DROP = 0, 1, 2, 3, 5
"""The rows of the sums over antennas: see `_score`. The last two have two parts each."""

Space = Annotated[Doubles, simd.writes(np.float64, 3)]
_Block = tuple[simd.Vector, simd.Vector, simd.Vector, simd.Vector]
_eight, _eight_of = simd.viewer(_WIDTH), simd.filler(_WIDTH)
_new_sums = simd.registers((3, _WIDTH), np.float32, _WIDTH)
# In these vectors, real and imaginary parts alternate.
_partners, _neighbours, _opposites = (simd.shuffler(n ^ gap for n in range(_WIDTH)) for gap in (1, 2, 4))
_real_parts, _imaginary_parts = (simd.shuffler(range(part, 2 * _WIDTH, 2)) for part in (0, 1))
_even_samples, _odd_samples = (simd.shuffler(n + k for k in (0, 1, 8, 9, 4, 5, 12, 13)) for n in (0, 2))
_low_halves, _high_halves = (simd.shuffler(n + k for k in (0, 1, 2, 3, 8, 9, 10, 11)) for n in (0, 4))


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
    space, found = new_scratch(len(history.samples), blocks)
    count = _search(history.samples, first - history.origin, blocks, space, found)
    return [Candidate(first + int(at), *rest) for at, *rest in found[:count].tolist()]


@simd.shared
def is_later_short_training(candidate: Candidate, start: int) -> bool:
    """Whether it is just the HT-STF or VHT-STF of a frame with that start."""
    first, stop = _LATER_SHORT_TRAINING
    return candidate.periodicity < _CLEARLY_PERIODIC and first <= candidate.position - start < stop


def new_scratch(antennas: int, blocks: int) -> tuple[Doubles, Doubles]:
    """Room for the sums, and for the candidates, of a search through at most so many blocks."""
    # Each antenna has two tables, by block and by window. The joint one follows them.
    space = np.empty((2 * antennas + 3, 3, _BEHIND + blocks + _AHEAD + 2 * _WIDTH))
    return space, np.empty((blocks + 1, len(Candidate._fields)))


@simd.kernel
def _search(samples: simd.Complexes2, first: int, blocks: int, space: Space, found: simd.OutDoubles2) -> int:
    return find_candidates(samples, first, blocks, False, space, found)


@simd.subroutine
def find_candidates(
    samples: Complexes, first: int, blocks: int, stops_early: bool, space: Doubles, found: Doubles
) -> int:
    """As `search`, from the column `first`. It fills rows of `found` like `Candidate`, and counts them.

    If it `stops_early`, a periodic candidate is the last.
    """
    total, antennas, count = _BEHIND + blocks + _AHEAD - 1, len(samples), 0
    joint = simd.with_shape(space[2 * antennas :], (_DROP + 2, space.shape[2]))
    # Each step follows the one before as closely as it can, in whole vectors.
    summed, windowed, scored, scanned = 0, 0, _BEHIND - _RIVALS, _BEHIND
    while summed < total:
        known = min(summed + _STRIDE, total)
        for antenna in range(antennas):
            row = samples[antenna].view(np.float32)
            _sum_blocks(row, first - _BEHIND * BLOCK, summed, known, space[2 * antenna])
        summed, slack = known, 0 if known == total else _WIDTH - 1
        while windowed + slack < known - _PAIRS:
            for antenna in range(antennas):
                _sum_windows(space, antenna, windowed)
            windowed += _WIDTH
        while scored + slack < min(windowed, known - _PAIRS) - _FIELD:
            _score(space, antennas, scored, joint)
            scored += _WIDTH
        while scanned < min(scored - _RIVALS, _BEHIND + blocks):
            if joint[_SCORE, scanned] > THRESHOLD**2 or joint[_RISEN, scanned] > 0:
                count += _judge(joint, scanned, found[count])
                if stops_early and count and found[count - 1, 1]:
                    return count
            scanned += 1
    return count


@simd.inlined
def _sum_blocks(row: Floats, column: int, first: int, stop: int, sums: Doubles) -> None:
    """For the blocks from `first` to `stop`, rounded up to whole vectors. Block 0 begins at `column`."""
    for group in range(first, stop, _WIDTH):
        real_sums = imag_sums = powers = simd.widened(_eight_of(0.0))
        for scale in _SCALES:
            real, imag, power = _sum_group(row, column + group * BLOCK, np.float32(scale))
            size = power + simd.magnitude(real) + simd.magnitude(imag)
            is_taken = (
                simd.where(powers > 0, 0.0, simd.where(size < _SINGLE_RANGE[1], power, 0.0))
                > _SINGLE_RANGE[0]
            )
            unscale = 1 / (scale * scale)
            real_sums = simd.where(is_taken, simd.widened(real) * unscale, real_sums)
            imag_sums = simd.where(is_taken, simd.widened(imag) * unscale, imag_sums)
            powers = simd.where(is_taken, simd.widened(power) * unscale, powers)
            if not simd.packed(powers == 0):
                break
        target = _eight(sums, group)
        target[_REAL], target[_IMAG], target[_POWER] = real_sums, imag_sums, powers


@simd.inlined
def _sum_group(row: Floats, start: int, scale: np.float32) -> tuple[simd.Vector, simd.Vector, simd.Vector]:
    """The three sums of each of eight blocks."""
    partial, before = _new_sums(), _centred(row, start - BLOCK, scale)
    for n in range(_WIDTH):
        block = _centred(row, start + n * BLOCK, scale)
        partial[_REAL, n], partial[_POWER, n] = _inner(block, before), _inner(block, block)
        partial[_IMAG, n] = _inner(block, _swapped(before))
        before = block
    real, imag, power = _by_block(partial, _REAL), _by_block(partial, _IMAG), _by_block(partial, _POWER)
    return real[0] + real[1], imag[1] - imag[0], power[0] + power[1]


@simd.inlined
def _centred(row: Floats, start: int, scale: np.float32) -> _Block:
    """A block less its mean."""
    a, b = _eight(row, 2 * start)[()], _eight(row, 2 * start + _WIDTH)[()]
    c, d = _eight(row, 2 * start + 2 * _WIDTH)[()], _eight(row, 2 * start + 3 * _WIDTH)[()]
    total = (a + b) + (c + d)
    total += _neighbours(total, total)
    mean = (total + _opposites(total, total)) * (scale * np.float32(1 / BLOCK))
    return a * scale - mean, b * scale - mean, c * scale - mean, d * scale - mean


@simd.inlined
def _inner(x: _Block, y: _Block) -> simd.Vector:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3]


@simd.inlined
def _swapped(x: _Block) -> _Block:
    return _partners(x[0], x[0]), _partners(x[1], x[1]), _partners(x[2], x[2]), _partners(x[3], x[3])


@simd.inlined
def _by_block(partial: simd.Vectors, kind: int) -> tuple[simd.Vector, simd.Vector]:
    """Each of eight vectors summed over its even elements, and over its odd ones."""
    for n in range(_WIDTH // 2):
        a, b = partial[kind, 2 * n], partial[kind, 2 * n + 1]
        partial[kind, n] = _even_samples(a, b) + _odd_samples(a, b)
    for n in range(_WIDTH // 4):
        a, b = partial[kind, 2 * n], partial[kind, 2 * n + 1]
        partial[kind, n] = _low_halves(a, b) + _high_halves(a, b)
    a, b = partial[kind, 0], partial[kind, 1]
    return _real_parts(a, b), _imaginary_parts(a, b)


@simd.inlined
def _sum_windows(space: Doubles, antenna: int, first: int) -> None:
    """From an antenna's sums over blocks, those over the windows that start at eight of them."""
    blocks, windows = np.uint64(2 * antenna), np.uint64(2 * antenna + 1)
    real = imag = simd.widened(_eight_of(0.0))
    power = (_eight(space, first)[blocks, _POWER] - _eight(space, first + _PAIRS)[blocks, _POWER]) * 0.5
    for n in range(1, _PAIRS + 1):
        pair = _eight(space, first + n)
        real, imag, power = (
            real + pair[blocks, _REAL],
            imag + pair[blocks, _IMAG],
            power + pair[blocks, _POWER],
        )
    target = _eight(space, first)
    target[windows, _REAL], target[windows, _IMAG], target[windows, _POWER] = real, imag, power


@simd.inlined
def _score(space: Doubles, antennas: int, first: int, joint: Doubles) -> None:
    """For eight windows, summed over antennas: the correlation now, and how it drops one field later.

    It also counts the antennas that are not constant, and marks where the power of any has risen.
    """
    here, later = _eight(space, first), _eight(space, first + _FIELD)
    earlier = _eight(space, first - _FIELD)  # The first two lie in the row before, and are not used.
    real = imag = real_drop = imag_drop = live = risen = simd.widened(_eight_of(0.0))
    for antenna in range(antennas):
        windows = np.uint64(2 * antenna + 1)
        # The long training is as strong as the short, so this scale favours a full window.
        power = max(here[windows, _POWER], later[windows, _POWER])
        scale = simd.where(power > 0, 1 / power, 0.0)
        real += here[windows, _REAL] * scale
        imag += here[windows, _IMAG] * scale
        real_drop += (here[windows, _REAL] - later[windows, _REAL]) * scale
        imag_drop += (here[windows, _IMAG] - later[windows, _IMAG]) * scale
        live += simd.where(power > 0, 1.0, scale)
        risen = simd.where(here[windows, _POWER] > _RISE * earlier[windows, _POWER], 1.0, risen)
    # A tone is periodic too, but goes on.
    score = min(real * real + imag * imag, 1.4 * (real_drop * real_drop + imag_drop * imag_drop))
    target = _eight(joint, first)
    target[_SCORE], target[_RISEN], target[_LIVE] = score / max(live, 1.0), risen, live
    target[_NOW], target[_NOW + 1], target[_DROP], target[_DROP + 1] = real, imag, real_drop, imag_drop


@simd.inlined
def _judge(joint: Doubles, block: int, candidate: Doubles) -> bool:
    """Whether the window that starts at this block gives a `candidate`, which is then filled in."""
    score, position = joint[_SCORE, block], (block - _BEHIND) * BLOCK
    is_best = score > THRESHOLD**2
    for rival in range(1, _RIVALS + 1):
        is_best &= joint[_SCORE, block - rival] < score >= joint[_SCORE, block + rival]
    if is_best:
        candidate[0], candidate[1] = position - BLOCK // 2, math.sqrt(score / joint[_LIVE, block])
        candidate[2] = math.atan2(joint[_NOW + 1, block], joint[_NOW, block]) / BLOCK
        candidate[3] = math.atan2(joint[_DROP + 1, block], joint[_DROP, block]) / BLOCK
        return True
    candidate[0] = position + RISE_LEAD
    candidate[1] = candidate[2] = candidate[3] = 0
    return bool(joint[_RISEN, block] > joint[_RISEN, block - 1])
