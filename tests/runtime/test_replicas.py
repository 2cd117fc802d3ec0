"""Copies of the actor graph, and frames of different lengths in one batch."""

import itertools
import json
import resource
from collections import defaultdict
from contextlib import closing
from functools import cache, partial

import numpy as np
import pytest

import streamrx
from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.runtime import intake, ledger
from streamrx.runtime.session import Session
from streamrx.sources.base import Chunk, Source
from streamrx.wiring import placement
from tests.runtime.runs import (
    HeldRun,
    mixed_file,
    mixed_frames,
    mixed_lines,
    mixed_samples,
    normalised,
    recoveries,
    run,
    slices,
    workers_of,
)

LENGTHS = 300, 40, 700, 41, 1200, 520, 90, 333, 1000, 14


@cache
def ragged_samples():
    captures = (streamrx.generate(mcs=11, packets=1, bytes=size, snr=14, seed=size) for size in LENGTHS * 2)
    return np.hstack([capture.samples for capture in captures])


def test_a_trace_of_ragged_lanes_shows_each_frame_for_its_own_symbols_and_replays(tmp_path):
    options = {"processes": 1, "timing": "free", "iterations": 3, "csi": True}
    frames = streamrx.decode(ragged_samples(), trace=tmp_path / "t.json", **options)
    symbols, widest = defaultdict(list), 0
    for event in slices(tmp_path / "t.json"):
        for frame in event["args"]["frames"] if event["name"] == "decoder-3" else ():
            symbols[frame].append(event["args"]["symbol"])
            widest = max(widest, len(event["args"]["frames"]))
    assert widest >= len(LENGTHS)
    assert [symbols[n] for n in range(20)] == [
        list(range(-(-(8 * size + 22) // 208))) for size in LENGTHS * 2
    ]
    again = streamrx.decode(ragged_samples(), replay_trace=tmp_path / "t.json", **options)
    assert again == frames
    assert all(np.array_equal(a.csi.channel, b.csi.channel) for a, b in zip(again, frames, strict=True))


@pytest.mark.parametrize(("room", "lanes"), [(13, 10), (4, 4)])
def test_batches_are_as_full_as_the_memory_for_frames_allows(room, lanes, tmp_path, monkeypatch):
    """There is room for so many frames' tones, and a chunk of the input has about one frame."""
    sent = streamrx.generate(mcs=11, packets=61, bytes=1000, snr=30)
    monkeypatch.setattr(ledger, "MAX_BYTES", room * 39 * 2 * 52 * 8)

    class Trickling(Source):
        antennas, sample_rate = 2, 20e6

        def chunks(self, stop):
            return (Chunk(piece.copy()) for piece in np.array_split(sent.samples, 70, axis=1))

    runtime = Runtime(processes=1, lanes=10, trace=tmp_path / "t.json")
    frames = list(Session(Trickling(), Receiver(iterations=2), runtime, Baseband(), tell=print).frames())
    assert [frame.psdu for frame in frames] == [frame.psdu for frame in sent.frames]
    sizes = {
        each["args"]["batch"]: len(each["args"]["frames"])
        for each in slices(tmp_path / "t.json")
        if each["name"] == "decoder-1"
    }
    assert set(list(sizes.values())[2:-2]) == {lanes}, sizes


@pytest.mark.parametrize(("lanes", "batches"), [(12, 2), (60, 1), ("auto", 1)])
def test_the_callers_process_holds_two_batches_unless_one_keeps_it_busy(lanes, batches, tmp_path):
    samples = np.tile(streamrx.generate(mcs=11, packets=20, bytes=100, snr=30).samples, 40)
    streamrx.decode(samples, processes=1, lanes=lanes, iterations=2, trace=tmp_path / "t.json")
    times, sizes = defaultdict(list), {}
    for event in slices(tmp_path / "t.json"):
        if "batch" in (args := event["args"]):
            times[args["batch"]].append(event["ts"])
            sizes[args["batch"]] = len(args["frames"])
    assert max(sizes.values()) == (32 if lanes == "auto" else lanes)
    spans = [(min(times[batch]), max(times[batch])) for batch in times if sizes[batch] == max(sizes.values())]
    assert max(sum(first <= start <= last for first, last in spans) for start, _ in spans) == batches


@pytest.mark.parametrize(("lanes", "last"), [("auto", 144), (32, 32)])
def test_a_long_trace_widens_automatic_lanes_so_that_it_holds_more_frames(lanes, last, tmp_path, monkeypatch):
    monkeypatch.setattr("streamrx.timing.wall.MAX_WORKS", 2000)
    samples = np.tile(streamrx.generate(mcs=11, packets=20, bytes=100, snr=30).samples, 40)
    streamrx.decode(samples, processes=1, lanes=lanes, iterations=2, trace=tmp_path / "t.json")
    sizes = [
        len(event["args"]["frames"]) for event in slices(tmp_path / "t.json") if "batch" in event["args"]
    ]
    assert (sizes[0], max(sizes)) == (32, last)


@pytest.mark.parametrize("processes", [1, 2])
def test_replicas_share_the_batches_and_change_no_frame(processes, tmp_path):
    options = {"replicas": 2, "processes": processes, "lanes": 3, "trace": tmp_path / "t.json"}
    assert streamrx.decode(mixed_samples(), **options) == mixed_frames()
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    tracks = {each["tid"]: each["args"]["name"] for each in events if each["name"] == "thread_name"}
    batches = defaultdict(set)
    for event in slices(tmp_path / "t.json"):
        if event["name"] not in ("front-end", "sink"):
            batches[tracks[event["tid"]].partition("#")[2]].add(event["args"]["batch"])
    assert batches.keys() == {"", "2"}
    assert not batches[""] & batches["2"]
    assert len({event["pid"] for event in events}) == 2 * processes


def test_a_killed_replica_costs_no_frame():
    with HeldRun(replicas=2, lanes=2) as held:
        first = next(held.frames)
        (worker,) = workers_of()
        worker.kill()
        held.release()
        assert [first, *held.frames] == mixed_frames()
    assert recoveries(held.told, "estimator#2", "signal 9")


def test_a_profile_of_replicas_and_ragged_lanes_counts_every_actor_and_symbol(tmp_path):
    (profile,) = streamrx.profile(
        ragged_samples(), replicas=2, lanes=4, iterations=2, html=tmp_path / "p.html"
    )
    works = {each.actor: each.works for each in profile.metrics.actors}
    assert min(works["decoder-2"], works["decoder-2#2"]) > 0
    assert (profile.placement, profile.metrics.frames) == ("2 processes, 2 replicas", 20)
    assert profile.metrics.symbol_arrival_latency_ms.p50 > 0
    assert "estimator#2" in (tmp_path / "p.html").read_text()


class Sized(Source):
    antennas = 2

    def __init__(self, samples):
        self.total_samples = samples

    def chunks(self, stop):
        return iter(())


@pytest.mark.parametrize(
    ("samples", "given", "chosen"),
    [
        (10**8, {}, (4, 1)),
        (None, {}, (4, 1)),
        (10**5, {}, (1, 1)),
        (10**7, {"triage": True}, (1, 1)),
        (10**8, {"processes": 3}, (1, 3)),
        (10**5, {"replicas": 3}, (3, 1)),
    ],
)
def test_auto_is_a_replica_a_core_unless_the_input_is_short(monkeypatch, samples, given, chosen):
    monkeypatch.setattr(placement, "usable_cores", lambda: 4)
    runtime = placement.settled(Runtime(**given), Receiver(), Sized(samples))
    assert (runtime.replicas, runtime.processes) == chosen


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"replicas": 0}, "replicas"),
        ({"replicas": 17}, "--scheduler"),
        ({"replicas": 16, "iterations": 32}, "1024 actors"),
        ({"replicas": 2, "topology": "t.toml"}, "topology"),
        ({"replicas": 2, "scheduler": "tcp://127.0.0.1:1", "details": True}, "--details"),
    ],
)
def test_replicas_that_cannot_be_are_refused_before_anything_starts(options, words):
    with pytest.raises(streamrx.InputError, match=words):
        streamrx.decode(mixed_samples(), **options)


def test_replicas_raise_the_limit_on_open_files_or_say_that_they_cannot(tmp_path):
    def decoded(hard):
        limit = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (128, hard))
        return run("decode", mixed_file(tmp_path), "--replicas", 2, "--json", preexec_fn=limit)

    assert normalised(decoded(1024).stdout) == mixed_lines()
    refused = decoded(128)
    assert (refused.returncode, "ulimit -n" in refused.stderr) == (2, True)


class Sparse(Source):
    """A few frames, and then idle air for as long as anyone reads."""

    antennas, seconds = 2, 0.0

    def chunks(self, stop):
        idle = np.zeros((2, 1 << 17), np.complex64)
        for samples in itertools.chain([ragged_samples(), idle] * 3, itertools.repeat(idle, 1000)):
            if stop.is_set():
                return
            self.seconds += samples.shape[1] / self.sample_rate
            yield Chunk(samples.copy())


def test_a_frame_does_not_wait_for_the_end_of_a_quiet_recording(monkeypatch):
    monkeypatch.setattr(intake, "_QUIET_SECONDS", 1000)
    source = Sparse()
    with closing(
        Session(source, Receiver(iterations=1), Runtime(processes=1), Baseband()).frames()
    ) as frames:
        assert len(list(itertools.islice(frames, 60))) == 60
        assert source.seconds < 6
