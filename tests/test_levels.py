"""Each frame's power and the CSI's gain, against the levels at which the samples were made."""

import json
import struct
import wave

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import streamrx
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.vht import vht_format
from tests import dsss_air
from tests.air import acquire, made, noisy, resampled, scene
from tests.decoding import QUICK, raw, run_here
from tests.formats.scenes import Band
from tests.interference import START, Link, Trial
from tests.separate_radios import air, recorded
from tests.shared_data import shared_file

FRAME = made(ht_format(3), 200)[0]
"""Of unit power."""
THREE = noisy(scene(500, FRAME, 500, FRAME, 500, FRAME, 500), 40)
each_pass = pytest.mark.parametrize("triage", [False, True])


def decoded(source, **options):
    return streamrx.decode(source, **{"processes": 1, "iterations": 2} | options)


def level_of(csi):
    """The power that it stands for, in dB, by antenna."""
    return 10 * np.log10((np.abs(csi.channel * csi.gain) ** 2).sum(axis=1).mean(axis=1))


def assert_levels(frames, dbfs, own_db=None, count=3):
    assert [frame.power_dbfs for frame in frames] == pytest.approx([dbfs] * count, abs=0.15)
    for frame in frames:
        assert level_of(frame.csi) == pytest.approx(dbfs if own_db is None else own_db, abs=0.15)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-400, 400), st.floats(-20, 0), st.floats(25, 60), st.booleans())
def test_levels_follow_the_samples_whatever_the_noise(level_db, second_db, snr_db, triage):
    gains = 10 ** (np.array([[0], [second_db]]) / 20)
    samples = (noisy(scene(500, FRAME, 500).repeat(2, axis=0), snr_db) + 0.5) * gains * 10 ** (level_db / 20)
    frames = decoded(samples.astype(np.complex128), csi=True, triage=triage)
    assert_levels(frames, level_db + 10 * np.log10(np.mean(gains**2)), level_db + np.array([0, second_db]), 1)


def counts(samples, bits):
    """(n, 2), 20 dB under full scale."""
    return np.round(0.1 * 2.0 ** (bits - 1) * samples[0, :, None].astype(complex).view(float))


@pytest.mark.parametrize(
    ("name", "code", "bits"),
    [("ci8", "i1", 8), ("cu8", "u1", 8), ("ci16_be", ">i2", 16), ("ci32", "<i4", 32)],
)
@each_pass
def test_full_scale_is_the_integer_type_s_and_the_gain_is_in_counts(name, code, bits, triage, tmp_path):
    (counts(THREE, bits) + 128 * (code == "u1")).astype(code).tofile(tmp_path / "x")
    frames = decoded(tmp_path / "x", format=name, csi=True, triage=triage)
    assert_levels(frames, -20, 20 * np.log10(0.1 * 2 ** (bits - 1)))


def test_containers_and_arrays_keep_their_integers_full_scale(tmp_path):
    with wave.open(str(tmp_path / "x.wav"), "wb") as file:
        file.setparams((2, 3, 20_000_000, 0, "NONE", ""))
        file.writeframes(counts(THREE, 24).astype("<i4")[..., None].view("u1")[..., :3].tobytes())
    assert_levels(decoded(tmp_path / "x.wav", csi=True), -20, 20 * np.log10(0.1 * 2**23))
    pairs = counts(THREE, 16).astype(np.int16)
    savemat(tmp_path / "x.mat", {"I": pairs[:, 0], "Q": pairs[:, 1]})
    for source in pairs, tmp_path / "x.mat":
        assert_levels(decoded(source, csi=True), -20, 20 * np.log10(3276.8))


def test_antennas_of_different_types_share_one_full_scale(tmp_path):
    np.save(tmp_path / "a.npy", counts(THREE, 16).astype(np.int16))
    np.save(tmp_path / "b.npy", 0.2 * THREE)
    frames = decoded([tmp_path / "a.npy", tmp_path / "b.npy"], csi=True)
    assert_levels(frames, 10 * np.log10((0.01 + 0.04) / 2), 20 * np.log10([3276.8, 0.2]))


def test_doubles_that_leap_in_level_keep_their_own():
    first = np.pad(THREE.astype(complex), ((0, 0), (0, (1 << 17) - THREE.shape[1])))
    frames = decoded(np.hstack([1e-20 * first, 1e20 * first]), csi=True)
    assert_levels(frames[:3], -400)
    assert_levels(frames[3:], 400)


@each_pass
def test_resampling_changes_no_level(triage):
    assert_levels(
        decoded(0.1 * resampled(THREE, 50e6), rate=50e6, bandwidth=20, csi=True, triage=triage), -20
    )


@pytest.mark.parametrize(
    "traffic",
    [
        {"phy": "he", "mcs": 3},
        {"phy": "he", "mcs": 3, "ltf": 1},
        {"mcs": 11},
        {"legacy_rate": 12, "bandwidth": 40},
        {"mcs": 1, "bandwidth": 10},
    ],
    ids=str,
)
@each_pass
def test_every_format_has_the_power_of_its_samples(traffic, triage):
    sent = streamrx.generate(packets=1, snr=50, channel="awgn", bytes=1000, **traffic)
    start, end = sent.frames[0].start, sent.frames[0].end
    # HE sends its legacy training 0.3 dB under the rest.
    training = start + 320 * max(traffic.get("bandwidth", 20) // 20, 1)
    power, mean = (
        10 * np.log10(np.mean(np.abs(sent.samples[:, start:stop]) ** 2)) for stop in (training, end)
    )
    options = {"rate": sent.sample_rate, "bandwidth": traffic.get("bandwidth", 20), "triage": triage}
    assert decoded(sent.samples, **options)[0].power_dbfs == pytest.approx(power, abs=0.1)
    csi = decoded(sent.samples, csi=True, **options)[0].csi
    assert level_of(csi) == pytest.approx(mean, abs=0.3)


@pytest.mark.parametrize("phy", ["he-mu", "he-tb"])
def test_each_user_s_channel_has_the_level_of_what_its_sender_sends(phy):
    sent = streamrx.generate(phy=phy, users="106,106", mcs=3, packets=1, snr=50, channel="awgn", bytes=1000)
    end = sent.frames[-1].end
    senders = 2 if phy == "he-tb" else 1
    power = 10 * np.log10(np.mean(np.abs(sent.samples[:, end - 6000 : end - 500]) ** 2) / senders)
    users = decoded(sent.samples, csi=True)[-2:]
    assert [level_of(user.csi)[0] for user in users] == pytest.approx([power] * 2, abs=0.3)


def test_frames_of_any_width_in_a_wide_channel_have_their_own_power():
    band = Band(80, 700, snr_db=60).add(vht_format(2, 80), 200, 20, 0, -10, faded=False)
    band.add(ht_format(2, 40), 200, 250, 20, -20, faded=False).add(
        legacy_format(12), 100, 500, -30, -30, faded=False
    )
    frames = decoded(band.samples, rate=80e6, bandwidth=80, csi=True)
    assert [frame.power_dbfs for frame in frames] == pytest.approx([-10, -20, -30], abs=0.2)
    assert [level_of(frame.csi)[0] for frame in frames] == pytest.approx([-10, -20, -30], abs=0.2)


@each_pass
def test_802_11b_and_frames_that_are_not_decoded_have_their_power(triage):
    dsss, two_streams = dsss_air.filtered(dsss_air.made(11)[0]), made(ht_format(9), 100)[0][:1] * np.sqrt(2)
    frames = decoded(noisy(scene(500, 0.1 * dsss, 500, 0.5 * two_streams, 500), 55), triage=triage)
    assert [(frame.format, frame.status) for frame in frames] == [("dsss", "ok"), ("ht", "unsupported")]
    assert [frame.power_dbfs for frame in frames] == pytest.approx([-20, -6.02], abs=0.2)


def test_separate_radios_give_one_mean_and_each_its_own_gain():
    samples = recorded(air(0, profile="awgn", frames=6), 35, 0, hertz=30e3)[0]
    samples /= np.sqrt(np.mean(np.abs(samples[:, 200:1400]) ** 2, axis=1, keepdims=True))
    frames = decoded(samples * [[1], [0.1]], csi=True)
    assert "aligned" in str(frames.summary)
    assert [frame.power_dbfs for frame in frames] == pytest.approx([10 * np.log10(1.01 / 2)] * 6, abs=0.3)
    assert np.array([level_of(frame.csi) for frame in frames]) == pytest.approx(
        np.tile([0, -20], (6, 1)), abs=0.3
    )


def test_a_frame_under_an_interferer_has_the_power_at_the_antennas():
    samples = Trial(Link(), 0).samples
    (burst,), seen = acquire(samples)
    assert seen.filtered == 1
    power = np.mean(np.abs(samples[:, START : START + 320]) ** 2)
    assert burst.measured.power_dbfs == pytest.approx(10 * np.log10(power), abs=0.2)


def test_every_output_has_the_power(tmp_path):
    outputs = ["--pcap", "x.pcap", "--csv", "x.csv", "--annotate", "x.sigmf-meta", "--csi", "x.npy", "--json"]
    printed = run_here(
        "decode", raw(tmp_path, THREE * 10 ** (-31 / 20)), *QUICK, *outputs, cwd=tmp_path
    ).stdout
    powers = [json.loads(line)["power_dbfs"] for line in printed.splitlines()]
    assert powers == pytest.approx([-31] * 3, abs=0.15)
    header, *rows = (line.split(",") for line in (tmp_path / "x.csv").read_text().splitlines())
    assert [float(row[header.index("power_dbfs")]) for row in rows] == powers
    annotations = json.loads((tmp_path / "x.sigmf-meta").read_text())["annotations"]
    assert [each["streamrx:power_dbfs"] for each in annotations] == powers
    # The antenna signal follows the TSFT and the flags.
    present, signal = struct.unpack_from("<4xI9xb", (tmp_path / "x.pcap").read_bytes(), 24 + 16)
    assert (present & 0x3F, signal) == (0b100011, -31)
    table = np.load(tmp_path / "x.npy")
    assert np.abs(table["channel"] * table["gain"]) == pytest.approx(10 ** (-31 / 20), rel=0.04)
    assert np.abs(table["phase"]).max() < 0.05
    assert b"# streamrx-csi 2" in (tmp_path / "x.npy").read_bytes()[:320]


@each_pass
def test_a_still_channel_has_one_level_and_a_fall_shows(triage):
    still = decoded(shared_file("field/more/csi_still.dat"), channels=2, csi=True, triage=triage)
    assert len(still) == 40
    assert np.std([level_of(frame.csi) for frame in still], axis=0).max() < 0.1
    step = decoded(shared_file("field/more/csi_step.dat"), csi=True, triage=triage)
    for levels in [frame.power_dbfs for frame in step], [level_of(frame.csi)[0] for frame in step]:
        assert np.subtract(levels[4:], levels[:4]) == pytest.approx(-15, abs=0.1)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 1 << 30), st.floats(-12, 12), st.floats(-4, 4))
def test_the_phase_ignores_timing_and_turn_and_keeps_what_lies_between_antennas(seed, late, turn):
    rng, tones = np.random.default_rng(seed), np.setdiff1d(np.arange(-28, 29), [-21, -7, 0, 7, 21])
    taps = (rng.normal(size=(2, 2, 4)) + 1j * rng.normal(size=(2, 2, 4))) * [1, 0.7, 0.4, 0.2]
    channel = taps @ np.exp(-2j * np.pi / 64 * np.outer(np.arange(4), tones))
    moved = channel * np.exp(1j * turn - 2j * np.pi * late / 64 * tones)
    first, second = (np.exp(1j * streamrx.Csi(tones, each, 0 * each.real).phase) for each in (channel, moved))
    assert second == pytest.approx(first, abs=1e-4)
    assert second[1] / second[0] == pytest.approx(np.exp(1j * np.angle(channel[1] / channel[0])), abs=1e-4)
