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


class LeastSquares(simd.Struct):
    """The preamble and the settled symbols as sums, and up to `depth` pending symbols one by one.

    A *relevance* (symbols + 1, cells) scales the weights of some pending symbols, and then of the sums.
    """

    depth: int
    noise: simd.Floats2
    settled: _OutComplexes5
    received: simd.OutComplexes4
    mean: simd.OutComplexes4
    weight: simd.OutFloats4
    """These three are the pending symbols', in a ring on their second axis."""
    in_full: simd.Floats2
    """The relevance that changes nothing."""
    every_block: simd.Indices1

    def __init__(self, preamble: Estimate, depth: int) -> None:
        antennas, streams, cells = preamble.channel.shape
        blocks = -(-cells // simd.WIDTH)
        self._preamble, self.depth, self.noise = preamble, depth, preamble.noise
        self.settled = np.zeros((blocks, antennas, streams, streams + 1, simd.WIDTH), np.complex64)
        self.received = np.empty((blocks, depth, antennas, simd.WIDTH), np.complex64)
        self.mean = np.empty((blocks, depth, streams, simd.WIDTH), np.complex64)
        self.weight = np.empty((blocks, depth, antennas, simd.WIDTH), np.float32)
        self.in_full = np.ones((depth + 1, cells), np.float32)
        self.every_block = np.arange(blocks, dtype=np.int32)
        _start(*preamble, self.settled)

    def revise(self, report: Feedback, estimate: Estimate) -> None:
        """As `store`."""
        self.store(report.symbol, report.received, report.mean, report.variance, *estimate[:2])

    def new_fit(self) -> ToneFit:
        channel, variance = np.empty_like(self._preamble.channel), np.empty_like(self._preamble.variance)
        return ToneFit(channel, variance, np.empty_like(self.settled[..., :-1, :], order="C"))

    def fit(self, symbols: Sequence[int], relevance: Floats | None = None) -> ToneFit:
        """With these pending symbols."""
        fit, relevance = self.new_fit(), self.in_full if relevance is None else relevance
        self.solve(self.every_block, np.array(symbols, np.int32), relevance, *fit)
        return fit

    def left_out(
        self, symbol: int, fit: ToneFit, smoothed: Smoothed, count: int = 1
    ) -> tuple[Complexes, Floats]:
        """What `leave_out` gives, for so many symbols."""
        antennas, streams, cells = fit.channel.shape
        shape = antennas, streams, count * cells
        result = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        self.leave_out(symbol, fit.channel, fit.covariance, *smoothed, *result)
        return result

    @simd.method
    def store(
        self,
        first: int,
        received: simd.Complexes2,
        mean: simd.Complexes2,
        variance: simd.Floats2,
        channel: simd.Complexes3,
        channel_variance: simd.Floats3,
    ) -> None:
        """Put a decision in the place of any earlier one on its symbol. The estimate sets its weight.

        That is one over the noise and the decisions' error (the paper's Q), or less for an outlier. The
        decision may be on a run of symbols from the `first` on, side by side, if all are below `depth`.
        """
        first_slot, noise, weight = first % self.depth, self.noise, self.weight
        pending_received, pending_mean = self.received, self.mean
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
                residual, disturbance, misfit = (
                    z[antenna],
                    simd.columns(noise, start)[antenna],
                    simd.filled(0.0),
                )
                for i in range(streams):
                    residual -= h[antenna, i] * means[i]
                    disturbance += (simd.power(h[antenna, i]) + errors[antenna, i]) * variances[i]
                    misfit += errors[antenna, i] * simd.power(means[i])
                outlying = simd.power(residual) * (1 / OUTLIER) - misfit
                simd.columns(weight, 0)[block, slot, antenna] = 1 / max(outlying, disturbance)
                simd.columns(pending_received, 0)[block, slot, antenna] = z[antenna]

    @simd.method
    def settle(self, symbol: int, relevance: simd.Floats2) -> None:
        """Add a pending symbol to the sums for good."""
        received, mean, weight, settled = self.received, self.mean, self.weight, self.settled
        slots = np.empty(1, np.int32)
        slots[0] = symbol % self.depth
        weighted = simd.scratch((len(slots),), np.complex64)
        for block, antenna in np.ndindex(settled.shape[:2]):
            scales = simd.columns(relevance, simd.block_start(block, relevance.shape[1]))
            z, weights = (
                simd.columns(received, 0)[block, :, antenna],
                simd.columns(weight, 0)[block, :, antenna],
            )
            sums = simd.columns(settled, 0)[block, antenna]
            _add_symbols(slots, scales, z, simd.columns(mean, 0)[block], weights, sums, weighted, sums)

    @simd.method
    def solve(
        self,
        blocks: simd.Indices1,
        symbols: simd.Indices1,
        relevance: simd.Floats2,
        channel: simd.OutComplexes3,
        variance: simd.OutFloats3,
        covariance: _OutComplexes5,
    ) -> None:
        """Write those blocks of a `ToneFit`, with these pending symbols."""
        received, mean, weight, settled, noise = (
            self.received,
            self.mean,
            self.weight,
            self.settled,
            self.noise,
        )
        slots = np.empty(len(symbols), np.int32)
        for row in range(len(symbols)):
            slots[row] = symbols[row] % self.depth
        antennas, streams, cells = channel.shape
        weighted, sums = (
            simd.scratch((len(slots),), np.complex64),
            simd.scratch((streams, streams + 1), np.complex64),
        )
        for index, antenna in np.ndindex(len(blocks), antennas):
            block = int(blocks[index])
            start = simd.block_start(block, cells)
            z, weights = (
                simd.columns(received, 0)[block, :, antenna],
                simd.columns(weight, 0)[block, :, antenna],
            )
            means, before = simd.columns(mean, 0)[block], simd.columns(settled, 0)[block, antenna]
            _add_symbols(slots, simd.columns(relevance, start), z, means, weights, before, weighted, sums)
            _solve(sums, 1 / (simd.columns(noise, start)[antenna] * _VAGUEST))
            for i in range(streams):
                simd.columns(channel, start)[antenna, i] = sums[i, streams]
                simd.columns(variance, start)[antenna, i] = sums[i, i].real
                for j in range(streams):
                    simd.columns(covariance, 0)[block, antenna, i, j] = sums[i, j]

    @simd.method
    def leave_out(
        self,
        first: int,
        channel: simd.Complexes3,
        covariance: _Complexes5,
        smoothed: simd.Complexes3,
        smoothed_variance: simd.Floats3,
        own_share: simd.Floats3,
        new_channel: simd.OutComplexes3,
        new_variance: simd.OutFloats3,
    ) -> None:
        """A smoothed fit as if each tone in turn had never seen a symbol, or each of a run as in `store`.

        It is a rank-one downdate. The smoother is linear, so that reaches the result by the tone's share.
        """
        first_slot, received, mean, weight = first % self.depth, self.received, self.mean, self.weight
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
