"""An estimator under STBC. The pipeline works on pairs of symbols, but an estimator on single ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrx.stages.estimators.base import Estimate, Estimator, Feedback


class PairedEstimator(Estimator):
    """A pair's arrays hold the first symbol's rows, and then the second's.

    In the pipeline, a tick becomes two for the `inner` estimator, so that it sees each stage move on by one
    symbol a tick, as it does without STBC. In whole-packet iteration it gets all symbols `at_once`.
    """

    def __init__(self, inner: Estimator, at_once: bool) -> None:
        super().__init__(inner.preamble, inner.setting)
        self._inner, self._at_once = inner, at_once
        self._latest: tuple[Estimate, Estimate, Estimate] | None = None

    def update(self, feedback: Sequence[Feedback]) -> None:
        rows = [_half_of(pair, half) for pair in feedback for half in range(2)]
        for part in (rows,) if self._at_once else (rows[0::2], rows[1::2]):
            self._inner.update(part)
        self._latest = None

    def estimate(self, symbol: int) -> Estimate:
        first, second = self._inner.estimate(2 * symbol), self._inner.estimate(2 * symbol + 1)
        if not (self._latest and self._latest[0] is first and self._latest[1] is second):
            both: list[Any] = [np.concatenate(parts) for parts in zip(first, second, strict=True)]
            self._latest = first, second, Estimate(*both)
        return self._latest[2]


def _half_of(pair: Feedback, half: int) -> Feedback:
    received, mean, variance = pair[2:]
    antennas, streams = len(received) // 2, len(mean) // 2
    rows = slice(half * streams, (half + 1) * streams)
    return Feedback(
        pair.stage, 2 * pair.symbol + half, received[half * antennas :][:antennas], mean[rows], variance[rows]
    )
