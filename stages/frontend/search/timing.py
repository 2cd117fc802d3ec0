"""Where a frame starts and what its carrier offset is, from the long training field (17.3.3)."""

import math
from enum import Enum, auto
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.frontend.fourier import (
    ROWS,
    bounded,
    eight,
    eight_of,
    new_rows,
    set_ramp,
    transform_rows,
    transform_window,
)
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.search.detection import THRESHOLD, Candidate
from streamrx.stages.phy.ofdm import L_LTF, L_LTF_ENDS, LEGACY_FFT, LEGACY_TONES

LOOKAHEAD = 416
"""Samples needed after a candidate's position."""
FURTHEST = 96
"""How far a start can lie from that position."""

_TRAINING = L_LTF.astype(np.float32)
_MIRRORED = _TRAINING[-np.arange(LEGACY_FFT)]
_OCCUPIED = np.abs(_TRAINING)
_TONES = len(LEGACY_TONES)
_EARLY = 16
"""Two windows that lie so many samples before the periods are inside the field for any likely start."""
_FIRST_WINDOW, _WINDOWS = 125, 4
"""Successive windows, of which two hold the periods, three samples early."""
_LEVEL_SAMPLES = 256
_NARROW_CORRELATION, _NARROWBAND_LAG = 0.75, 4
"""A correlation over so many samples that no OFDM frame reaches. Over one sample, a deep fade does."""
_CLUSTER = 8
"""Taps that hold most of an indoor channel's energy."""
_SPAN = 12
_PAIR_WEIGHTS = np.full(LEGACY_FFT, -_SPAN / (LEGACY_FFT - _SPAN), np.float32)
"""By tap. What repeats at every delay alike, as a tone does, counts for nothing."""
_PAIR_WEIGHTS[1 : _SPAN + 1] = 1
_MIN_CONCENTRATION = 0.12
_MIN_REPETITION = 0.2
_MIN_SWAPPED_REPETITION = 0.45
UNMISTAKABLE = 0.6
"""A periodicity that neither noise nor data reach. From there on, the mirrored training is tried too."""

LOCKED, UNLOCKED, MIRRORED, NARROWBAND = range(4)
"""What `lock_at` makes of a candidate."""
new_profile = simd.registers((ROWS,), np.float32, ROWS)
_new_matches = simd.registers((_WINDOWS - 1,), np.complex64, ROWS)


class Miss(Enum):
    NO_PREAMBLE = auto()
    SWAPPED = auto()
    """The preamble is there with I and Q swapped."""


def lock(history: History, candidate: Candidate) -> Tuning | Miss:
    """Confirm a candidate by its long training, and tune to it."""
    dc, gain = np.empty(len(history.samples), np.complex64), np.empty(len(history.samples), np.float32)
    verdict, start, cfo = _lock(
        history.samples, candidate.position - history.origin, *candidate[1:], dc, gain
    )
    if verdict == LOCKED:
        return Tuning(history.origin + start, cfo, dc, gain)
    return Miss.SWAPPED if verdict == MIRRORED else Miss.NO_PREAMBLE


def levelled(history: History, start: int, cfo: float) -> Tuning:
    """For a frame whose start and carrier offset are known."""
    dc, gain = np.empty(len(history.samples), np.complex64), np.empty(len(history.samples), np.float32)
    _levels(history.samples, start - history.origin, history.scale, dc, gain)
    return Tuning(start, cfo, dc, gain)


def first_stream_delay(channel: Complexes, longest: int) -> int:
    """How much later than it seemed a frame began, from its first stream's channel on the legacy tones.

    The legacy fields' cyclic shifts look like early paths, but this stream has none (Table 19-10).
    `channel` is (antennas, 64).
    """
    return _first_stream_delay(channel, longest)


@simd.kernel
def _lock(
    samples: simd.Complexes2,
    position: int,
    periodicity: float,
    cfo: float,
    cfo_beside_tone: float,
    dc: simd.OutComplexes1,
    gain: simd.OutFloats1,
) -> tuple[int, int, float]:
    return lock_at(samples, Candidate(position, periodicity, cfo, cfo_beside_tone), dc, gain)


@simd.kernel
def _levels(
    samples: simd.Complexes2, start: int, scale: int, dc: simd.OutComplexes1, gain: simd.OutFloats1
) -> None:
    _level(samples, start + scale * LEGACY_FFT, scale * _LEVEL_SAMPLES, dc, gain)


@simd.kernel
def _first_stream_delay(channel: simd.Complexes2, longest: int) -> int:
    rows, profile = new_rows(), new_profile()
    clear(profile)
    for antenna in range(len(channel)):
        for row in range(ROWS):
            rows[row] = eight(channel, ROWS * row)[antenna]
        add_channel(rows, profile)
    return stream_delay(profile, len(channel), longest)


@simd.subroutine
def lock_at(samples: Complexes, candidate: Candidate, dc: Complexes, gain: Floats) -> tuple[int, int, float]:
    """As `lock`, in columns of `samples`. Sets `dc` and `gain`; returns a verdict, the start and the cfo."""
    position, periodicity, cfo, cfo_beside_tone = candidate
    live, diversity = _level(samples, position + LEGACY_FFT, _LEVEL_SAMPLES, dc, gain)
    if periodicity * math.sqrt(diversity) < 0.85 * THRESHOLD:
        return UNLOCKED if diversity else NARROWBAND, position, cfo
    significance = math.sqrt(diversity) / live
    for is_due, trial, training, least, verdict in (
        (True, cfo, _TRAINING, _MIN_REPETITION / significance, LOCKED),
        (
            abs(cfo_beside_tone - cfo) * LEGACY_FFT > 1,
            cfo_beside_tone,
            _TRAINING,
            _MIN_REPETITION / significance,
            LOCKED,
        ),
        # Nothing checks this verdict later.
        (periodicity > UNMISTAKABLE, cfo, _MIRRORED, _MIN_SWAPPED_REPETITION * live, MIRRORED),
    ):
        if is_due:
            repetition, start, refined = _align(samples, position, trial, dc, gain, training, significance)
            if repetition > least:
                return verdict, start, refined
    return UNLOCKED, position, cfo


@simd.inlined
def _align(
    samples: Complexes,
    start: int,
    cfo: float,
    dc: Complexes,
    gain: Floats,
    training: Floats,
    significance: float,
) -> tuple[float, int, float]:
    """How well the long training repeats, the start and the carrier offset.

    The impulse response gives the start modulo 64. The successive windows whose early taps agree best give
    the rest, and the turn between them corrects the carrier offset.
    """
    ramp, taps, earlier, profile = new_rows(), new_rows(), new_rows(), new_profile()
    set_ramp(ramp, cfo)
    clear(profile)
    for antenna in range(len(samples)):
        for end in L_LTF_ENDS:
            transform_window(
                samples, antenna, start + end - _EARLY - LEGACY_FFT, dc[antenna], gain[antenna], ramp, taps
            )
            _to_delays(taps, training)
            for row in range(ROWS):
                profile[row] += simd.power(taps[row]) * (1 / len(L_LTF_ENDS))
    concentration, tap = _first_path(profile)
    if not concentration * significance >= _MIN_CONCENTRATION:
        return 0.0, start, cfo
    start += _signed(tap - _EARLY)

    matches = _new_matches()
    for pair in range(_WINDOWS - 1):
        matches[pair] = eight_of(0j)
    for antenna in range(len(samples)):
        for window in range(_WINDOWS):
            first = start + _FIRST_WINDOW + window * LEGACY_FFT
            transform_window(samples, antenna, first, dc[antenna], gain[antenna], ramp, taps)
            _to_delays(taps, training)
            for row in range(ROWS):
                if window:
                    matches[window - 1] += earlier[row] * simd.conjugate(taps[row])
                earlier[row] = taps[row] * eight(_PAIR_WEIGHTS, ROWS * row)[()]
    best, best_pair = 0j, 0
    for pair in range(_WINDOWS - 1):
        match = np.complex128(simd.total(matches[pair]))
        if simd.squared(match) > simd.squared(best):
            best, best_pair = match, pair
    turn = simd.angle_of(best * simd.phasor(-cfo * LEGACY_FFT))
    return math.sqrt(simd.squared(best)), start + (best_pair - 1) * LEGACY_FFT, cfo + turn / LEGACY_FFT


@simd.inlined
def _level(samples: Complexes, first: int, count: int, dc: Complexes, gain: Floats) -> tuple[int, float]:
    """Set each antenna's mean and gain. Count those that vary, and how many independent ones they equal.

    The latter is zero where all hear a narrowband signal, such as Bluetooth, which is nearly periodic.
    """
    live, coupling, wide = 0, 1e-30, False
    for antenna in range(len(samples)):
        row = samples[antenna, first:]
        total, energy, lagged = _moments(row, row[_NARROWBAND_LAG:], count)
        dc[antenna] = total * (1 / count)
        varying = energy - simd.squared(total) / count
        gain[antenna] = 0
        if not varying > 1e-12 * energy:
            continue
        gain[antenna] = min(math.sqrt(count / varying), 1e37)
        live, coupling = live + 1, coupling + 1
        wide |= simd.squared(lagged) < (_NARROW_CORRELATION * varying) ** 2
        for other in range(antenna):
            product = _moments(row, samples[other, first:], count)[2] * gain[antenna] * gain[other]
            # The power 1.5 discounts the little that a weak preamble has in common across antennas.
            coupling += 2 * min(simd.squared(product) / count**2, 1.0) ** 1.5
    return live, live * live / coupling if wide else 0.0


@simd.inlined
def _moments(x: Complexes, y: Complexes, count: int) -> tuple[complex, float, complex]:
    """The sums of x, of |x|^2, and of x conj(y) with their means out. `count` is a multiple of eight."""
    real = imag = other_real = other_imag = squares = along = across = simd.widened(eight_of(0.0))
    for n in range(0, count, ROWS):
        first, second = eight(x, n)[()], eight(y, n)[()]
        a, b = simd.widened(first.real), simd.widened(first.imag)
        c, d = simd.widened(second.real), simd.widened(second.imag)
        real, imag, other_real, other_imag = real + a, imag + b, other_real + c, other_imag + d
        squares, along, across = squares + a * a + b * b, along + a * c + b * d, across + b * c - a * d
    total = complex(simd.total(real), simd.total(imag))
    of_means = total * complex(simd.total(other_real), -simd.total(other_imag)) * (1 / count)
    return total, simd.total(squares), complex(simd.total(along), simd.total(across)) - of_means


@simd.subroutine
def _to_delays(rows: simd.Vectors, training: Floats) -> None:
    """Turn a spectrum into a conjugate impulse response of unit energy."""
    for row in range(ROWS):
        rows[row] = simd.conjugate(rows[row]) * eight(training, ROWS * row)[()]
    # No tone may stand far above the others, so that narrow interference has little say.
    ceiling: Any = np.float32(np.inf)
    for _ in range(3):
        real = imag = eight_of(0.0)
        for row in range(ROWS):
            real += min(simd.magnitude(rows[row].real), ceiling)
            imag += min(simd.magnitude(rows[row].imag), ceiling)
        ceiling = simd.total(real + imag) * np.float32(1.3 / _TONES)
    energy = eight_of(0.01 * ROWS)  # Silence stays silent.
    for row in range(ROWS):
        rows[row] = bounded(rows[row], ceiling)
        energy += simd.power(rows[row])
    scale = 1 / math.sqrt(simd.total(energy))
    transform_rows(rows)
    for row in range(ROWS):
        rows[row] *= scale


@simd.inlined
def clear(profile: simd.Vectors) -> None:
    for row in range(ROWS):
        profile[row] = eight_of(0.0)


@simd.inlined
def add_channel(rows: simd.Vectors, profile: simd.Vectors) -> None:
    """Add the power of each tap of one antenna's channel to a delay profile. `rows` is overwritten."""
    _to_delays(rows, _OCCUPIED)
    for row in range(ROWS):
        profile[row] += simd.power(rows[row])


@simd.inlined
def stream_delay(profile: simd.Vectors, antennas: int, longest: int) -> int:
    """As `first_stream_delay`, from the profile of so many antennas."""
    concentration, tap = _first_path(profile)
    return tap if concentration > _MIN_CONCENTRATION * antennas and 0 < _signed(tap) <= longest else 0


@simd.subroutine
def _first_path(profile: simd.Vectors) -> tuple[float, int]:
    """How far the best cluster of taps stands out of noise, and its first strong tap."""
    total = energy = 0.0
    for row in range(ROWS):
        total += simd.total(profile[row])
    for tap in range(_CLUSTER):
        energy += _at(profile, tap)
    most, cluster = 0.0, 0
    for first in range(LEGACY_FFT):
        if energy > most:
            most, cluster = energy, first
        energy += _at(profile, first + _CLUSTER) - _at(profile, first)
    floor = (total - most) / (LEGACY_FFT - _CLUSTER)
    peak = 0.0
    for tap in range(cluster, cluster + _CLUSTER):
        peak = max(peak, _at(profile, tap))
    first = cluster
    while _at(profile, first) < min(peak, floor + 0.3 * (peak - floor)):
        first += 1
    return most - total * _CLUSTER / LEGACY_FFT, first % LEGACY_FFT


@simd.inlined
def _at(profile: simd.Vectors, tap: int) -> float:
    return np.float64(simd.element(profile[tap % LEGACY_FFT // ROWS], tap % ROWS))


@simd.inlined
def _signed(tap: int) -> int:
    return (tap + LEGACY_FFT // 2) % LEGACY_FFT - LEGACY_FFT // 2
