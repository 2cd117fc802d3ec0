"""The low-density parity-check code, LDPC (19.3.11.7)."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Floats, Indices
from streamrx.stages.codes.base import BlockDecoder, Code, payload_bits
from streamrx.stages.codes.bits import SERVICE_BITS, data_field, psdu_of
from streamrx.stages.codes.ldpc.codewords import (
    LANE,
    LONGEST_CODEWORD,
    START,
    RateMatching,
    gather,
    is_payload,
    match_rate,
    places_of,
    scatter,
    sent_bits,
)
from streamrx.stages.codes.ldpc.layered import LayeredDecoder, LdpcDecoder
from streamrx.stages.codes.ldpc.matrices import BLOCK_COLUMNS, base_matrix, check_sums, with_parity
from streamrx.stages.llr import checked_llrs

_AT_ONCE = 64
"""Codewords in one call of a decoder. Their LLRs then stay in the processor's cache."""

_match_rate = lru_cache(maxsize=1024)(match_rate)


class LdpcCode(Code):
    """Code order is the bits as they are sent, before the stream parser."""

    name = "ldpc"
    shares_lengths = may_stop_early = True

    def __init__(self, rate: Fraction, sources: Indices, *, fills_symbols: bool) -> None:
        super().__init__(rate, sources, width=int(np.count_nonzero(np.bincount(sources.ravel()))))
        self.fills_symbols = fills_symbols
        self.look_ahead = -(-LONGEST_CODEWORD // self.width)

    def matching(self, length: int) -> RateMatching:
        """The codewords for a PSDU of `length` bytes."""
        return _match_rate(payload_bits(self, length), self.rate, self.width)

    def symbol_count(self, length: int) -> int:
        return self.matching(length).symbols

    def adds_symbol(self, length: int) -> bool:
        """Whether the frame has one more symbol than its payload needs, to puncture less."""
        return self.matching(length).adds_symbol

    def encode(self, psdu: bytes, scrambler_seed: int, service: int = 0) -> Bits:
        matching = self.matching(len(psdu))
        places, k = places_of(matching), matching.information_size
        information = np.zeros((len(places), k), np.uint8)
        field = data_field(psdu, information.size - matching.shortened, scrambler_seed, service)
        information[is_payload(places, k)] = field
        words = with_parity(base_matrix(matching.size, self.rate), information)
        return sent_bits(words, places, k).reshape(-1, self.width)

    def determined(self, is_known: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The information bits alone."""
        matching = self.matching((len(is_known) - SERVICE_BITS) // 8)
        places, k = places_of(matching), matching.information_size
        words, payload = np.zeros((len(places), matching.size), np.uint8), is_payload(places, k)
        words[:, :k][payload] = np.r_[is_known, np.ones(payload.sum() - len(is_known), bool)]
        return sent_bits(words, places, k).reshape(-1, self.width).astype(bool)

    def decoder(self, chosen: type, lengths: Sequence[int]) -> BlockDecoder:
        return _ByCodeword(self, lengths, chosen if issubclass(chosen, LdpcDecoder) else LayeredDecoder)

    def decide(self, llr: Floats, length: int, kind: type[LdpcDecoder] = LayeredDecoder) -> bytes:
        if not llr.size or llr.size % self.width:
            raise ValueError(f"{llr.size} LLRs are not whole symbols of {self.width}")
        matching = self.matching(length)
        places = places_of(matching)
        places = places[places[:, START] < llr.size]
        words = np.empty((len(places), matching.size), np.uint8)
        decoder = _decoder_for(kind, matching.size, self.rate)
        return _finish(decoder, llr, length, places, words, np.arange(len(places)))


class _EqualCodewords(NamedTuple):
    """A batch's codewords of one size."""

    size: int
    k: int
    places: Indices
    """In the order of their starts."""
    firsts: list[int]
    """For each symbol and the frame's end, the first codeword that starts there or later."""


@lru_cache(maxsize=8)
def _groups(code: LdpcCode, lengths: tuple[int, ...]) -> list[_EqualCodewords]:
    matchings = [code.matching(length) for length in lengths]
    edges = np.arange(max(matching.symbols for matching in matchings) + 1) * code.width
    groups = []
    for size in {matching.size for matching in matchings}:
        places = np.vstack(
            [places_of(each, lane) for lane, each in enumerate(matchings) if each.size == size]
        )
        places = places[np.argsort(places[:, START], kind="stable")]
        firsts = np.searchsorted(places[:, START], edges).tolist()
        groups.append(_EqualCodewords(size, int(size * code.rate), places, firsts))
    return groups


class _ByCodeword(BlockDecoder):
    """Decodes each codeword at the symbol in which it starts, and holds the results for the symbols after."""

    def __init__(self, code: LdpcCode, lengths: Sequence[int], kind: type[LdpcDecoder]) -> None:
        super().__init__(code, lengths)
        self._groups = _groups(code, tuple(lengths))
        self._decoders = {group.size: _decoder_for(kind, group.size, code.rate) for group in self._groups}
        self._signs = {g.size: np.zeros((len(g.places), g.size // 8), np.uint8) for g in self._groups}
        """The a posteriori bits, packed, so that `decide` need not decode again what has converged."""
        self._ahead: Floats = np.empty((len(lengths), 0), np.float32)
        """Extrinsic LLRs from the next symbol on, as far as each lane's decoded codewords reach."""

    def decode(self, symbols: range, llr: Floats, edge: Floats | None) -> tuple[Floats, None]:
        ahead, width = self._ahead[: len(llr)], self.code.width
        if due := list(self._starting_in(symbols, len(llr))):
            origin = symbols.start * width
            reach = max(_end_of(group.places[rows]) for group, rows in due) - origin
            llr = _erased_up_to(llr, max(reach, ahead.shape[1]))
            ahead = np.empty_like(llr)
            ahead[:, : self._ahead.shape[1]] = self._ahead[: len(llr)]
            for group, rows in due:
                places = group.places[rows]
                words = gather(llr, origin, places, group.k, group.size)
                extrinsic = checked_llrs(self._decoders[group.size].decode(words), words.shape)
                scatter(extrinsic, words, llr, origin, places, group.k, ahead)
                self._signs[group.size][rows] = np.packbits(extrinsic > -words, axis=1)
        self._ahead = ahead[:, len(symbols) * width :]
        return ahead[:, : len(symbols) * width], None

    def decide(self, llr: Floats, lane: int) -> bytes:
        group = next(group for group in self._groups if lane in group.places[:, LANE])
        rows = np.flatnonzero((group.places[:, LANE] == lane) & (group.places[:, START] < llr.size))
        decoder = self._decoders[group.size]
        places, words = group.places[rows], np.unpackbits(self._signs[group.size][rows], axis=1)
        places[:, LANE] = 0
        failed = np.flatnonzero(check_sums(decoder.base, words).any(axis=(1, 2)))
        return _finish(decoder, llr, self.lengths[lane], places, words, failed)

    def _starting_in(self, symbols: range, lanes: int) -> Iterator[tuple[_EqualCodewords, NDArray[np.intp]]]:
        """In the first `lanes`. Any in the others are of frames that were cut short."""
        for group in self._groups:
            start, end = group.firsts[symbols.start], group.firsts[symbols.stop]
            if start < end:
                rows = start + np.flatnonzero(group.places[start:end, LANE] < lanes)
                yield from (
                    (group, rows[first : first + _AT_ONCE]) for first in range(0, len(rows), _AT_ONCE)
                )


def _end_of(places: Indices) -> int:
    """One past the last bit that these codewords send."""
    return int(places[:, START:].sum(axis=1).max())


def _erased_up_to(llr: Floats, bits: int) -> Floats:
    """(lanes, at least so many `bits`), for a codeword that was cut short."""
    missing = bits - llr.shape[1]
    return np.ascontiguousarray(np.pad(llr, ((0, 0), (0, missing))) if missing > 0 else llr, np.float32)


def _decoder_for(kind: type[LdpcDecoder], size: int, rate: Fraction) -> LdpcDecoder:
    return kind(base_matrix(size, rate), size // BLOCK_COLUMNS)


def _finish(
    decoder: LdpcDecoder, llr: Floats, length: int, places: Indices, words: Bits, undecided: NDArray[np.intp]
) -> bytes:
    """One frame's PSDU, once the `undecided` rows of its `words` have been decided from its LLRs."""
    n = words.shape[1]
    k = n - len(decoder.base) * decoder.z
    llr = _erased_up_to(llr.reshape(1, -1), _end_of(places[-1:]))
    for first in range(0, len(undecided), _AT_ONCE):
        rows = undecided[first : first + _AT_ONCE]
        bits = decoder.decide(gather(llr, 0, places[rows], k, n))
        words[rows] = checked_llrs(bits, (len(rows), n)) != 0
    return psdu_of(words[:, :k][is_payload(places, k)], length)
