"""A layered min-sum LDPC decoder. Use it as `--decoder min_sum:MinSumDecoder`."""

import numpy as np
from numpy.typing import NDArray

from streamrx.extend import LdpcDecoder

ITERATIONS = 8
SCALE = 0.75


class MinSumDecoder(LdpcDecoder):
    def decode(self, llr: NDArray[np.float32]) -> NDArray[np.float32]:
        layers = [self.bits_of(shifts) for shifts in self.base]
        messages = [np.zeros((len(llr), *bits.shape), np.float32) for bits in layers]
        beliefs = llr.copy()
        for _ in range(ITERATIONS):
            for bits, message in zip(layers, messages, strict=True):
                told = beliefs[:, bits] - message  # (codewords, bits of a check, checks)
                least, second = np.split(np.sort(abs(told), axis=1)[:, :2], 2, axis=1)
                size = SCALE * np.where(abs(told) == least, second, least)
                # A bit should be 1 if an odd number of the others are.
                is_one = np.logical_xor.reduce(told > 0, axis=1, keepdims=True) ^ (told > 0)
                message[:] = np.where(is_one, size, -size)
                beliefs[:, bits] = told + message
        return beliefs - llr

    def bits_of(self, shifts: NDArray[np.int32]) -> NDArray[np.intp]:
        """The bits that each check of a block row covers: (bits of a check, checks)."""
        columns = np.flatnonzero(shifts >= 0)[:, None]
        return np.asarray(columns * self.z + (np.arange(self.z) + shifts[columns]) % self.z)
