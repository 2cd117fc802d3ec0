"""The front end's first half: from a source's chunks to entries in the ledger."""

import dataclasses
import threading
import time
from collections.abc import Callable

import trio

from streamrx.acquisition import Acquisition
from streamrx.errors import InputError
from streamrx.frame import frame_of
from streamrx.runtime.actor import Port
from streamrx.runtime.ledger import Entry, Ledger
from streamrx.sources.base import Chunk, Source
from streamrx.stages.burst import Burst
from streamrx.stages.pipeline.triage import decode_once

_CHUNKS_AHEAD = 2
_QUIET_SECONDS = 0.05
# A shed frame leaves only a small note, so the ledger may hold many more of them.
_SHEDDING_ALLOWANCE = 16


class Intake:
    def __init__(
        self,
        source: Source,
        acquisition: Acquisition,
        ledger: Ledger,
        wants_triage: Callable[[int], bool],
    ) -> None:
        self.samples = 0
        self.triaged = 0
        """Frames that one pass was enough for."""
        self.input_error: InputError | None = None
        """What ended the input early. The frames before it still come out."""
        self._source, self._acquisition, self._ledger = source, acquisition, ledger
        self._wants_triage = wants_triage
        # How far the stream has come, when that was due, and its pace if it has one.
        self._position = self._position_ns = 0
        self._sample_ns = 0.0

    async def run(self, port: Port, enqueue: Callable[[Entry], None]) -> None:
        """Read the source to its end, passing `enqueue` the frames that the pipeline must decode."""
        sender, chunks = trio.open_memory_channel[tuple[Chunk, int]](_CHUNKS_AHEAD)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read, sender)
            is_quiet = True
            while True:
                await self._ledger.wait_for_room(1 if self._source.can_wait else _SHEDDING_ALLOWANCE)
                arrival = None
                with trio.move_on_after(_QUIET_SECONDS if self._source.live and not is_quiet else 1e9):
                    try:
                        arrival = await chunks.receive()
                    except trio.EndOfChannel:
                        break
                is_quiet = arrival is None
                start = time.monotonic_ns()
                if arrival:
                    self._take_chunk(*arrival, enqueue)
                else:
                    self._admit(self._acquisition.pause(), enqueue)
                port.finish_work(start)
        self._admit(self._acquisition.finish(), enqueue)
        self._ledger.close()

    async def _read(self, sender: trio.MemorySendChannel[tuple[Chunk, int]]) -> None:
        stop = threading.Event()

        def pump() -> None:
            for chunk in self._source.chunks(stop):
                trio.from_thread.run(sender.send, (chunk, time.monotonic_ns()))

        async def stop_when_cancelled() -> None:
            try:
                await trio.sleep_forever()
            finally:
                stop.set()

        async with sender, trio.open_nursery() as nursery:
            nursery.start_soon(stop_when_cancelled)
            try:
                await trio.to_thread.run_sync(pump)
            except InputError as error:
                self.input_error = error
            nursery.cancel_scope.cancel()

    def _take_chunk(self, chunk: Chunk, read_ns: int, enqueue: Callable[[Entry], None]) -> None:
        bursts = self._acquisition.skip(chunk.lost) if chunk.lost else []
        bursts += self._acquisition.push(chunk.samples)
        self._position += chunk.lost + chunk.samples.shape[1]
        self._position_ns, self._sample_ns = chunk.due_ns or read_ns, chunk.sample_ns
        self._admit(bursts, enqueue)
        self.samples += chunk.samples.shape[1]

    def _admit(self, bursts: list[Burst], enqueue: Callable[[Entry], None]) -> None:
        ledger = self._ledger
        for burst in bursts:
            if burst.observation and not self._source.can_wait and ledger.is_full():
                reason = "the receiver was too far behind a source that cannot wait"
                burst = dataclasses.replace(
                    burst, header=None, observation=None, fault="dropped", reason=reason
                )
            entry = ledger.add(
                burst, self._position_ns - round(max(self._position - burst.end, 0) * self._sample_ns)
            )
            if not (burst.header and burst.observation):
                ledger.settle(entry, frame_of(entry.index, burst))
                continue
            if self._wants_triage(entry.index):
                frame = frame_of(entry.index, burst, decode_once(burst.header, burst.observation))
                if frame.status == "ok":
                    self.triaged += 1
                    ledger.settle(entry, frame)
                    continue
            enqueue(entry)
