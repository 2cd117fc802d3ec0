"""Our own estimator: every symbol counts once, and all tones are estimated together."""

from collections.abc import Sequence

from streamrx.stages.estimators.ageing import Ageing
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting
from streamrx.stages.estimators.least_squares import Decisions, Fit
from streamrx.stages.estimators.smoothing import Smoother

# The profile is learned again whenever the frame has grown by this factor.
_RELEARNING_RATIO = 4


class JointEstimator(Estimator):
    """Least squares on each tone from the decoders' newest decisions, then smoothing across tones.

    A symbol is pending while decoders still revise it. After the last one it joins the settled fit, so
    the state does not grow with the frame. No demapper is told what its own observation contributed:
    a wrong decision would confirm itself.
    """

    a_posteriori = True

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        """Every decoder."""
        return range(1, 2 * iterations, 2)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        self._decisions = Decisions(preamble, depth=2 * setting.iterations)
        self._pending = range(0)
        self._settled = Fit.of(preamble)
        self._ageing = Ageing(preamble, setting) if setting.doppler_hz else None
        self._smoother = Smoother(preamble.channel, preamble.variance, setting)
        self._next_lesson = _RELEARNING_RATIO
        self._refit()

    def update(self, feedback: Sequence[Feedback]) -> None:
        if not feedback:
            return
        for report in feedback:
            self._decisions.replace(report, self._estimate)
        self._pending = range(self._pending.start, max(self._pending.stop, feedback[0].symbol + 1))
        if feedback[-1].stage == 2 * self.setting.iterations - 1:
            self._settle_oldest()
        self._refit()

    def estimate(self, symbol: int) -> Estimate:
        if self._ageing:
            return self._moving_estimate(self._ageing, symbol)
        if symbol not in self._pending:
            return self._estimate
        return Estimate(*self._decisions.left_out(symbol, self._fit, self._smoothed), self.preamble.noise)

    def _settle_oldest(self) -> None:
        fit = self._settled.loosened(self._ageing.process_noise(1)) if self._ageing else self._settled
        self._settled = self._decisions.added_to(fit, self._pending[:1])
        self._pending = self._pending[1:]

    def _refit(self) -> None:
        if self._ageing:
            self._fit = self._fit_around(self._ageing, self._pending.stop, self._pending)
        else:
            self._fit = self._decisions.added_to(self._settled, self._pending)
        if self._pending.stop >= self._next_lesson:
            self._smoother.learn(self._fit.channel, self._fit.variance)
            self._next_lesson *= _RELEARNING_RATIO
        self._smoothed = self._smoother.smooth(self._fit.channel, self._fit.variance)
        self._estimate = Estimate(self._smoothed.channel, self._smoothed.variance, self.preamble.noise)

    def _fit_around(self, ageing: Ageing, now: int, symbols: Sequence[int]) -> Fit:
        settled = self._settled.loosened(ageing.process_noise(now - self._pending.start + 1))
        return self._decisions.added_to(settled, symbols, ageing.relevance(symbols, now))

    def _moving_estimate(self, ageing: Ageing, now: int) -> Estimate:
        """A fit of its own for each demapper, from the symbols on both sides of the one that it holds."""
        others = [symbol for symbol in self._pending if symbol != now]
        fit = self._fit_around(ageing, now, others)
        channel, variance, _ = self._smoother.smooth(fit.channel, fit.variance)
        return Estimate(
            channel, variance + ageing.drift(self._pending.start, others, now), self.preamble.noise
        )
