"""The conventional turbo receiver: each stage sees the whole frame before the next one starts.

It is the one decode loop beside the pipeline. `simulate --schedule whole-packet` runs it as it is, the
first pass takes only its first step, and a rescue adds what it knows of the frame.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Floats
from streamrx.stages.burst import Observation, Symbol, common_from
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback
from streamrx.stages.llr import checked_llrs
from streamrx.stages.numbering import decoder_stages
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.chain import demap, feedback_of, no_priors, setting_for
from streamrx.stages.turbo.design import Design


class WholeFrameReceiver:
    """For lanes of one length.

    It works on *runs* of symbols: lists here have an item for each. With `cells` to fill, the symbols of a
    lone lane take the place of lanes. Otherwise a run is one symbol, as plug-ins expect.
    """

    def __init__(self, design: Design, batch: Batch, cells: int = 0) -> None:
        self._design, self._format, self._lengths = design, batch.format, batch.lengths
        self._iterations = 0
        format, count = self._format, len(batch.observation.received)
        step = max(cells // format.tones, 1) if len(batch.lanes) == 1 else 1
        self._symbols = range(count)
        self._runs = [self._symbols[first : first + step] for first in range(0, count, step)]
        self._received = [_as_lanes(batch.observation, run) for run in self._runs]
        setting = setting_for(design, format, batch.symbol_counts, batch.smoothing)
        self.estimator = design.new_estimator(batch.preamble, setting, batch.midambles)
        self._estimator = _PairedEstimator(self.estimator) if format.stbc else self.estimator
        self.demapped: list[Floats] = []
        self.decoded = [no_priors(format, len(run) * len(batch.lanes)) for run in self._runs]
        """Both extrinsic: (streams, bits a point, cells)."""
        self._reported: list[Floats] = []
        """The LLRs that the estimator learns from before the next iteration."""
        self.estimates: list[Estimate] = []
        """By symbol, what the latest demapper assumed."""
        self.psdus: tuple[bytes, ...] = ()
        """After the design's last iteration."""

    def iterate(self) -> None:
        """Estimate, demap and decode."""
        if self._reported:
            self._estimator.update(list(self._feedback()))
        self.demap()
        self._iterations += 1
        self._decode()

    def demap(self) -> None:
        demapper, rounded = self._design.demapper(self._format.for_demappers), self._design.quantiser.rounded
        self.estimates, self.demapped = list(map(self._estimator.estimate, self._symbols)), []
        for run, received, prior in zip(self._runs, self._received, self.decoded, strict=True):
            estimate = _side_by_side(self.estimates[run.start : run.stop])
            self.demapped.append(rounded(demap(demapper, self._format, received, estimate, prior)))

    def demapped_in_code_order(self) -> Floats:
        """Of a lone lane: (symbols, width)."""
        runs = list(map(self._format.code.deinterleave, self.demapped))
        return runs[0] if len(runs) == 1 else np.concatenate(runs)

    def _decode(self) -> None:
        design, code, lanes = self._design, self._format.code, len(self._lengths)
        decoder = code.decoder(design.decoder(self._format), self._lengths)
        ordered = np.concatenate(
            [code.deinterleave(each).reshape(lanes, -1) for each in self.demapped], axis=1
        )
        extrinsic = checked_llrs(decoder.decode(self._symbols, ordered, None)[0], ordered.shape)
        by_run = np.split(extrinsic, [run.start * code.width for run in self._runs[1:]], axis=1)
        self.decoded = [
            design.quantiser.rounded(code.interleave(each.reshape(-1, code.width))) for each in by_run
        ]
        if self._iterations == design.iterations:
            self.psdus = tuple(map(decoder.decide, ordered, range(len(ordered))))
        elif design.estimator.feeding_stages(design.iterations):
            pairs = zip(self.demapped, self.decoded, strict=True)
            self._reported = (
                [prior + own for prior, own in pairs] if design.estimator.a_posteriori else self.decoded
            )

    def _feedback(self) -> Iterator[Feedback]:
        stage = decoder_stages(self._design.iterations)[min(self._iterations, self._design.iterations) - 1]
        for run, received, llr in zip(self._runs, self._received, self._reported, strict=True):
            arrays = feedback_of(self._format, received, llr)
            by_symbol = (each.reshape(len(each), len(run), -1).swapaxes(0, 1).copy() for each in arrays)
            yield from (Feedback(stage, n, *row) for n, *row in zip(run, *by_symbol, strict=True))


class _PairedEstimator(Estimator):
    """Under STBC the stages work on pairs of symbols, but the `inner` estimator on single ones."""

    def __init__(self, inner: Estimator) -> None:
        super().__init__(inner.preamble, inner.setting)
        self._inner = inner
        self._latest: tuple[Estimate, Estimate, Estimate] | None = None

    def update(self, feedback: Sequence[Feedback]) -> None:
        self._inner.update([_half_of(pair, half) for pair in feedback for half in range(2)])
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


def _as_lanes(observation: Observation, run: range) -> Symbol:
    if len(run) == 1:
        return observation.symbol(run.start)

    def joined(by_symbol: NDArray[Any] | None) -> Any:
        if by_symbol is None:
            return None
        return np.ascontiguousarray(by_symbol[run.start : run.stop].swapaxes(0, 1)).reshape(
            by_symbol.shape[1], -1
        )

    common = joined(observation.common_variance)
    return Symbol(
        joined(observation.received),
        joined(observation.noise_scale),
        None if common is None else common_from(common),
    )


def _side_by_side(estimates: list[Estimate]) -> Estimate:
    def repeated(part: NDArray[Any]) -> NDArray[Any]:
        return part[..., None, :].repeat(len(estimates), -2).reshape(*part.shape[:-1], -1)

    if len(set(map(id, estimates))) == 1:
        return Estimate(*map(repeated, estimates[0]))
    return Estimate(*(np.concatenate(parts, axis=-1) for parts in zip(*estimates, strict=True)))
