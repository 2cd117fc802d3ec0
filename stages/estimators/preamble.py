"""The estimate from the long training alone."""

from streamrx.stages.estimators.base import Traits
from streamrx.stages.estimators.compiled import CompiledEstimator


class PreambleEstimator(CompiledEstimator):
    """Takes no feedback, so the demappers keep its first estimate."""

    traits = Traits(uses_threshold=False, uses_feedback=False, shares_lengths=True)

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        return range(0)
