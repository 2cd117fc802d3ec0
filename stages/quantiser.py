"""LLRs as they cross a link: float32, or packed words of a few bits."""

import math

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.llr import LLR_LIMIT
from streamrx.stages.simd.kernel import Bits1, Floats, Floats1, OutBits1, OutFloats1, kernel


class Quantiser:
    """Uniform and symmetric, with a level at zero.

    A b-bit word saturates at 2^(b/2 + 1) nats, up to `LLR_LIMIT`: each further bit goes half to range
    and half to resolution. With `bits` None, LLRs pass as they are.
    """

    def __init__(self, bits: int | None) -> None:
        self.bits = bits
        self._step = min(LLR_LIMIT, 2 ** (bits / 2 + 1)) / (2 ** (bits - 1) - 1) if bits else 0.0

    def wire_form(self, shape: tuple[int, ...]) -> tuple[type, tuple[int, ...]]:
        """The element type and the shape in which LLRs of this shape travel."""
        return (np.uint8, (-(-math.prod(shape) * self.bits // 8),)) if self.bits else (np.float32, shape)

    def pack(self, llr: Floats) -> NDArray[np.generic]:
        if self.bits is None:
            return llr
        packed = np.empty(self.wire_form(llr.shape)[1], np.uint8)
        _pack(llr.reshape(-1), self.bits, self._step, packed)
        return packed

    def unpack(self, wire: NDArray[np.generic], shape: tuple[int, ...]) -> Floats:
        if self.bits is None:
            return wire  # type: ignore[return-value]
        llr = np.empty(shape, np.float32)
        _unpack(wire.view(np.uint8), self.bits, self._step, llr.reshape(-1))
        return llr

    def rounded(self, llr: Floats) -> Floats:
        """As they would come out of a link."""
        return self.unpack(self.pack(llr), llr.shape)


@kernel
def _pack(llr: Floats1, bits: int, step: float, packed: OutBits1) -> None:
    top = (1 << bits - 1) - 1
    pending = held = written = 0
    for value in llr:
        level = np.rint(value / step)
        pending |= (int(min(max(level, -top), top)) + top if level == level else top) << held
        held += bits
        while held >= 8:
            packed[written] = pending & 0xFF
            pending, held, written = pending >> 8, held - 8, written + 1
    if held:
        packed[written] = pending


@kernel
def _unpack(packed: Bits1, bits: int, step: float, llr: OutFloats1) -> None:
    top = (1 << bits - 1) - 1
    pending = held = read = 0
    for i in range(len(llr)):
        while held < bits:
            pending |= packed[read] << held
            held, read = held + 8, read + 1
        llr[i] = ((pending & (1 << bits) - 1) - top) * step
        pending, held = pending >> bits, held - bits
