"""The ways a data field can be sent: Table 17-4 (legacy) and Tables 19-27 to 19-30 (HT)."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.dot11 import ofdm

SERVICE_BITS = 16
TAIL_BITS = 6
MAX_ANTENNAS = 8

# Each entry is (bits a constellation point, code rate).
_HT_SCHEMES = [(1, "1/2"), (2, "1/2"), (2, "3/4"), (4, "1/2"), (4, "3/4"), (6, "2/3"), (6, "3/4"), (6, "5/6")]
_LEGACY_SCHEMES = {
    6: (1, "1/2"),
    9: (1, "3/4"),
    12: (2, "1/2"),
    18: (2, "3/4"),
    24: (4, "1/2"),
    36: (4, "3/4"),
    48: (6, "2/3"),
    54: (6, "3/4"),
}
LEGACY_RATES = tuple(_LEGACY_SCHEMES)


@dataclass(frozen=True)
class Mode:
    """A modulation and coding scheme. Make one with `ht_mode` or `legacy_mode`."""

    ht: bool
    index: int
    """The MCS, or the legacy rate in Mbit/s."""
    streams: int
    bits_per_point: int
    code_rate: Fraction

    def __hash__(self) -> int:
        # Tables are looked up by mode for every symbol, and a Fraction is slow to hash.
        return 2 * self.index + self.ht

    @property
    def data_tones(self) -> NDArray[np.intp]:
        """Tone numbers, negative below the carrier."""
        return ofdm.HT_DATA_TONES if self.ht else ofdm.LEGACY_DATA_TONES

    @cached_property
    def tones(self) -> int:
        return len(self.data_tones)

    @cached_property
    def coded_bits(self) -> int:
        """N_CBPS: coded bits in an OFDM symbol."""
        return self.tones * self.streams * self.bits_per_point

    @cached_property
    def data_bits(self) -> int:
        """N_DBPS: data bits, and so trellis steps, in an OFDM symbol."""
        return int(self.coded_bits * self.code_rate)

    @property
    def max_length(self) -> int:
        """The longest PSDU, in bytes."""
        return 65535 if self.ht else 4095

    @property
    def training_symbols(self) -> int:
        """The number of HT-LTFs (Table 19-13)."""
        return (1, 2, 4, 4)[self.streams - 1] if self.ht else 0

    @property
    def preamble_samples(self) -> int:
        """Samples before the first data symbol."""
        return 400 + (80 * (3 + self.training_symbols) if self.ht else 0)

    def symbol_count(self, length: int) -> int:
        """N_SYM for a PSDU of `length` bytes (eq. 19-32)."""
        return -(-trellis_length(length) // self.data_bits)


def trellis_length(length: int) -> int:
    """Bits from SERVICE to the end of the tail, where the encoder is back in state zero."""
    return SERVICE_BITS + 8 * length + TAIL_BITS


@cache
def ht_mode(mcs: int) -> Mode:
    if not 0 <= mcs <= 31:
        raise ValueError(f"MCS {mcs} is not supported: choose 0 to 31")
    bits, rate = _HT_SCHEMES[mcs % 8]
    return Mode(True, int(mcs), int(mcs) // 8 + 1, bits, Fraction(rate))


@cache
def legacy_mode(rate_mbps: int) -> Mode:
    if rate_mbps not in _LEGACY_SCHEMES:
        raise ValueError(f"{rate_mbps} Mbit/s is not a legacy OFDM rate: choose one of {LEGACY_RATES}")
    bits, rate = _LEGACY_SCHEMES[rate_mbps]
    return Mode(False, int(rate_mbps), 1, bits, Fraction(rate))


@dataclass(frozen=True)
class Header:
    """What the signal fields say of a frame that we can send and decode."""

    mode: Mode
    length: int
    """PSDU bytes."""
    short_gi: bool = False
    aggregation: bool = False
    smoothing: bool = True
    """Whether the sender recommends smoothing the channel estimate across tones."""

    def __post_init__(self) -> None:
        if not 1 <= self.length <= self.mode.max_length:
            raise ValueError(f"a PSDU has 1 to {self.mode.max_length} bytes, not {self.length}")
        if not self.mode.ht and (self.short_gi or self.aggregation):
            raise ValueError("legacy frames have neither a short guard interval nor aggregation")

    @property
    def symbols(self) -> int:
        return self.mode.symbol_count(self.length)

    @property
    def guard_samples(self) -> int:
        return ofdm.GUARD // 2 if self.short_gi else ofdm.GUARD

    @property
    def samples(self) -> int:
        """The whole frame's length at 20 MS/s."""
        return self.mode.preamble_samples + self.symbols * (ofdm.FFT_SIZE + self.guard_samples)
