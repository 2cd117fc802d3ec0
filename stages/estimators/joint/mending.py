"""Mend the few tones whose estimate is far worse than the rest, as under a narrowband interferer.

The smoother takes a link's error to be level, and would spread theirs over the neighbours.
"""

from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats, Indices

# A tone is noisy if its error variance is this many times the harmonic mean of its link's.
_NOISY = 4.0


class Smoothed(NamedTuple):
    """A linear filter's work on per-tone estimates. All three are (antennas, streams, cells)."""

    channel: Complexes
    variance: Floats
    own_share: Floats
    """The weight of each tone's own estimate in its result."""


def mend(channel: Complexes, variance: Floats, tones: Indices) -> Smoothed:
    """Blend each noisy tone with what its neighbours predict. `tones` are one lane's tone numbers."""
    result = Smoothed(channel.copy(), variance.copy(), np.ones_like(variance))
    mend_in_place(tones, *result)
    return result


@simd.inlined
def _predictor(link: Complexes, variance: Floats, tones: Indices, limit: float) -> tuple[complex, float]:
    """The factor that best predicts a tone from the one below, and the variance of its miss."""
    product, energy, pairs = 0j, 1e-30, 0
    for k in range(1, len(tones)):
        if tones[k] == tones[k - 1] + 1 and max(variance[k], variance[k - 1]) <= limit:
            above, below = np.complex128(link[k]), np.complex128(link[k - 1])
            product += above * below.conjugate()
            energy += (above * above.conjugate() + below * below.conjugate()).real / 2
            pairs += 1
    factor = product / energy
    return factor, (energy - (factor * product.conjugate()).real) / pairs if pairs else 1e30


@simd.kernel
def mend_in_place(
    tones: simd.Indices1, channel: simd.OutComplexes3, variance: simd.OutFloats3, own_share: simd.OutFloats3
) -> None:
    antennas, streams, cells = channel.shape
    count = len(tones)
    for antenna, stream, lane in np.ndindex(antennas, streams, cells // count):
        place = antenna, stream, slice(lane * count, (lane + 1) * count)
        link, errors, shares = channel[place], variance[place], own_share[place]
        information = worst = np.float32(0)
        for error in errors:
            information, worst = information + np.float32(1) / error, max(worst, error)
        limit = _NOISY * count / float(information)
        if worst <= limit:
            continue
        factor, miss = _predictor(link, errors, tones, limit)
        for step in (1, -1):
            for k in range(1, count) if step > 0 else range(count - 2, -1, -1):
                if errors[k] > limit:
                    gap = abs(tones[k] - tones[k - step])
                    guess = link[k - step] * (factor if step > 0 else factor.conjugate()) ** gap
                    doubt = errors[k - step] + miss * gap**2
                    kept = doubt / (doubt + errors[k])
                    link[k] = guess + kept * (link[k] - guess)
                    errors[k] *= kept
                    shares[k] *= kept
