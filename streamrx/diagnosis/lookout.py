"""What a run keeps of its input, in bounded memory, so that the diagnosis can read it again in other ways.

It keeps the loudest chunks, and those in which the most bursts begin beside the channel that is decoded.
"""

import heapq
import math
from collections.abc import Callable

import numpy as np

from streamrx.stages.arrays import Complexes

_BAND_HZ, _BINS_A_BAND, _GLANCE_EVERY = 10e6, 64, 4
_LEAST_ROOM_HZ = 5e6
_RISE = 4.5
"""A band is busy at this many times its least power. Frames get there from an SNR of a few dB."""
_LEAK = 0.05
"""The share of a channel's power density that its own frames may cause beside it."""
_KEPT_SAMPLES = 1 << 18
_MAX_KEPT_CHUNKS = 1024
_LOUDNESS_STRIDE = 97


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

    def onsets(self, samples: Complexes) -> int:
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


class Excerpts:
    """The chunks (antennas, n) of an input that are likeliest to hold frames."""

    def __init__(self, antennas: int, make_lookout: Callable[[], Lookout]) -> None:
        """The lookout is made with the first samples, when their rate is sure."""
        self._antennas, self._make_lookout, self._position = antennas, make_lookout, 0
        self._loudest, self._busiest = _BestChunks(), _BestChunks()
        self._lookout: Lookout | None = None

    def consider(self, samples: Complexes) -> None:
        if not samples.size:
            return
        self._lookout = self._lookout or self._make_lookout()
        self._loudest.offer(_loudness(samples), self._position, samples)
        if self._lookout.has_room and (onsets := self._lookout.onsets(samples)):
            self._busiest.offer(onsets, self._position, samples)
        self._position += samples.shape[1]

    @property
    def is_busy_beside(self) -> bool:
        """Whether the lookout has seen bursts begin."""
        return bool(self._busiest.chunks)

    def loudest(self) -> Complexes:
        """The loudest chunks, joined in order."""
        return self._joined(self._loudest.chunks)

    @property
    def loudest_position(self) -> int:
        """Where the loudest chunk begins, among the samples that were read."""
        return self._loudest.best_position

    def telling(self) -> Complexes:
        """Those, and the chunks with the most bursts beside the channel."""
        return self._joined(self._loudest.chunks | self._busiest.chunks)

    def _joined(self, chunks: dict[int, Complexes]) -> Complexes:
        in_order = [chunks[position] for position in sorted(chunks)]
        return np.concatenate(in_order, axis=1) if in_order else np.empty((self._antennas, 0), np.complex64)


class _BestChunks:
    """The chunks with the highest scores."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Complexes]] = []
        self._kept = 0

    @property
    def chunks(self) -> dict[int, Complexes]:
        """By their position in the input."""
        return {position: samples for _, position, samples in self._heap}

    @property
    def best_position(self) -> int:
        return max((each[:2] for each in self._heap), default=(0, 0))[1]

    def offer(self, score: float, position: int, samples: Complexes) -> None:
        heapq.heappush(self._heap, (score, position, samples))
        self._kept += samples.shape[1]
        while len(self._heap) > _MAX_KEPT_CHUNKS or self._kept - self._heap[0][2].shape[1] >= _KEPT_SAMPLES:
            self._kept -= heapq.heappop(self._heap)[2].shape[1]


def _loudness(samples: Complexes) -> float:
    probe = samples[:, ::_LOUDNESS_STRIDE].astype(np.complex128)
    if not math.isfinite(energy := np.vdot(probe, probe).real):
        probe = probe[np.isfinite(probe)]
        energy = np.vdot(probe, probe).real
    return float(energy - abs(probe.sum()) ** 2 / probe.size) / probe.size if probe.size else 0.0
