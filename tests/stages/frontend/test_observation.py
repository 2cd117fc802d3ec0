"""The observation against the model it stands for: z = H s + n, with the noise and the error it states."""

import numpy as np
import pytest

from streamrx.simulation.packets import draw_packet
from streamrx.simulation.point import point_with
from streamrx.stages.channel.impairments import sample_noise_variance, with_carrier_offset, with_clock_offset
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from tests.air import acquire, faded, made, noisy, plain_decode, scene, tone


def observed(mode, length, antennas, snr_db, seed, profile="exponential", **flags):
    """A burst, the points sent, and the SNR of this draw of the channel."""
    samples, psdu = made(mode, length, seed, **flags)
    arriving = faded(scene(200, samples, 100), antennas, seed, profile)
    variance = sample_noise_variance(snr_db, mode.plan)
    impaired = with_carrier_offset(with_clock_offset(arriving, 40), -230e3)
    (burst,), _ = acquire(noisy(impaired, -10 * np.log10(variance), seed))
    power = np.mean(np.abs(arriving[:, 200 + mode.preamble_samples : 200 + samples.shape[1]]) ** 2)
    return burst, modulate(mode.code.coded_bits(psdu, 93)), snr_db + 10 * np.log10(power)


def fitted(burst, points):
    """The channel (antennas, streams, tones) that best explains all the data, and the noise that is left."""
    sent, received = points.transpose(2, 0, 1), burst.observations[0].received.transpose(2, 0, 1)
    channel = np.linalg.pinv(sent) @ received
    residual = np.sum(np.abs(received - sent @ channel) ** 2, axis=1) / (sent.shape[1] - sent.shape[2])
    return channel.transpose(2, 1, 0), residual.T


@pytest.mark.parametrize(
    ("mode", "antennas", "snr_db", "flags"),
    [
        (legacy_format(12), 1, 10, {}),
        (ht_format(2), 4, 3, {}),
        (ht_format(11), 2, 15, {}),
        (ht_format(11), 2, 15, {"short_gi": True}),
        (ht_format(17), 3, 15, {}),
        (ht_format(25), 4, 15, {}),
    ],
)
def test_noise_and_channel_error_are_as_stated_and_within_a_quarter_db_of_ideal(
    mode, antennas, snr_db, flags
):
    noise, error, loss, reported = [], [], [], []
    for seed in range(20):
        burst, points, true_snr_db = observed(mode, 1000, antennas, snr_db, seed, **flags)
        seen = burst.observations[0]
        channel, residual = fitted(burst, points)
        noise.append(np.mean(residual / seen.noise))
        error.append(np.mean(np.abs(seen.channel - channel) ** 2 / (seen.channel_variance + 1 / len(points))))
        signal = np.mean(np.sum(np.abs(channel) ** 2, axis=1) / residual.mean(axis=1, keepdims=True))
        loss.append(true_snr_db - 10 * np.log10(signal))
        reported.append(burst.measured.snr_db - true_snr_db)
    assert np.mean(noise) == pytest.approx(1, abs=0.06)
    assert np.mean(error) == pytest.approx(1, abs=0.15)
    assert np.mean(loss) < 0.25
    assert np.mean(reported) == pytest.approx(0, abs=0.4)


def test_the_window_avoids_echoes_that_fill_a_short_guard():
    samples, psdu = made(ht_format(15), 500, short_gi=True)
    echoed = scene(100, samples, 105) + 0.7 * scene(105, samples[::-1], 100)
    (burst,), _ = acquire(noisy(echoed, 45))
    assert plain_decode(burst) == psdu
    assert burst.measured.snr_db > 42


def test_a_tone_raises_the_noise_where_it_lies():
    samples, _ = made(ht_format(4), 500)
    (burst,), _ = acquire(noisy(samples + tone(samples.shape[1], 12 * 312.5e3 + 9e3, -15), 25))
    noise = dict(zip(ht_format(4).data_tones, burst.observations[0].noise[0], strict=True))
    assert noise[12] > 100
    assert all(value == 1 for k, value in noise.items() if abs(k - 12) > 3)


def test_noise_that_comes_with_the_frame_counts():
    samples, _ = made(ht_format(4), 1000)
    (burst,), _ = acquire(noisy(scene(2000, noisy(samples, 25), 500), 70, seed=1))
    assert burst.measured.snr_db == pytest.approx(25.6, abs=0.7)


@pytest.mark.parametrize("mcs", [15, 20, 27])
def test_the_streams_pilot_patterns_leave_no_swing_as_the_channel_moves(mcs):
    link = {"mcs": mcs, "snr": 32, "bytes": 40_000, "doppler_hz": 25}
    for number in range(3):
        sent = modulate(draw_packet(point_with(link).scenario, number).bits)[-24:].transpose(2, 0, 1)
        seen = draw_packet(point_with(link | {"iq": True}).scenario, number).observation
        received = seen.received[-24:].transpose(2, 0, 1)
        explained = sent @ np.linalg.pinv(sent) @ received
        assert np.degrees(np.angle((received * explained.conj()).sum(axis=(0, 2)))).std() < 0.5
