"""Cancelling the steady tones on one antenna, at 20 MS/s.

While there is none, samples pass untouched and get only a glance now and then. A glance that suspects a
tone calls for a fit to the latest samples. The fitted tones are tracked over those same samples, and
the ones that last to their end are subtracted from then on, until their tracks are lost.

DC alone is left to the front end, which fits it frame by frame.
"""

import math
from typing import Annotated

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Phasors
from streamrx.stages.frontend.conditioning.tone_fitting import MAX_TONES, apart, fit_tones
from streamrx.stages.frontend.conditioning.tone_tracking import (
    BLOCK,
    TRACK,
    OutTracks,
    Tracks,
    learn,
    new_tracks,
    predict,
)
from streamrx.stages.frontend.conditioning.tone_watch import OutWatch, new_watch, suspects_tone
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


class ToneCanceller:
    def __init__(self, antenna: int) -> None:
        self._antenna = antenna
        self._recent = np.zeros((2, _KEPT), np.complex64)
        self._predicted = np.zeros(BLOCK, np.complex128)
        self._tracks: Tracks = np.zeros(0, TRACK)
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

    def _keep(self, tracks: Tracks) -> None:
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
        found = new_tracks(fitted.frequencies, fitted.amplitudes, len(samples))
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


def _tracked_over(samples: Complexes, tracks: Tracks) -> Tracks:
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
    tracks: OutTracks,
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
                predict(tracks, predicted)
            tones = predicted[position % BLOCK :]
            for n in range(len(piece)):
                piece[n] = cleaned[n] = raw[n] - tones[n] if raw[n] != 0 else 0j
        done, position = done + len(piece), position + len(piece)
        if position < stop:
            break
        if len(tracks) and learn(tracks, recent[_RAW, (position - BLOCK) % _KEPT :], predicted):
            return done, _LOST
        if position == glance:
            first = max(0, position - _GLANCE_PERIOD) % _KEPT
            stretch = recent[_CLEANED if len(tracks) else _RAW, first : first + min(position, _GLANCE_PERIOD)]
            if suspects_tone(stretch, watch[0]):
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
