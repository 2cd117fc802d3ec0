"""The steps that decode a batch, each written once.

The pipeline's jobs take them symbol by symbol, and `WholeFrameReceiver` stage by stage. LLRs are (streams,
bits a point, cells), and extrinsic unless they are called priors. Under STBC, a symbol here is a pair, whose
arrays have the first symbol's antennas or streams, and then the second's.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.burst import ERASED, Symbol
from streamrx.stages.demappers.base import Demapper, updated_noise
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting, papers_threshold
from streamrx.stages.llr import checked_llrs, soft_symbols
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.schedule import ticks_an_iteration

T = TypeVar("T", bound=np.generic)

_WORTHLESS = 8.0
"""Times the nominal noise. The error of even the preamble's estimate is then too small to matter."""


def start_estimator(
    design: Design,
    format: FrameFormat,
    symbol_counts: Sequence[int],
    preamble: Estimate,
    smoothing: tuple[bool, ...],
    whole_frame: bool = False,
) -> Estimator:
    by_lane = tuple(count * format.symbols_at_once for count in symbol_counts)
    look_ahead = format.code.look_ahead_in(symbol_counts[0])
    setting = Setting(
        mode=format.for_estimators,
        symbols=by_lane[0],
        iterations=design.iterations,
        smoothing=smoothing,
        threshold=papers_threshold(format.space_time_streams)
        if design.threshold is None
        else design.threshold,
        doppler_hz=design.doppler_hz or 0.0,
        notice_motion=design.doppler_hz is None,
        ticks_an_iteration=format.symbols_at_once * ticks_an_iteration(look_ahead),
        frame_symbols=by_lane if by_lane[-1] < by_lane[0] else (),
    )
    estimator = design.estimator(preamble, setting)
    return _PairedEstimator(estimator, at_once=whole_frame) if format.stbc else estimator


@lru_cache(maxsize=16)
def no_priors(format: FrameFormat, lanes: int) -> Floats:
    """Read-only."""
    zeros = np.zeros((len(format.code.sources), format.bits_per_point, lanes * format.tones), np.float32)
    zeros.flags.writeable = False
    return zeros


def widened(array: NDArray[T], size: int, axis: int = -1) -> NDArray[T]:
    """With zeros for the lanes whose frames have ended, up to `size` along the first or last axis."""
    if (given := array.shape[axis]) == size:
        return array
    wide = np.zeros((*array.shape[:-1], size) if axis else (size, *array.shape[1:]), array.dtype)
    wide[(..., slice(given)) if axis else slice(given)] = array
    return wide


def narrowed(estimate: Estimate, cells: int) -> Estimate:
    """Without the lanes whose frames have ended."""
    channel, variance, noise = estimate
    if noise.shape[1] == cells:
        return estimate
    return Estimate(channel[..., :cells].copy(), variance[..., :cells].copy(), noise[:, :cells].copy())


def demap(
    demapper: Demapper, format: FrameFormat, heard: Symbol, estimate: Estimate, prior: Floats
) -> tuple[Floats, Floats]:
    """One symbol's LLRs, and the noise that the demapper was told of."""
    noise = estimate.noise if heard.noise_scale is None else estimate.noise * heard.noise_scale
    stbc = format.space_time_code
    noise = updated_noise(
        noise, stbc.stacked_variances(estimate.variance) if stbc else estimate.variance, prior
    )
    received, channel = heard.received, estimate.channel
    if stbc:  # A demapper is shown STBC as an ordinary z = H s + n.
        received, channel, prior = stbc.stacked(received, channel, prior)
    extrinsic = checked_llrs(demapper.demap(received, channel, noise, prior), prior.shape)
    return stbc.stacked_llrs(extrinsic) if stbc else extrinsic, noise


def reported_llrs(design: Design, prior: Floats, extrinsic: Floats) -> Floats:
    """Those that the estimator wants its soft symbols from."""
    return prior + extrinsic if design.estimator.a_posteriori else extrinsic


def feedback_of(format: FrameFormat, heard: Symbol, llr: Floats) -> tuple[Complexes, Complexes, Floats]:
    """The tones, the soft symbols and their variances, as a stage reports them to the estimator.

    Scaling both sides of z = H s + n leaves H as it is. So each cell is scaled until its worst antenna has
    the nominal noise, and any estimator then gives a struck symbol its due weight. A cell that is struck hard
    is left out: decisions on it mostly confirm their own noise, and that bias would pass for motion.
    """
    mean, variance = soft_symbols(llr)
    if stbc := format.space_time_code:
        mean, variance = stbc.sent(mean), stbc.sent_variances(variance)
    if heard.noise_scale is None:
        return heard.received, mean, variance
    worst = heard.noise_scale.max(axis=0)
    share = np.where(worst < _WORTHLESS, 1 / worst, np.float32(1 / ERASED))
    factor = np.sqrt(share)
    return heard.received * factor, mean * factor, variance * share


class Decoding:
    """One iteration's decoding. The `final` one keeps each frame's priors, and decides it at its end."""

    def __init__(
        self,
        design: Design,
        format: FrameFormat,
        lengths: Sequence[int],
        symbol_counts: Sequence[int],
        final: bool,
    ) -> None:
        self._code = format.code
        self._decoder = format.code.decoder(design.decoder(format), lengths)
        self._ahead: list[Floats] = []
        """In code order, from the next symbol on."""
        self._ends = list(symbol_counts) if final else []
        """Of the frames that are still to be decided."""
        self._kept: list[Floats] = []
        """(lanes, bits) as they came, so that they reuse the memory of the messages before them."""
        self.psdus: tuple[bytes, ...] = ()
        """Of the frames that have ended, which are those in the last lanes."""

    def decode(
        self, symbols: range, priors: Sequence[Floats], edge: Floats | None = None
    ) -> tuple[list[Floats], Floats | None]:
        """The LLRs of each of `symbols`, and the edge. `priors` begin with theirs, and may look ahead."""
        code, ahead, count = self._code, self._ahead, len(symbols)
        ahead += map(code.deinterleave, priors[len(ahead) :])
        ordered, lanes, width = ahead[0], len(ahead[0]), code.width
        if len(ahead) > 1:
            ordered = np.concatenate([widened(each, lanes, axis=0) for each in ahead], axis=1)
        del ahead[:count]
        extrinsic, edge = self._decoder.decode(symbols, ordered, edge)
        extrinsic = checked_llrs(extrinsic, (lanes, count * width))
        if self._ends:
            self._kept.append(ordered[:, : count * width].copy() if ahead else ordered)
            while self._ends and self._ends[-1] == symbols.stop:
                self._decide_last()
        if count == 1:
            return [code.interleave(extrinsic)], edge
        return [code.interleave(each) for each in np.split(extrinsic, count, axis=1)], edge

    def _decide_last(self) -> None:
        self._ends.pop()
        lane = len(self._ends)
        priors = np.concatenate([each[lane] for each in self._kept])
        if not lane:
            self._kept.clear()
        self.psdus = (self._decoder.decide(priors, lane), *self.psdus)


class _PairedEstimator(Estimator):
    """Under STBC the pipeline works on pairs of symbols, but an estimator on single ones.

    In the pipeline, a tick becomes two for the `inner` estimator, so that it sees each stage move on by one
    symbol a tick, as it does without STBC. In whole-frame iteration it gets all symbols `at_once`.
    """

    def __init__(self, inner: Estimator, at_once: bool) -> None:
        super().__init__(inner.preamble, inner.setting)
        self.inner, self._at_once = inner, at_once
        self._latest: tuple[Estimate, Estimate, Estimate] | None = None

    def update(self, feedback: Sequence[Feedback]) -> None:
        rows = [_half_of(pair, half) for pair in feedback for half in range(2)]
        for part in (rows,) if self._at_once else (rows[0::2], rows[1::2]):
            self.inner.update(part)
        self._latest = None

    def estimate(self, symbol: int) -> Estimate:
        first, second = self.inner.estimate(2 * symbol), self.inner.estimate(2 * symbol + 1)
        if not (self._latest and self._latest[0] is first and self._latest[1] is second):
            both: list[Any] = [np.concatenate(parts) for parts in zip(first, second, strict=True)]
            self._latest = first, second, Estimate(*both)
        return self._latest[2]


def unpaired(estimator: Estimator) -> Estimator:
    """The design's own, of what `start_estimator` gave."""
    return estimator.inner if isinstance(estimator, _PairedEstimator) else estimator


def _half_of(pair: Feedback, half: int) -> Feedback:
    received, mean, variance = pair[2:]
    antennas, streams = len(received) // 2, len(mean) // 2
    rows = slice(half * streams, (half + 1) * streams)
    return Feedback(
        pair.stage, 2 * pair.symbol + half, received[half * antennas :][:antennas], mean[rows], variance[rows]
    )
