"""An A-MPDU loses only the subframes that were struck."""

import numpy as np
import pytest

import streamrx
from tests import strikes
from tests.air import acquire, noisy, scene
from tests.strikes import ACK, delivered, good_mpdus, struck

KINDS = [
    (strikes.pulse, 20),
    (strikes.jamming, 0),
    (strikes.bluetooth, 0),
    (strikes.bluetooth, 10),
    (strikes.hidden_ack, 6),
    (strikes.hidden_ack, 25),
    (strikes.gain_step, -2),
    (strikes.gain_step, 12),
    (strikes.slip, 1),
    (strikes.slip, -2),
]


def sent(scenes):
    return {mpdu for each in scenes for mpdu in each.mpdus}


def spared(scenes):
    return {mpdu for each in scenes for mpdu in each.spared}


@pytest.mark.parametrize(("strike", "strength"), KINDS)
def test_every_spared_subframe_comes_out(strike, strength):
    for rates in ([1, 4, 7], [12]):
        scenes = [struck(strike, strength, mcs, seed=mcs) for mcs in rates]
        assert spared(scenes) <= delivered(scenes) - {ACK} <= sent(scenes)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "preamble"},
        {"estimator": "joint"},
        {"decoder": "sova"},
        {"triage": True},
        {"doppler_hz": 50},
    ],
    ids=str,
)
def test_every_receiver_respects_a_symbols_own_noise(options):
    scenes = [
        struck(strike, 10, 11, seed) for seed, strike in enumerate([strikes.jamming, strikes.bluetooth])
    ]
    assert spared(scenes) <= delivered(scenes, **options)


@pytest.mark.parametrize("strike", [strikes.pulse, strikes.hidden_ack])
def test_a_strike_on_the_scramblers_state_costs_no_more_than_any_other(strike):
    scenes = [struck(strike, 20, 4, seed, at=0) for seed in range(3)]
    assert delivered(scenes) - {ACK} == {mpdu for each in scenes for mpdu in each.mpdus[1:]}


def test_a_step_down_is_followed_though_it_leaves_the_signal_under_the_earlier_noise():
    scenes = [struck(strikes.gain_step, -20, 0, seed) for seed in range(8)]
    assert {mpdu for each in scenes for mpdu in each.spared} <= strikes.delivered(scenes)


def test_a_gain_step_costs_nothing_wherever_it_falls_in_a_symbol():
    scenes = [struck(strikes.gain_step, -4, 4, seed, at=8000 + 10 * seed) for seed in range(8)]
    assert delivered(scenes) == sent(scenes)


def test_a_slip_too_long_to_follow_costs_only_what_comes_after():
    scenes = [struck(strikes.slip, 37, 4, seed, at=15_000) for seed in range(3)]
    assert {mpdu for each in scenes for mpdu in each.before} <= delivered(scenes)


def test_a_frame_goes_on_to_its_announced_length_and_a_stronger_one_on_it_comes_too():
    each = struck(strikes.hidden_ack, 25, 4, 0, at=10_000)
    frame, ack = streamrx.decode(each.samples, processes=1)
    assert (frame.status, ack.psdu) == ("partial", ACK)
    assert good_mpdus([frame]) >= set(each.spared)


@pytest.mark.parametrize("level_db", [-10, 0, 20])
def test_the_stated_noise_rises_by_as_much_as_the_noise_did(level_db):
    (burst,), _ = acquire(struck(strikes.jamming, level_db, 4, 0, at=8000).samples)
    stated_db = 10 * np.log10(np.median(burst.observations[0].noise_scale[:, 0], axis=1))
    assert not stated_db[:99].any()
    assert np.median(stated_db[101:199]) == pytest.approx(26 + level_db, abs=3)
    assert not stated_db[203:].any()


@pytest.mark.parametrize(("strike", "strength"), KINDS)
def test_a_symbol_does_not_depend_on_what_comes_after_it(strike, strength):
    def observed(*how):
        return acquire(struck(*how, 12, 1, at=80 * 150).samples)[0][0].observations[0]

    rough, calm = observed(strike, strength), observed(strikes.slip, 0)
    np.testing.assert_array_equal(rough.received[:150], calm.received[:150])
    assert not np.array_equal(rough.received[150:], calm.received[150:])


@pytest.mark.parametrize("level_db", [-5, 10, 30])
def test_hopping_bluetooth_alone_gives_no_frame(level_db):
    rng = np.random.default_rng(level_db + 5)
    hops = [10 ** (level_db / 20) * strikes.hop(366, 1e6 * rng.integers(-9, 10), rng) for _ in range(80)]
    assert acquire(noisy(scene(*(part for hop in hops for part in (hop, 5180))), 0))[0] == []
