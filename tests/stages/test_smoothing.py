import tracemalloc
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.channel.multipath import DelayProfile, delay_profile
from streamrx.stages.estimators.base import Setting
from streamrx.stages.estimators.joint.mending import mend
from streamrx.stages.estimators.joint.smoothing import SPREADS, STEPS_PER_SAMPLE, Smoother, delay_shapes
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.ofdm import LEGACY_PLAN, TonePlan, ht_plan, legacy_plan

seeds = st.integers(0, 2**32 - 1)
MODE = ht_format(11)
LANES = 60


class Mode(NamedTuple):
    """All that these tests need of a format, so that they can go beyond those that exist."""

    plan: TonePlan
    streams: int = 1
    training: SimpleNamespace = SimpleNamespace(step=1)

    @property
    def data_tones(self):
        return self.plan.data_tones

    @property
    def tones(self):
        return len(self.data_tones)


def fine(bandwidth_mhz, tones):
    """With tones 78.125 kHz apart, as in 802.11ax. Every 67th is left out, as pilots are."""
    size = bandwidth_mhz * 64 // 5
    return Mode(
        replace(LEGACY_PLAN, fft_size=size, sample_rate=1e6 * bandwidth_mhz, data_tones=tones[tones % 67 > 0])
    )


def paths(mode, profile):
    """(taps, tones): each tap's spectrum at its mean amplitude."""
    turns = np.outer(profile.delays_ns, mode.data_tones) * 1e-9 * mode.plan.sample_rate / mode.plan.fft_size
    return np.exp(-2j * np.pi * turns) * np.sqrt(profile.powers)[:, None]


def draw(rng, profile, snr_db, mode=MODE, lanes=LANES):
    """Two antennas' channels, with any delay on each stream of each lane."""
    taps = complex_noise(rng, (2, mode.streams, lanes, len(profile.powers)))
    delays = np.exp(2j * np.pi * rng.random((mode.streams, lanes, 1)) * mode.data_tones)
    return (taps @ paths(mode, profile) * delays).reshape(2, mode.streams, -1) * 10 ** (snr_db / 20)


def measure(rng, channel, variance=1.0):
    variance = np.ascontiguousarray(np.broadcast_to(variance, channel.shape), np.float32)
    return (channel + complex_noise(rng, channel.shape) * np.sqrt(variance)).astype(np.complex64), variance


def smoother_of(measured, variance, mode=MODE, advised=True):
    lanes = measured.shape[-1] // mode.tones
    return Smoother(measured, variance, Setting(mode, 1, 1, (advised,) * lanes, 2.5, 0.0))


def errors_of(rng, channel, variance=1.0, mode=MODE):
    """The measured and the reported error, over the error before smoothing."""
    given = measure(rng, channel, variance)
    result = smoother_of(*given, mode).smooth(*given)
    return np.mean(np.abs(result.channel - channel) ** 2 / variance), np.mean(result.variance / variance)


def model_covariance(mode, link, error, spread, delay, doubt):
    """Of the link itself, from whole matrices."""
    phases = np.exp(-2j * np.pi * mode.data_tones * delay / STEPS_PER_SAMPLE / mode.plan.fft_size)
    level = max(np.mean(np.abs(link) ** 2) - error, error / mode.tones)
    # The Fourier transform of a decay convolved with a rise that is five times as steep.
    hertz = np.subtract.outer(mode.data_tones, mode.data_tones) * mode.plan.sample_rate / mode.plan.fft_size
    turn = 2j * np.pi * hertz * SPREADS[spread]
    smooth = level / (1 + turn) / (1 - turn / 5) * np.outer(phases, phases.conj())
    whitener = error * np.linalg.inv(smooth + error * np.eye(mode.tones))
    weights = np.trace(whitener @ whitener).real
    excess = np.sum(np.abs(whitener @ link) ** 2) - error * np.trace(whitener).real
    roughness = max(excess, 0) / weights * max(1 - weights * (doubt * error / excess) ** 2, 0)
    return smooth + roughness * np.eye(mode.tones)


@settings(max_examples=12)
@given(seeds, st.sampled_from([MODE, legacy_format(6)]), st.floats(-5, 30), st.booleans())
@example(0, fine(20, np.arange(-121, -96)), 20, True)
@example(0, fine(160, np.arange(900, 1006)), 20, False)
def test_the_result_is_the_wiener_filter_of_the_profile(seed, mode, snr_db, advised):
    rng = np.random.default_rng(seed)
    channel = draw(rng, delay_profile("tgn-d"), snr_db, mode, lanes=2)
    measured, variance = measure(rng, channel, rng.uniform(0.5, 1.5, channel.shape))
    smoother = smoother_of(measured, variance, mode, advised)
    result = smoother.smooth(measured, variance)
    for antenna, stream, lane in np.ndindex(2, mode.streams, 2):
        place = antenna, stream, slice(lane * mode.tones, (lane + 1) * mode.tones)
        link, error = measured[place].astype(complex), variance[place].mean(dtype=float)
        prior = model_covariance(mode, link, error, *smoother.profiles[lane, stream], advised)
        wiener = prior @ np.linalg.inv(prior + error * np.eye(mode.tones))
        share = np.diag(wiener).real
        np.testing.assert_allclose(result.channel[place], wiener @ link, atol=5e-3)
        np.testing.assert_allclose(result.own_share[place], share, atol=2e-3)
        expected = share * error + share**2 * (variance[place] - error)
        np.testing.assert_allclose(result.variance[place], expected, atol=3e-3)


@pytest.mark.parametrize(
    "mode",
    [Mode(ht_plan(80)), Mode(ht_plan(160)), Mode(legacy_plan(160)), fine(40, np.r_[-244:-2, 3:245])],
    ids=["80", "160", "duplicate", "fine 40"],
)
@pytest.mark.parametrize("name", ["awgn", "tgn-b", "tgn-d"])
def test_bands_lose_under_a_twentieth_of_a_db_to_one_filter_over_all_tones(mode, name):
    rng = np.random.default_rng(0)
    channel = draw(rng, delay_profile(name), 20, mode, lanes=2)
    measured, variance = measure(rng, channel)
    smoother = smoother_of(measured, variance, mode)
    whole = np.empty_like(channel)
    for antenna, lane in np.ndindex(2, 2):
        place = antenna, 0, slice(lane * mode.tones, (lane + 1) * mode.tones)
        prior = model_covariance(mode, measured[place], 1.0, *smoother.profiles[lane, 0], 1)
        whole[place] = prior @ np.linalg.solve(prior + np.eye(mode.tones), measured[place])
    banded = smoother.smooth(measured, variance).channel
    noise, least = (1 + np.mean(np.abs(each - channel) ** 2) for each in (banded, whole))
    assert 10 * np.log10(noise / least) < 0.05


@pytest.mark.parametrize("mode", [Mode(ht_plan(20)), Mode(ht_plan(80)), fine(20, np.r_[-122:-1, 2:123])])
@pytest.mark.parametrize("decay_ns", [25, 100])
def test_it_learns_the_decay_in_seconds_at_any_spacing(mode, decay_ns):
    rng, delays = np.random.default_rng(0), np.arange(0, 10, 0.1)
    profile = DelayProfile("dense", tuple(decay_ns * delays), tuple(np.exp(-delays) / np.exp(-delays).sum()))
    spreads = smoother_of(*measure(rng, draw(rng, profile, 20, mode)), mode).profiles[..., 0]
    assert np.median(SPREADS[spreads]) == pytest.approx(decay_ns * 1e-9, rel=0.35)


def test_two_thousand_tones_are_smoothed_in_little_memory():
    rng, half, profile = np.random.default_rng(0), np.r_[-500:-2, 3:501], delay_profile("tgn-b")
    plan = fine(80, half).plan
    mode = Mode(
        replace(
            plan,
            fft_size=2048,
            sample_rate=160e6,
            data_tones=np.r_[plan.data_tones - 512, plan.data_tones + 512],
        )
    )
    channel = draw(rng, profile, 20, mode, lanes=4)
    errors_of(rng, draw(rng, profile, 20))  # So that no compiling is counted.
    delay_shapes.cache_clear()
    tracemalloc.start()
    try:
        error, reported = errors_of(rng, channel, mode=mode)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert error < 0.03
    assert reported == pytest.approx(error, rel=0.3)
    # That is three matrices of tones by tones, where a filter over all of them needs two for each spread.
    assert peak < 3 * 8 * mode.tones**2


@settings(max_examples=12)
@given(seeds, st.floats(0, 30))
def test_no_neighbouring_profile_is_likelier_than_the_one_learned(seed, snr_db):
    rng, mode = np.random.default_rng(seed), ht_format(3)
    measured, variance = measure(rng, draw(rng, delay_profile("exponential"), snr_db, mode, lanes=1))

    def surprise(spread, delay):
        total = 0
        for link in measured[:, 0].astype(complex):
            covariance = model_covariance(mode, link, 1.0, spread, delay, 1) + np.eye(mode.tones)
            total += np.linalg.slogdet(covariance)[1] + np.vdot(link, np.linalg.solve(covariance, link)).real
        return total

    spread, delay = smoother_of(measured, variance, mode).profiles[0, 0]
    wider, narrower = min(spread + 1, len(SPREADS) - 1), max(spread - 1, 0)
    neighbours = [(wider, delay), (narrower, delay), (spread, delay + 1), (spread, delay - 1)]
    assert surprise(spread, delay) < min(surprise(*neighbour) for neighbour in neighbours) + 0.01


@pytest.mark.parametrize("name", ["exponential", "exponential:200", "tgn-b", "tgn-d", "tgn-e"])
@pytest.mark.parametrize("snr_db", [3, 12, 25])
def test_it_nears_the_filter_that_knows_the_profile_and_reports_its_error(name, snr_db):
    rng, profile = np.random.default_rng(0), delay_profile(name)
    strengths = np.linalg.svd(paths(MODE, profile), compute_uv=False) ** 2 * 10 ** (snr_db / 10)
    bound = np.sum(strengths / (strengths + 1)) / MODE.tones
    error, reported = errors_of(rng, draw(rng, profile, snr_db))
    assert bound * 0.9 < error < bound * 1.45
    assert reported == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("snr_db", [0, 15, 40, 70, 100])
@pytest.mark.parametrize("fault", ["unrelated phases", "one jump", "late echo", "faint roughness"])
def test_smoothing_does_no_harm_where_the_channel_is_not_smooth(fault, snr_db):
    rng = np.random.default_rng(0)
    channel = draw(rng, delay_profile("exponential"), snr_db)
    if fault == "unrelated phases":
        channel *= np.exp(2j * np.pi * rng.random(channel.shape))
    elif fault == "one jump":
        channel *= np.tile(np.sign(MODE.data_tones - 10.5), LANES)
    elif fault == "late echo":
        channel = draw(rng, DelayProfile("echo", (0, 1510), (0.999, 0.001)), snr_db)
    else:
        channel *= 1 + complex_noise(rng, channel.shape, 1e-4)
    error, reported = errors_of(rng, channel)
    assert error < 1.03
    assert reported == pytest.approx(error, rel=0.25)


def test_bands_too_pass_a_channel_that_is_not_smooth():
    rng, mode = np.random.default_rng(0), Mode(ht_plan(80))
    channel = draw(rng, delay_profile("tgn-b"), 40, mode, lanes=16)
    error, reported = errors_of(rng, channel * np.tile(np.sign(mode.data_tones - 100.5), 16), mode=mode)
    assert error < 1.03
    assert reported == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("strength_db", [10, 20, 30])
def test_a_narrowband_interferer_does_not_spoil_the_other_tones(strength_db):
    rng = np.random.default_rng(0)
    channel = draw(rng, delay_profile("exponential"), 15)
    leakage = np.sinc(MODE.data_tones - rng.uniform(-28, 28, (LANES, 1))).ravel() ** 2
    clean, _ = errors_of(rng, channel)
    disturbed, _ = errors_of(rng, channel, 1 + 10 ** (strength_db / 10) * leakage)
    assert disturbed < 1.2 * clean


@given(seeds, st.integers(0, MODE.tones - 1))
def test_mending_blends_a_noisy_tone_with_each_neighbour_and_leaves_the_rest(seed, noisy):
    rng, tones = np.random.default_rng(seed), MODE.data_tones
    channel = draw(rng, delay_profile("exponential"), 15, ht_format(0), lanes=1)
    measured, variance = measure(rng, channel, np.where(np.arange(MODE.tones) == noisy, 100.0, 1.0))
    result = mend(measured, variance, tones.astype(np.int32))

    link, errors = measured[0, 0].astype(complex), variance[0, 0].astype(float)
    pairs = np.array([k for k in np.flatnonzero(np.diff(tones) == 1) if noisy not in (k, k + 1)])
    energy = np.mean(np.abs(link[[pairs, pairs + 1]]) ** 2)
    factor = np.mean(link[pairs + 1] * link[pairs].conj()) / energy
    limit = 4 / np.mean(1 / errors)
    for neighbour, step in ((noisy - 1, factor), (noisy + 1, factor.conj())):
        if 0 <= neighbour < MODE.tones and errors[noisy] > limit:
            gap = abs(tones[noisy] - tones[neighbour])
            weights = 1 / np.array([errors[noisy], 1 + energy * (1 - abs(factor) ** 2) * gap**2])
            link[noisy] = np.average([link[noisy], link[neighbour] * step**gap], weights=weights)
            errors[noisy] = 1 / weights.sum()
    np.testing.assert_allclose(result.channel[0, 0], link, atol=1e-4)
    np.testing.assert_allclose(result.variance[0, 0], errors, rtol=1e-4)
    np.testing.assert_allclose(result.own_share[0, 0], errors / variance[0, 0], rtol=1e-4)
