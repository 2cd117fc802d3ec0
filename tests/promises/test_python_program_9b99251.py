"""A user's program, with what release 9b99251 added. Add to it; a change to it means a broken promise."""

import copy
import csv
import dataclasses
import json
import math
import pickle
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import streamrx
from streamrx import extend

QUICK = {"processes": 1, "iterations": 2}
COSTS = ["demapper-*=1us", "decoder-*=500ns"]
PLAIN = {
    "format": "ht",
    "rate_mbps": None,
    "gi": "long",
    "status": "ok",
    "reason": None,
    "aggregation": False,
}
PLAIN |= {"bandwidth_mhz": 20, "offset_hz": 0, "streams": 1, "coding": "bcc", "stbc": 0, "greenfield": False}
PLAIN |= {"sounding": False, "rescued": False, "extension_streams": 0, "group_id": None, "partial_aid": None}
PLAIN |= dict.fromkeys(["beamformed", "latency_us", "time_ns", "frequency_hz", "details", "csi"])
VHT = {"format": "vht", "aggregation": True, "group_id": 63, "partial_aid": 0, "beamformed": False}
LEGACY = {"format": "legacy", "mcs": None}


@pytest.fixture(scope="module")
def capture():
    return streamrx.generate(mcs=1, packets=2, bytes=60, rx=2, snr=30)


def psdus(frames):
    return [frame.psdu for frame in frames]


def decoded(capture, **options):
    width = round(capture.sample_rate / 1e6)
    return streamrx.decode(capture.samples, rate=capture.sample_rate, bandwidth=width, **QUICK | options)


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("traffic", "traits"),
    [
        ({"mcs": 9, "coding": "ldpc"}, {"mcs": 9, "streams": 2, "coding": "ldpc"}),
        ({"mcs": 2, "stbc": 1, "bandwidth": 40}, {"mcs": 2, "stbc": 1, "bandwidth_mhz": 40}),
        (
            {"mcs": 2, "phy": "greenfield", "extension_streams": 1},
            {"greenfield": True, "extension_streams": 1},
        ),
        (
            {"mcs": 8, "sounding": True},
            {"streams": 2, "sounding": True, "length": 0, "psdu": b"", "mpdus": ()},
        ),
        ({"mcs": 8, "phy": "vht", "streams": 2, "bandwidth": 80}, VHT | {"streams": 2, "bandwidth_mhz": 80}),
        ({"mcs": 1, "phy": "vht", "bandwidth": 160, "stbc": 1}, VHT | {"stbc": 1, "bandwidth_mhz": 160}),
        ({"legacy_rate": 4.5, "bandwidth": 10}, LEGACY | {"rate_mbps": 4.5, "bandwidth_mhz": 10}),
        ({"legacy_rate": 12, "bandwidth": 40}, LEGACY | {"rate_mbps": 12, "bandwidth_mhz": 40}),
    ],
)
@pytest.mark.parametrize("triage", [False, True])
def test_every_format_comes_back_with_all_that_describes_it(traffic, traits, triage):
    capture = streamrx.generate(packets=1, bytes=60, snr=40, rx=3, cfo=20e3, **traffic)
    (frame,), (sent,) = decoded(capture, triage=triage), capture.frames
    assert capture.sample_rate == 1e6 * frame.bandwidth_mhz
    assert (frame.index, frame.psdu, frame.length) == (0, sent.psdu, len(sent.psdu))
    assert (frame.start, frame.end) == pytest.approx((sent.start, sent.end), abs=frame.bandwidth_mhz / 2)
    assert (frame.snr_db, frame.cfo_hz / 1e3) == pytest.approx((40, 20), abs=8)
    assert {name: getattr(frame, name) for name in PLAIN | traits} == PLAIN | traits
    line = frame.to_json()
    assert [key for key in ("greenfield", "sounding", "rescued") if key in line] == [
        key for key in ("greenfield", "sounding") if key in traits
    ]


def test_a_frame_has_its_place_in_the_band_and_in_time(capture):
    count = capture.samples.shape[1]
    wide = np.fft.ifft(np.insert(np.fft.fft(capture.samples), [count // 2] * count, 0, axis=1))
    (wide * 1j ** np.arange(2 * count)).T.astype("<c8").tofile("air.sigmf-data")
    about = {
        "core:datatype": "cf32_le",
        "core:sample_rate": 40e6,
        "core:num_channels": 2,
        "core:version": "1.2.5",
    }
    tuned = {"core:sample_start": 0, "core:frequency": 5190e6, "core:datetime": "2024-01-01T00:00:00Z"}
    Path("air.sigmf-meta").write_text(json.dumps({"global": about, "captures": [tuned], "annotations": []}))
    frames = streamrx.decode("air.sigmf-meta", bandwidth=40, **QUICK)
    assert psdus(frames) == psdus(capture.frames)
    for frame in frames:
        assert (frame.bandwidth_mhz, frame.offset_hz, frame.frequency_hz) == (20, 10e6, 5200e6)
        assert frame.time_ns == frame.to_json()["time_ns"] == 1_704_067_200 * 10**9 + 25 * frame.start


def test_a_frame_is_a_frozen_value_that_can_be_made_by_hand():
    mpdu = streamrx.Mpdu(offset=0, length=1, fcs_ok=True, rescued=True)
    fields = {"index": 3, "start": 1, "end": 9, "format": "vht", "mcs": 7, "rate_mbps": None, "gi": "short"}
    fields |= {"length": 1, "aggregation": True, "status": "truncated", "reason": "mine", "psdu": b"\xab"}
    fields |= {"mpdus": (mpdu,), "snr_db": 3.14159, "cfo_hz": 9.6, "details": None, "csi": None}
    fields |= {"bandwidth_mhz": 80, "offset_hz": -40e6, "streams": 2, "coding": "ldpc", "stbc": 1}
    fields |= {
        "greenfield": False,
        "extension_streams": 0,
        "group_id": 63,
        "partial_aid": 5,
        "beamformed": True,
    }
    fields |= {"latency_us": 1.5, "time_ns": 7, "frequency_hz": 5.21e9}
    frame = streamrx.Frame(**fields)
    assert {name: getattr(frame, name) for name in fields} == fields
    assert dataclasses.asdict(frame).keys() >= fields.keys()
    assert (frame.rescued, frame.sounding) == (True, False)
    assert (
        repr(frame) == "<Frame 3: VHT80 MCS 7 2SS SGI LDPC STBC beamformed, 1 B, 3.1 dB, truncated, rescued>"
    )

    both = {"frame": 3, "start": 1, "format": "vht", "mcs": 7, "gi": "short", "length": 1, "reason": "mine"}
    both |= {"status": "truncated", "cfo_hz": 10, "bandwidth_mhz": 80, "offset_hz": -40_000_000, "streams": 2}
    both |= {
        "coding": "ldpc",
        "stbc": 1,
        "rescued": True,
        "latency_us": 1.5,
        "time_ns": 7,
        "frequency_hz": 5.21e9,
    }
    line = {
        "psdu": "ab",
        "snr_db": 3.1,
        "mpdus": [{"offset": 0, "length": 1, "fcs_ok": True, "rescued": True}],
    }
    row = {"end": 9, "snr_db": 3.14, "mpdus": 1, "mpdus_ok": 1, "rate_mbps": None, "greenfield": False}
    assert frame.to_json().items() >= (both | line).items()
    assert frame.to_record().items() >= (both | row).items()

    csi = streamrx.Csi(tones=np.arange(2), channel=np.ones((1, 1, 2)), variance=np.zeros((1, 1, 2)))
    assert {frame, dataclasses.replace(frame, csi=csi, time_ns=8, frequency_hz=None)} == {frame}
    for change in ({"psdu": b""}, {"reason": "other"}, {"mcs": 6}, {"partial_aid": 6}, {"latency_us": 2.0}):
        assert dataclasses.replace(frame, **change) != frame
    with pytest.raises(AttributeError):
        frame.status = "ok"
    assert mpdu == streamrx.Mpdu(0, 1, True, True) != streamrx.Mpdu(0, 1, True)


def test_what_a_run_gives_can_be_pickled_and_copied(capture):
    frames = decoded(capture, details={0}, csi=True)
    rates = streamrx.simulate(mcs=1, snr=30, bytes=40, iterations=1, packets=1, workers=1)
    for twin in (copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))):
        again = twin(frames)
        assert (type(again), again, twin(rates)) == (streamrx.Frames, frames, rates)
        assert again.records() == frames.records()
        np.testing.assert_array_equal(again[0].details.received, frames[0].details.received)
        np.testing.assert_array_equal(again[1].csi.channel, frames[1].csi.channel)
        assert twin(capture).frames == capture.frames
    assert [streamrx.Frame(**vars(frame)) for frame in frames] == frames == decoded(capture)


def test_frames_are_a_list_and_a_table_and_can_be_drawn(capture):
    frames = decoded(capture, details={0}, csi=True)
    assert type(frames) is type(frames[:1]) is type(frames + frames) is streamrx.Frames
    assert frames.records() == [frame.to_record() for frame in frames]
    Path("mine.csv").write_text("my,own\n")
    with pytest.raises(streamrx.InputError):
        frames.to_csv("mine.csv")
    frames.to_csv(path="mine.csv", force=True)
    assert [row["mpdus_ok"] for row in rows_of("mine.csv")] == ["1", "1"]
    assert isinstance(frames[0].plot(), Figure)
    assert isinstance(frames[1].plot(path="csi.svg", force=False), Figure)
    assert "<svg" in Path("csi.svg").read_text()
    with pytest.raises(streamrx.InputError):
        dataclasses.replace(frames[1], csi=None).plot()


def test_the_estimated_channel_is_the_true_one_at_unit_noise():
    capture = streamrx.generate(mcs=9, rx=3, packets=1, bytes=100, snr=30, channel="tgn-d-los", doppler_hz=50)
    (frame,), (sent,) = decoded(capture, csi=True, estimator="joint"), capture.frames
    csi = frame.csi
    assert isinstance(csi, streamrx.Csi)
    np.testing.assert_array_equal(csi.tones, sent.tones)
    assert csi.channel.shape == csi.variance.shape == sent.channel.shape == (3, 2, 52)
    assert np.median(abs(csi.channel / sent.channel)) == pytest.approx(math.sqrt(1000 / 2), rel=0.25)
    assert 0 < abs(sent.channel_at(sample=sent.end) - sent.channel).max() < 0.5
    assert streamrx.Capture(capture.samples, capture.frames, sample_rate=40e6).sample_rate == 40e6


def test_a_rescue_is_marked(capture):
    lost, saved = (decoded(capture, demapper="lab_formats:Blind", rescue=each) for each in (False, True))
    assert [(frame.status, frame.rescued) for frame in lost] == [("fcs_error", False)] * 2
    assert [(frame.status, frame.rescued, frame.mpdus[0].rescued) for frame in saved] == [
        ("ok", True, True)
    ] * 2
    assert psdus(saved) == psdus(capture.frames)


def test_modelled_hardware_gives_each_frame_its_latency(capture):
    # With one iteration, the last symbol goes through one demapper and one decoder.
    assert [frame.latency_us for frame in decoded(capture, iterations=1, hardware=COSTS)] == [1.5, 1.5]
    (profile,) = streamrx.profile(capture.samples, processes=1, iterations=1, hardware=COSTS)
    figures = profile.to_json()["hardware"]
    assert (figures["latency_us"]["max"], figures["pace_us"], figures["limit"]) == (1.5, 1, "demapper-1")


def test_profiles_are_a_list_and_a_table_and_can_be_drawn():
    traffic = {"phy": "vht", "mcs": 1, "streams": 1, "coding": "ldpc", "stbc": 1, "packets": 2, "bytes": 60}
    profiles = streamrx.profile(load=[100, "max"], snr=30, html="report.html", **traffic, **QUICK)
    assert type(profiles) is type(profiles[1:]) is streamrx.Profiles
    assert [(row["good_frames"], row["verdict"]) for row in profiles.records()] == [
        (2, each.verdict) for each in profiles
    ]
    assert isinstance(profiles[0], streamrx.Profile)
    assert profiles[0].to_record()["frames_per_s"] == profiles[0].to_json()["frames_per_s"]
    assert isinstance(profiles.plot(path=None, force=False), Figure)
    assert "<html" in Path("report.html").read_text()


def test_results_are_a_list_and_a_table_and_can_be_picked_and_drawn():
    results = streamrx.simulate(
        **{"mcs": 1, "snr": "-10:30:40", "bytes": 40, "iterations": 1, "packets": 2, "workers": 1},
        **{"rescue": [False, True], "doppler_hz": [0, 100], "hardware": COSTS},
        **{"out": "sweep.json", "csv": "sweep.csv", "save_failed": "failed", "force": True},
    )
    assert type(results) is type(results[:1] + results[1:]) is streamrx.Results
    assert streamrx.load_results(path="sweep.json") == results
    assert len(rows_of("sweep.csv")) == len(results.records()) == 8
    chosen = results.where(snr="20:40", rescue=True)
    assert [(rate.errors, rate.rescued, rate.latency_us) for rate in chosen] == [(0, 0, 1.5)] * 2
    assert chosen[0].to_record()["per_high"] == chosen[0].ci95[1]
    assert isinstance(chosen.plot(path=None, across="doppler_hz", force=False), Figure)
    with pytest.raises(streamrx.InputError):
        results.where(estimator="joint")
    (line,) = streamrx.simulate(replay=min(Path("failed").iterdir()), iterations=2)
    assert (line["ok"], line["snr_db"], line["iterations"]) == (False, -10, 2)


def test_a_channel_of_ones_own_is_simulated():
    taps = np.ones((1, 2, 1, 1), complex)
    for channel in (taps, {"gains": taps, "delays": np.zeros(1)}):
        (rate,) = streamrx.simulate(
            channel=channel, mcs=1, snr=15, bytes=40, iterations=1, packets=2, workers=1
        )
        assert (rate.settings["rx"], rate.errors) == (2, 0)


def test_designs_are_a_list_and_a_table_and_can_be_drawn():
    hardware = ["demapper-*=1us,6us", "decoder-*=500ns"]
    designs = streamrx.design(
        hardware=hardware, deadline="2us", per=0.5, errors=5, mcs=1, bytes=40, iterations=1, workers=1
    )
    quick, slow = designs
    assert (type(designs), type(quick), designs.best) == (streamrx.Designs, streamrx.SizedDesign, quick)
    assert (quick.latency_us, quick.meets_deadline, quick.keeps_up) == (1.5, True, True)
    assert (slow.meets_deadline, slow.keeps_up, slow.limit) == (False, False, "demapper-1")
    assert 0 < quick.snr_db == slow.snr_db < 12
    assert designs[1:].best is None
    assert [row["unbeaten"] for row in designs.records()] == [True, False]
    assert quick.to_record()["snr_low"] == quick.to_json()["snr_ci95"][0]
    assert isinstance(designs.plot(path=None, force=False), Figure)


@pytest.mark.parametrize("name", ["MinSum", "MinSum(scale=0.9)", "Procrastinator"])
def test_an_own_ldpc_decoder_decodes_and_leaves_other_frames_to_ours(name, capture):
    coded = streamrx.generate(phy="vht", mcs=4, coding="ldpc", packets=2, bytes=300, rx=2, snr=30)
    for sent in (coded, capture):
        assert psdus(decoded(sent, decoder=f"lab_formats:{name}", iterations=1)) == psdus(sent.frames)


def test_a_plugin_is_given_as_a_class_or_with_parameters():
    import lab_formats

    estimators = [lab_formats.Scaled, partial(lab_formats.Scaled, gain=-1), "lab_formats:Scaled(gain=1.01)"]
    rates = streamrx.simulate(
        estimator=estimators, mcs=3, snr=35, bytes=40, iterations=2, packets=2, workers=1
    )
    assert [(rate.estimator, rate.errors) for rate in rates] == [
        ("lab_formats:Scaled", 0),
        ("lab_formats:Scaled(gain=-1)", 2),
        ("lab_formats:Scaled(gain=1.01)", 0),
    ]


# A mode's members: ht, index, bits_per_point, code_rate, tones, the highest data tone, coded_bits, data_bits,
# training_symbols, preamble_samples, max_length and symbol_count(100). Then the streams that an estimator
# and a demapper see, and ticks_an_iteration.
@pytest.mark.parametrize(
    ("traffic", "members", "streams", "ticks"),
    [
        ({"mcs": 3, "stbc": 1}, (True, 3, 4, Fraction(1, 2), 52, 28, 416, 208, 2, 800, 65535, 8), (2, 2), 4),
        (
            {"mcs": 11, "coding": "ldpc"},
            (True, 11, 4, Fraction(1, 2), 52, 28, 416, 208, 2, 800, 65535, 4),
            (2, 2),
            5,
        ),
        (
            {"mcs": 4, "phy": "greenfield", "bandwidth": 40},
            (True, 4, 4, Fraction(3, 4), 108, 58, 432, 324, 2, 960, 65535, 3),
            (1, 1),
            2,
        ),
        (
            {"mcs": 9, "phy": "vht", "bandwidth": 80, "streams": 1},
            (False, 9, 8, Fraction(5, 6), 234, 122, 1872, 1560, 1, 3200, 296982, 1),
            (1, 1),
            2,
        ),
        (
            {"legacy_rate": 4.5, "bandwidth": 10},
            (False, 4.5, 1, Fraction(3, 4), 48, 26, 48, 36, 0, 400, 4095, 23),
            (1, 1),
            2,
        ),
    ],
)
def test_plugins_are_told_the_format(traffic, members, streams, ticks):
    import lab_formats

    settings, modes = [], []

    class Curious(lab_formats.Scaled):
        def __init__(self, preamble, setting):
            super().__init__(preamble, setting)
            assert preamble.channel.shape[1:] == (setting.mode.streams, setting.mode.tones)
            settings.append(setting)

    class Nosy(lab_formats.Blind):
        def __init__(self, mode):
            super().__init__(mode)
            modes.append(mode)

    capture = streamrx.generate(packets=1, bytes=100, snr=40, **traffic)
    decoded(capture, estimator=Curious, demapper=Nosy)
    decoded(capture, estimator=Curious, doppler_hz=30)
    noticing, told = settings
    for mode in (told.mode, *modes):
        sizes = mode.tones, mode.data_tones[-1], mode.coded_bits, mode.data_bits
        lengths = mode.training_symbols, mode.preamble_samples, mode.max_length, mode.symbol_count(100)
        assert (mode.ht, mode.index, mode.bits_per_point, mode.code_rate, *sizes, *lengths) == members
    assert (told.mode.streams, modes[0].streams) == streams
    assert (noticing.notice_motion, noticing.doppler_hz, told.notice_motion, told.doppler_hz) == (
        True,
        0,
        False,
        30,
    )
    known = told.mode, members[-1], 2, told.smoothing, 2.5, 30
    assert told == extend.Setting(*known, False, ticks)
    assert noticing == dataclasses.replace(told, doppler_hz=0, notice_motion=True)
    assert told == extend.Setting(*known, notice_motion=False, ticks_an_iteration=ticks)
