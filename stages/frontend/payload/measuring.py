"""The loops' errors, as one symbol's pilots show them, and what is left for the pilots' channel to learn."""

import math
from typing import Any, NamedTuple

from streamrx.stages.frontend.arrays import Phasors
from streamrx.stages.frontend.payload import pilots
from streamrx.stages.frontend.payload.state import Hearing, Motion
from streamrx.stages.frontend.phasors import angle_of, phasor, squared
from streamrx.stages.simd.kernel import Floats, inlined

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


@inlined
def measure(track: Any, antennas: Any, hearing: Hearing) -> PilotErrors:
    tones, weights, _, heard, expected = hearing
    match = moment = 0j
    strength = spread = noisiness = 1e-12
    is_clean, missing = False, 0.0
    for a in range(len(antennas)):
        antenna = antennas[a]
        is_clean |= antenna.trust > 0 and not antenna.strike
        for p in range(len(tones)):
            power, arm = squared(expected[a, p]) * weights[a, p], (tones[p] - track.centre) / track.arm
            weight = antenna.trust / antenna.doubt
            product = heard[a, p] * expected[a, p].conjugate() * (weights[a, p] * weight)
            match, moment = match + product, moment + product * arm
            strength, spread = strength + power * weight, spread + power * weight * arm * arm
            noisiness += (antenna.doubt - 1) * weight
            missing += power / antenna.usual * (antenna.factor == 0)
    # The expected pilots hold noise of their own, which matches nothing.
    true_share = max(0.2, 1 - noisiness / strength)
    signal, size = true_share * strength, math.sqrt(squared(match)) + 1e-30
    if signal < _FAINT:
        phase, tilt, gain = match.imag / signal, moment.imag / (true_share * spread), match.real / signal - 1
        evidence = match.real - _PRESENT * signal
    else:
        # Where noise has shortened the match its angle is wild, and would pass for a jump.
        ratio = size / signal
        phase, gain = angle_of(match) * min(ratio, 1.0), math.log(ratio) if ratio > 1 else ratio - 1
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


@inlined
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inlined
def _sureness(weight: float) -> float:
    return weight / (weight + _SURE_AMPLITUDE)


@inlined
def learn(
    track: Any,
    row: int,
    measured: PilotErrors,
    sent: Floats,
    antennas: Any,
    channels: Phasors,
    hearing: Hearing,
) -> None:
    """Improve the pilots' channel by what the loops' errors do not explain, so that it keeps their bias."""
    tones, weights, _, heard, expected = hearing
    phase, tilt, gain = measured.errors
    gain *= _sureness(measured.weights.phase)
    if len(sent) > 1 and measured.is_clean:
        phase -= pilots.swing_of(track.swings[0, : len(tones)], row, phase)
        tilt -= pilots.swing_of(track.swings[1, : len(tones)], row, tilt)
        gain -= pilots.swing_of(track.swings[2, : len(tones)], row, gain)
    turn = phasor(-phase) * math.exp(-gain)
    for a in range(len(antennas)):
        antenna = antennas[a]
        if antenna.trust == 0:
            continue
        if antenna.step_variance:
            factor, strength, _ = pilots.fit(heard[a], expected[a], weights[a])
            share = antenna.step_variance / (antenna.step_variance + 1 / (strength * antenna.trust))
            antenna.step *= 1 + share * (factor * phasor(-phase) - 1)
            antenna.step_variance *= 1 - share
        for p in range(len(tones)):
            tilted = 1j * tilt * (tones[p] - track.centre) / track.arm
            heard[a, p] = heard[a, p] * turn - expected[a, p] * tilted
        pilots.learn(channels[a], antenna, sent, heard[a], weights[a], 1 / antenna.trust)
