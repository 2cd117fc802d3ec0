"""The little of the MAC that a receiver needs: the FCS (9.2.4.8) and A-MPDU framing (9.7)."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

FCS_BYTES = 4
MAX_AGGREGATED_MPDU = 4095
_DELIMITER_BYTES = 4
_SIGNATURE = 0x4E


@dataclass(frozen=True)
class Mpdu:
    """Where an MPDU lies in its PSDU, in bytes with the FCS, and whether that FCS is right."""

    offset: int
    length: int
    fcs_ok: bool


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
    return len(mpdu) > FCS_BYTES and with_fcs(mpdu[:-FCS_BYTES]) == mpdu


def _delimiter(length: int) -> bytes:
    word = length << 4
    return word.to_bytes(2, "little") + bytes([crc8(word, 16), _SIGNATURE])


def aggregate(mpdus: Sequence[bytes]) -> bytes:
    """Make an A-MPDU. Every subframe but the last is padded to four bytes."""
    psdu = b""
    for mpdu in mpdus:
        if len(mpdu) > MAX_AGGREGATED_MPDU:
            raise ValueError(f"an MPDU in an A-MPDU has at most {MAX_AGGREGATED_MPDU} bytes, not {len(mpdu)}")
        psdu += bytes(-len(psdu) % 4) + _delimiter(len(mpdu)) + mpdu
    return psdu


def find_mpdus(psdu: bytes, aggregation: bool) -> tuple[tuple[Mpdu, ...], bool]:
    """The MPDUs of a PSDU, and whether all of it is sound.

    After a damaged delimiter the search goes on four bytes further (Annex O.2).
    """
    if not aggregation:
        sound = fcs_ok(psdu)
        return (Mpdu(0, len(psdu), sound),), sound
    mpdus = []
    delimiters_ok = True
    position = 0
    while (start := position + _DELIMITER_BYTES) <= len(psdu):
        word = int.from_bytes(psdu[position : position + 2], "little")
        length = word >> 4
        position = start
        if psdu[start - 1] != _SIGNATURE or psdu[start - 2] != crc8(word, 16) or start + length > len(psdu):
            delimiters_ok = False
        elif length:
            mpdus.append(Mpdu(start, length, fcs_ok(psdu[start : start + length])))
            position += length + -length % 4
    return tuple(mpdus), delimiters_ok and bool(mpdus) and all(mpdu.fcs_ok for mpdu in mpdus)
