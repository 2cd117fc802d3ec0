"""How far another host's clock is from ours, by round trips (Cristian, 1989). Times are nanoseconds."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_WINDOW_NS = 2_000_000_000
_WINDOWS = 4096


class _Trip(NamedTuple):
    duration: int
    theirs: int
    offset: int


class RemoteClock:
    """Keeps the quickest round trip of every two seconds, and so follows drift."""

    def __init__(self) -> None:
        self._trips: deque[_Trip] = deque(maxlen=_WINDOWS)
        self._window_end = 0

    def observe(self, sent: int, theirs: int, received: int) -> None:
        """They read `theirs` at some moment between our `sent` and `received`."""
        trip = _Trip(received - sent, theirs, theirs - (sent + received) // 2)
        if not self._trips or received > self._window_end:
            self._trips.append(trip)
            self._window_end = received + _WINDOW_NS
        elif trip.duration < self._trips[-1].duration:
            self._trips[-1] = trip

    def _trusted(self) -> list[_Trip]:
        """The window that is still open counts once it has had a trip as quick as the others'."""
        *closed, latest = self._trips or [_Trip(0, 0, 0)]
        return closed if closed and latest.duration > max(closed).duration else [*closed, latest]

    @property
    def offset(self) -> int:
        """Their clock minus ours, lately."""
        return self._trusted()[-1].offset

    @property
    def uncertainty(self) -> int:
        """The most that a measured offset can be wrong by: half its round trip."""
        return max(trip.duration for trip in self._trusted()) // 2

    def to_ours(self, theirs: NDArray[np.int64]) -> NDArray[np.int64]:
        _, times, offsets = np.array(self._trusted(), np.int64).T
        drift = np.interp(theirs - times[0], times - times[0], offsets - offsets[0])
        return np.asarray(theirs - offsets[0] - drift.astype(np.int64))
