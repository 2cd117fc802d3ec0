"""What a process notes about its actors for a trace: rows of integers, with times in nanoseconds."""

from array import array

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.turbo.job import Work
from streamrx.stages.turbo.links import STREAMS, ChannelState, SoftSymbols, Training
from streamrx.stages.turbo.table import NONE
from streamrx.stages.turbo.wire import Head
from streamrx.wiring.protocol import DATA_KINDS

ABSENT = NONE
NO_WORK = Work(*[ABSENT] * len(Work._fields))
"""The front end's on samples, which belongs to no batch."""
KINDS = np.array([DATA_KINDS.index(link.message) for link in STREAMS], np.int64)
IS_BY_TICK = np.array([link.message in (Training, SoftSymbols, ChannelState) for link in STREAMS])
"""Both are by link."""


def integer_row(*columns: str) -> np.dtype[np.void]:
    return np.dtype([(column, np.int64) for column in columns])


def width(row: np.dtype[np.void]) -> int:
    return row.itemsize // 8


WORK = integer_row("actor", *Work._fields, "start", "computed", "end")
"""One piece of work. From `computed` to `end` it encodes and sends its messages."""
RECEIPT = integer_row("actor", "sender", "cause", "kind", "batch", "place", "bytes", "taken", "decoded")
"""One message received. `cause` is the `start` of the work that sent it, on the sender's clock."""


class Recorder:
    def __init__(self) -> None:
        self.works = array("q")
        self.receipts = array("q")

    def drain(self, most: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Remove and return up to `most` rows of each kind, flat."""
        return _take(self.works, most * width(WORK)), _take(self.receipts, most * width(RECEIPT))


def _take(rows: "array[int]", count: int) -> NDArray[np.int64]:
    taken = np.array(rows[:count], np.int64)
    del rows[:count]
    return taken


def labels_of(head: Head) -> tuple[int, int, int, int, int]:
    """A receipt's sender, cause, kind, batch and place. That is a symbol for a stage, or else a tick."""
    batch, link, sender, cause, tick, symbol = head
    return sender, cause, KINDS.item(link), batch, tick if IS_BY_TICK[link] else symbol
