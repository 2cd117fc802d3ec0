"""Wiener smoothing across tones, under a delay profile that is learned from the estimates themselves.

All profiles have one shape, at many spreads and delays. It rises exponentially to a peak, as filters make it,
and then decays exponentially, as rooms do. Delaying a profile only turns the phase of each tone, so one
eigenbasis a spread serves every delay. In it, component i of a link's per-tone estimate has the variance

    link power * strength[i] + roughness + error.

The error is known. The roughness is white, and stands for whatever the profile cannot explain: where it
is large, every gain is near one and the per-tone estimate passes unchanged.

Many tones are smoothed in overlapping bands, so that time and memory are linear in them. The bands share the
profile, the link power and the roughness, which rest on the components of them all.
"""

import math
from functools import cache
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.estimators.base import Setting, nominal_rate
from streamrx.stages.estimators.joint.mending import Smoothed, mend, mend_in_place
from streamrx.stages.phy.ofdm import TonePlan, Tones

STEPS_PER_SAMPLE = 4
SPREADS = 50e-9 * 2.0 ** np.arange(-4, 3.5, 0.5)
"""Decay constants in seconds: 3 to 400 ns."""
BAND = 128
"""In tones. Against a filter over all of them, it costs a flat channel 0.02 dB, and any other less."""
# A band gives the result for at most so many tones in its middle. The others are its overlaps.
_MOST_OWN = 100
_RISE_OVER_DECAY = 0.2
# Roughness counts only beyond this many standard deviations of its estimate, if the sender advises smoothing.
_BENEFIT_OF_DOUBT = 1.0
# A component is left out if it would add less than this share of the error to the result.
_NEGLIGIBLE = 1e-5
_FIRST_SPREAD = int(np.searchsorted(SPREADS, 50e-9))
# The search's moves, in (spreads, delay steps).
_MOVES = np.array([(1, 0), (-1, 0), (0, -4), (0, 4), (0, -1), (0, 1), (-1, 2), (1, -2), (4, 0)])

_OutIndices3 = Annotated[Indices, simd.writes(np.int32, 3)]


class DelayShapes(NamedTuple):
    """For each band and spread, the eigenvectors U of the correlation between its tones, the strongest first.

    Bands whose gaps lie alike are of one pattern, and share them.
    """

    bands: Indices
    """(bands, 4): the pattern, the first tone, and the start and the end of the tones that it gives."""
    analysis: Complexes
    """The conjugate of U: (patterns, spreads, tones, components)."""
    synthesis: Complexes
    """The transpose of U: (patterns, spreads, components, tones)."""
    strengths: Floats
    """The eigenvalues, which average one: (spreads, components), band after band."""


def tone_correlation(tones: Tones, spacing_hz: float, spread: float) -> NDArray[np.complex128]:
    """E[h h*] (tones, tones) for a profile of unit power that peaks at delay zero."""
    turn = 2j * np.pi * np.subtract.outer(tones, tones) * (spread * spacing_hz)
    return np.asarray(1 / ((1 + turn) * (1 - turn * _RISE_OVER_DECAY)))


@cache
def delay_shapes(offsets: tuple[int, ...], spacing_hz: float) -> DelayShapes:
    """For data tones so many places above the first of them, wherever in the channel that lies."""
    tones, size = np.array(offsets), min(len(offsets), BAND)
    count = math.ceil(len(tones) / _MOST_OWN) if len(tones) > BAND else 1
    edges = np.arange(count + 1) * len(tones) // count
    firsts = ((edges[:-1] + edges[1:] - size) // 2).clip(0, len(tones) - size)
    members = tones[firsts[:, None] + np.arange(size)]
    patterns, by_band = np.unique(members - members[:, :1], axis=0, return_inverse=True)

    analysis = np.empty((len(patterns), len(SPREADS), size, size), np.complex64)
    strengths = np.empty((len(SPREADS), len(patterns), size), np.float32)
    # The rounding depends on the count of threads, and every process must have the same tables.
    with threadpool_limits(1):
        for n, pattern in enumerate(patterns):
            values, vectors = np.linalg.eigh(
                [tone_correlation(pattern, spacing_hz, each) for each in SPREADS]
            )
            strengths[:, n], analysis[n] = values[:, ::-1].clip(0), vectors[..., ::-1].conj()
    return DelayShapes(
        np.column_stack([by_band, firsts, edges[:-1], edges[1:]]).astype(np.int32),
        analysis,
        np.conjugate(analysis.mT, order="C"),
        strengths.take(by_band, axis=1).reshape(len(SPREADS), -1),
    )


@cache
def _circle(steps: int) -> Complexes:
    return np.asarray(np.exp(2j * np.pi / steps * np.arange(steps)), np.complex64)


def _strongest_paths(channel: Complexes, plan: TonePlan) -> NDArray[np.intp]:
    """(lanes, streams): the delay, in whole samples, at which the antennas together have the most energy."""
    by_lane = channel.reshape(*channel.shape[:2], -1, len(plan.data_tones))
    spectra = np.zeros((*by_lane.shape[:3], plan.fft_size), np.complex128)
    spectra[..., plan.data_tones] = by_lane
    paths = np.fft.ifft(spectra)
    return np.asarray((paths.real**2 + paths.imag**2).sum(0).argmax(-1).T)


class Smoother(simd.Struct):
    """Keeps a profile for each stream of each lane: antennas share a delay, but streams are shifted."""

    profiles: _OutIndices3
    """(lanes, streams, 2): an index into `SPREADS`, and the peak's delay in steps."""
    every_lane: simd.Indices1
    step: int
    doubt: simd.Floats1
    tones: simd.Indices1
    circle: simd.Complexes1
    bands: simd.Indices2
    analysis: simd.Complexes4
    synthesis: simd.Complexes4
    strengths: simd.Floats2

    def __init__(self, channel: Complexes, variance: Floats, setting: Setting) -> None:
        """Learn from a first per-tone estimate and its error variance, both (antennas, streams, cells)."""
        plan, self.step = setting.mode.plan, setting.mode.training.step
        self.tones = tones = plan.data_tones.astype(np.int32)
        self.circle = _circle(plan.fft_size * STEPS_PER_SAMPLE)
        shapes = delay_shapes(tuple((tones - tones[0]).tolist()), nominal_rate(plan) / plan.fft_size)
        self.bands, self.analysis, self.synthesis, self.strengths = shapes
        # Tones in an overlap count twice, which makes the roughness seem surer than it is.
        overlap = self.strengths.shape[1] / len(tones)
        self.doubt = np.array(setting.smoothing, np.float32) * np.float32(_BENEFIT_OF_DOUBT * overlap**0.5)
        delays = _strongest_paths(mend(channel, variance, tones).channel, plan) * STEPS_PER_SAMPLE
        self.profiles = np.empty((*delays.shape, 2), np.int32)
        self.profiles[..., 0], self.profiles[..., 1] = _FIRST_SPREAD, delays
        self.every_lane = np.arange(len(delays), dtype=np.int32)
        self.learn(channel, variance)

    def smooth(self, channel: Complexes, variance: Floats) -> Smoothed:
        result = Smoothed(np.empty_like(channel), np.empty_like(variance), np.empty_like(variance))
        self.write(self.every_lane, channel, variance, *result)
        return result

    @simd.method
    def learn(self, fitted: simd.Complexes3, fitted_variance: simd.Floats3) -> None:
        """Move each profile uphill in likelihood, until no neighbour explains this estimate better."""
        profiles, doubt, tones, circle = self.profiles, self.doubt, self.tones, self.circle
        bands, analysis, strengths = self.bands, self.analysis, self.strengths
        channel, variance = np.empty(fitted.shape, np.complex64), np.empty(fitted.shape, np.float32)
        shares = np.empty(fitted.shape, np.float32)
        simd.copy_into(channel, fitted)
        simd.copy_into(variance, fitted_variance)
        simd.copy_into(shares, fitted_variance)  # Any sound numbers will do.
        mend_in_place(tones, channel, variance, shares)
        count = len(tones)
        phases, advanced = np.empty(count, np.complex64), np.empty(count, np.complex64)
        components = np.empty(strengths.shape[1], np.complex64)
        for lane, stream in np.ndindex(profiles.shape[:2]):
            cells, best = slice(lane * count, (lane + 1) * count), profiles[lane, stream]
            spread, delay = best[0], best[1]
            least, move, failures = math.inf, 0, 0
            while failures < len(_MOVES):
                surprise = 0.0
                _set_phases(tones, circle, delay, phases)
                for antenna in range(len(channel)):
                    link = channel[antenna, stream, cells]
                    level, error = _levels(link, variance[antenna, stream, cells], self.step)
                    _advance(link, phases, advanced)
                    _analyse(advanced, bands, analysis, spread, components)
                    roughness = _roughness(components, strengths[spread], level, error, float(doubt[lane]))
                    surprise += _surprise(components, strengths[spread], level, roughness + error)
                if surprise < least:
                    least, best[0], best[1], failures = surprise, spread, delay, 0
                else:
                    move, failures = (move + 1) % len(_MOVES), failures + 1
                spread = min(max(best[0] + _MOVES[move, 0], 0), len(strengths) - 1)
                delay = (best[1] + _MOVES[move, 1]) % len(circle)

    @simd.method
    def write(
        self,
        lanes: simd.Indices1,
        channel: simd.Complexes3,
        variance: simd.Floats3,
        smoothed: simd.OutComplexes3,
        smoothed_variance: simd.OutFloats3,
        own_share: simd.OutFloats3,
    ) -> None:
        """Those lanes of a `Smoothed`."""
        profiles, doubt, tones, circle = self.profiles, self.doubt, self.tones, self.circle
        bands, analysis, synthesis, strengths = self.bands, self.analysis, self.synthesis, self.strengths
        count, size = len(tones), analysis.shape[2]
        phases, advanced = np.empty(count, np.complex64), np.empty(count, np.complex64)
        components, gains = np.empty(strengths.shape[1], np.complex64), np.empty(size, np.float32)
        mended, errors = np.empty((1, 1, count), np.complex64), np.empty((1, 1, count), np.float32)
        shares = np.empty((1, 1, count), np.float32)
        for index, stream, antenna in np.ndindex(len(lanes), channel.shape[1], len(channel)):
            lane = lanes[index]
            cells, spread = slice(lane * count, (lane + 1) * count), profiles[lane, stream, 0]
            if antenna == 0:
                _set_phases(tones, circle, profiles[lane, stream, 1], phases)
            simd.copy_into(mended, channel[antenna, stream, cells])
            simd.copy_into(errors, variance[antenna, stream, cells])
            for tone in range(count):
                shares[0, 0, tone] = 1
            mend_in_place(tones, mended, errors, shares)
            level, error = _levels(mended[0, 0], errors[0, 0], self.step)
            _advance(mended[0, 0], phases, advanced)
            _analyse(advanced, bands, analysis, spread, components)
            roughness = _roughness(components, strengths[spread], level, error, float(doubt[lane]))
            common_gain = roughness / (roughness + error)
            for band in range(len(bands)):
                pattern, first, own_start, own_end = bands[band]
                own = slice(band * size, (band + 1) * size)
                rank, weights = (
                    _wiener_gains(strengths[spread, own], level, roughness, error, gains),
                    components[own],
                )
                for block in range(simd.block_count(own_end - own_start)):
                    tone = own_start + simd.block_start(block, own_end - own_start)
                    basis, start = simd.columns(synthesis, tone - first)[pattern, spread], lane * count + tone
                    total, share = simd.columns(advanced, tone)[()] * common_gain, simd.filled(common_gain)
                    for i in range(rank):
                        total += basis[i] * weights[i] * gains[i]
                        share += simd.power(basis[i]) * gains[i]
                    delaying = simd.conjugate(simd.columns(phases, tone)[()])
                    simd.columns(smoothed, start)[antenna, stream] = total * delaying
                    share_before = simd.columns(shares, tone)[0, 0]
                    simd.columns(own_share, start)[antenna, stream] = share * share_before
                    # The filter takes the error as level. A tone's departure from that passes by its share.
                    own_error = simd.columns(errors, tone)[0, 0]
                    error_left = share * (share * own_error + max(1 - share, 0.0) * error)
                    simd.columns(smoothed_variance, start)[antenna, stream] = error_left


@simd.inlined
def _energy(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@simd.inlined
def _levels(link: Complexes, variance: Floats, step: int) -> tuple[float, float]:
    """A link's power and its estimate's error variance, averaged over the tones.

    Where only every `step`th tone was trained, `as_if_independent` may have overstated the error so much.
    """
    total = error = 0.0
    for tone in range(len(link)):
        total += _energy(link[tone])
        error += variance[tone]
    error = max(error / len(link), 1e-30)
    # The power is known only to within the error's own scatter.
    return max(total / len(link) - error / step, error / len(link)), error


@simd.inlined
def _roughness(components: Complexes, strengths: Floats, level: float, error: float, doubt: float) -> float:
    """The excess over the profile, in one scoring step from zero: the weakest components say the most."""
    excess = weights = 0.0
    for i in range(len(strengths)):
        expected = level * strengths[i] + error
        weight = (error / expected) ** 2
        excess += weight * (_energy(components[i]) - expected)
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
        total += _energy(components[i]) / expected
        determinant *= expected
        # One logarithm serves many components.
        if not 1e-200 < determinant < 1e200:
            total, determinant = total + math.log(determinant), 1.0
    return total + math.log(determinant)


@simd.inlined
def _set_phases(tones: Indices, circle: Complexes, delay: int, phases: Complexes) -> None:
    """Those that undo a delay of so many steps."""
    for tone in range(len(tones)):
        phases[tone] = circle[np.uint64(delay * tones[tone] & len(circle) - 1)]


@simd.inlined
def _advance(link: Complexes, phases: Complexes, advanced: Complexes) -> None:
    for tone in range(len(link)):
        advanced[tone] = link[tone] * phases[tone]


@simd.inlined
def _analyse(
    advanced: Complexes, bands: Indices, analysis: Complexes, spread: int, components: Complexes
) -> None:
    """U^H times each band's tones."""
    size = analysis.shape[2]
    for band in range(len(bands)):
        pattern, first = bands[band, 0], bands[band, 1]
        for block in range(simd.block_count(size)):
            start = simd.block_start(block, size)
            basis, total = simd.columns(analysis, start)[pattern, spread], simd.filled(0j)
            for tone in range(size):
                total += basis[tone] * advanced[np.uint64(first + tone)]
            simd.columns(components, band * size + start)[()] = total


@simd.inlined
def _wiener_gains(strengths: Floats, level: float, roughness: float, error: float, gains: Floats) -> int:
    """Each component's gain above the one that roughness gives them all. Returns how many matter."""
    for i in range(len(strengths)):
        expected = level * strengths[i] + roughness + error
        gains[i] = error / (roughness + error) - error / expected
        if gains[i] ** 2 * expected < _NEGLIGIBLE * error:
            return i
    return len(strengths)
