"""The conventional turbo receiver: each stage sees the whole frame before the next one starts.

It is the one decode loop beside the pipeline. `simulate --schedule whole-packet` runs it as it is, the
first pass takes only its first step, and a rescue adds what it knows of the frame.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Floats
from streamrx.stages.burst import Observation, Symbol
from streamrx.stages.estimators.base import Estimate, Feedback
from streamrx.stages.numbering import decoder_stages
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.chain import (
    Decoding,
    demap,
    feedback_of,
    no_priors,
    reported_llrs,
    start_estimator,
)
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
        self._estimator = start_estimator(
            design, format, batch.symbol_counts, batch.preamble, batch.smoothing, whole_frame=True
        )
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
            self.demapped.append(rounded(demap(demapper, self._format, received, estimate, prior)[0]))

    def demapped_in_code_order(self) -> Floats:
        """Of a lone lane: (symbols, width)."""
        runs = list(map(self._format.code.deinterleave, self.demapped))
        return runs[0] if len(runs) == 1 else np.concatenate(runs)

    def _decode(self) -> None:
        design, is_final = self._design, self._iterations == self._design.iterations
        decoding = Decoding(
            design, self._format, self._lengths, [len(self._symbols)] * len(self._lengths), is_final
        )
        self.decoded = list(map(design.quantiser.rounded, decoding.decode(self._symbols, self.demapped)[0]))
        self.psdus = decoding.psdus
        if self._estimator.feeding_stages(design.iterations) and not is_final:
            self._reported = [
                reported_llrs(design, *each) for each in zip(self.demapped, self.decoded, strict=True)
            ]

    def _feedback(self) -> Iterator[Feedback]:
        stage = decoder_stages(self._design.iterations)[min(self._iterations, self._design.iterations) - 1]
        for run, received, llr in zip(self._runs, self._received, self._reported, strict=True):
            arrays = feedback_of(self._format, received, llr)
            by_symbol = (each.reshape(len(each), len(run), -1).swapaxes(0, 1).copy() for each in arrays)
            yield from (Feedback(stage, n, *row) for n, *row in zip(run, *by_symbol, strict=True))


def _as_lanes(observation: Observation, run: range) -> Symbol:
    if len(run) == 1:
        return observation.symbol(run.start)

    def joined(by_symbol: NDArray[Any]) -> NDArray[Any]:
        return np.ascontiguousarray(by_symbol[run.start : run.stop].swapaxes(0, 1)).reshape(
            by_symbol.shape[1], -1
        )

    scale = observation.noise_scale
    return Symbol(joined(observation.received), None if scale is None else joined(scale))


def _side_by_side(estimates: list[Estimate]) -> Estimate:
    def repeated(part: NDArray[Any]) -> NDArray[Any]:
        return part[..., None, :].repeat(len(estimates), -2).reshape(*part.shape[:-1], -1)

    if len(set(map(id, estimates))) == 1:
        return Estimate(*map(repeated, estimates[0]))
    return Estimate(*(np.concatenate(parts, axis=-1) for parts in zip(*estimates, strict=True)))
