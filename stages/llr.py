"""Log-likelihood ratios: the soft symbols that they give, and the words in which they cross a link.

An LLR is ln P(1) / P(0), in float32, saturated at `LLR_LIMIT`. A symbol's LLRs are (streams, bits a point,
cells). A cell is one tone of one lane, lane after lane.
"""

from functools import cache
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.constellation import axis_levels

LLR_LIMIT = 64.0


def checked_llrs(result: Any, shape: tuple[int, ...]) -> Floats:
    """A user's algorithm may return any real type, but a wrong shape must not reach a kernel."""
    llr = np.ascontiguousarray(result, np.float32)
    if llr.shape != shape:
        raise TypeError(f"it returned an array of shape {llr.shape} where {shape} is due")
    return llr


@simd.inlined
def saturated(llr: simd.Vector) -> simd.Vector:
    """NaN, which only ill-formed input gives, says nothing."""
    return simd.where(llr == llr, min(max(llr, -LLR_LIMIT), LLR_LIMIT), 0.0)


def soft_symbols(llr: Floats) -> tuple[Complexes, Floats]:
    """Each point's mean and its decision error variance, both (streams, cells), from independent bits."""
    streams, bits, cells = llr.shape
    mean, variance = np.empty((streams, cells), np.complex64), np.empty((streams, cells), np.float32)
    write_soft_symbols(llr, half_spacing(bits), mean, variance)
    return mean, variance


@cache
def half_spacing(bits_per_point: int) -> float:
    """Of the constellation's levels."""
    return float(np.abs(axis_levels(bits_per_point)).min())


@simd.inlined
def _with_bit(
    value: simd.Vector, depth: int, mean: simd.Vector, variance: simd.Vector
) -> tuple[simd.Vector, simd.Vector]:
    """A Gray level is b0 (4 - b1 (2 - b2)) with each b = +-1, so its moments nest from the last bit out."""
    odds = simd.decay(simd.magnitude(value))
    share = 1 / (1 + odds)
    sureness, distance = (1 - odds) * share, np.float32(1 << depth) - mean
    # 1 - tanh^2, in a form that keeps its precision; and zero once `decay` has stopped falling.
    doubt = simd.where(simd.magnitude(value) < 20, 4 * odds * share * share, 0.0)
    return simd.where(value < 0, -sureness, sureness) * distance, variance + doubt * distance * distance


@simd.inlined
def _moments(llr: simd.Vectors, stream: int, depths: int) -> tuple[simd.Vector, simd.Vector]:
    """The mean and variance, in half spacings, that the last `depths` bits of each axis of QAM give."""
    real = imag = variance = simd.filled(0.0)
    bits = llr.shape[1]
    for depth in range(depths):
        real, variance = _with_bit(llr[stream, np.uint64(bits // 2 - 1 - depth)], depth, real, variance)
        imag, variance = _with_bit(llr[stream, np.uint64(bits - 1 - depth)], depth, imag, variance)
    return simd.complex_of(real, imag), variance


@simd.inlined
def mean_square(llr: simd.Vectors, stream: int) -> simd.Vector:
    """E|s|^2 in half spacings. An axis's first bit is its sign, and so has no say."""
    depths = llr.shape[1] // 2 - 1
    if depths < 0:
        return simd.filled(1.0)
    mean, variance = _moments(llr, stream, depths)
    return simd.power(mean - (1 << depths) * (1 + 1j)) + variance


@simd.kernel
def write_soft_symbols(
    llr: simd.Floats3, unit: float, mean: simd.OutComplexes2, variance: simd.OutFloats2
) -> None:
    streams, bits, cells = llr.shape
    for stream in range(streams):
        for block in range(simd.block_count(cells)):
            start = simd.block_start(block, cells)
            if bits == 1:
                real, spread = _with_bit(
                    simd.columns(llr, start)[stream, 0], 0, simd.filled(0.0), simd.filled(0.0)
                )
                point = simd.complex_of(real, simd.filled(0.0))
            else:
                point, spread = _moments(simd.columns(llr, start), stream, bits // 2)
            simd.columns(mean, start)[stream], simd.columns(variance, start)[stream] = (
                point * unit,
                spread * (unit * unit),
            )


class Quantiser(simd.Struct):
    """Uniform and symmetric, with a level at zero.

    A b-bit word saturates at 2^(b/2 + 1) nats, up to `LLR_LIMIT`: each further bit goes half to range
    and half to resolution.
    """

    bits: int
    """With 0, LLRs pass as they are."""
    step: float

    def __init__(self, bits: int | None) -> None:
        if bits:
            self.bits, self.step = bits, min(LLR_LIMIT, 2 ** (bits / 2 + 1)) / (2 ** (bits - 1) - 1)

    def rounded(self, llr: Floats) -> Floats:
        """As they would come out of a link."""
        if not self.bits:
            return llr
        packed, result = np.empty(-(-llr.size * self.bits // 8), np.uint8), np.empty(llr.shape, np.float32)
        self.pack(llr.reshape(-1), packed)
        self.unpack(packed, result.reshape(-1))
        return result

    @simd.method
    def pack(self, llr: simd.Floats1, packed: simd.OutBits1) -> None:
        """The words lie end to end, from the lowest bit up."""
        bits, step = self.bits, self.step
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

    @simd.method
    def unpack(self, packed: simd.Bits1, llr: simd.OutFloats1) -> None:
        bits, step = self.bits, self.step
        top = (1 << bits - 1) - 1
        pending = held = read = 0
        for i in range(len(llr)):
            while held < bits:
                pending |= packed[read] << held
                held, read = held + 8, read + 1
            llr[i] = ((pending & (1 << bits) - 1) - top) * step
            pending, held = pending >> bits, held - bits
