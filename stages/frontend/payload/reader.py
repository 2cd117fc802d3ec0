"""From a frame's samples to the `Observation` of its data field."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from streamrx.stages.burst import Observation
from streamrx.stages.dot11.ofdm import LEGACY_FFT, LONGEST_FRAME
from streamrx.stages.formats.base import Header
from streamrx.stages.frontend.arrays import Counts
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.header.symbols import SigFit
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.payload import window
from streamrx.stages.frontend.payload.layout import layout_of
from streamrx.stages.frontend.payload.observation import observe
from streamrx.stages.frontend.payload.tracking import Track, track_of
from streamrx.stages.frontend.preamble.dc import refined_dc
from streamrx.stages.frontend.preamble.timing import first_stream_delay
from streamrx.stages.frontend.tuning import Tuning
from streamrx.stages.simd.kernel import Complexes

_PROBED = 40
"""The symbols that place the window and measure DC: enough, and too few for the clock to drift."""
_FASTEST_CLOCK = 100e-6
_TOLERATED_LEAKAGE = 0.03
"""Between tones, from the carrier offset that the preamble left, as a share of the noise."""
_SHORTFALL = 8
"""Samples that a last symbol may lack and still be worth decoding."""


class Payload(NamedTuple):
    observation: Observation
    snr: float
    symbols: int
    """The data symbols that were there. The others are zeros."""
    delay: int
    """How much later the frame began than its legacy fields made it seem."""
    samples: int
    """Its length up to the last of those symbols."""


class PayloadReader:
    """Reads one data field. Whoever learns that the frame stops short calls `cut`."""

    def __init__(self, history: History, tuning: Tuning, header: Header, fit: SigFit) -> None:
        self.tuning = tuning
        """The best so far."""
        self._history, self._noise, self._cfo_variance = (
            history,
            fit.noise.on(header.format.plan),
            fit.cfo_variance,
        )
        self._training = header.format.training
        self._guard, self.symbols = header.guard_samples, header.symbols
        self._layout = layout_of(header.format, self._guard)
        self._rows = self._layout.first_data + self.symbols
        self._stop = tuning.start + 2 * LONGEST_FRAME

    @property
    def symbols_before_cut(self) -> int:
        return max(0, self._rows - self._layout.first_data)

    def cut(self, position: int) -> None:
        self._stop = min(self._stop, position)
        self._rows = min(
            self._rows,
            int(self._layout.ends.searchsorted(position - self.tuning.start + _SHORTFALL, "right")),
        )

    def read(self) -> Generator[int, None, Payload | None]:
        """Yields each stream position that it must wait for. Returns None if no data symbol came."""
        history, start, layout, plan = self._history, self.tuning.start, self._layout, self._layout.plan
        probed = min(self._rows - 1, _PROBED)
        yield start + int(layout.ends[probed - 1]) + window.reach_of(plan)
        if self._rows <= layout.first_data:
            return None
        ends = layout.ends[: min(probed, self._rows - 1)]
        advance = window.best_advance(history, self.tuning, plan, ends, self._guard, self._noise.white)
        self.tuning = refined_dc(history, self.tuning, plan, ends, advance)

        # A fast clock ends a long frame early, and its last samples must not be waited for in vain.
        length = int(layout.ends[self._rows - 1])
        slack = int(length * _FASTEST_CLOCK)
        early = np.full(self._rows, advance)
        limit = start + length - advance - slack
        yield limit
        if self._rows <= layout.first_data:
            return None
        spectra, track = self._follow(early, limit)
        leakage = (track.cfo * plan.fft_size) ** 2 / 12
        # Once more, with the windows following the clock and with the carrier of the whole frame.
        if slack or abs(track.sfo) * length > 0.5 or leakage > _TOLERATED_LEAKAGE * min(track.white.tolist()):
            early = advance + np.rint(track.sfo * layout.times[: self._rows]).astype(np.int64)
            limit = start + int(layout.ends[self._rows - 1] - early[-1])
            yield limit
            if self._rows <= layout.first_data:
                return None
            spectra, track = self._follow(early, limit)
        return self._observe(spectra, track)

    def _follow(self, early: Counts, limit: int) -> tuple[Complexes, Track]:
        layout, rows = self._layout, self._rows
        limit = min(limit, self._stop)
        spectra = spectra_of(self._history, self.tuning, layout.plan, layout.ends[:rows], early, limit)
        track = track_of(spectra, layout, self._noise, self._cfo_variance)
        self.tuning = self.tuning.turned(track.cfo)
        return spectra, track

    def _observe(self, spectra: Complexes, track: Track) -> Payload | None:
        layout = self._layout
        rows = len(spectra)
        if track.held < rows and _falls_silent(spectra, track, len(layout.training)):
            rows = track.held
        if rows <= layout.first_data:
            return None
        observation, snr = observe(spectra[:rows], layout, self.symbols, track, self._noise.narrow)
        delay = self._first_stream_delay(spectra) if len(self._training.mapping) > 1 else 0
        length = int(layout.ends[rows - 1])
        return Payload(observation, snr, rows - layout.first_data, delay, length - round(track.sfo * length))

    def _first_stream_delay(self, spectra: Complexes) -> int:
        sequence, mapping, _ = self._training
        channel = mapping[0].astype(np.complex64) @ spectra[: mapping.shape[1]].swapaxes(0, 1) * sequence
        return first_stream_delay(
            np.ascontiguousarray(channel[:, :: len(sequence) // LEGACY_FFT], np.complex64)
        )


def _falls_silent(spectra: Complexes, track: Track, training: int) -> bool:
    """Whether the signal went with the pilots; otherwise the symbols may be damaged, but are kept."""

    def excess_power(rows: Complexes) -> float:
        return float((np.mean(np.abs(rows) ** 2, axis=(0, 2)) / track.white).mean()) - 1

    first = min(track.held + 1, len(spectra) - 1)  # The symbol before may hold the frame's last part.
    return excess_power(spectra[first : first + 16]) < 0.3 * excess_power(spectra[:training])
