import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binomtest

import streamrx
from streamrx.config.receiver import ESTIMATORS, SIMULATED_ESTIMATORS
from streamrx.errors import InputError, RunError
from streamrx.pools.base import Pool
from streamrx.simulation.api import simulate
from streamrx.simulation.blocks import Score, Scores
from streamrx.simulation.packets import draw_packet
from streamrx.simulation.point import parse_numbers, points_of
from streamrx.simulation.rates import ErrorRate, Stop, Tally
from streamrx.simulation.receiving import receive
from streamrx.simulation.results_file import ResultsFile
from streamrx.simulation.sweep import run_sweep

EVERY_ESTIMATOR = [*ESTIMATORS, *SIMULATED_ESTIMATORS]
SMALL = {"bytes": 120, "iterations": 3, "workers": 1}
PLUGINS = "tests.simulation.plugins"


@pytest.mark.parametrize("estimator", ["punctured", "joint"])
def test_the_actors_make_the_same_of_the_same_samples(estimator):
    options = {"estimator": estimator, "iterations": 3, "lag": 2, "llr_bits": 6}
    grid = {"snr": 10, "bytes": 200, "iq": True, "cfo": 5e4, **options}
    (point,), (rate,) = points_of(grid), simulate(packets=4, workers=1, **grid)
    wrong_bits = 0
    for index in range(4):
        packet = draw_packet(point.scenario, index)
        (frame,) = streamrx.decode(packet.samples, processes=1, details=True, **options)
        llr = receive(point, [packet], tapped=True).llr
        np.testing.assert_array_equal(frame.details.demapper_llr, llr[::2])
        np.testing.assert_array_equal(frame.details.decoder_llr, llr[1::2])
        wrong_bits += (int.from_bytes(frame.psdu) ^ int.from_bytes(packet.psdu)).bit_count()
    assert rate.to_json()["bit_errors"] == wrong_bits > 0


@pytest.mark.parametrize("doppler_hz", [0, 400])
def test_lanes_change_nothing(doppler_hz):
    options = {"snr": 11, "estimator": EVERY_ESTIMATOR, "doppler_hz": doppler_hz, "packets": 12, "errors": 4}
    assert (
        simulate(lanes=1, **options, **SMALL)
        == simulate(lanes=5, **options, **SMALL)
        == simulate(**options, **SMALL)
    )


def test_workers_change_nothing_and_load_a_users_class(capfd):
    options = SMALL | {"snr": [9, 13], "estimator": ["preamble", f"{PLUGINS}:Unchanged"], "errors": 15}
    shared = simulate(**options | {"workers": 3, "lanes": 4})
    assert capfd.readouterr().out == ""
    assert shared == simulate(**options)
    assert [rate.failed for rate in shared[:2]] == [rate.failed for rate in shared[2:]]


class Shuffled(Pool):
    """Answers in any order. A packet fails if its index is a multiple of the SNR."""

    def __init__(self, size, random):
        self.size, self.random, self.blocks = size, random, []

    def room(self):
        return self.size - len(self.blocks)

    def submit(self, block):
        self.blocks.append(block)

    def collect(self):
        block = self.blocks.pop(self.random.randrange(len(self.blocks)))
        return block, Scores([Score(int(i % block.point.scenario.snr == 0)) for i in block.packets], None)

    def forget(self):
        self.blocks.clear()


@given(
    st.integers(1, 9), st.integers(1, 40), st.integers(1, 300), st.none() | st.integers(1, 30), st.randoms()
)
def test_a_point_ends_on_the_very_packet_whatever_the_order_of_answers(size, lanes, packets, errors, random):
    points = points_of({"snr": [1, 7, 100]})
    for rate in run_sweep(points, Stop(packets, errors), Shuffled(size, random), ResultsFile(None), lanes):
        failing = list(range(0, packets, int(rate.snr_db)))[:errors]
        assert list(rate.failed) == failing
        assert rate.packets == (failing[-1] + 1 if len(failing) == errors else packets)


@pytest.mark.parametrize("mcs", [0, 11, 31])
@pytest.mark.parametrize("iq", [False, True])
def test_no_snr_gives_a_nan_and_a_sweep_without_errors_ends(mcs, iq):
    estimators = [each for each in EVERY_ESTIMATOR if not (iq and each == "perfect")]
    rates = simulate(
        mcs=mcs,
        snr=[-10, 5, 60, 100],
        estimator=estimators,
        iq=iq,
        packets=2,
        errors=9,
        **SMALL | {"bytes": 60},
    )
    for rate in rates:
        json.dumps(rate.to_json(), allow_nan=False)
        assert (rate.packets, rate.errors) == (2, {-10: 2, 5: rate.errors}.get(rate.snr_db, 0))


def test_the_preambles_mse_is_its_closed_form_and_perfect_has_none():
    preamble, perfect = simulate(snr=10, estimator=["preamble", "perfect"], packets=64, **SMALL)
    assert preamble.mse == pytest.approx(0.1, rel=0.03)
    assert preamble.mse_ci95[0] < preamble.mse < preamble.mse_ci95[1] < 0.105
    assert perfect.mse == 0


def test_perfect_agrees_with_itpp_and_the_pipeline_with_whole_packets():
    pipelined, whole = (
        simulate(snr=12, estimator="perfect", schedule=each, packets=400, workers=1)[0]
        for each in ("pipelined", "whole-packet")
    )
    # IT++ loses about 12 % with log-MAP, by tools/sweeps/itpp.py.
    # An independent max-log model loses 14.6 %.
    assert pipelined.ci95[0] < 0.146
    assert pipelined.ci95[1] > 0.115
    assert len(set(pipelined.failed) ^ set(whole.failed)) < 0.25 * whole.errors


def test_the_baselines_win_back_much_of_the_preambles_loss():
    preamble, *others = simulate(snr=13, estimator=["preamble", "song", "em-dd"], packets=96, workers=1)
    for rate in others:
        assert rate.errors < 0.55 * preamble.errors
        assert rate.mse < 0.2 * preamble.mse


# Song's filter must find its way along the packet in seven passes, so it follows less than the others.
@pytest.mark.parametrize(("estimator", "doppler_hz"), [("punctured", 1000), ("song", 600), ("em-dd", 1000)])
def test_allowing_for_doppler_follows_a_moving_channel(estimator, doppler_hz):
    options = {"snr": 24, "doppler_hz": doppler_hz, "packets": 12, "workers": 1, "estimator": estimator}
    (following,), (still,) = simulate(**options), simulate(assumed_doppler_hz=0, **options)
    assert following.mse < 0.5 * still.mse
    assert following.errors <= still.errors


def test_perfect_knows_each_symbols_channel_under_doppler():
    (rate,) = simulate(snr=25, doppler_hz=5000, estimator="perfect", lag=3, packets=4, workers=1)
    assert (rate.errors, rate.mse) == (0, 0)


def test_llr_traffic_is_the_word_length_times_the_coded_bits_on_each_link():
    for rate in simulate(snr=20, llr_bits=[3, 8, None], packets=1, workers=1):
        line = rate.to_json()
        assert line["link_bytes"] > line["llr_bytes"] == 13 * 39 * 416 * (line["llr_bits"] or 32) // 8


@settings(max_examples=20)
@given(st.integers(0, 200), st.integers(1, 10**6))
def test_the_interval_is_clopper_pearsons(errors, packets):
    errors = min(errors, packets)
    rate = ErrorRate(points_of({})[0], Tally(packets, errors))
    assert rate.ci95 == pytest.approx(tuple(binomtest(errors, packets).proportion_ci()), rel=1e-4)


def test_lists_ranges_and_settings_that_do_not_apply():
    assert parse_numbers("--snr", "-1:1, 0.1:0.3:0.1,9:7:-2,inf,none") == [
        -1,
        0,
        1,
        0.1,
        0.2,
        0.3,
        9,
        7,
        math.inf,
        None,
    ]
    points = points_of({"snr": 5, "estimator": ["perfect", "punctured"], "threshold": [1, 2], "lag": [1, 2]})
    assert [point.receiver.estimator for point in points] == ["perfect", *["punctured"] * 4]


@pytest.mark.parametrize(
    "text", ["", "1,", "a", "1:2:0", "2:1", "1:2:3:4", "0:1:1e-9", "0:inf", "nan:1", "snan"]
)
def test_a_bad_list_is_refused(text):
    with pytest.raises(InputError, match="--snr takes"):
        parse_numbers("--snr", text)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"snr": math.nan}, "SNR"),
        ({"snr": []}, "empty"),
        ({"mcs": 32}, "MCS"),
        ({"mcs": 1.5}, "MCS"),
        ({"rx": 1}, "antennas"),
        ({"bytes": 0}, "length"),
        ({"seed": -1}, "seed"),
        ({"channel": "tgn-z"}, "unknown channel"),
        ({"cfo": 1e3}, "--iq"),
        ({"iq": True, "estimator": "perfect"}, "true channel"),
        ({"estimator": "song", "schedule": "pipelined"}, "whole packets"),
        ({"schedule": "whole-packet"}, "ticks"),
        ({"estimator": "nowhere:Thing"}, "cannot load"),
        ({"estimator": "__main__:Thing", "workers": 2}, "move it to a module"),
        ({"packets": 0}, "packets"),
        ({"errors": -1}, "errors"),
        ({"workers": 0}, "workers"),
        ({"lanes": 0}, "lanes"),
        ({"workers": 2, "scheduler": "somewhere"}, "not both"),
        ({"snr": range(100), "lag": range(1, 200)}, "split it"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, said):
    with pytest.raises(InputError, match=said):
        simulate(**options)


@pytest.mark.parametrize(
    ("name", "workers", "said"),
    [
        ("Raising", 1, "my mistake"),
        ("Raising", 2, "my mistake"),
        ("NotFinite", 1, "NotFinite returned NaN"),
        ("Dying", 2, "status 7"),
    ],
)
def test_a_faulty_plug_in_ends_the_run_with_its_cause(name, workers, said):
    with pytest.raises(RunError, match=said):
        simulate(snr=10, estimator=f"{PLUGINS}:{name}", packets=2, **SMALL | {"workers": workers})
