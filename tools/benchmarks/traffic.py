"""The recordings. Each has two antennas, a carrier offset of 40 kHz, and a new channel a frame."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import streamrx

_DISTINCT = 640
"""A longer recording repeats its frames."""


class Traffic(NamedTuple):
    name: str
    draw: Callable[[np.random.Generator], dict[str, object]]
    """One frame's keywords for `generate`."""
    share: float = 1.0
    """Of the frames in a timed run of uniform traffic, so that this one takes about as long."""
    code_rate: float = 0.5
    flags: tuple[object, ...] = ()
    users: int = 1

    def write(self, path: Path, frames: int) -> Path:
        rng = np.random.default_rng(0)
        distinct = [
            streamrx.generate(packets=1, cfo=40e3, seed=n, **self.draw(rng)).samples.T.tobytes()
            for n in range(min(frames, _DISTINCT))
        ]
        with path.open("wb") as file:
            file.writelines(distinct[n % _DISTINCT] for n in range(frames))
        return path


_PAPERS = {"mcs": 11, "bytes": 1000, "snr": 16}
UNIFORM = Traffic("uniform", lambda _: _PAPERS)
LONG = Traffic("long", lambda _: _PAPERS | {"bytes": 10_000})
CLEAN = Traffic("clean", lambda _: _PAPERS | {"snr": 35}, share=4)
LDPC = Traffic("ldpc", lambda _: _PAPERS | {"coding": "ldpc"}, share=0.6)
MIXED = Traffic(
    "mixed", lambda rng: {"mcs": int(rng.integers(9, 14)), "bytes": int(rng.integers(500, 1501)), "snr": 25}
)
AGGREGATES = Traffic(
    "aggregates",
    lambda rng: {"mcs": 11, "bytes": 1500, "ampdu": int(rng.integers(2, 20)), "snr": 25},
    share=0.07,
)
VHT = Traffic(
    "vht",
    lambda _: {"phy": "vht", "bandwidth": 80, "streams": 2, "mcs": 8, "bytes": 8000, "snr": 35},
    share=0.08,
    code_rate=0.75,
    flags=("--bandwidth", 80, "--rate", 80e6),
)


def two_streams(phy: str, bandwidth: int, mcs: int, snr: int, share: float) -> Traffic:
    """A-MPDUs with LDPC at rate 3/4, as long on the air at any width."""
    options = {"phy": phy, "bandwidth": bandwidth, "mcs": mcs, "snr": snr, "ampdu": bandwidth // 5}
    return Traffic(
        f"{phy}-{bandwidth}-{mcs}-{snr}",
        lambda _: options | {"streams": 2, "coding": "ldpc", "bytes": 1500},
        share * 20 / bandwidth,
        0.75,
        ("--bandwidth", bandwidth, "--rate", bandwidth * 1e6),
    )


def smallest_units(phy: str, bandwidth: int, users: int) -> Traffic:
    options = {"phy": phy, "bandwidth": bandwidth, "users": ",".join(["26"] * users), "mcs": 4, "rx": 2}
    flags = "--bandwidth", bandwidth, "--rate", bandwidth * 1e6
    return Traffic(
        f"{phy}-{users}", lambda _: options | {"bytes": 300, "snr": 30}, 2 / users, 0.75, flags, users
    )


FAILING = Traffic("failing", lambda _: _PAPERS | {"snr": 9}, share=0.1)
FAILING_LDPC = Traffic("failing-ldpc", lambda _: _PAPERS | {"snr": 9, "coding": "ldpc"}, share=0.05)
FAILING_AGGREGATE = VHT._replace(
    name="failing-aggregate", draw=lambda rng: VHT.draw(rng) | {"bytes": 7500, "ampdu": 40, "snr": 26}
)
