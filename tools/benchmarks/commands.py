"""Our commands, run as users run them.

A rate is the slope between a short input and a long one, so start-up, which has its own rows, is left out.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from copy import copy
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from traffic import Traffic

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


def run(*arguments: object, program: Sequence[object] = (PROGRAM,), **options: Any) -> Cost:
    # GNU time forks from a small process; a child of this one would be charged this one's memory.
    command = ["/usr/bin/time", "--format", "%U %S %M", *map(str, (*program, *arguments))]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as process:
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
        self._program: tuple[object, ...] = (PROGRAM,)
        self._environment = dict(os.environ)

    def of_checkout(self, python: str) -> "Commands":
        """As that Python has them, on the same recordings."""
        other = copy(self)
        other._program = python, "-P", "-m", "streamrx"
        other._environment = {
            k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")
        }
        return other

    def on_one_core(self) -> "Commands":
        other = copy(self)
        other._program = "taskset", "--cpu-list", max(os.sched_getaffinity(0)), *self._program
        return other

    def run(self, *arguments: object, cwd: str | None = None, **environment: str) -> Cost:
        return run(*arguments, program=self._program, cwd=cwd, env=self._environment | environment)

    def _capture(self, traffic: Traffic, frames: int) -> Path:
        return traffic.write(self.folder / f"{traffic.name}-{frames}.cf32", frames)

    def decode(self, traffic: Traffic, frames: int, *flags: object) -> Cost:
        raw = "--format", "cf32_le", "--channels", 2, *traffic.flags
        cost = self.run("decode", self.capture(traffic, frames), *raw, "--json", *flags)
        assert len(cost.lines) == frames * traffic.users, "frames were missed"
        return cost

    def decode_rate(
        self,
        traffic: Traffic,
        *flags: object,
        unit: str = "frames",
        clock: str = "cpu",
        share: float = 1.0,
        few: int = FEW,
    ) -> float:
        """In `unit`s a second. The short input has `few` frames, or the traffic's share of that."""
        counts = [round(traffic.share * count) for count in (few, few + share * self.frames)]
        short, long = (self.decode(traffic, count, *flags) for count in counts)
        bits = sum(8 * json.loads(line)["length"] for line in long.lines[len(short.lines) :])
        sizes = [self.capture(traffic, count).stat().st_size for count in counts]
        done = {
            "frames": counts[1] - counts[0],
            "bits": bits,
            "coded bits": bits / traffic.code_rate,
            "samples": (sizes[1] - sizes[0]) / 16,
        }
        return done[unit] / (getattr(long, clock) - getattr(short, clock))

    def frames_right(self, traffic: Traffic, *flags: object) -> float:
        return sum(b'"status": "ok"' in line for line in self.decode(traffic, self.frames, *flags).lines)

    def cold_demo_seconds(self) -> float:
        with tempfile.TemporaryDirectory(dir=self.folder) as empty:
            return self.run("demo", cwd=empty, NUMBA_CACHE_DIR=empty).wall

    def simulate_rate(self) -> float:
        flags = "--mcs", 11, "--snr", 16, "--estimator", "punctured", "--workers", 1, "--errors", 10**6
        short, long = (self.run("simulate", *flags, "--packets", n).cpu for n in (FEW, FEW + self.frames))
        return self.frames / (long - short)

    def help_seconds(self) -> float:
        return statistics.median(self.run("--help").wall for _ in range(5))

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
            cost = self.run("decode", path, "--format", "ci16", "--triage", "--processes", 1, "--json")
            assert sum(b'"ok"' in line for line in cost.lines) >= 274 * repeats, "frames were missed"
            walls.append(cost.wall)
        return 40 * len(air) / 2 / (walls[1] - walls[0])
