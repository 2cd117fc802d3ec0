"""Our own estimator: every symbol counts once, and all tones are estimated together."""

from typing import Annotated, Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.estimators.base import Estimate, Setting, Traits, as_if_independent
from streamrx.stages.estimators.compiled import COMMON, CompiledEstimator, Rows, row_of
from streamrx.stages.estimators.hindsight import Hindsight
from streamrx.stages.estimators.joint.ageing import Ageing, NoticedAgeing
from streamrx.stages.estimators.joint.least_squares import LeastSquares
from streamrx.stages.estimators.joint.smoothing import Smoother
from streamrx.stages.estimators.preamble import PreambleEstimator
from streamrx.stages.numbering import decoder_stages

# The profile is learned again whenever the count of ticks has grown by this factor.
_RELEARNING_RATIO = 4
_NO_SYMBOL = -1
_SHARED, _OWN = range(2)
"""The fit that all demappers start from, and that for one demapper on a moving channel."""

_OutComplexes6 = Annotated[Complexes, simd.writes(np.complex64, 6)]


class JointEstimator(CompiledEstimator):
    """Least squares on each tone from the decoders' newest decisions, then smoothing across tones.

    A symbol is pending while decoders still revise it. After the last one it joins the settled sums, so
    the state does not grow with the frame. No demapper is told what its own observation contributed:
    a wrong decision would confirm itself.
    """

    a_posteriori = True
    traits = Traits(("pipelined",), uses_threshold=False, shares_lengths=True)

    least_squares: LeastSquares
    smoother: Smoother
    ageing: Ageing | None
    noticed: NoticedAgeing | None
    hindsight: Hindsight | None
    last_stage: int
    ticks: int
    next_lesson: int
    settled: int
    reported: int
    """The symbols from the one count to the other are pending."""
    running: int
    """As `Rows.lanes`."""
    lengths: simd.Indices1
    fitted: simd.OutComplexes4
    fitted_variance: simd.OutFloats4
    covariance: _OutComplexes6
    """These are two of `ToneFit`: `_SHARED` and `_OWN`."""
    smoothed: simd.OutComplexes3
    smoothed_variance: simd.OutFloats3
    own_share: simd.OutFloats4
    """Two again. The others are of the shared fit, since a demapper's own go straight into its message."""
    times: simd.OutIndices1
    now: simd.OutIndices1
    relevance: simd.OutFloats2

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        """Every decoder."""
        return decoder_stages(iterations)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble := as_if_independent(preamble, setting), setting)
        depth, feeding = (
            setting.iterations * setting.ticks_an_iteration,
            self.feeding_stages(setting.iterations),
        )
        self.least_squares = LeastSquares(preamble, depth)
        self.smoother = Smoother(preamble.channel, preamble.variance, setting)
        self.ageing = Ageing(preamble, setting) if setting.doppler_hz else None
        self.noticed = NoticedAgeing(preamble, setting, feeding, depth) if setting.notice_motion else None
        self.hindsight = Hindsight.if_of_use(preamble, setting)
        self.last_stage, self.next_lesson = decoder_stages(setting.iterations)[-1], _RELEARNING_RATIO
        self.needs_all_cells, self.running = True, len(self.smoother.every_lane)
        self.lengths = setting.symbols_by_lane(self.running)
        fits: list[Any] = [np.empty((2, *part.shape), part.dtype) for part in self.least_squares.new_fit()]
        self.fitted, self.fitted_variance, self.covariance = fits
        self.smoothed, self.smoothed_variance = (
            np.empty_like(preamble.channel),
            np.empty_like(preamble.variance),
        )
        self.own_share = np.empty_like(self.fitted_variance)
        self.times, self.now = np.empty(depth + 1, np.int32), np.empty(self.running, np.int32)
        self.relevance = np.empty_like(self.least_squares.in_full)
        self.refit()

    @simd.method
    def take(self, rows: Rows) -> None:
        self.ticks += 1
        if not rows.count:
            return
        noticed, hindsight, channel, variance = (
            self.noticed,
            self.hindsight,
            self.smoothed,
            self.smoothed_variance,
        )
        if noticed and noticed.update(rows, channel, variance, self.noise) and hindsight:
            hindsight.set_moving(noticed.meter.drift)
        for row in range(rows.count):
            if hindsight and hindsight.is_needed:
                channel, variance = self.fitted[_OWN], self.fitted_variance[_OWN]
                simd.copy_into(channel, self.smoothed)
                simd.copy_into(variance, self.smoothed_variance)
                hindsight.revise(rows.symbols[row], channel, variance)
            received, mean, doubt = row_of(rows, row)
            self.least_squares.store(rows.symbols[row], received, mean, doubt, channel, variance)
        self.reported, self.running = max(self.reported, rows.symbols[0] + 1), rows.lanes
        if rows.stages[rows.count - 1] == self.last_stage:
            self.times[0], self.times[1], self.now[0] = self.settled, self.settled - 1, self.settled
            self.least_squares.settle(self.settled, _relevance(self, self.times[:2], self.now[:1], True))
            self.settled += 1
        self.refit()
        if hindsight:
            hindsight.note(rows.symbols[0], self.smoothed, self.smoothed_variance)

    @simd.method
    def refit(self) -> None:
        for lane in range(len(self.now)):
            self.now[lane] = min(self.reported, self.lengths[lane])
        times, least_squares = _times_without(self, _NO_SYMBOL), self.least_squares
        channel, variance = self.fitted[_SHARED], self.fitted_variance[_SHARED]
        relevance = _relevance(self, times, self.now, False)
        least_squares.solve(
            least_squares.every_block, times[:-1], relevance, channel, variance, self.covariance[_SHARED]
        )
        if self.ticks >= self.next_lesson:
            self.smoother.learn(channel, variance)
            self.next_lesson *= _RELEARNING_RATIO
        smoothed = self.smoothed, self.smoothed_variance, self.own_share[_SHARED]
        self.smoother.write(self.smoother.every_lane[: self.running], channel, variance, *smoothed)

    @simd.method
    def edition(self, symbol: int) -> int:
        return symbol if self.settled <= symbol < self.reported or _is_weighed(self) else COMMON

    @simd.method
    def write(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        simd.copy_into(noise, self.noise)
        if self.settled <= symbol < self.reported and not self.ageing:
            fitted, covariance, own_share = (
                self.fitted[_SHARED],
                self.covariance[_SHARED],
                self.own_share[_SHARED],
            )
            self.least_squares.leave_out(
                symbol,
                fitted,
                covariance,
                self.smoothed,
                self.smoothed_variance,
                own_share,
                channel,
                variance,
            )
        else:
            simd.copy_into(channel, self.smoothed)
            simd.copy_into(variance, self.smoothed_variance)
        if _is_weighed(self):
            self.write_moving(symbol, channel, variance)

    @simd.method
    def write_moving(self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3) -> None:
        """A fit that is centred on this symbol: in all lanes, or only in those noticed to be fast."""
        ageing, noticed, times = self.ageing, self.noticed, _times_without(self, symbol)
        lanes, blocks = self.smoother.every_lane[: self.running], self.least_squares.every_block
        if noticed:
            lanes, blocks = noticed.fast[: noticed.fast_lanes], noticed.blocks[: noticed.fast_blocks]
        # Decoders that look ahead leave the first demapper far in front, where all weights would vanish.
        self.now[0] = symbol if noticed else min(symbol, self.reported + 1)
        fitted, errors = self.fitted[_OWN], self.fitted_variance[_OWN]
        relevance = _relevance(self, times, self.now[:1], False)
        self.least_squares.solve(blocks, times[:-1], relevance, fitted, errors, self.covariance[_OWN])
        self.smoother.write(lanes, fitted, errors, channel, variance, self.own_share[_OWN])
        if noticed:
            noticed.add_lag(symbol, variance)
        elif ageing:
            ageing.add_lag(times, symbol, variance)


@simd.inlined
def _is_weighed(state: JointEstimator) -> bool:
    """Whether a fit depends on the symbol that it is for."""
    return state.noticed.fast_lanes > 0 if state.noticed else bool(state.ageing)


@simd.inlined
def _times_without(state: JointEstimator, left_out: int) -> Indices:
    """The other pending symbols, and then the last that is settled."""
    times, count = state.times, 0
    for symbol in range(state.settled, state.reported):
        times[count] = symbol
        count += symbol != left_out
    times[count] = state.settled - 1
    return times[: count + 1]


@simd.inlined
def _relevance(state: JointEstimator, times: Indices, now: Indices, settles: bool) -> Floats:
    relevance, noticed = state.least_squares.in_full, state.noticed
    if noticed and (settles or noticed.fast_lanes):
        noticed.weigh(times, now, settles, state.relevance)
    if state.ageing:
        state.ageing.weigh(times, now, state.relevance)
    if noticed.any_moves if noticed and settles else _is_weighed(state):
        relevance = state.relevance
    return relevance


class SmoothedPreambleEstimator(PreambleEstimator):
    """What `joint` starts from, with no feedback."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        channel, variance, noise = as_if_independent(preamble, setting)
        smoothed = Smoother(channel, variance, setting).smooth(channel, variance)
        super().__init__(Estimate(smoothed.channel, smoothed.variance, noise), setting)
