"""Weighted least squares for H on each tone alone, with soft symbols as training.

The normal equations of one antenna and tone are kept as [G | b], with G = sum w s* s^T and b = sum w s* z.
Arrays that only these kernels read are in blocks, (blocks, ..., WIDTH), so that a block's data lie together.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.estimators.base import OUTLIER, Estimate, Feedback
from streamrx.stages.estimators.joint.mending import Smoothed

_Floats4 = Annotated[Floats, simd.reads(np.float32, 4)]
_OutFloats4 = Annotated[Floats, simd.writes(np.float32, 4)]
_Complexes5 = Annotated[Complexes, simd.reads(np.complex64, 5)]
_OutComplexes5 = Annotated[Complexes, simd.writes(np.complex64, 5)]

# Bounds on an error variance over the noise: a preamble may claim none, and forgetting may leave no data.
_SUREST, _VAGUEST = 1e-9, 1e4


class ToneFit(NamedTuple):
    """A per-tone estimate. It has no prior, so the errors of different tones are independent."""

    channel: Complexes
    """(antennas, streams, cells)."""
    variance: Floats
    """The diagonal of the covariance: (antennas, streams, cells)."""
    covariance: Complexes
    """(blocks, antennas, streams, streams, WIDTH)."""


def blocks_of(lanes: Indices, tones: int) -> Indices:
    """The blocks that hold these lanes' cells."""
    return np.unique((lanes[:, None] * tones + np.arange(tones)) // simd.WIDTH).astype(np.int32)


class LeastSquares:
    """The preamble and the settled symbols as sums, and up to `depth` pending symbols one by one."""

    def __init__(self, preamble: Estimate, depth: int) -> None:
        antennas, streams, cells = preamble.channel.shape
        blocks = -(-cells // simd.WIDTH)
        self._preamble, self._depth = preamble, depth
        self._settled = np.zeros((blocks, antennas, streams, streams + 1, simd.WIDTH), np.complex64)
        self._pending = (
            np.empty((blocks, depth, antennas, simd.WIDTH), np.complex64),
            np.empty((blocks, depth, streams, simd.WIDTH), np.complex64),
            np.empty((blocks, depth, antennas, simd.WIDTH), np.float32),
        )
        self._in_full = np.ones((depth + 1, cells), np.float32)
        self._every_block = np.arange(blocks, dtype=np.int32)
        _start(*preamble, self._settled)

    def revise(self, report: Feedback, estimate: Estimate) -> None:
        """Put a decision in the place of any earlier one on its symbol. `estimate` sets its weight.

        The report may be on a run of symbols from that one on, side by side, if they are all below `depth`.
        """
        slot = report.symbol % self._depth
        _store(slot, report.received, report.mean, report.variance, *estimate, *self._pending)

    def settle(self, symbol: int, relevance: Floats | None = None) -> None:
        """Add a pending symbol to the sums for good. `relevance` is as for `fit`."""
        _settle(*self._rows([symbol], relevance), *self._pending, self._settled)

    def fit(
        self, symbols: Sequence[int], relevance: Floats | None = None, blocks: Indices | None = None
    ) -> ToneFit:
        """Solve with these pending symbols. `relevance` (symbols + 1, cells) scales them, then the sums.

        Given `blocks`, it leaves the result unset outside them.
        """
        channel, variance = np.empty_like(self._preamble.channel), np.empty_like(self._preamble.variance)
        covariance = np.empty_like(self._settled[..., :-1, :], order="C")
        chosen = self._every_block if blocks is None else blocks, *self._rows(symbols, relevance)
        _fit(*chosen, *self._pending, self._settled, self._preamble.noise, channel, variance, covariance)
        return ToneFit(channel, variance, covariance)

    def left_out(
        self, symbol: int, fit: ToneFit, smoothed: Smoothed, count: int = 1
    ) -> tuple[Complexes, Floats]:
        """The smoothed `fit` and its variance, as if each tone in turn had never seen `symbol`.

        With a `count`, the same for each of a run of symbols, as in `revise`.
        """
        antennas, streams, cells = fit.channel.shape
        shape = antennas, streams, count * cells
        result = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        _leave_out(symbol % self._depth, *self._pending, fit.channel, fit.covariance, *smoothed, *result)
        return result

    def _rows(self, symbols: Sequence[int], relevance: Floats | None) -> tuple[Indices, Floats]:
        slots = np.array([symbol % self._depth for symbol in symbols], np.int32)
        return slots, self._in_full if relevance is None else relevance


@simd.kernel
def _start(
    channel: simd.Complexes3, variance: simd.Floats3, noise: simd.Floats2, settled: _OutComplexes5
) -> None:
    antennas, streams, cells = channel.shape
    for block, antenna, i in np.ndindex(simd.block_count(cells), antennas, streams):
        start, sums = simd.block_start(block, cells), simd.columns(settled, 0)[block, antenna]
        information = 1 / max(
            simd.columns(variance, start)[antenna, i], simd.columns(noise, start)[antenna] * _SUREST
        )
        sums[i, i] = simd.filled(0j) + information
        sums[i, streams] = simd.columns(channel, start)[antenna, i] * information


@simd.kernel
def _store(
    first_slot: int,
    received: simd.Complexes2,
    mean: simd.Complexes2,
    variance: simd.Floats2,
    channel: simd.Complexes3,
    channel_variance: simd.Floats3,
    noise: simd.Floats2,
    pending_received: simd.OutComplexes4,
    pending_mean: simd.OutComplexes4,
    weight: _OutFloats4,
) -> None:
    """The weight is one over the noise and the decisions' error (the paper's Q), or less for an outlier."""
    antennas, streams, cells = channel.shape
    for symbol, block in np.ndindex(received.shape[1] // cells, simd.block_count(cells)):
        start, slot = simd.block_start(block, cells), first_slot + symbol
        place = symbol * cells + start
        z, means, variances = (
            simd.columns(received, place),
            simd.columns(mean, place),
            simd.columns(variance, place),
        )
        h, errors = simd.columns(channel, start), simd.columns(channel_variance, start)
        for i in range(streams):
            simd.columns(pending_mean, 0)[block, slot, i] = means[i]
        for antenna in range(antennas):
            residual, disturbance, misfit = z[antenna], simd.columns(noise, start)[antenna], simd.filled(0.0)
            for i in range(streams):
                residual -= h[antenna, i] * means[i]
                disturbance += (simd.power(h[antenna, i]) + errors[antenna, i]) * variances[i]
                misfit += errors[antenna, i] * simd.power(means[i])
            outlying = simd.power(residual) * (1 / OUTLIER) - misfit
            simd.columns(weight, 0)[block, slot, antenna] = 1 / max(outlying, disturbance)
            simd.columns(pending_received, 0)[block, slot, antenna] = z[antenna]


@simd.inlined
def _add_symbols(
    slots: Indices,
    relevance: simd.Vectors,
    received: simd.Vectors,
    means: simd.Vectors,
    weights: simd.Vectors,
    settled: simd.Vectors,
    weighted: simd.Vectors,
    sums: simd.Vectors,
) -> None:
    """Set b and the lower triangle of G in `sums`, which may be `settled` itself."""
    streams, rows = len(sums), len(slots)
    for i in range(streams):
        total = settled[i, streams] * relevance[rows]
        for row in range(rows):
            weighted[row] = simd.conjugate(means[slots[row], i]) * (weights[slots[row]] * relevance[row])
            total += weighted[row] * received[slots[row]]
        sums[i, streams] = total
        for j in range(i + 1):
            total = settled[i, j] * relevance[rows]
            for row in range(rows):
                total += weighted[row] * means[slots[row], j]
            sums[i, j] = total


@simd.inlined
def _solve(sums: simd.Vectors, least_pivot: simd.Vector) -> None:
    """Turn [G | b] into [P | h] by Gauss-Jordan steps. G is positive definite, so any order will do."""
    streams = len(sums)
    for i in range(streams):
        for j in range(i):
            sums[j, i] = simd.conjugate(sums[i, j])
    for pivot in range(streams):
        reciprocal = 1 / max(sums[pivot, pivot].real, least_pivot)
        sums[pivot, pivot] = simd.filled(1 + 0j)
        for j in range(streams + 1):
            sums[pivot, j] *= reciprocal
        for i in range(streams):
            if i != pivot:
                factor, sums[i, pivot] = sums[i, pivot], simd.filled(0j)
                for j in range(streams + 1):
                    sums[i, j] -= factor * sums[pivot, j]


@simd.kernel
def _settle(
    slots: simd.Indices1,
    relevance: simd.Floats2,
    received: simd.Complexes4,
    mean: simd.Complexes4,
    weight: _Floats4,
    settled: _OutComplexes5,
) -> None:
    weighted = simd.scratch((len(slots),), np.complex64)
    for block, antenna in np.ndindex(settled.shape[:2]):
        scales = simd.columns(relevance, simd.block_start(block, relevance.shape[1]))
        z, weights = simd.columns(received, 0)[block, :, antenna], simd.columns(weight, 0)[block, :, antenna]
        sums = simd.columns(settled, 0)[block, antenna]
        _add_symbols(slots, scales, z, simd.columns(mean, 0)[block], weights, sums, weighted, sums)


@simd.kernel
def _fit(
    blocks: simd.Indices1,
    slots: simd.Indices1,
    relevance: simd.Floats2,
    received: simd.Complexes4,
    mean: simd.Complexes4,
    weight: _Floats4,
    settled: _Complexes5,
    noise: simd.Floats2,
    channel: simd.OutComplexes3,
    variance: simd.OutFloats3,
    covariance: _OutComplexes5,
) -> None:
    antennas, streams, cells = channel.shape
    weighted, sums = (
        simd.scratch((len(slots),), np.complex64),
        simd.scratch((streams, streams + 1), np.complex64),
    )
    for index, antenna in np.ndindex(len(blocks), antennas):
        block = int(blocks[index])
        start = simd.block_start(block, cells)
        z, weights = simd.columns(received, 0)[block, :, antenna], simd.columns(weight, 0)[block, :, antenna]
        means, before = simd.columns(mean, 0)[block], simd.columns(settled, 0)[block, antenna]
        _add_symbols(slots, simd.columns(relevance, start), z, means, weights, before, weighted, sums)
        _solve(sums, 1 / (simd.columns(noise, start)[antenna] * _VAGUEST))
        for i in range(streams):
            simd.columns(channel, start)[antenna, i] = sums[i, streams]
            simd.columns(variance, start)[antenna, i] = sums[i, i].real
            for j in range(streams):
                simd.columns(covariance, 0)[block, antenna, i, j] = sums[i, j]


@simd.kernel
def _leave_out(
    first_slot: int,
    received: simd.Complexes4,
    mean: simd.Complexes4,
    weight: _Floats4,
    channel: simd.Complexes3,
    covariance: _Complexes5,
    smoothed: simd.Complexes3,
    smoothed_variance: simd.Floats3,
    own_share: simd.Floats3,
    new_channel: simd.OutComplexes3,
    new_variance: simd.OutFloats3,
) -> None:
    """A rank-one downdate. The smoother is linear, so the change reaches the result by the tone's share."""
    antennas, streams, cells = channel.shape
    direction = simd.scratch((streams,), np.complex64)
    for symbol, block, antenna in np.ndindex(
        new_channel.shape[2] // cells, simd.block_count(cells), antennas
    ):
        start, slot = simd.block_start(block, cells), first_slot + symbol
        place = symbol * cells + start
        means, p = simd.columns(mean, 0)[block, slot], simd.columns(covariance, 0)[block, antenna]
        residual, uncertainty = simd.columns(received, 0)[block, slot, antenna], simd.filled(0.0)
        for i in range(streams):
            total = simd.filled(0j)
            for j in range(streams):
                total += p[i, j] * simd.conjugate(means[j])
            direction[i] = total
            uncertainty += simd.inner(simd.conjugate(means[i]), total)
            residual -= simd.columns(channel, start)[antenna, i] * means[i]
        own_weight = simd.columns(weight, 0)[block, slot, antenna]
        step = own_weight / max(1 - own_weight * uncertainty, 1 / _VAGUEST)
        for i in range(streams):
            passed = direction[i] * simd.columns(own_share, start)[antenna, i]
            h, error = (
                simd.columns(smoothed, start)[antenna, i],
                simd.columns(smoothed_variance, start)[antenna, i],
            )
            simd.columns(new_channel, place)[antenna, i] = h - passed * step * residual
            simd.columns(new_variance, place)[antenna, i] = error + simd.power(passed) * step
