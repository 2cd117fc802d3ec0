"""Log-likelihood ratios: ln P(1) / P(0), in float32, saturated at `LLR_LIMIT`.

A symbol's LLRs are (streams, bits a point, cells). A cell is one tone of one lane, lane after lane.
"""

from functools import cache
from typing import Any

import numpy as np

from streamrx.stages.dot11.constellation import axis_levels
from streamrx.stages.simd.kernel import (
    Complexes,
    Floats,
    Floats3,
    OutComplexes2,
    OutFloats2,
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
    _soft_symbols(llr, _half_spacing(bits), mean, variance)
    return mean, variance


def checked_llrs(result: Any, shape: tuple[int, ...]) -> Floats:
    """A user's algorithm may return any real type, but a wrong shape must not reach a kernel."""
    llr = np.ascontiguousarray(result, np.float32)
    if llr.shape != shape:
        raise TypeError(f"it returned an array of shape {llr.shape} where {shape} is due")
    return llr


@cache
def _half_spacing(bits_per_point: int) -> float:
    return float(np.abs(axis_levels(bits_per_point)).min())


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
