"""What the pilots left of a symbol's phase and gain, found from all its data tones as the iterations go.

An antenna hears z = exp(g + j p) H s + n. Each demapper takes g and p from the one before. From its a
posteriori soft symbols, which hold what the last decoder found, it then works out better ones for the next:
one step of expectation-maximisation, under the variances that the tracker gave them.
The estimator still gets the tones as they came: with the errors taken out, its channel would chase them.

A `common` is as in `Symbol`. Each row of each lane has its own, since antennas may be on separate radios.
"""

import math

import numpy as np

from streamrx.stages import simd
from streamrx.stages.burst import COMMON_ERROR, COMMON_VARIANCE

_OUTLIER = 4.0
"""Times its variance. A tone that misses by more counts for less, since a decoder can be sure and wrong."""
_LARGEST_GAIN = 1.0
_COUNTING = np.arange(simd.WIDTH, dtype=np.float32)


@simd.kernel
def write_turned(common: simd.Complexes3, channel: simd.Complexes3, turned: simd.OutComplexes3) -> None:
    """The channel (rows, streams, cells) with the error that is known so far."""
    rows, streams, cells = channel.shape
    tones = cells // common.shape[2]
    simd.copy_into(turned, channel)
    for row in range(rows):
        for lane, error in enumerate(common[COMMON_ERROR, row]):
            for stream in range(streams if error else 0):
                factor = simd.phasor(error.imag) * math.exp(error.real)
                for block in range(simd.block_count(tones)):
                    at = lane * tones + simd.block_start(block, tones)
                    simd.columns(turned, at)[row, stream] = simd.columns(channel, at)[row, stream] * factor


@simd.kernel
def refine(
    common: simd.OutComplexes3,
    received: simd.Complexes2,
    turned: simd.Complexes3,
    noise: simd.Floats2,
    mean: simd.Complexes2,
    variance: simd.Floats2,
) -> None:
    """Improve the errors, by soft symbols. Under STBC the later half of the rows have the later of those."""
    rows, streams, cells = turned.shape
    tones = cells // common.shape[2]
    for row in range(rows):
        first = row * (len(mean) // streams) // rows * streams
        for lane, doubt in enumerate(common[COMMON_VARIANCE, row]):
            if not doubt:
                continue
            matches, strengths = simd.filled(0j), simd.filled(0.0)
            for block in range(simd.block_count(tones)):
                start = simd.block_start(block, tones)
                at = lane * tones + start
                due, spread = simd.filled(0j), simd.columns(noise, at)[row]
                for stream in range(streams):
                    link = simd.columns(turned, at)[row, stream]
                    due += link * simd.columns(mean, at)[first + stream]
                    spread += simd.power(link) * simd.columns(variance, at)[first + stream]
                miss, power = simd.columns(received, at)[row] - due, simd.power(due)
                usual = _OUTLIER * (spread + power * (doubt.real + doubt.imag))
                is_new = (
                    simd.columns(_COUNTING, 0)[()] >= block * simd.WIDTH - start
                )  # The last block overlaps.
                weight = simd.where(is_new, min(usual / (simd.power(miss) + 1e-30), 1.0) * 2 / spread, 0.0)
                matches += miss * simd.conjugate(due) * weight
                strengths += power * weight
            strength = simd.sum_of(strengths)
            shown = complex(simd.sum_of(matches.real), simd.sum_of(matches.imag))
            shown += common[COMMON_ERROR, row, lane] * strength
            gain, phase = (
                shown.real * doubt.real / (1 + doubt.real * strength),
                shown.imag * doubt.imag / (1 + doubt.imag * strength),
            )
            if abs(gain) < _LARGEST_GAIN and abs(phase) < math.pi:
                common[COMMON_ERROR, row, lane] = complex(gain, phase)
