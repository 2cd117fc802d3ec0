"""Gives failed frames their second attempt, between the ledger and the reader of frames."""

import time
from collections.abc import Callable
from dataclasses import replace

import trio

from streamrx.frame import Frame, frame_of
from streamrx.runtime.ledger import Entry, Ledger
from streamrx.runtime.reader import Reader
from streamrx.sources.base import Source
from streamrx.stages.rescue.attempt import rescue
from streamrx.stages.rescue.framing import mac_framing

_LONGEST_HOLD_NS = 10**9
_LEDGER_SHARE = 0.25
_GLANCE_SECONDS = 0.01


class Rescuer:
    """It works in a thread, one frame at a time, while the pipeline goes on.

    Behind a source that cannot wait, a rescue must never cost a frame. So it pauses while the front end is
    behind, and is shed once its frame is a second old or the ledger begins to fill.
    """

    def __init__(self, source: Source, reader: Reader, ledger: Ledger) -> None:
        self.shed = 0
        """Rescues that were left out or cut short."""
        self._source, self._reader, self._ledger = source, reader, ledger
        self._one_thread = trio.CapacityLimiter(1)

    @staticmethod
    def is_for(entry: Entry) -> bool:
        return bool(entry.frame and entry.frame.psdu and entry.frame.status != "ok")

    async def rescue(self, entry: Entry) -> None:
        """Put a better frame in the entry, if it finds one. A thread that is shed ends with its iteration."""
        if self._must_shed(entry):
            self.shed += 1
            return
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._shed_when_due, entry, nursery.cancel_scope)
            entry.frame = await trio.to_thread.run_sync(
                _rescued, entry, self._give_way, abandon_on_cancel=True, limiter=self._one_thread
            )
            nursery.cancel_scope.cancel()

    async def _shed_when_due(self, entry: Entry, scope: trio.CancelScope) -> None:
        while not self._must_shed(entry):
            await trio.sleep(_GLANCE_SECONDS)
        self.shed += 1
        scope.cancel()

    def _give_way(self) -> None:
        trio.from_thread.check_cancelled()
        while not self._source.can_wait and self._reader.is_full:
            time.sleep(_GLANCE_SECONDS)
            trio.from_thread.check_cancelled()

    def _must_shed(self, entry: Entry) -> bool:
        is_late = time.monotonic_ns() - entry.due_ns > _LONGEST_HOLD_NS
        return not self._source.can_wait and (is_late or self._ledger.is_full(_LEDGER_SHARE))


def _rescued(entry: Entry, give_way: Callable[[], None]) -> Frame:
    frame, header, observation = entry.frame, entry.burst.header, entry.burst.observation
    assert frame
    assert header
    assert observation
    if not (found := rescue(header, observation, frame.psdu, mac_framing(header), before_iteration=give_way)):
        return frame
    better = frame_of(entry.index, entry.burst, found.psdu)
    mpdus = tuple(replace(mpdu, rescued=mpdu.offset in found.offsets) for mpdu in better.mpdus)
    return replace(frame, status=better.status, reason=better.reason, psdu=better.psdu, mpdus=mpdus)
