"""From samples to the spectra of OFDM symbols, on any tone plan.

The FFT is a kernel's own, since a call to a library takes longer than a few symbols' whole work.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Phasors
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.phy.ofdm import LEGACY_FFT, TonePlan

_CEILING = 1e3
"""Times the preamble's amplitude. It keeps a wild sample from overflowing anything."""

ROWS = 8
"""Inside a kernel, 64 samples or bins are so many vectors of so many elements."""
new_rows = simd.registers((ROWS,), np.complex64, ROWS)
eight, eight_of = simd.viewer(ROWS), simd.filler(ROWS)
_COUNTING = np.arange(LEGACY_FFT, dtype=np.float32).reshape(ROWS, ROWS)
_TWIDDLES = np.exp(-2j * np.pi / LEGACY_FFT * np.outer(np.arange(ROWS), np.arange(ROWS))) / ROWS
_TWIDDLE_PARTS = np.array([_TWIDDLES.real, _TWIDDLES.imag], np.float32)
# Only the last two move anything from one half of a vector to the other, which is slower.
_zip_low, _zip_high = simd.shuffler([0, 8, 1, 9, 4, 12, 5, 13]), simd.shuffler([2, 10, 3, 11, 6, 14, 7, 15])
_low_halves = simd.shuffler([0, 1, 2, 3, 8, 9, 10, 11])
_high_halves = simd.shuffler([4, 5, 6, 7, 12, 13, 14, 15])


@cache
def _tables(size: int) -> tuple[Complexes, Phasors]:
    """Twiddle factors, and the roots of unity. exp(-pi j k / half) is at half + k, for each power of two."""
    twiddles = [np.exp(-1j * np.pi / 2**n * np.arange(2**n)) for n in range(size.bit_length() - 1)]
    return np.concatenate([[0], *twiddles]).astype(np.complex64), np.exp(2j * np.pi / size * np.arange(size))


@lru_cache(maxsize=256)
def tables_of(plan: TonePlan) -> tuple[Complexes, Phasors, Complexes]:
    """For a `Window`."""
    rotation = np.ones(plan.fft_size, np.complex64) if plan.rotation is None else plan.rotation
    return *_tables(plan.fft_size), rotation


class Window(NamedTuple):
    """How one symbol's samples became the spectra of `spectra_of`."""

    early: int
    twiddles: Complexes
    circle: Phasors
    """exp(2 pi j n / N), for every n below the FFT's size N."""
    rotation: Complexes


@simd.subroutine
def samples_of(spectrum: Complexes, window: Window) -> Complexes:
    """Those of the window, in order of time."""
    size = len(spectrum)
    mirrored, samples = np.empty(size, np.complex64), np.empty(size, np.complex64)
    for k in range(size):
        mirrored[-k & size - 1] = (
            spectrum[k] * window.rotation[k] * window.circle[-k * window.early & size - 1]
        )
    _fft(mirrored, 0, window.twiddles, samples)
    return samples


@simd.subroutine
def write_spectrum(samples: Complexes, window: Window, spectrum: Complexes) -> None:
    """The inverse of `samples_of`."""
    _fft(samples, window.early, window.twiddles, spectrum)
    for k in range(len(spectrum)):
        spectrum[k] *= window.rotation[k].conjugate()


@simd.inlined
def retune(spectrum: Complexes, window: Window, cfo: float) -> None:
    """Take out a further carrier offset, in radians a sample. The window's middle keeps its phase."""
    samples, step = samples_of(spectrum, window), simd.phasor(-cfo)
    turn = simd.phasor(cfo * (len(samples) - 1) / 2)
    for n in range(len(samples)):
        samples[n] *= turn
        turn *= step
    write_spectrum(samples, window, spectrum)


@simd.subroutine
def restretch(spectrum: Complexes, window: Window, clock: float, centre: float) -> None:
    """The same for a sender's `clock` that is fast by that share, and so moves each tone away from `centre`.

    It is the first term of a series, whose next is 49 dB down at the edge of 160 MHz and 40 ppm.
    """
    size = len(spectrum)
    samples, slopes = samples_of(spectrum, window), np.empty(size, np.complex64)
    for n in range(size):
        samples[n] *= np.float32(n - (size - 1) / 2)
    write_spectrum(samples, window, slopes)
    for tone in range(-size // 2, size // 2):
        spectrum[tone] -= slopes[tone] * complex(0, clock * (tone - centre) * math.tau / size)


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
    transform(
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
    """The unitary DFT of every `stride`th sample round from `first`."""
    rows, wrap = new_rows(), LEGACY_FFT * stride - 1
    if stride > 1 or first:
        for n in range(LEGACY_FFT):
            target[n] = source[np.uint64(first + n * stride & wrap)]
        for row in range(ROWS):
            rows[row] = eight(target, ROWS * row)[()]
    else:
        for row in range(ROWS):
            rows[row] = eight(source, ROWS * row)[()]
    transform_rows(rows)
    for row in range(ROWS):
        eight(target, ROWS * row)[()] = rows[row]


@simd.subroutine
def transform_rows(rows: simd.Vectors) -> None:
    """The unitary 64-point DFT, in place: short ones down the columns, and again after a transposition."""
    _dft_8(rows)
    parts = eight(_TWIDDLE_PARTS, 0)
    for row in range(ROWS):
        rows[row] = rows[row] * simd.complex_of(parts[0, row], parts[1, row])
    for n in range(0, ROWS, 4):
        a, b = _zip_low(rows[n], rows[n + 2]), _zip_high(rows[n], rows[n + 2])
        c, d = _zip_low(rows[n + 1], rows[n + 3]), _zip_high(rows[n + 1], rows[n + 3])
        rows[n], rows[n + 1] = _zip_low(a, c), _zip_high(a, c)
        rows[n + 2], rows[n + 3] = _zip_low(b, d), _zip_high(b, d)
    for n in range(4):
        rows[n], rows[n + 4] = _low_halves(rows[n], rows[n + 4]), _high_halves(rows[n], rows[n + 4])
    _dft_8(rows)


@simd.inlined
def _dft_8(rows: simd.Vectors) -> None:
    even = _dft_4(rows[0], rows[2], rows[4], rows[6])
    a, b, c, d = _dft_4(rows[1], rows[3], rows[5], rows[7])
    odd = a, (b + _over_j(b)) * math.sqrt(0.5), _over_j(c), (_over_j(d) - d) * math.sqrt(0.5)
    for k in range(4):
        rows[k], rows[k + 4] = even[k] + odd[k], even[k] - odd[k]


@simd.inlined
def _dft_4(a: simd.Vector, b: simd.Vector, c: simd.Vector, d: simd.Vector) -> tuple[simd.Vector, ...]:
    turned = _over_j(b - d)
    return (a + c) + (b + d), (a - c) + turned, (a + c) - (b + d), (a - c) - turned


@simd.inlined
def _over_j(z: simd.Vector) -> simd.Vector:
    return simd.complex_of(z.imag, -z.real)


@simd.inlined
def bounded(z: simd.Vector, ceiling: float = _CEILING) -> simd.Vector:
    """With each part limited. NaN becomes a number too."""
    return simd.complex_of(min(max(z.real, -ceiling), ceiling), min(max(z.imag, -ceiling), ceiling))


@simd.subroutine
def set_ramp(ramp: simd.Vectors, cfo: float) -> None:
    """The rows that take a carrier offset out of a window, from its first sample on."""
    for row in range(ROWS):
        ramp[row] = simd.phasors(eight(_COUNTING, 0)[row] * -cfo)


@simd.inlined
def transform_window(
    samples: Complexes,
    antenna: int,
    first: int,
    dc: complex,
    gain: float,
    ramp: simd.Vectors,
    rows: simd.Vectors,
) -> None:
    """Set `rows` to the spectrum of an antenna's 64 samples from the column `first`, tuned as by `Tuning`."""
    for row in range(ROWS):
        rows[row] = bounded((eight(samples, first + ROWS * row)[np.uint64(antenna)] - dc) * gain) * ramp[row]
    transform_rows(rows)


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
def transform(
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
                x = bounded((x - dc[antenna]) * gain[antenna])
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
