"""A cheap glance for a tone, which says when a careful fit is worth its time.

It takes the spectrum of the quietest 128 samples of a stretch, where a tone stands out most.
"""

import math
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Doubles
from streamrx.stages.frontend.fourier import legacy_dft
from streamrx.stages.phy.ofdm import LEGACY_FFT

BINS = LEGACY_FFT
_GLANCE = 2 * BINS
_STEP = 32
_PLAIN_SHARE, _SHARP_SHARE, _LASTING_SHARE = 0.35, 0.12, 0.2
"""Of the power, in two adjacent bins: enough alone, enough in a sharp peak, and enough on average."""
_SHARP, _LASTING = 9.0, 2.2
"""How far a peak stands above the bins beside it: in one glance, and on average."""
_TURNED = 2.0
"""The squared change of DC, over the power. A sender's carrier leak gives less."""
_CENTRE = 3
"""Bins on either side of zero where a sender's carrier leak lasts as a tone would."""

WATCH = np.dtype(
    [(name, np.float64, BINS) for name in ("average", "shares")]
    + [("spectrum", np.complex64, BINS), ("mean", np.complex128), ("power", np.float64)]
)
"""Each bin's share, on average and at the last glance; scratch; that glance's DC and power."""
OutWatch = Annotated[NDArray[np.void], simd.writes(cast(type, WATCH), 1)]


def new_watch() -> NDArray[np.void]:
    watch = np.zeros(1, WATCH)
    watch["average"], watch["power"] = 1 / BINS, np.inf
    return watch


@simd.inlined
def suspects_tone(stretch: Complexes, watch: Any) -> bool:
    average, shares, last_mean, last_power = watch["average"], watch["shares"], watch["mean"], watch["power"]
    if not _glance(stretch[_quietest(stretch) :], watch):
        return False
    # A tone very near the centre passes for DC in one glance, but has turned by the next.
    found = simd.squared(watch["mean"] - last_mean) > _TURNED * max(watch["power"], last_power)
    for k in range(BINS):
        average[k] += (shares[k] - average[k]) * (1 / 8)
    for k in range(BINS):
        now, lasting = _pair(shares, k), _pair(average, k)
        if now > _SHARP_SHARE:
            found |= now > _PLAIN_SHARE or now > _SHARP * _beside(shares, k)
        if lasting > _LASTING * 2 / BINS and _CENTRE <= k < BINS - _CENTRE - 1:
            found |= lasting > _LASTING_SHARE or lasting > _LASTING * _beside(average, k)
    return bool(found)


@simd.inlined
def _pair(shares: Doubles, k: int) -> float:
    return float(shares[k & BINS - 1] + shares[k + 1 & BINS - 1])


@simd.inlined
def _beside(shares: Doubles, k: int) -> float:
    """The highest pair nearby. It takes in the short training's next line, four bins away."""
    return max(_pair(shares, k - 4), _pair(shares, k - 3), _pair(shares, k + 3), _pair(shares, k + 4))


@simd.inlined
def _quietest(stretch: Complexes) -> int:
    """Where the glance begins. It goes by a few differences of neighbours, which DC does not enter."""
    start, least = 0, math.inf
    a = b = c = d = 0.0
    for step in range(len(stretch) // _STEP):
        # Four steps cover all phases of the short training, which would otherwise often seem quiet.
        few = stretch[step * _STEP + 4 * (step & 3) + 8 :]
        a, b, c, d = b, c, d, 0.0
        for n in range(4):
            difference = few[n + 1] - few[n]
            d += abs(difference.real) + abs(difference.imag)
        if step >= 3 and a + b + c + d < least:
            start, least = (step - 3) * _STEP, a + b + c + d
    return start


@simd.inlined
def _glance(samples: Complexes, watch: Any) -> bool:
    """Each bin's share of the power, without DC. False if there is none, or it overflows."""
    shares, work, centre = watch["shares"], watch["spectrum"], 0j
    for k in range(BINS):
        shares[k] = 0
    for first in range(0, _GLANCE, BINS):
        legacy_dft(samples[first:], work)
        centre += work[0]
        for k in range(1, BINS):
            shares[k] += simd.squared(np.complex128(work[k]))
    total = 0.0
    for k in range(BINS):
        total += shares[k]
    # Below this lies the rounding of DC.
    if not 1e-11 * simd.squared(centre) < total < math.inf:
        return False
    for k in range(BINS):
        shares[k] *= 1 / total
    watch["mean"], watch["power"] = centre * (math.sqrt(BINS) / _GLANCE), total / _GLANCE
    return True
