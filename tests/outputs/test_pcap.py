import os
import shutil
import struct
import subprocess
from dataclasses import replace

import pytest

from streamrx.outputs.pcap import FILE_HEADER
from tests.outputs.frames import ACK, DAMAGED, DATA, FRAMES, frame, pcap_of

needs_tshark = pytest.mark.skipif(
    not (shutil.which("tshark") or os.environ.get("STREAMRX_REQUIRE_TSHARK")),
    reason="tshark is not installed",
)


def records(data):
    """(seconds, nanoseconds, radiotap header, MPDU) of each."""
    while data:
        seconds, nanoseconds, kept, whole = struct.unpack_from("<IIII", data)
        assert kept == whole
        packet, data = data[16 : 16 + kept], data[16 + kept :]
        yield seconds, nanoseconds, packet[: packet[2]], packet[packet[2] :]


def tshark(pcap, *fields):
    command = ["tshark", "-n", "-r", "-", "-o", "wlan.check_checksum:TRUE", "-T", "fields"]
    command += [f"-e{field}" for field in fields]
    printed = subprocess.run(command, input=pcap, capture_output=True, check=True, timeout=200).stdout
    return [tuple(line.split("\t")) for line in printed.decode().splitlines()]


def test_the_file_header():
    assert FILE_HEADER.hex(" ", 4) == "4d3cb2a1 02000400 00000000 00000000 00000400 7f000000"


def test_a_legacy_record():
    [(seconds, nanoseconds, radiotap, mpdu)] = records(pcap_of(FRAMES[0], 10e6 * 4, epoch_ns=10**18))
    assert (seconds, nanoseconds, mpdu) == (10**9, 10_250, ACK)
    #                     length, presence; TSFT 30 us; FCS; 24 Mb/s; 17 dB over 0
    assert radiotap == bytes.fromhex("0000 1400 07300000  1e00000000000000  10  30  1100")


def test_an_aggregate_is_a_record_an_mpdu():
    found = list(records(pcap_of(FRAMES[4], 20e6, centre_hz=5.18e9)))
    assert [mpdu for *_, mpdu in found] == [DATA, DAMAGED, DATA]
    for (*_, radiotap, _), flags, last in zip(found, ("10", "50", "10"), ("04", "04", "0c"), strict=True):
        assert radiotap == bytes.fromhex(
            f"0000 2400 0b301800  e40f000000000000  {flags} 00  3c14 4001  1100"
            f"7f001f 00  04000000 {last}000000"
        )


def test_a_frame_without_bytes_is_radiotap_alone():
    dropped = frame(0, b"", "legacy", rate_mbps=24, status="dropped", airtime_us=28.0)
    [(_, nanoseconds, radiotap, mpdu)] = records(pcap_of(replace(dropped, length=14), 20e6))
    assert (nanoseconds, mpdu) == (20_500, b"")
    assert radiotap == bytes.fromhex(
        "0000 2a00 0730400c  2800000000000000  00  30  1100  00000000"
        "74bd000000000000 0000 22 00  01 00  0300 e900"  # It ends at 48,500 ns; not captured; L-SIG
    )


@needs_tshark
def test_tshark_agrees():
    pcap = FILE_HEADER + b"".join(pcap_of(frame, 20e6, centre_hz=2.437e9) for frame in FRAMES)
    fields = "wlan.fcs.status radiotap.flags.badfcs radiotap.mcs.index radiotap.mcs.gi radiotap.datarate"
    more = "radiotap.ampdu.flags.last wlan_radio.channel frame.time_epoch _ws.malformed"
    words = {"True": "1", "False": "0"}  # as newer versions print flags
    assert [tuple(words.get(v, v) for v in row) for row in tshark(pcap, *f"{fields} {more}".split())] == [
        ("1", "0", "", "", "24", "", "6", "0.000020500", ""),
        ("1", "0", "11", "0", "52", "", "6", "0.001020500", ""),
        ("0", "1", "7", "1", "72.2222", "", "6", "0.002020500", "_ws.malformed"),
        ("", "0", "", "", "", "", "", "0.003020500", ""),
        ("1", "0", "31", "0", "260", "0", "6", "0.004020500", ""),
        ("0", "1", "31", "0", "260", "0", "6", "0.004020500", "_ws.malformed"),
        ("1", "0", "31", "0", "260", "1", "6", "0.004020500", ""),
    ]
