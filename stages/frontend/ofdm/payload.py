"""From a frame's samples to one user's `Observation`, symbol by symbol as they come.

A symbol's result depends on no sample beyond the next two symbols, and never on how many were read at once.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from streamrx.stages.arrays import Complexes, Counts
from streamrx.stages.burst import ERASED, Observation
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.ofdm.dc import refined_dc
from streamrx.stages.frontend.ofdm.header import EARLY
from streamrx.stages.frontend.ofdm.signal_symbols import ENDS, FLOOR, Noise, SigFit
from streamrx.stages.frontend.ofdm.strikes import StrikeNuller
from streamrx.stages.frontend.ofdm.tracker import SILENT, Tracker
from streamrx.stages.frontend.ofdm.training import (
    Layout,
    Trained,
    first_stream_channel,
    layout_of,
    trained_by,
)
from streamrx.stages.frontend.search.timing import first_stream_delay
from streamrx.stages.frontend.search.window import window_advance
from streamrx.stages.phy.ofdm import legacy_plan
from streamrx.stages.phy.ppdu import Ppdu

_LOOK_AHEAD = 2
"""The data symbols that help to place the window before the frame opens."""
_BLOCK_SECONDS = 256e-6
"""Windows are placed for so long at once. A clock 100 ppm off drifts half a sample meanwhile."""
_MOST_DRIFT = 64
"""In samples of one subchannel, as is the next."""
_SHORTFALL = 8
"""What a last symbol may lack and still be worth decoding."""


def opening_position(tuning: Tuning, ppdu: Ppdu) -> int:
    """How far the stream must have come for a `PayloadReader` to be made."""
    return tuning.start + _opening(layout_of(ppdu), ppdu.symbols)


def symbols_before(position: int, tuning: Tuning, ppdu: Ppdu) -> int:
    """How many data symbols can be read from a stream that ends there."""
    return int(layout_of(ppdu).counts[_rows_before(position, tuning, ppdu)])


def is_readable(position: int, tuning: Tuning, ppdu: Ppdu) -> bool:
    """Whether a stream that ends there has a data symbol, or else all the training of a sounding frame."""
    if ppdu.symbols:
        return symbols_before(position, tuning, ppdu) > 0
    return _rows_before(position, tuning, ppdu) >= len(layout_of(ppdu).training)


def _rows_before(position: int, tuning: Tuning, ppdu: Ppdu) -> int:
    return int(ppdu.table.ends.searchsorted(position - tuning.start + _SHORTFALL * ppdu.subchannels, "right"))


def _opening(layout: Layout, symbols: int) -> int:
    """From the frame's start: the rows that place the window, and the samples that are read past them."""
    return layout.ends.item(_probed(layout, symbols) - 1) + layout.plan.guard // 4 + layout.lead


def _probed(layout: Layout, symbols: int) -> int:
    """The rows that place the window. A frame's last symbol cannot, since that reads past its end."""
    return layout.rows_through(min(_LOOK_AHEAD, symbols - 1)) if symbols else len(layout.training)


class PayloadReader:
    """Reads the data of the user in this `place` into `observation`. So many `symbols` will be there."""

    def __init__(
        self, history: History, tuning: Tuning, ppdu: Ppdu, place: int, fit: SigFit, symbols: int
    ) -> None:
        self._history, self._ppdu, self._most_drift = history, ppdu, _MOST_DRIFT * history.scale
        self._format, self._layout = ppdu.users[place].format, layout_of(ppdu, place)
        layout = self._layout
        plan, probed, training = layout.plan, _probed(layout, symbols), len(layout.training)
        self._noise, self._block = fit.noise.on(plan), round(_BLOCK_SECONDS / plan.symbol_seconds)
        self._advance = self._best_advance(tuning, probed)
        self._tuning = tuning = refined_dc(history, tuning, plan, layout.ends[:probed], self._advance)
        self._early: Counts = np.full(len(ppdu.table.ends), self._advance, np.int64)
        limit = tuning.start + _opening(layout, ppdu.symbols)
        spectra = spectra_of(history, tuning, plan, layout.ends[:probed], self._early, limit)
        self._trained = trained = self._trained_by(spectra)
        self.start = tuning.start + (self._first_stream_delay(spectra) if layout.training.shape[1] > 1 else 0)
        self._tracker = Tracker(layout, trained, fit.cfo_variance)

        shape = ppdu.symbols, *trained.noise.shape
        received, scale = np.zeros(shape, np.complex64), np.full(shape, ERASED, np.float32)
        common = np.zeros((*shape[:2], 1), np.complex64)
        self.observation = Observation(
            received, trained.channel, trained.variance, trained.noise, scale, common
        )
        """Filled in place. A symbol that has not been read is an erasure."""
        self.verdicts = np.full(ppdu.symbols, SILENT, np.uint8)
        self.symbols = 0
        """How many have been read."""
        self._row, self._is_scaled = training, False
        self._nuller = StrikeNuller(
            self._format, layout, tuning, self._tracker, self.observation, self.verdicts
        )

    @property
    def cfo(self) -> float:
        """In radians a sample."""
        return self._tuning.cfo + self._tracker.cfo

    def end_of(self, symbols: int) -> int:
        """In samples from the frame's start, with the sender's clock allowed for."""
        row = self._layout.rows_through(symbols) - 1
        offset, rate = self._tracker.delay_line()
        drift = round(offset + rate * self._layout.times.item(row))
        return self._layout.ends.item(row) - min(max(drift, -self._most_drift), self._most_drift)

    def awaited(self) -> int:
        """About how far the stream must come for the last symbol to be read."""
        return self._tuning.start + self.end_of(self._ppdu.symbols) - self._advance

    def read(self, position: int, most: int, is_last: bool = False) -> int:
        """Read on, as far as the samples before `position` go, and return `symbols`: at most `most`.

        If these are the last, a symbol that lacks a few is read too.
        """
        layout, tuning = self._layout, self._tuning
        reach = position - tuning.start + _SHORTFALL * self._history.scale * is_last
        while (symbols := self.symbols) < most:
            row, stop = (
                self._row,
                layout.rows_through(min(most, symbols - symbols % self._block + self._block)),
            )
            ends, early = layout.ends[row:stop], self._early[row:stop]
            count = stop - row
            if ends[-1] - early[-1] > reach or is_last:
                lateness = ends - (np.maximum(early - self._advance, 0) if is_last else early)
                count = int(lateness.searchsorted(reach, "right"))
            if count:
                spectra = partial(spectra_of, self._history, tuning, layout.plan, limit=position)
                self._is_scaled |= self._nuller.follow(spectra, row, early[:count])
                self._row += count
                self.symbols = layout.counts.item(self._row)
            if self._row < stop:
                break
            if self.symbols % self._block == 0 and self.symbols < self._ppdu.symbols:
                self._place_windows()
        return self.symbols

    def finished(self) -> Observation:
        is_plain = self.symbols == self._ppdu.symbols and not self._is_scaled
        return replace(self.observation, noise_scale=None) if is_plain else self.observation

    def snr(self) -> float:
        """Linear, per antenna. The noise is that of the signal fields and of the pilots not struck."""
        snrs, pilots = [], len(self._layout.plan.pilot_tones) - 1
        residuals = self._tracker.noise_levels()
        signals, gains = self._trained.levels[:, 3].tolist(), self._tuning.gain.tolist()
        for signal, gain, white, (total, count) in zip(
            signals, gains, self._noise.white.tolist(), residuals, strict=True
        ):
            noise, freedom, earlier = 1.0, pilots * count, self._noise.freedom
            if count:
                noise = max(total / count, FLOOR / white)
                if math.log(noise) ** 2 < 12 * (1 / freedom + 1 / earlier):
                    noise = (noise * freedom + earlier) / (freedom + earlier)
            if gain:
                snrs.append(signal / noise)
        return sum(snrs) / max(len(snrs), 1)

    def _place_windows(self) -> None:
        """For the next block. The first has shown enough guard intervals to choose their place again."""
        if self.symbols == self._block:
            self._advance = self._best_advance(self._tuning, self._layout.rows_through(self._block // 2))
        rows = slice(
            self._row, self._layout.rows_through(min(self.symbols + self._block, self._ppdu.symbols))
        )
        offset, rate = self._tracker.delay_line()
        drift = np.rint(offset + rate * self._layout.times[rows]).clip(-self._most_drift, self._most_drift)
        self._early[rows] = self._advance + drift

    def _best_advance(self, tuning: Tuning, rows: int) -> int:
        layout, ends = self._layout, self._layout.probes(rows)
        size, guard = layout.plan.fft_size, layout.period - layout.plan.fft_size
        return window_advance(self._history, tuning, size, guard, layout.lead, ends, self._noise.white)

    def _trained_by(self, spectra: Complexes) -> Trained:
        """A radio may set its gain anew before a later format's training, and its noise then changes too."""
        trained = trained_by(spectra, self._layout, self._noise)
        if not self._format.training_symbols or self._format.greenfield:
            return trained
        share = sum(user.format.plan.used_tones for user in self._ppdu.users) / self._layout.plan.fft_size
        levels = zip(trained.levels[:, 3].tolist(), self._noise.white.tolist(), strict=True)
        powers = [
            (signal * share + 1) * white for signal, white in levels
        ]  # The legacy fields' power is one.
        if min(powers) > 0.4 and max(powers) < 2.5:
            return trained
        history, legacy = self._history, legacy_plan(self._format.bandwidth_mhz)
        ends, early = history.scale * ENDS, np.full(len(ENDS), history.scale * EARLY)
        before = spectra_of(history, self._tuning, legacy, ends, early, history.end)
        rises = _empty_power(spectra, self._layout.plan.empty_bins) / _empty_power(before, legacy.empty_bins)
        rise, power = np.log(rises), np.log(np.maximum(powers, FLOOR))
        factors = np.where(
            (np.abs(rise) > 0.9) & (np.abs(rise - power) < np.minimum(np.abs(rise), 1.2)), powers, 1
        )
        white, narrow, freedom = self._noise
        self._noise = Noise(white * factors, narrow * factors[:, None], freedom)
        return trained_by(spectra, self._layout, self._noise)

    def _first_stream_delay(self, spectra: Complexes) -> int:
        scale = self._history.scale
        rows = first_stream_channel(spectra, self._layout, scale)
        return scale * first_stream_delay(rows, longest=self._layout.lead // scale + 1)


def _empty_power(spectra: Complexes, bins: Counts) -> np.ndarray:
    return np.asarray(np.mean(np.abs(spectra[..., bins].astype(np.complex128)) ** 2, axis=(0, 2)) + 1e-30)
