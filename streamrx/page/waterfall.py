"""Power and spectrum against time, in a fixed number of cells that widen as the samples go on."""

from collections.abc import Iterator
from threading import Event

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import fft

from streamrx.sources.base import Chunk, Samples, Source
from streamrx.sources.wrapper import Wrapper

BINS = 128
_FINEST_COLUMN, _FINEST_POWER = 32, 8
"""In samples."""
_MOST_WINDOWS = 64
"""In a column. A wider one skips samples between them, so that a radio's stream costs little."""
_WINDOW = np.hanning(BINS + 1)[:-1].astype(np.float32)
_WINDOW /= np.sqrt(BINS * np.square(_WINDOW).sum())  # The bins then add up to the power.


class Cells:
    """Means over stretches of `width` samples. When the last cell is passed, neighbours merge in pairs."""

    def __init__(self, capacity: int, rows: int, width: int) -> None:
        self.width = width
        self._sums, self._counts = np.zeros((capacity, rows)), np.zeros(capacity)

    def add(self, first: int, step: int, values: NDArray[np.float32], scale: float) -> None:
        """`values` (n, rows), times `scale`, belong to the samples from `first` on, `step` apart."""
        last = first + step * (len(values) - 1)
        self.make_room(last)
        cells = np.arange(first // self.width, last // self.width + 1)
        edges = np.maximum(-((first - cells * self.width) // step), 0)
        self._sums[cells] += scale * np.add.reduceat(values, edges).astype(np.float64)
        self._counts[cells] += np.diff(edges, append=len(values))

    def make_room(self, position: int) -> None:
        while position // self.width >= len(self._counts):
            self.widen()

    def widen(self) -> None:
        for array in (self._sums, self._counts):
            half = len(array) // 2
            array[:half], array[half:] = array[::2] + array[1::2], 0
        self.width *= 2

    def decibels(self, length: int) -> NDArray[np.float32]:
        """(cells, rows) for so many samples. NaN where there were none, and -inf where all were zero."""
        self.make_room(length - 1)
        count = -(-length // self.width)
        with np.errstate(all="ignore"):
            return (10 * np.log10(self._sums[:count] / self._counts[:count, None])).astype(np.float32)


class Waterfall:
    """The mean of all antennas. Positions count from its own beginning."""

    def __init__(self, columns: int, power_cells: int) -> None:
        self.spectrum, self.power = Cells(columns, BINS, _FINEST_COLUMN), Cells(power_cells, 1, _FINEST_POWER)
        """The spectrum's rows are in the FFT's order."""
        self._unused: Samples | None = None
        """The latest samples, for the window that will end in the next ones."""
        self._end = self._next_window = 0

    def add(self, position: int, samples: Samples, share: float) -> None:
        """A sample times `share` is a share of full scale. One that is not finite counts as zero."""
        if not samples.size:
            return
        if not np.isfinite(samples).all():
            samples = np.where(np.isfinite(samples), samples, np.complex64(0))
        joined, end = samples, position + samples.shape[1]
        if self._unused is not None and position == self._end:
            joined = np.concatenate([self._unused, samples], axis=1)
        else:
            self._next_window = position
        self._unused, self._end = joined[:, 1 - BINS :].copy(), end
        parts = np.ascontiguousarray(joined).view(np.float32)
        peak = max(float(parts.max()), -float(parts.min()), 1e-37)  # So that no square overflows.
        scaled, scale = (parts / np.float32(peak)).view(np.complex64), (peak * share) ** 2 / len(samples)
        self.power.add(position, 1, _power(scaled[:, -samples.shape[1] :])[:, None], scale)
        self._add_windows(scaled[:, self._next_window - (end - joined.shape[1]) :], scale)

    def _add_windows(self, samples: Samples, scale: float) -> None:
        if samples.shape[1] < BINS:
            return
        self.spectrum.make_room(self._end)
        width = self.spectrum.width
        hop = min(width, max(BINS, width // _MOST_WINDOWS))
        windows = sliding_window_view(samples, BINS, axis=1)[:, ::hop] * _WINDOW
        self.spectrum.add(self._next_window + BINS // 2, hop, _power(fft(windows, overwrite_x=True)), scale)
        self._next_window += hop * windows.shape[1]


def _power(values: Samples) -> NDArray[np.float32]:
    power: NDArray[np.float32] = (np.square(values.real) + np.square(values.imag)).sum(axis=0)
    return power


class Charted(Wrapper):
    """Adds its samples to a waterfall, from the beginning of the part that is decoded."""

    def __init__(self, inner: Source, waterfall: Waterfall) -> None:
        super().__init__(inner)
        self._waterfall = waterfall
        self.only_centre_hz = inner.centre_hz
        """None if the frequency is not known, or has changed."""

    @property
    def origin(self) -> int:
        return max(self.part.starts.start, 0)

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        position, has_begun = 0, False
        for chunk in super().chunks(stop):
            position += chunk.lost
            if chunk.stamp and chunk.stamp.centre_hz != self.only_centre_hz:
                self.only_centre_hz = None if has_begun else chunk.stamp.centre_hz
            if position >= self.origin:
                self._waterfall.add(position - self.origin, chunk.samples, self.scale.share)
                has_begun = True
            position += chunk.samples.shape[1]
            yield chunk
