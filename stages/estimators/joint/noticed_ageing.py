"""Ageing at the rate that each lane is seen to move. Times are in symbols."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.estimators.base import Estimate, Feedback, Setting
from streamrx.stages.estimators.joint.ageing import OLDEST, best_memory
from streamrx.stages.estimators.joint.least_squares import blocks_of
from streamrx.stages.estimators.motion import MotionMeter, sum_of
from streamrx.stages.simd.kernel import (
    Complexes2,
    Floats,
    Floats2,
    Indices1,
    OutFloats1,
    OutFloats2,
    inlined,
    kernel,
    reads,
    writes,
)
from streamrx.stages.simd.vectors import WIDTH, columns, filled, power

_Doubles1 = Annotated[NDArray[np.float64], reads(np.float64, 1)]
_OutDoubles1 = Annotated[NDArray[np.float64], writes(np.float64, 1)]


class NoticedAgeing:
    """As `Ageing`, for the lanes that move. In the others every relevance is exactly 1.

    The memory may change at any time, so it keeps count of what the settled sums hold: their mass, in clean
    symbols, and the time at their centre. They never fade to less than the training was worth, so that a run
    of erased symbols leaves an old estimate and not none.
    """

    def __init__(self, preamble: Estimate, setting: Setting, feeding: Sequence[int], depth: int) -> None:
        self._meter = MotionMeter(preamble, setting, feeding)
        self._first_stage, self._streams = feeding[0], setting.mode.streams
        self._tones, lanes = setting.mode.tones, len(self._meter.drift)
        # numpy would sum one lane's antennas in another order than several lanes'.
        self._snr = sum(self._meter.snr.astype(np.float64)) / len(self._meter.snr)
        self._worth = np.zeros((depth, lanes), np.float32)
        self._mass = np.full(lanes, float(self._streams))
        self._centre = np.full(lanes, -(self._streams + 1) / 2)
        self._memory = np.full(lanes, np.inf)
        self.moving = np.empty(0, np.int32)
        """The lanes in which motion is noticed."""
        self.blocks = self.moving
        """The blocks that hold their cells."""

    def update(self, feedback: Sequence[Feedback], estimate: Estimate) -> None:
        if (newest := feedback[0]).stage == self._first_stage:
            _appraise(newest.mean, newest.variance, self._worth[newest.symbol % len(self._worth)])
        if self._meter.update(feedback, estimate):
            drift = self._meter.drift
            self.moving = np.flatnonzero(drift).astype(np.int32)
            self.blocks = blocks_of(self.moving, self._tones)
            self._memory = np.where(drift > 0, best_memory(drift * self._snr, self._streams), np.inf)

    def settle(self, symbol: int) -> Floats | None:
        """Count a symbol into the sums. Returns the relevance (2, cells) of it and of them, unless all 1."""
        relevance = self._weigh(symbol, [symbol], symbol, self._mass, self._centre)
        return relevance if len(self.moving) else None

    def relevance(self, settled: int, symbols: Sequence[int], now: int) -> tuple[Floats, Floats]:
        """For an estimate at `now` from `symbols` and the sums of the first `settled`.

        Returns:
            The factors (symbols + 1, cells) on their weights, and the variance (antennas, 1, moving lanes,
            1) by which the estimate lags the channel.
        """
        centre = np.empty_like(self._centre)
        relevance = self._weigh(settled, symbols, now, np.empty_like(self._mass), centre)
        lag = self._meter.link_power * (self._meter.drift * (now - centre) ** 2).astype(np.float32)
        return relevance, lag[:, None, self.moving, None]

    def _weigh(
        self,
        settled: int,
        symbols: Sequence[int],
        now: int,
        mass: NDArray[np.float64],
        centre: NDArray[np.float64],
    ) -> Floats:
        cells = len(mass) * self._tones if len(self.moving) else 0
        relevance = np.empty((len(symbols) + 1, cells), np.float32)
        times = np.array([*symbols, settled - 1], np.int32)
        state = self._memory, self._worth, self._mass, self._centre
        _weigh(times, now, float(self._streams), *state, relevance, mass, centre)
        return relevance


@kernel
def _appraise(mean: Complexes2, variance: Floats2, worth: OutFloats1) -> None:
    """Each lane's mean symbol energy, which is about 1 unless the row has been scaled down for its noise."""
    streams, tones = len(mean), mean.shape[1] // len(worth)
    for lane in range(len(worth)):
        energies = filled(0.0)
        for i, block in np.ndindex(streams, tones // WIDTH):
            start = lane * tones + block * WIDTH
            energies += power(columns(mean, start)[i]) + columns(variance, start)[i]
        worth[lane] = sum_of(energies) / (streams * (tones // WIDTH) * WIDTH)


@inlined
def _fading(age: int, memory: float) -> float:
    return float(np.exp(-min(abs(age) / memory, OLDEST))) if memory < np.inf else 1.0


@kernel
def _weigh(
    times: Indices1,
    now: int,
    least_mass: float,
    memory: _Doubles1,
    worth: Floats2,
    settled_mass: _Doubles1,
    settled_centre: _Doubles1,
    relevance: OutFloats2,
    mass: _OutDoubles1,
    centre: _OutDoubles1,
) -> None:
    """The last of `times` is that of the sums. The new mass and centre may take the place of the old."""
    rows, tones = len(times), relevance.shape[1] // len(memory)
    factors, masses = np.empty(rows), np.empty(rows)
    for lane in range(len(memory)):
        total = moment = 0.0
        for row in range(rows):
            factors[row] = _fading(now - times[row], memory[lane])
            if row < rows - 1:
                masses[row] = worth[times[row] % len(worth), lane]
            else:
                # Sums from before the motion was noticed hold more than this memory would have kept.
                masses[row] = settled_mass[lane]
                factors[row] *= min((memory[lane] + 1) / masses[row], 1.0)
            total += factors[row] * masses[row]
        boost, total = max(least_mass / total, 1.0), 0.0
        for row in range(rows):
            factor = min(factors[row] * boost, 1.0)
            total += factor * masses[row]
            moment += factor * masses[row] * (times[row] if row < rows - 1 else settled_centre[lane])
            for cell in range(lane * tones, (lane + 1) * tones):
                relevance[row, cell] = factor
        mass[lane], centre[lane] = total, moment / total
