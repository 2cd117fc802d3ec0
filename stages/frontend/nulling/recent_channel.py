"""The channel on the data tones as the latest clean symbols show it, worked out only when it is asked for.

A null is only as good as the channel that it must spare, and the training's estimate is noisy and may be old.
"""

import numpy as np

from streamrx.stages.burst import Observation
from streamrx.stages.frontend.arrays import Counts, Phasors
from streamrx.stages.frontend.nulling.joint_fit import decided, inverse_of

_GROUP = 8
_KEPT = 0.95
"""Of what was known, with each symbol."""


class RecentChannel:
    """Recursive least squares on soft decisions."""

    def __init__(self, seen: Observation, bits_per_point: int) -> None:
        self._seen, self._bits_per_point = seen, bits_per_point
        self.channel: Phasors = seen.channel.transpose(2, 0, 1).astype(np.complex128)
        """(tones, antennas, streams)."""
        streams = self.channel.shape[2]
        weights = (seen.noise[0] / seen.channel_variance[0, 0]).astype(np.complex128)
        self._gram = weights[:, None, None] * np.eye(streams)
        self.noise = 1 + streams / weights.real.mean()
        """The usual power of what it cannot explain, its own error included."""

    def learn(self, symbols: Counts) -> None:
        """From these symbols of the observation."""
        antennas, streams = self.channel.shape[1:]
        for first in range(0, len(symbols), _GROUP):
            received = self._seen.received[symbols[first : first + _GROUP]].transpose(2, 1, 0)
            adjoint = self.channel.conj().swapaxes(1, 2)
            inverse = inverse_of(adjoint @ self.channel)
            points = inverse @ adjoint @ received
            outside = np.abs(received - self.channel @ points) ** 2 / self._seen.noise.T[..., None]
            self.noise = max(1.0, (self.noise + outside.mean() * antennas / (antennas - streams)) / 2)
            errors = np.einsum("kss->ks", inverse).real * self._seen.noise.max(axis=0)[:, None] * self.noise
            mean, variance = decided(points, errors[..., None], self._bits_per_point)
            kept, sent = self._gram * _KEPT ** received.shape[2], mean.conj().swapaxes(1, 2)
            self._gram = kept + mean @ sent + variance.sum(axis=2)[..., None] * np.eye(streams)
            self.channel = (self.channel @ kept + received @ sent) @ inverse_of(self._gram)
