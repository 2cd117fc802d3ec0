"""Following a frame symbol by symbol, by its pilots, and never looking ahead.

On tone k, a symbol is its data times the training's channel times

    step * exp(gain + j (phase + tilt (k - centre) + slip k 2 pi / N)).

Loops follow phase, tilt and gain. `slip` and each antenna's `step` change only in an incident. A symbol
that is struck gets a higher noise level, and has that much less say in all of them.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.burst import ERASED, Observation
from streamrx.stages.frontend.arrays import (
    Counts,
    Counts1,
    Doubles,
    Doubles1,
    Doubles2,
    Phasors,
    Phasors1,
)
from streamrx.stages.frontend.fourier import circle_of
from streamrx.stages.frontend.payload import incidents, levels, loops, pilots
from streamrx.stages.frontend.payload.layout import Layout
from streamrx.stages.frontend.payload.training import Trained
from streamrx.stages.frontend.phasors import angle_of, phasor, squared
from streamrx.stages.simd.kernel import (
    Bits,
    Complexes,
    Complexes3,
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

_ANTENNA = np.dtype(
    [
        ("scale", "f8"),  # What gives its nominal noise unit variance.
        ("usual", "f8"),  # The noise level of late, strikes aside.
        ("strike", "f8"),
        ("residuals", "f8"),  # Summed over the `counted` symbols that were not struck.
        ("counted", "i8"),
        ("power", "f8"),  # Of late, on the data tones, over their noise.
        ("step", "c16"),
        ("step_variance", "f8"),
        ("pending_step", "c16"),
        ("surprise", "f8"),  # How far the pilots' factor has lately been from one, squared.
        ("speed", "i8"),
        ("variances", "f8", (pilots.SPEEDS,)),
        ("misfits", "f8", (pilots.SPEEDS,)),
        ("doubt", "f8"),  # What the error in the expected pilots multiplies the noise by.
        ("empty_weight", "f8"),  # One if the empty bins hold just white noise, else zero.
        ("factor", "c16"),  # From here on, of the symbol at hand: what is undone beyond the loops.
        ("level", "f8"),  # For the demappers.
        ("trust", "f8"),  # For the loops: one over the level, or zero.
    ]
)
_TRACK = np.dtype(
    [
        ("time", "f8"),
        ("centre", "f8"),  # The tone about which phase and tilt are independent.
        ("arm", "f8"),  # Tilt is kept as the angle that it makes over so many tones.
        ("slip", "i8"),
        ("pending_slip", "i8"),
        ("shortfall", "f8"),  # The evidence, in about half nats, that the pilots have gone.
        ("swings", "f8", (3, pilots.PATTERNS)),  # The recent errors of phase, tilt and gain, by pattern.
        ("cfo", "f8"),  # Radians a symbol.
        ("delay", "f8"),  # Samples by which the symbol came early,
        ("delay_rate", "f8"),  # and their growth in a symbol.
    ]
)
_OutAntennas = Annotated[NDArray[np.void], writes(_ANTENNA, 1)]
_OutTrack = Annotated[NDArray[np.void], writes(_TRACK, 1)]
_OutChannels = Annotated[Phasors, writes(np.complex128, 4)]

_SFO_DEVIATION = 25e-6
_DROOP_DEVIATION = 1e-6
"""The relative change in amplitude a sample, as when an amplifier warms up."""
_GONE = 12.0


class Tracker:
    """For those `antennas` that share an oscillator."""

    def __init__(self, layout: Layout, trained: Trained, antennas: range, cfo_variance: float) -> None:
        plan, period = layout.plan, layout.period
        self._layout, self._trained, self._first = layout, trained, antennas.start
        self._track: Any = np.zeros(1, _TRACK)
        self._antennas: Any = np.zeros(len(antennas), _ANTENNA)
        self._loops: Any = np.zeros(len(loops.GUESSES), loops.LOOP)
        self._channels: Any = np.empty(
            (len(antennas), pilots.SPEEDS, *layout.pilots.shape[1:]), np.complex128
        )
        self._state = self._track, self._antennas, self._loops, self._channels
        self._first_tones = trained.pilot_weights, plan.pilot_tones
        _start(
            self._first,
            trained.pilot_channel,
            *self._first_tones,
            trained.levels,
            loops.GUESSES,
            len(layout.training),
            cfo_variance * period**2,
            (_SFO_DEVIATION * period * 2 * math.pi / plan.fft_size) ** 2,
            (_DROOP_DEVIATION * period) ** 2,
            *self._state,
        )

    def follow(self, spectra: Complexes, row: int, early: Counts, seen: Observation, verdicts: Bits) -> bool:
        """Take spectra (symbols, antennas, FFT size), the layout's rows from `row` on, and fill in `seen`.

        Each row's verdict is lowered to this tracker's. Returns whether any noise scale is not one.
        """
        layout, plan = self._layout, self._layout.plan
        assert seen.noise_scale is not None
        return _follow(
            spectra,
            early,
            row,
            layout.first_data,
            layout.times,
            layout.pilots,
            plan.data_tones,
            plan.empty_bins,
            circle_of(plan),
            self._first,
            *self._first_tones,
            seen.noise,
            self._trained.profile,
            *self._state,
            seen.received,
            seen.noise_scale,
            verdicts,
        )

    def saved(self) -> list[bytes]:
        """All that `restore` needs to come back to this point."""
        return [part.tobytes() for part in self._state]

    def restore(self, saved: list[bytes]) -> None:
        for part, content in zip(self._state, saved, strict=True):
            part[...] = np.frombuffer(content, part.dtype).reshape(part.shape)

    def steer(self, row: int, errors: Doubles, undo: Phasors, pilot_channel: Phasors) -> None:
        """Pass on to `row` without its pilots, by errors that were measured in another way.

        `errors` is a row of phase and tilt, in radians at tone 0 and a tone, and a row of their weights,
        which may be zero. It then writes its antennas' rows of `undo` (antennas, FFT size), the factors that
        take the track out, and of `pilot_channel` (antennas, streams, pilots), for pilots so treated.
        """
        layout, own = self._layout, slice(self._first, self._first + len(self._antennas))
        _steer(
            layout.times[row], errors, layout.plan.pilot_tones, *self._state, undo[own], pilot_channel[own]
        )

    @property
    def cfo(self) -> float:
        """What the preamble left of the carrier offset, in radians a sample."""
        return float(self._track["cfo"][0]) / self._layout.period

    def delay_line(self) -> tuple[float, float]:
        """Symbols come early by a + b t samples, at the layout's time t."""
        time, *_, delay, rate = self._track.item()
        return delay - rate * time, rate

    def noise_levels(self) -> list[tuple[float, int]]:
        """For each antenna: the pilots' residuals, summed over the symbols not struck, and their count."""
        return list(
            zip(self._antennas["residuals"].tolist(), self._antennas["counted"].tolist(), strict=True)
        )


@kernel
def _start(
    first: int,
    channel: Complexes3,
    weights: Doubles2,
    tones: Counts1,
    trained: Doubles2,
    guesses: Doubles2,
    training: int,
    cfo_variance: float,
    sfo_variance: float,
    droop_variance: float,
    tracks: _OutTrack,
    antennas: _OutAntennas,
    banks: loops.OutLoops,
    channels: _OutChannels,
) -> None:
    track: Any = tracks[0]
    strength, moment, spread = 1e-12, 0.0, 0.0
    for a in range(len(antennas)):
        antenna: Any = antennas[a]
        antenna.scale, antenna.power, antenna.empty_weight = (
            trained[first + a, 0],
            trained[first + a, 1],
            trained[first + a, 2],
        )
        antenna.usual = antenna.step = antenna.pending_step = 1
        for speed in range(pilots.SPEEDS):
            antenna.variances[speed] = 1 / training
        for stream, p in np.ndindex(channel.shape[1:]):
            channels[a, :, stream, p] = channel[first + a, stream, p]
            power = squared(channel[first + a, stream, p]) * weights[first + a, p]
            strength, moment, spread = (
                strength + power,
                moment + power * tones[p],
                spread + power * tones[p] ** 2,
            )
    track.centre = moment / strength
    track.arm = math.sqrt(max(spread / strength - track.centre**2, 1.0))
    bias_variance = min(1.0, 1 / (2 * training * strength))
    rate_variances = cfo_variance, sfo_variance * track.arm**2, droop_variance
    for n in range(len(rate_variances)):
        loops.start(loops.banks_of(banks)[n], loops.banks_of(guesses)[n], rate_variances[n], bias_variance)


@kernel
def _follow(
    spectra: OutComplexes3,
    early: Counts1,
    first_row: int,
    first_data: int,
    times: Doubles1,
    sent: Floats3,
    data_tones: Counts1,
    empty_bins: Counts1,
    circle: Phasors1,
    first: int,
    all_weights: Doubles2,
    tones: Counts1,
    noise: Floats2,
    profile: Floats2,
    tracks: _OutTrack,
    antennas: _OutAntennas,
    banks: loops.OutLoops,
    channels: _OutChannels,
    received: OutComplexes3,
    noise_scale: OutFloats3,
    verdicts: OutBits1,
) -> bool:
    track: Any = tracks[0]
    count, slope = len(antennas), 2 * math.pi / len(circle)
    heard, expected = (
        np.empty((count, len(tones)), np.complex128),
        np.empty((count, len(tones)), np.complex128),
    )
    turns, data_turns = np.empty(len(tones), np.complex128), np.empty(len(data_tones), np.complex128)
    weights, is_scaled = all_weights[first : first + count], False
    slopes: Any = tones * slope
    phase_bank, tilt_bank, gain_bank = loops.banks_of(banks)
    for n in range(len(spectra)):
        row, own = first_row + n, spectra[n, first : first + count]
        loops.predict(banks, times[row] - track.time)
        track.time = times[row]
        phase, tilt, gain = _measurable(phase_bank), _measurable(tilt_bank), _measurable(gain_bank)
        _turns(track, phase, tilt, gain, track.slip * slope, tones, turns)
        slip = 0
        if _hear(own, sent[row], tones, turns, weights, antennas, channels, heard, expected):
            slip = incidents.slip_of(heard, expected, weights, antennas, slopes)
        if slip:
            for a, p in np.ndindex(heard.shape):
                heard[a, p] *= phasor(-slip * slopes[p])
        delay = track.slip + slip
        if slip == track.pending_slip:
            track.slip, slip = delay, 0
        track.pending_slip = slip

        _judge(own, early[n], tones, empty_bins, circle, turns, weights, antennas, heard, expected)
        errors = _measure(track, tones, weights, antennas, heard, expected)
        phase_error, tilt_error, gain_error, weight, tilt_weight, evidence, is_clean = errors
        # Amplitudes mean little in strong noise, where no constellation needs them either.
        sureness = weight / (weight + 100)
        loops.correct(phase_bank, phase + phase_error, weight, is_clean)
        loops.correct(tilt_bank, tilt + tilt_error, tilt_weight, is_clean)
        loops.correct(gain_bank, gain + gain_error, weight * sureness, is_clean)
        track.shortfall = min(max(track.shortfall - evidence, 0.0), 2 * _GONE)
        gain_error *= sureness
        if sent.shape[1] > 1 and is_clean:
            phase_error -= pilots.swing_of(track.swings[0], row, phase_error)
            tilt_error -= pilots.swing_of(track.swings[1], row, tilt_error)
            gain_error -= pilots.swing_of(track.swings[2], row, gain_error)
        _learn(
            track,
            phase_error,
            tilt_error,
            gain_error,
            sent[row],
            tones,
            weights,
            antennas,
            channels,
            heard,
            expected,
        )

        phase, cfo, _ = loops.mean_of(phase_bank)
        tilt, tilt_rate, _ = loops.mean_of(tilt_bank)
        track.cfo = cfo - track.centre * tilt_rate / track.arm
        track.delay, track.delay_rate = (
            track.slip + tilt / (track.arm * slope),
            tilt_rate / (track.arm * slope),
        )
        if row < first_data:
            continue
        _turns(track, phase, tilt, loops.mean_of(gain_bank)[0], delay * slope, data_tones, data_turns)
        is_silent = True
        for a in range(count):
            antenna: Any = antennas[a]
            points, scale = received[row - first_data, first + a], noise_scale[row - first_data, first + a]
            power = _take_tones(antenna, own[a], data_tones, data_turns, noise[first + a], points)
            is_quiet = power - antenna.usual < 0.3 * (antenna.power - antenna.usual)
            if antenna.factor == 0 or (is_quiet and track.shortfall > _GONE):
                points[:], antenna.level = 0, ERASED
            is_silent &= antenna.power < 1.1 * antenna.usual or (is_quiet and antenna.level == ERASED)
            scale[:] = antenna.level
            is_marked = levels.mark_tones(antenna, points, power, noise[first + a], profile[first + a], scale)
            is_scaled |= is_marked or antenna.level != 1
            if not (is_marked or antenna.strike or antenna.level == ERASED):
                antenna.power += (power - antenna.power) / 16
        is_silent &= track.shortfall > _GONE
        verdict = SILENT if is_silent else HELD if is_clean and track.shortfall == 0 else DOUBTFUL
        verdicts[row - first_data] = min(verdicts[row - first_data], verdict)
    return is_scaled


@kernel
def _steer(
    time: float,
    errors: Doubles2,
    tones: Counts1,
    tracks: _OutTrack,
    antennas: _OutAntennas,
    banks: loops.OutLoops,
    channels: _OutChannels,
    undo: Annotated[Phasors, writes(np.complex128, 2)],
    pilot_channel: Annotated[Phasors, writes(np.complex128, 3)],
) -> None:
    track: Any = tracks[0]
    size = undo.shape[1]
    loops.predict(banks, time - track.time)
    track.time = time
    for n, arm in enumerate((1.0, track.arm)):
        if errors[1, n] > 0:
            bank = loops.banks_of(banks)[n]
            error = errors[0, n] * arm + (errors[0, 1] * track.centre if n == 0 else 0.0)
            loops.correct(bank, _measurable(bank) + error, errors[1, n] / arm**2, False)
    phase_bank, tilt_bank, gain_bank = loops.banks_of(banks)
    phase, _, phase_bias = loops.mean_of(phase_bank)
    tilt, tilt_rate, tilt_bias = loops.mean_of(tilt_bank)
    gain, _, gain_bias = loops.mean_of(gain_bank)
    slope = 2 * math.pi / size
    track.delay, track.delay_rate = track.slip + tilt / (track.arm * slope), tilt_rate / (track.arm * slope)
    for a in range(len(antennas)):
        antenna: Any = antennas[a]
        common = antenna.scale / antenna.step * math.exp(-min(max(gain, -5.0), 5.0))
        for k in range(-size // 2, size // 2):
            undo[a, k] = common * phasor(tilt / track.arm * track.centre - phase - track.delay * slope * k)
        for p in range(len(tones)):
            bias = phasor(phase_bias + tilt_bias * (tones[p] - track.centre) / track.arm) * math.exp(
                gain_bias
            )
            for stream in range(channels.shape[2]):
                pilot_channel[a, stream, p] = channels[a, antenna.speed, stream, p] * bias


@inlined
def _measurable(bank: Any) -> float:
    """What the pilots should show."""
    value, _, bias = loops.mean_of(bank)
    return value + bias


@inlined
def _turns(
    track: Any, phase: float, tilt: float, gain: float, slipped: float, tones: Counts, turns: Phasors
) -> None:
    """Write the factor that undoes all these on each of `tones`."""
    slope = tilt / track.arm + slipped
    turn = phasor(tilt / track.arm * track.centre - phase - slope * tones[0]) * math.exp(
        -min(max(gain, -5.0), 5.0)
    )
    step = phasor(-slope)
    turns[0] = turn
    for i in range(1, len(tones)):
        for _ in range(tones[i - 1], tones[i]):
            turn *= step
        turns[i] = turn


@inlined
def _hear(
    spectra: Complexes,
    sent: Any,
    tones: Counts,
    turns: Phasors,
    weights: Doubles,
    antennas: Any,
    channels: Phasors,
    heard: Phasors,
    expected: Phasors,
) -> bool:
    """Write the pilots as heard and as expected, both (antennas, pilots). Returns whether they misfit."""
    misfits, wrap = False, spectra.shape[1] - 1
    for a in range(len(antennas)):
        antenna = antennas[a]
        undo = antenna.scale / antenna.step
        for p in range(len(tones)):
            heard[a, p] = spectra[a, tones[p] & wrap] * turns[p] * undo
        pilots.expect(channels[a, antenna.speed], sent, expected[a])
        antenna.doubt = 1 + len(sent) * antenna.variances[antenna.speed]
        misfits |= (
            pilots.fit(heard[a], expected[a], weights[a]).residual
            > levels.STRUCK * antenna.usual * antenna.doubt
        )
    return misfits


@inlined
def _judge(
    spectra: Complexes,
    early: int,
    tones: Counts,
    empty_bins: Counts,
    circle: Phasors,
    turns: Phasors,
    weights: Doubles,
    antennas: Any,
    heard: Phasors,
    expected: Phasors,
) -> None:
    """Set each antenna's factor, level and trust for this symbol, and take any step out of `heard`."""
    match = 1e-30 + 0j
    for a in range(len(antennas)):
        factor, strength, residual = pilots.fit(heard[a], expected[a], weights[a])
        match += factor * (strength / max(residual, levels.STRUCK * antennas[a].usual))
    common = match.conjugate() * (1 / math.sqrt(squared(match)))
    for a in range(len(antennas)):
        antenna = antennas[a]
        factor, strength, residual = pilots.fit(heard[a], expected[a], weights[a])
        residual /= antenna.doubt
        if residual > 2 * antenna.usual and not antenna.strike and antenna.pending_step == 1:
            mended = _mended(
                spectra[a],
                early,
                tones,
                empty_bins,
                circle,
                turns,
                weights[a],
                antenna,
                expected[a],
                squared(factor - 1) * strength + 3 * residual,
            )
            if mended:
                antenna.factor, antenna.level, antenna.trust = 1, 2 * mended, 0.0
                continue
        stepped = antenna.step
        step = incidents.step_of(antenna, pilots.PilotFit(factor * common, strength, residual))
        antenna.factor, antenna.level, antenna.trust = 0, ERASED, 0.0
        if step != 0:
            antenna.factor = antenna.step / (stepped * step)
            antenna.level = levels.level_of(antenna, residual / squared(step))
            antenna.trust = 1 / (4 * antenna.level if antenna.strike else antenna.usual)
            if step != 1:
                heard[a] *= 1 / step


@inlined
def _mended(
    spectrum: Complexes,
    early: int,
    tones: Counts,
    empty_bins: Counts,
    circle: Phasors,
    turns: Phasors,
    weights: Doubles,
    antenna: Any,
    expected: Phasors,
    misfit: float,
) -> float:
    """The noise level that is left once a gain step inside this symbol is undone; zero if there was none."""
    if misfit < 40 * antenna.usual * antenna.doubt:
        return 0.0
    bins = np.concatenate((tones & len(circle) - 1, empty_bins))
    undo = antenna.scale / antenna.step
    gain = squared(turns[0] * undo)
    wanted, bin_weights = np.zeros(len(bins), np.complex128), np.full(len(bins), gain * antenna.empty_weight)
    for p in range(len(tones)):
        wanted[p], bin_weights[p] = expected[p] / (turns[p] * undo), gain * weights[p]
    return incidents.mend_step(
        spectrum, early, bins, wanted, bin_weights, antenna.usual * antenna.doubt, circle
    )


@inlined
def _measure(
    track: Any, tones: Counts, weights: Doubles, antennas: Any, heard: Phasors, expected: Phasors
) -> tuple[float, float, float, float, float, float, bool]:
    """The errors of phase, tilt and gain; the weights of the first two; the evidence that the pilots are
    there; and whether any antenna was clean."""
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
    if signal < 8:  # In strong noise an angle would wrap, so the linear term stands in for it.
        phase, tilt, gain = match.imag / signal, moment.imag / (true_share * spread), match.real / signal - 1
        evidence = match.real - 0.4 * signal
    else:
        # Where noise has shortened the match its angle is wild, and would pass for a jump.
        ratio = size / signal
        phase, gain = angle_of(match) * min(ratio, 1.0), math.log(ratio) if ratio > 1 else ratio - 1
        tilt = (moment * match.conjugate()).imag * strength / (spread * size * max(size, signal))
        evidence = size - 0.4 * signal
    evidence = min(max(evidence, -2 * signal), 2 * signal) if signal > 1e-6 else 0.0
    evidence -= 0.4 * missing if strength < 0.1 * missing else 0.0
    tilt, gain = min(max(tilt, -3.0), 3.0), min(max(gain, -3.0), 3.0)
    return phase, tilt, gain, 2 * true_share * signal, 2 * true_share**2 * spread, evidence, is_clean


@inlined
def _learn(
    track: Any,
    phase: float,
    tilt: float,
    gain: float,
    sent: Any,
    tones: Counts,
    weights: Doubles,
    antennas: Any,
    channels: Phasors,
    heard: Phasors,
    expected: Phasors,
) -> None:
    """Improve the pilots' channel by what the loops' errors do not explain, so that it keeps their bias."""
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
            heard[a, p] = heard[a, p] * turn - expected[a, p] * (
                1j * tilt * (tones[p] - track.centre) / track.arm
            )
        pilots.learn(channels[a], antenna, sent, heard[a], weights[a], 1 / antenna.trust)


@inlined
def _take_tones(
    antenna: Any, spectrum: Complexes, tones: Counts, turns: Phasors, noise: Any, points: Complexes
) -> float:
    """Write the data tones with the track taken out, and return their mean power over their noise."""
    undo, power, wrap = (
        antenna.scale / antenna.step * (antenna.factor if antenna.factor != 0 else 1),
        0.0,
        len(spectrum) - 1,
    )
    for i in range(len(tones)):
        point = spectrum[tones[i] & wrap] * turns[i] * undo
        points[i] = point
        power += squared(point) / noise[i]
    return power / len(tones)
