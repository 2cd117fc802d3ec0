"""The tracker's kernels: its start, and its way through a symbol with the pilots or without them."""

import math
from typing import Annotated, Any

import numpy as np

from streamrx.stages.burst import ERASED
from streamrx.stages.frontend.arrays import Counts, Counts1, Doubles1, Doubles2, Phasors, Phasors1
from streamrx.stages.frontend.payload import judging, levels, loops, measuring, pilots
from streamrx.stages.frontend.payload.state import Hearing, Motion, OutAntennas, OutChannels, OutTrack, undo
from streamrx.stages.frontend.phasors import squared
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes3,
    Floats,
    Floats2,
    Floats3,
    OutBits1,
    OutComplexes3,
    OutFloats3,
    inlined,
    kernel,
    writes,
)

HELD, DOUBTFUL, SILENT = range(3)
"""Verdicts on a symbol: its pilots were there; they were struck or faint; the signal had gone."""

_GONE = 12.0
"""The shortfall at which the pilots are taken to have gone."""
_QUIET = 0.3
"""A share of the signal's usual power."""
_POWER_MEMORY = 16


@kernel
def start(
    channel: Complexes3,
    weights: Doubles2,
    tones: Counts1,
    trained: Doubles2,
    guesses: Doubles2,
    training: int,
    cfo_variance: float,
    sfo_variance: float,
    droop_variance: float,
    tracks: OutTrack,
    antennas: OutAntennas,
    banks: loops.OutLoops,
    channels: OutChannels,
) -> None:
    """From the pilots' `channel` as so many `training` symbols gave it. `trained` is `Trained.levels`."""
    track: Any = tracks[0]
    strength, moment, spread = 1e-12, 0.0, 0.0
    for a in range(len(antennas)):
        antenna: Any = antennas[a]
        antenna.scale, antenna.power, antenna.empty_weight = trained[a, 0], trained[a, 1], trained[a, 2]
        antenna.usual = antenna.step = antenna.pending_step = 1
        for speed in range(pilots.SPEEDS):
            antenna.variances[speed] = 1 / training
        for stream, p in np.ndindex(channel.shape[1:]):
            channels[a, :, stream, p] = channel[a, stream, p]
            power = squared(channel[a, stream, p]) * weights[a, p]
            strength += power
            moment += power * tones[p]
            spread += power * tones[p] ** 2
    track.centre = moment / strength
    track.arm = math.sqrt(max(spread / strength - track.centre**2, 1.0))
    bias_variance = min(1.0, 1 / (2 * training * strength))
    rate_variances = cfo_variance, sfo_variance * track.arm**2, droop_variance
    for n in range(len(rate_variances)):
        loops.start(loops.banks_of(banks)[n], loops.banks_of(guesses)[n], rate_variances[n], bias_variance)


@kernel
def follow(
    spectra: OutComplexes3,
    early: Counts1,
    first_row: int,
    first_data: int,
    times: Doubles1,
    sent: Floats3,
    data_tones: Counts1,
    empty_bins: Counts1,
    circle: Phasors1,
    weights: Doubles2,
    tones: Counts1,
    noise: Floats2,
    profile: Floats2,
    tracks: OutTrack,
    antennas: OutAntennas,
    banks: loops.OutLoops,
    channels: OutChannels,
    received: OutComplexes3,
    noise_scale: OutFloats3,
    verdicts: OutBits1,
) -> bool:
    """As `Tracker.follow`."""
    track: Any = tracks[0]
    heard, expected = np.empty(weights.shape, np.complex128), np.empty(weights.shape, np.complex128)
    hearing = Hearing(tones, weights, np.empty(len(tones), np.complex128), heard, expected)
    data_turns, is_scaled = np.empty(len(data_tones), np.complex128), False
    slope = 2 * math.pi / len(circle)
    slopes: Any = tones * slope
    for n in range(len(spectra)):
        row = first_row + n
        predicted = _predict(track, banks, times[row])
        undo(track, predicted, track.slip * slope, tones, hearing.turns)
        misfits = judging.hear(spectra[n], sent[row], antennas, channels, hearing)
        slipped = judging.unslip(track, misfits, antennas, slopes, hearing)
        judging.judge(judging.Window(spectra[n], early[n], empty_bins, circle), antennas, hearing)

        measured = measuring.measure(track, antennas, hearing)
        for i in range(len(predicted)):
            seen = predicted[i] + measured.errors[i]
            loops.correct(loops.banks_of(banks)[i], seen, measured.weights[i], measured.is_clean)
        track.shortfall = min(max(track.shortfall - measured.evidence, 0.0), 2 * _GONE)
        measuring.learn(track, row, measured, sent[row], antennas, channels, hearing)
        motion, _ = _settle(track, banks, slope)

        symbol = row - first_data
        if symbol < 0:
            continue
        undo(track, motion, slipped * slope, data_tones, data_turns)
        is_gone = is_silent = track.shortfall > _GONE
        for a in range(len(antennas)):
            points, scale = received[symbol, a], noise_scale[symbol, a]
            power = _take_tones(antennas[a], spectra[n, a], data_tones, data_turns, noise[a], points)
            is_deaf, differs = _rate_tones(antennas[a], power, is_gone, noise[a], profile[a], points, scale)
            is_silent, is_scaled = is_silent and is_deaf, is_scaled or differs
        is_held = measured.is_clean and track.shortfall == 0
        verdicts[symbol] = SILENT if is_silent else HELD if is_held else DOUBTFUL
    return is_scaled


@kernel
def steer(
    time: float,
    errors: Doubles2,
    tones: Counts1,
    tracks: OutTrack,
    antennas: OutAntennas,
    banks: loops.OutLoops,
    channels: OutChannels,
    turns: Annotated[Phasors, writes(np.complex128, 2)],
    pilot_channel: Annotated[Phasors, writes(np.complex128, 3)],
) -> None:
    """As `Tracker.steer`."""
    track: Any = tracks[0]
    predicted = _predict(track, banks, time)
    for n, arm in enumerate((1.0, track.arm)):
        if errors[1, n] > 0:
            error = errors[0, n] * arm + (errors[0, 1] * track.centre if n == 0 else 0.0)
            loops.correct(loops.banks_of(banks)[n], predicted[n] + error, errors[1, n] / arm**2, False)
    size = turns.shape[1]
    slope = 2 * math.pi / size
    motion, bias = _settle(track, banks, slope)
    every = np.arange(-size // 2, size // 2)
    common, unbias = np.empty(size, np.complex128), np.empty(len(tones), np.complex128)
    undo(track, motion, track.slip * slope, every, common)
    undo(track, bias, 0.0, tones, unbias)
    for a in range(len(antennas)):
        antenna: Any = antennas[a]
        for i in range(size):
            turns[a, every[i]] = common[i] * (antenna.scale / antenna.step)
        for stream, p in np.ndindex(channels.shape[2:]):
            pilot_channel[a, stream, p] = channels[a, antenna.speed, stream, p] / unbias[p]


@inlined
def _predict(track: Any, banks: Any, time: float) -> Motion:
    """Move the loops on, and return what the pilots should then show: each value with its bias."""
    loops.predict(banks, time - track.time)
    track.time = time
    phase_bank, tilt_bank, gain_bank = loops.banks_of(banks)
    phase, tilt, gain = loops.mean_of(phase_bank), loops.mean_of(tilt_bank), loops.mean_of(gain_bank)
    return Motion(phase[0] + phase[2], tilt[0] + tilt[2], gain[0] + gain[2])


@inlined
def _settle(track: Any, banks: Any, slope: float) -> tuple[Motion, Motion]:
    """Note the offsets of carrier and clock, and return the loops' values and their biases."""
    phase_bank, tilt_bank, gain_bank = loops.banks_of(banks)
    phase, phase_rate, phase_bias = loops.mean_of(phase_bank)
    tilt, tilt_rate, tilt_bias = loops.mean_of(tilt_bank)
    gain, _, gain_bias = loops.mean_of(gain_bank)
    track.cfo = phase_rate - track.centre * tilt_rate / track.arm
    track.delay, track.delay_rate = track.slip + tilt / (track.arm * slope), tilt_rate / (track.arm * slope)
    return Motion(phase, tilt, gain), Motion(phase_bias, tilt_bias, gain_bias)


@inlined
def _take_tones(
    antenna: Any, spectrum: Complexes, tones: Counts, turns: Phasors, noise: Floats, points: Complexes
) -> float:
    """Write the data tones with the track taken out, and return their mean power over their noise."""
    scale = antenna.scale / antenna.step * (antenna.factor if antenna.factor != 0 else 1)
    power, wrap = 0.0, len(spectrum) - 1
    for i in range(len(tones)):
        point = spectrum[tones[i] & wrap] * turns[i] * scale
        points[i] = point
        power += squared(point) / noise[i]
    return power / len(tones)


@inlined
def _rate_tones(
    antenna: Any,
    power: float,
    is_gone: bool,
    noise: Floats,
    profile: Floats,
    points: Complexes,
    scale: Floats,
) -> tuple[bool, bool]:
    """Write the tones' noise `scale`, and erase `points` that hold no signal.

    Returns whether this antenna hears nothing of the frame, and whether any scale is not one.
    """
    is_quiet = power - antenna.usual < _QUIET * (antenna.power - antenna.usual)
    if antenna.factor == 0 or (is_quiet and is_gone):
        points[:], antenna.level = 0, ERASED
    is_deaf = antenna.power < 1.1 * antenna.usual or (is_quiet and antenna.level == ERASED)
    scale[:] = antenna.level
    is_marked = levels.mark_tones(antenna, points, power, noise, profile, scale)
    if not (is_marked or antenna.strike or antenna.level == ERASED):
        antenna.power += (power - antenna.power) / _POWER_MEMORY
    return is_deaf, is_marked or antenna.level != 1
