"""Traffic as a faulty radio records it, for the tests and for tools/sweeps/radio.py."""

import numpy as np

from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.phy.ht import ht_format
from tests.air import acquire, faded, gfsk, good_frames, made, random_signs, resampled, scene, tone

FRAMES = 10


def traffic(seed, mode=None, length=1000, antennas=1, lead=600, gap=600, cfo=60e3, frames=FRAMES):
    """Noiseless frames of unit power at 20 MS/s, each through its own multipath, and their PSDUs."""
    parts, sent = [lead], []
    for n in range(frames):
        samples, psdu = made(mode or ht_format(7), length, seed=1000 * seed + n)
        samples = faded(samples, antennas, seed=1000 * seed + n)
        parts += [samples / np.sqrt(np.mean(np.abs(samples) ** 2)), gap]
        sent.append(psdu)
    return with_carrier_offset(scene(*parts), cfo), sent


def off_centre(samples, rate, offset):
    samples = samples if rate == 20e6 else resampled(samples, rate)
    return samples * tone(samples.shape[1], offset, rate=rate)


def with_noise(samples, seed, rate=20e6, snr_db=35):
    """The SNR is that of unit power in 20 MHz."""
    variance = 10 ** (-snr_db / 10) * rate / 20e6
    return samples + complex_noise(np.random.default_rng([seed, 1]), samples.shape, variance)


def spur(count, hertz, level_db, seed, rate=20e6, drift=0.0, linewidth=0.0):
    """A tone that drifts by `drift` Hz a second, and whose phase walks as that of a line so many Hz wide."""
    rng, seconds = np.random.default_rng([seed, 2]), np.arange(count) / rate
    walk = np.cumsum(rng.normal(0, np.sqrt(2 * np.pi * linewidth / rate), count))
    turns = rng.random() + hertz * seconds + drift / 2 * seconds**2
    return 10 ** (level_db / 20) * np.exp(2j * np.pi * turns + 1j * walk)


def unbalanced(samples, gain_db, degrees):
    """The Q branch has so much more gain and phase. Each may be one value, or one for each antenna."""
    branch = np.reshape(10 ** (np.asarray(gain_db) / 20) * np.exp(1j * np.radians(degrees)), (-1, 1))
    return samples.real + 1j * (samples * branch).imag


def bluetooth(count, hertz, seed):
    return gfsk(random_signs(np.random.default_rng([seed, 3]), count // 20 + 1), hertz)[:, :count]


def received(samples, sent, **options):
    """How many of the PSDUs a plain one-pass receiver gets."""
    return len({psdu for _, psdu in good_frames(acquire(samples, **options)[0])} & set(sent))


class _Recorder:
    """Stands in for the front end."""

    def __init__(self):
        self.pieces = []

    def failed_headers(self):
        return []

    def push(self, samples):
        self.pieces.append(samples.copy())
        return []


def conditioned(samples, **options):
    """The samples as the search for frames gets them."""
    acquisition = Acquisition(len(samples), **options)
    recorder = acquisition.front_end = _Recorder()
    acquisition.push(np.asarray(samples, np.complex64))
    return np.concatenate(recorder.pieces, axis=1)
