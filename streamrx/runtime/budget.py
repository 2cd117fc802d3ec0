"""When retries may run, under triage of a source that cannot wait."""

import math

import trio

from streamrx.runtime.reader import Reader
from streamrx.sources.base import CHUNK_SAMPLES, Source

LONGEST_HOLD_NS = 50_000_000
"""How long a frame that is being retried may keep a later one from the output."""


class Budget:
    """Retries get the time that is left once every sample that has come has had its first pass.

    They share the first pass's thread, and ask for time before each short step. In a thread of their own,
    they would hold the interpreter's lock just when the first pass needs it.
    """

    def __init__(self, source: Source, reader: Reader, is_triage: bool) -> None:
        self._source, self._reader, self._is_triage = source, reader, is_triage
        self._claims: list[float] = []
        """The margins of those that ask for time."""
        self._waiting = trio.lowlevel.ParkingLot()

    @property
    def is_tight(self) -> bool:
        """Otherwise every retry is made, and the result does not depend on the machine's speed."""
        return self._is_triage and not self._source.can_wait

    @property
    def is_spent(self) -> bool:
        """Whether samples are waiting. For any thread."""
        reader = self._reader
        return self.is_tight and (
            reader.has_backlog or (not reader.ended and self._source.backlog() > CHUNK_SAMPLES)
        )

    @property
    def is_behind(self) -> bool:
        """Whether samples may soon be lost, with or without triage. For any thread."""
        return self.is_spent or (not self._source.can_wait and self._reader.is_full)

    @property
    def is_claimed(self) -> bool:
        """Whether the pipeline, which comes last, must wait."""
        return self.is_spent or max(self._claims, default=-math.inf) > -math.inf

    async def spare_time(self, margin: float = -math.inf) -> None:
        """Let other tasks have a turn. Go on once no sample waits, nor a frame with more margin."""
        if not self.is_tight:
            await trio.lowlevel.checkpoint()
            return
        self._claims.append(margin)
        try:
            await trio.lowlevel.checkpoint()
            while self.is_spent or margin < max(self._claims):
                await self._waiting.park()
        finally:
            self._claims.remove(margin)
            self.review()

    def review(self) -> None:
        """Call it whenever the backlog may have gone."""
        if self._waiting and not self.is_spent:
            self._waiting.unpark_all()
