import numpy as np
import pytest
from scipy.special import j0

from streamrx.stages.channel.impairments import with_clock_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.phy.ofdm import ht_plan


@pytest.mark.parametrize(("name", "spread_ns"), [("tgn-b", 15.6), ("tgn-d", 50.2), ("tgn-e", 99.0)])
def test_tgn_profiles_have_their_published_delay_spreads(name, spread_ns):
    profile = delay_profile(name)
    variance = np.cov(profile.delays_ns, aweights=profile.powers, bias=True)
    assert np.sqrt(variance) == pytest.approx(spread_ns, abs=0.06)


@pytest.mark.parametrize("name", ["rayleigh", "exponential:-1", "exponential:nan", "exponential:x", "awgn:3"])
def test_a_wrong_channel_name_is_refused(name):
    with pytest.raises(ValueError, match=r"channel|delay spread"):
        delay_profile(name)


@pytest.mark.parametrize("name", ["awgn", "exponential", "tgn-e"])
@pytest.mark.parametrize("doppler_hz", [0, 1e-3])
def test_samples_and_tones_see_the_same_channel(name, doppler_hz):
    channel = Multipath(delay_profile(name), 3, 2, np.random.default_rng(0), doppler_hz)
    impulse = np.zeros((2, 128), np.complex64)
    impulse[1, 64] = 1
    measured = np.fft.fft(channel.apply(impulse)[:, :128])[:, 2 * ht_plan(20).data_tones]
    np.testing.assert_allclose(measured, channel.response(ht_plan(20), np.zeros(1, int))[0, :, 1], atol=5e-3)


def test_fading_has_unit_power_and_clarkes_autocorrelation():
    channel = Multipath(delay_profile("exponential"), 60, 60, np.random.default_rng(0), doppler_hz=1000)
    times = np.array([0, 2000, 5000, 10000])
    response = channel.response(ht_plan(20), times)
    correlation = np.mean(response * response[0].conj(), axis=(1, 2, 3))
    np.testing.assert_allclose(correlation, j0(2 * np.pi * 1000 * times / 20e6), atol=0.04)


def test_a_fast_clock_raises_a_tone():
    n = np.arange(20000)
    shifted = with_clock_offset(np.exp(2j * np.pi * 0.43 * n)[None], 50)
    expected = np.exp(2j * np.pi * 0.43 * n * (1 + 50e-6))
    np.testing.assert_allclose(shifted[0, 100:19000], expected[100:19000], atol=3e-3)
