"""Which parts of a PSDU a CRC-32 guards, and how several decisions on it add up to the best one."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamrx.stages.phy.mac import DELIMITER_BYTES, FCS_BYTES, FCS_RESIDUE
from streamrx.stages.phy.ppdu import Ppdu


class CheckedPart(NamedTuple):
    """Bytes of a PSDU whose CRC-32 is known: an MPDU."""

    offset: int
    length: int
    crc: int = FCS_RESIDUE

    def syndrome(self, psdu: bytes) -> int:
        """Zero if it is sound."""
        return zlib.crc32(psdu[self.offset : self.offset + self.length]) ^ self.crc


class Parsed(NamedTuple):
    psdu: bytes
    """Under the right scrambler state, if the parts show that it had a wrong one."""
    parts: list[CheckedPart]
    is_whole: bool
    """Whether the parts are sound, and none is missing."""


Framing = Callable[[bytes], Parsed]


def mac_framing(ppdu: Ppdu) -> Framing:
    """For a frame from the air, each of whose MPDUs ends in an FCS."""

    def parse(psdu: bytes) -> Parsed:
        psdu, mpdus, is_whole = ppdu.read_psdu(psdu)
        return Parsed(
            psdu, [CheckedPart(m.offset, m.length) for m in mpdus if m.length > FCS_BYTES], is_whole
        )

    return parse


def known_crc_framing(sent: bytes) -> Framing:
    """For a simulated packet, which is random bytes. To know its CRC is to know as much as an FCS tells."""
    part = CheckedPart(0, len(sent), zlib.crc32(sent))
    return lambda psdu: Parsed(psdu, [part], not part.syndrome(psdu))


class Salvage:
    """The best PSDU so far. The bytes of a sound MPDU, and of its delimiter, never change again."""

    def __init__(self, framing: Framing, psdu: bytes) -> None:
        self._framing = framing
        self.psdu, self.is_whole = psdu, False
        self.sound: set[CheckedPart] = set()
        self.is_known = np.zeros(len(psdu), bool)
        self.take(psdu)

    def take(self, decision: bytes) -> Parsed:
        """Keep what a further decision adds. While nothing is sound, the latest counts as the best."""
        if self.sound:
            known, fresh = (np.frombuffer(each, np.uint8) for each in (self.psdu, decision))
            decision = np.where(self.is_known, known, fresh).tobytes()
        parsed = self._framing(decision)
        sound = {part for part in parsed.parts if not part.syndrome(parsed.psdu)}
        if sound > self.sound or (sound == self.sound and (parsed.is_whole or not sound)):
            self.psdu, self.is_whole, self.sound = parsed.psdu, parsed.is_whole, sound
            for offset, length, _ in sound:
                self.is_known[max(offset - DELIMITER_BYTES, 0) : offset + length] = True
        return parsed


def merged(ppdu: Ppdu, earlier: bytes, later: bytes) -> bytes:
    """One PSDU with the sound MPDUs of both decisions. `earlier` may be empty, for none."""
    if not earlier:
        return later
    salvage = Salvage(mac_framing(ppdu), earlier)
    salvage.take(ppdu.read_psdu(later)[0])
    return salvage.psdu
