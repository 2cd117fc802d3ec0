"""A user's scripts, with what release 9b99251 added. Add to them; a change means a broken promise."""

import csv
import json
from pathlib import Path

import numpy as np

import streamrx

LINK = "--phy vht --mcs 1 --streams 1 --bandwidth 40 --coding ldpc --stbc 1 --extension-streams 0 --bytes 40"
AS_LISTED = {
    "phy": "vht",
    "mcs": 1,
    "streams": 1,
    "bandwidth_mhz": 40,
    "coding": "ldpc",
    "stbc": 1,
    "bytes": 40,
}


def test_a_script_tells_results_from_notes_and_mistakes_from_success(start, run):
    run("generate sent.sigmf-meta --mcs 1 --packets 2 --bytes 40")
    Path("mine.pcap").write_text("mine")
    line = "decode sent.sigmf-meta --iterations 1 --csv - --pcap mine.pcap"
    refused = start(line)
    output, notes = refused.communicate()
    assert (refused.returncode, output, Path("mine.pcap").read_text()) == (2, "", "mine")
    assert notes.startswith("streamrx: ")
    assert "--force" in notes

    forced = start(f"{line} --force")
    output, notes = forced.communicate()
    assert forced.returncode == 0
    assert [row["status"] for row in csv.DictReader(output.splitlines())] == ["ok", "ok"]
    assert "2 frames: 2 ok." in notes.splitlines()


def test_sounding_frames_give_their_channel(run):
    run(
        "generate sent.sigmf-meta --mcs 8 --extension-streams 1 --sounding --packets 2 --csi true.npy --force"
    )
    frames = run("decode sent.sigmf-meta --csi seen.npy --json")
    assert [(each["status"], each["sounding"], each["length"]) for each in frames] == [("ok", True, 0)] * 2
    true, seen = (np.load(name)["channel"].reshape(2, 2, -1, 52) for name in ("true.npy", "seen.npy"))
    assert np.corrcoef(abs(true[:, :, :2]).ravel(), abs(seen[:, :, :2]).ravel())[0, 1] > 0.95


def test_replicas_and_triage_give_the_frames_of_one_process(run):
    run(f"generate sent.sigmf-meta {LINK} --packets 3")
    line = "decode sent.sigmf-meta --bandwidth 40 --frequency 5.19e9 --iterations 1 --rescue --json"
    frames = run(f"{line} --processes 1")
    assert [(each["status"], each["frequency_hz"]) for each in frames] == [("ok", 5.19e9)] * 3
    assert run(f"{line} --replicas 2 --lanes 1 --patience 60") == run(f"{line} --triage") == frames


def test_a_sweep_is_counted_and_then_looked_at(run):
    lines = run(
        f"simulate {LINK} --snr -10,30 --iterations 1 --rescue --timing free --hardware 'demapper-*=1us,2us'"
        " --assumed-doppler auto --packets 2 --workers 1 --out sweep.json --csv sweep.csv --force --json"
    )
    told = AS_LISTED | {"rescue": True, "timing": "free", "assumed_doppler_hz": "auto"}
    assert all(line.items() >= told.items() for line in lines)
    assert [(line["hardware"], line["per"]) for line in lines] == [
        ([f"demapper-*={cost}"], per) for cost in ("1us", "2us") for per in (1, 0)
    ]
    chosen = run(
        "results sweep.json --snr 0:40 --channel exponential --phy vht --coding ldpc --mcs 1 --rx 1"
        " --doppler 0 --bandwidth 40 --streams 1 --stbc 1 --estimator punctured --demapper auto"
        " --decoder auto --timing free --threshold 2.5 --iterations 1 --rescue --lag 1 --llr-bits none"
        " --csv part.csv --force --json"
    )
    assert chosen == lines[1::2]
    assert Path("part.csv").read_text().splitlines() == Path("sweep.csv").read_text().splitlines()[::2]


def test_results_are_drawn_across_any_setting(run):
    streamrx.simulate(mcs=1, snr=5, rx=[1, 2], bytes=40, iterations=1, packets=2, workers=1, out="sweep.json")
    run("results sweep.json --no-rescue --across rx --plot sweep.svg")
    assert "<svg" in Path("sweep.svg").read_text()


def test_a_design_is_sized_as_told(run):
    (line,) = run(
        f"design {LINK} --rx 2 --channel tgn-b-nlos --doppler 5 --iq --cfo 1e3 --clock-ppm 1 --seed 2"
        " --estimator preamble --threshold 3 --iterations 1 --demapper mmse --decoder auto --timing lockstep"
        " --lag 1 --llr-bits 8 --assumed-doppler 9 --hardware example:fpga --deadline 1ms --per 0.5"
        " --errors 5 --workers 1 --out counts --csv designs.csv --force --json"
    )
    told = {
        "rx": 2,
        "channel": "tgn-b-nlos",
        "doppler_hz": 5,
        "iq": True,
        "cfo_hz": 1e3,
        "clock_ppm": 1,
        "seed": 2,
    }
    told |= {
        "estimator": "preamble",
        "iterations": 1,
        "demapper": "mmse",
        "llr_bits": 8,
        "meets_deadline": True,
    }
    assert line.items() >= (AS_LISTED | told).items()
    assert line["snr_ci95"][0] <= line["snr_db"] <= line["snr_ci95"][1]
    assert json.loads(Path("counts/errors-5.json").read_text())["format"] == "streamrx-results"

    (line,) = run(
        "design --mcs 1 --bytes 40 --random-phases --iterations 1 --hardware example:paper --per 0.5"
        " --errors 5 --workers 1 --plot designs.svg --json"
    )
    assert line["random_phases"] is True
    assert "<svg" in Path("designs.svg").read_text()


def test_any_format_and_any_file_is_profiled(run):
    runtime = "--iterations 1 --processes 1 --replicas 1 --rescue --force --json"
    (line,) = run(f"profile {LINK} --packets 2 --snr 30 --hardware example:asic {runtime}")
    assert (line["good_frames"], line["hardware"]["frames"], line["hardware"]["symbol_us"]) == (2, 2, 8)

    samples = streamrx.generate(mcs=1, packets=3, bytes=40).samples
    np.savez("both.npz", rx=samples, tx=0 * samples)
    (line,) = run(f"profile both.npz --variable rx --frequency 2.412e9 --socket auto --triage {runtime}")
    assert line["good_frames"] == 3
