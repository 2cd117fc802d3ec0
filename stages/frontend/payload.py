"""From a frame's samples to the `Observation` of its data field."""

from collections.abc import Generator
from functools import cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.burst import Observation
from streamrx.stages.dot11 import ofdm
from streamrx.stages.dot11.modes import Header, Mode
from streamrx.stages.dot11.ofdm import FFT_SIZE
from streamrx.stages.frontend import window
from streamrx.stages.frontend.arrays import Counts, Counts1, Doubles, Doubles1, Doubles2
from streamrx.stages.frontend.dc import refine_dc
from streamrx.stages.frontend.fourier import Tuning, phasor, spectra_of, squared
from streamrx.stages.frontend.history import LONGEST_FRAME, History
from streamrx.stages.frontend.signal_symbols import Fit
from streamrx.stages.frontend.tracking import RADIANS_A_TONE, Track, track_of
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes3,
    Floats,
    Floats3,
    OutComplexes3,
    OutFloats2,
    OutFloats3,
    kernel,
)

_PROBED = 40
"""The symbols that place the window and measure DC: enough, and too few for the clock to drift."""
_MAX_DRIFT = 200e-6
_SHORTFALL = 8
"""Samples that a last symbol may lack and still be worth decoding."""


class Layout(NamedTuple):
    """The longest frame of a mode, one row a symbol, from the training for its data field on."""

    training: Floats
    """(training symbols, streams, 64)."""
    first_data: int
    ends: Counts
    times: Doubles
    """From the middle of the training."""
    pilots: Floats
    tones: Counts


class Payload(NamedTuple):
    observation: Observation
    snr: float
    symbols: int
    """The data symbols that were there. The others are zeros."""
    end: int


@cache
def layout_of(mode: Mode, guard: int) -> Layout:
    count = LONGEST_FRAME // (FFT_SIZE + guard)
    if mode.ht:
        signs = ofdm.TRAINING_MAP[: mode.streams, : mode.training_symbols].T
        training = signs[:, :, None] * ofdm.HT_LONG_TRAINING
        before = [720 + 80 * n for n in range(len(training))]
        pilots = ofdm.ht_pilots(mode.streams, count)
    else:
        training = np.tile(ofdm.LEGACY_LONG_TRAINING, (2, 1, 1))
        before = [256, 320, 400]
        pilots = ofdm.legacy_pilots(0, 1 + count)
    ends = np.concatenate([before, before[-1] + (FFT_SIZE + guard) * np.arange(1, count + 1)])
    return Layout(
        np.ascontiguousarray(training, np.float32),
        len(before),
        ends,
        ends - ends[: len(training)].mean(),
        np.ascontiguousarray(np.concatenate([training[..., ofdm.PILOT_TONES], pilots]), np.float32),
        mode.data_tones.astype(np.int64),
    )


class PayloadReader:
    """Reads one data field. Whoever learns that the frame stops short calls `cut`."""

    def __init__(self, history: History, tuning: Tuning, header: Header, fit: Fit) -> None:
        self._history, self._tuning, self._fit = history, tuning, fit
        self._guard, self._symbols = header.guard_samples, header.symbols
        self._layout = layout_of(header.mode, self._guard)
        self._rows = self._layout.first_data + self._symbols
        self._stop = tuning.start + 2 * LONGEST_FRAME

    @property
    def symbols_before_cut(self) -> int:
        return max(0, self._rows - self._layout.first_data)

    def cut(self, position: int) -> None:
        self._stop = min(self._stop, position)
        self._rows = min(
            self._rows,
            int(self._layout.ends.searchsorted(position - self._tuning.start + _SHORTFALL, "right")),
        )

    def read(self) -> Generator[int, None, Payload | None]:
        """Yields each stream position that it must wait for. Returns None if no data symbol came."""
        history, tuning, layout = self._history, self._tuning, self._layout
        probed = min(self._rows - 1, _PROBED)
        yield tuning.start + int(layout.ends[probed - 1]) + window.REACH
        if self._rows <= layout.first_data:
            return None
        ends = layout.ends[: min(probed, self._rows - 1)]
        advance = window.best_advance(history, tuning, ends, self._guard, self._fit.noise.white)
        refine_dc(history, tuning, ends, advance)

        # A fast clock ends a long frame early, and its last samples must not be waited for in vain.
        length = int(layout.ends[self._rows - 1])
        slack = int(length * _MAX_DRIFT / 2)
        early = np.full(self._rows, advance)
        limit = tuning.start + length - advance - slack
        yield limit
        if self._rows <= layout.first_data:
            return None
        spectra, track = self._follow(early, limit, self._fit.carrier_variance)
        drift = min(max(track.drift, -_MAX_DRIFT), _MAX_DRIFT)
        leakage = (track.carrier * FFT_SIZE) ** 2 / 12
        tuning.carrier += track.carrier
        if slack or abs(drift) * length > 0.5 or leakage > 0.02 * min(track.white.tolist()):
            early = advance + np.rint(drift * layout.times[: self._rows]).astype(np.int64)
            limit = tuning.start + int(layout.ends[self._rows - 1] - early[-1])
            yield limit
            if self._rows <= layout.first_data:
                return None
            spectra, track = self._follow(early, limit, self._fit.carrier_variance)
            tuning.carrier += track.carrier
        return self._observe(spectra, track)

    def _follow(self, early: Counts, limit: int, carrier_variance: float) -> tuple[Complexes, Track]:
        layout, rows = self._layout, self._rows
        spectra = spectra_of(self._history, self._tuning, layout.ends[:rows], early, min(limit, self._stop))
        training = len(layout.training)
        return spectra, track_of(
            spectra, layout.pilots, layout.times, training, self._fit.noise, carrier_variance
        )

    def _observe(self, spectra: Complexes, track: Track) -> Payload | None:
        layout = self._layout
        rows = len(spectra)
        if track.held < rows and _falls_silent(spectra, track, len(layout.training)):
            rows = track.held
        if rows <= layout.first_data:
            return None
        shape = spectra.shape[1], layout.training.shape[1], len(layout.tones)
        observation = Observation(
            np.zeros((self._symbols, shape[0], shape[2]), np.complex64),
            np.zeros(shape, np.complex64),
            np.empty(shape, np.float32),
            np.empty(shape[::2], np.float32),
        )
        snr = _assemble(
            spectra[:rows],
            layout.training,
            layout.first_data,
            layout.tones,
            layout.times,
            track.phases,
            track.drift,
            track.white,
            self._fit.noise.narrow,
            observation.received,
            observation.channel,
            observation.channel_variance,
            observation.noise,
        )
        length = int(layout.ends[rows - 1])
        end = self._tuning.start + length - round(min(max(track.drift, -_MAX_DRIFT), _MAX_DRIFT) * length)
        return Payload(observation, snr, rows - layout.first_data, min(end, self._stop))


def _falls_silent(spectra: Complexes, track: Track, training: int) -> bool:
    """Whether the signal went with the pilots; otherwise the symbols may be damaged, but are kept."""

    def power(rows: Complexes) -> float:
        return float((np.mean(np.abs(rows) ** 2, axis=(0, 2)) / track.white).mean())

    before, after = (
        power(spectra[:training]),
        power(spectra[track.held :][-1 if len(spectra) - track.held < 3 else 1 :][:16]),
    )
    return after < 1 + 0.3 * (before - 1)


@kernel
def _assemble(
    spectra: Complexes3,
    training: Floats3,
    first_data: int,
    tones: Counts1,
    times: Doubles1,
    phases: Doubles1,
    drift: float,
    white: Doubles1,
    narrow: Doubles2,
    received: OutComplexes3,
    channel: OutComplexes3,
    channel_variance: OutFloats3,
    noise: OutFloats2,
) -> float:
    """Take the track out, scale each antenna to unit noise, and invert the training. Returns the SNR."""
    antennas, streams, count = channel.shape
    turns = np.empty(count, np.complex128)
    for n in range(len(spectra)):
        tilt = drift * times[n] * RADIANS_A_TONE
        turn, step = phasor(-phases[n] - tilt * tones[0]), phasor(-tilt)
        turns[0] = turn
        for i in range(1, count):
            for _ in range(tones[i] - tones[i - 1]):
                turn *= step
            turns[i] = turn
        for antenna in range(antennas):
            scale = white[antenna] ** -0.5
            for i in range(count):
                k = tones[i] & 63
                point = spectra[n, antenna, k] * turns[i] * scale
                if n >= first_data:
                    received[n - first_data, antenna, i] = point
                elif n < len(training):
                    for stream in range(streams):
                        channel[antenna, stream, i] += point * (training[n, stream, k] / len(training))
    signal, live = 0.0, 0
    for antenna in range(antennas):
        energy = error = 0.0
        for i in range(count):
            noise[antenna, i] = max(1.0, narrow[antenna, tones[i] & 63] / white[antenna])
            for stream in range(streams):
                channel_variance[antenna, stream, i] = noise[antenna, i] / len(training)
                energy += squared(channel[antenna, stream, i])
                error += channel_variance[antenna, stream, i]
        if energy:
            signal, live = signal + (energy - error) / count, live + 1
    return signal / max(live, 1)
