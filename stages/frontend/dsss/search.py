"""Finding an 802.11b frame, and reading its header.

Every microsecond of a preamble holds one Barker word, so despreading gives a peak at one place in each. The
search takes only a *glimpse* now and then, often enough for the short preamble. After one that shows a peak,
a RAKE is learnt from the words at hand, and its bits are followed until a header passes its CRC.

Each step reads nothing beyond the position that it has waited for, so where chunks end changes nothing.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Doubles
from streamrx.stages.frontend.dsss.channel import LANES, wide_power
from streamrx.stages.phy import dsss
from streamrx.stages.phy.dsss import BARKER, DIBITS, MICROSECOND, QUARTER_TURNS

PERIOD = 1024
"""Samples from one glimpse to the next."""
_GLIMPSED = 16
GLIMPSE = (_GLIMPSED + 1) * MICROSECOND
_PEAKY = 0.127
"""The variance over a glimpse's 20 places, on one antenna, that noise exceeds once in 500 times."""
_LEARNT, _BEFORE = 32, 32
"""Words from a glimpse's start that the RAKE is learnt from, and words before it that are read too."""
_MOST_WORDS = _BEFORE + _LEARNT + dsss.LONG_PREAMBLE_US
MOST_KNOWN = 176
_SETTLING = 4
"""Words at a frame's start, in which an amplifier and a radio's gain may still be moving."""
_EARLY_FINGERS = 4
_MEMORY = 0.85
"""Of the carrier's phase, from word to word."""
_SYNC_CHECKED = 6
"""Bits before the SFD."""
LOOK_BACK = MICROSECOND * (dsss.LONG_PREAMBLE_US + 1)
"""How far before its glimpse a frame may start."""
WAITING, FOUND, HEADLESS, _NOTHING = range(4)
_STEADY = 0.3
"""Of the power in the words' squares, at one frequency. Noise has about 0.15 at its best one."""
_SAME_BURST = 2 * PERIOD

_PULSE = np.repeat(BARKER, MICROSECOND).reshape(MICROSECOND, len(BARKER)).mean(axis=1)
_PULSE -= _PULSE.mean()
"""A word at 20 MS/s. With no mean, it is deaf to the radio's DC offset."""

PREAMBLE = np.dtype(
    [
        ("glimpse", np.int64),  # The position of the next, or of the one that led to this header
        ("floor", np.int64),  # Nothing before this is read.
        ("awaited", np.int64),
        ("last_peak", np.int64),  # The latest glimpse that had Barker words, but led to no header
        ("peaks", np.int64),  # How many such there were in a run
        ("header", np.int64),
        ("is_short", np.bool_),
        ("end", np.int64),  # Of the header, by the strongest path
        ("turn", np.float64),  # The carrier offset, in radians a word
        ("scrambler", np.int64),
        ("known", np.int64),
        ("quarters", np.uint8, MOST_KNOWN),  # The phases of the `known` words before `end`
    ],
    align=True,
)

_floats = simd.viewer(2 * simd.WIDTH, dtype=np.float32)
_reals, _imaginaries = (simd.shuffler(range(part, 2 * simd.WIDTH, 2)) for part in range(2))


@simd.kernel
def search(
    samples: simd.Complexes2,
    origin: int,
    end: int,
    preambles: Annotated[NDArray[np.void], simd.writes(PREAMBLE, 1)],
) -> int:
    """Go on from the record's `glimpse`, until a header is `FOUND` or it is `WAITING`.

    It also stops for a burst that is `HEADLESS`, at the second glimpse of it.
    """
    preamble: Any = preambles[0]
    powers, profile = np.empty(_GLIMPSED * MICROSECOND), np.empty(MICROSECOND)
    while preamble.glimpse + GLIMPSE <= end:
        glimpse, outcome, highest, peak = preamble.glimpse, _NOTHING, _PEAKY, -1
        for antenna in range(len(samples)):
            scatter = _scatter(samples, antenna, glimpse - origin, powers, profile)
            if scatter > highest:
                highest, peak = scatter, int(profile.argmax())
        if peak >= 0:
            outcome = _read_header(samples, origin, end, glimpse + peak, preamble)
        if outcome in (WAITING, FOUND):
            return outcome
        preamble.glimpse += PERIOD
        if outcome == HEADLESS:
            preamble.peaks = 1 + preamble.peaks * (glimpse - preamble.last_peak <= _SAME_BURST)
            preamble.last_peak = glimpse
            if preamble.peaks == 2:
                return HEADLESS
    preamble.awaited = preamble.glimpse + GLIMPSE
    return WAITING


@simd.inlined
def _despread(samples: Complexes, antenna: int, column: int) -> simd.Vector:
    """For words that start at 16 columns in a row."""
    early = _floats(samples, column)[antenna] * _PULSE[0]
    late = _floats(samples, column + 1)[antenna] * _PULSE[1]
    for n in range(2, MICROSECOND, 2):
        early += _floats(samples, column + n)[antenna] * _PULSE[n]
        late += _floats(samples, column + n + 1)[antenna] * _PULSE[n + 1]
    early += late
    return simd.complex_of(_reals(early, early), _imaginaries(early, early))


@simd.inlined
def _scatter(samples: Complexes, antenna: int, column: int, powers: Doubles, profile: Doubles) -> float:
    """The variance of the `profile`, which is a glimpse's power at each place.

    Each word counts alike, so that no edge passes for a peak.
    """
    for first in range(0, len(powers), simd.WIDTH):
        simd.columns(powers, first)[()] = wide_power(_despread(samples, antenna, column + first))
    profile[:] = 0
    for first in range(0, len(powers), MICROSECOND):
        total = simd.total(simd.columns(powers, first)[()])
        for place in range(simd.WIDTH, MICROSECOND):
            total += powers[np.uint64(first + place)]
        if total > 0:
            scale = MICROSECOND / total
            for place in range(MICROSECOND):
                profile[place] += powers[np.uint64(first + place)] * scale - 1
    scatter = 0.0
    for place in range(MICROSECOND):
        scatter += profile[place] ** 2
    return scatter / (MICROSECOND * _GLIMPSED**2)


@simd.subroutine
def _read_header(samples: Complexes, origin: int, end: int, peak: int, preamble: Any) -> int:
    """From the words around the one that starts at `peak`."""
    reach = MICROSECOND + simd.WIDTH - _EARLY_FINGERS
    preamble.awaited = peak + (_LEARNT - 1) * MICROSECOND + reach
    if preamble.awaited > end:
        return WAITING
    matched, quarters = np.empty(_MOST_WORDS, np.complex64), np.empty(_MOST_WORDS, np.uint8)
    gains, rake = np.empty(len(samples), np.float32), simd.scratch((len(samples),), np.complex64)
    _learn_rake(samples, peak - origin - _EARLY_FINGERS, gains, rake, matched)
    for n in range(_LEARNT):  # Squares have no data in them.
        matched[n] *= matched[n]
    twice, share = _likeliest_turn(matched[:_LEARNT], 0.0, math.pi, 8)
    step, failure = simd.phasor(twice / 2), HEADLESS if share > _STEADY else _NOTHING

    before = min(_BEFORE, (peak - preamble.floor) // MICROSECOND)
    first = peak - before * MICROSECOND
    carrier, line, bits, header_bits, is_short = 0j, 0, 0, -1, False
    for n in range(_MOST_WORDS):
        preamble.awaited = first + n * MICROSECOND + reach
        if preamble.awaited > end:
            return WAITING
        word = 0j
        for antenna in range(len(samples)):
            fingers = _despread(samples, antenna, first + n * MICROSECOND - origin - _EARLY_FINGERS)
            word += simd.total(fingers * gains[antenna] * rake[antenna])
        carrier *= step
        is_double = is_short and header_bits >= 0
        quarter = _nearest_quarter(word * carrier.conjugate(), is_double)
        matched[n], quarters[n] = word * QUARTER_TURNS[-quarter & 3], quarter
        carrier = _MEMORY * carrier + matched[n]
        dibit = DIBITS[(quarter - quarters[max(n - 1, 0)]) & 3]
        for place in range(1 + is_double):  # The newest bit is the highest, of 7 and of 48.
            bit = 1 if dibit >> place & 1 else 0
            bits = bits >> 1 | (bit ^ line >> 3 ^ line) % 2 << dsss.HEADER_BITS - 1
            line = line >> 1 | bit << dsss.SCRAMBLER_BITS - 1
            header_bits += header_bits >= 0
        if header_bits == dsss.HEADER_BITS:
            if dsss.header_crc(bits) != bits >> 32:
                break
            lasting = dsss.SHORT_PREAMBLE_US if is_short else dsss.LONG_PREAMBLE_US
            known = preamble.known = min(n + 1 - _SETTLING, lasting - _SETTLING, MOST_KNOWN)
            for m in range(known):
                preamble.quarters[m] = quarters[n + 1 - known + m]
            preamble.header, preamble.is_short, preamble.scrambler = bits, is_short, line
            preamble.end = first + (n + 1) * MICROSECOND
            preamble.turn = _likeliest_turn(matched[n + 1 - known : n + 1], twice / 2, 0.06, 4)[0]
            return FOUND
        if header_bits < 0:
            latest = bits >> dsss.HEADER_BITS - dsss.SFD_BITS - _SYNC_CHECKED
            is_short = latest == dsss.SHORT_SFD << _SYNC_CHECKED
            if is_short or latest == (dsss.LONG_SFD + 1 << _SYNC_CHECKED) - 1:
                header_bits = 0
            elif n >= before + dsss.HEADER_BITS + _GLIMPSED and not _may_be_sync(bits):
                break
    return failure


@simd.inlined
def _nearest_quarter(point: complex, has_four: bool) -> int:
    if has_four and abs(point.imag) > abs(point.real):
        return 1 if point.imag > 0 else 3
    return 0 if point.real >= 0 else 2


@simd.inlined
def _may_be_sync(bits: int) -> bool:
    """Whether those before the newest 16 are nearly all alike. One wrong word makes six of them wrong."""
    ones = 0
    for place in range(32):
        ones += bits >> place & 1
    return abs(ones - 16) >= 7


@simd.inlined
def _learn_rake(samples: Complexes, column: int, gains: Any, rake: simd.Vectors, matched: Complexes) -> None:
    """Every word has the same echoes, whatever its phase. So they are the words' principal component."""
    words, strongest = simd.scratch((len(samples), _LEARNT), np.complex64), -1.0
    for antenna in range(len(samples)):
        energy = 0.0
        for n in range(_LEARNT):
            fingers = words[antenna, n] = _despread(samples, antenna, column + n * MICROSECOND)
            energy += simd.total(wide_power(fingers))
        gains[antenna] = math.sqrt(_LEARNT / energy) if energy > 1e-70 else 0.0
        peak = 0.0
        for n in range(_LEARNT):
            words[antenna, n] *= gains[antenna]
            peak += simd.element(simd.power(words[antenna, n]), _EARLY_FINGERS)
        if peak > strongest:
            strongest = peak
            for n in range(_LEARNT):
                fingers = words[antenna, n]
                matched[n] = complex(
                    simd.element(fingers.real, _EARLY_FINGERS), simd.element(fingers.imag, _EARLY_FINGERS)
                )
    for _ in range(2):
        for antenna in range(len(samples)):
            rake[antenna] = simd.filled(0j)
            for n in range(_LEARNT):
                rake[antenna] += simd.conjugate(words[antenna, n]) * (matched[n] / _LEARNT)
        for n in range(_LEARNT):
            matched[n] = 0
            for antenna in range(len(samples)):
                matched[n] += simd.total(words[antenna, n] * rake[antenna])


@simd.subroutine
def _likeliest_turn(values: Complexes, centre: float, reach: float, vectors: int) -> tuple[float, float]:
    """The peak of their spectrum among so many vectors of turns, and its share of their power."""
    spacing = 2 * reach / (vectors * simd.WIDTH)
    best, highest = centre, -1.0
    for vector in range(vectors):
        lowest = centre - reach + vector * simd.WIDTH * spacing
        steps, total = simd.phasors(simd.columns(LANES, 0)[()] * spacing + lowest), simd.filled(0j)
        for value in values:
            total = total * steps + value
        for lane in range(simd.WIDTH):
            height = simd.element(simd.power(total), lane)
            if height > highest:
                best, highest = lowest + lane * spacing, height
    energy = 1e-30
    for value in values:
        energy += simd.squared(np.complex128(value))
    return best, highest / (len(values) * energy)
