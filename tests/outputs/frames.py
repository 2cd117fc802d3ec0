"""Frames of every kind, made without a receiver."""

from streamrx.frame import frame_of
from streamrx.stages.burst import Burst
from streamrx.stages.dot11.mac import aggregate, with_fcs
from streamrx.stages.formats.signalling import Signalled

RECEIVER, TRANSMITTER = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
ACK = with_fcs(b"\xd4\0\0\0" + RECEIVER)
DATA = with_fcs(b"\x08\0\0\0" + RECEIVER + TRANSMITTER + RECEIVER + b"\0\0" + bytes(range(41)))
DAMAGED = DATA[:-1] + bytes([DATA[-1] ^ 1])


def frame(index, psdu, format="ht", *, fault=None, reason=None, details=None, **signalled):
    start = 20_000 * index + 410
    announced = Signalled(format, len(psdu), **signalled)
    return frame_of(
        index, Burst(start, start + 900, announced, 17.2, -3100, fault=fault, reason=reason), psdu, details
    )


FRAMES = [
    frame(0, ACK, "legacy", rate_mbps=24),
    frame(1, DATA, mcs=11),
    frame(2, DAMAGED, mcs=7, short_gi=True),
    frame(3, b"", "vht", fault="unsupported", reason="VHT"),
    frame(4, aggregate([DATA, DAMAGED, DATA]), mcs=31, aggregation=True),
]
