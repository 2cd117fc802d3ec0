"""Song's estimator, EM-DD, SOVA and whole-packet iteration, each against a plain version."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.codes.bcc.sova import SovaDecoder
from streamrx.stages.estimators.base import Estimate, Feedback, Setting
from streamrx.stages.estimators.em_dd import EmDdEstimator
from streamrx.stages.estimators.song import SongEstimator
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.turbo.in_memory import run_batch
from tests.stages.synthetic import batch_of, observe, run_whole_frame

seeds = st.integers(0, 2**32 - 1)
TONES, ANTENNAS = 52, 2


def one_pass(rng, streams, symbols, doubt):
    """A preamble estimate, its setting, and feedback on every symbol."""
    shape = (ANTENNAS, streams, TONES)
    preamble = Estimate(
        complex_noise(rng, shape), np.full(shape, 0.5, np.float32), np.ones(shape[::2], np.float32)
    )
    feedback = [
        Feedback(
            1,
            symbol,
            complex_noise(rng, shape[::2]),
            complex_noise(rng, shape[1:]),
            doubt * rng.random(shape[1:], np.float32),
        )
        for symbol in range(symbols)
    ]
    return preamble, Setting(ht_format(8 * streams - 8), symbols, 2, (True,), 0.0, 0.0), feedback


@settings(max_examples=10)
@given(seeds, st.integers(1, 4))
def test_song_is_a_plain_kalman_filter_that_restarts_on_each_pass(seed, streams):
    rng = np.random.default_rng(seed)
    preamble, setting, feedback = one_pass(rng, streams, 6, doubt=1)
    song = SongEstimator(preamble, setting)
    song.update(one_pass(rng, streams, 6, doubt=1)[2])
    song.update(feedback)
    for r, k in np.ndindex(ANTENNAS, 3):
        h, p = preamble.channel[r, :, k].astype(complex), 0.5 * np.eye(streams)
        for row in feedback:
            s, q = row.mean[:, k], row.variance[:, k] @ (np.diag(p).real + np.abs(h) ** 2)
            gain = p @ s.conj() / (s @ p @ s.conj() + q + 1)
            h, p = h + gain * (row.received[r, k] - s @ h), p - np.outer(gain, s) @ p
        np.testing.assert_allclose(song.estimate(0).channel[r, :, k], h, atol=1e-4)


@settings(max_examples=10)
@given(seeds, st.integers(1, 4))
def test_em_dd_blends_least_squares_with_the_preamble_and_takes_the_residual_as_noise(seed, streams):
    preamble, setting, feedback = one_pass(np.random.default_rng(seed), streams, 8, doubt=0)
    em = EmDdEstimator(preamble, setting)
    em.update(feedback)
    residuals = []
    for r, k in np.ndindex(ANTENNAS, TONES):
        s = np.array([row.mean[:, k] for row in feedback], complex)
        z = np.array([row.received[r, k] for row in feedback])
        trust = s.conj().T @ s
        blend = trust @ np.linalg.lstsq(s, z)[0] + 2 * preamble.channel[r, :, k]
        h = np.linalg.solve(trust + 2 * np.eye(streams), blend)
        np.testing.assert_allclose(em.estimate(0).channel[r, :, k], h, atol=1e-4)
        residuals.append(np.abs(z - s @ h) ** 2)
    np.testing.assert_allclose(em.estimate(0).noise, np.mean(residuals), rtol=1e-4)


@pytest.mark.parametrize(("samples", "fits"), [(80, 2), (160, 4), (272, 8), (320, 8)])
def test_under_doppler_em_dd_makes_a_fit_for_every_16_us(samples, fits):
    preamble, setting, feedback = one_pass(np.random.default_rng(0), 1, 8, doubt=0)
    mode = replace(setting.mode, plan=replace(setting.mode.plan, guard=samples - 64))
    em = EmDdEstimator(preamble, replace(setting, mode=mode, doppler_hz=1000.0))
    em.update(feedback)
    assert len({em.estimate(symbol).channel.tobytes() for symbol in range(8)}) == fits


def plain_sova(llr):
    """Register exchange, as Hagenauer and Hoeher give it, from state zero to state zero."""
    labels = np.array([[(register & g).bit_count() % 2 for g in (0o133, 0o171)] for register in range(128)])
    metrics = np.r_[0.0, np.full(63, -1e9)]
    bits, sureness = np.zeros((64, 0, 2), int), np.zeros((64, 0, 2))
    states, before = np.arange(64), np.arange(128) % 64
    for pair in llr:
        totals = (metrics[before] + labels @ pair).reshape(64, 2)
        paths = np.concatenate([bits[before], labels[:, None]], axis=1)
        winner = 2 * states + (totals[:, 1] > totals[:, 0])
        margin = np.abs(totals[:, 1] - totals[:, 0])[:, None, None]
        sureness = np.concatenate([sureness[before[winner]], np.full((64, 1, 2), 128.0)], axis=1)
        sureness = np.where(paths[winner] != paths[winner ^ 1], np.minimum(sureness, margin), sureness)
        metrics, bits = totals.max(1), paths[winner]
    return (2 * bits[0] - 1) * sureness[0] - llr


@settings(max_examples=15)
@given(seeds, st.sampled_from([1, 4, 15]))
def test_sova_equals_register_exchange(seed, spread):
    llr = np.round(4 * np.random.default_rng(seed).normal(-0.7 * spread, spread, (80, 2))).clip(-256, 256) / 4
    given = llr[None].astype(np.float32), np.zeros((1, 64), np.float32), np.int32([80])
    np.testing.assert_allclose(
        SovaDecoder(1).decode(*given)[0][0], SovaDecoder.scale * plain_sova(llr), rtol=1e-6
    )


@pytest.mark.parametrize(
    "receiver", [Receiver(estimator="preamble"), Receiver(estimator="preamble", llr_bits=4)]
)
def test_on_a_frame_of_one_symbol_whole_packet_iteration_is_the_pipeline(receiver):
    rng = np.random.default_rng(0)
    batch = batch_of([observe(rng, ht_format(11), 20, 9, 2) for _ in range(8)], tapped=True)
    llrs = []
    psdus = run_whole_frame(
        design_of(receiver), batch, lambda each: llrs.extend([each.demapped, each.decoded])
    )
    outcome = run_batch(design_of(receiver), batch)
    assert psdus == outcome.psdus
    np.testing.assert_array_equal(llrs, outcome.tapped.llr)
