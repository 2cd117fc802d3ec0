"""What the receiver knows of a frame, as radiotap's fields."""

import math
import struct
from collections.abc import Iterable, Iterator

from streamrx.frame import Frame
from streamrx.stages.phy.mac import DELIMITER_BYTES, Mpdu
from streamrx.stages.phy.registry import format_named

# Presence bit, alignment, layout.
_TSFT = 0, 8, "<Q"
_FLAGS = 1, 1, "B"
_RATE = 2, 1, "B"
_CHANNEL = 3, 2, "<HH"
_DB_SIGNAL = 12, 1, "B"
_DB_NOISE = 13, 1, "B"
_MCS = 19, 1, "BBB"
_AMPDU = 20, 4, "<IH2x"
_VHT = 21, 2, "<HBBB3xBBH"
_NO_PSDU = 26, 1, "B"
_Field = tuple[tuple[int, int, str], tuple[int, ...]]

_FCS_INCLUDED, _FCS_FAILED = 0x10, 0x40
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x40, 0x80, 0x100
_SLOW_CLOCKS = {10: 0x4000, 5: 0x8000}
_HT_WIDTH_KNOWN, _HT_REST_KNOWN = 0x01, 0x7E
_VHT_STBC, _VHT_GUARD, _VHT_BEAMFORMED = 0x01, 0x04, 0x20  # Both as flags and as what is known
_VHT_WIDTH_KNOWN, _VHT_GROUP_KNOWN, _VHT_AID_KNOWN = 0x40, 0x80, 0x100
_HT_WIDTHS, _VHT_WIDTHS = {20: 0, 40: 1}, {20: 0, 40: 1, 80: 4, 160: 11}
_LAST_IS_KNOWN, _IS_LAST, _IS_EOF, _EOF_IS_KNOWN = 0x04, 0x08, 0x40, 0x80
_SOUNDING = 0


def radiotap_headers(frame: Frame, start_ns: int) -> list[bytes]:
    """A header for each MPDU, or one for a sounding frame."""
    shared = list(_frame_fields(frame, start_ns))
    if frame.sounding:
        return [_packed([*shared, (_FLAGS, (0,)), (_NO_PSDU, (_SOUNDING,))])]
    return [_packed([*shared, *_mpdu_fields(frame, mpdu)]) for mpdu in frame.mpdus]


def _frame_fields(frame: Frame, start_ns: int) -> Iterator[_Field]:
    yield _TSFT, (max(round(start_ns / 1000) + _preamble_us(frame), 0) % 2**64,)
    if frame.rate_mbps is not None:
        yield _RATE, (math.ceil(2 * frame.rate_mbps),)  # Only 2.25 Mbit/s lies between its steps.
    yield from _channel(frame)
    # Samples are uncalibrated, so the noise is the reference and the signal reads as the SNR.
    yield _DB_SIGNAL, (round(min(max(frame.snr_db, 0), 255)),)
    yield _DB_NOISE, (0,)
    if frame.format == "ht":
        yield _ht(frame)
    elif frame.format == "vht":
        yield _vht(frame)


def _mpdu_fields(frame: Frame, mpdu: Mpdu) -> Iterator[_Field]:
    yield _FLAGS, (_FCS_INCLUDED | _FCS_FAILED * (not mpdu.fcs_ok),)
    if frame.aggregation:
        flags = _LAST_IS_KNOWN | _IS_LAST * (mpdu == frame.mpdus[-1])
        if frame.format == "vht":
            flags |= _EOF_IS_KNOWN | _IS_EOF * (frame.psdu[mpdu.offset - DELIMITER_BYTES] & 1)
        yield _AMPDU, (frame.index % 2**32, flags)


def _preamble_us(frame: Frame) -> int:
    width, ldpc = frame.bandwidth_mhz, frame.coding == "ldpc"
    # A legacy format goes by the rate that it has at 20 MHz.
    index = round(frame.rate_mbps * max(20 / width, 1)) if frame.rate_mbps else frame.mcs or 0
    rest = {
        "ht": (ldpc, frame.stbc, frame.extension_streams, frame.greenfield),
        "vht": (frame.streams or 1, ldpc, frame.stbc),
    }
    format = format_named(frame.format, (index, width, *rest.get(frame.format, ())))
    return format.microseconds(format.preamble_samples)


def _channel(frame: Frame) -> Iterator[_Field]:
    flags = _OFDM | _SLOW_CLOCKS.get(frame.bandwidth_mhz, 0)
    if (hertz := frame.frequency_hz) and 1e6 <= hertz <= 65e9:
        band = _BAND_2_GHZ if 2.3e9 < hertz < 2.6e9 else _BAND_5_GHZ if hertz > 4.8e9 else 0
        yield _CHANNEL, (round(hertz / 1e6), flags | band)
    elif frame.bandwidth_mhz in _SLOW_CLOCKS:  # No other field tells the clock.
        yield _CHANNEL, (0, flags)


def _ht(frame: Frame) -> _Field:
    """This field and VHT's have no code for 5 or 10 MHz, and 20 would make readers work out a false rate."""
    high, low = divmod(frame.extension_streams, 2)
    known = _HT_REST_KNOWN | _HT_WIDTH_KNOWN * (frame.bandwidth_mhz in _HT_WIDTHS) | high << 7
    flags = (
        _HT_WIDTHS.get(frame.bandwidth_mhz, 0)
        | (frame.gi == "short") << 2
        | frame.greenfield << 3
        | (frame.coding == "ldpc") << 4
        | frame.stbc << 5
        | low << 7
    )
    return _MCS, (known, flags, frame.mcs or 0)


def _vht(frame: Frame) -> _Field:
    known = (
        _VHT_STBC
        | _VHT_GUARD
        | _VHT_BEAMFORMED * (frame.beamformed is not None)
        | _VHT_WIDTH_KNOWN * (frame.bandwidth_mhz in _VHT_WIDTHS)
        | _VHT_GROUP_KNOWN * (frame.group_id is not None)
        | _VHT_AID_KNOWN * (frame.partial_aid is not None)
    )
    flags = (
        _VHT_STBC * frame.stbc | _VHT_GUARD * (frame.gi == "short") | _VHT_BEAMFORMED * bool(frame.beamformed)
    )
    user = (frame.mcs or 0) << 4 | (frame.streams or 0)
    width, ldpc = _VHT_WIDTHS.get(frame.bandwidth_mhz, 0), frame.coding == "ldpc"
    return _VHT, (known, flags, width, user, ldpc, frame.group_id or 0, frame.partial_aid or 0)


def _packed(fields: Iterable[_Field]) -> bytes:
    present, body = 0, b""
    for (bit, alignment, layout), values in sorted(fields):
        present |= 1 << bit
        body += bytes(-len(body) % alignment) + struct.pack(layout, *values)
    return struct.pack("<xxHI", 8 + len(body), present) + body
