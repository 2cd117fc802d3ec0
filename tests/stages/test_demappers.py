import itertools
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.constellation import constellation, modulate
from streamrx.stages.demappers.a_posteriori import MapDemapper, MaxLogDemapper
from streamrx.stages.demappers.base import updated_noise
from streamrx.stages.demappers.mmse import MmseDemapper, demap_frame
from streamrx.stages.demappers.nearby import NearbyDemapper
from streamrx.stages.llr import Quantiser, soft_symbols
from streamrx.stages.phy.ht import ht_format

CELLS = 19
seeds = st.integers(0, 2**32 - 1)


class Mode(NamedTuple):
    """All that these tests need of a format, so that they can go beyond those that exist."""

    streams: int
    bits_per_point: int


modes = st.builds(Mode, st.integers(1, 4), st.sampled_from([1, 2, 4, 6, 8, 10]))


def labels(bits):
    return np.array(list(itertools.product((0, 1), repeat=bits)))


def draw(seed, mode, antennas, gain=3.0, prior_spread=3.0):
    rng = np.random.default_rng(seed)
    channel = complex_noise(rng, (antennas, mode.streams, CELLS), gain**2)
    points = rng.choice(constellation(mode.bits_per_point), (mode.streams, CELLS))
    received = (channel * points).sum(1) + complex_noise(rng, (antennas, CELLS))
    noise = rng.uniform(0.5, 2, (antennas, CELLS)).astype(np.float32)
    prior = rng.normal(0, prior_spread, (mode.streams, mode.bits_per_point, CELLS)).astype(np.float32)
    return received, channel, noise, prior


def brute_force(received, channel, noise, prior, either):
    streams, bits, cells = prior.shape
    words, errors, scores = labels(bits), received.astype(complex), np.zeros(cells)
    for stream in range(streams):  # Each adds an axis, of its labels.
        errors = errors[..., None, :, :] - constellation(bits)[:, None, None] * channel[:, stream]
        scores = scores[..., None, :] + words @ prior[stream]
    scores -= (np.abs(errors) ** 2 / noise).sum(-2)
    by_label = [
        either.reduce(np.moveaxis(scores, s, -2).reshape(-1, 1 << bits, cells)) for s in range(streams)
    ]
    posterior = [
        [either.reduce(s[bit == 1]) - either.reduce(s[bit == 0]) for bit in words.T] for s in by_label
    ]
    return np.clip(np.array(posterior) - prior, -64, 64)


def plain_moments(prior):
    bits = prior.shape[1]
    weights = np.exp(np.einsum("hb,sbk->hsk", labels(bits) - 0.5, prior.astype(float)))
    weights /= weights.sum(0)
    points = constellation(bits)[:, None, None]
    mean = (weights * points).sum(0)
    return mean, (weights * np.abs(points - mean) ** 2).sum(0)


def plain_mmse(received, channel, noise, prior):
    """For each stream: cancel the others, whiten what is left of them, and demap alone."""
    mean, variance = plain_moments(prior)
    extrinsic = np.empty(prior.shape)
    for stream, cell in np.ndindex(mean.shape):
        others = np.arange(len(mean)) != stream
        h, rest = channel[:, stream, cell].astype(complex), channel[:, others, cell].astype(complex)
        covariance = rest * variance[others, cell] @ rest.conj().T + np.diag(noise[:, cell])
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        cancelled = received[:, cell] - rest @ mean[others, cell]
        own_prior = prior[None, stream, :, cell, None]
        alone = (whiten @ cancelled)[:, None], (whiten @ h)[:, None, None], 1.0, own_prior
        extrinsic[stream, :, cell] = brute_force(*alone, np.maximum).ravel()
    return extrinsic


@pytest.mark.parametrize(("bits", "mean_square"), [(2, 2), (4, 10), (6, 42), (8, 170), (10, 682)])
def test_every_label_is_sent_as_its_gray_point(bits, mean_square):
    words = labels(bits).astype(np.uint8)
    ranks = (
        np.bitwise_xor.accumulate(words.reshape(-1, 2, bits // 2), axis=2) @ 2 ** np.arange(bits // 2)[::-1]
    )
    expected = (2 * ranks - (2 ** (bits // 2) - 1)) @ [1, 1j] / np.sqrt(mean_square)
    np.testing.assert_allclose(modulate(words.T), expected, atol=1e-6)


@pytest.mark.parametrize("mcs", [0, 1, 3, 5, 8, 9, 11, 13, 16, 17, 19, 24, 25])
@pytest.mark.parametrize(("demapper", "either"), [(MaxLogDemapper, np.maximum), (MapDemapper, np.logaddexp)])
@settings(max_examples=3)
@given(seed=seeds, antennas=st.integers(1, 8))
def test_map_demappers_equal_brute_force(mcs, demapper, either, seed, antennas):
    inputs = draw(seed, ht_format(mcs), antennas)
    np.testing.assert_allclose(
        demapper(ht_format(mcs)).demap(*inputs), brute_force(*inputs, either), atol=2e-3
    )


@pytest.mark.parametrize("mode", [Mode(1, 8), Mode(2, 8), Mode(1, 10), Mode(2, 10)], ids=str)
@pytest.mark.parametrize(("demapper", "either"), [(MaxLogDemapper, np.maximum), (MapDemapper, np.logaddexp)])
def test_map_demappers_equal_brute_force_on_dense_constellations(mode, demapper, either):
    inputs, cells = draw(0, mode, 2, gain=30.0), [0, CELLS - 1]
    expected = brute_force(*(each[..., cells] for each in inputs), either)
    np.testing.assert_allclose(demapper(mode).demap(*inputs)[..., cells], expected, atol=5e-3)


@pytest.mark.parametrize("streams", [1, 2, 4])
def test_1024_qam_comes_back_whole_through_mmse_and_a_link_of_six_bits(streams):
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, (streams, 10, 256), np.uint8)
    channel, noise = (
        complex_noise(rng, (streams + 2, streams, 256), 1e5),
        np.ones((streams + 2, 256), np.float32),
    )
    received = (channel * modulate(bits)).sum(1) + complex_noise(rng, noise.shape)
    llr = MmseDemapper(Mode(streams, 10)).demap(received, channel, noise, np.zeros(bits.shape, np.float32))
    np.testing.assert_array_equal(Quantiser(6).rounded(llr) > 0, bits)


@given(seeds, modes, st.integers(0, 4), st.sampled_from([0.0, 3.0, 40.0]))
@example(0, Mode(2, 10), 0, 3.0)
def test_mmse_equals_cancelling_and_whitening(seed, mode, spare_antennas, prior_spread):
    inputs = draw(seed, mode, mode.streams + spare_antennas, prior_spread=prior_spread)
    np.testing.assert_allclose(MmseDemapper(mode).demap(*inputs), plain_mmse(*inputs), atol=0.02, rtol=2e-3)


@given(seeds, modes, st.sampled_from([0.0, 2.0, 30.0]))
@example(0, Mode(2, 10), 2.0)
def test_soft_symbols_and_updated_noise_follow_their_definitions(seed, mode, prior_spread):
    _, channel, noise, prior = draw(seed, mode, 3, prior_spread=prior_spread)
    mean, variance = plain_moments(prior)
    np.testing.assert_allclose(soft_symbols(prior), (mean, variance), atol=2e-5)
    errors = np.abs(channel)
    expected = noise + (errors * (np.abs(mean) ** 2 + variance)).sum(1)
    np.testing.assert_allclose(updated_noise(noise, errors, prior), expected, rtol=1e-4)


@pytest.mark.parametrize("demapper", [MaxLogDemapper, MapDemapper, MmseDemapper])
@pytest.mark.parametrize("gain", [0.0, 1e-9, 1e6, np.nan])
def test_degenerate_channels_give_finite_llrs(demapper, gain):
    received, channel, noise, prior = draw(0, ht_format(11), 2, gain)
    channel[:, 1] = channel[:, 0]
    assert np.all(np.abs(demapper(ht_format(11)).demap(received, channel, noise, prior)) <= 64)


@given(seeds, st.integers(2, 16))
def test_the_quantiser_rounds_to_its_grid_and_sends_no_spare_bits(seed, bits):
    llr = np.random.default_rng(seed).normal(0, 20, (1, 3, CELLS)).astype(np.float32)
    quantiser = Quantiser(bits)
    limit = min(64, 2 ** (bits / 2 + 1))
    step = limit / (2 ** (bits - 1) - 1)
    size = -(-llr.size * bits // 8)
    wire, back = np.full(size + 1, 0xAB, np.uint8), np.empty(llr.size, np.float32)
    quantiser.pack(llr.ravel(), wire)
    assert wire[size] == 0xAB
    quantiser.unpack(wire[:size], back)
    expected = np.round(np.clip(llr.astype(float), -limit, limit) / step) * step
    np.testing.assert_allclose(back, expected.ravel(), rtol=1e-6)


@given(seeds, modes, st.integers(0, 2))
@example(0, Mode(1, 10), 0)
@example(0, Mode(2, 10), 0)
def test_one_filter_for_a_whole_frame_gives_each_symbols_own_llrs(seed, mode, spare):
    first, channel, noise, prior = draw(seed, mode, mode.streams + spare)
    received, no_prior = np.array([first, -1j * first, 0.5 * first]), np.zeros_like(prior)
    together = np.split(demap_frame(received, channel, noise, mode.bits_per_point), 3, axis=2)
    for symbol, llr in zip(received, together, strict=True):
        np.testing.assert_allclose(llr, MmseDemapper(mode).demap(symbol, channel, noise, no_prior), atol=0.01)
        if mode.streams == 1:
            np.testing.assert_allclose(
                llr, brute_force(symbol, channel, noise, no_prior, np.maximum), atol=0.01
            )


@pytest.mark.parametrize("bits", [8, 10])
@pytest.mark.parametrize("prior_spread", [0.0, 3.0])
def test_searching_nearby_gives_max_logs_answer_wherever_that_is_in_doubt(bits, prior_spread):
    mode = Mode(2, bits)
    inputs = draw(1, mode, 3, gain=2 ** (bits / 2 - 1), prior_spread=prior_spread)
    expected = np.concatenate(
        [brute_force(*(each[..., n : n + 1] for each in inputs), np.maximum) for n in range(6)], axis=2
    )
    found, prior = NearbyDemapper(mode).demap(*inputs)[..., :6], inputs[3][..., :6]
    is_doubtful = np.abs(expected + prior) < 4
    assert is_doubtful.sum() > 15
    errors = np.abs(found - expected)[is_doubtful]
    assert np.quantile(errors, 0.9) < 0.02  # The others are decided by a level beyond its window.
    assert errors.max() < 0.5
    assert ((found + prior) * (expected + prior) > 0)[~is_doubtful].all()


@given(seed=seeds, mode=modes, gain=st.sampled_from([0.0, 1e-3, 30.0, 3e3]))
def test_searching_nearby_takes_any_format_and_channel(seed, mode, gain):
    received, channel, noise, prior = draw(seed, mode, 1 + seed % 3, gain)
    assert np.abs(NearbyDemapper(mode).demap(received, channel, noise, prior)).max() <= 64


@given(seed=seeds, bits=st.sampled_from([8, 10]))
def test_a_cell_searched_nearby_does_not_depend_on_the_cells_beside_it(seed, bits):
    inputs, demapper = (
        draw(seed, Mode(2, bits), 2, gain=2 ** (bits / 2), prior_spread=1.0),
        NearbyDemapper(Mode(2, bits)),
    )
    together = demapper.demap(*inputs)
    for cell in range(CELLS):
        copies = (each[..., [cell] * CELLS].copy() for each in inputs)
        np.testing.assert_array_equal(demapper.demap(*copies)[..., 0], together[..., cell])
