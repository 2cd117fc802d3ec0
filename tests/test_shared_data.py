"""Missing outside data skips a test in a plain clone, and fails it in CI."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TESTS = """
import pytest
from shared_data import described, listed, shared_file

@pytest.mark.parametrize("name", listed("captures"))
def test_outside(name):
    assert described("captures", name)["file"] == name
    assert shared_file(f"captures/{name}").is_file()

def test_skipped_for_another_reason():
    pytest.skip("no radio")
"""
BOTH = json.dumps([{"file": "a.dat"}, {"file": "b.dat"}])


@pytest.fixture
def run(tmp_path):
    """Runs a script of a small clone, whose tools/test is only pytest, with these files in shared/."""
    clone = tmp_path / "clone"
    shutil.copytree(ROOT / ".ci", clone / ".ci")
    for folder in ("tests", "tools"):
        (clone / folder).mkdir()
    shutil.copy(ROOT / "tests" / "shared_data.py", clone / "tests")
    (clone / "tests" / "test_it.py").write_text(TESTS)
    (clone / "tools" / "test").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m pytest -ra "$@"\n')
    (clone / "tools" / "test").chmod(0o755)

    def run(script, files, flags=""):
        for name, text in files.items():
            (tmp_path / "shared" / "captures").mkdir(parents=True, exist_ok=True)
            (tmp_path / "shared" / "captures" / name).write_text(text)
        env = {key: value for key, value in os.environ.items() if not key.startswith(("STREAMRX", "PYTEST"))}
        env |= {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": flags}
        return subprocess.run([clone / script], cwd=clone, env=env, capture_output=True, text=True)

    return run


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
def test_missing_data_is_named_and_fails_only_ci(run, files, reason):
    plain, strict = run("tools/test", files), run(".ci/run", files)
    assert (plain.returncode, strict.returncode) == (0, 1)
    assert "2 skipped" in plain.stdout
    assert "1 failed" in strict.stdout
    assert reason in plain.stdout
    assert reason in strict.stdout


def test_ci_fails_when_the_test_runs_in_another_process(run):
    result = run(".ci/run", {}, "-p xdist.plugin --numprocesses 1")
    assert result.returncode == 1
    assert "1 failed, 1 skipped" in result.stdout


def test_ci_passes_with_all_the_data_and_allows_other_skips(run):
    result = run(".ci/run", {"manifest.json": BOTH, "a.dat": "", "b.dat": ""})
    assert result.returncode == 0
    assert "2 passed, 1 skipped" in result.stdout
