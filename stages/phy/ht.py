"""802.11n (clause 19): MCS 0 to 32, at 20 and 40 MHz, in the mixed format and the greenfield one."""

import math
from functools import cache

import numpy as np

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.codes.base import Code
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bit_order import in_a_row, in_order
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.phy.legacy import TRAINING_GUARD, posing_preamble, sig_field
from streamrx.stages.phy.mimo import (
    SCHEMES,
    SUPPORTED_STREAMS,
    cyclic_shifts,
    cycling_pilots,
    ltf_mapping,
    short_training,
    streams_field,
)
from streamrx.stages.phy.ofdm import (
    L_LTF_ENDS,
    LEGACY_PILOTS,
    LEGACY_PLAN,
    LONGEST_ANNOUNCED,
    LONGEST_FRAME,
    PILOT_POLARITY,
    SIG_ENDS,
    ht_plan,
    legacy_plan,
    long_training,
    subchannels,
)
from streamrx.stages.phy.ppdu import Field, FrameFormat, Header, LongTraining, SigFields, Signalled, SigReader
from streamrx.stages.phy.signal_fields import HtSig

DUPLICATE_MCS = 32
"""BPSK at rate 1/2, the same in both halves of 40 MHz (19.3.11.11.5)."""
_SCHEMES_A_STREAM = 8
_UNEQUAL_MODULATION = {2: range(33, 39), 3: range(39, 53), 4: range(53, 77)}  # By streams
_FASTEST_ENCODER = 1080
"""The most data bits a symbol that one encoder takes."""
_PILOT_PATTERNS = {  # Tables 19-19 and 19-20: by subchannels, then by space-time streams
    1: ["+++-", "++-- +--+", "++-- +-+- -++-", "+++- ++-+ +-++ -+++"],
    2: ["+++--+", "++---- +++-++", "++---- +++-++ +-+--+", "++---- +++-++ +-+--+ -+++-+"],
}


def ht_format(
    mcs: int,
    bandwidth_mhz: int = 20,
    ldpc: bool = False,
    stbc: int = 0,
    extension_streams: int = 0,
    greenfield: bool = False,
) -> FrameFormat:
    """Raises `ValueError` for what the standard does not have."""
    if not 0 <= mcs <= DUPLICATE_MCS:
        raise ValueError(f"MCS {mcs} is not supported: choose 0 to {DUPLICATE_MCS}")
    if subchannels(bandwidth_mhz) > 2:
        raise ValueError(f"HT is at most 40 MHz wide, so {bandwidth_mhz} MHz needs VHT")
    if mcs == DUPLICATE_MCS and bandwidth_mhz != 40:
        raise ValueError(f"MCS {mcs} exists only at 40 MHz")
    streams = _streams(mcs)
    if not 0 <= stbc <= (most := min(streams, SUPPORTED_STREAMS - streams)):
        raise ValueError(f"with the streams of MCS {mcs}, STBC is at most {most}, not {stbc}")
    if not 0 <= extension_streams <= (most := SUPPORTED_STREAMS - streams - stbc):
        raise ValueError(f"there is room for {most} extension streams, not {extension_streams}")
    return _ht_format(*map(int, (mcs, bandwidth_mhz, ldpc, stbc, extension_streams, greenfield)))


@cache
def _ht_format(
    mcs: int, bandwidth_mhz: int, ldpc: int, stbc: int, extension_streams: int, greenfield: int
) -> FrameFormat:
    streams, count = _streams(mcs), subchannels(bandwidth_mhz)
    mapping, symbol = ltf_mapping(streams + stbc), LEGACY_PLAN.symbol_samples
    ltfs = mapping.shape[1]
    # In a greenfield frame, the first training symbol comes before HT-SIG, and lasts for two periods.
    first_end, before_second = (L_LTF_ENDS[1], SIG_ENDS[1]) if greenfield else (SIG_ENDS[2] + 2 * symbol,) * 2
    ends = [first_end, *(before_second + symbol * n for n in range(1, ltfs))]
    if greenfield and ltfs == 1:
        ends, mapping = [*L_LTF_ENDS], np.tile(mapping, 2)
    return FrameFormat(
        name="ht",
        key=(mcs, bandwidth_mhz, ldpc, stbc, extension_streams, greenfield),
        mcs=mcs,
        streams=streams,
        stbc=stbc,
        extension_streams=extension_streams,
        greenfield=bool(greenfield),
        max_length=65535,
        longest=LONGEST_FRAME if greenfield else LONGEST_ANNOUNCED,
        plan=(legacy_plan if mcs == DUPLICATE_MCS else ht_plan)(bandwidth_mhz),
        code=_code(mcs, bandwidth_mhz, bool(ldpc), symbols=2 if stbc else 1),
        training=LongTraining(long_training(bandwidth_mhz), mapping, tuple(count * end for end in ends)),
        preamble_samples=count
        * (before_second + symbol * (ltfs - 1 + ltf_mapping(extension_streams).shape[1])),
        pilots=_pilots(mcs == DUPLICATE_MCS, count, streams + stbc, first_polarity=2 if greenfield else 3),
        shifts=cyclic_shifts(streams + stbc, bandwidth_mhz),
        preamble=_preamble,
    )


def _streams(mcs: int) -> int:
    return 1 if mcs == DUPLICATE_MCS else int(mcs) // _SCHEMES_A_STREAM + 1


def _code(mcs: int, bandwidth_mhz: int, ldpc: bool, symbols: int) -> Code:
    """For so many OFDM `symbols` at once."""
    (bits, rate), streams = SCHEMES[mcs % _SCHEMES_A_STREAM], _streams(mcs)
    plan, copies = (LEGACY_PLAN, 2) if mcs == DUPLICATE_MCS else (ht_plan(bandwidth_mhz), 1)
    shape = streams, bits, len(plan.data_tones)
    if ldpc:
        return LdpcCode(rate, np.tile(in_a_row(in_order(*shape), symbols), copies), fills_symbols=False)
    encoders = -(-math.prod(shape) * rate // _FASTEST_ENCODER)
    return ConvolutionalCode(rate, shape, symbols=symbols, encoders=encoders, copies=copies)


@cache
def _pilots(is_duplicate: bool, count: int, streams: int, first_polarity: int) -> Floats:
    if is_duplicate:
        return np.tile(np.roll(LEGACY_PILOTS, -first_polarity, axis=0), (streams, count))
    patterns = _PILOT_PATTERNS[count][streams - 1].split()
    return cycling_pilots(patterns, first_polarity, len(patterns[0]) * len(PILOT_POLARITY))


def _preamble(header: Header) -> list[Field]:
    format = header.format
    bits = HtSig(
        mcs=format.key[0],
        wide=format.subchannels - 1,
        length=header.length,
        smoothing=header.smoothing,
        not_sounding=bool(header.length and not format.extension_streams),
        aggregation=header.aggregation,
        stbc=format.stbc,
        ldpc=isinstance(format.code, LdpcCode),
        short_gi=header.short_gi,
        extension_streams=format.extension_streams,
    ).bits()
    ltfs, short = _long_training(format, format.space_time_streams), short_training(format)
    if format.greenfield:
        # All before the second training symbol is sent as the first is, so that it can be read by that.
        signs, guard = format.training.mapping[:, :1], format.subchannels * TRAINING_GUARD
        ht_sig = sig_field(bits, HT_SIG.axes, 1, format.bandwidth_mhz, first=0).spectra
        fields = [
            short._replace(spectra=short.spectra * signs, guard=guard),
            ltfs._replace(spectra=ltfs.spectra[:1], guard=guard),
            ltfs._replace(spectra=ht_sig * signs),
            ltfs._replace(spectra=ltfs.spectra[1:]),
        ]
    else:
        ht_sig_field = sig_field(bits, HT_SIG.axes, format.transmit_antennas, format.bandwidth_mhz)
        fields = [*posing_preamble(header), ht_sig_field, short, ltfs]
    if format.extension_streams:  # 19.3.9.4.6
        extension = _long_training(format, format.extension_streams)
        fields.append(extension._replace(first_antenna=format.space_time_streams))
    return fields


def _long_training(format: FrameFormat, streams: int) -> Field:
    sequence = format.training.sequence
    field = streams_field(format, format.training._replace(mapping=ltf_mapping(streams)).spectra)
    return field._replace(
        shifts=cyclic_shifts(streams, format.bandwidth_mhz), tones=int(np.count_nonzero(sequence))
    )


def read_greenfield_sig(bits: Bits) -> SigFields | None:
    """A greenfield frame has HT-SIG where others have L-SIG (19.3.9.5), so nothing else gives its length."""
    return _read_ht_sig(bits, SIG_ENDS[1], greenfield=True)


def _read_ht_sig(bits: Bits, legacy_samples: int, greenfield: bool = False) -> SigFields | None:
    if (sig := HtSig.parse(bits)) is None:
        return None
    unequal = next((streams for streams, values in _UNEQUAL_MODULATION.items() if sig.mcs in values), None)
    signalled = Signalled(
        "ht",
        sig.length,
        sig.mcs,
        short_gi=bool(sig.short_gi),
        aggregation=bool(sig.aggregation),
        bandwidth_mhz=40 if sig.wide else 20,
        streams=_streams(sig.mcs) if sig.mcs <= DUPLICATE_MCS else unequal,
        coding="ldpc" if sig.ldpc else "bcc",
        stbc=sig.stbc,
        greenfield=greenfield,
        extension_streams=sig.extension_streams,
    )
    if sig.mcs > DUPLICATE_MCS:
        reason = f"MCS {sig.mcs}, which " + ("has unequal modulation" if unequal else "is reserved")
        return SigFields(signalled, legacy_samples, reason=reason)
    try:
        format = ht_format(
            sig.mcs, signalled.bandwidth_mhz, bool(sig.ldpc), sig.stbc, sig.extension_streams, greenfield
        )
    except ValueError as error:
        return SigFields(signalled, legacy_samples, reason=f"an HT-SIG that is not allowed: {error}")
    flags = signalled.short_gi, signalled.aggregation, bool(sig.smoothing)
    return SigFields.of(signalled, Header(format, sig.length, *flags))


HT_SIG = SigReader((1j, 1j), _read_ht_sig)
"""19.3.9.4.3."""
