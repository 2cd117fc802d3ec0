"""How LDPC codewords are fitted to a frame's symbols (19.3.11.7.5), and where their bits then lie.

A codeword sends its information bits, then its parity bits, and then both again from the start for as many
bits as are repeated. A table of places has a row for each codeword.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Floats, Indices
from streamrx.stages.codes.padding import OWN_RULE, filled_quarters, least_step, payload_bits, places_in
from streamrx.stages.llr import LLR_LIMIT

LONGEST_CODEWORD = 1944
LANE, START, INFORMATION, PARITY, REPEATED = range(5)
"""The columns of a table of places."""


class RateMatching(NamedTuple):
    """One frame's codewords. The counts of bits are totals over the frame."""

    information_size: int
    """Of a codeword, with the shortened bits."""
    quarters: int
    """As in `padding`, with any that are added."""
    adds_symbol: bool
    """Or in HE, a quarter."""
    codewords: int
    """N_CW."""
    size: int
    """L_LDPC: a codeword's bits."""
    shortened: int
    punctured: int
    repeated: int


@simd.shared
def match_rate(code: Any, length: int) -> RateMatching:
    """For a PSDU of `length` bytes. `code` is as in `padding`."""
    payload, quarters, rate = payload_bits(code, length), filled_quarters(code, length), code.rate
    available = places_in(code, quarters)
    codewords, size = _codewords(payload, available, rate)
    k = size * rate.numerator // rate.denominator
    parity, shortened = codewords * (size - k), codewords * k - payload
    punctured = max(0, payload + parity - available)
    adds_symbol = 10 * punctured > 3 * parity or (
        10 * punctured > parity and 10 * shortened * (size - k) < 12 * punctured * k
    )
    if code.padding.extra != OWN_RULE:
        adds_symbol = code.padding.extra != 0
    quarters += adds_symbol * least_step(code)
    spare = places_in(code, quarters) - payload - parity
    return RateMatching(k, quarters, adds_symbol, codewords, size, shortened, max(0, -spare), max(0, spare))


@simd.shared
def _codewords(payload: int, available: int, rate: Fraction) -> tuple[int, int]:
    """N_CW and L_LDPC (Table 19-16)."""
    room = (available - payload) * rate.denominator // (rate.denominator - rate.numerator)
    if available <= 648:
        return 1, 1296 if room >= 912 else 648
    if available <= 1296:
        return 1, 1944 if room >= 1464 else 1296
    if available <= 1944:
        return 1, 1944
    if available <= 2592:
        return 2, 1944 if room >= 2916 else 1296
    return -(-payload // (1944 * rate.numerator // rate.denominator)), 1944


@simd.shared
def shares(matching: RateMatching, word: Any) -> tuple[Any, Any, Any]:
    """How many information, parity and repeated bits a codeword sends. `word` is its number, or an array."""
    k, count = matching.information_size, matching.codewords
    return (
        k - _share(matching.shortened, count, word),
        matching.size - k - _share(matching.punctured, count, word),
        _share(matching.repeated, count, word),
    )


@simd.shared
def _share(total: int, codewords: int, word: Any) -> Any:
    return total // codewords + (word < total % codewords)


def places_of(matching: RateMatching, lane: int = 0) -> Indices:
    """The table (codewords, 5) of one frame."""
    places = np.empty((matching.codewords, 5), np.int32)
    places[:, INFORMATION], places[:, PARITY], places[:, REPEATED] = shares(matching, np.arange(len(places)))
    sent = places[:, INFORMATION:].sum(axis=1)
    places[:, LANE], places[:, START] = lane, np.cumsum(sent) - sent
    return places


def is_payload(places: Indices, k: int) -> NDArray[np.bool_]:
    """A mask (codewords, k) of the information bits that are not shortened."""
    return np.arange(k, dtype=np.int32) < places[:, INFORMATION, None]


def sent_bits(words: Bits, places: Indices, k: int) -> Bits:
    """One frame's codewords (codewords, n), end to end as they are sent."""
    # Neighbours differ only where the remainder of a share runs out: there are four kinds at most.
    changes = np.flatnonzero(np.diff(places[:, INFORMATION:], axis=0).any(axis=1)) + 1
    runs = []
    for first, run in zip([0, *changes], np.split(words, changes), strict=True):
        information, parity, repeated = places[first, INFORMATION:]
        order = np.resize(np.r_[:information, k : k + parity], information + parity + repeated)
        runs.append(run.take(order, axis=1).ravel())
    return np.concatenate(runs)


def gather(llr: Floats, places: Indices, k: int, n: int) -> Floats:
    """Read-only LLRs (codewords, n), from one frame's."""
    words = np.empty((len(places), n), np.float32)
    write_words(np.ascontiguousarray(llr, np.float32).reshape(1, -1), 0, places, k, words)
    words.flags.writeable = False
    return words


@simd.kernel
def write_words(
    llr: simd.Floats2, origin: int, places: simd.Indices2, k: int, words: simd.OutFloats2
) -> None:
    """From `llr` (lanes, bits), which begins at the frame's bit `origin`. Any bits beyond it are erased."""
    for word in range(len(places)):
        information, parity = places[word, INFORMATION], places[word, PARITY]
        assemble(_sent(llr, origin, places[word]), information, parity, k, -LLR_LIMIT, words[word])


@simd.inlined
def _sent(llr: Floats, origin: int, place: Indices) -> Floats:
    if not (0 <= place[LANE] < len(llr) and place[START] >= origin):
        raise ValueError("a codeword lies outside the LLRs")
    sent = np.empty(place[INFORMATION] + place[PARITY] + place[REPEATED], np.float32)
    simd.copy_into(sent, llr[place[LANE], place[START] - origin :])
    return sent


@simd.inlined
def assemble(sent: Any, information: int, parity: int, k: int, sure_zero: float, word: Floats) -> None:
    """One codeword's LLRs from those of all its `sent` bits. Shortened bits are given as `sure_zero`."""
    for i in range(information, k):
        word[np.uint64(i)] = sure_zero
    for i in range(k + parity, len(word)):
        word[np.uint64(i)] = 0
    for i in range(information):
        word[i] = sent[i]
    for i in range(parity):
        word[np.uint64(k + i)] = sent[np.uint64(information + i)]
    distinct = information + parity
    for copy in range(distinct, len(sent), distinct):
        for i in range(min(distinct, len(sent) - copy)):
            word[i if i < information else k + i - information] += sent[copy + i]


@simd.kernel
def scatter(
    extrinsic: simd.Floats2,
    words: simd.Floats2,
    llr: simd.Floats2,
    origin: int,
    places: simd.Indices2,
    k: int,
    ring: simd.OutFloats2,
) -> None:
    """Write the `extrinsic` LLRs of `words` to their places in their lanes, modulo the ring's length.

    The other arguments are those of `write_words`. Each copy of a repeated bit learns what the others said.
    """
    for word in range(len(places)):
        sent, information, parity = (
            _sent(llr, origin, places[word]),
            places[word, INFORMATION],
            places[word, PARITY],
        )
        for copy in range(0, len(sent), information + parity):
            for start, first, count in (
                (copy, np.int64(0), np.int64(information)),
                (copy + information, k, np.int64(parity)),
            ):
                for i in range(min(int(count), len(sent) - start)):
                    bit, place = np.uint64(first + i), np.uint64(start + i)
                    sent[place] = extrinsic[word, bit] + (words[word, bit] - sent[place])
        lane, start = ring[places[word, LANE]], places[word, START] % ring.shape[1]
        before_the_end = min(len(sent), len(lane) - start)
        simd.copy_into(lane[start : start + before_the_end], sent)
        simd.copy_into(lane[: len(sent) - before_the_end], sent[before_the_end:])
