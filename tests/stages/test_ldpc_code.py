"""The matrices, the rate matching and the encoder."""

import json
from fractions import Fraction
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrx.stages.codes.bits import data_field
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.codes.ldpc.codewords import match_rate, shares
from streamrx.stages.codes.ldpc.matrices import base_matrix, check_sums, with_parity
from streamrx.stages.codes.padding import UNPADDED, Padding
from tests.shared_data import shared_file
from tests.stages.sum_product import CODES, RATES, bits_of_checks

# By MCS, the bits a point and the rate.
SCHEMES = list(
    zip([1, 2, 2, 4, 4, 6, 6, 6, 8, 8], [RATES[n] for n in (0, 0, 2, 0, 2, 1, 2, 3, 2, 3)], strict=True)
)
DATA_TONES = {20: 52, 40: 108, 80: 234, 160: 468}


def code_of(rate, width, fills_symbols=False):
    return LdpcCode(rate, np.arange(width).reshape(1, 1, -1), padding=Padding(fills_symbols))


def parameters(mcs, tones, length, *, vht, together=1):
    """As the standard lists them. `tones` counts all streams, and `together` is 2 under STBC."""
    bits, rate = SCHEMES[mcs if vht else mcs % 8]
    code = code_of(rate, bits * tones * together, vht)
    matching = code.matching(length)
    counts = matching.codewords, matching.size, matching.shortened, matching.punctured, matching.repeated
    return code.symbol_count(length) * together, *counts, code.adds_symbol(length)


def failed_checks(size, rate, words):
    filled_up = np.pad(words, [(0, 0), (0, 1)])
    return filled_up[:, bits_of_checks(base_matrix(size, rate), size // 24)].sum(axis=2) % 2


def test_the_matrices_are_the_standards():
    listed = json.loads(shared_file("formats/ldpc.json").read_text())["codes"]
    theirs = {(code["n"], Fraction(code["rate"])): code["base"] for code in listed}
    assert {code: base_matrix(*code).tolist() for code in CODES} == theirs


@pytest.mark.parametrize(("size", "rate"), CODES, ids=str)
def test_codewords_begin_with_the_information_and_satisfy_every_check(size, rate):
    rng, base = np.random.default_rng(0), base_matrix(size, rate)
    information = rng.integers(0, 2, (5, int(size * rate)), np.uint8)
    words = with_parity(base, information)
    np.testing.assert_array_equal(words[:, : information.shape[1]], information)
    assert not failed_checks(size, rate, words).any()
    others = rng.integers(0, 2, words.shape, np.uint8)
    np.testing.assert_array_equal(check_sums(base, others).reshape(5, -1), failed_checks(size, rate, others))


def test_rate_matching_is_that_of_three_frames_from_other_transmitters():
    assert parameters(7, 52, 901, vht=False, together=2) == (28, 5, 1944, 876, 108, 0, False)
    # Both have 120 bytes before the padding that fills their symbols.
    assert parameters(0, 52, 121, vht=True) == (39, 2, 1296, 308, 256, 0, True)
    assert parameters(8, 52, 154, vht=True) == (5, 1, 1944, 210, 0, 346, True)


def test_rate_matching_is_that_of_every_generated_waveform():
    entries = json.loads(shared_file("formats/generated/manifest.json").read_text())
    ours, theirs = {}, {}
    for entry in (entry for entry in entries if entry.get("ldpc")):
        tones, length = DATA_TONES[entry["bandwidth_mhz"]] * entry["streams"], len(entry["psdu"]) // 2
        options = {"vht": entry["mode"] == "vht", "together": 2 if entry["stbc"] else 1}
        ours[entry["file"]] = parameters(entry["mcs"], tones, length, **options)
        names = "n_sym", "n_cw", "l_ldpc", "n_shrt", "n_punc", "n_rep", "extra"
        theirs[entry["file"]] = tuple(entry["ldpc"][name] for name in names)
    assert ours
    assert ours == theirs


@given(st.sampled_from(RATES), st.integers(4, 700), st.integers(1, 900), st.booleans())
def test_the_bits_are_sent_as_the_standard_lays_them_out(rate, twelfth, length, fills_symbols):
    code, psdu = code_of(rate, 12 * twelfth, fills_symbols), np.random.default_rng(length).bytes(length)
    _, quarters, _, count, size, *totals = code.matching(length)
    k, expected = int(size * rate), []
    field = list(data_field(psdu, count * k - totals[0], 93, 0x5A00))
    for n in range(count):
        shortened, punctured, repeated = (total // count + (n < total % count) for total in totals)
        information, field = field[: k - shortened], field[k - shortened :]
        (word,) = with_parity(base_matrix(size, rate), np.array([information + [0] * shortened], np.uint8))
        sent = information + list(word[k : size - punctured])
        expected += sent + [sent[i % len(sent)] for i in range(repeated)]
    np.testing.assert_array_equal(
        code.encode(psdu, 93, 0x5A00), np.reshape(expected, (quarters // 4, code.width))
    )


def reach(rate, width, payload):
    """The most symbols by which a codeword's last bit follows its first."""
    # A tail of any length gives a payload that is not whole bytes.
    sizes = {"width": width, "data_bits": int(width * rate), "quarter_width": 0, "tail_bits": payload - 16}
    matching = match_rate(SimpleNamespace(rate=rate, padding=UNPADDED, **sizes), 0)
    sent = sum(shares(matching, np.arange(matching.codewords)))
    ends = np.cumsum(sent)
    assert ends[-1] == matching.quarters // 4 * width
    return ((ends - 1) // width - (ends - sent) // width).max()


def test_the_look_ahead_covers_every_codeword_with_its_repeats():
    """For every format, the payloads on either side of each step in the count of symbols or of codewords."""
    shapes = product(SCHEMES, (48, *DATA_TONES.values()), (1, 2, 3, 4, 6, 8))
    for rate, width in {(rate, bits * tones * streams) for (bits, rate), tones, streams in shapes}:
        data_bits, k = width * rate, int(1944 * rate)
        if data_bits.denominator == 1:
            last = max(6 * k, 2 * int(data_bits))
            ends = {*range(0, last + 1, int(data_bits)), *range(0, last + 1, k)}
            payloads = {max(24, end + beyond) for end in ends for beyond in (0, 1, 8)}
            assert max(reach(rate, width, n) for n in payloads) <= code_of(rate, width).look_ahead
