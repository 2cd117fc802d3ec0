"""Space-time block coding, STBC (19.3.11.9.2), and the ordinary MIMO system that it amounts to.

Let s hold a pair of symbols' points: those of the first, and the conjugates of those of the second. In the
first symbol, each space-time stream sends one element of s or its negative, and in the second, the conjugate
of one. So the first symbol's tones, stacked over the conjugates of the second's, are z = H s + n.
"""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats


class SpaceTimeCode(simd.Struct):
    """The first `coded` of the spatial `streams` take two space-time streams each, and the others one.

    A pair's arrays hold the first symbol's rows, and then the second's.
    """

    streams: int
    first: simd.Counts1
    signs: simd.Floats1
    second: simd.Counts1
    """For each space-time stream: the element of s in the first symbol, its sign, and that in the second."""

    def __init__(self, streams: int, coded: int) -> None:
        rows = [row for n in range(coded) for row in ((n, 1, streams + n), (streams + n, -1, n))]
        rows += [(n, 1, streams + n) for n in range(coded, streams)]
        self.first, signs, self.second = np.array(rows, np.int64).T.copy()
        self.streams, self.signs = streams, signs.astype(np.float32)

    def sent(self, points: Complexes) -> Complexes:
        """A pair's points (..., 2 streams, cells) as (..., 2 space-time streams, cells)."""
        s = self.unstacked_points(points)
        return np.concatenate(
            [s[..., self.first, :] * self.signs[:, None], s[..., self.second, :].conj()], axis=-2
        )

    def unstacked_points(self, s: Complexes) -> Complexes:
        """A pair's points (..., 2 streams, cells) from s, or back."""
        return np.concatenate([s[..., : self.streams, :], s[..., self.streams :, :].conj()], axis=-2)

    def stacked(
        self, received: Complexes, channel: Complexes, llr: Floats
    ) -> tuple[Complexes, Complexes, Floats]:
        """What `stack` and `flip` give."""
        z, h = (
            np.empty_like(received),
            np.empty((len(channel), 2 * self.streams, channel.shape[2]), np.complex64),
        )
        self.stack(
            received, channel, np.zeros(channel.shape, np.float32), z, h, np.empty(h.shape, np.float32)
        )
        self.flip(flipped := llr.copy())
        return z, h, flipped

    @simd.method
    def send(
        self,
        mean: simd.Complexes2,
        variance: simd.Floats2,
        sent: simd.OutComplexes2,
        sent_variance: simd.OutFloats2,
    ) -> None:
        """As `sent`, for soft symbols."""
        count = len(self.first)
        for row in range(2 * count):
            element, sign = (
                (self.first[row], self.signs[row])
                if row < count
                else (self.second[row - count], np.float32(1))
            )
            is_conjugate = (element >= self.streams) != (row >= count)
            for cell in range(mean.shape[1]):
                sent[row, cell] = (
                    mean[element, cell].conjugate() if is_conjugate else mean[element, cell]
                ) * sign
            simd.copy_into(sent_variance[row], variance[element])

    @simd.method
    def stack(
        self,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        variance: simd.Floats3,
        z: simd.OutComplexes2,
        h: simd.OutComplexes3,
        h_variance: simd.OutFloats3,
    ) -> None:
        """Write z, and H and its errors' variances (2 antennas, 2 streams, cells).

        A pair's channel is (2 antennas, space-time streams, cells).
        """
        simd.copy_into(h, channel[:0])
        simd.copy_into(h_variance, variance[:0])
        for row in range(len(received)):
            is_second = 2 * row >= len(received)
            for cell in range(received.shape[1]):
                z[row, cell] = received[row, cell].conjugate() if is_second else received[row, cell]
            for link, element in enumerate(self.second if is_second else self.first):
                given, sign = channel[row, link], self.signs[link]
                for cell in range(len(given)):
                    h[row, element, cell] = given[cell].conjugate() if is_second else given[cell] * sign
                simd.copy_into(h_variance[row, element], variance[row, link])

    @simd.method
    def flip(self, llr: simd.OutFloats3) -> None:
        """From the LLRs (2 streams, bits a point, cells) of a pair's points to those of s, or back.

        A point's conjugate differs from it only in the first bit of its Q axis.
        """
        streams, bits, cells = llr.shape
        for stream in range(self.streams, streams if bits > 1 else 0):
            for cell in range(cells):
                llr[stream, bits // 2, cell] *= -1
