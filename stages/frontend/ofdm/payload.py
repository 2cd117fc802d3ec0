"""From a frame's samples to an `Observation` of one sender's tones, symbol by symbol as they come.

A symbol's result depends on no sample beyond the next two symbols, and never on how many were read at once.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from streamrx.stages.arrays import Complexes, Counts, Doubles
from streamrx.stages.burst import ERASED, Midambles, Observation
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.ofdm.dc import refined_dc
from streamrx.stages.frontend.ofdm.incidents import incidents_in
from streamrx.stages.frontend.ofdm.layout import Layout, layout_of
from streamrx.stages.frontend.ofdm.signal_symbols import EARLY, ENDS, FLOOR, Noise, SigFit
from streamrx.stages.frontend.ofdm.stations import PilotFilter, offsets_of, pilot_filters, unmixing
from streamrx.stages.frontend.ofdm.strikes import StrikeNuller
from streamrx.stages.frontend.ofdm.tracker import COASTING, SILENT, Tracker
from streamrx.stages.frontend.ofdm.training import (
    Trained,
    first_stream_channel,
    measured_drift,
    steadied,
    trained_by,
    training_spectra,
)
from streamrx.stages.frontend.search.timing import first_stream_delay
from streamrx.stages.frontend.search.window import window_advance
from streamrx.stages.measure import Incident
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
_STATION_OFFSET_HZ = 700.0
"""How far the carrier of a station that answers a trigger may lie from the others'."""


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
    placing = layout.ends.item(_probed(layout, symbols) - 1) + layout.plan.guard // 4 + layout.lead
    return max(placing, layout.ends.item(_compared(layout, symbols) - 1))


def _compared(layout: Layout, symbols: int) -> int:
    """The rows whose spectra are taken at once."""
    return (
        layout.rows_through(min(_LOOK_AHEAD, symbols))
        if layout.has_long_symbols
        else _probed(layout, symbols)
    )


def _probed(layout: Layout, symbols: int) -> int:
    """The rows that place the window. A frame's last symbol cannot, since that reads past its end."""
    return layout.rows_through(min(_LOOK_AHEAD, symbols - 1)) if symbols else len(layout.training)


class PayloadReader:
    """Reads the data of the users in these `places`, who have one sender. So many `symbols` will be there."""

    def __init__(
        self, history: History, tuning: Tuning, ppdu: Ppdu, places: tuple[int, ...], fit: SigFit, symbols: int
    ) -> None:
        self._history, self._ppdu, self._most_drift = history, ppdu, _MOST_DRIFT * history.scale
        self._format, self._layout = format, layout = ppdu.users[places[0]].format, layout_of(ppdu, places)
        plan, probed, training = layout.plan, _probed(layout, symbols), len(layout.training)
        self._places, is_alone = places, not ppdu.phy.is_for_several(ppdu)
        group = next(group for group in ppdu.sharers if places[0] in group)
        self._station = group.index(places[0]) if len(group) > len(places) else None
        """Its place among those that share its tones, if they are other senders."""
        self._noise, self._block = fit.noise.on(plan), round(_BLOCK_SECONDS / plan.symbol_seconds)
        self._advance = self._best_advance(tuning, probed)
        whole = layout.ends[training * (layout.step > 1) : probed]
        self._tuning = refined_dc(history, tuning, plan, whole, self._advance) if len(whole) else tuning
        self._early: Counts = np.full(len(ppdu.table.ends), self._advance, np.int64)
        cfo_variance = (
            fit.cfo_variance
            + ppdu.phy.is_answer(ppdu) * (math.tau * _STATION_OFFSET_HZ / plan.sample_rate) ** 2
        )
        spectra, clock = self._first_spectra(symbols, cfo_variance)
        self._pilot_filter: PilotFilter | None = None
        self._trained = trained = self._trained_by(spectra)
        self.start = tuning.start + (
            self._first_stream_delay(spectra) if is_alone and layout.training.shape[1] > 1 else 0
        )
        self._tracker = Tracker(layout, trained, ppdu.symbols, cfo_variance, clock)

        shape = ppdu.symbols, *trained.noise.shape
        received, scale = np.zeros(shape, np.complex64), np.full(shape, ERASED, np.float32)
        common, midambles = np.zeros((*shape[:2], 1), np.complex64), None
        if count := len(format.midambles_in(ppdu.symbols)):
            midambles = Midambles.erased(count, *trained.channel.shape)
        self._seen = Observation(
            received, trained.channel, trained.variance, trained.noise, scale, common, midambles, self._gain()
        )
        self.observations = self._by_user(self._seen)
        """By place, as `users.parted` takes them. Filled in place; what has not been read is erased."""
        self.verdicts = np.full(ppdu.symbols, SILENT, np.uint8)
        self.symbols = 0
        """How many have been read."""
        self._row, self._is_scaled, self._midambles = training, False, 0
        self._midamble: list[Complexes] = []
        """The spectra so far of the one at hand."""
        self._nuller = StrikeNuller(
            format, layout, self._tuning, self._tracker, self._seen, self.verdicts, is_alone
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
                self._read_rows(row + count, position)
                self.symbols = layout.counts.item(self._row)
            if self._row < stop:
                break
            if self.symbols % self._block == 0 and self.symbols < self._ppdu.symbols:
                self._place_windows()
        return self.symbols

    def finished(self) -> dict[int, Observation]:
        is_plain = self.symbols == self._ppdu.symbols and not self._is_scaled
        return self._by_user(replace(self._seen, noise_scale=None)) if is_plain else self.observations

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

    def incidents(self, symbols: int, has_stopped: bool) -> tuple[Incident, ...]:
        """In the first so many `symbols`, after which the signal may have stopped."""
        if not np.count_nonzero(notes := self._tracker.notes[:symbols]):
            return ()
        ends = self.start + self._layout.ends[self._layout.rows[:symbols]]
        return tuple(incidents_in(notes, ends, self._layout.period, has_stopped))

    def _gain(self) -> Doubles | None:
        """As `Observation.gain`."""
        if self._history.unfiltered is not self._history:
            return None
        plan = self._layout.plan
        share, gains = math.sqrt(plan.used_tones / plan.fft_size), np.empty(self._trained.noise.shape)
        scales = zip(self._trained.levels[:, 0].tolist(), self._tuning.gain.tolist(), strict=True)
        for antenna, (to_unit_noise, to_unit_power) in enumerate(scales):
            gains[antenna] = to_unit_power and share / (to_unit_noise * to_unit_power)
        return gains

    def _by_user(self, seen: Observation) -> dict[int, Observation]:
        if len(self._places) == 1:
            return {self._places[0]: seen}
        groups = zip(self._ppdu.sharers, self._layout.bands, strict=True)
        return {
            place: seen.on_tones(band.cells, slice(len(band.shifts)))
            for group, band in groups
            for place in group
        }

    def _first_spectra(self, symbols: int, cfo_variance: float) -> tuple[Complexes, float]:
        """The training's and a few more, and how fast the sender's clock is known to be. It may retune."""
        history, layout, rows = self._history, self._layout, slice(len(self._layout.training))
        limit, ends = (
            self._tuning.start + _opening(layout, self._ppdu.symbols),
            layout.ends[: _compared(layout, symbols)],
        )
        if not layout.has_long_symbols:
            return spectra_of(history, self._tuning, layout.plan, ends, self._early, limit), 0.0

        def spectra(clock: float) -> Complexes:
            training = training_spectra(history, self._tuning, layout, rows, self._early, limit, clock)
            data = spectra_of(history, self._tuning, layout.plan, ends[rows.stop :], self._early, limit)
            return steadied(np.concatenate([training, data]), layout, clock)

        cfo, clock = measured_drift(spectra(0.0), layout, self._noise.white, cfo_variance)
        self._tuning = self._tuning.turned(cfo)
        if self._station is not None:
            offsets = offsets_of(spectra(clock), layout, self._noise, cfo_variance)
            self._tuning = self._tuning.turned(offsets[self._station])
            self._layout = unmixing(layout, offsets - offsets[self._station])
        return spectra(clock), clock

    def _read_rows(self, stop: int, limit: int) -> None:
        while (row := self._row) < stop:
            self._row = min(stop, self._layout.midambles.item(self._midambles))
            if row < self._row:
                self._is_scaled |= self._nuller.follow(
                    self._spectra_before(limit), row, self._early[row : self._row]
                )
            else:
                self._row = row + 1
                self._read_midamble(slice(row, row + 1), limit)

    def _spectra_before(self, limit: int) -> Callable[[Counts, Counts], Complexes]:
        plain = partial(spectra_of, self._history, self._tuning, self._layout.plan, limit=limit)
        if not (own := self._pilot_filter):
            return plain
        return lambda ends, early: own.applied(plain(ends, early), self._layout)

    def _read_midamble(self, row: slice, limit: int) -> None:
        """One of its symbols, with the track taken out as from the data."""
        layout = self._layout
        turns, expected = self._tracker.steer(row.start, COASTING)
        clock = self._tracker.delay_line()[1] / layout.period
        (spectrum,) = training_spectra(
            self._history, self._tuning, layout, row, self._early[row], limit, clock
        )
        self._midamble.append((spectrum * turns / self._trained.levels[:, :1]).astype(np.complex64))
        if len(self._midamble) == len(layout.training):
            assert self._seen.midambles
            trained = self._estimated(np.array(self._midamble))
            self._tracker.retrain(trained, expected)
            channel, variance = self._seen.midambles
            channel[self._midambles], variance[self._midambles] = trained.channel, trained.variance
            self._midamble, self._midambles = [], self._midambles + 1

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
        layout = self._layout
        guard = layout.period - layout.plan.fft_size
        return window_advance(
            self._history, tuning, guard, layout.lead, *layout.probes(rows), self._noise.white
        )

    def _trained_by(self, spectra: Complexes) -> Trained:
        """A radio may set its gain anew before a later format's training, and its noise then changes too."""
        trained = self._estimated(spectra)
        if (
            not self._format.training_symbols
            or self._format.greenfield
            or len(self._places) < len(self._ppdu.users)
        ):
            return trained
        share = self._layout.plan.used_tones / self._layout.plan.fft_size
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

    def _estimated(self, spectra: Complexes) -> Trained:
        if self._station is None:
            return trained_by(spectra, self._layout, self._noise)
        self._pilot_filter = pilot_filters(spectra, self._layout, self._noise)[self._station]
        return self._pilot_filter.trained

    def _first_stream_delay(self, spectra: Complexes) -> int:
        scale = self._history.scale
        rows = first_stream_channel(spectra, self._layout, scale)
        return scale * first_stream_delay(rows, longest=self._layout.lead // scale + 1)


def _empty_power(spectra: Complexes, bins: Counts) -> np.ndarray:
    return np.asarray(np.mean(np.abs(spectra[..., bins].astype(np.complex128)) ** 2, axis=(0, 2)) + 1e-30)
