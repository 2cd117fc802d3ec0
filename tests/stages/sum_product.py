"""A plain flooding sum-product decoder in float64, to hold the LDPC kernel against."""

from fractions import Fraction

import numpy as np

from streamrx.stages.codes.ldpc.matrices import base_matrix, with_parity

RATES = [Fraction(1, 2), Fraction(2, 3), Fraction(3, 4), Fraction(5, 6)]
CODES = [(size, rate) for size in (648, 1296, 1944) for rate in RATES]


def bits_of_checks(base, z):
    """(checks, largest degree): the bits of each check. Shorter checks are filled up with n."""
    degree, n = (base >= 0).sum(axis=1).max(), base.shape[1] * z
    checks = [
        [column * z + (i + shift) % z for column, shift in enumerate(row) if shift >= 0]
        for row in base
        for i in range(z)
    ]
    return np.array([bits + [n] * (degree - len(bits)) for bits in checks])


def sum_product(base, z, llr, iterations):
    """A posteriori LLRs (codewords, n), as ln P(1) / P(0). A codeword stops once its checks hold."""
    checks = bits_of_checks(base, z)
    return np.array([_one_word(checks, word, iterations) for word in llr])


def _one_word(checks, llr, iterations):
    for_zero = channel = np.append(-llr.astype(float), np.inf)
    messages = np.zeros(checks.shape)
    for _ in range(iterations):
        beliefs = for_zero[checks]
        if not ((beliefs < 0).sum(axis=1) % 2).any():
            break
        means = np.tanh((beliefs - messages) / 2)
        means[means == 0] = 1e-30
        others = means.prod(axis=1, keepdims=True) / means
        messages = 2 * np.arctanh(others.clip(-1 + 1e-15, 1 - 1e-15))
        for_zero = channel + np.bincount(checks.ravel(), messages.ravel(), len(channel))
    return -for_zero[:-1]


def noisy_codewords(size, rate, ebn0_db, count, seed=0):
    """Random codewords, and their LLRs as BPSK in white noise. A seed gives the same noise at any Eb/N0."""
    rng = np.random.default_rng(seed)
    words = with_parity(base_matrix(size, rate), rng.integers(0, 2, (count, int(size * rate)), np.uint8))
    variance = 1 / (2 * float(rate) * 10 ** (ebn0_db / 10))
    received = 2.0 * words - 1 + np.sqrt(variance) * rng.standard_normal(words.shape)
    return words, (2 * received / variance).astype(np.float32)
