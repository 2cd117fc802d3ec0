"""What a process notes about its actors for a trace: rows of integers, with times in nanoseconds."""

from array import array

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.turbo.links import ChannelState, Edge, Llrs, SoftSymbols, Tap
from streamrx.stages.turbo.stage import Work
from streamrx.wiring.protocol import Data

ABSENT = -2
_BY_SYMBOL, _BY_TICK = (Llrs, Edge, Tap), (SoftSymbols, ChannelState)


def integer_row(*columns: str) -> np.dtype[np.void]:
    return np.dtype([(column, np.int64) for column in columns])


def width(row: np.dtype[np.void]) -> int:
    return row.itemsize // 8


_LABELS = "batch", "tick", "lanes", "symbol", "estimate", "feedback"
WORK = integer_row("actor", *_LABELS, "start", "computed", "end")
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


def labels_of(work: Work | None) -> list[int]:
    if not work:
        return [ABSENT] * len(_LABELS)
    optional = (ABSENT if label is None else label for label in (work.symbol, work.estimate, work.feedback))
    return [work.opening.batch, work.tick, work.lanes, *optional]


def place_of(message: Data) -> int:
    """Where in its batch a message belongs: a symbol for a stage, a tick for or from the estimator."""
    if isinstance(message, _BY_TICK):
        return message.tick
    return message.symbol if isinstance(message, _BY_SYMBOL) else ABSENT
