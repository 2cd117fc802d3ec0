"""The samples of the stream that are still needed, and how a frame's are to be read."""

from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.phy.ofdm import LONGEST_FRAME

PIECE = 1 << 15
"""The most samples that are added at once."""
MARGIN = 1024
"""How far before a frame's start, or past the newest sample, a kernel may read."""


class History:
    """`samples[:, n - origin]` is sample n of the stream, up to `end`. Zeros precede the first.

    The stream has `scale` samples for each of one subchannel, in whose samples `longest` and the constants
    above are counted. `longest` is the most that is needed at once.
    """

    scale = 1

    def __init__(self, antennas: int, scale: int = 1, longest: int = LONGEST_FRAME + 2 * PIECE) -> None:
        self.scale = scale
        self.samples = np.zeros((antennas, scale * (longest + 4 * MARGIN)), np.complex64)
        self.restart(0)

    @property
    def unfiltered(self) -> "History":
        """The antennas' own samples, at the same positions."""
        return self

    def restart(self, position: int) -> None:
        self.samples[:, : self.scale * MARGIN] = 0
        self.origin = position - self.scale * MARGIN
        self.first = self.end = position

    def allow(self, longest: int) -> None:
        """Make room for so many at once, from now on."""
        if (more := self.scale * (longest + 4 * MARGIN) - self.samples.shape[1]) > 0:
            self.samples = np.pad(self.samples, ((0, 0), (0, more)))

    def of_antenna(self, antenna: int) -> "History":
        """One row, with no copy. It is good until the next `extend`."""
        row = History.__new__(History)
        row.samples = self.samples[antenna : antenna + 1]
        row.origin, row.first, row.end = self.origin, self.first, self.end
        return row

    def extend(self, count: int, oldest_needed: int) -> int:
        """Add room for `count` samples, and return its column."""
        margin, little = self.scale * MARGIN, self.scale * PIECE // 4
        kept = oldest_needed - margin - self.origin
        used = self.end - self.origin
        # Moving little and often keeps the work in the processor's cache.
        if kept > 0 and (used - kept < little < kept or used + count + margin > self.samples.shape[1]):
            self.samples[:, : used - kept] = self.samples[:, kept:used]
            self.origin += kept
        self.end += count
        return self.end - count - self.origin


class Tuning(NamedTuple):
    """Sample n becomes (x - dc) gain exp(-j cfo (n - start)). Each step that learns more makes a new one."""

    start: int
    cfo: float
    """The carrier frequency offset, in radians a sample."""
    dc: Complexes
    """(antennas,)."""
    gain: Floats
    """(antennas,): what gives the preamble unit power, or zero for an antenna that is constant."""

    def turned(self, cfo: float) -> "Tuning":
        """With so much more carrier offset."""
        return Tuning(self.start, self.cfo + cfo, self.dc, self.gain)
