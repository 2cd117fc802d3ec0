"""Cancelling the steady tones on one antenna, at 20 MS/s.

While there is none, samples pass untouched and get only a glance now and then. A glance that suspects a
tone calls for a fit to the latest samples. The fitted tones are tracked over those same samples, and
the ones that last to their end are subtracted from then on, until their tracks are lost.

A block of samples gets the tones as predicted from the blocks before it. What is left then corrects
the prediction, and counts by how quiet it is: idle air sets a tone, and a frame hardly moves it.
Nobody says how steady a tone is. So each has a bank of Kalman filters for its phase, frequency and
drift, from a crystal's to a free oscillator's, and the one that has predicted best is used.

DC alone is left to the front end, which fits it frame by frame.
"""

import math
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Phasors
from streamrx.stages.frontend.conditioning.tone_search import (
    BLOCK,
    MAX_TONES,
    OutWatch,
    apart,
    fit_tones,
    new_watch,
    suspects_tone,
)
from streamrx.stages.frontend.statistics import RemovedTone
from streamrx.stages.phy.ofdm import SAMPLE_RATE

_KEPT = 4096
_FIT_LENGTHS = (_KEPT, 1024, 384)
"""The long one finds faint and close tones, and the short one those that have just begun."""
_GLANCE_PERIOD = _KEPT // 2
_FIRST_GLANCE = 192
"""Longer than a short training field. Glances then come at double the position, up to the period."""
_RETRIES = (384, 1024)
"""How long after a track is lost its tone is looked for again."""
_FITS_IN_HAND, _SAMPLES_A_FIT = 12, 1 << 19
"""Fits are rationed, or Bluetooth would call for one at every glance."""
_FITS_FOR_RETRIES = 6
"""What is left of a tone that wanders calls for fits too, and must not use up these."""
_REPORTED_BLOCKS = 32
"""A tone that was subtracted for a shorter time is not worth a mention."""
_SAME_TONE_HZ = 20e3
_RAW, _CLEANED = range(2)
_NOTHING, _SUSPECTED, _LOST = range(3)
_OutPhasors1 = Annotated[Phasors, simd.writes(np.complex128, 1)]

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
_TRACK = np.dtype(
    [(name, np.float64, _FILTERS) for name in _BANK]
    + [(name, np.float64) for name in _SCALARS]
    + [("ramp", np.complex128, BLOCK), ("turn", np.complex128), ("bias", np.complex128)]
    + [(name, np.int64) for name in ("best", "blocks", "lost", "is_dc")]
)
"""One tone. It is amplitude * turn * ramp in the next block, and `frequency` is in radians a sample."""
_Tracks = NDArray[np.void]
_OutTracks = Annotated[_Tracks, simd.writes(cast(type, _TRACK), 1)]


class ToneCanceller:
    def __init__(self, antenna: int) -> None:
        self._antenna = antenna
        self._recent = np.zeros((2, _KEPT), np.complex64)
        self._predicted = np.zeros(BLOCK, np.complex128)
        self._tracks: _Tracks = np.zeros(0, _TRACK)
        self._ended: list[RemovedTone] = []
        self._fits = float(_FITS_IN_HAND)
        self.restart()

    @property
    def removed(self) -> list[RemovedTone]:
        """The latest tones that are or were subtracted, each as it was last seen."""
        tones = self._ended
        for track in self._tracks[
            (self._tracks["blocks"] >= _REPORTED_BLOCKS) & (self._tracks["is_dc"] == 0)
        ]:
            hertz = float(track["frequency"]) * SAMPLE_RATE / (2 * math.pi)
            # A lost track has been pulled down by the tone's absence.
            amplitude = track["first_amplitude" if track["lost"] else "amplitude"]
            latest = RemovedTone(self._antenna, hertz, 10 * math.log10(amplitude**2 / track["noise"]))
            tones = [*(tone for tone in tones if abs(tone.hertz - hertz) > _SAME_TONE_HZ), latest]
        return tones[-MAX_TONES:]

    def restart(self) -> None:
        """What comes next does not join on to what came before."""
        self._keep(self._tracks[:0])
        self._position = self._last_fit = 0
        self._fits = min(self._fits + 1, _FITS_IN_HAND)
        self._retries: list[int] = []
        self._watch = new_watch()

    def cancel(self, samples: Complexes) -> None:
        """Subtract the tones from the next samples (n,), in place. Zeros stand for lost samples, and stay."""
        while len(samples):
            piece = samples[: self._retries[0] - self._position] if self._retries else samples
            count, event = _cancel(
                piece, self._position, self._tracks, self._predicted, self._recent, self._watch
            )
            samples = samples[count:]
            self._position += count
            if event == _LOST:
                # A track that lasted has earned the fit that finds its tone again.
                self._fits += min(1, self._tracks["blocks"].min() * BLOCK / _KEPT)
                self._keep(self._tracks[self._tracks["lost"] == 0])
                self._retries = [self._position + wait for wait in _RETRIES]
            elif self._position in self._retries:
                self._retries.pop(0)
                self._look(spared=0)
            elif event == _SUSPECTED:
                self._look(spared=_FITS_FOR_RETRIES if len(self._tracks) else 0)

    def _keep(self, tracks: _Tracks) -> None:
        self._ended = self.removed if len(self._tracks) else self._ended
        self._tracks = tracks[:0] if tracks["is_dc"].all() else tracks

    def _look(self, spared: int) -> None:
        """Fit the recent samples, if that leaves `spared` fits in hand."""
        self._fits = min(self._fits + (self._position - self._last_fit) / _SAMPLES_A_FIT, _FITS_IN_HAND)
        self._last_fit = self._position
        if self._fits < 1 + spared:
            return
        self._fits -= 1
        self._watch = new_watch()
        for length in sorted({min(length, self._position) for length in _FIT_LENGTHS}, reverse=True):
            if self._adopt_tones(np.arange(self._position - length, self._position) % _KEPT):
                return

    def _adopt_tones(self, places: Counts) -> bool:
        """Fit the recent samples at these places. True if that shows a tone that is not yet tracked."""
        samples = self._recent[_RAW, places]
        fitted = fit_tones(samples)
        if fitted.is_dc.all():
            return False
        found = _new_tracks(fitted.frequencies, fitted.amplitudes, len(samples))
        found["is_dc"] = fitted.is_dc
        found = _tracked_over(samples, found)
        kept, new = np.ones(len(self._tracks), bool), np.ones(len(found), bool)
        for index, frequency in enumerate(self._tracks["frequency"] if len(found) else ()):
            distances = apart(found["frequency"], frequency)
            nearest = np.argmin(distances)
            if distances[nearest] < 1 / len(samples):
                new[nearest] = False
            elif distances[nearest] < fitted.resolution:
                kept[index] = False
        if not new.any():
            return False
        if not len(self._tracks):
            self._recent[_CLEANED] = self._recent[_RAW]
        self._recent[_CLEANED, places] = samples
        self._keep(np.concatenate([self._tracks[kept], found[new]])[:MAX_TONES])
        return bool(len(self._tracks))


def _tracked_over(samples: Complexes, tracks: _Tracks) -> _Tracks:
    """Cancel the tones in place, and return the tracks that last to the end."""
    predicted, recent = np.empty(BLOCK, np.complex128), np.zeros((2, _KEPT), np.complex64)
    done = 0
    while done < len(samples) and len(tracks):
        done += _cancel(samples[done:], done, tracks, predicted, recent, new_watch())[0]
        tracks = tracks[tracks["lost"] == 0]
    tracks["blocks"] = 0
    return tracks


@simd.kernel
def _cancel(
    samples: simd.OutComplexes1,
    position: int,
    tracks: _OutTracks,
    predicted: _OutPhasors1,
    recent: simd.OutComplexes2,
    watch: OutWatch,
) -> tuple[int, int]:
    """Go on until something happens. Returns the number of samples done, and the event."""
    done = 0
    while done < len(samples):
        glance = _next_glance(position)
        stop = position - position % BLOCK + BLOCK if len(tracks) else glance
        piece = samples[done : done + stop - position]
        raw, cleaned = recent[_RAW, position % _KEPT :], recent[_CLEANED, position % _KEPT :]
        for n in range(len(piece)):
            raw[n] = piece[n]
        if len(tracks):
            if position % BLOCK == 0:
                _predict(tracks, predicted)
            tones = predicted[position % BLOCK :]
            for n in range(len(piece)):
                piece[n] = cleaned[n] = raw[n] - tones[n] if raw[n] != 0 else 0j
        done, position = done + len(piece), position + len(piece)
        if position < stop:
            break
        if len(tracks) and _learn(tracks, recent[_RAW, (position - BLOCK) % _KEPT :], predicted):
            return done, _LOST
        if position == glance:
            first = max(0, position - _GLANCE_PERIOD) % _KEPT
            latest = recent[_CLEANED if len(tracks) else _RAW, first : first + min(position, _GLANCE_PERIOD)]
            if suspects_tone(latest, watch[0]):
                return done, _SUSPECTED
    return done, _NOTHING


@simd.inlined
def _next_glance(position: int) -> int:
    if position >= _GLANCE_PERIOD:
        return position - position % _GLANCE_PERIOD + _GLANCE_PERIOD
    glance = _FIRST_GLANCE
    while glance <= position:
        glance *= 2
    return min(glance, _GLANCE_PERIOD)


# Tracking


def _new_tracks(frequencies: NDArray[np.float64], amplitudes: Phasors, fitted_samples: int) -> _Tracks:
    """Tracks of the tones amplitude * exp(j frequency n), ready for the block that begins at n = 0."""
    tracks = np.zeros(len(frequencies), _TRACK)
    tracks["phase"] = (np.angle(amplitudes) + frequencies * (BLOCK - 1) / 2)[:, None]
    tracks["speed"] = frequencies[:, None] * BLOCK
    tracks["pp"], tracks["ss"], tracks["dd"] = 0.1, (0.5 * BLOCK / fitted_samples) ** 2, _DRIFT_VARIANCE
    tracks["score"] = -np.arange(_FILTERS)
    tracks["amplitude"] = tracks["first_amplitude"] = np.abs(amplitudes)
    tracks["amplitude_variance"] = 0.1 * np.abs(amplitudes) ** 2
    tracks["frequency"] = tracks["noise"] = np.inf
    return tracks


@simd.inlined
def _predict(tracks: _Tracks, predicted: Phasors) -> None:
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
def _learn(tracks: _Tracks, block: Complexes, predicted: Phasors) -> bool:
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
