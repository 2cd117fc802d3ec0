"""The receiver's DC offset, told apart from the frame and from the sender's carrier leak.

With a carrier offset, DC lands among the data tones, so the frame's mean is no measure of it. But once
that offset is removed, each period of the short training and each OFDM symbol sums to the leak alone:

    sum = dc * (sum of exp(-j cfo n)) + leak * length + noise
"""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.phy.ofdm import TonePlan

_SHORT_PERIOD = 16
_SHORT_FIRST, _SHORT_PERIODS = 56, 6
"""The first periods are left to the radios' settling."""
_LEAK_POWER = 3e-3
"""A typical carrier leak, relative to the frame."""
_COUNTING = np.arange(simd.WIDTH, dtype=np.float32)


def refined_dc(history: History, tuning: Tuning, plan: TonePlan, ends: Counts, early: int) -> Tuning:
    """The tuning with its DC fitted to the short training and the symbols that end at `ends`."""
    start, cfo, dc, gain = tuning
    dc = dc.copy()
    _fit(history.samples, start - history.origin, history.scale, plan.fft_size, ends, early, cfo, gain, dc)
    return Tuning(start, cfo, dc, gain)


@simd.kernel
def _fit(
    samples: simd.Complexes2,
    start: int,
    scale: int,
    size: int,
    ends: simd.Counts1,
    early: int,
    cfo: float,
    gain: simd.Floats1,
    dc: simd.OutComplexes1,
) -> None:
    fit_dc(samples, Tuning(start, cfo, dc, gain), scale, size, ends, early)


@simd.subroutine
def fit_dc(samples: Complexes, tuning: Tuning, scale: int, size: int, ends: Counts, early: int) -> None:
    """As `refined_dc`, in place, with the start as a column of `samples`."""
    start, cfo, dc, gain = tuning
    period, step = scale * _SHORT_PERIOD, simd.phasor(-cfo * simd.WIDTH)
    first_ramp = simd.phasors(simd.columns(_COUNTING, 0)[()] * -cfo)
    short_gain = long_gain = 0j
    part = np.complex128(simd.total(first_ramp))
    for n in range(0, size, simd.WIDTH):
        long_gain, part = long_gain + part, part * step
        short_gain = long_gain if n < period else short_gain
    windows = _SHORT_PERIODS + len(ends)
    for antenna in range(len(samples)):
        if gain[antenna] == 0:
            continue
        # The normal equations of dc and leak.
        dc_dc = leak_leak = energy = 0.0
        dc_leak = dc_sum = leak_sum = 0j
        for window in range(windows):
            if window < _SHORT_PERIODS:
                first, length, response = scale * _SHORT_FIRST + window * period, period, short_gain
            else:
                first, length, response = ends[window - _SHORT_PERIODS] - early - size, size, long_gain
            sums, ramp = simd.filled(0j), first_ramp
            for n in range(start + first, start + first + length, simd.WIDTH):
                sums += (simd.columns(samples, n)[antenna] - dc[antenna]) * gain[antenna] * ramp
                ramp *= step
            total = np.complex128(simd.total(sums))
            if not simd.squared(total) <= length**2:  # Louder than the whole frame: a glitch.
                continue
            turn = simd.phasor(-cfo * first)
            dc_dc += simd.squared(response) / length
            dc_leak += (response * turn).conjugate()
            leak_leak += length
            dc_sum += response.conjugate() * total * (1 / length)
            leak_sum += total * turn
            energy += simd.squared(total) / length
        if dc_dc < 1:
            continue
        noise, change, variance = 1e-6, 0j, 0.0
        for _ in range(2):
            leak_weight = 1 / (leak_leak + noise / _LEAK_POWER)
            information = dc_dc - simd.squared(dc_leak) * leak_weight
            change = (dc_sum - dc_leak * leak_sum * leak_weight) * (1 / information)
            explained = simd.squared(change) * information + simd.squared(leak_sum) * leak_weight
            noise = max((energy - explained) / (windows - 2), 1e-6)
            variance = noise / information
        # An offset that is lost in the noise of its estimate is best left alone.
        offset = np.complex128(dc[antenna]) * gain[antenna] + change
        dc[antenna] = offset * (max(0.0, 1 - variance / (simd.squared(offset) + 1e-30)) / gain[antenna])
