"""What an MPDU says of itself: its type and addresses (9.2.4, 9.3), and its network's name and channel."""

import re
from functools import lru_cache, partial
from typing import NamedTuple

from streamrx.stages.phy.mac import FCS_BYTES, Mpdu

_MANAGEMENT, _CONTROL, _DATA, _EXTENSION = range(4)
_SUBTYPES = (  # Table 9-1
    "association_request association_response reassociation_request reassociation_response probe_request "
    "probe_response timing_advertisement reserved beacon atim disassociation authentication "
    "deauthentication action action_no_ack reserved",
    "reserved reserved trigger tack beamforming_report_poll ndp_announcement control_extension "
    "control_wrapper block_ack_request block_ack ps_poll rts cts ack cf_end cf_end_ack",
    "data data_cf_ack data_cf_poll data_cf_ack_poll null cf_ack cf_poll cf_ack_poll qos_data qos_data_cf_ack "
    "qos_data_cf_poll qos_data_cf_ack_poll qos_null reserved qos_cf_poll qos_cf_ack_poll",
    "dmg_beacon s1g_beacon" + " reserved" * 14,
)
_TYPES = {
    subtype << 4 | kind << 2: word
    for kind, words in enumerate(_SUBTYPES)
    for subtype, word in enumerate(words.split())
}
"""By an MPDU's first byte. Other versions of the protocol have other headers, and are not here."""
_WITHOUT_TRANSMITTER = frozenset({"cts", "ack", "reserved", "control_wrapper", "control_extension"})
_DIRECTION, _RETRY, _PROTECTED, _HT_CONTROL = 0x03, 0x08, 0x40, 0x80
_ADDRESSES_END, _HEADER_BYTES, _HT_CONTROL_BYTES = 22, 24, 4
_FIXED_BYTES = {
    "association_request": 4,
    "reassociation_request": 10,
    "probe_request": 0,
    "probe_response": 12,
    "beacon": 12,
}
"""Before the elements, in the frames that name a network."""
_MOST_BYTES = 1500
"""Of such a frame, that are searched. The elements that we read come early."""
_BYTES_USED = {
    first: _MOST_BYTES if word in _FIXED_BYTES else _ADDRESSES_END for first, word in _TYPES.items()
}
_SSID, _DS_PARAMETERS, _HT_OPERATION = 0, 3, 61
_MISLEADING = re.compile(r"\\(?=x[0-9a-fA-F]{2})|^'(?=[-=+@])")
"""What would pass for a spelt byte, or for the apostrophe that guards a formula in a CSV file."""


class Header(NamedTuple):
    """An address is None if the type has none, or the MPDU is too short for it."""

    type: str
    ra: str | None = None
    ta: str | None = None
    bssid: str | None = None
    retry: bool | None = None
    is_control: bool = False
    ssid: str | None = None
    """As `ssid_text` gives it."""
    channel: int | None = None
    """The primary one, as its sender states it."""


_header = partial(tuple.__new__, Header)
"""In half the time of the class's own constructor."""


def header_of(psdu: bytes, mpdu: Mpdu) -> Header | None:
    """None unless it is of the protocol's version 0."""
    start, size = mpdu.offset, mpdu.length - FCS_BYTES
    if size < 2 or not (used := _BYTES_USED.get(psdu[start])):
        return None
    return _parsed(psdu[start : start + (size if size < used else used)])


def is_group(address: str) -> bool:
    return address[1] in "13579bdf"


@lru_cache(maxsize=256)
def ssid_text(ssid: bytes) -> str:
    r"""Printable text, in which each `\xNN` stands for one byte and all else for its UTF-8."""
    text = _MISLEADING.sub(lambda found: _spelt(found[0]), ssid.decode(errors="surrogateescape"))
    return text if text.isprintable() else "".join(c if c.isprintable() else _spelt(c) for c in text)


def is_hidden(ssid: str) -> bool:
    """An access point hides its name by sending none, or as many zeros."""
    return not ssid.replace(r"\x00", "")


def _spelt(character: str) -> str:
    return "".join(rf"\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))


@lru_cache(maxsize=256)
def _parsed(head: bytes) -> Header:
    """Each output asks again, and the same few stations send most frames."""
    word, kind, size = _TYPES[head[0]], head[0] >> 2 & 3, len(head)
    if kind == _EXTENSION:
        return Header(word)
    ra = head[4:10].hex(":") if size >= 10 else None
    if kind == _CONTROL:
        return _of_control(word, ra, head)
    ta = head[10:16].hex(":") if size >= 16 else None
    # To the distribution system, from it, or between two of its ends, which have no BSSID (Table 9-30).
    if direction := head[1] & _DIRECTION if kind == _DATA else 0:
        bssid = (ra, ta, None)[direction - 1]
    else:
        bssid = head[16:_ADDRESSES_END].hex(":") if size >= _ADDRESSES_END else None
    ssid, channel = _ssid_and_channel(head, _FIXED_BYTES[word]) if word in _FIXED_BYTES else (None, None)
    return _header((word, ra, ta, bssid, head[1] & _RETRY != 0, False, ssid, channel))


def _of_control(word: str, ra: str | None, head: bytes) -> Header:
    # An extension has its own subtype where others have the retry bit.
    retry, sender = None if word == "control_extension" else head[1] & _RETRY != 0, head[10:16]
    if word == "control_wrapper" and sender and sender[0] & 0x0F == _CONTROL << 2:
        word, sender = _TYPES[sender[0]], head[16:]
    if word in _WITHOUT_TRANSMITTER or len(sender) < 6:
        return _header((word, ra, None, None, retry, True, None, None))
    # No group sends. That bit says that the scrambler's state signals a bandwidth (9.3.1.2).
    ta = (bytes([sender[0] - 1]) + sender[1:] if sender[0] & 1 else sender).hex(":")
    bssid = ra if word == "ps_poll" else ta if word in ("cf_end", "cf_end_ack") else None
    return _header((word, ra, ta, bssid, retry, True, None, None))


def _ssid_and_channel(mpdu: bytes, fixed_bytes: int) -> tuple[str | None, int | None]:
    """From whole elements. A body that is encrypted, or a later fragment of one, has none to read."""
    if len(mpdu) < _HEADER_BYTES or mpdu[1] & _PROTECTED or mpdu[_ADDRESSES_END] & 0x0F:
        return None, None
    place = _HEADER_BYTES + _HT_CONTROL_BYTES * bool(mpdu[1] & _HT_CONTROL) + fixed_bytes
    ssid = channel = None
    while (ssid is None or not channel) and place + 2 <= len(mpdu):
        element, start, place = mpdu[place], place + 2, place + 2 + mpdu[place + 1]
        if place > len(mpdu):
            break
        if element == _SSID and ssid is None:
            ssid = ssid_text(mpdu[start:place])
        elif element in (_DS_PARAMETERS, _HT_OPERATION) and place > start:
            channel = channel or mpdu[start] or None
    return ssid, channel
