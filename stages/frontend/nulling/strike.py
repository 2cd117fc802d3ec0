"""One interferer's stay inside a data field: the latest symbols that it struck, and what they say of it."""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages.dot11.tone_plan import TonePlan
from streamrx.stages.frontend.arrays import Counts, Doubles, Phasors
from streamrx.stages.frontend.nulling.joint_fit import Beliefs, Equalised, Null, extrinsic, fit, inverse_of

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
    """Its bins are the data tones, then the pilots, then the empty bins."""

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
