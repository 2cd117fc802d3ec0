"""Trigger frames (9.3.1.22). A TB frame says nothing of its own data: the trigger that called for it does."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from streamrx.stages.phy.he import units
from streamrx.stages.phy.he.format import Allotment
from streamrx.stages.phy.he.sig_a import SigA, fields_in
from streamrx.stages.phy.he.sig_b import NOBODY, Station
from streamrx.stages.phy.he.units import SIZES, WHOLE, Unit
from streamrx.stages.phy.mac import FCS_BYTES, with_fcs
from streamrx.stages.phy.ofdm import subchannels

_FRAME_CONTROL, _HEADER_BYTES, _COMMON_BYTES, _USER_BYTES = 0x24, 16, 8, 5
_BASIC, _BEAMFORMING_POLL, _BLOCK_ACK_REQUEST, _GROUP_BLOCK_ACK_REQUEST = 0, 1, 2, 5
_MORE_BYTES = {
    _BASIC: 1,
    _BEAMFORMING_POLL: 1,
    _BLOCK_ACK_REQUEST: 4,
    4: 0,
    _GROUP_BLOCK_ACK_REQUEST: 0,
    6: 0,
}
"""After each user, by the types that data answer."""
_OF_SEVERAL_FLOWS = 3
"""A type of block ack request, which has four bytes for each."""
_PADDING, _RANDOM_ACCESS = 4095, (0, 2045)
_FIRST_VALUES = (0, 37, 53, 61, 65, 67, 68, 69)
"""Of the units of each size, within 80 MHz."""

_OWN = {"type": (0, 4), "length": (4, 12), "width": (18, 2)}
_FOR_SIG_A = {
    "ltf_and_guard": (20, 2),
    "is_masked": (22, 1),
    "streams_code": (23, 3),
    "stbc": (26, 1),
    "extra": (27, 1),
    "last_quarters": (34, 2),
    "one_symbol_fewer": (36, 1),
    "doppler": (53, 1),
}
_REPEATED_IN_SIG_A = 0x1FF << 54
_USER = {
    "station": (0, 12),
    "is_secondary": (12, 1),
    "unit": (13, 7),
    "ldpc": (20, 1),
    "mcs": (21, 4),
    "dcm": (25, 1),
    "first_stream": (26, 3),
    "more_streams": (29, 3),
}
_AT_FULL_POWER = 127 << 32


class Call(NamedTuple):
    """What the triggers in one frame ask for."""

    sig: SigA
    """The answer's, with all that it leaves to them."""
    stations: list[Station]
    """By frequency, and then by stream."""


def call_for(sig: SigA, l_sig_length: int, mpdus: Iterable[bytes], primary_half: int = 0) -> Call | None:
    """None if no trigger among these sound MPDUs fits. Raises `ValueError` for one that makes no sense.

    A frame for several users may hold a trigger for each. `primary_half` is 1 if the upper 80 MHz is primary.
    """
    count, completed, stations = subchannels(sig.bandwidth_mhz), set(), set()
    for mpdu in mpdus:
        body = mpdu[_HEADER_BYTES:-FCS_BYTES]
        if len(body) < _COMMON_BYTES or mpdu[0] != _FRAME_CONTROL:
            continue
        word = int.from_bytes(body[:_COMMON_BYTES], "little")
        own = fields_in(word, _OWN)
        if (own["length"], own["width"]) != (l_sig_length, sig.width):
            continue
        if own["type"] not in _MORE_BYTES:
            raise ValueError(f"a trigger of type {own['type']}, which no data answer")
        completed.add(replace(sig, **fields_in(word, _FOR_SIG_A)))
        for user in _users_in(body[_COMMON_BYTES:], own["type"]):
            stations.update(_stations_of(user, count, primary_half))
    if len(completed) > 1:
        raise ValueError("triggers that disagree")
    return Call(completed.pop(), _in_order(stations, count)) if completed else None


def _users_in(rest: bytes, type: int) -> Iterator[dict[str, int]]:
    at = _MORE_BYTES[_BLOCK_ACK_REQUEST] if type == _GROUP_BLOCK_ACK_REQUEST else 0
    while at + _USER_BYTES <= len(rest):
        user = fields_in(int.from_bytes(rest[at : at + _USER_BYTES], "little"), _USER)
        if user["station"] == _PADDING:
            return
        if user["station"] != NOBODY:
            yield user
        control = int.from_bytes(rest[at + _USER_BYTES :][:2], "little")
        is_of_several = type == _BLOCK_ACK_REQUEST and control >> 1 & 0xF == _OF_SEVERAL_FLOWS
        at += _USER_BYTES + (2 + 4 * (1 + (control >> 12)) if is_of_several else _MORE_BYTES[type])


def _stations_of(user: dict[str, int], count: int, primary_half: int) -> list[Station]:
    if user["unit"] >= _FIRST_VALUES[-1]:
        raise ValueError(f"a trigger with the reserved unit {user['unit']}")
    size, first = max(each for each in zip(SIZES, _FIRST_VALUES, strict=False) if each[1] <= user["unit"])
    half = user["is_secondary"] ^ primary_half if count == 8 else 0
    unit = Unit(size, user["unit"] - first + 1 + half * units.count_of(size, 4))
    own = Allotment(
        user["mcs"], user["more_streams"] + 1, user["ldpc"], user["dcm"], unit, user["first_stream"]
    )
    if user["station"] not in _RANDOM_ACCESS:
        return [Station(own, user["station"])]
    offered = range(unit.number, unit.number + 1 + (user["first_stream"] | user["more_streams"] % 4 << 3))
    return [
        Station(own._replace(streams=1, first_stream=0, unit=Unit(size, n)), user["station"]) for n in offered
    ]


def _in_order(stations: Iterable[Station], count: int) -> list[Station]:
    ordered = sorted(
        stations, key=lambda each: (units.tones_of(each.own.unit, count)[0], each.own.first_stream)
    )
    for lower, upper in pairwise(each.own for each in ordered):
        if lower.unit == upper.unit:
            is_apart = lower.first_stream + lower.streams <= upper.first_stream
        else:
            is_apart = units.tones_of(lower.unit, count)[-1] < units.tones_of(upper.unit, count)[0]
        if not is_apart:
            raise ValueError("a trigger that gives two stations the same tones")
    if not ordered:
        raise ValueError("a trigger that calls for nobody")
    return ordered


def trigger_for(sig: SigA, l_sig_length: int, stations: Sequence[Station], sender: bytes) -> bytes:
    """A basic trigger's MPDU, to all, from that address. The lower 80 MHz is primary."""
    values = vars(sig) | {"type": _BASIC, "length": l_sig_length}
    common = sum(values[name] << first for name, (first, _) in (_OWN | _FOR_SIG_A).items())
    body = (common | _REPEATED_IN_SIG_A).to_bytes(_COMMON_BYTES, "little")
    for own, station, *_ in stations:
        size = own.unit.size
        half, number = (1, 0) if size == WHOLE[8] else divmod(own.unit.number - 1, units.count_of(size, 4))
        values = own._asdict() | {"station": station, "is_secondary": half, "more_streams": own.streams - 1}
        values["unit"] = _FIRST_VALUES[SIZES.index(size)] + number
        user = sum(values[name] << first for name, (first, _) in _USER.items()) | _AT_FULL_POWER
        body += user.to_bytes(_USER_BYTES + _MORE_BYTES[_BASIC], "little")
    return with_fcs(bytes([_FRAME_CONTROL, 0, 0, 0]) + b"\xff" * 6 + sender + body)
