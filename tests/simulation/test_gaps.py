"""Gaps between curves, guard intervals and lengths, and the warning about late echoes."""

import json
import math

import numpy as np
import pytest

import streamrx
from streamrx.errors import InputError
from streamrx.simulation.point import point_with
from streamrx.simulation.rates import ErrorRate, Tally
from tests.decoding import run_here

QUICK = {"iterations": 1, "workers": 1}


def test_a_second_antenna_in_white_noise_is_worth_three_decibels(tmp_path):
    flags = "--mcs 1 --bytes 50 --channel awgn --estimator perfect --rx 1,2 --snr -2:5 --packets 400"
    flags += " --iterations 1"
    files = "--out", tmp_path / "r.json", "--plot", tmp_path / "per.pdf"
    printed = run_here("simulate", *flags.split(), "--workers", 1, "--per", 0.2, "--json", *files).stdout
    *points, one, two = map(json.loads, printed.splitlines())
    assert (len(points), one["curve"], one["gap_db"], two["curve"], two["target_per"]) == (
        16,
        "rx 1",
        0,
        "rx 2",
        0.2,
    )
    assert two["gap_ci95"][0] < -10 * math.log10(2) < two["gap_ci95"][1] < two["gap_ci95"][0] + 0.6
    assert two["gap_db"] == pytest.approx(two["snr_db"] - one["snr_db"], abs=0.002)
    assert b"/Type3" not in (tmp_path / "per.pdf").read_bytes()

    assert run_here("results", tmp_path / "r.json", "--per", 0.2, "--json").stdout == printed
    results = streamrx.load_results(tmp_path / "r.json")
    assert [each.to_json() for each in results.gaps(0.2)] == [one, two]
    for _ in range(2):
        results.gaps(0.2).to_csv(tmp_path / "gaps.csv")
    (panel,) = results.plot(per=0.2).axes
    curves = [bars.lines[0] for bars in panel.containers]
    assert [line.get_color() for line in curves] == ["black"] * 2
    assert len({(line.get_marker(), line.get_linestyle()) for line in curves}) == 2
    assert "widen --snr" in run_here("results", tmp_path / "r.json", "--per", 0.2, "--snr", "4:5").stdout


def test_a_plug_in_that_does_the_same_has_no_gap_at_all():
    estimators = ["preamble", "tests.simulation.plugins:Unchanged"]
    results = streamrx.simulate(estimator=estimators, snr=[10, 16], bytes=50, packets=60, per=0.3, **QUICK)
    first, second = results.gaps()
    assert first.snr.low < first.snr.value < first.snr.high
    assert (second.label, second.gap) == (estimators[1], (0, 0, 0))


def test_a_point_with_more_errors_than_are_listed_has_its_true_rate():
    counts = {10: 5000, 20: 50}
    rates = streamrx.Results(
        ErrorRate(point_with({"snr": snr}), Tally(10_000, errors, failed=list(range(min(errors, 1000)))))
        for snr, errors in counts.items()
    )
    assert rates.gaps(0.05)[0].snr.value == pytest.approx(15)


def test_gaps_need_curves():
    with pytest.raises(InputError, match="two SNRs"):
        streamrx.simulate(snr=10, per=0.1)


def test_lengths_guard_intervals_and_aggregates_are_swept():
    options = {"snr": 30, "packets": 1, "hardware": "decoder-1=4us", "iq": True, **QUICK}
    rates = streamrx.simulate(gi="long,short", bytes="100,200", ampdu=[None, 3], **options)
    assert not any(rate.errors for rate in rates)
    for rate in rates:
        settings = rate.settings
        length = (4 + settings["bytes"]) * 3 if settings["ampdu"] else settings["bytes"]
        symbols = math.ceil((22 + 8 * length) / 208)
        assert rate.latency_us == pytest.approx(4 + 0.4 * (symbols - 1) * (settings["gi"] == "short"))
    assert streamrx.simulate(short_gi=True, bytes=100, **options) == rates.where(
        gi="short", bytes=100, ampdu=None
    )


@pytest.mark.parametrize(
    ("options", "is_warned"),
    [
        ({"channel": "tgn-f-nlos"}, True),
        ({"channel": "tgn-f", "snr": 0}, True),
        ({"channel": "tgn-f-nlos", "iq": True}, False),
        ({"channel": "tgn-f-nlos", "bandwidth": 10}, False),
        ({"channel": "tgn-e-nlos"}, False),
        ({"channel": "tgn-e-nlos", "gi": "short"}, True),
        ({"gi": "short"}, False),
        ({"gi": "short", "snr": 40}, True),
        (
            {"channel": {"gains": np.ones((1, 1, 1, 2), complex), "delays": np.array([0, 900e-9])}, "mcs": 1},
            True,
        ),
    ],
)
def test_echoes_that_outlast_the_guard_interval_get_a_warning(options, is_warned, caplog):
    streamrx.simulate(packets=1, bytes=20, **{"snr": [15, 20]} | options | QUICK)
    assert caplog.text.count("outlast the guard interval") == is_warned


def test_too_few_packets_for_the_rate_give_no_crossing():
    results = streamrx.simulate(snr=[5, 40], bytes=20, packets=40, **QUICK)
    assert [math.isnan(results.gaps(per)[0].snr.value) for per in (0.01, 0.1)] == [True, False]
