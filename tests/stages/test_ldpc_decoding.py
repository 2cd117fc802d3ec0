"""The layered decoder, and a frame's codewords as the pipeline asks for them."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.extend import LdpcDecoder
from streamrx.stages.codes.ldpc.layered import LayeredDecoder
from streamrx.stages.codes.ldpc.matrices import base_matrix
from tests.stages.sum_product import CODES, RATES, noisy_codewords, sum_product
from tests.stages.test_ldpc_code import code_of

HALF = Fraction(1, 2)
WATERFALL_DB = dict(zip(RATES, [1.1, 1.9, 2.4, 3.2], strict=True))
"""By rate, an Eb/N0 at which a good share of the codewords is lost."""


def layered(size, rate):
    return LayeredDecoder(base_matrix(size, rate), size // 24)


def noisy(rng, code, psdus, deviation):
    """LLRs (lanes, bits) of BPSK in white noise."""
    sent = np.array([code.encode(psdu, 1 + len(psdu) % 127).ravel() for psdu in psdus]) * 2.0 - 1
    return (2 / deviation**2 * (sent + rng.normal(0, deviation, sent.shape))).clip(-64, 64).astype(np.float32)


def at_once(decoder, llr):
    return decoder.decode(range(llr.shape[1] // decoder.code.width), llr, None)[0]


def symbol_by_symbol(decoder, llr):
    width, span = decoder.code.width, decoder.code.look_ahead + 1
    views = (llr[:, n * width : (n + span) * width] for n in range(llr.shape[1] // width))
    return np.hstack([decoder.decode(range(n, n + 1), view, None)[0] for n, view in enumerate(views)])


@pytest.mark.parametrize(("size", "rate"), CODES, ids=str)
def test_it_loses_no_more_codewords_than_sum_product_does_with_a_fifth_of_a_db_less(size, rate):
    ebn0_db, count = WATERFALL_DB[rate], 60
    words, weaker = noisy_codewords(size, rate, ebn0_db - 0.2, count)
    exact = sum_product(base_matrix(size, rate), size // 24, weaker, 50) > 0
    ours = layered(size, rate).decide(noisy_codewords(size, rate, ebn0_db, count)[1])
    assert (ours != words).any(axis=1).sum() < (exact != words).any(axis=1).sum() < 0.9 * count


@pytest.mark.parametrize(("size", "rate"), CODES, ids=str)
def test_below_the_waterfall_it_learns_nearly_as_much_about_the_bits_as_sum_product(size, rate):
    words, llr = noisy_codewords(size, rate, WATERFALL_DB[rate] - 1.2, 16)

    def information(llr):
        return 1 - np.logaddexp(0, (1 - 2.0 * words) * llr).mean() / np.log(2)

    exact = information(sum_product(base_matrix(size, rate), size // 24, llr, 20))
    ours = information(llr + layered(size, rate).decode(llr))
    assert ours > information(llr)
    assert ours == pytest.approx(exact, abs=0.025)


@pytest.mark.parametrize(("size", "rate"), CODES, ids=str)
def test_saturated_and_ill_formed_llrs_are_corrected(size, rate):
    words, _ = noisy_codewords(size, rate, 0, 3)
    llr = (words * 2.0 - 1).astype(np.float32) * np.float32([[64], [1e30], [np.inf]])
    llr[:, 5] *= -1
    llr[:, 100] = np.nan
    np.testing.assert_array_equal(layered(size, rate).decode(llr), words * 128.0 - 64)
    llr = np.nan_to_num(llr).clip(-200, 200)
    np.testing.assert_array_equal(layered(size, rate).decide(llr), words)


@settings(max_examples=40)
@given(st.sampled_from(RATES), st.integers(4, 250), st.integers(1, 700), st.booleans(), st.floats(0.4, 1))
def test_a_lane_gives_the_same_alone_in_a_batch_and_symbol_by_symbol(rate, twelfth, length, fills, deviation):
    code, rng = code_of(rate, 12 * twelfth, fills), np.random.default_rng(length)
    alike = [
        n
        for n in range(max(1, length - 150), length + 150)
        if code.symbol_count(n) == code.symbol_count(length)
    ]
    lengths = [alike[-1], length, alike[0], length]
    llr = noisy(rng, code, list(map(rng.bytes, lengths)), deviation)
    llr.flags.writeable = False
    batch = code.decoder(LayeredDecoder, lengths)
    together = symbol_by_symbol(batch, llr)
    for lane, own_length in enumerate(lengths):
        alone = code.decoder(LayeredDecoder, [own_length])
        np.testing.assert_array_equal(at_once(alone, llr[lane : lane + 1])[0], together[lane])
        assert alone.decide(llr[lane], 0) == batch.decide(llr[lane], lane)


def test_lanes_may_differ_in_the_size_of_their_codewords():
    code, rng, lengths = code_of(HALF, 1248), np.random.default_rng(0), [70, 5, 76, 1]
    assert [code.matching(length).size for length in lengths] == [1296, 1944, 1296, 1944]
    psdus = list(map(rng.bytes, lengths))
    llr, decoder = noisy(rng, code, psdus, 0.6), code.decoder(LayeredDecoder, lengths)
    symbol_by_symbol(decoder, llr)
    assert list(map(decoder.decide, llr, range(len(lengths)))) == psdus


@given(st.sampled_from(RATES), st.integers(4, 1500), st.integers(1, 3000), st.booleans())
def test_any_frame_comes_back_through_noise(rate, twelfth, length, fills_symbols):
    code, rng = code_of(rate, 12 * twelfth, fills_symbols), np.random.default_rng(length)
    psdu = rng.bytes(length)
    llr = noisy(rng, code, [psdu], 0.36)
    assert code.decide(llr[0], length) == psdu
    extrinsic = at_once(code.decoder(LayeredDecoder, [length]), llr)
    np.testing.assert_array_equal(extrinsic[0] > 0, code.encode(psdu, 1 + length % 127).ravel())


def test_a_frame_of_hundreds_of_codewords_comes_back():
    code, rng = code_of(Fraction(5, 6), 14976, fills_symbols=True), np.random.default_rng(0)
    psdu = rng.bytes(60_000)
    llr, decoder = noisy(rng, code, [psdu], 0.4), code.decoder(LayeredDecoder, [len(psdu)])
    at_once(decoder, llr)
    assert code.decide(llr[0], len(psdu)) == decoder.decide(llr[0], 0) == psdu


@pytest.mark.parametrize("length", [1, 40, 1000])
def test_silence_tells_nothing(length):
    code = code_of(HALF, 1944)
    silence = np.zeros((1, code.symbol_count(length) * code.width), np.float32)
    assert not at_once(code.decoder(LayeredDecoder, [length]), silence).any()


def test_an_erased_codeword_stays_unknown_and_harms_no_other():
    code, rng = code_of(HALF, 648), np.random.default_rng(0)
    psdu = rng.bytes(4 * 972 // 8 - 2)
    llr, erased = noisy(rng, code, [psdu], 0.6), np.arange(4 * 1944) // 1944 == 2
    llr[0, erased] = 0
    extrinsic = symbol_by_symbol(code.decoder(LayeredDecoder, [len(psdu)]), llr)[0]
    np.testing.assert_array_equal(abs(extrinsic), np.where(erased, 0, 64))
    decided = code.decide(llr[0], len(psdu))
    assert (decided[:241], decided[363:]) == (psdu[:241], psdu[363:])


def recording():
    """A plug-in that says nothing, and the lists of the codewords that its two methods are given."""
    decoded, decided = [], []

    class Recorder(LdpcDecoder):
        def decode(self, llr):
            decoded.extend(llr)
            return np.zeros(llr.shape)

        def decide(self, llr):
            decided.extend(llr)
            return llr > 0

    return Recorder, decoded, decided


def test_a_plug_in_sees_shortened_bits_as_certain_and_punctured_ones_as_unknown():
    code, (kind, decoded, _) = code_of(Fraction(5, 6), 624), recording()
    llr = np.random.default_rng(0).uniform(1, 2, (1, 14 * 624)).astype(np.float32)
    symbol_by_symbol(code.decoder(kind, [901]), llr)
    words = np.array(decoded)
    # 876 shortened and 108 punctured bits, shared among five codewords.
    assert (words[:, :1620] == -64).sum(axis=1).tolist() == [176, 175, 175, 175, 175]
    assert (words[:, 1620:] == 0).sum(axis=1).tolist() == [22, 22, 22, 21, 21]
    np.testing.assert_array_equal(words[words > 0], llr[0])


def test_each_copy_of_a_repeated_bit_learns_of_the_others():
    code, (kind, decoded, _) = code_of(HALF, 3000), recording()
    llr = np.random.default_rng(0).integers(1, 5, (1, 3000)).astype(np.float32)
    extrinsic = at_once(code.decoder(kind, [10]), llr)
    # One codeword, which sends 96 information bits and 972 parity bits nearly three times.
    bits, (word,) = np.arange(3000) % (96 + 972), decoded
    totals = np.bincount(bits, llr[0])
    np.testing.assert_array_equal(word[word > 0], totals)
    np.testing.assert_array_equal(extrinsic[0], totals[bits] - llr[0])


def test_only_codewords_with_a_failed_check_are_decided_again():
    code, (kind, decoded, decided), rng = code_of(HALF, 648), recording(), np.random.default_rng(0)
    psdus = [rng.bytes(484), rng.bytes(484)]
    llr, decoder = noisy(rng, code, psdus, 0.1), code.decoder(kind, [484, 484])
    llr[1, 2 * 1944 - 1] *= -1
    symbol_by_symbol(decoder, llr)
    assert [decoder.decide(row, lane) for lane, row in enumerate(llr)] == psdus
    assert len(decoded) == 8
    np.testing.assert_array_equal(decided, llr[1:, 1944 : 2 * 1944])


@pytest.mark.parametrize("method", ["decode", "decide"])
def test_a_result_of_the_wrong_shape_is_refused(method):
    kind = type("Short", (recording()[0],), {method: lambda self, llr: llr[:, :-1]})
    code, llr = code_of(HALF, 648), np.random.default_rng(0).normal(size=(1, 648)).astype(np.float32)
    decoder = code.decoder(kind, [30])

    def run():
        at_once(decoder, llr)
        decoder.decide(llr[0], 0)

    with pytest.raises(TypeError, match=r"shape \(1, 647\)"):
        run()


def test_too_few_llrs_are_refused():
    with pytest.raises(ValueError, match="not whole symbols"):
        code_of(HALF, 648).decide(np.zeros(647, np.float32), 30)
