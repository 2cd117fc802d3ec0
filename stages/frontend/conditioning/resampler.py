"""A change of sample rate by any ratio, through a low-pass filter that also selects the channel.

Output m is the sum of x[n] h(m ratio - n), where h is a sinc in a Kaiser window. So it lies at the input's
time m ratio, and depends only on the samples around it.

Outputs are made a vector at a time: each input in reach is multiplied by its taps for all of them. Those taps
depend on the vector's phase, which is how far after an input its first output lies. Usual ratios have few
phases, and all are in the table. Other ratios take the last one before theirs.
"""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats

REACH = 24
"""The most samples, at the lower of the two rates, that the filter spans on either side."""
_KAISER_BETA = 7.86
"""For a stopband 80 dB down."""
_TRANSITION = 2.5
"""From the passband to that stopband, in cycles a sample, times the reach (Kaiser's formula)."""
_PHASES = 400
"""For each sample at the lower rate. The error in time then costs less than -52 dB at the band's edge."""
_LARGEST_DENOMINATOR = 1 << 40
"""Of the ratio. Times the number of phases, or the stride, it fits a kernel's integers."""
_VECTOR_BYTES = 4 * simd.WIDTH


class Resampler:
    """From `sample_rate` to `target`, for a `band` so many Hz wide about the centre.

    Nothing folds into the band, and it passes unchanged, as far as nine tenths of the lower rate.
    """

    def __init__(self, antennas: int, sample_rate: float, target: float, band: float) -> None:
        self._antennas = antennas
        self._ratio = (Fraction(sample_rate) / Fraction(target)).limit_denominator(_LARGEST_DENOMINATOR)
        lower = min(sample_rate, target)
        reach = min(_TRANSITION / (1 - band / lower), REACH) if band < lower else REACH
        self._reach = math.ceil(reach * sample_rate / lower)
        """In inputs."""
        self._stride = simd.WIDTH * self._ratio
        """Inputs from one vector of outputs to the next."""
        self._taps = _taps_for(self._ratio, self._reach)
        self._held: Complexes
        """The input from `_reach` before the vector that has the next output."""
        self._restart()

    def push(self, samples: Complexes) -> Complexes:
        """Take the next samples (antennas, n), and return the outputs that they complete."""
        self._received += samples.shape[1]
        inputs, length = self._padded(samples), self._held.shape[1] + samples.shape[1]
        outputs = self._outputs(inputs, math.ceil((self._received - self._reach) / self._ratio))
        self._emitted += outputs.shape[1]
        held = self._received + self._reach - math.floor(self._emitted // simd.WIDTH * self._stride)
        self._held = inputs[:, length - held : length].copy()
        return outputs

    def preview(self) -> Complexes:
        """The outputs that are held back, as they would be if only zeros followed."""
        return self._outputs(self._padded(), round(self._received / self._ratio))

    def drain(self) -> Complexes:
        """The rest of the output. What is pushed next begins a new stream."""
        rest = self.preview()
        self._restart()
        return rest

    def _restart(self) -> None:
        self._received = self._emitted = 0
        self._held = np.zeros((self._antennas, self._reach), np.complex64)

    def _padded(self, *samples: Complexes) -> Complexes:
        """What is held, these, and then zeros for the last vector's outputs that are not yet due."""
        zeros = np.zeros((self._antennas, self._taps.shape[1]), np.complex64)
        return np.concatenate([self._held, *samples, zeros], axis=1)

    def _outputs(self, inputs: Complexes, stop: int) -> Complexes:
        """Those from the next one to `stop`. A vector that was begun before is made again."""
        vector, done = divmod(self._emitted, simd.WIDTH)
        count = max(0, stop - self._emitted)
        outputs = np.empty(
            (self._antennas, math.ceil((done + count) / simd.WIDTH) * simd.WIDTH), np.complex64
        )
        stride, unit = self._stride.as_integer_ratio()
        _filter(inputs, vector * stride % unit, stride, unit, self._taps, outputs)
        return np.ascontiguousarray(outputs[:, done : done + count])


@lru_cache(maxsize=4)
def _taps_for(ratio: Fraction, reach: int) -> Floats:
    """(phases, inputs, outputs) for one vector. An even number of inputs begin `reach` before it."""
    period = max(float(ratio), 1.0)
    phases = min((simd.WIDTH * ratio).denominator, math.ceil(_PHASES / period))
    inputs = np.arange(2 * (reach + math.ceil((simd.WIDTH - 1) * ratio / 2) + 1)) - reach
    outputs = np.arange(simd.WIDTH) * float(ratio)
    times = inputs[:, None] - outputs - np.arange(phases)[:, None, None] / phases
    inside = 1 - (times / reach) ** 2
    window = np.where(inside > 0, np.i0(_KAISER_BETA * np.sqrt(np.abs(inside))), 0) / np.i0(_KAISER_BETA)
    # A vector that straddles two cache lines takes twice as long to load.
    space = np.empty(times.size + simd.WIDTH, np.float32)
    taps = space[-space.ctypes.data % _VECTOR_BYTES // space.itemsize :][: times.size].reshape(times.shape)
    taps[:] = np.sinc(times / period) * window / period
    return taps


@simd.kernel
def _filter(
    inputs: simd.Complexes2,
    time: int,
    stride: int,
    unit: int,
    taps: simd.Floats3,
    outputs: simd.OutComplexes2,
) -> None:
    """The first vector's `time`, and the `stride` to the next, count `unit` to an input."""
    phases, span = taps.shape[:2]
    rows, first = simd.columns(taps, 0), 0
    for m in range(0, outputs.shape[1], simd.WIDTH):
        phase = np.uint64(time * phases // unit)
        for antenna in range(len(inputs)):
            even = odd = simd.filled(0j)
            for n in range(0, span, 2):
                even += inputs[antenna, np.uint64(first + n)] * rows[phase, np.uint64(n)]
                odd += inputs[antenna, np.uint64(first + n + 1)] * rows[phase, np.uint64(n + 1)]
            simd.columns(outputs, m)[antenna] = even + odd
        whole, time = divmod(time + stride, unit)
        first += whole
