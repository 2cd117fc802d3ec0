"""A frame's airtime, against the standard's formulas, and in pcap where the frame was not decoded."""

from dataclasses import replace
from decimal import Decimal
from math import ceil

import numpy as np
import pytest

import streamrx
from streamrx.outputs.pcap import FILE_HEADER
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.registry import ppdu_of
from tests import unsupported
from tests.air import made, noisy, scene
from tests.outputs.frames import frame, pcap_of
from tests.outputs.mpdus import on_the_air
from tests.outputs.test_pcap import needs_tshark, tshark

QUICK = {"processes": 1, "iterations": 1}
BITS = 16 + 8 * 200 + 6
"""SERVICE, 200 bytes and the tail. VHT and HE add a delimiter."""


@pytest.mark.parametrize("triage", [False, True])
@pytest.mark.parametrize(
    ("options", "airtime_us"),
    [
        ({"legacy_rate": 6}, 20 + 4 * ceil(BITS / 24)),
        ({"legacy_rate": 54}, 20 + 4 * ceil(BITS / 216)),
        ({"legacy_rate": 3, "bandwidth": 10}, 40 + 8 * ceil(BITS / 24)),
        ({"mcs": 3}, 36 + 4 * ceil(BITS / 104)),
        ({"mcs": 3, "short_gi": True}, 36 + 3.6 * ceil(BITS / 104)),
        ({"mcs": 9, "bandwidth": 40}, 40 + 4 * ceil(BITS / 216)),
        ({"phy": "greenfield", "mcs": 3}, 24 + 4 * ceil(BITS / 104)),
        ({"phy": "vht", "mcs": 4}, 40 + 4 * ceil((BITS + 32) / 156)),
        (
            {"phy": "he", "mcs": 3, "gi": 0.8, "ltf": 2, "coding": "bcc"},
            43.2 + 13.6 * ceil((BITS + 32) / 468),
        ),
    ],
)
def test_the_airtime_is_the_standards(options, airtime_us, triage):
    capture = streamrx.generate(packets=1, bytes=200, snr=40, **options)
    band = {"rate": capture.sample_rate, "bandwidth": options.get("bandwidth")}
    (found,) = streamrx.decode(capture.samples, triage=triage, **band, **QUICK)
    assert found.status == "ok"
    assert found.airtime_us == found.to_json()["airtime_us"] == round(airtime_us, 1)


def undecoded(pcap, *fields):
    """Each record's airtime by its end, L-SIG's length, and the `fields`. None may be faulty."""
    common = "frame.time_epoch radiotap.timestamp.ts radiotap.l_sig.length radiotap.0_len_psdu.type"
    rows = tshark(pcap, *common.split(), "_ws.malformed", "_ws.expert", *fields)
    assert {(int(row[3], 0), *row[4:6]) for row in rows} == {(1, "", "")}
    return [
        (float(int(end) - 10**9 * Decimal(start)) / 1000, length, *rest[3:])
        for start, end, length, *rest in rows
    ]


@needs_tshark
@pytest.mark.parametrize("triage", [False, True])
def test_frames_that_are_only_named_leave_their_airtime_in_pcap(tmp_path, triage):
    rng = np.random.default_rng(0)
    kinds = unsupported.multi_user, unsupported.unequal, unsupported.he, unsupported.eht
    samples = noisy(scene(400, *(part for make in kinds for part in (make(rng), 400))), 30)
    frames = streamrx.decode(samples, pcap=tmp_path / "a.pcap", triage=triage, **QUICK)
    pcap = (tmp_path / "a.pcap").read_bytes()
    fields = "present.vht", "present.mcs", "present.he"
    rows = undecoded(pcap, *(f"radiotap.{each}" for each in fields))
    # Each has 12 symbols after L-SIG.
    assert [each.airtime_us for each in frames] == [row[0] for row in rows] == [68] * 4
    assert [row[1] for row in rows] == ["33", "33", "31", "33"]
    assert [[each not in ("", "0", "False") for each in row[2:]] for row in rows] == np.eye(4, 3).tolist()


@needs_tshark
def test_too_many_streams_a_lost_delimiter_and_a_cut_leave_a_record_each(tmp_path):
    two_streams = made(ht_format(9), 200)[0].sum(axis=0, keepdims=True)
    no_delimiter = on_the_air((bytes(range(200)), ppdu_of(ht_format(3), 200, aggregation=True)), snr_db=99)
    cut = made(ht_format(0), 200, aggregation=True)[0][:, :900]
    samples = noisy(scene(400, two_streams, no_delimiter, cut), 30)
    frames = streamrx.decode(samples, pcap=tmp_path / "a.pcap", **QUICK)
    assert [each.status for each in frames] == ["unsupported", "fcs_error", "truncated"]
    assert undecoded((tmp_path / "a.pcap").read_bytes(), "radiotap.mcs.index") == [
        (40 + 4 * 16, "60", "9"),
        (36 + 4 * 16, "57", "3"),
        (36 + 4 * 63, "198", "0"),
    ]


@needs_tshark
def test_l_sig_is_that_of_the_frames_clock_and_is_left_out_where_there_is_none():
    slow = frame(0, b"", "legacy", status="dropped", rate_mbps=3, bandwidth_mhz=10, airtime_us=320.0)
    frames = [
        replace(slow, length=100),
        frame(0, b"", status="dropped", mcs=0, bandwidth_mhz=5, airtime_us=4 * 68.0),
        frame(0, b"", status="dropped", mcs=0, greenfield=True, airtime_us=64.0),
    ]
    pcap = FILE_HEADER + b"".join(pcap_of(each, 20e6, epoch_ns=17 * 10**17) for each in frames)
    assert undecoded(pcap, "radiotap.l_sig.rate") == [(320, "100", "11"), (272, "33", "11"), (64, "", "")]


@needs_tshark
@pytest.mark.parametrize(
    "options",
    [
        {"phy": "vht", "streams": 3, "mcs": 2},
        {"phy": "he", "streams": 2, "mcs": 2},
        {"phy": "he-mu", "users": "106,106", "streams": 2, "mcs": 2},
        {"phy": "he-tb", "users": "106,106", "streams": 2, "mcs": 2},
    ],
)
def test_newer_frames_with_too_many_streams_have_sound_records(tmp_path, options):
    capture = streamrx.generate(packets=1, bytes=100, snr=35, **options)
    frames = streamrx.decode(capture.samples[:1], pcap=tmp_path / "a.pcap", **QUICK)
    rows = tshark((tmp_path / "a.pcap").read_bytes(), "radiotap.l_sig.length", "_ws.expert")
    assert (len(rows), frames[-1].status, rows[-1][1]) == (len(frames), "unsupported", "")
    sent = capture.frames[-1]
    short_by = {"vht": 0, "he-mu": 1}.get(options["phy"], 2)
    assert int(rows[-1][0]) == 3 * ceil((sent.end - sent.start - 400) / 80) - 3 - short_by
