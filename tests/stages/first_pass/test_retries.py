"""The gate and the short chain: what is retried after one pass, and what that wins."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamrx
from streamrx.stages.burst import ERASED
from streamrx.stages.first_pass.gate import information_by_symbol, is_worth_retrying
from streamrx.stages.first_pass.short_chain import iterate_briefly
from streamrx.stages.first_pass.tones import pass_once
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.mac import aggregate, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.salvage import merged


def received(packets=1, **link):
    """Each frame's lane, and what was sent."""
    capture, width = streamrx.generate(packets=packets, **link), link.get("bandwidth", 20)
    acquisition = Acquisition(len(capture.samples), 1e6 * width, bandwidth_mhz=width)
    bursts = [*acquisition.push(capture.samples), *acquisition.finish()]
    return [
        (lane, min(capture.frames, key=lambda each: abs(each.start - burst.start)))
        for burst in bursts
        for lane in burst.lanes
    ]


def finished(steps):
    """The outcome, and how often it yielded."""
    count = 0
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value, count
        count += 1


def sound(lane, psdu):
    return {mpdu.offset for mpdu in lane.ppdu.read_psdu(psdu)[1] if mpdu.fcs_ok}


def damaged(lane, symbols, scale):
    """With the noise of these symbols raised so many times, as the front end reports a strike."""
    seen, rng = lane.observation, np.random.default_rng(0)
    tones, scales = seen.received.copy(), np.ones(seen.received.shape, np.float32)
    tones[symbols] += rng.normal(0, np.sqrt((scale - 1) / 2), (*tones[symbols].shape, 2)) @ [1, 1j]
    scales[symbols] = scale
    return lane._replace(observation=replace(seen, received=tones, noise_scale=scales))


@given(st.integers(0, 2**32 - 1), st.integers(1, 70), st.floats(0.01, 100))
def test_information_is_one_less_the_entropy_of_an_error(seed, width, size):
    llr = np.random.default_rng(seed).normal(0, size, (3, width)).astype(np.float32)
    error = np.clip(1 / (1 + np.exp(np.abs(llr.astype(float)).clip(0, 500))), 1e-300, 0.5)
    expected = 1 + error * np.log2(error) + (1 - error) * np.log2(1 - error)
    np.testing.assert_allclose(information_by_symbol(llr), expected.sum(1), atol=1e-4 * (width + 16))


def test_bpsk_carries_half_a_bit_at_its_shannon_limit():
    snr = 0.5 * 10 ** (0.187 / 10)  # Eb/N0 = 0.187 dB, at rate 1/2
    llr = np.random.default_rng(0).normal(4 * snr, np.sqrt(8 * snr), (1, 200_000)).astype(np.float32)
    assert information_by_symbol(llr)[0] / llr.size == pytest.approx(0.5, abs=0.003)


@pytest.mark.parametrize("link", [{"mcs": 7}, {"mcs": 7, "coding": "ldpc"}, {"mcs": 15}], ids=str)
def test_a_hopeless_frame_is_not_retried_even_for_a_rescue(link):
    for lane, _ in received(4, snr=4, channel="awgn", **link):
        assert not is_worth_retrying(lane, pass_once(lane), rescue=True)


def test_an_ampdu_is_worth_what_its_missing_mpdus_are():
    ((lane, _),) = received(mcs=4, ampdu=8, bytes=400, snr=30, channel="awgn")
    last = slice(lane.user.symbols * 7 // 8 + 2, None)
    lost = damaged(lane, last, 1e4)
    assert len(sound(lost, (result := pass_once(lost)).psdu)) == 7
    assert not is_worth_retrying(lost, result)

    # Its mean is as bad as can be, but the last MPDU is only just too weak.
    weak = damaged(lane, slice(None), 130)
    weak.observation.received[1 : last.start - 4], weak.observation.noise_scale[1 : last.start - 4] = (
        0,
        ERASED,
    )
    assert not sound(weak, (result := pass_once(weak)).psdu)
    assert is_worth_retrying(weak, result)


def test_a_lone_mpdu_with_a_part_missing_is_not_retried_however_good_the_rest():
    ((lane, _),) = received(mcs=3, bytes=2000, snr=30)
    struck = damaged(lane, slice(60, 80), 1e5)
    assert not is_worth_retrying(struck, pass_once(struck))


@pytest.mark.parametrize(
    "link",
    [
        {"mcs": 4, "snr": 13},
        {"mcs": 4, "snr": 12, "coding": "ldpc"},
        {"mcs": 4, "snr": 13, "stbc": 1},
        {"mcs": 11, "snr": 14, "channel": "exponential"},
        {"mcs": 27, "snr": 16, "channel": "exponential"},
        {"phy": "vht", "bandwidth": 40, "mcs": 4, "snr": 13},
    ],
    ids=str,
)
def test_the_short_chain_wins_most_frames_that_one_pass_just_misses(link):
    failed = won = 0
    for lane, frame in received(12, **{"channel": "awgn", "bytes": 600} | link):
        if (result := pass_once(lane)).psdu != frame.psdu:
            outcome, _ = finished(iterate_briefly(lane, earlier=result.psdu))
            failed, won = failed + 1, won + (outcome.psdu == frame.psdu)
            assert outcome.psdu != frame.psdu or (
                is_worth_retrying(lane, result) and not outcome.is_promising
            )
    assert won > failed / 2 > 2


def test_its_estimate_is_smooth_where_the_training_was_noisy():
    ((lane, _),) = received(mcs=4, snr=12, channel="awgn")
    channel, variance = finished(iterate_briefly(lane, wants_csi=True))[0].estimate
    assert channel.shape == variance.shape == lane.observation.channel.shape
    assert np.abs(channel).std() < np.abs(lane.observation.channel).std() / 3


def test_a_long_frame_takes_many_steps_and_keeps_what_was_sound():
    ((lane, frame),) = received(mcs=4, ampdu=30, bytes=300, snr=10.5, channel="awgn")
    outcome, steps = finished(
        iterate_briefly(lane, earlier=frame.psdu[:3040] + bytes(len(frame.psdu) - 3040))
    )
    assert outcome.psdu[:3040] == frame.psdu[:3040]
    assert 10 <= len(sound(lane, outcome.psdu)) < 30
    assert steps >= lane.user.symbols // 100


def test_one_stream_is_left_to_the_pipeline_only_if_its_channel_moves():
    def promising(**link):
        """For each frame that the short chain does not get whole."""
        frames = received(4, mcs=4, ampdu=4, **link)
        outcomes = [(finished(iterate_briefly(lane))[0], frame) for lane, frame in frames]
        return {outcome.is_promising for outcome, frame in outcomes if outcome.psdu != frame.psdu}

    assert promising(snr=11, channel="awgn") == {False}
    assert promising(snr=25, doppler_hz=200) == {True}


@given(st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=6))
def test_two_decisions_merge_into_one_with_the_sound_mpdus_of_both(harms):
    sent = aggregate([with_fcs(bytes([n + 1]) * 20) for n in range(len(harms))])
    ppdu, decisions = ppdu_of(ht_format(0), len(sent), aggregation=True), [bytearray(sent), bytearray(sent)]
    for n, pair in enumerate(harms):
        for decision, is_harmed in zip(decisions, pair, strict=True):
            decision[28 * n + 10] ^= is_harmed
    mpdus = ppdu.read_psdu(merged(ppdu, *map(bytes, decisions)))[1]
    assert [mpdu.fcs_ok for mpdu in mpdus] == [not all(pair) for pair in harms]
