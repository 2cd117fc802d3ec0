"""Which sample type a run of bytes has.

Radio samples are locally Gaussian. Read with the right type they cost a few bits each to describe; read
with a wrong one they look like random bytes, or worse. So the type with the shortest description wins,
whatever the signal, its rate and its scale.
"""

from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.sources.sample_types import SAMPLE_TYPES, Converter, SampleType

_BLOCK_BYTES = 512
_MAX_BLOCKS = 128
_MARGIN = 0.25  # bits a byte
_LIKELIEST = ("ci16_le", "cf32_le", "ci8", "cu8", "cf64_le", "ci16_be", "cf32_be", "cf64_be")
_CANDIDATES = [SAMPLE_TYPES[name] for name in dict.fromkeys((*_LIKELIEST, *SAMPLE_TYPES))]


def telling_blocks(data: bytes) -> NDArray[np.uint8]:
    """(blocks, bytes): the parts of `data` that do not just repeat one sample, as silence does."""
    count = len(data) // _BLOCK_BYTES
    blocks = np.frombuffer(data, np.uint8, count * _BLOCK_BYTES).reshape(count, _BLOCK_BYTES)
    return blocks.compress((blocks[:, 16:] != blocks[:, :-16]).any(axis=1), axis=0)


def plausible_types(data: bytes) -> list[SampleType]:
    """The types that fit about as well as the best, that one first; none if `data` tells nothing."""
    blocks = telling_blocks(data)
    if not len(blocks):
        return []
    blocks = np.ascontiguousarray(blocks[:: -(-len(blocks) // _MAX_BLOCKS)])
    with np.errstate(all="ignore"):
        costs = {kind: _bits_a_byte(blocks.view(kind.component)) for kind in _CANDIDATES}
    best = min(costs.values())
    worst = best + _MARGIN if best < 8 - _MARGIN else max(best, 9)
    fitting = sorted((kind for kind in costs if costs[kind] <= worst), key=costs.__getitem__)
    if any(kind.component.kind == "f" for kind in fitting):
        # Floats that keep to one exponent pass for 32-bit integers, which are far rarer.
        fitting = [kind for kind in fitting if kind.component.kind == "f" or kind.size != 8]
    # Readings of equal cost differ only in DC and scale so far. The smallest has room for what may come.
    alike = (list(group) for _, group in groupby(fitting, lambda kind: round(costs[kind], 6)))
    return [min(group, key=lambda kind: _level(blocks.view(kind.component))) for group in alike]


def _level(stored: NDArray[Any]) -> float:
    return float(np.median(np.abs(Converter()(stored.reshape(1, -1, 2)))))


def _bits_a_byte(stored: NDArray[Any]) -> float:
    """The length of a description of (blocks, components) by one variance a block."""
    width = 8 * stored.dtype.itemsize
    ordinary = np.isfinite(stored)
    if stored.dtype.kind == "f":
        ordinary &= (stored == 0) | (np.abs(stored) >= np.finfo(stored.dtype).smallest_normal)
    values = np.where(ordinary, stored, 0).astype(np.float64)
    peak = np.maximum(np.abs(values).max(axis=1, keepdims=True), np.finfo(np.float64).tiny)
    pairs = (values / peak).reshape(len(values), -1, 2)
    spread = np.sqrt(pairs.var(axis=1).mean(axis=1, keepdims=True))
    log_spread = np.log2(spread * np.sqrt(2 * np.pi * np.e)) + np.log2(peak)
    log_step = np.full(values.shape, _log_common_step(values))
    if stored.dtype.kind == "f":
        log_magnitude = np.log2(np.where(values == 0, peak, np.abs(values)))
        log_step = np.maximum(log_step, log_magnitude - np.finfo(stored.dtype).nmant - 0.5)
    bits = np.where(ordinary, np.clip(log_spread - log_step, 0, 2 * width), width)
    return float(bits.mean()) / stored.dtype.itemsize


def _log_common_step(values: NDArray[np.float64]) -> float:
    """log2 of the largest power of two that divides them all: a converter's bits may lie anywhere."""
    fractions, exponents = np.frexp(values[values != 0])
    mantissas = np.ldexp(fractions, 53).astype(np.int64)
    return float((np.log2(mantissas & -mantissas) + exponents - 53).min()) if exponents.size else 0.0
