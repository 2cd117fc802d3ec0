"""Kernels against plain numpy."""

from dataclasses import replace

import numpy as np
import pytest

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.frontend.conditioning.tuner import Tuner
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.ofdm.signal_symbols import noise_of
from streamrx.stages.frontend.search import detection
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.ofdm import LEGACY_PLAN, LEGACY_TONES
from tests.air import faded, made, noisy, scene, tone


def history_of(samples):
    history = History(len(samples))
    at = history.extend(samples.shape[1], 0)
    history.samples[:, at : at + samples.shape[1]] = samples
    return history


@pytest.mark.parametrize("size", [64, 128, 256, 512, 1024, 2048])
def test_spectra_are_numpys_and_the_same_alone_as_together(size):
    samples, plan = complex_noise(np.random.default_rng(0), (3, 2700)), replace(LEGACY_PLAN, fft_size=size)
    tuning = Tuning(17, 0.1, np.array([1, 2j, 0], np.complex64), np.array([2, 0.5, 0], np.float32))
    ends, early, limit = np.array([2200, 2433, 2600]), np.array([-2, 5, 3]), 2600
    n = np.arange(2700)
    tuned = (samples - tuning.dc[:, None]) * tuning.gain[:, None] * np.exp(-0.1j * (n - 17)) * (n < limit)
    expected = [
        np.fft.fft(np.roll(tuned[:, 17 + end - by - size :][:, :size], -by, axis=1), norm="ortho")
        for end, by in zip(ends, early, strict=True)
    ]
    together = spectra_of(history_of(samples), tuning, plan, ends, early, limit)
    np.testing.assert_allclose(together, expected, atol=1e-5)
    alone = spectra_of(history_of(samples), tuning, plan, ends[1:2], early[1:2], limit)
    np.testing.assert_array_equal(alone, together[1:2])


def test_the_search_measures_periodicity_and_carrier():
    frame = faded(scene(328, made(legacy_format(6), 20)[0], 400), 2)
    samples = noisy(frame * tone(frame.shape[1], 3e5), 10) + 4
    (found,) = [c for c in detection.search(history_of(samples), 0, 40) if c.periodicity]
    blocks = samples[:, found.position + 8 :][:, : 19 * 16].reshape(2, 19, 16)
    blocks = blocks - blocks.mean(axis=2, keepdims=True)
    power = np.sum(np.abs(blocks) ** 2, axis=2)
    scale = np.maximum(np.trapezoid(power[:, :9]), np.trapezoid(power[:, 10:]))
    correlation = np.mean(np.sum(blocks[:, 1:9] * blocks[:, :8].conj(), axis=(1, 2)) / scale)
    assert found.position == 328
    assert (found.periodicity, found.cfo) == pytest.approx(
        (abs(correlation), np.angle(correlation) / 16), 1e-4
    )


def test_white_noise_is_hardly_ever_taken_for_interference():
    residuals = np.random.default_rng(0).gamma(2, 3 / 2, (2000, 64))
    noise = noise_of(residuals, 2)
    assert noise.white.mean() == pytest.approx(3, rel=0.01)
    assert np.mean(noise.narrow[:, LEGACY_TONES] > 0) < 1e-3


def test_the_tuner_shifts_and_removes_dc():
    samples = complex_noise(np.random.default_rng(0), (2, 20_000), 1e-4)
    shifted = Tuner(2, 20e6, -0.123 * 20e6).tune(samples + np.array([[3], [-2j]], np.complex64))
    np.testing.assert_allclose(
        shifted[:, 1000:], (samples * tone(20_000, 0.123, rate=1))[:, 1000:], atol=1e-3
    )
