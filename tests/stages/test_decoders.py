import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrx.stages.codes.bcc.bcjr import LogMapDecoder, MaxLogDecoder
from streamrx.stages.codes.bcc.decoder import viterbi
from streamrx.stages.codes.bcc.sova import SovaDecoder
from streamrx.stages.codes.bits import convolve

seeds = st.integers(0, 2**32 - 1)
REGISTERS = np.arange(128)
BEFORE, AFTER = REGISTERS % 64, REGISTERS // 2
OUTPUTS = np.stack([np.bitwise_count(REGISTERS & g) % 2 for g in (0o133, 0o171)], axis=1).astype(int)
ZERO_STATE = np.r_[0.0, np.full(63, -1e9)]


def plain_bcjr(llr, tail_end, either):
    """Extrinsic LLRs of a whole frame, with a free end after the pad."""
    branches = llr.astype(float) @ OUTPUTS.T
    branches[tail_end - 1, AFTER != 0] = -1e9
    forward, backward = [ZERO_STATE], [np.zeros(64)]
    for branch in branches:
        forward.append(either.reduce((forward[-1][BEFORE] + branch).reshape(64, 2), axis=1))
    for branch in branches[::-1]:
        backward.insert(0, either.reduce((backward[0][AFTER] + branch).reshape(2, 64), axis=0))
    paths = np.array(forward)[:-1, BEFORE] + branches + np.array(backward)[1:, AFTER]
    given_bit = [
        [either.reduce(paths[:, column == value], axis=1) for value in (0, 1)] for column in OUTPUTS.T
    ]
    return np.stack([one - zero for zero, one in given_bit], axis=1) - llr


def noisy_codeword(rng, steps, tail_end, mean):
    """Bits and consistent Gaussian LLRs on the fixed-point decoders' grid."""
    bits = rng.integers(0, 2, steps, np.uint8)
    bits[tail_end - 6 : tail_end] = 0
    llr = mean * (2.0 * convolve(bits) - 1) + rng.normal(0, np.sqrt(2 * mean), (steps, 2))
    return bits, np.clip(np.round(4 * llr) / 4, -64, 64).astype(np.float32)


def by_symbols(decoder_class, llr, tail_end, symbols):
    """Run as many chained decoders as there are symbols, so that the last has seen the whole frame."""
    pieces = llr.reshape(symbols, 1, -1, 2)
    blind = np.zeros((1, 64), np.float32)
    edges = [blind] * symbols
    for _ in range(symbols):
        decoder = decoder_class(1)
        results = [
            decoder.decode(piece, edge, np.array([tail_end - n * piece.shape[1]], np.int32))
            for n, (piece, edge) in enumerate(zip(pieces, edges, strict=True))
        ]
        edges = [edge for _, edge in results[1:]] + [blind]
    return np.concatenate([extrinsic[0] for extrinsic, _ in results])


def saturated(llr):
    return np.clip(llr, -64, 64)


@pytest.mark.parametrize("either", [np.maximum, np.logaddexp])
def test_the_plain_version_agrees_with_brute_force(either):
    _, llr = noisy_codeword(np.random.default_rng(1), 16, 14, 1.0)
    inputs = np.array(list(itertools.product((0, 1), repeat=10)), np.uint8)
    words = np.array([convolve(np.insert(bits, 8, [0] * 6)) for bits in inputs])
    scores = (words * llr.astype(float)).sum((1, 2))[:, None, None]
    one, zero = (either.reduce(np.where(words == value, scores, -1e9)) for value in (1, 0))
    np.testing.assert_allclose(saturated(plain_bcjr(llr, 14, either)), saturated(one - zero - llr), atol=1e-6)


@given(seeds, st.sampled_from([0.3, 2.0, 20.0, 500.0]), st.integers(53, 78))
def test_max_log_by_symbols_equals_floating_point_on_the_whole_frame(seed, mean, tail_end):
    _, llr = noisy_codeword(np.random.default_rng(seed), 78, tail_end, mean)
    expected = plain_bcjr(llr, tail_end, np.maximum)
    np.testing.assert_array_equal(saturated(by_symbols(MaxLogDecoder, llr, tail_end, 3)), saturated(expected))


@given(seeds)
def test_saturated_inputs_that_fit_no_codeword_do_not_overflow(seed):
    llr = np.random.default_rng(seed).choice(np.float32([-64, 64]), (520, 2))
    expected = plain_bcjr(llr, 520, np.maximum)
    np.testing.assert_array_equal(saturated(by_symbols(MaxLogDecoder, llr, 520, 2)), saturated(expected))


@given(seeds, st.sampled_from([0.3, 2.0, 20.0]), st.integers(53, 78))
def test_log_map_by_symbols_equals_the_plain_version_on_the_whole_frame(seed, mean, tail_end):
    _, llr = noisy_codeword(np.random.default_rng(seed), 78, tail_end, mean)
    expected = plain_bcjr(llr, tail_end, np.logaddexp)
    result = by_symbols(LogMapDecoder, llr, tail_end, 3)
    np.testing.assert_allclose(saturated(result), saturated(expected), atol=2e-3)


class UnscaledSova(SovaDecoder):
    scale = 1.0


@given(seeds, st.integers(105, 156))
def test_sova_has_the_signs_of_max_log_and_is_never_less_sure(seed, tail_end):
    _, llr = noisy_codeword(np.random.default_rng(seed), 156, tail_end, 2.0)
    exact = saturated(plain_bcjr(llr, tail_end, np.maximum) + llr)
    sova = saturated(by_symbols(UnscaledSova, llr, tail_end, 3) + llr)
    assert np.all(sova * exact >= exact**2)
    assert np.mean(sova == exact) > 0.3


@given(seeds)
def test_viterbi_finds_the_likeliest_codeword(seed):
    _, llr = noisy_codeword(np.random.default_rng(seed), 200, 200, 1.0)
    posterior = plain_bcjr(llr, 200, np.maximum) + llr
    assert np.all((2.0 * convolve(viterbi(llr)) - 1) * posterior >= 0)
