"""A bounded share of a run's frames, spread evenly over it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_GOLDEN, _TURN = 2654435769, 1 << 32


def lot(number: Any) -> Any:
    """From 0 to 1. Low lots are spread evenly, and keep no step with a pattern such as data and ACK."""
    return number * _GOLDEN % _TURN / _TURN


class Selection:
    """Rows, each of a group. When it is full, the largest group is halved, so that a rare one stays whole.

    A smaller selection of the same frames is, as a rule, a part of a larger one.
    """

    def __init__(self, capacity: int, fields: Mapping[str, str]) -> None:
        self._rows = np.zeros(capacity, [("index", np.int64), ("group", np.uint8), *fields.items()])
        self._count = 0
        self.shares: dict[int, float] = {}
        """For the groups that are not whole."""
        self.pinned: set[int] = set()
        """Indices that stay for as long as any others can go."""

    @property
    def rows(self) -> NDArray[Any]:
        return self._rows[: self._count]

    def wants(self, index: int, group: int) -> bool:
        return group not in self.shares or index in self.pinned or bool(lot(index) < self.shares[group])

    def add(self, index: int, group: int, *fields: object) -> None:
        while self._count == len(self._rows):
            self.thin()
        if self.wants(index, group):
            self._rows[self._count] = index, group, *fields
            self._count += 1

    def thin(self) -> None:
        rows = self.rows
        is_pinned = np.isin(rows["index"], list(self.pinned))
        if is_pinned.all():
            self.pinned.clear()
        else:
            largest = int(np.bincount(rows["group"][~is_pinned]).argmax())
            share = self.shares[largest] = self.shares.get(largest, 1) / 2
            is_drawn = lot(rows["index"].astype(np.uint64)) < share
            kept = rows[is_pinned | is_drawn | (rows["group"] != largest)]
            self._count = len(kept)
            self._rows[: self._count] = kept
