"""A pipeline that cannot move says why, wherever its actors run."""

import signal
from pathlib import Path

import numpy as np
import pytest

import streamrx
from tests.runtime.runs import importing_from, run, started

WITH_PLUGINS = importing_from(Path(__file__).parent)


@pytest.fixture(scope="module")
def capture():
    return streamrx.generate(packets=2, bytes=200, snr=30)


@pytest.fixture
def recording(capture, tmp_path):
    np.save(tmp_path / "capture.npy", capture.samples)
    return tmp_path / "capture.npy"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Beyond", "names stage 14, but 7 iterations have only the stages 0 to 13"),
        ("Before", "names stage -1"),
        ("Vast", "names stage 14"),
        ("Named", "names stage 'decoder-1'"),
        ("Silent", "must be a classmethod that gives stage numbers"),
        ("NoClassMethod", "must be a classmethod that gives stage numbers"),
    ],
)
def test_feeding_stages_that_do_not_exist_are_refused_at_the_start(capture, name, cause):
    estimator = f"tests.runtime.stalling:{name}"
    expected = f"{estimator}.feeding_stages.7. {cause}"
    for processes in (1, 2):
        with pytest.raises(streamrx.InputError, match=expected):
            streamrx.decode(capture.samples, estimator=estimator, processes=processes)
    with pytest.raises(streamrx.InputError, match=expected):
        streamrx.simulate(estimator=estimator, packets=1)


def test_feeding_stages_may_come_in_any_order(capture):
    frames = streamrx.decode(capture.samples, estimator="tests.runtime.stalling:Unordered", processes=1)
    assert [frame.psdu for frame in frames] == [sent.psdu for sent in capture.frames]


@pytest.mark.parametrize("processes", [1, 2])
def test_a_stall_names_who_waits_and_what_was_rejected(recording, processes):
    options = "--decoder", "stalling:Garbling", "--patience", 1, "--restarts", 1, "--iterations", 2
    options += "--delay", "decoder-1:decoder-2=1us"
    result = run("decode", recording, "--processes", processes, *options, env=WITH_PLUGINS)
    error = result.stderr.splitlines()[-1]
    assert result.returncode == 1
    assert "decoder-2 waits for the edge of symbol 0" in error
    assert "Edge from decoder-1 to decoder-2: its arrays are not of the batch's sizes" in error


def test_an_actor_that_holds_up_the_calling_process_is_named_and_can_be_interrupted(recording):
    options = "--estimator", "stalling:Sleeping", "--patience", 0.5, "--processes", 1
    with started("decode", recording, *options, env=WITH_PLUGINS) as process:
        note = next(line for line in process.stderr if "Still waiting" in line)
        assert "estimator has been at one piece of work" in note
        assert "stalling.py, line" in note
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 130
