"""Our commands, run as users run them.

A rate is the slope between a short input and a long one, so start-up, which has its own rows, is left out.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import streamrx

PROGRAM = Path(sys.executable).with_name("streamrx")
SHARED = Path(os.environ.get("STREAMRX_SHARED", Path(__file__).resolve().parents[3] / "shared"))
FEW = 128
_BUSY_SHARE = 0.25


class Cost(NamedTuple):
    wall: float
    cpu: float
    """Of the command and the processes that it started."""
    peak_mb: float
    """Of the largest of them."""
    first_line: float
    lines: list[bytes]


def run(*arguments: object) -> Cost:
    # GNU time forks from a small process; a child of this one would be charged this one's memory.
    command = ["/usr/bin/time", "--format", "%U %S %M", PROGRAM, *map(str, arguments)]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        first = process.stdout.readline()
        first_line = time.perf_counter() - began
        output, errors = process.stdout.read(), process.stderr.read()
    wall = time.perf_counter() - began
    if process.returncode:
        sys.exit(errors.decode())
    user, system, kilobytes = map(float, errors.splitlines()[-1].split())
    return Cost(wall, user + system, kilobytes / 1024, first_line, [first, *output.splitlines()])


class Commands:
    def __init__(self, folder: Path, frames: int) -> None:
        self.folder, self.frames = folder, frames
        self.capture = cache(self._capture)

    def _capture(self, packets: int, length: int = 1000) -> Path:
        path = self.folder / f"{packets}x{length}.sigmf-meta"
        return streamrx.generate_file(path, mcs=11, packets=packets, bytes=length, snr=16, cfo=40e3)

    def decode(self, packets: int, *flags: object, length: int = 1000) -> Cost:
        cost = run("decode", self.capture(packets, length), "--json", *flags)
        assert len(cost.lines) == packets, "frames were missed"
        return cost

    def decode_rate(self, *flags: object, clock: str = "cpu", share: float = 1.0) -> float:
        more = round(share * self.frames)
        short, long = (getattr(self.decode(packets, *flags), clock) for packets in (FEW, FEW + more))
        return more / (long - short)

    def simulate_rate(self) -> float:
        flags = (
            "--mcs",
            11,
            "--snr",
            16,
            "--estimator",
            "punctured",
            "--workers",
            1,
            "--errors",
            10**6,
            "--json",
        )
        short, long = (run("simulate", *flags, "--packets", n).cpu for n in (FEW, FEW + self.frames))
        return self.frames / (long - short)

    def lone_frames_rate(self) -> float:
        """With no lanes to share, so that every frame pays for its own messages."""
        flags = "--processes", 1, "--lanes", 1, "--packets", 24, "--snr", 16, "--json"
        return json.loads(run("profile", *flags).lines[0])["frames_per_s"]

    def help_seconds(self) -> float:
        return statistics.median(run("--help").wall for _ in range(5))

    def triage_samples_rate(self) -> float | None:
        """Wall time, on the reference recordings with noise of their own level between them."""
        recordings = [np.fromfile(path, "<i2") for path in sorted(SHARED.glob("captures/*.dat"))]
        if not recordings:
            return None
        rng, path = np.random.default_rng(0), self.folder / "air.ci16"
        idle = [
            rng.normal(0, 4, 2 * round(len(each) / 2 * (1 / _BUSY_SHARE - 1))).astype("<i2")
            for each in recordings
        ]
        air = np.concatenate([piece for pair in zip(recordings, idle, strict=True) for piece in pair])
        walls = []
        for repeats in (5, 45):
            path.write_bytes(air.tobytes() * repeats)
            cost = run("decode", path, "--format", "ci16", "--triage", "--json")
            assert sum(b'"ok"' in line for line in cost.lines) >= 274 * repeats, "frames were missed"
            walls.append(cost.wall)
        return 40 * len(air) / 2 / (walls[1] - walls[0])
