"""What a demapper is, the noise that it is told of, and the matched filter from which ours start."""

from abc import ABC, abstractmethod

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.llr import checked_llrs, half_spacing, mean_square
from streamrx.stages.phy.format import FrameFormat


class Demapper(ABC):
    """One iteration's demapper for one batch. A cell is one tone of one lane; cells are independent."""

    def __init__(self, mode: FrameFormat) -> None:
        self.mode = mode

    @abstractmethod
    def demap(self, received: Complexes, channel: Complexes, noise: Floats, prior: Floats) -> Floats:
        """Extrinsic LLRs (streams, bits a point, cells) for z = H s + n. The inputs are read-only.

        Args:
            received: z, (antennas, cells).
            channel: the estimate of H, (antennas, streams, cells).
            noise: the variance of n and of the estimate's error together, (antennas, cells).
            prior: a priori LLRs, shaped as the result.
        """


class CompiledDemapper(simd.Struct, Demapper):
    """A demapper as kernels call it. Ours override `write`. Any other is the `inner` one of this."""

    inner: Demapper

    def demap(self, received: Complexes, channel: Complexes, noise: Floats, prior: Floats) -> Floats:
        extrinsic = np.empty_like(prior)
        self.write(received, channel, noise, prior, extrinsic)
        return extrinsic

    @simd.method
    def write(
        self,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
    ) -> None:
        self.ask_inner(received, channel, noise, prior, extrinsic)

    @simd.callback
    def ask_inner(
        self,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
    ) -> None:
        llr = self.inner.demap(received.copy(), channel.copy(), noise.copy(), prior.copy())
        extrinsic[:] = checked_llrs(llr, prior.shape)


def compiled_demapper(demapper: Demapper, mode: FrameFormat) -> CompiledDemapper:
    if isinstance(demapper, CompiledDemapper) and type(demapper).demap is CompiledDemapper.demap:
        return demapper
    wrapper = CompiledDemapper(mode)
    wrapper.inner = demapper
    return wrapper


def updated_noise(noise: Floats, channel_variance: Floats, prior: Floats) -> Floats:
    """Each antenna's noise (antennas, cells) with the channel estimate's error added (the paper's eq. 27).

    Its eq. 28 has the soft symbol's squared mean, which vanishes without priors; this uses its mean square.
    """
    total = np.empty_like(noise)
    write_updated_noise(noise, channel_variance, prior, half_spacing(prior.shape[1]), total)
    return total


@simd.kernel
def write_updated_noise(
    noise: simd.Floats2,
    channel_variance: simd.Floats3,
    prior: simd.Floats3,
    unit: float,
    total: simd.OutFloats2,
) -> None:
    antennas, streams, cells = channel_variance.shape
    for block in range(simd.block_count(cells)):
        start = simd.block_start(block, cells)
        errors, totals = simd.columns(channel_variance, start), simd.columns(total, start)
        for antenna in range(antennas):
            totals[antenna] = simd.columns(noise, start)[antenna]
        for stream in range(streams):
            energy = mean_square(simd.columns(prior, start), stream) * (unit * unit)
            for antenna in range(antennas):
                totals[antenna] += errors[antenna, stream] * energy


@simd.inlined
def matched_filter(
    received: simd.Vectors,
    channel: simd.Vectors,
    noise: simd.Vectors,
    matched: simd.Vectors,
    gram: simd.Vectors,
) -> None:
    """Write H^H N^-1 z to `matched` and H^H N^-1 H to `gram`."""
    antennas, streams = channel.shape
    for row in range(streams):
        matched[row] = simd.filled(0j)
        for column in range(row + 1):
            gram[row, column] = simd.filled(0j)
    for antenna in range(antennas):
        precision = 1 / noise[antenna]
        for row in range(streams):
            weight = simd.conjugate(channel[antenna, row]) * precision
            matched[row] += weight * received[antenna]
            for column in range(row + 1):
                gram[row, column] += weight * channel[antenna, column]
    for row in range(streams):
        for column in range(row):
            gram[column, row] = simd.conjugate(gram[row, column])
