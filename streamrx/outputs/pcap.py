"""Frames as pcap with radiotap headers, one record an MPDU."""

import struct
from collections.abc import Iterator
from fractions import Fraction

from streamrx.frame import Frame
from streamrx.stages.dot11.mac import Mpdu
from streamrx.stages.formats.registry import format_named

_NANOSECOND_MAGIC, _RADIOTAP_LINK, _SNAP_LENGTH = 0xA1B23C4D, 127, 1 << 18
FILE_HEADER = struct.pack("<IHH8xII", _NANOSECOND_MAGIC, 2, 4, _SNAP_LENGTH, _RADIOTAP_LINK)

# Radiotap's fields: presence bit, alignment, layout.
_TSFT = 0, 8, "<Q"
_FLAGS = 1, 1, "B"
_RATE = 2, 1, "B"
_CHANNEL = 3, 2, "<HH"
_DB_SIGNAL = 12, 1, "B"
_DB_NOISE = 13, 1, "B"
_MCS = 19, 1, "BBB"
_AMPDU = 20, 4, "<IH2x"

_FCS_INCLUDED, _FCS_FAILED = 0x10, 0x40
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x40, 0x80, 0x100
_MCS_ALL_KNOWN, _SHORT_GI = 0x7F, 0x04
_LAST_IS_KNOWN, _IS_LAST = 0x04, 0x08


def pcap_records(
    frame: Frame, sample_rate: float, epoch_ns: int = 0, channel_hz: float | None = None
) -> bytes:
    """The frame's records, stamped with the time of its first sample. The input began at `epoch_ns`."""
    start_ns = round(frame.start * 10**9 / Fraction(sample_rate))
    seconds, nanoseconds = divmod(max(epoch_ns + start_ns, 0), 10**9)
    records = b""
    for mpdu in frame.mpdus:
        packet = _radiotap(_fields(frame, mpdu, start_ns, channel_hz))
        packet += frame.psdu[mpdu.offset : mpdu.offset + mpdu.length]
        records += struct.pack("<IIII", seconds % 2**32, nanoseconds, len(packet), len(packet)) + packet
    return records


_Field = tuple[tuple[int, int, str], tuple[int, ...]]


def _fields(frame: Frame, mpdu: Mpdu, start_ns: int, channel_hz: float | None) -> Iterator[_Field]:
    format = format_named(frame.format, (int(frame.rate_mbps or frame.mcs or 0),))
    preamble_us = round(1e6 * format.preamble_samples / format.plan.sample_rate)
    yield _TSFT, (max(round(start_ns / 1000) + preamble_us, 0),)
    yield _FLAGS, (_FCS_INCLUDED | (0 if mpdu.fcs_ok else _FCS_FAILED),)
    if frame.rate_mbps is not None:
        yield _RATE, (round(2 * frame.rate_mbps),)
    if channel_hz is not None and 1e6 <= channel_hz <= 65e9:
        band = _BAND_2_GHZ if 2.3e9 < channel_hz < 2.6e9 else _BAND_5_GHZ if channel_hz > 4.8e9 else 0
        yield _CHANNEL, (round(channel_hz / 1e6), _OFDM | band)
    # Samples are uncalibrated, so the noise is the reference and the signal reads as the SNR.
    yield _DB_SIGNAL, (round(min(max(frame.snr_db, 0), 255)),)
    yield _DB_NOISE, (0,)
    if frame.mcs is not None:
        yield _MCS, (_MCS_ALL_KNOWN, _SHORT_GI if frame.gi == "short" else 0, frame.mcs)
    if frame.aggregation:
        yield _AMPDU, (frame.index % 2**32, _LAST_IS_KNOWN | (_IS_LAST if mpdu == frame.mpdus[-1] else 0))


def _radiotap(fields: Iterator[_Field]) -> bytes:
    present, body = 0, b""
    for (bit, alignment, layout), values in fields:
        present |= 1 << bit
        body += bytes(-len(body) % alignment) + struct.pack(layout, *values)
    return struct.pack("<xxHI", 8 + len(body), present) + body
