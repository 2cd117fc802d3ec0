"""Soft decisions on the BPSK symbols after the long training, and the noise that they show once decoded.

Spectra here are (2 + symbols, antennas, 64): the two periods of the long training come first.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Complexes, Doubles, Floats
from streamrx.stages.codes.bcc.decoder import viterbi
from streamrx.stages.codes.bits import GENERATORS, MEMORY
from streamrx.stages.frontend.fourier import legacy_dft
from streamrx.stages.phy.legacy import SIG_RATE, legacy_format
from streamrx.stages.phy.ofdm import (
    L_LTF,
    L_LTF_ENDS,
    LEGACY_FFT,
    LEGACY_PILOTS,
    LEGACY_PLAN,
    LEGACY_TONES,
    SIG_ENDS,
    TonePlan,
)
from streamrx.stages.phy.ppdu import Axes

FLOOR = 1e-6
"""Relative to the preamble's power, so that no SNR is much above 60 dB."""
EARLY = 3
"""Samples by which the windows of the legacy fields lie before their ends."""

_TONES = LEGACY_TONES % LEGACY_FFT
_COUNT = len(_TONES)

ENDS = np.array([*L_LTF_ENDS, *SIG_ENDS])
"""Where the two training periods and three signal symbols end."""

_TIMES = ENDS - np.mean(L_LTF_ENDS)
_DATA, _PILOTS = LEGACY_PLAN.data_tones % LEGACY_FFT, LEGACY_PLAN.pilot_tones % LEGACY_FFT
_PILOT_SIGNS = LEGACY_PILOTS[0, 0].astype(np.float64)  # The same in all three symbols.
_SOURCES = legacy_format(SIG_RATE).code.sources[0, 0].astype(np.int64)
_CODED = len(_DATA)
_OCCUPIED = len(LEGACY_TONES) / LEGACY_FFT
_TONE_POWERS = np.fft.fftfreq(LEGACY_FFT, 1 / LEGACY_FFT) ** np.arange(3)[:, None]
_MAX_PEAK, _MAX_STEEPNESS = 3.5, 2.0
"""Of a tone's amplitude: over the mean, and over the lower of those two tones away."""
_SURENESS = 12
"""The LLR of a bit on a tone of mean strength."""
_TURN_STEP, _TURN_STEPS = 1 / 2048, 16
"""The residual carrier offsets that are tried, in radians a sample."""
_OWN_PHASE = 10.0
"""The nats that it takes to believe that a symbol's phase has left that line."""


class Noise(NamedTuple):
    """By antenna and tone: white, but for the tones where interference clearly stands out."""

    white: Doubles
    """(antennas,)."""
    narrow: Doubles
    """(antennas, FFT size): the variance on tones with interference, and zero on the others."""
    freedom: int
    """The complex degrees of freedom behind `white`."""

    def on(self, plan: TonePlan) -> "Noise":
        """On another plan at the same sample rate, each of whose tones is like the nearest one here."""
        size = self.narrow.shape[1]
        if plan.fft_size == size:
            return self
        nearest = np.rint(np.fft.fftfreq(plan.fft_size) * size).astype(np.intp)
        return self._replace(narrow=self.narrow.take(nearest, axis=1))


def noise_of(residuals: Doubles, freedom: int) -> Noise:
    """From variances (antennas, 64), each measured on a legacy tone with `freedom` degrees of freedom."""
    white, narrow = np.empty(len(residuals)), np.zeros(residuals.shape)
    _separate(residuals, freedom, white, narrow)
    return Noise(white, narrow, freedom * _COUNT)


@simd.kernel
def _separate(
    residuals: simd.Doubles2, freedom: int, white: simd.OutDoubles1, narrow: simd.OutDoubles2
) -> None:
    pooled = freedom * 8 / 3
    outlying = 1 + 3.5 / math.sqrt(pooled) + 4 / pooled  # White noise passes this on 1 tone in 5000.
    local = np.empty(_COUNT)
    for antenna in range(len(residuals)):
        residual = residuals[antenna]
        for i in range(_COUNT):
            below, above = _TONES[abs(i - 1)], _TONES[_COUNT - 1 - abs(_COUNT - 2 - i)]
            local[i] = (residual[below] + 2 * residual[_TONES[i]] + residual[above]) / 4
        level, kept = math.inf, 0
        for _ in range(8):
            total, count = 0.0, 0
            for i in range(_COUNT):
                if local[i] <= outlying * level:
                    total += residual[_TONES[i]]
                    count += 1
            if count == kept or count == 0:
                break
            level, kept = max(total / count, FLOOR), count
        white[antenna] = level
        for i in range(_COUNT):
            if local[i] > outlying * level:
                narrow[antenna, _TONES[i]] = max(local[i], residual[_TONES[i]])
        for beyond in (1, 2):  # HT's outer tones
            narrow[antenna, _TONES[0] - beyond] = narrow[antenna, _TONES[0]]
            narrow[antenna, _TONES[-1] + beyond] = narrow[antenna, _TONES[-1]]


class Combiner(NamedTuple):
    weights: Complexes
    """conj(H) / noise: (antennas, 64)."""
    gains: Doubles
    """The SNR after combining: (64,)."""
    snrs: Doubles
    """Each antenna's SNR."""


class SoftBits(NamedTuple):
    choice: int
    """The likeliest row of the axes given."""
    margin: float
    """Its lead over the first row, about 1 for each symbol that is clearly on the other axis."""
    values: Floats
    """(symbols, 48) in the encoder's order: near +1 or -1 on a tone of mean strength."""

    def decode(self, first: int, symbols: int) -> Bits:
        return viterbi(_SURENESS * self.values[first : first + symbols].reshape(-1, 2))


class SigFit(NamedTuple):
    noise: Noise
    cfo: float
    """What is left of the carrier offset, in radians a sample."""
    cfo_variance: float
    presence: float
    """The weakest signal symbol's amplitude along its decoded points, relative to the training's."""
    own_cfos: Doubles
    """(2, antennas): how much more carrier offset each antenna shows than all together, and its variance."""


def training_noise(spectra: Complexes) -> Noise:
    """From the long training's two periods alone."""
    differences = np.empty((spectra.shape[1], LEGACY_FFT))
    _differences(spectra, differences)
    return noise_of(differences, 1)


def combiner_of(spectra: Complexes) -> Combiner:
    """Maximum-ratio weights, from a channel estimate whose weak taps are shrunk away."""
    antennas = spectra.shape[1]
    noise = training_noise(spectra)
    combiner = Combiner(
        np.empty((antennas, LEGACY_FFT), np.complex64), np.zeros(LEGACY_FFT), np.zeros(antennas)
    )
    _weigh(spectra, noise.white, noise.narrow, *combiner)
    return combiner


def soft_bits(spectra: Complexes, combiner: Combiner, choices: Complexes) -> SoftBits:
    """Choose among rows (choices, symbols) that give each symbol's axis as 1 or j."""
    values = np.empty((choices.shape[1], _CODED), np.float32)
    return SoftBits(*_demodulate(spectra, combiner.weights, combiner.gains, choices, values), values)


def further_bits(spectra: Complexes, combiner: Combiner, symbols: range, axes: Axes) -> Bits:
    """Decode a block of later signal `symbols`, counted from L-SIG as 0. `spectra` are of those alone.

    They lie too far from the training for one carrier offset to hold, so each is turned by its own pilots.
    """
    combined = (spectra * combiner.weights).sum(axis=1)
    turns = np.exp(-1j * np.angle(_pilots_in(combined, symbols) * axes))
    values = np.empty((len(symbols), _CODED), np.float32)
    values[:, _SOURCES] = (combined[:, _DATA] * turns[:, None]).real / (combiner.gains[_DATA].mean() + 1e-30)
    return viterbi(_SURENESS * values.clip(-4, 4).reshape(-1, 2))


def pilot_evidence(spectra: Complexes, combiner: Combiner, symbols: range) -> float:
    """The log-likelihood ratio that these `symbols` have a legacy frame's pilots, at any carrier offset."""
    pilots, gains = _pilots_in((spectra * combiner.weights).sum(axis=1), symbols), combiner.gains[_PILOTS]
    match = np.abs(np.fft.fft(pilots, 4 * len(pilots))).max()
    return float((2 * match - len(pilots) * gains.sum()) / (1 + gains.mean()))


def _pilots_in(combined: Complexes, symbols: range) -> Complexes:
    signs = LEGACY_PILOTS[:, 0].take(symbols, axis=0, mode="wrap")
    return np.asarray((combined[:, _PILOTS] * signs).sum(axis=1))


def fit_of(spectra: Complexes, combiner: Combiner, bits: Bits, axes: Complexes) -> SigFit:
    """Take the symbols that carry `bits` on `axes` as further training."""
    residuals = np.zeros((spectra.shape[1], LEGACY_FFT))
    own = np.zeros((2, spectra.shape[1]))
    cfo, variance, presence = _fit(spectra, combiner.weights, combiner.gains, bits, axes, residuals, own)
    return SigFit(noise_of(residuals, 1 + len(axes)), cfo, variance, presence, own)


@simd.kernel
def _differences(spectra: simd.Complexes3, differences: simd.OutDoubles2) -> None:
    for antenna in range(spectra.shape[1]):
        for k in range(LEGACY_FFT):
            differences[antenna, k] = simd.squared(spectra[1, antenna, k] - spectra[0, antenna, k]) / 2


@simd.kernel
def _weigh(
    spectra: simd.Complexes3,
    white: simd.Doubles1,
    narrow: simd.Doubles2,
    weights: simd.OutComplexes2,
    gains: simd.OutDoubles1,
    snrs: simd.OutDoubles1,
) -> None:
    antennas = len(weights)
    tones, taps = np.empty(LEGACY_FFT, np.complex64), np.empty((antennas, LEGACY_FFT), np.complex64)
    usable = np.empty((antennas, LEGACY_FFT), np.bool_)
    # Antennas share the shape of the delay profile, but each has its own strength. Both are over noise.
    profile, shape = np.zeros(LEGACY_FFT), np.empty(LEGACY_FFT)
    strengths, total = np.zeros(antennas), 1e-30
    for antenna in range(antennas):
        typical = 0.0
        for k in range(LEGACY_FFT):
            tones[k] = (spectra[0, antenna, k] + spectra[1, antenna, k]).conjugate() * (L_LTF[k] / 2)
            typical += math.sqrt(simd.squared(tones[k])) / (_OCCUPIED * LEGACY_FFT)
        for k in range(LEGACY_FFT):
            # Interference right on a tone repeats as the training does, but no echo could lift it so.
            usable[antenna, k] = L_LTF[k] != 0 and not _is_spike(tones, k, typical)
        for k in range(LEGACY_FFT):
            tones[k] *= np.float32(usable[antenna, k])
        legacy_dft(tones, taps[antenna])
        tap_noise = white[antenna] * _OCCUPIED / 2
        for tap in range(LEGACY_FFT):
            profile[tap] += simd.squared(taps[antenna, tap]) / tap_noise
    doubt = antennas + math.sqrt(antennas)
    for tap in range(LEGACY_FFT):
        local = (profile[(tap - 1) % LEGACY_FFT] + 4 * profile[tap] + profile[(tap + 1) % LEGACY_FFT]) / 6
        shape[tap] = max(0.0, local - doubt)
        for antenna in range(antennas):
            excess = 2 * simd.squared(taps[antenna, tap]) / (white[antenna] * _OCCUPIED) - 1
            strengths[antenna] += shape[tap] * excess
        total += shape[tap] ** 2
    for antenna in range(antennas):
        for tap in range(LEGACY_FFT):
            snr = shape[tap] * max(0.0, strengths[antenna]) / total
            taps[antenna, tap] = taps[antenna, tap].conjugate() * (snr / (1 + snr))
        legacy_dft(taps[antenna], tones)
        for k in range(LEGACY_FFT):
            weight = usable[antenna, k] / max(white[antenna], narrow[antenna, k])
            weights[antenna, k] = tones[k].conjugate() * weight
            gains[k] += simd.squared(tones[k]) * weight
            snrs[antenna] += simd.squared(tones[k]) * weight / (_OCCUPIED * LEGACY_FFT)


@simd.inlined
def _is_spike(tones: Complexes, k: int, typical: float) -> bool:
    """A channel too may stand high above a deep fade, but then over several tones."""
    power, beside = simd.squared(tones[k]), math.inf
    if power <= (_MAX_PEAK * typical) ** 2:
        return False
    for near in ((k - 2) % LEGACY_FFT, (k + 2) % LEGACY_FFT):
        beside = min(beside, simd.squared(tones[near])) if L_LTF[near] else beside
    return bool(power > _MAX_STEEPNESS**2 * beside)


@simd.kernel
def _demodulate(
    spectra: simd.Complexes3,
    weights: simd.Complexes2,
    gains: simd.Doubles1,
    choices: simd.Complexes2,
    values: simd.OutFloats2,
) -> tuple[int, float]:
    """Find the axes and the residual carrier offset together, by the pilots and the squared points.

    A symbol may also have a phase of its own, which is then that of its pilots.
    """
    symbols = len(values)
    combined = np.zeros((symbols, LEGACY_FFT), np.complex128)
    pilots, squares = np.zeros(symbols, np.complex128), np.zeros(symbols, np.complex128)
    total_gain, full_lead = 1e-30, 1e-30
    for i in range(_CODED):
        gain = gains[_DATA[i]]
        total_gain += gain
        full_lead += 2 * gain**2 / (1 + 2 * gain)
    for symbol in range(symbols):
        for antenna in range(len(weights)):
            for k in range(LEGACY_FFT):
                combined[symbol, k] += spectra[2 + symbol, antenna, k] * weights[antenna, k]
        for i in range(len(_PILOTS)):
            pilots[symbol] += combined[symbol, _PILOTS[i]] * _PILOT_SIGNS[i]
        for k in _DATA:
            squares[symbol] += combined[symbol, k] * combined[symbol, k] * (1 / (1 + 2 * gains[k]))

    own_turns, alone = np.empty(symbols, np.complex128), np.empty(choices.shape)
    for symbol in range(symbols):
        own_turns[symbol] = simd.phasor(-simd.angle_of(pilots[symbol]))
        for row in range(len(choices)):
            along = _along(pilots[symbol], squares[symbol], own_turns[symbol], choices[row, symbol])
            alone[row, symbol] = along - _OWN_PHASE

    best, first_best, choice, cfo = -math.inf, -math.inf, 0, 0.0
    turns = np.empty(symbols, np.complex128)
    for step in range(-_TURN_STEPS, _TURN_STEPS + 1):
        trial = step * _TURN_STEP
        for symbol in range(symbols):
            turns[symbol] = simd.phasor(-trial * _TIMES[2 + symbol])
        for row in range(len(choices)):
            likelihood = -((trial * LEGACY_FFT) ** 2) * total_gain / 2
            for symbol in range(symbols):
                along = _along(pilots[symbol], squares[symbol], turns[symbol], choices[row, symbol])
                likelihood += max(along, alone[row, symbol])
            if row == 0:
                first_best = max(first_best, likelihood)
            if likelihood > best:
                best, choice, cfo = likelihood, row, trial

    for symbol in range(symbols):
        turn, axis = simd.phasor(-cfo * _TIMES[2 + symbol]), choices[choice, symbol]
        if alone[choice, symbol] > _along(pilots[symbol], squares[symbol], turn, axis):
            turn = own_turns[symbol]
        for i in range(_CODED):
            value = (combined[symbol, _DATA[i]] * turn * axis.conjugate()).real * _CODED / total_gain
            values[symbol, _SOURCES[i]] = min(max(value, -4.0), 4.0)
    return choice, (best - first_best) / full_lead


@simd.inlined
def _along(pilots: complex, squares: complex, turn: complex, axis: complex) -> float:
    """The log-likelihood that a symbol lies on this axis, once it has been given this turn."""
    return 2 * (pilots * turn).real + (squares * (turn * axis) * (turn * axis)).real


@simd.kernel
def _fit(
    spectra: simd.Complexes3,
    weights: simd.Complexes2,
    gains: simd.Doubles1,
    bits: simd.Bits1,
    axes: simd.Complexes1,
    residuals: simd.OutDoubles2,
    own_cfos: simd.OutDoubles2,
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
    undo = np.zeros((count, LEGACY_FFT), np.complex128)
    total_gain = 1e-30
    for k in range(LEGACY_FFT):
        undo[0, k] = undo[1, k] = L_LTF[k]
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
            for k in range(LEGACY_FFT):
                match += spectra[row, antenna, k] * weights[antenna, k] * undo[row, k]
        phase += simd.angle_of(match * simd.phasor(-phase))
        moment += phase * (_TIMES[row] - mean_time)
        spread += (_TIMES[row] - mean_time) ** 2
        if row < 2:
            training_amplitude += math.sqrt(simd.squared(match)) / 2
        else:
            presence = min(presence, math.sqrt(simd.squared(match)) / training_amplitude)
        turn = simd.phasor(-phase)
        for k in range(LEGACY_FFT):
            undo[row, k] *= turn
    sums = np.empty((3, 3))
    for antenna in range(len(weights)):
        sums[:] = 0
        for k in range(LEGACY_FFT):
            total, lever, energy = 0j, 0j, 0.0
            for row in range(count):
                estimate = spectra[row, antenna, k] * undo[row, k]
                total += estimate
                lever += estimate * (_TIMES[row] - mean_time)
                energy += simd.squared(estimate)
            if weights[antenna, k]:
                residuals[antenna, k] = (energy - simd.squared(total) / count) / (count - 1)
            else:
                residuals[antenna, k] = energy / count
            strength = (total * weights[antenna, k]).real / count
            turn_rate = (lever * weights[antenna, k]).imag / spread
            doubt = simd.squared(weights[antenna, k]) * residuals[antenna, k] / (2 * spread)
            for power in range(3):
                arm = _TONE_POWERS[power, k]
                sums[0, power] += strength * arm
                sums[1, power] += turn_rate * arm
                sums[2, power] += doubt * arm
        own_cfos[0, antenna], own_cfos[1, antenna] = _at_centre(sums)
    return moment / spread, 1 / (2 * total_gain * spread), presence


@simd.inlined
def _at_centre(sums: Doubles) -> tuple[float, float]:
    """A line's value on tone 0, and its variance. The sender's clock turns each tone at its own rate.

    Rows are the sums over tones k of the weight, the weighted value and its variance, times 1, k and k^2.
    """
    determinant = sums[0, 0] * sums[0, 2] - sums[0, 1] ** 2
    if determinant <= 0 or sums[0, 0] <= 0:
        return 0.0, math.inf
    flat, tilt = sums[0, 2] / determinant, -sums[0, 1] / determinant
    variance = flat * flat * sums[2, 0] + 2 * flat * tilt * sums[2, 1] + tilt * tilt * sums[2, 2]
    return flat * sums[1, 0] + tilt * sums[1, 1], variance
