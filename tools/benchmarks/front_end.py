"""The front end alone, on clean and on troubled air, in samples per second of CPU time."""

from collections.abc import Callable

import numpy as np
from kernels import rate

import streamrx
from streamrx.sources.base import CHUNK_SAMPLES
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset
from streamrx.stages.frontend.acquisition import Acquisition

Trouble = Callable[[np.ndarray], np.ndarray]
_FRAMES = 100


def clean(samples: np.ndarray) -> np.ndarray:
    return samples


def with_tone(samples: np.ndarray) -> np.ndarray:
    return samples + with_carrier_offset(np.full_like(samples, 10), 3.3e6)


def with_keyed_carrier(samples: np.ndarray) -> np.ndarray:
    """As Bluetooth would be, if it never stopped."""
    bits = np.random.default_rng(1).choice([-1, 1], samples.shape[1] // 20 + 1).repeat(20)
    return samples + 10 * np.exp(1j * np.cumsum(0.3 + 0.05 * bits[: samples.shape[1]]))


def on_separate_radios(samples: np.ndarray) -> np.ndarray:
    return np.vstack([samples[:1], np.roll(with_carrier_offset(samples[1:], 30e3), 500)])


def under_interferer(samples: np.ndarray) -> np.ndarray:
    return samples + _interference(samples)


def with_strikes(samples: np.ndarray) -> np.ndarray:
    """On the middle third of every frame."""
    thirds = 3 * _FRAMES * np.arange(samples.shape[1]) // samples.shape[1]
    return samples + _interference(samples) * (thirds % 3 == 1)


def _interference(samples: np.ndarray) -> np.ndarray:
    """Noise from one direction, 6 dB over the frames."""
    return complex_noise(np.random.default_rng(1), (samples.shape[1],), 4 * samples.var()) * [[1], [1j]]


def idle_rate(seconds: float, trouble: Trouble = clean, **tuning: float) -> float:
    return _samples_rate(trouble(complex_noise(np.random.default_rng(0), (1, 1 << 20))), seconds, **tuning)


def busy_rate(seconds: float, trouble: Trouble = clean) -> float:
    """One stream on two antennas, back to back."""
    sent = streamrx.generate(mcs=4, rx=2, bytes=1500, snr=25, packets=_FRAMES)
    return _samples_rate(trouble(sent.samples), seconds)


def _samples_rate(samples: np.ndarray, seconds: float, **tuning: float) -> float:
    cuts = range(CHUNK_SAMPLES, samples.shape[1], CHUNK_SAMPLES)
    chunks = [np.ascontiguousarray(chunk, np.complex64) for chunk in np.hsplit(samples, cuts)]
    acquisition = Acquisition(len(samples), **tuning)
    return rate(lambda: [acquisition.push(chunk) for chunk in chunks], samples.shape[1], seconds)
