"""What one symbol's pilots say has happened to it: nothing, a slip, a gain step or a strike."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages.burst import ERASED
from streamrx.stages.frontend.arrays import Counts, Doubles, Phasors
from streamrx.stages.frontend.payload import incidents, levels, pilots
from streamrx.stages.frontend.payload.state import Hearing
from streamrx.stages.frontend.phasors import phasor, squared
from streamrx.stages.simd.kernel import Complexes, Floats, inlined

_WORTH_MENDING = 40.0
"""A misfit, over the noise."""
_STRUCK_DISTRUST = 4.0
"""A strike's level is known only roughly, and may not be white."""


class Window(NamedTuple):
    """One symbol as the FFT gave it."""

    spectra: Complexes
    """(antennas, FFT size)."""
    early: int
    empty_bins: Counts
    circle: Phasors


@inlined
def hear(spectra: Complexes, sent: Floats, antennas: Any, channels: Phasors, hearing: Hearing) -> bool:
    """Write the pilots as heard and as expected. Returns whether they misfit."""
    tones, weights, turns, heard, expected = hearing
    misfits, wrap = False, spectra.shape[1] - 1
    for a in range(len(antennas)):
        antenna = antennas[a]
        scale = antenna.scale / antenna.step
        for p in range(len(tones)):
            heard[a, p] = spectra[a, tones[p] & wrap] * turns[p] * scale
        pilots.expect(channels[a, antenna.speed], sent, expected[a])
        antenna.doubt = 1 + len(sent) * antenna.variances[antenna.speed]
        residual = pilots.fit(heard[a], expected[a], weights[a]).residual
        misfits |= residual > levels.STRUCK * antenna.usual * antenna.doubt
    return misfits


@inlined
def unslip(track: Any, misfits: bool, antennas: Any, slopes: Doubles, hearing: Hearing) -> int:
    """Take any new slip out of the pilots, and return all the samples by which this symbol has slipped."""
    heard, slip = hearing.heard, 0
    if misfits:
        slip = incidents.slip_of(heard, hearing.expected, hearing.weights, antennas, slopes)
    if slip:
        for p, slope in enumerate(slopes):
            heard[:, p] *= phasor(-slip * slope)
    total: int = track.slip + slip
    if slip == track.pending_slip:
        track.slip, slip = total, 0
    track.pending_slip = slip
    return total


@inlined
def judge(window: Window, antennas: Any, hearing: Hearing) -> None:
    """Set each antenna's factor, level and trust for this symbol, and take any step out of its pilots."""
    _, weights, _, heard, expected = hearing
    match = 1e-30 + 0j
    for a in range(len(antennas)):
        factor, strength, residual = pilots.fit(heard[a], expected[a], weights[a])
        match += factor * (strength / max(residual, levels.STRUCK * antennas[a].usual))
    common = match.conjugate() * (1 / math.sqrt(squared(match)))
    for a in range(len(antennas)):
        antenna = antennas[a]
        factor, strength, residual = pilots.fit(heard[a], expected[a], weights[a])
        residual /= antenna.doubt
        is_new = residual > 2 * antenna.usual and not antenna.strike and antenna.pending_step == 1
        misfit = squared(factor - 1) * strength + (heard.shape[1] - 1) * residual
        if is_new and misfit >= _WORTH_MENDING * antenna.usual * antenna.doubt:
            left = _mend(window, a, antenna, hearing)
            if left:
                antenna.factor, antenna.level, antenna.trust = 1, 2 * left, 0.0
                continue
        stepped = antenna.step
        step = incidents.step_of(antenna, pilots.PilotFit(factor * common, strength, residual))
        antenna.factor, antenna.level, antenna.trust = 0, ERASED, 0.0
        if step != 0:
            antenna.factor = antenna.step / (stepped * step)
            antenna.level = levels.level_of(antenna, residual / squared(step))
            antenna.trust = 1 / (_STRUCK_DISTRUST * antenna.level if antenna.strike else antenna.usual)
            if step != 1:
                heard[a] *= 1 / step


@inlined
def _mend(window: Window, a: int, antenna: Any, hearing: Hearing) -> float:
    """Undo a gain step inside antenna a's window, by its pilots and its empty bins.

    Returns the noise level that is left, or zero if there was no such step.
    """
    tones, weights, turns, _, expected = hearing
    bins = np.concatenate((tones & len(window.circle) - 1, window.empty_bins))
    scale = antenna.scale / antenna.step
    gain = squared(turns[0] * scale)
    wanted, bin_weights = np.zeros(len(bins), np.complex128), np.full(len(bins), gain * antenna.empty_weight)
    for p in range(len(tones)):
        wanted[p], bin_weights[p] = expected[a, p] / (turns[p] * scale), gain * weights[a, p]
    noise = antenna.usual * antenna.doubt
    return incidents.mend_step(
        window.spectra[a], window.early, bins, wanted, bin_weights, noise, window.circle
    )
