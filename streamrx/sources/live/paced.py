"""A recording played at its own pace, in place of a radio."""

import time
from collections.abc import Iterator
from threading import Event

from streamrx.errors import InputError
from streamrx.sources.base import CHUNK_SAMPLES, Chunk, Source
from streamrx.sources.wrapper import Wrapper

_CHUNK_SECONDS = 0.005


class Paced(Wrapper):
    """Yields each chunk when it is due at `speed` times the true rate. Like a radio, it never waits."""

    def __init__(self, inner: Source, speed: float, chunk_samples: int | None = None) -> None:
        if not 1e-6 <= speed <= 1e6:
            raise InputError(f"--replay is a fraction of the true rate, such as 1 or 0.1, not {speed:g}.")
        super().__init__(inner)
        self.live, self.can_wait = True, False
        self._pace = inner.sample_rate * speed
        self._step = chunk_samples or min(max(round(self._pace * _CHUNK_SECONDS), 80), CHUNK_SAMPLES)

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        began, position, step = time.monotonic_ns(), 0, self._step
        for chunk in super().chunks(stop):
            for first in range(0, chunk.samples.shape[1], step):
                samples, lost = chunk.samples[:, first : first + step].copy(), 0 if first else chunk.lost
                position += lost + samples.shape[1]
                due = began + round(position / self._pace * 1e9)
                if stop.wait(min(max(due - time.monotonic_ns(), 0) / 1e9, 1e6)):
                    return
                yield Chunk(samples, lost, due, 1e9 / self._pace)
