"""The soft-input Kalman estimator of Song, Singer and Sung, as the paper compares with it."""

from collections.abc import Sequence

from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting, Traits
from streamrx.stages.estimators.punctured import PuncturedEstimator
from streamrx.stages.numbering import decoder_stages


class SongEstimator(Estimator):
    """For whole-packet iteration: each pass restarts the paper's filter, and feeds it every symbol once.

    The demapper gets the estimate at the packet's end, or under Doppler the one from just before its
    own symbol, so that a wrong decision cannot confirm itself.
    """

    a_posteriori = True  # Stronger than the extrinsic part alone.
    traits = Traits(("whole-packet",), uses_threshold=False)

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        return decoder_stages(iterations)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        self._estimates = [preamble]

    def update(self, feedback: Sequence[Feedback]) -> None:
        kalman = PuncturedEstimator(self.preamble, self.setting)
        self._estimates = [self.preamble] if self.setting.doppler_hz else []
        for row in feedback:
            # The first report on a symbol is never punctured.
            kalman.update([row._replace(stage=0)])
            if self.setting.doppler_hz or row is feedback[-1]:
                self._estimates.append(kalman.estimate(row.symbol))

    def estimate(self, symbol: int) -> Estimate:
        return self._estimates[min(symbol, len(self._estimates) - 1)]
