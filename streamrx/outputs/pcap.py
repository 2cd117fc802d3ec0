"""Frames as pcap, one record an MPDU."""

import struct
from fractions import Fraction

from streamrx.frame import Frame
from streamrx.outputs.radiotap import radiotap_headers

_NANOSECOND_MAGIC, _RADIOTAP_LINK, _SNAP_LENGTH = 0xA1B23C4D, 127, 1 << 18
FILE_HEADER = struct.pack("<IHH8xII", _NANOSECOND_MAGIC, 2, 4, _SNAP_LENGTH, _RADIOTAP_LINK)


def pcap_records(
    frame: Frame, sample_rate: float, epoch_ns: int = 0, centre_hz: float | None = None
) -> bytes:
    """The frame's records, stamped with the time of its first sample.

    The input began at `epoch_ns`, and was recorded around `centre_hz`. A sounding frame is one record with
    no MPDU.
    """
    mpdus = [frame.psdu[mpdu.offset : mpdu.offset + mpdu.length] for mpdu in frame.mpdus]
    if not (mpdus or frame.sounding):
        return b""
    start_ns = round(frame.start * 10**9 / Fraction(sample_rate))
    seconds, nanoseconds = divmod(max(epoch_ns + start_ns, 0), 10**9)
    packets = map(bytes.__add__, radiotap_headers(frame, start_ns, centre_hz), mpdus or [b""])
    return b"".join(
        struct.pack("<IIII", seconds % 2**32, nanoseconds, len(packet), len(packet)) + packet
        for packet in packets
    )
