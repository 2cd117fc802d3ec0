"""802.11ac for one user (clause 21): 20 to 160 MHz, with up to four space-time streams."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.codes.base import Code
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bit_order import in_a_row, interleaved, tone_mapped
from streamrx.stages.codes.bits import SERVICE_BITS, TAIL_BITS, convolve
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.legacy import posing_preamble, sig_field
from streamrx.stages.phy.mac import crc8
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
    LEGACY_PLAN,
    LONGEST_ANNOUNCED,
    SIG_ENDS,
    ht_plan,
    long_training,
    subchannels,
)
from streamrx.stages.phy.ppdu import Field, FrameFormat, Header, LongTraining, SigFields, Signalled, SigReader
from streamrx.stages.phy.signal_fields import VhtSigA, bits_of
from streamrx.stages.phy.transmitter import spectra_with_pilots

_ONE_USER = (0, 63)
"""The group IDs of a frame for one user."""
_FASTEST_ENCODER = 2160
"""The most data bits a symbol that one encoder takes."""
_MORE_ENCODERS = {(160, 4, 7): 6}  # By width, streams and MCS, as is the next
_LEFT_OUT = {(20, 1, 9), (20, 2, 9), (20, 4, 9), (80, 3, 6), (160, 3, 9)}
# By subchannels:
_PILOT_PATTERNS = {
    1: "+++-",
    2: "+++--+",
    4: "+++--+++",
    8: "+++--+++" * 2,
}
_SIG_B = {1: (17, 3), 2: (19, 2), 4: (21, 2), 8: (21, 2)}  # Table 21-14: bits of length, and the ones after
_SOUNDING_SIG_B = {1: 0x422E0, 2: 0x1845A5, 4: 0x27F4CA, 8: 0x27F4CA}  # Its fixed bits in a sounding frame
_SYMBOL, _SHORT_SYMBOL = LEGACY_PLAN.symbol_samples, LEGACY_PLAN.symbol_samples - LEGACY_PLAN.guard // 2
_MOST_SYMBOLS = LONGEST_ANNOUNCED // _SHORT_SYMBOL


def vht_format(
    mcs: int, bandwidth_mhz: int = 20, streams: int = 1, ldpc: bool = False, stbc: bool = False
) -> FrameFormat:
    """STBC doubles every stream. Raises `ValueError` for what the standard does not have, or we do not."""
    if not 0 <= mcs < len(SCHEMES):
        raise ValueError(f"VHT has MCS 0 to {len(SCHEMES) - 1}, not {mcs}")
    if not 1 <= (space_time_streams := streams * (1 + bool(stbc))) <= SUPPORTED_STREAMS:
        raise ValueError(
            f"{space_time_streams} space-time streams, where 1 to {SUPPORTED_STREAMS} are supported"
        )
    if (20 * subchannels(bandwidth_mhz), streams, mcs) in _LEFT_OUT:
        raise ValueError(f"VHT has no MCS {mcs} at {bandwidth_mhz} MHz with this number of streams")
    return _vht_format(*map(int, (mcs, bandwidth_mhz, streams, ldpc, bool(stbc))))


@cache
def _vht_format(mcs: int, bandwidth_mhz: int, streams: int, ldpc: int, stbc: int) -> FrameFormat:
    plan, count, mapping = ht_plan(bandwidth_mhz), subchannels(bandwidth_mhz), ltf_mapping(streams << stbc)
    # After VHT-SIG-A come the short training, the long training and VHT-SIG-B.
    _, *ltf_ends, sig_b_end = (count * (SIG_ENDS[-1] + _SYMBOL * n) for n in range(1, mapping.shape[1] + 3))
    code = _code(mcs, bandwidth_mhz, streams, bool(ldpc), symbols=1 + stbc)
    return FrameFormat(
        name="vht",
        key=(mcs, bandwidth_mhz, streams, ldpc, stbc),
        mcs=mcs,
        streams=streams,
        stbc=streams * stbc,
        max_length=_capacity(code, _MOST_SYMBOLS // (1 + stbc)),
        plan=plan,
        code=code,
        training=LongTraining(long_training(bandwidth_mhz), mapping, tuple(ltf_ends), plan.pilot_tones),
        signal_ends=(sig_b_end,),
        preamble_samples=sig_b_end,
        pilots=_pilots(count),
        shifts=cyclic_shifts(streams << stbc, bandwidth_mhz),
        preamble=_preamble,
        service=_service,
    )


def vht_header(format: FrameFormat, unpadded_length: int, short_gi: bool = False) -> Header:
    """For an A-MPDU of so many bytes, to be padded to the header's length; none makes a sounding frame."""
    code = format.code
    symbols = -(-(SERVICE_BITS + 8 * unpadded_length + code.tail_bits) // code.data_bits)
    length = _capacity(code, symbols) if unpadded_length else 0
    return Header(format, length, short_gi, aggregation=True, unpadded_length=unpadded_length)


def _capacity(code: Code, symbols: int) -> int:
    """PSDU_LENGTH, for so many of the code's symbols before LDPC adds any (21.4.3)."""
    return (symbols * code.data_bits - SERVICE_BITS - code.tail_bits) // 8


def _code(mcs: int, bandwidth_mhz: int, streams: int, ldpc: bool, symbols: int) -> Code:
    """For so many OFDM `symbols` at once."""
    bits, rate = SCHEMES[mcs]
    shape = streams, bits, len(ht_plan(bandwidth_mhz).data_tones)
    if ldpc:
        return LdpcCode(rate, in_a_row(tone_mapped(*shape), symbols), fills_symbols=True)
    encoders = _MORE_ENCODERS.get((bandwidth_mhz, streams, mcs)) or -(
        -math.prod(shape) * rate // _FASTEST_ENCODER
    )
    return ConvolutionalCode(rate, shape, symbols=symbols, encoders=encoders, is_tail_last=True)


@cache
def _pilots(count: int) -> Floats:
    """VHT-SIG-B has the pattern as the first data symbol has it, so this table never repeats (21.3.10.10)."""
    data = cycling_pilots([_PILOT_PATTERNS[count]], len(SIG_ENDS) + 1, _MOST_SYMBOLS)
    return np.concatenate([cycling_pilots([_PILOT_PATTERNS[count]], len(SIG_ENDS), 1), data])


def _preamble(header: Header) -> list[Field]:
    format, code = header.format, header.format.code
    sig_a = VhtSigA(
        width=format.subchannels.bit_length() - 1,
        stbc=bool(format.stbc),
        group_id=header.group_id,
        extra_streams=format.space_time_streams - 1,
        partial_aid=header.partial_aid,
        short_gi=header.short_gi,
        one_symbol_fewer=header.short_gi and header.symbols % 10 == 9,
        ldpc=isinstance(code, LdpcCode),
        ldpc_added=isinstance(code, LdpcCode) and header.length > 0 and code.adds_symbol(header.length),
        mcs=format.key[0],
        beamformed=not header.smoothing,
    )
    return [
        *posing_preamble(header),
        sig_field(sig_a.bits(), VHT_SIG_A.axes, format.transmit_antennas, format.bandwidth_mhz),
        short_training(format),
        streams_field(format, format.training.spectra),
        _sig_b_field(header),
    ]


def _sig_b(header: Header) -> tuple[int, int]:
    """VHT-SIG-B without its tail, and the count of those bits."""
    length_bits, ones = _SIG_B[header.format.subchannels]
    word = -(-(header.unpadded_length or header.length) // 4) | (1 << ones) - 1 << length_bits
    return word if header.length else _SOUNDING_SIG_B[header.format.subchannels], length_bits + ones


def _service(header: Header) -> int:
    return crc8(*_sig_b(header)) << 8


def _sig_b_field(header: Header) -> Field:
    """21.3.8.3.6. Its copies and a pad bit fill each segment."""
    format, (word, count) = header.format, _sig_b(header)
    segments = max(format.subchannels // 4, 1)
    copies = np.tile(bits_of(word, count + TAIL_BITS), format.subchannels // segments)
    bits = np.tile(np.pad(copies, (0, format.tones // (2 * segments) - len(copies))), segments)
    coded = convolve(bits).ravel()[interleaved(np.arange(format.tones, dtype=np.int32)[None], 1, 1)]
    points = (modulate(coded) * format.training.mapping[:, :1]).astype(np.complex64)
    return streams_field(format, spectra_with_pilots(format.plan, points[None], format.pilots[:1]))


def _read_sig_a(bits: Bits, legacy_samples: int) -> SigFields | None:
    if (sig := VhtSigA.parse(bits)) is None:
        return None
    signalled = Signalled(
        "vht",
        0,
        short_gi=bool(sig.short_gi),
        aggregation=True,
        bandwidth_mhz=20 << sig.width,
        stbc=sig.stbc,
        group_id=sig.group_id,
    )
    if sig.group_id not in _ONE_USER:
        return SigFields(signalled, legacy_samples, reason="multi-user VHT (802.11ac)")
    streams, is_odd = divmod(sig.extra_streams + 1, 1 + sig.stbc)
    signalled = replace(
        signalled,
        mcs=sig.mcs,
        streams=streams or None,
        coding="ldpc" if sig.ldpc else "bcc",
        partial_aid=sig.partial_aid,
        beamformed=bool(sig.beamformed),
    )
    try:
        if is_odd:
            raise ValueError("STBC and an odd number of space-time streams")
        format = vht_format(sig.mcs, signalled.bandwidth_mhz, streams, bool(sig.ldpc), bool(sig.stbc))
        length = _announced_length(format, sig, legacy_samples)
    except ValueError as error:
        return SigFields(signalled, legacy_samples, reason=f"VHT (802.11ac): {error}")
    header = Header(
        format,
        length,
        signalled.short_gi,
        aggregation=True,
        smoothing=not sig.beamformed,
        group_id=sig.group_id,
        partial_aid=sig.partial_aid,
    )
    return SigFields.of(replace(signalled, length=length), header)


def _announced_length(format: FrameFormat, sig: VhtSigA, legacy_samples: int) -> int:
    """The PSDU's length, from the frame's duration by L-SIG (21.3.20)."""
    samples = legacy_samples - format.preamble_samples // format.subchannels
    if samples == 0:
        return 0
    symbols = samples // _SHORT_SYMBOL - sig.one_symbol_fewer if sig.short_gi else samples // _SYMBOL
    length = _capacity(format.code, symbols // format.symbols_at_once - (sig.ldpc and sig.ldpc_added))
    if length < 1:
        raise ValueError("L-SIG leaves no time for its data")
    return length


VHT_SIG_A = SigReader((1, 1j), _read_sig_a)
"""21.3.8.3.3."""
