"""The paper's Kalman estimator with punctured innovations: its equations (22) to (25)."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.estimators.base import OUTLIER, Estimate, Estimator, Feedback, Setting, Traits
from streamrx.stages.estimators.hindsight import Hindsight
from streamrx.stages.estimators.motion import MotionMeter, drift_variance
from streamrx.stages.limits import MAX_STREAMS
from streamrx.stages.numbering import STAGES_AN_ITERATION, all_stages

# Demapper-2 and decoder-2 are the first to report on a symbol, so they have nothing to correlate with.
_FIRST_PUNCTURED_STAGE = 2 * STAGES_AN_ITERATION
# Drift grows with the square of time and a random walk in proportion; they meet after this many symbols.
# That is about as many as the filter averages: a count, whatever a symbol's length.
_DRIFT_HORIZON = 16

_new_vector = simd.registers((MAX_STREAMS,), np.complex64, simd.WIDTH)
_new_matrix = simd.registers((MAX_STREAMS, MAX_STREAMS), np.complex64, simd.WIDTH)
_new_powers = simd.registers((MAX_STREAMS,), np.float32, simd.WIDTH)


class _Rows(NamedTuple):
    """A tick's `Feedback`, stacked. A slot is where a symbol's innovations are kept."""

    stages: Indices
    slots: Indices
    received: Complexes
    mean: Complexes
    variance: Floats


class _Limits(NamedTuple):
    noise: Floats
    slack: Floats
    lowest: float
    highest: float


class _State(NamedTuple):
    channel: Complexes
    covariance: Complexes
    variance: Floats


class PuncturedEstimator(Estimator):
    """One filter for each antenna and cell. P starts as the true error variance of the preamble estimate.

    The paper's channel stands still. Under Doppler it is taken as a random walk, so P grows each tick.
    The walk's step follows from the shift that is given, or from the motion that is noticed in each lane.
    """

    traits = Traits(("pipelined",), shares_lengths=True)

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
                newest = self.setting.within_frames(max(self._hindsight.newest, feedback[0].symbol))
                feedback = [_aged(row, newest, self._process_noise / noise) for row in feedback]
        covariance = np.empty_like(self.covariance)
        stages, symbols, received, means, variances = zip(*feedback, strict=True)
        _update(
            np.array(stages, np.int32),
            np.array([symbol % len(self._innovations) for symbol in symbols], np.int32),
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


def _aged(row: Feedback, newest: Indices, step_over_noise: Floats) -> Feedback:
    """Scaled down, as the drift from its symbol to each lane's `newest` adds to its noise."""
    age = (newest - row.symbol).astype(np.float32).repeat(row.mean.shape[1] // len(newest))
    drift = len(row.mean) * age**2 / _DRIFT_HORIZON * step_over_noise.max(axis=0)
    share = 1 / (1 + drift)
    factor = np.sqrt(share)
    return row._replace(received=row.received * factor, mean=row.mean * factor, variance=row.variance * share)


@simd.inlined
def _innovation(received: simd.Vector, means: simd.Vectors, h: simd.Vectors, streams: int) -> simd.Vector:
    """z - h s: the residual of one row."""
    for i in range(streams):
        received -= means[i] * h[i]
    return received


@simd.inlined
def _survives_puncturing(
    innovation: simd.Vector, earlier: simd.Vector, lowest: simd.Vector, highest: simd.Vector
) -> simd.Vector:
    """|beta| <= c N0, with beta = Re(x conj(earlier)): the paper's equations (9) and (10).

    `earlier` is this symbol's innovation x, one iteration before.
    """
    beta = simd.inner(innovation, earlier)
    return max(lowest - beta, beta - highest) <= 0


@simd.inlined
def _observe(
    received: simd.Vector,
    means: simd.Vectors,
    noise: simd.Vector,
    kept: simd.Vector,
    h: simd.Vectors,
    p: simd.Vectors,
    streams: int,
) -> None:
    """The Kalman step for one row. Q + N0 I is diagonal, so rows can go one by one.

    With the gain A = P s* / (s^T P s* + noise), h gains A (z - h s), and P loses A s^T P.
    """
    gain, spread = _new_vector(), noise
    for i in range(streams):
        direction = simd.filled(0j)
        for j in range(streams):
            direction += p[i, j] * simd.conjugate(means[j])
        gain[i] = direction
        spread += simd.inner(simd.conjugate(means[i]), direction)
    weight, error = simd.where(kept, 1 / spread, 0.0), _innovation(received, means, h, streams)
    for i in range(streams):
        weighted = gain[i] * weight
        h[i] += weighted * error
        for j in range(streams):
            p[i, j] -= weighted * simd.conjugate(gain[j])


@simd.inlined
def _prefetch_state(state: _State, start: int, antenna: int) -> None:
    simd.prefetch(simd.columns(state.channel, start)[antenna])
    simd.prefetch(simd.columns(state.covariance, start)[antenna])


@simd.inlined
def _filter(
    rows: _Rows, limits: _Limits, old: _State, innovations: Complexes, new: _State, streams: int
) -> None:
    """One tick of every antenna's and cell's filter."""
    antennas, _, cells = old.channel.shape
    before, h, means, p, link_power = (
        _new_vector(),
        _new_vector(),
        _new_vector(),
        _new_matrix(),
        _new_powers(),
    )
    for block in range(simd.block_count(cells)):
        start = simd.block_start(block, cells)
        history = simd.columns(innovations, start)
        for antenna in range(antennas):
            floor, slack = (
                simd.columns(limits.noise, start)[antenna],
                simd.columns(limits.slack, start)[antenna],
            )
            _prefetch_state(old, start, antenna)
            _prefetch_state(new, start, antenna)
            for i in range(streams):
                before[i] = h[i] = simd.columns(old.channel, start)[antenna, i]
                for j in range(streams):
                    p[i, j] = simd.columns(old.covariance, start)[antenna, i, j]
                link_power[i] = p[i, i].real + simd.power(h[i])
            for row in range(len(rows.stages)):
                stage, slot = np.uint64(rows.stages[row]), np.uint64(rows.slots[row])
                # These come from beyond the cache. Asking for all of them at once would stall as well.
                if antenna == 0:
                    simd.prefetch(simd.columns(rows.received, start)[row])
                    simd.prefetch(simd.columns(rows.mean, start)[row])
                if antenna == antennas - 1:
                    simd.prefetch(simd.columns(rows.variance, start)[row])
                    simd.prefetch(history[slot, stage])
                    simd.prefetch(history[slot, max(rows.stages[row] - STAGES_AN_ITERATION, 0)])
                z, disturbance = simd.columns(rows.received, start)[row, antenna], floor
                for i in range(streams):
                    means[i] = simd.columns(rows.mean, start)[row, i]
                    disturbance += (
                        link_power[i] * simd.columns(rows.variance, start)[row, i]
                    )  # The paper's Q.
                innovation = history[slot, stage, antenna] = _innovation(z, means, before, streams)
                earlier = simd.filled(0j)
                if stage >= _FIRST_PUNCTURED_STAGE:
                    earlier = history[slot, stage - np.uint64(STAGES_AN_ITERATION), antenna]
                kept = _survives_puncturing(
                    innovation, earlier, floor * limits.lowest, floor * limits.highest
                )
                outlying = (simd.power(innovation) - slack) * (1 / OUTLIER)
                _observe(z, means, max(disturbance, outlying), kept, h, p, streams)
            for i in range(streams):
                simd.columns(new.channel, start)[antenna, i] = h[i]
                simd.columns(new.variance, start)[antenna, i] = max(p[i, i].real, 0.0)
                for j in range(streams):
                    simd.columns(new.covariance, start)[antenna, i, j] = p[i, j]


@simd.kernel
def _update(
    stages: simd.Indices1,
    slots: simd.Indices1,
    received: simd.Complexes3,
    mean: simd.Complexes3,
    variance: simd.Floats3,
    noise: simd.Floats2,
    slack: simd.Floats2,
    lowest: float,
    highest: float,
    channel: simd.Complexes3,
    covariance: simd.Complexes4,
    innovations: simd.OutComplexes4,
    new_channel: simd.OutComplexes3,
    new_covariance: simd.OutComplexes4,
    new_variance: simd.OutFloats3,
) -> None:
    rows, limits = _Rows(stages, slots, received, mean, variance), _Limits(noise, slack, lowest, highest)
    old, new = _State(channel, covariance, new_variance), _State(new_channel, new_covariance, new_variance)
    if channel.shape[1] == 2:  # As a constant, it keeps the whole filter in registers.
        _filter(rows, limits, old, innovations, new, 2)
    else:
        _filter(rows, limits, old, innovations, new, channel.shape[1])
