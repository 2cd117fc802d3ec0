"""Spare antennas against an interferer that strikes a data field, or is there before the frame."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import streamrx
from streamrx.stages.channel.impairments import complex_noise, with_clock_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.frontend.front_end import FrontEnd
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.nulling.standing import WhitenedHistory, whitening_of
from streamrx.stages.frontend.nulling.watch import STEP, InterferenceWatch
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from tests.air import acquire, faded, fingerprint, good_frames, made, noisy, resampled, scene
from tests.interference import KINDS, START, SUBFRAMES, Link, Trial, bursts_of, noise, without_nulling

SEEDS = range(4)
STANDING = Link(symbols=40)
STRUCK = replace(STANDING, span=(1500, 1700))
each_way = pytest.mark.parametrize("link", [STRUCK, STANDING], ids=["strike", "standing"])


def shares(link, change=lambda trial: trial.samples, seeds=SEEDS):
    """Of the subframes sent, those that come out without nulling and with it."""
    trials = [Trial(link, seed) for seed in seeds]

    def share():
        return np.mean([trial.saved(bursts_of(change(trial))) for trial in trials]) / SUBFRAMES

    with without_nulling():
        before = share()
    return before, share()


@each_way
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("profile", ["exponential:0", "exponential"])
def test_a_spare_antenna_saves_the_subframes(link, kind, profile):
    before, after = shares(replace(link, kind=kind, interferer_profile=profile))
    assert before < 0.65
    assert after >= 0.85


@each_way
@pytest.mark.parametrize(
    "changes",
    [
        {"mcs": 0, "snr_db": 12},
        {"mcs": 7, "snr_db": 33},
        {"mcs": 11, "antennas": 3},
        {"mcs": 11, "antennas": 4, "interferers": 2},
        {"mcs": 1, "doppler_hz": 100},
        {"mcs": 3, "short_gi": True},
    ],
    ids=str,
)
def test_other_links(link, changes):
    before, after = shares(replace(link, **changes))
    assert before < 0.65
    assert after >= 0.85


@each_way
def test_dead_and_unequal_antennas_do_not_hinder_it(link):
    def change(trial):
        return np.insert(trial.samples * np.float32([[1e-20], [1e15]]), 0, 3, axis=0)

    assert shares(link, change)[1] >= 0.85


@each_way
def test_the_turbo_receiver_gains_too(link):
    trials = [Trial(replace(link, kind="ofdm", snr_db=22), seed) for seed in SEEDS]
    frames = streamrx.decode(scene(*(trial.samples for trial in trials)), processes=1)
    found = [any(mpdu in frame.psdu for frame in frames) for trial in trials for mpdu in trial.mpdus]
    assert np.mean(found) >= 0.85


def test_the_track_holds_through_a_long_strike():
    def with_restless_sender(trial):
        steps = np.random.default_rng(0).normal(0, np.sqrt(3e-4 / 80), trial.quiet.shape[1])
        sent = with_clock_offset((trial.quiet * np.exp(1j * steps.cumsum())).astype(np.complex64), 40)
        return sent + trial.interference[:, : sent.shape[1]]

    before, after = shares(Link(mcs=3, symbols=300, span=(3000, 19_000)), with_restless_sender, range(2))
    assert before <= 0.2
    assert after >= 0.9


def test_the_noise_that_is_left_is_reported():
    ratios = []
    for seed in SEEDS:
        trial = Trial(replace(STRUCK, interferer_profile="exponential:0"), seed)
        (seen,), (quiet,) = (
            [each.observations[0] for each in bursts_of(x)] for x in (trial.samples, trial.quiet)
        )
        channel, struck = seen.channel[:, 0], slice(12, 30)
        errors = (channel.conj() * (seen.received - quiet.received)[struck]).sum(axis=1)
        # Both hold the antennas' own noise along the channel, which is one.
        added = np.abs(errors) ** 2 / (np.abs(channel) ** 2).sum(axis=0)
        ratios.append(np.mean((added + 1) / seen.noise_scale[struck, 0]))
    assert 0.6 < np.mean(ratios) < 1.5


@pytest.mark.parametrize("kind", KINDS)
def test_frames_a_sifs_apart_under_one_interferer(kind):
    frames = [
        made(*each, seed) for seed in range(4) for each in ((ht_format(3), 400), (legacy_format(12), 14))
    ]
    samples = faded(scene(1500, *(part for frame, _ in frames for part in (frame, 320))), 2)
    other = faded(KINDS[kind](samples.shape[1], np.random.default_rng(0)), 2, seed=1)
    samples = noisy(samples + 2 * other[:, : samples.shape[1]], 25)
    for rate in (20e6, 25e6):
        bursts, statistics = acquire(resampled(samples, rate), sample_rate=rate)
        assert {psdu for _, psdu in good_frames(bursts)} >= {psdu for _, psdu in frames}
        assert statistics.dead_antennas == ()


def test_two_frames_that_overlap_both_decode():
    (first, first_psdu), (second, second_psdu) = made(ht_format(1), 600), made(ht_format(1), 500, seed=1)
    for seed in SEEDS:
        parts = scene(500, first, 3000), scene(2500, second, 1000 + first.shape[1] - second.shape[1])
        samples = noisy(faded(parts[0], 2, seed) + faded(parts[1], 2, seed + 10), 25, seed)
        assert [psdu for _, psdu in good_frames(bursts_of(samples))] == [first_psdu, second_psdu]


@each_way
@pytest.mark.parametrize(
    "changes",
    [
        {"interferer_profile": None, "level_db": -14},
        {"interferer_profile": None, "level_db": 10},
        {"interferers": 3, "level_db": -15},
        {"mcs": 7, "snr_db": 28, "short_gi": True, "level_db": -24},
        {"mcs": 11, "level_db": -15},
    ],
    ids=str,
)
def test_it_does_no_harm_where_it_has_little_to_gain(link, changes):
    before, after = shares(replace(link, **changes), seeds=range(6))
    assert after >= before


def traffic(mcs, antennas, distortion_db=-99.0, doppler_hz=0.0):
    rng, parts = np.random.default_rng(mcs), []
    for seed in range(12):
        frame, _ = made(ht_format(mcs), 600, seed)
        frame = frame + complex_noise(rng, frame.shape, 10 ** (distortion_db / 10))
        channel = Multipath(delay_profile("exponential"), antennas, len(frame), rng, doppler_hz)
        parts += [int(rng.integers(1, 700)), channel.apply(frame)]
    return scene(*parts, 100)


CLEAN = {
    "one stream": lambda: noisy(traffic(4, 2), 25),
    "two streams": lambda: noisy(traffic(11, 4), 30),
    "weak": lambda: noisy(traffic(0, 2), 3),
    "noiseless": lambda: traffic(7, 3),
    "distorted": lambda: noisy(traffic(4, 2, distortion_db=-22), 50),
    "moving": lambda: noisy(traffic(3, 2, doppler_hz=200), 30),
    "identical": lambda: noisy(traffic(4, 1), 25).repeat(2, axis=0),
    "dead": lambda: np.insert(noisy(traffic(4, 2), 25), 1, 0, axis=0),
    "unequal": lambda: noisy(traffic(4, 2), 25) * np.float32([[1e-20], [1e15]]),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_frames_pass_untouched(name):
    samples = CLEAN[name]()
    with without_nulling():
        expected = bursts_of(samples)
    assert len(expected) == 12
    assert fingerprint(bursts_of(samples)) == fingerprint(expected)


@pytest.mark.parametrize("kind", ["noise", "gfsk"])
def test_interferers_alone_give_no_frame(kind):
    rng = np.random.default_rng(0)
    bursts = scene(*(part for _ in range(40) for part in (1500, KINDS[kind](1000, rng))))
    assert bursts_of(noisy(faded(noise(bursts.shape[1], rng), 2) + faded(bursts, 2, seed=1), 25)) == []


@pytest.mark.parametrize("chunk", [1, 97, 1000])
def test_chunk_ends_change_no_bit(chunk):
    links = (
        replace(STRUCK, kind="ofdm"),
        replace(STANDING, kind="gfsk", symbols=70),
        replace(STANDING, span=(-900, 3000)),
    )
    samples = scene(*(Trial(link, 0).samples for link in links))[:, :-700]
    cuts = range(chunk, samples.shape[1], chunk)
    assert fingerprint(bursts_of(samples, cuts)) == fingerprint(bursts_of(samples))


@pytest.mark.parametrize("span", [(1500, 9000), None])
def test_symbols_are_final_and_the_burst_comes_with_its_last_sample(span):
    trial, front_end, shown = Trial(replace(STANDING, span=span), 0), FrontEnd(2), []
    end = START + trial.ppdu.samples
    for stop in range(end % 80, end, 80):
        assert front_end.push(trial.samples[:, max(stop - 80, 0) : stop]) == []
        if arriving := front_end.arriving():
            shown.append(arriving.burst.observations[0].received[: arriving.symbols].copy())
    (burst,) = front_end.push(trial.samples[:, end - 80 : end])
    assert len(shown[-1]) == trial.ppdu.symbols - 1
    assert all(np.array_equal(part, burst.observations[0].received[: len(part)]) for part in shown)


def history_of(samples):
    history = History(len(samples))
    at = history.extend(samples.shape[1], 0)
    history.samples[:, at : at + samples.shape[1]] = samples
    return history


@pytest.mark.parametrize("gap", [240, 320, 340])
@pytest.mark.parametrize("mcs", [4, 11])
def test_frames_a_sifs_apart_on_clean_air_call_for_no_filter(mcs, gap):
    frames = [faded(made(ht_format(mcs), 300, seed)[0], 2, seed) for seed in range(12)]
    samples = noisy(scene(1000, *(part for frame in frames for part in (frame, gap))), 35)
    with mock.patch("streamrx.stages.frontend.nulling.standing.whitening_of", wraps=whitening_of) as learner:
        assert len(bursts_of(samples)) == len(frames)
    learner.assert_not_called()


@pytest.mark.parametrize("stride", [50, 1000, 20_000])
def test_the_watch_notices_every_frame_under_an_interferer_but_those_that_it_skips(stride):
    frame = faded(made(ht_format(4), 300)[0], 2)
    samples = scene(*[1500, frame] * 4)
    other = faded(noise(samples.shape[1], np.random.default_rng(0)), 2, seed=1)
    samples = noisy(samples + other[:, : samples.shape[1]], 30)
    stops = (1500 + frame.shape[1]) * np.arange(1, 5)
    spans = np.column_stack([stops - frame.shape[1], stops])
    history, watch = history_of(samples), InterferenceWatch(2, 0)
    ends = range(stride, history.end + stride, stride)
    positions, since = np.concatenate([watch.look(history, spans[::2].copy(), end) for end in ends]).T
    np.testing.assert_allclose(positions, spans[1::2, 0], atol=STEP)
    np.testing.assert_allclose(since, spans[::2, 1], atol=STEP)


def test_the_filter_whitens_what_it_learned_from():
    rng = np.random.default_rng(0)
    samples = noisy(faded(noise(4000, rng), 3), 30)
    history = history_of(samples)
    taps = whitening_of(samples[:, :1000])
    view = WhitenedHistory(history, taps, 1000)
    view.catch_up()
    outputs = view.samples[:, 1000 - view.origin : 4000 - view.origin]
    expected = sum(taps[:, lag] @ samples[:, 1000 - lag : 4000 - lag] for lag in range(taps.shape[1]))
    assert np.allclose(outputs, expected, atol=1e-3)
    assert np.abs(np.cov(np.r_[outputs[:, 1:], outputs[:, :-1]]) - np.eye(6)).max() < 0.25
