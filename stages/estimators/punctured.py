"""The paper's Kalman estimator with punctured innovations (`eq:MESTI` to `eq:hest`)."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from streamrx.stages.estimators.base import OUTLIER, Estimate, Estimator, Feedback, Setting, Traits
from streamrx.stages.estimators.drift import drift_variance
from streamrx.stages.estimators.hindsight import Hindsight
from streamrx.stages.estimators.motion import MotionMeter
from streamrx.stages.schedule import STAGES_AN_ITERATION, all_stages
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes3,
    Complexes4,
    Floats,
    Floats2,
    Floats3,
    Indices1,
    OutComplexes3,
    OutComplexes4,
    OutFloats3,
    inlined,
    kernel,
)
from streamrx.stages.simd.vectors import (
    Vector,
    Vectors,
    block_count,
    block_start,
    columns,
    conjugate,
    filled,
    inner,
    power,
    scratch,
    where,
)

# Demapper-2 and decoder-2 are the first to report on a symbol, so they have nothing to correlate with.
_FIRST_PUNCTURED_STAGE = 2 * STAGES_AN_ITERATION
# Drift grows with the square of time and a random walk in proportion; they meet after this many symbols.
_DRIFT_HORIZON = 16
# One filter's rows wait for each other, so the filters of this many blocks take each row in turn.
_TILE = 8


class PuncturedEstimator(Estimator):
    """One filter for each antenna and cell. P starts as the true error variance of the preamble estimate.

    The paper's channel stands still. Under Doppler it is taken as a random walk, so P grows each tick.
    The walk's step follows from the shift that is given, or from the motion that is noticed in each lane.
    """

    traits = Traits(("pipelined",))

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        antennas, streams, cells = preamble.channel.shape
        self._estimate = preamble
        self.covariance = np.zeros((antennas, streams, streams, cells), np.complex64)
        """P: (antennas, streams, streams, cells)."""
        self.covariance[:, range(streams), range(streams)] = preamble.variance
        # A symbol's innovation must last until the same kind of stage reports on it, one iteration later.
        depth = setting.ticks_an_iteration + 1
        stages = len(all_stages(setting.iterations))
        self._innovations = np.zeros((depth, stages, antennas, cells), np.complex64)
        self.limits = -setting.threshold, setting.threshold
        """The range of beta / N0 that survives puncturing."""
        self._process_noise = (
            _DRIFT_HORIZON * drift_variance(preamble, setting) if setting.doppler_hz else None
        )
        self._hindsight = Hindsight(preamble, setting)
        feeding = self.feeding_stages(setting.iterations)
        self._meter = MotionMeter(preamble, setting, feeding) if setting.notice_motion and feeding else None
        self._recent = deque([preamble], maxlen=depth - 1)
        self._slack = np.full_like(preamble.noise, np.inf)
        """The power of an innovation that motion may explain. Where it is finite, outliers count for less."""

    def update(self, feedback: Sequence[Feedback]) -> None:
        if not feedback:
            return
        channel, variance, noise = self._estimate
        updated = Estimate(np.empty_like(channel), np.empty_like(variance), noise)
        if self._meter:
            self._notice_motion(self._meter, feedback)
        if self._process_noise is not None:
            self._widen(self._process_noise)
            if self._hindsight.is_needed:
                newest = max(self._hindsight.newest, feedback[0].symbol)
                feedback = [_aged(row, newest, self._process_noise / noise) for row in feedback]
        covariance = np.empty_like(self.covariance)
        stages, symbols, received, means, variances = zip(*feedback, strict=True)
        _update(
            np.array(stages, np.int32),
            np.array(symbols, np.int32) % len(self._innovations),
            np.array(received),
            np.array(means),
            np.array(variances),
            noise,
            self._slack,
            *self.limits,
            channel,
            self.covariance,
            self._innovations,
            updated.channel,
            covariance,
            updated.variance,
        )
        self._estimate, self.covariance = updated, covariance
        self._hindsight.note(symbols[0], updated)

    def estimate(self, symbol: int) -> Estimate:
        return self._hindsight.at(symbol, self._estimate)

    def innovation(self, row: Feedback) -> Complexes:
        """x (antennas, cells) of a row of the last update, punctured or not."""
        return np.array(self._innovations[row.symbol % len(self._innovations), row.stage])

    def _notice_motion(self, meter: MotionMeter, feedback: Sequence[Feedback]) -> None:
        self._recent.append(self._estimate)
        # A demapper reports on a symbol before its decoder does. An estimate since then has fitted its noise.
        if meter.update(feedback, self._recent[0]):
            before = 0 if self._process_noise is None else self._process_noise
            step = (_DRIFT_HORIZON * meter.drift * meter.link_power).repeat(self.setting.mode.tones, axis=1)
            # The channel was moving before it was noticed.
            self._widen(_DRIFT_HORIZON * np.maximum(step - before, 0))
            self._process_noise = step if meter.drift.any() else None
            self._hindsight.set_moving(step.any(axis=0))
            # A filter that forgets quickly would lose the channel to one struck symbol.
            lag = OUTLIER * self.setting.mode.streams * _DRIFT_HORIZON * step
            self._slack = np.where(step > 0, lag, np.float32(np.inf))

    def _widen(self, variance: Floats) -> None:
        for stream in range(self.setting.mode.streams):
            self.covariance[:, stream, stream] += variance


def _aged(row: Feedback, newest: int, step_over_noise: Floats) -> Feedback:
    """Scaled down, as the channel's drift since its symbol adds to its noise."""
    drift = len(row.mean) * (newest - row.symbol) ** 2 / _DRIFT_HORIZON * step_over_noise.max(axis=0)
    share = 1 / (1 + drift)
    factor = np.sqrt(share)
    return row._replace(received=row.received * factor, mean=row.mean * factor, variance=row.variance * share)


@inlined
def _innovation(received: Vector, means: Vectors, row: int, h: Vectors, f: int) -> Vector:
    """`eq:yr`, for filter f."""
    for stream in range(h.shape[1]):
        received -= means[row, stream] * h[f, stream]
    return received


@inlined
def _decision_error_variance(variances: Vectors, row: int, link_power: Vectors, f: int) -> Vector:
    """One diagonal element of Q (`eq:Q`)."""
    total = filled(0.0)
    for stream in range(link_power.shape[1]):
        total += link_power[f, stream] * variances[row, stream]
    return total


@inlined
def _survives_puncturing(innovation: Vector, earlier: Vector, lowest: Vector, highest: Vector) -> Vector:
    """`eq:beta` and `eq:threshold`. `earlier` is this symbol's innovation, one iteration before."""
    beta = inner(innovation, earlier)
    return max(lowest - beta, beta - highest) <= 0


@inlined
def _observe(
    received: Vector,
    means: Vectors,
    row: int,
    noise: Vector,
    kept: Vector,
    h: Vectors,
    p: Vectors,
    f: int,
    gain: Vectors,
) -> None:
    """`eq:estA`, `eq:estP` and `eq:hest` for one row. Q + N0 I is diagonal, so rows can go one by one."""
    streams = h.shape[1]
    spread = noise
    for i in range(streams):
        direction = filled(0j)
        for j in range(streams):
            direction += p[f, i, j] * conjugate(means[row, j])
        gain[i] = direction
        spread += inner(conjugate(means[row, i]), direction)
    weight = where(kept, 1 / spread, 0.0)
    error = _innovation(received, means, row, h, f)
    for i in range(streams):
        weighted = gain[i] * weight
        h[f, i] += weighted * error
        for j in range(streams):
            p[f, i, j] -= weighted * conjugate(gain[j])


@kernel
def _update(
    stages: Indices1,
    slots: Indices1,
    received: Complexes3,
    mean: Complexes3,
    variance: Floats3,
    noise: Floats2,
    slack: Floats2,
    lowest: float,
    highest: float,
    channel: Complexes3,
    covariance: Complexes4,
    innovations: OutComplexes4,
    new_channel: OutComplexes3,
    new_covariance: OutComplexes4,
    new_variance: OutFloats3,
) -> None:
    antennas, streams, cells = channel.shape
    filters = _TILE * antennas
    before, h = scratch((filters, streams), np.complex64), scratch((filters, streams), np.complex64)
    p, link_power = (
        scratch((filters, streams, streams), np.complex64),
        scratch((filters, streams), np.float32),
    )
    gain = scratch((streams,), np.complex64)
    for first in range(0, block_count(cells), _TILE):
        blocks = min(_TILE, block_count(cells) - first)
        for block, antenna in np.ndindex(blocks, antennas):
            start, f = block_start(first + block, cells), block * antennas + antenna
            for i in range(streams):
                before[f, i] = h[f, i] = columns(channel, start)[antenna, i]
                for j in range(streams):
                    p[f, i, j] = columns(covariance, start)[antenna, i, j]
                link_power[f, i] = p[f, i, i].real + power(h[f, i])
        for row, block, antenna in np.ndindex(len(stages), blocks, antennas):
            start, f, stage = block_start(first + block, cells), block * antennas + antenna, stages[row]
            z, means = columns(received, start)[row, antenna], columns(mean, start)
            floor = columns(noise, start)[antenna]
            history = columns(innovations, start)
            innovation = history[slots[row], stage, antenna] = _innovation(z, means, row, before, f)
            earlier = filled(0j)
            if stage >= _FIRST_PUNCTURED_STAGE:
                earlier = history[slots[row], stage - STAGES_AN_ITERATION, antenna]
            kept = _survives_puncturing(innovation, earlier, floor * lowest, floor * highest)
            disturbance = floor + _decision_error_variance(columns(variance, start), row, link_power, f)
            outlying = (power(innovation) - columns(slack, start)[antenna]) * (1 / OUTLIER)
            _observe(z, means, row, max(disturbance, outlying), kept, h, p, f, gain)
        for block, antenna in np.ndindex(blocks, antennas):
            start, f = block_start(first + block, cells), block * antennas + antenna
            for i in range(streams):
                columns(new_channel, start)[antenna, i] = h[f, i]
                columns(new_variance, start)[antenna, i] = max(p[f, i, i].real, 0.0)
                for j in range(streams):
                    columns(new_covariance, start)[antenna, i, j] = p[f, i, j]
