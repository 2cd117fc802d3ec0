"""Following steady tones on one antenna, and subtracting them.

A block of samples gets the tones as predicted from the blocks before it. What is left then corrects
the prediction, and counts by how quiet it is: idle air sets a tone, and a frame hardly moves it.

Nobody says how steady a tone is. So each has a bank of Kalman filters for its phase, frequency and
drift, from a crystal's to a free oscillator's, and the one that has predicted best is used.
"""

import math
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Phasors

BLOCK = 32

_PHASE_NOISE = BLOCK * np.array([1e-13, 1e-12, 1e-11, 1e-10, 1e-8, 2e-7, 4e-6, 1e-4])
"""For each filter, the variance that a block adds to the phase. The last is a line 300 Hz wide."""
_DRIFT_VARIANCE = (BLOCK**2 * np.array([1e-11, 1e-9, 2e-8, 3e-7, 1e-9, 1e-8, 1e-8, 1e-7])) ** 2
"""For each filter, of the drift in radians a block squared. The largest is 20 kHz a millisecond."""
_FILTERS = len(_PHASE_NOISE)
_DRIFT_BLOCKS = 3000
"""How long a drift stays the same."""
_GRUDGE = 100.0
"""No filter falls further behind the best than this log-likelihood, so each can come back."""
_COLOUR = 2.0
"""Allows for a frame being stronger near the tone than on average."""
_STOPPED = 25.0
"""The log-likelihood ratio at which a tone has stopped."""
_ASTRAY = 2.5
"""The mean error, in standard deviations, at which a tone has jumped in phase or level."""
_RESTLESS = 4.0
"""The mean squared error, over its variance and over 2.5 % of the tone's power, of a keyed signal."""

_BANK = ("phase", "speed", "drift", "pp", "ps", "pd", "ss", "sd", "dd", "score")
"""The state at the middle of the next block, in radians and blocks; its covariance; its log-likelihood."""
_SCALARS = ("amplitude", "amplitude_variance", "first_amplitude", "frequency", "absence", "unrest", "noise")
TRACK = np.dtype(
    [(name, np.float64, _FILTERS) for name in _BANK]
    + [(name, np.float64) for name in _SCALARS]
    + [("ramp", np.complex128, BLOCK), ("turn", np.complex128), ("bias", np.complex128)]
    + [(name, np.int64) for name in ("best", "blocks", "lost", "is_dc")]
)
"""One tone. It is amplitude * turn * ramp in the next block, and `frequency` is in radians a sample."""
Tracks = NDArray[np.void]
OutTracks = Annotated[Tracks, simd.writes(cast(type, TRACK), 1)]


def new_tracks(frequencies: NDArray[np.float64], amplitudes: Phasors, fitted_samples: int) -> Tracks:
    """Tracks of the tones amplitude * exp(j frequency n), ready for the block that begins at n = 0."""
    tracks = np.zeros(len(frequencies), TRACK)
    tracks["phase"] = (np.angle(amplitudes) + frequencies * (BLOCK - 1) / 2)[:, None]
    tracks["speed"] = frequencies[:, None] * BLOCK
    tracks["pp"], tracks["ss"], tracks["dd"] = 0.1, (0.5 * BLOCK / fitted_samples) ** 2, _DRIFT_VARIANCE
    tracks["score"] = -np.arange(_FILTERS)
    tracks["amplitude"] = tracks["first_amplitude"] = np.abs(amplitudes)
    tracks["amplitude_variance"] = 0.1 * np.abs(amplitudes) ** 2
    tracks["frequency"] = tracks["noise"] = np.inf
    return tracks


@simd.inlined
def predict(tracks: Tracks, predicted: Phasors) -> None:
    """Write the sum of the tones in the next block."""
    for n in range(BLOCK):
        predicted[n] = 0
    for index in range(len(tracks)):
        track: Any = tracks[index]
        ramp, frequency = track["ramp"], track["speed"][track["best"]] / BLOCK
        if abs(frequency - track["frequency"]) > 3e-6:
            track["frequency"] = frequency
            step, turn = simd.phasor(frequency), simd.phasor(-frequency * (BLOCK - 1) / 2)
            for n in range(BLOCK):
                ramp[n] = turn
                turn *= step
        track["turn"] = simd.phasor(track["phase"][track["best"]])
        middle = track["amplitude"] * track["turn"]
        for n in range(BLOCK):
            predicted[n] += middle * ramp[n]


@simd.inlined
def learn(tracks: Tracks, block: Complexes, predicted: Phasors) -> bool:
    """Correct the tracks by the raw block that was predicted. True if that shows one to be lost."""
    power = 0.0
    for n in range(BLOCK):
        power += simd.squared(block[n] - predicted[n]) * (1 / BLOCK)
    lost = False
    for index in range(len(tracks)):
        track: Any = tracks[index]
        if math.isfinite(power):
            ramp, error = track["ramp"], 0j
            for n in range(BLOCK):
                error += (block[n] - predicted[n]) * ramp[n].conjugate()
            error *= track["turn"].conjugate() * (1 / BLOCK)
            background = max(power, 1e-9 * track["amplitude"] ** 2)
            variance = _COLOUR * background / BLOCK
            _follow_noise(track, background)
            lost |= _is_lost(track, error, variance)
            _correct_phase(track, error.imag / track["amplitude"], variance / 2 / track["amplitude"] ** 2)
            _correct_amplitude(track, error.real, variance / 2)
        _advance(track)
    return lost


@simd.inlined
def _follow_noise(track: Any, power: float) -> None:
    """The power of the quietest air, for the report."""
    if power < track["noise"] / 4:
        track["noise"] = power
    elif power < 2 * track["noise"]:
        track["noise"] += (power - track["noise"]) / 16
    else:
        track["noise"] *= 1.0001


@simd.inlined
def _is_lost(track: Any, error: complex, variance: float) -> bool:
    """Page's test for the tone's absence, and tests for an error that stays and for one that recurs."""
    amplitude = track["amplitude"]
    # An error across the tone is no sign that it stopped, but of a narrowband neighbour.
    evidence = (simd.squared(error) - simd.squared(error + amplitude)) / (variance + 4 * error.imag**2)
    track["absence"] = max(0.0, track["absence"] + evidence)
    track["bias"] += (error * (1 / math.sqrt(variance)) - track["bias"]) * (1 / 8)
    track["unrest"] += (simd.squared(error) / max(variance, 0.025 * amplitude**2) - track["unrest"]) * (
        1 / 16
    )
    gone = amplitude < 0.3 * track["first_amplitude"] or track["absence"] > _STOPPED
    if gone or simd.squared(track["bias"]) > _ASTRAY**2 or track["unrest"] > _RESTLESS:
        track["lost"] = 1
    return bool(track["lost"])


@simd.inlined
def _correct_phase(track: Any, error: float, variance: float) -> None:
    """Every filter takes in the phase, measured as `error` from that of the best."""
    phase, speed, drift, score = track["phase"], track["speed"], track["drift"], track["score"]
    pp, ps, pd, ss, sd, dd = track["pp"], track["ps"], track["pd"], track["ss"], track["sd"], track["dd"]
    measured, best = phase[track["best"]] + error, 0
    for k in range(_FILTERS):
        innovation, weight = measured - phase[k], 1 / (pp[k] + variance)
        score[k] += 0.5 * (math.log(weight) - innovation**2 * weight)
        to_phase, to_speed, to_drift = pp[k] * weight, ps[k] * weight, pd[k] * weight
        phase[k] += to_phase * innovation
        speed[k] += to_speed * innovation
        drift[k] += to_drift * innovation
        ss[k] -= to_speed * ps[k]
        sd[k] -= to_speed * pd[k]
        dd[k] -= to_drift * pd[k]
        pp[k], ps[k], pd[k] = to_phase * variance, to_speed * variance, to_drift * variance
        if score[k] > score[best]:
            best = k
    top = score[best]
    for k in range(_FILTERS):
        score[k] = max(score[k] - top, -_GRUDGE)
    track["best"] = best


@simd.inlined
def _correct_amplitude(track: Any, error: float, variance: float) -> None:
    prior = track["amplitude_variance"] + 0.1 * _PHASE_NOISE[track["best"]] * track["amplitude"] ** 2
    gain = prior / (prior + variance)
    track["amplitude"] = max(track["amplitude"] + gain * error, 0.1 * track["first_amplitude"])
    track["amplitude_variance"] = gain * variance


@simd.inlined
def _advance(track: Any) -> None:
    """One block on: phase += speed, speed += drift."""
    phase, speed, drift = track["phase"], track["speed"], track["drift"]
    pp, ps, pd, ss, sd, dd = track["pp"], track["ps"], track["pd"], track["ss"], track["sd"], track["dd"]
    whole_turns = 2 * math.pi * math.floor(phase[track["best"]] / (2 * math.pi))
    for k in range(_FILTERS):
        phase[k] += speed[k] - whole_turns
        speed[k] += drift[k]
        pp[k] += 2 * ps[k] + ss[k] + _PHASE_NOISE[k]
        ps[k] += ss[k] + pd[k] + sd[k]
        pd[k] += sd[k]
        ss[k] += 2 * sd[k] + dd[k]
        sd[k] += dd[k]
        dd[k] += _DRIFT_VARIANCE[k] * (1 / _DRIFT_BLOCKS)
    track["blocks"] += 1
