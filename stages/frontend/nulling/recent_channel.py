"""The channel on the data tones as the latest clean symbols show it, worked out only when it is asked for.

A null is only as good as the channel that it must spare, and the training's estimate is noisy and may be old.
"""

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.burst import Observation
from streamrx.stages.frontend.arrays import Counts, Doubles, Phasors
from streamrx.stages.frontend.nulling.joint_fit import decided, inverse_of

_GROUP = 8
_KEPT = 0.95
"""Of what was known, with each symbol."""


class RecentChannel:
    """Recursive least squares on soft decisions, for `spare` more live antennas than streams."""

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
