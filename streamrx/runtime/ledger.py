"""The frames that have been found and not yet delivered. They enter as bursts, and leave as frames."""

from dataclasses import dataclass, replace

import numpy as np
import trio
from numpy.typing import NDArray

from streamrx.frame import Frame, frame_of
from streamrx.runtime.actors.sink import Decoded
from streamrx.runtime.timetable import stamped
from streamrx.sources.base import Stamp
from streamrx.stages.burst import Burst
from streamrx.stages.turbo.hardware import ModelledRun

MAX_FRAMES = 2048
MAX_BYTES = 16 << 20
"""For each replica."""
MAX_DETAILS_BYTES = 32 << 20


@dataclass(slots=True)
class Entry:
    index: int
    burst: Burst
    ready: int | None = None
    """While the frame is still arriving, how many of its symbols are there."""
    due_ns: int = 0
    """When the frame's last sample reached the receiver, or should have."""
    symbols_due_ns: NDArray[np.int64] | None = None
    """The same for each symbol, in a profile."""
    modelled: ModelledRun | None = None
    frame: Frame | None = None
    stamp: Stamp | None = None
    details_bytes: int = 0
    """What its details will take, if they are wanted."""
    bytes: int = 0
    """What it counts for against `MAX_BYTES`."""


class Ledger:
    """Keeps frames in order of arrival, whatever order they finish in, and bounds their number."""

    def __init__(self, replicas: int = 1, keeps_failures: bool = False) -> None:
        """A frame's tones are let go once it is decoded. With `keeps_failures`, only if it is sound."""
        self._replicas, self._keeps_failures = replicas, keeps_failures
        self.entries: dict[int, Entry] = {}
        self.found = 0
        self._delivered = 0
        self._bytes = self._details_bytes = 0
        self._closed = False
        self._arrival = trio.lowlevel.ParkingLot()
        self._departure = trio.lowlevel.ParkingLot()

    def is_full(self, allowance: float = 1) -> bool:
        return (
            len(self.entries) >= allowance * MAX_FRAMES
            or self._bytes >= allowance * self._replicas * MAX_BYTES
            or self._details_bytes >= allowance * MAX_DETAILS_BYTES
        )

    async def wait_for_room(self, allowance: int = 1) -> None:
        while self.is_full(allowance):
            await self._departure.park()

    def add(self, burst: Burst) -> Entry:
        """Give a frame its place. It may still be arriving, so `complete` must follow."""
        entry = self.entries[self.found] = Entry(self.found, burst)
        self.found += 1
        return entry

    def complete(self, entry: Entry, burst: Burst, due_ns: int, stamp: Stamp, details_bytes: int) -> None:
        """The frame's last sample has come. Only now does it take up room, so that it cannot block itself."""
        entry.burst, entry.due_ns, entry.ready = burst, due_ns, None
        entry.stamp, entry.details_bytes = stamp, details_bytes
        self._resize(entry, burst.observation.received.nbytes if burst.observation else 0)
        self._details_bytes += details_bytes

    def settle(self, entry: Entry, frame: Frame) -> None:
        entry.frame = stamped(frame, entry.stamp or Stamp())
        if frame.status == "ok" or not self._keeps_failures:
            entry.burst = replace(entry.burst, observation=None)
            csi = frame.csi.channel.nbytes + frame.csi.variance.nbytes if frame.csi else 0
            self._resize(entry, 2 * len(frame.psdu or b"") + csi)
            self._departure.unpark()
        self._arrival.unpark()

    def _resize(self, entry: Entry, size: int) -> None:
        self._bytes += size - entry.bytes
        entry.bytes = size

    def settle_decoded(self, decoded: Decoded) -> None:
        """Only the first word on a frame counts."""
        index, psdu, details, csi, modelled = decoded
        if (entry := self.entries.get(index)) and not entry.frame:
            entry.modelled, latency_us = modelled, modelled.latency_us if modelled else None
            self.settle(entry, frame_of(index, entry.burst, psdu, details, csi, latency_us))

    def close(self) -> None:
        """No more frames will be found."""
        self._closed = True
        self._arrival.unpark()

    async def take_settled(self) -> list[Entry]:
        """The next frames in order, as many as are finished; none only at the end of the stream."""
        taken: list[Entry] = []
        while True:
            while (entry := self.entries.get(self._delivered)) and entry.frame:
                taken.append(self.entries.pop(self._delivered))
                self._delivered += 1
                self._bytes -= entry.bytes
                self._details_bytes -= entry.details_bytes
            if taken or (self._closed and not self.entries):
                self._departure.unpark()
                return taken
            await self._arrival.park()
