"""A multi-user PPDU, put together again from what radiotap says of each of its users."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from streamrx.stages.phy.he import sig_b, units
from streamrx.stages.phy.he.format import LTF_COUNTS, MU, TB, Allotment, Shape
from streamrx.stages.phy.he.phy import HE
from streamrx.stages.phy.he.sig_a import SigA
from streamrx.stages.phy.he.signals import Signals, composed, shape_of, station_of
from streamrx.stages.phy.legacy import SIG_RATE, legacy_format
from streamrx.stages.phy.ppdu import Awaited, Ppdu
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.vht import VhtSigA, for_several
from streamrx.traffic.radiotap import Seat

_TRIGGER, _COMMON_FIELD = 0x24, slice(16, 24)


class Member(NamedTuple):
    seat: Seat
    alone: Ppdu
    """The frame for it alone, which has its MCS, streams and code."""
    length: int
    """Of its A-MPDU."""


def joined(members: Sequence[Member], before: Sequence[bytes]) -> Ppdu:
    """With a user for each, in order. `before` are the last frame's MPDUs. Raises `ValueError`."""
    if (kind := members[0].seat.kind) == "vht-mu":
        return _vht(members)
    return _he_mu(members) if kind == "he-mu" else _he_tb(members, before)


def _vht(members: Sequence[Member]) -> Ppdu:
    first, formats = members[0], [each.alone.users[0].format for each in members]
    places = [each.seat.place or 0 for each in members]
    if places != sorted(set(places)) or not isinstance(own := first.alone.signal, VhtSigA):
        raise ValueError("two users in one position")
    positions = [
        (place, format.streams, int(format.code.name == "ldpc"))
        for place, format in zip(places, formats, strict=True)
    ]
    sig = VhtSigA(group_id=first.seat.number, short_gi=own.short_gi).with_positions(positions)
    indices = [format.key[0] for format in formats]
    return for_several(sig, first.alone.bandwidth_mhz, indices, [each.length for each in members])


def _he_mu(members: Sequence[Member]) -> Ppdu:
    first, count = members[0], members[0].alone.subchannels
    stations: list[sig_b.Station] = []
    for member in members:
        unit = _next_unit(member.seat, stations[-1].own.unit if stations else None, count)
        own = station_of(member.alone.users[0]).own
        before = sum(each.own.streams for each in stations if each.own.unit == unit)
        allotment = Allotment(own.mcs, own.streams, int(member.seat.has_ldpc), own.dcm, unit, before)
        stations.append(sig_b.Station(allotment, member.seat.number))
    placed, like = [each.own.unit for each in stations], shape_of(first.alone)
    most = max(each.own.first_stream + each.own.streams for each in stations) << like.stbc
    if not (ltf_count := next((symbols for symbols in LTF_COUNTS if symbols >= most), 0)):
        raise ValueError("too many streams")
    shape = Shape(
        like.bandwidth_mhz,
        MU,
        like.guard,
        first.seat.ltf or like.ltf,
        ltf_count,
        0,
        like.midamble_period,
        like.stbc,
    )
    is_compressed = placed[0].size == units.WHOLE[count] and (len(placed) > 1 or count == 8)
    assert isinstance(first.alone.signal, Signals)
    sig = SigA(MU, colour=first.alone.signal.sig.colour, width=count.bit_length() - 1)
    sig = replace(sig, mcs=first.seat.sig_b_mcs, dcm=first.seat.sig_b_dcm)
    common = None if is_compressed else sig_b.common_for(placed, count)
    return composed(HE, sig, shape, stations, [each.length for each in members], common=common)


def _next_unit(seat: Seat, last: units.Unit | None, count: int) -> units.Unit:
    """Radiotap counts within 80 MHz, so take the lowest that is shared with the last, or lies above it."""
    if not seat.size:
        raise ValueError("no resource unit")
    per_half = units.count_of(seat.size, 4) or 1
    for half in range(1 + (count == 8)):
        unit = units.Unit(seat.size, (seat.place or 0) + 1 + half * per_half)
        is_shared = unit == last and unit.size >= units.SMALLEST_SHARED and count < 8
        if not last or is_shared or units.tones_of(unit, count)[0] > units.tones_of(last, count)[-1]:
            return unit
    raise ValueError("two users on the same tones")


def _he_tb(members: Sequence[Member], before: Sequence[bytes]) -> Ppdu:
    """Only its trigger says what it is, and a receiver goes by that too (9.3.1.22)."""
    if not (trigger := next((mpdu for mpdu in before if mpdu[:1] == bytes([_TRIGGER])), None)):
        raise ValueError("no trigger")
    common, alone = int.from_bytes(trigger[_COMMON_FIELD], "little"), members[0].alone
    length, width = common >> 4 & 0xFFF, common >> 18 & 3
    assert isinstance(alone.signal, Signals)
    signals = Signals(length, SigA(TB, colour=alone.signal.sig.colour, width=width))
    announced = ppdu_of(legacy_format(SIG_RATE), length).samples
    unread = Ppdu(HE, signals, 20 << width, aggregation=True, awaits=Awaited.TRIGGER, announced=announced)
    if (called := HE.called_by(unread, before, [1.0] * unread.subchannels)).reason:
        raise ValueError(called.reason.text)
    users, waiting = [], iter(called.users)
    for member in members:
        for user in waiting:
            unit = station_of(user).own.unit
            if (unit.size, (unit.number - 1) % (units.count_of(unit.size, 4) or 1)) == (
                member.seat.size,
                member.seat.place or 0,
            ):
                users.append(user)
                break
    if len(users) < len(members) or any(
        user.reason or each.length > user.length for user, each in zip(users, members, strict=True)
    ):
        raise ValueError("the trigger calls for other users")
    return replace(called, users=tuple(users))
