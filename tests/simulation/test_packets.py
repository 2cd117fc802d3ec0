import numpy as np
import pytest
from scipy.special import j0

from streamrx.config.link import Scenario
from streamrx.simulation.packets import draw_packet
from streamrx.stages.constellation import modulate


def power(values):
    return np.mean(np.abs(values) ** 2)


@pytest.mark.parametrize("channel", ["awgn", "exponential:100", "tgn-b", "tgn-d", "tgn-e"])
@pytest.mark.parametrize(("mcs", "rx", "training"), [(3, 2, 1), (11, 2, 2), (19, 4, 4)])
def test_signal_noise_and_preamble_error_have_their_defined_powers(channel, mcs, rx, training):
    scenario = Scenario(snr=10, mcs=mcs, rx=rx, channel=channel, bytes=50)
    signal, noise, error = [], [], []
    for index in range(400):
        packet = draw_packet(scenario, index)
        signal.append(np.einsum("rsk,nsk->nrk", packet.channel[0], modulate(packet.bits)))
        noise.append(packet.observation.received - signal[-1])
        error.append(packet.observation.channel - packet.channel[0])
    assert power(signal) == pytest.approx(10, rel=0.1)
    assert power(noise) == pytest.approx(1, rel=0.02)
    assert power(error) == pytest.approx(1 / training, rel=0.02)


def test_a_packet_is_the_same_at_every_snr_and_differs_by_seed_and_index():
    weak, strong = (draw_packet(Scenario(snr=snr_db, seed=1), 2) for snr_db in (0, 20))
    assert weak.psdu == strong.psdu
    np.testing.assert_allclose(10 * weak.channel, strong.channel, rtol=1e-5)
    others = [draw_packet(Scenario(snr=0, seed=seed), index).psdu for seed, index in ((2, 1), (1, 3), (3, 0))]
    assert len({weak.psdu, *others}) == 4


def test_the_front_end_sees_the_channel_and_the_snr_that_the_tones_have():
    for index in range(5):
        tones, samples = (draw_packet(Scenario(snr=25, iq=iq), index) for iq in (False, True))
        assert tones.psdu == samples.psdu
        true, seen = np.abs(tones.channel[0]), np.abs(samples.observation.channel)
        assert power(true - seen) < 0.03 * power(true)


def test_doppler_decorrelates_a_packets_ends_as_clarke_says():
    channels = np.array([draw_packet(Scenario(snr=0, doppler_hz=1500), i).channel for i in range(60)])
    correlation = np.mean(channels[:, 0] * channels[:, -1].conj()).real / power(channels)
    assert correlation == pytest.approx(j0(2 * np.pi * 1500 * 38 * 4e-6), abs=0.06)


def test_random_phases_keep_the_magnitudes_and_part_neighbouring_tones():
    plain, turned = (draw_packet(Scenario(snr=0, random_phases=each), 0).channel for each in (False, True))
    np.testing.assert_allclose(np.abs(plain), np.abs(turned), rtol=1e-5)
    turns = turned / plain
    assert abs(np.mean(turns[..., 1:] * turns[..., :-1].conj())) < 0.3
