"""Real recordings and another project's waveforms, which are not part of the project.

A test reaches them only through `shared_file`. Where the file is missing, that skips the test, or fails it
if STREAMRX_REQUIRE_SHARED is set, as `.ci/run` does.
"""

import json
import os
from functools import cache
from pathlib import Path

import pytest

_SHARED = Path(os.environ.get("STREAMRX_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def _do_without(what):
    lack = f"{_SHARED} lacks {what}" if _SHARED.is_dir() else f"there is no {_SHARED}"
    reason = f"this test is about outside data, and {lack}; set STREAMRX_SHARED"
    if os.environ.get("STREAMRX_REQUIRE_SHARED"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def shared_file(name):
    if not (_SHARED / name).is_file():
        _do_without(name)
    return _SHARED / name


@cache
def _entries(path):
    return {entry["file"]: entry for entry in json.loads(path.read_text())}


def described(folder, name):
    """What a folder's manifest says of one file."""
    entries = _entries(shared_file(f"{folder}/manifest.json"))
    if name not in entries:
        _do_without(f"an entry for {name} in {folder}/manifest.json")
    return entries[name]


def listed(folder):
    """The files in a folder's manifest. If there are none, one name stands in, so that a test can say so."""
    path = _SHARED / folder / "manifest.json"
    return list(_entries(path) if path.is_file() else ()) or ["anything"]
