"""Short ways to a modelled chip's times and figures, and what its tests share."""

import os
import shutil
from functools import cache

import numpy as np
import pytest

import streamrx
from streamrx.simulation.point import point_with
from streamrx.simulation.receiving import modelled_run_of
from streamrx.timing.chip_verdict import Verdict
from streamrx.timing.hardware_figures import hardware_figures

FIXED = {
    "received": "Q8.3",
    "channel": "Q8.4",
    "noise": "Q3.6",
    "llr": "Q4.2",
    "soft": "Q2.5",
    "edge": "Q6.1",
}


def tool(name):
    """Without it the test skips, unless CI requires it."""
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("STREAMRX_REQUIRE_RTL") else pytest.skip)(f"it needs {name}")
    return path


@cache
def rough_samples():
    """Three frames under phase noise. Interference strikes the first, hard and then lightly."""
    capture, rng = streamrx.generate(packets=3, bytes=400, snr=20, seed=4), np.random.default_rng(4)
    samples = capture.samples * np.exp(1j * rng.normal(0, 0.008, capture.samples.shape[1]).cumsum())
    for symbol, size in ((4, 1.0), (9, 0.2), (12, 0.3)):
        start = capture.frames[0].start + 800 + 80 * symbol
        samples[:, start : start + 160] += (
            size * np.abs(samples).mean() * rng.normal(size=(2, 160, 2)) @ [1, 1j]
        )
    return samples.astype(np.complex64)


def run_of(hardware, **options):
    return modelled_run_of(point_with({"hardware": hardware, **options}))


def figures_in(run):
    return hardware_figures([(run, 1)], (), Verdict(run))


def figures_of(*hardware, **options):
    return figures_in(run_of(hardware, **options))
