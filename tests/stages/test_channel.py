import numpy as np
import pytest
from scipy.special import j0

import streamrx
from streamrx.stages.channel.impairments import complex_noise, with_clock_offset
from streamrx.stages.channel.multipath import Multipath, Paths, delay_profile
from streamrx.stages.phy.ofdm import ht_plan
from tests.sources.reading import memory_cap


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


@pytest.mark.parametrize("doppler_hz", [3, 100, 5000])
def test_a_moving_channel_weights_each_echo_by_its_rays(doppler_hz):
    rng = np.random.default_rng(0)
    rays, sent = complex_noise(rng, (3, 2, 4, 5)), complex_noise(rng, (2, 20_001))
    shifts = doppler_hz * rng.uniform(-1, 1, rays.shape)
    times = np.arange(20_004) // 16 * 16 / 20e6  # The gains hold for 16 samples.
    gains = (rays[..., None] * np.exp(2j * np.pi * shifts[..., None] * times)).sum(axis=3)
    echoes = np.stack([np.pad(sent, ((0, 0), (delay, 3 - delay))) for delay in range(4)], axis=1)
    heard = Paths(np.arange(4.0), rays, shifts, 20e6).apply(sent)
    np.testing.assert_allclose(heard, (gains * echoes).sum(axis=(1, 2)), atol=2e-4)


def test_a_long_wide_frame_in_a_moving_channel_takes_memory_as_its_samples_do():
    link = {
        "phy": "vht",
        "bandwidth": 80,
        "streams": 2,
        "mcs": 3,
        "channel": "exponential:300",
        "doppler_hz": 100,
    }
    with memory_cap(60e6):
        assert streamrx.generate(packets=1, bytes=10_000, ampdu=5, **link).samples.nbytes > 2e6
    for iq in False, True:
        streamrx.simulate(packets=1, bytes=50, snr=30, workers=1, iq=iq, **link)  # Loads the kernels.
        with memory_cap(60e6):
            streamrx.simulate(packets=1, bytes=11_000, snr=30, workers=1, iq=iq, **link)


def test_a_fast_clock_raises_a_tone():
    n = np.arange(20000)
    shifted = with_clock_offset(np.exp(2j * np.pi * 0.43 * n)[None], 50)
    expected = np.exp(2j * np.pi * 0.43 * n * (1 + 50e-6))
    np.testing.assert_allclose(shifted[0, 100:19000], expected[100:19000], atol=3e-3)
