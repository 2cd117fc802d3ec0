"""802.11b through the commands and the Python functions."""

import json
from functools import cache

import numpy as np
import pytest
import sigmf

import streamrx
from streamrx import InputError
from streamrx.pools.base import InlinePool
from streamrx.runtime.segments import cutter, session
from streamrx.stages.channel.impairments import with_carrier_offset
from streamrx.stages.phy.dsss import RATES, Header, chips_of
from streamrx.stages.phy.legacy import legacy_format
from tests import air
from tests.air import noisy, scene
from tests.busy_air import KINDS
from tests.decoding import psdus, raw, remedies, run_here
from tests.dsss_air import filtered, made
from tests.outputs.test_pcap import needs_tshark, tshark

QUICK = {"iterations": 1, "processes": 1}


@cache
def busy():
    return KINDS["dsss"](0.06)


@pytest.mark.parametrize(
    "options",
    [{}, {"triage": True}, {"triage": True, "replay": 0.05}, {"details": True, "csi": True}],
    ids=str,
)
def test_busy_air_gives_every_frame_in_order(options):
    frames = streamrx.decode(busy().samples, **QUICK, **options)
    assert [busy().sent_as(each.start, each.psdu) for each in frames] == busy().frames
    assert 0.25 < np.mean([each.format == "dsss" for each in frames]) < 0.5
    assert (frames.summary.preambles, frames.summary.headers) == (len(frames),) * 2


def test_the_longest_frame_may_lie_across_the_cut_between_two_segments(monkeypatch):
    monkeypatch.setattr(cutter, "OWN_SAMPLES", 0)
    monkeypatch.setattr(session, "ProcessPool", lambda size, restarts: InlinePool())
    longest = filtered(made(1, 4095)[0])
    quiet = busy().samples[:, :2000]
    samples = np.hstack([busy().samples, quiet, *[30 * noisy(scene(longest, 500), 12), busy().samples] * 2])
    whole, cut = (streamrx.decode(samples, triage=True, replicas=n, **QUICK) for n in (1, 2))
    assert [each.status for each in whole if each.length == 4095] == ["ok", "ok"]
    assert (cut, cut.summary.headers) == (whole, len(whole))


def test_antennas_of_separate_radios_hold_no_frame_back():
    ofdm, (chips, psdu) = air.made(legacy_format(12), 200)[0], made(2, 50)
    heard = scene(*[500, ofdm] * 6, *[500, filtered(chips), 500, ofdm] * 3, 2000)
    samples = noisy(np.vstack([heard, with_carrier_offset(heard, 60e3)]), 20)
    for triage in (False, True):
        frames = streamrx.decode(samples, triage=triage, **QUICK)
        assert "was aligned" in str(frames.summary)
        assert [each.psdu == psdu for each in frames] == [False] * 6 + [True, False] * 3


@pytest.mark.parametrize(
    ("flags", "rate_mbps", "preamble", "airtime_us"),
    [
        ("--phy dsss", 1, "long", 992),
        ("--phy dsss --legacy-rate 5.5", 5.5, "long", 338),
        ("--phy dsss-short", 11, "short", 169),
    ],
)
def test_what_generate_writes_is_what_decode_says(tmp_path, flags, rate_mbps, preamble, airtime_us):
    link = f"{flags} --bytes 100 --packets 3 --rx 2 --cfo 80e3 --clock-ppm -40"
    assert run_here("generate", "air", *link.split(), cwd=tmp_path).returncode == 0
    sent = json.loads((tmp_path / "air.sigmf-meta").read_text())["annotations"]
    lines = list(map(json.loads, run_here("decode", "air", "--json", cwd=tmp_path).stdout.splitlines()))
    facts = {"format": "dsss", "rate_mbps": rate_mbps, "preamble": preamble, "length": 100}
    assert len(lines) == 3
    for line, annotation in zip(lines, sent, strict=True):
        assert (
            {key: line[key] for key in facts}
            == {key: annotation[f"streamrx:{key}"] for key in facts}
            == facts
        )
        assert (line["psdu"], line["airtime_us"], line["type"]) == (
            annotation["streamrx:psdu"],
            airtime_us,
            "data",
        )
        assert line["start"] == pytest.approx(annotation["core:sample_start"], abs=4)


@needs_tshark
def test_tshark_reads_the_rate_and_the_preamble_and_reckons_the_same_airtime(tmp_path, monkeypatch):
    modes = [(1, False), (2, True), (5.5, False), (11, True)]
    parts = [
        filtered(chips_of(air.with_fcs(b"\xd4" + bytes(9)), Header.announcing(rate, 14, mode[1])))
        for rate, mode in zip(RATES, modes, strict=True)
    ]
    header = Header.announcing(RATES[-1], 14, False)
    parts.append(filtered(chips_of(bytes(14), header._replace(service=0x08))))
    samples = noisy(scene(*(each for part in parts for each in (300, part)), 300), 20)
    frames = streamrx.decode(samples, frequency="ch6", pcap=tmp_path / "air.pcap", **QUICK)
    fields = (
        "wlan_radio.phy wlan_radio.data_rate wlan_radio.short_preamble wlan_radio.duration wlan.fcs.status"
    )
    *rows, last = tshark((tmp_path / "air.pcap").read_bytes(), *fields.split(), "_ws.expert")
    assert [
        (phy, float(rate), short in ("1", "True"), float(us), *rest) for phy, rate, short, us, *rest in rows
    ] == [("4", *mode, each.airtime_us, "1", "") for mode, each in zip(modes, frames, strict=False)]
    assert (frames[-1].status, last[-1]) == ("unsupported", "")
    assert tshark((tmp_path / "air.pcap").read_bytes(), "radiotap.datarate")[-1] == ("11",)


def test_annotations_stay_in_order_when_frames_collide(tmp_path):
    heard, ack = scene(1030, filtered(made(1, 40)[0]), 300), air.made(legacy_format(24), 14)[0]
    heard[:, 1100 : 1100 + ack.shape[1]] += 20 * ack
    path = raw(tmp_path, noisy(heard, 20))
    frames = streamrx.decode(path, annotate=tmp_path / "found.sigmf-meta", **QUICK)
    assert [(each.format, each.status) for each in frames] == [("legacy", "ok"), ("dsss", "ok")]
    document = json.loads((tmp_path / "found.sigmf-meta").read_text())
    assert [each["streamrx:format"] for each in document["annotations"]] == ["dsss", "legacy"]
    sigmf.validate.validate(document)


@pytest.mark.parametrize(
    ("megasamples", "offset", "given", "remedy"),
    [
        (11, 0, "", "--rate 11e6"),
        (25, 0, "", "--rate 25e6"),
        (80, 25e6, "--rate 80e6", "--offset 25e6"),
        (80, -15e6, "--rate 80e6", "--offset -15e6"),
        (20, None, "", "--swap-iq"),
    ],
)
def test_the_flags_that_would_get_it_are_named(decode, tmp_path, megasamples, offset, given, remedy):
    (chips, psdu), rate = made(11, 300, is_short=True), 1e6 * megasamples
    samples = noisy(
        scene(*[3000, with_carrier_offset(filtered(chips, rate), offset or 0, rate)] * 3, 900), 25
    )
    path = raw(tmp_path, 1j * samples.conj() if offset is None else samples)
    frames, told = decode(path, *given.split())
    assert (psdus(frames), remedies(told)[0]) == ([], remedy)
    assert psdus(decode(path, *given.split(), *remedy.split())[0]) == [psdu.hex()] * 3


def test_a_rate_under_20_megasamples_is_said_to_be_for_802_11b_alone(decode, tmp_path):
    chips, psdu = made(5.5)
    frames, told = decode(raw(tmp_path, noisy(scene(99, filtered(chips, 12e6), 99), 15)), "--rate", "12M")
    assert psdus(frames) == [psdu.hex()]
    assert "12 MS/s holds 802.11b, but not all of an OFDM frame" in told


def test_simulate_counts_its_errors_and_replays_a_failure(tmp_path):
    link = {"phy": "dsss", "mcs": [0, 3], "snr": [-12, 1, 12], "bytes": 50, "channel": "awgn"}
    results = streamrx.simulate(
        **link, estimator=["joint", "song"], packets=10, workers=1, save_failed=tmp_path
    )
    assert [each.errors for each in results if each.snr_db != 1] == [10, 0, 10, 0]
    assert [each.errors > 0 for each in results if each.snr_db == 1] == [False, True]
    (line,) = streamrx.simulate(replay=next(tmp_path.glob("mcs3-1dB-*")))
    assert (line["ok"], line["missed"], line["phy"]) == (False, False, "dsss")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mcs": 4}, r"has MCS 0 \(1 Mb/s\), 1 \(2 Mb/s\), 2 \(5.5 Mb/s\), 3 \(11 Mb/s\), not 4"),
        ({"phy": "dsss-short", "mcs": 0}, "with a short preamble has MCS 1"),
        ({"legacy_rate": 6}, "has the rates 1, 2, 5.5 and 11"),
        ({"legacy_rate": 2, "mcs": 3}, "both choose the rate"),
        ({"phy": "ht", "legacy_rate": 11}, "give --phy dsss"),
        ({"bytes": 4096}, "1 to 4095 bytes"),
        ({"bandwidth": 40}, "no bandwidth but 20 MHz"),
        ({"ampdu": 2}, "no aggregation"),
        ({"coding": "ldpc"}, "no LDPC"),
        ({"short_gi": True}, "no guard interval"),
        ({"streams": 2}, "no second stream"),
        ({"sounding": True}, "no sounding"),
    ],
)
def test_what_802_11b_lacks_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        streamrx.generate(**{"phy": "dsss"} | options)


@pytest.mark.parametrize(
    "command",
    [
        "profile",
        "design --hardware example:asic",
        "simulate --hardware example:asic",
        "simulate --rescue",
        "simulate --snr 9 --vectors v",
        "generate air --csi h.npy",
    ],
)
def test_what_is_about_the_pipeline_or_about_tones_is_refused(tmp_path, command):
    result = run_here(*command.split(), "--phy", "dsss", cwd=tmp_path)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
