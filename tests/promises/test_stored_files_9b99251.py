"""What release 9b99251 and the commits on the way to it wrote opens whole, or is still written the same."""

import csv
import json
import shutil
import struct
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest

import streamrx
from tests.promises.comparing import (
    LEEWAY,
    assert_details_kept,
    assert_keeps,
    copy_files_of,
    distance,
    estimates_in,
    lines,
    load,
    work_in,
)

WIDE = {"bandwidth": 40, "frequency": 5190e6, "iterations": 2, "processes": 1, "hardware": ["model.toml"]}
SWEEPS = {
    ("9b99251", "results"): {"phy": "vht", "mcs": 3, "bandwidth": 40, "coding": ["bcc", "ldpc"], "stbc": 1}
    | {"snr": [0, 30], "decoder": ["auto", "lab_formats:MinSum(scale=0.8)"], "hardware": ["model.toml"]}
    | {"timing": "free", "assumed_doppler_hz": "auto"},
    ("9b99251", "results-rescue"): {"mcs": 3, "channel": "tgn-b-los", "snr": 30, "rescue": True}
    | {"demapper": "lab_formats:Blind"},
    ("ae856d2", "results"): {"phy": "vht", "mcs": 3, "snr": [5, 40], "hardware": ["example:asic"]},
}
SMALL = {"bytes": 40, "iterations": 2, "workers": 1}


@pytest.fixture
def stored():
    copy_files_of("9b99251")


def table(path):
    """The rows, with numbers as floats. Each keeps the order of its columns."""

    def value(text):
        try:
            return float(text)
        except ValueError:
            return text

    with Path(path).open(newline="") as file:
        return [{key: value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def assert_table_kept(new, old, leeway=None):
    today, then = table(new), table(old)
    assert [column for column in today[0] if column in then[0]] == list(then[0])
    assert_keeps(today, then, leeway)


def with_labels_in_order(path):
    document = load(path)
    document["annotations"].sort(key=lambda each: (each["core:label"] == "sent", each["core:sample_start"]))
    return document


@pytest.mark.parametrize("name", ["capture.sigmf-meta", "annotated.sigmf-meta"])
@pytest.mark.parametrize(
    ("release", "version", "options"),
    [("70b1ac3", "1.1.0", {}), ("ae856d2", "1.2.0", {}), ("9b99251", "1.3.0", WIDE)],
)
def test_a_recording_decodes_to_its_frames_and_is_annotated_as_it_was(release, version, options, name):
    copy_files_of(release)
    assert [each["version"] for each in load(name)["global"]["core:extensions"]] == [version]
    frames = streamrx.decode(name, annotate="new.sigmf-meta", **{"iterations": 2, "processes": 1} | options)
    assert_keeps([frame.to_json() for frame in frames], lines("frames.jsonl"), LEEWAY)
    new, old = with_labels_in_order("new.sigmf-meta"), with_labels_in_order("annotated.sigmf-meta")
    assert_keeps(new, old, LEEWAY | {"version": ANY, "seal": ANY})


@pytest.mark.usefixtures("stored")
def test_a_generated_recording_keeps_its_fields_its_samples_and_its_true_channel(run):
    run(
        "generate new.sigmf-meta --phy vht --mcs 3 --bandwidth 40 --coding ldpc --stbc 1 --rx 2 --short-gi"
        " --ampdu 2 --bytes 60 --packets 2 --snr 25 --cfo 40e3 --seed 1 --csi new.npy"
    )
    free = dict.fromkeys(["description", "version", "seal"], ANY)
    assert_keeps(load("new.sigmf-meta"), load("capture.sigmf-meta"), free)
    today, then = (np.fromfile(f"{stem}.sigmf-data", "<c8") for stem in ("new", "capture"))
    np.testing.assert_allclose(today, then, atol=1e-3 * abs(then).max())
    today, then = np.load("new.npy"), np.load("true-csi.npy")
    for field in then.dtype.names:
        np.testing.assert_allclose(today[field], then[field], atol=1e-4, strict=True)


@pytest.mark.usefixtures("stored")
def test_every_stored_output_is_known_as_ours_and_replaced_without_force(run):
    run("generate capture.sigmf-meta --mcs 1 --packets 1 --bytes 40 --csi true-csi.npy")
    outputs = {"pcap": "frames.pcap", "csv": "frames.csv", "csi": "csi.npy", "trace": "trace.json"}
    streamrx.decode("ht.sigmf-meta", processes=1, details=".", frames=[1], **outputs)
    streamrx.decode(
        "ht.sigmf-meta", processes=1, annotate="annotated.sigmf-meta", trace="trace-modelled.json"
    )
    streamrx.load_results("results-rescue.json").to_csv("results.csv")
    assert len(load("capture.sigmf-meta")["annotations"]) == len(table("results.csv")) == 1
    assert [row["format"] for row in table("frames.csv")] == ["ht", "ht"]
    assert len(np.load("true-csi.npy")) * 2 == len(np.load("csi.npy")) == 2 * 52


def pcap_records(path):
    """The file's header, then each record's time in nanoseconds and its bytes."""
    content, place, records = Path(path).read_bytes(), 24, []
    while place < len(content):
        seconds, nanoseconds, size, _ = struct.unpack_from("<4I", content, place)
        place += 16 + size
        records.append(
            (10**9 * seconds + nanoseconds, np.frombuffer(content[place - size : place], np.uint8))
        )
    return content[:24], records


def without_dbm_signal(record):
    """As it would be without that field of radiotap's, which later releases have."""
    alignments_and_sizes = {0: (8, 8), 1: (1, 1), 2: (1, 1), 3: (2, 4), 5: (1, 1), 12: (1, 1), 13: (1, 1)}
    alignments_and_sizes |= {19: (1, 3), 20: (4, 8), 21: (2, 12), 26: (1, 1)}
    content = record.tobytes()
    (length, present), place, kept = struct.unpack_from("<2xHI", content), 8, b""
    for bit in (bit for bit in range(32) if present >> bit & 1):
        alignment, size = alignments_and_sizes[bit]
        place += -place % alignment + size
        if bit != 5:
            kept += bytes(-len(kept) % alignment) + content[place - size : place]
    assert place == length
    head = content[:2] + struct.pack("<HI", 8 + len(kept), present & ~(1 << 5))
    return np.frombuffer(head + kept + content[length:], np.uint8)


@pytest.mark.usefixtures("stored")
def test_pcap_csv_csi_and_details_keep_their_fields_and_their_meanings():
    outputs = {"pcap": "new.pcap", "csv": "new.csv", "csi": "new.npy", "details": "new", "frames": [1]}
    streamrx.decode("capture.sigmf-meta", **WIDE, **outputs)
    assert_table_kept("new.csv", "frames.csv", LEEWAY | {"end": 4})
    assert_details_kept("new/frame-000001.npz", "frame-000001.npz")

    (new_header, new_records), (old_header, old_records) = (
        pcap_records("new.pcap"),
        pcap_records("frames.pcap"),
    )
    assert (new_header, len(old_records)) == (old_header, 4)
    for (new_time, new), (old_time, old) in zip(new_records, old_records, strict=True):
        assert new_time == pytest.approx(old_time, abs=100)
        np.testing.assert_array_equal(new[-60:], old[-60:])
        assert np.count_nonzero(without_dbm_signal(new) != old) <= 2  # The SNR and TSFT are rounded.

    today, then = np.load("new.npy"), np.load("csi.npy")
    assert b"# streamrx-csi 2" in Path("new.npy").read_bytes()[:400]
    assert [today.dtype[field] for field in then.dtype.names] == [
        then.dtype[field] for field in then.dtype.names
    ]
    for field in ("frame", "antenna", "stream", "tone"):
        np.testing.assert_array_equal(today[field], then[field])
    np.testing.assert_allclose(today["start"], then["start"], atol=4)
    assert distance(abs(today["channel"]), abs(then["channel"])) < 0.3
    assert 0.5 < np.median(today["variance"] / then["variance"]) < 2


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize(("name", "hardware"), [("trace.json", []), ("trace-modelled.json", ["model.toml"])])
def test_a_trace_of_either_clock_replays_with_the_same_estimates_and_frames(name, hardware):
    options = {"iterations": 2, "processes": 1, "hardware": hardware}
    frames = streamrx.decode("ht.sigmf-meta", replay_trace=name, trace="again.json", **options)
    assert_keeps([frame.to_json() for frame in frames], lines("ht.jsonl"), LEEWAY)
    assert len({tick - used for (*_, tick), used in estimates_in(name).items()}) > 2
    assert estimates_in("again.json") == estimates_in(name)


@pytest.mark.usefixtures("stored")
def test_a_trace_of_replicas_keeps_its_tracks_and_their_work():
    streamrx.decode("ht.sigmf-meta", iterations=2, replicas=2, lanes=1, timing="free", trace="new.json")
    today, then = load("new.json"), load("trace.json")
    assert_keeps(today["otherData"], then["otherData"], {"frames": 4, "version": ANY})
    new, old = (
        {event["args"]["name"] for event in trace["traceEvents"] if event["name"] == "thread_name"}
        for trace in (today, then)
    )
    assert new >= old > {"decoder-2#2"}
    work = work_in("new.json")
    for place, args in work_in("trace.json").items():
        assert_keeps(work[place], args, dict.fromkeys(["batch", "estimate"], ANY))


@pytest.mark.usefixtures("stored")
def test_a_hardware_model_gives_the_trace_that_it_gave():
    options = {"iterations": 2, "processes": 1, "timing": "free", "hardware": ["model.toml"]}
    streamrx.decode("ht.sigmf-meta", trace="new.json", **options)
    today, then = load("new.json"), load("trace-modelled.json")
    assert_keeps(today["otherData"], then["otherData"], {"frames": 4, "version": ANY})
    for phase in "MXsf":
        new, old = (
            sorted(
                (event for event in trace["traceEvents"] if event["ph"] == phase),
                key=lambda event: (event["tid"], event["name"], event.get("ts", 0)),
            )
            for trace in (today, then)
        )
        assert old
        assert_keeps(new, old, {"ts": 0.2, "id": ANY, "batch": ANY})


@pytest.mark.usefixtures("stored")
def test_a_profile_keeps_its_keys_its_columns_and_its_modelled_figures():
    profiles = streamrx.profile("capture.sigmf-meta", lanes=1, load="1%", **WIDE)
    today, then = json.loads(json.dumps(profiles[0].to_json())), load("profile.json")
    assert_keeps(today["hardware"], then.pop("hardware"))
    timed = "seconds frames_per_s mbit_per_s real_time p50 p99 max bottleneck verdict cause keeps_up version"
    timed += " compute_ms codec_ms queue_ms waiting_ms works messages bytes"
    leeway = dict.fromkeys(timed.split(), ANY)
    for rows, name in (("actors", "actor"), ("links", "link")):
        by_name = {row[name]: row for row in today[rows]}
        for row in then.pop(rows):
            assert_keeps(by_name[row[name]], row, leeway)
    assert_keeps(today, then | {"critical_path": {}}, leeway)

    streamrx.profile(packets=2, bytes=60, snr=30, iterations=2, processes=1).to_csv("new.csv")
    spreads = [column for column in table("profiles.csv")[0] if "_ms_" in column]
    assert_table_kept("new.csv", "profiles.csv", leeway | dict.fromkeys(spreads, ANY))


@pytest.mark.usefixtures("stored")
def test_a_topology_places_its_actors():
    frames = streamrx.decode(
        "ht.sigmf-meta", iterations=2, topology="hosts.toml", patience=60, trace="new.json"
    )
    assert_keeps([frame.to_json() for frame in frames], lines("ht.jsonl"), LEEWAY)
    homes = {event["name"]: event["pid"] for event in load("new.json")["traceEvents"] if event["ph"] == "X"}
    assert homes["decoder-1"] == homes["decoder-2"] != homes["demapper-1"] == homes["front-end"]


@pytest.mark.parametrize(("release", "name"), SWEEPS)
def test_a_results_file_is_read_whole_and_resumes_from_its_own_counts(release, name, caplog):
    copy_files_of(release)
    assert_keeps([rate.to_json() for rate in streamrx.load_results(f"{name}.json")], lines(f"{name}.jsonl"))

    # No simulation would give this mark, so it shows that the stored packets were not run again.
    mark, content = 10**6, load(f"{name}.json")
    assert content["version"] == {"ae856d2": 2, "9b99251": 3}[release]
    for point in content["points"]:
        point["counts"]["bit_errors"] += mark
    Path("marked.json").write_text(json.dumps(content))
    rates = streamrx.simulate(out="marked.json", packets=8, **SMALL, **SWEEPS[release, name])
    for rate, point in zip(rates, content["points"], strict=True):
        assert_keeps(rate.settings, point["settings"])
        assert rate.packets == 8
        assert rate.failed[: point["counts"]["errors"]] == tuple(point["counts"]["failed"])
        assert rate.to_json()["bit_errors"] >= mark
    assert "has changed" not in caplog.text  # A plug-in's digest is still worked out in the same way.


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize("name", ["results", "results-rescue"])
def test_a_sweep_gives_the_lines_that_it_gave(name):
    rates = streamrx.simulate(packets=4, **SMALL, **SWEEPS["9b99251", name])
    leeway = {"bit_errors": 150, "ber": 0.12, "mse": 0.05, "mse_ci95": 0.1}
    assert_keeps([rate.to_json() for rate in rates], lines(f"{name}.jsonl"), leeway)


@pytest.mark.usefixtures("stored")
def test_counts_that_name_the_readings_of_the_paper_resume():
    # `reproduce` names these classes in its counts, as it would a user's plug-ins.
    before = streamrx.load_results("results-readings.json")
    receivers = {"estimator": [rate.estimator for rate in before], "decoder": before[0].settings["decoder"]}
    rates = streamrx.simulate(
        out="results-readings.json", snr=30, schedule="whole-packet", packets=3, **receivers, **SMALL
    )
    assert [(rate.settings, rate.packets) for rate in rates] == [(rate.settings, 3) for rate in before]
    assert len(rates) == 8


@pytest.mark.usefixtures("stored")
def test_the_table_of_results_keeps_its_columns(run):
    assert_keeps(run("results results.json --csv new.csv --json"), lines("results.jsonl"))
    assert_table_kept("new.csv", "results.csv")


@pytest.mark.usefixtures("stored")
def test_designs_come_from_their_stored_counts(run):
    shutil.copy("design/errors-5.json", "before.json")
    designs = run(
        "design --hardware model.toml --mcs 1 --bytes 40 --iterations 1,2 --deadline 5us --per 0.3 --errors 5"
        " --workers 1 --out design --csv new.csv --json"
    )
    assert_keeps(designs, lines("designs.jsonl"))
    assert_table_kept("new.csv", "designs.csv")
    assert [path.name for path in Path("design").iterdir()] == ["errors-5.json"]
    assert streamrx.load_results("design/errors-5.json") == streamrx.load_results("before.json")


@pytest.mark.parametrize(
    ("release", "name", "version"),
    [("ae856d2", "packet-tones", 2), ("9b99251", "packet-tones", 3), ("9b99251", "packet-iq", 3)],
)
def test_a_saved_packet_fails_as_it_did_and_yields_to_a_better_receiver(release, name, version):
    copy_files_of(release)
    with np.load(f"{name}.npz") as arrays:
        assert json.loads(str(arrays["about"]))["version"] == version
    failure, success = lines(f"{name}.jsonl")
    (own,) = streamrx.simulate(replay=f"{name}.npz")
    (better,) = streamrx.simulate(replay=f"{name}.npz", estimator="punctured")
    assert_keeps(own, failure, {"bit_errors": 150, "coded_bit_errors": 150, "mse": 0.05})
    assert_keeps(better, success, {"coded_bit_errors": 5, "mse": 1e-6})
