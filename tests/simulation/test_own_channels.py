"""The user's own channel, the channel's sweep axes, and the channel that a frame carries."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
import scipy.io

import streamrx
from tests.decoding import run_here
from tests.sources.recorders import mat73

QUICK = {"bytes": 60, "iterations": 2, "workers": 1}
TAPS = np.random.default_rng(0).normal(size=(5, 3, 2, 4, 2)) @ [1, 1j]


def true_channels(channel, **options):
    return np.array(
        [frame.channel for frame in streamrx.generate(channel=channel, packets=7, bytes=40, **options).frames]
    )


def test_packet_i_takes_draw_i_with_one_scale_for_all_and_the_cyclic_shifts():
    tones = streamrx.generate(packets=1).frames[0].tones
    spectra = np.fft.fft(TAPS, 64)[..., tones] / np.sqrt(np.mean((abs(TAPS) ** 2).sum(-1)))
    spectra[:, :, 1] *= np.exp(2j * np.pi * tones * 8 / 64)  # The second stream comes 400 ns early.
    np.testing.assert_allclose(true_channels(TAPS), spectra[np.arange(7) % 5], atol=1e-5)
    np.testing.assert_allclose(true_channels(TAPS, rx=2, mcs=3), spectra[np.arange(7) % 5, :2, :1], atol=1e-5)


def test_every_form_gives_the_same_channel(tmp_path):
    delays = 1e-6 + np.arange(4) * 50e-9
    np.save(tmp_path / "taps.npy", TAPS)
    np.savez(tmp_path / "paths.npz", gains=TAPS, delays=delays)
    scipy.io.savemat(tmp_path / "paths.mat", {"gains": TAPS, "delays": np.tile(delays, (5, 1))})
    scipy.io.savemat(tmp_path / "taps.mat", {"h": np.asfortranarray(TAPS)})
    padded = {"gains": np.pad(TAPS, [(0, 0)] * 3 + [(0, 1)]), "delays": np.r_[delays, -1]}
    sionnas = {"gains": TAPS[:, None, :, None, :, :, None], "delays": np.tile(delays, (5, 1, 1, 1))}
    for form in (*tmp_path.iterdir(), str(tmp_path / "taps.npy"), padded, sionnas, 1e-7 * TAPS):
        np.testing.assert_allclose(true_channels(form), true_channels(TAPS), atol=1e-4)


@pytest.mark.parametrize(
    "link",
    [
        {"channel": TAPS},
        {"channel": "tgn-d-los"},
        {"legacy_rate": 12},
        {"mcs": 3, "stbc": 1},
        {"bandwidth": 40},
    ],
    ids=["own", "tgn", "legacy", "stbc", "wide"],
)
def test_the_csi_is_the_true_channel_but_for_scale_and_timing(link):
    capture = streamrx.generate(packets=2, bytes=200, snr=35, **link)
    frames = streamrx.decode(
        capture.samples, rate=capture.sample_rate, bandwidth=link.get("bandwidth"), csi=True, processes=1
    )
    for frame, sent in zip(frames, capture.frames, strict=True):
        np.testing.assert_array_equal(frame.csi.tones, sent.tones)
        turns = np.exp(2j * np.pi * np.outer(np.arange(-800, 800) / 3200, sent.tones))
        for estimate, truth in zip(frame.csi.channel, sent.channel, strict=True):
            likeness = abs(turns @ (estimate * truth.conj()).sum(0)).max()
            assert likeness > 0.995 * np.linalg.norm(estimate) * np.linalg.norm(truth)
            assert np.linalg.norm(estimate) / np.linalg.norm(truth) == pytest.approx(
                10 ** (35 / 20) / len(truth) ** 0.5, rel=0.25
            )


def test_a_sent_frame_follows_its_channel_and_stays_a_plain_record():
    (sent,) = streamrx.generate(packets=1, doppler_hz=2000).frames
    assert abs(sent.channel_at(sent.end) - sent.channel).max() > 0.3
    assert dataclasses.astuple(sent) == (sent.start, sent.end, sent.psdu)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sent)).channel, sent.channel)


@pytest.mark.slow
def test_workers_need_no_file_and_a_dead_draw_fails_its_own_packets():
    taps = np.tile(np.eye(2)[..., None], (70, 1, 1, 1))
    taps[[3, 40]] *= 1e-3
    for workers in (1, 2):
        (rate,) = streamrx.simulate(channel=taps, snr=25, packets=150, **QUICK | {"workers": workers})
        assert rate.failed == (3, 40, 73, 110, 143)


def test_a_results_file_knows_the_channel_by_its_content(tmp_path):
    path, options = tmp_path / "a,b.npy", {"snr": 0, "out": tmp_path / "out.json", **QUICK}
    np.save(path, TAPS)
    streamrx.simulate(channel=str(path), packets=3, **options)
    (resumed,) = streamrx.simulate(channel=path, packets=6, save_failed=tmp_path / "failed", **options)
    np.save(path, TAPS[::-1])
    with pytest.raises(streamrx.InputError, match=r"other settings \(channel"):
        streamrx.simulate(channel=path, packets=9, **options)
    path.unlink()
    assert streamrx.load_results(options["out"]).where(channel=path) == [resumed]
    assert not streamrx.simulate(replay=min((tmp_path / "failed").iterdir()))[0]["ok"]


def test_a_stored_file_makes_us_read_no_other(tmp_path):
    np.save(tmp_path / "taps.npy", TAPS)
    streamrx.simulate(snr=0, packets=1, out=(path := tmp_path / "out.json"), **QUICK)
    path.write_text(path.read_text().replace("exponential:50", str(tmp_path / "taps.npy")))
    with pytest.raises(streamrx.InputError, match="damaged"):
        streamrx.load_results(path)


def test_doppler_antennas_and_channel_are_axes_of_the_command(tmp_path):
    np.save(tmp_path / "taps.npy", TAPS)
    flags = "--snr 9 --bytes 60 --iterations 2 --packets 2 --workers 1 --json --rx 2,3"
    lines = run_here(
        "simulate", *flags.split(), "--channel", "tgn-b-nlos,awgn", "--doppler", "0:100:100"
    ).stdout
    swept = [
        (each["channel"], each["rx"], each["doppler_hz"], each["assumed_doppler_hz"])
        for each in map(json.loads, lines.splitlines())
    ]
    assert swept == [(c, rx, hz, hz) for c in ("tgn-b-nlos", "awgn") for rx in (2, 3) for hz in (0, 100)]
    assert (
        run_here("simulate", *flags.split(), "--channel", "awgn,taps.npy", cwd=tmp_path).stdout.count(
            "taps.npy#"
        )
        == 2
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channel": "absent.npy"}, "cannot read the channel absent.npy"),
        ({"channel": np.ones((4, 2, 2))}, "its shape must be"),
        ({"channel": np.ones((0, 2, 2, 1))}, "its shape must be"),
        ({"channel": np.ones((3, 1, 2, 1, 2, 4, 9))}, "one time step"),
        ({"channel": np.zeros((1, 2, 2, 1))}, "all its gains are zero"),
        ({"channel": np.full((1, 2, 2, 1), np.nan)}, "NaN"),
        ({"channel": np.full((1, 2, 2, 1), "1")}, "not numbers"),
        ({"channel": np.ones((9, 2, 1, 3))}, "1 transmit antennas, and these frames need 2"),
        ({"channel": TAPS.tolist()}, "a numpy array"),
        ({"channel": TAPS, "rx": 4}, "3 receive antennas"),
        ({"channel": np.ones((1, 2, 2, 300))}, "the most is 200"),
        ({"channel": {"gains": TAPS, "delays": [0, 10, 20, 30]}}, "delays are in seconds"),
        ({"channel": {"gains": TAPS, "delays": [0, 1e-9]}}, "its delays must have the shape"),
        ({"channel": {"gains": TAPS, "tau": [0, 0, 0, 0]}}, "name the delays"),
        ({"channel": {"a": TAPS, "tau": [0, 0, 0, 0]}}, "must hold `gains`"),
        ({"channel": TAPS, "doppler_hz": 5}, "leave out --doppler"),
        ({"channel": "taps.npy#0123456789ab"}, "only the name of a channel"),
    ],
)
def test_a_channel_that_cannot_be_used_is_refused_with_the_cause(options, cause):
    for make in (streamrx.generate, lambda **each: streamrx.simulate(workers=1, **each)):
        with pytest.raises(streamrx.InputError, match=cause):
            make(packets=1, **options)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
@pytest.mark.parametrize("content", [b"", b"1,2,3\n", b"\x93NUMPY\x01\x00"])
def test_a_damaged_file_is_refused(tmp_path, suffix, content):
    (path := tmp_path / f"channel{suffix}").write_bytes(content)
    with pytest.raises(streamrx.InputError, match="damaged"):
        streamrx.generate(channel=path)


def test_a_mat_file_that_crashes_its_reader_is_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "channel.mat", {"h": TAPS})
    data = bytearray(path.read_bytes())
    data[184] = 0  # the type of the real part's elements
    path.write_bytes(data)
    with pytest.raises(streamrx.InputError, match="damaged"):
        streamrx.generate(channel=path)


def test_a_mat_file_that_holds_no_channel_is_refused_with_the_cause(tmp_path):
    scipy.io.savemat(path := tmp_path / "channel.mat", {"gains": {"h": TAPS}, "delays": "none", "empty": []})
    with pytest.raises(streamrx.InputError, match=r"its gains are \[\('h', 'O'\)\], not numbers"):
        streamrx.generate(channel=path)
    with pytest.raises(streamrx.InputError, match=r"MATLAB 7\.3 file: save it with -v7"):
        streamrx.generate(channel=mat73(path, {"gains": TAPS}))


def test_a_flat_channel_from_matlab_keeps_its_draws(tmp_path):
    scipy.io.savemat(tmp_path / "flat.mat", {"gains": TAPS[..., 0]})
    np.testing.assert_allclose(true_channels(tmp_path / "flat.mat"), true_channels(TAPS[..., :1]), atol=1e-6)


def test_a_files_name_cannot_steer_the_terminal_or_break_a_row(tmp_path):
    np.save(tmp_path / (name := "a\x1b[2J\x9b\n.npy"), TAPS)
    flags = "--packets", 1, "--bytes", 40, "--snr", 30, "--workers", 1, "--csv", "a.csv", "--plot", "a.svg"
    result = run_here("simulate", "--channel", f"{name},awgn", *flags, cwd=tmp_path)
    missing = run_here("simulate", "--channel", f"b{name}", *flags, cwd=tmp_path)
    table, plot = ((tmp_path / each).read_text() for each in ("a.csv", "a.svg"))
    assert len(table.splitlines()) == 3
    assert "a\\x1b[2J" in result.stdout
    assert not {"\x1b", "\x9b"} & set(result.stdout + result.stderr + missing.stderr + table + plot)


def test_not_even_force_writes_over_the_channel(tmp_path):
    np.save(path := tmp_path / "taps.npy", TAPS)
    for write in (
        lambda **each: streamrx.simulate(csv=path, **each),
        lambda **each: streamrx.simulate(out=path, **each),
        lambda **each: streamrx.design(hardware=["example:asic"], csv=path, **each),
        lambda **each: streamrx.profile(html=path, packets=1, **each),
        lambda **each: streamrx.generate_file(tmp_path / "a.sigmf-meta", csi=path, **each),
    ):
        with pytest.raises(streamrx.InputError, match="would overwrite the input"):
            write(channel=path, force=True)
    np.testing.assert_array_equal(np.load(path), TAPS)
