"""What a code is, and what decodes it.

To a code, as to the pipeline, a pair of symbols under STBC is one symbol with twice the streams.

A symbol's coded bits have two orders. On the air they are (streams, bits a point, tones). In *code order*
they are `Code.width` bits as the encoder made them, punctured ones included.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Floats, Indices
from streamrx.stages.codes.bits import SERVICE_BITS
from streamrx.stages.codes.padding import QUARTERS, UNPADDED, Padding, filled_quarters
from streamrx.stages.llr import checked_llrs, saturated


class Code(ABC):
    """A code as one frame format uses it.

    Args:
        sources: (streams, bits a point, tones): the place in code order of each bit on the air. A
            format that duplicates its data names a place several times.
        width: A symbol's bits in code order.
        signs: As `sources`: -1 where the bit is sent inverted, and 0 where an arbitrary one is.
        symbols: The OFDM symbols that are taken as one.
    """

    name = ""
    """As users know it."""
    look_ahead = 0
    """How many further symbols a decoder must have seen before it answers for one."""
    tail_bits = 0
    """How many data bits of a frame serve only to end the code."""
    quarter_width = 0
    """The places in code order that `Padding.quarter_bits` take."""
    edge_size = 0
    """How many numbers a lane one decoder hands the next for each symbol; 0 for none."""
    edge_states = 0
    """If the edge is metrics: how many in a row matter only by their differences."""
    edge_lead = 0
    """A decoder knows the edge for symbol n once it has answered for n + `edge_lead`: 0 or 1."""
    shares_lengths = False
    """Whether its decoders let the last lanes drop out of a batch as their frames end."""
    may_stop_early = False
    """Whether it and its decoders can be given only the first symbols of a frame that was cut short."""

    def __init__(
        self,
        rate: Fraction,
        sources: Indices,
        width: int,
        *,
        signs: Floats | None = None,
        symbols: int = 1,
        padding: Padding = UNPADDED,
    ) -> None:
        if not 0 <= sources.min() <= sources.max() < width:
            raise ValueError(f"a coded bit must have one of the symbol's {width} places")
        self.rate, self.sources, self.width = rate, np.ascontiguousarray(sources, np.int32), width
        self.signs = np.empty((0, 0, 0), np.float32) if signs is None else np.ascontiguousarray(signs)
        """Empty for ones."""
        self.symbols, self.padding = symbols, padding
        self.data_bits = symbols * int(len(np.unique(sources)) // symbols * rate)
        """N_DBPS: data bits in a symbol."""

    def look_ahead_in(self, symbols: int) -> int:
        """No decoder looks beyond the end of a frame of so many symbols."""
        return min(self.look_ahead, symbols - 1)

    def edge_size_for(self, chosen: type) -> int:
        """`edge_size`, with the class of decoder that the user has `chosen`."""
        return self.edge_size

    def most_efforts(self, chosen: type, length: int, is_last: bool) -> Indices:
        """(symbols, 2): the most that `BlockDecoder.efforts` can be for one frame, at any or the last."""
        return np.zeros((self.symbol_count(length), 2), np.int32)

    @abstractmethod
    def symbol_count(self, length: int) -> int:
        """N_SYM for a PSDU of `length` bytes."""

    def quarters(self, length: int) -> int:
        """Those that a PSDU of `length` bytes is sent in."""
        return filled_quarters(self, length)

    def last_share(self, length: int) -> int:
        """The places that the code has in each OFDM symbol of the last. Arbitrary bits fill the others."""
        return (self.quarters(length) % QUARTERS * self.quarter_width or self.width) // self.symbols

    def spread(self, coded: NDArray[Any], length: int, filler: Any) -> NDArray[Any]:
        """A whole frame's coded bits, end to end, as (symbols, width)."""
        if not self.padding.quarter_bits:
            return coded.reshape(-1, self.width)
        whole, share = (self.symbol_count(length) - 1) * self.width, self.last_share(length)
        last = np.resize(np.asarray(filler, coded.dtype), (self.symbols, self.width // self.symbols))
        last[:, :share] = coded.ravel()[whole:][: self.symbols * share].reshape(self.symbols, share)
        return np.concatenate([coded.ravel()[:whole], last.ravel()]).reshape(-1, self.width)

    def closed_up(self, llr: Floats, length: int) -> Floats:
        """One frame's flat LLRs, without the gap that `spread` leaves in a pair. The size stays."""
        half = self.width // 2
        if self.symbols == 1 or llr.size < self.symbol_count(length) * self.width:
            return llr
        gap = half - self.last_share(length)
        return np.pad(np.delete(llr, slice(-half - gap, -half)), (0, gap)) if gap else llr

    @abstractmethod
    def encode(self, psdu: bytes, scrambler_seed: int, service: int = 0) -> Bits:
        """The coded bits (symbols, width), in code order. `service` is SERVICE, with bit 0 first."""

    @abstractmethod
    def decoder(self, chosen: type, lengths: Sequence[int]) -> "BlockDecoder":
        """For PSDUs of these lengths: the class that the user has `chosen` if it fits, else a default."""

    @abstractmethod
    def decide(self, llr: Floats, length: int) -> bytes:
        """The PSDU, from one frame's LLRs (symbols * width,) in code order."""

    def leading_length(self, length: int, symbols: int) -> int:
        """How much of a PSDU of this `length` must be encoded, to have its first `symbols` right."""
        return length

    def determined(self, is_known: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which coded bits (symbols, width) follow from the padding and these bits of SERVICE and PSDU."""
        return np.zeros((self.symbol_count((len(is_known) - SERVICE_BITS) // 8), self.width), bool)

    def coded_bits(self, psdu: bytes, scrambler_seed: int, service: int = 0) -> Bits:
        """As they go on the air: (symbols, streams, bits a point, tones)."""
        return self.on_the_air(self.encode(psdu, scrambler_seed, service))

    def on_the_air(self, coded: Bits) -> Bits:
        """The same, from (symbols, width) in code order."""
        bits = coded.take(self.sources, axis=1)
        return (bits ^ (self.signs < 0)) & (self.signs != 0) if len(self.signs) else bits

    def deinterleave(self, llr: Floats) -> Floats:
        """(streams, bits a point, cells) to code order (lanes, width). Copies add up, and gaps are zero."""
        ordered = np.empty((llr.shape[2] // self.sources.shape[2], self.width), np.float32)
        write_deinterleaved(llr, self.sources, self.signs, ordered)
        return ordered

    def interleave(self, ordered: Floats) -> Floats:
        """The inverse of `deinterleave`, saturating."""
        streams, bits, tones = self.sources.shape
        llr = np.empty((streams, bits, len(ordered) * tones), np.float32)
        write_interleaved(np.ascontiguousarray(ordered), self.sources, self.signs, llr)
        return llr


class BlockDecoder(ABC):
    """One iteration's decoder for one batch, whatever the code. It is asked for the symbols in order."""

    efforts: Indices | None = None
    """(symbols, lanes, 2), if its work varies: the codewords that it has decoded, and their iterations."""

    def __init__(self, code: Code, lengths: Sequence[int]) -> None:
        self.code, self.lengths = code, lengths

    @abstractmethod
    def decode(self, symbols: range, llr: Floats, edge: Floats | None) -> tuple[Floats, Floats | None]:
        """Answer for `symbols`: one in the pipeline, all in whole-frame iteration. Inputs are read-only.

        Args:
            llr: (lanes, n * width) in code order: these symbols, and up to `look_ahead` after them.
                Any beyond the frame's end are zeros. Lanes may drop out: see `Code.shares_lengths`.
            edge: (lanes, edge_size), what the decoder before handed on for the last of `symbols`.

        Returns:
            Extrinsic LLRs (lanes, len(symbols) * width), and the edge for the next decoder.
        """

    def decide(self, llr: Floats, lane: int) -> bytes:
        """As `Code.decide`, for the frame in that lane. Only the last decoder is asked."""
        return self.code.decide(llr, self.lengths[lane])


class CompiledBlockDecoder(simd.Struct, BlockDecoder):
    """A block decoder as kernels call it. Ours override `write`. Any other is the `inner` one of this."""

    inner: BlockDecoder

    def decode(self, symbols: range, llr: Floats, edge: Floats | None) -> tuple[Floats, Floats | None]:
        extrinsic = np.empty((len(llr), len(symbols) * self.code.width), np.float32)
        new_edge = np.empty((len(llr), self.code.edge_size), np.float32)
        self.write(
            symbols.start,
            np.ascontiguousarray(llr),
            new_edge[:0] if edge is None else edge,
            extrinsic,
            new_edge,
        )
        return extrinsic, new_edge if new_edge.size else None

    @simd.method
    def write(
        self,
        first: int,
        llr: simd.Floats2,
        edge: simd.Floats2,
        extrinsic: simd.OutFloats2,
        new_edge: simd.OutFloats2,
    ) -> None:
        """As `decode`, for as many symbols from the `first` as `extrinsic` has. The edge may lack lanes."""
        self.ask_inner(first, llr, edge, extrinsic, new_edge)

    @simd.callback
    def ask_inner(
        self,
        first: int,
        llr: simd.Floats2,
        edge: simd.Floats2,
        extrinsic: simd.OutFloats2,
        new_edge: simd.OutFloats2,
    ) -> None:
        symbols = range(first, first + extrinsic.shape[1] // self.code.width)
        given = np.pad(edge, ((0, len(llr) - len(edge)), (0, 0))) if edge.size else None
        found, metrics = self.inner.decode(symbols, llr.copy(), given)
        extrinsic[:] = checked_llrs(found, extrinsic.shape)
        new_edge[:] = 0 if metrics is None else checked_llrs(metrics, new_edge.shape)


def compiled_block_decoder(decoder: BlockDecoder) -> CompiledBlockDecoder:
    if isinstance(decoder, CompiledBlockDecoder):
        return decoder
    wrapper = CompiledBlockDecoder(decoder.code, decoder.lengths)
    wrapper.inner = decoder
    return wrapper


@simd.kernel
def write_deinterleaved(
    llr: simd.Floats3, sources: simd.Indices3, signs: simd.Floats3, ordered: simd.OutFloats2
) -> None:
    if len(signs):
        signed = np.empty(llr.shape, np.float32)
        _multiply(llr, signs, signed)
        llr = signed
    rows, tones = sources.shape[0] * sources.shape[1], sources.shape[2]
    given, places = simd.with_shape(llr, (rows, len(ordered), tones)), simd.with_shape(sources, (rows, tones))
    for lane in range(len(ordered)):
        for place in range(ordered.shape[1]):
            ordered[lane, place] = 0
        for row in range(rows):
            for tone in range(tones):
                ordered[lane, np.uint32(places[row, tone])] += given[row, lane, tone]


@simd.kernel
def write_interleaved(
    ordered: simd.Floats2, sources: simd.Indices3, signs: simd.Floats3, llr: simd.OutFloats3
) -> None:
    rows, (lanes, width), tones = sources.shape[0] * sources.shape[1], ordered.shape, sources.shape[2]
    result, places = simd.with_shape(llr, (rows, lanes, tones)), simd.with_shape(sources, (rows, tones))
    limited = np.empty(width + simd.WIDTH, np.float32)
    for lane in range(lanes):
        simd.copy_into(limited, ordered[lane])
        for start in range(0, width, simd.WIDTH):
            simd.columns(limited, start)[()] = saturated(simd.columns(limited, start)[()])
        for row in range(rows):
            for tone in range(tones):
                result[row, lane, tone] = limited[np.uint32(places[row, tone])]
    if len(signs):
        _multiply(llr, signs, llr)


@simd.inlined
def _multiply(llr: Floats, signs: Floats, product: Floats) -> None:
    tones = signs.shape[2]
    for stream, bit, lane in np.ndindex(len(signs), signs.shape[1], llr.shape[2] // tones):
        for tone in range(tones):
            cell = np.uint64(lane * tones + tone)
            product[stream, bit, cell] = llr[stream, bit, cell] * signs[stream, bit, tone]
