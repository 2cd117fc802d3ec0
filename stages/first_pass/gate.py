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
from streamrx.stages.phy.mac import DELIMITER_BYTES
from streamrx.stages.phy.ppdu import User

_ONE_STREAM, _ONE_STREAM_LDPC, _SEVERAL_STREAMS = -0.11, -0.17, -0.25
"""The least margins of a long frame. They are below zero since one pass has a noisy estimate of the channel,
and only a rough one of the noise. With several streams, its MMSE filter also cancels nothing."""
_LUCK = 1.5
"""Over the root of an MPDU's bits, how much less a short one may do with."""
_RESCUE_GAIN = 0.06
_STRETCH_BYTES = 128
"""Information is averaged over so much of a PSDU: an LDPC codeword at rate 1/2, or a short MPDU."""
_SHORTEST_MPDU = 14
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


def margin_of(lane: Lane, information: Doubles, psdu: bytes) -> float:
    """That of the likeliest MPDU that is not sound in `psdu`, given each symbol's `information_by_symbol`.

    An MPDU is as good as its weakest stretch. Where the delimiters of an A-MPDU are lost, any stretch may
    hold one, so the best counts. Symbols beyond the end of `information` have none.
    """
    user, code = lane.user, lane.user.format.code
    span = -(-8 * _STRETCH_BYTES // code.data_bits)
    totals = np.zeros(user.symbols // user.format.symbols_at_once + 1)
    totals[1 : len(information) + 1] = information
    totals = totals.cumsum()
    best = 0.0
    for start, stop, is_mpdu in _missing(lane, psdu):
        first, last = ((SERVICE_BITS + 8 * byte) // code.data_bits for byte in (start, stop - 1))
        part = totals[first : last + 2]
        size = min(span, len(part) - 1)
        sums = part[size:] - part[:-size]
        best = max(best, float(sums.min() if is_mpdu else sums.max()) / size)
    return best * float(code.rate) / code.data_bits - _rate_of(user)


def _missing(lane: Lane, psdu: bytes) -> Iterator[tuple[int, int, bool]]:
    """The start and end of the bytes of each MPDU that is not sound, and of each gap that may hide some."""
    if not lane.ppdu.aggregation:
        yield 0, len(psdu), True
        return
    position = 0
    for mpdu in lane.ppdu.read_psdu(psdu)[1]:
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
    return payload / (matching.symbols * code.width)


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
