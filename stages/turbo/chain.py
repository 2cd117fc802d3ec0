"""The steps that decode a batch, each written once.

The pipeline's jobs take them symbol by symbol, and `WholeFrameReceiver` stage by stage. LLRs are (streams,
bits a point, cells), and extrinsic unless they are called priors. Under STBC, a symbol here is a pair, whose
arrays have the first symbol's antennas or streams, and then the second's.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.burst import ERASED, Symbol
from streamrx.stages.demappers import common_error
from streamrx.stages.demappers.base import CompiledDemapper, Demapper, compiled_demapper, write_updated_noise
from streamrx.stages.estimators.base import Estimate, Setting, papers_threshold
from streamrx.stages.llr import half_spacing, write_soft_symbols
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.space_time import SpaceTimeCode
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.schedule import ticks_an_iteration

WORTHLESS = 8.0
"""Times the nominal noise. The error of even the preamble's estimate is then too small to matter."""
_USUAL_NOISE = np.empty((0, 0), np.float32)


def setting_for(
    design: Design, format: FrameFormat, symbol_counts: Sequence[int], smoothing: tuple[bool, ...]
) -> Setting:
    by_lane = tuple(count * format.symbols_at_once for count in symbol_counts)
    look_ahead = format.code.look_ahead_in(symbol_counts[0])
    return Setting(
        mode=format.for_estimators,
        symbols=by_lane[0],
        iterations=design.iterations,
        smoothing=smoothing,
        threshold=papers_threshold(format.space_time_streams)
        if design.threshold is None
        else design.threshold,
        doppler_hz=design.doppler_hz or 0.0,
        notice_motion=design.doppler_hz is None,
        ticks_an_iteration=format.symbols_at_once * ticks_an_iteration(look_ahead),
        frame_symbols=by_lane if by_lane[-1] < by_lane[0] else (),
    )


@lru_cache(maxsize=16)
def no_priors(format: FrameFormat, lanes: int) -> Floats:
    """Read-only."""
    zeros = np.zeros((len(format.code.sources), format.bits_per_point, lanes * format.tones), np.float32)
    zeros.flags.writeable = False
    return zeros


class SymbolSteps(simd.Struct):
    """For one format. A `scale` is a `Symbol.noise_scale`, or empty for none."""

    unit: float
    stbc: SpaceTimeCode | None

    def __init__(self, format: FrameFormat) -> None:
        self.unit, self.stbc = half_spacing(format.bits_per_point), format.space_time_code

    @simd.method
    def turn(self, common: simd.Complexes3, channel: simd.Complexes3, turned: simd.OutComplexes3) -> None:
        common_error.write_turned(common, channel, turned)

    @simd.method
    def assume_noise(
        self,
        noise: simd.Floats2,
        scale: simd.Floats2,
        variance: simd.Floats3,
        prior: simd.Floats3,
        assumed: simd.OutFloats2,
    ) -> None:
        """As `updated_noise`, after the `scale`."""
        if len(scale):
            scaled = np.empty(noise.shape, np.float32)
            for row in range(len(scale)):
                for cell in range(scale.shape[1]):
                    scaled[row, cell] = noise[row, cell] * scale[row, cell]
            noise = scaled
        write_updated_noise(noise, variance, prior, self.unit, assumed)

    @simd.method
    def write_points(self, llr: simd.Floats3, mean: simd.OutComplexes2, variance: simd.OutFloats2) -> None:
        """The soft symbols of the spatial streams."""
        write_soft_symbols(llr, self.unit, mean, variance)

    @simd.method
    def refine(
        self,
        common: simd.OutComplexes3,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        assumed: simd.Floats2,
        posterior: simd.Floats3,
    ) -> None:
        """Improve a `Symbol.common` after `demap`, which was given a channel that had it."""
        shape = channel.shape[1] * (2 if self.stbc else 1), posterior.shape[2]
        mean, variance = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        self.write_sent(posterior, mean, variance)
        common_error.refine(common, received, channel, assumed, mean, variance)

    @simd.method
    def write_sent(self, llr: simd.Floats3, mean: simd.OutComplexes2, variance: simd.OutFloats2) -> None:
        """The soft symbols of the space-time streams."""
        streams, _, cells = llr.shape
        if self.stbc:
            points, doubts = np.empty((streams, cells), np.complex64), np.empty((streams, cells), np.float32)
            self.write_points(llr, points, doubts)
            self.stbc.send(points, doubts, mean, variance)
        else:
            self.write_points(llr, mean, variance)

    @simd.method
    def demap(
        self,
        demapper: CompiledDemapper,
        received: simd.Complexes2,
        scale: simd.Floats2,
        channel: simd.Complexes3,
        variance: simd.Floats3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
        assumed: simd.OutFloats2,
    ) -> None:
        """Write one symbol's LLRs, and the noise that the demapper was told of."""
        if self.stbc:
            self.demap_pair(demapper, received, scale, channel, variance, noise, prior, extrinsic, assumed)
        else:
            self.assume_noise(noise, scale, variance, prior, assumed)
            demapper.write(received, channel, assumed, prior, extrinsic)

    @simd.method
    def demap_pair(
        self,
        demapper: CompiledDemapper,
        received: simd.Complexes2,
        scale: simd.Floats2,
        channel: simd.Complexes3,
        variance: simd.Floats3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
        assumed: simd.OutFloats2,
    ) -> None:
        """A demapper is shown STBC as an ordinary z = H s + n."""
        assert self.stbc
        shape = len(received), len(prior), prior.shape[2]
        z, h, errors = (
            np.empty(received.shape, np.complex64),
            np.empty(shape, np.complex64),
            np.empty(shape, np.float32),
        )
        self.stbc.stack(received, channel, variance, z, h, errors)
        self.assume_noise(noise, scale, errors, prior, assumed)
        flipped = np.empty(prior.shape, np.float32)
        simd.copy_into(flipped, prior)
        self.stbc.flip(flipped)
        demapper.write(z, h, assumed, flipped, extrinsic)
        self.stbc.flip(extrinsic)

    @simd.method
    def report(
        self,
        llr: simd.Floats3,
        scale: simd.Floats2,
        received: simd.OutComplexes2,
        mean: simd.OutComplexes2,
        variance: simd.OutFloats2,
    ) -> None:
        """Write the soft symbols and their variances, and scale a copy of the tones, unless that is empty.

        Scaling both sides of z = H s + n leaves H as it is. So each cell is scaled until its worst antenna
        has the nominal noise, and any estimator then gives a struck symbol its due weight. A cell that is
        struck hard is left out: decisions on it mostly confirm their own noise, and that bias would pass for
        motion.
        """
        self.write_sent(llr, mean, variance)
        for cell in range(scale.shape[1] if len(scale) else 0):
            worst = scale[0, cell]
            for row in range(len(scale)):
                worst = max(worst, scale[row, cell])
            share = np.float32(1) / worst if worst < WORTHLESS else np.float32(1 / ERASED)
            for row in range(len(received)):
                received[row, cell] *= np.sqrt(share)
            for row in range(len(mean)):
                mean[row, cell] *= np.sqrt(share)
                variance[row, cell] *= share


steps_for = lru_cache(maxsize=64)(SymbolSteps)


def demap(
    demapper: Demapper, format: FrameFormat, heard: Symbol, estimate: Estimate, prior: Floats
) -> Floats:
    """As `SymbolSteps.demap`, and then `refine` on `heard` itself."""
    extrinsic, assumed = np.empty_like(prior), np.empty_like(estimate.noise)
    compiled, scale = compiled_demapper(demapper, format.for_demappers), _scale_of(heard)
    if heard.common is not None:
        given, estimate = estimate.channel, estimate._replace(channel=np.empty_like(estimate.channel))
        steps_for(format).turn(heard.common, given, estimate.channel)
    steps_for(format).demap(compiled, heard.received, scale, *estimate, prior, extrinsic, assumed)
    if heard.common is not None:
        steps_for(format).refine(heard.common, heard.received, estimate.channel, assumed, prior + extrinsic)
    return extrinsic


def feedback_of(format: FrameFormat, heard: Symbol, llr: Floats) -> tuple[Complexes, Complexes, Floats]:
    """As `SymbolSteps.report`: the tones, the soft symbols and their variances."""
    shape = format.symbols_at_once * format.space_time_streams, llr.shape[2]
    arrays = heard.received.copy(), np.empty(shape, np.complex64), np.empty(shape, np.float32)
    steps_for(format).report(llr, _scale_of(heard), *arrays)
    return arrays


def _scale_of(heard: Symbol) -> Floats:
    return _USUAL_NOISE if heard.noise_scale is None else heard.noise_scale
