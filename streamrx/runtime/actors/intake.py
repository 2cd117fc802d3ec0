"""The front end's first half: from a source's chunks to entries in the ledger."""

import dataclasses
import math
import time
from collections.abc import Callable

import trio

from streamrx.acquisition import Acquisition
from streamrx.frame import frame_of
from streamrx.runtime.actors.ledger import Entry, Ledger
from streamrx.runtime.actors.port import Port
from streamrx.runtime.actors.reader import Arrival, Reader
from streamrx.sources.base import Chunk, Source
from streamrx.stages.burst import Burst
from streamrx.stages.pipeline.triage import decode_once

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
        self.reader = Reader(source)
        self._source, self._acquisition, self._ledger = source, acquisition, ledger
        self._wants_triage = wants_triage
        # How far the stream has come, when that was due, and its pace if it has one.
        self._position = self._position_ns = 0
        self._sample_ns = 0.0

    async def run(self, port: Port, enqueue: Callable[[Entry], None]) -> None:
        """Read the source to its end, passing `enqueue` the frames that the pipeline must decode."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.reader.run)
            arrivals: list[Arrival] | None = None
            while arrivals != []:
                # Once a live stream has gone quiet, the frames that the resampler holds are brought out.
                with trio.move_on_after(_QUIET_SECONDS if self._source.live and arrivals else math.inf):
                    arrivals = None
                    arrivals = await self.reader.take()
                if arrivals is None:
                    self._admit(self._acquisition.pause(), enqueue)
                for arrival in arrivals or ():
                    await self._ledger.wait_for_room(1 if self._source.can_wait else _SHEDDING_ALLOWANCE)
                    start = time.monotonic_ns()
                    self._take_chunk(*arrival, enqueue)
                    port.finish_work(start)
        self._admit(self._acquisition.finish(), enqueue)
        self._ledger.close()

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
