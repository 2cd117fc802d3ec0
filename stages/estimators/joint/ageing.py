"""How much one symbol says of a moving channel at another. Times are in symbols.

`Ageing` is for a Doppler shift that is given, and `NoticedAgeing` for the motion that each lane shows.
A memory follows from the drift in one symbol. Its bounds are counts of rows in a fit, and stand for no time.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Floats, Indices
from streamrx.stages.estimators.base import Estimate, Feedback, Setting
from streamrx.stages.estimators.joint.least_squares import blocks_of
from streamrx.stages.estimators.motion import MotionMeter, drift_variance

# The share of a per-tone error that is typically left after smoothing. Drift is smooth, so all of it is left.
_SMOOTHING_GAIN = 0.2
_LONGEST_MEMORY = 1e6
# In memories. Relevance stops falling here, so that sums do not become denormal.
OLDEST = 20.0
# A lane is slow if its memory is at least this many symbols, and this share of those that are pending.
_SLOW_MEMORY, _SLOW_SHARE = 3.0, 0.25

_Doubles1 = Annotated[NDArray[np.float64], simd.reads(np.float64, 1)]
_OutDoubles1 = Annotated[NDArray[np.float64], simd.writes(np.float64, 1)]


def best_memory(drift_over_noise: ArrayLike) -> NDArray[np.float64]:
    """A memory of M symbols lags by M, which costs M^2 times one symbol's drift, and leaves an error of
    N0 / 2M. So the best M goes as the cube root of noise over drift.
    """
    cube = _SMOOTHING_GAIN / np.maximum(4 * np.asarray(drift_over_noise), _LONGEST_MEMORY**-3)
    return np.asarray(np.cbrt(cube))


class Ageing:
    """Exponential forgetting, with a memory for each lane that balances noise against drift."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        self._tones, self._streams = setting.mode.tones, setting.mode.streams
        self._drift, self._lengths = drift_variance(preamble, setting), setting.symbols_by_lane(1)
        by_antenna = (self._drift / preamble.noise).reshape(len(self._drift), -1, self._tones).mean(axis=-1)
        # numpy would sum one lane's antennas in another order than several lanes'.
        drift_over_noise = sum(by_antenna.astype(np.float64)) / len(by_antenna)
        # It takes as many symbols as streams to tell the streams apart.
        self._memory = np.maximum(best_memory(drift_over_noise), self._streams)

    def relevance(self, symbols: Sequence[int], now: Indices) -> Floats:
        """The factor (symbols, cells) on each symbol's weight in an estimate for each lane's `now`."""
        return self._on_cells(self._fading(symbols, now))

    def drift(self, settled: int, symbols: Sequence[int], now: int) -> Floats:
        """The variance (antennas, 1, cells) by which an estimate lags the channel at `now`.

        The estimate rests on the training, the first `settled` symbols and `symbols`.
        """
        *weights, newest_settled = self._fading([*symbols, settled - 1], now)
        span = settled + self._streams
        mass = newest_settled * np.minimum(self._memory, span)
        moment = mass * (now - settled + np.minimum(self._memory, span / 2))
        for symbol, fading in zip(symbols, weights, strict=True):
            weight = fading * (symbol < self._lengths)
            mass, moment = mass + weight, moment + weight * (now - symbol)
        return self._drift[:, None] * self._on_cells((moment / mass) ** 2)

    def _fading(self, symbols: Sequence[int], now: int | Indices) -> NDArray[np.float64]:
        ages = np.abs(now - np.array(symbols)[:, None]) / self._memory
        return np.asarray(np.exp(-np.minimum(ages, OLDEST)))

    def _on_cells(self, lanes: NDArray[np.float64]) -> Floats:
        return lanes.astype(np.float32).repeat(self._tones, axis=-1)


class NoticedAgeing:
    """As `Ageing`, for the lanes that move. In the others every relevance is exactly 1.

    In a slow lane only the settled sums fade, which takes no time. In a fast one each demapper needs a fit.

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
        self._memory = self._fast_memory = np.full(lanes, np.inf)
        self._slow_memory = max(_SLOW_MEMORY, depth * _SLOW_SHARE)
        self._any_moves = False
        self.fast = np.empty(0, np.int32)
        """The lanes that move too fast for all demappers to share one fit."""
        self.blocks = self.fast
        """The blocks that hold their cells."""

    @property
    def moving(self) -> NDArray[np.bool_]:
        """By cell."""
        return (self._meter.drift > 0).repeat(self._tones)

    def update(self, feedback: Sequence[Feedback], estimate: Estimate) -> bool:
        """Returns whether the motion that it believes in has changed."""
        if (newest := feedback[0]).stage == self._first_stage:
            _appraise(newest.mean, newest.variance, self._worth[newest.symbol % len(self._worth)])
        if not self._meter.update(feedback, estimate):
            return False
        drift = self._meter.drift
        self._any_moves = bool(drift.any())
        memory = np.where(drift > 0, best_memory(drift * self._snr), np.inf)
        # It takes as many symbols as streams to tell the streams apart.
        self._memory, is_fast = np.maximum(memory, self._streams), memory < self._slow_memory
        self._fast_memory = np.where(is_fast, self._memory, np.inf)
        self.fast = np.flatnonzero(is_fast).astype(np.int32)
        self.blocks = blocks_of(self.fast, self._tones)
        return True

    def settle(self, symbol: int) -> Floats | None:
        """Count a symbol into the sums. Returns the relevance (2, cells) of it and of them, unless all 1."""
        now = np.array([symbol], np.int32)
        relevance = self._weigh([symbol, symbol - 1], now, self._memory, self._mass, self._centre)
        return relevance if self._any_moves else None

    def relevance(self, settled: int, symbols: Sequence[int], now: Indices) -> tuple[Floats, Floats]:
        """For an estimate at each lane's `now`, from `symbols` and the sums of the first `settled`.

        Returns:
            The factors (symbols + 1, cells) on their weights, and the variance (antennas, 1, fast lanes,
            1) by which the estimate lags the channel.
        """
        centre = np.empty_like(self._centre)
        relevance = self._weigh(
            [*symbols, settled - 1], now, self._fast_memory, np.empty_like(centre), centre
        )
        lag = self._meter.link_power * (self._meter.drift * (now - centre) ** 2).astype(np.float32)
        return relevance, lag[:, None, self.fast, None]

    def _weigh(
        self,
        times: Sequence[int],
        now: Indices,
        memory: NDArray[np.float64],
        mass: NDArray[np.float64],
        centre: NDArray[np.float64],
    ) -> Floats:
        cells = len(mass) * self._tones if self._any_moves else 0
        relevance = np.empty((len(times), cells), np.float32)
        state = memory, self._worth, self._mass, self._centre
        _weigh(np.array(times, np.int32), now, float(self._streams), *state, relevance, mass, centre)
        return relevance


@simd.kernel
def _appraise(mean: simd.Complexes2, variance: simd.Floats2, worth: simd.OutFloats1) -> None:
    """Each lane's mean symbol energy, which is about 1 unless the row has been scaled down for its noise."""
    streams, tones = len(mean), mean.shape[1] // len(worth)
    for lane in range(len(worth)):
        energies = simd.filled(0.0)
        for i, block in np.ndindex(streams, tones // simd.WIDTH):
            start = lane * tones + block * simd.WIDTH
            energies += simd.power(simd.columns(mean, start)[i]) + simd.columns(variance, start)[i]
        worth[lane] = simd.sum_of(energies) / (streams * (tones // simd.WIDTH) * simd.WIDTH)


@simd.inlined
def _fading(age: int, memory: float) -> float:
    return float(np.exp(-min(abs(age) / memory, OLDEST))) if memory < np.inf else 1.0


@simd.kernel
def _weigh(
    times: simd.Indices1,
    now: simd.Indices1,
    least_mass: float,
    memory: _Doubles1,
    worth: simd.Floats2,
    settled_mass: _Doubles1,
    settled_centre: _Doubles1,
    relevance: simd.OutFloats2,
    mass: _OutDoubles1,
    centre: _OutDoubles1,
) -> None:
    """The last of `times` is that of the sums. The new mass and centre may take the place of the old."""
    rows, tones = len(times), relevance.shape[1] // len(memory)
    factors, masses = np.empty(rows), np.empty(rows)
    for lane in range(len(memory)):
        total = moment = 0.0
        for row in range(rows):
            factors[row] = _fading(now[lane % len(now)] - times[row], memory[lane])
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
