"""The eight rates of 802.11a, g and p (clause 17), and the fields with which later formats pose as them.

From 40 MHz up, a legacy frame is a non-HT duplicate: the same in every subchannel (19.3.11.12).
"""

from fractions import Fraction
from functools import cache

import numpy as np

from streamrx.stages.arrays import Bits
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bits import convolve
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.ofdm import (
    L_LTF,
    L_LTF_ENDS,
    L_STF,
    LEGACY_PILOTS,
    LEGACY_PLAN,
    LEGACY_SHIFTS,
    SIG_ENDS,
    duplicated,
    legacy_plan,
    subchannels,
)
from streamrx.stages.phy.ppdu import Field, FrameFormat, Header, LongTraining, SigFields, Signalled
from streamrx.stages.phy.signal_fields import LSig
from streamrx.stages.phy.transmitter import spectra_with_pilots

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
SIG_RATE = 6
"""Signal fields are coded as this rate is, and later formats pose as it."""
TRAINING_GUARD = 96
"""Each training field is sent as one period with a cyclic prefix of so many samples."""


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
        name="legacy",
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
        shifts=LEGACY_SHIFTS[1],
        preamble=_preamble,
    )


def true_rate(rate_mbps: float, bandwidth_mhz: int) -> float:
    """What a slower clock leaves of one of `LEGACY_RATES`."""
    rate = rate_mbps * min(bandwidth_mhz, 20) / 20
    return int(rate) if rate.is_integer() else rate


def read_l_sig(bits: Bits) -> SigFields | None:
    if (l_sig := LSig.parse(bits)) is None:
        return None
    signalled = Signalled("legacy", l_sig.length, rate_mbps=l_sig.rate_mbps, streams=1, coding="bcc")
    return SigFields.of(signalled, Header(legacy_format(l_sig.rate_mbps), l_sig.length))


def posing_preamble(header: Header) -> list[Field]:
    """The preamble of a 6 Mbit/s frame which lasts as long (19.3.9.3.5)."""
    format = header.format
    symbols = -(-(header.samples // format.subchannels - SIG_ENDS[0]) // LEGACY_PLAN.symbol_samples)
    return legacy_preamble(LSig(SIG_RATE, 3 * symbols - 3), format.transmit_antennas, format.bandwidth_mhz)


def legacy_preamble(l_sig: LSig, antennas: int, bandwidth_mhz: int = 20) -> list[Field]:
    """L-STF, L-LTF and L-SIG."""
    l_sig_field = sig_field(l_sig.bits(), (1,), antennas, bandwidth_mhz, first=0)
    count = subchannels(bandwidth_mhz)
    return [
        l_sig_field._replace(spectra=duplicated(L_STF, count)[None, None], guard=count * TRAINING_GUARD),
        l_sig_field._replace(spectra=duplicated(L_LTF, count)[None, None], guard=count * TRAINING_GUARD),
        l_sig_field,
    ]


def sig_field(
    bits: Bits, axes: tuple[complex, ...], antennas: int, bandwidth_mhz: int = 20, first: int = 1
) -> Field:
    """24 bits a symbol, as BPSK on these axes. `first` counts the symbols from L-SIG as 0."""
    format = legacy_format(SIG_RATE, bandwidth_mhz)
    coded = convolve(bits).reshape(len(axes), format.code.width).take(format.code.sources, axis=1)
    points = modulate(coded) * np.array(axes, np.complex64)[:, None, None]
    spectra = spectra_with_pilots(format.plan, points, format.pilots[first : first + len(axes)])
    shifts = tuple(format.subchannels * shift for shift in LEGACY_SHIFTS[antennas])
    return Field(format.plan, spectra, shifts, format.plan.guard)


def _preamble(header: Header) -> list[Field]:
    rate_mbps, bandwidth_mhz = header.format.key
    return legacy_preamble(LSig(rate_mbps, header.length), 1, bandwidth_mhz)
