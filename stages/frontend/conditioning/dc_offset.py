"""The receiver's DC offset, taken out before mixing moves it in among a channel's tones.

A Kalman filter follows the means of blocks of 1.6 us, and trusts a block by how quiet it is: idle air
sets the estimate, and a frame hardly moves it. Quiet is judged on 20 MHz around the centre, whatever the
rate, since only that disturbs a mean. An offset that does not stand out from its own error is left in.
"""

from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.frontend.phasors import squared
from streamrx.stages.simd.kernel import Complexes, OutComplexes2, inlined, kernel, writes

_BLOCK = 32
"""Steps of about 50 ns."""
_WANDER = 1e-7
"""The offset's variance grows by this much of a block mean's, each block."""
_EVIDENT, _DOUBTFUL = 25.0, 9.0
"""The offset's power over its variance, at which removal begins and ends."""
_JUMP_BLOCKS = 3

_STATE = np.dtype(
    [(name, np.complex128) for name in ("dc", "removed", "step_sum", "block_sum", "last_error")]
    + [(name, np.float64) for name in ("variance", "energy", "agreeing")]
)
_States = Annotated[NDArray[np.void], writes(cast(type, _STATE), 1)]


class DcCanceller:
    def __init__(self, antennas: int, oversampling: float) -> None:
        self._step = round(oversampling)
        self._position = 0
        self._state = np.zeros(antennas, _STATE)
        self._state["variance"] = 1e100

    def cancel(self, samples: Complexes) -> None:
        """Take the offset out of the next finite samples (antennas, n), in place."""
        _cancel(samples, self._position, self._step, self._state)
        self._position += samples.shape[1]


@kernel
def _cancel(samples: OutComplexes2, position: int, step: int, states: _States) -> None:
    for antenna in range(len(samples)):
        row, state = samples[antenna], states[antenna]
        in_step, in_block = position % step, position // step % _BLOCK
        step_sum, block_sum, energy = state["step_sum"], state["block_sum"], state["energy"]
        dc, removed = state["dc"], state["removed"]
        for n in range(len(row)):
            step_sum += row[n]
            row[n] -= removed
            in_step += 1
            if in_step < step:
                continue
            deviation = step_sum * (1 / step) - dc
            block_sum, energy = block_sum + deviation, energy + squared(deviation)
            step_sum, in_step, in_block = 0j, 0, in_block + 1
            if in_block == _BLOCK:
                _update(state, block_sum * (1 / _BLOCK), max(energy / _BLOCK, 1e-100))
                dc, removed = state["dc"], state["removed"]
                block_sum, energy, in_block = 0j, 0.0, 0
        state["step_sum"], state["block_sum"], state["energy"] = step_sum, block_sum, energy


@inlined
def _update(state: Any, error: complex, power: float) -> None:
    """Take in a block's mean and mean square, both about the estimate."""
    noise, varying = power / _BLOCK, power - squared(error)
    # After a jump the error is large and stays the same. That from a tone near the centre turns.
    stays = squared(error - state["last_error"]) <= 8 * varying / _BLOCK + 1e-6 * power
    state["agreeing"] = state["agreeing"] + 1 if stays and squared(error) > 2 * varying else 0
    state["last_error"] = error
    variance = state["variance"] + _WANDER * noise
    if state["agreeing"] >= _JUMP_BLOCKS:
        variance = max(variance, squared(error))
    gain = variance / (variance + noise)
    state["dc"] += error * gain
    state["variance"] = gain * noise
    needed = _EVIDENT if state["removed"] == 0 else _DOUBTFUL
    state["removed"] = state["dc"] if squared(state["dc"]) > needed * state["variance"] else 0j
