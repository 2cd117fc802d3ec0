"""What a chunk's samples are worth. The receiver takes any scale, so only reported levels need this."""

import math
from collections import deque
from typing import NamedTuple


class Scale(NamedTuple):
    units: tuple[float, ...] = (1.0,)
    """A sample times this is the input's own number. By antenna, or one for all."""
    share: float = 1.0
    """A sample times this is a share of full scale."""

    @property
    def dbfs(self) -> float:
        """The level of a tone whose samples have the amplitude 1."""
        return 20 * math.log10(self.share)


AS_GIVEN = Scale()
_MISPLACED = 64
"""Samples by which a frame may seem to start early."""


class Scales:
    """By position in the input. It changes only where doubles leap in level, or arrays differ in type."""

    _REMEMBERED = 1024

    def __init__(self) -> None:
        self._changes: deque[tuple[int, Scale]] = deque(maxlen=self._REMEMBERED)

    def add(self, position: int, scale: Scale) -> None:
        if not self._changes or self._changes[-1][1] != scale:
            self._changes.append((position, scale))

    def of_frame(self, start: int) -> Scale:
        """For any thread."""
        changes = tuple(self._changes)
        for position, scale in reversed(changes):
            if position <= start + _MISPLACED:
                return scale
        return changes[0][1] if changes else AS_GIVEN
