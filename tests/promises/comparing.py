"""What today's release gives, held against what a past one stored."""

import json
import shutil
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest

STORED = Path(__file__).with_name("stored")
# What the front end measures may move a little.
LEEWAY = {"start": 4, "sample_start": 4, "sample_count": 4, "snr_db": 2, "cfo_hz": 2000}


def copy_files_of(release):
    """Into the working directory."""
    shutil.copytree(STORED / f"0.1.0-{release}", ".", dirs_exist_ok=True)


def load(path):
    return json.loads(Path(path).read_text())


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def assert_keeps(today, then, leeway=None, key=""):
    """Every key is still there, with its type and value. `leeway` says how far a key's may be off."""
    leeway = leeway or {}
    assert type(today) is type(then), key
    if isinstance(then, dict):
        assert today.keys() >= then.keys()
        for name, value in then.items():
            assert_keeps(today[name], value, leeway, name.rpartition(":")[2])
    elif isinstance(then, list):
        assert len(today) == len(then), key
        for pair in zip(today, then, strict=True):
            assert_keeps(*pair, leeway, key)
    elif leeway.get(key) is not ANY:
        assert today == (pytest.approx(then, abs=leeway[key]) if key in leeway else pytest.approx(then)), key


def work_in(trace):
    """The `args` of each piece of the turbo actors' work, by actor, frame and tick."""
    return {
        (event["name"], frame, event["args"]["tick"]): event["args"]
        for event in load(trace)["traceEvents"]
        if event["ph"] == "X" and event["name"].startswith(("demapper", "decoder", "estimator"))
        for frame in event["args"]["frames"]
    }


def estimates_in(trace):
    return {place: args["estimate"] for place, args in work_in(trace).items() if "estimate" in args}


def distance(today, then):
    return np.linalg.norm(today - then) / np.linalg.norm(then)


def assert_details_kept(new, old):
    with np.load(new) as today, np.load(old) as then:
        for name in then:
            assert (today[name].shape, today[name].dtype.type) == (then[name].shape, then[name].dtype.type)
        assert_keeps(json.loads(str(today["frame"])), json.loads(str(then["frame"])), LEEWAY)
        np.testing.assert_array_equal(today["tones"], then["tones"])
        assert distance(today["constellation"], then["constellation"]) < 0.15
        for name in ("received", "channel"):  # Their phases depend on where the FFT's window is put.
            assert distance(abs(today[name]), abs(then[name])) < 0.3
        for name in ("demapper_llr", "decoder_llr"):
            assert np.mean((today[name] > 0) == (then[name] > 0)) > 0.98
            assert 0.5 < np.median(abs(today[name])) / np.median(abs(then[name])) < 2
