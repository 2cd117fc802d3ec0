"""Power delay profiles."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

MAX_DELAY_SPREAD_NS = 1000.0
_SAMPLE_NS = 50.0

# IEEE 802.11-03/940r4, Appendix C: tap delays in ns, then each cluster's first delay and its powers in dB.
_TGN = {
    "tgn-b": (
        "0 10 20 30 40 50 60 70 80",
        {0: "0 -5.4 -10.8 -16.2 -21.7", 20: "-3.2 -6.3 -9.4 -12.5 -15.6 -18.7 -21.8"},
    ),
    "tgn-d": (
        "0 10 20 30 40 50 60 70 80 90 110 140 170 200 240 290 340 390",
        {
            0: "0 -0.9 -1.7 -2.6 -3.5 -4.3 -5.2 -6.1 -6.9 -7.8 -9.0 -11.1 -13.7 -16.3 -19.3 -23.2",
            110: "-6.6 -9.5 -12.1 -14.7 -17.4 -21.9 -25.5",
            240: "-18.8 -23.2 -25.2 -26.7",
        },
    ),
    "tgn-e": (
        "0 10 20 30 50 80 110 140 180 230 280 330 380 430 490 560 640 730",
        {
            0: "-2.6 -3.0 -3.5 -3.9 -4.5 -5.6 -6.9 -8.2 -9.8 -11.7 -13.9 -16.1 -18.3 -20.5 -22.9",
            50: "-1.8 -3.2 -4.5 -5.8 -7.1 -9.9 -10.3 -14.3 -14.7 -18.7 -19.9 -22.4",
            180: "-7.9 -9.6 -14.2 -13.8 -18.6 -18.1 -22.8",
            490: "-20.6 -20.5 -20.7 -24.6",
        },
    ),
}


@dataclass(frozen=True)
class DelayProfile:
    name: str
    delays_ns: tuple[float, ...]
    powers: tuple[float, ...]
    """Linear, summing to one."""
    fading: bool = True


@lru_cache(64)
def delay_profile(name: str, subchannels: int = 1) -> DelayProfile:
    """Look up `awgn`, `tgn-b`, `tgn-d`, `tgn-e`, `exponential` (50 ns) or `exponential:NS`.

    The exponential profile has a tap every 50 ns out to ten time constants, as in the paper. For several
    `subchannels` it has so many times as many, or they would all fade alike.
    """
    kind, _, argument = name.strip().lower().partition(":")
    if kind in ("exponential", "exp"):
        return _exponential(argument.removesuffix("ns") or "50", _SAMPLE_NS / subchannels)
    if kind == "awgn" and not argument:
        return DelayProfile("awgn", (0.0,), (1.0,), fading=False)
    if kind in _TGN and not argument:
        return _tgn(kind)
    raise ValueError(f"unknown channel {name!r}: choose awgn, exponential, exponential:NS, {', '.join(_TGN)}")


def _exponential(text: str, step_ns: float) -> DelayProfile:
    try:
        spread = float(text)
    except ValueError:
        spread = math.nan
    if not 0 <= spread <= MAX_DELAY_SPREAD_NS:
        raise ValueError(f"the delay spread must be 0 to {MAX_DELAY_SPREAD_NS:g} ns, not {text!r}")
    delays = step_ns * np.arange(math.ceil(10 * spread / step_ns) + 1)
    powers = np.exp(-delays / (spread or 1))
    return DelayProfile(f"exponential:{spread:g}", tuple(delays.tolist()), tuple(powers / powers.sum()))


def _tgn(name: str) -> DelayProfile:
    delay_text, clusters = _TGN[name]
    delays = tuple(map(float, delay_text.split()))
    powers = np.zeros(len(delays))
    for first_delay, text in clusters.items():
        cluster = 10 ** (np.array(text.split(), float) / 10)
        powers[delays.index(first_delay) :][: len(cluster)] += cluster
    return DelayProfile(name, delays, tuple(powers / powers.sum()))
