"""Any estimator in a frame with midambles: each begins a run of symbols, with an estimator of its own."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamrx.stages.burst import Midambles
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting

_SCATTER = 2.0
"""Deviations by which a midamble must differ from the training before it, for the channel to have moved."""


class RetrainedEstimator(Estimator):
    """To the estimators of that `kind`, a run is a frame."""

    def __init__(
        self, kind: type[Estimator], preamble: Estimate, setting: Setting, midambles: Midambles
    ) -> None:
        super().__init__(preamble, setting)
        period = setting.mode.midamble_period
        self._kind, self._last_stage = kind, max(kind.feeding_stages(setting.iterations), default=0)
        self._firsts = [
            first
            for first in range(0, period * len(midambles.channel) + 1, period)
            if first < setting.symbols
        ]
        self._trainings = list(_filtered(preamble, midambles, setting.mode.tones))
        self._estimators: dict[int, Estimator] = {}
        self._hearing: set[int] = set()
        """The runs whose feedback has begun, and not ended."""

    def update(self, feedback: Sequence[Feedback]) -> None:
        by_run: dict[int, list[Feedback]] = {run: [] for run in self._hearing}
        for row in feedback:
            run = bisect_right(self._firsts, row.symbol) - 1
            by_run.setdefault(run, []).append(row._replace(symbol=row.symbol - self._firsts[run]))
        for run, rows in by_run.items():
            estimator = self._estimator_of(run)
            estimator.update(rows)
            self._hearing.add(run)
            if rows and rows[-1][:2] == (self._last_stage, estimator.setting.symbols - 1):
                self._hearing.remove(run)
                # In the pipeline, no demapper asks for a run once the last stage has left the next one.
                if len(rows) < estimator.setting.symbols:
                    self._estimators.pop(run - 1, None)

    def estimate(self, symbol: int) -> Estimate:
        run = bisect_right(self._firsts, symbol) - 1
        return self._estimator_of(run).estimate(symbol - self._firsts[run])

    def _estimator_of(self, run: int) -> Estimator:
        if run not in self._estimators:
            symbols = [*self._firsts, self.setting.symbols][run + 1] - self._firsts[run]
            self._estimators[run] = self._kind(self._trainings[run], replace(self.setting, symbols=symbols))
        return self._estimators[run]


def _filtered(preamble: Estimate, midambles: Midambles, tones: int) -> Iterator[Estimate]:
    """The preamble's, and then each midamble's, with as much of those before as has stayed true."""
    yield (known := preamble)
    for channel, variance in zip(*midambles, strict=True):
        change, both = channel - known.channel, variance + known.variance
        by_lane = (
            each.reshape(*each.shape[:2], -1, tones).mean(axis=(0, 3)) for each in (np.abs(change) ** 2, both)
        )
        seen, chance = by_lane
        moved = (seen - chance * (1 + _SCATTER / np.sqrt(len(channel) * tones))).clip(0).repeat(tones, axis=1)
        share = (known.variance + moved) / (both + moved)
        known = Estimate(
            (known.channel + share * change).astype(np.complex64),
            (share * variance).astype(np.float32),
            known.noise,
        )
        yield known
