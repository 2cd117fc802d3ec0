"""Programs as actors, over real sockets: in Python, in C++ and in Verilog."""

import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import streamrx
from streamrx.errors import InputError, RunError
from tests.decoding import run_here
from tests.hardware.chips import FIXED, rough_samples, tool
from tests.runtime.runs import slices

ROOT = Path(__file__).parents[2]
PLAIN = shlex.join([sys.executable, "-I", str(Path(__file__).with_name("plain_actor.py"))])
QUICK = {"iterations": 2, "processes": 1}


@pytest.fixture(scope="module")
def samples():
    kinds = {}, {"mcs": 3, "stbc": 1, "rx": 2}, {"mcs": 9, "coding": "ldpc"}, {"mcs": 0, "rx": 2, "bytes": 30}
    return np.hstack(
        [streamrx.generate(packets=2, **{"bytes": 150, "snr": 20} | kind).samples for kind in kinds]
    )


@pytest.fixture
def started(tmp_path, monkeypatch):
    """Gives the programs that have been started, once none of them is left."""
    monkeypatch.setenv("ACTOR_LOG", str(log := tmp_path / "started"))

    def pids():
        found, deadline = (
            list(map(int, log.read_text().split())) if log.exists() else [],
            time.monotonic() + 60,
        )
        while any(map(is_running, found)):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return found

    return pids


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("processes", [1, 3])
def test_one_program_is_a_demapper_for_the_whole_run(samples, processes, started):
    options = QUICK | {"details": True, "demapper": "max-log"}
    ours = streamrx.decode(samples, **options)
    theirs = streamrx.decode(samples, external=[f"demapper-*={PLAIN}"], **options | {"processes": processes})
    assert theirs == ours
    assert [frame.status for frame in theirs] == ["ok"] * 8
    for frame, twin in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(twin.details.demapper_llr[0], frame.details.demapper_llr[0], atol=0.02)
    assert len(started()) == 2


def test_a_program_can_be_the_estimator(samples):
    options = QUICK | {"details": True, "csi": True}
    theirs = streamrx.decode(samples, external={"estimator": PLAIN}, **options)
    for frame, twin in zip(streamrx.decode(samples, estimator="preamble", **options), theirs, strict=True):
        np.testing.assert_array_equal(twin.details.decoder_llr, frame.details.decoder_llr)
        np.testing.assert_array_equal(twin.csi.channel, frame.csi.channel)


def test_a_decoder_that_adds_nothing_leaves_one_iteration_in_a_sweep(started):
    options = {
        "snr": [12, 14],
        "bytes": 100,
        "packets": 40,
        "estimator": "preamble",
        "coding": ["bcc", "ldpc"],
    }
    theirs = streamrx.simulate(external=[f"decoder-1={PLAIN}"], iterations=2, workers=1, **options)
    ours = streamrx.simulate(iterations=1, workers=1, **options)
    assert [rate.failed for rate in theirs] == [rate.failed for rate in ours]
    assert len(started()) == 1
    assert streamrx.simulate(external=[f"decoder-1={PLAIN}"], iterations=2, workers=2, **options) == theirs
    assert len(started()) <= 3


def test_a_program_may_give_its_own_soft_symbols(samples, tmp_path):
    streamrx.decode(samples, external=[f"demapper-2={PLAIN} silent"], vectors=tmp_path, frames="0", **QUICK)
    with np.load(tmp_path / "frame-000000" / "estimator.npz") as arrays:
        assert arrays["in.demapper-2.mean"].any(axis=(1, 2, 3)).tolist() == [True, True] + [False] * 4


@pytest.mark.parametrize("timing", ["lockstep", "free"])
def test_its_cycles_go_on_the_modelled_clock(samples, timing, tmp_path):
    options = {"hardware": ["clock=100MHz", "de*=1us"], "trace": tmp_path / "t.json", "timing": timing}
    frames = streamrx.decode(samples, external=[f"demapper-1={PLAIN} cycles"], **options | QUICK)
    # The last of six symbols takes 500 cycles, and then three stages follow.
    assert frames[0].latency_us == 5 + 3
    busy = [each["dur"] for each in slices(tmp_path / "t.json") if each["name"] == "demapper-1"]
    assert busy[:6] == [1, 1, 0.1, 0.1, 0.1, 0.1]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("dies", "exited with status 3 before answering symbol 2"),
        ("crashes", "was killed by signal 9"),
        ("garbage", "one msgpack map is due"),
        ("newer", "speaks version 2"),
        ("short", "llr of Llrs is 4 bytes, where a bin of 416"),
        ("empty", "it lacks llr of Llrs"),
        ("list", "one msgpack map is due"),
        ("map", "an array of maps is due"),
        ("nan", "not finite"),
        ("large", "the word 127, but those of Q4.2 are -32 to 31"),
        ("typo", "no key 'cycle'"),
        ("negative", "cycles is -3"),
        ("refuses", r"refused symbol 2: not\x1b[2J today"),
    ],
)
def test_a_faulty_program_ends_the_run_with_its_name_and_the_cause(fault, words, started, tmp_path):
    path = streamrx.generate_file(tmp_path / "a.sigmf-meta", packets=2, bytes=200)
    flags = (
        "--iterations",
        2,
        "--processes",
        1 + (fault == "dies"),
        *["--fixed", "llr=Q4.2"] * (fault == "large"),
    )
    result = run_here("decode", path, "--json", "--external", f"decoder-1={PLAIN} {fault}", *flags)
    assert (result.returncode, result.stdout) == (1, "")
    assert "the program for decoder-1" in result.stderr.splitlines()[-1]
    assert words in result.stderr.splitlines()[-1]
    assert len(started()) == 1


@pytest.mark.parametrize("processes", [1, "each"])
def test_so_does_one_that_hangs(samples, processes, started):
    options = QUICK | {
        "external_patience": 3,
        "patience": 30 if processes == 1 else 5,
        "processes": processes,
    }
    with pytest.raises(RunError, match=r"program for decoder-1 .* went 3 s without .*--external-patience"):
        streamrx.decode(samples, external=[f"decoder-1={PLAIN} hangs"], **options)
    assert len(started()) == 1


@pytest.mark.parametrize(
    ("external", "error", "words"),
    [
        ("decoder-1=true", RunError, r"decoder-1 \(true\) exited with status 0 before connecting"),
        ("decoder-1=sleep 600", RunError, "went 0.3 s without connecting"),
        ("decoder-1=./no-such-program", InputError, "no executable file"),
        ("decoder-3=true", InputError, "matches no actor"),
        ("sink=true", InputError, "matches no actor"),
        ("decoder-1=", InputError, "no command"),
        ("decoder-1='a", InputError, "No closing quotation"),
    ],
)
def test_what_is_no_actor_is_refused(external, error, words):
    with pytest.raises(error, match=words):
        streamrx.simulate(external=[external], external_patience=0.3, iterations=2, packets=1, workers=1)


def test_under_free_timing_its_cycles_must_repeat():
    options = {"hardware": ["clock=1GHz", "estimator=2us"], "timing": "free", "iterations": 2, "bytes": 200}
    with pytest.raises(RunError, match="program for decoder-1 must count the same cycles"):
        streamrx.simulate(
            external=[f"decoder-1={PLAIN} fickle"], estimator="joint", packets=1, workers=1, **options
        )


def test_a_program_has_time_to_finish_its_files(samples, tmp_path):
    """A run that waited out its patience would never end."""
    streamrx.decode(
        samples,
        external=[f"decoder-1={PLAIN} lingers {tmp_path / 'last'}"],
        **QUICK | {"processes": "each", "patience": 80_000},
    )
    assert (tmp_path / "last").exists()


def test_the_last_decoder_must_decide():
    with pytest.raises(RunError, match="needs Decided with a psdu of 50 bytes"):
        streamrx.simulate(external=[f"decoder-1={PLAIN}"], iterations=1, bytes=50, packets=1, workers=1)


def test_a_run_that_is_killed_leaves_no_program(started, tmp_path):
    sweep = (
        "simulate",
        "--workers",
        "1",
        "--external",
        f"decoder-1={PLAIN} hangs",
        "--external-patience",
        "600",
    )
    with subprocess.Popen([sys.executable, "-m", "streamrx", *sweep]) as run:
        while not (tmp_path / "started").exists() or not (tmp_path / "started").read_text():
            assert run.poll() is None
            time.sleep(0.05)
        run.kill()
    assert len(started()) == 1


def test_no_file_starts_a_program_unless_the_operator_allows_it(started, tmp_path):
    options = {"snr": 0, "bytes": 30, "iterations": 2, "packets": 1, "workers": 1}
    files = {"out": tmp_path / "r.json", "save_failed": tmp_path / "failed"}
    streamrx.simulate(external=[f"decoder-1={PLAIN}"], fixed=["llr=Q4.2", "soft=Q2.5"], **options | files)
    (packet,) = (tmp_path / "failed").iterdir()
    model = f'format = "streamrx-hardware"\nversion = 2\n[external]\ndecoder-1 = {json.dumps(PLAIN)}\n'
    (tmp_path / "chip.toml").write_text(model)

    assert run_here("results", files["out"], "--json").returncode == 0
    for refused in (
        options | {"out": files["out"]},
        {"replay": packet},
        {"hardware": tmp_path / "chip.toml"},
    ):
        with pytest.raises(InputError, match=r"--allow-external|other settings"):
            streamrx.simulate(**refused)
    with pytest.raises(InputError, match="Dask"):
        streamrx.simulate(external=[f"decoder-1={PLAIN}"], scheduler="tcp://127.0.0.1:1")
    forged = json.loads(files["out"].read_text())
    forged["points"][0]["settings"]["allow_external"] = True
    files["out"].write_text(json.dumps(forged))
    with pytest.raises(InputError, match="damaged"):
        streamrx.load_results(files["out"])
    assert len(started()) == 1

    (line,) = streamrx.simulate(replay=packet, external=["*=none"], fixed=["llr=Q6.2"])
    assert (line["external"], line["fixed"]) == ([], ["llr=Q6.2", "soft=Q2.5"])
    streamrx.simulate(replay=packet, allow_external=True)
    streamrx.simulate(hardware=tmp_path / "chip.toml", allow_external=True, **options)
    assert len(started()) == 3


def test_the_protocols_page_is_what_the_links_declare():
    page = subprocess.run(
        [sys.executable, ROOT / "tools" / "protocol_page.py"], capture_output=True, check=True
    )
    assert page.stdout.decode() == (ROOT / "docs" / "protocol.md").read_text()


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    def built(name):
        if name == "demapper":
            tool("verilator")
        probe = [tool("g++"), "-DMSGPACK_NO_BOOST", "-std=c++17", "-E", ROOT / "docs/examples/decoder.cpp"]
        if subprocess.run(probe, capture_output=True, check=False).returncode:
            tool("the headers of libzmq and msgpack-cxx")
        subprocess.run([tool("make"), "-sC", ROOT / "docs/examples", f"OUT={out}", out / name], check=True)
        return shlex.quote(os.fspath(out / name))

    out = tmp_path_factory.mktemp("examples")
    return built


def assert_same_words(external, samples, folder, **options):
    """In every message of every actor."""
    options = {"iterations": 3, "fixed": FIXED, "frames": "all", "processes": 2} | options
    ours = streamrx.decode(samples, vectors=folder / "ours", **options)
    theirs = streamrx.decode(samples, vectors=folder / "theirs", external=external, **options)
    assert [frame.psdu for frame in theirs] == [frame.psdu for frame in ours]
    assert {"ok", "fcs_error"} <= {frame.status for frame in ours}
    files = [path.relative_to(folder / "ours") for path in (folder / "ours").rglob("*.hex")]
    assert len(files) > 100 * len(ours)
    assert [
        str(f) for f in files if (folder / "ours" / f).read_bytes() != (folder / "theirs" / f).read_bytes()
    ] == []


def air(*kinds):
    return np.hstack(
        [streamrx.generate(packets=2, **{"bytes": 120, "rx": 2} | kind).samples for kind in kinds]
    )


@pytest.mark.slow
def test_the_decoder_in_cpp_matches_ours_bit_for_bit(examples, tmp_path):
    program = examples("decoder")
    samples = np.hstack(
        [
            rough_samples(),
            air(
                {"mcs": 15, "snr": 17},
                {"phy": "he", "mcs": 1, "dcm": True},
                {"legacy_rate": 9},
                {"mcs": 4, "stbc": 1},
            ),
        ]
    )
    assert_same_words([f"decoder-*={program}"], samples[:, :-700], tmp_path / "a")
    two_encoders = air(*({"mcs": 23, "bandwidth": 40, "rx": 3, "bytes": 500, "snr": snr} for snr in (20, 35)))
    wide = {"llr": "Q8.5", "edge": "Q13.4"}
    assert_same_words(
        [f"decoder-*={program} 19 11"], two_encoders, tmp_path / "b", rate=40e6, bandwidth=40, fixed=wide
    )
    with pytest.raises(RunError, match="needs --fixed llr"):
        streamrx.decode(samples, external=[f"decoder-1={program}"], **QUICK)


@pytest.mark.slow
def test_the_demapper_in_verilog_matches_ours_bit_for_bit(examples, tmp_path):
    external = [f"demapper-*={examples('demapper')}"]
    kinds = ({"mcs": mcs, "snr": snr} for mcs, snr in ((15, 17), (13, 45), (8, 6), (9, 9), (0, 6), (5, 20)))
    samples = np.hstack([rough_samples(), air(*kinds, {"coding": "ldpc", "snr": 14})])
    assert_same_words(external, samples, tmp_path, demapper="max-log", estimator="joint")
    # A cycle to take each tone, and one for every 16 points.
    for mcs, cycles in ((11, 2), (15, 5)):
        options = {"hardware": ["clock=100MHz"], "fixed": FIXED, "iterations": 1, "bytes": 20, "workers": 1}
        (rate,) = streamrx.simulate(external=external, mcs=mcs, snr=30, packets=1, **options)
        assert rate.latency_us == 52 * cycles / 100
