"""List decoding and ordered statistics, against brute force."""

import zlib
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrx.stages.codes.bcc.list_viterbi import likeliest_with_check
from streamrx.stages.codes.bits import SERVICE_BITS, convolve
from streamrx.stages.codes.ldpc.matrices import base_matrix, check_sums, with_parity
from streamrx.stages.codes.ldpc.ordered_statistics import OrderedStatisticsDecoder
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.vht import vht_format
from streamrx.stages.rescue.listing import Listing, bit_checks
from streamrx.stages.salvage import CheckedPart

# Ones this far apart make detours that overlap, that touch, and that lie apart.
FREE_BITS, STEPS = 14, 20
INPUTS = np.pad(np.array(list(product((0, 1), repeat=FREE_BITS)), np.uint8), ((0, 0), (0, STEPS - FREE_BITS)))
CODEWORDS = np.array([convolve(each).ravel() for each in INPUTS])
CODES = {
    "one encoder": ht_format(2).code,
    "two encoders": ht_format(23, 40).code,
    "tail last": vht_format(9, 80, 2).code,
    "ldpc": ht_format(4, ldpc=True).code,
}


@given(st.integers(0, 2**32), st.integers(1, 300))
def test_paths_come_in_order_of_likelihood_and_none_is_skipped(seed, rank):
    rng = np.random.default_rng(seed)
    llr = rng.integers(-24, 25, 2 * STEPS) / 4
    llr *= 1 - 2.0 * CODEWORDS[np.argmax(CODEWORDS @ llr)]
    costs = -(CODEWORDS @ llr)
    target = np.argsort(costs, kind="stable")[rank]
    # Each input has a check bit of its own, so only one path passes.
    checks = (1 << np.arange(STEPS)).astype(np.uint32)
    wanted, turned = int(INPUTS[target] @ checks), llr.reshape(-1, 2).astype(np.float32)
    cheaper, no_dearer = (costs[1:] < costs[target]).sum(), (costs[1:] <= costs[target]).sum()
    np.testing.assert_array_equal(likeliest_with_check(turned, checks, wanted, no_dearer), INPUTS[target])
    assert not cheaper or likeliest_with_check(turned, checks, wanted, cheaper) is None


def test_a_list_ends_when_the_paths_do():
    llr = np.full((8, 2), -1, np.float32)
    assert likeliest_with_check(llr, np.zeros(8, np.uint32), 1, 5000) is None


@given(st.binary(min_size=1, max_size=300), st.data())
def test_a_flipped_bit_changes_the_crc_by_its_check(octets, data):
    bit, flipped = data.draw(st.integers(0, 8 * len(octets) - 1)), bytearray(octets)
    flipped[bit // 8] ^= 1 << bit % 8
    assert zlib.crc32(flipped) ^ zlib.crc32(octets) == bit_checks(len(octets))[bit]


@pytest.mark.parametrize("name", list(CODES)[:3])
@pytest.mark.parametrize("error", ["scrambler's state", "first", "middle", "last", "two"])
def test_the_list_undoes_a_near_miss_anywhere_in_an_mpdu(name, error):
    code, psdu = CODES[name], np.random.default_rng(0).bytes(400)
    part = (
        CheckedPart(100, 300, zlib.crc32(psdu[100:]))
        if error != "scrambler's state"
        else CheckedPart(0, 400, zlib.crc32(psdu))
    )
    places = {"first": [100], "middle": [250], "last": [399], "two": [120, 380]}.get(error, [])
    wrong = bytes(octet ^ 0x81 * (place in places) for place, octet in enumerate(psdu))
    right, near = code.encode(psdu, 93).ravel(), code.encode(wrong, 93).ravel()
    if not places:
        near = right ^ code.encode(bytes(400), 0, service=4).ravel()
    listing = Listing(code, np.where(right == near, 4, 0.25).astype(np.float32) * (2.0 * near - 1), 400)
    assert listing.psdu != psdu
    change = listing.mended(part, part.syndrome(listing.psdu), 100)
    assert bytes(a ^ b for a, b in zip(listing.psdu, change, strict=True)) == psdu


@pytest.mark.parametrize("name", CODES)
def test_determined_bits_are_those_that_no_unknown_bit_changes(name):
    code, rng, is_known = CODES[name], np.random.default_rng(1), np.ones(300, bool)
    is_known[40:90] = is_known[299] = False
    known = rng.integers(0, 256, 300, np.uint8)
    draws = [np.where(is_known, known, rng.integers(0, 256, 300, np.uint8)).tobytes() for _ in range(40)]
    is_fixed = np.ptp([code.encode(psdu, 5) for psdu in draws], axis=0) == 0
    determined = code.determined(np.r_[np.ones(SERVICE_BITS, bool), is_known.repeat(8)])
    assert not (determined & ~is_fixed).any()
    assert determined.sum() >= 0.7 * is_fixed.sum()


@pytest.mark.parametrize(("size", "rate"), [(648, Fraction(1, 2)), (1296, Fraction(5, 6))])
@pytest.mark.parametrize("sure_errors", [0, 1])
def test_ordered_statistics_mend_any_weak_bits_and_one_sure_one(size, rate, sure_errors):
    rng, base = np.random.default_rng(2), base_matrix(size, rate)
    (word,) = with_parity(base, rng.integers(0, 2, (1, int(size * rate)), np.uint8))
    llr = (2.0 * word - 1) * rng.uniform(4, 8, size)
    weak = rng.permutation(size)[: int(0.6 * size * (1 - rate))]
    llr[weak] = rng.uniform(-0.5, 0.5, len(weak))
    llr[np.argsort(-abs(llr))[:sure_errors]] *= -1
    decoder = OrderedStatisticsDecoder(base, size // 24)
    np.testing.assert_array_equal(decoder.nearest(llr.astype(np.float32), llr), word)
    noise = rng.normal(size=size).astype(np.float32)
    assert not check_sums(base, decoder.nearest(noise, noise)[None]).any()
