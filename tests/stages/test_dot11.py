import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrx.stages.codes.bits import data_field, psdu_of
from streamrx.stages.phy.ht import HtSig, ht_format
from streamrx.stages.phy.legacy import LSig
from streamrx.stages.phy.mac import Mpdu, aggregate, find_mpdus, padded, rescrambled, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.air import each_waveform


@each_waveform
def test_the_mpdus_of_a_psdu_are_found(load):
    _, psdu, sent, ppdu, _ = load()
    mpdus, sound = find_mpdus(psdu, ppdu.aggregation)
    assert sound
    assert [psdu[m.offset : m.offset + m.length] for m in mpdus] == sent
    if ppdu.aggregation:
        assert aggregate(sent) == psdu


def test_a_damaged_delimiter_costs_one_mpdu_and_is_noticed():
    psdu = bytearray(aggregate([with_fcs(bytes([i]) * 31) for i in range(3)]))
    psdu[40] ^= 0x10
    mpdus, sound = find_mpdus(bytes(psdu), True)
    assert [(m.offset, m.fcs_ok) for m in mpdus] == [(4, True), (84, True)]
    assert not sound


def test_damage_that_passes_for_a_delimiter_hides_no_sound_mpdu():
    psdu = bytearray(aggregate([with_fcs(bytes([i]) * 31) for i in range(4)]))
    psdu[40:44], psdu[60:64] = b"\xff" * 4, aggregate([bytes(70)])[:4]
    mpdus, sound = find_mpdus(bytes(psdu), True)
    assert [(m.offset, m.fcs_ok) for m in mpdus] == [(4, True), (84, True), (124, True)]
    assert not sound


@given(st.lists(st.binary(min_size=1, max_size=200), min_size=2, max_size=6), st.integers(1, 127))
def test_an_aggregate_is_found_under_any_wrong_scrambler_state(bodies, wrong):
    psdu = aggregate(list(map(with_fcs, bodies)))
    field = data_field(psdu, 8 * len(psdu) + 24, 93)
    field[:7] ^= np.unpackbits(np.uint8(wrong), count=7, bitorder="little")
    assert psdu_of(field, len(psdu)) != psdu
    assert rescrambled(psdu_of(field, len(psdu))) == psdu


@given(st.binary(max_size=2000))
def test_no_scrambler_state_makes_an_mpdu_of_arbitrary_bytes(psdu):
    assert rescrambled(psdu) == psdu


@given(st.binary(max_size=200))
def test_mpdus_of_any_bytes_lie_inside_them(psdu):
    mpdus, _ = find_mpdus(aggregate([b"12345"]) + psdu, True)
    assert all(m.offset + m.length <= len(psdu) + 9 for m in mpdus)


@given(st.binary(min_size=1, max_size=300), st.integers(0, 31), st.integers(1, 127))
def test_descrambling_needs_no_seed(psdu, mcs, seed):
    assert (
        psdu_of(
            data_field(psdu, ht_format(mcs).symbol_count(len(psdu)) * ht_format(mcs).data_bits, seed),
            len(psdu),
        )
        == psdu
    )


@given(st.integers(0, 127), st.integers(1, 4095), st.integers(0, 17))
def test_signal_fields_survive_a_round_trip_but_not_a_bit_error(mcs, length, wrong):
    for field in (HtSig(mcs, length=length), LSig(36, length)):
        bits = field.bits()
        assert field.parse(bits) == field
        bits[wrong] ^= 1
        assert field.parse(bits) is None


def test_a_frame_longer_than_lsig_can_announce_is_refused():
    with pytest.raises(ValueError, match="5484 us"):
        transmit(bytes(5000), ppdu_of(ht_format(0), 5000))


@given(st.binary(max_size=100), st.integers(0, 10**6))
def test_the_fcs_is_zlibs(body, place):
    mpdu = bytearray(body + zlib.crc32(body).to_bytes(4, "little"))
    assert find_mpdus(bytes(mpdu), False) == ((Mpdu(0, len(mpdu), bool(body)),), bool(body))
    mpdu[place // 8 % len(mpdu)] ^= 1 << place % 8
    assert find_mpdus(bytes(mpdu), False) == ((Mpdu(0, len(mpdu), False),), False)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=8), st.booleans(), st.integers(0, 2**32), st.data())
def test_exactly_the_undamaged_mpdus_of_an_ampdu_are_sound(sizes, vht, seed, data):
    rng, psdu, spans = np.random.default_rng(seed), bytearray(), []
    for size in sizes:
        psdu += bytes(-len(psdu) % 4) + aggregate([with_fcs(rng.bytes(size))], vht)
        spans.append(range(len(psdu) - size - 8, len(psdu)))
    struck = data.draw(st.sets(st.sampled_from([place for span in spans for place in span]), max_size=4))
    for place in struck:
        psdu[place] ^= 1 << rng.integers(8)
    for span in data.draw(st.lists(st.sampled_from(spans), max_size=2, unique=True)):
        psdu[span.start : span.start + 4] = aggregate([bytes(len(span) + int(rng.integers(60)))], vht)[:4]
        struck.add(span.start)
    if vht:
        psdu = padded(bytes(psdu), len(psdu) + 7)[: (len(psdu) + 7) // 4 * 4] + rng.bytes(20)
    mpdus, is_sound = find_mpdus(bytes(psdu), True, vht)
    sound = [range(m.offset - 4, m.offset + m.length) for m in mpdus if m.fcs_ok]
    assert sound == [span for span in spans if struck.isdisjoint(span)]
    assert is_sound == (not struck)


def test_the_densest_ampdu_is_listed_whole():
    mpdus, is_sound = find_mpdus(aggregate([b"x"] * 8192), True)
    assert (len(mpdus), is_sound) == (8192, False)
