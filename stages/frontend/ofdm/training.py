"""Where one user's symbols lie, and its channel from the long training, by least squares on each tone."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Doubles, Floats
from streamrx.stages.frontend.ofdm.signal_symbols import Noise
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import (
    LEGACY_FFT,
    LEGACY_PLAN,
    LEGACY_SHIFTS,
    SIG_ENDS,
    TonePlan,
    subchannel_bins,
)
from streamrx.stages.phy.ppdu import DATA, TRAINING, Ppdu, SymbolTable


class Layout(NamedTuple):
    """What is known in advance of one user's symbols, by the rows of the `SymbolTable`. It may have more."""

    plan: TonePlan
    period: int
    """A data symbol's samples."""
    training: Floats
    """(training symbols, streams, FFT size)."""
    ends: Counts
    """In samples from the frame's start."""
    times: Doubles
    """In data symbols, from the middle of the training."""
    pilots: Floats
    """(rows, streams, pilots), with one stream if all send the same."""
    counts: Counts
    """(rows + 1,): how many data symbols lie before each row, and in all."""
    rows: Counts
    """Each data symbol's row, and then the number of rows."""
    signal_ends: Counts
    """Of the earlier signal symbols, if they have a guard interval like the data's."""
    lead: int
    """By how many samples cyclic shifts can make a frame seem to start early."""

    def rows_through(self, symbols: int) -> int:
        """How many rows hold the preamble and so many data symbols."""
        return self.rows.item(symbols - 1) + 1 if symbols else self.rows.item(0)

    def probes(self, rows: int) -> Counts:
        """The ends at which so many rows show where the windows belong, as `window_advance` takes them."""
        ends = self.ends[:rows]
        if surplus := self.plan.symbol_samples - self.period:
            return np.concatenate([ends[: self.rows[0]] - surplus, ends])
        return np.concatenate([self.signal_ends, ends])


def layout_of(ppdu: Ppdu, place: int = 0) -> Layout:
    """For the user in that `place`."""
    return _layout(ppdu.users[place].format, ppdu.guard, ppdu.table.longer or ppdu.table)


@lru_cache(maxsize=512)
def _layout(format: FrameFormat, guard: int, table: SymbolTable) -> Layout:
    plan, kinds, ends = format.plan, table.kinds, table.ends
    training = np.ascontiguousarray(format.training.spectra, np.float32)
    period, scale = plan.fft_size + guard, format.subchannels
    pilots = np.empty((len(ends), *format.pilots.shape[1:]), np.float32)
    pilots[kinds != TRAINING] = format.pilots_of(range(-len(format.signal_ends), len(table.data_rows)))
    trained = training[:, : pilots.shape[1], plan.pilot_tones]
    pilots[kinds == TRAINING] = np.resize(trained, pilots[kinds == TRAINING].shape)
    is_like_legacy = (plan.fft_size, guard) == (scale * LEGACY_PLAN.fft_size, scale * LEGACY_PLAN.guard)
    signals = [scale * end for end in SIG_ENDS if scale * end < ends[0] and is_like_legacy]
    lead = -scale * LEGACY_SHIFTS[2][-1]
    return Layout(
        plan,
        period,
        training,
        ends,
        (ends - ends[: len(training)].mean()) / period,
        pilots,
        np.concatenate([[0], np.cumsum(kinds == DATA)]),
        np.append(table.data_rows, len(ends)),
        np.array(signals, np.int64),
        max(lead, -min(format.shifts)) if format.greenfield else lead,
    )


class Trained(NamedTuple):
    """With each antenna at unit noise."""

    channel: Complexes
    """(antennas, streams, data tones)."""
    variance: Floats
    """Of its error."""
    noise: Floats
    """(antennas, data tones): one, or more under steady interference."""
    profile: Floats
    """(antennas, data tones): the power that a data symbol should have, noise included."""
    pilot_channel: Complexes
    """(antennas, streams, pilots). If all streams send the same pilots, only the sum of their channels."""
    pilot_weights: Doubles
    """(antennas, pilots): one over their noise."""
    levels: Doubles
    """(antennas, 4): the scale that gave unit noise; the mean of `profile` over `noise`; one if the empty
    bins hold just white noise; and the signal's mean power."""


def trained_by(spectra: Complexes, layout: Layout, noise: Noise) -> Trained:
    """From spectra (symbols, antennas, FFT size) that begin with the training's."""
    plan, antennas, streams = layout.plan, spectra.shape[1], layout.training.shape[1]
    tones, pilots = len(plan.data_tones), len(plan.pilot_tones)
    trained = Trained(
        np.zeros((antennas, streams, tones), np.complex64),
        np.empty((antennas, streams, tones), np.float32),
        np.empty((antennas, tones), np.float32),
        np.empty((antennas, tones), np.float32),
        np.zeros((antennas, layout.pilots.shape[1], pilots), np.complex64),
        np.empty((antennas, pilots)),
        np.empty((antennas, 4)),
    )
    _train(
        spectra,
        layout.training,
        plan.data_tones,
        plan.pilot_tones,
        plan.empty_bins,
        noise.white * (noise.freedom / (noise.freedom - 1)),  # LLRs divide by it, so its inverse is unbiased.
        noise.narrow,
        *trained,
    )
    return trained


def first_stream_channel(spectra: Complexes, layout: Layout, subchannels: int) -> Complexes:
    """Unscaled, on each subchannel's 64 bins: (antennas * subchannels, 64). `spectra` are as above."""
    bins = _legacy_bins(subchannels, layout.plan.fft_size)
    channel = np.zeros((spectra.shape[1], len(bins)), np.complex64)
    _correlate(spectra, layout.training, bins, channel)
    return channel.reshape(-1, LEGACY_FFT)


@cache
def _legacy_bins(subchannels: int, fft_size: int) -> Counts:
    return subchannel_bins(subchannels).ravel() * (fft_size // (subchannels * LEGACY_FFT))


@simd.kernel
def _correlate(
    spectra: simd.Complexes3, training: simd.Floats3, bins: simd.Counts1, channel: simd.OutComplexes2
) -> None:
    for n in range(len(training)):
        for antenna in range(len(channel)):
            for i, k in enumerate(bins):
                channel[antenna, i] += spectra[n, antenna, k] * training[n, 0, k]


@simd.kernel
def _train(
    spectra: simd.Complexes3,
    training: simd.Floats3,
    tones: simd.Counts1,
    pilot_tones: simd.Counts1,
    empty_bins: simd.Counts1,
    white: simd.Doubles1,
    narrow: simd.Doubles2,
    channel: simd.OutComplexes3,
    variance: simd.OutFloats3,
    noise: simd.OutFloats2,
    profile: simd.OutFloats2,
    pilot_channel: simd.OutComplexes3,
    pilot_weights: simd.OutDoubles2,
    levels: simd.OutDoubles2,
) -> None:
    symbols, streams, size = training.shape
    for antenna in range(len(white)):
        scale = 1 / np.sqrt(white[antenna])
        for n, stream in np.ndindex(symbols, streams):
            spectrum, sent = spectra[n, antenna], training[n, stream]
            for i, k in enumerate(tones):
                channel[antenna, stream, i] += spectrum[k & size - 1] * (sent[k & size - 1] * scale / symbols)
        for n, stream in np.ndindex(symbols, pilot_channel.shape[1]):
            spectrum, sent = spectra[n, antenna], training[n, stream]
            for p, k in enumerate(pilot_tones):
                pilot_channel[antenna, stream, p] += spectrum[k & size - 1] * (
                    sent[k & size - 1] * scale / symbols
                )
        for p, k in enumerate(pilot_tones):
            pilot_weights[antenna, p] = min(1.0, white[antenna] / (narrow[antenna, k & size - 1] + 1e-300))
        signal = power = empty = 0.0
        for i, k in enumerate(tones):
            noise[antenna, i], energy = max(1.0, narrow[antenna, k & size - 1] / white[antenna]), 0.0
            for stream in range(streams):
                variance[antenna, stream, i] = noise[antenna, i] / symbols
                energy += simd.squared(channel[antenna, stream, i]) - variance[antenna, stream, i]
            profile[antenna, i] = max(energy, 0.0) + noise[antenna, i]
            signal, power = signal + energy, power + energy / noise[antenna, i] + 1
        for n in range(len(spectra)):
            for k in empty_bins:
                empty += simd.squared(spectra[n, antenna, k]) / (
                    white[antenna] * len(spectra) * len(empty_bins)
                )
        levels[antenna, 0], levels[antenna, 1] = scale, power / len(tones)
        levels[antenna, 2], levels[antenna, 3] = 0.4 < empty < 2.5, signal / len(tones)
