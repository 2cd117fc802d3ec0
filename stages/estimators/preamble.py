"""The estimate from the long training alone."""

from collections.abc import Sequence

from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Traits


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
