"""802.11ax and frames for several users as users meet them: generated, simulated, and decoded."""

import csv
import json
from functools import cache

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.signal import resample

import streamrx
from streamrx.config.link import Traffic
from streamrx.errors import InputError
from streamrx.pools.base import InlinePool
from streamrx.runtime.segments import cutter, session
from streamrx.stages.first_pass.found import Rows
from streamrx.stages.first_pass.sorting import Sorter
from streamrx.stages.phy.mac import aggregate, padded
from streamrx.stages.phy.transmitter import transmit
from tests.air import noisy, scene
from tests.decoding import run_here
from tests.formats.he_frames import decoded
from tests.runtime.runs import sound_mpdus

MU = {"phy": "he-mu", "users": "52,26,26,106x2", "mcs": 3, "bytes": 200, "rx": 2}
TB = MU | {"phy": "he-tb"}


def assert_comes_back(options, **receiver):
    capture = streamrx.generate(**{"snr": 45, "packets": 2} | options)
    frames = decoded(capture.samples, options.get("bandwidth", 20), **receiver)
    assert [(frame.status, frame.psdu) for frame in frames] == [("ok", each.psdu) for each in capture.frames]
    return capture, frames


@st.composite
def traffic(draw):
    phy = draw(st.sampled_from(["he", "he", "he-er", "he-mu", "he-tb", "vht-mu"]))
    options = {"phy": phy, "mcs": draw(st.integers(0, 2 if phy == "he-er" else 9)), "rx": 6}
    choices = {
        "bandwidth": [20, 20, 40, 80, 160],
        "users": {"vht-mu": ["1,1", "2,1,1"], "he": [None], "he-er": [None, "106"]}.get(
            phy, ["26,26x0,52", "106x2,106", "242x3", "106,26,52,52,242", "996"]
        ),
        "streams": [None, 2, 3, 4] if phy == "he" else [None, 2],
        "coding": ["bcc", "ldpc"],
        "stbc": [0, 0, 1],
        "dcm": [False, True],
        "gi": [0.8, 1.6, 3.2],
        "ltf": [1, 2, 4],
        "midamble": [None, 10, 20],
        "extension_us": [0, 8, 16],
        "bytes": [20, 333, 2000],
        "ampdu": [None, 3],
        "clock_ppm": [0, -30],
    }
    for name, values in choices.items():  # Each is taken if it goes with those before it.
        more = options | {name: draw(st.sampled_from(values))}
        try:
            Traffic(**more)
            options = more
        except InputError:
            continue
    assume(phy != "vht-mu" or "users" in options)
    return options | {"seed": draw(st.integers(0, 999))}


@settings(max_examples=30)
@given(traffic(), st.booleans())
def test_whatever_can_be_generated_is_decoded(options, triage):
    assert_comes_back(options | {"packets": 1, "cfo": 50e3}, triage=triage)


@pytest.mark.parametrize(
    "options",
    [
        {"phy": "he-mu", "users": "242x8", "rx": 8, "snr": 55},
        {"phy": "he-tb", "users": "242x3", "streams": 2, "rx": 8},
        {"phy": "vht-mu", "users": "4,2,1,1", "rx": 8, "snr": 55},
        {"phy": "he-mu", "bandwidth": 80, "users": "242,242x0,484"},
        {"phy": "he-tb", "bandwidth": 160, "users": ",".join(["26"] * 74), "bytes": 40},
    ],
    ids=lambda options: options["phy"] + " " + options["users"][:14],
)
def test_the_most_users_and_streams(options):
    assert_comes_back({"mcs": 1, "bytes": 100, "packets": 1} | options)


@pytest.mark.parametrize("triage", [False, True])
def test_five_milliseconds_of_1024_qam_at_40_ppm(triage):
    options = {
        "phy": "he",
        "mcs": 11,
        "bytes": 1500,
        "ampdu": 60,
        "clock_ppm": 40,
        "cfo": 207e3,
        "packets": 1,
    }
    _, [frame] = assert_comes_back(options, triage=triage)
    assert frame.end - frame.start > 5e-3 * 20e6


@pytest.mark.parametrize(
    "air", [{"channel": "tgn-d-nlos"}, {"iq": True, "clock_ppm": 20}], ids=["tones", "iq"]
)
@pytest.mark.parametrize("ltf", [1, 2, 4])
def test_no_error_floor(air, ltf):
    link = air | {"phy": "he", "mcs": 11, "streams": 2, "ltf": ltf, "snr": 60, "packets": 40}
    rates = streamrx.simulate(**link, estimator="preamble,punctured,joint", iterations=3, workers=1)
    assert [rate.errors for rate in rates] == [0, 0, 0]


def test_ringing_at_the_bands_edges_counts_as_noise():
    """Echoes between two samples ring there for longer than the guard. Trusting those tones loses a fifth."""
    link = {"phy": "he", "mcs": 11, "streams": 2, "ltf": 1, "channel": "tgn-b-nlos", "iq": True, "snr": 60}
    assert streamrx.simulate(**link, estimator="joint", packets=100, workers=1)[0].errors <= 5


def test_joint_is_near_the_known_channel_and_far_ahead_of_one_pass():
    link = {"phy": "he", "mcs": 7, "streams": 2, "coding": "ldpc", "channel": "tgn-d-nlos", "bytes": 400}

    def errors(snr, **receiver):
        return streamrx.simulate(**link, **receiver, snr=snr, packets=200, workers=1)[0].errors

    joint = errors(23.5, estimator="joint")
    assert 0 < joint <= errors(23, estimator="perfect")
    assert joint < errors(25.5, estimator="preamble", iterations=1)


def test_smoothing_helps_on_the_weakest_frames_too():
    link = {"phy": "he", "mcs": 0, "bytes": 60, "channel": "awgn", "snr": -1, "packets": 200, "workers": 1}
    plain, smoothed = streamrx.simulate(**link, estimator="preamble,preamble-smoothed")
    assert smoothed.errors < plain.errors / 2


@pytest.mark.parametrize("estimator", ["preamble", "punctured", "joint"])
def test_midambles_follow_a_moving_channel(estimator):
    link = {"phy": "he", "mcs": 4, "bytes": 9000, "doppler_hz": 60, "snr": 32, "packets": 20, "workers": 1}
    receiver = {"estimator": estimator, "assumed_doppler_hz": 0, "iterations": 2}
    [without], [with_them] = (streamrx.simulate(**link, **receiver, midamble=n) for n in (None, 10))
    assert with_them.errors < without.errors / 2


def test_a_frames_data_do_not_pass_for_other_frames_on_many_antennas():
    assert_comes_back({"phy": "he", "mcs": 1, "rx": 6, "bytes": 2000, "packets": 150}, iterations=1)


@pytest.mark.parametrize("skipped", [0, 900, 1100])
def test_the_training_does_not_pass_for_iq_imbalance(skipped):
    options = {
        "phy": "he",
        "mcs": 9,
        "streams": 4,
        "bandwidth": 80,
        "ampdu": 30,
        "channel": "awgn",
        "snr": 45,
    }
    [frame] = decoded(streamrx.generate(**options, packets=1).samples[:, skipped:], 80, iterations=1)
    assert frame.status == "ok"


def test_a_beamformed_frame_is_not_smoothed_to_death():
    link = {"phy": "he", "mcs": 3, "streams": 2, "ltf": 4, "random_phases": True, "snr": 30, "packets": 30}
    assert [
        rate.errors for rate in streamrx.simulate(**link, estimator="joint,preamble-smoothed", workers=1)
    ] == [0, 0]


def test_users_whose_fields_are_all_damaged_are_no_sounding_frame():
    frames = decoded(streamrx.generate(phy="vht-mu", mcs=0, snr=2, packets=60, bytes=100).samples, 20)
    assert "unsupported" in {frame.status for frame in frames}
    assert not any(frame.sounding for frame in frames)


@pytest.mark.parametrize("phy", ["vht-mu", "he", "he-er", "he-mu", "he-tb"])
def test_each_format_has_defaults_that_work(phy):
    assert_comes_back({"phy": phy, "snr": 30})


# Triggers


@pytest.mark.parametrize("link", [{"users": "106,52,52"}, {"users": "242,106,106", "bandwidth": 40}], ids=str)
def test_stations_that_are_apart_in_time_leave_no_error_floor(link):
    _, frames = assert_comes_back(link | {"phy": "he-tb", "mcs": 11, "bytes": 500, "snr": 60, "packets": 30})
    assert min(frame.snr_db for frame in frames) > 30


@cache
def exchanges():
    """Some triggers and answers are too weak for one pass, and some for any."""
    kinds = [TB | {"snr": snr, "seed": snr} for snr in (30, 14, 11, 3)] + [MU | {"snr": 13}]
    kinds += [{"phy": "he", "mcs": 5, "rx": 2, "snr": 18}]
    return np.hstack([streamrx.generate(packets=12, **each).samples for each in kinds])


@cache
def plainly():
    return list(decoded(exchanges(), 20, estimator="joint", iterations=7))


def test_triage_finds_every_answer():
    triaged = decoded(exchanges(), 20, estimator="joint", iterations=7, triage=True)
    assert sum(frame.he_format == "tb" and frame.status == "ok" for frame in triaged) > 100
    assert [(each.sta_id, each.reason) for each in triaged] == [
        (each.sta_id, each.reason) for each in plainly()
    ]
    assert len(sound_mpdus(triaged)) >= 0.97 * len(sound_mpdus(plainly()))


@pytest.mark.parametrize("placement", [{"processes": 3, "replicas": 2}, {"lanes": 1}], ids=str)
def test_the_frames_are_the_same_in_any_placement(placement):
    assert list(decoded(exchanges(), 20, estimator="joint", iterations=7, **placement)) == plainly()


def test_a_cut_by_time_never_parts_an_answer_from_its_trigger(monkeypatch):
    monkeypatch.setattr(cutter, "OWN_SAMPLES", 0)
    monkeypatch.setattr(cutter, "_TAIL", 12_288)
    pools = []
    monkeypatch.setattr(session, "ProcessPool", lambda *_, **__: pools.append(InlinePool()) or pools[-1])
    samples = streamrx.generate(**TB, snr=35, packets=70).samples
    frames = decoded(samples, 20, triage=True, replicas=2)
    assert pools
    assert [frame.status for frame in frames] == ["ok"] * 70 * 6


@pytest.mark.parametrize("triage", [False, True])
def test_a_trigger_serves_only_the_answer_that_follows_at_once(triage):
    capture = streamrx.generate(**TB, snr=35, packets=2)
    first = capture.frames[1].start
    quiet = np.tile(capture.samples[:, :300], 8)
    for samples in (
        np.hstack([capture.samples[:, : first - 50], quiet, capture.samples[:, first - 50 :]]),
        np.hstack([quiet, capture.samples[:, first - 50 :]]),
    ):
        answers = [frame for frame in decoded(samples, 20, triage=triage) if frame.format == "he"]
        assert [frame.status for frame in answers] == ["unsupported", *["ok"] * 5]
        assert "trigger was missed" in answers[0].reason


@pytest.mark.parametrize("triage", [False, True])
@pytest.mark.parametrize(
    "carrier", [{"phy": "he"}, {"phy": "he-mu", "users": "106,106"}, {"phy": "vht"}], ids=str
)
def test_a_trigger_may_ride_in_an_aggregate_and_a_station_may_keep_silent(carrier, triage):
    answer = Traffic(phy="he-tb", users="52,52,106", mcs=2, bytes=60).ppdu
    trigger = answer.phy.trigger_for(answer, bytes(6))
    call = Traffic(**carrier, mcs=4, bytes=120).ppdu
    data = streamrx.generate(phy="he", bytes=30).frames[0].psdu[4:34]
    calls = [padded(aggregate([data, trigger], vht=True), user.length) for user in call.users]
    psdus = [padded(aggregate([data], vht=True), user.length) for user in answer.users]
    heard = transmit(psdus, answer)[[0, 2]].sum(axis=0, keepdims=True)
    frames = decoded(noisy(scene(600, transmit(calls, call), 320, heard, 600), 30), 20, triage=triage)
    assert [frame.psdu for frame in frames] == [*calls, psdus[0], psdus[2]]
    assert [(frame.sta_id, frame.user) for frame in frames[-2:]] == [(1, 0), (3, 1)]


# The block pass


@pytest.mark.parametrize(
    "options",
    [
        {"mcs": 0, "bytes": 40},
        {"mcs": 11, "ampdu": 9, "ltf": 1, "streams": 2, "clock_ppm": 30, "rx": 2},
        {"mcs": 9, "gi": 3.2, "rx": 2, "extension_us": 16},
        {"mcs": 4, "streams": 2, "ltf": 4, "gi": 0.8, "coding": "ldpc"},
        {"mcs": 7, "gi": 1.6},
    ],
    ids=str,
)
def test_the_block_pass_reads_a_plain_frame_as_the_full_receiver_does(options):
    options = options | {"phy": "he", "packets": 6, "snr": 42, "cfo": -150e3}
    capture, frames = assert_comes_back(options)
    sorter = Sorter(len(capture.samples), False, 0, pytest.fail)
    found = [each if isinstance(each, Rows) else each.row for each in sorter.push(capture.samples)]
    assert sum(rows.table["is_sound"].sum() for rows in found if rows) == 6
    measured = {"snr_db": 0, "cfo_hz": 0}
    triaged = decoded(capture.samples, 20, triage=True)
    assert [each.to_json() | measured for each in triaged] == [each.to_json() | measured for each in frames]
    assert [each.snr_db for each in triaged] == pytest.approx([each.snr_db for each in frames], abs=2)


# Outputs


@pytest.mark.parametrize("triage", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        MU,
        TB,
        {"phy": "he", "ltf": 1, "streams": 2},
        {"phy": "he", "sounding": True, "streams": 3, "bandwidth": 40},
    ],
    ids=["mu", "tb", "1x", "sounding"],
)
def test_csi_is_the_true_channel_on_the_users_own_tones(options, triage):
    capture, frames = assert_comes_back({"mcs": 3} | options | {"snr": 35}, csi=True, triage=triage)
    for frame, sent in zip(frames, capture.frames, strict=True):
        np.testing.assert_array_equal(frame.csi.tones, sent.tones)
        ratios = (frame.csi.channel * sent.channel.conj()).sum(axis=1)
        tolerance = np.abs(np.fft.fft(ratios, 1 << 14)).max(
            axis=1
        )  # Timing and phase are the receiver's own.
        most = np.sqrt(
            (np.abs(frame.csi.channel) ** 2).sum(axis=(1, 2)) * (np.abs(sent.channel) ** 2).sum(axis=(1, 2))
        )
        assert (tolerance / most).min() > 0.9


def test_every_output_has_each_user(tmp_path):
    flags = ["--phy", "he-mu", "--users", "106,52,52", "--mcs", 4, "--snr", 35, "--packets", 2]
    assert run_here("generate", "a.sigmf-meta", *flags, cwd=tmp_path).returncode == 0
    outputs = ["--csv", "a.csv", "--annotate", "b.sigmf-meta", "--details", "d", "--csi", "a.npy", "--json"]
    run = run_here("decode", "a.sigmf-meta", "--frequency", 5.18e9, "--iterations", 2, *outputs, cwd=tmp_path)
    lines = list(map(json.loads, run.stdout.splitlines()))
    assert [(line["frame"], line["ppdu"], line["user"]) for line in lines] == [
        (n, n // 3 * 3, n % 3) for n in range(6)
    ]
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert [(row["ru_size"], row["ru_number"]) for row in rows] == [
        ("106", "1"),
        ("52", "3"),
        ("52", "4"),
    ] * 2
    notes = json.loads((tmp_path / "b.sigmf-meta").read_text())["annotations"]
    notes = [note for note in notes if "streamrx:status" in note]
    edges = [
        [(note[f"core:freq_{side}_edge"] - 5.18e9) / 78_125 for side in ("lower", "upper")] for note in notes
    ]
    assert edges == [[-122.5, -16.5], [16.5, 68.5], [69.5, 121.5]] * 2
    assert np.bincount(np.load(tmp_path / "a.npy")["frame"]).tolist() == [102, 48, 48] * 2
    assert len(list((tmp_path / "d").glob("*.npz"))) == 6


@pytest.mark.parametrize(
    "options", [MU | {"snr": 9}, {"phy": "he", "mcs": 4, "bytes": 200, "snr": 12}], ids=["mu", "su"]
)
def test_a_rescue_gains_mpdus_that_were_sent(options):
    capture = streamrx.generate(**options | {"packets": 25})
    plain, rescued = (decoded(capture.samples, 20, rescue=each) for each in (False, True))
    sound = [frame.psdu[4:204] for frame in rescued if frame.status == "ok"]
    assert len(sound) > sum(frame.status == "ok" for frame in plain)
    assert set(sound) <= {each.psdu[4:204] for each in capture.frames}


@pytest.mark.parametrize("triage", [False, True])
@pytest.mark.parametrize(
    "options", [MU, TB, {"phy": "he", "mcs": 1, "midamble": 10}, {"phy": "vht-mu", "mcs": 1}], ids=str
)
def test_the_input_may_end_anywhere(options, triage):
    capture = streamrx.generate(**options | {"snr": 35, "packets": 1})
    start, sent = capture.frames[-1].start, {each.psdu[:200] for each in capture.frames}
    for stop in [
        *range(start + 400, start + 1300, 60),
        *range(start + 1300, capture.samples.shape[1] - 800, 1777),
    ]:
        frames = [
            each for each in decoded(capture.samples[:, :stop], 20, triage=triage) if each.start > start - 9
        ]
        assert all(
            frame.psdu[:200] in sent if frame.status == "ok" else frame.status == "truncated"
            for frame in frames
        )
        assert frames or stop < start + 1200


@pytest.mark.parametrize("options", [MU, TB, {"phy": "he", "mcs": 9}], ids=["mu", "tb", "su"])
def test_a_narrow_frame_in_a_wide_recording(options):
    capture = streamrx.generate(**options | {"snr": 40, "packets": 2})
    wide = resample(capture.samples, capture.samples.shape[1] * 5 // 2, axis=1)
    wide *= np.exp(2j * np.pi * 10 / 50 * np.arange(wide.shape[1]))
    frames = streamrx.decode(wide.astype(np.complex64), rate=50e6, bandwidth=40, iterations=2)
    assert [(each.psdu, each.offset_hz) for each in frames] == [(each.psdu, 10e6) for each in capture.frames]


# Simulating, and the modelled chip


@pytest.mark.parametrize(
    "link",
    [
        MU | {"users": "52,26,106"},
        MU | {"iq": True},
        TB | {"iq": True},
        {"phy": "he-er", "mcs": 0, "dcm": True, "users": "106", "bytes": 60},
        {"phy": "he", "mcs": 4, "stbc": 1, "midamble": 10},
        {"phy": "vht-mu", "mcs": 3, "users": "2,1", "iq": True},
    ],
    ids=str,
)
def test_simulate_loses_packets_only_when_they_are_weak(link):
    weak, strong = streamrx.simulate(**link, snr=[-6, 35], packets=12, iterations=2, workers=1)
    assert (weak.errors > 6, strong.errors) == (True, 0)


def test_a_failed_packet_fails_again_alone(tmp_path):
    flags = ["--phy", "he-mu", "--users", "52,106", "--mcs", 7, "--snr", 12, "--packets", 4, "--workers", 1]
    assert run_here("simulate", *flags, "--save-failed", tmp_path).returncode == 0
    for path in sorted(tmp_path.iterdir())[:2]:
        assert json.loads(run_here("simulate", "--replay", path, "--json").stdout)["bit_errors"] > 0


@pytest.mark.parametrize("options", [{"phy": "he", "mcs": 11}, MU, TB], ids=["su", "mu", "tb"])
def test_a_chip_in_fixed_point(options):
    fixed = ["llr=Q5.2", "soft=Q2.10"]
    _, frames = assert_comes_back(options, hardware="example:asic", fixed=fixed)
    assert all(frame.latency_us > 0 for frame in frames)


@pytest.mark.parametrize("command", ["profile", "design"])
@pytest.mark.parametrize(
    "link", [["--phy", "he", "--gi", 1.6], ["--phy", "he-mu", "--users", "106,106"]], ids=str
)
def test_profile_and_design_take_the_formats(command, link):
    effort = (
        ["--hardware", "example:asic", "--errors", 5, "--per", 0.5]
        if command == "design"
        else ["--packets", 4]
    )
    run = run_here(command, *link, "--mcs", 3, "--bytes", 100, "--iterations", 2, *effort, "--json")
    assert run.returncode == 0, run.stderr
    assert "latency" in run.stdout


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"phy": "he", "mcs": 11, "coding": "bcc"}, "LDPC"),
        ({"phy": "he", "mcs": 2, "dcm": True}, "DCM"),
        ({"phy": "he", "ltf": 1, "gi": 3.2}, "no 1x training"),
        ({"phy": "he", "users": "106,106"}, "--users needs"),
        ({"phy": "he-mu", "users": "242,26"}, "no room left"),
        ({"phy": "he-mu", "users": "52x2"}, "106 tones or more"),
        ({"phy": "he-mu", "users": "50"}, "not 50"),
        ({"phy": "he-mu", "users": "a,b"}, "lists resource units"),
        ({"phy": "vht-mu", "users": "0,1"}, "1 to 4 streams"),
        ({"phy": "vht-mu", "users": "2,1", "streams": 3}, "either by --streams"),
        ({"phy": "he-mu", "users": "26", "mcs": 0}, "a larger unit"),
        ({"phy": "he-er", "mcs": 3}, "extended range"),
        ({"phy": "ht", "dcm": True}, "802.11ax|HE"),
    ],
    ids=str,
)
def test_what_cannot_be_sent_is_named(options, said):
    with pytest.raises(InputError, match=said):
        streamrx.generate(**options)
