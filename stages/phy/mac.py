"""The little of the MAC that a receiver needs: the FCS (9.2.4.8) and A-MPDU framing (9.7)."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.codes.bits import PERIOD, scrambling_sequence

FCS_BYTES = 4
FCS_RESIDUE = 0x2144DF1C
"""The CRC-32 of anything that ends in its own."""
MAX_AGGREGATED_MPDU, MAX_VHT_MPDU = 4095, 11454
DELIMITER_BYTES = 4
_SIGNATURE = 0x4E
_PHASES_TRIED = 32


@dataclass(frozen=True)
class Mpdu:
    """Where an MPDU lies in its PSDU, in bytes with the FCS, and whether that FCS is right."""

    offset: int
    length: int
    fcs_ok: bool
    rescued: bool = False
    """Whether it was right only at a second attempt."""


def crc8(word: int, bits: int) -> int:
    """The CRC of HT-SIG and of delimiters (19.3.9.4.4). Bit 0 is sent first, in `word` and the result."""
    register = 0xFF
    for position in range(bits):
        register = register >> 1 ^ (0xE0 if (register ^ word >> position) & 1 else 0)
    return register ^ 0xFF


def with_fcs(body: bytes) -> bytes:
    return body + zlib.crc32(body).to_bytes(FCS_BYTES, "little")


def fcs_ok(mpdu: bytes) -> bool:
    # Four zero bytes are the FCS of nothing, and also what silence decodes to.
    return len(mpdu) > FCS_BYTES and zlib.crc32(mpdu) == FCS_RESIDUE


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
    if aggregation and not any(mpdu.fcs_ok for mpdu in mpdus):
        psdu = rescrambled(psdu, vht)
        mpdus, is_sound = find_mpdus(psdu, aggregation, vht)
    return psdu, mpdus, is_sound


def find_mpdus(psdu: bytes, aggregation: bool, vht: bool = False) -> tuple[tuple[Mpdu, ...], bool]:
    """The MPDUs of a PSDU, and whether all of it is sound. What follows VHT's EOF does not count.

    After a damaged delimiter the search goes on four bytes further (Annex O.2). Damage passes for a
    delimiter once in 65,536 tries, so one that leads to a wrong FCS gives way to any sound MPDU inside it.
    """
    if not aggregation:
        sound = fcs_ok(psdu)
        return (Mpdu(0, len(psdu), sound),), sound
    mpdus: list[Mpdu] = []
    position, is_seamless, has_ended = 0, True, False
    for place in _delimiter_places(psdu):
        word, start = int.from_bytes(psdu[place : place + 2], "little"), place + DELIMITER_BYTES
        length = word >> 4 | (word >> 2 & 3) << 12 if vht else word >> 4
        is_inside = place < position
        if start + length > len(psdu) or (is_inside and mpdus[-1].fcs_ok):
            continue
        mpdu = Mpdu(start, length, fcs_ok(psdu[start : start + length]))
        if is_inside and not mpdu.fcs_ok:
            continue
        if is_inside:
            mpdus.pop()
        if length:
            mpdus.append(mpdu)
        position, is_seamless = start + length + -length % 4, is_seamless and place == position
        # A lone MPDU has the EOF bit too, but later standards may send others after it.
        if has_ended := vht and is_seamless and word & 1 == 1 and not length:
            break
    is_whole = has_ended or (is_seamless and position + DELIMITER_BYTES > len(psdu))
    return tuple(mpdus), is_whole and bool(mpdus) and all(mpdu.fcs_ok for mpdu in mpdus)


def rescrambled(psdu: bytes, vht: bool = False) -> bytes:
    """An A-MPDU with no sound MPDU, under the scrambler state that gives it the most; else unchanged.

    The state comes from the frame's first seven bits. If those were struck, all that follows is the right
    bytes plus the scrambler's own sequence, at one of 127 phases.
    """
    octets = np.frombuffer(psdu, np.uint8)
    words = octets[: len(psdu) // 4 * 4].reshape(-1, 4)
    cycle = np.packbits(scrambling_sequence(1, 8 * PERIOD), bitorder="little")
    # Each octet occurs once in the cycle, so the signature names the only phase that a word can have.
    places = np.full(256, -1)
    places[cycle] = np.arange(PERIOD)
    last = places[words[:, 3] ^ _SIGNATURE]
    heads = words[:, :3] ^ cycle[(last[:, None] + np.arange(-3, 0)) % PERIOD]
    phases = (last - 3 - 4 * np.arange(len(words)))[(last >= 0) & _has_right_crc(heads)] % PERIOD
    votes = np.bincount(phases, minlength=PERIOD)
    trials = (
        (octets ^ np.resize(np.roll(cycle, -phase), len(psdu))).tobytes()
        for phase in np.argsort(-votes, kind="stable")[:_PHASES_TRIED]
        if votes[phase]
    )
    return next((each for each in trials if any(m.fcs_ok for m in find_mpdus(each, True, vht)[0])), psdu)


def _delimiter_places(psdu: bytes) -> list[int]:
    words = np.frombuffer(psdu, np.uint8, len(psdu) // 4 * 4).reshape(-1, 4)
    signed = np.flatnonzero(words[:, 3] == _SIGNATURE)
    places: list[int] = (4 * signed[_has_right_crc(words[signed])]).tolist()
    return places


def _has_right_crc(words: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return np.asarray(_CRC_OF_LOW[words[:, 0]] ^ _CRC_OF_HIGH[words[:, 1]] == words[:, 2])


# The CRC is linear but for a constant, so each byte has a table of its own.
_CRC_OF_LOW = np.array([crc8(byte, 16) for byte in range(256)], np.uint8)
_CRC_OF_HIGH = np.array([crc8(byte << 8, 16) ^ crc8(0, 16) for byte in range(256)], np.uint8)
