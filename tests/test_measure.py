"""`measure`, against planted faults and closed forms."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.stages.analyser.fitting import gain_and_phase
from streamrx.stages.channel.impairments import with_carrier_offset, with_clock_offset
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.decoding import raw, run_here
from tests.measuring import image_db, measured, noise_evm_db, noisy, ppdu_for, sent, unbalanced
from tests.shared_data import described, shared_file

FORMATS = {
    "legacy": ("legacy", 24),
    "10 MHz": ("legacy", 24, 10),
    "5 MHz": ("legacy", 24, 5),
    "duplicate": ("legacy", 36, 40),
    "HT, short GI": ("ht", 4, 20, None, False, 0, True),
    "HT40, 2 streams": ("ht", 12, 40),
    "MCS 32": ("ht", 32, 40, None, False, 0, False, 100),
    "greenfield": ("greenfield", 11),
    "STBC": ("ht", 4, 20, None, True, 1),
    "VHT80, 2 streams": ("vht", 4, 80, 2, True),
    "HE": ("he", 4),
    "HE40, 2 streams": ("he", 4, 40, 2),
    "HE-ER": ("he-er", 2),
}


@pytest.mark.parametrize("name", FORMATS)
def test_planted_faults_are_found_in_every_format(name):
    ppdu, rng = ppdu_for(*FORMATS[name]), np.random.default_rng(0)
    format, clean = ppdu.users[0].format, sent(ppdu, rng)
    faulty = unbalanced(clean, -0.5, 2) + np.sqrt(10**-2.5 / len(clean)) * (clean != 0).any(axis=0)
    faulty = with_clock_offset(faulty, 17, ppdu.subchannels, format.plan.fft_size)
    (frame,) = measured(noisy(with_carrier_offset(faulty, 21e3, ppdu.sample_rate), ppdu, 38, rng), ppdu)
    quality = frame.quality
    assert quality.evm_reference == "encoded"
    assert quality.clock_ppm == pytest.approx(17, abs=1)
    assert quality.carrier_hz == pytest.approx(21e3, abs=50)
    for gain_db, degrees in quality.imbalances:
        assert (gain_db, degrees) == (pytest.approx(-0.5, abs=0.05), pytest.approx(2, abs=0.3))
    assert len(quality.imbalances) == format.space_time_streams
    # The imbalance has cost the signal a quarter of a dB.
    assert quality.leakage_db == pytest.approx(-24.75, abs=0.3)
    assert quality.flatness_db < 0.5


@pytest.mark.parametrize("name", [name for name in FORMATS if name != "STBC"])
def test_noise_gives_the_closed_form(name):
    ppdu, rng = ppdu_for(*FORMATS[name]), np.random.default_rng(1)
    format = ppdu.users[0].format
    (frame,) = measured(noisy(sent(ppdu, rng), ppdu, 30, rng), ppdu)
    expected = noise_evm_db(30, len(format.plan.pilot_tones) * format.streams)
    assert frame.evm_db == pytest.approx(expected, abs=0.3)
    assert frame.quality.failed_limits == ()
    assert frame.quality.evm_by_symbol_db.shape == (ppdu.symbols,)
    assert frame.quality.evm_by_tone_db.shape == (format.tones,)
    assert frame.quality.points.size <= 4096


def test_short_frames_are_not_flattered_by_their_own_channel_estimate():
    ppdu, rng = ppdu_for("legacy", 24, length=14), np.random.default_rng(2)
    frames = measured(noisy(np.hstack([sent(ppdu, rng) for _ in range(60)]), ppdu, 25, rng), ppdu)
    assert len(frames) == 60
    mean = 10 * np.log10(np.mean([10 ** (frame.evm_db / 10) for frame in frames]))
    assert mean == pytest.approx(noise_evm_db(25, 4), abs=0.3)


def test_errors_count_from_the_encoded_frame_where_decisions_would_flatter():
    ppdu, rng = ppdu_for("legacy", 24, length=3000), np.random.default_rng(3)
    samples = noisy(sent(ppdu, rng), ppdu, 13, rng)
    (frame,) = measured(samples, ppdu, iterations=3)
    assert frame.evm_db == pytest.approx(noise_evm_db(13, 4), abs=0.3)
    assert (frame.status, frame.quality.failed_limits) == ("ok", ("evm",))
    samples[:, 5000:5400] = noisy(samples[:, 5000:5400], ppdu, 0, rng)
    (frame,) = measured(samples, ppdu)
    assert (frame.status, frame.quality.evm_reference) == ("fcs_error", "decisions")
    assert np.argmax(frame.quality.evm_by_symbol_db) in range(52, 58)


def test_decisions_that_cannot_be_trusted_give_no_imbalance():
    ppdu, rng = ppdu_for("he", 11), np.random.default_rng(11)
    (frame,) = measured(noisy(unbalanced(sent(ppdu, rng), 1, 5), ppdu, 45, rng), ppdu, keep_imbalance=True)
    assert (frame.quality.evm_reference, frame.iq_gain_db) == ("decisions", None)
    assert "evm" not in frame.quality.passed_limits


def test_the_densest_points_on_the_widest_channel_show_their_clock():
    ppdu, rng = ppdu_for("he", 11, 160), np.random.default_rng(12)
    (frame,) = measured(noisy(with_clock_offset(sent(ppdu, rng), 40, 8, 2048), ppdu, 50, rng), ppdu)
    assert frame.clock_ppm == pytest.approx(40, abs=0.2)
    assert frame.quality.failed_limits == ("clock",)


@pytest.mark.parametrize("options", [{}, {"triage": True}, {"keep_imbalance": True}])
def test_the_receivers_correction_hides_nothing_of_the_sender(options):
    ppdu, rng = ppdu_for("ht", 4), np.random.default_rng(4)
    samples = noisy(unbalanced(np.hstack([sent(ppdu, rng) for _ in range(6)]), 1, 5), ppdu, 45, rng)
    frames = measured(samples, ppdu, **options)
    assert [frame.evm_db for frame in frames] == pytest.approx([image_db(1, 5)] * 6, abs=0.3)
    assert any("IQ imbalance" in note for note in frames.summary.notes) != ("keep_imbalance" in options)


def test_a_tone_shows_on_its_own_tone_and_stays_on_request():
    ppdu, rng = ppdu_for("ht", 1, length=300), np.random.default_rng(5)
    samples = noisy(np.hstack([sent(ppdu, rng) for _ in range(4)]), ppdu, 35, rng)
    samples += (0.05 * np.exp(2j * np.pi * 10.02 / 64 * np.arange(samples.shape[1]))).astype(np.complex64)
    for keep in (False, True):
        frames = measured(samples, ppdu, keep_tones=keep)
        quality = frames[-1].quality
        assert quality.tones[np.argmax(quality.evm_by_tone_db)] == 10
        assert quality.evm_by_tone_db.max() == pytest.approx(10 * np.log10(0.05**2 * 56), abs=0.5)
        assert any("Removed 1 tone" in note for note in frames.summary.notes) != keep


def resampled(samples, factor):
    count = samples.shape[1]
    spectrum = np.zeros((len(samples), round(count * factor)), complex)
    bins = np.fft.fftfreq(count, 1 / count).round().astype(int)
    spectrum[:, bins] = np.fft.fft(samples, norm="forward")
    return np.fft.ifft(spectrum, norm="forward")


@pytest.mark.parametrize(("rate", "offset"), [(20e6, 0), (25e6, 2e6), (30.72e6, -4e6), (80e6, 25e6)])
def test_any_rate_and_tuning_give_the_same_and_the_receivers_dc_is_not_leakage(rate, offset):
    ppdu, rng = ppdu_for("ht", 4), np.random.default_rng(6)
    samples = np.pad(sent(ppdu, rng), ((0, 0), (1000, 2000)))[:, :7000]
    samples = with_carrier_offset(resampled(noisy(samples, ppdu, 35, rng), rate / 20e6), offset + 40e3, rate)
    swapped = 1j * (samples + 0.05).conj()
    (frame,) = measured(swapped, ppdu, rate=rate, offset=offset, swap_iq=True)
    assert frame.evm_db == pytest.approx(noise_evm_db(35, 4), abs=0.3)
    assert abs(frame.clock_ppm) < 1
    assert frame.leakage_db < -55
    if offset in (0, 2e6):
        (kept,) = measured(samples + 0.05, ppdu, rate=rate, offset=offset, keep_dc=True)
        assert kept.evm_db > frame.evm_db + 0.5


def test_each_limit_fails_by_its_own_fault():
    ppdu, rng = ppdu_for("legacy", 12), np.random.default_rng(7)
    clean = sent(ppdu, rng)
    faults = {
        "clock": with_clock_offset(clean, -28),
        "carrier": with_carrier_offset(clean, 22e-6 * 5180e6),
        "leakage": clean + 0.2 * (clean != 0),
        "flatness": clean + 0.8 * np.roll(clean, 1),
        "evm": noisy(clean, ppdu, 9, rng),
    }
    frames = measured(noisy(np.hstack(list(faults.values())), ppdu, 40, rng), ppdu, frequency="ch36")
    assert [frame.quality.failed_limits for frame in frames] == [(name,) for name in faults]
    assert all(len(frame.quality.passed_limits) == 4 for frame in frames)
    gain = np.abs(1 + 0.8 * np.exp(-2j * np.pi * frames[3].quality.tones / 64)) ** 2
    expected = 10 * np.log10(gain / gain[np.abs(frames[3].quality.tones) <= 16].mean())
    assert frames[3].quality.flatness_by_tone_db == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("phy", "users"), [("he-mu", ((106, 1), (52, 1), (52, 1))), ("he-mu", ((242, 2),)), ("vht-mu", ((1, 2),))]
)
def test_each_user_is_measured(phy, users):
    ppdu, rng = ppdu_for(phy, 4, users=users), np.random.default_rng(8)
    frames = measured(noisy(unbalanced(sent(ppdu, rng), 0.1, 0.5), ppdu, 30, rng), ppdu)
    assert len(frames) == len(ppdu.users)
    for frame, user in zip(frames, ppdu.users, strict=True):
        if len(ppdu.sharers) > 1:
            assert (frame.iq_gain_db, frame.iq_phase_deg) == (
                pytest.approx(0.1, abs=0.05),
                pytest.approx(0.5, abs=0.3),
            )
        parts = np.array([noise_evm_db(30, len(user.format.plan.pilot_tones)), image_db(0.1, 0.5)])
        assert frame.evm_db == pytest.approx(10 * np.log10((10 ** (parts / 10)).sum()), abs=0.3)


def test_each_station_that_answers_a_trigger_has_its_own_carrier():
    ppdu, rng = ppdu_for("he-tb", 4, users=((106, 1), (106, 1))), np.random.default_rng(9)
    call = ppdu.phy.trigger_for(ppdu, bytes(6))
    stations = sent(ppdu, rng)
    answer = sum(with_carrier_offset(each[None], hz) for each, hz in zip(stations, (-150, 200), strict=True))
    trigger = np.pad(transmit(call, ppdu_of(legacy_format(6), len(call))), ((0, 0), (400, 0)))
    samples = np.hstack([trigger, answer[:, 80:]])
    _, *frames = measured(noisy(samples, ppdu, 27, rng), ppdu)  # Each has unit power on half the tones.
    assert [frame.quality.carrier_hz for frame in frames] == pytest.approx([-150, 200], abs=10)
    assert [frame.evm_db for frame in frames] == pytest.approx([noise_evm_db(30, 4)] * 2, abs=0.3)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(-3, 3), st.floats(-20, 20))
def test_an_image_gives_back_its_gain_and_phase(gain_db, degrees):
    along_i, along_q = unbalanced(np.array([1, 1j]), gain_db, degrees)
    image = (along_i + 1j * along_q) / (along_i - 1j * along_q)
    assert gain_and_phase(image) == pytest.approx((gain_db, degrees), abs=1e-6)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from(["ht", "vht", "he"]), st.integers(0, 7), st.booleans())
def test_a_damaged_frame_at_any_scale_gives_only_finite_figures(seed, phy, mcs, ldpc):
    rng = np.random.default_rng(seed)
    ppdu = ppdu_for(phy, mcs, ldpc=ldpc, length=int(rng.integers(100, 400)))
    samples = noisy(sent(ppdu, rng), ppdu, 35, rng) * 10 ** rng.uniform(-6, 6)
    cut = 400 + int(rng.integers(ppdu.preamble_samples, ppdu.samples))
    samples[:, cut : cut + rng.integers(300)] = rng.choice([0, np.nan, np.inf])
    frames = measured(samples[:, : cut + rng.integers(2000)], ppdu)
    assert frames
    for frame in frames:
        json.dumps(frame.to_json(), allow_nan=False)
        assert not frame.quality or np.isfinite(frame.quality.points).all()


def test_the_command_measures_only_on_request(tmp_path):
    ppdu, rng = ppdu_for("ht", 4), np.random.default_rng(10)
    path = tmp_path / "frame.npy"
    np.save(path, noisy(sent(ppdu, rng), ppdu, 30, rng))
    plain, line = (
        json.loads(run_here("decode", path, "--json", *more).stdout) for more in ([], ["--measure"])
    )
    assert "evm_db" not in plain
    assert plain.items() < line.items()
    assert line["evm_db"] == pytest.approx(noise_evm_db(30, 4), abs=0.3)


@pytest.mark.parametrize(
    "name",
    [
        "greenfield20_mcs03_stbc1_cetc",
        "ht40_mcs14_grwifi",
        "ht20_mcs13_ldpc_punct_cetc",
        "11p10_mcs05_grwifi",
    ],
)
def test_other_peoples_frames_are_encoded_again_exactly(name):
    entry = described("formats/generated", f"{name}.npy")
    samples = np.pad(
        np.atleast_2d(np.load(shared_file(f"formats/generated/{name}.npy"))), ((0, 0), (800, 800))
    )
    (frame,) = streamrx.decode(
        samples, rate=entry["sample_rate"], bandwidth=entry["bandwidth_mhz"], measure=True, iterations=1
    )
    assert (frame.quality.evm_reference, frame.quality.failed_limits) == ("encoded", ())
    assert frame.evm_db < -60


def test_a_bit_that_may_be_anything_is_no_error():
    samples = np.load(shared_file("formats/he/he_dcm_mcs0_bcc_ltf1_gi800_pad1_libcrafter.npy"))
    (frame,) = streamrx.decode(samples, measure=True, iterations=1)
    assert frame.quality.evm_reference == "encoded"
    assert frame.quality.evm_by_tone_db.max() < -20  # Its samples have eight bits.


def test_a_real_sender_passes_and_its_clock_reads_alike_in_every_frame():
    frames = streamrx.decode(shared_file("captures/dot11a_6mbps.dat"), measure=True, iterations=1)
    long = [frame.quality for frame in frames if frame.length > 100]
    assert {(each.evm_reference, "evm" in each.passed_limits) for each in long} == {("encoded", True)}
    assert np.std([each.clock_ppm for each in long]) < 2


def test_the_readable_lines_and_the_summary_tell_of_failed_limits(tmp_path):
    samples = streamrx.generate(mcs=7, packets=2, snr=45, channel="awgn", clock_ppm=40).samples
    result = run_here("decode", raw(tmp_path, samples), "--measure", "--iterations", 1, "--processes", 1)
    assert len(re.findall(r"\[EVM -\d\d\.\d dB, fails clock\]", result.stdout)) == 2
    assert "Measured 2 frames. Failed the standard's limits: 2 on clock." in result.stderr
