"""Where in their guard intervals a frame's FFT windows should lie.

A sample of the guard equals the one a period later, but for noise and for what neighbouring symbols add.
So the mismatch measures the interference itself: echoes, filters and a sender's windowing all show in
it, and cyclic shifts, which look like echoes in the channel estimate, do not.

The training keeps the long guard interval when the data have the short one. Its symbols must then be given
twice: also with their ends earlier by the difference, so that their starts count as the data's would.
"""

import math

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Doubles
from streamrx.stages.frontend.fourier import ROWS, eight
from streamrx.stages.frontend.history import History, Tuning

_CAUTION = 0.02
"""With few symbols the measure is noisy, and the usual place is preferred by so much."""
_MOST_MISMATCH = 16.0
"""In units of the preamble's power."""


def window_advance(
    history: History, tuning: Tuning, guard: int, lead: int, ends: Counts, sizes: Counts, noise: Doubles
) -> int:
    """How many samples before the `ends` of these symbols their windows, of these `sizes`, should end.

    Cyclic shifts can make the frame seem to start early by `lead` samples. `noise` is each antenna's.
    """
    start, cfo, dc, gain = tuning
    return _advance(
        history.samples, start - history.origin, cfo, dc, gain, history.scale, guard, lead, ends, sizes, noise
    )


@simd.kernel
def _advance(
    samples: simd.Complexes2,
    start: int,
    cfo: float,
    dc: simd.Complexes1,
    gain: simd.Floats1,
    scale: int,
    guard: int,
    lead: int,
    ends: simd.Counts1,
    sizes: simd.Counts1,
    noise: simd.Doubles1,
) -> int:
    return best_advance(samples, Tuning(start, cfo, dc, gain), scale, guard, lead, ends, sizes, noise)


@simd.inlined
def overshoot(guard: int, lead: int) -> int:
    """How many samples past the last of the ends have a say."""
    return guard // 4 + lead


@simd.subroutine
def best_advance(
    samples: Complexes,
    tuning: Tuning,
    scale: int,
    guard: int,
    lead: int,
    ends: Counts,
    sizes: Counts,
    noise: Doubles,
) -> int:
    """As `window_advance`, with the start as a column of `samples`."""
    start, cfo, dc, gain = tuning
    reach = guard // 4
    before = guard + reach
    span = before + overshoot(guard, lead)
    mismatch = np.zeros(span + ROWS, np.float32)
    size, turn = 0, 1 + 0j
    for antenna in range(len(samples)):
        weight = 1 / noise[antenna]
        for row, end in enumerate(ends):
            if sizes[row] != size:
                size, turn = sizes[row], simd.phasor(cfo * sizes[row])
            for n in range(0, span, ROWS):
                late = eight(samples, start + end - before + n)[antenna] - dc[antenna]
                early = eight(samples, start + end - before + n - size)[antenna] - dc[antenna]
                error = simd.power((late - early * turn) * gain[antenna])
                eight(mismatch, n)[()] += min(error, _MOST_MISMATCH) * weight
    caution = _CAUTION / math.sqrt(len(ends) * len(samples)) / scale**2
    least, best = math.inf, reach
    for advance in range(-lead, guard + 1):
        cost, edge = 1e-3, before - advance
        for n in range(reach):
            cost += (2 * (reach - n) - 1) * (
                mismatch[np.uint64(edge + n)] + mismatch[np.uint64(edge - 1 - n)]
            )
        cost *= 1 + caution * (advance - reach) ** 2
        if cost < least:
            least, best = cost, advance
    return best
