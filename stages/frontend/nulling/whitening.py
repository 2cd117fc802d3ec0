"""A filter across antennas and time that turns steady interference and noise into white noise.

Output a is the error in predicting antenna a from the past of all antennas, and from the present of those
before it. One transmitter then stays in the first output alone, even through multipath, and the others hear
past it. The filter can be undone, so it loses nothing, but it lengthens a frame's channel by its own taps.
"""

import math

import numpy as np

from streamrx.stages.frontend.history import History
from streamrx.stages.simd.kernel import Complexes, Complexes2, Complexes3, OutComplexes2, kernel
from streamrx.stages.simd.vectors import WIDTH, columns, filled

LONGEST = 8
"""Lags."""
_LOADING = 1e-6
_COST_OF_A_TAP = 2.5
"""Nats. A useless tap gains one by chance."""


def whitening_of(samples: Complexes) -> Complexes:
    """Taps (outputs, lags, antennas) for air like these samples (antennas, n), as few as they justify."""
    antennas, count = len(samples), samples.shape[1] - LONGEST
    centred = samples.astype(np.complex128)
    centred -= centred.mean(axis=1, keepdims=True)
    deviations = np.sqrt(np.mean(np.abs(centred) ** 2, axis=1))
    gains = np.divide(1, deviations, out=np.zeros(antennas), where=deviations > 1e-33)
    lagged = np.concatenate([centred[:, n : n + count] * gains[:, None] for n in range(LONGEST + 1)])
    covariance = lagged @ lagged.conj().T / count + _LOADING * np.eye(len(lagged))

    # Each block of the factor's diagonal is the error that is left with one more lag.
    errors = 2 * np.log(np.linalg.cholesky(covariance).diagonal().real).reshape(-1, antennas).sum(axis=1)
    costs = count * errors + _COST_OF_A_TAP * antennas**2 * np.arange(LONGEST + 1)
    size = antennas * (1 + int(costs[: 1 + count // (8 * antennas)].argmin()))
    rows = np.linalg.inv(np.linalg.cholesky(covariance[:size, :size]))[-antennas:]
    return np.ascontiguousarray(rows.reshape(antennas, -1, antennas)[:, ::-1] * gains, np.complex64)


class WhitenedHistory(History):
    """The stream of `source` through a filter, from `position` on, for one frame."""

    def __init__(self, source: History, taps: Complexes, position: int) -> None:
        super().__init__(len(source.samples))
        self._source, self.taps = source, taps
        self.restart(position)
        self.first = source.first

    def catch_up(self, position: float = math.inf) -> None:
        """Filter on, as far as `position` or the source's end."""
        source = self._source
        end = int(min(position, source.end, self.origin + self.samples.shape[1] - WIDTH))
        if end > self.end:
            at, count = self.end - source.origin, end - self.end
            _filter(source.samples, at, count, self.taps, self.samples, self.end - self.origin)
            self.end = end


@kernel
def _filter(
    samples: Complexes2, first: int, count: int, taps: Complexes3, filtered: OutComplexes2, at: int
) -> None:
    outputs, lags, antennas = taps.shape
    for n in range(0, count, WIDTH):
        for output in range(outputs):
            total = filled(0j)
            for lag in range(lags):
                for antenna in range(antennas):
                    total += columns(samples, first + n - lag)[antenna] * taps[output, lag, antenna]
            columns(filtered, at + n)[output] = total
    filtered[:, at + count : at + count + WIDTH] = 0
