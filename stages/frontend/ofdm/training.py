"""The channel from the long training, by least squares on each tone that it fills."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Doubles, Floats
from streamrx.stages.frontend.fourier import Window, restretch, spectra_of, tables_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.ofdm.gaps import Gaps, gaps_for
from streamrx.stages.frontend.ofdm.layout import Band, Layout
from streamrx.stages.frontend.ofdm.signal_symbols import Noise
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import LEGACY_FFT, Tones, subchannel_bins

CLOCK_DEVIATION = 25e-6
"""How far a sender's clock is expected to be off."""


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


def training_spectra(
    history: History,
    tuning: Tuning,
    layout: Layout,
    rows: slice,
    early: Counts,
    limit: int,
    clock: float = 0.0,
) -> Complexes:
    """As `spectra_of`, for training, on the data's FFT. A bin that a short symbol lacks has the next one's.

    The tones are kept apart under a sender whose `clock` is fast by that share.
    """
    plan = layout.training_plan
    spectra = spectra_of(history, tuning, plan, layout.ends[rows], early, limit)
    if clock:
        restretch_all(spectra, early, *tables_of(plan), clock)
    return (
        spectra if layout.step == 1 else spectra.take(_outer_bins(layout.plan.fft_size, layout.step), axis=2)
    )


def measured_drift(
    spectra: Complexes, layout: Layout, white: Doubles, cfo_variance: float
) -> tuple[float, float]:
    """From the first rows' pilots: the carrier offset left, in radians a sample, and the clock's error.

    Long symbols need both at once, since they blur the training's tones and mix its streams.
    """
    plan, rows = layout.plan, len(spectra)
    pilots = spectra[..., plan.pilot_tones] * layout.pilots[:rows] / np.sqrt(white)[:, None]
    turns = (pilots[1:] * pilots[:-1].conj()).sum(axis=1)
    weights = np.abs(turns) ** 2 / (np.abs(turns) + 2 * len(white))
    slopes = np.array([np.ones(len(plan.pilot_tones)), math.tau / plan.fft_size * plan.pilot_tones])
    levers = slopes[:, None] * (np.diff(layout.times[:rows]) * layout.period)[:, None]
    levers *= np.sqrt([cfo_variance, CLOCK_DEVIATION**2])[:, None, None]
    information = np.eye(2) + np.einsum("irp,jrp,rp->ij", levers, levers, weights)
    cfo, clock = np.linalg.solve(information, np.einsum("irp,rp->i", levers, weights * np.angle(turns)))
    return float(cfo * math.sqrt(cfo_variance)), float(clock * CLOCK_DEVIATION)


def steadied(spectra: Complexes, layout: Layout, clock: float) -> Complexes:
    """The first rows', without the delay that such a `clock` gives each."""
    if not clock:
        return spectra
    delays = clock * layout.period * layout.times[: len(spectra), None, None]
    return np.asarray(
        spectra * np.exp(-1j * math.tau * delays * np.fft.fftfreq(spectra.shape[2])), np.complex64
    )


def trained_by(
    spectra: Complexes, layout: Layout, noise: Noise, keeps_streams_apart: bool = False
) -> Trained:
    """From spectra (symbols, antennas, FFT size) that begin with the training's.

    If it `keeps_streams_apart`, the pilots' channel is by stream, whatever they send.
    """
    plan, antennas, streams = layout.plan, spectra.shape[1], layout.training.shape[1]
    tones, pilots, format = len(plan.data_tones), len(plan.pilot_tones), layout.bands[0].formats[0]
    is_summed = format.training.shared_tones is not None and not keeps_streams_apart
    trained = Trained(
        np.zeros((antennas, streams, tones), np.complex64),
        np.empty((antennas, streams, tones), np.float32),
        np.empty((antennas, tones), np.float32),
        np.empty((antennas, tones), np.float32),
        np.zeros((antennas, 1 if is_summed else streams, pilots), np.complex64),
        np.empty((antennas, pilots)),
        np.empty((antennas, 4)),
    )
    white = noise.white * (
        noise.freedom / (noise.freedom - 1)
    )  # LLRs divide by it, so its inverse is unbiased.
    known = layout.training, layout.variances, plan.data_tones, plan.pilot_tones
    _train(spectra, *known, white, noise.narrow, *trained[:3], *trained[4:6])
    for band in layout.bands if layout.step > 1 or keeps_streams_apart else ():
        _fill_gaps(trained, band, is_summed)
    _measure(spectra, plan.empty_bins, white, *trained[:4], trained.levels)
    if trained.pilot_channel.shape[1] > layout.pilots.shape[1] and not keeps_streams_apart:
        return trained._replace(pilot_channel=trained.pilot_channel.sum(axis=1, keepdims=True))
    return trained


def gaps_of(format: FrameFormat, streams: int) -> tuple[Gaps, Tones]:
    """For its data tones and pilots together, with so many streams on them. And those tones."""
    return _gaps_of(format, streams > 1 and format.training.shared_tones is not None)


@lru_cache(maxsize=256)
def _gaps_of(format: FrameFormat, are_pilots_mixed: bool) -> tuple[Gaps, Tones]:
    plan, training = format.plan, format.training
    tones = np.union1d(plan.data_tones, plan.pilot_tones)
    is_trained = (training.sequence[tones] != 0) & ~(np.isin(tones, plan.pilot_tones) & are_pilots_mixed)
    return gaps_for(tones, is_trained, training.step, plan.spacing_hz), tones


def _fill_gaps(trained: Trained, band: Band, is_summed: bool) -> None:
    format, shifts = band.formats[0], band.shifts
    plan, (gaps, tones) = format.plan, gaps_of(format, len(shifts))
    data, pilots = tones.searchsorted(plan.data_tones), tones.searchsorted(plan.pilot_tones)
    shape = len(shifts), len(trained.channel), len(tones)
    channel, variance = np.empty(shape, np.complex64), np.empty(shape, np.float32)
    own = np.s_[:, : len(shifts), band.cells]
    channel[..., data], variance[..., data] = (
        trained.channel[own].swapaxes(0, 1),
        trained.variance[own].swapaxes(0, 1),
    )
    channel[..., pilots] = trained.pilot_channel[:, : len(shifts), band.pilots].swapaxes(0, 1)
    variance[..., pilots] = format.training.variance / trained.pilot_weights[:, band.pilots]
    ringing = np.zeros(shape[1:], np.float32)
    for stream, shift in enumerate(shifts):
        gaps.fill(channel[stream], variance[stream], ringing, -math.tau * shift / plan.fft_size, False)
    trained.channel[own], trained.variance[own] = (
        channel[..., data].swapaxes(0, 1),
        variance[..., data].swapaxes(0, 1),
    )
    trained.noise[:, band.cells] += ringing[:, data]
    if is_summed:
        is_missing = format.training.sequence[plan.pilot_tones] == 0
        trained.pilot_channel[:, 0, band.pilots] += is_missing * channel[..., pilots].sum(axis=0)
    else:
        trained.pilot_channel[:, : len(shifts), band.pilots] = channel[..., pilots].swapaxes(0, 1)


def first_stream_channel(spectra: Complexes, layout: Layout, subchannels: int) -> Complexes:
    """Unscaled, on each subchannel's 64 bins: (antennas * subchannels, 64). `spectra` are as above."""
    bins = _legacy_bins(subchannels, layout.plan.fft_size)
    channel = np.zeros((spectra.shape[1], len(bins)), np.complex64)
    _correlate(spectra, layout.training, bins, channel)
    return channel.reshape(-1, LEGACY_FFT)


@cache
def _legacy_bins(subchannels: int, fft_size: int) -> Counts:
    return subchannel_bins(subchannels).ravel() * (fft_size // (subchannels * LEGACY_FFT))


@cache
def _outer_bins(size: int, step: int) -> Counts:
    """Of the shorter FFT. Beyond the band's edge they must be beyond it too."""
    tones = np.fft.fftfreq(size, 1 / size)
    return np.asarray(np.copysign(np.ceil(np.abs(tones) / step), tones) % (size // step), np.int64)


@simd.kernel
def restretch_all(
    spectra: simd.OutComplexes3,
    early: simd.Counts1,
    twiddles: simd.Complexes1,
    circle: simd.Phasors1,
    rotation: simd.Complexes1,
    clock: float,
) -> None:
    for symbol, antenna in np.ndindex(spectra.shape[:2]):
        restretch(
            spectra[symbol, antenna], Window(int(early[symbol]), twiddles, circle, rotation), clock, 0.0
        )


@simd.kernel
def _correlate(
    spectra: simd.Complexes3, training: simd.Complexes3, bins: simd.Counts1, channel: simd.OutComplexes2
) -> None:
    for n in range(len(training)):
        for antenna in range(len(channel)):
            for i, k in enumerate(bins):
                channel[antenna, i] += spectra[n, antenna, k] * training[n, 0, k] * len(training)


@simd.kernel
def _train(
    spectra: simd.Complexes3,
    training: simd.Complexes3,
    variances: simd.Floats2,
    tones: simd.Counts1,
    pilot_tones: simd.Counts1,
    white: simd.Doubles1,
    narrow: simd.Doubles2,
    channel: simd.OutComplexes3,
    variance: simd.OutFloats3,
    noise: simd.OutFloats2,
    pilot_channel: simd.OutComplexes3,
    pilot_weights: simd.OutDoubles2,
) -> None:
    symbols, streams, size = training.shape
    for antenna in range(len(white)):
        scale = 1 / np.sqrt(white[antenna])
        for n, stream in np.ndindex(symbols, streams):
            spectrum, undo = spectra[n, antenna], training[n, stream]
            for i, k in enumerate(tones):
                channel[antenna, stream, i] += spectrum[k & size - 1] * (undo[k & size - 1] * scale)
            for p, k in enumerate(pilot_tones if stream < pilot_channel.shape[1] else pilot_tones[:0]):
                pilot_channel[antenna, stream, p] += spectrum[k & size - 1] * (undo[k & size - 1] * scale)
        for p, k in enumerate(pilot_tones):
            pilot_weights[antenna, p] = min(1.0, white[antenna] / (narrow[antenna, k & size - 1] + 1e-300))
        for i, k in enumerate(tones):
            noise[antenna, i] = max(1.0, narrow[antenna, k & size - 1] / white[antenna])
            for stream in range(streams):
                variance[antenna, stream, i] = noise[antenna, i] * variances[stream, i]


@simd.kernel
def _measure(
    spectra: simd.Complexes3,
    empty_bins: simd.Counts1,
    white: simd.Doubles1,
    channel: simd.Complexes3,
    variance: simd.Floats3,
    noise: simd.Floats2,
    profile: simd.OutFloats2,
    levels: simd.OutDoubles2,
) -> None:
    antennas, streams, tones = channel.shape
    for antenna in range(antennas):
        signal = power = empty = 0.0
        for i in range(tones):
            energy = 0.0
            for stream in range(streams):
                energy += simd.squared(channel[antenna, stream, i]) - variance[antenna, stream, i]
            profile[antenna, i] = max(energy, 0.0) + noise[antenna, i]
            signal, power = signal + energy, power + energy / noise[antenna, i] + 1
        for n in range(len(spectra)):
            for k in empty_bins:
                empty += simd.squared(spectra[n, antenna, k]) / (
                    white[antenna] * len(spectra) * len(empty_bins)
                )
        levels[antenna, 0], levels[antenna, 1] = 1 / np.sqrt(white[antenna]), power / tones
        levels[antenna, 2], levels[antenna, 3] = 0.4 < empty < 2.5, signal / tones
