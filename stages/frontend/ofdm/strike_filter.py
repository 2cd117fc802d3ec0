"""Equalising through a null, while an interferer strikes the symbols of a data field.

On bin k, the spectra of windows 0 to P samples earlier, on all antennas, stack up to y = B s + r. The filter
A is the one that whitens r, so A y = A B s + e with independent outputs. But r is
known only where s is: on pilots, on empty bins, and on tones that can be decided. So filter and decisions
are improved in turn. Each tone is judged by a filter that left it out, and so
its variance owns up to what is still unknown of the filter.

Arrays are (symbols, bins, ...), and the antennas' own noise has unit variance.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Counts, Doubles, Phasors
from streamrx.stages.burst import Observation
from streamrx.stages.constellation import axis_levels
from streamrx.stages.phy.ofdm import TonePlan

_LEAST_NOISE = 0.5
_MOST_LEVERAGE = 0.95
_DEAF = 0.01
_GROUP = 8
_KEPT = 0.95
"""Of what was known, with each symbol."""
_WINDOW, _REFITTED, _FIRST_SYMBOLS = 6, 16, 2
"""Symbols: that a fit takes in; from one fit to the next while all is well; and that start undecided."""
_ORDERS = 0, 2, 4, 6, 9
"""The filter's lags that are tried,"""
_MOST_TAPS = 32
"""as far as they give no more taps than this, over all antennas."""
_ROUNDS = 8
_SETTLED, _WORTH_MORE_TAPS = 0.025, 0.25
"""Nats a point. More taps always seem to gain a little, by fitting wrong decisions."""
_DEEP_ENOUGH = 1.5
"""Times the antennas' own noise."""
_MISFIT, _CHANCE = 1.5, 0.7
"""The misfit that calls for a new fit, and what discounts that of the few known bins."""
_PHASE_VARIANCE = 2e-3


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


class RecentChannel:
    """The channel as the latest clean symbols show it, for `spare` more live antennas than streams.

    A null is only as good as the channel that it must spare, and the training's estimate is noisy and may be
    old. This is recursive least squares on soft decisions, worked out only when it is asked for.
    """

    def __init__(self, seen: Observation, bits_per_point: int, spare: int) -> None:
        self._seen, self._bits_per_point, self._spare = seen, bits_per_point, spare
        self._precision = 1 / seen.noise.T[..., None].astype(np.float64)
        self._adopt(seen.channel.transpose(2, 0, 1).astype(np.complex128))
        self._identity = np.eye(seen.channel.shape[1])
        weights = (seen.noise[0] / seen.channel_variance[0, 0]).astype(np.complex128)
        self._gram = weights[:, None, None] * self._identity
        self.noise = float(1 + len(self._identity) / weights.real.mean())
        """The usual `strangeness`, which includes this estimate's error."""

    def strangeness(self, received: NDArray[np.complexfloating]) -> Doubles:
        """The power (tones,) of a symbol (antennas, tones) in each spare direction, over the noise's."""
        return self._split(received.T[..., None])[1][:, 0]

    def learn(self, symbols: Counts) -> None:
        """From these symbols of the observation."""
        for first in range(0, len(symbols), _GROUP):
            received = self._seen.received[symbols[first : first + _GROUP]].transpose(2, 1, 0)
            points, strange = self._split(received)
            self.noise = max(1.0, (self.noise + float(strange.mean())) / 2)
            noise = np.einsum("kss->ks", self.errors).real[..., None] * self.noise
            mean, variance = decided(points, noise, self._bits_per_point)
            kept, sent = self._gram * _KEPT ** received.shape[2], mean.conj().swapaxes(1, 2)
            self._gram = kept + mean @ sent + variance.sum(axis=2)[..., None] * self._identity
            self._adopt((self.channel @ kept + received @ sent) @ inverse_of(self._gram))

    def _adopt(self, channel: Phasors) -> None:
        adjoint = (channel * self._precision).conj().swapaxes(1, 2)
        self.channel = channel
        """(tones, antennas, streams)."""
        self.information: Phasors = adjoint @ channel
        self.errors = inverse_of(self.information)
        """The covariance (tones, streams, streams) of least-squares points at the nominal noise."""
        self._equaliser = self.errors @ adjoint

    def _split(self, received: NDArray[np.complexfloating]) -> tuple[Phasors, Doubles]:
        """Tones (tones, antennas, symbols) into least-squares points and `strangeness`."""
        points = self._equaliser @ received
        outside = np.abs(received - self.channel @ points) ** 2 * self._precision
        return points, outside.sum(axis=1) / self._spare


class Cleaned(NamedTuple):
    points: Phasors
    """(data tones, streams), with `errors` still on them."""
    covariance: Phasors
    """(data tones, streams, streams)."""
    errors: Doubles
    """Of the track, as `Tracker.steer` takes them."""
    gain: float
    """Over combining the antennas as if their noise were white, in nats a point."""
    presence: float
    """The evidence, in nats, that the frame's pilots were there."""


class _Fitted(NamedTuple):
    order: int
    beliefs: Beliefs
    null: Null
    result: Equalised
    capacity: float


class Strike:
    """One interferer's stay inside a data field: the latest symbols that it struck, and what they say of it.

    Its bins are the data tones, then the pilots, then the empty bins.
    """

    def __init__(self, plan: TonePlan, channel: Phasors, pilot_channel: Phasors, bits_per_point: int) -> None:
        """The channels are (tones, antennas, streams)."""
        self._tones, self._antennas, streams = channel.shape
        self._pilots = slice(self._tones, plan.used_tones)
        self._bits_per_point = bits_per_point
        self._bins = np.concatenate([plan.data_tones, plan.pilot_tones, plan.empty_bins])
        self._orders = [order for order in _ORDERS if (order + 1) * self._antennas <= _MOST_TAPS]
        self.lags: Counts = np.arange(self._orders[-1], -1, -1)
        """How much earlier than the symbol's own window each of those lies that `clean` takes."""
        self._delays = np.exp(-2j * np.pi / plan.fft_size * np.outer(self._bins, self.lags))[..., None]
        empty = np.zeros((len(plan.empty_bins), self._antennas, streams))
        channel = np.concatenate([channel, pilot_channel, empty])
        self._steering = (self._delays[..., None] * channel[:, None]).reshape(len(channel), -1, streams)
        self._snrs = (np.abs(channel) ** 2).mean(axis=1)
        self._stacked = np.empty((0, *self._steering.shape[:2]), np.complex128)
        self._beliefs = Beliefs(
            np.empty((0, len(channel), streams), np.complex128), np.empty((0, len(channel), streams))
        )
        self._null: Null | None = None
        self._gain = 0.0
        self._order = self._count = 0

    def clean(self, spectra: Phasors, pilots: Doubles) -> Cleaned:
        """Equalise a symbol, from its spectra (lags, antennas, FFT size) and pilots (pilots, streams)."""
        stacked = (spectra[..., self._bins].transpose(2, 0, 1) * self._delays).reshape(len(self._bins), -1)
        mean, variance = np.zeros(self._snrs.shape, np.complex128), np.zeros(self._snrs.shape)
        mean[self._pilots], variance[: self._tones] = pilots, 1
        self._stacked, *beliefs = (
            np.concatenate([old[1 - _WINDOW :], new[None]])
            for old, new in zip((self._stacked, *self._beliefs), (stacked, mean, variance), strict=True)
        )
        self._beliefs = Beliefs(*beliefs)
        self._count += 1
        is_due = self._count < _WINDOW or (self._count - _WINDOW) % _REFITTED == 0
        misfit = math.inf
        if self._null and self._count > _FIRST_SYMBOLS:
            result = self._null.equalise(self._stacked[-1:])
            self._decide(result, self._newest())
            misfit = self._misfit(self._null)
        if misfit > _MISFIT:
            self._beliefs.mean[-1], self._beliefs.variance[-1] = mean, variance
        if is_due or misfit > _MISFIT:
            self._order, self._beliefs, self._null, result, _ = self._refitted(may_lengthen=is_due)
            self._snrs, misfit = self._null.snrs(), self._misfit(self._null)
            self._gain = self._gain_of(self._null)
        # The earlier symbols set the noise level, but one that clearly fits worse has its own.
        return self._measured(result.points[-1], result.covariance[-1] * (misfit if misfit > _MISFIT else 1))

    def _gain_of(self, null: Null) -> float:
        """Both ways are judged on the noise that the null implies, so that an error in its level cancels."""
        taps = null.taps.reshape(self._antennas, -1, self._antennas)
        response = np.einsum("alb,kl->kab", taps, self._delays[: self._tones, -taps.shape[1] :, 0])
        channel, whitened = self._steering[: self._tones, -self._antennas :], null.channel[: self._tones]
        adjoint = channel.conj().swapaxes(1, 2)
        combiner = inverse_of(adjoint @ channel) @ adjoint
        plain = (
            combiner @ inverse_of(response.conj().swapaxes(1, 2) @ response) @ combiner.conj().swapaxes(1, 2)
        )
        return _capacity(inverse_of(whitened.conj().swapaxes(1, 2) @ whitened)) - _capacity(plain)

    def _newest(self) -> Beliefs:
        return Beliefs(self._beliefs.mean[-1:], self._beliefs.variance[-1:])

    def _misfit(self, null: Null) -> float:
        """Of the newest symbol. Dense constellations hide an error, but the pilots and empty bins cannot."""
        misfit = null.misfit(self._stacked[-1:], self._newest())[0]
        return float(max(misfit.mean(), _CHANCE * misfit[self._tones :].mean()))

    def _decide(self, result: Equalised, beliefs: Beliefs) -> float:
        """Fill in the beliefs, and return the newest symbol's capacity in nats a point."""
        data = np.s_[:, : self._tones]
        noise = np.einsum("nkss->nks", result.covariance[data]).real
        beliefs.mean[data], beliefs.variance[data] = extrinsic(
            result.points[data], noise, self._bits_per_point
        )
        return _capacity(result.covariance[-1, : self._tones])

    def _refitted(self, may_lengthen: bool) -> _Fitted:
        best = self._settled(self._order, self._beliefs, self._snrs)
        while may_lengthen and best.null.excess > _DEEP_ENOUGH and best.order + 1 < len(self._orders):
            longer = self._settled(best.order + 1, best.beliefs, best.null.snrs())
            if longer.capacity < best.capacity + _WORTH_MORE_TAPS:
                break
            best = longer
        return best

    def _settled(self, order: int, beliefs: Beliefs, snrs: Doubles) -> _Fitted:
        taps = slice(-self._antennas * (self._orders[order] + 1), None)
        beliefs, capacity = Beliefs(beliefs.mean.copy(), beliefs.variance.copy()), -math.inf
        for _ in range(_ROUNDS):
            null, result = fit(
                self._stacked[..., taps], self._steering[:, taps], beliefs, snrs, self._antennas
            )
            before, capacity, snrs = capacity, self._decide(result, beliefs), null.snrs()
            if abs(capacity - before) < _SETTLED:
                break
        return _Fitted(order, beliefs, null, result, capacity)

    def _measured(self, points: Phasors, covariance: Phasors) -> Cleaned:
        """The newest symbol, with the line that best fits its points' phases across the tones."""
        mean, variance = (part[-1] for part in self._beliefs)
        trust = 2 / (np.einsum("kss->ks", covariance).real + variance)
        matches = (trust * points * mean.conj()).sum(axis=1)
        weights = (trust * np.abs(mean) ** 2).sum(axis=1) + 1e-9
        line = np.stack([np.ones(len(weights)), self._bins])
        inverse = np.linalg.inv(line * weights @ line.T)
        errors = np.array([inverse @ line @ matches.imag, 1 / inverse.diagonal()])
        # Or a sender's phase noise would pass for noise in the fits to come.
        self._stacked[-1] *= np.exp(-1j * errors[0, 0] / (1 + inverse[0, 0] / _PHASE_VARIANCE))
        presence = float((matches.real - weights / 2)[self._pilots].sum())
        return Cleaned(points[: self._tones], covariance[: self._tones], errors, self._gain, presence)


def _capacity(covariance: Phasors) -> float:
    """In nats a point, from the errors' covariance (tones, streams, streams)."""
    return float(np.log1p(1 / np.einsum("kss->ks", covariance).real).mean())
