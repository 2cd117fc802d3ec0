"""Where in the guard interval the FFT window should begin.

A sample of the guard equals the one a period later, but for noise and for what neighbouring symbols add. So
the mismatch measures the interference itself: echoes, filters and a sender's windowing all show in
it, and cyclic shifts, which look like echoes in the channel estimate, do not.
"""

import math

import numpy as np

from streamrx.stages.dot11.tone_plan import TonePlan
from streamrx.stages.frontend.arrays import Counts, Counts1, Doubles, Doubles1
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.phasors import phasor, squared
from streamrx.stages.frontend.tuning import Tuning
from streamrx.stages.simd.kernel import Complexes1, Complexes2, Floats1, kernel

_LATEST = -4
"""Cyclic shifts can make a frame seem to start this early."""


def reach_of(plan: TonePlan) -> int:
    """Samples read past a symbol's end."""
    return plan.guard // 4 - _LATEST


def best_advance(
    history: History, tuning: Tuning, plan: TonePlan, ends: Counts, guard: int, noise: Doubles
) -> int:
    """How many samples before the ends of these symbols their windows should end."""
    start, cfo, dc, gain = tuning
    return _best_advance(
        history.samples, start - history.origin, plan.fft_size, ends, guard, cfo, dc, gain, noise
    )


@kernel
def _best_advance(
    samples: Complexes2,
    start: int,
    size: int,
    ends: Counts1,
    guard: int,
    cfo: float,
    dc: Complexes1,
    gain: Floats1,
    noise: Doubles1,
) -> int:
    reach = guard // 4
    before = guard + reach
    mismatch = np.zeros(before + reach - _LATEST)
    turn = phasor(cfo * size)
    for antenna in range(len(samples)):
        weight = np.float64(gain[antenna]) ** 2 / noise[antenna]
        steady = dc[antenna] * (1 - turn)
        for end in ends:
            row = samples[antenna, start + end - size - before :]
            for n in range(len(mismatch)):
                error = squared(row[n + size] - row[n] * turn - steady) * weight
                mismatch[n] += min(error, 16 / noise[antenna])
    # With few symbols the measure is noisy, and the usual place is preferred.
    caution = 0.02 / math.sqrt(len(ends) * len(samples))
    least, best = math.inf, reach
    for advance in range(_LATEST, guard + 1):
        cost = 1e-3
        for n in range(reach):
            cost += (2 * (reach - n) - 1) * (
                mismatch[before - advance + n] + mismatch[before - advance - 1 - n]
            )
        cost *= 1 + caution * (advance - reach) ** 2
        if cost < least:
            least, best = cost, advance
    return best
