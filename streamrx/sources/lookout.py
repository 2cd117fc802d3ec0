"""Noticing traffic in a recording beside the channel that is decoded."""

import math

import numpy as np

from streamrx.sources.base import Samples

_BAND_HZ, _BINS_A_BAND, _GLANCE_EVERY = 10e6, 64, 4
_LEAST_ROOM_HZ = 5e6
_RISE = 4.5
"""A band is busy at this many times its least power. Frames get there from an SNR of a few dB."""
_LEAK = 0.05
"""The share of a channel's power density that its own frames may cause beside it."""


class Lookout:
    """Glances at the spectrum beside a channel, a quarter of the time, for bursts that begin there."""

    def __init__(self, sample_rate: float, centre_hz: float, width_hz: float) -> None:
        rooms = (sample_rate / 2 - side * centre_hz - width_hz / 2 for side in (-1, 1))
        narrowest = min([_BAND_HZ, *(room for room in rooms if room >= _LEAST_ROOM_HZ)])
        size = _BINS_A_BAND * math.ceil(sample_rate / narrowest)
        self._window = np.hanning(size).astype(np.float32)
        hertz = np.fft.fftfreq(size, 1 / sample_rate)
        by_pitch = np.argsort(hertz)
        below, above = (by_pitch[side * (hertz[by_pitch] - centre_hz) > width_hz / 2] for side in (-1, 1))
        bands = [
            band
            for side in (below, above)
            if len(side) >= 0.9 * _BINS_A_BAND
            for band in np.array_split(side, max(len(side) // _BINS_A_BAND, 1))
        ]
        self.has_room = bool(bands)
        self._means = np.zeros((size, len(bands) + 1))
        """From the bins' powers to the bands', and last the channel's."""
        for column, bins in enumerate([*bands, np.flatnonzero(abs(hertz - centre_hz) <= width_hz / 2)]):
            self._means[bins, column] = 1 / max(len(bins), 1)
        self._quietest = np.full(len(bands), np.inf)
        self._was_busy = np.zeros((1, len(bands)), np.bool_)

    def onsets(self, samples: Samples) -> int:
        size = len(self._window)
        glances = samples[:, : samples.shape[1] // size * size].reshape(len(samples), -1, size)
        if not glances.size:
            return 0
        with np.errstate(all="ignore"):
            spectra = np.fft.fft(glances[:, ::_GLANCE_EVERY] * self._window)
            powers = np.nan_to_num(np.square(np.abs(spectra), dtype=np.float64).sum(axis=0) @ self._means)
            beside, within = powers[:, :-1], powers[:, -1:]
            # It forgets older chunks, so that one gap of zeros does not make all later noise look busy.
            floor = np.minimum(beside.min(axis=0), self._quietest)
            self._quietest = beside.min(axis=0)
            busy = np.concatenate([self._was_busy, (beside > _RISE * floor) & (beside > _LEAK * within)])
        self._was_busy = busy[-1:]
        return int(np.count_nonzero(busy[1:] & ~busy[:-1]))
