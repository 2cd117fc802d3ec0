"""Antennas that have their own oscillator, clock or start."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest

import streamrx
from streamrx.diagnosis.summary import FrameCounts, summary
from streamrx.stages.frontend.front_end import FrontEnd
from streamrx.stages.limits import MAX_LAG
from tests.air import acquire, fingerprint, noisy, resampled, scene
from tests.separate_radios import air, received, recorded, sound

ONE_STREAM, TWO_STREAMS = (3, 25), (10, 30)
"""An MCS, and an SNR at which every frame should decode."""
each_kind = pytest.mark.parametrize(("mcs", "snr_db"), [ONE_STREAM, TWO_STREAMS])


def assert_all_in_place(samples, sent, starts):
    """Each frame once, in order, where the first antenna has it. Returns the odd antennas."""
    bursts, statistics = acquire(samples)
    assert [psdu for _, psdu in sound(bursts)] == sent.psdus
    assert [burst.start for burst in bursts] == pytest.approx(starts, abs=5)
    return statistics.odd_antennas


def said(statistics, rate=20e6):
    return [line for line in summary(statistics, FrameCounts(), 2, rate) if line.startswith("Antenna")]


def silenced(samples, antenna, snr_db):
    samples = samples.copy()
    samples[antenna] = noisy(0 * samples[:1], snr_db, seed=99)
    return samples


@each_kind
@pytest.mark.parametrize("hertz", [700, -5e3, 30e3, -156e3, 200e3, 312.5e3])
def test_an_own_oscillator(mcs, snr_db, hertz):
    sent = air(1, mcs)
    samples, starts = recorded(sent, snr_db, 1, hertz=hertz, ppm=hertz / 5200, linewidth=5)
    (odd,) = assert_all_in_place(samples, sent, starts)
    assert (odd.antenna, odd.is_aligned) == (1, True)
    assert odd.hertz == pytest.approx(hertz, abs=150)


@pytest.mark.parametrize("mcs", [7, 12])
def test_an_offset_that_no_preamble_shows_costs_only_the_first_long_frame(mcs):
    sent = air(2, mcs, frames=5, length=8000)
    psdus, statistics = received(recorded(sent, 33, 2, hertz=200)[0])
    assert psdus[-4:] == sent.psdus[1:]
    assert statistics.odd_antennas[0].hertz == pytest.approx(200, abs=20)


@each_kind
@pytest.mark.parametrize("lag", [12, -30, 64, -128, 300, -2000, 50_000, -50_000])
def test_an_own_start(mcs, snr_db, lag):
    sent = air(3, mcs)
    samples, starts = recorded(sent, snr_db, 3, lags=lag)
    (odd,) = assert_all_in_place(samples, sent, starts)
    assert (odd.hertz, odd.lag, odd.is_aligned) == (0, pytest.approx(lag, abs=2), True)


def test_four_streams_on_four_radios_through_the_whole_receiver():
    sent = air(4, 25, antennas=4, frames=5)
    faults = {"hertz": [0, 9e4, -4e4, 2e3], "lags": [0, -7000, 20_000, 40], "ppm": [0, 37, -16, 1]}
    frames = streamrx.decode(recorded(sent, 30, 4, **faults, linewidth=5)[0], processes=1)
    assert [frame.psdu for frame in frames] == sent.psdus


def test_a_late_antenna_helps_frames_that_are_too_weak_for_the_first():
    sent = air(5, 4, frames=20, profile="awgn")
    samples, _ = recorded(sent, 13, 5, hertz=20e3, lags=1000)
    assert len(received(samples[:1])[0]) <= 10
    assert len(received(samples)[0]) >= 17


def test_antennas_of_one_radio_are_still_read_together():
    sent = air(6, 10, antennas=4)
    samples, _ = recorded(sent, 30, 6, hertz=[0, 0, 4e4, 4e4], lags=[0, 0, 900, 900])
    bursts, statistics = acquire(samples)
    assert [odd.antenna for odd in statistics.odd_antennas] == [2, 3]
    for burst, alone in zip(bursts, acquire(samples[:2])[0], strict=True):
        assert np.array_equal(burst.observations[0].received[:, :2], alone.observations[0].received)


def test_the_lag_follows_the_clocks():
    sent = air(7, 10, frames=12, gaps=(50_000, 70_000))
    samples, starts = recorded(sent, 30, 7, lags=5000, ppm=-100)
    (odd,) = assert_all_in_place(samples, sent, starts)
    assert odd.lag == pytest.approx(5000 + 100e-6 * starts[-1], abs=20)


@pytest.mark.parametrize(("mcs", "profile"), [(3, "tgn-b"), (10, "tgn-b"), (10, "awgn")])
@pytest.mark.parametrize("periods", [-3, 2, 2.5])
def test_periodic_traffic_of_one_header(mcs, profile, periods):
    """Without fading, two streams reach the antennas orthogonally, and only the gaps tell frames apart."""
    sent = air(8, mcs, gaps=(400, 400), profile=profile)
    lag = int(periods * (sent.starts[1] - sent.starts[0]))
    samples, starts = recorded(sent, 30, 8, lags=lag)
    (odd,) = assert_all_in_place(samples, sent, starts)
    assert odd.lag == pytest.approx(lag, abs=4)


def test_only_the_data_shows_a_lag_of_whole_periods_in_traffic_that_never_stops():
    sent = air(9, 3, frames=16, gaps=(400, 400))
    period = sent.starts[1] - sent.starts[0]
    samples = recorded(sent, 25, 9, lags=2 * period)[0][:, 2 * period : 16 * period]
    psdus, statistics = received(samples)
    assert psdus[-13:] == sent.psdus[3:]
    assert statistics.odd_antennas[0].lag == pytest.approx(2 * period, abs=2)


@pytest.mark.parametrize("lag", [-9000, 9000])
def test_only_the_gaps_show_the_lag_of_identical_frames(lag):
    sent = air(10, 10, is_repeated=True)
    samples, starts = recorded(sent, 30, 10, lags=lag)
    assert assert_all_in_place(samples, sent, starts)[0].lag == pytest.approx(lag, abs=2)


@pytest.mark.parametrize("lag", [0, 3000])
def test_one_radio_loses_samples(lag):
    sent = air(11, 3, frames=14)
    samples, _ = recorded(sent, 25, 11, lags=lag)
    at = sent.starts[6] + lag - 100
    samples[1, at - 700 : -700] = samples[1, at:]
    psdus, statistics = received(samples)
    assert psdus == sent.psdus
    assert statistics.odd_antennas[0].lag == pytest.approx(lag - 700, abs=2)


def test_an_unrelated_recording_is_left_out_and_named():
    sent, other = air(12, 3, antennas=1), air(13, 3, antennas=1, frames=12, gaps=(700, 900))
    samples = noisy(np.vstack([sent.samples, 10 * other.samples[:, : sent.samples.shape[1]]]), 25)
    assert_all_in_place(samples, sent, sent.starts)
    assert said(acquire(samples)[1]) == [
        "Antenna 2 has none of the frames of antenna 1, and was left out. "
        "Check that both recorded one channel at one time, or decode it by itself."
    ]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lag_beyond_the_limit_is_named_and_no_frame_comes_twice(sign):
    sent, lag = air(14, 3, profile="awgn"), MAX_LAG + 200_000
    psdus, statistics = received(recorded(sent, 25, 14, lags=sign * lag)[0])
    assert psdus == sent.psdus
    (line,) = said(statistics)
    assert line.endswith(f"Cut {lag:,} samples from the start of antenna {2 if sign > 0 else 1}.")


def test_the_summary_counts_the_samples_of_the_input():
    samples = resampled(recorded(air(15, 3, profile="awgn"), 60, 15, hertz=-30e3, lags=-500)[0], 40e6)
    (line,) = said(acquire(samples, sample_rate=40e6)[1], 40e6)
    assert line.startswith(("Antenna 2 is -30,00", "Antenna 2 is -29,99"))
    assert line.endswith(" Hz off and 1,000 samples early against antenna 1, and was aligned.")


@pytest.mark.parametrize("profile", ["exponential:0", "tgn-b", "tgn-e", "exponential:200"])
@pytest.mark.parametrize(("mcs", "snr_db"), [(0, -3), (2, 8), (11, 35)])
def test_nothing_is_said_of_antennas_that_agree(profile, mcs, snr_db):
    for seed in range(3):
        sent = air(seed, mcs, 4, length=200, profile=profile, is_still=seed == 0)
        assert acquire(recorded(sent, snr_db, seed, ppm=[40] * 4)[0])[1].odd_antennas == ()


@pytest.mark.parametrize("dead", range(3))
def test_a_dead_antenna_is_not_an_odd_one(dead):
    sent = air(16, 9, antennas=3)
    samples, starts = recorded(sent, 30, 16)
    assert assert_all_in_place(silenced(samples, dead, 30), sent, starts) == ()


def test_frames_wait_only_once_for_a_dead_first_antenna():
    sent = air(17, 3, frames=3)
    samples = silenced(noisy(scene(sent.samples, MAX_LAG + 50_000, sent.samples), 25), 0, 25)
    assert [psdu for _, psdu in sound(FrontEnd(2).push(samples))] == 2 * sent.psdus


def test_a_frame_that_the_first_antenna_misses_comes_from_the_other():
    sent = air(18, 3)
    sent.samples[0, sent.starts[5] - 50 : sent.starts[6] - 50] = 0
    samples, starts = recorded(sent, 25, 18, hertz=30e3, lags=-4000)
    assert_all_in_place(samples, sent, starts)


@pytest.mark.parametrize("lag", [0, 3000, -3000])
def test_a_burst_comes_with_its_last_sample_and_its_symbols_before(lag):
    sent = air(19, 9, profile="awgn")
    samples, starts = recorded(sent, 30, 19, hertz=30e3, lags=lag)
    last = acquire(samples)[0][-1]
    end, front_end = last.end + max(lag, 0), FrontEnd(2)
    assert len(front_end.push(samples[:, : end - 400])) == 9
    arriving = front_end.arriving()
    assert (arriving.burst.start, arriving.symbols) == (starts[-1], last.ppdu.symbols - 5)
    assert front_end.awaited == pytest.approx(400, abs=16)  # The window ends in the guard interval.
    assert fingerprint(front_end.push(samples[:, end - 400 : end])) == fingerprint([last])
    assert np.array_equal(arriving.burst.observations[0].received, last.observations[0].received)


def run(samples, cuts, gap):
    """The samples from `gap` to 500 after it are lost."""
    front_end, bursts = FrontEnd(len(samples)), []
    for first, stop in pairwise(sorted({0, gap, gap + 500, *cuts, samples.shape[1]})):
        is_lost = gap <= first < gap + 500
        bursts += front_end.skip(stop - first) if is_lost else front_end.push(samples[:, first:stop])
        front_end.arriving()
    return bursts + front_end.finish(), front_end.statistics


@pytest.mark.parametrize("seed", range(12))
def test_chunk_ends_gaps_and_nan_change_no_bit_and_repeat_no_frame(seed):
    rng, sent = np.random.default_rng(seed), air(seed, [3, 9][seed % 2], antennas=3, frames=14, length=200)
    lags, hertz = rng.choice([0, 20, -300, 4000, -12_000], 3), rng.choice([0, 2e3, -9e4], 3)
    samples, _ = recorded(sent, 25, seed, hertz, lags)
    count = samples.shape[1]
    samples[rng.integers(3, size=5), rng.integers(count, size=5)] = np.nan
    gap = int(rng.integers(count - 500))
    bursts, statistics = run(samples, [], gap)
    cuts = [cut for cut in rng.integers(count, size=80).tolist() if not gap < cut < gap + 500]
    chunked, chunked_statistics = run(samples, cuts, gap)
    assert (fingerprint(chunked), chunked_statistics) == (fingerprint(bursts), statistics)
    order = [sent.psdus.index(psdu) for _, psdu in sound(bursts)]
    assert order == sorted(set(order))
    assert {psdu for _, psdu in sound(run(samples[:1], [], gap)[0])} <= {sent.psdus[n] for n in order}
    assert order


def test_revised_samples_reach_every_radio():
    samples, _ = recorded(air(20, 9), 30, 20, hertz=30e3, lags=2000)
    whole = acquire(samples)[0]
    front_end, at = FrontEnd(2), whole[5].end - 100
    bursts = front_end.push(samples[:, : at - 3]) + front_end.push(0 * samples[:, :3])
    front_end.revise(samples[:, at - 3 : at], 3)
    bursts += front_end.push(samples[:, at:]) + front_end.finish()
    assert fingerprint(bursts) == fingerprint(whole)


def test_memory_does_not_grow():
    sent = air(21, 3, frames=40, length=14, gaps=(100, 300))
    samples, front_end = noisy(np.vstack([sent.samples[0], np.roll(sent.samples[1], 5000)]), 25), FrontEnd(2)

    def held_after(repeats):
        for _ in range(repeats):
            front_end.push(samples)
        return tracemalloc.get_traced_memory()[0]

    held_after(26)  # Until the log of frames is full.
    tracemalloc.start()
    try:
        settled = held_after(27)
        assert held_after(10) - settled < 100_000
    finally:
        tracemalloc.stop()
