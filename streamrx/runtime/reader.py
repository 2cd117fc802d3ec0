"""Reads a source in a thread, a bounded way ahead of the front end."""

import threading
import time
from typing import NamedTuple

import trio

from streamrx.errors import InputError, RunError
from streamrx.sources.base import CHUNK_SAMPLES, Chunk, Source
from streamrx.sources.scale import Scale

_SAMPLES_AHEAD = 2 * CHUNK_SAMPLES
_LEAST_CHUNK_COST = 1024
_BACKLOG = 8 * _LEAST_CHUNK_COST


class Arrival(NamedTuple):
    chunk: Chunk
    read_ns: int
    scale: Scale


class Reader:
    """Hands over all that has come at once, or a busy pipeline would starve a source of small chunks."""

    def __init__(self, source: Source) -> None:
        self.error: InputError | RunError | None = None
        """What ended the input early."""
        self.ended = False
        self._source = source
        self._arrivals: list[Arrival] = []
        self._samples = 0
        self._room = threading.Condition()
        self._stop = threading.Event()
        self._sleeper = trio.lowlevel.ParkingLot()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stop_when_cancelled)
            try:
                await trio.to_thread.run_sync(self._pump, trio.lowlevel.current_trio_token())
            except (InputError, RunError) as error:
                self.error = error
            nursery.cancel_scope.cancel()
        self.ended = True
        self._sleeper.unpark()

    @property
    def has_backlog(self) -> bool:
        """Whether a good deal more has been read already."""
        return self._samples >= _BACKLOG

    @property
    def is_full(self) -> bool:
        """Whether reading has stopped to wait for the front end."""
        return self._samples >= _SAMPLES_AHEAD

    async def take(self) -> list[Arrival]:
        """Wait for chunks. There are none only at the end of the input."""
        await trio.lowlevel.checkpoint()
        while not (self._arrivals or self.ended):
            await self._sleeper.park()
        with self._room:
            taken, self._arrivals, self._samples = self._arrivals, [], 0
            self._room.notify()
        return taken

    def _pump(self, token: trio.lowlevel.TrioToken) -> None:
        for chunk in self._source.chunks(self._stop):
            with self._room:
                self._arrivals.append(Arrival(chunk, time.monotonic_ns(), self._source.scale))
                self._samples += max(chunk.samples.shape[1], _LEAST_CHUNK_COST)
                if len(self._arrivals) == 1:
                    token.run_sync_soon(self._sleeper.unpark)
                self._room.wait_for(lambda: not self.is_full or self._stop.is_set())
            trio.from_thread.check_cancelled()

    async def _stop_when_cancelled(self) -> None:
        try:
            await trio.sleep_forever()
        finally:
            with self._room:
                self._stop.set()
                self._room.notify()
