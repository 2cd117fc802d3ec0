import json
import os
import signal

import numpy as np
import psutil
import pytest

from streamrx.cli.app import build_app
from streamrx.errors import InputError
from tests.runtime.runs import is_gone, started, wait_until


@pytest.fixture
def command(capfd):
    def run(*arguments):
        capfd.readouterr()
        build_app()(["simulate", *map(str, arguments)], standalone_mode=False)
        lines = capfd.readouterr().out.splitlines()
        return list(map(json.loads, lines)) if "--json" in arguments else lines

    return run


def test_json_lines_have_the_promised_keys_and_a_plot_is_drawn(command, tmp_path):
    flags = ["--snr", "-10:40:50", "--estimator", "perfect,punctured", "--threshold", "inf", "--packets", 3]
    lines = command(*flags, "--workers", 1, "--json", "--plot", tmp_path / "plot.png")
    assert [list(line.values())[:6] for line in lines] == [
        [11, snr_db, estimator, 3, errors, errors / 3]
        for estimator in ("perfect", "punctured")
        for snr_db, errors in ((-10, 3), (40, 0))
    ]
    assert list(lines[0])[:7] == ["mcs", "snr_db", "estimator", "packets", "errors", "per", "ci95"]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_has_a_column_for_what_is_swept(command):
    heading, *rows = command("--snr", 30, "--llr-bits", "4,none", "--packets", 1, "--workers", 1)
    assert heading.split()[:4] == ["mcs", "estimator", "llr_bits", "snr_db"]
    assert [row.split()[:4] for row in rows] == [["11", "punctured", bits, "30"] for bits in "4-"]


@pytest.mark.parametrize(
    "flags", [[], ["--iq"], ["--doppler", 300, "--estimator", "perfect"], ["--estimator", "song"]]
)
def test_a_failed_packet_fails_the_same_way_alone(command, tmp_path, flags):
    sweep = ["--snr", 9, "--bytes", 100, "--errors", 3, "--workers", 1, *flags]
    (point,) = command(*sweep, "--save-failed", tmp_path, "--json")
    alone = [command("--replay", path, "--json")[0] for path in tmp_path.iterdir()]
    assert [line["ok"] for line in alone] == [False] * 3
    assert sum(line["bit_errors"] for line in alone) == point["bit_errors"]


def test_a_saved_packet_takes_another_receiver_but_no_other_scenario(command, tmp_path):
    command("--snr", 13, "--estimator", "preamble", "--errors", 1, "--workers", 1, "--save-failed", tmp_path)
    (path,) = tmp_path.iterdir()
    own, perfect = command("--replay", path, "--estimator", "preamble,perfect", "--json")
    assert perfect["coded_bit_errors"][-1] < own["coded_bit_errors"][-1]
    with pytest.raises(InputError, match="leave out --snr"):
        command("--replay", path, "--snr", 3)

    arrays = dict(np.load(path))
    np.savez(tmp_path / "cut.npz", **arrays | {"received": arrays["received"][:5]})
    (tmp_path / "short.npz").write_bytes(path.read_bytes()[:5000])
    np.save(tmp_path / "array.npy", np.zeros(3))
    (tmp_path / "empty").touch()
    for name in ("cut.npz", "short.npz", "array.npy", "empty", "absent"):
        with pytest.raises(InputError, match=name):
            command("--replay", tmp_path / name)


@pytest.mark.parametrize("plot", ["plot.txt", "absent/plot.png"])
def test_a_plot_that_cannot_be_written_is_refused_at_once(command, tmp_path, plot):
    with pytest.raises(InputError, match="--plot"):
        command("--plot", tmp_path / plot)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_an_ended_run_leaves_no_worker_and_resumes_to_the_same_counts(command, tmp_path, number, status):
    def counted():
        points = json.loads(out.read_text())["points"] if out.exists() else []
        return [point["counts"]["packets"] for point in points]

    out, plot = tmp_path / "results.json", tmp_path / "plot.png"
    # The first point soon has its errors. The second has few, and takes far longer.
    sweep = "--snr", "0,20", "--errors", 100, "--bytes", 60, "--iterations", 2, "--json"
    flags = "--packets", 10**6, "--out", out, "--workers", 2, "--lanes", 1, "--plot", plot
    with started("simulate", *sweep, *flags, process_group=0) as run:
        wait_until(lambda: len(counted()) == 2 and counted()[0] == 100 and counted()[1], 200)
        workers = psutil.Process(run.pid).children()
        os.killpg(run.pid, number)
        assert "Traceback" not in run.stderr.read()
        assert run.wait() == status
        lines = list(map(json.loads, run.stdout))
    assert len(workers) == 2
    wait_until(lambda: all(map(is_gone, workers)), 200)
    if number == signal.SIGINT:
        assert [line["packets"] for line in lines] == counted()
        assert [line.get("unfinished", False) for line in lines] == [False, True]
        assert plot.read_bytes().startswith(b"\x89PNG")
    rest = *sweep, "--packets", counted()[1] + 100, "--workers", 1
    assert command(*rest, "--out", out) == command(*rest)


def test_a_frame_too_long_for_the_air_is_refused_before_any_work(command, tmp_path):
    with pytest.raises(InputError, match=r"with --iq .* 5000 bytes at MCS 0 .* allows 5484 us"):
        command("--iq", "--mcs", "7,0", "--bytes", 5000, "--out", tmp_path / "results.json")
    assert not list(tmp_path.iterdir())
