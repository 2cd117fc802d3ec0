"""Space-time block coding, STBC (19.3.11.9.2), and the ordinary MIMO system that it amounts to.

Let s hold a pair of symbols' points: those of the first, and the conjugates of those of the second. In the
first symbol, each space-time stream sends one element of s or its negative, and in the second, the conjugate
of one. So the first symbol's tones, stacked over the conjugates of the second's, are z = H s + n.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Complexes, Floats


class SpaceTimeCode:
    """The first `coded` of the spatial `streams` take two space-time streams each, and the others one.

    A pair's arrays hold the first symbol's rows, and then the second's.
    """

    def __init__(self, streams: int, coded: int) -> None:
        self._streams = streams
        # For each space-time stream: the element of s in the first symbol, its sign, and that in the second.
        rows = [row for n in range(coded) for row in ((n, 1, streams + n), (streams + n, -1, n))]
        rows += [(n, 1, streams + n) for n in range(coded, streams)]
        self._first, signs, self._second = np.array(rows).T
        self._signs = signs.astype(np.float32)[:, None]

    def sent(self, points: Complexes) -> Complexes:
        """A pair's points (..., 2 streams, cells) as (..., 2 space-time streams, cells)."""
        s = _second_half_conjugated(points)
        return np.concatenate([s[..., self._first, :] * self._signs, s[..., self._second, :].conj()], axis=-2)

    def sent_variances(self, variances: Floats) -> Floats:
        """Likewise, the variances of soft symbols."""
        return variances.take(np.concatenate([self._first, self._second]), axis=0)

    def stacked(
        self, received: Complexes, channel: Complexes, llr: Floats
    ) -> tuple[Complexes, Complexes, Floats]:
        """z, H (2 antennas, 2 streams, cells) and the LLRs of s, from a pair's tones, channel and LLRs.

        The channel is (2 antennas, space-time streams, cells).
        """
        first, second = _halves(channel)
        stacked = self._placed(first * self._signs, second.conj())
        return _second_half_conjugated(received), stacked, self.stacked_llrs(llr)

    def stacked_variances(self, variances: Floats) -> Floats:
        """The variances of the errors in H, from those in a pair's channel."""
        return self._placed(*_halves(variances))

    def stacked_llrs(self, llr: Floats) -> Floats:
        """From the LLRs (2 streams, bits a point, cells) of a pair's points to those of s, or back.

        A point's conjugate differs from it only in the first bit of its Q axis.
        """
        flipped, bits = llr.copy(), llr.shape[1]
        flipped[self._streams :, (bits + 1) // 2 :][:, :1] *= -1
        return flipped

    def unstacked_points(self, s: Complexes) -> Complexes:
        """A pair's points (2 streams, cells), from s."""
        return _second_half_conjugated(s)

    def _placed(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
        antennas, _, cells = first.shape
        stacked = np.zeros((2 * antennas, 2 * self._streams, cells), first.dtype)
        stacked[:antennas, self._first], stacked[antennas:, self._second] = first, second
        return stacked


def _halves(rows: NDArray[Any]) -> NDArray[Any]:
    return rows.reshape(2, len(rows) // 2, *rows.shape[1:])


def _second_half_conjugated(rows: Complexes) -> Complexes:
    half = rows.shape[-2] // 2
    return np.concatenate([rows[..., :half, :], rows[..., half:, :].conj()], axis=-2)
