"""What a record's radiotap header says of how its MPDU was sent. dpkt's reader ends before the MCS field."""

import struct
from typing import Any, NamedTuple

from streamrx.stages.phy.dsss import RATES
from streamrx.stages.phy.he.units import SIZES

Mode = tuple[tuple[str, Any], ...]
"""The keywords of `Traffic` that choose a frame's format."""

_TSFT, _FLAGS, _RATE, _CHANNEL, _XCHANNEL, _MCS, _AMPDU, _VHT, _HE, _HE_MU, _NO_PSDU = (
    0, 1, 2, 3, 18, 19, 20, 21, 23, 24, 26
)  # fmt: skip
_FIELDS = [  # By bit: the alignment, and the layout for `struct`
    *[(8, "Q"), (1, "B"), (1, "B"), (2, "HH"), (2, "2x"), (1, "x"), (1, "x"), (2, "2x"), (2, "2x")],
    *[(2, "2x"), (1, "x"), (1, "x"), (1, "x"), (1, "x"), (2, "2x"), (2, "2x"), (1, "x"), (1, "x")],
    *[(4, "IH2x"), (1, "3B"), (4, "IH2x"), (2, "HBB4BBB2x"), (8, "12x"), (2, "6H"), (2, "2H8x")],
    *[(2, "6x"), (1, "B")],
]
_MORE_WORDS = 1 << 31
_SHORT_PREAMBLE, _FCS_INCLUDED, _PADDED, _FCS_FAILED = 0x02, 0x10, 0x20, 0x40
_SLOW_CLOCKS = {0x4000: 10, 0x8000: 5}
_IS_EMPTY, _IS_LAST = 0x03, 0x0C
"""Of a subframe: the flag, and the one that says it is known."""
_VHT_WIDTHS = (20, 40, 20, 20, 80, *[40] * 2, *[20] * 4, 160, *[80] * 2, *[40] * 4, *[20] * 8)
"""The frame's own. Most codes name a part of a wider channel."""
_HE_WIDTHS = (20, 40, 80, 160, 20, 20, 20, 20, 40, 80, 160)
"""Four widths, and then the narrowest that holds each size of resource unit."""
_FIRST_UNIT = 4
_HE_GUARDS, _HE_LTFS = ("0.8", "1.6", "3.2", "long"), (None, 1, 2, 4)


class Seat(NamedTuple):
    """One user's part of a multi-user frame."""

    kind: str
    """As `--phy` names it."""
    number: int
    """VHT's group, or HE's station."""
    place: int | None
    """VHT's position, or its resource unit's among those of its size in 80 MHz; from 0."""
    size: int = 0
    """This and the rest are HE's: the unit's tones, or 0 if they are not known."""
    ltf: int | None = None
    has_ldpc: bool = False
    sig_b_mcs: int = 0
    sig_b_dcm: int = 0


class Radiotap(NamedTuple):
    """The defaults stand for a record that has none."""

    length: int = 0
    mode: Mode | None = None
    tsft_us: int | None = None
    frequency_mhz: int = 0
    has_fcs: bool | None = None
    has_bad_fcs: bool = False
    is_padded: bool = False
    """Whether the driver has put the MPDU's body on a multiple of four bytes."""
    reference: int | None = None
    """Its A-MPDU's."""
    is_last: bool = False
    seat: Seat | None = None
    """With one, its `mode` is that of a frame for it alone."""


def radiotap_of(data: bytes, usual_mhz: int) -> Radiotap:
    """Raises `ValueError` with why the record cannot be sent. `usual_mhz` is the width unless it has one."""
    length, fields = _fields_of(data)
    (flags,), (reference, subframe) = fields.get(_FLAGS, (0,)), fields.get(_AMPDU, (None, 0))
    frequency, channel = fields.get(_CHANNEL) or fields.get(_XCHANNEL, (0, 0))[::-1]
    is_sounding = fields.get(_NO_PSDU) == (0,)
    if (_NO_PSDU in fields and not is_sounding) or subframe & _IS_EMPTY == _IS_EMPTY:
        raise ValueError("its PSDU was not captured")
    clock = next((mhz for flag, mhz in _SLOW_CLOCKS.items() if channel & flag), min(usual_mhz, 20))
    mode = _he_mode(fields) or _vht_mode(fields, clock) or _ht_mode(fields, clock)
    if is_sounding and not mode:
        raise ValueError("it has no PSDU, and its radiotap names no format that has sounding frames")
    mode = mode or _legacy_mode(fields.get(_RATE, (0,))[0] / 2, clock, bool(flags & _SHORT_PREAMBLE))
    seat = mode.pop("seat", None)
    return Radiotap(
        length,
        tuple((mode | {"sounding": is_sounding}).items()) if mode else None,
        fields.get(_TSFT, (0,))[0] or None,
        frequency,
        bool(flags & _FCS_INCLUDED) if _FLAGS in fields else None,
        bool(flags & _FCS_FAILED),
        bool(flags & _PADDED),
        reference,
        subframe & _IS_LAST == _IS_LAST,
        seat,
    )


def _fields_of(data: bytes) -> tuple[int, dict[int, tuple[Any, ...]]]:
    """The header's length, and the fields of its first word by their bits. Later words only add antennas."""
    try:
        version, length, present = struct.unpack_from("<BxHI", data)
        if version or not 8 <= length <= len(data):
            raise struct.error
        header, at, word, fields = data[:length], 8, present, {}
        while word & _MORE_WORDS:
            (word,), at = struct.unpack_from("<I", header, at), at + 4
        for bit, (alignment, layout) in enumerate(_FIELDS):
            if present >> bit & 1:
                at += -at % alignment
                fields[bit] = struct.unpack_from(f"<{layout}", header, at)
                at += struct.calcsize(f"<{layout}")
    except struct.error:
        raise ValueError("its radiotap header is damaged") from None
    return length, fields


def _legacy_mode(mbps: float, clock: int, is_short: bool) -> dict[str, Any]:
    if clock == 20 and mbps in (rate.mbps for rate in RATES):
        return {"phy": "dsss-short" if is_short and mbps > 1 else "dsss", "legacy_rate": mbps}
    return {"legacy_rate": 2.25 if (mbps, clock) == (2.5, 5) else mbps, "bandwidth": clock} if mbps else {}


def _ht_mode(fields: dict[int, tuple[Any, ...]], clock: int) -> dict[str, Any]:
    known, flags, mcs = fields.get(_MCS, (0, 0, 0))
    if not known & 0x02:
        return {}
    return {
        "phy": "greenfield" if known & flags & 0x08 else "ht",
        "mcs": mcs,
        "bandwidth": 40 if known & 0x01 and flags & 0x03 == 1 else clock,
        "short_gi": bool(known & flags & 0x04),
        "coding": "ldpc" if known & flags & 0x10 else "bcc",
        "stbc": flags >> 5 & 3 if known & 0x20 else 0,
        "extension_streams": known >> 7 << 1 | flags >> 7 if known & 0x40 else 0,
    }


def _vht_mode(fields: dict[int, tuple[Any, ...]], clock: int) -> dict[str, Any]:
    if _VHT not in fields:
        return {}
    known, flags, width, *users, codings, group = fields[_VHT]
    if (position := next((n for n, user in enumerate(users) if user & 0xF), None)) is None:
        return {}
    if known & 0x40 and width & 0x1F >= len(_VHT_WIDTHS):
        raise ValueError(f"its radiotap has the unknown VHT bandwidth code {width}")
    return {
        "phy": "vht",
        "mcs": users[position] >> 4,
        "streams": users[position] & 0xF,
        "bandwidth": _VHT_WIDTHS[width & 0x1F] if known & 0x40 else clock,
        "short_gi": bool(known & flags & 0x04),
        "coding": "ldpc" if codings >> position & 1 else "bcc",
        "stbc": known & flags & 0x01,
        "seat": Seat("vht-mu", group, position) if known & 0x80 and 0 < group < 63 else None,
    }


def _he_mode(fields: dict[int, tuple[Any, ...]]) -> dict[str, Any]:
    known, also_known, coding, station, shape, streams = fields.get(_HE, (0,) * 6)
    if not known & 0x0020:
        return {}
    kind, width = known & 3, shape & 0xF if known & 0x4000 else 0
    if width >= len(_HE_WIDTHS):
        raise ValueError(f"its radiotap has the unknown HE bandwidth code {width}")
    size = SIZES[width - _FIRST_UNIT] if width >= _FIRST_UNIT else 0
    if (sig_b := fields.get(_HE_MU, (0, 0))[1]) & 0x04:
        width = sig_b & 3
    stbc = coding >> 15 if known & 0x0200 else 0
    mode = {
        "phy": "he-er" if kind == 1 else "he",
        "mcs": coding >> 8 & 0xF,
        "streams": max((streams & 0xF) >> stbc, 1),
        "bandwidth": _HE_WIDTHS[width],
        "users": "106" if (kind, size) == (1, 106) else None,
        "stbc": stbc,
        "dcm": bool(known & 0x0040 and coding & 0x1000),
        "gi": _HE_GUARDS[shape >> 4 & 3] if also_known & 0x02 else "long",
        "ltf": _HE_LTFS[shape >> 6 & 3],
        "midamble": (20 if streams & 0x8000 else 10) if known & 0x8000 and streams & 0x10 else None,
        "bss_color": coding & 0x3F if known & 0x0004 else 0,
    }
    if kind > 1:  # Its training and its code may not exist for one user on the whole channel.
        place, has_ldpc = also_known >> 8 & 0x3F if also_known & 0x4000 else None, bool(coding & 0x2000)
        number = station >> 4 & 0x7FF if kind == 2 else 0
        seat = Seat(
            "he-mu" if kind == 2 else "he-tb", number, place, size, _HE_LTFS[shape >> 6 & 3], has_ldpc
        )
        rate = fields.get(_HE_MU, (0, 0))[0]
        seat = seat._replace(
            sig_b_mcs=min(rate & 0xF, 5) if rate & 0x10 else 0, sig_b_dcm=rate >> 5 & 1 if rate & 0x40 else 0
        )
        return mode | {"ltf": None, "seat": seat} | ({"coding": "ldpc"} if has_ldpc else {})
    return mode | ({"coding": "ldpc" if coding & 0x2000 else "bcc"} if known & 0x0080 else {})
