"""The SNR at which a curve crosses an error rate, and the gap between two curves.

Intervals come from a Poisson bootstrap over packets. A packet has one weight in every curve, so what
the curves have in common, the same bad channels, cancels in a gap.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from streamrx.reproduction.claims import Measured
from streamrx.simulation.rates import ErrorRate

Curve = Sequence[ErrorRate]
"""In order of SNR."""

_REPLICAS = 2000
_UNKNOWN = Measured(math.nan, math.nan, math.nan)


def crossing(curve: Curve, level: float) -> Measured:
    """Where the packet error rate falls through `level`, in dB, taking its logarithm as straight between."""
    return _summary(_crossings(curve, level))


def gap(curve: Curve, reference: Curve, level: float) -> Measured:
    """How much more SNR `curve` needs than `reference`, in dB."""
    return _summary(_crossings(curve, level) - _crossings(reference, level))


def ratio(failed: Sequence[int], reference: Sequence[int]) -> Measured:
    """Of the error counts of two receivers on the same packets, given as the indices that failed."""
    return _summary(_error_counts(failed) / _error_counts(reference))


def _crossings(curve: Curve, level: float) -> NDArray[np.float64]:
    for above, below in reversed(list(pairwise(curve))):
        if above.per >= level > below.per:
            first, second = (np.log(_rates(rate)) for rate in (above, below))
            # A replica may have no slope; it then lies far to one side, which the percentiles allow for.
            share = (first - math.log(level)) / np.maximum(first - second, 1e-2)
            return np.asarray(above.snr_db + share * (below.snr_db - above.snr_db))
    return np.full(_REPLICAS + 1, math.nan)


def _rates(rate: ErrorRate) -> NDArray[np.float64]:
    errors = _error_counts(rate.failed)
    return np.asarray(errors / (errors + rate.packets - rate.errors))


def _error_counts(failed: Sequence[int]) -> NDArray[np.float64]:
    """The count itself, then its replicas. None at all counts as half, so that it has a logarithm."""
    replicas = sum(
        (np.random.default_rng(index).poisson(1, _REPLICAS) for index in failed), np.zeros(_REPLICAS)
    )
    return np.asarray(np.maximum(np.r_[len(failed), replicas], 0.5))


def _summary(values: NDArray[np.float64]) -> Measured:
    if np.isnan(values[0]):
        return _UNKNOWN
    low, high = np.percentile(values[1:], [2.5, 97.5])
    return Measured(float(values[0]), float(low), float(high))
