import json
import re
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

import streamrx
from streamrx.config.input import Baseband
from streamrx.config.link import Traffic
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.profiling.load import Load, Looped
from streamrx.profiling.runs import ProfileRun
from streamrx.profiling.terminal import snapshot
from streamrx.sources.opening import open_input
from streamrx.stages.turbo.links import Decided, Llrs
from streamrx.timing.metrics import measure
from streamrx.timing.recorder import ABSENT
from streamrx.timing.timeline import Conditions, overlap
from streamrx.timing.wall import TraceLog
from streamrx.wiring.placement import place_locally
from streamrx.wiring.protocol import DATA_KINDS
from tests.decoding import run_here
from tests.runtime.runs import mixed_samples

MS = 10**6


def trial(load="max", packets=6, receiver=None, **runtime):
    source = Looped(Traffic(packets=packets, bytes=300, snr=30))
    return ProfileRun(
        source,
        Load.parse(load),
        receiver or Receiver(iterations=2),
        Runtime(**{"processes": 1, "lanes": 1} | runtime),
        Baseband(),
    )


@given(st.lists(st.integers(0, 60), unique=True, max_size=12), st.integers(-5, 65), st.integers(-5, 65))
def test_overlap_counts_the_moments_covered(edges, since, until):
    starts, ends = np.array(sorted(edges)[: len(edges) // 2 * 2], int).reshape(-1, 2).T
    covered = sum(np.any((starts <= moment) & (moment < ends)) for moment in range(since, until))
    assert overlap(starts, ends, np.array([since]), np.array([until])) == [covered]


def test_the_figures_of_a_trace_worked_out_on_paper():
    """One symbol, in ms: front end 1, demapper 2, a link 4, decoder 10 and 1 to send, sink 2."""
    log = TraceLog(Receiver(iterations=1), place_locally("each", 1))
    llrs, decided = DATA_KINDS.index(Llrs), DATA_KINDS.index(Decided)
    works = [
        [0, 5, 0, 1, 0, ABSENT, ABSENT, 0, MS, MS],
        [1, 5, 0, 1, 0, -1, ABSENT, MS, 3 * MS, 3 * MS],
        [2, 5, 1, 1, 0, ABSENT, ABSENT, 7 * MS, 17 * MS, 18 * MS],
        [4, 5, 2, 1, ABSENT, ABSENT, ABSENT, 18 * MS, 20 * MS, 20 * MS],
    ]
    receipts = [
        [1, 0, 0, llrs, 5, 0, 100, MS, MS],
        [2, 1, MS, llrs, 5, 0, 300, 7 * MS, 7 * MS],
        [4, 2, 7 * MS, decided, 5, ABSENT, 50, 18 * MS, 18 * MS],
    ]
    log.add(log.processes[0], None, np.ravel(works), np.ravel(receipts))
    log.note_batch(5, (0,))
    log.note_delivery(0, 0, 20 * MS, 8000)
    metrics = measure(log.trace(), 0, 20 * MS, 0.001, Conditions())
    assert (metrics.frames_per_s, metrics.mbit_per_s, metrics.real_time) == pytest.approx((50, 0.4, 0.05))
    assert (metrics.frame_latency_ms.p50, metrics.symbol_latency_ms.p50) == (20, 18)
    decoder = metrics.actors[2]
    assert (decoder.compute_ms, decoder.codec_ms, decoder.queue_ms, decoder.waiting_ms) == (10, 1, 0, 9)
    shares = {
        "decoder-1": 0.55,
        "demapper-1 to decoder-1": 0.2,
        "demapper-1": 0.1,
        "sink": 0.1,
        "front-end": 0.05,
    }
    assert metrics.critical_path == pytest.approx(shares)
    assert metrics.bottleneck == "decoder-1"


def test_counts_exclude_the_warm_up_and_follow_from_the_graph():
    metrics = trial(receiver=Receiver(iterations=4, lag=3)).run().metrics
    assert (metrics.frames, metrics.good_frames) == (6, 6)
    assert metrics.mbit_per_s * metrics.seconds == pytest.approx(6 * 300 * 8 / 1e6)
    messages = {link.link: link.messages for link in metrics.links}
    assert messages["demapper-3 to decoder-3"] == messages["decoder-3 to estimator"] == 6 * 12
    assert messages["decoder-3 to decoder-4"] == 6 * 11
    assert metrics.staleness_ticks.p50 == 3
    for actor in metrics.actors:
        total = actor.compute_ms + actor.codec_ms + actor.queue_ms + actor.waiting_ms
        assert total == pytest.approx(1e3 * metrics.seconds, rel=0.01)


def test_a_slowed_actor_is_charged_its_delay_and_named():
    metrics = trial(packets=3, delays=["decoder-2=15ms"], processes=2).run().metrics
    slowed = next(actor for actor in metrics.actors if actor.actor == "decoder-2")
    assert slowed.compute_ms >= 15 * slowed.works == 15 * 3 * 12
    assert metrics.bottleneck == next(iter(metrics.critical_path)) == "decoder-2"


def test_a_slowed_link_is_named():
    metrics = trial(packets=2, delays=["demapper-2:estimator=60ms"]).run().metrics
    assert metrics.bottleneck == "demapper-2 to estimator"
    assert next(link for link in metrics.links if link.link == metrics.bottleneck).transit_ms.p50 > 55


def test_paced_latency_counts_from_when_a_frame_was_due():
    metrics = trial("1000", packets=8, delays=["sink=100ms"]).run().metrics
    assert metrics.frame_latency_ms.max >= 8 * 100 - 8


def test_a_paced_frame_is_due_when_its_own_last_sample_is():
    capture = streamrx.generate(packets=12, bytes=100)
    runtime = Runtime(processes=1)
    profile = ProfileRun(
        open_input(capture.samples), Load.parse("2%"), Receiver(iterations=1), runtime, Baseband()
    ).run()
    due = profile.trace.deliveries["due"][-12:]
    np.testing.assert_allclose(
        np.diff(due), np.diff([sent.end for sent in capture.frames]) * 50 / 0.02, atol=20_000
    )


def test_a_full_trace_or_ctrl_c_keeps_the_figures_so_far(monkeypatch):
    def interrupt(frame):
        raise KeyboardInterrupt

    interrupted = trial("20", packets=20, receiver=Receiver(iterations=1)).run(interrupt)
    monkeypatch.setattr("streamrx.timing.wall.MAX_WORKS", 12_000)
    full = trial(packets=400).run()
    assert (interrupted.cut_short, full.cut_short[:4]) == ("interrupted", "full")
    assert 0 < interrupted.metrics.frames < 20
    assert 0 < full.metrics.frames < 400


def test_the_live_view_shows_every_actor():
    run, console = trial(packets=1, receiver=Receiver()), Console(record=True, width=100)
    run.run()
    console.print(snapshot(run, "[b]title", 20))
    text = console.export_text()
    assert "[b]title" in text
    assert all(actor in text for actor in ("front-end", "decoder-7", "estimator"))


def test_the_command_compares_runs_in_json_and_in_a_page_that_stands_alone(tmp_path):
    capture = streamrx.generate_file(tmp_path / "<b>&.sigmf-meta", packets=5, bytes=100, snr=30)
    outputs = "--json", "--html", "r.html", "--trace", "t.json"
    runs = "--processes", "1,2", "--load", "5%,max", "--iterations", 1
    result = run_here("profile", capture.name, *runs, *outputs, cwd=tmp_path)
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    expected = [(placement, load, 5) for placement in ("1 process", "2 processes") for load in ("5%", "max")]
    assert [(line["placement"], line["load"], line["good_frames"]) for line in lines] == expected
    assert all(line["real_time"] <= 0.05 for line in lines[::2])
    assert len(list(tmp_path.glob("t-?.json"))) == 4
    page = (tmp_path / "r.html").read_text()
    assert "&lt;b&gt;&amp;.sigmf-meta" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_slices_never_overlap_and_every_arrow_runs_forward_between_two_of_them(tmp_path):
    streamrx.decode(mixed_samples(), processes=2, iterations=2, trace=tmp_path / "t.json")
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    tracks, arrows = defaultdict(list), defaultdict(dict)
    for event in events:
        if event["ph"] == "X":
            tracks[event["pid"], event["tid"]] += [event["ts"], event["ts"] + event["dur"]]
    assert all(np.all(np.diff(edges) > -1e-6) for edges in tracks.values())
    for event in events:
        if event["ph"] in "sf":
            assert np.searchsorted(tracks[event["pid"], event["tid"]], event["ts"]) % 2 == 1
            arrows[event["id"], event["name"]][event["ph"]] = event["ts"]
    assert all(arrow["s"] < arrow["f"] for arrow in arrows.values())
    assert {name for _, name in arrows} >= {"Llrs", "Edge", "SoftSymbols", "ChannelState", "Decided"}
