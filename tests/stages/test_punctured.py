import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.estimators.base import Estimate, Feedback, Setting
from streamrx.stages.estimators.punctured import PuncturedEstimator
from streamrx.stages.phy.ht import ht_format

CELLS, SYMBOLS, ITERATIONS = 17, 5, 4


def as_the_paper_writes_it(h, p, n0, c, ticks):
    """One antenna and tone, with matrix inverses. A tick is rows of (stage, z, mean, variance)."""
    history = {}
    for tick, rows in enumerate(ticks):
        stages, z, s, variance = map(np.array, zip(*rows, strict=True))
        x = z - s @ h
        history |= {(tick, stage): value for stage, value in zip(stages, x, strict=True)}
        beta = np.array(
            [(history.get((tick - 2, stage - 2), 0) * np.conj(history[tick, stage])).real for stage in stages]
        )
        kept = np.abs(beta) <= c * n0
        q = variance[kept] @ (np.diag(p).real + np.abs(h) ** 2)
        weighted = s[kept].conj().T / (q + n0)
        a = np.linalg.inv(weighted @ s[kept] + np.linalg.inv(p)) @ weighted
        h, p = h + a @ x[kept], (np.eye(len(h)) - a @ s[kept]) @ p
    return h, np.diag(p).real


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1), st.integers(1, 4), st.integers(1, 3), st.sampled_from([0.5, 2.5, np.inf]))
def test_rank_one_steps_equal_the_papers_matrix_equations(seed, streams, antennas, threshold):
    rng = np.random.default_rng(seed)

    def positive(*shape):
        return rng.uniform(0.1, 1, (*shape, CELLS)).astype(np.float32)

    preamble = Estimate(
        complex_noise(rng, (antennas, streams, CELLS)), positive(antennas, streams), positive(antennas)
    )
    received = complex_noise(rng, (SYMBOLS, antennas, CELLS))
    ticks = [
        [
            Feedback(
                stage,
                tick - stage,
                received[tick - stage],
                complex_noise(rng, (streams, CELLS)),
                positive(streams),
            )
            for stage in range(2, 2 * ITERATIONS)
            if 0 <= tick - stage < SYMBOLS
        ]
        for tick in range(2, SYMBOLS + 2 * ITERATIONS - 1)
    ]
    setting = Setting(ht_format(8 * streams - 8), SYMBOLS, ITERATIONS, (True,), threshold, 0.0)
    estimator = PuncturedEstimator(preamble, setting)
    for feedback in ticks:
        estimator.update(feedback)
    result = estimator.estimate(0)
    for r, k in np.ndindex(antennas, CELLS):
        rows = [[(f.stage, f.received[r, k], f.mean[:, k], f.variance[:, k]) for f in tick] for tick in ticks]
        start = preamble.channel[r, :, k].astype(complex), np.diag(preamble.variance[r, :, k].astype(float))
        channel, variance = as_the_paper_writes_it(*start, preamble.noise[r, k], threshold, rows)
        np.testing.assert_allclose(result.channel[r, :, k], channel, atol=1e-4)
        np.testing.assert_allclose(result.variance[r, :, k], variance, atol=1e-4)
