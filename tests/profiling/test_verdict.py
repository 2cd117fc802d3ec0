"""A real run with each cause planted in it, and made-up figures for the cases that lie between."""

import dataclasses
import time

import numpy as np
import pytest

from streamrx.config.delays import parse_delays
from streamrx.config.input import Baseband
from streamrx.config.link import Traffic
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.profiling.load import Load, Looped
from streamrx.profiling.runs import ProfileRun
from streamrx.sources.base import Chunk
from streamrx.sources.opening import open_input
from streamrx.sources.wrapper import Wrapper
from streamrx.stages.numbering import all_actors
from streamrx.stages.turbo.links import Decided, Llrs
from streamrx.timing import verdict as verdict_rules
from streamrx.timing.metrics import measure
from streamrx.timing.recorder import ABSENT
from streamrx.timing.timeline import Conditions, CriticalPath
from streamrx.timing.verdict import RunEvidence, judge, latency_growth
from streamrx.timing.wall import DELIVERY, TraceLog
from streamrx.wiring.placement import place_locally
from streamrx.wiring.protocol import DATA_KINDS

MS = 10**6
ACTORS = all_actors(2)


def traffic(packets=1, bytes=100, **more):
    return Looped(Traffic(packets=packets, bytes=bytes, snr=35, **more))


def profiled(source, load="max", estimator="punctured", iterations=2, **runtime):
    runtime, receiver = (
        Runtime(**{"processes": 1} | runtime),
        Receiver(estimator=estimator, iterations=iterations),
    )
    return ProfileRun(source, Load.parse(load), receiver, runtime, Baseband()).run().metrics


def blamed(metrics):
    """The cause, the bottleneck, and who has most of the critical path."""
    return metrics.cause, metrics.bottleneck, next(iter(metrics.critical_path), None)


class Trickling(Wrapper):
    """Silence for the warm-up, and then the input in quarters."""

    def chunks(self, stop):
        yield Chunk(np.zeros((self.antennas, 1 << 16), np.complex64))
        for chunk in super().chunks(stop):
            for quarter in np.array_split(chunk.samples, 4, axis=1):
                time.sleep(0.3)
                yield Chunk(quarter.copy())


def test_a_load_that_the_receiver_keeps_up_with_is_the_cause():
    metrics = profiled(traffic(9, bytes=200), "3")
    assert (metrics.cause, metrics.keeps_up) == ("load", True)
    assert "keeps up with the offered 3 frames/s" in metrics.verdict
    assert next(iter(metrics.critical_path)) == "input"


def test_a_load_that_is_too_much_is_put_down_to_what_limits_the_receiver():
    metrics = profiled(traffic(3), "1000", delays=["sink=150ms"], lanes=1)
    assert (metrics.cause, metrics.bottleneck, metrics.keeps_up) == ("actor", "sink", False)
    assert "of the offered load" in metrics.verdict


@pytest.mark.parametrize("kind", [{}, {"mcs": 3, "stbc": 1}], ids=["plain", "pairs of symbols"])
def test_the_symbol_clock_is_the_cause(kind):
    metrics = profiled(traffic(**kind), symbol_clock="100ms")
    assert blamed(metrics) == ("symbol-clock", "front-end", "symbol-clock")
    assert "100 ms" in metrics.verdict


def test_an_input_that_trickles_is_the_cause():
    source = Trickling(traffic(bytes=600))
    source.live = True
    assert blamed(profiled(source)) == ("input", "front-end", "input")


def test_a_slowed_front_end_is_the_cause_and_its_links_are_not():
    metrics = profiled(traffic(), delays=["front-end=100ms"])
    assert blamed(metrics) == ("front-end", "front-end", "front-end")
    assert metrics.keeps_up is None


def test_the_front_end_is_the_cause_where_triage_decodes_every_frame():
    metrics = profiled(traffic(2), triage=True)
    assert blamed(metrics) == ("front-end", "front-end", None)
    assert "--triage" in metrics.verdict


def test_one_slow_actor_is_the_cause():
    assert blamed(profiled(traffic(), delays=["decoder-1=100ms"])) == ("actor", "decoder-1", "decoder-1")


@pytest.mark.parametrize(
    ("link", "delay"), [("demapper-1 to decoder-1", "300ms"), ("estimator to demapper-2", "150ms")]
)
def test_a_slow_link_in_the_chain_or_the_loop_is_the_cause(link, delay):
    metrics = profiled(traffic(), delays=[f"{link.replace(' to ', ':')}={delay}"])
    assert blamed(metrics) == ("link", link, link)


@pytest.mark.parametrize(("estimator", "cause"), [("punctured", "feedback-loop"), ("preamble", "chain")])
def test_idle_actors_behind_ordinary_links_wait_for_the_loop_if_there_is_one(monkeypatch, estimator, cause):
    """In slow motion, so that nothing else on this machine matters: a link takes 10 ms, and a slow one 50."""
    monkeypatch.setattr(verdict_rules, "_SLOW_LINK_MS", 50)
    metrics = profiled(traffic(bytes=400), estimator=estimator, iterations=3, delays=["*:*=10ms"], lanes=1)
    assert metrics.cause == cause


def test_a_run_without_frames_says_so():
    metrics = profiled(open_input(np.zeros((2, 5000), np.complex64)))
    assert blamed(metrics) == ("no-frames", "front-end", None)


def figures(busy=0.05, path=(), trips=0, links=(), processes=1, conditions=(), **more):
    """A second's run of 40 frames, whose actors share evenly what `path` leaves of the critical path."""
    path = dict(path)
    shares = dict.fromkeys(ACTORS, (1 - sum(path.values())) / len(ACTORS)) | path
    evidence = RunEvidence(
        Conditions(**{"cores": 2, "lanes": 64} | dict(conditions)),
        seconds=1.0,
        input_seconds=0.01,
        frames=40,
        good_frames=40,
        busy=dict.fromkeys(ACTORS, 0.05) | busy if isinstance(busy, dict) else dict.fromkeys(ACTORS, busy),
        process_of={actor: f"process-{n % processes}" for n, actor in enumerate(ACTORS)},
        local_processes=processes,
        path=CriticalPath(shares, dict(links), trips),
    )
    return dataclasses.replace(evidence, **more)


QUICK_LOOP = {"estimator to demapper-2": 0.2, "decoder-2 to estimator": 0.2}
CASES = {
    "a full process": ("process", figures(0.13)),
    "a process full of small messages": ("process", figures(trips=30, event_loop={"process-0": 0.4})),
    "an idle loop": (
        "feedback-loop",
        figures(path=QUICK_LOOP, links=dict.fromkeys(QUICK_LOOP, 0.05), trips=30, processes=2),
    ),
    "a loop over a slow network": (
        "link",
        figures(path=QUICK_LOOP, links=dict.fromkeys(QUICK_LOOP, 3.0), trips=30, processes=2),
    ),
    "an idle chain": ("chain", figures(processes=2)),
    "too few cores": ("scheduling", figures(0.2, {"scheduling": 0.4}, trips=30, processes=7)),
    "too few cores, which swells an actor": (
        "scheduling",
        figures(0.2, {"scheduling": 0.35, "estimator": 0.4}, processes=7),
    ),
    "enough cores": ("feedback-loop", figures(0.2, {"scheduling": 0.4}, 30, (), 7, {"cores": 8})),
    "other programs": ("scheduling", figures(path={"scheduling": 0.7}, trips=30)),
    "a search off the path": ("front-end", figures({"front-end": 0.6}, search_share=0.55, processes=2)),
    "a clock that the work outlasts": ("process", figures(0.13, {"symbol-clock": 0.1}, clock_share=0.2)),
    "a clock in full use": ("symbol-clock", figures(0.11, {"symbol-clock": 0.3}, clock_share=0.97)),
    "an input slower than its pace": (
        "input",
        figures(conditions={"offered_speed": 0.1, "input_wait_s": 0.9}, latency_growth=0.9),
    ),
    "a radio that is shed": (
        "process",
        figures(0.13, conditions={"input_wait_s": 0.99, "dropped_frames": 9}),
    ),
}


@pytest.mark.parametrize(("cause", "evidence"), CASES.values(), ids=CASES)
def test_figures_are_put_down_to_their_cause(cause, evidence):
    verdict = judge(evidence)
    assert verdict.cause == cause
    assert verdict.bottleneck in {*ACTORS, *evidence.path.link_ms}


def test_a_busy_process_bounds_a_paced_load_only_if_a_backlog_grows():
    steady = figures(0.12, conditions={"offered_speed": 0.011}, lanes_used=1, latency_ms=80, entry_wait=0.25)
    verdict = judge(steady)
    assert (verdict.cause, verdict.keeps_up) == ("load", True)
    for words in ("44 frames/s", "16% of its time to spare", "1.0 of 64 lanes", "75% work", "25% waiting"):
        assert words in verdict.text
    verdict = judge(dataclasses.replace(steady, latency_growth=0.1))
    assert (verdict.cause, verdict.keeps_up) == ("process", False)
    assert "only 91% of the offered load" in verdict.text


@pytest.mark.parametrize(
    ("latencies", "growth"),
    [(range(0, 45, 5), 0.5), ([1, 5, 9, 9, 9, 9, 9, 9, 9], 0), ([9, 9, 9, 9, 9, 9, 9, 9, 90], 0)],
    ids=["backlog", "settling", "one stall"],
)
def test_only_a_backlog_counts_as_growing_latency(latencies, growth):
    frames = np.array([(n, 10 * n, 10 * n + late, 8) for n, late in enumerate(latencies)], DELIVERY)
    assert latency_growth(frames) == growth


def two_symbols(due_ms=0, second_transit_ms=0, **conditions):
    """The critical path in ms, where the second symbol is sent at 50 ms and every work takes 1 ms."""
    log = TraceLog(Receiver(iterations=1), place_locally("each", 1))
    llrs, decided = DATA_KINDS.index(Llrs), DATA_KINDS.index(Decided)
    taken = 51 + second_transit_ms
    starts = [(0, ABSENT, 0), (0, 0, 1), (0, 1, 50), (1, 0, 2), (1, 1, taken), (4, ABSENT, taken + 1)]
    works = [[actor, 5, n, 1, n, ABSENT, ABSENT, at * MS, *[(at + 1) * MS] * 2] for actor, n, at in starts]
    messages = [(1, 0, 1, llrs, 0, 2), (1, 0, 50, llrs, 1, taken), (4, 1, taken, decided, ABSENT, taken + 1)]
    receipts = [
        [to, by, sent * MS, kind, 5, n, 9, at * MS, at * MS] for to, by, sent, kind, n, at in messages
    ]
    log.add(log.processes[0], None, np.ravel(works), np.ravel(receipts))
    log.note_frame(0, 0, 30.0, np.array([0, due_ms * MS]))
    log.note_batch(5, (0,))
    given = Conditions(**conditions)
    path = measure(log.trace(given.delays), 0, (taken + 2) * MS, 0.001, given).critical_path
    return {name: round(share * (taken + 2)) for name, share in path.items() if name not in ACTORS}


def test_the_front_ends_wait_is_split_between_the_input_the_clock_and_scheduling():
    assert two_symbols() == {"scheduling": 48}
    assert two_symbols(due_ms=50) == {"input": 48}
    assert two_symbols(due_ms=12, symbol_clock_ns=40 * MS) == {
        "input": 10,
        "symbol-clock": 29,
        "scheduling": 9,
    }


def test_injected_jitter_is_charged_to_its_link():
    delays = parse_delays(["front-end:demapper-1=0ms+30ms"])
    assert two_symbols(50, 20, delays=delays) == {"input": 48, "front-end to demapper-1": 20}


def test_short_pauses_between_works_are_the_event_loops_time_and_long_ones_are_rest():
    log = TraceLog(Receiver(iterations=1), place_locally(1, 1))
    starts_us = [0, 15, 45, 500, 512]
    works = [
        [n % 2, 5, n, 1, n, ABSENT, ABSENT, at * 1000, *[(at + 10) * 1000] * 2]
        for n, at in enumerate(starts_us)
    ]
    log.add(log.processes[0], None, np.ravel(works), np.zeros(0, np.int64))
    assert verdict_rules._hand_overs(log.trace(()), 0, 0) == (5 + 20 + 2) * 1000
