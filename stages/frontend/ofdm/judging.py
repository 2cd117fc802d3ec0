"""What one symbol's pilots say has happened to it: nothing, a slip, a gain step or a strike.

Its noise is a multiple of its antenna's nominal noise. Pilots give only three degrees of freedom a symbol, so
that level stays at exactly one until a single symbol, or the mean of many, clearly says otherwise.

A radio can slip a sample, or step its gain, in one instant. Interference can mimic either for one symbol. So
each is undone at once, but believed only when the next symbol shows it too.
"""

import math
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Doubles, Floats, Phasors
from streamrx.stages.burst import ERASED
from streamrx.stages.frontend.fourier import Window, samples_of, write_spectrum
from streamrx.stages.frontend.ofdm.pilots import PilotFit, SymbolPilots, expect, fit

STRUCK = 5.0
"""A residual of so many times the usual one comes by chance in one symbol of 25,000."""
_STILL_STRUCK = 2.5
_CAUTION = 1.5
"""The mean of one over a residual of three degrees of freedom is this many times one over its mean."""
_MEMORY = 24
_CHANGED = 1.7
_QUIETEST = 1e-4
_LOUD_SYMBOL, _LOUD_TONES = 1.5, 6.0
"""Times the usual power."""
_LONGEST_SLIP = 3
"""Samples. Pilots 14 tones apart cannot tell a slip from one that is 4.6 samples longer."""
_CLEAR = 14.0
"""The squared size, over its variance, at which a change is not chance."""
_THERE = 7.0
"""The same for pilots that have become weaker, if nothing struck them. A false erasure costs the frame."""
_SMALLEST_STEP, _LARGEST_STEP = 0.03, 20.0
_SURPRISE_MEMORY = 8
_WORTH_MENDING = 40.0
"""A misfit, over the noise."""
_INSIDE = 10.0
"""What a step inside the window must explain beyond one before it, over the noise."""
STRUCK_DISTRUST = 4.0
"""A strike's level is known only roughly, and may not be white."""


@simd.inlined
def level_of(antenna: Any, residual: float) -> float:
    """Judge one symbol by its pilots' residual. Sets `antenna.strike`, which is zero unless it was struck."""
    if residual > (_STILL_STRUCK if antenna.strike else STRUCK) * antenna.usual:
        goes_on = residual / 8 < antenna.strike < residual * 8
        antenna.strike = (residual + antenna.strike) / 2 if goes_on else residual
        return float(_CAUTION * antenna.strike)
    antenna.strike = 0.0
    antenna.residuals, antenna.counted = antenna.residuals + residual, antenna.counted + 1
    if residual < antenna.usual / 50:  # What raised the preamble's noise has stopped.
        antenna.usual *= 0.7
    antenna.usual = max(antenna.usual + (residual - antenna.usual) / _MEMORY, _QUIETEST)
    return 1.0 if 1 / _CHANGED < antenna.usual < _CHANGED else float(antenna.usual)


@simd.inlined
def mark_tones(
    antenna: Any, points: Complexes, power: float, noise: Floats, profile: Floats, scale: Floats
) -> bool:
    """Raise `scale` on the tones that a narrow signal, such as Bluetooth, has made far too loud.

    `power` is the mean of |points|^2 over `noise`, and `profile` is what the training made each tone's.
    Returns whether there were any.
    """
    if power < _LOUD_SYMBOL * antenna.power and not antenna.strike:
        return False
    count, is_marked = len(points), False
    for i in range(count):
        heard = due = 0.0
        for near in range(max(i - 1, 0), min(i + 2, count)):
            heard, due = heard + simd.squared(points[near]), due + profile[near]
        if heard > _LOUD_TONES * due:
            scale[i], is_marked = max(scale[i], min(heard / (2 * noise[i]), 1e12)), True
    return is_marked


@simd.inlined
def slip_of(heard: Phasors, expected: Phasors, weights: Doubles, antennas: Any, slopes: Doubles) -> int:
    """The samples lost, or gained if negative, that clearly explain pilots (antennas, pilots) which misfit.

    `slopes` is the phase that one sample gives each pilot.
    """
    best, least, unturned = 0, math.inf, 0.0
    turned = np.empty(len(slopes), np.complex128)
    for slip in range(-_LONGEST_SLIP, _LONGEST_SLIP + 1):
        misfit = signal = 0.0
        for a in range(len(antennas)):
            for p in range(len(slopes)):
                turned[p] = heard[a, p] * simd.phasor(-slip * slopes[p])
            factor, strength, residual = fit(turned, expected[a], weights[a])
            misfit += residual / (antennas[a].usual * antennas[a].doubt * len(antennas))
            # A slip changes no amplitude.
            signal += (math.sqrt(simd.squared(factor)) - 1) ** 2 * strength / (antennas[a].usual * _CLEAR)
        unturned = misfit if slip == 0 else unturned
        if misfit + signal < least:
            best, least = slip, misfit + signal
    return best if least < STRUCK and unturned > 4 * least else 0


@simd.inlined
def step_of(antenna: Any, pilots: PilotFit) -> complex:
    """The factor by which this antenna's gain has stepped: one for none, and zero if the signal has gone.

    The common phase must have been taken out of `pilots`.
    """
    factor, strength, residual = pilots
    variance = max(residual, antenna.usual) * antenna.doubt / strength + antenna.step_variance
    change, pending = simd.squared(factor - 1), antenna.pending_step
    antenna.pending_step = 1
    if change < max(_CLEAR * variance, _CLEAR * antenna.surprise, _SMALLEST_STEP**2):
        if not antenna.strike:  # A moving channel makes this grow, and is then not taken for steps.
            antenna.surprise += (change - antenna.surprise) / _SURPRISE_MEMORY
        return 1 + 0j
    size = simd.squared(factor)
    is_there = size * strength > _CLEAR * residual
    if residual <= STRUCK * antenna.usual:
        is_as_before = pending != 1 and simd.squared(factor - pending) < size
        is_there |= is_as_before or size * strength > _THERE * antenna.usual
    if not (is_there and _LARGEST_STEP**-2 < size < _LARGEST_STEP**2):
        return 0j
    antenna.pending_step = factor
    is_clean = residual < STRUCK * antenna.usual * max(1.0, size)
    if is_clean and simd.squared(factor - pending) < min(2 * _CLEAR * variance + 0.01 * change, change / 4):
        antenna.pending_step, antenna.step_variance = 1, variance / size
        antenna.step *= factor
    return factor


@simd.inlined
def mend_step(
    spectrum: Complexes,
    window: Window,
    bins: Counts,
    wanted: Phasors,
    weights: Doubles,
    noise: float,
) -> float:
    """Undo a gain step that fell inside this symbol's window, and so spread each tone over the others.

    It tries every sample as the step's place, with the factor that best gives `wanted` on `bins`. Returns
    the weighted misfit for each degree of freedom, or zero if none came near `noise` and nothing was changed.
    """
    size, wrap = len(spectrum), len(spectrum) - 1
    samples, tail = samples_of(spectrum, window), np.zeros(len(bins), np.complex128)
    whole, weighted = 0.0, 0
    for i in range(len(bins)):
        weighted += weights[i] != 0
        whole += simd.squared(wanted[i] - spectrum[bins[i]]) * weights[i]
    least, place, change, left = whole, size, 0j, whole
    for n in range(size - 1, -1, -1):
        match, energy = 0j, 1e-30
        for i in range(len(bins)):
            turn = window.circle[-bins[i] * (n - window.early) & wrap] * window.rotation[bins[i]].conjugate()
            tail[i] += samples[n] * turn * (1 / math.sqrt(size))
            match += (wanted[i] - spectrum[bins[i]]) * tail[i].conjugate() * weights[i]
            energy += simd.squared(tail[i]) * weights[i]
        left = whole - simd.squared(match) / energy
        if left < least:
            least, place, change = left, n, match * (1 / energy)
    misfit = least / (weighted - 1.5)
    is_near = misfit <= 3 * noise + whole / 300
    # What is `left` is of one factor for all samples.
    is_inside = left - least > _INSIDE * max(misfit, noise)
    if not (is_near and is_inside and _LARGEST_STEP**-2 < simd.squared(1 + change) < _LARGEST_STEP**2):
        return 0.0
    for n in range(place, size):
        samples[n] *= 1 + change
    write_spectrum(samples, window, spectrum)
    return max(misfit, noise)


@simd.inlined
def hear(spectra: Complexes, sent: Floats, antennas: Any, channels: Phasors, at_hand: SymbolPilots) -> bool:
    """Write the pilots as heard and as expected. Returns whether they misfit."""
    tones, weights, turns, heard, expected = at_hand
    misfits, wrap = False, spectra.shape[1] - 1
    for a in range(len(antennas)):
        antenna = antennas[a]
        scale = antenna.scale / antenna.step
        for p in range(len(tones)):
            heard[a, p] = spectra[a, tones[p] & wrap] * turns[p] * scale
        expect(channels[a, antenna.speed], sent, expected[a])
        antenna.doubt = 1 + len(sent) * antenna.variances[antenna.speed]
        residual = fit(heard[a], expected[a], weights[a]).residual
        misfits |= residual > STRUCK * antenna.usual * antenna.doubt
    return misfits


@simd.inlined
def unslip(track: Any, misfits: bool, antennas: Any, slopes: Doubles, at_hand: SymbolPilots) -> int:
    """Take any new slip out of the pilots, and return all the samples by which this symbol has slipped."""
    heard, slip = at_hand.heard, 0
    if misfits:
        slip = slip_of(heard, at_hand.expected, at_hand.weights, antennas, slopes)
    if slip:
        for p, slope in enumerate(slopes):
            for a in range(len(heard)):
                heard[a, p] *= simd.phasor(-slip * slope)
    total: int = track.slip + slip
    if slip == track.pending_slip:
        track.slip, slip = total, 0
    track.pending_slip = slip
    return total


@simd.inlined
def judge(
    spectra: Complexes, window: Window, empty_bins: Counts, antennas: Any, at_hand: SymbolPilots
) -> None:
    """Set each antenna's factor, level and trust for this symbol, and take any step out of its pilots."""
    _, weights, _, heard, expected = at_hand
    match = 1e-30 + 0j
    for a in range(len(antennas)):
        factor, strength, residual = fit(heard[a], expected[a], weights[a])
        match += factor * (strength / max(residual, STRUCK * antennas[a].usual))
    common = match.conjugate() * (1 / math.sqrt(simd.squared(match)))
    for a in range(len(antennas)):
        antenna = antennas[a]
        factor, strength, residual = fit(heard[a], expected[a], weights[a])
        antenna.unexplained = (heard.shape[1] - 1) * residual / strength
        antenna.loudness = simd.squared(factor) + antenna.unexplained
        residual /= antenna.doubt
        antenna.misfit, antenna.confirmed_step = 0.0, 1.0
        is_new = residual > 2 * antenna.usual and not antenna.strike and antenna.pending_step == 1
        misfit = simd.squared(factor - 1) * strength + (heard.shape[1] - 1) * residual
        if is_new and misfit >= _WORTH_MENDING * antenna.usual * antenna.doubt:
            left = _mend(spectra[a], window, empty_bins, a, antenna, at_hand)
            if left:
                antenna.factor, antenna.level, antenna.trust = 1, 2 * left, 0.0
                continue
        stepped = antenna.step
        step = step_of(antenna, PilotFit(factor * common, strength, residual))
        if antenna.step != stepped:
            antenna.confirmed_step = simd.squared(step)
        # A step may or may not take the noise with it.
        risen = max(simd.squared(step), 1 / simd.squared(stepped), 1.0)
        antenna.misfit = residual / (antenna.usual * risen)
        has_faded = residual < STRUCK * antenna.usual  # The data tones will show whether anything is left.
        antenna.factor, antenna.level, antenna.trust = 0, antenna.usual if has_faded else ERASED, 0.0
        if step != 0:
            antenna.factor = antenna.step / (stepped * step)
            antenna.level = level_of(antenna, residual / simd.squared(step))
            antenna.trust = 1 / (STRUCK_DISTRUST * antenna.level if antenna.strike else antenna.usual)
            if step != 1:
                for p in range(heard.shape[1]):
                    heard[a, p] *= 1 / step


@simd.inlined
def _mend(
    spectrum: Complexes, window: Window, empty_bins: Counts, a: int, antenna: Any, at_hand: SymbolPilots
) -> float:
    """Undo a gain step inside antenna a's window, by its pilots and its empty bins.

    Returns the noise level that is left, or zero if there was no such step.
    """
    tones, weights, turns, _, expected = at_hand
    bins = np.concatenate((tones & len(spectrum) - 1, empty_bins))
    scale = antenna.scale / antenna.step
    gain = simd.squared(turns[0] * scale)
    wanted, bin_weights = np.zeros(len(bins), np.complex128), np.full(len(bins), gain * antenna.empty_weight)
    for p in range(len(tones)):
        wanted[p], bin_weights[p] = expected[a, p] / (turns[p] * scale), gain * weights[a, p]
    noise = antenna.usual * antenna.doubt
    return mend_step(spectrum, window, bins, wanted, bin_weights, noise)
