"""The true channel, which only a simulation can tell a receiver."""

from typing import ClassVar

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes
from streamrx.stages.estimators.base import Estimate, Estimator, Setting, Traits
from streamrx.stages.estimators.compiled import CompiledEstimator
from streamrx.stages.numbering import all_stages


class PerfectEstimator(CompiledEstimator):
    """Only the subclasses that `knowing` makes can run."""

    traits = Traits(uses_threshold=False, uses_feedback=False, knows_channel=True)
    known: ClassVar[Complexes] = np.empty(0, np.complex64)
    channels: simd.Complexes4

    @classmethod
    def knowing(cls, channel: Complexes) -> type[Estimator]:
        """For one batch, whose channel is (symbols, antennas, streams, cells); one symbol if still."""
        return type(cls.__name__, (cls,), {"known": channel})

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        # Feedback is only a clock here: it lets each demapper be sent its own symbol's channel.
        return all_stages(iterations) if len(cls.known) > 1 else range(0)

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble._replace(variance=np.zeros_like(preamble.variance)), setting)
        self.channels = np.ascontiguousarray(self.known, np.complex64)

    @simd.method
    def edition(self, symbol: int) -> int:
        return min(symbol, len(self.channels) - 1)

    @simd.method
    def write(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        simd.copy_into(channel, self.channels[self.edition(symbol)])
        simd.copy_into(variance, self.variance)
        simd.copy_into(noise, self.noise)
