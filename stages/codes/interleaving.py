"""LLRs between the order on the air and the code's own. `sources` is as in `Code`."""

import numpy as np

from streamrx.stages.llr import saturated
from streamrx.stages.simd.kernel import (
    Floats,
    Floats2,
    Floats3,
    Indices,
    Indices3,
    OutFloats2,
    OutFloats3,
    kernel,
)
from streamrx.stages.simd.vectors import block_count, block_start, columns


def deinterleave(llr: Floats, sources: Indices, width: int) -> Floats:
    ordered = np.zeros((llr.shape[2] // sources.shape[2], width), np.float32)
    _deinterleave(llr, sources, ordered)
    return ordered


def interleave(ordered: Floats, sources: Indices) -> Floats:
    streams, bits, tones = sources.shape
    llr = np.empty((streams, bits, len(ordered) * tones), np.float32)
    _interleave(np.ascontiguousarray(ordered), sources, llr)
    return llr


@kernel
def _deinterleave(llr: Floats3, sources: Indices3, ordered: OutFloats2) -> None:
    streams, bits, tones = sources.shape
    for lane in range(len(ordered)):
        for stream in range(streams):
            for bit in range(bits):
                for tone in range(tones):
                    place = np.uint32(sources[stream, bit, tone])
                    ordered[lane, place] += llr[stream, bit, np.uint64(lane * tones + tone)]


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
