"""Where the symbols of one sender lie, and what is known of them in advance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Counts, Doubles, Floats
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import LEGACY_LEAD, LEGACY_PLAN, SIG_ENDS, TonePlan
from streamrx.stages.phy.ppdu import DATA, TRAINING, Ppdu, SymbolTable


class Band(NamedTuple):
    """The tones that some users share, or that one has alone."""

    formats: tuple[FrameFormat, ...]
    cells: slice
    pilots: slice
    """Among the layout's data tones, and among its pilots."""

    @property
    def shifts(self) -> list[int]:
        """Of all its streams."""
        return [shift for format in self.formats for shift in format.shifts]


class Layout(NamedTuple):
    """By the rows of the `SymbolTable`. It may have more."""

    plan: TonePlan
    """With the tones of all its `bands`."""
    bands: tuple[Band, ...]
    period: int
    """A data symbol's samples."""
    training: Complexes
    """(training symbols, streams, FFT size): the spectra times these add up to the channel."""
    variances: Floats
    """(streams, data tones): of that sum, over the noise. Zero for a stream that a band lacks."""
    step: int
    """As in `LongTraining`."""
    ends: Counts
    """In samples from the frame's start."""
    sizes: Counts
    """Of each row's FFT."""
    times: Doubles
    """In data symbols, from the middle of the training."""
    pilots: Floats
    """(rows, streams, pilots), with one stream if all send the same. In training, zero where they do not."""
    counts: Counts
    """(rows + 1,): how many data symbols lie before each row, and in all."""
    rows: Counts
    """Each data symbol's row, and then the number of rows."""
    midambles: Counts
    """The first row of each, and then the number of rows."""
    signal_ends: Counts
    """Of the earlier signal symbols, if they have a guard interval like the data's."""
    lead: int
    """By how many samples cyclic shifts can make a frame seem to start early."""

    @property
    def training_plan(self) -> TonePlan:
        """For its FFT alone."""
        return self.plan if self.step == 1 else _shortened(self.bands[0].formats[0].plan, self.step)

    @property
    def has_long_symbols(self) -> bool:
        """Whether its pilots are common ones, on tones so close that a clock's error blurs them."""
        return (
            self.plan.fft_size > self.bands[0].formats[0].subchannels * LEGACY_PLAN.fft_size
            and self.pilots.shape[1] == 1
        )

    def rows_through(self, symbols: int) -> int:
        """How many rows hold the preamble and so many data symbols."""
        return self.rows.item(symbols - 1) + 1 if symbols else self.rows.item(0)

    def probes(self, rows: int) -> tuple[Counts, Counts]:
        """The ends at which so many rows show where the windows belong, and their FFTs' sizes."""
        surplus = self.plan.symbol_samples - self.period
        more = self.ends[: self.rows[0]] - surplus if surplus else self.signal_ends
        sizes = np.concatenate([np.full(len(more), self.plan.fft_size), self.sizes[:rows]])
        return np.concatenate([more, self.ends[:rows]]), sizes


def layout_of(ppdu: Ppdu, places: Sequence[int] = (0,)) -> Layout:
    """For the users in these `places`, and all who share their tones."""
    users, table = ppdu.users, ppdu.table.longer or ppdu.table
    if len(users) == 1:
        return _layout(((users[0].format,),), ppdu.guard, table)
    groups = (group for group in ppdu.sharers if not set(group).isdisjoint(places))
    return _layout(
        tuple(tuple(users[place].format for place in group) for group in groups), ppdu.guard, table
    )


@lru_cache(maxsize=128)
def _layout(groups: tuple[tuple[FrameFormat, ...], ...], guard: int, table: SymbolTable) -> Layout:
    format, kinds, ends, bands = groups[0][0], table.kinds, table.ends, _bands(groups)
    plan, step, symbols = format.plan, format.training.step, len(format.training.ends)
    if len(groups) > 1:
        data, pilot = (
            np.concatenate([getattr(each[0].plan, name) for each in groups])
            for name in ("data_tones", "pilot_tones")
        )
        plan = replace(plan, data_tones=data, pilot_tones=pilot)
    streams = max(len(band.shifts) for band in bands)
    sent, variances = (
        np.zeros((symbols, streams, plan.fft_size), np.complex64),
        np.zeros((streams, len(plan.data_tones)), np.float32),
    )
    pilots = np.zeros(
        (len(ends), max(each[0].pilots.shape[1] for each in groups), len(plan.pilot_tones)), np.float32
    )
    for band in bands:
        own, first = np.concatenate([each.training.spectra for each in band.formats], axis=1), band.formats[0]
        sent[:, : own.shape[1]] += own
        variances[: own.shape[1], band.cells] = first.training.variance
        pilots[kinds != TRAINING, : first.pilots.shape[1], band.pilots] = first.pilots_of(
            range(-len(first.signal_ends), len(table.data_rows))
        )
    if format.training.shared_tones is not None or streams == 1:
        pilots[:symbols] = sent[:, :1, plan.pilot_tones].real

    period, scale = plan.fft_size + guard, format.subchannels
    sizes = np.where(kinds == TRAINING, plan.fft_size // step, plan.fft_size)
    middles = ends - sizes // 2
    is_like_legacy = (plan.fft_size, guard) == (scale * LEGACY_PLAN.fft_size, scale * LEGACY_PLAN.guard)
    signals = [scale * end for end in SIG_ENDS if scale * end < ends[0] and is_like_legacy]
    return Layout(
        plan,
        bands,
        period,
        sent.conj() * np.float32(format.training.variance),
        variances,
        step,
        ends,
        sizes,
        (middles - middles[:symbols].mean()) / period,
        pilots,
        np.concatenate([[0], np.cumsum(kinds == DATA)]),
        np.append(table.data_rows, len(ends)),
        np.append(np.flatnonzero(kinds == TRAINING)[symbols::symbols], len(ends)),
        np.array(signals, np.int64),
        max(scale * LEGACY_LEAD, -min(format.shifts) * format.greenfield),
    )


def _bands(groups: tuple[tuple[FrameFormat, ...], ...]) -> tuple[Band, ...]:
    bands, cell, pilot = [], 0, 0
    for group in groups:
        cells, pilots = (
            slice(cell, cell + group[0].tones),
            slice(pilot, pilot + len(group[0].plan.pilot_tones)),
        )
        bands.append(Band(group, cells, pilots))
        cell, pilot = cells.stop, pilots.stop
    return tuple(bands)


@cache
def _shortened(plan: TonePlan, step: int) -> TonePlan:
    empty = plan.empty_bins[plan.empty_bins % step == 0] // step
    tones = LEGACY_PLAN.data_tones, LEGACY_PLAN.pilot_tones
    return replace(
        plan, fft_size=plan.fft_size // step, data_tones=tones[0], pilot_tones=tones[1], empty_bins=empty
    )
