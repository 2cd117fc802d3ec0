"""How LDPC codewords are fitted to a frame's symbols (19.3.11.7.5), and where their bits then lie.

A codeword sends its information bits, then its parity bits, and then both again from the start for as many
bits as are repeated. A table of places has a row for each codeword.
"""

from fractions import Fraction
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Floats, Indices
from streamrx.stages.llr import LLR_LIMIT

LONGEST_CODEWORD = 1944
LANE, START, INFORMATION, PARITY, REPEATED = range(5)
"""The columns of a table of places."""

_Places = Annotated[Indices, simd.reads(np.int32, 2)]


class RateMatching(NamedTuple):
    """One frame's codewords. The counts of bits are totals over the frame."""

    rate: Fraction
    symbols: int
    """N_SYM, with the added symbol."""
    adds_symbol: bool
    codewords: int
    """N_CW."""
    size: int
    """L_LDPC: a codeword's bits."""
    shortened: int
    punctured: int
    repeated: int

    @property
    def information_size(self) -> int:
        return int(self.size * self.rate)

    def shares(self) -> tuple[Indices, Indices, Indices]:
        """How many information, parity and repeated bits each codeword sends, in that order."""
        return (
            self.information_size - self._shared_out(self.shortened),
            self.size - self.information_size - self._shared_out(self.punctured),
            self._shared_out(self.repeated),
        )

    def _shared_out(self, total: int) -> Indices:
        each, remainder = divmod(total, self.codewords)
        return (each + (np.arange(self.codewords) < remainder)).astype(np.int32)


def match_rate(payload: int, rate: Fraction, width: int) -> RateMatching:
    """For N_pld = `payload` bits, in symbols of N_CBPS = `width` bits. An STBC pair counts as one symbol."""
    symbols = -(-payload // int(width * rate))
    available = symbols * width
    codewords, size = _codewords(payload, available, rate)
    parity = int(codewords * size * (1 - rate))
    shortened = codewords * size - parity - payload
    punctured = max(0, payload + parity - available)
    adds_symbol = 10 * punctured > 3 * parity or (
        10 * punctured > parity and 10 * shortened * (1 - rate) < 12 * punctured * rate
    )
    symbols += adds_symbol
    spare = symbols * width - payload - parity
    return RateMatching(rate, symbols, adds_symbol, codewords, size, shortened, max(0, -spare), max(0, spare))


def _codewords(payload: int, available: int, rate: Fraction) -> tuple[int, int]:
    """N_CW and L_LDPC (Table 19-16)."""
    room = (available - payload) / (1 - rate)
    if available <= 648:
        return 1, 1296 if room >= 912 else 648
    if available <= 1296:
        return 1, 1944 if room >= 1464 else 1296
    if available <= 1944:
        return 1, 1944
    if available <= 2592:
        return 2, 1944 if room >= 2916 else 1296
    return -(-payload // int(1944 * rate)), 1944


def places_of(matching: RateMatching, lane: int = 0) -> Indices:
    """The table (codewords, 5) of one frame."""
    places = np.empty((matching.codewords, 5), np.int32)
    places[:, INFORMATION], places[:, PARITY], places[:, REPEATED] = matching.shares()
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


def gather(llr: Floats, origin: int, places: Indices, k: int, n: int) -> Floats:
    """Read-only LLRs (codewords, n), from `llr` (lanes, bits), which begins at the frame's bit `origin`."""
    words = np.empty((len(places), n), np.float32)
    if not _gather(llr, origin, places, k, words):
        raise ValueError(f"a codeword lies outside the LLRs of shape {llr.shape} from bit {origin}")
    words.flags.writeable = False
    return words


@simd.kernel
def _gather(llr: simd.Floats2, origin: int, places: _Places, k: int, words: simd.OutFloats2) -> bool:
    for word in range(len(places)):
        lane, start = places[word, LANE], places[word, START] - origin
        information, parity = places[word, INFORMATION], places[word, PARITY]
        distinct = information + parity
        end = start + distinct + places[word, REPEATED]
        if lane >= len(llr) or start < 0 or end > llr.shape[1]:
            return False
        for i in range(information, k):
            words[word, np.uint64(i)] = -LLR_LIMIT
        for i in range(k + parity, words.shape[1]):
            words[word, np.uint64(i)] = 0
        for i in range(information):
            words[word, i] = llr[lane, np.uint64(start + i)]
        for i in range(parity):
            words[word, np.uint64(k + i)] = llr[lane, np.uint64(start + information + i)]
        for copy in range(start + distinct, end, distinct):
            for i in range(min(distinct, end - copy)):
                words[word, i if i < information else k + i - information] += llr[lane, copy + i]
    return True


@simd.kernel
def scatter(
    extrinsic: simd.Floats2,
    words: simd.Floats2,
    llr: simd.Floats2,
    origin: int,
    places: _Places,
    k: int,
    out: simd.OutFloats2,
) -> None:
    """Write the `extrinsic` LLRs of `words` to `out`, shaped as `llr`. `gather` has checked the places.

    Each copy of a repeated bit also learns what the other copies said.
    """
    for word in range(len(places)):
        lane, start = places[word, LANE], places[word, START] - origin
        information, parity = places[word, INFORMATION], places[word, PARITY]
        distinct = information + parity
        end = start + distinct + places[word, REPEATED]
        for copy in range(start, end, distinct):
            for sent, first, count in (
                (copy, np.int64(0), np.int64(information)),
                (copy + information, k, np.int64(parity)),
            ):
                for i in range(min(count, end - sent)):
                    bit, place = np.uint64(first + i), np.uint64(sent + i)
                    out[lane, place] = extrinsic[word, bit] + (words[word, bit] - llr[lane, place])
