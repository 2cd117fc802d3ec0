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

_PHASE_NOISE = BLOCK * np.array([1e-13, 1e-12, 1e-11, 1e-10, 1e-8, 2e-7, 4e-6, 1e-4])
"""For each filter, the variance that a block adds to the phase. The last is a line 300 Hz wide."""
_DRIFT_VARIANCE = (BLOCK**2 * np.array([1e-11, 1e-9, 2e-8, 3e-7, 1e-9, 1e-8, 1e-8, 1e-7])) ** 2
"""For each filter, of the drift in radians a block squared. The largest is 20 kHz a millisecond."""
_FILTERS = len(_PHASE_NOISE)
_DRIFT_BLOCKS = 3000
"""How long a drift stays the same."""
_FREEDOM = 31
"""Filters are scored as if their errors had Student's t distribution. With these degrees of freedom it is
nearly normal, and its squared density takes only a few products."""
_GRUDGE = math.exp(-200.0)
"""No filter's score falls below so much of the best's, so each can come back."""
_RETUNED = 1e-5
"""Radians a sample. A ramp that is off by less errs by -80 dB."""
_SMALL_ANGLE = 0.1
_COLOUR = 2.0
"""Allows for a frame being stronger near the tone than on average."""
_STOPPED = 25.0
"""The log-likelihood ratio at which a tone has stopped."""
_ASTRAY = 2.5
"""The mean error, in standard deviations, at which a tone has jumped in phase or level."""
_RESTLESS = 4.0
"""The mean squared error, over its variance and over 2.5 % of the tone's power, of a keyed signal."""

_PHASE, _SPEED, _DRIFT, _PP, _PS, _PD, _SS, _SD, _DD, _SCORE = _BANK = range(10)
"""The state at the middle of the next block, in radians and blocks; its covariance; its squared likelihood.
The phase counts from that of the track's `turn`. In single precision, a covariance could go negative."""
_SCALARS = ("amplitude", "amplitude_variance", "first_amplitude", "frequency", "absence", "unrest", "noise")
_TRACK = np.dtype(
    [("bank", np.float64, (len(_BANK), _FILTERS)), ("ramp", np.complex64, BLOCK)]
    + [(name, np.float64) for name in _SCALARS]
    + [(name, np.complex128) for name in ("turn", "block_turn", "bias")]
    + [(name, np.int64) for name in ("best", "blocks", "lost", "is_dc")]
)
"""One tone. It is amplitude * turn * ramp in the block last predicted. The ramp has `frequency`, in radians a
sample, and so turns by `block_turn` in a block."""
_across_filters = simd.viewer(_FILTERS)
_Tracks = NDArray[np.void]
_OutTracks = Annotated[_Tracks, simd.writes(cast(type, _TRACK), 1)]


AMPLITUDE, FREQUENCY = range(2)
"""The last axis of a log (blocks, `MAX_TONES`, 2): a tone where its block begins, and radians a sample."""
_NO_LOG = np.empty((0, MAX_TONES, 2), np.complex128)
_OutLog = Annotated[Phasors, simd.writes(np.complex128, 3)]


class ToneCanceller:
    """It `minds_dc` in a subchannel, whose centre is no special place to a wider frame."""

    def __init__(self, antenna: int, minds_dc: bool = False, most_fits: float = math.inf) -> None:
        self._antenna, self._minds_dc, self._fits_left = antenna, minds_dc, most_fits
        self._recent = np.zeros((2, _KEPT), np.complex64)
        self._predicted = np.zeros(BLOCK, np.complex64)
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
        self._watch = new_watch(self._minds_dc)

    def cancel(self, samples: Complexes, log: Phasors = _NO_LOG) -> None:
        """Subtract the tones from the next samples (n,), in place. Zeros stand for lost samples, and stay.

        A `log` of zeros gets those tones, for each block that the samples lie in.
        """
        first_block = self._position // BLOCK
        while len(samples):
            piece = samples[: self._retries[0] - self._position] if self._retries else samples
            state = self._tracks, self._predicted, self._recent, self._watch
            count, event = _cancel(
                piece, self._position, *state, log[self._position // BLOCK - first_block :]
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
        if self._fits < 1 + spared or not self._fits_left:
            return
        self._fits, self._fits_left = self._fits - 1, self._fits_left - 1
        self._watch = new_watch(self._minds_dc)
        for length in sorted({min(length, self._position) for length in _FIT_LENGTHS}, reverse=True):
            if self._adopt_tones(np.arange(self._position - length, self._position) % _KEPT):
                return

    def _adopt_tones(self, places: Counts) -> bool:
        """Fit the recent samples at these places. True if that shows a tone that is not yet tracked."""
        samples = self._recent[_RAW, places]
        fitted = fit_tones(samples)
        if (is_dc := fitted.is_dc & (not self._minds_dc)).all():
            return False
        found = _new_tracks(fitted.frequencies, fitted.amplitudes, len(samples))
        found["is_dc"] = is_dc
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
    predicted, recent = np.empty(BLOCK, np.complex64), np.zeros((2, _KEPT), np.complex64)
    done = 0
    while done < len(samples) and len(tracks):
        done += _cancel(samples[done:], done, tracks, predicted, recent, new_watch(), _NO_LOG)[0]
        tracks = tracks[tracks["lost"] == 0]
    tracks["blocks"] = 0
    return tracks


@simd.kernel
def _cancel(
    samples: simd.OutComplexes1,
    position: int,
    tracks: _OutTracks,
    predicted: simd.OutComplexes1,
    recent: simd.OutComplexes2,
    watch: OutWatch,
    log: _OutLog,
) -> tuple[int, int]:
    """Go on until something happens. Returns the number of samples done, and the event."""
    done, first_block = 0, position // BLOCK
    while done < len(samples):
        glance = _next_glance(position)
        stop = position - position % BLOCK + BLOCK if len(tracks) else glance
        count, at = min(stop - position, len(samples) - done), position % _KEPT
        _keep_raw(samples, done, count, recent, at)
        if len(tracks):
            if position % BLOCK == 0:
                _predict(tracks, predicted)
            _subtract(predicted, recent, at, count, samples, done)
            for index in range(len(tracks) if len(log) else 0):
                _note(tracks[index], log[position // BLOCK - first_block, index])
        done, position = done + count, position + count
        if position < stop:
            break
        if len(tracks) and _learn(tracks, recent, at - at % BLOCK, predicted):
            return done, _LOST
        if position == glance:
            first = max(0, position - _GLANCE_PERIOD) % _KEPT
            latest = recent[_CLEANED if len(tracks) else _RAW, first : first + min(position, _GLANCE_PERIOD)]
            if suspects_tone(latest, watch[0]):
                return done, _SUSPECTED
    return done, _NOTHING


@simd.inlined
def _note(track: Any, entry: Phasors) -> None:
    entry[AMPLITUDE] = track["amplitude"] * track["turn"] * track["ramp"][0]
    entry[FREQUENCY] = track["frequency"]


@simd.inlined
def _keep_raw(samples: Complexes, first: int, count: int, recent: Complexes, at: int) -> None:
    whole = count - count % simd.WIDTH
    for n in range(0, whole, simd.WIDTH):
        simd.columns(recent, at + n)[_RAW] = simd.columns(samples, first + n)[()]
    for n in range(whole, count):
        recent[_RAW, at + n] = samples[first + n]


@simd.inlined
def _subtract(
    tones: Complexes, recent: Complexes, at: int, count: int, samples: Complexes, first: int
) -> None:
    """Clean `count` raw samples of one block, and write them to `samples` too."""
    if count == BLOCK:
        for n in range(0, BLOCK, simd.WIDTH):
            kept = simd.columns(recent, at + n)
            raw = kept[_RAW]
            is_lost = simd.magnitude(raw.real) + simd.magnitude(raw.imag) == 0
            cleaned = simd.where(is_lost, raw, raw - simd.columns(tones, n)[()])
            kept[_CLEANED] = simd.columns(samples, first + n)[()] = cleaned
    else:
        for n in range(count):
            sample = recent[_RAW, at + n]
            sample = sample if sample == 0 else sample - tones[at % BLOCK + n]
            recent[_CLEANED, at + n] = samples[first + n] = sample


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
    tracks["turn"] = np.exp(1j * (np.angle(amplitudes) - frequencies * (BLOCK + 1) / 2))
    bank = tracks["bank"].swapaxes(0, 1)
    bank[_PHASE] = bank[_SPEED] = frequencies[:, None] * BLOCK
    bank[_PP], bank[_SS], bank[_DD] = 0.1, (0.5 * BLOCK / fitted_samples) ** 2, _DRIFT_VARIANCE
    bank[_SCORE] = np.exp(-2.0 * np.arange(_FILTERS))
    tracks["amplitude"] = tracks["first_amplitude"] = np.abs(amplitudes)
    tracks["amplitude_variance"] = 0.1 * np.abs(amplitudes) ** 2
    tracks["frequency"] = tracks["noise"] = np.inf
    return tracks


@simd.inlined
def _predict(tracks: _Tracks, predicted: Complexes) -> None:
    """Write the sum of the tones in the next block."""
    for n in range(0, BLOCK, simd.WIDTH):
        simd.columns(predicted, n)[()] = simd.filled(0j)
    for index in range(len(tracks)):
        track: Any = tracks[index]
        bank = track["bank"]
        phase, frequency = bank[_PHASE, track["best"]], bank[_SPEED, track["best"]] / BLOCK
        if abs(frequency - track["frequency"]) > _RETUNED:
            _retune(track, frequency)
        turn = track["turn"] * track["block_turn"] * _phasor_near_one(phase - BLOCK * track["frequency"])
        track["turn"] = turn * (1.5 - 0.5 * simd.squared(turn))  # Newton's step to a length of one.
        _across_filters(bank, 0)[_PHASE] -= phase
        middle = track["amplitude"] * turn
        for n in range(0, BLOCK, simd.WIDTH):
            simd.columns(predicted, n)[()] += simd.columns(track["ramp"], n)[()] * middle


@simd.inlined
def _retune(track: Any, frequency: float) -> None:
    """The ramp is one at the block's middle, and its halves are each other's conjugates."""
    ramp, turn = track["ramp"], simd.phasor(frequency / 2)
    step = turn * turn
    for n in range(BLOCK // 2):
        ramp[BLOCK // 2 + n], ramp[BLOCK // 2 - 1 - n] = turn, turn.conjugate()
        turn *= step
    track["frequency"], track["block_turn"] = frequency, turn * turn * step.conjugate()


@simd.inlined
def _phasor_near_one(angle: float) -> complex:
    if abs(angle) > _SMALL_ANGLE:
        return simd.phasor(angle)
    return complex(1 - angle * angle * (1 / 2), angle * (1 - angle * angle * (1 / 6)))


@simd.inlined
def _learn(tracks: _Tracks, recent: Complexes, at: int, predicted: Complexes) -> bool:
    """Correct the tracks by the predicted block, which is raw from `at`. True if one turns out lost."""
    # In this unit, squares fit single precision at any scale.
    first: Any = tracks[0]
    unit = max(first["first_amplitude"], 1e-35)
    early = (simd.columns(recent, at)[_RAW] - simd.columns(predicted, 0)[()]) * (1 / unit)
    late = (simd.columns(recent, at + simd.WIDTH)[_RAW] - simd.columns(predicted, simd.WIDTH)[()]) * (
        1 / unit
    )
    power = simd.sum_of(simd.power(early) + simd.power(late)) * (unit * unit / BLOCK)
    lost = False
    for index in range(len(tracks)):
        track: Any = tracks[index]
        if math.isfinite(power):
            ramp = track["ramp"]
            errors = early * simd.conjugate(simd.columns(ramp, 0)[()])
            errors += late * simd.conjugate(simd.columns(ramp, simd.WIDTH)[()])
            error = complex(simd.sum_of(errors.real), simd.sum_of(errors.imag))
            error *= track["turn"].conjugate() * (unit / BLOCK)
            background = max(power, 1e-9 * track["amplitude"] ** 2)
            variance, per_amplitude = _COLOUR * background / BLOCK, 1 / track["amplitude"]
            _follow_noise(track, background)
            lost |= _is_lost(track, error, variance)
            _correct_phase(track, error.imag * per_amplitude, variance / 2 * per_amplitude**2)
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
def _correct_phase(track: Any, phase: float, variance: float) -> None:
    """Every filter takes in the measured phase."""
    bank = _across_filters(track["bank"], 0)
    pp, ps, pd = bank[_PP], bank[_PS], bank[_PD]
    innovation, weight = phase - bank[_PHASE], 1 / (pp + variance)
    to_phase, to_speed, to_drift = pp * weight, ps * weight, pd * weight
    bank[_PHASE] += to_phase * innovation
    bank[_SPEED] += to_speed * innovation
    bank[_DRIFT] += to_drift * innovation
    bank[_SS] -= to_speed * ps
    bank[_SD] -= to_speed * pd
    bank[_DD] -= to_drift * pd
    bank[_PP], bank[_PS], bank[_PD] = to_phase * variance, to_speed * variance, to_drift * variance
    _score(track, innovation * innovation * weight, weight)


@simd.inlined
def _score(track: Any, surprise: simd.Vector, weight: simd.Vector) -> None:
    """`weight` is one over an error's variance, and `surprise` its square times that. The best scores one."""
    bank, scores = _across_filters(track["bank"], 0), track["bank"]
    # The bound keeps the power finite.
    penalty, exponent = 1 + min(surprise * (1 / _FREEDOM), 1e4), 1
    while exponent < _FREEDOM + 1:
        penalty, exponent = penalty * penalty, 2 * exponent
    bank[_SCORE] *= weight / penalty
    if simd.packed(bank[_SCORE] > scores[_SCORE, track["best"]]):
        for k in range(_FILTERS):
            if scores[_SCORE, k] > scores[_SCORE, track["best"]]:
                track["best"] = k
    bank[_SCORE] = max(bank[_SCORE] * (1 / scores[_SCORE, track["best"]]), _GRUDGE)


@simd.inlined
def _correct_amplitude(track: Any, error: float, variance: float) -> None:
    prior = track["amplitude_variance"] + 0.1 * _PHASE_NOISE[track["best"]] * track["amplitude"] ** 2
    gain = prior / (prior + variance)
    track["amplitude"] = max(track["amplitude"] + gain * error, 0.1 * track["first_amplitude"])
    track["amplitude_variance"] = gain * variance


@simd.inlined
def _advance(track: Any) -> None:
    """One block on: phase += speed, speed += drift."""
    bank = _across_filters(track["bank"], 0)
    bank[_PHASE] += bank[_SPEED]
    bank[_SPEED] += bank[_DRIFT]
    bank[_PP] += 2 * bank[_PS] + bank[_SS] + _across_filters(_PHASE_NOISE, 0)[()]
    bank[_PS] += bank[_SS] + bank[_PD] + bank[_SD]
    bank[_PD] += bank[_SD]
    bank[_SS] += 2 * bank[_SD] + bank[_DD]
    bank[_SD] += bank[_DD]
    bank[_DD] += _across_filters(_DRIFT_VARIANCE, 0)[()] * (1 / _DRIFT_BLOCKS)
    track["blocks"] += 1
