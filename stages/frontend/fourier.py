"""From samples to the spectra of OFDM symbols, on any tone plan.

The FFT is a kernel's own, since a call to a library takes longer than a few symbols' whole work.
"""

import math
from functools import cache

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Phasors
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.phy.ofdm import LEGACY_FFT, TonePlan

_CEILING = 1e3
"""Times the preamble's amplitude. It keeps a wild sample from overflowing anything."""
_ROOTS = np.exp(-2j * np.pi / LEGACY_FFT * np.outer(np.arange(LEGACY_FFT), np.arange(simd.WIDTH)))
_DFT_COLUMNS = (np.array([_ROOTS.real, _ROOTS.imag]) / math.sqrt(LEGACY_FFT)).astype(np.float32)
"""The first quarter of the unitary 64-point DFT matrix: (real or imaginary, 64, 16)."""


@cache
def _tables(size: int) -> tuple[Complexes, Phasors]:
    """Twiddle factors, and the roots of unity. exp(-pi j k / half) is at half + k, for each power of two."""
    twiddles = [np.exp(-1j * np.pi / 2**n * np.arange(2**n)) for n in range(size.bit_length() - 1)]
    return np.concatenate([[0], *twiddles]).astype(np.complex64), np.exp(2j * np.pi / size * np.arange(size))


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
    _dft_64(source, 0, 1, target)


@simd.inlined
def _dft_64(source: Complexes, first: int, stride: int, target: Complexes) -> None:
    """The unitary DFT of every `stride`th sample round from `first`: four short ones and a radix-4 step."""
    parts, wrap = simd.columns(_DFT_COLUMNS, 0), LEGACY_FFT * stride - 1
    a = b = c = d = simd.filled(0j)
    for n in range(0, LEGACY_FFT, 4):
        at = first + n * stride
        a += source[np.uint64(at & wrap)] * simd.complex_of(parts[0, n], parts[1, n])
        b += source[np.uint64(at + stride & wrap)] * simd.complex_of(parts[0, n + 1], parts[1, n + 1])
        c += source[np.uint64(at + 2 * stride & wrap)] * simd.complex_of(parts[0, n + 2], parts[1, n + 2])
        d += source[np.uint64(at + 3 * stride & wrap)] * simd.complex_of(parts[0, n + 3], parts[1, n + 3])
    turned = simd.complex_of((b - d).imag, (d - b).real)
    simd.columns(target, 0)[()] = (a + c) + (b + d)
    simd.columns(target, simd.WIDTH)[()] = (a - c) + turned
    simd.columns(target, 2 * simd.WIDTH)[()] = (a + c) - (b + d)
    simd.columns(target, 3 * simd.WIDTH)[()] = (a - c) - turned


@simd.inlined
def _fft(source: Complexes, rotation: int, twiddles: Complexes, target: Complexes) -> None:
    """The unitary DFT of `source` rolled left by `rotation`, by decimation in time down to 64 points."""
    size, place = len(target), 0
    stride = size // LEGACY_FFT
    for offset in range(stride):
        _dft_64(source, rotation + offset, stride, target[place:])
        # `place` counts with its bits reversed.
        bit = size // 2
        while place & bit:
            place, bit = place ^ bit, bit // 2
        place |= bit
    half = LEGACY_FFT
    while half < size:
        for first in range(0, size, 2 * half):
            for k in range(0, half, simd.WIDTH):
                low, high = simd.columns(target, first + k), simd.columns(target, first + half + k)
                even, odd = low[()], high[()] * simd.columns(twiddles, half + k)[()]
                low[()], high[()] = (even + odd) * math.sqrt(0.5), (even - odd) * math.sqrt(0.5)
        half *= 2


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
    twiddles: simd.Complexes1,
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
            _fft(window, early[symbol], twiddles, spectra[symbol, antenna])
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
