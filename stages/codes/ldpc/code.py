"""The low-density parity-check code, LDPC (19.3.11.7)."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Counts, Floats, Indices
from streamrx.stages.codes.base import BlockDecoder, Code, CompiledBlockDecoder
from streamrx.stages.codes.bits import FILLER, SERVICE_BITS, data_field, psdu_of
from streamrx.stages.codes.last_symbol import minding_the_end
from streamrx.stages.codes.ldpc.codewords import (
    INFORMATION,
    LANE,
    LONGEST_CODEWORD,
    PARITY,
    REPEATED,
    START,
    RateMatching,
    gather,
    is_payload,
    match_rate,
    places_of,
    scatter,
    sent_bits,
    write_words,
)
from streamrx.stages.codes.ldpc.layered import (
    HOLDS,
    RAN,
    CompiledLdpcDecoder,
    LayeredDecoder,
    LdpcDecoder,
    compiled_ldpc_decoder,
    limits_of,
)
from streamrx.stages.codes.ldpc.matrices import BLOCK_COLUMNS, base_matrix, check_sums, with_parity
from streamrx.stages.codes.padding import UNPADDED, Padding, symbols_in
from streamrx.stages.llr import LLR_LIMIT, checked_llrs

_AT_ONCE = 64
"""Codewords in one call of a decoder. Their LLRs then stay in the processor's cache."""

_OutBits2 = Annotated[Bits, simd.writes(np.uint8, 2)]
_Efforts = Annotated[Indices, simd.writes(np.int32, 3)]
_Settled = Annotated[NDArray[np.int8], simd.writes(np.int8, 2)]
_eights = simd.viewer(8)
_match_rate = lru_cache(maxsize=1024)(match_rate)


class LdpcCode(Code):
    """Code order is the bits as they are sent, before the stream parser."""

    name = "ldpc"
    shares_lengths = may_stop_early = True

    def __init__(
        self,
        rate: Fraction,
        sources: Indices,
        *,
        signs: Floats | None = None,
        symbols: int = 1,
        padding: Padding = UNPADDED,
    ) -> None:
        width = int(np.count_nonzero(np.bincount(sources.ravel())))
        super().__init__(rate, sources, width, signs=signs, symbols=symbols, padding=padding)
        self.quarter_width = int(padding.quarter_bits / rate)
        self.look_ahead = -(-LONGEST_CODEWORD // self.width)

    def matching(self, length: int) -> RateMatching:
        """The codewords for a PSDU of `length` bytes."""
        return _match_rate(self, length)

    def symbol_count(self, length: int) -> int:
        return symbols_in(self.quarters(length))

    def quarters(self, length: int) -> int:
        return self.matching(length).quarters

    def adds_symbol(self, length: int) -> bool:
        """Whether the frame has one more symbol, or quarter, than its payload needs, to puncture less."""
        return self.matching(length).adds_symbol

    def encode(self, psdu: bytes, scrambler_seed: int, service: int = 0) -> Bits:
        matching = self.matching(len(psdu))
        places, k = places_of(matching), matching.information_size
        information = np.zeros((len(places), k), np.uint8)
        field = data_field(psdu, information.size - matching.shortened, scrambler_seed, service)
        information[is_payload(places, k)] = field
        words = with_parity(base_matrix(matching.size, self.rate), information)
        return self.spread(sent_bits(words, places, k), len(psdu), FILLER)

    def determined(self, is_known: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The information bits alone."""
        matching = self.matching(length := (len(is_known) - SERVICE_BITS) // 8)
        places, k = places_of(matching), matching.information_size
        words, payload = np.zeros((len(places), matching.size), np.uint8), is_payload(places, k)
        words[:, :k][payload] = np.r_[is_known, np.ones(payload.sum() - len(is_known), bool)]
        return self.spread(sent_bits(words, places, k), length, 0).astype(bool)

    def decoder(self, chosen: type, lengths: Sequence[int]) -> BlockDecoder:
        kind = chosen if issubclass(chosen, LdpcDecoder) else LayeredDecoder
        return minding_the_end(_ByCodeword(self, lengths, kind))

    def edge_size_for(self, chosen: type) -> int:
        """Decoders that skip hand on each bit: as +1 or -1 if its codeword's checks hold, and else as 0."""
        return self.width * limits_of(chosen).skips

    def most_efforts(self, chosen: type, length: int, is_last: bool) -> Indices:
        matching, limits = self.matching(length), limits_of(chosen)
        codewords = np.bincount(
            places_of(matching)[:, START] // self.width, minlength=self.symbol_count(length)
        )
        return np.outer(codewords, [1, limits.iterations + limits.final_iterations * is_last]).astype(
            np.int32
        )

    def decide(self, llr: Floats, length: int, kind: type[LdpcDecoder] = LayeredDecoder) -> bytes:
        if not llr.size or llr.size % self.width:
            raise ValueError(f"{llr.size} LLRs are not whole symbols of {self.width}")
        matching, llr = self.matching(length), self.closed_up(llr.ravel(), length)
        places = places_of(matching)
        places = places[places[:, START] < llr.size]
        words = np.empty((len(places), matching.size), np.uint8)
        decoder = _decoder_for(kind, matching.size, self.rate)
        _decide_rows(decoder, llr, places, words, np.arange(len(places)))
        return _psdu_in(words, places, matching.information_size, length)


@lru_cache(maxsize=8)  # Every decoder of a batch asks.
def _places_by_size(code: LdpcCode, lengths: tuple[int, ...]) -> dict[int, tuple[Indices, Indices]]:
    """A batch's codewords in the order of their starts, and by symbol the first that is not before it."""
    matchings = [code.matching(length) for length in lengths]
    edges = np.arange(max(map(code.symbol_count, lengths)) + 1) * code.width
    groups = {}
    for size in {matching.size for matching in matchings}:
        places = np.vstack(
            [places_of(each, lane) for lane, each in enumerate(matchings) if each.size == size]
        )
        places = places[np.argsort(places[:, START], kind="stable")]
        groups[size] = places, np.searchsorted(places[:, START], edges).astype(np.int32)
    return groups


class _Tally(simd.Struct):
    """What the decoder of a batch has done so far."""

    efforts: _Efforts
    """As in `BlockDecoder`."""
    settled: _Settled
    """If it skips, for each lane and each bit: the edge that it has handed on, or 1 where it will hand on."""


class _EqualCodewords(simd.Struct):
    """A batch's codewords of one size."""

    size: int
    k: int
    places: simd.Indices2
    firsts: simd.Indices1
    decoder: CompiledLdpcDecoder
    signs: _OutBits2
    """The a posteriori bits, packed, so that `decide` need not decode again what has converged."""
    skipped: simd.OutBits1

    def __init__(
        self, kind: type[LdpcDecoder], size: int, rate: Fraction, places: Indices, firsts: Indices
    ) -> None:
        self.size, self.k, self.places, self.firsts = size, int(size * rate), places, firsts
        self.decoder, self.skipped = _decoder_for(kind, size, rate), np.zeros(len(places), np.uint8)
        self.signs = np.zeros((len(places), size // 8), np.uint8)

    @simd.method
    def decode(
        self,
        symbol: int,
        llr: simd.Floats2,
        origin: int,
        edge: simd.Floats2,
        ring: simd.OutFloats2,
        tally: _Tally,
    ) -> None:
        """Those that start in this symbol. A lane that `llr` lacks has a frame that was cut short."""
        row, stop = self.firsts[symbol], self.firsts[symbol + 1]
        while row < stop:
            rows, places, count = (
                np.empty(_AT_ONCE, np.int64),
                np.empty((_AT_ONCE, self.places.shape[1]), np.int32),
                0,
            )
            while row < stop and count < _AT_ONCE:
                rows[count] = row
                simd.copy_into(places[count], self.places[row])
                lane, start = self.places[row, LANE], self.places[row, START]
                self.skipped[row] = lane < len(edge) and edge.shape[1] and edge[lane, start - origin] != 0
                count, row = count + (lane < len(llr) and not self.skipped[row]), row + 1
            if count:
                words, extrinsic = (
                    np.empty((count, self.size), np.float32),
                    np.empty((count, self.size), np.float32),
                )
                write_words(llr, origin, places[:count], self.k, words)
                outcomes = np.empty((count, 2), np.int64)
                self.decoder.write(words, extrinsic, outcomes)
                scatter(extrinsic, words, llr, origin, places[:count], self.k, ring)
                for word in range(count):
                    _count(tally, symbol, places[word], outcomes[word])
                    signs = self.signs[rows[word]]
                    for octet in range(len(signs)):
                        signs[octet] = simd.packed(
                            _eights(extrinsic, 8 * octet)[word] > -_eights(words, 8 * octet)[word]
                        )


@simd.inlined
def _count(tally: _Tally, symbol: int, place: Indices, outcome: Counts) -> None:
    tally.efforts[symbol, place[LANE], 0] += 1
    tally.efforts[symbol, place[LANE], 1] += outcome[RAN]
    if outcome[HOLDS] and len(tally.settled):
        for bit in range(place[START], place[START] + place[INFORMATION] + place[PARITY] + place[REPEATED]):
            tally.settled[place[LANE], bit] = 1


@simd.inlined
def _hand_on(edge: Floats, settled: NDArray[np.int8], extrinsic: Floats, new_edge: Floats) -> None:
    """For one symbol of each lane: the bits that were settled before stand, and those of now join them."""
    for lane in range(len(extrinsic)):
        for bit in range(extrinsic.shape[1]):
            if lane < len(edge) and edge[lane, bit]:
                settled[lane, bit], extrinsic[lane, bit] = 1, edge[lane, bit] * LLR_LIMIT
            settled[lane, bit] *= 1 if extrinsic[lane, bit] > 0 else -1
            new_edge[lane, bit] = settled[lane, bit]


class _ByCodeword(CompiledBlockDecoder):
    """Decodes each codeword at the symbol in which it starts, and holds the results for the symbols after."""

    width: int
    short: _EqualCodewords | None
    medium: _EqualCodewords | None
    long: _EqualCodewords | None
    ahead: simd.OutFloats2
    """A ring of extrinsic LLRs for each lane, as far as its decoded codewords reach."""
    tally: _Tally

    def __init__(self, code: LdpcCode, lengths: Sequence[int], kind: type[LdpcDecoder]) -> None:
        super().__init__(code, lengths)
        by_size = _places_by_size(code, tuple(lengths))
        self._groups = {size: _EqualCodewords(kind, size, code.rate, *each) for size, each in by_size.items()}
        self.short, self.medium, self.long = (self._groups.get(n * LONGEST_CODEWORD // 3) for n in (1, 2, 3))
        longest = max(int(places[:, INFORMATION:].sum(axis=1).max()) for places, _ in by_size.values())
        self.width = code.width
        self.ahead = np.zeros((len(lengths), (longest // code.width + 2) * code.width), np.float32)
        self.tally, symbols = _Tally(), len(next(iter(by_size.values()))[1]) - 1
        self.tally.efforts = self.efforts = np.zeros((symbols, len(lengths), 2), np.int32)
        if code.edge_size_for(kind):
            self.tally.settled = np.zeros((len(lengths), symbols * code.width), np.int8)

    @simd.method
    def write(
        self,
        first: int,
        llr: simd.Floats2,
        edge: simd.Floats2,
        extrinsic: simd.OutFloats2,
        new_edge: simd.OutFloats2,
    ) -> None:
        width, ahead = self.width, self.ahead
        for n in range(extrinsic.shape[1] // width):
            for group in (self.short, self.medium, self.long):
                if group:
                    group.decode(first + n, llr, first * width, edge, ahead, self.tally)
            for lane in range(len(llr)):
                start = (first + n) * width % ahead.shape[1]
                simd.copy_into(extrinsic[lane, n * width : (n + 1) * width], ahead[lane, start:])
        if new_edge.shape[1]:
            _hand_on(edge, self.tally.settled[:, first * width :], extrinsic, new_edge)

    def decide(self, llr: Floats, lane: int) -> bytes:
        llr = self.code.closed_up(llr, self.lengths[lane])
        group = next(group for group in self._groups.values() if lane in group.places[:, LANE])
        rows = np.flatnonzero((group.places[:, LANE] == lane) & (group.places[:, START] < llr.size))
        places, words = group.places[rows], np.unpackbits(group.signs[rows], axis=1, bitorder="little")
        places[:, LANE] = 0
        skipped = group.skipped[rows] != 0
        if skipped.any():
            words[skipped] = gather(self.tally.settled[lane], places[skipped], group.k, group.size) > 0
        if group.decoder.final_iterations:
            failed = np.flatnonzero(check_sums(group.decoder.base, words).any(axis=(1, 2)) & ~skipped)
            ran = _decide_rows(group.decoder, llr, places, words, failed)
            np.add.at(self.tally.efforts[:, lane, 1], places[failed, START] // self.width, ran)
        return _psdu_in(words, places, group.k, self.lengths[lane])


def _decoder_for(kind: type[LdpcDecoder], size: int, rate: Fraction) -> CompiledLdpcDecoder:
    code = base_matrix(size, rate), size // BLOCK_COLUMNS
    return compiled_ldpc_decoder(kind(*code), *code)


def _decide_rows(
    decoder: CompiledLdpcDecoder, llr: Floats, places: Indices, words: Bits, undecided: NDArray[np.intp]
) -> Indices:
    """Set those rows of one frame's `words` from its LLRs. Returns the iterations that each took."""
    n, ran = words.shape[1], np.empty(len(undecided), np.int32)
    k = n - len(decoder.base) * decoder.z
    for first in range(0, len(undecided), _AT_ONCE):
        rows = undecided[first : first + _AT_ONCE]
        bits, ran[first : first + _AT_ONCE] = decoder.decide_and_count(gather(llr, places[rows], k, n))
        words[rows] = checked_llrs(bits, (len(rows), n)) != 0
    return ran


def _psdu_in(words: Bits, places: Indices, k: int, length: int) -> bytes:
    return psdu_of(words[:, :k][is_payload(places, k)], length)
