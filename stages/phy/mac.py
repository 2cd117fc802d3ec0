"""The little of the MAC that a receiver needs: the FCS (9.2.4.8) and A-MPDU framing (9.7)."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits
from streamrx.stages.codes.bits import PERIOD, scrambling_sequence

FCS_BYTES = 4
FCS_RESIDUE = 0x2144DF1C
"""The CRC-32 of anything that ends in its own."""
MAX_AGGREGATED_MPDU, MAX_VHT_MPDU = 4095, 11454
DELIMITER_BYTES = 4
_SIGNATURE = 0x4E
_ONES = 0xFFFFFFFF

MPDU = np.dtype([("offset", np.int32), ("length", np.int32), ("fcs_ok", np.bool_)], align=True)
"""An `Mpdu` as a kernel has it."""


@dataclass(frozen=True)
class Mpdu:
    """Where an MPDU lies in its PSDU, in bytes with the FCS, and whether that FCS is right."""

    offset: int
    length: int
    fcs_ok: bool
    rescued: bool = False
    """Whether it was right only at a second attempt."""


@simd.shared
def crc8(word: int, bits: int) -> int:
    """The CRC of HT-SIG and of delimiters (19.3.9.4.4). Bit 0 is sent first, in `word` and the result."""
    register = 0xFF
    for position in range(bits):
        register = register >> 1 ^ (0xE0 if (register ^ word >> position) & 1 else 0)
    return register ^ 0xFF


def with_fcs(body: bytes) -> bytes:
    return body + zlib.crc32(body).to_bytes(FCS_BYTES, "little")


def _delimiter(length: int, is_end: bool = False) -> bytes:
    """Only VHT has the length's two high bits, and the EOF bit (9.7.1)."""
    word = (length & 0xFFF) << 4 | length >> 12 << 2 | is_end
    return word.to_bytes(2, "little") + bytes([crc8(word, 16), _SIGNATURE])


def aggregate(mpdus: Sequence[bytes], vht: bool = False) -> bytes:
    """Make an A-MPDU. Every subframe but the last is padded to four bytes."""
    psdu, longest = bytearray(), MAX_VHT_MPDU if vht else MAX_AGGREGATED_MPDU
    for mpdu in mpdus:
        if len(mpdu) > longest:
            raise ValueError(f"an MPDU in an A-MPDU has at most {longest} bytes, not {len(mpdu)}")
        psdu += bytes(-len(psdu) % 4) + _delimiter(len(mpdu), vht and len(mpdus) == 1) + mpdu
    return bytes(psdu)


def padded(ampdu: bytes, length: int) -> bytes:
    """Filled to `length` bytes with VHT's EOF padding (10.13.6)."""
    aligned = (ampdu + bytes(-len(ampdu) % 4))[:length]
    delimiters, rest = divmod(length - len(aligned), DELIMITER_BYTES)
    return aligned + delimiters * _delimiter(0, is_end=True) + bytes(rest)


def read_psdu(psdu: bytes, aggregation: bool, vht: bool) -> tuple[bytes, tuple[Mpdu, ...], bool]:
    """The PSDU, `rescrambled` if need be, and what `find_mpdus` makes of that."""
    mpdus, is_sound = find_mpdus(psdu, aggregation, vht)
    # No delimiter outlives a wrong scrambler state, so one at the very start vouches for the state.
    is_vouched = any(mpdu.fcs_ok or mpdu.offset == DELIMITER_BYTES for mpdu in mpdus)
    if aggregation and not is_vouched and (other := rescrambled(psdu, vht)) != psdu:
        return other, *find_mpdus(other, aggregation, vht)
    return psdu, mpdus, is_sound


def find_mpdus(psdu: bytes, aggregation: bool, vht: bool = False) -> tuple[tuple[Mpdu, ...], bool]:
    """The MPDUs of a PSDU, and whether all of it is sound. What follows VHT's EOF does not count."""
    rows = np.empty(most_mpdus(len(psdu)), MPDU)
    count, is_sound = _list_mpdus(np.frombuffer(psdu, np.uint8), aggregation, vht, rows)
    return tuple(Mpdu(*row) for row in rows[:count].tolist()), is_sound


def unaccounted_bytes(ampdu: bytes, mpdus: Sequence[Mpdu]) -> int:
    """Those that are neither in a subframe that was found, nor padding. Lost subframes lay there."""
    idle, ending = _delimiter(0), _delimiter(0, is_end=True)
    starts = [0, *(mpdu.offset + mpdu.length + -mpdu.length % 4 for mpdu in mpdus)]
    ends = [mpdu.offset - DELIMITER_BYTES for mpdu in mpdus]
    *gaps, tail = (ampdu[start:end] for start, end in zip(starts, [*ends, len(ampdu)], strict=True))
    tail = tail.partition(ending)[0]
    if len(tail.replace(idle, b"")) >= DELIMITER_BYTES:  # Less only fills the last symbol.
        gaps.append(tail)
    return sum(len(gap.replace(idle, b"").replace(ending, b"")) for gap in gaps)


@simd.kernel
def _list_mpdus(
    psdu: simd.Bits1, aggregation: bool, vht: bool, rows: Annotated[NDArray[np.void], simd.writes(MPDU, 1)]
) -> tuple[int, bool]:
    return list_mpdus(psdu, aggregation, vht, rows)


@simd.shared
def most_mpdus(length: int) -> int:
    """In a PSDU of so many bytes. Each but the last takes a delimiter and four bytes or more."""
    return length // (2 * DELIMITER_BYTES) + 1


@simd.subroutine
def list_mpdus(psdu: Bits, aggregation: bool, vht: bool, rows: Any) -> tuple[int, bool]:
    """`find_mpdus` for kernels. It fills `rows` of `MPDU`, and returns their count and whether all is sound.

    There must be one row at least. A PSDU whose MPDUs outnumber them is not sound: see `most_mpdus`.

    After a damaged delimiter the search goes on four bytes further (Annex O.2). Damage passes for a
    delimiter once in 65,536 tries, so one that leads to a wrong FCS gives way to any sound MPDU inside it.
    """
    if not aggregation:
        _enter(rows[0], 0, len(psdu), _has_right_fcs(psdu))
        return 1, rows[0].fcs_ok
    count = start = expected = 0
    is_seamless, has_ended = True, False
    while start + DELIMITER_BYTES <= len(psdu) and not has_ended:
        place, start = start, start + DELIMITER_BYTES
        if psdu[place + 3] != _SIGNATURE or not _has_right_crc(psdu[place], psdu[place + 1], psdu[place + 2]):
            continue
        word = psdu[place] + 256 * psdu[place + 1]
        length = _announced_length(word, vht)
        if start + length > len(psdu):
            continue
        fcs_ok = _has_right_fcs(psdu[start : start + length])
        if place < expected:
            if not fcs_ok:
                continue
            count -= 1
        if length:
            if count == len(rows):
                return count, False
            _enter(rows[count], start, length, fcs_ok)
            count += 1
        expected, is_seamless = start + length + -length % 4, is_seamless and place == expected
        # A lone MPDU has the EOF bit too, but later standards may send others after it.
        has_ended = vht and is_seamless and word & 1 == 1 and not length
        if fcs_ok:
            start = expected
    is_sound = count > 0 and (has_ended or (is_seamless and expected + DELIMITER_BYTES > len(psdu)))
    for row in rows[:count]:
        is_sound &= row.fcs_ok
    return count, is_sound


@simd.inlined
def _enter(row: Any, offset: int, length: int, fcs_ok: bool) -> None:
    row.offset, row.length, row.fcs_ok = offset, length, fcs_ok


@simd.subroutine
def _has_right_fcs(mpdu: Bits) -> bool:
    """By slices of eight bytes, whose look-ups do not wait for one another."""
    register, sliced = _ONES, len(mpdu) // 8 * 8
    for first in range(0, sliced, 8):
        before, register = register, 0
        for i in range(7, -1, -1):
            register ^= _CRC_32[7 - i, (before >> 8 * i ^ mpdu[np.uint64(first + i)]) & 0xFF]
    for octet in mpdu[sliced:]:
        register = register >> 8 ^ _CRC_32[0, (register ^ octet) & 0xFF]
    # Four zero bytes are the FCS of nothing, and also what silence decodes to.
    return len(mpdu) > FCS_BYTES and register ^ _ONES == FCS_RESIDUE


def rescrambled(psdu: bytes, vht: bool = False) -> bytes:
    """An A-MPDU with no sound MPDU, under the scrambler state that gives it the most; else unchanged.

    The state comes from the frame's first seven bits. If those were struck, all that follows is the right
    bytes plus the scrambler's own sequence, at one of 127 phases.
    """
    octets, gains = np.frombuffer(psdu, np.uint8), np.zeros(PERIOD, np.int64)
    _count_by_phase(octets, vht, gains)
    if not gains.any():
        return psdu
    return (octets ^ np.resize(np.roll(_CYCLE, -gains.argmax()), len(psdu))).tobytes()


@simd.kernel
def _count_by_phase(psdu: simd.Bits1, vht: bool, gains: simd.OutCounts1) -> None:
    """The sound MPDUs under each phase. Only one makes a word a delimiter, and its last byte says which."""
    mpdu = np.empty(len(psdu), np.uint8)
    for place in range(0, len(psdu) - DELIMITER_BYTES, DELIMITER_BYTES):
        last = _PLACES_IN_CYCLE[psdu[place + 3] ^ _SIGNATURE]
        # Negative indices wrap around, as the cycle does.
        low, high = psdu[place] ^ _CYCLE[last - 3], psdu[place + 1] ^ _CYCLE[last - 2]
        if last < 0 or not _has_right_crc(low, high, psdu[place + 2] ^ _CYCLE[last - 1]):
            continue
        start, length = place + DELIMITER_BYTES, _announced_length(low + 256 * high, vht)
        if start + length <= len(psdu):
            for n in range(length):
                mpdu[n] = psdu[start + n] ^ _CYCLE[(last + 1 + n) % PERIOD]
            gains[(last - 3 - place) % PERIOD] += _has_right_fcs(mpdu[:length])


@simd.inlined
def _announced_length(word: int, vht: bool) -> int:
    """From a delimiter's first two bytes."""
    return word >> 4 | (word >> 2 & 3) << 12 if vht else word >> 4


@simd.inlined
def _has_right_crc(low: int, high: int, crc: int) -> bool:
    """From a delimiter's first three bytes."""
    return bool(_CRC_OF_LOW[low] ^ _CRC_OF_HIGH[high] == crc)


_CYCLE = np.packbits(scrambling_sequence(1, 8 * PERIOD), bitorder="little")
"""The scrambler's octets, until they repeat. None occurs twice."""
_PLACES_IN_CYCLE = np.full(256, -1)
_PLACES_IN_CYCLE[_CYCLE] = np.arange(PERIOD)
# The CRC is linear but for a constant, so each byte has a table of its own.
_CRC_OF_LOW = np.array([crc8(byte, 16) for byte in range(256)], np.uint8)
_CRC_OF_HIGH = np.array([crc8(byte << 8, 16) ^ crc8(0, 16) for byte in range(256)], np.uint8)
_CRC_32 = np.array(
    [[zlib.crc32(bytes([byte]) + bytes(zeros), _ONES) ^ _ONES for byte in range(256)] for zeros in range(8)],
    np.uint32,
)
"""What a byte, and so many zero bytes after it, leave in a register of zeros."""
