"""802.11b, from its chips to the bursts of the front end."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample, welch

import streamrx
from streamrx.stages.channel.impairments import with_carrier_offset, with_clock_offset
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.phy.dsss import RATES, Header, announced_by, chips_of, descrambled, header_crc, scrambled
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.reasons import Cause
from tests import air, interference
from tests.air import acquire, noisy, scene
from tests.dsss_air import BY_MBPS, echoed, filtered, made, plain_psdu
from tests.shared_data import described, listed, shared_file

FILES = [name for name in listed("formats/generated") if name.startswith("11b")] or ["anything"]
MODES = [(mbps, is_short) for mbps in BY_MBPS for is_short in (False, True) if mbps > 1 or not is_short]
CARRIER_HZ = 2.484e9


def outside(name):
    entry = described("formats/generated", name)
    return np.load(shared_file(f"formats/generated/{name}"))[0], bytes.fromhex(entry["psdu"]), entry


@cache
def frame(mbps, length=100, is_short=False, seed=0):
    chips, psdu = made(mbps, length, is_short, seed)
    return filtered(chips), psdu


def psdus(samples, **options):
    return [burst.psdu for burst in acquire(samples, **options)[0]]


# The standard's bits


def test_the_crc_is_that_of_the_standards_example():
    def word(bits):
        return int(bits.replace(" ", "")[::-1], 2)

    assert header_crc(word("0101 0000 0000 0000 0000 0011 0000 0000")) == word("0101 1011 0101 0111")


@pytest.mark.parametrize(
    ("length", "microseconds", "is_extended"),
    [(1023, 744, 0), (1024, 745, 0), (1025, 746, 0), (1026, 747, 1)],
)
def test_lengths_at_11_megabits(length, microseconds, is_extended):
    header = Header.announcing(BY_MBPS[11], length, is_short=False)
    assert (header.microseconds, header.service >> 7) == (microseconds, is_extended)


def test_every_length_can_be_announced():
    for rate in RATES:
        assert [Header.announcing(rate, n, False).length for n in range(1, 4096)] == list(range(1, 4096))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 1), min_size=1, max_size=300), st.integers(0, 127))
def test_the_scrambler_is_the_shift_register(bits, state):
    line = [state >> n & 1 for n in range(7)]
    for bit in bits:
        line.append(bit ^ line[-4] ^ line[-7])
    plain, sent = (sum(bit << n for n, bit in enumerate(each)) for each in (bits, line[7:]))
    assert (scrambled(plain, len(bits), state), descrambled(sent, len(bits), state)) == (sent, plain)


@pytest.mark.parametrize("name", FILES)
def test_our_chips_are_the_other_transmitters(name):
    chips, psdu, entry = outside(name)
    ours = chips_of(
        psdu, Header.announcing(BY_MBPS[entry["rate_mbps"]], len(psdu), entry["preamble"] == "short")
    )
    np.testing.assert_allclose(ours / ours[0], chips / chips[0], atol=1e-5)


@pytest.mark.parametrize("mcs", range(4))
def test_what_we_send_has_unit_power_an_open_eye_and_no_sidelobes(mcs):
    capture = streamrx.generate(phy="dsss", mcs=mcs, packets=1, bytes=500, snr=np.inf, channel="awgn")
    (sent,) = capture.frames
    samples, chips = (
        capture.samples[0, sent.start : sent.end],
        chips_of(sent.psdu, Header.announcing(RATES[mcs], 500, False)),
    )
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(1, abs=0.02)
    centres = resample(samples, len(samples) * 11)[10::20][: len(chips)] * np.sqrt(0.8)
    assert np.abs(centres - chips)[11:-11].max() < 0.02  # The standard allows 0.35.
    hertz, density = welch(samples, 20e6, nperseg=200, return_onesided=False, detrend=False)
    assert density[np.abs(hertz) > 9.85e6].max() < 1e-4 * density.max()


# Receiving


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("megasamples", [11, 12.5, 20, 25, 44])
def test_the_outside_frames_through_a_filter_and_a_channel(name, megasamples):
    chips, psdu, entry = outside(name)
    rng, rate = np.random.default_rng(len(psdu)), 1e6 * megasamples
    heard = with_carrier_offset(echoed(filtered(chips, rate), rng, rate=rate), -90e3, rate)
    (burst,), seen = acquire(noisy(scene(1500, heard, 300), 14), sample_rate=rate)
    facts = burst.ppdu.facts()
    assert (burst.psdu, facts["rate_mbps"], facts["preamble"]) == (
        psdu,
        entry["rate_mbps"],
        entry["preamble"],
    )
    assert (burst.start, burst.end) == pytest.approx(
        (1500, 1500 + len(chips) * rate / 11e6), abs=0.3e-6 * rate
    )
    assert burst.measured.cfo_hz == pytest.approx(-90e3, abs=150)
    assert (seen.bursts, seen.preambles, seen.headers, seen.dsss_bursts) == (1, 1, 1, 0)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("megasamples", [11, 22])
def test_bare_chips_from_the_first_sample_to_the_last(name, megasamples):
    chips, psdu, _ = outside(name)
    (burst,), _ = acquire(chips.repeat(megasamples // 11)[None], sample_rate=1e6 * megasamples)
    assert (burst.psdu, burst.start, burst.reason) == (psdu, 0, None)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.sampled_from(MODES),
    st.integers(5, 60),
    st.integers(0, 1100),
    st.floats(-240e3, 240e3),
    st.sampled_from([1e-12, 1.0, 1e12]),
)
def test_any_mode_place_offset_and_scale_with_a_dc_offset(mode, length, lead, cfo, scale):
    samples, psdu = frame(mode[0], length, mode[1])
    heard = noisy(scene(lead, with_carrier_offset(samples, cfo), 100), 15, lead) + 3 - 2j
    assert psdus(heard * scale) == [psdu]


def test_a_sender_may_start_its_scrambler_anywhere(monkeypatch):
    for seed in range(1, 127, 9):
        monkeypatch.setattr("streamrx.stages.phy.dsss._LONG_SEED", seed)
        monkeypatch.setattr("streamrx.stages.phy.dsss._SHORT_SEED", seed)
        for chips, psdu in (made(2, 20), made(2, 20, is_short=True)):
            assert psdus(noisy(scene(300, filtered(chips), 99), 10)) == [psdu]


@pytest.mark.parametrize("mbps", BY_MBPS)
@pytest.mark.parametrize(("carrier_ppm", "clock_ppm"), [(50, 50), (-50, -50), (50, -50)])
def test_the_longest_frame_at_50_ppm(mbps, carrier_ppm, clock_ppm):
    samples, psdu = frame(mbps, 4095, is_short=mbps > 2)
    heard = with_clock_offset(echoed(samples, np.random.default_rng(1)), clock_ppm)
    heard = with_carrier_offset(heard, 1e-6 * carrier_ppm * CARRIER_HZ)
    (burst,), _ = acquire(noisy(scene(500, heard, 200), {1: -1, 2: 2, 5.5: 5, 11: 9}[mbps]))
    assert burst.psdu == psdu
    assert burst.end - burst.start == pytest.approx(samples.shape[1] * (1 - 1e-6 * clock_ppm), abs=3)


@pytest.mark.parametrize(("mbps", "snr_db"), [(1, -2), (2, 2), (5.5, 5), (11, 9)])
def test_2_db_below_where_the_plain_receiver_loses_a_tenth_none_is_lost(mbps, snr_db):
    for seed in range(30):
        (samples, psdu), rng = frame(mbps, 200, seed=seed % 3), np.random.default_rng(seed)
        assert psdu in psdus(noisy(scene(200 + 37 * seed, echoed(samples, rng), 99), snr_db - 2, seed))


@pytest.mark.parametrize(("mbps", "snr_db"), [(1, -4), (2, -1), (5.5, 2), (11, 6)])
def test_with_1_db_less_it_keeps_as_many_as_a_coherent_receiver_that_is_told_the_start(mbps, snr_db):
    chips, psdu = made(mbps)
    samples, ours, theirs = filtered(chips), 0, 0
    for seed in range(60):
        lead = 200 + 17 * seed
        heard = scene(lead, echoed(samples, np.random.default_rng(seed)), 99)
        theirs += plain_psdu(noisy(heard, snr_db, seed)[0, lead:], chips, mbps, len(psdu)) == psdu
        ours += psdu in psdus(noisy(heard, snr_db - 1, seed))
    assert ours >= theirs > 40


@pytest.mark.parametrize("mbps", [1, 11])
def test_four_antennas_need_5_db_less_and_a_deaf_or_jammed_one_does_no_harm(mbps):
    (samples, psdu), snr_db = frame(mbps, 200), {1: -3, 11: 6}[mbps]
    for seed in range(8):
        heard = scene(700, echoed(samples, np.random.default_rng(seed), antennas=4), 99)
        assert psdus(noisy(heard, snr_db - 5, seed)) == [psdu]
        assert psdu not in psdus(noisy(heard[:1], snr_db - 5, seed))
        jammed = np.vstack([noisy(heard[:1], snr_db + 1, seed), 0 * heard[:1], noisy(heard[:1], -30)])
        assert psdus(jammed) == [psdu]


@pytest.mark.parametrize("mbps", BY_MBPS)
@pytest.mark.parametrize(
    ("channel", "doppler_hz"), [("exponential:200", 0), ("tgn-e-nlos", 0), ("exponential", 60)]
)
def test_long_echoes_and_a_channel_that_moves(mbps, channel, doppler_hz):
    link = {"channel": channel, "doppler_hz": doppler_hz, "snr": 25, "bytes": 1500, "packets": 6}
    capture = streamrx.generate(phy="dsss", legacy_rate=mbps, **link)
    assert psdus(capture.samples) == [sent.psdu for sent in capture.frames]


@pytest.mark.parametrize("snr_db", [-3, 10, 20])
def test_the_snr_is_that_in_20_megahertz(snr_db):
    bursts, _ = acquire(noisy(with_carrier_offset(scene(*[400, frame(1, 14)[0]] * 12, 99), 20e3), snr_db))
    assert np.mean([burst.measured.snr_db for burst in bursts]) == pytest.approx(snr_db, abs=0.5)


@pytest.mark.parametrize("mbps", [1, 11])
def test_a_frame_that_is_cut_says_how_and_where(mbps):
    (samples, psdu), kept = frame(mbps, 1000), 12_000
    stopped = acquire(noisy(scene(500, samples[:, :kept], samples.shape[1]), 15))[0]
    ended = acquire(noisy(scene(500, samples[:, :kept]), 15))[0]
    acquisition = Acquisition(1)
    lost = acquisition.push(noisy(scene(500, samples[:, :kept]), 15)) + acquisition.skip(70)
    for (burst,), cause in (
        (stopped, Cause.SIGNAL_STOPPED),
        (ended, Cause.INPUT_ENDED),
        (lost, Cause.SAMPLES_LOST),
    ):
        assert (burst.reason.cause, len(burst.psdu), burst.psdu[:45]) == (cause, 1000, psdu[:45])
        assert burst.end == pytest.approx(500 + kept, abs=60)
    (later,) = acquisition.push(noisy(scene(samples, 200), 15))
    assert (later.psdu, later.start) == (psdu, pytest.approx(570 + kept, abs=2))


def test_a_stronger_frame_inside_a_long_one_is_heard():
    (weak, _), (strong, psdu) = frame(1, 300), frame(11, 200, is_short=True)
    heard = scene(500, weak, 200)
    heard[:, 20_000 : 20_000 + strong.shape[1]] += 30 * strong
    first, second = acquire(noisy(heard, 15))[0]
    assert (first.start, second.start, second.psdu) == (
        pytest.approx(500, abs=2),
        pytest.approx(20_000, abs=2),
        psdu,
    )


@pytest.mark.parametrize(
    ("fields", "text"),
    [
        ({"service": 0x08}, "802.11b's PBCC"),
        ({"signal": 0xDC}, "802.11g's PBCC at 22 Mb/s"),
        ({"microseconds": 60_000}, "a length outside 802.11b's 1 to 4095 bytes"),
        ({"microseconds": 0}, "a length outside 802.11b's 1 to 4095 bytes"),
    ],
)
def test_what_is_not_decoded_is_named(monkeypatch, fields, text):
    header, (later, psdu) = Header.announcing(RATES[-1], 50, False), frame(2)
    monkeypatch.setattr(Header, "bits", Header.bits.fget(header._replace(**fields)))
    first, second = acquire(noisy(scene(300, filtered(chips_of(bytes(50), header)), 200, later, 99), 15))[0]
    assert (first.reason.text, first.psdu, second.psdu) == (text, b"", psdu)
    assert announced_by(header._replace(signal=0x0B)) is None


@pytest.mark.parametrize("kind", interference.KINDS)
def test_other_signals_make_no_frame(kind):
    rng = np.random.default_rng(0)
    parts = [
        interference.KINDS[kind](int(rng.integers(500, 30_000)), rng) * 10 ** rng.uniform(-0.5, 1.5)
        for _ in range(60)
    ]
    bursts, seen = acquire(noisy(scene(*(each for part in parts for each in (part, 300))), 0))
    assert ([burst for burst in bursts if not burst.ppdu.phy.is_ofdm], seen.dsss_bursts) == ([], 0)


def test_a_frame_that_is_too_weak_is_never_passed_as_right():
    samples, psdu = frame(2, 200)
    frames = streamrx.decode(noisy(scene(*[300, samples] * 150, 99), -3.7), processes=1, iterations=1)
    assert {each.psdu for each in frames if each.status == "ok"} == {psdu}
    assert sum(each.status == "fcs_error" for each in frames) > 30


# Among other frames


@cache
def mixed():
    """With an OFDM frame that begins inside a long one at 1 Mbit/s, and is far stronger."""
    ofdm = [air.made(legacy_format(24), length, length) for length in (14, 300, 90)]
    parts = [frame(11, 14, True), ofdm[0], frame(1, 60), frame(5.5, 99), ofdm[1], ofdm[0], frame(2, 14, True)]
    samples = scene(*(each for part, _ in parts for each in (part, 200)))
    samples[:, 9000 : 9000 + ofdm[2][0].shape[1]] += 10 * ofdm[2][0]
    return noisy(samples, 22)


def test_chunk_ends_change_nothing():
    whole = acquire(mixed())[0]
    assert [burst.ppdu.phy.name[0] for burst in whole] == list("dldldlld")
    assert [burst.start for burst in whole] == sorted(burst.start for burst in whole)
    for chunk in (7, 333, 4096):
        assert air.fingerprint(acquire(mixed(), chunk)[0]) == air.fingerprint(whole)


def test_a_frame_comes_out_within_5_microseconds_of_its_end():
    acquisition, waits = Acquisition(1), []
    for first in range(0, mixed().shape[1], 20):
        waits += [first + 20 - burst.end for burst in acquisition.push(mixed()[:, first : first + 20])]
    del waits[3]  # The frame inside another waits for that.
    assert (len(waits), max(waits) <= 100) == (7, True)


@pytest.mark.parametrize(("mhz", "megasamples"), [(40, 40), (40, 50), (80, 80)])
@pytest.mark.parametrize("snr_db", [10, 60])
def test_every_subchannel_of_a_wide_recording_gives_its_frame_once(mhz, megasamples, snr_db):
    rate, sent = 1e6 * megasamples, []
    samples = np.zeros((1, 2500 * megasamples), np.complex64)
    for n, offset in enumerate(np.arange(10 - mhz / 2, mhz / 2, 20) * 1e6):
        for start, (mbps, is_short) in ((0, MODES[-1 - n]), ((800 + 380 * n) * megasamples, MODES[n])):
            chips, psdu = made(mbps, 14 if start else 80, is_short, seed=n)
            heard = with_carrier_offset(filtered(chips, rate), offset, rate)
            samples[:, start : start + heard.shape[1]] += heard
            sent.append((start // megasamples, offset, psdu))
    bursts, seen = acquire(noisy(samples, snr_db), 30_000, sample_rate=rate, bandwidth_mhz=mhz)
    assert [burst.start for burst in bursts] == sorted(burst.start for burst in bursts)
    assert sorted((round(each.start / megasamples), each.offset_hz, each.psdu) for each in bursts) == sorted(
        sent
    )
    assert seen.headers == len(sent)


@pytest.mark.parametrize(("offsets", "count"), [([0], 1), ([5e6], 1), ([-10e6, 10e6], 2)])
def test_a_channel_between_two_subchannels_gives_one_frame_and_twins_give_two(offsets, count):
    chips, psdu = made(1, 40)
    heard = sum(with_carrier_offset(filtered(chips, 40e6), offset, 40e6) for offset in offsets)
    assert psdus(noisy(scene(900, heard, 900), 25), sample_rate=40e6, bandwidth_mhz=40) == [psdu] * count


def test_a_pause_in_a_wide_stream_brings_out_a_short_ofdm_frame():
    ack = with_carrier_offset(air.resampled(air.made(legacy_format(24), 14)[0], 40e6), 10e6, 40e6)
    acquisition = Acquisition(1, 40e6, bandwidth_mhz=40)
    assert acquisition.push(noisy(scene(9000, ack, 1500), 25)) == []
    assert [round(burst.start, -1) for burst in acquisition.pause()] == [9000]
