"""Log-likelihood ratios: ln P(1) / P(0), in float32, saturated at `LLR_LIMIT`.

A symbol's LLRs are (streams, bits a point, cells). A cell is one tone of one lane, lane after lane.
"""

import numpy as np

from streamrx.stages.dot11.coding import bit_sources
from streamrx.stages.dot11.constellation import axis_levels
from streamrx.stages.dot11.modes import Mode
from streamrx.stages.simd.kernel import (
    Complexes,
    Floats,
    Floats2,
    Floats3,
    Indices3,
    OutComplexes2,
    OutFloats2,
    OutFloats3,
    inlined,
    kernel,
)
from streamrx.stages.simd.vectors import (
    Vector,
    Vectors,
    block_count,
    block_start,
    columns,
    complex_of,
    decay,
    filled,
    magnitude,
    where,
)

LLR_LIMIT = 64.0


def soft_symbols(llr: Floats) -> tuple[Complexes, Floats]:
    """Each point's mean and its decision error variance, both (streams, cells), from independent bits."""
    streams, bits, cells = llr.shape
    mean, variance = np.empty((streams, cells), np.complex64), np.empty((streams, cells), np.float32)
    _soft_symbols(llr, _HALF_SPACING[bits], mean, variance)
    return mean, variance


def deinterleave(llr: Floats, mode: Mode) -> Floats:
    """A symbol's LLRs in the mother code's order (lanes, steps, 2), with zeros for punctured bits."""
    lanes = llr.shape[2] // mode.tones
    ordered = np.zeros((lanes, 2 * mode.data_bits), np.float32)
    _deinterleave(llr, bit_sources(mode), ordered)
    return ordered.reshape(lanes, -1, 2)


def interleave(ordered: Floats, mode: Mode) -> Floats:
    """The inverse of `deinterleave`, saturating."""
    lanes = len(ordered)
    llr = np.empty((mode.streams, mode.bits_per_point, lanes * mode.tones), np.float32)
    _interleave(ordered.reshape(lanes, -1), bit_sources(mode), llr)
    return llr


_HALF_SPACING = {bits: float(np.abs(axis_levels(bits)).min()) for bits in (1, 2, 4, 6)}


@inlined
def saturated(llr: Vector) -> Vector:
    """NaN, which only ill-formed input gives, says nothing."""
    return where(llr == llr, min(max(llr, -LLR_LIMIT), LLR_LIMIT), 0.0)


@inlined
def _axis_moments(llr: Vectors, stream: int, first: int, bits: int) -> tuple[Vector, Vector]:
    """A Gray level is b0 (4 - b1 (2 - b2)) with each b = +-1, so its moments nest from the last bit out."""
    mean, variance = filled(0.0), filled(0.0)
    for depth in range(bits):
        value = llr[stream, first + bits - 1 - depth]
        odds = decay(magnitude(value))
        share = 1 / (1 + odds)
        sureness = (1 - odds) * share
        distance = (1 << depth) - mean
        mean = where(value < 0, -sureness, sureness) * distance
        # 1 - tanh^2, in a form that keeps its precision; and zero once `decay` has stopped falling.
        doubt = where(magnitude(value) < 20, 4 * odds * share * share, 0.0)
        variance += doubt * distance * distance
    return mean, variance


@kernel
def _soft_symbols(llr: Floats3, half_spacing: float, mean: OutComplexes2, variance: OutFloats2) -> None:
    streams, bits, cells = llr.shape
    in_phase_bits = (bits + 1) // 2
    for block in range(block_count(cells)):
        start = block_start(block, cells)
        given, means, variances = columns(llr, start), columns(mean, start), columns(variance, start)
        for stream in range(streams):
            real, real_variance = _axis_moments(given, stream, 0, in_phase_bits)
            imag, imag_variance = _axis_moments(given, stream, in_phase_bits, bits // 2)
            means[stream] = complex_of(real, imag) * half_spacing
            variances[stream] = (real_variance + imag_variance) * (half_spacing * half_spacing)


@kernel
def _deinterleave(llr: Floats3, sources: Indices3, ordered: OutFloats2) -> None:
    streams, bits, tones = sources.shape
    for lane in range(len(ordered)):
        for stream in range(streams):
            for bit in range(bits):
                for tone in range(tones):
                    place = np.uint32(sources[stream, bit, tone])
                    ordered[lane, place] = llr[stream, bit, np.uint64(lane * tones + tone)]


@kernel
def _interleave(ordered: Floats2, sources: Indices3, llr: OutFloats3) -> None:
    streams, bits, tones = sources.shape
    for lane in range(len(ordered)):
        for stream in range(streams):
            for bit in range(bits):
                for tone in range(tones):
                    place = np.uint32(sources[stream, bit, tone])
                    llr[stream, bit, np.uint64(lane * tones + tone)] = ordered[lane, place]
    for block in range(block_count(llr.shape[2])):
        values = columns(llr, block_start(block, llr.shape[2]))
        for stream in range(streams):
            for bit in range(bits):
                values[stream, bit] = saturated(values[stream, bit])
