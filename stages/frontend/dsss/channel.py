"""The channel that an 802.11b frame came through, and the filters that undo it.

Samples are taken twice a chip, on the sender's clock and carrier. That gives two *rows* for each antenna,
each an ordinary channel at the chip rate: x[k] = sum of h[d] c[k - d], and noise. Arrays of *planes* are
(rows, 2, n), with the real parts and the imaginary ones apart.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Doubles, Floats, Phasors
from streamrx.stages.channel.impairments import windowed_sinc
from streamrx.stages.limits import CHIP_RATE
from streamrx.stages.phy.dsss import MICROSECOND
from streamrx.stages.phy.ofdm import SAMPLE_RATE

CHIP = SAMPLE_RATE / CHIP_RATE
"""In samples."""
TAPS, EARLY_TAPS = 16, 4
"""Echoes count from 0.4 us before the strongest to 1 us after it."""
AHEAD = 2 * TAPS
"""How many chips beyond its own an output of `whiten` depends on."""
LANES = np.arange(simd.WIDTH, dtype=np.float32)
_PHASES, _UNIT = 128, np.uint64(1 << 32)
"""Between two samples: those of the interpolators, and those that time is counted in."""
_INTERPOLATORS = windowed_sinc(
    np.arange(simd.WIDTH, dtype=float)
    - (simd.WIDTH // 2 - 1)
    - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES,
    simd.WIDTH // 2,
)
_INTERPOLATORS = (
    (_INTERPOLATORS / _INTERPOLATORS.sum(axis=1, keepdims=True)).repeat(2, axis=1).astype(np.float32)
)
NOISE_GAIN = float(np.square(_INTERPOLATORS).sum(axis=1).mean() / 2)
"""The interpolators leave out a little of the band's edge."""
_OVERSAMPLING = 2 / CHIP
"""The noise of two rows fills only a part of their band, and is denser there by this much."""
_LEAST_NOISE = 1e-6
"""Of an antenna's power."""
_MOST_SNR = 100.0
"""Of a chip, as the filters are told it. With more, they would need more taps."""

_floats = simd.viewer(2 * simd.WIDTH, dtype=np.float32)
_first_16, _last_16 = simd.shuffler(range(16)), simd.shuffler(range(16, 32))
_first_8, _last_8 = simd.shuffler(range(8)), simd.shuffler(range(8, 16))
_first_4, _last_4 = simd.shuffler(range(4)), simd.shuffler(range(4, 8))
_first_2, _last_2 = simd.shuffler(range(2)), simd.shuffler(range(2, 4))


class Antennas(NamedTuple):
    samples: Complexes
    stop: int
    """No column from this on is read."""
    dc: Complexes
    gain: Floats
    """What gives the preamble unit power; zero for an antenna that is constant."""


class Estimate(NamedTuple):
    taps: Phasors
    """(rows, `TAPS`)."""
    noise: Doubles
    """(rows,)."""


@simd.inlined
def new_estimate(rows: int) -> Estimate:
    return Estimate(np.zeros((rows, TAPS), np.complex128), np.zeros(rows))


@simd.inlined
def load(planes: Floats, row: int, first: int) -> simd.Vector:
    parts = simd.columns(planes, first)
    return simd.complex_of(parts[row, 0], parts[row, 1])


@simd.inlined
def store(planes: Floats, row: int, first: int, values: simd.Vector) -> None:
    parts = simd.columns(planes, first)
    parts[row, 0], parts[row, 1] = values.real, values.imag


@simd.inlined
def value_at(planes: Floats, row: int, n: int) -> complex:
    return complex(planes[np.uint64(row), 0, np.uint64(n)], planes[np.uint64(row), 1, np.uint64(n)])


@simd.inlined
def put(planes: Floats, row: int, n: int, value: complex) -> None:
    planes[row, 0, n], planes[row, 1, n] = value.real, value.imag


@simd.inlined
def wide_power(values: simd.Vector) -> simd.Vector:
    """In double precision, since samples may have any scale."""
    real, imag = simd.widened(values.real), simd.widened(values.imag)
    return real * real + imag * imag


@simd.subroutine
def antennas_of(samples: Complexes, first: int, phases: Phasors, stop: int) -> Antennas:
    """From Barker words that begin at the column `first`, and arrive with these `phases`."""
    antennas = Antennas(
        samples, stop, np.zeros(len(samples), np.complex64), np.zeros(len(samples), np.float32)
    )
    count, mean = MICROSECOND * len(phases), phases.mean()
    for antenna in range(len(samples)):
        total, energy = 0j, 0.0
        for word in range(len(phases)):
            its_own = 0j
            for n in range(first + MICROSECOND * word, first + MICROSECOND * (word + 1)):
                its_own += samples[antenna, n]
            total += its_own * (1 - phases[word].conjugate() * mean)  # So the words' own means cancel.
        antennas.dc[antenna] = total / (count * max(1 - simd.squared(mean), 0.1))
        for n in range(first, first + count - simd.WIDTH + 1, simd.WIDTH):
            energy += simd.total(wide_power(simd.columns(samples, n)[antenna] - antennas.dc[antenna]))
        antennas.gain[antenna] = math.sqrt((count - count % simd.WIDTH) / energy) if energy > 1e-70 else 0.0
    return antennas


@simd.subroutine
def take_rows(
    antennas: Antennas, time: float, pace: float, angle: float, turn: float, count: int, rows: Floats
) -> None:
    """`count` chips from the column `time` on. `pace` and `turn` are samples and radians a chip."""
    samples, last = antennas.samples, np.uint64(antennas.stop - simd.WIDTH)
    step = np.uint64(pace / 2 * _UNIT)
    for antenna in range(len(samples)):
        at = np.uint64((time - (simd.WIDTH // 2 - 1)) * _UNIT)
        for chip in range(count):
            for row in range(2 * antenna, 2 * antenna + 2):
                column, phase = min(at // _UNIT, last), at % _UNIT // (_UNIT // np.uint64(_PHASES))
                sums = _floats(samples, column)[antenna] * _floats(_INTERPOLATORS, 0)[phase]
                sums = _first_16(sums, sums) + _last_16(sums, sums)
                sums = _first_8(sums, sums) + _last_8(sums, sums)
                sums = _first_4(sums, sums) + _last_4(sums, sums)
                sums = _first_2(sums, sums) + _last_2(sums, sums)
                rows[row, 0, chip], rows[row, 1, chip] = simd.element(sums, 0), simd.element(sums, 1)
                at += step
    ramp, onward = simd.phasors(simd.columns(LANES, 0)[()] * -turn), simd.phasor(-turn * simd.WIDTH)
    for row in range(len(rows)):
        factor = simd.phasor(-angle - turn * (row & 1) / 2) * antennas.gain[row // 2]
        for first in range(0, count, simd.WIDTH):
            store(rows, row, first, (load(rows, row, first) - antennas.dc[row // 2]) * (ramp * factor))
            factor *= onward


@simd.subroutine
def fit(rows: Floats, chips: Floats, count: int, estimate: Estimate) -> None:
    """By least squares, to the first `count` of these `chips` (planes of one row)."""
    stop = TAPS + (count - TAPS) // simd.WIDTH * simd.WIDTH
    gram, sums = np.empty((TAPS, TAPS), np.complex128), np.empty(TAPS, np.complex128)
    for lag in range(TAPS):
        gram[lag, 0] = _correlation(chips, 0, chips, 0, lag, stop)
        for n in range(1, TAPS - lag):  # Each sum is the one before, moved by a chip.
            entering = value_at(chips, 0, TAPS - n) * value_at(chips, 0, TAPS - n - lag).conjugate()
            leaving = value_at(chips, 0, stop - n) * value_at(chips, 0, stop - n - lag).conjugate()
            gram[lag + n, n] = gram[lag + n - 1, n - 1] + entering - leaving
    for n in range(TAPS):  # Chips that repeat leave some taps open.
        gram[n, n] += 1e-5 * stop
    _factorise(gram)
    for row in range(len(rows)):
        for lag in range(TAPS):
            sums[lag] = estimate.taps[row, lag] = _correlation(rows, row, chips, 0, lag, stop)
        _solve(gram, estimate.taps[row])
        misfit = _correlation(rows, row, rows, row, 0, stop).real
        for lag in range(TAPS):
            misfit -= (sums[lag] * estimate.taps[row, lag].conjugate()).real
        estimate.noise[row] = max(misfit / (stop - 2 * TAPS), _LEAST_NOISE)


@simd.inlined
def _correlation(late: Floats, row: int, early: Floats, its_row: int, lag: int, stop: int) -> complex:
    total = simd.filled(0j)
    for first in range(TAPS, stop, simd.WIDTH):
        total += load(late, row, first) * simd.conjugate(load(early, its_row, first - lag))
    return complex(simd.total(total))


@simd.subroutine
def _factorise(matrix: Phasors) -> None:
    """Cholesky's, in its lower triangle. The diagonal becomes its reciprocals."""
    for i in range(TAPS):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k].conjugate()
            matrix[i, j] = rest * matrix[j, j].real if j < i else 1 / math.sqrt(max(rest.real, 1e-9))


@simd.subroutine
def _solve(factor: Phasors, values: Phasors) -> None:
    """In place."""
    for i in range(TAPS):
        for k in range(i):
            values[i] -= factor[i, k] * values[k]
        values[i] *= factor[i, i].real
    for i in range(TAPS - 1, -1, -1):
        for k in range(i + 1, TAPS):
            values[i] -= factor[k, i].conjugate() * values[k]
        values[i] *= factor[i, i].real


@simd.subroutine
def lateness(known: Estimate, new: Estimate) -> tuple[float, float]:
    """How many chips later the `new` one is, and one over the variance that a fit to one chip would have.

    It also turns the `known` one to the new one's phase, and moves the new one back.
    """
    overlap = 0j
    for row in range(len(known.taps)):
        for d in range(TAPS):
            overlap += new.taps[row, d] * known.taps[row, d].conjugate() / new.noise[row]
    turn, slopes = simd.phasor(simd.angle_of(overlap)), np.zeros_like(known.taps)
    along = energy = 0.0
    for row in range(len(known.taps)):
        for d in range(TAPS):
            known.taps[row, d] *= turn
    for row in range(len(known.taps)):
        other, odd = known.taps[row ^ 1], row & 1
        for d in range(2, TAPS - 2):  # A difference of the fourth order, at two points a chip
            near, far = other[d + odd] - other[d + odd - 1], known.taps[row, d + 1] - known.taps[row, d - 1]
            slope = slopes[row, d] = (8 * near - far) / 6
            along -= ((new.taps[row, d] - known.taps[row, d]) * slope.conjugate()).real / new.noise[row]
            energy += simd.squared(slope) / new.noise[row]
    late = min(max(along / (energy + 1e-9), -0.25), 0.25)
    for row in range(len(known.taps)):
        for d in range(TAPS):
            new.taps[row, d] += late * slopes[row, d]
    return late, 2 * energy / _OVERSAMPLING


@simd.subroutine
def blend(known: Estimate, new: Estimate, count: int, least_share: float) -> float:
    """Move towards a fit to `count` chips, further if noise does not explain it. Returns how far."""
    change = 0.0
    for row in range(len(known.taps)):
        for d in range(TAPS):
            change += simd.squared(new.taps[row, d] - known.taps[row, d]) / new.noise[row]
    # Barker words have little power near the carrier, which doubles the noise of a fit.
    share = max(1 - 4 * known.taps.size / (count * change + 1e-9), least_share)
    for row in range(len(known.taps)):
        known.noise[row] += least_share * (new.noise[row] - known.noise[row])
        for d in range(TAPS):
            known.taps[row, d] += share * (new.taps[row, d] - known.taps[row, d])
    return share


class Filters(NamedTuple):
    """A whitened matched filter. Its output is u[k] = sum of `response`[d] c[k - d], and unit noise."""

    matched: Complexes
    """(rows, `TAPS`)."""
    whitening: Complexes
    response: Complexes
    """It has minimum phase: as much of a chip's energy as can be comes first."""


@simd.inlined
def new_filters(rows: int) -> Filters:
    return Filters(
        np.empty((rows, TAPS), np.complex64), np.empty(TAPS, np.complex64), np.empty(TAPS, np.complex64)
    )


@simd.subroutine
def design(estimate: Estimate, chips: float, filters: Filters) -> None:
    """An MMSE decision-feedback equaliser's, for an estimate that is worth so many chips.

    All chips have one magnitude, so the nearest sequence at its output is also the likeliest.
    """
    matched, rows = filters.matched, len(estimate.taps)
    spread, snr = np.zeros(TAPS, np.complex128), 0.0
    for row in range(rows):
        taps, weight = estimate.taps[row], 1 / (estimate.noise[row] * _OVERSAMPLING)
        for d in range(TAPS):  # A tap that is mostly its own error would only add noise.
            power = (simd.squared(taps[d]) + simd.squared(estimate.taps[row ^ 1, d])) / 2
            matched[row, d] = taps[d] * (power / (power + 2 * estimate.noise[row] / chips))
            snr += simd.squared(matched[row, d]) * weight
    for row in range(rows):
        weight = min(1.0, _MOST_SNR / (snr + 1e-9)) / (estimate.noise[row] * _OVERSAMPLING)
        for lag in range(TAPS):
            for d in range(TAPS - lag):
                spread[lag] += matched[row, d + lag] * matched[row, d].conjugate() * weight
        for d in range(TAPS):
            matched[row, d] = matched[row, d].conjugate() * weight
    spread[0] += 1
    toeplitz, predictor = np.empty((TAPS, TAPS), np.complex128), np.zeros(TAPS, np.complex128)
    for i in range(TAPS):
        for j in range(i + 1):
            toeplitz[i, j] = spread[i - j].conjugate()
    predictor[0] = 1
    _factorise(toeplitz)
    _solve(toeplitz, predictor)
    for d in range(TAPS):
        filters.whitening[d] = predictor[d] / math.sqrt(predictor[0].real)
    for lag in range(TAPS):
        filters.response[lag] = 0
        for d in range(TAPS - lag):
            filters.response[lag] += filters.whitening[d] * spread[lag + d]


@simd.subroutine
def whiten(rows: Floats, filters: Filters, count: int, output: Floats) -> None:
    """`count` chips, into the first of two rows of planes. The `rows` must have `AHEAD` more."""
    for first in range(0, count + TAPS, simd.WIDTH):
        total = simd.filled(0j)
        for row in range(len(rows)):
            for d in range(TAPS):
                total += load(rows, row, first + d) * filters.matched[row, d]
        store(output, 1, first, total)
    for first in range(0, count, simd.WIDTH):
        total = simd.filled(0j)
        for d in range(TAPS):
            total += load(output, 1, first + d) * filters.whitening[d]
        store(output, 0, first, total)
