"""Signal fields and triggers that are damaged, reserved or contradict themselves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.config.link import Traffic
from streamrx.stages.codes.bits import FILLER
from streamrx.stages.phy import repeated
from streamrx.stages.phy.he import sig_b, units
from streamrx.stages.phy.he.format import MU
from streamrx.stages.phy.he.phy import HE
from streamrx.stages.phy.he.sig_a import BITS, SigA
from streamrx.stages.phy.he.signals import station_of
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import with_fcs
from streamrx.stages.phy.ppdu import Awaited, Heard
from streamrx.stages.phy.registry import ppdu_of
from tests import unsupported
from tests.air import noisy, scene

seeds = st.integers(0, 2**32 - 1)


def heard_of(points, count):
    """From points (symbols, content channels, tones), at 20 dB."""
    matched = 100 * points[:, np.arange(count) % points.shape[1]]
    return Heard(matched.astype(np.complex64), np.full(matched.shape[1:], 100, np.float32))


def sig_a_points(word):
    return repeated.points_of(repeated.code_of(), repeated.block_of(word, BITS))[:, None]


def announced(word, length):
    return HE.read_repeated(ppdu_of(legacy_format(6), length), heard_of(sig_a_points(word), 1))


def assert_makes_sense(ppdu, samples):
    if ppdu.reason:
        assert ppdu.reason.text.startswith("HE (802.11ax)")
        return
    assert ppdu.narrow_samples <= samples
    assert 1 <= len(ppdu.users) <= 8 * 16 + 2
    streams = np.zeros((256 * ppdu.subchannels, 64), int)
    for user in ppdu.users:
        own = station_of(user).own
        streams[
            units.tones_of(own.unit, ppdu.subchannels), own.first_stream : own.first_stream + own.streams
        ] += 1
        assert user.reason or 0 <= user.length <= user.format.max_length
    assert streams.max() == 1


@settings(max_examples=400)
@given(st.integers(0, 2**BITS - 1) | seeds.map(lambda n: n * 2654435761 % 2**BITS), st.integers(0, 1364))
def test_any_sig_a(word, thirds):
    ppdu = announced(word | 1, length := 3 * thirds + 1)
    assert_makes_sense(ppdu, ppdu_of(legacy_format(6), length).samples)


def drawn_sig_b(rng, count):
    """Blocks with sound checks, so that the parser gets past them. Most allocations are usual ones."""
    code, channels = repeated.code_of(), []
    usual = rng.choice([0, 15, 96, 97, 113, 130, 192, 193], count)
    values = np.where(rng.random(count) < 0.9, usual, rng.integers(0, 256, count)).tolist()
    plausible = ~((0b110 << 11 | 0b11000 << 15) * (1 + (1 << 21))) if rng.random() < 0.7 else -1
    centres = [int(rng.integers(2))] * 2 if count >= 4 else []
    for n in range(min(count, 2)):
        entries = bytes([*values[n::2], *centres[n : n + 1]])
        blocks = [repeated.block_of(int.from_bytes(entries, "little"), 8 * len(entries) - 7 * bool(centres))]
        blocks += [
            repeated.block_of(int(rng.integers(2**42)) & plausible, 42) for _ in range(rng.integers(1, 36))
        ]
        bits = np.concatenate([*blocks, np.resize(FILLER, 80 * code.data_bits)])[: 80 * code.data_bits]
        channels.append(repeated.points_of(code, bits) * sig_b._turns(SigA(MU)))
    return np.stack(channels, axis=1)


def read_to_the_end(ppdu, points):
    answer, count = 2, ppdu.subchannels
    while isinstance(answer, int):
        asked, answer = answer, HE.read_on(ppdu, heard_of(points[:answer], count))
        assert not isinstance(answer, int) or asked < answer <= len(points)
    return answer


def test_any_sig_b():
    rng, usable = np.random.default_rng(0), 0
    for _ in range(600):
        free = {"width": 8, "stbc": 2, "streams_code": 5, "extra": 2, "last_quarters": 4, "ltf_and_guard": 4}
        sig = SigA(MU, **{name: int(rng.integers(count)) for name, count in free.items()})
        sig = replace(
            sig, sig_b_count=int(rng.choice([15, 15, rng.integers(16)])), is_compressed=rng.random() < 0.1
        )
        ppdu = announced(sig.word, 3 * int(rng.integers(1365)) + 2)
        assert ppdu.awaits is Awaited.SIGNALS
        points = drawn_sig_b(rng, ppdu.subchannels)
        whole = read_to_the_end(ppdu, np.concatenate([points[:2], points]))
        assert_makes_sense(whole, ppdu.announced)
        usable += not whole.reason
    assert 50 < usable < 550


@settings(max_examples=30)
@given(seeds, st.integers(0, 7), st.integers(0, 7))
def test_a_sig_b_of_noise(seed, mcs, width):
    ppdu = announced(SigA(MU, mcs=mcs, width=width, sig_b_count=15).word, 4094)
    points = np.random.default_rng(seed).normal(size=(300, 2, repeated.TONES, 2)) @ [1, 1j]
    assert_makes_sense(read_to_the_end(ppdu, points), ppdu.announced)


@cache
def exchange(bandwidth):
    ppdu = Traffic(phy="he-tb", mcs=3, bandwidth=bandwidth, users="52,26,26,106x2", bytes=99).ppdu
    return announced(ppdu.signal.sig.word, ppdu.signal.l_sig_length), HE.trigger_for(ppdu, bytes(6))[:-4]


@settings(max_examples=500)
@given(
    st.sampled_from([20, 80, 160]),
    st.sets(st.integers(8 * 16, 8 * 54 - 1), max_size=5),
    st.binary(max_size=40),
    st.integers(0, 60) | st.just(99),
)
def test_any_trigger(bandwidth, flips, tail, kept):
    answer, trigger = exchange(bandwidth)
    changed = int.from_bytes(trigger, "little") ^ sum(1 << bit for bit in flips)
    mpdu = with_fcs((changed.to_bytes(len(trigger), "little") + tail)[:kept])
    ppdu = HE.called_by(answer, [mpdu], [1.0] * answer.subchannels)
    assert_makes_sense(ppdu, answer.announced)
    assert flips or tail or kept < len(trigger) or len(ppdu.users) == 5


def test_the_trigger_has_the_standards_bits():
    """Worked out from the tables of 9.3.1.22: 20 MHz, 2x training, and station 1 on unit 37 at MCS 3."""
    answer, trigger = exchange(20)
    assert trigger[:16] == bytes.fromhex("2400 0000 ffffffffffff 000000000000")
    common = int.from_bytes(trigger[16:24], "little")
    assert (common & 15, common >> 4 & 4095, common >> 18 & 15) == (0, answer.signal.l_sig_length, 1 << 2)
    assert int.from_bytes(trigger[24:28], "little") == 1 | 37 << 13 | 3 << 21


@pytest.mark.parametrize(
    ("first", "bits", "value", "said"),
    [
        (0, 4, 3, "a trigger of type 3"),
        (64 + 13, 7, 69, "the reserved unit 69"),
        (64 + 13, 7, 2, "two stations the same tones"),
        (64, 12, 4095, "calls for nobody"),
        (4, 12, 7, "trigger was missed"),
    ],
)
def test_a_bad_trigger_is_named(first, bits, value, said):
    answer, trigger = exchange(20)
    word = int.from_bytes(trigger[16:], "little") & ~((1 << bits) - 1 << first) | value << first
    mpdu = with_fcs(trigger[:16] + word.to_bytes(len(trigger) - 16, "little"))
    assert said in HE.called_by(answer, [mpdu], [1.0]).reason.text


@pytest.mark.parametrize("mhz", [20, 80])
def test_eht_gives_what_u_sig_says(mhz):
    samples = noisy(scene(2000, unsupported.eht(np.random.default_rng(0), mhz), 2000), 25)
    [frame] = streamrx.decode(samples, rate=mhz * 1e6, bandwidth=mhz)
    facts = frame.format, frame.status, frame.bandwidth_mhz, frame.bss_color, frame.txop_us
    assert facts == ("eht", "unsupported", mhz, 37, 80)


@pytest.mark.parametrize("phy", ["he", "vht"])
def test_a_weak_header_rarely_passes_for_legacy(phy):
    capture = streamrx.generate(phy=phy, mcs=0, bytes=60, snr=0, packets=800)
    formats = [frame.format for frame in streamrx.decode(capture.samples, iterations=1)]
    assert formats.count(phy) > 400
    assert formats.count("legacy") < 0.01 * len(formats)
