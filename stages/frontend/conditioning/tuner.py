"""All that is done at the recording's own rate, in the reverse of the order in which a radio does harm.

Samples are screened, their IQ imbalance is corrected, the receiver's DC offset is taken out, and the channel
is mixed to zero frequency. The offset must go first, or mixing would move it in among the channel's tones.
"""

import math
from typing import Annotated, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes
from streamrx.stages.frontend.conditioning.imbalance import ImbalanceCorrector
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.phy.ofdm import SAMPLE_RATE

_BLOCK = 32
"""Steps of about 50 ns."""
_WANDER = 1e-7
"""The offset's variance grows by this much of a block mean's, each block."""
_EVIDENT, _DOUBTFUL = 25.0, 9.0
"""The offset's power over its variance, at which removal begins and ends."""
_JUMP_BLOCKS = 3
_RAMP = 256
"""Samples over which the mixer's turns come from a table."""

_STATE = np.dtype(
    [(name, np.complex128) for name in ("dc", "removed", "step_sum", "block_sum", "last_error")]
    + [(name, np.float64) for name in ("variance", "energy", "agreeing")]
)
_States = Annotated[NDArray[np.void], simd.writes(cast(type, _STATE), 1)]


class Corrections(NamedTuple):
    """Which of a radio's faults are removed."""

    imbalance: bool = True
    tones: bool = True
    dc: bool = True


ALL_CORRECTIONS = Corrections()


class Tuner:
    """`offset` is the channel's centre above the recording's, in Hz.

    Even with none, a wide channel `has_off_centre` frames, which the receiver's DC would disturb.
    """

    def __init__(
        self,
        antennas: int,
        sample_rate: float,
        offset: float,
        swap_iq: bool = False,
        has_off_centre: bool = False,
        corrections: Corrections = ALL_CORRECTIONS,
    ) -> None:
        self._swap_iq = swap_iq
        self._screen = Screen(antennas)
        self._correctors = [
            ImbalanceCorrector(antenna, sample_rate, offset)
            for antenna in range(antennas)
            if corrections.imbalance
        ]
        self._dc_canceller = (
            DcCanceller(antennas, sample_rate / SAMPLE_RATE)
            if corrections.dc and (offset or has_off_centre)
            else None
        )
        self._mixer = Mixer(-offset / sample_rate) if offset else None

    def tune(self, samples: Complexes) -> Complexes:
        """A copy of the next samples (antennas, n): finite, balanced, and with the channel on the centre."""
        if self._swap_iq:
            swapped = np.empty(samples.shape, np.complex64)
            swapped.real, swapped.imag = samples.imag, samples.real
            samples = swapped
        # Any later step would spread a NaN, and hide clipping.
        tuned = self._screen.finite(samples)
        for antenna, corrector in enumerate(self._correctors):
            corrector.correct(tuned[antenna])
        if self._dc_canceller:
            self._dc_canceller.cancel(tuned)
        if self._mixer:
            self._mixer.shift(tuned)
        return tuned

    def report(self, statistics: Statistics) -> None:
        """Fill in what describes the raw input."""
        self._screen.report(statistics)
        statistics.imbalances = tuple(found for corrector in self._correctors for found in corrector.removed)


class DcCanceller:
    """A Kalman filter that follows the means of blocks of 1.6 us, and trusts a block by how quiet it is.

    So idle air sets the estimate, and a frame hardly moves it. Quiet is judged on 20 MHz around the centre,
    whatever the rate, since only that disturbs a mean. An offset within its own error is left in.
    """

    def __init__(self, antennas: int, oversampling: float) -> None:
        self._step = round(oversampling)
        self._position = 0
        self._state = np.zeros(antennas, _STATE)
        self._state["variance"] = 1e100

    def cancel(self, samples: Complexes) -> None:
        """Take the offset out of the next finite samples (antennas, n), in place."""
        _cancel(samples, self._position, self._step, self._state)
        self._position += samples.shape[1]


@simd.kernel
def _cancel(samples: simd.OutComplexes2, position: int, step: int, states: _States) -> None:
    share = 1 / step
    for antenna in range(len(samples)):
        row, state = samples[antenna], states[antenna]
        in_step, in_block = position % step, position // step % _BLOCK
        step_sum, block_sum, energy = state["step_sum"], state["block_sum"], state["energy"]
        dc, removed = state["dc"], state["removed"]
        done = 0
        while done < len(row):
            stop = min(done + (_BLOCK - in_block) * step - in_step, len(row))
            for n in range(done, stop):
                step_sum += row[np.uint64(n)]
                in_step += 1
                if in_step == step:
                    deviation = complex(step_sum.real * share, step_sum.imag * share) - dc
                    block_sum, energy = block_sum + deviation, energy + simd.squared(deviation)
                    step_sum, in_step, in_block = 0j, 0, in_block + 1
            if removed:
                _subtract(row, done, stop, removed)
            done = stop
            if in_block == _BLOCK:
                _update(state, block_sum * (1 / _BLOCK), max(energy / _BLOCK, 1e-100))
                dc, removed = state["dc"], state["removed"]
                block_sum, energy, in_block = 0j, 0.0, 0
        state["step_sum"], state["block_sum"], state["energy"] = step_sum, block_sum, energy


@simd.inlined
def _subtract(row: Complexes, first: int, stop: int, dc: complex) -> None:
    whole = stop - (stop - first) % simd.WIDTH
    for n in range(first, whole, simd.WIDTH):
        simd.columns(row, n)[()] -= dc
    for n in range(whole, stop):
        row[n] -= np.complex64(dc)


@simd.inlined
def _update(state: Any, error: complex, power: float) -> None:
    """Take in a block's mean and mean square, both about the estimate."""
    noise, varying = power / _BLOCK, power - simd.squared(error)
    # After a jump the error is large and stays the same. That from a tone near the centre turns.
    stays = simd.squared(error - state["last_error"]) <= 8 * varying / _BLOCK + 1e-6 * power
    state["agreeing"] = state["agreeing"] + 1 if stays and simd.squared(error) > 2 * varying else 0
    state["last_error"] = error
    variance = state["variance"] + _WANDER * noise
    if state["agreeing"] >= _JUMP_BLOCKS:
        variance = max(variance, simd.squared(error))
    gain = variance / (variance + noise)
    state["dc"] += error * gain
    state["variance"] = gain * noise
    needed = _EVIDENT if state["removed"] == 0 else _DOUBTFUL
    state["removed"] = state["dc"] if simd.squared(state["dc"]) > needed * state["variance"] else 0j


class Mixer:
    def __init__(self, cycles_a_sample: float) -> None:
        self._cycles = cycles_a_sample
        self._ramp = np.exp(2j * np.pi * cycles_a_sample * np.arange(_RAMP)).astype(np.complex64)
        self._position = 0

    def shift(self, samples: Complexes) -> None:
        """Shift the next samples (antennas, n) up in frequency, in place."""
        _shift(samples, self._position, self._cycles, self._ramp)
        self._position += samples.shape[1]


@simd.kernel
def _shift(samples: simd.OutComplexes2, position: int, cycles: float, ramp: simd.Complexes1) -> None:
    count = samples.shape[1]
    for first in range(-(position % _RAMP), count, _RAMP):
        turn = np.complex64(simd.phasor(2 * math.pi * (cycles * (position + first) % 1)))
        start, stop = max(first, 0), min(first + _RAMP, count)
        for antenna in range(len(samples)):
            row, turns = samples[antenna, start:stop], ramp[start - first :]
            for n in range(len(row)):
                row[n] *= turn * turns[n]
