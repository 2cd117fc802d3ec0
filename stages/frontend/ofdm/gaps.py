"""The channel on tones that the training leaves out: HE's 1x and 2x training, and pilots that streams share.

Each tone is predicted from the trained ones nearest to it in its own resource unit, by a Wiener filter for
echoes that lie within some reach of the mean delay. Which filter serves a stream is found by predicting the
trained tones themselves. What that misses by, beyond the noise, also says how far the result can be trusted,
which is not far in a beamformed frame.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Indices
from streamrx.stages.phy.ofdm import Tones

_NEIGHBOURS, _TRIALS, _EDGE = 12, 48, 3
_UNLIKELY = 3.0
"""Times its expected size, for a miss."""
_REACHES = np.array([0.1, 0.2, 0.4, 0.8, 1.3, 2.6]) * 1e-6
"""In seconds, on either side."""
_MOST_OF_PERIOD = 0.42
"""Of the training's period, after which echoes cannot be told apart."""
_FLOORS = 10.0 ** -np.arange(7)
"""The noise that a filter is made for, over the channel's power."""


class Gaps(simd.Struct):
    """For one unit's tones, of which every `step`th at most is trained."""

    step: int
    tones: simd.Indices1
    is_trained: simd.Bits1
    trials: simd.Indices1
    edges: simd.Indices2
    """(2 or 0, some): the outermost trained tones of a unit that has many. They are not among the trials."""
    neighbours: simd.Indices2
    """(tones, some): the other trained tones that are nearest."""
    patterns: simd.Indices1
    """Tones whose neighbours lie alike have one, and share their filters."""
    weights: simd.Floats4
    """(reaches, floors, patterns, neighbours)."""
    noise_gains: simd.Floats3
    errors: simd.Floats3
    """(reaches, floors, patterns): the error left of a channel of unit power that fits the filter."""

    def __init__(self, tones: Tones, is_trained: NDArray[np.bool_], step: int, spacing_hz: float) -> None:
        self.step, self.tones, self.is_trained = step, tones.astype(np.int32), is_trained.astype(np.uint8)
        trained = np.flatnonzero(is_trained)
        has_edges = len(trained) >= 6 * _EDGE
        self.edges = np.array([trained[:_EDGE], trained[-_EDGE:]], np.int32)[: 2 * has_edges]
        inner = trained[_EDGE:-_EDGE] if has_edges else trained
        self.trials = inner[np.linspace(0, len(inner) - 1, min(_TRIALS, len(inner))).astype(int)].astype(
            np.int32
        )
        count = min(_NEIGHBOURS, len(trained) - 1)
        firsts = (np.searchsorted(tones[trained], tones) - count).clip(
            0, max(len(trained) - 2 * count - 1, 0)
        )
        near = trained[firsts[:, None] + np.arange(min(2 * count + 1, len(trained)))]
        distances = np.abs(tones[near] - tones[:, None])
        nearest = np.where(distances, distances, np.inf).argsort(axis=1, kind="stable")[:, :count]
        self.neighbours = np.sort(np.take_along_axis(near, nearest, axis=1)).astype(np.int32)
        offsets, patterns = np.unique(tones[self.neighbours] - tones[:, None], axis=0, return_inverse=True)
        self.patterns = patterns.astype(np.int32)

        widths = 2 * spacing_hz * _REACHES[_REACHES * spacing_hz * step < _MOST_OF_PERIOD, None, None, None]
        between = np.sinc(widths[..., None] * (offsets[:, :, None] - offsets[:, None, :]))
        wanted = np.sinc(widths * offsets)
        with threadpool_limits(1):  # Every process must have the same tables.
            weights = np.linalg.solve(
                between + _FLOORS[:, None, None, None] * np.eye(count), wanted[..., None]
            )[..., 0]
        self.weights, self.noise_gains = (
            weights.astype(np.float32),
            (weights**2).sum(axis=-1).astype(np.float32),
        )
        self.errors = (1 - (weights * wanted).sum(axis=-1)).clip(1e-12).astype(np.float32)

    @simd.method
    def fill(
        self,
        channel: simd.OutComplexes2,
        variance: simd.OutFloats2,
        ringing: simd.OutFloats2,
        slope: float,
        smooths: bool,
    ) -> None:
        """In place, for one stream's (antennas, tones). `slope` is what its cyclic shift turns a tone by.

        If it `smooths`, the trained tones too are drawn towards their predictions, as far as noise explains.
        At the band's edges a radio's filters may ring for longer than any echo. No estimator can mend that,
        so it is added to `ringing`, which is to count as noise.
        """
        antennas, count = channel.shape
        turns, level = np.empty(count, np.complex64), np.empty(channel.shape, np.complex64)
        floor = _flatten(self, channel, variance, slope, turns, level)
        reach, least = 0, math.inf
        for other in range(len(self.weights)):
            miss = _miss(self, level, other, floor)
            if miss < least:
                reach, least = other, miss
        for way in (1, -1):
            for other in range(floor + way, len(_FLOORS) if way > 0 else -1, way):
                miss = _miss(self, level, reach, other)
                if miss >= least:
                    break
                floor, least = other, miss
        gains, errors = self.noise_gains[reach, floor], self.errors[reach, floor]
        usual_gain = usual_error = 0.0
        for tone in self.trials:
            usual_gain += gains[self.patterns[tone]] / len(self.trials)
            usual_error += errors[self.patterns[tone]] / len(self.trials)
        for antenna in range(antennas):
            noise = 0.0
            for tone in self.trials:
                noise += variance[antenna, tone] / len(self.trials)
            missed = _miss(self, level[antenna : antenna + 1], reach, floor)
            excess = max(missed - noise * (1 + usual_gain), 0.0) / usual_error
            for tone in range(count):
                if smooths or not self.is_trained[tone]:
                    guess = _predicted(self, level[antenna], reach, floor, tone) * turns[tone].conjugate()
                    doubt = noise * gains[self.patterns[tone]] + excess * errors[self.patterns[tone]]
                    kept = doubt / (doubt + variance[antenna, tone]) if self.is_trained[tone] else 0.0
                    channel[antenna, tone] = guess + kept * (channel[antenna, tone] - guess)
                    variance[antenna, tone] = kept * variance[antenna, tone] if kept else doubt
            for side, edge in enumerate(self.edges):
                surplus = _surplus(self, level[antenna], reach, floor, noise, excess, edge)
                for tone in range(edge[0], count) if side else range(edge[-1] + 1):
                    ringing[antenna, tone] += surplus * (
                        1 if self.is_trained[tone] else gains[self.patterns[tone]]
                    )


@simd.inlined
def _surplus(
    gaps: Gaps, link: Complexes, reach: int, floor: int, noise: float, excess: float, tones: Indices
) -> float:
    """The further noise that it would take to explain the worst prediction of these trained tones."""
    surplus = 0.0
    for tone in tones:
        pattern = reach, floor, gaps.patterns[tone]
        miss, gain = (
            simd.squared(link[tone] - _predicted(gaps, link, reach, floor, tone)),
            1 + gaps.noise_gains[pattern],
        )
        surplus = max(surplus, (miss - _UNLIKELY * (noise * gain + excess * gaps.errors[pattern])) / gain)
    return surplus


@simd.subroutine
def _miss(gaps: Gaps, level: Complexes, reach: int, floor: int) -> float:
    """The mean squared error of that filter, on some of the trained tones."""
    total = 0.0
    for antenna in range(len(level)):
        for tone in gaps.trials:
            total += simd.squared(level[antenna, tone] - _predicted(gaps, level[antenna], reach, floor, tone))
    return total / (len(level) * len(gaps.trials))


@simd.inlined
def _flatten(
    gaps: Gaps,
    channel: Complexes,
    variance: NDArray[np.float32],
    slope: float,
    turns: Complexes,
    level: Complexes,
) -> int:
    """Write the channel without its mean delay, and the `turns` that removed it. Returns a floor to try."""
    tones, step = gaps.tones, gaps.step
    lagged, power, noise = 0j, 1e-30, 1e-30
    for antenna in range(len(channel)):
        for tone in range(step, len(tones)):
            if gaps.is_trained[tone]:
                power, noise = power + simd.squared(channel[antenna, tone]), noise + variance[antenna, tone]
                if gaps.is_trained[tone - step] and tones[tone] - tones[tone - step] == step:
                    lagged += channel[antenna, tone] * channel[antenna, tone - step].conjugate()
    slope += simd.angle_of(lagged * simd.phasor(-slope * step)) / step
    turn, one = 1 + 0j, simd.phasor(-slope)
    for tone in range(len(tones)):
        for _ in range(tones[tone] - tones[max(tone - 1, 0)]):
            turn *= one
        turns[tone] = turn
        for antenna in range(len(channel)):
            level[antenna, tone] = channel[antenna, tone] * turns[tone]
    return int(min(max(math.log10(power / noise) + 0.5, 0), len(_FLOORS) - 1))


@simd.inlined
def _predicted(gaps: Gaps, link: Complexes, reach: int, floor: int, tone: int) -> complex:
    weights, neighbours, pattern = gaps.weights, gaps.neighbours, np.uint32(gaps.patterns[tone])
    real = imag = np.float32(0)
    for n in range(neighbours.shape[1]):
        weight, value = weights[reach, floor, pattern, n], link[np.uint32(neighbours[tone, n])]
        real, imag = real + weight * value.real, imag + weight * value.imag
    return complex(real, imag)


def gaps_for(tones: Tones, is_trained: NDArray[np.bool_], step: int, spacing_hz: float) -> Gaps:
    return _gaps_for((tones - tones[0]).tobytes(), is_trained.tobytes(), step, spacing_hz)


@lru_cache(maxsize=128)
def _gaps_for(offsets: bytes, is_trained: bytes, step: int, spacing_hz: float) -> Gaps:
    return Gaps(np.frombuffer(offsets, np.intp), np.frombuffer(is_trained, np.bool_), step, spacing_hz)
