import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrx.stages.dot11.coding import data_field, psdu_of
from streamrx.stages.dot11.mac import aggregate, find_mpdus, with_fcs
from streamrx.stages.dot11.signal_fields import HtSig, LSig
from streamrx.stages.formats.base import Header
from streamrx.stages.formats.ht import ht_format
from streamrx.stages.formats.transmitter import transmit
from tests.air import each_waveform


@each_waveform
def test_the_mpdus_of_a_psdu_are_found(load):
    _, psdu, sent, header, _ = load()
    mpdus, sound = find_mpdus(psdu, header.aggregation)
    assert sound
    assert [psdu[m.offset : m.offset + m.length] for m in mpdus] == sent
    if header.aggregation:
        assert aggregate(sent) == psdu


def test_a_damaged_delimiter_costs_one_mpdu_and_is_noticed():
    psdu = bytearray(aggregate([with_fcs(bytes([i]) * 31) for i in range(3)]))
    psdu[40] ^= 0x10
    mpdus, sound = find_mpdus(bytes(psdu), True)
    assert [(m.offset, m.fcs_ok) for m in mpdus] == [(4, True), (84, True)]
    assert not sound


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
        transmit(bytes(5000), Header(ht_format(0), 5000))
