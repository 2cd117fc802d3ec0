"""STBC: the standard's table, the system that demappers see, and what estimators and plug-ins are given."""

import itertools
import sys

import numpy as np
import pytest

import streamrx
from streamrx.extend import Estimator
from streamrx.stages.burst import Symbol
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.constellation import modulate
from streamrx.stages.demappers.a_posteriori import MapDemapper
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.estimators.base import Estimate
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.space_time import SpaceTimeCode
from streamrx.stages.turbo.chain import demap

CELLS = 16
REPORTS = []


def demapped(demapper, format, received, channel, noise, prior):
    """With the channel known exactly."""
    estimate = Estimate(channel, np.zeros(channel.shape, np.float32), noise)
    return demap(demapper, format, Symbol(received, None), estimate, prior)


def test_three_streams_become_four_as_the_standard_has_it():
    a, c, e, b, d, f = points = complex_noise(np.random.default_rng(0), (6, CELLS))
    np.testing.assert_array_equal(SpaceTimeCode(3, 1).sent(points), [a, -b.conj(), c, e, b, a.conj(), d, f])


@pytest.mark.parametrize(("mcs", "stbc"), [(0, 1), (3, 1), (9, 1), (9, 2), (16, 1)])
def test_the_map_demapper_gives_the_llrs_of_a_search_over_both_symbols(mcs, stbc):
    format, rng = ht_format(mcs, stbc=stbc), np.random.default_rng(mcs)
    antennas, shape = format.streams, (2 * format.streams, format.bits_per_point)
    channel = complex_noise(
        rng, (2 * antennas, format.space_time_streams, CELLS)
    )  # It may move within a pair.
    received, noise = complex_noise(rng, (2 * antennas, CELLS)), rng.uniform(1, 2, (2 * antennas, CELLS))
    prior = rng.normal(size=(*shape, CELLS)).astype(np.float32)

    bits = np.array(list(itertools.product((0, 1), repeat=np.prod(shape))), np.uint8).reshape(-1, *shape, 1)
    sent = format.space_time_code.sent(modulate(bits)).reshape(len(bits), 2, 1, -1, 1)
    heard = (channel.reshape(2, antennas, -1, CELLS) * sent).sum(axis=3).reshape(len(bits), -1, CELLS)
    weights = np.exp((bits * prior).sum(axis=(1, 2)) - (np.abs(received - heard) ** 2 / noise).sum(axis=1))
    expected = np.log((bits * weights[:, None, None]).sum(0) / ((1 - bits) * weights[:, None, None]).sum(0))

    demapper = MapDemapper(format.for_demappers)
    extrinsic = demapped(demapper, format, received, channel, noise.astype(np.float32), prior)
    np.testing.assert_allclose(extrinsic + prior, expected, atol=2e-3)


def test_one_antenna_gets_the_gain_of_both_paths():
    """For QPSK, an LLR is sqrt(8) times the part of the combined point, over the noise."""
    format, rng = ht_format(1, stbc=1), np.random.default_rng(1)
    (h0, h1), (y0, y1) = complex_noise(rng, (2, 2, CELLS))
    combined = np.array([h0.conj() * y0 + h1 * y1.conj(), h0.conj() * y1 - h1 * y0.conj()])
    inputs = np.array([y0, y1]), np.array([[h0, h1]] * 2), np.full((2, CELLS), 0.5, np.float32)
    llr = demapped(MmseDemapper(format.for_demappers), format, *inputs, np.zeros((2, 2, CELLS), np.float32))
    np.testing.assert_allclose(llr, np.stack([combined.real, combined.imag], 1) * 8**0.5 / 0.5, atol=1e-3)


class Checking(Estimator):
    """Written for frames without STBC: it takes the streams from `mode`, and expects every symbol in turn."""

    def update(self, feedback):
        for row in feedback:
            assert len(row.mean) == self.setting.mode.streams == self.preamble.channel.shape[1]
            REPORTS.append((row.stage, row.symbol, row.received, row.mean))
        assert len({row.stage for row in feedback}) == len(feedback)

    def estimate(self, symbol):
        assert symbol < self.setting.symbols
        return self.preamble


class Counting(MmseDemapper):
    def demap(self, received, channel, noise, prior):
        assert len(prior) == channel.shape[1] == self.mode.streams
        return super().demap(received, channel, noise, prior)


def test_plug_ins_that_know_nothing_of_stbc_get_what_they_expect(monkeypatch):
    monkeypatch.setitem(sys.modules, "stbc_plugins", sys.modules[__name__])
    capture = streamrx.generate(mcs=11, stbc=1, packets=1, bytes=200, snr=40)
    plugins = {"estimator": "stbc_plugins:Checking", "demapper": "stbc_plugins:Counting"}
    (frame,) = streamrx.decode(capture.samples, processes=1, details=True, iterations=2, **plugins)
    assert frame.psdu == capture.frames[0].psdu

    details = frame.details
    assert (details.received.shape, details.channel.shape) == ((8, 2, 52), (2, 8, 2, 3, 52))
    assert (details.decoder_llr.shape, details.constellation.shape) == ((2, 8, 2, 4, 52), (2, 8, 2, 52))
    decided = modulate((details.decoder_llr[-1] > 0).astype(np.uint8))
    assert np.abs(details.constellation[-1] - decided).mean() < 0.05

    rows = [row[1:] for row in REPORTS if row[0] == 3]
    assert [symbol for symbol, *_ in rows] == list(range(8))
    for symbol, received, mean in rows:
        np.testing.assert_array_equal(received, details.received[symbol])
        residual = received - (details.channel[-1, symbol] * mean).sum(axis=1)
        assert np.mean(np.abs(residual) ** 2) < 3  # The noise is 1, and the estimate's error 3/4.


@pytest.mark.parametrize("coding", ["bcc", "ldpc"])
def test_feedback_improves_the_estimate_of_every_space_time_stream(coding):
    estimators = ["preamble", "punctured", "joint", "song", "em-dd"]
    rates = streamrx.simulate(
        mcs=4, stbc=1, coding=coding, snr=20, estimator=estimators, packets=8, workers=1
    )
    mse = {rate.estimator: rate.mse for rate in rates}
    assert mse["preamble"] == pytest.approx(1 / 100, rel=0.1)
    assert all(mse[name] < mse["preamble"] / 4 for name in estimators[1:])
