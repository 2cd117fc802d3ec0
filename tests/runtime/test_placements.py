import dataclasses
import os
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamrx
from streamrx.config.input import Baseband
from streamrx.config.link import Traffic
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.profiling.load import Looped
from streamrx.runtime.actors import process
from streamrx.runtime.session import Session
from streamrx.sources.replay import Paced
from streamrx.stages.numbering import all_actors
from streamrx.wiring.placement import place_locally
from tests.runtime.runs import (
    assert_triage_loses_nothing,
    mixed_captures,
    mixed_frames,
    mixed_samples,
    slices,
    workers_of,
)


def assert_identical(frames, expected):
    assert frames == expected
    for frame, twin in zip(frames, expected, strict=True):
        assert (frame.details is None) == (frame.status == "unsupported")
        if frame.details:
            np.testing.assert_equal(dataclasses.asdict(frame.details), dataclasses.asdict(twin.details))


def test_the_shared_input_has_frames_of_every_fate():
    assert {"ok", "fcs_error", "unsupported"} <= {frame.status for frame in mixed_frames()}


@pytest.mark.parametrize(
    ("processes", "lanes", "estimator"),
    [(1, 1, "punctured"), (2, 3, "punctured"), (3, "auto", "punctured"), (2, 1, "joint"), (2, 2, "preamble")],
)
def test_frames_llrs_and_estimates_do_not_depend_on_placement_or_lanes(processes, lanes, estimator):
    options = {"estimator": estimator, "iterations": 2, "details": True}
    frames = streamrx.decode(mixed_samples(), processes=processes, lanes=lanes, **options)
    assert_identical(frames, mixed_frames(**options))
    assert not workers_of()


@pytest.mark.parametrize("processes", [1, 2])
def test_messages_that_python_carries_change_nothing(processes, monkeypatch):
    options = {"estimator": "punctured", "iterations": 2, "details": True}
    expected = mixed_frames(**options)
    monkeypatch.setattr(process, "library", lambda: None)
    delays = ["estimator:demapper-2=20us"]
    assert_identical(
        streamrx.decode(mixed_samples(), processes=processes, delays=delays, **options), expected
    )


@pytest.mark.parametrize(("processes", "iterations", "pids"), [("each", 2, 5), (2, 7, 2)])
def test_the_timing_is_the_papers_even_with_a_process_for_each_actor(tmp_path, processes, iterations, pids):
    options, stages = {"estimator": "punctured", "iterations": iterations, "details": True}, 2 * iterations
    frames = streamrx.decode(
        mixed_samples(), processes=processes, lanes=4, trace=tmp_path / "t.json", **options
    )
    assert_identical(frames, mixed_frames(**options))

    events = [event for event in slices(tmp_path / "t.json") if event["name"] not in ("front-end", "sink")]
    assert len({event["name"] for event in events}) == stages + 1
    assert len({event["pid"] for event in events}) == pids
    assert processes != "each" or os.getpid() not in {event["pid"] for event in events}
    counts, symbols = defaultdict(dict), defaultdict(int)
    for event in events:
        args = event["args"]
        if event["name"] == "estimator":
            counts[args["frames"][0]][args["tick"] + 1] = args["feedback"]
        elif event["name"] == f"decoder-{iterations}":
            symbols[args["frames"][0]] += 1
        elif event["name"].startswith("demapper"):
            assert args["estimate"] == (args["tick"] - 1 if args["tick"] > 2 else -1)
    assert {1, 16} <= set(symbols.values())
    for frame, count in symbols.items():
        for n in range(count + stages + 2):
            assert counts[frame].get(n, 0) == max(0, min(n - 2, stages - 2, count + stages - n, count))


def test_several_frames_are_in_flight_and_lanes_are_bounded(tmp_path):
    streamrx.decode(mixed_samples(), processes=1, lanes=2, trace=tmp_path / "t.json")
    events = [event for event in slices(tmp_path / "t.json") if event["args"]["frames"]]
    assert max(len(event["args"]["frames"]) for event in events) == 2
    first_out = min(event["ts"] for event in events if event["name"] == "sink")
    assert len({e["args"]["batch"] for e in events if e["name"] == "demapper-2" and e["ts"] < first_out}) > 1


def test_frames_that_come_one_chunk_each_still_share_batches_under_load(tmp_path):
    source, trace = Looped(Traffic(packets=200, bytes=20)), tmp_path / "t.json"
    paced = Paced(source, 1000, source.frame_samples)
    runtime = Runtime(processes=1, trace=trace, delays=["decoder-*=5ms"])
    assert len(list(Session(paced, Receiver(), runtime, Baseband()).frames())) == 200
    assert max(len(event["args"]["frames"]) for event in slices(trace)) >= 32


@given(st.integers(1, 80), st.integers(1, 32))
def test_every_actor_is_placed_once_in_as_many_processes_as_asked(processes, iterations):
    placed = place_locally(processes, iterations)
    assert len(placed) == min(processes, 2 * iterations + 2)
    assert all(process.actors for process in placed)
    assert sorted(actor for process in placed for actor in process.actors) == sorted(all_actors(iterations))


def test_triage_loses_no_frame_and_sends_only_failures_down_the_pipeline(tmp_path):
    frames = streamrx.decode(
        mixed_samples(), processes=1, triage=True, estimator="punctured", trace=tmp_path / "t.json"
    )
    sent = [frame.psdu for capture in mixed_captures() for frame in capture.frames]
    assert_triage_loses_nothing(frames, mixed_frames(), sent)
    piped = {index for event in slices(tmp_path / "t.json") for index in event["args"]["frames"]}
    assert piped
    assert not piped & {frame.index for frame in frames if frame.is_triaged or frame.format == "legacy"}
