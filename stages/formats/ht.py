"""802.11n's mixed format at 20 MHz, MCS 0 to 31, with the convolutional code (clause 19)."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from streamrx.stages.codes.convolutional import ConvolutionalCode
from streamrx.stages.dot11.ofdm import L_LTF_SIGNS, L_STF, LEGACY_PLAN, PILOT_POLARITY, SIG_ENDS
from streamrx.stages.dot11.signal_fields import HtSig
from streamrx.stages.formats.base import Field, FrameFormat, Header, LongTraining
from streamrx.stages.formats.legacy import legacy_preamble, posing_l_sig, sig_field
from streamrx.stages.formats.signalling import SigFields, Signalled, SigReader
from streamrx.stages.simd.kernel import Bits, Floats

_TONES = np.setdiff1d(np.arange(-28, 29), [0])
HT_PLAN = replace(LEGACY_PLAN, data_tones=np.setdiff1d(_TONES, LEGACY_PLAN.pilot_tones))
HT_LTF = HT_PLAN.spectrum(_TONES, "++" + L_LTF_SIGNS + "--")
"""Eq. 19-23."""

# Tables 19-27 to 19-30: bits a constellation point, and the code rate.
_SCHEMES = [(1, "1/2"), (2, "1/2"), (2, "3/4"), (4, "1/2"), (4, "3/4"), (6, "2/3"), (6, "3/4"), (6, "5/6")]
_LTF_MAPPING = np.array([[1, -1, 1, 1], [1, 1, -1, 1], [1, 1, 1, -1], [-1, 1, 1, 1]])  # Eq. 19-27
_LTF_COUNTS = {1: 1, 2: 2, 3: 4, 4: 4}  # Table 19-13
_SHIFTS = (0, -8, -4, -12)  # Table 19-10
_PILOT_PATTERNS = {  # Table 19-19
    1: [[1, 1, 1, -1]],
    2: [[1, 1, -1, -1], [1, -1, -1, 1]],
    3: [[1, 1, -1, -1], [1, -1, 1, -1], [-1, 1, 1, -1]],
    4: [[1, 1, 1, -1], [1, 1, -1, 1], [1, -1, 1, 1], [-1, 1, 1, 1]],
}
_STF_END = SIG_ENDS[-1] + HT_PLAN.symbol_samples


@cache
def ht_format(mcs: int) -> FrameFormat:
    if not 0 <= mcs <= 31:
        raise ValueError(f"MCS {mcs} is not supported: choose 0 to 31")
    streams, (bits, rate) = _streams(mcs), _SCHEMES[mcs % len(_SCHEMES)]
    ltfs = _LTF_COUNTS[streams]
    ltf_ends = tuple(_STF_END + HT_PLAN.symbol_samples * n for n in range(1, ltfs + 1))
    return FrameFormat(
        name="ht",
        key=(int(mcs),),
        mcs=int(mcs),
        max_length=65535,
        plan=HT_PLAN,
        code=ConvolutionalCode(
            Fraction(rate), (streams, bits, len(HT_PLAN.data_tones)), columns=13, rotation=11
        ),
        training=LongTraining(HT_LTF, _LTF_MAPPING[:streams, :ltfs], ltf_ends),
        pilots=_pilots(streams),
        shifts=_SHIFTS[:streams],
        preamble=_preamble,
    )


def _streams(mcs: int) -> int:
    return int(mcs) // len(_SCHEMES) + 1


@cache
def _pilots(streams: int) -> Floats:
    """The pattern moves on by one pilot each symbol, and the polarity goes on from HT-SIG (19.3.11.10)."""
    patterns = np.array(_PILOT_PATTERNS[streams])
    count = patterns.shape[1]
    n = np.arange(count * len(PILOT_POLARITY))
    rotated = patterns[:, (n[:, None] + np.arange(count)) % count].transpose(1, 0, 2)
    polarity = PILOT_POLARITY.take(n + len(SIG_ENDS), mode="wrap")
    return np.ascontiguousarray(polarity[:, None, None] * rotated, np.float32)


def _preamble(header: Header) -> list[Field]:
    format, antennas = header.format, header.format.space_time_streams
    ht_sig = HtSig(
        mcs=format.index,
        length=header.length,
        smoothing=header.smoothing,
        aggregation=header.aggregation,
        short_gi=header.short_gi,
    )
    return [
        *legacy_preamble(posing_l_sig(header), antennas),
        sig_field(ht_sig.bits(), HT_SIG.axes, antennas),
        Field(HT_PLAN, L_STF[None, None], format.shifts, HT_PLAN.guard),
        Field(HT_PLAN, format.training.spectra, format.shifts, HT_PLAN.guard),
    ]


def _read_ht_sig(bits: Bits, legacy_samples: int) -> SigFields | None:
    if (ht_sig := HtSig.parse(bits)) is None:
        return None
    is_listed = ht_sig.mcs <= 31
    obstacles = {
        "40 MHz bandwidth": ht_sig.wide,
        "STBC": ht_sig.stbc,
        "LDPC coding": ht_sig.ldpc,
        "extension spatial streams": ht_sig.extension_streams,
        "a sounding frame with no data": not ht_sig.length,
        f"MCS {ht_sig.mcs}, which is above 31": not is_listed,
    }
    if reason := "; ".join(name for name, is_met in obstacles.items() if is_met):
        return SigFields(_signalled(ht_sig), legacy_samples, None, reason, is_listed * _streams(ht_sig.mcs))
    flags = bool(ht_sig.short_gi), bool(ht_sig.aggregation), bool(ht_sig.smoothing)
    return SigFields.of(Header(ht_format(ht_sig.mcs), ht_sig.length, *flags))


def read_greenfield_sig(bits: Bits) -> SigFields | None:
    """A greenfield frame has HT-SIG where others have L-SIG (19.3.9.5). It is named, but not decoded."""
    if (ht_sig := HtSig.parse(bits)) is None:
        return None
    return SigFields(_signalled(ht_sig), SIG_ENDS[1], reason="HT greenfield format")


def _signalled(ht_sig: HtSig) -> Signalled:
    return Signalled("ht", ht_sig.length, ht_sig.mcs, None, bool(ht_sig.short_gi), bool(ht_sig.aggregation))


HT_SIG = SigReader((1j, 1j), _read_ht_sig)
"""19.3.9.4.3."""
