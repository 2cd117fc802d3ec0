"""Frames as pcap, one record an MPDU."""

import struct

from streamrx.frame import Frame
from streamrx.outputs.radiotap import radiotap_headers

_NANOSECOND_MAGIC, _RADIOTAP_LINK, _SNAP_LENGTH = 0xA1B23C4D, 127, 1 << 18
FILE_HEADER = struct.pack("<IHH8xII", _NANOSECOND_MAGIC, 2, 4, _SNAP_LENGTH, _RADIOTAP_LINK)


def pcap_records(frame: Frame, elapsed_ns: int, epoch_ns: int = 0) -> bytes:
    """The frame's records, stamped with the time of its first sample: `elapsed_ns` into the input.

    The input began at `epoch_ns`. A sounding frame is one record with no MPDU.
    """
    mpdus = [frame.psdu[mpdu.offset : mpdu.offset + mpdu.length] for mpdu in frame.mpdus]
    if not (mpdus or frame.sounding):
        return b""
    seconds, nanoseconds = divmod(max(epoch_ns + elapsed_ns, 0), 10**9)
    packets = map(bytes.__add__, radiotap_headers(frame, elapsed_ns), mpdus or [b""])
    return b"".join(
        struct.pack("<IIII", seconds % 2**32, nanoseconds, len(packet), len(packet)) + packet
        for packet in packets
    )
