"""The second half of the block pass: from a frame's soft bits to its bytes, inside a kernel.

    work, code = workspace[0], codes[format]        # from `new_workspace` and `code_row`
    for symbol in range(symbol_count(code, length)):
        for i in range(code.width):                 # `order` is from `soft_order`
            work.soft[symbol * code.width + i] = demapped[order[i]] if order[i] >= 0 else 0
    decode_psdu(code, length, PATIENCE, work, psdu)
    count, is_sound = mac.list_mpdus(psdu[:length], aggregation, vht, rows)

A soft bit is an int8: ln P(1) / P(0) times `SOFT_SCALE`, rounded, and at most `SOFT_LIMIT` in size.
A row of `CODE` also serves as the code in `codes.padding`.
"""

from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits
from streamrx.stages.codes.bcc.byte_viterbi import SPARE_STEPS, decode_octets
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bits import OCTET_PERIODS, PERIOD, SERVICE_BITS, STATE_MASK
from streamrx.stages.codes.ldpc import layered
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.codes.ldpc.codewords import LONGEST_CODEWORD, assemble, match_rate, shares
from streamrx.stages.codes.ldpc.matrices import BLOCK_COLUMNS, base_matrix
from streamrx.stages.codes.padding import Padding, filled_quarters, payload_bits, symbols_in
from streamrx.stages.llr import LLR_LIMIT
from streamrx.stages.phy.format import FrameFormat

SOFT_SCALE = 3.0
"""Steps a nat, for both codes. LLRs that are three times too small cost BCC 0.1 dB, but LDPC over 1 dB."""
SOFT_LIMIT = 63
"""Any int8 is safe. But the Viterbi decoder's metrics stop at 255, and need room for several sure errors."""
PATIENCE = 48
"""For `decode_psdu`: a hard codeword may fail, and the next still has a fair try."""
MOST_STEPS = 1 << 21
"""The data bits that a workspace holds. HE's longest frame at 20 MHz with two streams has 1,560,000."""

_FEWEST_ITERATIONS, _MOST_ITERATIONS = 4, 32
"""Allowed for one LDPC codeword. Two of them cost about what the Viterbi decoder would."""
_SIZES = (648, 1296, 1944)
_RATES = tuple(Fraction(n, n + 1) for n in (1, 2, 3, 5))
_SERVICE_OCTETS = SERVICE_BITS // 8
_ROOM = MOST_STEPS + 4 * SPARE_STEPS

CODE = np.dtype(
    [
        ("width", np.int64),
        ("data_bits", np.int64),
        ("tail_bits", np.int64),
        ("rate", [("numerator", np.int64), ("denominator", np.int64)]),
        ("first_graph", np.int64),  # Where the workspace has the LDPC codes of this rate
        ("quarter_width", np.int64),
        ("padding", [(name, np.int64) for name in Padding._fields]),
        ("is_ldpc", np.bool_),
    ],
    align=True,
)
"""A `Code` as a kernel has it, with the same names. A symbol has `width` soft bits."""
WORKSPACE = np.dtype(
    [
        ("ldpc", layered.SCRATCH),
        ("soft", np.int8, 2 * _ROOM),
        ("costs", np.uint32, _ROOM),
        ("decisions", np.uint64, _ROOM),
        ("word", np.float32, (1, LONGEST_CODEWORD)),
        ("octets", np.uint8, _ROOM // 8),  # The data field, still scrambled
        ("graphs", layered.GRAPH, len(_RATES) * len(_SIZES)),
    ],
    align=True,
)
"""The caller fills `soft`, which no decoder changes. Of its 30 MB, only what frames touch takes memory."""

Workspace = Annotated[NDArray[np.void], simd.writes(WORKSPACE, 1)]


def new_workspace() -> NDArray[np.void]:
    """An array of one `WORKSPACE`. Helpers take the record itself, which costs no more than a pointer."""
    workspace = simd.aligned_record(WORKSPACE)
    graphs = [layered.graph_of(base_matrix(n, rate), n // BLOCK_COLUMNS) for rate in _RATES for n in _SIZES]
    workspace["graphs"][0] = np.concatenate(graphs)
    return workspace


def code_row(format: FrameFormat) -> np.void:
    """A `CODE`. Raises `ValueError` for a format that these decoders do not cover."""
    code = format.code
    if not (isinstance(code, LdpcCode) or (isinstance(code, ConvolutionalCode) and code.encoders == 1)):
        raise ValueError("the block pass decodes LDPC, and BCC with one encoder")
    rate, first_graph = code.rate.as_integer_ratio(), _RATES.index(code.rate) * len(_SIZES)
    row = (
        code.width,
        code.data_bits,
        code.tail_bits,
        rate,
        first_graph,
        code.quarter_width,
        tuple(code.padding),
        isinstance(code, LdpcCode),
    )
    return np.void(row, CODE)


def soft_order(format: FrameFormat) -> NDArray[np.int32]:
    """Each soft bit's flat index in a symbol's (streams, bits a point, tones); -1 if it is punctured."""
    sources = format.code.sources.ravel()
    order = np.full(format.code.width, -1, np.int32)
    order[sources] = np.arange(len(sources))
    if np.count_nonzero(order >= 0) < len(sources):
        raise ValueError("the block pass does not combine the copies of a duplicate frame")
    return order


@simd.inlined
def symbol_count(code: Any, length: int) -> int:
    """N_SYM for a PSDU of one byte or more, with any symbol that LDPC adds."""
    return symbols_in(match_rate(code, length).quarters if code.is_ldpc else filled_quarters(code, length))


@simd.inlined
def fits(code: Any, length: int) -> bool:
    """Whether a workspace has room for the frame. Ask before filling `soft`."""
    return length > 0 and bool(symbol_count(code, length) * code.data_bits <= MOST_STEPS)


@simd.subroutine
def decode_signal(soft: NDArray[np.int8], bits: int, work: Any) -> int:
    """A signal field of up to 56 bits with its tail, from twice as many soft bits. Bit 0 was sent first."""
    decode_octets(soft[: 2 * bits], work.costs, work.decisions, work.octets)
    word = 0
    for i in range(-(-bits // 8)):
        word += work.octets[i] * (1 << 8 * i)
    return word & (1 << bits) - 1


@simd.subroutine
def decode_psdu(code: Any, length: int, patience: int, work: Any, psdu: Bits) -> None:
    """Write `psdu[:length]` from `work.soft`, for a frame that `fits`.

    Args:
        patience: The LDPC iterations that may go to codewords that fail, in all. Once they are spent, each
            further codeword gets only a few, which still saves the MPDUs that lie beyond a short strike.
    """
    if code.is_ldpc:
        _decode_codewords(code, length, patience, work)
    else:
        steps = payload_bits(code, length)
        decode_octets(work.soft[: 2 * steps], work.costs, work.decisions, work.octets)
    _descramble(work.octets, length, psdu)


@simd.inlined
def _decode_codewords(code: Any, length: int, patience: int, work: Any) -> None:
    matching = match_rate(code, length)
    graph = work.graphs[code.first_graph + matching.size // _SIZES[0] - 1]
    word = simd.with_shape(work.word, (1, matching.size))
    start = decided = 0
    for number in range(matching.codewords):
        information, parity, repeated = shares(matching, number)
        sent = work.soft[start : start + information + parity + repeated]
        assemble(sent, information, parity, matching.information_size, -LLR_LIMIT, word[0])
        iterations = min(max(patience, _FEWEST_ITERATIONS), _MOST_ITERATIONS)
        is_codeword, ran = layered.decode_word(word, graph, iterations, 1 / SOFT_SCALE, work.ldpc)
        layered.write_decisions(
            work.ldpc, layered.first_bits(graph, ran), graph.z, information, work.octets, decided
        )
        if not is_codeword:
            patience -= iterations
        start, decided = start + len(sent), decided + information


@simd.inlined
def _descramble(octets: Bits, length: int, psdu: Bits) -> None:
    sequence = OCTET_PERIODS[octets[0] & STATE_MASK]
    place, phase = 0, _SERVICE_OCTETS
    while place < length:
        run = min(PERIOD - phase, length - place)
        for i in range(run):
            scrambled = octets[np.uint64(_SERVICE_OCTETS + place + i)]
            psdu[np.uint64(place + i)] = scrambled ^ sequence[np.uint64(phase + i)]
        place, phase = place + run, 0
