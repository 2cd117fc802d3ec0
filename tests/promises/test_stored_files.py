"""What release d093f97 wrote opens whole, and what is only written keeps all that it had."""

import json
import math
import os
import shutil
import socket
import subprocess
import tarfile
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
import scipy.io

import streamrx
from tests.promises.comparing import (
    LEEWAY,
    STORED,
    assert_details_kept,
    assert_keeps,
    copy_files_of,
    estimates_in,
    lines,
    load,
    work_in,
)

EARLIER = STORED / "0.1.0-earlier"
SWEEPS = {
    "results": {
        "snr": [11, 40],
        "bytes": 100,
        "iterations": 2,
        "estimator": ["punctured", "song", "lab_algorithms:Tracker"],
        "threshold": [2.5, math.inf],
        "llr_bits": [None, 6],
    },
    "results-iq": {
        "iq": True,
        "mcs": 3,
        "rx": 2,
        "snr": [2, 30],
        "bytes": 40,
        "channel": "tgn-b",
        "cfo": 30e3,
        "clock_ppm": 10,
        "doppler_hz": 50,
        "seed": 7,
    },
}


@pytest.fixture(autouse=True)
def _stored(_in_a_users_folder):
    copy_files_of("d093f97")


def stored_samples():
    return np.fromfile("capture.sigmf-data", "<c8").reshape(-1, 3).T


def test_a_free_runs_trace_replays_with_the_same_estimates_and_frames(run):
    # The replay checks the receiver against the trace's, and so also holds the flags to their defaults.
    with tarfile.open("both.sigmf", "w") as archive:
        for name in ("first", "second"):
            for suffix in ("meta", "data"):
                archive.add(f"capture.sigmf-{suffix}", f"{name}/{name}.sigmf-{suffix}")
    frames = run(
        "decode both.sigmf --recording second --replay 0.001 --iterations 3 --processes 1 --json"
        " --replay-trace trace.json --trace again.json"
    )
    assert_keeps(frames, lines("frames.jsonl"), LEEWAY)
    assert len({tick - used for (*_, tick), used in estimates_in("trace.json").items() if used >= 0}) > 3
    assert estimates_in("again.json") == estimates_in("trace.json")


def test_a_new_trace_has_all_that_a_stored_one_has():
    streamrx.decode(
        "capture.sigmf-meta", iterations=3, processes=1, timing="free", trace="new.json", decoder="max-log"
    )
    today, then = load("new.json"), load("trace.json")
    assert_keeps(today["otherData"], then["otherData"], {"frames": 4, "version": ANY})
    work = work_in("new.json")
    for place, args in work_in("trace.json").items():
        assert_keeps(work[place], args | {"frames": work[place]["frames"]}, {"batch": ANY, "estimate": ANY})
    for phase in "MXsf":
        new, old = (
            {key for event in trace["traceEvents"] if event["ph"] == phase for key in event}
            for trace in (today, then)
        )
        assert new >= old > set()


def test_an_earlier_trace_replays():
    samples, trace = streamrx.generate(packets=1, bytes=100).samples, EARLIER / "trace.json"
    (frame,) = streamrx.decode(samples, processes=1, iterations=2, replay_trace=trace, trace="again.json")
    assert frame.status == "ok"
    assert estimates_in("again.json") == estimates_in(trace)


def replayed(samples, change):
    """With the earlier trace, after `change` has been made to its list of [index, start, SNR]."""
    trace = load(EARLIER / "trace.json")
    change(trace["otherData"]["frames"])
    Path("changed.json").write_text(json.dumps(trace))
    return streamrx.decode(
        samples, processes=1, iterations=2, replay_trace="changed.json", trace="again.json"
    )


@pytest.mark.parametrize("snr_db", [5, 27, 33, 120])
def test_an_earlier_trace_replays_whatever_its_front_end_made_of_the_noise(snr_db):
    def restate(frames):
        frames[0][2] = snr_db

    assert [frame.status for frame in replayed(streamrx.generate(packets=1, bytes=100).samples, restate)] == [
        "ok"
    ]
    assert estimates_in("again.json") == estimates_in(EARLIER / "trace.json")


def test_an_earlier_trace_replays_between_frames_that_its_front_end_missed(caplog):
    once = streamrx.generate(packets=1, bytes=100).samples

    def delay(frames):
        frames[0][1] += once.shape[1]

    assert [frame.status for frame in replayed(np.tile(once, 3), delay)] == ["ok"] * 3
    middle = {(name, 0, tick): used for (name, n, tick), used in estimates_in("again.json").items() if n == 1}
    assert middle == estimates_in(EARLIER / "trace.json")
    assert "missed frame 0" in caplog.text
    assert "missed frame 2" in caplog.text


@pytest.mark.parametrize(("delay", "traffic"), [(0, {"snr": 15}), (0, {"bytes": 300}), (100, {})])
def test_an_earlier_trace_still_refuses_another_input(delay, traffic):
    samples = streamrx.generate(**{"packets": 1, "bytes": 100} | traffic).samples
    with pytest.raises(streamrx.RunError, match="no whole record of frame 0"):
        replayed(np.pad(samples, ((0, 0), (delay, 0))), lambda _: None)


def test_a_profile_keeps_its_keys_and_their_meanings(run, widened):
    widened(stored_samples()).T.tofile("wide.dat")
    (today,) = run(
        "profile wide.dat --format fc32 --rate 40e6 --channels 3 --offset 5e6 --swap-iq"
        " --iterations 2 --processes 1 --lanes 1 --load 1% --live --json"
    )
    then = load("profile.json")
    timed = "seconds frames_per_s mbit_per_s real_time p50 p99 max bottleneck verdict version"
    parts = ["compute_ms", "codec_ms", "queue_ms", "waiting_ms"]
    leeway = dict.fromkeys([*timed.split(), *parts, "works", "messages", "bytes"], ANY)
    for table, name in (("actors", "actor"), ("links", "link")):
        rows = {row[name]: row for row in today[table]}
        for row in then.pop(table):
            assert_keeps(rows[row[name]], row, leeway)
    assert_keeps(today, then | {"critical_path": {}}, leeway)

    seconds = today["seconds"]
    assert today["frames_per_s"] * seconds == pytest.approx(2)
    assert today["mbit_per_s"] * seconds == pytest.approx(2 * 120 * 8e-6)
    assert today["real_time"] * seconds == pytest.approx(3600 / 20e6)
    assert today["staleness_ticks"] == then["staleness_ticks"]
    assert 0 < today["frame_latency_ms"]["p50"] <= today["frame_latency_ms"]["max"] <= 1e3 * seconds
    assert sum(today["critical_path"].values()) == pytest.approx(1, abs=0.01)
    actors = {row["actor"]: row for row in today["actors"]}
    assert today["bottleneck"] in {*actors, *(row["link"] for row in today["links"])}
    assert actors["decoder-1"]["works"] == 2 * 5
    assert sum(actors["decoder-1"][part] for part in parts) == pytest.approx(1e3 * seconds, rel=0.05)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_results_file_is_read_whole(name):
    rates = streamrx.simulate(out=f"{name}.json", packets=6, workers=1, **SWEEPS[name])
    assert_keeps([rate.to_json() for rate in rates], lines(f"{name}.jsonl"))


@pytest.mark.parametrize("name", SWEEPS)
def test_a_results_file_resumes_from_its_own_counts(name):
    # No simulation would give this mark, so it shows that the stored packets were not run again.
    mark, content = 10**6, load(f"{name}.json")
    for point in content["points"]:
        point["counts"]["bit_errors"] += mark
    Path("marked.json").write_text(json.dumps(content))
    rates = streamrx.simulate(out="marked.json", packets=8, workers=1, **SWEEPS[name])
    for rate, point in zip(rates, content["points"], strict=True):
        assert_keeps(rate.settings, point["settings"])
        assert rate.packets == 8
        assert [number for number in rate.failed if number < 6] == point["counts"]["failed"]
        assert rate.to_json()["bit_errors"] >= point["counts"]["bit_errors"]
    assert streamrx.simulate(out="marked.json", packets=8, workers=1, **SWEEPS[name]) == rates


def test_an_earlier_results_file_that_stopped_on_errors_is_read_whole():
    path = shutil.copy(EARLIER / "results.json", "earlier.json")
    sweep = {"snr": [9, 12], "bytes": 100, "iterations": 2, "estimator": ["punctured", "song"]}
    rates = streamrx.simulate(out=path, threshold=math.inf, packets=60, errors=10, workers=1, **sweep)
    counts = [point["counts"] for point in load(EARLIER / "results.json")["points"]]
    assert [(rate.packets, list(rate.failed)) for rate in rates] == [
        (each["packets"], each["failed"]) for each in counts
    ]


@pytest.mark.parametrize(
    ("name", "estimators"),
    [("packet-tones", "preamble,perfect"), ("packet-iq", "lab_algorithms:Inverted,punctured")],
)
def test_a_saved_packet_fails_as_it_did_and_yields_to_a_better_receiver(run, name, estimators):
    own, better = run(f"simulate --replay {name}.npz --estimator {estimators} --json")
    failure, success = lines(f"{name}.jsonl")
    assert_keeps(own, failure, {"bit_errors": 150, "coded_bit_errors": 150, "mse": 0.05})
    assert_keeps(better, success, {"coded_bit_errors": 5, "mse": 1e-6})


def test_an_earlier_saved_packet_replays_with_its_own_receiver(run):
    shutil.copy(EARLIER / "packet-tones.npz", "earlier.npz")
    (line,) = run("simulate --replay earlier.npz --json")
    with np.load("earlier.npz") as arrays:
        about = json.loads(str(arrays["about"]))
    assert_keeps(line, about["settings"] | {"packet": about["packet"], "ok": False})


@pytest.mark.parametrize("name", ["capture.sigmf-meta", "annotated.sigmf-meta"])
def test_a_stored_recording_decodes_to_the_frames_that_it_lists(name):
    frames = streamrx.decode(name, iterations=3, processes=1)
    assert_keeps([frame.to_json() for frame in frames], lines("frames.jsonl"), LEEWAY)
    sent = [each["streamrx:psdu"] for each in load(name)["annotations"] if each["core:label"] == "sent"]
    assert [frame.psdu.hex() for frame in frames] == sent


def test_a_generated_recording_keeps_its_fields_and_its_samples():
    streamrx.generate_file("new.sigmf-meta", mcs=11, rx=3, packets=2, bytes=120, snr=25, cfo=40e3, seed=1)
    assert_keeps(load("new.sigmf-meta"), load("capture.sigmf-meta"), {"description": ANY, "version": ANY})
    today, then = (np.fromfile(f"{stem}.sigmf-data", "<c8") for stem in ("new", "capture"))
    np.testing.assert_allclose(today, then, atol=1e-3 * abs(then).max())


def test_annotations_and_details_keep_their_fields_and_their_meanings(run):
    # The input has been annotated before: the sender's annotations must last, and the old decoding's go.
    run(
        "decode annotated.sigmf-meta --iterations 2 --processes 1"
        " --annotate new.sigmf-meta --details new --frames 1"
    )
    new, old = load("new.sigmf-meta"), load("annotated.sigmf-meta")
    for document in (new, old):
        document["annotations"].sort(key=lambda each: each["core:label"])
    assert_keeps(new, old, LEEWAY | {"version": ANY})

    assert {path.name for path in Path("new").iterdir()} == {"frame-000001.npz", "frame-000001.png"}
    assert_details_kept("new/frame-000001.npz", "frame-000001.npz")


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="pinning needs Linux")
def test_a_topology_places_its_actors_on_a_node_that_stays(run, start):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    text = Path("hosts.toml").read_text().replace("5611", str(port))
    Path("hosts.toml").write_text(text.replace("[0]", f"[{max(os.sched_getaffinity(0))}]"))
    run("keys hosts.toml")
    assert {path.name for path in Path("keys").iterdir()} == {
        f"{name}.{suffix}" for name in ("supervisor", "left") for suffix in ("key", "key_secret")
    }

    scipy.io.savemat("both.mat", {"rx": stored_samples(), "tx": np.zeros_like(stored_samples())})
    agreed = "--decoder sova --iterations 2 --threshold 3 --timing lockstep --lag 2 --llr-bits 8 --doppler 10"
    node = start(
        f"node --topology hosts.toml --name left --stay --wait 200 --give-up 100 {agreed}"
        " --allow lab_algorithms:Tracker --allow lab_algorithms:ZeroForcing"
    )
    frames = run(
        f"decode both.mat --variable rx --topology hosts.toml {agreed} --trace placed.json --json"
        " --estimator lab_algorithms:Tracker --demapper lab_algorithms:ZeroForcing --patience 60"
    )
    with pytest.raises(subprocess.TimeoutExpired):
        node.wait(1)
    assert_keeps(frames, lines("frames.jsonl"), LEEWAY)
    homes = {}
    for event in load("placed.json")["traceEvents"]:
        if event["ph"] == "X":
            homes.setdefault(event["pid"], set()).add(event["name"])
    assert sorted(map(sorted, homes.values())) == [
        ["decoder-1", "front-end", "sink"],
        ["decoder-2"],
        ["demapper-1", "demapper-2", "estimator"],
    ]


def test_a_topology_that_places_nothing_runs_all_in_the_supervisor():
    frames = streamrx.decode("capture.sigmf-meta", topology="hosts-insecure.toml", trace="placed.json")
    assert [frame.status for frame in frames] == ["ok", "ok"]
    assert {event["pid"] for event in load("placed.json")["traceEvents"]} == {os.getpid()}
