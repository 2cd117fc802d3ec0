"""The soft-cancelling MMSE demapper (the paper's eq. 31)."""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.demappers.a_posteriori import MaxLogDemapper
from streamrx.stages.demappers.base import CompiledDemapper, matched_filter
from streamrx.stages.llr import half_spacing, saturated, soft_symbols, write_soft_symbols
from streamrx.stages.phy.format import FrameFormat

# Keeps a singular channel invertible in float32, as if each stream had noise 60 dB below it.
_LOADING = 1e-6
_TINY = 1e-20


class MmseDemapper(CompiledDemapper):
    """Equalises each stream with the others' soft symbols cancelled, then demaps it alone, by max-log."""

    unit: float
    single_stream: MaxLogDemapper

    def __init__(self, mode: FrameFormat) -> None:
        super().__init__(mode)
        self.unit, self.single_stream = half_spacing(mode.bits_per_point), MaxLogDemapper(mode)

    @simd.method
    def write(
        self,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
    ) -> None:
        streams, _, cells = prior.shape
        points, errors = (
            np.empty((3, streams, cells), np.complex64),
            np.empty((2, streams, cells), np.float32),
        )
        mean, equalised, unity, variance, left = (
            points[0],
            points[1],
            simd.with_shape(points[2], (1, 1, cells)),
            errors[0],
            errors[1],
        )
        write_soft_symbols(prior, self.unit, mean, variance)
        _equalise(received, channel, noise, mean, variance, equalised, left)
        for cell in range(cells):
            unity[0, 0, cell] = 1
        for stream in range(streams):
            alone = slice(stream, stream + 1)
            self.single_stream.write(equalised[alone], unity, left[alone], prior[alone], extrinsic[alone])


def equalise(
    received: Complexes, channel: Complexes, noise: Floats, prior: Floats
) -> tuple[Complexes, Floats]:
    """Unbiased estimates of the points and their error variances, both (streams, cells).

    A stream's own prior does not enter its estimate. Arguments are those of `Demapper.demap`.
    """
    mean, variance = soft_symbols(prior)
    points, errors = np.empty_like(mean), np.empty_like(variance)
    _equalise(received, channel, noise, mean, variance, points, errors)
    return points, errors


def demap_frame(received: Complexes, channel: Complexes, noise: Floats, bits: int) -> Floats:
    """As `MmseDemapper` with no priors, for symbols (symbols, antennas, tones) that share channel and noise.

    They then share the filter too. The LLRs are (streams, bits, cells), with symbols in the place of lanes.
    """
    llr = np.empty((channel.shape[1], bits, len(received) * channel.shape[2]), np.float32)
    write_frame_llrs(received, channel, noise, half_spacing(bits), llr)
    return llr


@simd.inlined
def _invert(matrix: simd.Vectors) -> None:
    """Gauss-Jordan in place. The matrix is similar to a Hermitian one above I: pivots are real and >= 1."""
    size = len(matrix)
    for pivot in range(size):
        scale = 1 / max(matrix[pivot, pivot].real, 1.0)
        matrix[pivot, pivot] = simd.filled(1 + 0j)
        for column in range(size):
            matrix[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot]
                matrix[row, pivot] = simd.filled(0j)
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]


@simd.kernel
def _equalise(
    received: simd.Complexes2,
    channel: simd.Complexes3,
    noise: simd.Floats2,
    mean: simd.Complexes2,
    variance: simd.Floats2,
    points: simd.OutComplexes2,
    errors: simd.OutFloats2,
) -> None:
    """With G = H^H N^-1 H and A = (G Sigma + I)^-1, stream i has gain (A G)_ii and SINR (A G)_ii / A_ii."""
    streams, cells = mean.shape
    residual = simd.scratch((streams,), np.complex64)
    gram, inverse = (
        simd.scratch((streams, streams), np.complex64),
        simd.scratch((streams, streams), np.complex64),
    )
    for block in range(simd.block_count(cells)):
        start = simd.block_start(block, cells)
        means, variances = simd.columns(mean, start), simd.columns(variance, start)
        matched_filter(
            simd.columns(received, start),
            simd.columns(channel, start),
            simd.columns(noise, start),
            residual,
            gram,
        )
        for row in range(streams):
            gram[row, row] *= 1 + _LOADING
            for column in range(streams):
                residual[row] -= gram[row, column] * means[column]
                inverse[row, column] = gram[row, column] * variances[column] + (1.0 if row == column else 0.0)
        _invert(inverse)
        for row in range(streams):
            gain, filtered = simd.filled(0.0), simd.filled(0j)
            for column in range(streams):
                gain += simd.inner(inverse[row, column], gram[row, column])
                filtered += inverse[row, column] * residual[column]
            loss = 1 / max(gain, _TINY)
            simd.columns(points, start)[row] = means[row] + filtered * loss
            simd.columns(errors, start)[row] = max(inverse[row, row].real * loss, _TINY)


@simd.inlined
def _axis_llrs(level: simd.Vector, scale: simd.Vector, first: int, count: int, llr: simd.Vectors) -> None:
    """Max-log, for `count` bits of a Gray `level` in half spacings. Each bit folds the axis for the next."""
    for bit in range(count):
        side, distance = 1 << count - 1 - bit, simd.magnitude(level)
        total = distance
        for outer in range(1, side):
            total += max(distance - 2 * outer, 0.0)
        llr[np.uint64(first + bit)] = saturated(simd.where(level < 0, -total, total) * scale)
        level = side - distance


@simd.kernel
def write_frame_llrs(
    received: simd.Complexes3,
    channel: simd.Complexes3,
    noise: simd.Floats2,
    unit: float,
    llr: simd.OutFloats3,
) -> None:
    """As `_equalise` with Sigma = I, whose filter is A H^H N^-1 over each stream's gain."""
    (antennas, streams, tones), bits = channel.shape, llr.shape[1]
    unused, weights = simd.scratch((streams,), np.complex64), simd.scratch((antennas,), np.complex64)
    gram, inverse = (
        simd.scratch((streams, streams), np.complex64),
        simd.scratch((streams, streams), np.complex64),
    )
    for block in range(simd.block_count(tones)):
        start = simd.block_start(block, tones)
        z, h, variances = (
            simd.columns(received, start),
            simd.columns(channel, start),
            simd.columns(noise, start),
        )
        matched_filter(z[0], h, variances, unused, gram)
        for row in range(streams):
            gram[row, row] *= 1 + _LOADING
            for column in range(streams):
                inverse[row, column] = gram[row, column] + (1.0 if row == column else 0.0)
        _invert(inverse)
        for row in range(streams):
            gain = simd.filled(0.0)
            for column in range(streams):
                gain += simd.inner(inverse[row, column], gram[row, column])
            loss = 1 / max(gain, _TINY)
            for antenna in range(antennas):
                weight = simd.filled(0j)
                for column in range(streams):
                    weight += inverse[row, column] * simd.conjugate(h[antenna, column])
                weights[antenna] = weight * (loss / (variances[antenna] * unit))
            scale = 4 * unit * unit / max(inverse[row, row].real * loss, _TINY)
            for symbol in range(len(received)):
                point, out = simd.filled(0j), simd.columns(llr, symbol * tones + start)[row]
                for antenna in range(antennas):
                    point += weights[antenna] * z[symbol, antenna]
                _axis_llrs(point.real, scale, 0, (bits + 1) // 2, out)
                _axis_llrs(point.imag, scale, bits // 2, bits // 2, out)
