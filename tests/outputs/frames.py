"""Frames of every kind, made without a receiver."""

import dataclasses

from streamrx.frame import Frame
from streamrx.outputs.pcap import pcap_records
from streamrx.stages.phy.mac import aggregate, find_mpdus, with_fcs

RECEIVER, TRANSMITTER = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
ACK = with_fcs(b"\xd4\0\0\0" + RECEIVER)
DATA = with_fcs(b"\x08\0\0\0" + RECEIVER + TRANSMITTER + RECEIVER + b"\0\0" + bytes(range(41)))
DAMAGED = DATA[:-1] + bytes([DATA[-1] ^ 1])


def frame(index, psdu, format="ht", *, status=None, short_gi=False, aggregation=False, **facts):
    start = 20_000 * index + 410
    mpdus, is_sound = find_mpdus(psdu, aggregation, format == "vht") if psdu else ((), False)
    is_partial = any(mpdu.fcs_ok for mpdu in mpdus)
    return Frame(
        index=index,
        start=start,
        end=start + 900,
        format=format,
        gi="short" if short_gi else "long",
        length=len(psdu),
        aggregation=aggregation,
        status=status or ("ok" if is_sound else "partial" if is_partial else "fcs_error"),
        psdu=psdu,
        mpdus=mpdus,
        snr_db=17.2,
        cfo_hz=-3100,
        **{"mcs": None, "rate_mbps": None, "reason": None} | facts,
    )


def sounding(bandwidth_mhz, streams):
    fields = {"coding": "bcc", "aggregation": True, "group_id": 63, "partial_aid": 0, "beamformed": False}
    return frame(0, b"", "vht", status="ok", mcs=0, bandwidth_mhz=bandwidth_mhz, streams=streams, **fields)


FRAMES = [
    frame(0, ACK, "legacy", rate_mbps=24),
    frame(1, DATA, mcs=11),
    frame(2, DAMAGED, mcs=7, short_gi=True),
    frame(3, b"", "vht", status="unsupported", reason="VHT"),
    frame(4, aggregate([DATA, DAMAGED, DATA]), mcs=31, aggregation=True),
]


def tuned(found, centre_hz):
    """As from a recording around that frequency."""
    return dataclasses.replace(found, frequency_hz=centre_hz and centre_hz + found.offset_hz)


def pcap_of(found, rate, centre_hz=None, epoch_ns=0):
    return pcap_records(tuned(found, centre_hz), round(found.start * 1e9 / rate), epoch_ns)
