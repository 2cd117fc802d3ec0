"""Common phase and clock drift from the pilots of a whole frame.

On tone k of the symbol at time t the phase is `phase + k * sfo * t * 2 pi / N`. A causal loop first
unwraps both terms. Then the pilots' channel is estimated again from every symbol. Drift and amplitude
are fitted as lines, and the common phase as a line plus as much random walk as the pilots give evidence
of. Training symbols count as pilots too, so the track also takes out the rotation between them.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages.dot11.tone_plan import TonePlan
from streamrx.stages.frontend.arrays import (
    Counts,
    Counts1,
    Doubles,
    Doubles1,
    Doubles2,
    OutDoubles1,
    OutDoubles2,
    Phasors,
)
from streamrx.stages.frontend.header.noise import FLOOR, Noise
from streamrx.stages.frontend.payload.fitting import fit_line, smooth_walk
from streamrx.stages.frontend.payload.layout import Layout
from streamrx.stages.frontend.phasors import angle_of, phasor, squared
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes3,
    Floats3,
    OutComplexes3,
    inlined,
    kernel,
)

_SFO_DEVIATION = 25e-6
_GAIN_RATE_VARIANCE = 1e-6**2
_MAX_GAIN_CHANGE = 0.25
"""Over the whole frame."""
_LOOP_WANDER = 4e-4
_LOOP_CFO_VARIANCE = 5e-4**2
_SETTLING_VARIANCE = 1e-4**2
"""How far, in radians a sample, the carrier may move after the preamble."""
_LOST = 12.0
"""The evidence, in about half nats, at which the pilots count as gone."""
_MAX_SFO = 400e-6


class Track(NamedTuple):
    phases: Doubles
    """The common phase of each symbol."""
    cfo: float
    """Its mean rate, in radians a sample."""
    sfo: float
    """The sampling frequency offset: how much faster the sender's clock runs, as a fraction."""
    gain_rate: float
    """The relative change in amplitude a sample, as when an amplifier warms up."""
    held: int
    """The symbols before the pilots were lost for good."""
    white: Doubles
    """The noise (antennas,), from the pilots and the signal fields."""


def radians_a_tone(plan: TonePlan) -> float:
    """The phase slope of a delay of one sample."""
    return 2 * math.pi / plan.fft_size


def track_of(spectra: Complexes, layout: Layout, noise: Noise, cfo_variance: float) -> Track:
    """Follow spectra (symbols, antennas, FFT size), which are the layout's first rows."""
    count, antennas, _ = spectra.shape
    tones, times, pilots, training = (
        layout.plan.pilot_tones,
        layout.times,
        layout.pilots,
        len(layout.training),
    )
    heard, narrow = spectra.take(tones, axis=2), noise.narrow.take(tones, axis=1)
    slope, streams = radians_a_tone(layout.plan), pilots.shape[1]
    priors = cfo_variance, (_SFO_DEVIATION * slope) ** 2
    angles, white, expected = np.zeros((2, count)), noise.white.copy(), np.empty_like(heard)
    _expect(heard, tones, pilots, angles, training, expected)
    held, centre = _unwrap(heard, tones, expected, times, training, white, narrow, *priors, angles)
    # The streams' pilots are orthogonal over as many symbols as there are pilots.
    whole = held - (held - training) % len(tones) if streams > 1 else held
    _expect(heard, tones, pilots, angles, whole, expected)
    cfo, rate, gain_rate, used = _refine(
        heard, tones, expected, times, held, centre, white, narrow, *priors, angles
    )
    _expect(heard, tones, pilots, angles, whole, expected)
    freedom = len(tones) * (held - streams) - used / (2 * antennas)
    _pool_noise(heard, tones, expected, angles, held, freedom, narrow, noise.freedom, white)
    return Track(angles[0], cfo, min(max(rate / slope, -_MAX_SFO), _MAX_SFO), gain_rate, held, white)


@inlined
def _undo(phase: float, tilt: float, tones: Counts, turns: Phasors) -> None:
    """Write what undoes these angles on each pilot. Equal gaps between pilots share one phasor."""
    turns[0], gap, step = phasor(-phase - tilt * tones[0]), 0, 1 + 0j
    for p in range(1, len(tones)):
        if tones[p] - tones[p - 1] != gap:
            gap = tones[p] - tones[p - 1]
            step = phasor(-tilt * gap)
        turns[p] = turns[p - 1] * step


@kernel
def _expect(
    heard: Complexes3, tones: Counts1, pilots: Floats3, angles: Doubles2, count: int, expected: OutComplexes3
) -> None:
    """The pilots as they should arrive, by the least-squares channel of the first `count` symbols.

    `angles` holds each symbol's phase on tone zero, and its tilt from one tone to the next.
    """
    antennas, streams = heard.shape[1], pilots.shape[1]
    turns = np.empty(len(tones), np.complex128)
    channel = np.zeros((antennas, streams, len(tones)), np.complex128)
    for n in range(count):
        _undo(angles[0, n], angles[1, n], tones, turns)
        for p in range(len(tones)):
            for antenna in range(antennas):
                pilot = heard[n, antenna, p] * turns[p]
                for stream in range(streams):
                    channel[antenna, stream, p] += pilot * (pilots[n, stream, p] / count)
    for n in range(len(heard)):
        for antenna in range(antennas):
            for p in range(len(tones)):
                total = 0j
                for stream in range(streams):
                    total += channel[antenna, stream, p] * pilots[n, stream, p]
                expected[n, antenna, p] = total


@inlined
def _compare(
    heard: Complexes,
    expected: Complexes,
    white: Doubles,
    narrow: Doubles,
    tones: Counts,
    turns: Phasors,
    centre: float,
) -> tuple[complex, float, complex, float]:
    """One symbol's match with its expected pilots and their SNR; then both as moments about `centre`."""
    match, strength, moment, spread = 0j, 1e-12, 0j, 1e-12
    for p in range(len(tones)):
        product, power = 0j, 0.0
        for antenna in range(len(white)):
            weight = 1 / max(white[antenna], narrow[antenna, p])
            product += heard[antenna, p] * expected[antenna, p].conjugate() * weight
            power += squared(expected[antenna, p]) * weight
        arm = tones[p] - centre
        match, strength = match + product * turns[p], strength + power
        moment, spread = moment + product * turns[p] * arm, spread + power * arm * arm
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
    heard: Complexes3,
    tones: Counts1,
    expected: Complexes3,
    times: Doubles1,
    training: int,
    white: Doubles1,
    narrow: Doubles2,
    cfo_variance: float,
    tilt_rate_variance: float,
    angles: OutDoubles2,
) -> tuple[int, float]:
    """Returns the symbols held, and the tone about which phase and tilt are independent."""
    strength, centre = 1e-12, 0.0
    for n in range(training):
        for antenna in range(len(white)):
            for p in range(len(tones)):
                power = squared(expected[n, antenna, p]) / max(white[antenna], narrow[antenna, p])
                strength, centre = strength + power, centre + power * tones[p]
    centre /= strength
    true_share = max(0.2, 1 - len(tones) * len(white) * training / strength)
    phase, tilt, turns = np.zeros(5), np.zeros(5), np.empty(len(tones), np.complex128)
    spacing = (tones[-1] - tones[0]) / (len(tones) - 1)
    phase[2], phase[4] = min(1.0, training / strength), cfo_variance + _LOOP_CFO_VARIANCE
    tilt[2], tilt[4] = phase[2] / spacing**2, 4 * tilt_rate_variance
    evidence, most, held, time = 0.0, 0.0, training, 0.0
    for n in range(training, len(heard)):
        elapsed, time = times[n] - time, times[n]
        phase[0] += phase[1] * elapsed
        tilt[0] += tilt[1] * elapsed
        _undo(phase[0] - centre * tilt[0], tilt[0], tones, turns)
        match, strength, moment, spread = _compare(heard[n], expected[n], white, narrow, tones, turns, centre)
        phase_error, tilt_error = _errors(match, strength, moment, spread)
        # The loops only unwrap, so they need not believe in an SNR that a glitch could betray.
        trust = 2 * true_share / (1 + strength / 1000)
        _follow(phase, elapsed, _LOOP_WANDER, phase_error, trust * strength)
        _follow(tilt, elapsed, 0.0, tilt_error, trust * spread)
        angles[0, n], angles[1, n] = phase[0] - centre * tilt[0], tilt[0]
        evidence += min(max(match.real, -2 * strength), 2 * strength) - 0.4 * true_share * strength
        if evidence > most:
            most, held = evidence, n + 1
    return (held if most - evidence > _LOST else len(heard)), centre


@kernel
def _refine(
    heard: Complexes3,
    tones: Counts1,
    expected: Complexes3,
    times: Doubles1,
    held: int,
    centre: float,
    white: Doubles1,
    narrow: Doubles2,
    cfo_variance: float,
    tilt_rate_variance: float,
    angles: OutDoubles2,
) -> tuple[float, float, float, float]:
    """Returns the rates of phase, tilt and amplitude, and the degrees of freedom that the phase used."""
    phases, tilts, amplitudes = np.zeros(len(heard)), np.empty(held), np.empty(held)
    phase_weights, tilt_weights, turns = np.empty(held), np.empty(held), np.empty(len(tones), np.complex128)
    for n in range(held):
        _undo(angles[0, n], angles[1, n], tones, turns)
        match, strength, moment, spread = _compare(heard[n], expected[n], white, narrow, tones, turns, centre)
        phase_error, tilt_error = _errors(match, strength, moment, spread)
        phases[n], tilts[n] = angles[0, n] + centre * angles[1, n] + phase_error, angles[1, n] + tilt_error
        amplitudes[n] = math.sqrt(squared(match)) / strength
        # A symbol whose pilots are far from their size, as in a dropout or a collision, has no say.
        misfit = (amplitudes[n] - 1) ** 2 * strength
        trust = 2.0 if misfit < 9 + strength / 4 else 1e-9
        phase_weights[n], tilt_weights[n] = trust * strength, trust * spread
    _, rate = fit_line(times, tilts, tilt_weights, tilt_rate_variance)
    _, gain_rate = fit_line(times, amplitudes, phase_weights, _GAIN_RATE_VARIANCE)
    gain_rate = min(
        max(gain_rate, -_MAX_GAIN_CHANGE / times[len(heard) - 1]), _MAX_GAIN_CHANGE / times[len(heard) - 1]
    )
    offset, cfo = fit_line(times, phases, phase_weights, cfo_variance + _SETTLING_VARIANCE)
    for n in range(held):
        phases[n] -= offset + cfo * times[n]
    used = smooth_walk(phases, phase_weights)
    for n in range(len(heard)):
        angles[1, n] = rate * times[n]
        angles[0, n] = offset + cfo * times[n] + phases[min(n, held - 1)] - centre * angles[1, n]
    return cfo - centre * rate, rate, gain_rate, used


@kernel
def _pool_noise(
    heard: Complexes3,
    tones: Counts1,
    expected: Complexes3,
    angles: Doubles2,
    held: int,
    freedom: float,
    narrow: Doubles2,
    earlier_freedom: int,
    white: OutDoubles1,
) -> None:
    """Add the pilots' residuals to the estimate from the signal fields, or replace it if they differ."""
    residuals, turns = np.zeros((len(white), len(tones))), np.empty(len(tones), np.complex128)
    for n in range(held):
        _undo(angles[0, n], angles[1, n], tones, turns)
        for p in range(len(tones)):
            for antenna in range(len(white)):
                residuals[antenna, p] += squared(heard[n, antenna, p] * turns[p] - expected[n, antenna, p])
    for antenna in range(len(white)):
        total = share = 0.0
        for p in range(len(tones)):
            if narrow[antenna, p] == 0:
                total, share = total + residuals[antenna, p], share + freedom / len(tones)
        if share >= 3:
            later = max(total / share, FLOOR)
            agree = math.log(later / white[antenna]) ** 2 < 12 * (1 / share + 1 / earlier_freedom)
            weight = share / (share + earlier_freedom) if agree else 1.0
            white[antenna] += weight * (later - white[antenna])
