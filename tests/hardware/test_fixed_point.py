"""Fixed point and its test vectors: against separate integer arithmetic, and the same in every placement."""

import json
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamrx
from streamrx.errors import InputError
from streamrx.simulation.failures import save_packet_vectors
from streamrx.simulation.packets import draw_packet
from streamrx.simulation.point import point_with
from streamrx.stages.fixed.formats import LLR, QFormat
from streamrx.stages.fixed.rounding import Rounding
from tests.decoding import run_here
from tests.hardware import integers
from tests.hardware.chips import FIXED, figures_of, rough_samples, tool
from tests.hardware.integers import Frame, Trellis, layered

WIDE = {
    "received": "Q9.8",
    "channel": "Q9.9",
    "noise": "Q6.10",
    "llr": "Q8.6",
    "soft": "Q3.12",
    "edge": "Q13.3",
}
NARROW = {
    "received": "Q3.2",
    "channel": "Q3.3",
    "noise": "Q2.1",
    "llr": "Q3.0",
    "soft": "Q1.2",
    "edge": "Q4.0",
}
SMALL = {"iterations": 3, "packets": 1, "workers": 1, "demapper": "max-log"}


def stream(arrays, name):
    return {key.rpartition(".")[2]: each for key, each in arrays.items() if key.rpartition(".")[0] == name}


def assert_stages_follow_the_specification(folder):
    """Returns the frame, which has counted what saturated in the stages."""
    frame = Frame(folder)
    stages = [f"{kind}-{k + 1}" for k in range(frame.about["iterations"]) for kind in ("demapper", "decoder")]
    for before, stage, after in zip(["front-end", *stages[:-1]], stages, [*stages[1:], "sink"], strict=True):
        arrays = frame.arrays(stage)
        heard, sent = stream(arrays, f"in.{before}"), stream(arrays, f"out.{after}")["llr"]
        priors = heard.get("llr", 0 * sent)
        scales = heard.get("noise_scale", 0 * heard["received"][..., 0] + (1 << frame.n["scale"]))
        check = check_demapper if stage.startswith("demapper") else check_decoder
        check(frame, stage, arrays, heard | {"llr": priors, "noise_scale": scales}, sent)
        reports = stream(arrays, "out.estimator")
        for n in reports.get("symbol", ()):
            for name, words in frame.report(priors[n], sent[n], heard["received"][n], scales[n]).items():
                np.testing.assert_array_equal(reports[name][n] if name in reports else words, words, name)
    return frame


def check_demapper(frame, stage, arrays, heard, sent):
    estimates, problem = stream(arrays, "in.estimator"), stream(arrays, "problem")
    for n, prior in enumerate(heard["llr"]):
        channel = estimates["channel"][n]
        channel = frame.turned(channel, heard["common"][n]) if "common" in heard else channel
        noise = frame.assumed_noise(
            estimates["noise"][n], heard["noise_scale"][n], estimates["variance"][n], prior
        )
        np.testing.assert_array_equal(problem["channel"][n], channel)
        np.testing.assert_array_equal(problem["noise"][n], noise)
        if frame.about["algorithms"]["demapper"] == "max-log":
            np.testing.assert_array_equal(sent[n], frame.max_log(heard["received"][n], channel, noise, prior))


def check_decoder(frame, stage, arrays, heard, sent):
    if frame.about["code"] == "ldpc":
        np.testing.assert_array_equal(sent, layered(frame, heard["llr"])[0])
        return
    k, trellis = int(stage.partition("-")[2]), Trellis(frame)
    edges_in, edges_out = stream(arrays, f"in.decoder-{k - 1}"), stream(arrays, f"out.decoder-{k + 1}")
    edges = dict(zip(edges_in.get("work", ()), edges_in.get("metrics", ()), strict=True))
    for n, llr in enumerate(heard["llr"]):
        found, edge = trellis.decode(n, llr, edges.get(n, np.zeros(frame.about["edge"], int)))
        np.testing.assert_array_equal(sent[n], found)
        if n and edges_out:
            assert edges_out["symbol"][n - 1] == n - 1
            np.testing.assert_array_equal(edges_out["metrics"][n - 1], frame.word("edge", edge, 3))


@pytest.mark.parametrize(
    ("fixed", "link"),
    [
        (FIXED, {"mcs": 11, "snr": 12}),
        (WIDE, {"mcs": 11, "snr": 12, "estimator": "joint"}),
        (NARROW, {"mcs": 11, "snr": 14}),
        (FIXED, {"mcs": 8, "snr": 1, "rx": 3, "bytes": 21}),
        (FIXED, {"mcs": 32, "bandwidth": 40, "snr": -2, "bytes": 12}),
        (WIDE, {"mcs": 13, "snr": 45, "bytes": 90}),
        (FIXED, {"mcs": 17, "snr": 7, "bytes": 60}),
        (WIDE, {"phy": "vht", "mcs": 8, "snr": 26}),
        (FIXED, {"mcs": 23, "bandwidth": 40, "snr": 24, "demapper": "mmse", "bytes": 300}),
        (FIXED, {"mcs": 11, "snr": 11, "coding": "ldpc", "bytes": 300}),
        (WIDE, {"mcs": 11, "snr": 10, "coding": "ldpc", "bytes": 260, "ldpc_iterations": 5}),
        (FIXED, {"mcs": 1, "snr": 0, "coding": "ldpc", "bytes": 12}),
        (FIXED, {"phy": "he", "mcs": 0, "snr": 0, "dcm": True, "bytes": 25}),
        (FIXED, {"phy": "he", "mcs": 1, "snr": 1, "dcm": True, "coding": "ldpc", "bytes": 35}),
        (WIDE, {"phy": "he", "mcs": 11, "snr": 33, "coding": "ldpc", "bytes": 280}),
    ],
)
def test_every_stages_outputs_follow_from_its_vectors_in_whole_numbers(fixed, link, tmp_path):
    (rate,) = streamrx.simulate(fixed=fixed, vectors=tmp_path, **SMALL | {"bytes": 120} | link)
    counted = assert_stages_follow_the_specification(tmp_path / "frame-000000").saturations
    for field in ("soft", *["edge"] * ("coding" not in link), *["llr"] * ("demapper" not in link)):
        assert rate.saturations[field][0] == counted[field], field
    assert fixed is not NARROW or all(rate.saturations[field][0] for field in NARROW)


def test_so_do_those_of_a_frame_with_phase_noise_and_a_burst_of_interference(tmp_path):
    options = {"fixed": FIXED | {"scale": "Q6.3"}, "iterations": 3, "processes": 1}
    streamrx.decode(rough_samples(), vectors=tmp_path, frames=[0], **options)
    frame = assert_stages_follow_the_specification(tmp_path / "frame-000000")
    heard = stream(frame.arrays("demapper-2"), "in.decoder-1")
    assert heard["common"][:, 1].any()
    assert heard["noise_scale"].max() > 8 << 3


def test_and_those_under_noise_of_any_scale(tmp_path):
    point = point_with({"fixed": FIXED | {"scale": "Q5.3"}, "iterations": 2, "bytes": 100, "snr": 20})
    packet = draw_packet(point.scenario, 0)
    scale = np.random.default_rng(0).uniform(0.5, 10, packet.observation.received.shape).astype(np.float32)
    save_packet_vectors(
        point, replace(packet, observation=replace(packet.observation, noise_scale=scale)), 0, tmp_path
    )
    assert_stages_follow_the_specification(tmp_path / "frame-000000")


@given(
    st.integers(1, 12), st.integers(0, 12), st.lists(st.integers(-(2**22), 2**22), min_size=1, max_size=20)
)
def test_a_word_is_the_nearest_step_within_its_range(whole, fraction, sixteenths):
    rounding, top = Rounding({"llr": QFormat(whole, fraction)}, 1), 1 << whole + fraction - 1
    found = rounding.rounded(LLR, np.array(sixteenths, np.float32) / (16 << fraction)) * (1 << fraction)
    nearest = integers.divided(np.array(sixteenths), 16)
    assert found.tolist() == np.clip(nearest, -top, top - 1).tolist()
    assert rounding.counts[LLR, 0].tolist() == [((nearest < -top) | (nearest >= top)).sum(), len(nearest)]


@pytest.mark.parametrize("placement", [{"processes": "each", "lanes": 1}, {"processes": 1, "replicas": 2}])
def test_the_integers_are_the_same_in_every_placement(placement, tmp_path):
    options = {"fixed": FIXED, "iterations": 2, "estimator": "joint"}
    here, there = (
        streamrx.decode(
            rough_samples(), vectors=tmp_path / name, frames="0", details={1, 2}, **options | more
        )
        for name, more in (("here", {"processes": 1}), ("there", placement))
    )
    assert here == there
    assert here[1].saturations["llr"][1] == 4 * here[1].details.decoder_llr[0].size
    np.testing.assert_array_equal(here[2].details.decoder_llr, there[2].details.decoder_llr)
    files = sorted(path.name for path in (tmp_path / "here" / "frame-000000").glob("*.hex"))
    assert len(files) > 60
    for name in files:
        assert (
            len({(tmp_path / side / "frame-000000" / name).read_bytes() for side in ("here", "there")}) == 1
        )


def test_wide_words_decode_as_floating_point_does_and_narrow_ones_do_not(tmp_path):
    options = {"snr": 12, "bytes": 200, "iterations": 3, "packets": 150, "workers": 1}
    floating, wide = streamrx.simulate(fixed=WIDE, with_float=True, out=tmp_path / "r.json", **options)
    assert len(set(floating.failed) ^ set(wide.failed)) < 0.1 * floating.errors
    assert streamrx.load_results(tmp_path / "r.json") == [floating, wide]
    assert streamrx.simulate(fixed=WIDE, lanes=7, **options) == [wide]
    assert streamrx.simulate(fixed=NARROW, **options)[0].errors > 1.5 * floating.errors


@pytest.mark.parametrize(
    "link", [{"mcs": 3, "stbc": 1}, {"mcs": 11, "stbc": 1, "coding": "ldpc"}, {"mcs": 27}]
)
def test_every_demapper_and_stbc_work_in_fixed_point(link, tmp_path):
    options = {"snr": 24, "bytes": 100, "iterations": 2, "packets": 3, "workers": 1, "fixed": FIXED}
    demappers = ["auto"] + ["max-log", "map"] * (link["mcs"] == 3)
    assert not any(rate.errors for rate in streamrx.simulate(demapper=demappers, **options | link))


def test_words_are_swept_and_links_have_their_widths():
    sweep = [
        "simulate",
        "--snr",
        "30",
        "--packets",
        "1",
        "--workers",
        "1",
        "--fixed",
        "llr=Q3.1,Q4.2,none",
        "--fixed",
        "edge=Q6.0",
    ]
    heading, *rows = run_here(*sweep).stdout.splitlines()
    assert heading.split()[:2] == ["llr", "mcs"]
    assert [row.split()[0] for row in rows] == ["Q3.1", "Q4.2", "-"]
    assert "saturated: llr " in rows[0]
    lines = list(map(json.loads, run_here(*sweep, "--json").stdout.splitlines()))
    assert [line["llr_bytes"] for line in lines] == [13 * 39 * 416 * bits // 8 for bits in (4, 6, 32)]

    bits = {each.link: each.message_bits for each in figures_of("sink=1us", fixed=FIXED).links}
    assert bits["demapper-1 to decoder-1"] == 2 * 52 * 2 * 11 + 416 * 6
    assert bits["estimator to demapper-1"] == 52 * (4 * 2 * 12 + 4 * 9 + 2 * 9)
    assert bits["decoder-1 to decoder-2"] == 64 * 7
    assert bits["decoder-2 to estimator"] == 2 * 52 * 3 * 7


def test_decode_tells_what_saturated(tmp_path):
    path = streamrx.generate_file(tmp_path / "a.sigmf-meta", packets=2, snr=40)
    result = run_here("decode", path, "--fixed", "received=Q4.2", "--json", "--iterations", 1)
    some, all = json.loads(result.stdout.splitlines()[0])["saturations"]["received"]
    assert 0.8 * all < some < all == 39 * 2 * 52 * 2
    assert re.search(r"Saturated in fixed point: received [89]\d %", result.stderr)


@pytest.mark.parametrize("fixed", [FIXED, {}], ids=["fixed", "float"])
def test_verilog_reads_the_hex_files_as_the_arrays(fixed, tmp_path):
    streamrx.simulate(fixed=fixed, vectors=tmp_path, snr=10, bytes=40, llr_bits=None if fixed else 5, **SMALL)
    folder = tmp_path / "frame-000000"
    described = json.loads((folder / "description.json").read_text())["arrays"]["demapper-2"]
    memories, expected = [], []
    with np.load(folder / "demapper-2.npz") as arrays:
        for number, (name, about) in enumerate(described.items()):
            assert list(arrays[name].shape) == about["shape"]
            expected += arrays[name].view(np.int32).ravel().tolist()
            last = arrays[name].size - 1
            memories.append(
                (
                    f"reg signed [{about['bits'] - 1}:0] m{number} [0:{last}];",
                    f'$readmemh("demapper-2.{name}.hex", m{number});'
                    f'for (i = 0; i <= {last}; i = i + 1) $display("%0d", m{number}[i]);',
                )
            )
    declared, read = map("\n".join, zip(*memories, strict=True))
    (tmp_path / "bench.v").write_text(
        f"module bench; integer i; {declared} initial begin {read} end endmodule"
    )
    subprocess.run([tool("iverilog"), "-o", tmp_path / "bench", tmp_path / "bench.v"], check=True)
    printed = subprocess.run(
        [tool("vvp"), tmp_path / "bench"], cwd=folder, capture_output=True, text=True, check=True
    )
    assert list(map(int, printed.stdout.split())) == expected


def test_what_one_actor_sends_the_other_takes(tmp_path):
    (frame,) = streamrx.decode(streamrx.generate(packets=1, bytes=90).samples, vectors=tmp_path, iterations=2)
    actors = json.loads((tmp_path / "frame-000000" / "description.json").read_text())["arrays"]
    arrays = {actor: dict(np.load(tmp_path / "frame-000000" / f"{actor}.npz")) for actor in actors}
    assert arrays["sink"]["in.decoder-2.psdu"].tobytes() == frame.psdu
    taken = [
        (actor, *name.split(".")[1:])
        for actor, names in actors.items()
        for name in names
        if name[:3] == "in."
    ]
    assert len(taken) > 40
    for actor, sender, name in taken:
        ours, theirs = arrays[actor][f"in.{sender}.{name}"], arrays[sender][f"out.{actor}.{name}"]
        if name != "work":  # A demapper may use one estimate many times, and another never.
            assert {row.tobytes() for row in ours} <= {row.tobytes() for row in theirs}
            assert sender == "estimator" or np.array_equal(ours, theirs)


def test_vectors_replace_only_earlier_vectors(tmp_path):
    options = {"snr": 5, "bytes": 40, "workers": 1, "packets": 3, "vectors": tmp_path}
    streamrx.simulate(iterations=2, frames="failed", save_failed=tmp_path / "failed", **options)
    assert sorted(path.name for path in tmp_path.glob("frame*")) == [f"frame-00000{n}" for n in range(3)]
    streamrx.simulate(replay=min((tmp_path / "failed").iterdir()), iterations=1, vectors=tmp_path)
    assert not list((tmp_path / "frame-000000").glob("decoder-2*"))
    (own := tmp_path / "frame-000001" / "decoder-1.npz").write_text("mine")
    with pytest.raises(InputError, match="not a file of test vectors"):
        streamrx.simulate(iterations=1, **options)
    assert own.read_text() == "mine"
    with pytest.raises(InputError, match="one point"):
        streamrx.simulate(**options | {"snr": [1, 2], "vectors": tmp_path / "new"})


@pytest.mark.parametrize("most", [None, 3])
def test_the_modelled_iterations_are_those_that_were_run(most, tmp_path):
    options = {"coding": "ldpc", "snr": 12, "bytes": 400, "ldpc_iterations": most, "fixed": FIXED}
    options |= {"hardware": ["decoder-1=4ns/codeword + 1us/iteration"], "estimator": "preamble"}
    samples = streamrx.generate(packets=1, coding="ldpc", snr=13, bytes=400, seed=2).samples
    receiver = {key: options[key] for key in options.keys() - {"coding", "snr", "bytes"}}
    streamrx.decode(samples, vectors=tmp_path, trace=tmp_path / "t.json", iterations=2, **receiver)
    frame = Frame(tmp_path / "frame-000000")
    ran = layered(frame, frame.arrays("decoder-1")["in.demapper-1.llr"])[1]
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    times = [each["dur"] for each in events if each["name"] == "decoder-1" and each["dur"]]
    assert times == pytest.approx([0.004 + count for count in ran])
    assert max(ran) == 3 if most else len(set(ran)) > 1


def test_a_decoder_skips_what_held_at_the_one_before(tmp_path):
    options = {"coding": "ldpc", "snr": 13, "bytes": 500, "iterations": 3, "packets": 40, "workers": 1}
    options |= {"hardware": ["decoder-[23]=1us/codeword"], "estimator": "joint"}
    plain, skipping = streamrx.simulate(ldpc_skip=[False, True], **options)
    assert set(skipping.failed) <= set(plain.failed)
    assert 0 < skipping.errors < 10
    strong = options | {"snr": 25, "packets": 1, "bytes": 230}
    (skipped,) = streamrx.simulate(ldpc_skip=True, vectors=tmp_path, **strong)
    assert (skipped.errors, skipped.latency_us) == (0, 0)
    assert streamrx.simulate(**strong)[0].latency_us > 0
    with np.load(tmp_path / "frame-000000" / "decoder-2.npz") as arrays:
        assert set(np.unique(arrays["in.decoder-1.metrics"])) == {-1, 1}
        np.testing.assert_array_equal(arrays["in.decoder-1.metrics"], arrays["out.decoder-3.metrics"])


def test_skipping_is_the_same_in_any_batch():
    pieces = (
        streamrx.generate(packets=4, coding="ldpc", bytes=size, snr=13).samples for size in (700, 300, 20)
    )
    samples, options = np.hstack(list(pieces)), {"ldpc_skip": True, "ldpc_iterations": 4, "iterations": 4}
    frames = streamrx.decode(samples, processes=1, **options)
    assert frames == streamrx.decode(samples, processes=2, lanes=1, **options)
    assert [frame.status for frame in frames].count("ok") >= 6
