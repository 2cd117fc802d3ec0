"""The radiotap fields of the newer formats: their bytes, and what tshark reads from them."""

import pytest

from streamrx.outputs.pcap import FILE_HEADER
from streamrx.stages.phy.mac import aggregate, padded
from tests.outputs.frames import ACK, DATA, frame, pcap_of, sounding
from tests.outputs.test_pcap import needs_tshark, records, tshark

LONE = padded(aggregate([DATA], vht=True), 100)
VHT = {
    "aggregation": True,
    "streams": 1,
    "coding": "bcc",
    "group_id": 63,
    "partial_aid": 0,
    "beamformed": False,
}
HT40 = frame(0, DATA, mcs=7, bandwidth_mhz=40, short_gi=True, coding="ldpc", stbc=1, offset_hz=10e6)
GREENFIELD = frame(0, DATA, mcs=0, greenfield=True, extension_streams=3)
VHT80 = frame(
    0,
    LONE,
    "vht",
    **VHT | {"streams": 2, "coding": "ldpc", "group_id": 0, "partial_aid": 0x123, "beamformed": True},
    mcs=9,
    bandwidth_mhz=80,
    short_gi=True,
    stbc=1,
    offset_hz=30e6,
)
HALF, QUARTER = (frame(0, ACK, "legacy", rate_mbps=r, bandwidth_mhz=b) for r, b in ((4.5, 10), (2.25, 5)))
SOUNDING = sounding(bandwidth_mhz=40, streams=3)


def headers(found, centre_hz=5.18e9):
    return [radiotap for *_, radiotap, _ in records(pcap_of(found, 41e6, centre_hz=centre_hz))]


def dissected(frames, fields):
    pcap = FILE_HEADER + b"".join(pcap_of(each, 41e6, centre_hz=5.18e9) for each in frames)
    rows = tshark(pcap, *fields.split(), "_ws.expert")
    return [" ".join({"True": "1", "False": "0", "": "-"}.get(v, v) for v in row) for row in rows]


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        # Each begins at 10 us. Length, presence; TSFT; flags; rate; channel; 17 dB over 0; the rest
        (HT40, "1b00 0b300800  3200000000000000  10 00  4614 4001  1100  7f3507"),
        (GREENFIELD, "1b00 0b300800  3200000000000000  10 00  3c14 4001  1100  ff8800"),
        (HALF, "1800 0f300000  3200000000000000  10 09  3c14 4041  1100"),
        (QUARTER, "1800 0f300000  5a00000000000000  10 05  3c14 4081  1100"),
        (
            VHT80,
            "2c00 0b303000  3e00000000000000  10 00  5a14 4001  1100  00000000 cc000000"
            "e501 25 04 92000000 01 00 2301",
        ),
        (
            SOUNDING,
            "2500 0b302004  3e00000000000000  00 00  3c14 4001  1100  e501 00 01 03000000 00 3f 0000  00",
        ),
    ],
)
def test_the_bytes(found, expected):
    assert headers(found) == [bytes.fromhex("0000" + expected)]


def test_a_slow_clock_shows_without_a_frequency():
    assert headers(HALF, None)[0][18:22] == bytes.fromhex("0000 4040")


def test_a_long_aggregate_has_one_last_mpdu_and_no_eof():
    found = frame(0, aggregate([ACK] * 900, vht=True), "vht", **VHT, mcs=8)
    assert [radiotap[28] for radiotap in headers(found)] == [0x84] * 899 + [0x8C]


@needs_tshark
def test_tshark_reads_ht():
    frames = [
        HT40,
        frame(0, DATA, mcs=0, bandwidth_mhz=40, offset_hz=-10e6),
        GREENFIELD,
        frame(0, DATA, mcs=11, stbc=2),
        frame(0, DATA, mcs=3, bandwidth_mhz=10, extension_streams=1),
    ]
    fields = " ".join(
        f"wlan_radio.11n.{name}"
        for name in ("mcs_index", "bandwidth", "short_gi", "greenfield", "fec", "stbc_streams", "ness")
    )
    assert dissected(frames, f"{fields} wlan_radio.frequency radiotap.datarate radiotap.mactime") == [
        "7 1 1 0 1 1 0 5190 150 50 -",
        "0 1 0 0 0 0 0 5170 13.5 46 -",
        "0 0 0 1 0 0 3 5180 6.5 50 -",
        "11 0 0 0 0 2 0 5180 52 58 -",
        "3 - 0 0 0 0 1 5180 - 90 -",
    ]


@needs_tshark
def test_tshark_reads_vht_and_sounding():
    pair = frame(0, aggregate([DATA, DATA], vht=True), "vht", **VHT, mcs=4, bandwidth_mhz=160)
    fields = " ".join(
        f"radiotap.vht.{name}"
        for name in (
            "bw",
            "gi",
            "stbc",
            "mcs.0",
            "nss.0",
            "coding.0",
            "gid",
            "paid",
            "beamformed",
            "datarate.0",
        )
    )
    more = "radiotap.ampdu.flags.eof radiotap.0_len_psdu.type wlan.fcs.status wlan_radio.channel"
    rows = dissected([VHT80, pair, SOUNDING], f"{fields} {more}")
    assert [row.replace("866.667", "866.6").replace("0x00", "0") for row in rows] == [
        "4 1 1 9 2 1 0 291 1 866.6 1 - 1 42 -",
        "11 0 0 4 1 0 63 0 0 351 0 - 1 36 -",
        "11 0 0 4 1 0 63 0 0 351 0 - 1 36 -",
        "1 0 0 0 3 0 63 0 0 40.5 - 0 - - -",
    ]


@needs_tshark
def test_tshark_reads_narrow_channels_and_duplicates():
    duplicate = frame(0, ACK, "legacy", rate_mbps=24, bandwidth_mhz=80, offset_hz=30e6)
    fields = "channel.flags.half channel.flags.quarter datarate channel.freq mactime"
    assert dissected([HALF, QUARTER, duplicate], " ".join(f"radiotap.{name}" for name in fields.split())) == [
        "1 0 4.5 5180 50 -",
        "0 1 2.5 5180 90 -",
        "0 0 24 5210 30 -",
    ]
