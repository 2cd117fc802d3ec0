"""Learning a whitening filter from symbols that also carry the frame, and equalising through it.

On bin k, the spectra of windows 0 to P samples earlier, on all antennas, stack up to y = B s + r. The filter
A is the one that whitens r, as in `whitening.py`, so A y = A B s + e with independent outputs. But r is
known only where s is: on pilots, on empty bins, and on tones that can be decided. So filter and decisions
are improved in turn. Each tone is judged by a filter that left it out, and so
its variance owns up to what is still unknown of the filter.

Arrays are (symbols, bins, ...), and the antennas' own noise has unit variance.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.dot11.constellation import axis_levels
from streamrx.stages.frontend.arrays import Doubles, Phasors

_LEAST_NOISE = 0.5
_MOST_LEVERAGE = 0.95
_DEAF = 0.01


class Beliefs(NamedTuple):
    """Of the points that were sent: (symbols, bins, streams)."""

    mean: Phasors
    variance: Doubles


class Equalised(NamedTuple):
    points: Phasors
    """Unbiased, and owing nothing to their own decisions: (symbols, bins, streams)."""
    covariance: Phasors
    """Of their errors: (symbols, bins, streams, streams)."""


class Null(NamedTuple):
    """A filter whose outputs have unit noise."""

    taps: Phasors
    """A: (outputs, taps)."""
    channel: Phasors
    """A B: (bins, outputs, streams)."""
    excess: float
    """Its noise over what the antennas' own would give, on the worst of the outputs that the streams need."""

    def equalise(self, stacked: Phasors) -> Equalised:
        """Symbols that it was not fitted to."""
        outputs = self._outputs(stacked)
        return _least_squares(self.channel, outputs, np.ones(outputs.shape))

    def misfit(self, stacked: Phasors, beliefs: Beliefs) -> Doubles:
        """Each residual's power over its due: (symbols, bins)."""
        errors = self._outputs(stacked) - np.einsum("kas,nks->nka", self.channel, beliefs.mean)
        due = 1 + np.einsum("kas,nks->nka", _power(self.channel), beliefs.variance)
        return np.asarray((_power(errors) / due).mean(axis=2))

    def snrs(self) -> Doubles:
        """On the best output: (bins, streams)."""
        return np.asarray(_power(self.channel).max(axis=1))

    def _outputs(self, stacked: Phasors) -> Phasors:
        return stacked[..., -self.taps.shape[1] :] @ self.taps.T


def fit(
    stacked: Phasors, steering: Phasors, beliefs: Beliefs, snrs: Doubles, antennas: int
) -> tuple[Null, Equalised]:
    """One round. `stacked` is y (symbols, bins, taps) and `steering` is B (bins, taps, streams), lag 0 last.

    `snrs` (bins, streams) are those that the null is expected to give.
    """
    mean, variance = beliefs
    size = stacked.shape[2]
    weights = 1 / (1 + (snrs * variance).sum(axis=2, keepdims=True))
    residuals = stacked - (steering @ mean.transpose(1, 2, 0)).transpose(2, 0, 1)
    rows: Phasors = (residuals * np.sqrt(weights)).reshape(-1, size)
    gram = rows.T @ rows.conj()

    # What is unknown of the points is in the residuals too, and must not be nulled.
    doubts = np.sqrt((weights * variance).sum(axis=0))
    unknown = (steering * doubts[:, None]).swapaxes(0, 1).reshape(size, -1)
    values, vectors = np.linalg.eigh((gram - unknown @ unknown.conj().T) / weights.sum())
    covariance = vectors * np.maximum(np.abs(values), _LEAST_NOISE) @ vectors.conj().T
    factors = np.linalg.inv(np.linalg.cholesky([covariance, gram + _LEAST_NOISE * np.eye(size)]))
    taps = factors[0, -antennas:]

    # An output's regressors are the taps before its own.
    regressors = np.tri(size, k=-1)[-antennas:]
    leverage = np.minimum(_power(rows @ factors[1].T) @ regressors.T, _MOST_LEVERAGE)
    kept = 1 - leverage.reshape(*mean.shape[:2], antennas)
    errors, channel = residuals @ taps.T / kept, taps @ steering
    unsure = np.einsum("kas,nks->nka", _power(channel), variance)
    heard, floor = _power(errors) * kept - unsure, _power(taps).sum(axis=1)
    noise = np.maximum(floor, 1)
    for _ in range(2):
        trust = 1 / (noise + unsure) ** 2
        noise = np.maximum(np.einsum("nka,nka->a", trust, heard) / np.einsum("nka->a", trust), floor)

    offsets, covariances = _least_squares(channel, errors, 1 / (noise * (1 + (1 / kept - 1) / weights)))
    scale = 1 / np.sqrt(noise * (1 + size / weights.sum()))[:, None]
    # A dead antenna's output is quiet, but hears no stream either.
    excesses = np.where(_power(channel).mean(axis=(0, 2)) > _DEAF * floor, noise / floor, np.inf)
    null = Null(taps * scale, channel * scale, float(np.sort(excesses)[mean.shape[2] - 1]))
    return null, Equalised(mean + offsets, covariances)


def _least_squares(channel: Phasors, outputs: Phasors, precision: Doubles) -> Equalised:
    products = channel.conj()[..., None] * channel[:, :, None]
    covariance = inverse_of(np.einsum("kast,nka->nkst", products, precision))
    matched = np.einsum("kas,nka->nks", channel.conj(), outputs * precision)
    return Equalised(np.einsum("nkst,nkt->nks", covariance, matched), covariance)


def inverse_of(matrices: Phasors) -> Phasors:
    """Of Hermitian matrices (..., n, n), which may be singular."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / (matrices + 1e-6)
    loading = 1e-6 + 1e-12 * np.einsum("...ss->...", matrices).real
    return np.linalg.inv(matrices + loading[..., None, None] * np.eye(size))


def decided(points: Phasors, noise: Doubles, bits_per_point: int) -> Beliefs:
    """The mean and variance of what was sent, given these estimates and their errors' variance."""
    levels = axis_levels(bits_per_point).astype(np.float64)
    axes = np.stack([points.real, points.imag][: min(2, bits_per_point)])
    distances = (axes - levels.reshape(-1, *[1] * axes.ndim)) ** 2 / noise
    odds = np.exp(np.maximum(distances.min(axis=0) - distances, -40))
    moments = np.array([np.ones_like(levels), levels, levels**2]) @ odds.reshape(len(levels), -1)
    mean, square = (moments[1:] / moments[0]).reshape(2, *axes.shape)
    return Beliefs(
        mean[0] + 1j * mean[1] if len(mean) > 1 else mean[0] + 0j, (square - mean**2).sum(axis=0).clip(0)
    )


def extrinsic(points: Phasors, noise: Doubles, bits_per_point: int) -> Beliefs:
    """`decided`, less its pull towards the estimates, which would confirm the filter that made them.

    Expectation propagation would widen the variance too, but then seldom settles on a dense constellation.
    """
    mean, variance = decided(points, noise, bits_per_point)
    return Beliefs(mean + (mean - points) * (variance / noise), variance)


def _power(values: NDArray[np.complexfloating]) -> Doubles:
    return np.asarray(values.real**2 + values.imag**2)
