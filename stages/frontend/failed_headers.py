"""The preambles that had no valid header, on their way from the finders to a run's statistics."""

import math
from collections.abc import Iterable

from streamrx.stages.measure import FailedHeader, summed_dbfs

MOST_FAILED_HEADERS = 1000
"""That are kept."""


def first_of(*lists: Iterable[FailedHeader]) -> tuple[FailedHeader, ...]:
    return tuple(sorted(each for some in lists for each in some)[:MOST_FAILED_HEADERS])


class AcrossSubchannels:
    """A wide frame's preamble is in several subchannels. It has failed once, and only if it has in all.

    Starts that are no more than `near` apart are one frame's.
    """

    def __init__(self, near: int) -> None:
        self._near = near
        self._failed: list[FailedHeader] = []
        self._valid: list[int] = []

    def add_failed(self, failed: FailedHeader) -> None:
        self._failed.append(failed)

    def add_valid(self, start: int) -> None:
        self._valid.append(start)

    def settled(self, horizon: float) -> list[FailedHeader]:
        """No header that is still to be added starts before the `horizon`."""
        self._failed.sort()
        taken = []
        while self._failed and (first := self._failed[0].start) + self._near < horizon:
            copies = [each for each in self._failed if each.start <= first + self._near]
            del self._failed[: len(copies)]
            if all(abs(start - first) > self._near for start in self._valid):
                power = summed_dbfs(each.power_dbfs for each in copies)
                taken.append(FailedHeader(first, power, max(each.snr_db for each in copies)))
        oldest = min(horizon, self._failed[0].start if self._failed else math.inf) - self._near
        self._valid = [start for start in self._valid if start >= oldest]
        return taken
