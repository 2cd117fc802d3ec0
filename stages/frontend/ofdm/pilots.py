"""What a tracker keeps from symbol to symbol, and what one symbol's pilots say of it.

On tone k, a symbol is its data times the training's channel times

    step * exp(gain + j (phase + tilt (k - centre) / arm + slip k 2 pi / N)).

Loops follow phase, tilt and gain. `slip` and each antenna's `step` change only in an incident.

The channel on the pilot tones is kept at three speeds of forgetting, and the one that has lately predicted
best is used. So a still channel is known ever better, and a moving one is not mistaken for noise. It is in
units of its antenna's nominal noise.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Counts, Doubles, Floats, Phasors

DRIFTS = np.array([25, 7.5e3, 2.5e5])
"""For each speed, the variance that a link is taken to gain in a second."""
SPEEDS = len(DRIFTS)
_JUDGED_OVER = 24
"""Symbols, of any length: it counts the samples of a statistic."""
MOST_PATTERNS = 8
"""The streams' relative signs repeat after as many symbols as there are pilots, up to eight."""
_SWING_MEMORY = 4


class PilotFit(NamedTuple):
    """The pilots as heard are `factor` times those expected, plus a residual."""

    factor: complex
    strength: float
    """The power of the expected pilots, summed."""
    residual: float
    """Its power on each degree of freedom."""


@simd.inlined
def expect(channel: Phasors, sent: Floats, expected: Phasors) -> None:
    """channel (streams, pilots) and sent (streams, pilots) give the pilots as they should arrive."""
    for p in range(len(expected)):
        total = 0.0
        for stream in range(len(sent)):
            total += channel[stream, p] * sent[stream, p]
        expected[p] = total


@simd.inlined
def fit(heard: Phasors, expected: Phasors, weights: Doubles) -> PilotFit:
    """`weights` are below one for the pilots that steady interference makes noisy."""
    match, strength, energy = 0j, 1e-12, 0.0
    for p in range(len(heard)):
        match += heard[p] * expected[p].conjugate() * weights[p]
        strength += simd.squared(expected[p]) * weights[p]
        energy += simd.squared(heard[p]) * weights[p]
    residual = max(energy - simd.squared(match) / strength, 0.0) / (len(heard) - 1)
    return PilotFit(match * (1 / strength), strength, residual)


@simd.inlined
def swing_of(recent: Doubles, row: int, error: float) -> float:
    """How much of a loop's `error` comes back with this row's pattern. Updates `recent` (patterns).

    Each pattern hears another sum of the streams. Those sums drift apart as the channel moves, which looks
    like a common error that swings from symbol to symbol, and so must be left for `learn` to see.
    """
    slot = row % len(recent)
    total = 0.0
    for each in recent:  # numba's own sum would have every process import SciPy.
        total += each
    swing = recent[slot] - total / len(recent)
    recent[slot] += (error - recent[slot]) / _SWING_MEMORY
    return float(swing)


@simd.inlined
def _learn_channel(
    channels: Phasors, antenna: Any, sent: Floats, heard: Phasors, weights: Doubles, level: float
) -> None:
    """A Kalman step of channels (speeds, streams, pilots), from pilots whose noise has this `level`."""
    streams, count = sent.shape
    for speed in range(SPEEDS):
        variance, misfit = antenna.variances[speed] + antenna.drifts[speed], 0.0
        gain = variance / (streams * variance + level)
        for p in range(count):
            error = heard[p]
            for stream in range(streams):
                error -= channels[speed, stream, p] * sent[stream, p]
            misfit += simd.squared(error) * weights[p]
            for stream in range(streams):
                channels[speed, stream, p] += error * (gain * sent[stream, p])
        antenna.variances[speed] = variance * (1 - gain)
        antenna.misfits[speed] += (misfit / level - antenna.misfits[speed]) / _JUDGED_OVER
    antenna.speed = 0
    for speed in range(1, SPEEDS):
        if antenna.misfits[speed] < 0.9 * antenna.misfits[antenna.speed]:
            antenna.speed = speed


ANTENNA = np.dtype(
    [
        ("scale", "f8"),  # What gives its nominal noise unit variance.
        ("usual", "f8"),  # The noise level of late, strikes aside.
        ("strike", "f8"),  # The level of the strike that is going on, or zero.
        ("residuals", "f8"),  # Summed over the `counted` symbols that were not struck.
        ("counted", "i8"),
        ("power", "f8"),  # Of late, on the data tones, over their noise.
        ("step", "c16"),
        ("step_variance", "f8"),
        ("pending_step", "c16"),
        ("surprise", "f8"),  # How far the pilots' factor has lately been from one, squared.
        ("speed", "i8"),
        ("drifts", "f8", (SPEEDS,)),  # `DRIFTS`, in one symbol.
        ("variances", "f8", (SPEEDS,)),
        ("misfits", "f8", (SPEEDS,)),
        ("doubt", "f8"),  # What the error in the expected pilots multiplies the noise by.
        ("empty_weight", "f8"),  # One if the empty bins hold just white noise, else zero.
        ("factor", "c16"),  # From here on, of the symbol at hand: what is undone beyond the loops.
        ("level", "f8"),  # For the demappers.
        ("trust", "f8"),  # For the loops: one over the level, or zero.
        ("misfit", "f8"),  # For `incidents.py`: the pilots' residual over the usual one,
        ("unexplained", "f8"),  # that residual and all their power, over the power that was expected,
        ("loudness", "f8"),
        ("confirmed_step", "f8"),  # and the factor of power of a step that is now believed, or one.
    ]
)
TRACK = np.dtype(
    [
        ("time", "f8"),
        ("centre", "f8"),  # The tone about which phase and tilt are independent.
        ("arm", "f8"),  # Tilt is kept as the angle that it makes over so many tones.
        ("slip", "i8"),
        ("pending_slip", "i8"),
        ("shortfall", "f8"),  # The evidence, in about half nats, that the pilots have gone.
        ("has_gone", "?"),  # Whether they ever had.
        ("swings", "f8", (3, MOST_PATTERNS)),  # The recent errors of phase, tilt and gain, by pattern.
        ("common_variance", "c16"),  # As in `Observation`.
        ("phase_rate", "f8"),  # Radians a symbol, at the centre,
        ("tilt_rate", "f8"),  # and how many more a tone.
        ("delay", "f8"),  # Samples by which the symbol came early,
        ("delay_rate", "f8"),  # and their growth in a symbol.
    ]
)
OutAntennas = Annotated[NDArray[np.void], simd.writes(ANTENNA, 1)]
OutTrack = Annotated[NDArray[np.void], simd.writes(TRACK, 1)]
OutChannels = Annotated[Phasors, simd.writes(np.complex128, 4)]
"""The pilots' channel: (antennas, speeds, streams, pilots)."""

_MOST_GAIN = 5.0


class SymbolPilots(NamedTuple):
    """Those of one symbol."""

    tones: Counts
    weights: Doubles
    """(antennas, pilots): one over their nominal noise."""
    turns: Phasors
    """(pilots,): the factors that undo what the loops predict."""
    heard: Phasors
    """(antennas, pilots), with those factors."""
    expected: Phasors
    """(antennas, pilots)."""


class Motion(NamedTuple):
    """What the loops follow, or their errors in it."""

    phase: float
    tilt: float
    gain: float


@simd.inlined
def undo(track: Any, motion: Motion, slipped: float, tones: Counts, turns: Phasors) -> None:
    """Write the factor that undoes `motion`, and a further slope in radians a tone, on ascending `tones`."""
    slope = motion.tilt / track.arm + slipped
    size = math.exp(-min(max(motion.gain, -_MOST_GAIN), _MOST_GAIN))
    turn = simd.phasor(motion.tilt / track.arm * track.centre - motion.phase - slope * tones[0]) * size
    step = simd.phasor(-slope)
    turns[0] = turn
    for i in range(1, len(tones)):
        for _ in range(tones[i - 1], tones[i]):
            turn *= step
        turns[i] = turn


_FAINT = 8.0
"""The pilots' summed SNR below which an angle would wrap, so that its linear term stands in for it."""
_PRESENT = 0.4
"""The share of their amplitude at which the pilots are as likely to be there as not."""
_LARGEST_ERROR = 3.0
_SURE_AMPLITUDE = 100.0
"""A weight. Amplitudes mean little in strong noise, where no constellation needs them either."""


class PilotErrors(NamedTuple):
    errors: Motion
    weights: Motion
    """One over their variances."""
    evidence: float
    """That the pilots are there, in about half nats."""
    is_clean: bool
    """Whether any antenna was not struck."""


@simd.inlined
def measure(track: Any, antennas: Any, at_hand: SymbolPilots) -> PilotErrors:
    tones, weights, _, heard, expected = at_hand
    match = moment = 0j
    strength = spread = noisiness = 1e-12
    is_clean, missing = False, 0.0
    for a in range(len(antennas)):
        antenna = antennas[a]
        is_clean |= antenna.trust > 0 and not antenna.strike
        for p in range(len(tones)):
            power, arm = simd.squared(expected[a, p]) * weights[a, p], (tones[p] - track.centre) / track.arm
            weight = antenna.trust / antenna.doubt
            product = heard[a, p] * expected[a, p].conjugate() * (weights[a, p] * weight)
            match, moment = match + product, moment + product * arm
            strength, spread = strength + power * weight, spread + power * weight * arm * arm
            noisiness += (antenna.doubt - 1) * weight
            missing += power / antenna.usual * (antenna.factor == 0)
    # The expected pilots hold noise of their own, which matches nothing.
    true_share = max(0.2, 1 - noisiness / strength)
    signal, size = true_share * strength, math.sqrt(simd.squared(match)) + 1e-30
    if signal < _FAINT:
        phase, tilt, gain = match.imag / signal, moment.imag / (true_share * spread), match.real / signal - 1
        evidence = match.real - _PRESENT * signal
    else:
        # Where noise has shortened the match its angle is wild, and would pass for a jump.
        ratio = size / signal
        phase, gain = simd.angle_of(match) * min(ratio, 1.0), math.log(ratio) if ratio > 1 else ratio - 1
        tilt = (moment * match.conjugate()).imag * strength / (spread * size * max(size, signal))
        evidence = size - _PRESENT * signal
    evidence = _within(evidence, 2 * signal) if signal > 1e-6 else 0.0
    evidence -= _PRESENT * missing if strength < 0.1 * missing else 0.0
    weight = 2 * true_share * signal
    return PilotErrors(
        Motion(phase, _within(tilt, _LARGEST_ERROR), _within(gain, _LARGEST_ERROR)),
        Motion(weight, 2 * true_share**2 * spread, weight * _sureness(weight)),
        evidence,
        is_clean,
    )


@simd.inlined
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@simd.inlined
def _sureness(weight: float) -> float:
    return weight / (weight + _SURE_AMPLITUDE)


@simd.inlined
def learn(
    track: Any,
    row: int,
    measured: PilotErrors,
    sent: Floats,
    antennas: Any,
    channels: Phasors,
    at_hand: SymbolPilots,
) -> None:
    """Improve the pilots' channel by what the loops' errors do not explain, so that it keeps their bias."""
    tones, weights, _, heard, expected = at_hand
    phase, tilt, gain = measured.errors
    gain *= _sureness(measured.weights.phase)
    if len(sent) > 1 and measured.is_clean:
        phase -= swing_of(track.swings[0, : len(tones)], row, phase)
        tilt -= swing_of(track.swings[1, : len(tones)], row, tilt)
        gain -= swing_of(track.swings[2, : len(tones)], row, gain)
    turn = simd.phasor(-phase) * math.exp(-gain)
    for a in range(len(antennas)):
        antenna = antennas[a]
        if antenna.trust == 0:
            continue
        if antenna.step_variance:
            factor, strength, _ = fit(heard[a], expected[a], weights[a])
            share = antenna.step_variance / (antenna.step_variance + 1 / (strength * antenna.trust))
            antenna.step *= 1 + share * (factor * simd.phasor(-phase) - 1)
            antenna.step_variance *= 1 - share
        for p in range(len(tones)):
            tilted = 1j * tilt * (tones[p] - track.centre) / track.arm
            heard[a, p] = heard[a, p] * turn - expected[a, p] * tilted
        _learn_channel(channels[a], antenna, sent, heard[a], weights[a], 1 / antenna.trust)
