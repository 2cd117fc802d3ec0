"""From samples to the spectra of OFDM symbols."""

import math
from dataclasses import dataclass

import numpy as np

from streamrx.stages.dot11.ofdm import FFT_SIZE, HT_TONES
from streamrx.stages.frontend.arrays import Counts, Counts1
from streamrx.stages.frontend.history import History
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes1,
    Complexes2,
    Floats,
    Floats1,
    OutComplexes3,
    inlined,
    kernel,
)
from streamrx.stages.simd.vectors import WIDTH, columns, complex_of, filled, magnitude, packed

_QUARTER = FFT_SIZE // 4
_ROOTS = np.exp(-2j * np.pi / FFT_SIZE * np.outer(np.arange(FFT_SIZE), np.arange(_QUARTER))) / 8
_COSINES, _SINES = _ROOTS.real.astype(np.float32), _ROOTS.imag.astype(np.float32)
_CIRCLE = np.exp(2j * np.pi / FFT_SIZE * np.arange(FFT_SIZE))
_UNUSED_BINS = np.arange(HT_TONES[-1] + 1, FFT_SIZE + HT_TONES[0])
_CEILING = 1e3
"""Times the preamble's amplitude. It keeps a wild sample from overflowing anything."""


@dataclass(slots=True)
class Tuning:
    """How to read a frame: sample n becomes (x - dc) gain exp(-j carrier (n - start))."""

    start: int
    carrier: float
    """Radians a sample."""
    dc: Complexes
    """(antennas,)."""
    gain: Floats
    """(antennas,): what gives the preamble unit power, or zero for an antenna that is constant."""


def spectra_of(history: History, tuning: Tuning, ends: Counts, early: Counts, limit: int) -> Complexes:
    """Unitary DFTs (symbols, antennas, 64) of the symbols that end `ends` samples after the start.

    Each window lies `early` samples before its symbol's end, and is turned so that no phase slope
    results. Samples from `limit` on count as zeros.
    """
    spectra = np.empty((len(ends), len(tuning.dc), FFT_SIZE), np.complex64)
    start, origin = tuning.start, history.origin
    _transform(
        history.samples,
        start - origin,
        limit - origin,
        ends,
        early,
        tuning.carrier,
        tuning.dc,
        tuning.gain,
        spectra,
    )
    return spectra


@inlined
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def phasor(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@inlined
def angle_of(z: complex) -> float:
    return math.atan2(z.imag, z.real)


@inlined
def dft(source: Complexes, rotation: int, target: Complexes) -> None:
    """The unitary DFT of `source` rolled left by `rotation`: four 16-point ones and a radix-4 step."""
    cosines, sines = columns(_COSINES, 0), columns(_SINES, 0)
    a = b = c = d = filled(0j)
    for n in range(0, FFT_SIZE, 4):
        a += source[(n + rotation) & 63] * complex_of(cosines[n], sines[n])
        b += source[(n + rotation + 1) & 63] * complex_of(cosines[n + 1], sines[n + 1])
        c += source[(n + rotation + 2) & 63] * complex_of(cosines[n + 2], sines[n + 2])
        d += source[(n + rotation + 3) & 63] * complex_of(cosines[n + 3], sines[n + 3])
    turned = complex_of((b - d).imag, (d - b).real)
    columns(target, 0)[()] = (a + c) + (b + d)
    columns(target, _QUARTER)[()] = (a - c) + turned
    columns(target, 2 * _QUARTER)[()] = (a + c) - (b + d)
    columns(target, 3 * _QUARTER)[()] = (a - c) - turned


@kernel
def _transform(
    samples: Complexes2,
    start: int,
    limit: int,
    ends: Counts1,
    early: Counts1,
    carrier: float,
    dc: Complexes1,
    gain: Floats1,
    spectra: OutComplexes3,
) -> None:
    ramp, window = np.empty(FFT_SIZE, np.complex64), np.empty(FFT_SIZE, np.complex64)
    step, turn = phasor(-carrier), 1 + 0j
    for n in range(FFT_SIZE):
        ramp[n] = turn
        turn *= step
    for symbol in range(len(ends)):
        first = min(start + ends[symbol] - early[symbol] - FFT_SIZE, limit)
        turn = phasor(-carrier * (first - start))
        for antenna in range(len(samples)):
            zeros = np.uint64(0)
            for n in range(0, FFT_SIZE, WIDTH):
                x = columns(samples, first + n)[antenna]
                zeros |= packed(magnitude(x.real) + magnitude(x.imag) == 0) << np.uint64(n)
                x = (x - dc[antenna]) * gain[antenna]
                x = complex_of(min(max(x.real, -_CEILING), _CEILING), min(max(x.imag, -_CEILING), _CEILING))
                columns(window, n)[()] = x * columns(ramp, n)[()] * turn
            for n in range(limit - first, FFT_SIZE):
                window[n] = 0
            dft(window, early[symbol], spectra[symbol, antenna])
            if zeros and not zeros & (zeros - np.uint64(1)) and first + FFT_SIZE <= limit:
                _fill_hole(spectra[symbol, antenna], round(math.log2(zeros)) - early[symbol])


@inlined
def _fill_hole(spectrum: Complexes, position: int) -> None:
    """Restore a window's one zero sample, if the unused tones show that it stands for a lost one.

    An error in one sample is the same size on every tone, and on those nothing else is sent.
    """
    error, energy = 0j, 0.0
    for k in _UNUSED_BINS:
        error += spectrum[k] * _CIRCLE[k * position & 63] * (1 / len(_UNUSED_BINS))
        energy += squared(spectrum[k]) / len(_UNUSED_BINS)
    if squared(error) > 0.7 * energy:
        for k in range(FFT_SIZE):
            spectrum[k] -= error * _CIRCLE[-k * position & 63]
