"""A source that remembers what the outputs and the summary need to know about its samples."""

import heapq
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from threading import Event

import numpy as np
from numpy.typing import NDArray

from streamrx.sources.base import Chunk, Source
from streamrx.sources.wrapper import Wrapper

_KEPT_SAMPLES = 1 << 18
_MAX_KEPT_CHUNKS = 1024


class Watched(Wrapper):
    """Remembers the loudest stretches and, if `map_gaps`, where samples were lost."""

    def __init__(
        self, inner: Source, after_chunk: Callable[[], None] = lambda: None, *, map_gaps: bool = False
    ) -> None:
        super().__init__(inner)
        self.samples_read = 0
        self._after_chunk, self._map_gaps = after_chunk, map_gaps
        self._stop = Event()
        self._gaps = [(0, 0)]  # where each began, and the samples lost up to its end
        self._loudest: list[tuple[float, int, NDArray[np.complex64]]] = []
        self._kept = 0

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        self._stop = stop
        for chunk in super().chunks(stop):
            if self.epoch_ns is None and self.live:
                self.epoch_ns = time.time_ns()
            if chunk.lost and self._map_gaps:
                lost_before = self._gaps[-1][1]
                self._gaps.append((self.samples_read + lost_before, lost_before + chunk.lost))
            if chunk.samples.size:
                self._consider(chunk.samples)
            self.samples_read += chunk.samples.shape[1]
            self._after_chunk()
            yield chunk

    def end(self) -> None:
        """Stop reading, as if the input had ended."""
        self._stop.set()

    def stored_index(self, position: int) -> int:
        """A frame's `start` or `end` as an index into the samples that were there."""
        gap = bisect_right(self._gaps, position, key=lambda gap: gap[0]) - 1
        if gap < 1:
            return position
        began, lost = self._gaps[gap]
        return max(position - lost, began - self._gaps[gap - 1][1])

    def loudest(self) -> NDArray[np.complex64]:
        """(antennas, samples): the stretches likeliest to hold frames, joined in order."""
        stretches = [samples for *_, samples in sorted(self._loudest, key=lambda kept: kept[1])]
        return np.concatenate(stretches, axis=1) if stretches else np.empty((self.antennas, 0), np.complex64)

    def _consider(self, samples: NDArray[np.complex64]) -> None:
        probe = samples[:, ::97].astype(np.complex128)
        probe = probe[np.isfinite(probe)]
        heapq.heappush(self._loudest, (float(probe.var()) if probe.size else 0.0, self.samples_read, samples))
        self._kept += samples.shape[1]
        while (
            len(self._loudest) > _MAX_KEPT_CHUNKS
            or self._kept - self._loudest[0][2].shape[1] >= _KEPT_SAMPLES
        ):
            self._kept -= heapq.heappop(self._loudest)[2].shape[1]
