"""The binary convolutional code, BCC (17.3.5.6)."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from streamrx.stages.codes.base import BlockDecoder, Code
from streamrx.stages.decoders.base import Decoder
from streamrx.stages.decoders.bcjr import MaxLogDecoder
from streamrx.stages.decoders.trellis import STATES
from streamrx.stages.decoders.viterbi import viterbi
from streamrx.stages.dot11.coding import bit_sources, convolve, data_field, psdu_of, trellis_length
from streamrx.stages.llr import checked_llrs
from streamrx.stages.simd.kernel import Bits, Floats


class ConvolutionalCode(Code):
    """Its arguments are those of `bit_sources`.

    The trellis runs across symbols, yet no decoder looks ahead. The decoder before has finished the
    following symbol one tick earlier, and hands on its backward metrics as the edge.
    """

    edge_size = STATES
    edge_lead = 1

    def __init__(self, rate: Fraction, shape: tuple[int, int, int], columns: int, rotation: int = 0) -> None:
        sources = bit_sources(rate, shape, columns, rotation)
        super().__init__(rate, sources, width=2 * int(sources.size * rate))

    def symbol_count(self, length: int) -> int:
        """Eq. 19-32."""
        return -(-trellis_length(length) // self.data_bits)

    def encode(self, psdu: bytes, scrambler_seed: int, service: int = 0) -> Bits:
        field = data_field(psdu, self.symbol_count(len(psdu)) * self.data_bits, scrambler_seed, service)
        field[trellis_length(len(psdu)) - 6 :][:6] = 0
        return convolve(field).reshape(-1, self.width)

    def decoder(self, chosen: type, lengths: Sequence[int]) -> BlockDecoder:
        kind = chosen if issubclass(chosen, Decoder) else MaxLogDecoder
        return _AlongTheTrellis(self, lengths, kind(len(lengths)))

    def decide(self, llr: Floats, length: int) -> bytes:
        return psdu_of(viterbi(_to_the_tail(llr, length)), length)


class _AlongTheTrellis(BlockDecoder):
    """Puts the chain's questions to a `Decoder`, in its terms of steps and states."""

    def __init__(self, code: Code, lengths: Sequence[int], decoder: Decoder) -> None:
        super().__init__(code, lengths)
        self._decoder = decoder
        self._tail_ends = np.array([trellis_length(length) for length in lengths], np.int32)
        self._blind = np.zeros((len(lengths), STATES), np.float32)

    def decode(self, symbols: range, llr: Floats, edge: Floats | None) -> tuple[Floats, Floats | None]:
        steps = llr.reshape(len(llr), -1, 2)
        tail_ends = self._tail_ends - symbols.start * self.code.data_bits
        extrinsic, edge = self._decoder.decode(steps, self._blind if edge is None else edge, tail_ends)
        return checked_llrs(extrinsic, steps.shape).reshape(llr.shape), edge

    def decide(self, llr: Floats, length: int) -> bytes:
        return psdu_of(np.asarray(self._decoder.decide(_to_the_tail(llr, length)), np.uint8), length)


def _to_the_tail(llr: Floats, length: int) -> Floats:
    return llr.reshape(-1, 2)[: trellis_length(length)]
