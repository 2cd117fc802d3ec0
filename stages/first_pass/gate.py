"""Whether a frame that has failed is worth another attempt, by the information in its LLRs.

No code decodes bits that carry less information than its rate. The *margin* is the excess, in bits for each
coded bit. A retry can raise it by only so much, so a frame that is too far below stays lost.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Doubles, Floats
from streamrx.stages.burst import Lane
from streamrx.stages.codes.bits import SERVICE_BITS
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.codes.padding import places_in
from streamrx.stages.phy.mac import DELIMITER_BYTES, find_mpdus
from streamrx.stages.phy.ppdu import User

_ONE_STREAM, _ONE_STREAM_LDPC, _SEVERAL_STREAMS = -0.1, -0.16, -0.24
"""The least margins of a long frame. They are below zero since one pass has a noisy estimate of the channel,
and only a rough one of the noise. With several streams, its MMSE filter also cancels nothing."""
_LUCK = 2.0
"""Over the root of an MPDU's bits, how much less a short one may do with."""
_RESCUE_GAIN = 0.06
_BEYOND_CAPACITY, _LUCK_OF_BLOCK_PASS = 0.22, 3.0
"""For the block pass's margin, which is as with a known channel. The convolutional code needs that share of
its redundancy more than capacity does."""
HIGHEST_BLOCK_MARGIN = _BEYOND_CAPACITY / 2
"""A frame with more is never out of reach."""
_STRETCH_BYTES = 128
"""Information is averaged over so much of a PSDU: an LDPC codeword at rate 1/2, or a short MPDU."""
_SHORTEST_MPDU = 14
_MOST_HIDDEN = 4
"""MPDUs in a row that are nearly sound, yet show no delimiter."""
_LONG_AGGREGATE = 2048
"""Bytes. A shorter A-MPDU may have short MPDUs, of which the block pass shows no delimiter."""
_CERTAIN = 20.0
"""An LLR that carries a whole bit, to within rounding."""


class Result(NamedTuple):
    """Of one pass."""

    psdu: bytes
    margin: float
    """The mean information of a coded bit, less the code rate, where that decides: see `margin_of`."""


def is_worth_retrying(lane: Lane, result: Result, rescue: bool = False) -> bool:
    """Whether iterations, followed by a `rescue` if there is one, may gain an MPDU that the pass missed."""
    return result.margin >= least_margin(lane, rescue)


def least_margin(lane: Lane, rescue: bool = False) -> float:
    """Below this, a retry as good as never wins. tools/sweeps/gate.py measures what that costs."""
    user, format = lane.user, lane.user.format
    if format.streams > 1:
        least = _SEVERAL_STREAMS
    else:
        least = _ONE_STREAM_LDPC if isinstance(format.code, LdpcCode) else _ONE_STREAM
    shortest = min(user.length, _STRETCH_BYTES) if lane.ppdu.aggregation else user.length
    return least - _LUCK / math.sqrt(SERVICE_BITS + 8 * shortest) - _RESCUE_GAIN * rescue


def least_block_margin(lane: Lane, psdu: bytes, rescue: bool = False) -> float:
    """As `least_margin`, for the block pass's margin and PSDU. With one stream it can be much stricter."""
    user, format = lane.user, lane.user.format
    if format.streams > 1:
        return least_margin(lane, rescue)
    rate, shortest = (
        _rate_of(user),
        min((size for size, *_ in _likely_mpdus(lane, psdu)), default=user.length),
    )
    if lane.ppdu.aggregation and user.length < _LONG_AGGREGATE:
        shortest = min(shortest, _STRETCH_BYTES // 2)
    # That margin is over the nominal rate.
    least = (
        rate - float(format.code.rate) if isinstance(format.code, LdpcCode) else _BEYOND_CAPACITY * (1 - rate)
    )
    return least - _LUCK_OF_BLOCK_PASS / math.sqrt(SERVICE_BITS + 8 * shortest) - _RESCUE_GAIN * rescue


def margin_of(lane: Lane, information: Doubles, psdu: bytes) -> float:
    """That of the likeliest MPDU that is not sound in `psdu`, given each symbol's `information_by_symbol`.

    An MPDU is as good as its weakest stretch. Where the delimiters of an A-MPDU are lost, any stretch may
    hold one, so the best counts. Symbols beyond the end of `information` have none.
    """
    means, best = _Means(lane.user, information), 0.0
    for start, stop, is_mpdu in _missing(lane, psdu):
        stretches = means.over(_STRETCH_BYTES, start, stop)
        best = max(best, float(stretches.min() if is_mpdu else stretches.max()))
    return best - _rate_of(lane.user)


def least_doubt(lane: Lane, information: Doubles, psdu: bytes) -> float:
    """How far from sound the nearest missing MPDU is, by a decoder's a posteriori `information`.

    It is what a coded bit lacks, times the root of the MPDU's bytes: a short one needs less luck. `psdu` must
    be a decision from the same LLRs.
    """
    means = _Means(lane.user, information)
    doubts = (
        (1 - float(means.over(size, start, stop).max())) * math.sqrt(size)
        for size, start, stop in _likely_mpdus(lane, psdu)
    )
    return min(doubts, default=math.inf)


def _likely_mpdus(lane: Lane, psdu: bytes) -> Iterator[tuple[int, int, int]]:
    """For each part that is `_missing`: how long an MPDU in it may be taken to be, and its start and end.

    Most MPDUs within reach show their delimiters, so those in a gap are taken to be no shorter than the
    shortest that does.
    """
    missing = list(_missing(lane, psdu))
    shortest = min((stop - start for start, stop, is_mpdu in missing if is_mpdu), default=0)
    for start, stop, is_mpdu in missing:
        size = stop - start
        yield (
            size if is_mpdu else min(size, shortest or max(size // _MOST_HIDDEN, _SHORTEST_MPDU)),
            start,
            stop,
        )


class _Means:
    """The mean information of a coded bit, in stretches of whole symbols."""

    def __init__(self, user: User, information: Doubles) -> None:
        self._data_bits = user.format.code.data_bits
        by_symbol = np.zeros(user.symbols // user.format.symbols_at_once + 1)
        by_symbol[1 : len(information) + 1] = information
        self._totals = by_symbol.cumsum() * (float(user.format.code.rate) / self._data_bits)

    def over(self, size: int, start: int, stop: int) -> Doubles:
        """For each stretch of about `size` bytes that lies between those two of the PSDU."""
        first, last = ((SERVICE_BITS + 8 * byte) // self._data_bits for byte in (start, stop - 1))
        totals = self._totals[first : last + 2]
        symbols = min(-(-8 * size // self._data_bits), len(totals) - 1)
        return np.asarray((totals[symbols:] - totals[:-symbols]) / symbols)


def _missing(lane: Lane, psdu: bytes) -> Iterator[tuple[int, int, bool]]:
    """The start and end of the bytes of each MPDU that is not sound, and of each gap that may hide some."""
    if not lane.ppdu.aggregation:
        yield 0, len(psdu), True
        return
    position = 0
    for mpdu in find_mpdus(psdu, True, lane.ppdu.phy.has_vht_framing)[0]:
        if mpdu.offset - position >= _SHORTEST_MPDU + 2 * DELIMITER_BYTES:
            yield position, mpdu.offset, False
        position = mpdu.offset + mpdu.length
        if not mpdu.fcs_ok:
            yield mpdu.offset, position, True
    if len(psdu) - position >= _SHORTEST_MPDU + DELIMITER_BYTES or not position:
        yield position, len(psdu), False


def _rate_of(user: User) -> float:
    """Shortening, puncturing and repetition take LDPC's far from the nominal one in a short frame."""
    code = user.format.code
    if not isinstance(code, LdpcCode):
        return float(code.rate)
    matching = code.matching(user.length)
    payload = matching.codewords * matching.information_size - matching.shortened
    return payload / places_in(code, matching.quarters)


def information_by_symbol(llr: Floats) -> Doubles:
    """In bits, (symbols,), of LLRs (symbols, width) in code order."""
    totals = np.empty(len(llr))
    _add_information(llr, totals)
    return totals


@simd.inlined
def information(llr: simd.Vector) -> simd.Vector:
    """In bits, if the LLR is true to its word: 1 - H(p), with p = 1 / (1 + exp|LLR|) its chance of error."""
    size = min(simd.magnitude(llr), _CERTAIN)
    odds = simd.decay(size)
    entropy = simd.log_sum(simd.filled(0.0), -size) + size * odds / (1 + odds)
    return 1 - entropy * (1 / math.log(2))


@simd.kernel
def _add_information(llr: simd.Floats2, totals: simd.OutDoubles1) -> None:
    symbols, width = llr.shape
    whole = width - width % simd.WIDTH
    rest = np.zeros(simd.WIDTH, np.float32)
    for symbol in range(symbols):
        for place in range(whole, width):
            rest[place - whole] = llr[symbol, place]
        total = information(simd.columns(rest, 0)[()])
        for start in range(0, whole, simd.WIDTH):
            total += information(simd.columns(llr, start)[symbol])
        totals[symbol] = simd.sum_of(total)
