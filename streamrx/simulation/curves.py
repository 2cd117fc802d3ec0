"""The SNR at which a curve crosses an error rate, and the gap between two curves.

Intervals come from a Bayesian bootstrap over packets. A packet has one weight in every curve, so what
the curves have in common, the same bad channels, cancels in a gap.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamrx.simulation.rates import ErrorRate


class Measured(NamedTuple):
    """A value and its 95 % interval. NaN stands for one that could not be had."""

    value: float
    low: float
    high: float

    @classmethod
    def mean_of(cls, samples: ArrayLike) -> "Measured":
        """Student's interval, for independent samples."""
        from scipy.special import stdtrit

        values = np.asarray(samples, float)
        mean = float(values.mean())
        reach = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))
        return cls(mean, mean - reach, mean + reach)

    def as_json(self, name: str) -> dict[str, Any]:
        """Of a JSON line, for a figure in dB."""
        value, *interval = (round(each, 3) for each in self)
        is_known = not math.isnan(value)
        return {f"{name}_db": value if is_known else None, f"{name}_ci95": interval if is_known else None}

    def text(self, unit: str = "", digits: int = 2) -> str:
        if math.isnan(self.value):
            return "not reached"
        value, low, high = (f"{each:z.{digits}f}" for each in self)
        return f"{value}{unit} ({low} to {high})"


Curve = Sequence[ErrorRate]
"""In order of SNR."""

_REPLICAS = 2000
_FAR_DB, _HALF_AN_ERROR = 50.0, 0.5
_LEAST_SLOPE = 0.2
"""The least fall of ln PER for each dB that is assumed beyond a curve's ends."""
_UNKNOWN = Measured(math.nan, math.nan, math.nan)


def crossing(curve: Curve, level: float) -> Measured:
    """Where the packet error rate falls through `level`, in dB, taking its logarithm as straight between."""
    return _summary(_crossings(curve, level))


def gap(curve: Curve, reference: Curve, level: float) -> Measured:
    """How much more SNR `curve` needs than `reference`, in dB."""
    return _summary(_crossings(curve, level) - _crossings(reference, level))


def ratio(failed: Sequence[int], reference: Sequence[int]) -> Measured:
    """One receiver's errors over another's on the same packets, from the indices that failed."""
    return _summary(_error_counts(failed) / _error_counts(reference))


def _crossings(curve: Curve, level: float) -> NDArray[np.float64]:
    """The curve's crossing, then its replicas'. A replica may cross beyond an end, at the mean slope."""
    # A point with no error shows a rate below the level only if it has had enough packets.
    if not curve[0].per >= level > max(curve[-1].per, _HALF_AN_ERROR / curve[-1].packets):
        return np.full(_REPLICAS + 1, math.nan)
    snrs = np.array([rate.snr_db for rate in curve])
    heights = np.log([_rates(rate) / level for rate in curve])
    fall = _FAR_DB * max((heights[0, 0] - heights[-1, 0]) / (snrs[-1] - snrs[0]), _LEAST_SLOPE)
    snrs = np.r_[snrs[0] - _FAR_DB, snrs, snrs[-1] + _FAR_DB]
    heights = np.vstack([heights[0] + fall, heights, heights[-1] - fall])
    last_above = len(snrs) - 2 - np.argmax(heights[-2::-1] >= 0, axis=0)
    above, below = (heights[last_above + step, range(_REPLICAS + 1)] for step in (0, 1))
    return np.asarray(snrs[last_above] + np.diff(snrs)[last_above] * above / (above - below))


def _rates(rate: ErrorRate) -> NDArray[np.float64]:
    errors = _error_counts(rate.failed)
    if unlisted := rate.errors - len(rate.failed):  # These cannot be paired.
        errors += np.r_[
            unlisted, np.random.default_rng([rate.packets, rate.errors]).gamma(unlisted, size=_REPLICAS)
        ]
    return np.asarray(errors / (errors + rate.packets - rate.errors))


def _error_counts(failed: Sequence[int]) -> NDArray[np.float64]:
    """The count itself, then its replicas. None at all counts as half an error, as by Jeffreys' prior."""
    if not failed:
        return np.asarray(
            np.r_[_HALF_AN_ERROR, np.random.default_rng(0).gamma(_HALF_AN_ERROR, size=_REPLICAS)]
        )
    weights = (np.random.default_rng(index).exponential(size=_REPLICAS) for index in failed)
    return np.asarray(np.r_[len(failed), sum(weights)])


def _summary(values: NDArray[np.float64]) -> Measured:
    if np.isnan(values[0]):
        return _UNKNOWN
    low, high = np.percentile(values[1:], [2.5, 97.5])
    return Measured(float(values[0]), float(low), float(high))
