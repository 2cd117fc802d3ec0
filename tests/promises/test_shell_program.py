"""A user's scripts, written against release d093f97. Add to them; a change means a broken promise."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest

import streamrx

RECEIVER = "--threshold 3 --iterations 2 --demapper mmse --decoder sova --lag 2 --llr-bits 8 --doppler 50"
RUNTIME = "--timing free --processes 1 --lanes 1 --symbol-clock 100us --restarts 1 --patience 60 --give-up 90"
DELAYS = "--delay decoder-1=3ms --delay demapper-2=3ms --delay estimator:demapper-*=100us+100us"
AS_TRACED = {"threshold": "3.0", "iterations": "2", "demapper": "mmse", "decoder": "sova", "lag": "2"}
AS_TRACED |= {"llr_bits": "8", "doppler_hz": "50.0", "timing": "free"}


def samples_of(stem, antennas):
    return np.fromfile(f"{stem}.sigmf-data", "<c8").reshape(-1, antennas).T


def assert_ran_as_told(path, estimator):
    trace = json.loads(Path(path).read_text())
    assert trace["otherData"]["receiver"].items() >= (AS_TRACED | {"estimator": estimator}).items()
    for actor in ("decoder-1", "demapper-2"):
        work = [event for event in trace["traceEvents"] if (event["ph"], event["name"]) == ("X", actor)]
        assert min(event["dur"] for event in work) > 2900
        assert {len(event["args"]["frames"]) for event in work} == {1}


def test_the_version_is_printed(run):
    assert run("--version").startswith("streamrx ")


def test_generate_takes_what_the_function_takes(run):
    run(
        "generate ht.sigmf-meta --mcs 9 --packets 2 --bytes 60 --ampdu 2 --short-gi --snr 30 --rx 3"
        " --channel tgn-d --doppler 20 --cfo -50e3 --clock-ppm 5 --seed 4"
    )
    radio = {"snr": 30, "rx": 3, "channel": "tgn-d", "doppler_hz": 20, "cfo": -50e3, "clock_ppm": 5}
    capture = streamrx.generate(mcs=9, packets=2, bytes=60, ampdu=2, short_gi=True, seed=4, **radio)
    np.testing.assert_allclose(samples_of("ht", 3), capture.samples, atol=1e-5)


def test_generate_keeps_its_defaults(run):
    run("generate old.sigmf-meta --legacy-rate 54")
    np.testing.assert_allclose(samples_of("old", 1), streamrx.generate(legacy_rate=54).samples, atol=1e-5)


def test_a_growing_raw_file_is_tuned_and_decoded_as_told(run, widened):
    capture = streamrx.generate(packets=2, bytes=100, rx=3, snr=30)
    widened(capture.samples).T.tofile("wide.dat")
    frames = run(
        "decode wide.dat --format fc32 --rate 40e6 --channels 3 --offset 5e6 --swap-iq --socket auto"
        f" --follow --idle-timeout 0.2 --estimator joint {RECEIVER} {RUNTIME} {DELAYS}"
        " --trace t --pcap frames.pcap --json"
    )
    assert [each["psdu"] for each in frames] == [sent.psdu.hex() for sent in capture.frames]
    assert frames[1]["start"] == pytest.approx(2 * capture.frames[1].start, abs=8)
    assert_ran_as_told("t", "joint")
    pcap = Path("frames.pcap").read_bytes()
    assert struct.unpack_from("<I16xI", pcap) == (0xA1B23C4D, 127)  # Nanoseconds, radiotap
    assert all(sent.psdu in pcap for sent in capture.frames)


def test_simulate_keeps_its_defaults_through_the_front_end(run):
    lines = run("simulate --iq --cfo 30e3 --clock-ppm 10 --packets 1 --workers 1 --json")
    rates = streamrx.simulate(iq=True, cfo=30e3, clock_ppm=10, packets=1, workers=1)
    for line, rate in zip(lines, rates, strict=True):
        assert line.items() >= rate.settings.items()


def test_a_sweep_is_counted_and_kept(run):
    lines = run(
        "simulate --mcs 9 --snr -10:35:45 --bytes 50 --rx 3 --channel tgn-e --doppler 40 --random-phases"
        " --seed 3 --estimator punctured --threshold inf --iterations 2 --demapper map --decoder log-map"
        " --lag 2 --llr-bits none,8 --assumed-doppler 80 --schedule pipelined --packets 5 --errors 2"
        " --workers 1 --lanes 3 --out sweep.json --save-failed failed --json"
    )
    assert [(each["llr_bits"], each["snr_db"], each["packets"], each["per"]) for each in lines] == [
        (bits, *point) for bits in (None, 8) for point in ((-10, 2, 1), (35, 5, 0))
    ]
    told = {"mcs": 9, "bytes": 50, "rx": 3, "channel": "tgn-e", "doppler_hz": 40, "random_phases": True}
    told |= {"seed": 3, "threshold": "inf", "iterations": 2, "demapper": "map", "decoder": "log-map"}
    assert lines[0].items() >= (told | {"lag": 2, "assumed_doppler_hz": 80}).items()
    assert len(json.loads(Path("sweep.json").read_text())["points"]) == 4
    assert len(list(Path("failed").glob("*.npz"))) == 4


def test_generated_traffic_is_profiled_at_each_load(run):
    lines = run(
        "profile --mcs 9 --packets 2 --bytes 60 --snr 30 --rx 3 --channel tgn-b --seed 2 --load 100,max"
        f" --estimator joint {RECEIVER} {RUNTIME} {DELAYS} --trace t.json --no-live --json"
    )
    assert [(each["frames"], each["good_frames"]) for each in lines] == [(2, 2), (2, 2)]
    assert lines[1]["mbit_per_s"] / lines[1]["frames_per_s"] == pytest.approx(60 * 8e-6)
    assert_ran_as_told("t-2.json", "joint")
