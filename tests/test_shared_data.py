"""Missing outside data skips a test in a plain clone, and fails it in CI."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests import shared_data
from tests.shared_data import described, listed, shared_file

ROOT = Path(__file__).parents[1]
BOTH = json.dumps([{"file": "a.dat"}, {"file": "b.dat"}])
SKIPPED, FAILED = pytest.skip.Exception, pytest.fail.Exception


@pytest.fixture
def outcomes(tmp_path, monkeypatch):
    """Puts files in shared/captures, and returns what a test of each listed one would get, or raise."""
    monkeypatch.setattr(shared_data, "_SHARED", tmp_path / "shared")

    def outcome(name):
        try:
            return described("captures", name)["file"], shared_file(f"captures/{name}").read_text()
        except (SKIPPED, FAILED) as ending:
            return ending

    def outcomes(files, required):
        monkeypatch.setenv("STREAMRX_REQUIRE_SHARED", "1" * required)
        for name, text in files.items():
            (tmp_path / "shared" / "captures").mkdir(parents=True, exist_ok=True)
            (tmp_path / "shared" / "captures" / name).write_text(text)
        return [outcome(name) for name in listed("captures")]

    return outcomes


@pytest.mark.parametrize(("required", "ending"), [(False, SKIPPED), (True, FAILED)])
@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({}, "there is no"),
        ({"a.dat": ""}, "lacks captures/manifest.json"),
        ({"manifest.json": "[]"}, "lacks an entry"),
        ({"manifest.json": BOTH, "a.dat": ""}, "lacks captures/b.dat"),
    ],
    ids=["no folder", "no manifest", "empty manifest", "no file"],
)
def test_missing_data_is_named_and_fails_only_where_it_is_required(outcomes, files, reason, required, ending):
    *found, missing = outcomes(files, required)
    assert found in ([], [("a.dat", "")])
    assert type(missing) is ending
    assert reason in missing.msg


def test_data_that_is_there_is_found(outcomes):
    files = {"manifest.json": BOTH, "a.dat": "one", "b.dat": "two"}
    assert outcomes(files, required=True) == [("a.dat", "one"), ("b.dat", "two")]


def test_ci_requires_the_data_and_fails_when_the_tests_do(tmp_path):
    shutil.copytree(ROOT / ".ci", tmp_path / ".ci")
    (tools := tmp_path / "tools").mkdir()
    for name, script in {"test": 'echo "$STREAMRX_REQUIRE_SHARED" "$#"; exit 1', "apt-get": ""}.items():
        (tools / name).write_text(f"#!/bin/sh\n{script}\n")
        (tools / name).chmod(0o755)
    env = {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    result = subprocess.run([tmp_path / ".ci" / "run"], env=env, capture_output=True, text=True)
    assert (result.returncode, result.stdout.split()) == (1, ["1", "0"])  # No argument leaves a test out.
