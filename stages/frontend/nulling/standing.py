"""Frames that begin under an interferer that is already on the air.

At each onset, the air before it gives a whitening filter, and the search runs again on the filtered stream.
If the frame's training is clearly cleaner there, the whole frame is read from there, by the usual steps.

The filter's output a is the error in predicting antenna a from the past of all antennas, and from the present
of those before it. One transmitter then stays in the first output alone, even through multipath, and the
others hear past it. The filter can be undone, so it loses nothing, but it lengthens a frame's channel.
"""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts
from streamrx.stages.frontend.history import MARGIN, History, Tuning
from streamrx.stages.frontend.nulling.watch import STEP, InterferenceWatch
from streamrx.stages.frontend.ofdm.header import training_spectra
from streamrx.stages.frontend.ofdm.signal_symbols import combiner_of
from streamrx.stages.frontend.search import detection, timing
from streamrx.stages.frontend.search.detection import BLOCK, Candidate
from streamrx.stages.phy.ofdm import LEGACY_TONES
from streamrx.stages.phy.ppdu import Ppdu

_MOST_LAGS = 8
_LOADING = 1e-6
_COST_OF_A_TAP = 2.5
"""Nats. A useless tap gains one by chance."""
_FEWEST, _MOST = 160, 1024
"""Samples to learn a filter from."""
_LATEST = 4 * STEP
"""How long after its start a weak frame may be noticed."""
_LEAD = BLOCK - 1
"""An onset's candidate lies so far before it, off the search's grid, so that no other has its position."""
_PROMPT = 1e-9
"""The periodicity of such a candidate, which only prompts a search of the filtered stream."""
_WORTHWHILE = 0.5
"""Bits a tone."""
_LEGACY_FIELDS, _SETTLING = 480, 8 * STEP


def whitening_of(samples: Complexes) -> Complexes:
    """Taps (outputs, lags, antennas) for air like these samples (antennas, n), as few as they justify."""
    antennas, count = len(samples), samples.shape[1] - _MOST_LAGS
    centred = samples.astype(np.complex128)
    centred -= centred.mean(axis=1, keepdims=True)
    deviations = np.sqrt(np.mean(np.abs(centred) ** 2, axis=1))
    gains = np.divide(1, deviations, out=np.zeros(antennas), where=deviations > 1e-33)
    lagged = np.concatenate([centred[:, n : n + count] * gains[:, None] for n in range(_MOST_LAGS + 1)])
    covariance = lagged @ lagged.conj().T / count + _LOADING * np.eye(len(lagged))

    # Each block of the factor's diagonal is the error that is left with one more lag.
    errors = 2 * np.log(np.linalg.cholesky(covariance).diagonal().real).reshape(-1, antennas).sum(axis=1)
    costs = count * errors + _COST_OF_A_TAP * antennas**2 * np.arange(_MOST_LAGS + 1)
    size = antennas * (1 + int(costs[: 1 + count // (8 * antennas)].argmin()))
    rows = np.linalg.inv(np.linalg.cholesky(covariance[:size, :size]))[-antennas:]
    return np.ascontiguousarray(rows.reshape(antennas, -1, antennas)[:, ::-1] * gains, np.complex64)


class WhitenedHistory(History):
    """The stream of `source` through a filter, from `position` on, for one frame."""

    def __init__(self, source: History, taps: Complexes, position: int) -> None:
        super().__init__(len(source.samples))
        self._source, self.taps = source, taps
        self.restart(position)
        self.first = source.first

    @property
    def unfiltered(self) -> History:
        return self._source

    def catch_up(self, position: float = math.inf) -> None:
        """Filter on, as far as `position` or the source's end."""
        source = self._source
        end = int(min(position, source.end, self.origin + self.samples.shape[1] - simd.WIDTH))
        if end > self.end:
            at, count = self.end - source.origin, end - self.end
            _filter(source.samples, at, count, self.taps, self.samples, self.end - self.origin)
            self.end = end


@simd.kernel
def _filter(
    samples: simd.Complexes2,
    first: int,
    count: int,
    taps: simd.Complexes3,
    filtered: simd.OutComplexes2,
    at: int,
) -> None:
    outputs, lags, antennas = taps.shape
    for n in range(0, count, simd.WIDTH):
        for output in range(outputs):
            total = simd.filled(0j)
            for lag in range(lags):
                for antenna in range(antennas):
                    total += simd.columns(samples, first + n - lag)[antenna] * taps[output, lag, antenna]
            simd.columns(filtered, at + n)[output] = total
    filtered[:, at + count : at + count + simd.WIDTH] = 0


class Onset(NamedTuple):
    """A row of what `InterferenceWatch.look` gives."""

    position: int
    since: int


@dataclass(slots=True)
class _OpenOnset:
    """One that candidates near it may still ask about."""

    onset: Onset
    is_tried: bool = False
    is_taken: bool = False
    """Whether its frame is read through a filter."""


class _KnownOnsets:
    """Gives them out when an `InterferenceWatch` would."""

    def __init__(self, onsets: Counts) -> None:
        self._onsets = onsets

    def look(self, history: History) -> Counts:
        count = np.count_nonzero(self._onsets[:, 0] + STEP <= history.end)
        due, self._onsets = self._onsets[:count], self._onsets[count:]
        return due


class StandingNuller:
    """For the stream in `history`, from its present end on."""

    def __init__(self, history: History) -> None:
        self._history = history
        antennas = len(history.samples)
        self._watch: InterferenceWatch | _KnownOnsets | None = (
            InterferenceWatch(antennas, history.end) if antennas > 1 else None
        )
        self._onsets: deque[_OpenOnset] = deque()
        self._views: dict[WhitenedHistory, range] = {}
        """Those that a frame may still be read from, and the positions that it may span."""
        self._proven: Complexes | None = None
        self._own_streams = range(0)
        self._last_end = history.end

    def jump(self, onsets: Counts) -> None:
        """The history has been restarted. Another's watch has found these `onsets` in what is to come.

        Only the filter that last served is kept.
        """
        self._watch, self._last_end = self._watch and _KnownOnsets(onsets), self._history.first - MARGIN
        self._onsets, self._views, self._own_streams = deque(), {}, range(0)

    def advance(self) -> list[Candidate]:
        """Take in the history's new samples. Each candidate is a place for `best_view` to look at."""
        if not self._watch:
            return []
        if self._views:
            self._views = {view: span for view, span in self._views.items() if view.end < span.stop}
            for view in self._views:
                view.catch_up()
        while self._onsets and self._onsets[0].onset.position < self._history.origin:
            self._onsets.popleft()
        onsets = [Onset(*row) for row in self._watch.look(self._history).tolist()]
        self._onsets.extend(map(_OpenOnset, onsets))
        return [Candidate(onset.position - _LEAD, _PROMPT, 0.0, 0.0) for onset in onsets]

    def revise(self, position: int) -> None:
        """The history's samples have changed from `position` on."""
        for view in self._views:
            view.end = min(view.end, max(position, view.origin + MARGIN))
            view.catch_up()

    def expect(self, start: int, ppdu: Ppdu, end: int) -> None:
        """A frame has begun. Its further streams will look like an onset, and need no search."""
        if ppdu.reason:
            return
        self._last_end = end
        for view, span in self._views.items():
            if abs(span.start - start) < STEP:
                self._views[view] = range(span.start, self._last_end + MARGIN)
        if ppdu.users and ppdu.transmit_antennas > 1:
            preamble = ppdu.preamble_samples // ppdu.subchannels
            self._own_streams = range(start + _LEGACY_FIELDS, start + preamble + _SETTLING)

    def best_view(self, candidate: Candidate) -> Generator[int, None, tuple[History, Candidate] | None]:
        """The stream to read this candidate from, and the candidate as seen there; None if it is nothing.

        The stream must have come `timing.LOOKAHEAD` past the candidate. If the candidate moves, this
        yields how far the stream must come for the new one.
        """
        plain = None if candidate.periodicity == _PROMPT else (self._history, candidate)
        if not self._onsets:
            return plain
        near = range(candidate.position - STEP, candidate.position + _LATEST)
        opened = next((each for each in self._onsets if each.onset.position in near), None)
        if not opened or opened.onset.position in self._own_streams:
            return plain
        # An interferer makes candidates of its own, which must not get to the frame first.
        yield opened.onset.position - _LEAD + timing.LOOKAHEAD
        if not opened.is_tried:
            opened.is_tried = True
            if found := self._filtered(opened.onset):
                opened.is_taken = True
                yield found[1].position + timing.LOOKAHEAD
                return found
        return None if opened.is_taken else plain

    def _filtered(self, onset: Onset) -> tuple[History, Candidate] | None:
        """The filtered stream and its candidate, if a frame is clearly cleaner there."""
        if (taps := self._taps_before(onset)) is None:
            return None
        position = onset.position - _LEAD
        view, limit = (
            WhitenedHistory(self._history, taps, position - 2 * _LATEST),
            position + timing.LOOKAHEAD,
        )
        view.catch_up(limit)
        blocks = (_LATEST + timing.LOOKAHEAD - detection.LOOKAHEAD) // BLOCK + 1
        found = detection.search(view, position - _LATEST, blocks)
        best = max(found, key=lambda each: each.periodicity, default=None)
        if not best or not isinstance(tuning := timing.lock(view, best), Tuning):
            return None
        there = Candidate(min(best.position, position), best.periodicity, tuning.cfo, tuning.cfo)
        # The filter may have been learned from this very frame, which the plain stream then shows elsewhere.
        rivals = [there, *detection.search(self._history, position - _LATEST, blocks)]
        locks = (timing.lock(self._history, each) for each in rivals if each.position <= position)
        plain = [_capacity(self._history, each, limit) for each in locks if isinstance(each, Tuning)]
        if _capacity(view, tuning, limit) <= (max(plain) + _WORTHWHILE if plain else 0.0):
            return None
        self._proven = taps
        self._views[view] = range(tuning.start, tuning.start + MARGIN)
        view.catch_up()
        return view, best

    def _taps_before(self, onset: Onset) -> Complexes | None:
        """If the gap before the frame was too short to learn from, the last frame's filter is tried."""
        stop = onset.position - STEP
        first, origin = max(onset.since, stop - _MOST), self._history.origin
        if self._last_end < onset.position + STEP:  # That frame is no interferer, as it is over.
            first = max(first, self._last_end + BLOCK)
        if stop - first < (_FEWEST if self._proven is None else 2 * _FEWEST):
            return self._proven
        return whitening_of(self._history.samples[:, first - origin : stop - origin])


def _capacity(history: History, tuning: Tuning, limit: int) -> float:
    """In bits a tone, by the long training."""
    spectra = training_spectra(history, tuning, limit)
    return float(np.log2(1 + combiner_of(spectra).gains[LEGACY_TONES]).mean())
