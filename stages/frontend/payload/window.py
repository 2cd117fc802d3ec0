"""Where in the guard interval the FFT window should begin.

A sample of the guard equals the one a period later, but for noise and for what neighbouring symbols add. So
the mismatch measures the interference itself: echoes, filters and a sender's windowing all show in
it, and cyclic shifts, which look like echoes in the channel estimate, do not.
"""

import math

import numpy as np

from streamrx.stages.frontend.arrays import Counts, Counts1, Doubles, Doubles1
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.payload.layout import Layout
from streamrx.stages.frontend.phasors import phasor, squared
from streamrx.stages.frontend.tuning import Tuning
from streamrx.stages.simd.kernel import Complexes1, Complexes2, Floats1, kernel


def reach_of(layout: Layout) -> int:
    """Samples read past a symbol's end."""
    return layout.plan.guard // 4 + layout.lead


def best_advance(history: History, tuning: Tuning, layout: Layout, ends: Counts, noise: Doubles) -> int:
    """How many samples before the ends of these symbols their windows should end."""
    start, cfo, dc, gain = tuning
    size, guard = layout.plan.fft_size, layout.period - layout.plan.fft_size
    # With few symbols the measure is noisy, and the usual place is preferred.
    caution = 0.02 / math.sqrt(len(ends) * len(history.samples)) / history.scale**2
    return _best_advance(
        history.samples, start - history.origin, size, ends, guard, layout.lead, caution, cfo, dc, gain, noise
    )


@kernel
def _best_advance(
    samples: Complexes2,
    start: int,
    size: int,
    ends: Counts1,
    guard: int,
    lead: int,
    caution: float,
    cfo: float,
    dc: Complexes1,
    gain: Floats1,
    noise: Doubles1,
) -> int:
    reach = guard // 4
    before = guard + reach
    mismatch = np.zeros(before + reach + lead)
    turn = phasor(cfo * size)
    for antenna in range(len(samples)):
        weight = np.float64(gain[antenna]) ** 2 / noise[antenna]
        steady = dc[antenna] * (1 - turn)
        for end in ends:
            row = samples[antenna, start + end - size - before :]
            for n in range(len(mismatch)):
                error = squared(row[n + size] - row[n] * turn - steady) * weight
                mismatch[n] += min(error, 16 / noise[antenna])
    least, best = math.inf, reach
    for advance in range(-lead, guard + 1):
        cost = 1e-3
        for n in range(reach):
            cost += (2 * (reach - n) - 1) * (
                mismatch[before - advance + n] + mismatch[before - advance - 1 - n]
            )
        cost *= 1 + caution * (advance - reach) ** 2
        if cost < least:
            least, best = cost, advance
    return best
