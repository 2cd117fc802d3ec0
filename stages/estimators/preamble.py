"""Estimates from the long training alone: tone by tone, or smoothed across tones."""

from collections.abc import Sequence

from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting, Traits
from streamrx.stages.estimators.joint.smoothing import Smoother


class PreambleEstimator(Estimator):
    """Takes no feedback, so the demappers keep its first estimate."""

    traits = Traits(uses_threshold=False, uses_feedback=False, shares_lengths=True)

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        return range(0)

    def update(self, feedback: Sequence[Feedback]) -> None:
        raise TypeError("this estimator takes no feedback")

    def estimate(self, symbol: int) -> Estimate:
        return self.preamble


class SmoothedPreambleEstimator(PreambleEstimator):
    """What `joint` starts from, with no feedback."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        channel, variance, noise = preamble
        smoothed = Smoother(channel, variance, setting).smooth(channel, variance)
        super().__init__(Estimate(smoothed.channel, smoothed.variance, noise), setting)
