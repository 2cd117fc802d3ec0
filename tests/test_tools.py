"""The measuring scripts in tools/, where a slip would pass for a result."""

import dataclasses
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import streamrx
from tests import busy_air
from tests.air import acquire, good_frames
from tests.outputs.frames import DAMAGED, FRAMES

TOOLS = Path(__file__).parents[1] / "tools"


@pytest.mark.parametrize("change", [{"psdu": DAMAGED}, {"snr_db": 17.2001}, {"cfo_hz": 0.0}, {"start": 0}])
def test_a_fingerprint_shows_any_change_in_a_frame(monkeypatch, change):
    decoded = runpy.run_path(str(TOOLS / "fingerprint.py"))["decoded"]
    monkeypatch.setattr(streamrx, "decode", lambda frame, **_: [frame])
    assert decoded(dataclasses.replace(FRAMES[1], **change)) != decoded(FRAMES[1])


def test_too_few_packets_give_no_figure_for_the_decoders_precision():
    def rate(*failed):
        return SimpleNamespace(packets=10, errors=len(failed), failed=failed)

    loss_in_db = runpy.run_path(str(TOOLS / "precision.py"))["loss_in_db"]
    assert loss_in_db(rate(2, 9), rate(9), 4) == "+0.250 (0.250)"
    assert loss_in_db(rate(2, 9), rate(9), 0) == loss_in_db(rate(2), rate(), 4) == "too few packets"


def test_a_frame_of_busy_air_counts_only_with_its_own_bytes_at_its_own_place():
    recording = busy_air.edge(0.01, seed=1)
    decoded = good_frames(acquire(np.tile(recording.samples, 2))[0])
    sure = recording.sure_frames(copies=2)
    assert 40 < len(sure) < 2 * len(recording.frames)
    assert recording.missed(decoded, copies=2) == []
    *others, (start, psdu) = decoded
    for wrong in [], [(start + 80, psdu)], [(start, psdu[::-1])], [(start - len(recording.values), psdu)]:
        assert recording.missed(others + wrong, copies=2) == sure[-1:]


@pytest.mark.slow
def test_paced_air_is_accounted_for_over_several_copies():
    arguments = "zeromq", "--air", "acks", "--seconds", "0.01", "--rate", "60e6"
    result = subprocess.run([sys.executable, TOOLS / "live.py", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    frames = 3 * len(busy_air.acks(0.01).frames)
    assert f"| 600,000 | 600,000 | 0 | {frames} of {frames} |" in result.stdout
