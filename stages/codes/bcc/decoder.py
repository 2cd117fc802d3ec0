"""What a decoder of the convolutional code is, and the Viterbi algorithm that gives its hard decisions."""

from abc import ABC, abstractmethod

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Floats, Indices
from streamrx.stages.codes.bcc import trellis
from streamrx.stages.codes.bcc.trellis import (
    branch_metrics,
    butterflies,
    evens,
    normalised,
    odds,
    to_fixed_halves,
)
from streamrx.stages.llr import checked_llrs


class Decoder(ABC):
    """One iteration's decoder for one batch. It sees the symbols in order and keeps its forward metrics.

    A plug-in always gets all `lanes`. Ours get only the first so many, once the others' frames have ended.
    """

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

    @abstractmethod
    def decode(self, llr: Floats, backward: Floats, tail_ends: Indices) -> tuple[Floats, Floats]:
        """Decode one OFDM symbol. The inputs are read-only.

        Args:
            llr: (lanes, steps, 2), of the rate-1/2 mother code; zero where a bit was punctured.
            backward: (lanes, 64), log-likelihood in nats of all that follows, given each state at the
                symbol's end; zeros where nothing is known. A state has the newest input in its top bit.
            tail_ends: (lanes,), the number of steps from the symbol's start after which the encoder is
                in state zero. It is at least 1, and may lie beyond this symbol.

        Returns:
            Extrinsic LLRs (lanes, steps, 2), and backward metrics (lanes, 64) at the symbol's start.
        """

    def decide(self, llr: Floats) -> Bits:
        """The input bits (steps,) of one frame, from its LLRs (steps, 2) up to the tail's end.

        Only the last decoder is asked. The default is the likeliest sequence, which minimises the
        packet error rate and equals the signs of max-log and SOVA outputs.
        """
        return viterbi(llr)


class CompiledDecoder(simd.Struct, Decoder):
    """A decoder as kernels call it. Ours override `write`. Any other is the `inner` one of this."""

    inner: Decoder

    def decode(self, llr: Floats, backward: Floats, tail_ends: Indices) -> tuple[Floats, Floats]:
        extrinsic, edge = np.empty_like(llr), np.empty_like(backward)
        self.write(llr, backward, tail_ends, extrinsic, edge)
        return extrinsic, edge

    @simd.method
    def write(
        self,
        llr: simd.Floats3,
        backward: simd.Floats2,
        tail_ends: simd.Indices1,
        extrinsic: simd.OutFloats3,
        edge: simd.OutFloats2,
    ) -> None:
        self.ask_inner(llr, backward, tail_ends, extrinsic, edge)

    @simd.callback
    def ask_inner(
        self,
        llr: simd.Floats3,
        backward: simd.Floats2,
        tail_ends: simd.Indices1,
        extrinsic: simd.OutFloats3,
        edge: simd.OutFloats2,
    ) -> None:
        found, metrics = self.inner.decode(llr.copy(), backward.copy(), tail_ends.copy())
        extrinsic[:], edge[:] = checked_llrs(found, llr.shape), checked_llrs(metrics, edge.shape)


def compiled_decoder(decoder: Decoder, lanes: int) -> CompiledDecoder:
    if isinstance(decoder, CompiledDecoder) and type(decoder).decode is CompiledDecoder.decode:
        return decoder
    wrapper = CompiledDecoder(lanes)
    wrapper.inner = decoder
    return wrapper


def viterbi(llr: Floats) -> Bits:
    """The likeliest input (steps,) from state zero to state zero, given mother-code LLRs (steps, 2)."""
    bits = np.empty(len(llr), np.uint8)
    _viterbi(np.ascontiguousarray(llr, np.float32).reshape(2 * len(llr)), bits)
    return bits


@simd.kernel
def _viterbi(llr: simd.Floats1, bits: simd.OutBits1) -> None:
    steps = len(bits)
    halves = np.empty(2 * steps, np.int16)
    to_fixed_halves(llr, halves)
    signs = simd.columns(trellis.SIGNS, 0)
    start = butterflies(trellis.ZERO_STATE, 0)
    low, high = start[0], start[1]
    from_odd = np.empty(steps, np.uint64)
    for step in range(steps):
        branch = branch_metrics(halves, step, signs)
        even, odd = evens(low, high), odds(low, high)
        low, high = max(even + branch, odd - branch), max(even - branch, odd + branch)
        from_odd[step] = simd.packed(low > even + branch) | simd.packed(high > even - branch) << np.uint64(32)
        if step % trellis.NORMALISE_EVERY == 0:
            low, high = normalised(low, high)
    state, one = np.uint64(0), np.uint64(1)
    for step in range(steps - 1, -1, -1):
        bits[step] = state >> np.uint64(5)
        state = (state << one & np.uint64(63)) | (from_odd[step] >> state & one)
