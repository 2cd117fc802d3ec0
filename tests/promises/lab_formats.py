"""A user's algorithms for LDPC and the other formats, written against release 9b99251.

Stored files name this module and its classes, and hold a digest of this file: never change it.
"""

import numpy as np

from streamrx.extend import Demapper, Estimator, LdpcDecoder


class MinSum(LdpcDecoder):
    """Layered, and leaves the decisions to the base class."""

    def __init__(self, base, z, scale=0.75):
        super().__init__(base=base, z=z)
        assert self.z in (27, 54, 81)
        assert self.base.shape[1] == 24
        assert -1 <= self.base.min() <= self.base.max() < self.z
        self.scale = scale
        self.layers = []
        for shifts in self.base:
            columns = np.flatnonzero(shifts >= 0)[:, None]
            self.layers.append(columns * self.z + (np.arange(self.z) + shifts[columns]) % self.z)

    def decode(self, llr):
        assert (llr.dtype, llr.shape[1]) == (np.float32, 24 * self.z)
        messages = [np.zeros((len(llr), *bits.shape), np.float32) for bits in self.layers]
        beliefs = llr.copy()
        for _ in range(6):
            for bits, message in zip(self.layers, messages, strict=True):
                told = beliefs[:, bits] - message
                least, second = np.split(np.sort(abs(told), axis=1)[:, :2], 2, axis=1)
                size = self.scale * np.where(abs(told) == least, second, least)
                is_one = np.logical_xor.reduce(told > 0, axis=1, keepdims=True) ^ (told > 0)
                message[:] = np.where(is_one, size, -size)
                beliefs[:, bits] = told + message
        return beliefs - llr


class Procrastinator(MinSum):
    """Leaves every check failed, and does the work only when it is asked to decide."""

    def decode(self, llr):
        return -2 * llr * (np.arange(llr.shape[1]) == 0)

    def decide(self, llr):
        return llr + super().decode(llr) > 0


class Scaled(Estimator):
    """The preamble's estimate times `gain`. At -1 it loses every frame."""

    def __init__(self, preamble, setting, gain=1.0):
        super().__init__(preamble, setting)
        self.gain = gain

    def update(self, feedback):
        for row in feedback:
            assert row.mean.shape == self.preamble.channel.shape[1:]

    def estimate(self, symbol):
        return self.preamble._replace(channel=self.gain * self.preamble.channel)


class Blind(Demapper):
    """Knows nothing of any bit, so that only a rescue can save the frame."""

    def demap(self, received, channel, noise, prior):
        assert prior.shape == (self.mode.streams, self.mode.bits_per_point, received.shape[1])
        assert channel.shape == (len(received), self.mode.streams, received.shape[1])
        return np.zeros_like(prior)
