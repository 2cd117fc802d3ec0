"""Where a frame starts and what its carrier offset is, from the long training field (17.3.3)."""

import math
from enum import Enum, auto

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.frontend.fourier import legacy_dft, spectra_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.search.detection import THRESHOLD, Candidate
from streamrx.stages.phy.ofdm import L_LTF, L_LTF_ENDS, LEGACY_FFT, LEGACY_PLAN, LEGACY_TONES

LOOKAHEAD = 416
"""Samples needed after a candidate's position."""

_TRAINING = L_LTF.astype(np.float32)
_MIRRORED = _TRAINING[-np.arange(LEGACY_FFT)]
_OCCUPIED = np.abs(_TRAINING)
_TONES = len(LEGACY_TONES)
_MIDDLE_ENDS, _MIDDLE_EARLY = np.array(L_LTF_ENDS), np.full(2, 16)
_PERIOD_ENDS, _ON_TIME = np.array([189, 253, 317, 381]), np.zeros(4, np.int64)
_LEVEL_SAMPLES = 256
_NARROWBAND, _NARROWBAND_LAG = 0.75, 4
"""A correlation over so many samples that no OFDM frame reaches. Over one sample, a deep fade does."""
_CLUSTER = 8
"""Taps that hold most of an indoor channel's energy."""
_SPAN = 12
_MIN_CONCENTRATION = 0.12
_MIN_REPETITION = 0.2
_MIN_SWAPPED_REPETITION = 0.45


class Miss(Enum):
    NO_PREAMBLE = auto()
    SWAPPED = auto()
    """The preamble is there with I and Q swapped."""


def lock(history: History, candidate: Candidate) -> Tuning | Miss:
    """Confirm a candidate by its long training, and tune to it."""
    dc, gain, live, diversity = _levels_at(history, candidate.position)
    if candidate.periodicity * math.sqrt(diversity) < 0.85 * THRESHOLD:
        return Miss.NO_PREAMBLE
    attempts = [(candidate.cfo, _TRAINING)]
    if abs(candidate.cfo_beside_tone - candidate.cfo) * LEGACY_FFT > 1:
        attempts.append((candidate.cfo_beside_tone, _TRAINING))
    if candidate.periodicity > 0.6:
        attempts.append((candidate.cfo, _MIRRORED))
    for cfo, training in attempts:
        if tuning := _aligned(history, Tuning(candidate.position, cfo, dc, gain), training, live, diversity):
            return tuning if training is _TRAINING else Miss.SWAPPED
    return Miss.NO_PREAMBLE


def levelled(history: History, start: int, cfo: float) -> Tuning:
    """For a frame whose start and carrier offset are known."""
    return Tuning(start, cfo, *_levels_at(history, start)[:2])


def first_stream_delay(channel: Complexes, longest: int) -> int:
    """How much later than it seemed a frame began, from its first stream's channel on the legacy tones.

    The legacy fields' cyclic shifts look like early paths, but this stream has none (Table 19-10).
    `channel` is (antennas, 64), and is overwritten.
    """
    concentration, delay = _first_path(channel[None], _OCCUPIED)
    return delay if concentration > _MIN_CONCENTRATION * len(channel) and 0 < delay <= longest else 0


def _levels_at(history: History, start: int) -> tuple[Complexes, Floats, int, float]:
    antennas, first = len(history.samples), start + history.scale * LEGACY_FFT - history.origin
    dc, gain = np.empty(antennas, np.complex64), np.empty(antennas, np.float32)
    return dc, gain, *_level(history.samples, first, history.scale * _LEVEL_SAMPLES, dc, gain)


def _aligned(
    history: History, tuning: Tuning, training: Floats, live: int, diversity: float
) -> Tuning | None:
    """The impulse response gives the start modulo 64; the two periods that agree best give the rest."""
    limit = tuning.start + LOOKAHEAD
    significance = math.sqrt(diversity) / live
    responses = spectra_of(history, tuning, LEGACY_PLAN, _MIDDLE_ENDS, _MIDDLE_EARLY, limit)
    concentration, delay = _first_path(responses, training)
    if concentration * significance < _MIN_CONCENTRATION:
        return None
    tuning = tuning._replace(start=tuning.start + delay)
    responses = spectra_of(history, tuning, LEGACY_PLAN, _PERIOD_ENDS, _ON_TIME, limit)
    repetition, period, turn = _best_pair(responses, training)
    if training is _MIRRORED:  # Nothing checks this verdict later.
        repeats = repetition > _MIN_SWAPPED_REPETITION * live
    else:
        repeats = repetition * significance > _MIN_REPETITION
    start = tuning.start + (period - 1) * LEGACY_FFT
    return Tuning(start, tuning.cfo + turn / LEGACY_FFT, tuning.dc, tuning.gain) if repeats else None


@simd.kernel
def _level(
    samples: simd.Complexes2, first: int, count: int, dc: simd.OutComplexes1, gain: simd.OutFloats1
) -> tuple[int, float]:
    """Set each antenna's mean and gain. Count those that vary, and how many independent ones they equal.

    The latter is zero where all hear a narrowband signal, such as Bluetooth, which is nearly periodic.
    """
    live, coupling, wide = 0, 1e-30, False
    for antenna in range(len(samples)):
        row = samples[antenna, first:]
        total, energy, lagged = 0j, 0.0, 0j
        for n in range(count):
            sample = np.complex128(row[n])
            total += sample
            energy += simd.squared(sample)
            lagged += row[n + _NARROWBAND_LAG] * sample.conjugate()
        dc[antenna] = total * (1 / count)
        varying = energy - simd.squared(total) / count
        gain[antenna] = 0
        if varying <= 1e-12 * energy:
            continue
        gain[antenna] = min(math.sqrt(count / varying), 1e37)
        live, coupling = live + 1, coupling + 1
        wide |= simd.squared(lagged - simd.squared(total) / count) < (_NARROWBAND * varying) ** 2
        for other in range(antenna):
            other_row, product = samples[other, first:], 0j
            for n in range(count):
                product += np.complex128(row[n]) * other_row[n].conjugate()
            product = (product - total * dc[other].conjugate()) * gain[antenna] * gain[other]
            # The power 1.5 discounts the little that a weak preamble has in common across antennas.
            coupling += 2 * min(simd.squared(product) / count**2, 1.0) ** 1.5
    return live, live * live / coupling if wide else 0.0


@simd.inlined
def _to_delays(spectra: Complexes, training: Floats) -> None:
    """Turn spectra into conjugate impulse responses of unit energy."""
    tones = np.empty(LEGACY_FFT, np.complex64)
    for antenna in range(spectra.shape[1]):
        for window in range(len(spectra)):
            spectrum = spectra[window, antenna]
            # No tone may stand far above the others, so that narrow interference has little say.
            ceiling = np.float32(np.inf)
            for _ in range(3):
                total = np.float32(0)
                for k in range(LEGACY_FFT):
                    size = min(abs(spectrum[k].real), ceiling) + min(abs(spectrum[k].imag), ceiling)
                    total += size * abs(training[k])
                ceiling = total * np.float32(1.3 / _TONES)
            energy = np.float32(0.01 * LEGACY_FFT)  # Silence stays silent.
            for k in range(LEGACY_FFT):
                real = min(max(spectrum[k].real, -ceiling), ceiling) * training[k]
                imag = min(max(spectrum[k].imag, -ceiling), ceiling) * training[k]
                tones[k] = complex(real, -imag)
                energy += real * real + imag * imag
            scale = np.float32(1 / math.sqrt(energy))
            for k in range(LEGACY_FFT):
                tones[k] = complex(tones[k].real * scale, tones[k].imag * scale)
            legacy_dft(tones, spectrum)


@simd.kernel
def _first_path(responses: simd.OutComplexes3, training: simd.Floats1) -> tuple[float, int]:
    """How far the best cluster of taps stands out of noise, and the delay of its first strong tap."""
    _to_delays(responses, training)
    profile, total = np.zeros(LEGACY_FFT), 0.0
    for window in range(len(responses)):
        for antenna in range(responses.shape[1]):
            for tap in range(LEGACY_FFT):
                profile[tap] += simd.squared(responses[window, antenna, tap]) / len(responses)
    most, cluster = 0.0, 0
    for first in range(LEGACY_FFT):
        total += profile[first]
        energy = 0.0
        for tap in range(first, first + _CLUSTER):
            energy += profile[tap % LEGACY_FFT]
        if energy > most:
            most, cluster = energy, first
    floor = (total - most) / (LEGACY_FFT - _CLUSTER)
    peak = 0.0
    for tap in range(cluster, cluster + _CLUSTER):
        peak = max(peak, profile[tap % LEGACY_FFT])
    first = cluster
    while profile[first % LEGACY_FFT] < min(peak, floor + 0.3 * (peak - floor)):
        first += 1
    return most - total * _CLUSTER / LEGACY_FFT, (first + LEGACY_FFT // 2) % LEGACY_FFT - LEGACY_FFT // 2


@simd.kernel
def _best_pair(responses: simd.OutComplexes3, training: simd.Floats1) -> tuple[float, int, float]:
    """The successive windows whose early taps agree best: how well, the first, and the turn between them."""
    _to_delays(responses, training)
    best, first = 0j, 0
    for window in range(len(responses) - 1):
        match = 0j
        for antenna in range(responses.shape[1]):
            for tap in range(LEGACY_FFT):
                # What repeats at every delay alike, as a tone does, counts for nothing.
                weight = 1.0 if 1 <= tap <= _SPAN else -_SPAN / (LEGACY_FFT - _SPAN)
                match += (
                    responses[window, antenna, tap] * responses[window + 1, antenna, tap].conjugate() * weight
                )
        if simd.squared(match) > simd.squared(best):
            best, first = match, window
    return math.sqrt(simd.squared(best)), first, simd.angle_of(best)
