"""What a frame says of why it failed, and what is left of a preamble whose header did."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.drawing.picture import errors_of
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset
from streamrx.stages.frontend import failed_headers
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.vht import vht_format
from tests import dsss_air, strikes
from tests.air import acquire, faded, made, noisy, resampled, scene, tone
from tests.decoding import QUICK, raw, run_here
from tests.formats.scenes import Band
from tests.runtime.test_segments import Recording, in_this_process, session_of, short_segments  # noqa: F401
from tests.separate_radios import air, recorded
from tests.shared_data import described, shared_file

DATA = 400 + 720
"""Where the data of a `struck` frame with one stream begin."""
DAMAGE = [
    ("interference", strikes.pulse, 20, 80),
    ("interference", strikes.bluetooth, 10, 7000),
    ("interference", strikes.hidden_ack, 6, 560),
    ("slip", strikes.slip, 1, 0),
    ("slip", strikes.slip, -2, 0),
    ("slip", strikes.slip, 30, 0),
    ("gain_step", strikes.gain_step, 9, 0),
    ("gain_step", strikes.gain_step, -12, 0),
]


def assert_one(incidents, kind, start, end, ratio=1.0):
    """To within two symbols."""
    assert [each.kind for each in incidents] == [kind]
    assert incidents[0][1:] == pytest.approx((start, end), abs=175 * ratio)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(DAMAGE),
    st.integers(3, 7),
    st.integers(0, 1 << 20),
    st.integers(500, 15_000),
    st.integers(50, 9000),
)
def test_damage_is_named_and_placed_wherever_chunks_end(damage, mcs, seed, at, chunk):
    kind, strike, strength, lasts = damage
    samples = strikes.struck(strike, strength, mcs, seed, at).samples
    incidents = acquire(samples)[0][0].measured.incidents
    assert_one(incidents, kind, DATA + at, DATA + at + lasts)
    assert acquire(samples, chunk)[0][0].measured == acquire(samples)[0][0].measured


def test_clean_and_weak_frames_have_next_to_none():
    rng, bursts = np.random.default_rng(0), []
    for seed in range(200):
        format = ht_format(int(rng.integers(16)))
        heard = faded(scene(400, made(format, 1000, seed)[0], 400), format.streams + seed % 2, seed)
        bursts += acquire(noisy(with_carrier_offset(heard, 40e3), rng.uniform(3, 50), seed))[0]
    assert len(bursts) > 190
    assert sum(bool(burst.measured.incidents) for burst in bursts) <= 2


@pytest.mark.parametrize(
    "sent", [made(legacy_format(12), 600)[0], dsss_air.filtered(dsss_air.made(2)[0])], ids=["ofdm", "dsss"]
)
def test_a_signal_that_stops_is_missing_up_to_its_announced_end(sent):
    (frame,) = streamrx.decode(noisy(scene(500, sent[:, :6000], 20_000), 30), processes=1, iterations=1)
    assert frame.status == "truncated"
    assert_one(frame.incidents, "stopped", 6500, 500 + sent.shape[1])


@pytest.mark.parametrize(
    ("name", "kind", "reason"),
    [
        ("pulse.dat", "interference", "interference struck it"),
        ("bluetooth.dat", "interference", "interference struck it"),
        ("hidden_ack.dat", "interference", "interference struck it"),
        ("slip.dat", "slip", "the radio lost or repeated samples"),
        ("gain_step.dat", "gain_step", None),
        ("walking.dat", None, None),
    ],
)
def test_a_recording_from_the_field_says_what_happened_and_no_rescue_is_suggested(name, kind, reason):
    flags = described("field", name)["flags"]
    result = run_here("decode", shared_file(f"field/{name}"), *flags, "--processes", 1, "--json")
    for frame in map(json.loads, result.stdout.splitlines()):
        assert [each["kind"] for each in frame.get("incidents", ())] == [kind] * bool(kind)
        assert frame.get("reason") == (None if frame["status"] == "ok" else reason)
    assert "--rescue" not in result.stderr
    assert not reason or f"partial: {reason}" in result.stderr


def with_pulse(samples, at, count=80):
    samples = samples.copy()
    samples[:, at : at + count] += complex_noise(np.random.default_rng(1), (len(samples), count), 30)
    return samples


def test_interference_is_named_as_the_cause_when_nothing_decodes_and_noise_still_is(tmp_path):
    sent = scene(500, made(ht_format(7), 1000)[0], 500)
    struck = run_here("decode", raw(tmp_path, with_pulse(noisy(sent, 35), 2000)), *QUICK)
    assert "fcs_error   interference struck it" in struck.stdout
    assert "Likely cause: interference inside the frames" in struck.stderr
    assert "--rescue" not in struck.stderr
    weak = run_here("decode", raw(tmp_path, noisy(sent, 14)), *QUICK)
    assert "too much noise" in weak.stderr
    assert "--rescue" in weak.stderr


def headless(format):
    """A frame whose signal fields are zeros."""
    samples, scale = made(format, 100)[0].copy(), format.subchannels
    samples[:, 320 * scale : 560 * scale] = 0
    return samples


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.parametrize("replicas", [1, 2])
def test_positions_are_the_input_s_after_gaps_resampling_and_cuts(replicas):
    sent, period = made(ht_format(7), 1000)[0], 40_000
    one = scene(3000, with_pulse(sent, 2000), 6000 - sent.shape[1], 0.1 * headless(ht_format(0)), period)[
        :, :period
    ]
    samples = resampled(noisy(np.tile(one, 5), 50), 25e6).astype(np.complex64)
    session = session_of(Recording(samples, 25e6, gaps=[75_000]), replicas, bandwidth=20)
    frames, origins = list(session.frames()), [50_000 * n + 1234 * (n > 1) for n in range(5)]
    for frame, origin in zip(frames, origins, strict=True):
        assert_one(frame.incidents, "interference", origin + 6250, origin + 6350, 1.25)
        assert frame.power_dbfs == pytest.approx(0, abs=0.15)
    failed = session.statistics.failed_headers
    assert [each.start for each in failed] == pytest.approx([origin + 11_250 for origin in origins], abs=4)
    assert [each.power_dbfs for each in failed] == pytest.approx([-20] * 5, abs=0.2)
    assert [each.snr_db for each in failed] == pytest.approx([31] * 5, abs=3)


@pytest.mark.parametrize(
    ("format", "centre"), [(vht_format(4, 80), 0), (ht_format(4, 40), 20), (ht_format(4), -30)]
)
def test_a_wide_channel_places_an_incident(format, centre):
    band = Band(80, 500).add(format, 1500, 20, centre, faded=False)
    band.samples = with_pulse(band.samples, 8000, 320)
    assert_one(band.bursts()[0].measured.incidents, "interference", 8000, 8320, 4)


@pytest.mark.parametrize("chunk", [None, 777])
def test_a_wide_preamble_fails_once_and_only_if_it_does_in_every_subchannel(chunk):
    lost, whole = headless(ht_format(0, 40)), made(ht_format(0, 40), 100)[0]
    spectrum = np.fft.fft(whole[:, 640:1120])
    spectrum[:, :240] = 0
    half_lost = np.hstack([whole[:, :640], np.fft.ifft(spectrum), whole[:, 1120:]])
    samples = noisy(scene(2000, 0.5 * lost, 2000, half_lost, 2000), 40)
    bursts, seen = acquire(samples, chunk, sample_rate=40e6, bandwidth_mhz=40)
    assert len(bursts) == 1
    ((start, power, _),) = seen.failed_headers
    assert (start, power) == (pytest.approx(2000, abs=4), pytest.approx(-6.02, abs=0.2))


@pytest.mark.parametrize("triage", ["--no-triage", "--triage"])
def test_a_failed_header_is_in_the_summary_and_not_in_the_lines(triage, tmp_path):
    samples = noisy(scene(2000, headless(ht_format(0)), 500, made(ht_format(0), 50)[0], 500), 30)
    np.round(3276.8 * samples.view(np.float32)).astype("<i2").tofile(tmp_path / "x")
    result = run_here("decode", tmp_path / "x", "--format", "ci16", *QUICK, triage, "--json")
    assert [json.loads(line)["status"] for line in result.stdout.splitlines()] == ["ok"]
    assert "1 preamble had no header that could be read: at 0.100 ms, at -20 dBFS" in result.stderr


def test_only_the_first_failed_headers_are_kept(monkeypatch):
    monkeypatch.setattr(failed_headers, "MOST_FAILED_HEADERS", 3)
    one = scene(500, headless(ht_format(0))[:, :600], 900)
    seen = acquire(noisy(np.tile(one, 6), 30), 3000)[1]
    assert seen.preambles == 6
    assert [each.start for each in seen.failed_headers] == pytest.approx([500, 2500, 4500], abs=2)


def test_the_picture_s_errors_show_where_an_interferer_lies():
    samples = noisy(scene(400, made(ht_format(3), 1300)[0], 400), 30)
    samples[0, DATA + 30 * 80 : DATA + 50 * 80] += tone(20 * 80, 12 * 312.5e3, -15)
    (frame,) = streamrx.decode(samples, details=True, processes=1, iterations=2)
    errors, tones = errors_of(frame.details), frame.details.tones
    # The tone has 56 times the share of one of the frame's.
    assert errors[30:50, tones == 12].mean() == pytest.approx(56 * 10**-1.5, rel=0.15)
    assert errors[:30].mean() == pytest.approx(1e-3, rel=0.6)
    assert "data symbol" in [panel.get_xlabel() for panel in frame.plot().axes]


@pytest.mark.parametrize("chunk", [None, 999])
def test_separate_radios_give_an_incident_and_a_failed_header_once(chunk):
    sent = air(0, frames=8, profile="awgn")
    sent.samples[:, sent.starts[5] + 320 :][:, :240] = 0
    sent = sent._replace(samples=with_pulse(sent.samples, sent.starts[6] + 1500))
    samples, starts = recorded(sent, 30, 0, hertz=30e3, lags=700)
    bursts, seen = acquire(samples, chunk)
    assert seen.odd_antennas
    assert [each.start for each in seen.failed_headers] == pytest.approx([starts[5]], abs=4)
    assert_one(bursts[-2].measured.incidents, "interference", starts[6] + 1500, starts[6] + 1580)


def test_a_part_of_a_recording_has_only_its_own_failed_headers():
    samples = noisy(np.tile(scene(5000, headless(ht_format(0))[:, :600], 14_400), 3), 30)
    said = str(streamrx.decode(samples, start="1ms", duration="1ms", processes=1).summary)
    assert "1 preamble had no header that could be read: at 1.250 ms" in said
