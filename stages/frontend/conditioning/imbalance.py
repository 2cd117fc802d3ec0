"""Correcting one antenna's IQ imbalance, at the recording's rate and about its centre.

The stream is cut into slots of about 50 us. At first every slot is looked at, and later only a few.
Once the looks show an image w conj(s) that is both certain and harmful, x becomes x - w conj(x).
"""

import cmath
import math
from collections import deque

import numpy as np

from streamrx.stages.dot11.ofdm import SAMPLE_RATE
from streamrx.stages.frontend.conditioning.imbalance_estimation import (
    LOOK,
    analysis_windows,
    estimate,
    measure,
)
from streamrx.stages.frontend.phasors import squared
from streamrx.stages.frontend.statistics import RemovedImbalance
from streamrx.stages.simd.kernel import Complexes, Complexes1, OutComplexes1, kernel

_SLOT = 1024
"""Samples at 20 MS/s."""
_LOOKS = 16
_CLOSE_LOOKS, _LONGEST_WAIT = 6, 64
"""Slots in a row that are looked at while no image shows, and the most slots from one look to the next."""
_CERTAIN, _DOUBTFUL = 16.0, 6.0
"""The coupling's power over its variance, at which correction begins and ends."""
_HARMLESS = 10**-3.4
"""An image this far under the channel's signal is left in."""
_SURPRISING = 7.0
_LOUDER = 30.0
"""Times the power. What is so much louder is worth a look, and what is so much weaker overrules nothing."""


class ImbalanceCorrector:
    def __init__(self, antenna: int, sample_rate: float, offset: float) -> None:
        self._antenna = antenna
        self._windows = analysis_windows(sample_rate, offset)
        self._slot = np.empty(round(_SLOT * sample_rate / SAMPLE_RATE), np.complex64)
        self._looks = np.zeros(_LOOKS + 1, LOOK)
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
        if measure(self._slot, self._windows, self._looks, _LOOKS):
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
        coupling, variance, mirrored, surprise = estimate(self._looks[: len(self._powers)], latest, level)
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
            wanted = harmful and strength > _CERTAIN * variance and self._count > 1
        if not wanted:
            self._image, self._shift, self._image_level = 0j, 0j, 0.0
        elif abs(image - self._image) ** 2 > variance / 4:
            # DC must not step with the correction, which may change in mid-frame.
            self._shift += (image - self._image) * self._mean.conjugate()
            self._image, self._image_level = image, level


@kernel
def _until_loud(samples: Complexes1, first: int, slot: int, mean: complex, loud: float) -> int:
    """The start of the first slot that begins with a loud sample, or else the number of samples."""
    for n in range(first, len(samples), slot):
        if squared(samples[n] - mean) > loud:
            return n
    return len(samples)


@kernel
def _subtract_image(samples: OutComplexes1, image: complex, shift: complex) -> None:
    """Zeros stand for lost samples, and stay."""
    for n in range(len(samples)):
        x = np.complex128(samples[n])
        samples[n] = x - image * x.conjugate() + shift if x != 0 else 0j
