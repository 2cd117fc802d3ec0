import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from streamrx.reproduction.bench import setup
from streamrx.reproduction.claims import Claim
from streamrx.reproduction.exit_chart import gaussian_llrs, mutual_information
from streamrx.reproduction.open_loop import OpenLoop, squared_errors
from streamrx.simulation.curves import Measured, crossing, gap, ratio
from streamrx.simulation.rates import ErrorRate, Tally


def curve_of(needed_db):
    """Each packet fails below the SNR that it needs."""
    failures = {snr_db: np.flatnonzero(needed_db > snr_db).tolist() for snr_db in (1, 2, 3, 4)}
    return [
        ErrorRate(setup("perfect", snr_db), Tally(len(needed_db), len(failed), failed=failed))
        for snr_db, failed in failures.items()
    ]


def test_a_crossings_interval_holds_the_truth_about_as_often_as_it_says():
    rng = np.random.default_rng(0)
    found = [crossing(curve_of(rng.exponential(1, 400)), 0.1) for _ in range(60)]
    assert sum(each.low < math.log(10) < each.high for each in found) >= 52
    assert np.mean([each.high - each.low for each in found]) == pytest.approx(
        2 * 1.96 * np.std([each.value for each in found]), rel=0.25
    )


def test_what_two_curves_share_cancels_in_their_gap():
    needed_db = np.random.default_rng(0).exponential(1, 2000)
    assert gap(curve_of(needed_db), curve_of(needed_db), 0.1) == (0, 0, 0)
    shifted, alone = (
        gap(curve_of(needed_db + 0.1), curve_of(needed_db), 0.1),
        crossing(curve_of(needed_db), 0.1),
    )
    assert shifted.low < 0.1 < shifted.high
    assert shifted.high - shifted.low < 0.5 * (alone.high - alone.low)


def test_no_crossing_and_no_errors_decide_nothing():
    missing = crossing(curve_of(np.full(9, 50)), 0.1)
    assert missing.text() == "not reached"
    assert Claim("", "", missing, low=0).verdict == "undecided"
    assert ratio([1, 2], []).low < 1.5


@pytest.mark.parametrize(
    ("interval", "verdict"),
    [((1, 2), "holds"), ((0.5, 1.5), "undecided"), ((0, 4), "undecided"), ((0, 0.9), "does not hold")],
)
def test_a_verdict_rests_on_the_whole_interval(interval, verdict):
    assert Claim("", "", Measured(np.mean(interval), *interval), low=1, high=3).verdict == verdict


@pytest.mark.parametrize("deviation", [0.5, 2, 4])
def test_mutual_information_of_gaussian_llrs_is_the_j_function(deviation):
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, 200_000, np.uint8)
    lost = quad(lambda x: norm.pdf(x, deviation**2 / 2, deviation) * np.logaddexp(0, -x), -50, 80)[0]
    assert mutual_information(gaussian_llrs(bits, deviation, rng), bits) == pytest.approx(
        1 - lost / math.log(2), abs=0.006
    )


def test_the_open_loop_meets_the_papers_closed_form_where_its_assumptions_hold():
    for case, kind in ((OpenLoop(96, 0.1), "orthogonal"), (OpenLoop(96, 0.0), "optimal")):
        assert squared_errors(case, kind, 4000).mean() == pytest.approx(case.optimal(), rel=0.05)


def test_errors_independent_of_the_symbols_leave_a_floor_that_the_closed_form_lacks():
    # Regression on a noisy regressor shrinks each of the four links by 1 / (1 + variance).
    floor = 4 * (0.25 / 1.25) ** 2
    assert squared_errors(OpenLoop(1000, 0.25), "optimal", 1000).mean() == pytest.approx(floor, rel=0.07)
