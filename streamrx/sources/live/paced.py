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

    def __init__(self, inner: Source, speed: float, period: int | None = None) -> None:
        """A chunk also ends at every multiple of `period`, so that frames which end there need not wait."""
        if not 1e-6 <= speed <= 1e6:
            raise InputError(f"--replay is a fraction of the true rate, such as 1 or 0.1, not {speed:g}.")
        super().__init__(inner)
        self.live, self.can_wait = True, False
        self._pace = inner.sample_rate * speed
        self._step = min(max(round(self._pace * _CHUNK_SECONDS), 80), CHUNK_SAMPLES)
        self._period = period or 1 << 62

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        began, position = time.monotonic_ns(), 0
        for chunk in super().chunks(stop):
            rest, lost, stamp = chunk.samples, chunk.lost, chunk.stamp
            position += lost
            while rest.shape[1]:
                count = min(self._step, self._period - position % self._period, rest.shape[1])
                samples, rest, position = rest[:, :count].copy(), rest[:, count:], position + count
                due = began + round(position / self._pace * 1e9)
                if stop.wait(min(max(due - time.monotonic_ns(), 0) / 1e9, 1e6)):
                    return
                yield Chunk(samples, lost, due, 1e9 / self._pace, stamp)
                lost, stamp = 0, None
