"""Following one sender's symbols by their pilots, one after another, and never looking ahead.

`pilots.py` has the model. A symbol that is struck gets a higher noise level, and has that much less say.
"""

import math
from typing import Annotated, Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Complexes, Counts, Doubles, Floats, Phasors
from streamrx.stages.burst import ERASED, Observation
from streamrx.stages.frontend.fourier import Window, restretch, retune, tables_of
from streamrx.stages.frontend.ofdm import incidents, judging, loops, pilots
from streamrx.stages.frontend.ofdm.layout import Layout
from streamrx.stages.frontend.ofdm.pilots import (
    ANTENNA,
    TRACK,
    Motion,
    OutAntennas,
    OutChannels,
    OutTrack,
    SymbolPilots,
    undo,
)
from streamrx.stages.frontend.ofdm.training import CLOCK_DEVIATION, Trained

HELD, DOUBTFUL, SILENT = range(3)
"""Verdicts on a symbol: its pilots were there; they were struck or faint; the signal had gone."""
COASTING = np.zeros((2, 2))
"""For `Tracker.steer`: no errors were measured."""

_GONE = 12.0
"""The shortfall at which the pilots are taken to have gone."""
_QUIET = 0.3
"""A share of the signal's usual power."""
_RAISED, _AUDIBLE, _NEAR_NOISE = 1.2, 1.7, 2.0
"""Factors of power."""
_POWER_MEMORY = 16
_PHASE_JUMP, _STRUCK_PHASE_JUMP = 16.0, 6.0
"""As `loops.JUMP`. A sudden turn spreads the tones and looks like a strike, so it is likelier in one."""
_WILD = 8.0
"""The weight of pilots so faint that a jump needs twice the evidence. Their angle has outliers."""
_WORTH_RETUNING = 0.03
"""What the tones leak into each other, over the noise."""
_WORTH_REFINING = 0.06
"""What the error in a symbol's phase and gain adds to its noise, over the noise."""
_SUSPICIOUS = 5.0
"""An error's square, over its variance."""
_FEWEST_FOR_A_SLIP = 4
"""Pilots. With two, noise could pass for one."""
_DROOP_DEVIATION = 1e-6
"""The relative change in amplitude a sample, as when an amplifier warms up."""


class Tracker:
    """For antennas that share an oscillator."""

    def __init__(
        self, layout: Layout, trained: Trained, symbols: int, cfo_variance: float, clock: float = 0.0
    ) -> None:
        """For so many data `symbols`. `clock` is the share by which the sender's is known to be fast."""
        self.notes = np.zeros((symbols, incidents.NOTES), np.float32)
        """As `incidents_in` takes them."""
        plan, period, antennas = layout.plan, layout.period, len(trained.noise)
        turn = period * math.tau / plan.fft_size  # Of tone 1 in a symbol, over the clock's error
        self._layout, self._trained = layout, trained
        self._track: Any = np.zeros(1, TRACK)
        self._antennas: Any = np.zeros(antennas, ANTENNA)
        seconds = plan.symbol_seconds
        guesses = loops.guesses_for(seconds)
        banks: Any = np.zeros(len(guesses), loops.LOOP)
        self._channels: Any = np.empty((antennas, pilots.SPEEDS, *layout.pilots.shape[1:]), np.complex128)
        self._state = self._track, self._antennas, banks, self._channels
        _start(
            trained.pilot_channel,
            trained.pilot_weights,
            plan.pilot_tones,
            trained.levels,
            guesses,
            seconds,
            1 / layout.variances.item(0),
            cfo_variance * period**2 + (CLOCK_DEVIATION * turn * plan.pilot_tones.mean()) ** 2,
            clock * turn,
            (CLOCK_DEVIATION * turn) ** 2,
            (_DROOP_DEVIATION * period) ** 2,
            *self._state,
        )

    def follow(self, spectra: Complexes, row: int, early: Counts, seen: Observation, verdicts: Bits) -> bool:
        """Take spectra (symbols, antennas, FFT size), the layout's rows from `row` on.

        It fills in those symbols of `seen` and `verdicts`, and returns whether any noise scale is not one.
        """
        layout, plan = self._layout, self._layout.plan
        assert seen.noise_scale is not None
        assert seen.common_variance is not None
        return _follow(
            spectra,
            early,
            row,
            layout.counts,
            layout.times,
            layout.pilots,
            plan.data_tones,
            plan.empty_bins,
            *tables_of(plan),
            layout.period,
            self._trained.pilot_weights,
            plan.pilot_tones,
            seen.noise,
            self._trained.profile,
            *self._state,
            seen.received,
            seen.noise_scale,
            seen.common_variance,
            verdicts,
            self.notes,
        )

    def steer(self, row: int, errors: Doubles) -> tuple[Phasors, Phasors]:
        """Pass on to `row` without its pilots, by errors that were measured in another way.

        `errors` is a row of phase and tilt, in radians at tone 0 and a tone, and a row of their weights,
        which may be zero. Returns the factors (antennas, FFT size) that take the track out, and the
        channel (antennas, streams, pilots) of pilots so treated.
        """
        layout = self._layout
        turns = np.empty((len(self._antennas), layout.plan.fft_size), np.complex128)
        pilot_channel = np.empty_like(self._channels[:, 0])
        _steer(layout.times[row], errors, layout.plan.pilot_tones, *self._state, turns, pilot_channel)
        return turns, pilot_channel

    def retrain(self, trained: Trained, expected: Phasors) -> None:
        """Take a midamble's word on the pilots, where it differs from the channel that `steer` `expected`."""
        antennas, variance = self._antennas, self._layout.variances.item(0)
        own = antennas["variances"][np.arange(len(antennas)), antennas["speed"]]
        change = trained.pilot_channel - expected
        moved = ((np.abs(change) ** 2).mean(axis=(1, 2)) - _SUSPICIOUS / 2 * (own + variance)).clip(0)
        for a in np.flatnonzero(moved).tolist():
            share, known = moved[a] / (moved[a] + variance), self._channels[a, antennas["speed"][a]]
            bias = np.vdot(expected[a], known) / (np.vdot(expected[a], expected[a]) + 1e-30)
            self._channels[a], antennas["variances"][a] = (
                known + share * bias * change[a],
                share * variance + (1 - share) * own[a],
            )
        antennas["power"], self._trained.profile[:] = trained.levels[:, 1], trained.profile

    def saved(self) -> list[bytes]:
        """All that `restore` needs to come back to this point."""
        return [part.tobytes() for part in self._state]

    def restore(self, saved: list[bytes]) -> None:
        for part, content in zip(self._state, saved, strict=True):
            part[...] = np.frombuffer(content, part.dtype).reshape(part.shape)

    @property
    def cfo(self) -> float:
        """What the preamble left of the carrier offset, in radians a sample."""
        phase, tilt, centre = (float(self._track[name][0]) for name in ("phase_rate", "tilt_rate", "centre"))
        return (phase - centre * tilt) / self._layout.period

    def delay_line(self) -> tuple[float, float]:
        """Symbols come early by a + b t samples, at the layout's time t."""
        time, delay, rate = (float(self._track[name][0]) for name in ("time", "delay", "delay_rate"))
        return delay - rate * time, rate

    def noise_levels(self) -> list[tuple[float, int]]:
        """For each antenna: the pilots' residuals, summed over the symbols not struck, and their count."""
        totals, counts = self._antennas["residuals"].tolist(), self._antennas["counted"].tolist()
        return list(zip(totals, counts, strict=True))


@simd.kernel
def _start(
    channel: simd.Complexes3,
    weights: simd.Doubles2,
    tones: simd.Counts1,
    trained: simd.Doubles2,
    guesses: simd.Doubles2,
    symbol_seconds: float,
    training: float,
    cfo_variance: float,
    sfo: float,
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
            antenna.drifts[speed] = pilots.DRIFTS[speed] * symbol_seconds
        for stream, p in np.ndindex(channel.shape[1:]):
            channels[a, :, stream, p] = channel[a, stream, p]
            power = simd.squared(channel[a, stream, p]) * weights[a, p]
            strength += power
            moment += power * tones[p]
            spread += power * tones[p] ** 2
    track.centre = moment / strength
    track.arm = math.sqrt(max(spread / strength - track.centre**2, 1.0))
    bias_variance = min(1.0, 1 / (2 * training * strength))
    rate_variances = cfo_variance, sfo_variance * track.arm**2, droop_variance
    for n in range(len(rate_variances)):
        loops.start(loops.banks_of(banks)[n], loops.banks_of(guesses)[n], rate_variances[n], bias_variance)
    phase_bank, tilt_bank, _ = loops.banks_of(banks)
    track.phase_rate, track.tilt_rate = sfo * track.centre, sfo
    for loop in phase_bank:
        loop.rate = track.phase_rate
    for loop in tilt_bank:
        loop.rate = sfo * track.arm


@simd.kernel
def _follow(
    spectra: simd.OutComplexes3,
    early: simd.Counts1,
    first_row: int,
    counts: simd.Counts1,
    times: simd.Doubles1,
    sent: simd.Floats3,
    data_tones: simd.Counts1,
    empty_bins: simd.Counts1,
    twiddles: simd.Complexes1,
    circle: simd.Phasors1,
    rotation: simd.Complexes1,
    period: int,
    weights: simd.Doubles2,
    tones: simd.Counts1,
    noise: simd.Floats2,
    profile: simd.Floats2,
    tracks: OutTrack,
    antennas: OutAntennas,
    banks: loops.OutLoops,
    channels: OutChannels,
    received: simd.OutComplexes3,
    noise_scale: simd.OutFloats3,
    common_variance: simd.OutComplexes3,
    verdicts: simd.OutBits1,
    notes: simd.OutFloats2,
) -> bool:
    """As `Tracker.follow`."""
    track: Any = tracks[0]
    heard, expected = np.empty(weights.shape, np.complex128), np.empty(weights.shape, np.complex128)
    at_hand = SymbolPilots(tones, weights, np.empty(len(tones), np.complex128), heard, expected)
    data_turns, is_scaled = np.empty(len(data_tones), np.complex128), False
    slope = 2 * math.pi / len(circle)
    slopes: Any = tones * slope
    for n in range(len(spectra)):
        row = first_row + n
        predicted = _predict(track, banks, times[row])
        window = Window(early[n], twiddles, circle, rotation)
        _keep_tones_apart(spectra[n], window, track, period, antennas)
        undo(track, predicted, track.slip * slope, tones, at_hand.turns)
        misfits = judging.hear(spectra[n], sent[row], antennas, channels, at_hand)
        earlier_slip = track.slip
        slipped = judging.unslip(
            track, misfits and len(tones) >= _FEWEST_FOR_A_SLIP, antennas, slopes, at_hand
        )
        judging.judge(spectra[n], window, empty_bins, antennas, at_hand)

        measured = pilots.measure(track, antennas, at_hand)
        jumps = _jumps(measured)
        for i in range(len(predicted)):
            seen = predicted[i] + measured.errors[i]
            loops.correct(loops.banks_of(banks)[i], seen, measured.weights[i], jumps[i])
        track.shortfall = min(max(track.shortfall - measured.evidence, 0.0), 2 * _GONE)
        pilots.learn(track, row, measured, sent[row], antennas, channels, at_hand)
        motion, bias = _settle(track, banks, slope)
        _allow_for_doubtful_jumps(track, measured, predicted, motion, bias)

        symbol = counts[row]
        if counts[row + 1] == symbol:  # It has no data.
            continue
        undo(track, motion, slipped * slope, data_tones, data_turns)
        is_gone = is_silent = track.shortfall > _GONE
        track.has_gone |= is_gone
        notes[symbol] = 0
        notes[symbol, incidents.SLIP] = track.slip - earlier_slip
        incidents.note_turn(measured.errors.phase, measured.weights.phase, notes[symbol])
        for a in range(len(antennas)):
            points, scale = received[symbol, a], noise_scale[symbol, a]
            if antennas[a].trust == 0:  # If it was mended, then to the phase that was predicted.
                antennas[a].factor *= simd.phasor(motion.phase + bias.phase - predicted.phase)
            power = _take_tones(antennas[a], spectra[n, a], data_tones, data_turns, noise[a], points)
            rise = power / antennas[a].power
            is_deaf, is_marked = _rate_tones(antennas[a], power, is_gone, noise[a], profile[a], points, scale)
            differs = is_marked or antennas[a].level != 1
            incidents.note(antennas[a], rise, is_marked, notes[symbol])
            if track.has_gone:
                differs |= _mark_raised_noise(antennas[a], power, data_turns[0], scale)
            common_variance[symbol, a, 0] = _doubt_worth_telling(track, antennas[a])
            is_silent, is_scaled = is_silent and is_deaf, is_scaled or differs
        is_held = measured.is_clean and track.shortfall == 0
        verdicts[symbol] = SILENT if is_silent else HELD if is_held else DOUBTFUL
    return is_scaled


@simd.kernel
def _steer(
    time: float,
    errors: simd.Doubles2,
    tones: simd.Counts1,
    tracks: OutTrack,
    antennas: OutAntennas,
    banks: loops.OutLoops,
    channels: OutChannels,
    turns: Annotated[Phasors, simd.writes(np.complex128, 2)],
    pilot_channel: Annotated[Phasors, simd.writes(np.complex128, 3)],
) -> None:
    """As `Tracker.steer`."""
    track: Any = tracks[0]
    predicted = _predict(track, banks, time)
    for n, arm in enumerate((1.0, track.arm)):
        if errors[1, n] > 0:
            error = errors[0, n] * arm + (errors[0, 1] * track.centre if n == 0 else 0.0)
            loops.correct(loops.banks_of(banks)[n], predicted[n] + error, errors[1, n] / arm**2, math.inf)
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


@simd.inlined
def _keep_tones_apart(spectra: Complexes, window: Window, track: Any, period: int, antennas: Any) -> None:
    """Follow inside the symbol too a carrier that has moved since the preamble, and the sender's clock."""
    size = spectra.shape[1]
    cfo, spread = track.phase_rate / period, track.tilt_rate / period
    for a in range(len(antennas)):
        bearable = 12 * _WORTH_RETUNING * antennas[a].usual / size**2
        if cfo**2 * (antennas[a].power - antennas[a].usual) > bearable:
            retune(spectra[a], window, cfo)
        if (spread * track.arm) ** 2 * (antennas[a].power - antennas[a].usual) > bearable:
            restretch(spectra[a], window, spread * size / math.tau, track.centre)


@simd.inlined
def _jumps(measured: pilots.PilotErrors) -> Motion:
    """What `loops.correct` takes for one in this symbol."""
    trust, usual = (
        (1.0, _PHASE_JUMP) if measured.is_clean else (1 / judging.STRUCK_DISTRUST, _STRUCK_PHASE_JUMP)
    )
    others = loops.JUMP if measured.is_clean else math.inf
    return Motion(trust * usual * (1 + _WILD * trust / measured.weights.phase), others, others)


@simd.inlined
def _predict(track: Any, banks: Any, time: float) -> Motion:
    """Move the loops on, and return what the pilots should then show: each value with its bias."""
    loops.predict(banks, time - track.time)
    track.time = time
    phase_bank, tilt_bank, gain_bank = loops.banks_of(banks)
    phase, tilt, gain = loops.mean_of(phase_bank), loops.mean_of(tilt_bank), loops.mean_of(gain_bank)
    return Motion(phase.value + phase.bias, tilt.value + tilt.bias, gain.value + gain.bias)


@simd.inlined
def _settle(track: Any, banks: Any, slope: float) -> tuple[Motion, Motion]:
    """Note the offsets of carrier and clock, and return the loops' values and their biases."""
    phase_bank, tilt_bank, gain_bank = loops.banks_of(banks)
    phase, tilt, gain = loops.mean_of(phase_bank), loops.mean_of(tilt_bank), loops.mean_of(gain_bank)
    track.phase_rate, track.tilt_rate = phase.rate, tilt.rate / track.arm
    track.delay, track.delay_rate = (
        track.slip + tilt.value / (track.arm * slope),
        tilt.rate / (track.arm * slope),
    )
    track.common_variance = complex(gain.variance, phase.variance)
    return Motion(phase.value, tilt.value, gain.value), Motion(phase.bias, tilt.bias, gain.bias)


@simd.inlined
def _allow_for_doubtful_jumps(
    track: Any, measured: pilots.PilotErrors, predicted: Motion, motion: Motion, bias: Motion
) -> None:
    """What the pilots showed too faintly for the loops to follow, the data tones may yet confirm."""
    errors, weights = measured.errors, measured.weights
    phase = (predicted.phase + errors.phase - motion.phase - bias.phase) ** 2
    gain = (predicted.gain + errors.gain - motion.gain - bias.gain) ** 2
    chance = _SUSPICIOUS * (1 + _WILD / weights.phase) / weights.phase
    track.common_variance += complex(max(gain - chance, 0.0), max(phase - chance, 0.0))


@simd.inlined
def _take_tones(
    antenna: Any, spectrum: Complexes, tones: Counts, turns: Phasors, noise: Floats, points: Complexes
) -> float:
    """Write the data tones with the track taken out, and return their mean power over their noise."""
    scale = antenna.scale / antenna.step * (antenna.factor if antenna.factor != 0 else 1)
    power, wrap = 0.0, len(spectrum) - 1
    for i in range(len(tones)):
        point = spectrum[tones[i] & wrap] * turns[i] * scale
        points[i] = point
        power += simd.squared(point) / noise[i]
    return power / len(tones)


@simd.inlined
def _doubt_worth_telling(track: Any, antenna: Any) -> complex:
    """As `Observation.common_variance`. It is zero where no demapper could gain enough by it."""
    variance = complex(track.common_variance) + antenna.step_variance * (0.5 + 0.5j)
    harm = (variance.real + variance.imag) * (antenna.power - antenna.usual)
    return variance if harm > _WORTH_REFINING * antenna.level else 0j


@simd.inlined
def _mark_raised_noise(antenna: Any, power: float, turn: complex, scale: Floats) -> bool:
    """Raise `scale`, and say so, if the loops' `turn` and the steps have raised the noise of a silence.

    It would pass for the signal, since the pilots' residual lags behind. `power` is after them.
    """
    rise = simd.squared(turn * antenna.factor / antenna.step)
    if not (rise > _RAISED and rise / _NEAR_NOISE < power < rise * _NEAR_NOISE):
        return False
    for i in range(len(scale)):
        scale[i] = max(scale[i], rise)
    return True


@simd.inlined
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

    Returns whether this antenna hears nothing of the frame, and whether any tone was far too loud.
    """
    is_quiet = power - antenna.usual < _QUIET * (antenna.power - antenna.usual)
    is_lost = antenna.factor == 0 and (antenna.level == ERASED or power < _AUDIBLE * antenna.usual)
    if is_lost or (is_quiet and is_gone):
        points[:], antenna.level = 0, ERASED
    elif antenna.factor == 0:  # Something is there, but the pilots do not show that it is ours.
        antenna.level = power
    is_deaf = antenna.power < 1.1 * antenna.usual or (is_quiet and antenna.level == ERASED)
    scale[:] = antenna.level
    is_marked = judging.mark_tones(antenna, points, power, noise, profile, scale)
    if not (is_marked or antenna.strike or antenna.level == ERASED):
        antenna.power += (power - antenna.power) / _POWER_MEMORY
    return is_deaf, is_marked
