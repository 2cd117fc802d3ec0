"""Common phase and clock drift from the pilots of a whole frame.

On tone k of the symbol at time t the phase is `phase + k * drift * t * 2 pi / 64`. A causal loop first
unwraps both terms. Then the pilots' channel is estimated again from every symbol. Drift and amplitude
are fitted as lines, and the common phase as a line plus as much random walk as the pilots give evidence
of. Training symbols count as pilots too, so the track also takes out the rotation between them.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages.dot11.ofdm import FFT_SIZE, PILOT_TONES
from streamrx.stages.frontend.arrays import Doubles, Doubles1, Doubles2, OutDoubles1, OutDoubles2
from streamrx.stages.frontend.fourier import angle_of, phasor, squared
from streamrx.stages.frontend.header.noise import FLOOR, Noise
from streamrx.stages.frontend.payload.fitting import fit_line, smooth_walk
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes3,
    Floats,
    Floats3,
    OutComplexes3,
    inlined,
    kernel,
)

_PILOTS = len(PILOT_TONES)
_BINS = PILOT_TONES % FFT_SIZE
_SPACING = int(PILOT_TONES[1] - PILOT_TONES[0])
RADIANS_A_TONE = 2 * math.pi / FFT_SIZE
"""The phase slope of a delay of one sample."""
_TILT_RATE_VARIANCE = (25e-6 * RADIANS_A_TONE) ** 2
_SWELL_VARIANCE = 1e-6**2
_MAX_SWELL = 0.25
"""Over the whole frame."""
_LOOP_WANDER = 4e-4
_LOOP_CARRIER_VARIANCE = 5e-4**2
_SETTLING_VARIANCE = 1e-4**2
"""How far, in radians a sample, the carrier may move after the preamble."""
_LOST = 12.0
"""The evidence, in about half nats, at which the pilots count as gone."""
_MAX_DRIFT = 400e-6


class Track(NamedTuple):
    phases: Doubles
    """The common phase of each symbol."""
    carrier: float
    """Its mean rate, in radians a sample."""
    drift: float
    """How much faster the sender's clock runs, as a fraction."""
    swell: float
    """The relative change in amplitude a sample, as when an amplifier warms up."""
    held: int
    """The symbols before the pilots were lost for good."""
    white: Doubles
    """The noise (antennas,), from the pilots and the signal fields."""


def track_of(
    spectra: Complexes, pilots: Floats, times: Doubles, training: int, noise: Noise, carrier_variance: float
) -> Track:
    """Follow spectra (symbols, antennas, 64) whose pilots are (symbols, streams, 4).

    The first `training` symbols are the long training, and `times` count samples from its middle.
    """
    count, antennas, _ = spectra.shape
    angles, white = np.zeros((2, count)), noise.white.copy()
    expected = np.empty((count, antennas, _PILOTS), np.complex64)
    _expect(spectra, pilots, angles, training, expected)
    held, centre = _unwrap(spectra, expected, times, training, white, noise.narrow, carrier_variance, angles)
    # The streams' pilots are orthogonal over four symbols.
    whole = held - (held - training) % 4 if pilots.shape[1] > 1 else held
    _expect(spectra, pilots, angles, whole, expected)
    carrier, rate, swell, used = _refine(
        spectra, expected, times, held, centre, white, noise.narrow, carrier_variance, angles
    )
    _expect(spectra, pilots, angles, whole, expected)
    freedom = _PILOTS * (held - pilots.shape[1]) - used / (2 * antennas)
    _pool_noise(spectra, expected, angles, held, freedom, noise.narrow, noise.freedom, white)
    drift = min(max(rate / RADIANS_A_TONE, -_MAX_DRIFT), _MAX_DRIFT)
    return Track(angles[0], carrier, drift, swell, held, white)


@inlined
def _pilot_turns(phase: float, tilt: float) -> tuple[complex, complex]:
    """What undoes these angles on the lowest pilot, and the factor from one pilot to the next."""
    return phasor(-phase - tilt * PILOT_TONES[0]), phasor(-tilt * _SPACING)


@kernel
def _expect(
    spectra: Complexes3, pilots: Floats3, angles: Doubles2, count: int, expected: OutComplexes3
) -> None:
    """The pilots as they should arrive, by the least-squares channel of the first `count` symbols.

    `angles` holds each symbol's phase on tone zero, and its tilt from one tone to the next.
    """
    antennas, streams = spectra.shape[1], pilots.shape[1]
    channel = np.zeros((antennas, streams, _PILOTS), np.complex128)
    for n in range(count):
        turn, step = _pilot_turns(angles[0, n], angles[1, n])
        for p in range(_PILOTS):
            for antenna in range(antennas):
                pilot = spectra[n, antenna, _BINS[p]] * turn
                for stream in range(streams):
                    channel[antenna, stream, p] += pilot * (pilots[n, stream, p] / count)
            turn *= step
    for n in range(len(spectra)):
        for antenna in range(antennas):
            for p in range(_PILOTS):
                total = 0j
                for stream in range(streams):
                    total += channel[antenna, stream, p] * pilots[n, stream, p]
                expected[n, antenna, p] = total


@inlined
def _compare(
    spectrum: Complexes,
    expected: Complexes,
    white: Doubles,
    narrow: Doubles,
    phase: float,
    tilt: float,
    centre: float,
) -> tuple[complex, float, complex, float]:
    """One symbol's match with its expected pilots and their SNR; then both as moments about `centre`."""
    turn, step = _pilot_turns(phase, tilt)
    match, strength, moment, spread = 0j, 1e-12, 0j, 1e-12
    for p in range(_PILOTS):
        product, power = 0j, 0.0
        for antenna in range(len(white)):
            weight = 1 / max(white[antenna], narrow[antenna, _BINS[p]])
            product += spectrum[antenna, _BINS[p]] * expected[antenna, p].conjugate() * weight
            power += squared(expected[antenna, p]) * weight
        arm = PILOT_TONES[p] - centre
        match, strength = match + product * turn, strength + power
        moment, spread = moment + product * turn * arm, spread + power * arm * arm
        turn *= step
    return match, strength, moment, spread


@inlined
def _errors(match: complex, strength: float, moment: complex, spread: float) -> tuple[float, float]:
    """Of phase and tilt. In strong noise an angle would wrap, so the linear term stands in for it."""
    if strength < 8:
        return match.imag / strength, moment.imag / spread
    return angle_of(match), (moment * match.conjugate()).imag / (spread * math.sqrt(squared(match)) + 1e-30)


@inlined
def _follow(loop: Doubles, elapsed: float, wander: float, error: float, weight: float) -> None:
    """A Kalman step of a loop (angle, rate, angle variance, covariance, rate variance), angle advanced."""
    loop[2] += elapsed * (2 * loop[3] + elapsed * loop[4]) + wander
    loop[3] += elapsed * loop[4]
    share = weight / (1 + weight * loop[2])
    loop[0] += share * loop[2] * error
    loop[1] += share * loop[3] * error
    loop[4] -= share * loop[3] * loop[3]
    loop[3] -= share * loop[3] * loop[2]
    loop[2] -= share * loop[2] * loop[2]


@kernel
def _unwrap(
    spectra: Complexes3,
    expected: Complexes3,
    times: Doubles1,
    training: int,
    white: Doubles1,
    narrow: Doubles2,
    carrier_variance: float,
    angles: OutDoubles2,
) -> tuple[int, float]:
    """Returns the symbols held, and the tone about which phase and tilt are independent."""
    strength, centre = 1e-12, 0.0
    for n in range(training):
        for antenna in range(len(white)):
            for p in range(_PILOTS):
                power = squared(expected[n, antenna, p]) / max(white[antenna], narrow[antenna, _BINS[p]])
                strength, centre = strength + power, centre + power * PILOT_TONES[p]
    centre /= strength
    true_share = max(0.2, 1 - _PILOTS * len(white) * training / strength)
    phase, tilt = np.zeros(5), np.zeros(5)
    phase[2], phase[4] = min(1.0, training / strength), carrier_variance + _LOOP_CARRIER_VARIANCE
    tilt[2], tilt[4] = phase[2] / _SPACING**2, 4 * _TILT_RATE_VARIANCE
    evidence, most, held, time = 0.0, 0.0, training, 0.0
    for n in range(training, len(spectra)):
        elapsed, time = times[n] - time, times[n]
        phase[0] += phase[1] * elapsed
        tilt[0] += tilt[1] * elapsed
        match, strength, moment, spread = _compare(
            spectra[n], expected[n], white, narrow, phase[0] - centre * tilt[0], tilt[0], centre
        )
        phase_error, tilt_error = _errors(match, strength, moment, spread)
        # The loops only unwrap, so they need not believe in an SNR that a glitch could betray.
        trust = 2 * true_share / (1 + strength / 1000)
        _follow(phase, elapsed, _LOOP_WANDER, phase_error, trust * strength)
        _follow(tilt, elapsed, 0.0, tilt_error, trust * spread)
        angles[0, n], angles[1, n] = phase[0] - centre * tilt[0], tilt[0]
        evidence += min(max(match.real, -2 * strength), 2 * strength) - 0.4 * true_share * strength
        if evidence > most:
            most, held = evidence, n + 1
    return (held if most - evidence > _LOST else len(spectra)), centre


@kernel
def _refine(
    spectra: Complexes3,
    expected: Complexes3,
    times: Doubles1,
    held: int,
    centre: float,
    white: Doubles1,
    narrow: Doubles2,
    carrier_variance: float,
    angles: OutDoubles2,
) -> tuple[float, float, float, float]:
    """Returns the rates of phase, tilt and amplitude, and the degrees of freedom that the phase used."""
    phases, tilts, amplitudes = np.zeros(len(spectra)), np.empty(held), np.empty(held)
    phase_weights, tilt_weights = np.empty(held), np.empty(held)
    for n in range(held):
        match, strength, moment, spread = _compare(
            spectra[n], expected[n], white, narrow, angles[0, n], angles[1, n], centre
        )
        phase_error, tilt_error = _errors(match, strength, moment, spread)
        phases[n], tilts[n] = angles[0, n] + centre * angles[1, n] + phase_error, angles[1, n] + tilt_error
        amplitudes[n] = math.sqrt(squared(match)) / strength
        # A symbol whose pilots are far from their size, as in a dropout or a collision, has no say.
        misfit = (amplitudes[n] - 1) ** 2 * strength
        trust = 2.0 if misfit < 9 + strength / 4 else 1e-9
        phase_weights[n], tilt_weights[n] = trust * strength, trust * spread
    _, rate = fit_line(times, tilts, tilt_weights, _TILT_RATE_VARIANCE)
    _, swell = fit_line(times, amplitudes, phase_weights, _SWELL_VARIANCE)
    swell = min(max(swell, -_MAX_SWELL / times[len(spectra) - 1]), _MAX_SWELL / times[len(spectra) - 1])
    offset, carrier = fit_line(times, phases, phase_weights, carrier_variance + _SETTLING_VARIANCE)
    for n in range(held):
        phases[n] -= offset + carrier * times[n]
    used = smooth_walk(phases, phase_weights)
    for n in range(len(spectra)):
        angles[1, n] = rate * times[n]
        angles[0, n] = offset + carrier * times[n] + phases[min(n, held - 1)] - centre * angles[1, n]
    return carrier - centre * rate, rate, swell, used


@kernel
def _pool_noise(
    spectra: Complexes3,
    expected: Complexes3,
    angles: Doubles2,
    held: int,
    freedom: float,
    narrow: Doubles2,
    earlier_freedom: int,
    white: OutDoubles1,
) -> None:
    """Add the pilots' residuals to the estimate from the signal fields, or replace it if they differ."""
    residuals = np.zeros((len(white), _PILOTS))
    for n in range(held):
        turn, step = _pilot_turns(angles[0, n], angles[1, n])
        for p in range(_PILOTS):
            for antenna in range(len(white)):
                residuals[antenna, p] += squared(
                    spectra[n, antenna, _BINS[p]] * turn - expected[n, antenna, p]
                )
            turn *= step
    for antenna in range(len(white)):
        total = share = 0.0
        for p in range(_PILOTS):
            if narrow[antenna, _BINS[p]] == 0:
                total, share = total + residuals[antenna, p], share + freedom / _PILOTS
        if share >= 3:
            later = max(total / share, FLOOR)
            agree = math.log(later / white[antenna]) ** 2 < 12 * (1 / share + 1 / earlier_freedom)
            weight = share / (share + earlier_freedom) if agree else 1.0
            white[antenna] += weight * (later - white[antenna])
