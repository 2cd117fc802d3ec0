"""The bits of L-SIG (17.3.4), HT-SIG and VHT-SIG-A. A field is an integer whose bit 0 is sent first."""

from dataclasses import astuple, dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.phy.mac import crc8

_RATE_CODES = {6: 0xB, 9: 0xF, 12: 0xA, 18: 0xE, 24: 0x9, 36: 0xD, 48: 0x8, 54: 0xC}  # Table 17-6
_RATES = {code: rate for rate, code in _RATE_CODES.items()}
_CHECKED_BITS = 34


def bits_of(word: int, count: int) -> NDArray[np.uint8]:
    return np.array([word >> position & 1 for position in range(count)], np.uint8)


def _word(bits: NDArray[np.uint8]) -> int:
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


@dataclass(frozen=True)
class LSig:
    rate_mbps: int
    length: int

    @classmethod
    def parse(cls, bits: NDArray[np.uint8]) -> "LSig | None":
        """Read 24 bits; None where parity, rate, the reserved bit or the length is wrong."""
        word = _word(bits[:18])
        rate, length = _RATES.get(word & 0x1F), word >> 5 & 0xFFF
        return None if word.bit_count() % 2 or rate is None or not length else cls(rate, length)

    def bits(self) -> NDArray[np.uint8]:
        word = _RATE_CODES[self.rate_mbps] | self.length << 5
        return bits_of(word | word.bit_count() % 2 << 17, 24)


@dataclass(frozen=True)
class _TwoSymbols:
    """34 bits of fields, their CRC and a tail. A subclass lists the fields in order, and their widths."""

    WIDTHS: ClassVar[tuple[int, ...]]

    @classmethod
    def parse(cls, bits: NDArray[np.uint8]) -> Self | None:
        """Read 48 bits; None where the CRC is wrong."""
        word = _word(bits)
        if crc8(word, _CHECKED_BITS) != word >> _CHECKED_BITS & 0xFF:
            return None
        fields = []
        for width in cls.WIDTHS:
            word, field = divmod(word, 1 << width)
            fields.append(field)
        return cls(*fields)

    def bits(self) -> NDArray[np.uint8]:
        word = 0
        for field, width in zip(astuple(self)[::-1], self.WIDTHS[::-1], strict=True):
            word = word << width | field
        return bits_of(word | crc8(word, _CHECKED_BITS) << _CHECKED_BITS, 48)


@dataclass(frozen=True)
class HtSig(_TwoSymbols):
    """Table 19-11."""

    WIDTHS = (7, 1, 16, 1, 1, 1, 1, 2, 1, 1, 2)

    mcs: int
    wide: int = 0
    length: int = 0
    smoothing: int = 1
    not_sounding: int = 1
    reserved: int = 1
    aggregation: int = 0
    stbc: int = 0
    ldpc: int = 0
    short_gi: int = 0
    extension_streams: int = 0


@dataclass(frozen=True)
class VhtSigA(_TwoSymbols):
    """Table 21-12, as it is for one user."""

    WIDTHS = (2, 1, 1, 6, 3, 9, 1, 1, 1, 1, 1, 1, 4, 1, 1)

    width: int = 0
    """The channel has 20 MHz times two to this power."""
    first_reserved: int = 1
    stbc: int = 0
    group_id: int = 63
    extra_streams: int = 0
    """Space-time streams beyond the first."""
    partial_aid: int = 0
    no_power_save: int = 0
    second_reserved: int = 1
    short_gi: int = 0
    one_symbol_fewer: int = 0
    """Whether it has one symbol fewer than would fit into the time that L-SIG announces."""
    ldpc: int = 0
    ldpc_added: int = 0
    """Whether LDPC needed a further symbol, or a pair under STBC."""
    mcs: int = 0
    beamformed: int = 0
    third_reserved: int = 1
