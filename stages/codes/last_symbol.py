"""Decoding a frame whose code ends inside its last symbol, as in HE (27.3.12.2).

Arbitrary bits fill the rest, so a decoder must say nothing of them. Under STBC each symbol of the last pair
ends early, which leaves a gap in the middle of code order.
"""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Floats
from streamrx.stages.codes.base import CompiledBlockDecoder


class ShortLastSymbol(CompiledBlockDecoder):
    """Hides all that from the `whole` decoder."""

    whole: CompiledBlockDecoder
    width: int
    parts: int
    """OFDM symbols in one of the code's."""
    lasts: simd.Counts1
    shares: simd.Counts1
    """By lane: the last symbol, and the places that the code has in each of its parts."""

    def __init__(self, whole: CompiledBlockDecoder) -> None:
        super().__init__(code := whole.code, whole.lengths)
        self.whole, self.efforts, self.width, self.parts = whole, whole.efforts, code.width, code.symbols
        self.lasts = np.array([code.symbol_count(length) - 1 for length in whole.lengths], np.int64)
        self.shares = np.array([code.last_share(length) for length in whole.lengths], np.int64)

    @simd.method
    def write(
        self,
        first: int,
        llr: simd.Floats2,
        edge: simd.Floats2,
        extrinsic: simd.OutFloats2,
        new_edge: simd.OutFloats2,
    ) -> None:
        width, part = self.width, self.width // self.parts
        if self.parts > 1:
            closed = np.empty(llr.shape, np.float32)
            simd.copy_into(closed, llr)
            for lane in range(len(llr)):
                at, share = (self.lasts[lane] - first) * width, self.shares[lane]
                for place in range(share if at < llr.shape[1] else 0):
                    closed[lane, at + share + place] = llr[lane, at + part + place]
            llr = closed
        self.whole.write(first, llr, edge, extrinsic, new_edge)
        for lane in range(len(extrinsic)):
            at, share = (self.lasts[lane] - first) * width, self.shares[lane]
            # Backwards, since a second part moves up.
            for place in range(width - 1 if at < extrinsic.shape[1] else -1, -1, -1):
                source = at + place // part * share + place % part
                extrinsic[lane, at + place] = extrinsic[lane, source] if place % part < share else 0

    def decide(self, llr: Floats, lane: int) -> bytes:
        return self.whole.decide(llr, lane)


def minding_the_end(decoder: CompiledBlockDecoder) -> CompiledBlockDecoder:
    return ShortLastSymbol(decoder) if decoder.code.padding.quarter_bits else decoder
