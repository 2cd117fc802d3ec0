"""A least-mean-squares channel estimator. Use it as `--estimator gradient:GradientEstimator`."""

from collections.abc import Sequence

import numpy as np

from streamrx.extend import Estimate, Estimator, Feedback, Setting

STEP = 0.08


class GradientEstimator(Estimator):
    a_posteriori = True

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        """Only the last decoder."""
        return range(2 * iterations - 1, 2 * iterations)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        self.current = preamble

    def update(self, feedback: Sequence[Feedback]) -> None:
        for row in feedback:
            channel = self.current.channel  # (antennas, streams, cells)
            error = row.received - (channel * row.mean).sum(axis=1)
            self.current = self.current._replace(channel=channel + STEP * error[:, None] * np.conj(row.mean))

    def estimate(self, symbol: int) -> Estimate:
        return self.current
