"""802.11ac for one user (clause 21): 20 to 160 MHz, with up to four space-time streams."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.codes.base import Code, capacity, filled_symbols
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bit_order import in_a_row, interleaved, tone_mapped
from streamrx.stages.codes.bits import TAIL_BITS, convolve
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.format import FrameFormat, LongTraining
from streamrx.stages.phy.legacy import bits_of, posing_preamble, sig_field
from streamrx.stages.phy.mac import crc8
from streamrx.stages.phy.mimo import (
    SCHEMES,
    SUPPORTED_STREAMS,
    TwoSymbols,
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
    Field,
    ht_plan,
    long_training,
    subchannels,
)
from streamrx.stages.phy.ppdu import Choices, Facts, Flags, Phy, Ppdu, RadiotapField, User
from streamrx.stages.reasons import Cause, Reason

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

_RADIOTAP_VHT = RadiotapField(21, 2, "<HBBB3xBBH")
_STBC, _GUARD, _BEAMFORMED = 0x01, 0x04, 0x20  # Both as flags and as what is known
_WIDTH_KNOWN, _GROUP_KNOWN, _AID_KNOWN = 0x40, 0x80, 0x100
_RADIOTAP_WIDTHS = {20: 0, 40: 1, 80: 4, 160: 11}


@dataclass(frozen=True)
class VhtSigA(TwoSymbols):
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


def vht_format(
    mcs: int, bandwidth_mhz: int = 20, streams: int = 1, ldpc: int = False, stbc: int = False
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
        name=VHT.name,
        key=(mcs, bandwidth_mhz, streams, ldpc, stbc),
        mcs=mcs,
        streams=streams,
        stbc=streams * stbc,
        max_length=capacity(code, _MOST_SYMBOLS // (1 + stbc)),
        plan=plan,
        code=code,
        training=LongTraining(long_training(bandwidth_mhz), mapping, tuple(ltf_ends), plan.pilot_tones),
        signal_ends=(sig_b_end,),
        preamble_samples=sig_b_end,
        pilots=_pilots(count),
        shifts=cyclic_shifts(streams << stbc, bandwidth_mhz),
    )


def _code(mcs: int, bandwidth_mhz: int, streams: int, ldpc: bool, symbols: int) -> Code:
    """For so many OFDM `symbols` at once."""
    bits, rate = SCHEMES[mcs]
    shape = streams, bits, len(ht_plan(bandwidth_mhz).data_tones)
    if ldpc:
        return LdpcCode(rate, in_a_row(tone_mapped(*shape), symbols), fills_symbols=True)
    encoders = _MORE_ENCODERS.get((bandwidth_mhz, streams, mcs)) or -(
        -math.prod(shape) * rate // _FASTEST_ENCODER
    )
    return ConvolutionalCode(rate, shape, symbols=symbols, encoders=encoders, fills_symbols=True)


@cache
def _pilots(count: int) -> Floats:
    """VHT-SIG-B has the pattern as the first data symbol has it, so this table never repeats (21.3.10.10)."""
    data = cycling_pilots([_PILOT_PATTERNS[count]], len(SIG_ENDS) + 1, _MOST_SYMBOLS)
    return np.concatenate([cycling_pilots([_PILOT_PATTERNS[count]], len(SIG_ENDS), 1), data])


class _Vht(Phy):
    axes = 1, 1j  # 21.3.8.3.3
    layout = VhtSigA.layout(
        mode="width stbc extra_streams short_gi ldpc mcs",
        one_symbol_fewer="one_symbol_fewer",
        added_symbol="ldpc_added",
        one_user="group_id",
    )
    has_vht_framing = has_checked_service = signals_width = True

    def read(self, bits: Bits, legacy_samples: int) -> Ppdu | None:
        if (sig := VhtSigA.parse(bits)) is None:
            return None
        unread = Ppdu(self, sig, 20 << sig.width, aggregation=True)
        if sig.group_id not in _ONE_USER:
            return unread.refused(Reason(Cause.NOT_DECODED, "multi-user VHT (802.11ac)"), legacy_samples)
        streams, is_odd = divmod(sig.extra_streams + 1, 1 + sig.stbc)
        try:
            if is_odd:
                raise ValueError("STBC and an odd number of space-time streams")
            format = vht_format(sig.mcs, unread.bandwidth_mhz, streams, sig.ldpc, sig.stbc)
            length = _announced_length(format, sig, legacy_samples)
        except ValueError as error:
            cause = Cause.NOT_DECODED if sig.extra_streams >= SUPPORTED_STREAMS else Cause.NOT_ALLOWED
            return unread.refused(Reason(cause, f"VHT (802.11ac): {error}"), legacy_samples)
        return self._ppdu(User(format, length, smoothing=not sig.beamformed), sig)

    def format(self, *key: int) -> FrameFormat:
        return vht_format(*key)

    def plain_formats(self, streams: int) -> list[FrameFormat]:
        indices = [mcs for mcs in range(len(SCHEMES)) if (20, streams, mcs) not in _LEFT_OUT]
        return [vht_format(mcs, 20, streams, ldpc) for mcs in indices for ldpc in (False, True)]

    def chosen_format(self, choices: Choices) -> FrameFormat:
        mcs, bandwidth_mhz, streams, ldpc, stbc, extension_streams = choices
        if stbc > 1 or extension_streams:
            raise ValueError("VHT has no extension streams, and its --stbc is 0 or 1")
        return vht_format(mcs, bandwidth_mhz, streams or 1, ldpc, stbc)

    def build(self, format: FrameFormat, length: int, flags: Flags) -> Ppdu:
        """Its PSDU is always an A-MPDU, and is padded to fill its last symbol."""
        code, (short_gi, _, smoothing) = format.code, flags
        filled = filled_symbols(code, length)
        user = User(format, capacity(code, filled) if length else 0, smoothing, unpadded_length=length)
        sig = VhtSigA(
            width=format.subchannels.bit_length() - 1,
            stbc=int(bool(format.stbc)),
            extra_streams=format.space_time_streams - 1,
            short_gi=short_gi,
            one_symbol_fewer=short_gi and user.symbols % 10 == 9,
            ldpc=isinstance(code, LdpcCode),
            ldpc_added=isinstance(code, LdpcCode) and length > 0 and code.adds_symbol(user.length),
            mcs=format.key[0],
            beamformed=not smoothing,
        )
        return self._ppdu(user, sig)

    def preamble(self, ppdu: Ppdu) -> list[Field]:
        assert isinstance(ppdu.signal, VhtSigA)
        format = ppdu.users[0].format
        return [
            *posing_preamble(ppdu),
            sig_field(ppdu.signal.bits(), self.axes, format.transmit_antennas, format.bandwidth_mhz),
            short_training(format),
            streams_field(format, format.training.spectra),
            _sig_b_field(ppdu.users[0]),
        ]

    def service(self, user: User) -> int:
        return crc8(*_sig_b(user)) << 8

    def facts(self, ppdu: Ppdu, user: int) -> Facts:
        sig = ppdu.signal
        assert isinstance(sig, VhtSigA)
        facts = {"gi": "short" if sig.short_gi else "long", "stbc": sig.stbc, "group_id": sig.group_id}
        if sig.group_id not in _ONE_USER:
            return facts
        return facts | {
            "mcs": sig.mcs,
            "streams": (sig.extra_streams + 1) // (1 + sig.stbc) or None,
            "coding": "ldpc" if sig.ldpc else "bcc",
            "partial_aid": sig.partial_aid,
            "beamformed": bool(sig.beamformed),
        }

    def format_of(self, facts: Facts) -> FrameFormat:
        rest = facts["streams"] or 1, facts["coding"] == "ldpc", facts["stbc"]
        return vht_format(facts["mcs"], facts["bandwidth_mhz"], *rest)

    def radiotap(self, facts: Facts) -> list[RadiotapField]:
        """It has no code for 5 or 10 MHz, and 20 would make readers work out a false rate."""
        width, beamformed = facts["bandwidth_mhz"], facts["beamformed"]
        group_id, partial_aid = facts["group_id"], facts["partial_aid"]
        known = (
            _STBC
            | _GUARD
            | _BEAMFORMED * (beamformed is not None)
            | _WIDTH_KNOWN * (width in _RADIOTAP_WIDTHS)
            | _GROUP_KNOWN * (group_id is not None)
            | _AID_KNOWN * (partial_aid is not None)
        )
        flags = _STBC * facts["stbc"] | _GUARD * (facts["gi"] == "short") | _BEAMFORMED * bool(beamformed)
        user, ldpc = (facts["mcs"] or 0) << 4 | (facts["streams"] or 0), facts["coding"] == "ldpc"
        code = _RADIOTAP_WIDTHS.get(width, 0)
        return [_RADIOTAP_VHT.of(known, flags, code, user, ldpc, group_id or 0, partial_aid or 0)]

    def _ppdu(self, user: User, sig: VhtSigA) -> Ppdu:
        guard = user.format.plan.guard // (1 + sig.short_gi)
        return Ppdu(self, sig, user.format.bandwidth_mhz, (user,), guard, aggregation=True)


VHT = _Vht("vht")


def _sig_b(user: User) -> tuple[int, int]:
    """VHT-SIG-B without its tail, and the count of those bits."""
    length_bits, ones = _SIG_B[user.format.subchannels]
    word = -(-(user.unpadded_length or user.length) // 4) | (1 << ones) - 1 << length_bits
    return word if user.length else _SOUNDING_SIG_B[user.format.subchannels], length_bits + ones


def _sig_b_field(user: User) -> Field:
    """21.3.8.3.6. Its copies and a pad bit fill each segment."""
    format, (word, count) = user.format, _sig_b(user)
    segments = max(format.subchannels // 4, 1)
    copies = np.tile(bits_of(word, count + TAIL_BITS), format.subchannels // segments)
    bits = np.tile(np.pad(copies, (0, format.tones // (2 * segments) - len(copies))), segments)
    coded = convolve(bits).ravel()[interleaved(np.arange(format.tones, dtype=np.int32)[None], 1, 1)]
    points = (modulate(coded) * format.training.mapping[:, :1]).astype(np.complex64)
    return streams_field(format, format.plan.filled(points[None], format.pilots[:1]))


def _announced_length(format: FrameFormat, sig: VhtSigA, legacy_samples: int) -> int:
    """The PSDU's length, from the frame's duration by L-SIG (21.3.20)."""
    samples = legacy_samples - format.preamble_samples // format.subchannels
    if samples == 0:
        return 0
    symbols = samples // _SHORT_SYMBOL - sig.one_symbol_fewer if sig.short_gi else samples // _SYMBOL
    length = capacity(format.code, symbols // format.symbols_at_once - (sig.ldpc and sig.ldpc_added))
    if length < 1:
        raise ValueError("L-SIG leaves no time for its data")
    return length
