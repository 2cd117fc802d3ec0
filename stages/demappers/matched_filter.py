"""The sufficient statistics that both demappers start from."""

from streamrx.stages.simd.kernel import inlined
from streamrx.stages.simd.vectors import Vectors, conjugate, filled


@inlined
def matched_filter(
    received: Vectors, channel: Vectors, noise: Vectors, matched: Vectors, gram: Vectors
) -> None:
    """Write H^H N^-1 z to `matched` and H^H N^-1 H to `gram`."""
    antennas, streams = channel.shape
    for row in range(streams):
        matched[row] = filled(0j)
        for column in range(row + 1):
            gram[row, column] = filled(0j)
    for antenna in range(antennas):
        precision = 1 / noise[antenna]
        for row in range(streams):
            weight = conjugate(channel[antenna, row]) * precision
            matched[row] += weight * received[antenna]
            for column in range(row + 1):
                gram[row, column] += weight * channel[antenna, column]
    for row in range(streams):
        for column in range(row):
            gram[column, row] = conjugate(gram[row, column])
