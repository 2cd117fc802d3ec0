"""How one user's data are sent in HE (27.3.12), and how long the fields before them last."""

import math
from fractions import Fraction
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Floats
from streamrx.stages.codes.base import Code
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bit_order import dual_carrier, in_a_row, in_order, tone_mapped
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.codes.padding import OWN_RULE, QUARTERS, Padding, capacity
from streamrx.stages.limits import MAX_STREAMS
from streamrx.stages.phy import mimo
from streamrx.stages.phy.format import FrameFormat, LongTraining
from streamrx.stages.phy.he import units
from streamrx.stages.phy.he.training import LTF_SIZES, long_training
from streamrx.stages.phy.he.units import SUBCHANNEL_FFT, Unit
from streamrx.stages.phy.ofdm import (
    LEGACY_PLAN,
    LONGEST_ANNOUNCED,
    PILOT_POLARITY,
    SIG_ENDS,
    TonePlan,
    subchannels,
)

NAME = "he"
KINDS = "su", "er", "mu", "tb"
SU, ER, MU, TB = range(4)
"""For one user; for one at extended range; for several; and from stations that answer a trigger."""
GUARDS = (16, 32, 64)
"""In samples of one subchannel: 0.8, 1.6 and 3.2 us."""
LTF_COUNTS = (1, 2, 4, 6, 8)
MIDAMBLE_PERIODS = (10, 20)
SCHEMES = [*mimo.SCHEMES, (10, Fraction(3, 4)), (10, Fraction(5, 6))]
DCM_SCHEMES = (0, 1, 3, 4)
BOOST = math.sqrt(2)
"""Of the training at extended range."""

# By a unit's size: the tones of a last symbol's quarter, without DCM and with it (Table 27-33); its pilots
_QUARTER_TONES = {
    26: (6, 2),
    52: (12, 6),
    106: (24, 12),
    242: (60, 30),
    484: (120, 60),
    996: (240, 120),
    1992: (492, 246),
}
_PILOT_PATTERNS = {2: "+-", 4: "+++-"}
_LONGEST_PATTERN = "+++--+++"
_MOST_SYMBOLS = LONGEST_ANNOUNCED // (SUBCHANNEL_FFT + GUARDS[0])
_MOST_SIG_B_SYMBOLS = 256


class Shape(NamedTuple):
    """What all the users of a PPDU have in common."""

    bandwidth_mhz: int = 20
    kind: int = SU
    guard: int = GUARDS[0]
    ltf: int = 2
    """One of `LTF_SIZES`."""
    ltf_count: int = 1
    sig_b_symbols: int = 0
    midamble_period: int = 0
    stbc: int = 0
    is_masked: int = 0
    """Whether the stations of MU-MIMO mask their training, and send no common pilots in it."""

    @property
    def signal_symbols(self) -> int:
        """From L-SIG on."""
        return 4 + 2 * (self.kind == ER) + self.sig_b_symbols

    @property
    def training_start(self) -> int:
        """Where the long training begins, in samples of one subchannel, as are the next two."""
        return SIG_ENDS[0] + LEGACY_PLAN.symbol_samples * (self.signal_symbols + (self.kind == TB))

    @property
    def ltf_samples(self) -> int:
        """Of one symbol."""
        return SUBCHANNEL_FFT * self.ltf // LTF_SIZES[-1] + self.guard

    @property
    def symbol_samples(self) -> int:
        return SUBCHANNEL_FFT + self.guard


class Allotment(NamedTuple):
    """What is one user's own."""

    mcs: int
    streams: int
    ldpc: int
    dcm: int
    unit: Unit
    first_stream: int = 0
    """Among those on its unit."""


def he_format(own: Allotment, shape: Shape, surplus: int = 0, extra: int = OWN_RULE) -> FrameFormat:
    """The last two are as in `Padding`. Raises `ValueError` for what the standard does not have."""
    rest = (
        own.streams,
        own.ldpc,
        own.dcm,
        own.unit.size,
        own.unit.number,
        own.first_stream,
        surplus,
        extra,
        *shape[1:],
    )
    return format_with_key(*map(int, (own.mcs, shape.bandwidth_mhz, *rest)))


def parts_of(key: tuple[int, ...]) -> tuple[Allotment, Shape]:
    """From a `FrameFormat.key`."""
    mcs, bandwidth_mhz, streams, ldpc, dcm, size, number, first_stream = key[:8]
    return Allotment(mcs, streams, ldpc, dcm, Unit(size, number), first_stream), Shape(
        bandwidth_mhz, *key[10:]
    )


def allows_bcc(mcs: int, size: int, streams: int) -> bool:
    return mcs < len(mimo.SCHEMES) and size <= units.WHOLE[1] and streams <= mimo.SUPPORTED_STREAMS


@lru_cache(maxsize=1024)
def format_with_key(*key: int) -> FrameFormat:
    (own, shape), (surplus, extra) = parts_of(key), key[8:10]
    _check(own, shape)
    plan, count = _plan(shape.bandwidth_mhz, own.unit, shape.guard), subchannels(shape.bandwidth_mhz)
    code = _code(
        own.mcs,
        own.streams,
        own.ldpc,
        own.dcm,
        own.unit.size,
        len(plan.data_tones),
        1 + shape.stbc,
        surplus,
        extra,
    )
    rows = slice(own.first_stream, own.first_stream + (own.streams << shape.stbc))
    training = _training(plan, own.unit, rows, shape)
    return FrameFormat(
        name=NAME,
        key=key,
        mcs=own.mcs,
        streams=own.streams,
        stbc=shape.stbc,
        max_length=capacity(code, QUARTERS * _MOST_SYMBOLS // code.symbols),
        plan=plan,
        code=code,
        training=training,
        preamble_samples=training.ends[-1],
        midamble_period=shape.midamble_period,
        pilots=_pilots(len(plan.pilot_tones), shape.signal_symbols),
        shifts=tuple(count * shift for shift in mimo.SHIFTS[rows]),
    )


def _check(own: Allotment, shape: Shape) -> None:
    is_known = (
        shape.kind in range(len(KINDS))
        and shape.guard in GUARDS
        and shape.ltf in LTF_SIZES
        and shape.ltf_count in LTF_COUNTS
        and shape.sig_b_symbols in range(_MOST_SIG_B_SYMBOLS)
        and shape.midamble_period in (0, *MIDAMBLE_PERIODS)
        and {shape.stbc, own.ldpc, own.dcm} <= {0, 1}
        and own.streams > 0 <= own.first_stream
    )
    last_stream = own.first_stream + (own.streams << bool(shape.stbc))
    faults = {
        "a shape of frame that HE does not have": not is_known,
        f"MCS {own.mcs}, where HE has 0 to {len(SCHEMES) - 1}": own.mcs not in range(len(SCHEMES)),
        f"{last_stream} space-time streams, and {shape.ltf_count} training symbols": (
            last_stream > min(shape.ltf_count, MAX_STREAMS)
        ),
        "STBC with several spatial streams": shape.stbc and own.streams > 1,
        "DCM, which needs MCS 0, 1, 3 or 4, at most two streams, and no STBC": (
            own.dcm and (own.mcs not in DCM_SCHEMES or own.streams > 2 or shape.stbc)
        ),
        "only LDPC goes beyond MCS 9, 242 tones or four streams": (
            not (own.ldpc or allows_bcc(own.mcs, own.unit.size, own.streams))
        ),
    }
    if fault := next((text for text, is_there in faults.items() if is_there), None):
        raise ValueError(fault)


@cache
def _plan(bandwidth_mhz: int, unit: Unit, guard: int) -> TonePlan:
    count = subchannels(bandwidth_mhz)
    size, outermost = count * SUBCHANNEL_FFT, units.tones_of(Unit(units.WHOLE[count], 1), count)[-1]
    pilots = units.pilots_of(unit, count)
    return TonePlan(
        fft_size=size,
        sample_rate=1e6 * bandwidth_mhz,
        guard=count * guard,
        data_tones=np.setdiff1d(units.tones_of(unit, count), pilots),
        pilot_tones=pilots,
        empty_bins=np.arange(outermost + 1, size - outermost),
    )


@lru_cache(maxsize=256)
def _code(
    mcs: int, streams: int, ldpc: int, dcm: int, size: int, tones: int, symbols: int, surplus: int, extra: int
) -> Code:
    (bits, rate), segments = SCHEMES[mcs], 1 + (size == units.WHOLE[8])
    if surplus not in range(8 * QUARTERS) or extra not in (OWN_RULE, 0, 1):
        raise ValueError("a padding that HE does not have")
    padding = Padding(True, symbols * int(_QUARTER_TONES[size][dcm] * bits * streams * rate), surplus, extra)
    shape = streams, bits, tones >> dcm
    if not ldpc:
        return ConvolutionalCode(rate, shape, symbols=symbols, dcm=bool(dcm), padding=padding)
    places, signs = in_a_row(in_order(*shape, segments), symbols), None
    if dcm:
        places, signs = (tone_mapped(each, 2 * segments) for each in dual_carrier(places, segments))
    else:
        places = tone_mapped(places, segments)
    return LdpcCode(rate, places, signs=signs, symbols=symbols, padding=padding)


def _training(plan: TonePlan, unit: Unit, rows: slice, shape: Shape) -> LongTraining:
    count, step = subchannels(shape.bandwidth_mhz), LTF_SIZES[-1] // shape.ltf
    tones, sequence = units.tones_of(unit, count), np.zeros(plan.fft_size)
    sequence[tones] = long_training(shape.ltf, count)[tones] * (BOOST if shape.kind == ER else 1)
    ends = (count * (shape.training_start + n * shape.ltf_samples) for n in range(1, shape.ltf_count + 1))
    mapping = mimo.full_mapping(shape.ltf_count)
    training = LongTraining(sequence, mapping[rows], tuple(ends), step=step)
    if shape.kind == TB and shape.ltf == LTF_SIZES[0]:  # It has neither common pilots nor a mask.
        return training
    if shape.is_masked:
        numbers = np.fft.fftfreq(plan.fft_size, 1 / plan.fft_size).astype(np.intp)
        return training._replace(mask=mimo.full_mapping(8)[rows, (-(-numbers // step) - 1) % 8])
    return training._replace(shared_tones=plan.pilot_tones, shared_signs=mapping[0].real)


@lru_cache(maxsize=64)
def _pilots(count: int, first_polarity: int) -> Floats:
    pattern = _PILOT_PATTERNS.get(count) or _LONGEST_PATTERN * (count // len(_LONGEST_PATTERN))
    return mimo.cycling_pilots([pattern], first_polarity, min(count, 8) * len(PILOT_POLARITY))
