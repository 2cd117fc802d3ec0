"""The reference recordings and waveforms, which are not part of the project."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from streamrx.stages.dot11.modes import Header, ht_mode, legacy_mode

SHARED = Path(os.environ.get("STREAMRX_SHARED", Path(__file__).resolve().parents[2] / "shared"))
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason=f"no reference data at {SHARED}; set STREAMRX_SHARED"
)


def _cases(folder):
    if not SHARED.is_dir():
        return [pytest.param(None, marks=needs_shared)]
    entries = json.loads((SHARED / folder / "manifest.json").read_text())
    return [pytest.param(entry, id=entry["file"]) for entry in entries]


each_capture = pytest.mark.parametrize("capture", _cases("captures"))
each_waveform = pytest.mark.parametrize("waveform", _cases("waveforms"))


def capture_samples(name):
    """A recording as complex64 (1, samples)."""
    return np.fromfile(SHARED / "captures" / name, "<i2").astype(np.float32).view(np.complex64)[None]


def waveform_header(waveform):
    mode = ht_mode(waveform["mcs"]) if waveform["format"] == "ht" else legacy_mode(waveform["rate_mbps"])
    return Header(mode, len(waveform["psdu"]) // 2, waveform["gi"] == "short", waveform["aggregation"])
