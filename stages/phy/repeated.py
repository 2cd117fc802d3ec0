"""The signal fields of the formats that send L-SIG twice: HE and EHT (27.3.11.5 to 27.3.11.8).

Their symbols have HT's 52 data tones and the legacy pilots, in every subchannel. A field is *blocks* of bits,
each with four bits of CRC and a tail.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Complexes, Floats
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bcc.decoder import viterbi
from streamrx.stages.codes.bits import TAIL_BITS, convolve
from streamrx.stages.constellation import axis_levels, modulate
from streamrx.stages.phy.legacy import bits_of, word_of
from streamrx.stages.phy.mac import crc8
from streamrx.stages.phy.mimo import SCHEMES
from streamrx.stages.phy.ofdm import ht_plan
from streamrx.stages.phy.ppdu import Heard

PLAN = ht_plan(20)
TONES = len(PLAN.data_tones)
EDGE_TONES, EDGE_SIGNS = np.array([-28, -27, 27, 28]), np.array([-1, -1, -1, 1])
"""What both L-SIGs add, to train the tones that the legacy preamble lacks."""
FIRST_SYMBOL = 2
"""Of the field after them, counted from L-SIG as 0."""
CHECK_BITS = 4
_SURENESS = 12
"""The LLR of a bit of mean strength."""


def llrs_of(
    heard: Heard, symbols: slice, subchannels: slice, bits: int = 1, turns: NDArray[np.inexact] | int = 1
) -> Floats:
    """Max-log, (symbols, bits a point, tones), of points sent times `turns` in these subchannels."""
    matched, levels = heard.matched[symbols, subchannels].sum(axis=1) * np.conj(turns), axis_levels(bits)
    axes = np.stack([matched.real, matched.imag][: min(bits, 2)], axis=1)[..., None]
    scores = 2 * axes * levels - heard.gains[subchannels].sum(axis=0)[:, None] * levels**2
    depth = max(bits // 2, 1)
    is_set = np.arange(len(levels)) >> np.arange(depth)[::-1, None] & 1 == 1
    llrs = [scores[..., mask].max(axis=-1) - scores[..., ~mask].max(axis=-1) for mask in is_set]
    return np.stack(llrs, axis=2).reshape(len(matched), bits, TONES).astype(np.float32)


@cache
def code_of(mcs: int = 0, dcm: int = 0) -> ConvolutionalCode:
    bits, rate = SCHEMES[mcs]
    return ConvolutionalCode(rate, (1, bits, TONES >> dcm), dcm=bool(dcm))


def block_size(bits: int) -> int:
    return bits + CHECK_BITS + TAIL_BITS


def check_of(word: int, bits: int) -> int:
    return crc8(word, bits) & (1 << CHECK_BITS) - 1


def block_of(word: int, bits: int) -> Bits:
    return bits_of(word | check_of(word, bits) << bits, block_size(bits))


def word_in(steps: Floats, first: int, bits: int) -> int | None:
    """The block that begins at that one of the trellis's `steps` (n, 2). None if its CRC is wrong."""
    llr = steps[first : first + block_size(bits)]
    check, word = divmod(word_of(viterbi(llr * (_SURENESS / (np.abs(llr).mean() + 1e-30)))), 1 << bits)
    return word if check == check_of(word, bits) else None


def steps_of(code: ConvolutionalCode, llrs: Floats) -> Floats:
    """From `llrs_of` to the trellis's (steps, 2)."""
    by_cell = np.ascontiguousarray(llrs.swapaxes(0, 1)).reshape(1, llrs.shape[1], -1)
    return code.deinterleave(by_cell).reshape(-1, 2)


def points_of(code: ConvolutionalCode, bits: Bits) -> Complexes:
    """(symbols, tones), for bits that fill whole symbols."""
    return modulate(code.on_the_air(convolve(bits).reshape(-1, code.width)))[:, 0]
