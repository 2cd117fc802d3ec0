"""The tone search, the tone canceller and the imbalance corrector, against tones in closed form."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.frontend.conditioning import imbalance, tone_search
from streamrx.stages.frontend.conditioning.tones import ToneCanceller
from tests.faulty_radio import spur, traffic, with_noise


@settings(max_examples=20)
@given(frequencies=st.lists(st.floats(-np.pi, np.pi), min_size=1, max_size=4), blocks=st.integers(4, 40))
def test_the_normal_equations_are_those_of_the_waves_written_out(frequencies, blocks):
    rng, n = np.random.default_rng(blocks), np.arange(blocks * tone_search.BLOCK)
    samples = complex_noise(rng, n.shape).astype(np.complex128)
    weights = np.repeat(rng.lognormal(0, 2, blocks), tone_search.BLOCK)
    waves = np.exp(1j * np.outer(frequencies, n))
    rows = np.vstack([waves, waves * (n - np.average(n, weights=weights)) / len(n)])
    normal, projections = np.empty((len(rows), len(rows)), complex), np.empty(len(rows), complex)
    tone_search._project(samples, weights, np.array(frequencies), normal, projections)
    np.testing.assert_allclose(normal, rows.conj() * weights @ rows.T, atol=1e-10 * weights.sum())
    np.testing.assert_allclose(projections, rows.conj() * weights @ samples, atol=1e-10 * weights.sum())


def test_a_fit_gives_the_tones_that_were_sent():
    frequencies, amplitudes = np.array([0.7, -2.1, 0.73]), np.array([3, 2j, -1])
    samples = amplitudes @ np.exp(1j * np.outer(frequencies, np.arange(4096)))
    fitted = tone_search.fit_tones(samples + complex_noise(np.random.default_rng(0), samples.shape, 1e-4))
    np.testing.assert_allclose(fitted.frequencies, frequencies, atol=1e-6)
    np.testing.assert_allclose(fitted.amplitudes, amplitudes, atol=2e-3)


@pytest.mark.parametrize("level_db", [10, 70])
def test_rounding_does_not_build_up_in_a_long_track(level_db):
    noise = complex_noise(np.random.default_rng(0), (1 << 20,))
    samples = (noise + spur(len(noise), 3.3e6, level_db, 0)).astype(np.complex64)
    ToneCanceller(0).cancel(samples)
    assert np.mean(np.abs(samples - noise)[10_000:] ** 2) < 0.01


def test_a_strong_tone_between_frames_calls_for_no_more_looks_at_the_imbalance():
    samples = with_noise(np.tile(traffic(0, gap=3000)[0], 10), 0)[0]

    def looks(level_db):
        with mock.patch.object(imbalance, "_measure", wraps=imbalance._measure) as measure:
            faulty = samples + spur(len(samples), 3.3e6, level_db, 0)
            imbalance.ImbalanceCorrector(0, 20e6, 0).correct(faulty.astype(np.complex64))
        return measure.call_count

    assert looks(-5) <= 1.5 * looks(-99)
