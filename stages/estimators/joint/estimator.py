"""Our own estimator: every symbol counts once, and all tones are estimated together."""

from collections.abc import Sequence

import numpy as np

from streamrx.stages.arrays import Floats, Indices
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting, Traits
from streamrx.stages.estimators.hindsight import Hindsight
from streamrx.stages.estimators.joint.ageing import Ageing, NoticedAgeing
from streamrx.stages.estimators.joint.least_squares import LeastSquares
from streamrx.stages.estimators.joint.smoothing import Smoother
from streamrx.stages.estimators.preamble import PreambleEstimator
from streamrx.stages.numbering import decoder_stages

# The profile is learned again whenever the count of ticks has grown by this factor.
_RELEARNING_RATIO = 4


class JointEstimator(Estimator):
    """Least squares on each tone from the decoders' newest decisions, then smoothing across tones.

    A symbol is pending while decoders still revise it. After the last one it joins the settled sums, so
    the state does not grow with the frame. No demapper is told what its own observation contributed:
    a wrong decision would confirm itself.
    """

    a_posteriori = True
    traits = Traits(("pipelined",), uses_threshold=False, shares_lengths=True)

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        """Every decoder."""
        return decoder_stages(iterations)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        depth = setting.iterations * setting.ticks_an_iteration
        self._least_squares = LeastSquares(preamble, depth)
        self._last_stage = decoder_stages(setting.iterations)[-1]
        self._smoother = Smoother(preamble.channel, preamble.variance, setting)
        self._ageing = Ageing(preamble, setting) if setting.doppler_hz else None
        feeding = self.feeding_stages(setting.iterations)
        self._noticed = NoticedAgeing(preamble, setting, feeding, depth) if setting.notice_motion else None
        self._hindsight = Hindsight(preamble, setting)
        self._pending = range(0)
        self._ticks, self._next_lesson = 0, _RELEARNING_RATIO
        self._refit()

    def update(self, feedback: Sequence[Feedback]) -> None:
        self._ticks += 1
        if not feedback:
            return
        if self._noticed and self._noticed.update(feedback, self._estimate):
            self._hindsight.set_moving(self._noticed.moving)
        for report in feedback:
            self._least_squares.revise(report, self._hindsight.at(report.symbol, self._estimate))
        self._pending = range(self._pending.start, max(self._pending.stop, feedback[0].symbol + 1))
        if feedback[-1].stage == self._last_stage:
            oldest, self._pending = self._pending[0], self._pending[1:]
            now = np.array([oldest], np.int32)
            relevance = (
                self._noticed.settle(oldest) if self._noticed else self._relevance(oldest, [oldest], now)
            )
            self._least_squares.settle(oldest, relevance)
        self._refit()
        self._hindsight.note(feedback[0].symbol, self._estimate)

    def estimate(self, symbol: int) -> Estimate:
        noise = self.preamble.noise
        if self._ageing:
            # A moving channel needs a fit for each demapper, centred on the symbol that it holds.
            others = [other for other in self._pending if other != symbol]
            # Decoders that look ahead leave the first demapper far in front, where all weights would vanish.
            centre = np.array([min(symbol, self._pending.stop + 1)], np.int32)
            fit = self._least_squares.fit(others, self._relevance(self._pending.start, others, centre))
            channel, variance, _ = self._smoother.smooth(fit.channel, fit.variance)
            return Estimate(
                channel, variance + self._ageing.drift(self._pending.start, others, symbol), noise
            )
        estimate = self._estimate
        if symbol in self._pending:
            estimate = Estimate(*self._least_squares.left_out(symbol, self._fit, self._smoothed), noise)
        if self._noticed and len(self._noticed.fast):
            return self._with_fast_lanes(estimate, symbol, self._noticed)
        return estimate

    def _with_fast_lanes(self, still: Estimate, symbol: int, ageing: NoticedAgeing) -> Estimate:
        """Only the fast lanes get a fit of their own for this symbol, and only they take the time."""
        others, lanes = [other for other in self._pending if other != symbol], ageing.fast
        relevance, lag = ageing.relevance(self._pending.start, others, np.array([symbol], np.int32))
        fit = self._least_squares.fit(others, relevance, ageing.blocks)
        links = still.channel.shape[:2]
        by_lane = (*links, -1, self.setting.mode.tones)
        moving = self._smoother.smooth(
            fit.channel.reshape(by_lane).take(lanes, axis=2).reshape(*links, -1),
            fit.variance.reshape(by_lane).take(lanes, axis=2).reshape(*links, -1),
            lanes,
        )
        channel, variance = still.channel.copy(), still.variance.copy()
        channel.reshape(by_lane)[:, :, lanes] = moving.channel.reshape(by_lane)
        variance.reshape(by_lane)[:, :, lanes] = moving.variance.reshape(by_lane) + lag
        return Estimate(channel, variance, still.noise)

    def _refit(self) -> None:
        pending, relevance = self._pending, None
        if self._is_weighed:
            relevance = self._relevance(
                pending.start, pending, self.setting.within_frames(pending.stop - 1) + 1
            )
        self._fit = self._least_squares.fit(pending, relevance)
        if self._ticks >= self._next_lesson:
            self._smoother.learn(self._fit.channel, self._fit.variance)
            self._next_lesson *= _RELEARNING_RATIO
        self._smoothed = self._smoother.smooth(self._fit.channel, self._fit.variance)
        self._estimate = Estimate(self._smoothed.channel, self._smoothed.variance, self.preamble.noise)

    @property
    def _is_weighed(self) -> bool:
        return bool(self._ageing or (self._noticed and len(self._noticed.fast)))

    def _relevance(self, settled: int, symbols: Sequence[int], now: Indices) -> Floats | None:
        """The sums of the first `settled` symbols are as old as the last of them. `now` is by lane."""
        if self._noticed and len(self._noticed.fast):
            return self._noticed.relevance(settled, symbols, now)[0]
        return self._ageing.relevance([*symbols, settled - 1], now) if self._ageing else None


class SmoothedPreambleEstimator(PreambleEstimator):
    """What `joint` starts from, with no feedback."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        channel, variance, noise = preamble
        smoothed = Smoother(channel, variance, setting).smooth(channel, variance)
        super().__init__(Estimate(smoothed.channel, smoothed.variance, noise), setting)
