"""The resampler, against tones in closed form."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.frontend.conditioning.conditioner import RINGING
from streamrx.stages.frontend.conditioning.resampler import Resampler

OUTPUTS = 600
SETTLED = slice(60, -60)


def tones(hertz, rate, count):
    """One on each row."""
    return np.exp(2j * np.pi / rate * np.outer(hertz, np.arange(count))).astype(np.complex64)


def resampled(samples, rate, target=20e6, band=20e6, cuts=()):
    resampler = Resampler(len(samples), rate, target, band)
    pieces = [resampler.push(piece) for piece in np.split(samples, cuts, axis=1)]
    return np.concatenate([*pieces, resampler.drain()], axis=1)


def error_db(hertz, gain, rate, target=20e6, band=20e6):
    """For the worst tone, if each should come out with this gain."""
    outputs = resampled(tones(hertz, rate, round(OUTPUTS * rate / target)), rate, target, band)
    errors = (outputs - gain * tones(hertz, target, outputs.shape[1]))[:, SETTLED]
    return 10 * np.log10(np.mean(np.abs(errors) ** 2, axis=1).max())


@pytest.mark.parametrize("rate", [25e6, 30.72e6, 40e6, 61.44e6, 100e6, 1e9])
def test_at_usual_rates_the_channel_passes_and_nothing_folds_into_it(rate):
    assert error_db(np.linspace(-8.9e6, 8.9e6, 41), 1, rate) < -75
    assert error_db(np.geomspace(11.1e6, rate / 2, 41), 0, rate) < -78


@settings(max_examples=10)
@given(rate=st.floats(19.99e6, 200e6))
@example(rate=20.001e6)
@example(rate=1e8 / 3)
def test_any_ratio(rate):
    assert error_db(np.linspace(-8.75e6, 8.75e6, 9), 1, rate) < -47


@pytest.mark.parametrize("rate", [100e6, 122.88e6, 200e6, 500e6])
def test_a_wide_band_gets_a_filter_that_is_just_long_enough(rate):
    assert error_db(np.linspace(-41e6, 41e6, 21), 1, rate, 160e6, 82.5e6) < -60
    if rate > 240e6:
        assert error_db(np.linspace(119e6, rate / 2, 21), 0, rate, 160e6, 82.5e6) < -70


@pytest.mark.parametrize("rate", [10.1e6, 19.999e6, 25e6, 30.72e6, 1e8 / 3, 1e9])
@settings(max_examples=10)
@given(cuts=st.lists(st.integers(0, 3000), max_size=30).map(sorted))
def test_chunk_ends_change_no_bit(rate, cuts):
    samples = complex_noise(np.random.default_rng(0), (2, 3000))
    whole = resampled(samples, rate)
    assert whole.shape == (2, round(3000 * 20e6 / rate))
    assert resampled(samples, rate, cuts=cuts).tobytes() == whole.tobytes()


@pytest.mark.parametrize("rate", [19.999e6, 25e6, 1e8 / 3])
def test_little_is_held_back_and_a_preview_shows_it(rate):
    samples = complex_noise(np.random.default_rng(0), (1, 1000))
    resampler = Resampler(1, rate, 20e6, 20e6)
    for count in range(0, 1000, 37):
        given_out, preview = resampler.push(samples[:, :count]), resampler.preview()
        assert preview.shape[1] <= RINGING
        np.testing.assert_array_equal(preview, resampler.drain())
        padded = resampled(np.pad(samples[:, :count], ((0, 0), (0, 100))), rate)
        np.testing.assert_array_equal(preview, padded[:, given_out.shape[1] :][:, : preview.shape[1]])
