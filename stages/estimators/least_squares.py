"""Weighted least squares for H on each tone alone, with soft symbols as training."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrx.stages.estimators.base import Estimate, Feedback
from streamrx.stages.estimators.smoothing import Smoothed
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes2,
    Complexes3,
    Complexes4,
    Floats,
    Floats2,
    Floats3,
    Indices1,
    OutComplexes3,
    OutComplexes4,
    OutFloats2,
    OutFloats3,
    inlined,
    kernel,
)
from streamrx.stages.simd.vectors import (
    Vector,
    Vectors,
    block_count,
    block_start,
    columns,
    complex_of,
    conjugate,
    filled,
    inner,
    power,
    scratch,
)

# A residual of more than this many times its expected power is put down to interference or a wrong decision.
_OUTLIER = 4.0


class Fit(NamedTuple):
    """A per-tone estimate. It has no prior, so the errors of different tones are independent."""

    channel: Complexes
    """(antennas, streams, cells)."""
    variance: Floats
    """The diagonal of the covariance: (antennas, streams, cells)."""
    covariance: Complexes
    """(antennas, streams, streams, cells)."""

    @classmethod
    def of(cls, preamble: Estimate) -> "Fit":
        antennas, streams, cells = preamble.channel.shape
        certain = np.zeros((antennas, streams, streams, cells), np.complex64)
        return cls(preamble.channel, np.zeros_like(preamble.variance), certain).loosened(preamble.variance)

    def loosened(self, extra_variance: Floats) -> "Fit":
        """The same estimate, with an independent error added to each link."""
        covariance, diagonal = self.covariance.copy(), np.arange(self.channel.shape[1])
        covariance[:, diagonal, diagonal] += extra_variance
        return Fit(self.channel, self.variance + extra_variance, covariance)


class Decisions:
    """The newest soft decision on each of the last `depth` symbols, and the weight that it has earned."""

    def __init__(self, preamble: Estimate, depth: int) -> None:
        antennas, streams, cells = preamble.channel.shape
        self._depth = depth
        self._received = np.empty((depth, antennas, cells), np.complex64)
        self._mean = np.empty((depth, streams, cells), np.complex64)
        self._weight = np.empty((depth, antennas, cells), np.float32)
        self._in_full = np.ones((depth, cells), np.float32)

    def replace(self, report: Feedback, estimate: Estimate) -> None:
        slot = report.symbol % self._depth
        self._received[slot], self._mean[slot] = report.received, report.mean
        _weigh(report.received, report.mean, report.variance, *estimate, self._weight[slot])

    def added_to(self, fit: Fit, symbols: Sequence[int], relevance: Floats | None = None) -> Fit:
        """`fit` with these symbols too, their weights scaled by `relevance` (symbols, cells)."""
        result = Fit(np.empty_like(fit.channel), np.empty_like(fit.variance), np.empty_like(fit.covariance))
        slots = np.array([symbol % self._depth for symbol in symbols], np.int32)
        scales = self._in_full if relevance is None else relevance
        _add(slots, scales, self._received, self._mean, self._weight, fit.channel, fit.covariance, *result)
        return result

    def left_out(self, symbol: int, fit: Fit, smoothed: Smoothed) -> tuple[Complexes, Floats]:
        """The smoothed `fit` and its variance, as if each tone in turn had never seen `symbol`."""
        slot = symbol % self._depth
        result = np.empty_like(fit.channel), np.empty_like(fit.variance)
        row = self._received[slot], self._mean[slot], self._weight[slot]
        _leave_out(*row, fit.channel, fit.covariance, *smoothed, *result)
        return result


@kernel
def _weigh(
    received: Complexes2,
    mean: Complexes2,
    variance: Floats2,
    channel: Complexes3,
    channel_variance: Floats3,
    noise: Floats2,
    weight: OutFloats2,
) -> None:
    """One over the noise and the decisions' error (`eq:Q`), or less where the residual belies them."""
    antennas, streams, cells = channel.shape
    for block in range(block_count(cells)):
        start = block_start(block, cells)
        means, variances = columns(mean, start), columns(variance, start)
        h, errors = columns(channel, start), columns(channel_variance, start)
        for antenna in range(antennas):
            residual, disturbance = columns(received, start)[antenna], columns(noise, start)[antenna]
            misfit = filled(0.0)
            for i in range(streams):
                residual -= h[antenna, i] * means[i]
                disturbance += (power(h[antenna, i]) + errors[antenna, i]) * variances[i]
                misfit += errors[antenna, i] * power(means[i])
            columns(weight, start)[antenna] = 1 / max(power(residual) * (1 / _OUTLIER) - misfit, disturbance)


@inlined
def _rank_one_step(
    received: Vector, means: Vectors, weight: Vector, h: Vectors, p: Vectors, direction: Vectors
) -> tuple[Vector, Vector]:
    """Set direction = P s*, and return (step, residual). A negative weight takes a symbol out again.

    Then h grows by direction * step * residual, and P shrinks by step * direction direction*.
    """
    uncertainty = filled(0.0)
    for i in range(len(h)):
        total = filled(0j)
        for j in range(len(h)):
            total += p[i, j] * conjugate(means[j])
        direction[i] = total
        uncertainty += inner(conjugate(means[i]), total)
        received -= h[i] * means[i]
    return weight / max(1 + weight * uncertainty, 1e-3), received


@kernel
def _add(
    slots: Indices1,
    relevance: Floats2,
    received: Complexes3,
    mean: Complexes3,
    weight: Floats3,
    channel: Complexes3,
    covariance: Complexes4,
    new_channel: OutComplexes3,
    new_variance: OutFloats3,
    new_covariance: OutComplexes4,
) -> None:
    antennas, streams, cells = channel.shape
    h, direction = scratch((streams,), np.complex64), scratch((streams,), np.complex64)
    p = scratch((streams, streams), np.complex64)
    for block in range(block_count(cells)):
        start = block_start(block, cells)
        z, means, weights = columns(received, start), columns(mean, start), columns(weight, start)
        for antenna in range(antennas):
            for i in range(streams):
                h[i] = columns(channel, start)[antenna, i]
                for j in range(streams):
                    p[i, j] = columns(covariance, start)[antenna, i, j]
            for row in range(len(slots)):
                slot = slots[row]
                scaled = weights[slot, antenna] * columns(relevance, start)[row]
                step, residual = _rank_one_step(z[slot, antenna], means[slot], scaled, h, p, direction)
                for i in range(streams):
                    gain = direction[i] * step
                    h[i] += gain * residual
                    # Mirroring keeps P exactly Hermitian, however long the frame.
                    for j in range(i):
                        p[i, j] -= gain * conjugate(direction[j])
                        p[j, i] = conjugate(p[i, j])
                    p[i, i] = complex_of(max(p[i, i].real - inner(gain, direction[i]), 0.0), filled(0.0))
            for i in range(streams):
                columns(new_channel, start)[antenna, i] = h[i]
                columns(new_variance, start)[antenna, i] = p[i, i].real
                for j in range(streams):
                    columns(new_covariance, start)[antenna, i, j] = p[i, j]


@kernel
def _leave_out(
    received: Complexes2,
    mean: Complexes2,
    weight: Floats2,
    channel: Complexes3,
    covariance: Complexes4,
    smoothed: Complexes3,
    smoothed_variance: Floats3,
    own_share: Floats3,
    new_channel: OutComplexes3,
    new_variance: OutFloats3,
) -> None:
    """The smoother is linear, so a change in one tone's fit reaches that tone's result by its own share."""
    antennas, streams, cells = channel.shape
    direction = scratch((streams,), np.complex64)
    for block in range(block_count(cells)):
        start = block_start(block, cells)
        z, means, weights = columns(received, start), columns(mean, start), columns(weight, start)
        for antenna in range(antennas):
            h, p = columns(channel, start)[antenna], columns(covariance, start)[antenna]
            step, residual = _rank_one_step(z[antenna], means, -weights[antenna], h, p, direction)
            for i in range(streams):
                passed = direction[i] * columns(own_share, start)[antenna, i]
                columns(new_channel, start)[antenna, i] = (
                    columns(smoothed, start)[antenna, i] + passed * step * residual
                )
                columns(new_variance, start)[antenna, i] = (
                    columns(smoothed_variance, start)[antenna, i] - power(passed) * step
                )
