"""List decoding of a part of a PSDU, until it passes the CRC-32 that guards it."""

import zlib
from functools import cache

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Floats
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bcc.decoder import viterbi
from streamrx.stages.codes.bcc.list_viterbi import Checks, likeliest_with_check
from streamrx.stages.codes.bits import MEMORY, SERVICE_BITS, STATE_BITS, convolve, psdu_of
from streamrx.stages.llr import LLR_LIMIT
from streamrx.stages.phy.mac import MAX_VHT_MPDU
from streamrx.stages.salvage import CheckedPart

LONGEST_PART = MAX_VHT_MPDU
"""Bytes: the longest that `bit_checks` covers, which is the longest MPDU of any 802.11 format."""
_POLYNOMIAL = 0xEDB88320
_MARGIN = 48
"""Steps on either side of an MPDU, for the errors that reach into it."""


def bit_checks(length: int) -> NDArray[np.uint32]:
    """What a flip of each bit of so many bytes, in the order sent, adds to their CRC."""
    return _checks_from_the_end()[8 * length - 1 :: -1]


@cache
def _checks_from_the_end() -> NDArray[np.uint32]:
    checks = [_POLYNOMIAL]
    while len(checks) < 8 * LONGEST_PART:
        checks.append(checks[-1] >> 1 ^ _POLYNOMIAL * (checks[-1] & 1))
    return np.array(checks, np.uint32)


class Listing:
    """The likeliest decision on one frame, and those near it. `llr` is in code order."""

    def __init__(self, code: ConvolutionalCode, llr: Floats, length: int) -> None:
        self._length, self._llr = length, code.trellises(llr, length)
        self._inputs = np.array([viterbi(each) for each in self._llr])
        self.psdu = psdu_of(self._inputs.T.ravel(), length)

    def mended(self, part: CheckedPart, syndrome: int, most: int) -> bytes | None:
        """What to add to the PSDU to undo that `syndrome`, if one of the `most` next paths does."""
        encoders, steps = self._inputs.shape
        first_bit = SERVICE_BITS + 8 * part.offset
        if part.length > LONGEST_PART or first_bit + 8 * part.length > encoders * steps:
            return None
        first = max(first_bit // encoders - _MARGIN, 0)
        stop = min((first_bit + 8 * part.length) // encoders + _MARGIN, steps)
        checks = np.zeros((stop - first, encoders), np.uint32)
        checks.ravel()[first_bit - first * encoders :][: 8 * part.length] = bit_checks(part.length)
        if not first:
            checks.ravel()[:STATE_BITS] = self._state_checks(part)
        # The encoders' trellises go end to end, with certain zeros after each to bring it back to state zero.
        turned = np.full((encoders, stop - first + MEMORY, 2), -LLR_LIMIT, np.float32)
        lead = min(first, MEMORY)
        for llr, inputs, row in zip(self._llr, self._inputs, turned, strict=True):
            row[:-MEMORY] = np.where(convolve(inputs[first - lead : stop])[lead:], -1, 1) * llr[first:stop]
        in_a_row = np.pad(checks.T, ((0, 0), (0, MEMORY))).ravel()
        flips = likeliest_with_check(turned.reshape(-1, 2), in_a_row, syndrome, most)
        if flips is None:
            return None
        field = np.zeros((steps, encoders), np.uint8)
        field[first:stop] = flips.reshape(encoders, -1)[:, :-MEMORY].T
        return psdu_of(field.ravel(), self._length)

    def _state_checks(self, part: CheckedPart) -> Checks:
        """The first bits give the scrambler's state, so a flip of one adds a whole sequence to the PSDU."""
        end = part.offset + part.length
        flips = np.eye(STATE_BITS, SERVICE_BITS + 8 * end, dtype=np.uint8)
        crcs = [zlib.crc32(psdu_of(flip, end)[part.offset :]) for flip in flips]
        return np.array(crcs, np.uint32) ^ np.uint32(zlib.crc32(bytes(part.length)))
