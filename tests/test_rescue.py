"""`--rescue`, as users meet it. What was sent is the judge."""

import json
from functools import cache
from threading import Event

import numpy as np
import pytest

import streamrx
from streamrx.config.input import Baseband
from streamrx.config.link import Scenario
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.runtime import rescuer
from streamrx.runtime.session import Session
from streamrx.simulation.packets import draw_packet
from streamrx.sources.opening import open_input
from streamrx.stages.burst import Lane
from streamrx.stages.rescue import attempt, listing
from streamrx.stages.salvage import known_crc_framing
from tests.runtime.runs import mixed_file, mixed_frames, mixed_samples, run

LINKS = {
    "legacy": {"legacy_rate": 24, "bytes": 100, "snr": 8.3, "channel": "awgn"},
    "2x2": {"mcs": 11, "bytes": 300, "snr": 11.5},
    "4x4": {"mcs": 31, "bytes": 300, "snr": 25},
    "a-mpdu": {"mcs": 11, "bytes": 150, "ampdu": 6, "short_gi": True, "snr": 12},
    "stbc": {"mcs": 3, "stbc": 1, "bytes": 200, "snr": 7.8, "channel": "awgn"},
    "ldpc": {"mcs": 11, "coding": "ldpc", "bytes": 200, "snr": 11.5},
    "two encoders": {
        "phy": "vht",
        "bandwidth": 80,
        "streams": 2,
        "mcs": 7,
        "bytes": 400,
        "ampdu": 3,
        "snr": 22,
    },
    "moving": {"mcs": 11, "bytes": 600, "snr": 13, "doppler_hz": 1000, "packets": 32},
}


@cache
def both(name):
    link = LINKS[name]
    capture = streamrx.generate(**{"packets": 16} | link)
    options = {
        "rate": capture.sample_rate,
        "bandwidth": link.get("bandwidth"),
        "processes": 1,
        "iterations": 3,
    }
    return capture, *(streamrx.decode(capture.samples, rescue=each, **options) for each in (False, True))


def sound(frame):
    return {(m.offset, frame.psdu[m.offset : m.offset + m.length]) for m in frame.mpdus if m.fcs_ok}


@pytest.mark.parametrize("name", LINKS)
def test_it_gains_mpdus_that_were_sent_marks_just_those_and_loses_none(name):
    capture, plain, rescued = both(name)
    gained = 0
    for before, after in zip(plain, rescued, strict=True):
        sent = min(capture.frames, key=lambda each: abs(each.start - after.start))
        assert all(sent.psdu[offset:].startswith(mpdu) for offset, mpdu in sound(after))
        assert sound(after) >= sound(before)
        new = {offset for offset, _ in sound(after) - sound(before)}
        assert {m.offset for m in after.mpdus if m.rescued} == new
        assert after.to_json().get("rescued") == (bool(new) or None)
        assert new or after == before
        gained += len(new)
    assert gained >= 2


def test_the_result_is_the_same_in_any_placement():
    assert streamrx.decode(mixed_samples(), rescue=True, processes=2, lanes=3) == mixed_frames(rescue=True)
    assert any(frame.rescued for frame in mixed_frames(rescue=True))


def test_a_struck_subframe_does_not_keep_its_neighbours_from_being_rescued():
    capture = streamrx.generate(mcs=3, bytes=200, ampdu=8, snr=8.2, channel="awgn", packets=6)
    samples, rng = capture.samples.copy(), np.random.default_rng(0)
    for sent in capture.frames:
        samples[0, sent.start + 4000 : sent.start + 6000] += rng.normal(size=(2000, 2)) @ [3, 3j]
    plain, rescued = (streamrx.decode(samples, rescue=each, processes=1) for each in (False, True))
    assert {frame.status for frame in rescued} == {"partial"}
    assert sum(map(len, map(sound, rescued))) >= sum(map(len, map(sound, plain))) + 5


def test_a_truncated_aggregate_keeps_its_reason():
    capture = streamrx.generate(mcs=3, bytes=200, ampdu=8, snr=8.2, channel="awgn", packets=1, seed=1)
    cut = capture.samples[:, : capture.frames[0].end - 3000]
    (plain,), (rescued,) = (streamrx.decode(cut, rescue=each, processes=1) for each in (False, True))
    assert rescued.reason == plain.reason is not None
    assert sound(rescued) >= sound(plain)


@pytest.mark.parametrize("link", [{"mcs": 3}, {"mcs": 11}, {"mcs": 11, "coding": "ldpc"}])
@pytest.mark.parametrize("snr", [-5, 9])
def test_effort_and_candidates_are_bounded(monkeypatch, link, snr):
    """The stated chance of a false frame rests on this count."""
    scenario, listed, checked, iterations = Scenario(bytes=200, snr=snr, **link), [], [], []
    search, unpassable = listing.likeliest_with_check, known_crc_framing(bytes(200))
    monkeypatch.setattr(listing, "likeliest_with_check", lambda *a: listed.append(a[-1]) or search(*a))
    found = attempt.rescue(
        Lane(scenario.ppdu, draw_packet(scenario, 0).observation),
        bytes(range(200)),
        lambda psdu: checked.append(psdu) or unpassable(psdu),
        before_iteration=lambda: iterations.append(1),
    )
    assert found is None
    assert 4 <= len(iterations) <= attempt.MOST_ITERATIONS == 32
    assert sum(listed) + len(checked) - 1 <= attempt.MOST_CANDIDATES == 2048


def test_a_simulation_rescues_the_same_packets_and_counts_them():
    plain, rescued = streamrx.simulate(
        snr=12, bytes=300, estimator="joint", rescue=[False, True], packets=96, workers=1
    )
    assert set(rescued.failed) < set(plain.failed)
    assert rescued.rescued == plain.errors - rescued.errors >= plain.errors / 3
    assert (rescued.to_json()["falsely_rescued"], "rescued" in plain.to_json()) == (0, False)
    with pytest.raises(streamrx.InputError, match="longer than their FCS"):
        streamrx.simulate(bytes=4, rescue=True)


def test_the_summary_suggests_the_flag_and_then_counts(tmp_path):
    plain, rescued = (
        run("decode", mixed_file(tmp_path), "--processes", 1, *flags)
        for flags in ([], ["--rescue", "--json"])
    )
    count = sum(json.loads(line).get("rescued", False) for line in rescued.stdout.splitlines())
    assert "--rescue tries again" in plain.stderr
    assert f"Rescued {count} frames." in rescued.stderr
    assert "--rescue" not in rescued.stderr


@pytest.mark.parametrize("replay", [None, 0.01])
def test_a_source_that_cannot_wait_sheds_rescues_and_no_frame(monkeypatch, replay):
    monkeypatch.setattr(rescuer, "_LONGEST_HOLD_NS", 0)
    source = open_input(mixed_samples(), replay=replay)
    session = Session(source, Receiver(rescue=True), Runtime(processes=1), Baseband())
    frames = list(session.frames())
    failed = sum(frame.status in ("fcs_error", "partial") for frame in mixed_frames())
    assert (frames, session.shed.rescues) == (
        (mixed_frames(), failed) if replay else (mixed_frames(rescue=True), 0)
    )


def test_no_frame_waits_for_a_rescue_that_is_stuck_in_one_step(monkeypatch):
    released = Event()
    monkeypatch.setattr(rescuer, "rescue", lambda *_, **__: released.wait() and None)
    try:
        assert streamrx.decode(mixed_samples(), replay=0.05, rescue=True, processes=1) == mixed_frames()
    finally:
        released.set()


def test_a_source_that_cannot_wait_gets_its_rescues_while_there_is_time(monkeypatch):
    monkeypatch.setattr(rescuer, "_LONGEST_HOLD_NS", 10**12)
    assert streamrx.decode(mixed_samples(), replay=0.01, rescue=True, processes=1) == mixed_frames(
        rescue=True
    )


@pytest.mark.parametrize("link", [{"mcs": 11, "snr": 12}, {"mcs": 27, "snr": 11.5}])
def test_the_default_decoder_loses_fewer_packets_than_plain_max_log(link):
    options = {"estimator": "perfect", "bytes": 500, "packets": 192, "workers": 1}
    default, plain, sova = streamrx.simulate(decoder="auto,max-log,sova", **link, **options)
    assert default.errors < plain.errors
    assert default.errors <= 1.2 * sova.errors
