"""From samples to the spectra of OFDM symbols, on any tone plan."""

import math
from functools import cache

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Floats, Phasors
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.phy.ofdm import LEGACY_FFT, TonePlan

_CEILING = 1e3
"""Times the preamble's amplitude. It keeps a wild sample from overflowing anything."""


@cache
def _tables(size: int) -> tuple[Floats, Phasors]:
    """The DFT matrix's first quarter as (real or imaginary, size, size / 4), and the roots of unity."""
    roots = np.exp(-2j * np.pi / size * np.outer(np.arange(size), np.arange(size // 4))) / math.sqrt(size)
    return np.array([roots.real, roots.imag], np.float32), np.exp(2j * np.pi / size * np.arange(size))


_LEGACY_ROOTS = _tables(LEGACY_FFT)[0]


def circle_of(plan: TonePlan) -> Phasors:
    """exp(2 pi j n / N), for every n below the FFT's size N."""
    return _tables(plan.fft_size)[1]


def spectra_of(
    history: History, tuning: Tuning, plan: TonePlan, ends: Counts, early: Counts, limit: int
) -> Complexes:
    """Unitary DFTs (symbols, antennas, FFT size) of the symbols that end `ends` samples after the start.

    Each window lies `early` samples before its symbol's end, and is turned so that no phase slope
    results. Samples from `limit` on count as zeros. The plan's rotation is undone.
    """
    spectra = np.empty((len(ends), len(tuning.dc), plan.fft_size), np.complex64)
    start, cfo, dc, gain = tuning
    span = start - history.origin, limit - history.origin
    _transform(
        history.samples, *span, ends, early, cfo, dc, gain, *_tables(plan.fft_size), plan.empty_bins, spectra
    )
    if plan.rotation is not None:
        spectra *= plan.rotation.conj()
    return spectra


@simd.inlined
def legacy_dft(source: Complexes, target: Complexes) -> None:
    _dft(source, 0, _LEGACY_ROOTS, target)


@simd.inlined
def _dft(source: Complexes, rotation: int, roots: Floats, target: Complexes) -> None:
    """The unitary DFT of `source` rolled left by `rotation`: four short ones and a radix-4 step."""
    _, size, quarter = roots.shape
    wrap = size - 1
    for k in range(0, quarter, simd.WIDTH):
        parts = simd.columns(roots, k)
        a = b = c = d = simd.filled(0j)
        for n in range(0, size, 4):
            a += source[(n + rotation) & wrap] * simd.complex_of(parts[0, n], parts[1, n])
            b += source[(n + rotation + 1) & wrap] * simd.complex_of(parts[0, n + 1], parts[1, n + 1])
            c += source[(n + rotation + 2) & wrap] * simd.complex_of(parts[0, n + 2], parts[1, n + 2])
            d += source[(n + rotation + 3) & wrap] * simd.complex_of(parts[0, n + 3], parts[1, n + 3])
        turned = simd.complex_of((b - d).imag, (d - b).real)
        simd.columns(target, k)[()] = (a + c) + (b + d)
        simd.columns(target, k + quarter)[()] = (a - c) + turned
        simd.columns(target, k + 2 * quarter)[()] = (a + c) - (b + d)
        simd.columns(target, k + 3 * quarter)[()] = (a - c) - turned


@simd.kernel
def _transform(
    samples: simd.Complexes2,
    start: int,
    limit: int,
    ends: simd.Counts1,
    early: simd.Counts1,
    cfo: float,
    dc: simd.Complexes1,
    gain: simd.Floats1,
    roots: simd.Floats3,
    circle: simd.Phasors1,
    empty_bins: simd.Counts1,
    spectra: simd.OutComplexes3,
) -> None:
    size = len(circle)
    ramp, window = np.empty(size, np.complex64), np.empty(size, np.complex64)
    step, turn = simd.phasor(-cfo), 1 + 0j
    for n in range(size):
        ramp[n] = turn
        turn *= step
    for symbol in range(len(ends)):
        first = min(start + ends[symbol] - early[symbol] - size, limit)
        turn = simd.phasor(-cfo * (first - start))
        for antenna in range(len(samples)):
            holes = hole = 0
            for n in range(0, size, simd.WIDTH):
                x = simd.columns(samples, first + n)[antenna]
                zeros = simd.packed(simd.magnitude(x.real) + simd.magnitude(x.imag) == 0)
                if zeros:
                    holes += 1 + (zeros & (zeros - np.uint64(1)) != 0)  # Two stands for several.
                    hole = n + round(math.log2(zeros))
                x = (x - dc[antenna]) * gain[antenna]
                x = simd.complex_of(
                    min(max(x.real, -_CEILING), _CEILING), min(max(x.imag, -_CEILING), _CEILING)
                )
                simd.columns(window, n)[()] = x * simd.columns(ramp, n)[()] * turn
            for n in range(limit - first, size):
                window[n] = 0
            _dft(window, early[symbol], roots, spectra[symbol, antenna])
            if holes == 1 and first + size <= limit:
                _fill_hole(spectra[symbol, antenna], hole - early[symbol], circle, empty_bins)


@simd.inlined
def _fill_hole(spectrum: Complexes, position: int, circle: Phasors, empty_bins: Counts) -> None:
    """Restore a window's one zero sample, if the empty bins show that it stands for a lost one.

    An error in one sample is the same size on every tone, and on those nothing else is sent.
    """
    error, energy, wrap = 0j, 0.0, len(circle) - 1
    for k in empty_bins:
        error += spectrum[k] * circle[k * position & wrap] * (1 / len(empty_bins))
        energy += simd.squared(spectrum[k]) / len(empty_bins)
    if simd.squared(error) > 0.7 * energy:
        for k in range(len(circle)):
            spectrum[k] -= error * circle[-k * position & wrap]
