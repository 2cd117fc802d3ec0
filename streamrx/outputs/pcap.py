"""Frames as pcap: one record an MPDU, with what the receiver knows of the frame in radiotap's fields."""

import struct
from collections.abc import Iterable, Iterator

from streamrx.frame import Frame
from streamrx.stages.phy.legacy import L_SIG_END_US, radiotap_l_sig
from streamrx.stages.phy.mac import DELIMITER_BYTES, Mpdu
from streamrx.stages.phy.ppdu import Phy, RadiotapField
from streamrx.stages.phy.registry import phy_named

_NANOSECOND_MAGIC, _RADIOTAP_LINK, _SNAP_LENGTH = 0xA1B23C4D, 127, 1 << 18
FILE_HEADER = struct.pack("<IHH8xII", _NANOSECOND_MAGIC, 2, 4, _SNAP_LENGTH, _RADIOTAP_LINK)

# Radiotap's fields. Each format adds its own.
_TSFT = RadiotapField(0, 8, "<Q")
_FLAGS = RadiotapField(1, 1, "B")
_CHANNEL = RadiotapField(3, 2, "<HH")
_DBM_SIGNAL = RadiotapField(5, 1, "b")
_DB_SIGNAL = RadiotapField(12, 1, "B")
_DB_NOISE = RadiotapField(13, 1, "B")
_AMPDU = RadiotapField(20, 4, "<IH2x")
_TIMESTAMP = RadiotapField(22, 8, "<Q2xBx")
_NO_PSDU = RadiotapField(26, 1, "B")

_SHORT_PREAMBLE, _FCS_INCLUDED, _FCS_FAILED = 0x02, 0x10, 0x40
_CCK, _OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x20, 0x40, 0x80, 0x100
_SLOW_CLOCKS = {10: 0x4000, 5: 0x8000}
_LAST_IS_KNOWN, _IS_LAST, _IS_EOF, _EOF_IS_KNOWN = 0x04, 0x08, 0x40, 0x80
_SOUNDING, _NOT_CAPTURED = 0, 1
_IN_NANOSECONDS, _AT_THE_PPDUS_END = 0x02, 0x20


def pcap_records(frame: Frame, elapsed_ns: int, epoch_ns: int = 0) -> bytes:
    """The frame's records, stamped with the time of its first sample: `elapsed_ns` into the input.

    The input began at `epoch_ns`. A frame with no MPDU is one record of radiotap alone.
    """
    time_ns = max(epoch_ns + elapsed_ns, 0)
    seconds, nanoseconds = divmod(time_ns, 10**9)
    packets = _packets(frame, elapsed_ns, time_ns)
    return b"".join(
        struct.pack("<IIII", seconds % 2**32, nanoseconds, len(packet), len(packet)) + packet
        for packet in packets
    )


def _packets(frame: Frame, elapsed_ns: int, time_ns: int) -> list[bytes]:
    phy = phy_named(frame.format)
    shared = list(_frame_fields(frame, phy, elapsed_ns))
    if frame.sounding:
        return [_packed([*shared, _FLAGS.of(0), _NO_PSDU.of(_SOUNDING)])]
    if not frame.mpdus:
        return [_packed([*shared, *_undecoded_fields(frame, phy, time_ns)])]
    return [
        _packed([*shared, *_mpdu_fields(frame, phy, mpdu)])
        + frame.psdu[mpdu.offset : mpdu.offset + mpdu.length]
        for mpdu in frame.mpdus
    ]


def _frame_fields(frame: Frame, phy: Phy, start_ns: int) -> Iterator[RadiotapField]:
    yield _TSFT.of(max(round(start_ns / 1000) + _preamble_us(frame, phy), 0) % 2**64)
    yield from _channel(frame, phy)
    # Samples are uncalibrated, so full scale stands for 0 dBm. In the other two fields the noise is 0 dB.
    if frame.power_dbfs is not None:
        yield _DBM_SIGNAL.of(round(min(max(frame.power_dbfs, -128), 127)))
    yield _DB_SIGNAL.of(round(min(max(frame.snr_db, 0), 255)))
    yield _DB_NOISE.of(0)
    yield from phy.radiotap(vars(frame))


def _preamble_us(frame: Frame, phy: Phy) -> int:
    """Where the data of a frame that was not decoded begin may be unknown, so they count from L-SIG's end."""
    if frame.mpdus or frame.sounding or not phy.is_ofdm:
        return phy.preamble_us(vars(frame))
    return L_SIG_END_US * max(20 // frame.bandwidth_mhz, 1)


def _undecoded_fields(frame: Frame, phy: Phy, time_ns: int) -> Iterator[RadiotapField]:
    """With no bytes to count, a reader has the airtime from L-SIG, or in any format from the frame's end."""
    yield _FLAGS.of(_SHORT_PREAMBLE * (frame.preamble == "short"))
    yield _NO_PSDU.of(_NOT_CAPTURED)
    if frame.airtime_us:
        end_ns = time_ns + round(1000 * frame.airtime_us)
        yield _TIMESTAMP.of(end_ns % 2**64, _IN_NANOSECONDS | _AT_THE_PPDUS_END)
        if phy.is_ofdm and not frame.greenfield:
            yield radiotap_l_sig(vars(frame))


def _mpdu_fields(frame: Frame, phy: Phy, mpdu: Mpdu) -> Iterator[RadiotapField]:
    yield _FLAGS.of(
        _FCS_INCLUDED | _FCS_FAILED * (not mpdu.fcs_ok) | _SHORT_PREAMBLE * (frame.preamble == "short")
    )
    if frame.aggregation:
        flags = _LAST_IS_KNOWN | _IS_LAST * (mpdu == frame.mpdus[-1])
        if phy.has_vht_framing:
            flags |= _EOF_IS_KNOWN | _IS_EOF * (frame.psdu[mpdu.offset - DELIMITER_BYTES] & 1)
        yield _AMPDU.of(frame.index % 2**32, flags)


def _channel(frame: Frame, phy: Phy) -> Iterator[RadiotapField]:
    flags = (_OFDM if phy.is_ofdm else _CCK) | _SLOW_CLOCKS.get(frame.bandwidth_mhz, 0)
    if (hertz := frame.frequency_hz) and 1e6 <= hertz <= 65e9:
        band = _BAND_2_GHZ if 2.3e9 < hertz < 2.6e9 else _BAND_5_GHZ if hertz > 4.8e9 else 0
        yield _CHANNEL.of(round(hertz / 1e6), flags | band)
    elif frame.bandwidth_mhz in _SLOW_CLOCKS:  # No other field tells the clock.
        yield _CHANNEL.of(0, flags)


def _packed(fields: Iterable[RadiotapField]) -> bytes:
    present, body = 0, b""
    for bit, alignment, layout, values in sorted(fields):
        present |= 1 << bit
        body += bytes(-len(body) % alignment) + struct.pack(layout, *values)
    return struct.pack("<xxHI", 8 + len(body), present) + body
