import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.estimators.base import Estimate, Feedback
from streamrx.stages.estimators.joint.least_squares import LeastSquares
from streamrx.stages.estimators.joint.mending import Smoothed

CELLS, SYMBOLS, DEPTH = 19, 7, 4
PENDING = range(SYMBOLS - DEPTH, SYMBOLS)
cases = given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.integers(1, 4))


def positive(rng, *shape):
    return rng.uniform(0.1, 1, (*shape, CELLS)).astype(np.float32)


def fed(rng, antennas, streams, forgetting=1.0):
    """Each symbol is reported twice, and the first few are settled. Returns the reports that count."""
    channel = complex_noise(rng, (antennas, streams, CELLS))
    preamble = Estimate(channel, positive(rng, antennas, streams), positive(rng, antennas))
    least_squares, reports = LeastSquares(preamble, DEPTH), []
    for symbol in range(SYMBOLS):
        received = complex_noise(rng, (antennas, CELLS), 6)
        for stage in (1, 3):
            mean = complex_noise(rng, (streams, CELLS))
            report = Feedback(stage, symbol, received, mean, positive(rng, streams))
            least_squares.revise(report, preamble)
        reports.append(report)
        if symbol not in PENDING:
            least_squares.settle(symbol, np.float32([[1] * CELLS, [forgetting] * CELLS]))
    return least_squares, preamble, reports


def solved(preamble, reports, scales, preamble_scale=1.0):
    """Each antenna and tone as one overdetermined system."""
    channel, variance = np.empty_like(preamble.channel), np.empty_like(preamble.variance)
    for r, k in np.ndindex(preamble.noise.shape):
        h, p, noise = preamble.channel[r, :, k], preamble.variance[r, :, k], preamble.noise[r, k]
        z = np.array([report.received[r, k] for report in reports], complex)
        s = np.array([report.mean[:, k] for report in reports], complex)
        disturbance = noise + np.array([report.variance[:, k] for report in reports]) @ (np.abs(h) ** 2 + p)
        outlying = np.abs(z - s @ h) ** 2 / 4 - np.abs(s) ** 2 @ p
        roots = np.sqrt([*(preamble_scale / p), *(scales / np.maximum(disturbance, outlying))])
        inverse = np.linalg.pinv(np.vstack([np.eye(len(h)), s]) * roots[:, None])
        channel[r, :, k], variance[r, :, k] = inverse @ (np.r_[h, z] * roots), np.sum(np.abs(inverse) ** 2, 1)
    return channel, variance


@settings(max_examples=15)
@cases
def test_the_fit_counts_each_symbols_newest_decision_once(seed, antennas, streams):
    least_squares, preamble, reports = fed(np.random.default_rng(seed), antennas, streams)
    fit = least_squares.fit(PENDING)
    channel, variance = solved(preamble, reports, np.ones(SYMBOLS))
    np.testing.assert_allclose(fit.channel, channel, atol=1e-4)
    np.testing.assert_allclose(fit.variance, variance, atol=1e-4)


@settings(max_examples=15)
@cases
def test_relevance_scales_the_pending_symbols_and_the_sums(seed, antennas, streams):
    least_squares, preamble, reports = fed(np.random.default_rng(seed), antennas, streams, forgetting=0.8)
    relevance = np.float32([0.3, 1, 0.9, 0.6, 0.5])
    fit = least_squares.fit(PENDING, relevance[:, None].repeat(CELLS, axis=1))
    scales = np.array([0.5 * 0.8**2, 0.5 * 0.8, 0.5, *relevance[:-1]])
    channel, variance = solved(preamble, reports, scales, 0.5 * 0.8**3)
    np.testing.assert_allclose(fit.channel, channel, atol=1e-4)
    np.testing.assert_allclose(fit.variance, variance, rtol=1e-4)


@settings(max_examples=15)
@cases
def test_leaving_a_symbol_out_passes_a_share_of_the_change_in_the_fit(seed, antennas, streams):
    rng = np.random.default_rng(seed)
    least_squares, preamble, reports = fed(rng, antennas, streams)
    fit, symbol = least_squares.fit(PENDING), int(rng.choice(PENDING))
    share = positive(rng, antennas, streams)
    smoothed = Smoothed(complex_noise(rng, share.shape), positive(rng, antennas, streams), share)
    channel, variance = least_squares.left_out(symbol, fit, smoothed)
    without, its_variance = solved(preamble, reports, np.arange(SYMBOLS) != symbol)
    np.testing.assert_allclose(channel, smoothed.channel + share * (without - fit.channel), atol=1e-4)
    np.testing.assert_allclose(
        variance, smoothed.variance + share**2 * (its_variance - fit.variance), atol=1e-4
    )
