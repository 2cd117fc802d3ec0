import hashlib
import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from scipy.signal import resample_poly

from streamrx.errors import InputError
from streamrx.outputs.pcap import FILE_HEADER
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.mac import with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.air import each_capture
from tests.decoding import QUICK, psdus, raw
from tests.outputs.test_pcap import needs_tshark, records, tshark
from tests.sources.reading import interleaved, recording, stored, written
from tests.sources.test_sigmf import core, save
from tests.sources.test_zeromq import flowgraph, needs_gnuradio

DATA = stored(recording(), "<i2")[0]


@contextmanager
def running(*arguments):
    command = [sys.executable, "-m", "streamrx", "decode", *QUICK, *arguments]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@cache
def transmission(mcs, snr_db=30):
    """Three frames on as many antennas as streams, and their PSDU."""
    rng = np.random.default_rng(mcs)
    psdu = with_fcs(b"\x08\0" + rng.bytes(294))
    frame = transmit(psdu, ppdu_of(ht_format(mcs), len(psdu)))
    mixing = np.eye(len(frame)) + 0.4j * np.eye(len(frame))[::-1]
    samples = np.tile(np.pad(mixing @ frame / (mixing @ frame).std(), ((0, 0), (500, 500))), 3)
    return (samples + complex_noise(rng, samples.shape, 10 ** (-snr_db / 10))).astype(np.complex64), psdu


@each_capture
def test_a_capture_decodes_without_flags(decode, tmp_path, load):
    capture = load()
    frames, told = decode(written(tmp_path / "capture.dat", stored(capture.samples, "<i2")[0]))
    for start, sha256 in capture.frames:
        [frame] = [frame for frame in frames if abs(frame["start"] - start) <= 16]
        assert hashlib.sha256(bytes.fromhex(frame["psdu"])).hexdigest() == sha256
    assert "as ci16_le (inferred" in told
    assert f"{len(frames)} frames: {len(psdus(frames))} ok" in told


def test_eight_bits_and_vanishing_doubles_give_the_clean_frames(decode, tmp_path):
    clean = psdus(decode(written(tmp_path / "clean", DATA))[0])
    assert clean
    for data in (stored(recording(), "u1")[0], (recording().astype(np.complex128) * 1e-200).tobytes()):
        assert psdus(decode(written(tmp_path / "other", data))[0]) == clean


def widened(samples, up, down=1, offset=0.0):
    wide = resample_poly(samples, up, down, axis=1)
    return wide * np.exp(2j * np.pi * offset / (20e6 * up / down) * np.arange(wide.shape[1]))


@pytest.mark.parametrize(
    ("samples", "given", "remedy"),
    [
        (lambda: recording(), "--format ci16", "--format cf32_le"),
        (lambda: 1j * recording().conj(), "", "--swap-iq"),
        (lambda: widened(recording(), 5, 4), "", "--rate 25e6"),
        (lambda: widened(recording(), 192, 125), "", "--rate 30.72e6"),
        (lambda: recording(), "--rate 40e6", "--rate 20e6"),
        (lambda: widened(recording(), 2).conj(), "", "--rate 40e6 --swap-iq"),
        (lambda: widened(recording(), 2, offset=-10e6), "--rate 40e6", "--offset -10e6"),
        (lambda: transmission(11)[0], "", "--channels 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_remedy_that_is_named_works(decode, tmp_path, samples, given, remedy):
    path = raw(tmp_path, samples())
    frames, told = decode(path, *given.split())
    assert not psdus(frames)
    cause = told.partition("Likely cause: ")[2]
    assert all(f"--{flag.strip()}" in cause for flag in remedy.split("--")[1:]), told
    frames, told = decode(path, *given.split(), *remedy.split())
    assert len(psdus(frames)) == len(frames) >= 3
    assert "Likely cause" not in told


def barker_bursts():
    rng = np.random.default_rng(0)
    chips = np.outer(rng.choice([-1, 1], 400), [1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1]).ravel()
    samples = np.tile(np.pad(resample_poly(chips.astype(float), 20, 11), 3000), 3)[None]
    return samples + complex_noise(rng, samples.shape, 0.01)


def clipped():
    return interleaved(transmission(7)[0]).clip(-0.5, 0.5).view(np.complex64).T


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (lambda: np.zeros((1, 9000)), "every sample is zero"),
        (lambda: np.full((1, 9000), complex(np.nan, np.nan)), "every sample is NaN"),
        (lambda: recording()[:, :100], "the input is too short"),
        (lambda: transmission(0)[0][:, :3000], "the frames are cut short"),
        (lambda: complex_noise(np.random.default_rng(0), (1, 50_000)), "there is no burst"),
        (lambda: resample_poly(recording(), 1, 2, axis=1), "the sample rate seems to be 10 MS/s"),
        (lambda: transmission(11)[0][:1], "too few antennas"),
        (lambda: transmission(7, 8)[0], "too much noise"),
        (clipped, "clipping"),
        (barker_bursts, "the traffic is 802.11b"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named_when_nothing_decodes(decode, tmp_path, samples, cause):
    frames, told = decode(raw(tmp_path, samples()))
    assert not psdus(frames)
    assert f"Likely cause: {cause}" in told


def test_nan_and_lost_samples_are_counted_and_annotations_index_the_file(decode, tmp_path):
    samples, psdu = transmission(3)
    samples = samples.copy()
    samples[0, :7] = np.nan
    period = samples.shape[1] // 3
    captures = [core(sample_start=0, global_index=0), core(sample_start=period, global_index=period + 5000)]
    meta = save(tmp_path, samples.tobytes(), datatype="cf32_le", captures=captures)
    frames, told = decode(meta, "--annotate", tmp_path / "found.sigmf-meta")
    assert psdus(frames) == [psdu.hex()] * 3
    assert "5,000 samples" in told
    assert "7 samples NaN" in told
    annotations = json.loads((tmp_path / "found.sigmf-meta").read_text())["annotations"]
    in_file = 500 + period * np.arange(3)
    np.testing.assert_allclose([a["core:sample_start"] for a in annotations], in_file, atol=4)
    np.testing.assert_allclose([f["start"] for f in frames], in_file + np.array([0, 5000, 5000]), atol=4)


def test_frames_before_a_damaged_line_are_kept(decode, capfd, tmp_path):
    rows = "".join(f"{i},{q}\n" for i, q in interleaved(transmission(3)[0]))
    with pytest.raises(InputError, match="oops"):
        decode(written(tmp_path / "a.csv", f"{rows}oops\n1,2\n".encode()))
    assert capfd.readouterr().out.count('"ok"') == 3


def test_a_choice_of_frames_without_details_is_not_passed_over(decode, tmp_path):
    assert "does nothing without it" in decode(raw(tmp_path, recording()), "--frames", 1)[1]


def test_details_of_chosen_frames(decode, tmp_path):
    path = raw(tmp_path, transmission(11, 18)[0])
    frames, _ = decode(path, "--channels", 2, "--details", tmp_path / "new" / "folder", "--frames", 1)
    arrays, picture = sorted((tmp_path / "new" / "folder").iterdir())
    assert picture.read_bytes().startswith(b"\x89PNG")
    with np.load(arrays) as saved:
        assert (arrays.name, saved["version"]) == ("frame-000001.npz", 1)
        assert json.loads(saved["frame"].item()) == frames[1]
        assert saved["channel"].shape == (2, 12, 2, 2, 52)
        assert saved["decoder_llr"].shape == saved["demapper_llr"].shape == (2, 12, 2, 4, 52)
        levels = np.abs(saved["constellation"][-1].view(np.float32)) * np.sqrt(10)
    assert np.median(np.abs(np.abs(levels - 2) - 1)) < 0.3  # 16-QAM has levels 1 and 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--pcap a.sigmf-data", "overwrite the input"),
        ("--annotate data.sigmf-meta", "overwrite the input"),
        ("--trace link", "overwrite the input"),
        ("--pcap old --trace old", "overwrite the output of --pcap"),
        ("--pcap old --trace no/such/folder", "Cannot write --trace"),
        ("--pcap old --offset 9e6", "outside"),
        ("--details old", "Cannot write --details"),
        ("--annotate notes.txt", "ends in .sigmf-meta"),
        ("--pcap -", "both want standard output"),
    ],
)
def test_a_refused_run_changes_no_file(decode, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(save(tmp_path))
    written(tmp_path / "old", FILE_HEADER)
    (tmp_path / "data.sigmf-meta").symlink_to(tmp_path / "a.sigmf-data")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=cause):
        decode("a", *arguments.split())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_frames_come_while_standard_input_pauses_and_ctrl_c_keeps_them(tmp_path):
    samples, psdu = transmission(3)
    with running("-", "--pcap", tmp_path / "a.pcap", "--annotate", tmp_path / "a.sigmf-meta") as process:
        process.stdin.write(samples.tobytes())
        for _ in range(3):
            assert b"HT MCS 3" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
        assert b"3 frames: 3 ok." in process.stderr.read()
    assert [mpdu for *_, mpdu in records((tmp_path / "a.pcap").read_bytes()[24:])] == [psdu] * 3
    assert len(json.loads((tmp_path / "a.sigmf-meta").read_text())["annotations"]) == 3


@pytest.mark.parametrize("quiet", [True, False], ids=["on quiet air", "in a long file"])
def test_a_reader_that_goes_away_ends_the_run(tmp_path, quiet):
    path = "-" if quiet else written(tmp_path / "long", DATA * 300)
    with running(path, "--format", "ci16", "--pcap", "-") as process:
        assert process.stdout.read(4) == b"\x4d\x3c\xb2\xa1", process.stderr.read()
        process.stdout.close()
        assert process.wait() == 0
        told = process.stderr.read()
    assert b"Traceback" not in told
    assert b"Exception" not in told


@needs_gnuradio
@needs_tshark
def test_from_gnu_radio_to_tshark(tmp_path):
    samples, psdu = transmission(5)
    with flowgraph(tmp_path, samples, "pub", "tags") as address, running(address, "--pcap", "-") as process:
        pcap = b""
        while pcap.count(psdu) < 6:
            more = process.stdout.read(4096)
            assert more, process.stderr.read()
            pcap += more
        process.send_signal(signal.SIGINT)
        pcap += process.stdout.read()
    assert set(tshark(pcap, "wlan.fcs.status", "radiotap.mcs.index")) == {("1", "5")}
