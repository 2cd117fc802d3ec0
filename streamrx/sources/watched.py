"""A source that remembers what the outputs and the summary need to know about its samples."""

import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from threading import Event

import numpy as np

from streamrx.sources.base import Chunk, Source
from streamrx.sources.excerpts import Excerpt, Lookout, Samples, loudness
from streamrx.sources.wrapper import Wrapper


class Watched(Wrapper):
    """Remembers the loudest stretches, the `lookout`'s busiest and, if `map_gaps`, where there were gaps."""

    def __init__(
        self,
        inner: Source,
        after_chunk: Callable[[], None] = lambda: None,
        *,
        map_gaps: bool = False,
        lookout: Lookout | None = None,
    ) -> None:
        super().__init__(inner)
        self.samples_read = 0
        self._after_chunk, self._map_gaps = after_chunk, map_gaps
        self._stop = Event()
        self._gaps = [(0, 0)]  # where each began, and the samples lost up to its end
        self._loudest, self._busiest = Excerpt(), Excerpt()
        self._lookout = lookout if lookout and lookout.has_room else None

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

    @property
    def is_busy_beside(self) -> bool:
        """Whether the lookout has seen bursts begin."""
        return bool(self._busiest.chunks)

    def loudest(self) -> Samples:
        """(antennas, samples): the stretches likeliest to hold frames, joined in order."""
        return self._joined(self._loudest.chunks)

    def telling(self) -> Samples:
        """Those, and the stretches with the most bursts beside the channel."""
        return self._joined(self._loudest.chunks | self._busiest.chunks)

    def _joined(self, chunks: dict[int, Samples]) -> Samples:
        stretches = [chunks[position] for position in sorted(chunks)]
        return np.concatenate(stretches, axis=1) if stretches else np.empty((self.antennas, 0), np.complex64)

    def _consider(self, samples: Samples) -> None:
        self._loudest.offer(loudness(samples), self.samples_read, samples)
        if self._lookout and (onsets := self._lookout.onsets(samples)):
            self._busiest.offer(onsets, self.samples_read, samples)
