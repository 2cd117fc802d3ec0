"""The block pass's way from samples to spectra, with the common phase and the sender's clock followed.

Two Kalman loops do for most frames what the full front end's banks do for all. Their values are zero in the
middle of the training. A symbol that comes d samples early has the tilt 2 pi d / 64.
"""

import math
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.first_pass.reception import Stream
from streamrx.stages.first_pass.tables import PILOTS
from streamrx.stages.frontend.fourier import ROWS, eight, eight_of, set_ramp, transform_window
from streamrx.stages.phy.ofdm import LEGACY_FFT, SAMPLE_RATE

_TILT_A_SAMPLE = math.tau / LEGACY_FFT
_MOST_TILT = 16 * _TILT_A_SAMPLE
"""More than a clock that is 100 ppm off gives the longest frame."""
_CLOCK_VARIANCE = (25e-6 * _TILT_A_SAMPLE) ** 2
_PHASE_WANDER = 60 / SAMPLE_RATE
"""The variance that the phase gains in a sample: a cheap oscillator's."""
_PHASE_SWERVE = 1.5e8 / SAMPLE_RATE**3
"""The same for its rate, as when a carrier still settles or the sender walks."""
_TILT_WANDER = 2.5e-3 / SAMPLE_RATE
_LOWEST_TONES = np.arange(ROWS, dtype=np.float32) - LEGACY_FFT // 2

_pilots_of = simd.filler(PILOTS)


@simd.subroutine
def retune(frame: Any, cfo: float, variance: float) -> None:
    """Take a further carrier offset out of the samples, after which the rest has this variance."""
    frame.cfo += cfo
    frame.phase.rate, frame.phase.rr = 0.0, variance
    for number in range(frame.antenna_count):
        ramp, scale = simd.in_place(frame.antennas[number].ramp), 1 / math.sqrt(frame.noise[number])
        set_ramp(ramp, frame.cfo)
        for row in range(ROWS):
            ramp[row] *= scale


@simd.inlined
def start_loops(frame: Any, time: float) -> None:
    frame.time = time
    for loop in frame.phase, frame.tilt:
        loop.value = loop.rate = loop.vv = loop.vr = 0.0
    frame.tilt.rr = _CLOCK_VARIANCE


@simd.inlined
def drift(frame: Any) -> int:
    """How many samples early the latest symbol came."""
    return int(np.rint(frame.tilt.value * (1 / _TILT_A_SAMPLE)))


@simd.subroutine
def take_spectra(stream: Stream, frame: Any, stop: int) -> None:
    """Of the window that ends `stop` samples after the frame's start."""
    first = frame.start - stream.origin + stop - LEGACY_FFT
    for number in range(frame.antenna_count):
        antenna = frame.antennas[number]
        ramp, spectrum = simd.in_place(antenna.ramp), simd.in_place(antenna.spectrum)
        transform_window(stream.samples, number, first, frame.dc[number], frame.gain[number], ramp, spectrum)


@simd.inlined
def _undoing(frame: Any, end: int, early: int) -> tuple[float, float]:
    """The angles, on tone 0 and for each tone, that undo the track in a window `early` before this `end`."""
    angle = -frame.cfo * (end - early - LEGACY_FFT) - frame.phase.value
    return angle - math.tau * np.rint(angle * (1 / math.tau)), early * _TILT_A_SAMPLE - frame.tilt.value


@simd.subroutine
def set_turns(frame: Any, end: int, early: int) -> None:
    """For every bin of a window that lies `early` before this `end`."""
    angle, slope = _undoing(frame, end, early)
    turn, step = (
        simd.phasors(eight(_LOWEST_TONES, 0)[()] * slope + angle),
        simd.phasors(eight_of(ROWS * slope)),
    )
    for row in range(ROWS):
        simd.in_place(frame.turns)[(row + ROWS // 2) % ROWS] = turn
        turn *= step


@simd.subroutine
def follow_pilots(frame: Any, mode: Any, sent: Any, end: int, early: int) -> bool:
    """Move the loops on to the symbol whose spectra were taken. Returns whether its pilots were there."""
    move_loops(frame, end)
    heard, power, signs = _pilots_of(0j), _pilots_of(0.0), simd.in_place(sent.signs)
    for number in range(frame.antenna_count):
        antenna = frame.antennas[number]
        channel = simd.in_place(antenna.pilot_channel)
        expected = channel[0] * signs[0] + channel[1] * signs[1]
        heard += simd.picked(simd.in_place(antenna.spectrum), mode.pilot_bins) * simd.conjugate(expected)
        power += simd.power(expected)
    tones, (angle, slope) = simd.in_place(mode.pilot_tones)[()], _undoing(frame, end, early)
    return correct_by_pilots(frame, heard * simd.phasors(tones * slope + angle), power, tones)


@simd.inlined
def move_loops(frame: Any, end: int) -> None:
    _predict(frame.phase, end - frame.time, _PHASE_WANDER, _PHASE_SWERVE)
    _predict(frame.tilt, end - frame.time, _TILT_WANDER, 0.0)
    frame.time = end


@simd.inlined
def correct_by_pilots(frame: Any, heard: simd.Vector, power: simd.Vector, tones: simd.Vector) -> bool:
    """`heard` is matched to what was expected, with the track taken out. Returns whether they were there."""
    strength = simd.total(power)
    arms = tones - simd.total(power * tones) / (strength + np.float32(1e-9))
    correct(frame.phase, 2 * simd.total(heard.imag), 2 * strength)
    correct(frame.tilt, 2 * simd.total(heard.imag * arms), 2 * simd.total(power * arms * arms))
    frame.tilt.value = min(max(frame.tilt.value, -_MOST_TILT), _MOST_TILT)
    return bool(simd.total(heard.real) > strength / 2)


@simd.inlined
def _predict(loop: Any, elapsed: float, wander: float, swerve: float) -> None:
    loop.value += loop.rate * elapsed
    loop.vv += elapsed * (2 * loop.vr + elapsed * loop.rr + wander)
    loop.vr += elapsed * loop.rr
    loop.rr += elapsed * swerve


@simd.inlined
def correct(loop: Any, weighted_error: float, weight: float) -> None:
    """`weight` is one over the error's variance. No error counts for more than a radian."""
    share = 1 / (1 + weight * loop.vv)
    step = share * min(max(weighted_error, -weight), weight)
    loop.value += loop.vv * step
    loop.rate += loop.vr * step
    loop.rr -= loop.vr * loop.vr * share * weight
    loop.vv *= share
    loop.vr *= share
