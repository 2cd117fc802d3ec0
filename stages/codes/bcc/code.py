"""The binary convolutional code, BCC (17.3.5.6), with one encoder or several (19.3.11.5)."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Floats, Indices
from streamrx.stages.codes.base import BlockDecoder, Code, CompiledBlockDecoder
from streamrx.stages.codes.bcc.bcjr import ScaledDecoder
from streamrx.stages.codes.bcc.decoder import CompiledDecoder, Decoder, compiled_decoder, viterbi
from streamrx.stages.codes.bcc.trellis import STATES
from streamrx.stages.codes.bit_order import dual_carrier, interleaved
from streamrx.stages.codes.bits import (
    FILLER,
    MEMORY,
    SERVICE_BITS,
    TAIL_BITS,
    convolve,
    data_field,
    psdu_of,
    survivors,
)
from streamrx.stages.codes.last_symbol import minding_the_end
from streamrx.stages.codes.padding import UNPADDED, Padding, payload_bits, symbols_in


class ConvolutionalCode(Code):
    """A symbol's code order is (encoders, steps, 2).

    The trellis runs across symbols, yet no decoder looks ahead. The decoder before has finished the
    following symbol one tick earlier, and hands on its backward metrics as the edge.

    Args:
        shape: An OFDM symbol's (streams, bits a point, tones).
        symbols: The OFDM symbols that are taken as one.
        encoders: N_ES. They take the data bits in turn.
        copies: How often the tones are repeated, side by side.
        segments, dcm: As in `bit_order`. The tones of `shape` are those before DCM.
    """

    name = "bcc"
    edge_lead, edge_states = 1, STATES
    shares_lengths = may_stop_early = True

    def __init__(
        self,
        rate: Fraction,
        shape: tuple[int, int, int],
        *,
        symbols: int = 1,
        encoders: int = 1,
        copies: int = 1,
        segments: int = 1,
        dcm: bool = False,
        padding: Padding = UNPADDED,
    ) -> None:
        self.encoders, self.quarter_width = encoders, 2 * padding.quarter_bits
        self.edge_size, self.tail_bits = encoders * STATES, encoders * TAIL_BITS
        steps = int(math.prod(shape) * rate) // encoders
        places = np.arange(encoders * symbols * steps * 2, dtype=np.int32).reshape(encoders, symbols, -1)
        sent = places[..., survivors(rate, steps)]
        # DCM can leave an odd number of bits at rate 1/2. The last is then arbitrary.
        sent = np.pad(
            sent, ((0, 0), (0, 0), (0, math.prod(shape) // encoders - sent.shape[2])), constant_values=-1
        )
        sources = np.concatenate([interleaved(sent[:, n], *shape[:2], segments) for n in range(symbols)])
        signs = None
        if dcm:
            sources, signs = dual_carrier(sources)
            sources, signs = sources.clip(0), signs * (sources >= 0)
        super().__init__(
            rate, np.tile(sources, copies), places.size, signs=signs, symbols=symbols, padding=padding
        )

    def symbol_count(self, length: int) -> int:
        return symbols_in(self.quarters(length))

    def tail_end(self, length: int) -> int:
        """The steps after which every encoder is back in state zero."""
        return payload_bits(self, length) // self.encoders

    def encode(self, psdu: bytes, scrambler_seed: int, service: int = 0) -> Bits:
        symbols, end = self.symbol_count(len(psdu)), self.tail_end(len(psdu))
        inputs = data_field(psdu, symbols * self.data_bits, scrambler_seed, service).reshape(
            -1, self.encoders
        )
        inputs[end - TAIL_BITS : end] = 0
        return self.spread(
            np.hstack([convolve(bits).reshape(symbols, -1) for bits in inputs.T]), len(psdu), FILLER
        )

    def decoder(self, chosen: type, lengths: Sequence[int]) -> BlockDecoder:
        kind = chosen if issubclass(chosen, Decoder) else ScaledDecoder
        return minding_the_end(_AlongTheTrellis(self, lengths, kind))

    def decide(self, llr: Floats, length: int, decide_bits: Callable[[Floats], Bits] = viterbi) -> bytes:
        inputs = [decide_bits(each) for each in self.trellises(llr, length)]
        return psdu_of(np.array(inputs, np.uint8).T.ravel(), length)

    def trellises(self, llr: Floats, length: int) -> Floats:
        """One frame's LLRs in code order, as (encoders, steps, 2) up to the tail's end.

        If they stop before that, erasures follow by which any state can reach zero.
        """
        llr = self.closed_up(llr.ravel(), length)
        by_encoder = llr.reshape(-1, self.encoders, self.width // self.encoders).swapaxes(0, 1)
        steps, end = by_encoder.reshape(self.encoders, -1, 2), self.tail_end(length)
        if steps.shape[1] < end:
            steps = np.pad(steps, ((0, 0), (0, MEMORY), (0, 0)))
        return steps[:, :end]

    def leading_length(self, length: int, symbols: int) -> int:
        return min(length, symbols * self.data_bits // 8)

    def determined(self, is_known: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """A step's bits follow from its input and the six before."""
        symbols = self.symbol_count(length := (len(is_known) - SERVICE_BITS) // 8)
        inputs = np.ones((MEMORY + symbols * self.data_bits // self.encoders, self.encoders), bool)
        inputs[MEMORY:].ravel()[: len(is_known)] = is_known
        steps = np.logical_and.reduce([inputs[age : len(inputs) - MEMORY + age] for age in range(MEMORY + 1)])
        by_symbol = steps.reshape(symbols, -1, self.encoders).swapaxes(1, 2)
        return self.spread(by_symbol.repeat(2, axis=2), length, False)


class _AlongTheTrellis(CompiledBlockDecoder):
    """Puts the chain's questions to a `Decoder`, in its terms. Each encoder's trellis is a lane to it."""

    code: ConvolutionalCode
    decoder: CompiledDecoder
    encoders: int
    steps: int
    """Of each encoder in a symbol."""
    tail_ends: simd.OutIndices1
    """By trellis, from the start of this symbol."""
    symbol: int

    def __init__(self, code: ConvolutionalCode, lengths: Sequence[int], kind: type[Decoder]) -> None:
        super().__init__(code, lengths)
        self.encoders, self.steps = code.encoders, code.data_bits // code.encoders
        self.tail_ends = _tail_ends(code, tuple(lengths)).copy()
        self._chosen = kind(len(self.tail_ends))
        self.decoder = compiled_decoder(self._chosen, len(self.tail_ends))

    @simd.method
    def write(
        self,
        first: int,
        llr: simd.Floats2,
        edge: simd.Floats2,
        extrinsic: simd.OutFloats2,
        new_edge: simd.OutFloats2,
    ) -> None:
        trellises, steps = len(llr) * self.encoders, extrinsic.shape[1] // (2 * self.encoders)
        tail_ends = self.tail_ends[:trellises]
        for trellis in range(trellises):
            tail_ends[trellis] -= (first - self.symbol) * self.steps
        self.symbol = first
        backward = edge
        if len(edge) < len(llr):
            backward = blind = np.empty(new_edge.shape, np.float32)
            simd.copy_into(blind, edge)
        by_step, by_state = (trellises, steps, 2), (trellises, STATES)
        given, found = simd.with_shape(llr, by_step), simd.with_shape(extrinsic, by_step)
        self.decoder.write(
            given, simd.with_shape(backward, by_state), tail_ends, found, simd.with_shape(new_edge, by_state)
        )

    def decode(self, symbols: range, llr: Floats, edge: Floats | None) -> tuple[Floats, Floats | None]:
        """`write` wants each encoder's steps together, as they are in one symbol."""
        lanes, count = len(llr), len(symbols)
        by_encoder = llr.reshape(lanes, count, self.encoders, -1).swapaxes(1, 2)
        extrinsic, edge = super().decode(symbols, by_encoder.reshape(lanes, -1), edge)
        return extrinsic.reshape(by_encoder.shape).swapaxes(1, 2).reshape(lanes, -1), edge

    def decide(self, llr: Floats, lane: int) -> bytes:
        return self.code.decide(llr, self.lengths[lane], self._chosen.decide)


@lru_cache(maxsize=8)  # Every decoder of a batch asks.
def _tail_ends(code: ConvolutionalCode, lengths: tuple[int, ...]) -> Indices:
    return np.array([code.tail_end(length) for length in lengths], np.int32).repeat(code.encoders)
