"""802.11ac (clause 21): 20 to 160 MHz, for up to four users, each with up to four space-time streams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.codes.base import Code
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bcc.decoder import viterbi
from streamrx.stages.codes.bit_order import Places, in_a_row, in_order, interleaved, tone_mapped
from streamrx.stages.codes.bits import TAIL_BITS, convolve
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.codes.padding import OWN_RULE, QUARTERS, Padding, capacity, filled_quarters
from streamrx.stages.constellation import modulate
from streamrx.stages.limits import MAX_STREAMS
from streamrx.stages.phy.format import FrameFormat, LongTraining
from streamrx.stages.phy.legacy import bits_of, posing_preamble, sig_field, word_of
from streamrx.stages.phy.mac import crc8
from streamrx.stages.phy.mimo import (
    SCHEMES,
    SUPPORTED_STREAMS,
    TwoSymbols,
    cyclic_shifts,
    cycling_pilots,
    ltf_mapping,
)
from streamrx.stages.phy.ofdm import (
    L_STF,
    LEGACY_PLAN,
    LONGEST_ANNOUNCED,
    SIG_ENDS,
    Field,
    duplicated,
    ht_plan,
    long_training,
    subchannels,
)
from streamrx.stages.phy.ppdu import (
    DATA,
    SIGNAL,
    Awaited,
    Choices,
    Facts,
    Flags,
    Particulars,
    Phy,
    Ppdu,
    RadiotapField,
    SymbolTable,
    User,
    filling,
    symbol_table,
)
from streamrx.stages.phy.transmitter import shared_field, training_field
from streamrx.stages.reasons import Cause, Reason

_ONE_USER = (0, 63)
"""The group IDs of a frame for one user."""
_POSITIONS = 4
"""For users, in a frame for several."""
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
_MCS_BITS = 4
"""For several users, they end SIG-B, in place of the ones and of the top of the length."""
_SOUNDING_SIG_B = {1: 0x422E0, 2: 0x1845A5, 4: 0x27F4CA, 8: 0x27F4CA}  # Its fixed bits in a sounding frame
_SYMBOL, _SHORT_SYMBOL = LEGACY_PLAN.symbol_samples, LEGACY_PLAN.symbol_samples - LEGACY_PLAN.guard // 2
_MOST_SYMBOLS = LONGEST_ANNOUNCED // _SHORT_SYMBOL

_UNKNOWN_MCS = 15
_RADIOTAP_VHT = RadiotapField(21, 2, "<HBB4BBBH")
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

    @property
    def positions(self) -> list[tuple[int, int, int]]:
        """For several users the same bits have other meanings: each one's position, streams and LDPC."""
        streams, codings = self.extra_streams | self.partial_aid << 3, self.ldpc | self.mcs << 1
        return [
            (n, streams >> 3 * n & 7, codings >> n & 1) for n in range(_POSITIONS) if streams >> 3 * n & 7
        ]

    def with_positions(self, positions: Sequence[tuple[int, int, int]]) -> "VhtSigA":
        streams = sum(count << 3 * n for n, count, _ in positions)
        codings = 0x1F - sum(1 - ldpc << n for n, _, ldpc in positions)
        return replace(
            self,
            extra_streams=streams & 7,
            partial_aid=streams >> 3,
            ldpc=codings & 1,
            mcs=codings >> 1,
            beamformed=1,
        )


def vht_format(
    mcs: int,
    bandwidth_mhz: int = 20,
    streams: int = 1,
    ldpc: int = False,
    stbc: int = False,
    first_stream: int = 0,
    all_streams: int = 0,
    surplus: int = 0,
    extra: int = OWN_RULE,
) -> FrameFormat:
    """STBC doubles every stream. Raises `ValueError` for what the standard does not have, or we do not.

    The last four are for one of several users, and the last two of them as in `Padding`.
    """
    if not 0 <= mcs < len(SCHEMES):
        raise ValueError(f"VHT has MCS 0 to {len(SCHEMES) - 1}, not {mcs}")
    if not 1 <= (space_time_streams := streams * (1 + bool(stbc))) <= SUPPORTED_STREAMS:
        raise ValueError(
            f"{space_time_streams} space-time streams, where 1 to {SUPPORTED_STREAMS} are supported"
        )
    if (20 * subchannels(bandwidth_mhz), streams, mcs) in _LEFT_OUT:
        raise ValueError(f"VHT has no MCS {mcs} at {bandwidth_mhz} MHz with this number of streams")
    shared = (first_stream, all_streams, surplus, extra) if all_streams else ()
    is_sound = 0 <= first_stream <= all_streams - streams and not (stbc or surplus) and abs(extra) <= 1
    if shared and not (is_sound and all_streams <= MAX_STREAMS):
        raise ValueError(f"several users have at most {MAX_STREAMS} streams in all, and no STBC")
    return _vht_format(*map(int, (mcs, bandwidth_mhz, streams, ldpc, bool(stbc), *shared)))


@cache
def _vht_format(
    mcs: int, bandwidth_mhz: int, streams: int, ldpc: int, stbc: int, *shared: int
) -> FrameFormat:
    first_stream, all_streams, _, extra = shared or (0, streams << stbc, 0, OWN_RULE)
    plan, count, mapping = ht_plan(bandwidth_mhz), subchannels(bandwidth_mhz), ltf_mapping(all_streams)
    # After VHT-SIG-A come the short training, the long training and VHT-SIG-B.
    _, *ltf_ends, sig_b_end = (count * (SIG_ENDS[-1] + _SYMBOL * n) for n in range(1, mapping.shape[1] + 3))
    code = _code(mcs, bandwidth_mhz, streams, bool(ldpc), 1 + stbc, Padding(fills=True, extra=extra))
    rows = slice(first_stream, first_stream + (streams << stbc))
    training = long_training(bandwidth_mhz), mapping[rows], tuple(ltf_ends), plan.pilot_tones, mapping[0].real
    return FrameFormat(
        name=VHT.name,
        key=(mcs, bandwidth_mhz, streams, ldpc, stbc, *shared),
        mcs=mcs,
        streams=streams,
        stbc=streams * stbc,
        max_length=capacity(code, QUARTERS * (_MOST_SYMBOLS // (1 + stbc))),
        plan=plan,
        code=code,
        training=LongTraining(*training),
        signal_ends=(sig_b_end,),
        preamble_samples=sig_b_end,
        pilots=_pilots(count),
        shifts=cyclic_shifts(all_streams, bandwidth_mhz)[rows],
    )


def _code(mcs: int, bandwidth_mhz: int, streams: int, ldpc: bool, symbols: int, padding: Padding) -> Code:
    """For so many OFDM `symbols` at once."""
    (bits, rate), segments = SCHEMES[mcs], _segments(subchannels(bandwidth_mhz))
    shape = streams, bits, len(ht_plan(bandwidth_mhz).data_tones)
    if ldpc:
        places = in_a_row(tone_mapped(in_order(*shape, segments), segments), symbols)
        return LdpcCode(rate, places, symbols=symbols, padding=padding)
    encoders = _MORE_ENCODERS.get((bandwidth_mhz, streams, mcs)) or -(
        -math.prod(shape) * rate // _FASTEST_ENCODER
    )
    return ConvolutionalCode(
        rate, shape, symbols=symbols, encoders=encoders, segments=segments, padding=padding
    )


def _segments(count: int) -> int:
    """Of 80 MHz at most, in so many subchannels."""
    return max(count // 4, 1)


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
            return _before_sig_b(unread, sig, legacy_samples)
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

    def read_own(self, ppdu: Ppdu, llrs: Sequence[Floats]) -> Ppdu:
        assert isinstance(ppdu.signal, VhtSigA)
        quarters, extra = QUARTERS * (ppdu.symbols - 1), ppdu.signal.ldpc_added
        users = (
            _after_sig_b(user, each, quarters, extra) for user, each in zip(ppdu.users, llrs, strict=True)
        )
        return replace(ppdu, users=tuple(users), awaits=None)

    def table_of(self, ppdu: Ppdu) -> SymbolTable:
        if not ppdu.awaits:
            return super().table_of(ppdu)
        table = symbol_table(vht_format(*ppdu.users[0].format.key), ppdu.guard, ppdu.symbols - 1)
        return SymbolTable(np.where(table.kinds == SIGNAL, DATA, table.kinds).astype(np.uint8), table.ends)

    def is_for_several(self, ppdu: Ppdu) -> bool:
        return isinstance(ppdu.signal, VhtSigA) and ppdu.signal.group_id not in _ONE_USER

    def format(self, *key: int) -> FrameFormat:
        return vht_format(*key)

    def plain_formats(self, streams: int) -> list[FrameFormat]:
        indices = [mcs for mcs in range(len(SCHEMES)) if (20, streams, mcs) not in _LEFT_OUT]
        return [vht_format(mcs, 20, streams, ldpc) for mcs in indices for ldpc in (False, True)]

    def chosen_format(self, choices: Choices) -> FrameFormat:
        mcs, bandwidth_mhz, streams, ldpc, stbc, extension_streams = choices[:6]
        if stbc > 1 or extension_streams:
            raise ValueError("VHT has no extension streams, and its --stbc is 0 or 1")
        return vht_format(mcs, bandwidth_mhz, streams or 1, bool(ldpc), stbc)

    def build(self, format: FrameFormat, length: int, flags: Flags) -> Ppdu:
        """Its PSDU is always an A-MPDU, and is padded to fill its last symbol."""
        code, (short_gi, _, smoothing) = format.code, flags
        filled = filled_quarters(code, length)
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
        short = duplicated(L_STF, ppdu.subchannels)[None, None]
        return [
            *posing_preamble(ppdu),
            sig_field(ppdu.signal.bits(), self.axes, ppdu.transmit_antennas, ppdu.bandwidth_mhz),
            shared_field(ppdu, [short] * len(ppdu.users))._replace(tones=int(np.count_nonzero(short))),
            training_field(ppdu),
            shared_field(ppdu, list(map(_sig_b_symbol, ppdu.users))),
        ]

    def service(self, user: User) -> int:
        return crc8(*_sig_b(user)) << 8

    def facts(self, ppdu: Ppdu, user: int) -> Facts:
        sig = ppdu.signal
        assert isinstance(sig, VhtSigA)
        facts = {"gi": "short" if sig.short_gi else "long", "stbc": sig.stbc, "group_id": sig.group_id}
        if self.is_for_several(ppdu):
            return {
                **facts,
                **({"length": 0} if ppdu.reason or ppdu.awaits else _of_one_among_several(ppdu, sig, user)),
            }
        return facts | {
            "mcs": sig.mcs,
            "streams": (sig.extra_streams + 1) // (1 + sig.stbc) or None,
            "coding": "ldpc" if sig.ldpc else "bcc",
            "partial_aid": sig.partial_aid,
            "beamformed": bool(sig.beamformed),
        }

    def format_of(self, facts: Facts) -> FrameFormat:
        if facts.get("particulars"):
            return super().format_of(facts)
        rest = facts["streams"] or 1, facts["coding"] == "ldpc", facts["stbc"]
        return vht_format(facts["mcs"], facts["bandwidth_mhz"], *rest)

    def radiotap(self, facts: Facts) -> list[RadiotapField]:
        return super().radiotap(facts) or [_radiotap_field(facts, 0)]

    def _ppdu(self, user: User, sig: VhtSigA) -> Ppdu:
        guard = user.format.plan.guard // (1 + sig.short_gi)
        return Ppdu(self, sig, user.format.bandwidth_mhz, (user,), guard, aggregation=True)


class _VhtForSeveral(_Vht):
    """It only builds such frames from options. They are `VHT`'s."""

    def chosen_format(self, choices: Choices) -> FrameFormat:
        return self.chosen_ppdu(choices, 1, Flags()).users[0].format

    def chosen_ppdu(self, choices: Choices, length: int, flags: Flags) -> Ppdu:
        counts = [streams for streams, users in choices.users for _ in range(users)] or [
            choices.streams or 1
        ] * 2
        if (
            not 0 < len(counts) <= _POSITIONS
            or not 0 < min(counts) <= max(counts) <= SUPPORTED_STREAMS
            or choices.streams not in (None, counts[0])
            or choices.stbc
            or choices.extension_streams
            or not length
        ):
            raise ValueError(
                f"vht-mu has up to {_POSITIONS} users of 1 to {SUPPORTED_STREAMS} streams, given "
                "either by --streams or as in --users 2,1; and no STBC or sounding"
            )
        positions = [(n, streams, int(bool(choices.ldpc))) for n, streams in enumerate(counts)]
        sig = VhtSigA(group_id=1, short_gi=flags.short_gi).with_positions(positions)
        return for_several(sig, choices.bandwidth_mhz, [choices.mcs] * len(counts), [length] * len(counts))


VHT, VHT_MU = _Vht("vht"), _VhtForSeveral("vht")


def for_several(sig: VhtSigA, bandwidth_mhz: int, indices: Sequence[int], lengths: Sequence[int]) -> Ppdu:
    """A PPDU to send to the users in `sig`'s positions, with these MCSs, and A-MPDUs of these `lengths`."""
    counts = [streams for _, streams, _ in sig.positions]
    makers = [
        partial(vht_format, mcs, bandwidth_mhz, counts[n], ldpc, False, sum(counts[:n]), sum(counts))
        for n, (mcs, (_, _, ldpc)) in enumerate(zip(indices, sig.positions, strict=False))
    ]
    filled = max(filled_quarters(make().code, length) for make, length in zip(makers, lengths, strict=True))
    symbols = max(filling(make, filled, None).symbols for make in makers)
    extra = symbols - filled // QUARTERS
    users = tuple(
        replace(filling(make, QUARTERS * symbols, extra), smoothing=False, unpadded_length=length)
        for make, length in zip(makers, lengths, strict=True)
    )
    width, fewer = subchannels(bandwidth_mhz).bit_length() - 1, sig.short_gi and symbols % 10 == 9
    sig = replace(sig, width=width, one_symbol_fewer=fewer, ldpc_added=extra)
    return Ppdu(VHT, sig, bandwidth_mhz, users, users[0].format.plan.guard // (1 + sig.short_gi), True)


def _before_sig_b(unread: Ppdu, sig: VhtSigA, legacy_samples: int) -> Ppdu:
    """A frame for several users, whose MCSs are yet to come."""
    counts, users = [streams for _, streams, _ in sig.positions], []
    try:
        if not counts:
            raise ValueError("no user")
        for n, (_, streams, ldpc) in enumerate(sig.positions):
            format = vht_format(
                0, unread.bandwidth_mhz, streams, ldpc, sig.stbc, sum(counts[:n]), sum(counts), 0, 0
            )
            if (symbols := _announced_symbols(format, sig, legacy_samples)) < 1:
                raise ValueError("L-SIG leaves no time for its data")
            user = User(
                _with_sig_b_as_data(format), capacity(format.code, QUARTERS * (symbols + 1)), smoothing=False
            )
            users.append(user)
    except ValueError as error:
        return unread.refused(
            Reason(Cause.NOT_ALLOWED, f"multi-user VHT (802.11ac): {error}"), legacy_samples
        )
    guard = users[0].format.plan.guard // (1 + sig.short_gi)
    return replace(unread, users=tuple(users), guard=guard, awaits=Awaited.OWN_SIGNALS)


@cache
def _with_sig_b_as_data(format: FrameFormat) -> FrameFormat:
    return replace(
        format, name="vht before its SIG-B", signal_ends=(), preamble_samples=format.training.ends[-1]
    )


def _after_sig_b(user: User, matched: Floats, quarters: int, extra: int) -> User:
    """SIG-B's only check is in the data, so any that makes sense is believed."""
    format, (_, bandwidth_mhz, *rest, _, _) = user.format, user.format.key
    ordered, count = np.empty(format.tones, np.float32), sum(_SIG_B[format.subchannels])
    ordered[_sig_b_places(format)] = format.training.mapping[:, 0].real @ matched
    copies = ordered.reshape(_segments(format.subchannels), -1, 2).sum(axis=0)
    steps = (
        copies[: len(copies) - len(copies) % (count + TAIL_BITS)]
        .reshape(-1, count + TAIL_BITS, 2)
        .sum(axis=0)
    )
    mcs, length = divmod(
        word_of(viterbi(steps * (12 / (np.abs(steps).mean() + 1e-30)))), 1 << count - _MCS_BITS
    )
    try:
        found = filling(partial(vht_format, mcs, bandwidth_mhz, *rest), quarters, extra)
        if 4 * length > found.length + 3:
            raise ValueError
    except ValueError:
        reason = Reason(Cause.NOT_ALLOWED, "multi-user VHT (802.11ac): a damaged SIG-B")
        return User(vht_format(*format.key), 0, smoothing=False, reason=user.reason or reason)
    return replace(found, smoothing=False, reason=user.reason)


def _of_one_among_several(ppdu: Ppdu, sig: VhtSigA, place: int) -> Facts:
    user, (position, streams, ldpc) = ppdu.users[place], sig.positions[place]
    facts = {
        "mcs": user.format.mcs if user.length else None,
        "streams": streams,
        "coding": "ldpc" if ldpc else "bcc",
    }
    shared = {"bandwidth_mhz": ppdu.bandwidth_mhz, "gi": "short" if sig.short_gi else "long", "stbc": 0}
    field = _radiotap_field(facts | shared | {"group_id": sig.group_id}, position)
    return facts | {"particulars": Particulars(user.format.key, (field,))}


def _radiotap_field(facts: Facts, position: int) -> RadiotapField:
    """It has no code for 5 or 10 MHz, and 20 would make readers work out a false rate."""
    width, beamformed = facts["bandwidth_mhz"], facts.get("beamformed")
    group_id, partial_aid = facts["group_id"], facts.get("partial_aid")
    known = (
        _STBC
        | _GUARD
        | _BEAMFORMED * (beamformed is not None)
        | _WIDTH_KNOWN * (width in _RADIOTAP_WIDTHS)
        | _GROUP_KNOWN * (group_id is not None)
        | _AID_KNOWN * (partial_aid is not None)
    )
    flags = _STBC * facts["stbc"] | _GUARD * (facts["gi"] == "short") | _BEAMFORMED * bool(beamformed)
    mcs = _UNKNOWN_MCS if facts["mcs"] is None else facts["mcs"]
    own = mcs << 4 | facts["streams"] if facts["streams"] else 0
    users = [own * (n == position) for n in range(_POSITIONS)]
    ldpc, code = (facts["coding"] == "ldpc") << position, _RADIOTAP_WIDTHS.get(width, 0)
    return _RADIOTAP_VHT.of(known, flags, code, *users, ldpc, group_id or 0, partial_aid or 0)


def _sig_b(user: User) -> tuple[int, int]:
    """VHT-SIG-B without its tail, and the count of those bits."""
    format = user.format
    length_bits, ones = _SIG_B[format.subchannels]
    count, is_shared = length_bits + ones, len(format.key) > 5
    ending = format.key[0] << count - _MCS_BITS if is_shared else (1 << ones) - 1 << length_bits
    word = -(-(user.unpadded_length or user.length) // 4) | ending
    return word if user.length else _SOUNDING_SIG_B[format.subchannels], count


def _sig_b_places(format: FrameFormat) -> Places:
    return interleaved(
        np.arange(format.tones, dtype=np.int32)[None], 1, 1, _segments(format.subchannels)
    ).ravel()


def _sig_b_symbol(user: User) -> NDArray[np.complex128]:
    """21.3.8.3.6. Its copies and a pad bit fill each segment."""
    format, (word, count) = user.format, _sig_b(user)
    segments = _segments(format.subchannels)
    copies = np.tile(bits_of(word, count + TAIL_BITS), format.subchannels // segments)
    bits = np.tile(np.pad(copies, (0, format.tones // (2 * segments) - len(copies))), segments)
    points = modulate(convolve(bits).ravel()[None, _sig_b_places(format)]) * format.training.mapping[:, :1]
    return format.plan.filled(points[None], format.pilots[:1])


def _announced_symbols(format: FrameFormat, sig: VhtSigA, legacy_samples: int) -> int:
    """From the frame's duration by L-SIG (21.3.20)."""
    samples = legacy_samples - format.preamble_samples // format.subchannels
    return samples // _SHORT_SYMBOL - sig.one_symbol_fewer if sig.short_gi else samples // _SYMBOL


def _announced_length(format: FrameFormat, sig: VhtSigA, legacy_samples: int) -> int:
    if legacy_samples == format.preamble_samples // format.subchannels:
        return 0
    symbols = _announced_symbols(format, sig, legacy_samples) // format.symbols_at_once
    length = capacity(format.code, QUARTERS * (symbols - (sig.ldpc and sig.ldpc_added)))
    if length < 1:
        raise ValueError("L-SIG leaves no time for its data")
    return length
