"""The true channel, which only a simulation can tell a receiver."""

from collections.abc import Sequence

import numpy as np

from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting
from streamrx.stages.simd.kernel import Complexes


def perfect_estimator(channel: Complexes) -> type[Estimator]:
    """An estimator for the one batch whose channel is (symbols, antennas, streams, cells).

    A channel that stands still may be given for one symbol only.
    """

    class PerfectEstimator(Estimator):
        @classmethod
        def feeding_stages(cls, iterations: int) -> range:
            # Feedback is only a clock here: it lets each demapper be sent its own symbol's channel.
            return range(2 * iterations if len(channel) > 1 else 0)

        def __init__(self, preamble: Estimate, setting: Setting) -> None:
            super().__init__(preamble, setting)
            no_error = np.zeros_like(preamble.variance)
            self._estimates = [Estimate(each, no_error, preamble.noise) for each in channel]

        def update(self, feedback: Sequence[Feedback]) -> None:
            """There is nothing to learn."""

        def estimate(self, symbol: int) -> Estimate:
            return self._estimates[min(symbol, len(channel) - 1)]

    return PerfectEstimator
