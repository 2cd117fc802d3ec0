"""Modelled times, against a recurrence and against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.simulation.point import point_with
from streamrx.simulation.receiving import costs_of_packet, modelled_run_of
from streamrx.stages.chip.events import ESTIMATE
from tests.hardware.chips import figures_in, figures_of, run_of
from tests.hardware.recurrence import Costs, Recurrence

LOOK_AHEADS = {"bcc": 0, "ldpc": math.ceil(1944 / 416)}
NAMED = {
    "faster": Costs(1000, 1500, 300),
    "as fast": Costs(4000, 4000, 0),
    "a slow demapper": Costs(5000, 1000, 500),
    "a slow decoder": Costs(700, 4500, 500, sink=800),
    "a slow estimator": Costs(1000, 1000, 6000),
    "slow links": Costs(900, 1100, 200, front_end=1500, chain=250, edge=3000, report=1200, estimate=2100),
}


def assert_follows_the_recurrence(costs, estimator, coding, timing, iterations=4, length=500, lag=1):
    options = {
        "estimator": estimator,
        "coding": coding,
        "timing": timing,
        "iterations": iterations,
        "lag": lag,
    }
    run = run_of(costs.flags(), bytes=length, **options)
    symbols = run.machine.schedule.symbols
    expected = Recurrence(costs, symbols, iterations, estimator, LOOK_AHEADS[coding], lag, timing == "free")
    assert run.symbol_latencies_us.tolist() == expected.symbol_latencies_us()
    assert run.latency_us == expected.latency_us()
    for k in range(iterations):
        used = run.sheets[f"demapper-{k + 1}"][:, ESTIMATE].tolist()
        assert used == [expected.used(2 * k, n) for n in range(symbols)]
    assert sum(figures_in(run).critical_path_us.values()) == pytest.approx(run.latency_us)


@pytest.mark.parametrize("timing", ["lockstep", "free"])
@pytest.mark.parametrize("coding", LOOK_AHEADS)
@pytest.mark.parametrize("estimator", ["preamble", "punctured", "joint"])
@pytest.mark.parametrize("name", NAMED)
def test_latencies_equal_a_max_plus_recurrence(name, estimator, coding, timing):
    assert_follows_the_recurrence(NAMED[name], estimator, coding, timing)


_times = st.sampled_from([0, 1, 500, 1000, 2000, 4000]) | st.integers(0, 9000)
_any_design = (
    st.builds(Costs, *[_times] * 9),
    st.sampled_from(["preamble", "punctured", "joint"]),
    st.sampled_from(list(LOOK_AHEADS)),
    st.sampled_from(["lockstep", "free"]),
    st.integers(1, 4),
)


@settings(max_examples=80, deadline=None)
@given(*_any_design, st.integers(1, 400), st.integers(1, 5))
def test_any_design_follows_the_recurrence(costs, estimator, coding, timing, iterations, length, lag):
    assert_follows_the_recurrence(costs, estimator, coding, timing, iterations, length, lag)


@settings(max_examples=40, deadline=None)
@given(*_any_design, st.integers(1, 3))
def test_the_pace_is_the_rate_at_which_a_long_frame_goes_through(
    costs, estimator, coding, timing, iterations, lag
):
    options = {
        "estimator": estimator,
        "coding": coding,
        "timing": timing,
        "iterations": iterations,
        "lag": lag,
    }
    figures = figures_of(*costs.flags(), bytes=20, **options)
    # With the whole frame there at once, only the hardware sets the rate.
    long = Recurrence(costs, 260, iterations, estimator, LOOK_AHEADS[coding], lag, period=0)
    if timing == "free":
        long.updates, long.feeding = range(0), []
    ends = [long.stage(2 * iterations - 1, n) for n in range(220)]
    rate = max(
        (ends[219] - ends[99]) / 120,
        costs.estimator if estimator != "preamble" and (iterations > 1 or estimator == "joint") else 0,
    )
    assert rate / 1e3 == pytest.approx(figures.pace_us, rel=0.03, abs=0.15)


def test_with_no_feedback_a_symbol_takes_the_sum_of_the_stages():
    figures = figures_of("demapper-*=1us", "decoder-*=2us", estimator="preamble", iterations=1)
    assert figures.slowest_frame_symbols_us == [3.0] * 39
    assert figures.critical_path_us == {"decoder-1": 2.0, "demapper-1": 1.0}
    assert (figures.keeps_up, figures.limit) == (True, "decoder-1")
    # Symbol n is demapped n + 1 symbols after the training ended.
    assert (figures.feedback_age_us.p50, figures.feedback_age_us.max) == (20 * 4, 39 * 4)


def test_a_stage_that_is_too_slow_is_named_and_its_queue_grows():
    figures = figures_of("decoder-1=8us", estimator="preamble", iterations=1, llr_bits=6)
    stage = next(each for each in figures.stages if each.actor == "decoder-1")
    # When the last of 39 symbols comes, it has started on 20.
    assert (stage.utilisation, stage.queue_symbols, stage.queue_bits) == (
        2.0,
        19,
        19 * (416 * 6 + 2 * 52 * 64),
    )
    assert figures.latency_us.max == 39 * 8 - 38 * 4
    assert (figures.keeps_up, figures.limit) == (False, "decoder-1")
    assert "does not keep up with the air: decoder-1 takes 8 us" in figures.verdict


def test_a_loop_can_be_too_slow_although_every_stage_is_fast_enough():
    hardware = "demapper-*=2us", "estimator=1us", "estimator:*=2us"
    figures = figures_of(*hardware)
    assert max(each.utilisation for each in figures.stages) == 0.5
    assert (figures.keeps_up, figures.pace_us) == (False, 5.0)
    assert figures.limit == "the loop through demapper-2 and the estimator"
    assert figures_of(*hardware, lag=2).keeps_up
    assert figures_of(*hardware, timing="free").keeps_up


def test_stale_feedback_shows_in_its_age():
    fresh, stale = (figures_of(f"estimator:*={time}", "de*=1us", timing="free") for time in ("0us", "40us"))
    assert stale.feedback_age_us.p50 == pytest.approx(fresh.feedback_age_us.p50 + 40, abs=6)
    assert stale.feedback_age_ticks.p50 > fresh.feedback_age_ticks.p50 + 8


def test_the_links_carry_what_the_messages_hold():
    for options in ({"llr_bits": 4}, {"mcs": 11, "stbc": 1, "rx": 3, "coding": "ldpc", "estimator": "joint"}):
        point = point_with({"hardware": ["sink=1us"], "bytes": 400} | options)
        run = modelled_run_of(point)
        schedule, links = (
            run.machine.schedule,
            {each.link: each for each in figures_in(run).links},
        )
        counts = {}
        for name in links:
            sender, receiver = name.split(" to ")
            if sender == "estimator":
                stage = schedule.names.index(receiver)
                counts[name] = schedule.served(stage, np.array([-1, *schedule.updates]))[1].sum()
            elif sender != "front-end" and receiver != "sink":
                counts[name] = schedule.symbols - (sender[:7] == receiver[:7] == "decoder")
        assert (
            sum(count * links[name].message_bits for name, count in counts.items())
            == 8 * costs_of_packet(point).link_bytes
        )
    assert links["front-end to demapper-1"].mbit_per_s == 3 * 52 * 64 / 4


@pytest.mark.parametrize(
    ("options", "tones", "bits", "data_bits"),
    [
        ({"mcs": 0}, 52, 52, 26),
        ({"mcs": 15, "bandwidth": 40}, 108, 1296, 1080),
        ({"mcs": 4, "stbc": 1}, 104, 416, 312),
        ({"phy": "vht", "mcs": 9, "bandwidth": 80, "coding": "ldpc"}, 234, 1872, 1560),
    ],
)
def test_one_model_serves_every_format(options, tones, bits, data_bits):
    hardware = "clock=250MHz", "demapper-1=10cycles+2cycles/tone", "decoder-1=0.5ns/bit + 1 cycle/data-bit"
    hardware += "ldpc/sink=1us", "joint/estimator=1ns/report", "punctured/estimator=1s"
    costs = {
        each.actor: each.cost_us
        for each in figures_of(*hardware, estimator="joint", iterations=2, **options).stages
    }
    assert costs["demapper-1"] == pytest.approx((10 + 2 * tones) / 250)
    assert costs["decoder-1"] == pytest.approx(bits / 2000 + data_bits / 250)
    assert (costs["sink"], costs["demapper-2"]) == (options.get("coding") == "ldpc", 0)
    assert costs["estimator"] == pytest.approx(2 * tones / 1000)


@pytest.mark.parametrize(
    ("options", "period"), [({"bandwidth": 10}, 8), ({"mcs": 3, "stbc": 1}, 8), ({"bandwidth": 40}, 4)]
)
def test_a_symbol_lasts_as_long_as_on_the_air(options, period):
    figures = figures_of("decoder-1=10us", iterations=1, **options)
    assert figures.symbol_us == period
    assert np.diff(figures.slowest_frame_symbols_us) == pytest.approx(10 - period)
