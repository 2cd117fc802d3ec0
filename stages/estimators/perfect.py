"""The true channel, which only a simulation can tell a receiver."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting, Traits
from streamrx.stages.numbering import all_stages


class PerfectEstimator(Estimator):
    """Only the subclasses that `knowing` makes can run."""

    traits = Traits(uses_threshold=False, uses_feedback=False, knows_channel=True)
    channel: ClassVar[Complexes] = np.empty(0, np.complex64)

    @classmethod
    def knowing(cls, channel: Complexes) -> type[Estimator]:
        """For one batch, whose channel is (symbols, antennas, streams, cells); one symbol if still."""
        return type(cls.__name__, (cls,), {"channel": channel})

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        # Feedback is only a clock here: it lets each demapper be sent its own symbol's channel.
        return all_stages(iterations) if len(cls.channel) > 1 else range(0)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        no_error = np.zeros_like(preamble.variance)
        self._estimates = [Estimate(each, no_error, preamble.noise) for each in self.channel]

    def update(self, feedback: Sequence[Feedback]) -> None:
        """There is nothing to learn."""

    def estimate(self, symbol: int) -> Estimate:
        return self._estimates[min(symbol, len(self._estimates) - 1)]
