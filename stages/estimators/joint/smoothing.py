"""Wiener smoothing across tones, under a delay profile that is learned from the estimates themselves.

All profiles have one shape, at many spreads and delays. It rises exponentially to a peak, as filters make it,
and then decays exponentially, as rooms do. Delaying a profile only turns the phase of each tone, so one
eigenbasis a spread serves every delay. In it, component i of a link's per-tone estimate has the variance

    link power * strength[i] + roughness + error.

The error is known. The roughness is white, and stands for whatever the profile cannot explain: where it
is large, every gain is near one and the per-tone estimate passes unchanged.
"""

import math
from functools import cache
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.estimators.base import Setting
from streamrx.stages.estimators.joint.mending import Smoothed, mend
from streamrx.stages.phy.ofdm import LEGACY_FFT, TonePlan

STEPS_PER_SAMPLE = 4
SPREADS = 2.0 ** np.arange(-4, 3.5, 0.5)
"""Decay constants in 64ths of the FFT: 3 to 400 ns, at 20 MHz and more."""
_RISE_OVER_DECAY = 0.2
# Roughness counts only beyond this many standard deviations of its estimate, if the sender advises smoothing.
_BENEFIT_OF_DOUBT = 1.0
# A component is left out if it would add less than this share of the error to the result.
_NEGLIGIBLE = 1e-5
_FIRST_SPREAD = int(np.searchsorted(SPREADS, 1.0))
# The search's moves, in (spreads, delay steps).
_MOVES = np.array([(1, 0), (-1, 0), (0, -4), (0, 4), (0, -1), (0, 1), (-1, 2), (1, -2), (4, 0)])

_OutIndices3 = Annotated[Indices, simd.writes(np.int32, 3)]


class DelayShapes(NamedTuple):
    """For each spread, the eigenvectors U of the correlation between tones, the strongest first."""

    analysis: Complexes
    """The conjugate of U: (spreads, tones, components)."""
    synthesis: Complexes
    """The transpose of U: (spreads, components, tones)."""
    strengths: Floats
    """The eigenvalues, which average one: (spreads, components)."""
    advances: Complexes
    """The phases that undo each delay, round the whole symbol: (delay steps, tones)."""
    periodogram: Complexes
    """The same for whole samples, transposed: (tones, samples)."""


def tone_correlation(plan: TonePlan, spread: float) -> NDArray[np.complex128]:
    """E[h h*] (tones, tones) for a profile of unit power that peaks at delay zero."""
    turn = 2j * np.pi * np.subtract.outer(plan.data_tones, plan.data_tones) / LEGACY_FFT * spread
    return np.asarray(1 / ((1 + turn) * (1 - turn * _RISE_OVER_DECAY)))


@cache
def delay_shapes(plan: TonePlan) -> DelayShapes:
    # The rounding depends on the count of threads, and every process must have the same tables.
    with threadpool_limits(1):
        values, vectors = np.linalg.eigh([tone_correlation(plan, spread) for spread in SPREADS])
    values, vectors = values[..., ::-1], vectors[..., ::-1]
    delays = np.arange(plan.fft_size * STEPS_PER_SAMPLE) / STEPS_PER_SAMPLE
    advances = np.exp(2j * np.pi * np.outer(delays, plan.data_tones) / plan.fft_size)
    return DelayShapes(
        np.ascontiguousarray(vectors.conj(), np.complex64),
        np.ascontiguousarray(vectors.transpose(0, 2, 1), np.complex64),
        np.ascontiguousarray(values.clip(0), np.float32),
        np.ascontiguousarray(advances, np.complex64),
        np.ascontiguousarray(advances[::STEPS_PER_SAMPLE].T, np.complex64),
    )


class Smoother:
    """Keeps a profile for each stream of each lane: antennas share a delay, but streams are shifted."""

    def __init__(self, channel: Complexes, variance: Floats, setting: Setting) -> None:
        """Learn from a first per-tone estimate and its error variance, both (antennas, streams, cells)."""
        self._tones = setting.mode.data_tones.astype(np.int32)
        self._shapes = delay_shapes(setting.mode.plan)
        self._doubt = np.array(setting.smoothing, np.float32) * np.float32(_BENEFIT_OF_DOUBT)
        self.profiles = np.empty((len(setting.smoothing), channel.shape[1], 2), np.int32)
        """(lanes, streams, 2): an index into `SPREADS`, and the peak's delay in steps."""
        _start_at_strongest_path(
            mend(channel, variance, self._tones).channel, self._shapes.periodogram, self.profiles
        )
        self.learn(channel, variance)

    def learn(self, channel: Complexes, variance: Floats) -> None:
        """Move each profile uphill in likelihood, until no neighbour explains this estimate better."""
        analysis, _, strengths, advances, _ = self._shapes
        channel, variance, _ = mend(channel, variance, self._tones)
        _climb(channel, variance, self._doubt, analysis, strengths, advances, self.profiles)

    def smooth(self, channel: Complexes, variance: Floats, lanes: Indices | slice = slice(None)) -> Smoothed:
        """The estimate holds the cells of these `lanes` only."""
        mended = mend(channel, variance, self._tones)
        result = Smoothed(np.empty_like(channel), np.empty_like(variance), np.empty_like(variance))
        analysis, synthesis, strengths, advances, _ = self._shapes
        doubt, profiles = self._doubt[lanes], self.profiles[lanes]
        _smooth(*mended, doubt, profiles, analysis, synthesis, strengths, advances, *result)
        return result


@simd.inlined
def _transform(values: Complexes, matrix: Complexes, result: Complexes) -> None:
    """result[0] = values[0] @ matrix."""
    rows, width = matrix.shape
    for block in range(simd.block_count(width)):
        start = simd.block_start(block, width)
        part, total = simd.columns(matrix, start), simd.filled(0j)
        for row in range(rows):
            total += part[row] * values[0, row]
        simd.columns(result, start)[0] = total


@simd.inlined
def _energy(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@simd.inlined
def _levels(link: Complexes, variance: Floats) -> tuple[float, float]:
    """A link's power and its estimate's error variance, averaged over the tones."""
    total = error = 0.0
    for tone in range(len(link)):
        total += _energy(link[tone])
        error += variance[tone]
    error = max(error / len(link), 1e-30)
    # The power is known only to within the error's own scatter.
    return max(total / len(link) - error, error / len(link)), error


@simd.inlined
def _roughness(components: Complexes, strengths: Floats, level: float, error: float, doubt: float) -> float:
    """The excess over the profile, in one scoring step from zero: the weakest components say the most."""
    excess = weights = 0.0
    for i in range(len(strengths)):
        expected = level * strengths[i] + error
        weight = (error / expected) ** 2
        excess += weight * (_energy(components[0, i]) - expected)
        weights += weight
    margin = doubt * error * math.sqrt(weights)
    # Breiman's garrote: nothing within the margin, and hardly any bias far beyond it.
    return (excess - margin**2 / excess) / weights if excess > margin else 0.0


@simd.inlined
def _surprise(components: Complexes, strengths: Floats, level: float, floor: float) -> float:
    """Minus the log-likelihood of Gaussian components, up to a constant."""
    total, determinant = 0.0, 1.0
    for i in range(len(strengths)):
        expected = level * strengths[i] + floor
        total += _energy(components[0, i]) / expected
        determinant *= expected
        # One logarithm serves many components.
        if not 1e-200 < determinant < 1e200:
            total, determinant = total + math.log(determinant), 1.0
    return total + math.log(determinant)


@simd.inlined
def _advance(link: Complexes, phases: Complexes, advanced: Complexes) -> None:
    for tone in range(len(link)):
        advanced[0, tone] = link[tone] * phases[tone]


@simd.kernel
def _start_at_strongest_path(
    channel: simd.Complexes3, periodogram: simd.Complexes2, profiles: _OutIndices3
) -> None:
    tones, samples = periodogram.shape
    paths, energies = np.empty((1, samples), np.complex64), np.empty(samples, np.float32)
    for lane, stream in np.ndindex(profiles.shape[:2]):
        strongest = 0
        for antenna in range(len(channel)):
            _transform(channel[antenna, stream : stream + 1, lane * tones :], periodogram, paths)
            for delay in range(samples):
                energies[delay] = _energy(paths[0, delay]) + (energies[delay] if antenna else 0)
        for delay in range(samples):
            if energies[delay] > energies[strongest]:
                strongest = delay
        profiles[lane, stream, 0], profiles[lane, stream, 1] = _FIRST_SPREAD, strongest * STEPS_PER_SAMPLE


@simd.kernel
def _climb(
    channel: simd.Complexes3,
    variance: simd.Floats3,
    doubt: simd.Floats1,
    analysis: simd.Complexes3,
    strengths: simd.Floats2,
    advances: simd.Complexes2,
    profiles: _OutIndices3,
) -> None:
    spreads, tones = strengths.shape
    advanced, components = np.empty((1, tones), np.complex64), np.empty((1, tones), np.complex64)
    for lane, stream in np.ndindex(profiles.shape[:2]):
        cells, best = slice(lane * tones, (lane + 1) * tones), profiles[lane, stream]
        spread, delay = best[0], best[1]
        least, move, failures = math.inf, 0, 0
        while failures < len(_MOVES):
            surprise = 0.0
            for antenna in range(len(channel)):
                link = channel[antenna, stream, cells]
                level, error = _levels(link, variance[antenna, stream, cells])
                _advance(link, advances[delay], advanced)
                _transform(advanced, analysis[spread], components)
                roughness = _roughness(components, strengths[spread], level, error, float(doubt[lane]))
                surprise += _surprise(components, strengths[spread], level, roughness + error)
            if surprise < least:
                least, best[0], best[1], failures = surprise, spread, delay, 0
            else:
                move, failures = (move + 1) % len(_MOVES), failures + 1
            spread = min(max(best[0] + _MOVES[move, 0], 0), spreads - 1)
            delay = (best[1] + _MOVES[move, 1]) % len(advances)


@simd.inlined
def _wiener_gains(strengths: Floats, level: float, roughness: float, error: float, gains: Floats) -> int:
    """Each component's gain above the one that roughness gives them all. Returns how many matter."""
    for i in range(len(strengths)):
        expected = level * strengths[i] + roughness + error
        gains[i] = error / (roughness + error) - error / expected
        if gains[i] ** 2 * expected < _NEGLIGIBLE * error:
            return i
    return len(strengths)


@simd.kernel
def _smooth(
    channel: simd.Complexes3,
    variance: simd.Floats3,
    share_so_far: simd.Floats3,
    doubt: simd.Floats1,
    profiles: simd.Indices3,
    analysis: simd.Complexes3,
    synthesis: simd.Complexes3,
    strengths: simd.Floats2,
    advances: simd.Complexes2,
    smoothed: simd.OutComplexes3,
    smoothed_variance: simd.OutFloats3,
    own_share: simd.OutFloats3,
) -> None:
    tones = strengths.shape[1]
    advanced, components = np.empty((1, tones), np.complex64), np.empty((1, tones), np.complex64)
    gains = np.empty(tones, np.float32)
    for lane, stream, antenna in np.ndindex(len(profiles), channel.shape[1], len(channel)):
        cells = slice(lane * tones, (lane + 1) * tones)
        spread, delay = profiles[lane, stream, 0], profiles[lane, stream, 1]
        link = channel[antenna, stream, cells]
        level, error = _levels(link, variance[antenna, stream, cells])
        _advance(link, advances[delay], advanced)
        _transform(advanced, analysis[spread], components)
        roughness = _roughness(components, strengths[spread], level, error, float(doubt[lane]))
        rank = _wiener_gains(strengths[spread], level, roughness, error, gains)
        common_gain = roughness / (roughness + error)
        for block in range(simd.block_count(tones)):
            tone = simd.block_start(block, tones)
            basis, start = simd.columns(synthesis, tone), lane * tones + tone
            total, share = simd.columns(advanced, tone)[0] * common_gain, simd.filled(common_gain)
            for i in range(rank):
                total += basis[spread, i] * components[0, i] * gains[i]
                share += simd.power(basis[spread, i]) * gains[i]
            simd.columns(smoothed, start)[antenna, stream] = total * simd.conjugate(
                simd.columns(advances, tone)[delay]
            )
            simd.columns(own_share, start)[antenna, stream] = (
                share * simd.columns(share_so_far, start)[antenna, stream]
            )
            # The filter takes the error to be level; a tone's own departure from that passes by its share.
            own_error = simd.columns(variance, start)[antenna, stream]
            simd.columns(smoothed_variance, start)[antenna, stream] = share * (
                share * own_error + max(1 - share, 0.0) * error
            )
