"""`--triage` as a whole: what it decodes, which receiver it uses, and how it spends a live input's time."""

import json
import os
import pty
import re
import select
import signal
import subprocess
import time
from functools import cache
from threading import Event

import numpy as np
import pytest

import streamrx
from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.runtime.actors.courier import Courier
from streamrx.runtime.opening import open_session
from streamrx.sources.base import Chunk, Source
from streamrx.stages.measure import Wants
from tests import busy_air, separate_radios, unsupported
from tests.air import dsss_burst, noisy, scene
from tests.decoding import raw, run_here
from tests.interference import Link, Trial
from tests.outputs.test_pcap import records
from tests.runtime.runs import COMMAND, assert_triage_loses_nothing, mixed_samples, sound_mpdus

QUICK = {"processes": 1, "iterations": 2}


@cache
def edge():
    return busy_air.edge(0.03)


@cache
def triaged_edge():
    return streamrx.decode(edge().samples, triage=True, processes=1)


def missed(recording, frames):
    return recording.missed((frame.start, frame.psdu) for frame in frames if frame.status == "ok")


@pytest.mark.parametrize("kind", ["edge", "acks", "saturated", "tone", "25-msps", "vht-ldpc", "he"])
def test_every_sure_frame_of_busy_air_needs_only_one_pass(kind):
    recording = busy_air.KINDS[kind](0.01)
    frames = streamrx.decode(recording.samples, rate=recording.rate, triage=True, **QUICK)
    assert missed(recording, [frame for frame in frames if frame.is_triaged]) == []
    assert [frame.index for frame in frames] == list(range(len(frames)))
    assert [frame.start for frame in frames] == sorted({frame.start for frame in frames})
    assert len(frames) <= len(recording.frames)


def test_weak_frames_come_out_as_without_triage():
    plain = streamrx.decode(edge().samples, processes=1)
    assert sum(frame.status != "ok" for frame in plain) >= 3
    assert sound_mpdus(triaged_edge()) >= sound_mpdus(plain)
    assert [frame.length for frame in triaged_edge()] == [frame.length for frame in plain]


def test_what_the_block_pass_cannot_read_is_decoded_named_or_counted_as_without_it(tmp_path):
    rng, link = np.random.default_rng(0), {"rx": 1, "packets": 1, "bytes": 60, "snr": 60, "channel": "awgn"}
    ours = [{"mcs": 2}, {"mcs": 2, "phy": "greenfield"}, {"mcs": 2, "stbc": 1, "channel": "exponential"}]
    parts = [streamrx.generate(**link | each).samples for each in (*ours, {"mcs": 1, "sounding": True})]
    parts += [each(rng) for each in (unsupported.he, unsupported.eht, unsupported.multi_user)]
    parts += [dsss_burst(300), parts[0], parts[0][:, :-700]]
    levelled = [part / np.sqrt(np.mean(np.abs(part) ** 2)) for part in parts]
    path = raw(tmp_path, noisy(scene(*(each for part in levelled for each in (900, part))), 28))
    runs = [
        run_here("decode", path, "--iterations", 2, "--processes", 1, flag)
        for flag in ("--triage", "--no-triage")
    ]
    assert runs[0].stderr.replace("Triage decoded 4 frames in one pass.\n", "") == runs[1].stderr
    assert "1 burst of 802.11b" in runs[0].stderr
    frames = [streamrx.decode(path, triage=triage, **QUICK) for triage in (True, False)]
    assert [frame.status for frame in frames[0]] == ["ok"] * 4 + ["unsupported"] * 3 + ["ok", "truncated"]
    assert_triage_loses_nothing(*frames)


@pytest.mark.parametrize("kind", ["noise", "ofdm", "gfsk"])
def test_a_spare_antenna_still_nulls_an_interferer_that_was_there_first(kind):
    trials = [Trial(Link(symbols=40, kind=kind), seed) for seed in range(3)]
    sent = {mpdu for trial in trials for mpdu in trial.mpdus}
    triaged, plain = (
        sent
        & sound_mpdus(streamrx.decode(np.hstack([each.samples for each in trials]), triage=triage, **QUICK))
        for triage in (True, False)
    )
    assert triaged >= plain
    assert len(triaged) >= 20


@pytest.mark.parametrize(
    "fault", [{"hertz": 30e3}, {"lags": 20}, {"lags": 30_000}, {"lags": -5000, "hertz": 900}], ids=str
)
def test_separate_radios_are_noticed_and_give_each_frame_once(fault):
    sent = separate_radios.air(1)
    frames = streamrx.decode(separate_radios.recorded(sent, 30, 1, **fault)[0], triage=True, **QUICK)
    assert [frame.psdu for frame in frames] == sent.psdus


@pytest.mark.parametrize("lag", [700, 1500, 20_000])
def test_a_radio_that_slips_after_many_sound_frames_is_noticed_as_soon_as_without_triage(lag):
    sent = separate_radios.air(2, frames=70, length=100, gaps=(2500, 3500))
    samples = separate_radios.recorded(sent, 30, 2)[0]
    slip = sent.starts[45] - 100
    samples[1, slip + lag :] = samples[1, slip:-lag].copy()
    samples[1, slip : slip + lag] = noisy(np.zeros((1, lag)), 30)
    triaged, plain = (
        [frame.psdu for frame in streamrx.decode(samples, triage=triage, **QUICK) if frame.status == "ok"]
        for triage in (True, False)
    )
    assert set(triaged) >= set(plain) >= set(sent.psdus[:45] + sent.psdus[48:])
    assert len(triaged) - len(set(triaged)) <= len(plain) - len(set(plain)) <= 1


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({"triage": True}, "joint"),
        ({"triage": True, "estimator": "punctured"}, "punctured"),
        ({"triage": True, "threshold": 3}, "punctured"),
        ({"triage": True, "hardware": ["example:paper"]}, "punctured"),
        ({}, "punctured"),
    ],
    ids=str,
)
def test_triage_uses_joint_unless_told_otherwise(tmp_path, options, estimator):
    samples = streamrx.generate(packets=1, bytes=40).samples
    streamrx.decode(samples, trace=tmp_path / "t.json", **QUICK | options)
    assert json.loads((tmp_path / "t.json").read_text())["otherData"]["receiver"]["estimator"] == estimator


class Antenna(Source):
    """A source that cannot wait. While `is_swamped`, it says that a second of samples is waiting."""

    live, can_wait = True, False

    def __init__(self, samples, is_swamped=False, is_radio=False):
        self.antennas, self._samples = len(samples), samples
        self.is_swamped, self.is_radio, self.may_end = is_swamped, is_radio, Event()

    def backlog(self):
        return 20_000_000 * self.is_swamped

    def chunks(self, stop):
        for first in range(0, self._samples.shape[1], 50_000):
            yield Chunk(self._samples[:, first : first + 50_000].copy())
        while not (self.may_end.wait(0.02) or stop.is_set()):
            pass


def session_of(source, receiver=None, wants=None, **runtime):
    settings = receiver or Receiver(), Runtime(processes=1, **runtime), Baseband()
    return open_session(source, *settings, wants=wants or Wants(), tell=print)


def frames_while_it_lasts(source, session, last_start):
    """The source ends only when the frame that starts there is out, so nothing can wait for the end."""
    frames = []
    for frame in session.frames():
        frames.append(frame)
        if frame.start > last_start - 10:
            source.is_swamped = False
            source.may_end.set()
    return frames


@pytest.mark.parametrize(
    ("receiver", "options", "is_triage"),
    [
        ({}, {}, True),
        ({"iterations": 3, "rescue": True}, {}, True),
        ({}, {"triage": False}, False),
        ({"hardware": ["example:paper"]}, {}, False),
        ({"hardware": ["example:paper"]}, {"triage": True}, True),
        ({}, {"trace": "t.json"}, False),
        ({}, {"wants": Wants(details={0})}, False),
        ({"estimator": "streamrx.stages.estimators.preamble:PreambleEstimator"}, {}, False),
    ],
    ids=str,
)
def test_a_radio_gets_triage_unless_an_option_is_about_the_pipeline(
    tmp_path, monkeypatch, receiver, options, is_triage
):
    monkeypatch.chdir(tmp_path)
    radio, other = (Antenna(np.zeros((1, 1), np.complex64), is_radio=each) for each in (True, False))
    assert session_of(radio, Receiver(**receiver), **options).runtime.triage == is_triage
    assert session_of(other, Receiver(**receiver), **options).runtime.triage == options.get("triage", False)


def test_with_no_spare_time_every_frame_comes_out_as_the_block_pass_left_it():
    source = Antenna(edge().samples, is_swamped=True)
    session = session_of(source, Receiver(rescue=True), triage=True)
    frames = frames_while_it_lasts(source, session, edge().sure_frames()[-1].start)
    failed = [frame for frame in frames if frame.status != "ok"]
    assert missed(edge(), frames) == []
    assert {frame.status for frame in failed} <= {"fcs_error", "partial"}
    assert all(len(frame.psdu) == frame.length for frame in failed)
    assert all(frame.is_triaged for frame in frames if frame.status == "ok")
    assert session.shed.retries == len(failed) >= 3
    assert session.statistics.headers == len(frames)


def test_a_source_that_ends_with_a_backlog_leaves_time_for_the_last_retry():
    source = Antenna(streamrx.generate(packets=1, bytes=300, snr=13, seed=3).samples, is_swamped=True)
    source.may_end.set()
    assert [(each.status, each.is_triaged) for each in session_of(source, triage=True).frames()] == [
        ("ok", False)
    ]


def test_a_source_that_has_a_backlog_before_the_links_are_up_still_starts(monkeypatch):
    def too_early_at_first(courier):
        return (courier in begun or begun.append(courier)) and take_turn(courier)

    begun, take_turn = [], Courier.take_turn
    monkeypatch.setattr(Courier, "take_turn", too_early_at_first)
    source = Antenna(streamrx.generate(packets=1, bytes=300).samples, is_swamped=True)
    source.may_end.set()
    assert [each.status for each in session_of(source, triage=True, give_up=5).frames()] == ["ok"]


def test_a_slow_retry_does_not_hold_up_later_frames():
    easy, hard = (streamrx.generate(packets=1, bytes=300, snr=snr, seed=3).samples for snr in (35, 13))
    assert [each.is_triaged for each in streamrx.decode(np.hstack([hard, easy]), triage=True, **QUICK)] == [
        False,
        True,
    ]
    source = Antenna(np.hstack([hard, easy]))
    session = session_of(
        source, Receiver(estimator="punctured"), triage=True, delays=["front-end:demapper-1=10s"]
    )
    frames = frames_while_it_lasts(source, session, hard.shape[1])
    assert [frame.status for frame in frames] == ["fcs_error", "ok"]
    assert session.shed.retries == 1


def test_with_time_to_spare_a_live_input_gives_what_a_recording_does(monkeypatch):
    monkeypatch.setattr("streamrx.runtime.intake.LONGEST_HOLD_NS", 60 * 10**9)
    source = Antenna(edge().samples)
    session = session_of(source, triage=True)
    assert frames_while_it_lasts(source, session, edge().frames[-1].start) == triaged_edge()
    assert session.shed.retries == session.shed.bursts == 0


def test_ctrl_c_writes_every_decoded_frame_to_every_output(tmp_path):
    """One frame waits for a retry that never ends, and all the later ones wait for it."""
    flags = "--triage --estimator punctured --delay front-end:demapper-1=10s --format cf32_le --channels 2"
    outputs = "--json", "--csv", tmp_path / "a.csv", "--pcap", tmp_path / "a.pcap"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    easy = streamrx.generate(packets=5, bytes=100, snr=35).samples
    with subprocess.Popen([*COMMAND, "decode", "-", *flags.split(), *outputs], **pipes) as process:
        try:
            # The pipe and the reader hold less than this silence, so the frames before it have been read.
            process.stdin.write(
                np.hstack([easy, mixed_samples(), easy, np.zeros((2, 1 << 20), easy.dtype)]).T.tobytes()
            )
            process.stdin.flush()
            process.send_signal(signal.SIGINT)
            lines, told = process.stdout.read().splitlines(), process.stderr.read().decode()
            assert process.wait() == 130
        finally:
            process.kill()
    frames = list(map(json.loads, lines))
    assert [frame["frame"] for frame in frames] == list(range(40))
    assert [frame["status"] for frame in frames[-5:]] == ["ok"] * 5
    assert "40 frames: " in told
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 41
    assert len(list(records((tmp_path / "a.pcap").read_bytes()[24:]))) == sum(
        len(each["mpdus"]) or 1 for each in frames
    )


def test_a_terminal_has_a_status_line_that_goes_when_the_run_ends(tmp_path):
    recording = edge().cut(0.005)
    path = recording.write(tmp_path / "air.ci16")
    ours, theirs = pty.openpty()
    command = [*COMMAND, "decode", path, *map(str, recording.flags), "--triage", "--replay", "0.003"]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs) as process:
        shown, deadline = b"", time.monotonic() + 300
        while time.monotonic() < deadline and (
            select.select([ours], [], [], 0.2)[0] or process.poll() is None
        ):
            shown += os.read(ours, 1 << 16) if select.select([ours], [], [], 0)[0] else b""
        process.kill()
    os.close(ours), os.close(theirs)
    assert re.search(rb"0\.1 MS/s, \d+ frames/s, backlog \d+ ms, 0 samples lost", shown)
    left = [line.rpartition(b"\r\x1b[K")[2] for line in shown.split(b"\r\n")]
    assert not any(b"backlog" in line for line in left)
    assert sum(b" dB " in line for line in left) >= len(recording.sure_frames())


def test_elsewhere_a_note_says_when_losses_begin(tmp_path, monkeypatch):
    monkeypatch.setattr("streamrx.cli.status._EVERY_SECONDS", 0)
    monkeypatch.setattr("streamrx.sources.backlog.BUFFER_BYTES", 1 << 20)
    path = edge().write(tmp_path / "air.ci16", copies=20)
    told = run_here("decode", path, *edge().flags, "--triage", "--replay", 1000, "--json").stderr
    assert len(re.findall(r"^Losing samples: [\d,]+ so far", told, re.MULTILINE)) == 1
    assert "lost at the input" in told
