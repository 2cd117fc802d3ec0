"""Measuring a receiver's IQ imbalance, blindly.

The radio gives x = s + w conj(s). What is on the air at frequency f has nothing to do with what is at
-f, so at every f

    E[X(f) X(-f)] / E[|X(f)|^2 + |X(-f)|^2] = w / (1 + |w|^2),

which is called the coupling here. DC, pairs of tones, pilots and preambles couple too, but only at some
frequencies, or differently at each. So the coupling is measured at many, those that disagree are left
out, and the scatter of the rest says how far to trust their mean.
"""

import math
from functools import lru_cache
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.frontend.arrays import Doubles, Phasors
from streamrx.stages.frontend.phasors import squared
from streamrx.stages.simd.kernel import Complexes1, Floats, Floats3, inlined, kernel, writes
from streamrx.stages.simd.vectors import WIDTH, columns, filled

_PAIRS = 2 * WIDTH
_HALF_CHANNEL_HZ = 8.75e6
_LARGEST_COUPLING = 0.33
"""About 5 dB and 25 degrees. A real signal, such as 802.11b or one of I and Q alone, has 0.5."""
_CREST = 25.0
"""A sample of more than this times the mean power is an impulse, which couples at all frequencies."""
_OVERLAP = 2.0
"""Neighbouring frequencies and windows overlap, so that a mean has this much more variance."""
_SHARING = 8
"""At least so many pairs have the greatest weight."""

LOOK = np.dtype(
    [("product", np.complex128, _PAIRS), ("mean", np.complex128), ("power", np.float64)]
    + [("whole_power", np.float64)]
    + [(name, np.float64, _PAIRS) for name in ("wanted", "mirrored", "spread")]
)
"""A stretch of samples. Sums over its windows of X(f) X(-f), |X(f)|^2, |X(-f)|^2 and |X(f) X(-f)|^2,
scaled so that the middle two add up to one over all pairs. `power` is that in the pairs, before scaling,
and `whole_power` that of the samples about their mean."""
_Looks = Annotated[NDArray[np.void], writes(cast(type, LOOK), 1)]


@lru_cache(maxsize=4)
def analysis_windows(sample_rate: float, offset: float) -> Floats:
    """Hann windows times cos and sin, (2, length, pairs), at frequencies that span the channel."""
    low, high = max(abs(offset) - _HALF_CHANNEL_HZ, 0), abs(offset) + _HALF_CHANNEL_HZ
    spacing = (high - low) / _PAIRS
    hertz = math.copysign(1, offset) * (low + spacing * (np.arange(_PAIRS) + 0.5))
    length = 2 * round(sample_rate / spacing / 2)
    times = np.arange(length) + 0.5
    waves = np.exp(2j * np.pi / sample_rate * np.outer(times, hertz))
    waves *= np.sin(np.pi / length * times)[:, None] ** 2
    return np.array([waves.real, waves.imag], np.float32)


@kernel
def measure(samples: Complexes1, windows: Floats3, looks: _Looks, index: int) -> bool:
    """Fill in `looks[index]`. False if the samples can say nothing about the radio."""
    look: Any = looks[index]
    mean, power, peak = 0j, 0.0, 0.0
    for n in range(len(samples)):
        mean += samples[n]
    mean *= 1 / len(samples)
    for n in range(len(samples)):
        size = squared(samples[n] - mean)
        power, peak = power + size, max(peak, size)
    power /= len(samples)
    if not (peak < _CREST * power and power > 1e-12 * squared(mean)):
        return False
    scaled, gain = np.empty(len(samples), np.complex64), 1 / math.sqrt(power)
    for n in range(len(samples)):
        scaled[n] = (samples[n] - mean) * gain

    product, wanted, mirrored, spread = look["product"], look["wanted"], look["mirrored"], look["spread"]
    for k in range(_PAIRS):
        product[k] = wanted[k] = mirrored[k] = spread[k] = 0
    length, sums = windows.shape[1], np.empty((2, _PAIRS), np.complex64)
    for first in range(0, len(samples) - length + 1, length // 2):
        window = scaled[first:]
        for k in range(0, _PAIRS, WIDTH):
            waves, even, odd = columns(windows, k), filled(0j), filled(0j)
            for n in range(length):
                even += window[n] * waves[0, n]
                odd += window[n] * waves[1, n]
            columns(sums, k)[0], columns(sums, k)[1] = even, odd
        for k in range(_PAIRS):
            above, below = sums[0, k] - 1j * sums[1, k], sums[0, k] + 1j * sums[1, k]
            product[k] += above * below
            wanted[k] += squared(above)
            mirrored[k] += squared(below)
            spread[k] += squared(above) * squared(below)
    total, implausible = 1e-30, 0
    for k in range(_PAIRS):
        total += wanted[k] + mirrored[k]
        implausible += squared(product[k]) > (_LARGEST_COUPLING * (wanted[k] + mirrored[k])) ** 2
    for k in range(_PAIRS):
        product[k] *= 1 / total
        wanted[k] /= total
        mirrored[k] /= total
        spread[k] /= total**2
    look["mean"], look["power"], look["whole_power"] = mean, power * total, power
    return 3 * implausible < _PAIRS


@kernel
def estimate(looks: _Looks, latest: int, level: float) -> tuple[complex, float, float, float]:
    """The coupling, its variance, the mirror band's power over the channel's, and the latest look's surprise.

    Looks weaker than `level` count less, since a converter's own noise has no imbalance. The surprise
    is the squared distance of that look's coupling from the mean, over its variance.
    """
    couplings, totals = np.zeros(_PAIRS, np.complex128), np.zeros(_PAIRS)
    spreads, weights = np.zeros(_PAIRS), np.zeros(_PAIRS)
    all_wanted = all_mirrored = 1e-30
    for k in range(_PAIRS):
        product, wanted, mirrored, spread = 0j, 1e-30, 1e-30, 0.0
        for index in range(len(looks)):
            look: Any = looks[index]
            share = min(look["power"], level) * (1 / level)
            product += share * look["product"][k]
            wanted += share * look["wanted"][k]
            mirrored += share * look["mirrored"][k]
            spread += share**2 * look["spread"][k]
        totals[k] = wanted + mirrored
        couplings[k], spreads[k] = product * (1 / totals[k]), spread / totals[k] ** 2
        all_wanted, all_mirrored = all_wanted + wanted, all_mirrored + mirrored
        # A pair with one side nearly empty shows the image by itself, and is that much more exact.
        weights[k] = 1 / max(wanted * mirrored / totals[k] ** 2 - squared(couplings[k]), 1e-6)
    _drop_outliers(couplings, weights)
    _share_out(weights)

    coupling = 0j
    for k in range(_PAIRS):
        coupling += weights[k] * couplings[k]
    expected = across_pairs = across_looks = surprise = 0.0
    for k in range(_PAIRS):
        expected += _OVERLAP * weights[k] ** 2 * spreads[k]
        across_pairs += _OVERLAP * weights[k] ** 2 * squared(couplings[k] - coupling)
    for index in range(len(looks)):
        look = looks[index]
        pull, variance = 0j, 1e-30
        for k in range(_PAIRS):
            error = look["product"][k] - coupling * (look["wanted"][k] + look["mirrored"][k])
            pull += error * (weights[k] / totals[k])
            variance += _OVERLAP * (weights[k] / totals[k]) ** 2 * look["spread"][k]
        across_looks += squared(pull) * (min(look["power"], level) / level) ** 2
        if index == latest:
            surprise = squared(pull) / variance
    return coupling, max(expected, across_pairs, across_looks), all_mirrored / all_wanted, surprise


@inlined
def _drop_outliers(couplings: Phasors, weights: Doubles) -> None:
    """Zero the weights of the pairs that lie far from the plain mean of the rest."""
    for _ in range(3):
        total, energy, count = 0j, 0.0, 0
        for k in range(_PAIRS):
            if weights[k]:
                total, energy, count = total + couplings[k], energy + squared(couplings[k]), count + 1
        mean = total * (1 / count)
        limit = 5 * (energy / count - squared(mean)) + 1e-6
        for k in range(_PAIRS):
            if squared(couplings[k] - mean) > limit:
                weights[k] = 0


@inlined
def _share_out(weights: Doubles) -> None:
    """Cap the weights, so that a few pairs cannot decide, and make them add up to one."""
    cap = 0.0
    for k in range(_PAIRS):
        rank = 0
        for other in range(_PAIRS):
            rank += weights[other] >= weights[k]
        if rank >= _SHARING:
            cap = max(cap, weights[k])
    total = 0.0
    for k in range(_PAIRS):
        weights[k] = min(weights[k], cap)
        total += weights[k]
    for k in range(_PAIRS):
        weights[k] /= total
