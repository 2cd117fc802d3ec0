"""Noise, carrier offset and clock offset."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.phy.ofdm import LEGACY_FFT, SAMPLE_RATE, TonePlan

SINC_REACH = 20
"""Samples for each subchannel. The wider a channel, the nearer its tones come to its edges."""
_PHASES = 2048


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], variance: float = 1.0) -> Complexes:
    """Circular white Gaussian noise."""
    parts = rng.standard_normal((*shape, 2), np.float32)
    parts *= np.float32(np.sqrt(variance / 2))
    return parts.view(np.complex64)[..., 0]


def sample_noise_variance(snr_db: float, plan: TonePlan, used_tones: int = 0) -> float:
    """The noise power a sample that gives a signal of unit power this SNR on each used tone.

    Those are the plan's, unless it is one of several.
    """
    return float(plan.fft_size / (used_tones or plan.used_tones) * 10 ** (-snr_db / 10))


def with_carrier_offset(
    samples: Complexes, offset_hz: float, sample_rate: float = SAMPLE_RATE, first: int = 0
) -> Complexes:
    """Shift samples (antennas, n) up in frequency; `first` numbers the first of them."""
    turns = offset_hz / sample_rate * (first + np.arange(samples.shape[-1]))
    return np.asarray(samples * np.exp(2j * np.pi * turns), np.complex64)


def with_clock_offset(samples: Complexes, ppm: float, subchannels: int = 1, fft_size: int = 0) -> Complexes:
    """Samples (antennas, n) as taken from a sender whose clock runs `ppm` fast.

    Symbols with a longer FFT have tones nearer the band's edge, which need a longer pulse.
    """
    pace, reach = 1 + ppm * 1e-6, SINC_REACH * subchannels * (3 if fft_size > LEGACY_FFT * subchannels else 1)
    padded = np.pad(np.asarray(samples, np.complex64), ((0, 0), (reach, reach + 1)))
    resampled = np.empty((len(samples), int(np.ceil(samples.shape[1] / pace))), np.complex64)
    _interpolate(np.ascontiguousarray(padded), _interpolators(reach), pace, resampled)
    return resampled


def windowed_sinc(times: NDArray[np.floating], reach: int) -> NDArray[np.float64]:
    """A Kaiser-windowed interpolation pulse, flat to -60 dB over the used tones; times in samples."""
    inside = np.clip(1 - (times / reach) ** 2, 0, None)
    return np.asarray(np.sinc(times) * np.i0(6.5 * np.sqrt(inside)) / np.i0(6.5) * (inside > 0))


@cache
def _interpolators(reach: int) -> Floats:
    fractions = np.arange(_PHASES + 1)[:, None] / _PHASES
    return windowed_sinc(np.arange(-reach, reach + 1) - fractions, reach).astype(np.float32)


@simd.kernel
def _interpolate(
    padded: simd.Complexes2, interpolators: simd.Floats2, pace: float, resampled: simd.OutComplexes2
) -> None:
    for antenna in range(len(padded)):
        for n in range(resampled.shape[1]):
            whole = int(n * pace)
            phase = int((n * pace - whole) * _PHASES + 0.5)
            real = imag = np.float32(0)
            for tap in range(interpolators.shape[1]):
                real += interpolators[phase, tap] * padded[antenna, whole + tap].real
                imag += interpolators[phase, tap] * padded[antenna, whole + tap].imag
            resampled[antenna, n] = complex(real, imag)
