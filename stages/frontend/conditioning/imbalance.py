"""Correcting one antenna's IQ imbalance, blindly, at the recording's rate and about its centre.

The radio gives x = s + w conj(s). What is on the air at frequency f has nothing to do with what is at
-f, so at every f

    E[X(f) X(-f)] / E[|X(f)|^2 + |X(-f)|^2] = w / (1 + |w|^2),

which is called the coupling here. DC, pairs of tones, pilots and preambles couple too, but only at some
frequencies, or differently at each. So the coupling is measured at many, those that disagree are left
out, and the scatter of the rest says how far to trust their mean.

The stream is cut into slots of about 50 us. At first every slot is looked at, and later only a few.
Once the looks show an image w conj(s) that is both certain and harmful, x becomes x - w conj(x).
"""

import cmath
import math
from collections import deque
from functools import lru_cache
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Doubles, Floats, Phasors
from streamrx.stages.frontend.statistics import RemovedImbalance
from streamrx.stages.phy.ofdm import SAMPLE_RATE

_PAIRS = 2 * simd.WIDTH
_HALF_CHANNEL_HZ = 8.75e6
_LARGEST_COUPLING = 0.33
"""About 5 dB and 25 degrees. A real signal, such as 802.11b or one of I and Q alone, has 0.5."""
_CREST = 25.0
"""A sample of more than this times the mean power is an impulse, which couples at all frequencies."""
_OVERLAP = 2.0
"""Neighbouring frequencies and windows overlap, so that a mean has this much more variance."""
_SHARING = 8
"""At least so many pairs have the greatest weight."""

_SLOT = 1024
"""Samples at 20 MS/s."""
_LOOKS = 16
_CLOSE_LOOKS, _LONGEST_WAIT = 6, 64
"""Slots in a row that are looked at while no image shows, and the most slots from one look to the next."""
_CERTAIN, _DOUBTFUL = 16.0, 6.0
"""The coupling's power over its variance, at which correction begins and ends."""
_LOOKS_AT_TRAINING = 2
"""From 80 MHz up, HE's 2x training couples at all the middle frequencies alike, and may fill so many."""
_HARMLESS = 10**-3.4
"""An image this far under the channel's signal is left in."""
_SURPRISING = 7.0
_LOUDER = 30.0
"""Times the power. What is so much louder is worth a look, and what is so much weaker overrules nothing."""

_LOOK = np.dtype(
    [("product", np.complex128, _PAIRS), ("mean", np.complex128), ("power", np.float64)]
    + [("whole_power", np.float64)]
    + [(name, np.float64, _PAIRS) for name in ("wanted", "mirrored", "spread")]
)
"""One slot. Sums over its windows of X(f) X(-f), |X(f)|^2, |X(-f)|^2 and |X(f) X(-f)|^2,
scaled so that the middle two add up to one over all pairs. `power` is that in the pairs, before scaling,
and `whole_power` that of the samples about their mean."""
_Looks = Annotated[NDArray[np.void], simd.writes(cast(type, _LOOK), 1)]


class ImbalanceCorrector:
    def __init__(self, antenna: int, sample_rate: float, offset: float) -> None:
        self._antenna, self._is_wide = antenna, sample_rate >= 4 * SAMPLE_RATE
        self._windows = _analysis_windows(sample_rate, offset)
        self._slot = np.empty(round(_SLOT * sample_rate / SAMPLE_RATE), np.complex64)
        self._looks = np.zeros(_LOOKS + 1, _LOOK)
        """A ring, and the look that is being made."""
        self._powers: deque[float] = deque(maxlen=_LOOKS)
        self._whole_powers: deque[float] = deque(maxlen=_LOOKS)
        self._position = self._next_look = self._count = self._calm_looks = 0
        self._mean, self._loud = 0j, math.inf
        self._image = self._shift = 0j
        self._image_level = 0.0

    @property
    def removed(self) -> list[RemovedImbalance]:
        """The imbalance that is being corrected, if any."""
        if not self._image:
            return []
        # Re x = Re(s (1 + conj w)) and Im x = Im(s (1 - conj w)): the two branches' complex gains.
        mismatch = ((1 - self._image) / (1 + self._image)).conjugate()
        return [
            RemovedImbalance(
                self._antenna, 20 * math.log10(abs(mismatch)), math.degrees(cmath.phase(mismatch))
            )
        ]

    def correct(self, samples: Complexes) -> None:
        """Correct the next finite samples (n,), in place."""
        size = len(self._slot)
        while len(samples):
            if self._position < self._next_look:
                count = min(len(samples), self._next_look - self._position)
                count = _until_loud(samples[:count], -self._position % size, size, self._mean, self._loud)
                if count < len(samples):
                    self._next_look = self._position + count
                looked = False
            else:
                filled = self._position - self._next_look
                count = min(len(samples), size - filled)
                self._slot[filled : filled + count] = samples[:count]
                looked = filled + count == size
            if self._image:
                _subtract_image(samples[:count], self._image, self._shift)
            samples = samples[count:]
            self._position += count
            if looked:
                self._look()

    def _look(self) -> None:
        self._calm_looks += 1
        if _measure(self._slot, self._windows, self._looks, _LOOKS):
            self._take_in()
        else:
            # Or a loud signal that says nothing would be looked at without end.
            self._loud *= 4
        close_looks = _LOOKS if self._image else _CLOSE_LOOKS
        wait = min(max(0, self._calm_looks - close_looks) ** 2, _LONGEST_WAIT - 1)
        self._next_look = self._position + wait * len(self._slot)

    def _take_in(self) -> None:
        latest = self._count % _LOOKS
        self._count += 1
        look = self._looks[latest] = self._looks[_LOOKS]
        power, self._mean = float(look["power"]), complex(look["mean"])
        louder = power > _LOUDER * max(self._powers, default=math.inf)
        self._powers.append(power)
        self._whole_powers.append(float(look["whole_power"]))
        self._loud = _LOUDER * max(self._whole_powers)
        # The second loudest, so that one burst does not decide alone.
        level = sorted(self._powers)[-2:][0]
        coupling, variance, mirrored, surprise = _estimate(self._looks[: len(self._powers)], latest, level)
        if louder or (surprise > _SURPRISING and _LOUDER * power > level):
            self._calm_looks = 0
        if _LOUDER * level > self._image_level:
            self._decide(coupling, variance, mirrored, level)

    def _decide(self, coupling: complex, variance: float, mirrored: float, level: float) -> None:
        strength = abs(coupling) ** 2
        image = 2 * coupling / (1 + math.sqrt(max(0, 1 - 4 * strength)))
        if self._image:
            wanted = strength > _DOUBTFUL * variance
        else:
            harmful = strength * max(1, mirrored) > _HARMLESS
            loud_looks = sum(4 * power > level for power in self._powers)
            is_lasting = loud_looks > _LOOKS_AT_TRAINING if self._is_wide else self._count > 1
            wanted = harmful and strength > _CERTAIN * variance and is_lasting
        if not wanted:
            self._image, self._shift, self._image_level = 0j, 0j, 0.0
        elif abs(image - self._image) ** 2 > variance / 4:
            # DC must not step with the correction, which may change in mid-frame.
            self._shift += (image - self._image) * self._mean.conjugate()
            self._image, self._image_level = image, level


@lru_cache(maxsize=4)
def _analysis_windows(sample_rate: float, offset: float) -> Floats:
    """Hann windows times cos and sin, (2, length, pairs), at frequencies that span the channel."""
    low, high = max(abs(offset) - _HALF_CHANNEL_HZ, 0), abs(offset) + _HALF_CHANNEL_HZ
    spacing = (high - low) / _PAIRS
    hertz = math.copysign(1, offset) * (low + spacing * (np.arange(_PAIRS) + 0.5))
    length = 2 * round(sample_rate / spacing / 2)
    times = np.arange(length) + 0.5
    waves = np.exp(2j * np.pi / sample_rate * np.outer(times, hertz))
    waves *= np.sin(np.pi / length * times)[:, None] ** 2
    return np.array([waves.real, waves.imag], np.float32)


@simd.kernel
def _measure(samples: simd.Complexes1, windows: simd.Floats3, looks: _Looks, index: int) -> bool:
    """Fill in `looks[index]`. False if the samples can say nothing about the radio."""
    look: Any = looks[index]
    mean, power, peak = 0j, 0.0, 0.0
    for n in range(len(samples)):
        mean += samples[n]
    mean *= 1 / len(samples)
    for n in range(len(samples)):
        size = simd.squared(samples[n] - mean)
        power, peak = power + size, max(peak, size)
    power /= len(samples)
    if not (peak < _CREST * power and power > 1e-12 * simd.squared(mean)):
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
        for k in range(0, _PAIRS, simd.WIDTH):
            waves, even, odd = simd.columns(windows, k), simd.filled(0j), simd.filled(0j)
            for n in range(length):
                even += window[n] * waves[0, n]
                odd += window[n] * waves[1, n]
            simd.columns(sums, k)[0], simd.columns(sums, k)[1] = even, odd
        for k in range(_PAIRS):
            above, below = sums[0, k] - 1j * sums[1, k], sums[0, k] + 1j * sums[1, k]
            product[k] += above * below
            wanted[k] += simd.squared(above)
            mirrored[k] += simd.squared(below)
            spread[k] += simd.squared(above) * simd.squared(below)
    total, implausible = 1e-30, 0
    for k in range(_PAIRS):
        total += wanted[k] + mirrored[k]
        implausible += simd.squared(product[k]) > (_LARGEST_COUPLING * (wanted[k] + mirrored[k])) ** 2
    for k in range(_PAIRS):
        product[k] *= 1 / total
        wanted[k] /= total
        mirrored[k] /= total
        spread[k] /= total**2
    look["mean"], look["power"], look["whole_power"] = mean, power * total, power
    return 3 * implausible < _PAIRS


@simd.kernel
def _estimate(looks: _Looks, latest: int, level: float) -> tuple[complex, float, float, float]:
    """The coupling, its variance, the mirror band's power over the channel's, and the latest look's surprise.

    Looks weaker than `level` count less, since a converter's own noise has no imbalance. The surprise
    is the squared distance of that look's coupling from the mean, over the variance of the two. A look at a
    strong tone in idle air is far more exact than the mean, whose own error is no surprise.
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
        weights[k] = 1 / max(wanted * mirrored / totals[k] ** 2 - simd.squared(couplings[k]), 1e-6)
    _drop_outliers(couplings, weights)
    _share_out(weights)

    coupling = 0j
    for k in range(_PAIRS):
        coupling += weights[k] * couplings[k]
    expected = across_pairs = across_looks = 0.0
    latest_pull = latest_variance = latest_share = 0.0
    for k in range(_PAIRS):
        expected += _OVERLAP * weights[k] ** 2 * spreads[k]
        across_pairs += _OVERLAP * weights[k] ** 2 * simd.squared(couplings[k] - coupling)
    for index in range(len(looks)):
        look = looks[index]
        pull, variance, share = 0j, 1e-30, 0.0
        for k in range(_PAIRS):
            power, weight = look["wanted"][k] + look["mirrored"][k], weights[k] / totals[k]
            pull += (look["product"][k] - coupling * power) * weight
            variance += _OVERLAP * weight**2 * look["spread"][k]
            share += power * weight
        across_looks += simd.squared(pull) * (min(look["power"], level) / level) ** 2
        if index == latest:
            latest_pull, latest_variance, latest_share = simd.squared(pull), variance, share
    variance = max(expected, across_pairs, across_looks)
    surprise = latest_pull / (latest_variance + latest_share**2 * variance)
    return coupling, variance, all_mirrored / all_wanted, surprise


@simd.inlined
def _drop_outliers(couplings: Phasors, weights: Doubles) -> None:
    """Zero the weights of the pairs that lie far from the plain mean of the rest."""
    for _ in range(3):
        total, energy, count = 0j, 0.0, 0
        for k in range(_PAIRS):
            if weights[k]:
                total, energy, count = total + couplings[k], energy + simd.squared(couplings[k]), count + 1
        mean = total * (1 / count)
        limit = 5 * (energy / count - simd.squared(mean)) + 1e-6
        for k in range(_PAIRS):
            if simd.squared(couplings[k] - mean) > limit:
                weights[k] = 0


@simd.inlined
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


@simd.kernel
def _until_loud(samples: simd.Complexes1, first: int, slot: int, mean: complex, loud: float) -> int:
    """The start of the first slot that begins with a loud sample, or else the number of samples."""
    for n in range(first, len(samples), slot):
        if simd.squared(samples[n] - mean) > loud:
            return n
    return len(samples)


@simd.kernel
def _subtract_image(samples: simd.OutComplexes1, image: complex, shift: complex) -> None:
    """Zeros stand for lost samples, and stay."""
    gain, offset = np.complex64(image), np.complex64(shift)
    for n in range(len(samples)):
        x = samples[n]
        samples[n] = x - gain * x.conjugate() + offset if x != 0 else x
