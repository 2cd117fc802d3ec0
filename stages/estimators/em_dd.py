"""The decision-directed EM estimator of Wautelet et al., as the paper compares with it."""

from typing import Annotated, ClassVar

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Phasors
from streamrx.stages.estimators.base import Estimate, Setting, Traits, nominal_rate
from streamrx.stages.estimators.compiled import COMMON, CompiledEstimator, Rows, row_of
from streamrx.stages.estimators.motion import drift_variance
from streamrx.stages.numbering import all_stages

_OutPhasors2 = Annotated[Phasors, simd.writes(np.complex128, 2)]

# Under Doppler, the symbols of so long a time share one fit.
_SHARED_SECONDS = 16e-6


class EmDdEstimator(CompiledEstimator):
    """A least-squares fit to the latest soft symbols, blended with the preamble's, and EM's noise update.

    The rows are the whole packet in whole-packet iteration, and one tick's N_f in the pipeline. The two
    estimates are weighed by their inverse error covariances, which also covers too few rows for a fit.
    """

    a_posteriori = True
    traits = Traits(("whole-packet", "pipelined"), uses_threshold=False)
    pools_noise: ClassVar[bool] = True
    """Whether a lane's tones share the noise update, as white noise allows."""

    rows: Rows
    sharing: int
    """The symbols that have one fit, or 0 for all."""
    pooled: int
    """The cells that have one noise."""
    floor: simd.Floats1
    drift: simd.Floats1
    power: simd.Floats2
    doubt: simd.Floats2
    """Means over the antennas: of the noise, the drift, and the preamble's power and error."""
    sums: _OutPhasors2

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        (antennas, streams, _), plan, tones = preamble.channel.shape, setting.mode.plan, setting.mode.tones
        self.rows = Rows(max(setting.symbols, len(all_stages(setting.iterations))), preamble, tones)
        if setting.doppler_hz:
            self.sharing = max(round(_SHARED_SECONDS * nominal_rate(plan) / plan.symbol_samples), 1)
        self.pooled, self.needs_all_cells = tones if self.pools_noise else 1, True
        self.floor, self.drift = preamble.noise.mean(0), drift_variance(preamble, setting).mean(0)
        self.power = (preamble.channel.real**2 + preamble.channel.imag**2).mean(0)
        self.doubt = preamble.variance.mean(0)
        self.sums = np.empty((streams, streams + antennas), np.complex128)

    @simd.method
    def take(self, rows: Rows) -> None:
        if rows.count:
            self.rows.count = 0
            for row in range(max(rows.count - len(self.rows.stages), 0), rows.count):
                self.rows.add_copy(rows.stages[row], rows.symbols[row], *row_of(rows, row))

    @simd.method
    def edition(self, symbol: int) -> int:
        """The symbol at the centre of its fit."""
        if not (self.sharing and self.rows.count):
            return COMMON
        return symbol - symbol % self.sharing + self.sharing // 2

    @simd.method
    def write(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        simd.copy_into(channel, self.channel)
        simd.copy_into(variance, self.variance)
        simd.copy_into(noise, self.noise)
        (antennas, streams, cells), sums, residual = channel.shape, self.sums, 0.0
        for cell in range(cells if self.rows.count else 0):
            _set_normal_equations(self, cell, max(self.edition(symbol), 0))
            _solve(sums)
            residual += _mean_residual(self.rows, cell, sums)
            for antenna in range(antennas):
                for i in range(streams):
                    channel[antenna, i, cell], variance[antenna, i, cell] = (
                        sums[i, streams + antenna],
                        sums[i, i].real,
                    )
            if (cell + 1) % self.pooled == 0:
                for each in range(cell + 1 - self.pooled, cell + 1):
                    for antenna in range(antennas):
                        noise[antenna, each] = residual / self.pooled
                residual = 0.0


@simd.inlined
def _set_normal_equations(state: EmDdEstimator, cell: int, centre: int) -> None:
    """[G | b], with a column of b for each antenna."""
    rows, sums, drift = state.rows, state.sums, float(state.drift[cell])
    for i in range(rows.streams):
        trust = 1 / (state.doubt[i, cell] + drift * (centre + 1) ** 2)
        for j in range(rows.streams):
            sums[i, j] = trust * (i == j)
        for antenna in range(rows.antennas):
            sums[i, rows.streams + antenna] = trust * state.channel[antenna, i, cell]
    for row in range(rows.count):
        received, mean, variance = row_of(rows, row)
        decision_error = np.float32(0)
        for i in range(len(mean)):
            decision_error += variance[i, cell] * state.power[i, cell]
        ageing = len(mean) * drift * (rows.symbols[row] - centre) ** 2
        weight = 1 / (state.floor[cell] + decision_error + ageing)
        for i in range(len(mean)):
            weighted = np.complex128(mean[i, cell]).conjugate() * weight
            for j in range(len(mean)):
                sums[i, j] += weighted * mean[j, cell]
            for antenna in range(len(received)):
                sums[i, len(mean) + antenna] += weighted * received[antenna, cell]


@simd.inlined
def _solve(sums: Phasors) -> None:
    """Turn [G | b] into [P | h] by Gauss-Jordan steps. G is positive definite, so any order will do."""
    for pivot in range(len(sums)):
        reciprocal, sums[pivot, pivot] = 1 / sums[pivot, pivot].real, 1
        for j in range(sums.shape[1]):
            sums[pivot, j] *= reciprocal
        for i in range(len(sums)):
            if i != pivot:
                factor, sums[i, pivot] = sums[i, pivot], 0
                for j in range(sums.shape[1]):
                    sums[i, j] -= factor * sums[pivot, j]


@simd.inlined
def _mean_residual(rows: Rows, cell: int, solved: Phasors) -> float:
    """Of |z - S h|^2."""
    total = 0.0
    for row in range(rows.count):
        received, mean, _ = row_of(rows, row)
        for antenna in range(len(received)):
            residual = np.complex128(received[antenna, cell])
            for i in range(len(mean)):
                residual -= mean[i, cell] * solved[i, len(mean) + antenna]
            total += simd.squared(residual)
    return total / (rows.count * rows.antennas)
