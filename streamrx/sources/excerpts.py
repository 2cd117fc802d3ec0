"""Bounded parts of an input, kept so that they can be read again in other ways."""

import heapq

import numpy as np

from streamrx.sources.base import Samples

_KEPT_SAMPLES = 1 << 18
_MAX_KEPT_CHUNKS = 1024
_LOUDNESS_STRIDE = 97


class Excerpt:
    """The chunks with the highest scores."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Samples]] = []
        self._kept = 0

    @property
    def chunks(self) -> dict[int, Samples]:
        """By their position in the input."""
        return {position: samples for _, position, samples in self._heap}

    def offer(self, score: float, position: int, samples: Samples) -> None:
        heapq.heappush(self._heap, (score, position, samples))
        self._kept += samples.shape[1]
        while len(self._heap) > _MAX_KEPT_CHUNKS or self._kept - self._heap[0][2].shape[1] >= _KEPT_SAMPLES:
            self._kept -= heapq.heappop(self._heap)[2].shape[1]


def loudness(samples: Samples) -> float:
    probe = samples[:, ::_LOUDNESS_STRIDE].astype(np.complex128)
    probe = probe[np.isfinite(probe)]
    return float(probe.var()) if probe.size else 0.0
