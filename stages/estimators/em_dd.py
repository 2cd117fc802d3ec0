"""The decision-directed EM estimator of Wautelet et al., as the paper compares with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting, Traits, nominal_rate
from streamrx.stages.estimators.motion import drift_variance

# Under Doppler, the symbols of so long a time share one fit.
_SHARED_SECONDS = 16e-6


class EmDdEstimator(Estimator):
    """A least-squares fit to the latest soft symbols, blended with the preamble's, and EM's noise update.

    The rows are the whole packet in whole-packet iteration, and one tick's N_f in the pipeline. The two
    estimates are weighed by their inverse error covariances, which also covers too few rows for a fit.
    """

    a_posteriori = True
    traits = Traits(("whole-packet", "pipelined"), uses_threshold=False)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        self._drift = drift_variance(preamble, setting).mean(0)
        plan = setting.mode.plan
        self._sharing = max(round(_SHARED_SECONDS * nominal_rate(plan) / plan.symbol_samples), 1)
        self._rows: Sequence[Feedback] = ()
        self._fits: dict[int, Estimate] = {}

    def update(self, feedback: Sequence[Feedback]) -> None:
        if feedback:
            self._rows, self._fits = feedback, {}

    def estimate(self, symbol: int) -> Estimate:
        if not self._rows:
            return self.preamble
        centre = symbol - symbol % self._sharing + self._sharing // 2 if self.setting.doppler_hz else 0
        if centre not in self._fits:
            self._fits[centre] = self._fit(centre)
        return self._fits[centre]

    def _fit(self, centre: int) -> Estimate:
        """Cells come first here, so that each has its own small matrices."""
        preamble, streams = self.preamble, self.setting.mode.streams
        _, symbols, received, means, variances = map(np.array, zip(*self._rows, strict=True))
        z, s = (np.ascontiguousarray(each.transpose(2, 0, 1), np.complex128) for each in (received, means))
        start = preamble.channel.T
        floor = preamble.noise.mean(0)

        decision_error = (variances * _power(preamble.channel).mean(0)).sum(1).T
        ageing = streams * np.outer(self._drift, (symbols - centre) ** 2)
        weights = 1 / (floor[:, None] + decision_error + ageing)
        trust = 1 / (preamble.variance.mean(0) + self._drift * (centre + 1) ** 2).T

        weighted = (s.conj() * weights[..., None]).mT
        covariance = np.linalg.inv(weighted @ s + trust[..., None] * np.eye(streams))
        channel = covariance @ (weighted @ z + trust[..., None] * start)

        noise = self.pooled(_power(z - s @ channel).reshape(len(z), -1).mean(1))
        variance = np.diagonal(covariance, axis1=1, axis2=2).real.T
        return Estimate(
            np.ascontiguousarray(channel.T, np.complex64),
            np.ascontiguousarray(np.broadcast_to(variance, preamble.variance.shape), np.float32),
            np.ascontiguousarray(np.broadcast_to(noise, preamble.noise.shape), np.float32),
        )

    def pooled(self, residual: NDArray[np.float64]) -> NDArray[np.float64]:
        """The noise update, from each cell's mean squared residual. White noise lets a lane's tones share."""
        tones = self.setting.mode.tones
        return np.asarray(residual.reshape(-1, tones).mean(1).repeat(tones))


def _power(values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(values.real**2 + values.imag**2)
