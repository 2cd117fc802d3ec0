"""`joint` with hindsight: each symbol's estimate rests on all the other symbols, later ones too."""

from collections.abc import Sequence

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.estimators.base import (
    OUTLIER,
    Estimate,
    Estimator,
    Feedback,
    Setting,
    Traits,
    as_if_independent,
)
from streamrx.stages.estimators.joint.least_squares import LeastSquares, ToneFit
from streamrx.stages.estimators.joint.mending import Smoothed
from streamrx.stages.estimators.joint.smoothing import Smoother

_MEMORIES = (256, 64, 16, 4)
"""Those that it tries on a channel that may move. They count the symbols in a fit, however long each is."""
_REACH = 3
"""In memories. Symbols further off are left out of a fit."""
_TRIAL_SYMBOLS = 24
_UPDATES_A_TRIAL = 4
_CLEARLY_LESS = 0.995
_NEARNESS = np.array([1, 2, 3, 4, 5, 0, 5, 4, 3, 2, 1])
"""The weights of the symbols around one, for its common phase. Its own decisions would confirm themselves."""


class RunEstimator(Estimator):
    """The quickest: for one lane and a still channel, with a call for each run of symbols, not each symbol.

    A run stands in the place of a symbol, with its symbols side by side. Every update has all runs, in order.
    Before the first, an estimate has the cells of one symbol.
    """

    a_posteriori = True
    traits = Traits(("whole-packet",), uses_threshold=False)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble := as_if_independent(preamble, setting), setting)
        self._least_squares = LeastSquares(preamble, setting.symbols)
        self._smoother = Smoother(preamble.channel, preamble.variance, setting)
        self._smoothed = self._smoother.smooth(preamble.channel, preamble.variance)
        self._fit: ToneFit | None = None
        self._turns: list[Complexes] = []
        self._edges = [0]
        """Where each run begins among the least squares' symbols, and the last ends."""

    @property
    def overall(self) -> Estimate:
        """From all symbols."""
        return Estimate(self._smoothed.channel, self._smoothed.variance, self.preamble.noise)

    def drift(self) -> float:
        """How far the channel moved from the first third of the symbols to the last, in power over the noise.

        It is what the fits of those two differ by, beyond their errors.
        """
        count = self._edges[-1]
        early, late = (
            self._least_squares.fit(part) for part in (range(count // 3), range(count - count // 3, count))
        )
        excess = np.abs(early.channel - late.channel) ** 2 - early.variance - late.variance
        return float((excess.sum(1) / self.preamble.noise).mean())

    def update(self, feedback: Sequence[Feedback]) -> None:
        self._edges, self._turns, is_first = [0], list(map(self._common_turns, feedback)), not self._fit
        for run, turns in zip(feedback, self._turns, strict=True):
            steadied = run._replace(symbol=self._edges[-1], received=run.received * turns.conj())
            self._least_squares.revise(steadied, self.overall)
            self._edges.append(self._edges[-1] + run.received.shape[1] // self.setting.mode.tones)
        self._fit = fit = self._least_squares.fit(range(self._edges[-1]))
        if is_first:
            self._smoother.learn(fit.channel, fit.variance)
        self._smoothed = self._smoother.smooth(fit.channel, fit.variance)

    def estimate(self, symbol: int) -> Estimate:
        if not self._fit:
            return self.overall
        first, count = self._edges[symbol], self._edges[symbol + 1] - self._edges[symbol]
        channel, variance = self._least_squares.left_out(first, self._fit, self._smoothed, count)
        channel *= self._turns[symbol]
        return Estimate(channel, variance, np.tile(self.preamble.noise, count))

    def _common_turns(self, run: Feedback) -> Complexes:
        """(cells,): the phase that the pilots left on each symbol, by the data tones of those near it."""
        channel, _, noise = self.overall
        received, mean = (each.reshape(len(each), -1, noise.shape[1]) for each in (run.received, run.mean))
        expected = np.einsum("ast,snt->ant", channel / noise[:, None], mean)
        matches = np.vecdot(expected, received).sum(0)
        near = np.convolve(matches, _NEARNESS)[len(_NEARNESS) // 2 :][: len(matches)]
        return np.asarray(np.exp(1j * np.angle(near)), np.complex64).repeat(noise.shape[1])


class WholeFrameEstimator(Estimator):
    """For one lane, whose every update has all its symbols, in order.

    Runs of symbols share a fit, in which the others count for less the further off they are. How fast they
    fade is chosen by cross-validation: by how well each symbol is predicted without itself.
    """

    a_posteriori = True
    traits = Traits(("whole-packet",), uses_threshold=False)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble := as_if_independent(preamble, setting), setting)
        self._least_squares = LeastSquares(preamble, setting.symbols)
        self._smoother = Smoother(preamble.channel, preamble.variance, setting)
        self._first = self._smoother.smooth(preamble.channel, preamble.variance)
        self._memory: int | None = None
        """None for a still channel."""
        self._fits: dict[range, tuple[ToneFit, Smoothed]] = {}
        self._updates = 0

    def update(self, feedback: Sequence[Feedback]) -> None:
        guides = [self._fit_for(row.symbol)[1] if self._updates else self._first for row in feedback]
        for row, guide in zip(feedback, guides, strict=True):
            self._least_squares.revise(row, Estimate(guide.channel, guide.variance, self.preamble.noise))
        self._fits = {}
        self._updates += 1
        if self._updates % _UPDATES_A_TRIAL == 1:
            self._choose_memory(feedback[:: max(len(feedback) // _TRIAL_SYMBOLS, 1)])

    def estimate(self, symbol: int) -> Estimate:
        if not self._updates:
            return Estimate(self._first.channel, self._first.variance, self.preamble.noise)
        return Estimate(*self._least_squares.left_out(symbol, *self._fit_for(symbol)), self.preamble.noise)

    def _choose_memory(self, rows: Sequence[Feedback]) -> None:
        self._memory = chosen = None
        self._smoother.learn(*self._fit(range(self.setting.symbols))[:2])
        least = self._surprise(rows)
        for self._memory in (each for each in _MEMORIES if each < self.setting.symbols / 2):
            if (surprise := self._surprise(rows)) < _CLEARLY_LESS * least:
                chosen, least = self._memory, surprise
        self._memory = chosen

    def _surprise(self, rows: Sequence[Feedback]) -> float:
        """How badly the estimates predict these symbols. Its logarithm keeps outliers from deciding."""
        _, symbols, received, mean, variance = map(np.array, zip(*rows, strict=True))
        channel = np.array([self.estimate(symbol).channel for symbol in symbols])
        residual = np.abs(received - (channel * mean[:, None]).sum(2)) ** 2
        expected = self.preamble.noise + (np.abs(self._first.channel) ** 2 * variance[:, None]).sum(2)
        return float(np.log1p(residual / (OUTLIER * expected)).mean())

    def _fit_for(self, symbol: int) -> tuple[ToneFit, Smoothed]:
        size = self._memory // 2 if self._memory else self.setting.symbols
        first = symbol - symbol % size
        if (run := range(first, first + size)) not in self._fits:
            fit = self._fit(run)
            self._fits[run] = fit, self._smoother.smooth(fit.channel, fit.variance)
        return self._fits[run]

    def _fit(self, run: range) -> ToneFit:
        if not (memory := self._memory):
            return self._least_squares.fit(run)
        near = range(
            max(run.start - _REACH * memory, 0), min(run.stop + _REACH * memory, self.setting.symbols)
        )
        times = np.array([*near, -1])
        distances = np.maximum(run.start - times, times - run[-1]).clip(0, 2 * _REACH * memory)
        relevance = np.exp(-distances / memory).astype(np.float32)
        return self._least_squares.fit(near, relevance[:, None].repeat(self.setting.mode.tones, axis=1))
