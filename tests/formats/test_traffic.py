"""The formats as users meet them: generated, simulated, and decoded through the actors."""

import dataclasses
import json

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.config.link import Traffic
from streamrx.errors import InputError
from streamrx.simulation.failures import load_packet, rerun, save_failures
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.mac import aggregate, find_mpdus, padded, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from streamrx.stages.phy.vht import vht_format
from tests.air import acquire, noisy, scene
from tests.decoding import run_here
from tests.formats.scenes import Band, decoded
from tests.runtime.runs import assert_triage_loses_nothing, slices, wait_until
from tests.runtime.watched import Watched

KINDS = [
    {"mcs": 11, "coding": "ldpc", "snr": 12},
    {"mcs": 1, "coding": "ldpc", "bytes": 30, "snr": 2},
    {"mcs": 4, "stbc": 1, "snr": 12},
    {"mcs": 11, "stbc": 1, "coding": "ldpc", "snr": 13},
    {"mcs": 11, "stbc": 2, "phy": "greenfield", "snr": 13},
    {"mcs": 18, "stbc": 1, "snr": 12},
    {"mcs": 8, "phy": "vht", "streams": 2, "coding": "ldpc", "snr": 24},
    {"mcs": 21, "bandwidth": 40, "bytes": 900, "snr": 27},
    {"mcs": 32, "bandwidth": 40, "bytes": 30, "snr": 2},
    {"mcs": 3, "phy": "vht", "bandwidth": 40, "stbc": 1, "coding": "ldpc", "snr": 7},
    {"legacy_rate": 24, "bandwidth": 40, "snr": 6},
]


@st.composite
def traffic(draw):
    phy = draw(st.sampled_from(["ht", "greenfield", "vht"]))
    options = {
        "phy": phy,
        "mcs": draw(st.integers(0, 9 if phy == "vht" else 32)),
        "bandwidth": draw(st.sampled_from([10, 20, 40, 80, 160] if phy == "vht" else [5, 20, 40])),
        "streams": draw(st.integers(1, 4)) if phy == "vht" else None,
        "coding": draw(st.sampled_from(["bcc", "ldpc"])),
        "stbc": draw(st.sampled_from([0, 0, 1, 1, 2])),
        "extension_streams": 0 if phy == "vht" else draw(st.sampled_from([0, 0, 1, 2, 3])),
        "short_gi": draw(st.booleans()),
        "bytes": draw(st.integers(5, 700)),
        "ampdu": draw(st.sampled_from([None, 2])),
    }
    for simpler in ({}, {"extension_streams": 0}, {"extension_streams": 0, "stbc": 0}):
        try:
            Traffic(**options | simpler)
        except InputError:
            continue
        return options | simpler
    return assume(False)


@settings(max_examples=120, deadline=None)
@given(traffic())
def test_whatever_can_be_generated_decodes(options):
    capture = streamrx.generate(packets=1, snr=45, channel="awgn", cfo=2e4, clock_ppm=20, rx=4, **options)
    bursts, _ = acquire(capture.samples, sample_rate=capture.sample_rate, bandwidth_mhz=options["bandwidth"])
    (frame,), (sent,) = decoded(bursts, iterations=2), capture.frames
    assert (frame.status, frame.psdu, len(frame.mpdus)) == ("ok", sent.psdu, options["ampdu"] or 1)
    assert (frame.coding, frame.stbc, frame.extension_streams) == tuple(
        options[key] for key in ("coding", "stbc", "extension_streams")
    )
    assert frame.end - frame.start == pytest.approx(sent.end - sent.start, abs=1)


def test_vht_has_the_standards_encoders():
    table = {  # By streams, then for 20, 40, 80 and 160 MHz, then by MCS
        1: "111111111x 1111111111 1111111111 1111111222",
        2: "111111111x 1111111111 1111111222 1111222333",
        3: "1111111111 1111111111 111112x223 111223344x",
        4: "111111111x 1111111122 1111222333 1122344666",
    }

    def encoders(*mode):
        try:
            return str(vht_format(*mode).code.encoders)
        except ValueError:
            return "x"

    for streams, row in table.items():
        widths = ("".join(encoders(mcs, width, streams) for mcs in range(10)) for width in (20, 40, 80, 160))
        assert " ".join(widths) == row


@pytest.fixture(scope="module")
def captures():
    """Three frames of each kind near their limit, whose lengths differ."""
    made = []
    for n, kind in enumerate(KINDS):
        for more in (0, 1, 3):
            options = kind | {"bytes": kind.get("bytes", 300) + more, "rx": 3, "snr": kind["snr"] - 2.5}
            made.append(streamrx.generate(packets=1, seed=10 * n + more, **options))
    return made


@pytest.fixture(scope="module")
def mixed(captures):
    """Those, in one 40 MHz recording."""
    parts = []
    for capture in captures:
        samples = capture.samples
        if capture.sample_rate == 20e6:  # Into the upper subchannel
            spectrum = np.fft.fftshift(np.fft.fft(samples), axes=1)
            samples = np.fft.ifft(np.hstack([spectrum, np.zeros_like(spectrum)])) * 2
        parts.append(samples.astype(np.complex64))
    return np.hstack(parts)


@pytest.mark.parametrize(("estimator", "processes", "lanes"), [("punctured", 3, "auto"), ("joint", 2, 2)])
def test_results_do_not_depend_on_placement_or_lanes(mixed, tmp_path, estimator, processes, lanes):
    options = {"rate": 40e6, "bandwidth": 40, "details": True, "estimator": estimator, "iterations": 3}
    alone = streamrx.decode(mixed, processes=1, lanes=1, **options)
    shared = streamrx.decode(mixed, processes=processes, lanes=lanes, trace=tmp_path / "t.json", **options)
    assert len(alone) == 3 * len(KINDS)
    assert {frame.status for frame in alone} == {"ok", "fcs_error"}
    assert shared == alone
    for frame, twin in zip(shared, alone, strict=True):
        np.testing.assert_equal(dataclasses.asdict(frame.details), dataclasses.asdict(twin.details))
    assert max(len(event["args"]["frames"]) for event in slices(tmp_path / "t.json")) > 1


def test_a_free_run_replays_and_triage_loses_nothing(captures, mixed, tmp_path):
    options = {"rate": 40e6, "bandwidth": 40, "iterations": 3, "processes": 1}
    free = streamrx.decode(mixed, timing="free", trace=tmp_path / "t.json", **options)
    assert streamrx.decode(mixed, replay_trace=tmp_path / "t.json", **options) == free
    plain, triaged = (streamrx.decode(mixed, triage=triage, **options) for triage in (False, True))
    assert_triage_loses_nothing(triaged, plain, [capture.frames[0].psdu for capture in captures])


@pytest.mark.parametrize(
    "options", [{"stbc": 1, "mcs": 3}, {"coding": "ldpc", "phy": "vht", "mcs": 2, "bandwidth": 40}]
)
def test_a_frame_cut_through_equals_the_whole_one(options):
    capture = streamrx.generate(packets=1, bytes=3000, rx=2, snr=8, **options)
    head, tail = np.hsplit(capture.samples, [capture.samples.shape[1] * 4 // 5])
    results = []
    for live in (True, False):
        watched = Watched(live, bandwidth=options.get("bandwidth", 20))
        watched.source.hand(head)
        if live:
            wait_until(lambda watched=watched: watched.symbols_done_by("decoder-7") > 5)
        watched.source.hand(tail)
        results.append(watched.results())
    assert results[0] == results[1]
    assert results[0][0][0].psdu == capture.frames[0].psdu


@pytest.mark.parametrize("format", [vht_format(0, 80, 4), vht_format(0, 20, 2), ht_format(16, 40)], ids=str)
def test_a_sounding_frame_gives_its_channel_however_few_the_antennas(format):
    ppdu = ppdu_of(format, 0)
    gains = np.array([1, 0.8j, -0.5, 0.3 + 0.6j], np.complex64)[: format.streams]
    samples = noisy(scene(1000, (gains @ transmit(b"", ppdu))[None]), 45)
    width = format.bandwidth_mhz
    (frame,) = streamrx.decode(samples, rate=1e6 * width, bandwidth=width, details=True, processes=1)
    assert (frame.status, frame.length, frame.streams, frame.to_json()["sounding"]) == (
        "ok",
        0,
        len(gains),
        True,
    )

    # Scale, phase and timing are the receiver's own, so the streams are compared with the first.
    shifts_ns = np.array([0, -400, -200, -600])[: len(gains), None]
    expected = gains[:, None] * np.exp(-2j * np.pi * frame.details.tones * 312.5e3 * shifts_ns * 1e-9)
    (((channel,),),) = frame.details.channel
    np.testing.assert_allclose(channel / channel[0], expected, atol=0.05)


def test_a_sounding_frame_that_ends_early_is_truncated():
    samples = noisy(scene(300, transmit(b"", ppdu_of(vht_format(0, 20, 4), 0))[:1, :800]), 30)
    (frame,) = decoded(acquire(samples)[0])
    assert (frame.status, frame.reason) == ("truncated", "the input ended in the training")


def test_a_greenfield_frame_may_outlast_what_l_sig_could_announce():
    band = Band(20, 9300).add(ht_format(0, greenfield=True), 7400, 10, 0)
    band.assert_all_come_out(decoded(band.bursts(), iterations=1))


def test_vht_delimiters_have_the_long_length_and_the_eof_bit():
    mpdu = with_fcs(bytes(11450))
    psdu = padded(aggregate([mpdu], vht=True), 11471)
    assert psdu[:2] == (0xCBE << 4 | 0b10 << 2 | 1).to_bytes(2, "little")  # 11454 is 0x2CBE.
    assert psdu[11458:] == bytes.fromhex("0000 0100794e 0100794e 000000")
    assert find_mpdus(psdu, aggregation=True, vht=True)[1]


@given(st.lists(st.binary(min_size=1, max_size=90), min_size=1, max_size=4), st.binary(max_size=30))
def test_damage_after_the_eof_costs_a_vht_frame_nothing(bodies, damage):
    ampdu = aggregate(list(map(with_fcs, bodies)), vht=True)
    mpdus, is_sound = find_mpdus(
        padded(ampdu, len(ampdu) + 7)[: len(ampdu) + -len(ampdu) % 4 + 4] + damage, True, True
    )
    assert is_sound
    assert [mpdu.length - 4 for mpdu in mpdus] == list(map(len, bodies))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"phy": "vht"}, "MCS 0 to 9"),
        ({"phy": "vht", "mcs": 9}, "no MCS 9 at 20 MHz"),
        ({"phy": "vht", "mcs": 1, "streams": 3, "stbc": 1}, "6 space-time streams"),
        ({"phy": "vht", "mcs": 1, "stbc": 2}, "--stbc is 0 or 1"),
        ({"bandwidth": 80}, "needs VHT"),
        ({"bandwidth": 20e6}, "in MHz"),
        ({"mcs": 32}, "only at 40 MHz"),
        ({"mcs": 3, "stbc": 2}, "STBC is at most 1"),
        ({"mcs": 11, "streams": 1}, "--phy vht"),
        ({"mcs": 27, "extension_streams": 1}, "room for 0"),
        ({"legacy_rate": 6, "coding": "ldpc"}, "legacy frames have no"),
        ({"legacy_rate": 54, "bandwidth": 10}, "3, 4.5, 6"),
        ({"coding": "turbo"}, "bcc or ldpc"),
        ({"phy": "greenfield", "mcs": 3, "short_gi": True}, "no short guard"),
    ],
)
def test_what_the_standard_lacks_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        streamrx.generate(**options)


def test_a_sweep_of_formats_resumes_and_its_failures_run_again(tmp_path):
    options = {"phy": "vht", "mcs": 4, "bandwidth": 40, "stbc": 1, "coding": ["bcc", "ldpc"], "snr": [8, 30]}
    options |= {"packets": 4, "workers": 1, "out": tmp_path / "r.json"}
    rates = streamrx.simulate(**options)
    assert [(rate.settings["coding"], rate.errors) for rate in rates] == [
        ("bcc", 4),
        ("bcc", 0),
        ("ldpc", 4),
        ("ldpc", 0),
    ]
    assert streamrx.simulate(**options) == rates

    (line,) = rerun(load_packet(save_failures(rates[2], tmp_path)[0]), {})
    assert (line["ok"], len(line["coded_bit_errors"])) == (False, 14)


@pytest.mark.parametrize(
    "options", [{"mcs": 2, "stbc": 1, "bandwidth": 10}, {"phy": "vht", "mcs": 2, "bandwidth": 80}]
)
def test_a_simulation_goes_through_the_front_end_at_any_width(options):
    (rate,) = streamrx.simulate(iq=True, cfo=3e4, clock_ppm=10, snr=25, packets=4, workers=1, **options)
    assert (rate.packets, rate.errors) == (4, 0)


def test_profile_takes_the_formats_flags():
    flags = (
        "--phy vht --mcs 9 --bandwidth 40 --stbc 1 --coding ldpc --snr 40 --packets 6 --processes 1 --json"
    )
    result = run_here("profile", *flags.split())
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["good_frames"] == 6


@pytest.mark.parametrize("assumed", [None, "auto"])
def test_a_moving_channel_is_followed_although_ldpc_makes_the_pipeline_deep(assumed):
    options = {"mcs": 4, "bytes": 2000, "snr": 30, "doppler_hz": 250, "packets": 12, "workers": 1}
    rates = streamrx.simulate(
        coding="ldpc", estimator=["preamble", "punctured", "joint"], assumed_doppler_hz=assumed, **options
    )
    assert rates[0].errors >= 10
    assert rates[1].errors <= 1
    assert rates[2].errors <= 1
