"""What HT, VHT and HE share: their tables, and the form of their signal fields."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.legacy import bits_of, word_of
from streamrx.stages.phy.mac import crc8
from streamrx.stages.phy.ofdm import L_STF, PILOT_POLARITY, Field, duplicated, subchannels
from streamrx.stages.phy.ppdu import SignalLayout

SUPPORTED_STREAMS = 4
"""The most spatial, space-time and extension streams: of each kind, and of all together."""
SCHEMES = [
    (bits, Fraction(rate))
    for bits, rates in {1: "1/2", 2: "1/2 3/4", 4: "1/2 3/4", 6: "2/3 3/4 5/6", 8: "3/4 5/6"}.items()
    for rate in rates.split()
]
"""By VHT's MCS: bits a constellation point, and the code rate. HT has the first eight."""
SHIFTS: tuple[int, ...] = (0, -8, -4, -12, -7, -13, -2, -15)
"""Each space-time stream's cyclic shift, in samples at 20 MS/s (Table 21-11)."""

_LTF_MAPPING = np.array([[1, -1, 1, 1], [1, 1, -1, 1], [1, 1, 1, -1], [-1, 1, 1, 1]])  # Eq. 19-27
_LTF_COUNTS = (0, 1, 2, 4, 4, 6, 6, 8, 8)  # Table 21-13
_CHECKED_BITS = 34


@dataclass(frozen=True)
class TwoSymbols:
    """34 bits of fields, their CRC and a tail. A subclass lists the fields in order, and their widths."""

    WIDTHS: ClassVar[tuple[int, ...]]

    @classmethod
    def parse(cls, bits: Bits) -> Self | None:
        """Read 48 bits; None where the CRC is wrong."""
        word = word_of(bits)
        if _check(word) != word >> _CHECKED_BITS & 0xFF:
            return None
        values = []
        for width in cls.WIDTHS:
            word, value = divmod(word, 1 << width)
            values.append(value)
        return cls(*values)

    @classmethod
    def layout(cls, **roles: str) -> SignalLayout:
        """From the names of the fields that each of its masks covers."""
        masks, first = {}, 0
        for field, width in zip(fields(cls), cls.WIDTHS, strict=True):
            masks[field.name], first = (1 << width) - 1 << first, first + width
        covered = {role: sum(masks[name] for name in names.split()) for role, names in roles.items()}
        return SignalLayout(_check, _CHECKED_BITS, check_bits=8, **covered)

    def bits(self) -> Bits:
        word = 0
        for field, width in zip(fields(self)[::-1], self.WIDTHS[::-1], strict=True):
            word = word << width | getattr(self, field.name)
        return bits_of(word | _check(word) << _CHECKED_BITS, 48)


def _check(word: int) -> int:
    return crc8(word, _CHECKED_BITS)


def ltf_mapping(streams: int) -> NDArray[Any]:
    """P, as (streams, training symbols)."""
    return full_mapping(_LTF_COUNTS[streams])[:streams]


def full_mapping(symbols: int) -> NDArray[Any]:
    """For as many streams as training symbols (Eq. 21-43 to 21-47)."""
    if symbols == 6:
        return np.asarray(np.fft.fft(np.eye(symbols)) * np.array([1, -1, 1, 1, 1, -1]))
    return np.kron([[1, 1], [1, -1]], _LTF_MAPPING)[:symbols, :symbols]


def cyclic_shifts(streams: int, bandwidth_mhz: int) -> tuple[int, ...]:
    return tuple(subchannels(bandwidth_mhz) * shift for shift in SHIFTS[:streams])


def cycling_pilots(patterns: Sequence[str], first_polarity: int, symbols: int) -> Floats:
    """(symbols, patterns, pilots). Each pattern moves on by one pilot a symbol (19.3.11.10)."""
    signs = np.array([[1 if sign == "+" else -1 for sign in pattern] for pattern in patterns])
    count, n = signs.shape[1], np.arange(symbols)
    rotated = signs[:, (n[:, None] + np.arange(count)) % count].transpose(1, 0, 2)
    polarity = PILOT_POLARITY.take(n + first_polarity, mode="wrap")
    return np.ascontiguousarray(polarity[:, None, None] * rotated, np.float32)


def streams_field(format: FrameFormat, spectra: NDArray[np.inexact]) -> Field:
    """Symbols of the usual length, from the antennas of the space-time streams."""
    return Field(format.plan, spectra, format.shifts, format.plan.guard)


def short_training(format: FrameFormat) -> Field:
    return streams_field(format, duplicated(L_STF, format.subchannels)[None, None])
