"""The eight rates of 802.11a and g (clause 17), and the fields with which later formats pose as them."""

from fractions import Fraction
from functools import cache

import numpy as np

from streamrx.stages.codes.convolutional import ConvolutionalCode
from streamrx.stages.dot11.coding import convolve
from streamrx.stages.dot11.constellation import modulate
from streamrx.stages.dot11.ofdm import (
    L_LTF,
    L_LTF_ENDS,
    L_STF,
    LEGACY_PILOTS,
    LEGACY_PLAN,
    LEGACY_SHIFTS,
    LONGEST_FRAME,
    SIG_ENDS,
)
from streamrx.stages.dot11.signal_fields import LSig
from streamrx.stages.formats.base import Field, FrameFormat, Header, LongTraining
from streamrx.stages.formats.signalling import SigFields
from streamrx.stages.formats.transmitter import spectra_with_pilots
from streamrx.stages.simd.kernel import Bits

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
SIG_RATE = 6
"""Signal fields are coded as this rate is, and later formats pose as it."""
_TRAINING_GUARD = 96
"""Either training field is one period, after so many samples of its end."""


@cache
def legacy_format(rate_mbps: int) -> FrameFormat:
    if rate_mbps not in _SCHEMES:
        raise ValueError(f"{rate_mbps} Mbit/s is not a legacy OFDM rate: choose one of {LEGACY_RATES}")
    bits, rate = _SCHEMES[rate_mbps]
    return FrameFormat(
        name="legacy",
        key=(int(rate_mbps),),
        rate_mbps=int(rate_mbps),
        max_length=4095,
        plan=LEGACY_PLAN,
        code=ConvolutionalCode(Fraction(rate), (1, bits, len(LEGACY_PLAN.data_tones)), columns=16),
        training=LongTraining(L_LTF, np.ones((1, 2), np.int64), L_LTF_ENDS),
        signal_ends=SIG_ENDS[:1],
        pilots=LEGACY_PILOTS,
        shifts=LEGACY_SHIFTS[1],
        preamble=_preamble,
    )


def read_l_sig(bits: Bits) -> SigFields | None:
    if (l_sig := LSig.parse(bits)) is None:
        return None
    return SigFields.of(Header(legacy_format(l_sig.rate_mbps), l_sig.length))


def posing_l_sig(header: Header) -> LSig:
    """That of a 6 Mbit/s frame which lasts as long (19.3.9.3.5)."""
    if header.samples > LONGEST_FRAME:
        raise ValueError(
            f"{header.length} bytes at MCS {header.format.mcs} last {microseconds(header.samples)} us, but "
            f"L-SIG can announce {microseconds(LONGEST_FRAME)} us at most: use fewer bytes or a higher MCS"
        )
    symbols = -(-(header.samples - SIG_ENDS[0]) // LEGACY_PLAN.symbol_samples)
    return LSig(SIG_RATE, 3 * symbols - 3)


def microseconds(samples: int) -> int:
    return round(samples / (LEGACY_PLAN.sample_rate / 1e6))


def legacy_preamble(l_sig: LSig, antennas: int) -> list[Field]:
    """L-STF, L-LTF and L-SIG."""
    return [
        Field(LEGACY_PLAN, L_STF[None, None], LEGACY_SHIFTS[antennas], _TRAINING_GUARD),
        Field(LEGACY_PLAN, L_LTF[None, None], LEGACY_SHIFTS[antennas], _TRAINING_GUARD),
        sig_field(l_sig.bits(), (1,), antennas, first=0),
    ]


def sig_field(bits: Bits, axes: tuple[complex, ...], antennas: int, first: int = 1) -> Field:
    """24 bits a symbol, as BPSK on these axes. `first` counts the symbols from L-SIG as 0."""
    code = legacy_format(SIG_RATE).code
    coded = convolve(bits).reshape(len(axes), code.width).take(code.sources, axis=1)
    points = modulate(coded) * np.array(axes, np.complex64)[:, None, None]
    spectra = spectra_with_pilots(LEGACY_PLAN, points, LEGACY_PILOTS[first : first + len(axes)])
    return Field(LEGACY_PLAN, spectra, LEGACY_SHIFTS[antennas], LEGACY_PLAN.guard)


def _preamble(header: Header) -> list[Field]:
    return legacy_preamble(LSig(header.format.index, header.length), antennas=1)
