"""Frames of every kind, made without a receiver."""

import dataclasses

from streamrx.frame import frame_of
from streamrx.outputs.pcap import pcap_records
from streamrx.stages.burst import Burst
from streamrx.stages.phy.mac import aggregate, with_fcs
from streamrx.stages.phy.ppdu import Signalled
from streamrx.stages.phy.vht import vht_format, vht_header

RECEIVER, TRANSMITTER = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
ACK = with_fcs(b"\xd4\0\0\0" + RECEIVER)
DATA = with_fcs(b"\x08\0\0\0" + RECEIVER + TRANSMITTER + RECEIVER + b"\0\0" + bytes(range(41)))
DAMAGED = DATA[:-1] + bytes([DATA[-1] ^ 1])


def frame(index, psdu, format="ht", *, fault=None, reason=None, header=None, offset_hz=0.0, **signalled):
    start = 20_000 * index + 410
    announced = Signalled(format, len(psdu), **signalled)
    burst = Burst(start, start + 900, announced, 17.2, -3100, header, None, fault, reason, offset_hz)
    return frame_of(index, burst, psdu)


def sounding(bandwidth_mhz, streams):
    header = vht_header(vht_format(0, bandwidth_mhz, streams), 0)
    fields = {"coding": "bcc", "aggregation": True, "group_id": 63, "partial_aid": 0, "beamformed": False}
    return frame(0, b"", "vht", header=header, mcs=0, bandwidth_mhz=bandwidth_mhz, streams=streams, **fields)


FRAMES = [
    frame(0, ACK, "legacy", rate_mbps=24),
    frame(1, DATA, mcs=11),
    frame(2, DAMAGED, mcs=7, short_gi=True),
    frame(3, b"", "vht", fault="unsupported", reason="VHT"),
    frame(4, aggregate([DATA, DAMAGED, DATA]), mcs=31, aggregation=True),
]


def tuned(found, centre_hz):
    """As from a recording around that frequency."""
    return dataclasses.replace(found, frequency_hz=centre_hz and centre_hz + found.offset_hz)


def pcap_of(found, rate, centre_hz=None, epoch_ns=0):
    return pcap_records(tuned(found, centre_hz), round(found.start * 1e9 / rate), epoch_ns)
