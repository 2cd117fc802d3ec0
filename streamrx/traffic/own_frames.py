"""From the user's records to PPDUs: their MPDUs with an FCS, gathered into A-MPDUs, each in its format."""

import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from streamrx.config.link import Traffic
from streamrx.config.transmission import SHORTEST_MPDU, Transmission
from streamrx.stages.phy import mac
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.traffic.multi_user import Member, joined
from streamrx.traffic.pcap import BARE, RADIOTAP, DamagedError, Record, records_of
from streamrx.traffic.radiotap import Mode, Radiotap, radiotap_of
from streamrx.traffic.remarks import Remarks

_MOST_SUBFRAMES = 1024
"""Some drivers give every A-MPDU the same reference."""
_LINK_NAMES = {1: "Ethernet", 113: "Linux cooked", 119: "Prism", 163: "AVS", 192: "PPI", 276: "Linux cooked"}
_FCS_ADDED = "an FCS is added, though other records end in their own. If it had a bad one, that is now data"
_SENT_ALONE = "its multi-user frame cannot be put together again, so it is sent as a frame of its own"
_FLAGS_UNUSED = "sent as its radiotap says, as all are. For the flags' format, give --ignore-rates"


class Subframe(NamedTuple):
    """A record that may be sent."""

    number: int
    time_ns: int | None
    radiotap: Radiotap
    mpdu: bytes
    """With its FCS. A sounding frame's is empty."""
    link: Traffic
    """Whose format it takes."""


class OwnFrame(NamedTuple):
    ppdu: Ppdu
    psdus: list[bytes]
    """For each user."""
    first: Subframe
    is_recast: bool = False
    """Whether its preamble may differ in length from the one that was captured."""


def own_frames(given: Transmission, remarks: Remarks) -> Iterator[OwnFrame]:
    users = max(len(given.ppdu.users), 1)
    before: list[bytes] = []
    for group in _groups(_subframes(given, remarks), given, users):
        if group[0].radiotap.seat and group[0].link is not given:
            yield from _frames_for_several(group, before, given, remarks)
        else:
            yield from _frames_of(group, given, users, remarks)
        before = [each.mpdu for each in group]
    remarks.flush()


def _groups(subframes: Iterator[Subframe], given: Transmission, users: int) -> Iterator[list[Subframe]]:
    """Those that were one frame, or that the flags make one."""
    group: list[Subframe] = []
    for subframe in subframes:
        if group and not _joins(subframe, group, given, users):
            yield group
            group = []
        group.append(subframe)
    if group:
        yield group


def _subframes(given: Transmission, remarks: Remarks) -> Iterator[Subframe]:
    if isinstance(given.from_, Path):
        records = records_of(given.from_)
    else:
        assert isinstance(given.from_, tuple)
        records = (Record(number, BARE, mpdu) for number, mpdu in enumerate(given.from_, 1))
    number, are_flags_used, is_fcs_found = 0, False, False
    try:
        for record in records:
            number = record.number
            try:
                subframe = _subframe_of(record, given)
            except ValueError as error:
                remarks.skip(number, str(error))
                continue
            if subframe.radiotap.has_fcs is None and record.data.endswith(subframe.mpdu):
                is_fcs_found = True
            elif subframe.radiotap.has_fcs is None:
                remarks.note(number, _FCS_ADDED)
            are_flags_used |= subframe.link is given
            remarks.note(number, _FLAGS_UNUSED)
            yield subframe
    except DamagedError as error:
        remarks.skip(number + 1, str(error))
    if not is_fcs_found or not isinstance(given.from_, Path):
        remarks.withdraw(_FCS_ADDED)
    if are_flags_used or (given.phy, given.mcs, given.legacy_rate) == (Traffic.phy, Traffic.mcs, None):
        remarks.withdraw(_FLAGS_UNUSED)


def _subframe_of(record: Record, given: Transmission) -> Subframe:
    """Raises `ValueError` with why it cannot be sent."""
    if (kind := record.link_type) not in (BARE, RADIOTAP):
        name = f" ({_LINK_NAMES[kind]})" if kind in _LINK_NAMES else ""
        raise ValueError(f"the link type is {kind}{name}, not radiotap or bare 802.11")
    if record.lost:
        raise ValueError("it was captured only in part. Capture with a larger snapshot length")
    radiotap = radiotap_of(record.data, given.bandwidth) if kind == RADIOTAP else Radiotap()
    mpdu, mode = record.data[radiotap.length :], radiotap.mode
    if mode and ("sounding", True) in mode:
        if given.ignore_rates:
            raise ValueError("it is a sounding frame, with no MPDU")
        return Subframe(record.number, record.time_ns, radiotap, b"", _link_of(mode))
    if len(mpdu) <= mac.FCS_BYTES * bool(radiotap.has_fcs):
        raise ValueError("it holds no MPDU")
    link = given if given.ignore_rates or not mode else _link_of(mode)
    return Subframe(record.number, record.time_ns, radiotap, _as_on_the_air(mpdu, radiotap), link)


@lru_cache(maxsize=1024)
def _link_of(mode: Mode) -> Traffic:
    try:
        return Traffic(bytes=SHORTEST_MPDU, **dict(mode))
    except ValueError as error:
        cause = str(error).partition(": choose")[0]
        raise ValueError(f"its radiotap's rate cannot be sent ({cause}). Try --ignore-rates") from None


def _as_on_the_air(mpdu: bytes, radiotap: Radiotap) -> bytes:
    """Without a driver's padding, and with an FCS that is as good or as bad as it was."""
    has_fcs = radiotap.has_fcs
    if has_fcs is None:
        has_fcs = len(mpdu) > mac.FCS_BYTES and zlib.crc32(mpdu) == mac.FCS_RESIDUE
    if radiotap.is_padded and len(mpdu) > 1:
        header = _header_bytes(mpdu[0], mpdu[1])
        if len(mpdu) - mac.FCS_BYTES * has_fcs >= (body := header + -header % 4):
            mpdu = mpdu[:header] + mpdu[body:]
    if has_fcs:
        return mpdu
    whole = mac.with_fcs(mpdu)
    return whole[:-1] + bytes([whole[-1] ^ 0xFF]) if radiotap.has_bad_fcs else whole


def _header_bytes(kind: int, flags: int) -> int:
    """From the frame control field (9.3). HT Control is left out, since its four bytes change no padding."""
    if kind & 0xEC == 0xC4:  # CTS and Ack
        return 10
    return 24 + 6 * (flags & 3 == 3) + 2 * (kind >> 7) if kind & 0x0C == 0x08 else 24


def _joins(subframe: Subframe, group: list[Subframe], given: Transmission, users: int) -> bool:
    last = group[-1]
    if not (last.mpdu and subframe.mpdu) or len(group) >= _MOST_SUBFRAMES:
        return False
    if last.link is not given and _are_users_of_one_frame(last, subframe):
        return True
    if subframe.link is not last.link or (
        last.link is not given and subframe.radiotap.seat != last.radiotap.seat
    ):
        return False
    if last.link is given and (given.ampdu or users > 1):
        return len(group) < (given.ampdu or 1) * users
    return (
        _is_aggregated(last)
        and subframe.radiotap.reference == last.radiotap.reference
        and not last.radiotap.is_last
    )


def _are_users_of_one_frame(a: Subframe, b: Subframe) -> bool:
    kinds = {each.radiotap.seat and each.radiotap.seat.kind for each in (a, b)}
    stamp = a.time_ns, a.radiotap.tsft_us
    return len(kinds) == 1 and all(kinds) and any(stamp) and stamp == (b.time_ns, b.radiotap.tsft_us)


def _frames_for_several(
    group: list[Subframe], before: list[bytes], given: Transmission, remarks: Remarks
) -> Iterator[OwnFrame]:
    """One, or if radiotap does not say enough for that, one for each user."""
    runs = [
        list(run)
        for _, run in groupby(
            group, lambda each: (each.radiotap.seat, each.radiotap.reference, id(each.link))
        )
    ]
    try:
        psdus = [mac.aggregate([each.mpdu for each in run], vht=True) for run in runs]
        members = [
            Member(seat, run[0].link.ppdu, len(psdu))
            for run, psdu in zip(runs, psdus, strict=True)
            if (seat := run[0].radiotap.seat)
        ]
        frame = _filled(joined(members, before), psdus, group[0])
        # Users that were not captured have made SIG-B longer.
        frames = [frame._replace(is_recast=members[0].seat.kind == "he-mu")]
    except ValueError:
        frames = []
        for run in runs:
            remarks.note(run[0].number, _SENT_ALONE)
            frames += (each._replace(is_recast=True) for each in _frames_of(run, given, 1, remarks))
    yield from frames


def _is_aggregated(subframe: Subframe) -> bool:
    """By its radiotap, and in a format that allows it."""
    link = subframe.link
    return subframe.radiotap.reference is not None and link.is_ofdm and link.legacy_rate is None


def _frames_of(
    group: list[Subframe], given: Transmission, users: int, remarks: Remarks
) -> Iterator[OwnFrame]:
    """One, unless they are too long for that."""
    first = group[0]
    try:
        frame = _frame_of(group, users if first.link is given else 1)
    except ValueError as error:
        if len(group) == 1:
            cause = str(error).partition(": use fewer")[0]
            remarks.skip(first.number, f"it is too long for its format ({cause})")
            return
        half = len(group) // 2
        remarks.note(group[half].number, "a new frame begins here, since one could not hold all the MPDUs")
        yield from _frames_of(group[:half], given, users, remarks)
        yield from _frames_of(group[half:], given, users, remarks)
        return
    yield frame._replace(is_recast=first.link is given and first.radiotap.mode is not None)


def _frame_of(group: Sequence[Subframe], users: int) -> OwnFrame:
    """The users take the MPDUs in order. One that is left without gets only padding."""
    link, mpdus = group[0].link, [each.mpdu for each in group]
    aggregation = bool(link.ampdu) or link.has_vht_framing or _is_aggregated(group[0])
    if link.sounding:
        return OwnFrame(link.ppdu, mpdus, group[0])
    shares = [mpdus[-(-n * len(mpdus) // users) : -(-(n + 1) * len(mpdus) // users)] for n in range(users)]
    psdus = [mac.aggregate(share, link.has_vht_framing) for share in shares] if aggregation else mpdus
    return _filled(link.ppdu_for(max(map(len, psdus)), aggregation), psdus, group[0])


def _filled(ppdu: Ppdu, psdus: list[bytes], first: Subframe) -> OwnFrame:
    if not ppdu.users:
        return OwnFrame(ppdu, psdus, first)
    if overrun := ppdu.overrun:
        raise ValueError(overrun)
    padded = [mac.padded(psdu, user.length) for psdu, user in zip(psdus, ppdu.users, strict=True)]
    return OwnFrame(ppdu, padded, first)
