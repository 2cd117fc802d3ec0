"""The tracking loops against the least-squares problem that they solve, and on signals of known shape."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrx.stages.frontend.ofdm import loops


@numba.njit
def _followed(bank, guesses, rate_variance, bias_variance, measured, weights):
    loops.start(bank, guesses, rate_variance, bias_variance)
    means = np.empty((len(measured), 4))
    for n in range(len(measured)):
        loops.predict(bank, 1.0)
        loops.correct(bank, measured[n], weights[n], loops.JUMP)
        means[n, 0], means[n, 1], means[n, 2], means[n, 3] = loops.mean_of(bank)
    return means


def one_guess(wander=0, jitter=0):
    return [(wander, 0, 0, jitter, 0, 0, 1e-5)]


def followed(guesses, rate_variance, bias_variance, measured, weights):
    """The value, the rate, the bias and the value's variance after each measurement."""
    guesses, weights = np.array(guesses, float), np.broadcast_to(weights, measured.shape).astype(float)
    bank = np.zeros(len(guesses), loops.LOOP)
    return _followed(bank, guesses, rate_variance, bias_variance, measured, weights).T


@given(
    st.integers(0, 2**32), st.integers(1, 60), st.sampled_from([0, 1e-4, 1e-2]), st.sampled_from([0, 1e-2])
)
def test_one_loop_gives_the_posterior_mean(seed, count, wander, jitter):
    rng, times = np.random.default_rng(seed), np.arange(1.0, count + 1)
    weights, rate_variance, bias_variance = rng.uniform(1, 100, count), 1e-3, 1e-2
    of_value = rate_variance * np.outer(times, times) + wander * np.minimum.outer(times, times)
    of_value += jitter * np.eye(count)
    covariance = of_value + bias_variance + np.diag(1 / weights)
    # Clipped, so that no draw may be a jump.
    measured = np.linalg.cholesky(covariance) @ rng.standard_normal(count).clip(-3, 3)
    value, rate, bias, variance = followed(
        one_guess(wander, jitter), rate_variance, bias_variance, measured, weights
    )[:, -1]
    assert variance == pytest.approx(
        of_value[-1, -1] - of_value[-1] @ np.linalg.solve(covariance, of_value[-1])
    )
    whitened = np.linalg.solve(covariance, measured)
    expected = of_value[-1] @ whitened, rate_variance * times @ whitened, bias_variance * whitened.sum()
    assert (value, rate, bias) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("wander", [0, 1e-4, 1e-3, 1e-2])
def test_the_bank_does_nearly_as_well_as_the_loop_that_is_told_the_phase_noise(wander):
    rng, count, weight = np.random.default_rng(1), 5000, 100
    phase = np.cumsum(0.002 + np.sqrt(wander) * rng.standard_normal(count))
    measured = phase + rng.standard_normal(count) / np.sqrt(weight)
    bank, told = (
        np.mean((followed(guesses, 1e-5, 0.0, measured, weight)[0] - phase) ** 2)
        for guesses in (loops.banks_of.py_func(loops.guesses_for(4e-6))[0], one_guess(wander))
    )
    assert bank < 1.1 * told + 0.01 / weight


def test_a_jump_is_followed_at_once():
    phase = np.repeat([0.0, 1.0], 200)
    measured = phase + np.random.default_rng(2).normal(0, 0.02, 400)
    value = followed(one_guess(), 1e-6, 0.0, measured, 0.02**-2)[0]
    assert np.abs(value - phase).max() < 0.07


@pytest.mark.parametrize("symbol_seconds", [8e-6, 13.6e-6, 16e-6])
def test_the_loops_expect_as_much_change_in_a_given_time_whatever_the_symbols_length(symbol_seconds):
    def variances_after(seconds, each):
        bank = np.zeros(len(loops.guesses_for(each)), loops.LOOP).view(np.recarray)
        loops.start.py_func(bank, loops.guesses_for(each), 0.0, 0.0)
        for _ in range(round(seconds / each)):
            loops.predict.py_func(bank, 1.0)
        return bank.vv

    usual = variances_after(1360e-6, 4e-6)
    # A carrier that is 400 Hz off turns by this much meanwhile.
    assert usual[4] == pytest.approx((2 * np.pi * 400 * 1360e-6) ** 2, rel=0.02)
    np.testing.assert_allclose(variances_after(1360e-6, symbol_seconds), usual, rtol=0.02)
