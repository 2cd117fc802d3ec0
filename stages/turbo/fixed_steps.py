"""The steps around a demapper and a decoder, in fixed point. docs/fixed-point.md is the specification."""

import math

import numpy as np

from streamrx.stages import simd
from streamrx.stages.burst import COMMON_ERROR
from streamrx.stages.fixed.arithmetic import FINE, inverse_root, moments, spacing_of, to_steps
from streamrx.stages.fixed.formats import CHANNEL, NOISE, RECEIVED, SOFT
from streamrx.stages.fixed.rounding import ROUNDED, Rounding, by_lane, on_a_step
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.turbo.chain import WORTHLESS, SymbolSteps


class FixedSteps(SymbolSteps):
    rounding: Rounding
    power: int
    """As `spacing_of` gives it, with `unit`."""

    def __init__(self, format: FrameFormat, rounding: Rounding) -> None:
        super().__init__(format)
        self.rounding, (self.unit, self.power) = rounding, spacing_of(format.bits_per_point)

    @simd.method
    def turn(self, common: simd.Complexes3, channel: simd.Complexes3, turned: simd.OutComplexes3) -> None:
        rows, streams, cells = channel.shape
        tones = cells // common.shape[2]
        for row in range(rows):
            for lane, error in enumerate(common[COMMON_ERROR, row]):
                gain, phase = math.exp(np.float64(error.real)), np.float64(error.imag)
                factor = complex(
                    to_steps(gain * math.cos(phase), FINE), to_steps(gain * math.sin(phase), FINE)
                )
                for stream in range(streams):
                    for cell in range(lane * tones, (lane + 1) * tones):
                        turned[row, stream, cell] = _point(self, CHANNEL, channel[row, stream, cell] * factor)
        self.rounding.round(CHANNEL, by_lane(self.rounding, turned))
        for lane in range(common.shape[2]):  # Alone, one with no error would not have been turned.
            if not common[COMMON_ERROR, :, lane].any():
                self.rounding.counts[CHANNEL, lane, ROUNDED] -= 2 * rows * streams * tones

    @simd.method
    def assume_noise(
        self,
        noise: simd.Floats2,
        scale: simd.Floats2,
        variance: simd.Floats3,
        prior: simd.Floats3,
        assumed: simd.OutFloats2,
    ) -> None:
        rows, streams, cells = variance.shape
        squares = np.empty(streams)
        for cell in range(cells):
            for stream in range(streams):
                squares[stream] = moments(prior[stream], cell)[2]
            for row in range(rows):
                total = np.float64(noise[row, cell]) * (scale[row, cell] if len(scale) else 1.0) * self.power
                for stream in range(streams):
                    total += variance[row, stream, cell] * squares[stream]
                assumed[row, cell] = on_a_step(self.rounding, NOISE, total / self.power)
        self.rounding.round(NOISE, by_lane(self.rounding, assumed))

    @simd.method
    def write_points(self, llr: simd.Floats3, mean: simd.OutComplexes2, variance: simd.OutFloats2) -> None:
        for stream in range(len(llr)):
            for cell in range(llr.shape[2]):
                real, imag, square = moments(llr[stream], cell)
                mean[stream, cell] = _point(self, SOFT, complex(real * self.unit, imag * self.unit))
                spread = max(square - real * real - imag * imag, 0.0) / self.power
                variance[stream, cell] = on_a_step(self.rounding, SOFT, spread)

    @simd.method
    def report(
        self,
        llr: simd.Floats3,
        scale: simd.Floats2,
        received: simd.OutComplexes2,
        mean: simd.OutComplexes2,
        variance: simd.OutFloats2,
    ) -> None:
        self.write_sent(llr, mean, variance)
        self.rounding.round(SOFT, by_lane(self.rounding, mean))
        self.rounding.round(SOFT, by_lane(self.rounding, variance))
        for cell in range(scale.shape[1] if len(scale) else 0):
            worst = max(scale[:, cell].max(), 1.0)
            share = inverse_root(worst) if worst < WORTHLESS else 0.0
            for row in range(len(received)):
                received[row, cell] = _point(self, RECEIVED, received[row, cell] * share)
            for row in range(len(mean)):
                mean[row, cell] = _point(self, SOFT, mean[row, cell] * share)
                variance[row, cell] = on_a_step(self.rounding, SOFT, variance[row, cell] * share * share)


@simd.inlined
def _point(steps: FixedSteps, field: int, value: complex) -> complex:
    return complex(on_a_step(steps.rounding, field, value.real), on_a_step(steps.rounding, field, value.imag))
