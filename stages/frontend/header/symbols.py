"""Soft decisions on the BPSK symbols after the long training, and what they teach once decoded.

Spectra here are (2 + symbols, antennas, 64): the two periods of the long training come first.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages.decoders.viterbi import viterbi
from streamrx.stages.dot11 import ofdm
from streamrx.stages.dot11.coding import GENERATORS, MEMORY, bit_sources
from streamrx.stages.dot11.modes import legacy_mode
from streamrx.stages.dot11.ofdm import FFT_SIZE
from streamrx.stages.frontend.arrays import Bits1, Doubles, Doubles1, Doubles2, OutDoubles1, OutDoubles2
from streamrx.stages.frontend.fourier import angle_of, dft, phasor, squared
from streamrx.stages.frontend.header.noise import Noise, noise_of
from streamrx.stages.simd.kernel import (
    Bits,
    Complexes,
    Complexes1,
    Complexes2,
    Complexes3,
    Floats,
    OutComplexes2,
    OutFloats2,
    kernel,
)

ENDS = np.array([256, 320, 400, 480, 560])
"""Where the two training periods and three signal symbols end."""

_TIMES = ENDS - 288.0
_TRAINING = ofdm.LEGACY_LONG_TRAINING
_DATA, _PILOTS = ofdm.LEGACY_DATA_TONES % FFT_SIZE, ofdm.PILOT_TONES % FFT_SIZE
_PILOT_SIGNS = ofdm.legacy_pilots(0, 1)[0, 0].astype(np.float64)  # The same in all three symbols.
_SOURCES = bit_sources(legacy_mode(6))[0, 0].astype(np.int64)
_CODED = len(_DATA)
_OCCUPIED = len(ofdm.LEGACY_TONES) / FFT_SIZE
_MAX_PEAK = 3.5
_TURN_STEP, _TURN_STEPS = 1 / 2048, 16
"""The residual carrier offsets that are tried, in radians a sample."""


class Combiner(NamedTuple):
    weights: Complexes
    """conj(H) / noise: (antennas, 64)."""
    gains: Doubles
    """The SNR after combining: (64,)."""
    snrs: Doubles
    """Each antenna's SNR."""


class SoftSymbols(NamedTuple):
    layout: int
    """The likeliest row of the axes given."""
    margin: float
    """Its lead over the first row, about 1 for each symbol that is clearly on the other axis."""
    values: Floats
    """(symbols, 48) in the encoder's order: near +1 or -1 on a tone of mean strength."""

    def decode(self, first: int, symbols: int) -> Bits:
        return viterbi(12 * self.values[first : first + symbols].reshape(-1, 2))


class Fit(NamedTuple):
    noise: Noise
    carrier: float
    """What is left of the carrier offset, in radians a sample."""
    carrier_variance: float
    presence: float
    """The weakest signal symbol's amplitude along its decoded points, relative to the training's."""


def combiner_of(spectra: Complexes) -> Combiner:
    """Maximum-ratio weights, from a channel estimate whose weak taps are shrunk away."""
    antennas = spectra.shape[1]
    differences = np.empty((antennas, FFT_SIZE))
    _differences(spectra, differences)
    noise = noise_of(differences, 1)
    combiner = Combiner(np.empty((antennas, FFT_SIZE), np.complex64), np.zeros(FFT_SIZE), np.zeros(antennas))
    _weigh(spectra, noise.white, noise.narrow, *combiner)
    return combiner


def soft_symbols(spectra: Complexes, combiner: Combiner, layouts: Complexes) -> SoftSymbols:
    """Choose among layouts (choices, symbols), which give each symbol's axis as 1 or j."""
    values = np.empty((layouts.shape[1], _CODED), np.float32)
    return SoftSymbols(*_demodulate(spectra, combiner.weights, combiner.gains, layouts, values), values)


def fit_of(spectra: Complexes, combiner: Combiner, bits: Bits, axes: Complexes) -> Fit:
    """Take the symbols that carry `bits` on `axes` as further training."""
    residuals = np.zeros((spectra.shape[1], FFT_SIZE))
    carrier, variance, presence = _fit(spectra, combiner.weights, combiner.gains, bits, axes, residuals)
    return Fit(noise_of(residuals, 1 + len(axes)), carrier, variance, presence)


@kernel
def _differences(spectra: Complexes3, differences: OutDoubles2) -> None:
    for antenna in range(spectra.shape[1]):
        for k in range(FFT_SIZE):
            differences[antenna, k] = squared(spectra[1, antenna, k] - spectra[0, antenna, k]) / 2


@kernel
def _weigh(
    spectra: Complexes3,
    white: Doubles1,
    narrow: Doubles2,
    weights: OutComplexes2,
    gains: OutDoubles1,
    snrs: OutDoubles1,
) -> None:
    antennas = len(weights)
    tones, taps = np.empty(FFT_SIZE, np.complex64), np.empty((antennas, FFT_SIZE), np.complex64)
    usable = np.empty((antennas, FFT_SIZE), np.bool_)
    # Antennas share the shape of the delay profile, but each has its own strength. Both are over noise.
    profile, shape = np.zeros(FFT_SIZE), np.empty(FFT_SIZE)
    strengths, total = np.zeros(antennas), 1e-30
    for antenna in range(antennas):
        typical = 0.0
        for k in range(FFT_SIZE):
            tones[k] = (spectra[0, antenna, k] + spectra[1, antenna, k]).conjugate() * (_TRAINING[k] / 2)
            typical += math.sqrt(squared(tones[k])) / (_OCCUPIED * FFT_SIZE)
        for k in range(FFT_SIZE):
            # Interference right on a tone repeats as the training does, but no echo could lift it so.
            usable[antenna, k] = _TRAINING[k] != 0 and squared(tones[k]) <= (_MAX_PEAK * typical) ** 2
            tones[k] *= np.float32(usable[antenna, k])
        dft(tones, 0, taps[antenna])
        tap_noise = white[antenna] * _OCCUPIED / 2
        for tap in range(FFT_SIZE):
            profile[tap] += squared(taps[antenna, tap]) / tap_noise
    doubt = antennas + math.sqrt(antennas)
    for tap in range(FFT_SIZE):
        local = (profile[(tap - 1) & 63] + 4 * profile[tap] + profile[(tap + 1) & 63]) / 6
        shape[tap] = max(0.0, local - doubt)
        for antenna in range(antennas):
            excess = 2 * squared(taps[antenna, tap]) / (white[antenna] * _OCCUPIED) - 1
            strengths[antenna] += shape[tap] * excess
        total += shape[tap] ** 2
    for antenna in range(antennas):
        for tap in range(FFT_SIZE):
            snr = shape[tap] * max(0.0, strengths[antenna]) / total
            taps[antenna, tap] = taps[antenna, tap].conjugate() * (snr / (1 + snr))
        dft(taps[antenna], 0, tones)
        for k in range(FFT_SIZE):
            weight = usable[antenna, k] / max(white[antenna], narrow[antenna, k])
            weights[antenna, k] = tones[k].conjugate() * weight
            gains[k] += squared(tones[k]) * weight
            snrs[antenna] += squared(tones[k]) * weight / (_OCCUPIED * FFT_SIZE)


@kernel
def _demodulate(
    spectra: Complexes3, weights: Complexes2, gains: Doubles1, layouts: Complexes2, values: OutFloats2
) -> tuple[int, float]:
    """Find the layout and the residual carrier offset together, by the pilots and the squared points."""
    symbols = len(values)
    combined = np.zeros((symbols, FFT_SIZE), np.complex128)
    pilots, squares = np.zeros(symbols, np.complex128), np.zeros(symbols, np.complex128)
    total_gain, full_lead = 1e-30, 1e-30
    for i in range(_CODED):
        gain = gains[_DATA[i]]
        total_gain += gain
        full_lead += 2 * gain**2 / (1 + 2 * gain)
    for symbol in range(symbols):
        for antenna in range(len(weights)):
            for k in range(FFT_SIZE):
                combined[symbol, k] += spectra[2 + symbol, antenna, k] * weights[antenna, k]
        for i in range(len(_PILOTS)):
            pilots[symbol] += combined[symbol, _PILOTS[i]] * _PILOT_SIGNS[i]
        for k in _DATA:
            squares[symbol] += combined[symbol, k] * combined[symbol, k] * (1 / (1 + 2 * gains[k]))

    best, first_best, layout, carrier = -math.inf, -math.inf, 0, 0.0
    turns = np.empty(symbols, np.complex128)
    for step in range(-_TURN_STEPS, _TURN_STEPS + 1):
        trial = step * _TURN_STEP
        shared = -((trial * FFT_SIZE) ** 2) * total_gain / 2
        for symbol in range(symbols):
            turns[symbol] = phasor(-trial * _TIMES[2 + symbol])
            shared += 2 * (pilots[symbol] * turns[symbol]).real
        for choice in range(len(layouts)):
            likelihood = shared
            for symbol in range(symbols):
                turn = turns[symbol] * layouts[choice, symbol]
                likelihood += (squares[symbol] * turn * turn).real
            if choice == 0:
                first_best = max(first_best, likelihood)
            if likelihood > best:
                best, layout, carrier = likelihood, choice, trial

    for symbol in range(symbols):
        turn = phasor(-carrier * _TIMES[2 + symbol]) * layouts[layout, symbol].conjugate()
        for i in range(_CODED):
            value = (combined[symbol, _DATA[i]] * turn).real * _CODED / total_gain
            values[symbol, _SOURCES[i]] = min(max(value, -4.0), 4.0)
    return layout, (best - first_best) / full_lead


@kernel
def _fit(
    spectra: Complexes3,
    weights: Complexes2,
    gains: Doubles1,
    bits: Bits1,
    axes: Complexes1,
    residuals: OutDoubles2,
) -> tuple[float, float, float]:
    coded = np.empty(2 * len(bits))
    register = 0
    for n in range(len(bits)):
        register = register >> 1 | int(bits[n]) << MEMORY
        for output in range(2):
            taps = register & GENERATORS[output]
            taps ^= taps >> 4
            taps ^= taps >> 2
            coded[2 * n + output] = 2 * ((taps ^ taps >> 1) & 1) - 1
    count = 2 + len(axes)
    # Each row takes its symbol's points, and then its common phase, off the spectrum.
    undo = np.zeros((count, FFT_SIZE), np.complex128)
    total_gain = 1e-30
    for k in range(FFT_SIZE):
        undo[0, k] = undo[1, k] = _TRAINING[k]
        total_gain += gains[k]
    for symbol in range(len(axes)):
        for i in range(_CODED):
            undo[2 + symbol, _DATA[i]] = axes[symbol].conjugate() * coded[symbol * _CODED + _SOURCES[i]]
        for i in range(len(_PILOTS)):
            undo[2 + symbol, _PILOTS[i]] = _PILOT_SIGNS[i]

    mean_time = spread = moment = phase = 0.0
    presence, training_amplitude = math.inf, 1e-30
    for row in range(count):
        mean_time += _TIMES[row] / count
    for row in range(count):
        match = 0j
        for antenna in range(len(weights)):
            for k in range(FFT_SIZE):
                match += spectra[row, antenna, k] * weights[antenna, k] * undo[row, k]
        phase += angle_of(match * phasor(-phase))
        moment += phase * (_TIMES[row] - mean_time)
        spread += (_TIMES[row] - mean_time) ** 2
        if row < 2:
            training_amplitude += math.sqrt(squared(match)) / 2
        else:
            presence = min(presence, math.sqrt(squared(match)) / training_amplitude)
        turn = phasor(-phase)
        for k in range(FFT_SIZE):
            undo[row, k] *= turn
    for antenna in range(len(weights)):
        for k in range(FFT_SIZE):
            total, energy = 0j, 0.0
            for row in range(count):
                estimate = spectra[row, antenna, k] * undo[row, k]
                total += estimate
                energy += squared(estimate)
            if weights[antenna, k]:
                residuals[antenna, k] = (energy - squared(total) / count) / (count - 1)
            else:
                residuals[antenna, k] = energy / count
    return moment / spread, 1 / (2 * total_gain * spread), presence
