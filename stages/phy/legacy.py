"""The eight rates of 802.11a, g and p (clause 17), and the fields with which later formats pose as them.

From 40 MHz up, a legacy frame is a non-HT duplicate: the same in every subchannel (19.3.11.12).
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from streamrx.stages.arrays import Bits
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bits import convolve
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.format import FrameFormat, LongTraining
from streamrx.stages.phy.ofdm import (
    L_LTF,
    L_LTF_ENDS,
    L_STF,
    LEGACY_PILOTS,
    LEGACY_PLAN,
    LEGACY_SHIFTS,
    SIG_ENDS,
    Field,
    duplicated,
    legacy_plan,
    subchannels,
)
from streamrx.stages.phy.ppdu import Axes, Facts, Flags, Phy, Ppdu, RadiotapField, SignalLayout, User

_SCHEMES = {  # Table 17-4: bits a constellation point, and the code rate
    6: (1, "1/2"),
    9: (1, "3/4"),
    12: (2, "1/2"),
    18: (2, "3/4"),
    24: (4, "1/2"),
    36: (4, "3/4"),
    48: (6, "2/3"),
    54: (6, "3/4"),
}
LEGACY_RATES = tuple(_SCHEMES)
"""In Mbit/s, at 20 MHz and more."""
_RATE_CODES = {6: 0xB, 9: 0xF, 12: 0xA, 18: 0xE, 24: 0x9, 36: 0xD, 48: 0x8, 54: 0xC}  # Table 17-6
_RATES = {code: rate for rate, code in _RATE_CODES.items()}
SIG_RATE = 6
"""Signal fields are coded as this rate is, and later formats pose as it."""
TRAINING_GUARD = 96
"""Each training field is sent as one period with a cyclic prefix of so many samples."""
L_SIG_END_US = 20
"""At the full clock."""
RADIOTAP_RATE, _RADIOTAP_L_SIG = RadiotapField(2, 1, "B"), RadiotapField(27, 2, "<HH")
_RATE_AND_LENGTH_KNOWN = 0x03


def bits_of(word: int, count: int) -> Bits:
    """A signal field is an integer whose bit 0 is sent first."""
    return np.array([word >> position & 1 for position in range(count)], np.uint8)


def word_of(bits: Bits) -> int:
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def _parity(word: int) -> int:
    return word.bit_count() % 2


_L_SIG = SignalLayout(_parity, checked_bits=17, check_bits=1, mode=0x1F, length=0xFFF << 5)


@dataclass(frozen=True)
class LSig:
    """17.3.4."""

    rate_mbps: int
    length: int

    @classmethod
    def parse(cls, bits: Bits) -> "LSig | None":
        """Read 24 bits; None where parity, rate, the reserved bit or the length is wrong."""
        word = word_of(bits[:18])
        rate, length = _RATES.get(word & _L_SIG.mode), (word & _L_SIG.length) >> 5
        return None if _parity(word) or rate is None or not length else cls(rate, length)

    def bits(self) -> Bits:
        return bits_of(_L_SIG.sealed(_RATE_CODES[self.rate_mbps] | self.length << 5), 24)


def legacy_format(rate_mbps: int, bandwidth_mhz: int = 20) -> FrameFormat:
    """The rate is one of `LEGACY_RATES`, also in a narrow channel, where the `true_rate` is lower."""
    if rate_mbps not in _SCHEMES:
        raise ValueError(f"{rate_mbps} Mbit/s is not a legacy OFDM rate: choose one of {LEGACY_RATES}")
    return _legacy_format(int(rate_mbps), int(bandwidth_mhz))


@cache
def _legacy_format(rate_mbps: int, bandwidth_mhz: int) -> FrameFormat:
    (bits, rate), count = _SCHEMES[rate_mbps], subchannels(bandwidth_mhz)
    ends = tuple(count * end for end in L_LTF_ENDS)
    return FrameFormat(
        name=LEGACY.name,
        key=(rate_mbps, bandwidth_mhz),
        rate_mbps=true_rate(rate_mbps, bandwidth_mhz),
        streams=1,
        max_length=4095,
        plan=legacy_plan(bandwidth_mhz),
        code=ConvolutionalCode(Fraction(rate), (1, bits, len(LEGACY_PLAN.data_tones)), copies=count),
        training=LongTraining(duplicated(L_LTF, count).real, np.ones((1, 2), np.int64), ends),
        signal_ends=(count * SIG_ENDS[0],),
        preamble_samples=count * SIG_ENDS[0],
        pilots=np.tile(LEGACY_PILOTS, count),
        shifts=(0,),
    )


def true_rate(rate_mbps: float, bandwidth_mhz: int) -> float:
    """What a slower clock leaves of one of `LEGACY_RATES`."""
    rate = rate_mbps * min(bandwidth_mhz, 20) / 20
    return int(rate) if rate.is_integer() else rate


class _Legacy(Phy):
    has_checked_header = signals_streams = False
    may_be_duplicate = True
    layout = _L_SIG

    def read_l_sig(self, bits: Bits) -> Ppdu | None:
        l_sig = LSig.parse(bits)
        return self.build(legacy_format(l_sig.rate_mbps), l_sig.length, Flags()) if l_sig else None

    def format(self, *key: int) -> FrameFormat:
        return legacy_format(*key)

    def plain_formats(self, streams: int) -> list[FrameFormat]:
        return [legacy_format(rate) for rate in LEGACY_RATES] if streams == 1 else []

    def build(self, format: FrameFormat, length: int, flags: Flags) -> Ppdu:
        if not length:
            raise ValueError(f"a PSDU has 1 to {format.max_length} bytes, not {length}")
        user = User(format, length, flags.smoothing)
        if flags.short_gi or flags.aggregation:
            raise ValueError("legacy frames have neither a short guard interval nor aggregation")
        return Ppdu(self, LSig(format.key[0], length), format.bandwidth_mhz, (user,), format.plan.guard)

    def preamble(self, ppdu: Ppdu) -> list[Field]:
        assert isinstance(ppdu.signal, LSig)
        return legacy_preamble(ppdu.signal, 1, ppdu.bandwidth_mhz)

    def facts(self, ppdu: Ppdu, user: int) -> Facts:
        assert isinstance(ppdu.signal, LSig)
        return {
            "rate_mbps": true_rate(ppdu.signal.rate_mbps, ppdu.bandwidth_mhz),
            "streams": 1,
            "coding": "bcc",
        }

    def format_of(self, facts: Facts) -> FrameFormat:
        width = facts["bandwidth_mhz"]
        return legacy_format(round(facts["rate_mbps"] * max(20 / width, 1)), width)

    def label(self, facts: Facts) -> str:
        return f"{self.name} {facts['rate_mbps']} Mb/s"

    def radiotap(self, facts: Facts) -> list[RadiotapField]:
        return [
            RADIOTAP_RATE.of(math.ceil(2 * facts["rate_mbps"]))
        ]  # Only 2.25 Mbit/s lies between its steps.


LEGACY = _Legacy("legacy")


def radiotap_l_sig(facts: Facts) -> RadiotapField:
    """A legacy frame's own, or the one with which a later format announces its airtime."""
    if facts["format"] == LEGACY.name:
        rate, length = LEGACY.format_of(facts).key[0], facts["length"]
    else:
        samples = round(facts["airtime_us"] * min(facts["bandwidth_mhz"], 20))
        # HE tells its kinds from each other and from the rest by the length's remainder (27.3.11.5).
        short_by = (1 if facts["he_format"] in ("mu", "er") else 2) if facts["format"] == "he" else 0
        rate, length = SIG_RATE, min(max(_posing_length(samples) - short_by, 0), 0xFFF)
    return _RADIOTAP_L_SIG.of(_RATE_AND_LENGTH_KNOWN, _RATE_CODES[rate] | length << 4)


def _posing_length(samples: int) -> int:
    return 3 * -(-(samples - SIG_ENDS[0]) // LEGACY_PLAN.symbol_samples) - 3


def may_pose(ppdu: Ppdu) -> bool:
    """Whether it is what a later format's L-SIG announces."""
    return isinstance(ppdu.signal, LSig) and ppdu.signal.rate_mbps == SIG_RATE


def posing_preamble(ppdu: Ppdu) -> list[Field]:
    """The preamble of a 6 Mbit/s frame which lasts as long (19.3.9.3.5)."""
    return legacy_preamble(
        LSig(SIG_RATE, _posing_length(ppdu.narrow_samples)), ppdu.transmit_antennas, ppdu.bandwidth_mhz
    )


def legacy_preamble(l_sig: LSig, antennas: int, bandwidth_mhz: int = 20) -> list[Field]:
    """L-STF, L-LTF and L-SIG."""
    l_sig_field = sig_field(l_sig.bits(), (1,), antennas, bandwidth_mhz, first=0)
    count = subchannels(bandwidth_mhz)
    return [
        l_sig_field._replace(spectra=duplicated(L_STF, count)[None, None], guard=count * TRAINING_GUARD),
        l_sig_field._replace(spectra=duplicated(L_LTF, count)[None, None], guard=count * TRAINING_GUARD),
        l_sig_field,
    ]


def sig_field(bits: Bits, axes: Axes, antennas: int, bandwidth_mhz: int = 20, first: int = 1) -> Field:
    """24 bits a symbol, as BPSK on these axes. `first` counts the symbols from L-SIG as 0."""
    format = legacy_format(SIG_RATE, bandwidth_mhz)
    coded = convolve(bits).reshape(len(axes), format.code.width).take(format.code.sources, axis=1)
    points = modulate(coded) * np.array(axes, np.complex64)[:, None, None]
    spectra = format.plan.filled(points, format.pilots[first : first + len(axes)])
    shifts = tuple(format.subchannels * shift for shift in LEGACY_SHIFTS[antennas])
    return Field(format.plan, spectra, shifts, format.plan.guard)
