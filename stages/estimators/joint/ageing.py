"""How much one symbol says of a moving channel at another. Times are in symbols.

`Ageing` is for a Doppler shift that is given, and `NoticedAgeing` for the motion that each lane shows.
A memory follows from the drift in one symbol. Its bounds are counts of rows in a fit, and stand for no time.

Both weigh `times`: the pending symbols of a fit, and then the last symbol in the settled sums, which count
as that old. `now` is the symbol that the fit is for, by lane or for all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.estimators.base import Estimate, Setting
from streamrx.stages.estimators.compiled import Rows, row_of
from streamrx.stages.estimators.motion import MotionMeter, drift_variance

# The share of a per-tone error that is typically left after smoothing. Drift is smooth, so all of it is left.
_SMOOTHING_GAIN = 0.2
_LONGEST_MEMORY = 1e6
# In memories. Relevance stops falling here, so that sums do not become denormal.
OLDEST = 20.0
# A lane is slow if its memory is at least this many symbols, and this share of those that are pending.
_SLOW_MEMORY, _SLOW_SHARE = 3.0, 0.25


@simd.shared
def best_memory(drift_over_noise: Any) -> Any:
    """A memory of M symbols lags by M, which costs M^2 times one symbol's drift, and leaves an error of
    N0 / 2M. So the best M goes as the cube root of noise over drift.
    """
    return np.cbrt(_SMOOTHING_GAIN / np.maximum(4 * drift_over_noise, _LONGEST_MEMORY**-3))


class Ageing(simd.Struct):
    """Exponential forgetting, with a memory for each lane that balances noise against drift."""

    drift: simd.Floats2
    """(antennas, cells)."""
    lengths: simd.Indices1
    memory: simd.Doubles1

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        self.drift = drift_variance(preamble, setting)
        by_antenna = (
            (self.drift / preamble.noise).reshape(len(self.drift), -1, setting.mode.tones).mean(axis=-1)
        )
        # numpy would sum one lane's antennas in another order than several lanes'.
        drift_over_noise = sum(by_antenna.astype(np.float64)) / len(by_antenna)
        # It takes as many symbols as streams to tell the streams apart.
        self.memory = np.maximum(best_memory(drift_over_noise), setting.mode.streams)
        self.lengths = setting.symbols_by_lane(len(self.memory))

    @simd.method
    def weigh(self, times: simd.Indices1, now: simd.Indices1, relevance: simd.OutFloats2) -> None:
        tones = relevance.shape[1] // len(self.memory)
        for row in range(len(times)):
            for lane in range(len(self.memory)):
                factor = _fading(now[lane % len(now)] - times[row], self.memory[lane])
                for cell in range(lane * tones, (lane + 1) * tones):
                    relevance[row, cell] = factor

    @simd.method
    def add_lag(self, times: simd.Indices1, now: int, variance: simd.OutFloats3) -> None:
        """Add the variance by which a fit to the training and to these lags the channel."""
        (antennas, streams, cells), drift, settled = variance.shape, self.drift, times[-1] + 1
        tones, span = cells // len(self.memory), settled + streams
        for lane, memory in enumerate(self.memory):
            mass = _fading(now - times[-1], memory) * min(memory, span)
            moment = mass * (now - settled + min(memory, span / 2))
            for symbol in times[:-1]:
                weight = _fading(now - symbol, memory) * (symbol < self.lengths[lane])
                mass, moment = mass + weight, moment + weight * (now - symbol)
            for antenna, stream in np.ndindex(antennas, streams):
                for cell in range(lane * tones, (lane + 1) * tones):
                    variance[antenna, stream, cell] += drift[antenna, cell] * np.float32((moment / mass) ** 2)


class NoticedAgeing(simd.Struct):
    """As `Ageing`, for the lanes that move. In the others every relevance is exactly 1.

    In a slow lane only the settled sums fade, which takes no time. In a fast one each demapper needs a fit.

    The memory may change at any time, so it keeps count of what the settled sums hold: their mass, in clean
    symbols, and the time at their centre. They never fade to less than the training was worth, so that a run
    of erased symbols leaves an old estimate and not none.
    """

    meter: MotionMeter
    first_stage: int
    streams: int
    tones: int
    slow_memory: float
    any_moves: bool
    fast_lanes: int
    fast: simd.OutIndices1
    """The first so many are the lanes that move too fast for all demappers to share one fit."""
    fast_blocks: int
    blocks: simd.OutIndices1
    """Likewise, the blocks that hold their cells."""
    worth: simd.OutFloats2
    """A ring by symbol. Like the rest, it has a value for each lane."""
    snr: simd.Doubles1
    memory: simd.OutDoubles1
    mass: simd.OutDoubles1
    centre: simd.OutDoubles1
    fast_memory: simd.OutDoubles1
    fit_mass: simd.OutDoubles1
    fit_centre: simd.OutDoubles1
    """The last two are those of the latest fit that was weighed."""

    def __init__(self, preamble: Estimate, setting: Setting, feeding: Sequence[int], depth: int) -> None:
        self.meter = meter = MotionMeter(preamble, setting, feeding)
        self.first_stage, self.streams, self.tones = feeding[0], setting.mode.streams, setting.mode.tones
        self.slow_memory, lanes = max(_SLOW_MEMORY, depth * _SLOW_SHARE), len(meter.drift)
        # numpy would sum one lane's antennas in another order than several lanes'.
        self.snr = np.asarray(sum(meter.snr.astype(np.float64)) / len(meter.snr))
        self.worth = np.zeros((depth, lanes), np.float32)
        self.memory, self.fast_memory, self.fit_mass, self.fit_centre = np.full((4, lanes), np.inf)
        self.mass, self.centre = np.full(lanes, float(self.streams)), np.full(lanes, -(self.streams + 1) / 2)
        self.fast, self.blocks = (
            np.empty(lanes, np.int32),
            np.empty(lanes * self.tones // simd.WIDTH + 1, np.int32),
        )

    @simd.method
    def update(
        self, rows: Rows, channel: simd.Complexes3, variance: simd.Floats3, noise: simd.Floats2
    ) -> bool:
        """As `MotionMeter.update`."""
        if rows.stages[0] == self.first_stage:
            _, mean, doubt = row_of(rows, 0)
            _appraise(mean, doubt, self.worth[rows.symbols[0] % len(self.worth)])
        if not self.meter.update(rows, channel, variance, noise):
            return False
        self.any_moves, self.fast_lanes, self.fast_blocks, block = False, 0, 0, 0
        for lane, drift in enumerate(self.meter.drift):
            memory = best_memory(drift * self.snr[lane]) if drift > 0 else np.inf
            self.any_moves |= drift > 0
            # It takes as many symbols as streams to tell the streams apart.
            self.memory[lane], self.fast_memory[lane] = max(memory, self.streams), np.inf
            if memory < self.slow_memory:
                self.fast_memory[lane], self.fast[self.fast_lanes] = self.memory[lane], lane
                self.fast_lanes += 1
                block = max(block, lane * self.tones // simd.WIDTH)
                while block * simd.WIDTH < (lane + 1) * self.tones:
                    self.blocks[self.fast_blocks] = block
                    self.fast_blocks, block = self.fast_blocks + 1, block + 1
        return True

    @simd.method
    def weigh(
        self, times: simd.Indices1, now: simd.Indices1, settles: bool, relevance: simd.OutFloats2
    ) -> None:
        """It writes a relevance only if any lane moves. If the one symbol `settles`, it joins the sums."""
        memory, mass, centre = self.fast_memory, self.fit_mass, self.fit_centre
        if settles:
            memory, mass, centre = self.memory, self.mass, self.centre
        rows, tones, worth = len(times), self.tones * self.any_moves, self.worth
        factors, masses = np.empty(rows), np.empty(rows)
        for lane in range(len(memory)):
            total = moment = 0.0
            for row in range(rows):
                factors[row] = _fading(now[lane % len(now)] - times[row], memory[lane])
                if row < rows - 1:
                    masses[row] = worth[times[row] % len(worth), lane]
                else:
                    # Sums from before the motion was noticed hold more than this memory would have kept.
                    masses[row] = self.mass[lane]
                    factors[row] *= min((memory[lane] + 1) / masses[row], 1.0)
                total += factors[row] * masses[row]
            boost, total = max(self.streams / total, 1.0), 0.0
            for row in range(rows):
                factor = min(factors[row] * boost, 1.0)
                total += factor * masses[row]
                moment += factor * masses[row] * (times[row] if row < rows - 1 else self.centre[lane])
                for cell in range(lane * tones, (lane + 1) * tones):
                    relevance[row, cell] = factor
            mass[lane], centre[lane] = total, moment / total

    @simd.method
    def add_lag(self, now: int, variance: simd.OutFloats3) -> None:
        """In the fast lanes, add the variance by which the latest fit that was weighed lags the channel."""
        for lane in self.fast[: self.fast_lanes]:
            lag = np.float32(self.meter.drift[lane] * (now - self.fit_centre[lane]) ** 2)
            for antenna, stream in np.ndindex(variance.shape[:2]):
                for cell in range(lane * self.tones, (lane + 1) * self.tones):
                    variance[antenna, stream, cell] += self.meter.link_power[antenna, lane] * lag


@simd.inlined
def _appraise(mean: Complexes, variance: Floats, worth: Floats) -> None:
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
