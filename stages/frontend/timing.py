"""Where a frame starts and what its carrier offset is, from the long training field (17.3.3)."""

import math
from enum import Enum, auto

import numpy as np

from streamrx.stages.dot11.ofdm import FFT_SIZE, LEGACY_LONG_TRAINING, LEGACY_TONES
from streamrx.stages.frontend.detection import Candidate
from streamrx.stages.frontend.fourier import Tuning, angle_of, dft, spectra_of, squared
from streamrx.stages.frontend.history import History
from streamrx.stages.simd.kernel import (
    Complexes2,
    Complexes3,
    Floats1,
    OutComplexes1,
    OutComplexes3,
    OutFloats1,
    kernel,
)

LOOKAHEAD = 416
"""Samples needed after a candidate's position."""

_TRAINING = LEGACY_LONG_TRAINING.astype(np.float32)
_MIRRORED = _TRAINING[-np.arange(FFT_SIZE)]
_TONES = len(LEGACY_TONES)
_MIDDLE_ENDS, _MIDDLE_EARLY = np.array([256, 320]), np.full(2, 16)
_PERIOD_ENDS, _ON_TIME = np.array([189, 253, 317, 381]), np.zeros(4, np.int64)
_CLUSTER = 8
"""Taps that hold most of an indoor channel's energy."""
_SPAN = 12
_MIN_CONCENTRATION = 0.12
_MIN_REPETITION = 0.2


class Miss(Enum):
    NO_PREAMBLE = auto()
    SWAPPED = auto()
    """The preamble is there with I and Q swapped."""


def lock(history: History, candidate: Candidate) -> Tuning | Miss:
    """Confirm a candidate by its long training, and tune to it."""
    antennas = len(history.samples)
    dc, gain = np.empty(antennas, np.complex64), np.empty(antennas, np.float32)
    _level(history.samples, candidate.position + 64 - history.origin, dc, gain)
    tuning = Tuning(candidate.position, candidate.carrier, dc, gain)
    if _align(history, tuning, _TRAINING):
        return tuning
    if abs(candidate.carrier_beside_tone - candidate.carrier) * FFT_SIZE > 1:
        tuning = Tuning(candidate.position, candidate.carrier_beside_tone, dc, gain)
        if _align(history, tuning, _TRAINING):
            return tuning
    clear = candidate.periodicity > 0.6
    if clear and _align(history, Tuning(candidate.position, candidate.carrier, dc, gain), _MIRRORED):
        return Miss.SWAPPED
    return Miss.NO_PREAMBLE


def _align(history: History, tuning: Tuning, training: Floats1) -> bool:
    """The impulse response gives the start modulo 64; the two periods that agree best give the rest."""
    limit = tuning.start + LOOKAHEAD
    responses = spectra_of(history, tuning, _MIDDLE_ENDS, _MIDDLE_EARLY, limit)
    concentration, delay = _first_path(responses, _to_delays(responses, training))
    if concentration < _MIN_CONCENTRATION:
        return False
    tuning.start += delay
    responses = spectra_of(history, tuning, _PERIOD_ENDS, _ON_TIME, limit)
    repetition, period, turn = _best_pair(responses, _to_delays(responses, training))
    tuning.start += (period - 1) * FFT_SIZE
    tuning.carrier += turn / FFT_SIZE
    return repetition > _MIN_REPETITION


@kernel
def _level(samples: Complexes2, first: int, dc: OutComplexes1, gain: OutFloats1) -> None:
    count = 4 * FFT_SIZE
    for antenna in range(len(samples)):
        row = samples[antenna, first:]
        total, energy = 0j, 0.0
        for n in range(count):
            total += row[n]
            energy += squared(np.complex128(row[n]))
        dc[antenna] = total * (1 / count)
        varying = energy - squared(total) / count
        gain[antenna] = min(math.sqrt(count / varying), 1e37) if varying > 1e-12 * energy else 0.0


@kernel
def _to_delays(spectra: OutComplexes3, training: Floats1) -> int:
    """Turn spectra into conjugate impulse responses of unit energy, and count the antennas with any."""
    tones = np.empty(FFT_SIZE, np.complex64)
    live = 0
    for antenna in range(spectra.shape[1]):
        heard = False
        for window in range(len(spectra)):
            spectrum = spectra[window, antenna]
            # No tone may stand far above the others, so that narrow interference has little say.
            typical = np.float32(0)
            for k in range(FFT_SIZE):
                typical += (abs(spectrum[k].real) + abs(spectrum[k].imag)) * abs(training[k])
            ceiling = typical * np.float32(1.8 / _TONES)
            energy = np.float32(1e-30)
            for k in range(FFT_SIZE):
                real = min(max(spectrum[k].real, -ceiling), ceiling) * training[k]
                imag = min(max(spectrum[k].imag, -ceiling), ceiling) * training[k]
                tones[k] = complex(real, -imag)
                energy += real * real + imag * imag
            scale = np.float32(1 / math.sqrt(energy))
            for k in range(FFT_SIZE):
                tones[k] = complex(tones[k].real * scale, tones[k].imag * scale)
            dft(tones, 0, spectrum)
            heard |= typical > 0
        live += heard
    return max(live, 1)


@kernel
def _first_path(responses: Complexes3, live: int) -> tuple[float, int]:
    """How far the best cluster of taps stands out of noise, and the delay of its first strong tap."""
    profile = np.zeros(FFT_SIZE)
    for window in range(len(responses)):
        for antenna in range(responses.shape[1]):
            for tap in range(FFT_SIZE):
                profile[tap] += squared(responses[window, antenna, tap]) / len(responses)
    most, cluster = 0.0, 0
    for first in range(FFT_SIZE):
        energy = 0.0
        for tap in range(first, first + _CLUSTER):
            energy += profile[tap & 63]
        if energy > most:
            most, cluster = energy, first
    floor = (live - most) / (FFT_SIZE - _CLUSTER)
    peak = 0.0
    for tap in range(cluster, cluster + _CLUSTER):
        peak = max(peak, profile[tap & 63])
    first = cluster
    while profile[first & 63] < min(peak, floor + 0.3 * (peak - floor)):
        first += 1
    return (most - live * _CLUSTER / FFT_SIZE) / math.sqrt(live), (first + 32) % FFT_SIZE - 32


@kernel
def _best_pair(responses: Complexes3, live: int) -> tuple[float, int, float]:
    """The successive windows whose early taps agree best: how well, the first, and the turn between them."""
    best, first = 0j, 0
    for window in range(len(responses) - 1):
        match = 0j
        for antenna in range(responses.shape[1]):
            for tap in range(1, 1 + _SPAN):
                match += responses[window, antenna, tap] * responses[window + 1, antenna, tap].conjugate()
        if squared(match) > squared(best):
            best, first = match, window
    return math.sqrt(squared(best) / live), first, angle_of(best)
