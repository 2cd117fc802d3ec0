"""The paper's Kalman estimator with punctured innovations: its equations (22) to (25)."""

from typing import Annotated

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.estimators.base import OUTLIER, Estimate, Feedback, Setting, Traits
from streamrx.stages.estimators.compiled import COMMON, CompiledEstimator, Rows, own_row, row_of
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

_OutComplexes5 = Annotated[Complexes, simd.writes(np.complex64, 5)]


class PuncturedEstimator(CompiledEstimator):
    """One filter for each antenna and cell. P starts as the true error variance of the preamble estimate.

    The paper's channel stands still. Under Doppler it is taken as a random walk, so P grows each tick.
    The walk's step follows from the shift that is given, or from the motion that is noticed in each lane.
    """

    traits = Traits(("pipelined",), shares_lengths=True)

    lowest: float
    highest: float
    """The range of beta / N0 that survives puncturing."""
    updates: int
    channels: simd.OutComplexes4
    variances: simd.OutFloats4
    """Rings of the estimates after so many updates, which reach one iteration back."""
    covariances: _OutComplexes5
    """A ring of P: (2, antennas, streams, streams, cells)."""
    innovations: simd.OutComplexes4
    """A ring by symbol, then (stages, antennas, cells)."""
    is_moving: bool
    step: simd.OutFloats2
    """The variance of the walk's: (antennas, cells)."""
    slack: simd.OutFloats2
    """The power of an innovation that motion may explain. Where it is finite, outliers count for less."""
    meter: MotionMeter | None
    hindsight: Hindsight | None

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        antennas, streams, cells = shape = preamble.channel.shape
        self.lowest, self.highest = -setting.threshold, setting.threshold
        # A symbol's innovation must last until the same kind of stage reports on it, one iteration later.
        depth, stages = setting.ticks_an_iteration + 1, len(all_stages(setting.iterations))
        self.innovations = np.zeros((depth, stages, antennas, cells), np.complex64)
        self.channels = np.zeros((depth, *shape), np.complex64)
        self.variances = np.zeros((depth, *shape), np.float32)
        self.channels[0], self.variances[0] = preamble.channel, preamble.variance
        self.covariances = np.zeros((2, antennas, streams, streams, cells), np.complex64)
        for stream in range(streams):
            self.covariances[0, :, stream, stream] = preamble.variance[:, stream]
        self.step, self.slack = np.zeros_like(preamble.noise), np.full_like(preamble.noise, np.inf)
        if setting.doppler_hz:
            self.is_moving, self.step = True, _DRIFT_HORIZON * drift_variance(preamble, setting)
        if setting.notice_motion and (feeding := self.feeding_stages(setting.iterations)):
            self.meter = MotionMeter(preamble, setting, feeding)
        self.hindsight = Hindsight.if_of_use(preamble, setting)

    @simd.method
    def take(self, rows: Rows) -> None:
        if not rows.count:
            return
        depth, meter, hindsight = len(self.channels), self.meter, self.hindsight
        # A demapper reports on a symbol before its decoder does. An estimate since then has fitted its noise.
        unfitted = max(self.updates + 2 - depth, 0) % depth
        if meter and meter.update(rows, self.channels[unfitted], self.variances[unfitted], self.noise):
            self.follow(meter)
        if self.is_moving:
            self.walk(rows)
        self.observe(rows)
        self.updates += 1
        if hindsight:
            now = self.updates % depth
            hindsight.note(rows.symbols[0], self.channels[now], self.variances[now])

    @simd.method
    def edition(self, symbol: int) -> int:
        return symbol if self.hindsight and self.hindsight.is_needed else COMMON

    @simd.method
    def write(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        simd.copy_into(channel, self.channels[self.updates % len(self.channels)])
        simd.copy_into(variance, self.variances[self.updates % len(self.channels)])
        simd.copy_into(noise, self.noise)
        if self.hindsight and self.hindsight.is_needed:
            self.hindsight.revise(symbol, channel, variance)

    @simd.method
    def observe(self, rows: Rows) -> None:
        if rows.streams == 2:  # As a constant, it keeps the whole filter in registers.
            _filter(self, rows, 2)
        else:
            _filter(self, rows, rows.streams)

    @simd.method
    def follow(self, meter: MotionMeter) -> None:
        """Take the walk's step from the motion that has been noticed."""
        covariance, horizon = self.covariances[self.updates % 2], np.float32(_DRIFT_HORIZON)
        antennas, streams, _, cells = covariance.shape
        self.is_moving, tones = False, cells // len(meter.drift)
        for antenna in range(antennas):
            for cell in range(cells):
                drift = meter.drift[cell // tones]
                step = horizon * drift * meter.link_power[antenna, cell // tones]
                for i in range(streams):  # The channel was moving before it was noticed.
                    covariance[antenna, i, i, cell] += horizon * max(
                        step - self.step[antenna, cell], np.float32(0)
                    )
                self.step[antenna, cell] = step
                self.is_moving |= drift > 0
                # A filter that forgets quickly would lose the channel to one struck symbol.
                lag = np.float32(OUTLIER * streams * _DRIFT_HORIZON) * step
                self.slack[antenna, cell] = lag if step > 0 else np.inf
        if self.hindsight:
            self.hindsight.set_moving(meter.drift)

    @simd.method
    def walk(self, rows: Rows) -> None:
        """Let P grow by a tick. In a deep pipeline, also scale each row down for the drift since it."""
        covariance, step, hindsight = self.covariances[self.updates % 2], self.step, self.hindsight
        for antenna in range(rows.antennas):
            for i in range(rows.streams):
                for cell in range(rows.cells):
                    covariance[antenna, i, i, cell] += step[antenna, cell]
        if hindsight and hindsight.is_needed:
            for row in range(rows.count):
                _age(rows, row, max(hindsight.newest, rows.symbols[0]), hindsight.lengths, step, self.noise)

    def innovation(self, row: Feedback) -> Complexes:
        """x (antennas, cells) of a row of the last update, punctured or not."""
        return np.array(self.innovations[row.symbol % len(self.innovations), row.stage])


@simd.inlined
def _age(rows: Rows, row: int, newest: int, lengths: Indices, step: Floats, noise: Floats) -> None:
    (received, mean, variance), one = own_row(rows, row), np.float32(1)
    for cell in range(rows.cells):
        age = np.float32(min(newest, lengths[cell * len(lengths) // step.shape[1]] - 1) - rows.symbols[row])
        worst = np.float32(0)
        for antenna in range(len(step)):
            worst = max(worst, step[antenna, cell] / noise[antenna, cell])
        share = one / (one + np.float32(len(mean)) * (age * age) / np.float32(_DRIFT_HORIZON) * worst)
        for antenna in range(len(step)):
            received[antenna, cell] *= np.sqrt(share)
        for i in range(len(mean)):
            mean[i, cell] *= np.sqrt(share)
            variance[i, cell] *= share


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
def _filter(state: PuncturedEstimator, rows: Rows, streams: int) -> None:
    """One tick of every antenna's and cell's filter."""
    old, new = state.updates % len(state.channels), (state.updates + 1) % len(state.channels)
    channel, new_channel, new_variance = state.channels[old], state.channels[new], state.variances[new]
    covariance, new_covariance = (
        state.covariances[state.updates % 2],
        state.covariances[1 - state.updates % 2],
    )
    innovations, noise, slacks, cells = state.innovations, state.noise, state.slack, rows.cells
    stages, slots = rows.stages, np.empty(rows.count, np.uint64)
    for row in range(rows.count):
        slots[row] = rows.symbols[row] % len(innovations)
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
        for antenna in range(len(channel)):
            floor, slack = simd.columns(noise, start)[antenna], simd.columns(slacks, start)[antenna]
            lowest, highest = floor * state.lowest, floor * state.highest
            for i in range(streams):
                before[i] = h[i] = simd.columns(channel, start)[antenna, i]
                for j in range(streams):
                    p[i, j] = simd.columns(covariance, start)[antenna, i, j]
                link_power[i] = p[i, i].real + simd.power(h[i])
            for row in range(len(slots)):
                stage, slot, (received, mean, variance) = (
                    np.uint64(stages[row]),
                    slots[row],
                    row_of(rows, row),
                )
                z, disturbance = simd.columns(received, start)[antenna], floor
                for i in range(streams):
                    means[i] = simd.columns(mean, start)[i]
                    disturbance += link_power[i] * simd.columns(variance, start)[i]  # The paper's Q.
                innovation = history[slot, stage, antenna] = _innovation(z, means, before, streams)
                earlier = simd.filled(0j)
                if stage >= _FIRST_PUNCTURED_STAGE:
                    earlier = history[slot, stage - np.uint64(STAGES_AN_ITERATION), antenna]
                kept = _survives_puncturing(innovation, earlier, lowest, highest)
                outlying = (simd.power(innovation) - slack) * (1 / OUTLIER)
                _observe(z, means, max(disturbance, outlying), kept, h, p, streams)
            for i in range(streams):
                simd.columns(new_channel, start)[antenna, i] = h[i]
                simd.columns(new_variance, start)[antenna, i] = max(p[i, i].real, 0.0)
                for j in range(streams):
                    simd.columns(new_covariance, start)[antenna, i, j] = p[i, j]
