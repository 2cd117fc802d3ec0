from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.burst import Observation
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import LEGACY_RATES, legacy_format
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.turbo.in_memory import run_batch
from tests.stages.synthetic import assert_is_its_lane, batch_of, observe

seeds = st.integers(0, 2**32 - 1)
modes = st.sampled_from([*map(ht_format, range(32)), *map(legacy_format, LEGACY_RATES)])
MODE = ht_format(11)


def send(count, snr_db, *, length=1000, profile="exponential", doppler_hz=0.0, rough=False):
    """2x2 frames, and their true channel (symbols, antennas, streams, cells)."""
    rng, frames, channels = np.random.default_rng(0), [], []
    for _ in range(count):
        psdu = rng.bytes(length)
        points = modulate(MODE.code.coded_bits(psdu, 1))
        links = Multipath(delay_profile(profile), 2, 2, rng, doppler_hz)
        channel = links.response(MODE.plan, 80 * np.arange(len(points) + 1)) * 10 ** (snr_db / 20) / 2**0.5
        channel = channel * np.exp(2j * np.pi * rough * rng.random((2, MODE.tones)))
        channel = np.broadcast_to(channel.astype(np.complex64), (len(points) + 1, 2, 2, MODE.tones))
        received = np.einsum("nrsk,nsk->nrk", channel[1:], points) + complex_noise(rng, points.shape)
        estimate = channel[0] + complex_noise(rng, channel[0].shape, 0.5)
        variance, noise = np.full(estimate.shape, 0.5, np.float32), np.ones((2, MODE.tones), np.float32)
        frames.append((psdu, ppdu_of(MODE, length), Observation(received, estimate, variance, noise)))
        channels.append(channel[1:])
    return frames, np.concatenate(channels, axis=-1)


def run(frames, estimator="joint", tapped=True, **options):
    return run_batch(design_of(Receiver(estimator=estimator, **options)), batch_of(frames, tapped=tapped))


def lost(frames, estimator, **options):
    psdus = run(frames, estimator, tapped=False, **options).psdus
    return sum(psdu != frame[0] for psdu, frame in zip(psdus, frames, strict=True))


def errors(frames, channel, estimator="joint", **options):
    """By demapper: the noise that the estimate's error adds, as measured and as reported."""
    tapped = run(frames, estimator, **options).tapped
    return (np.abs(tapped.channel - channel) ** 2).sum(3).mean((1, 2, 3)), tapped.noise.mean((1, 2, 3)) - 1


def test_joint_loses_few_more_frames_than_knowing_the_channel():
    frames, channel = send(192, 12)
    known = [
        (psdu, ppdu, replace(seen, channel=true, channel_variance=0 * seen.channel_variance))
        for (psdu, ppdu, seen), true in zip(frames, np.split(channel[0], len(frames), axis=-1), strict=True)
    ]
    by_joint = lost(frames, "joint")
    # Here 0.4 dB is a factor of about 1.4 in error rate.
    assert by_joint < 1.4 * lost(known, "preamble")
    assert by_joint < lost(frames, "preamble-smoothed") < lost(frames, "punctured")


@pytest.mark.parametrize("case", [{}, {"profile": "tgn-e"}, {"rough": True}], ids=str)
@pytest.mark.parametrize("snr_db", [14, 30, 60])
def test_its_error_is_below_the_papers_and_honestly_reported(case, snr_db):
    frames, channel = send(16, snr_db, **case)
    measured, reported = errors(frames, channel)
    assert np.all(measured < errors(frames, channel, "punctured")[0])
    np.testing.assert_allclose(reported, measured, rtol=0.25)


def test_a_demappers_estimate_does_not_follow_the_noise_on_its_own_symbol():
    frames, channel = send(8, 30, length=100, rough=True)
    used = run(frames).tapped.channel[-1]
    points = np.concatenate([modulate(MODE.code.coded_bits(frame[0], 1)) for frame in frames], -1)
    noise = batch_of(frames).observation.received - np.einsum("nrsk,nsk->nrk", channel, points)
    misfit = np.einsum("nrsk,nsk->nrk", used - channel, points)
    # With its own symbol in, the correlation would be the symbol's leverage: about a third.
    assert abs(np.mean(misfit * noise.conj())) < 0.05


def test_a_burst_of_interference_does_not_spoil_the_symbols_after_it():
    frames, channel = send(8, 20)
    clean = np.mean(np.abs(run(frames).tapped.channel - channel)[:, -10:] ** 2)
    for _, _, seen in frames:
        seen.received[10:13] += complex_noise(np.random.default_rng(1), seen.received[10:13].shape, 1000)
    assert np.mean(np.abs(run(frames).tapped.channel - channel)[:, -10:] ** 2) < 2 * clean


@pytest.mark.parametrize(("doppler_hz", "length"), [(100, 8000), (1000, 1000)])
def test_it_follows_a_moving_channel(doppler_hz, length):
    frames, channel = send(8, 22, length=length, doppler_hz=doppler_hz)
    measured, reported = errors(frames, channel, doppler_hz=doppler_hz)
    assert measured[-1] < min(0.25, errors(frames, channel, doppler_hz=0)[0][-1] / 10)
    assert np.all((measured / 2 < reported) & (reported < measured * 2.5))
    assert lost(frames, "joint", doppler_hz=doppler_hz) == 0


@settings(max_examples=8)
@given(seeds, modes, st.integers(1, 8))
def test_under_doppler_too_a_lane_does_not_depend_on_its_neighbours(seed, mode, antennas):
    rng = np.random.default_rng(seed)
    frames = [observe(rng, mode, 120, snr_db, max(antennas, mode.streams)) for snr_db in (5, 15, 30)]
    together = run(frames, iterations=3, doppler_hz=300).tapped
    for lane, frame in enumerate(frames):
        assert_is_its_lane(run([frame], iterations=3, doppler_hz=300).tapped, together, lane, mode.tones)


@pytest.mark.parametrize("estimator", ["joint", "preamble-smoothed"])
@settings(max_examples=60)
@given(
    seed=seeds,
    mode=modes,
    length=st.sampled_from([1, 40, 300]),
    snr_db=st.sampled_from([-10, 10, 60, 100]),
    antennas=st.integers(1, 8),
    dead=st.integers(0, 8),
    iterations=st.sampled_from([1, 2, 7]),
    lag=st.sampled_from([1, 2, 5, 100]),
    timing=st.sampled_from(["lockstep", "free"]),
    doppler_hz=st.sampled_from([None, 0, 1e-9, 200, 50_000]),
)
def test_any_frame_and_setting_gives_sound_estimates(
    estimator, seed, mode, length, snr_db, antennas, dead, iterations, lag, timing, doppler_hz
):
    psdu, _, seen = frame = observe(np.random.default_rng(seed), mode, length, snr_db, antennas)
    seen.received[:, :dead] = seen.channel[:dead] = 0
    outcome = run([frame], estimator, iterations=iterations, lag=lag, timing=timing, doppler_hz=doppler_hz)
    assert all(np.isfinite(array).all() for array in outcome.tapped)
    assert (outcome.tapped.noise >= 1).all()
    if snr_db >= 60 and antennas - dead >= mode.streams and (doppler_hz or 0) < 1:
        assert outcome.psdus == (psdu,)


@pytest.mark.parametrize("snr_db", [30, 100])
def test_the_error_keeps_falling_over_the_longest_frames(snr_db):
    frames, channel = send(1, snr_db, length=34_000)
    outcome = run(frames, iterations=2)
    assert outcome.psdus == (frames[0][0],)
    assert np.mean(np.abs(outcome.tapped.channel - channel)[:, -100:] ** 2) < (
        1 / len(channel) if snr_db < 60 else 0.05
    )
