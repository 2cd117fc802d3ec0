"""How a frame's samples are to be read."""

from typing import NamedTuple

from streamrx.stages.simd.kernel import Complexes, Floats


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
