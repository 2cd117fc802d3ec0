"""Shared units, FIFOs and frames in a row, against a separate event simulation and against closed forms."""

import json
import random

import numpy as np
import pytest

import streamrx
from streamrx.plugins.algorithms import design_of
from streamrx.simulation.packets import draw_packet
from streamrx.simulation.point import point_with
from streamrx.simulation.receiving import batch_of, receive
from streamrx.stages.chip import runs
from streamrx.stages.chip.events import END, ESTIMATE, START
from streamrx.stages.turbo.links import no_efforts
from streamrx.timing.hardware_figures import critical_path_us
from tests.decoding import run_here
from tests.hardware.chips import figures_in, figures_of, run_of
from tests.hardware.event_simulation import Chip, frame_works, simulate
from tests.runtime.runs import slices

LOOK_AHEADS = {"bcc": 0, "ldpc": 5}
LINKS = "demapper-*:decoder-*", "decoder-*:demapper-*", "decoder-*:decoder-*", "*:estimator", "estimator:*"


def random_chip(draw):
    def time():
        return draw.choice([0, 500, 1000, 2000, draw.randrange(1, 4000)])

    def cost():
        latency = time()
        return latency, draw.choice([latency, latency, latency // 3, time()])

    def some(names, value):
        return {name: value() for name in names if draw.random() < 0.4}

    pools = draw.choice(
        [("decoder-*", "demapper-*"), ("de*",), ("*",), ("*-1", "*-[23]"), ("de*", "decoder-1")]
    )
    return Chip(
        {name: cost() for name in ("front-end", "demapper-*", "decoder-*", "estimator", "sink")},
        some(LINKS, time),
        {name: draw.randint(1, 3) for name in pools if draw.random() < 0.7},
        some((*LINKS, "front-end:*", "*:sink"), lambda: draw.choice([1, 1, 2, 3, 6, 8])),
    )


def random_receiver(draw):
    return {
        "iterations": draw.randint(1, 4),
        "estimator": draw.choice(["preamble", "punctured", "joint"]),
        "coding": draw.choice(["bcc", "ldpc"]),
        "timing": draw.choice(["lockstep", "free"]),
        "lag": draw.randint(1, 3),
    }


def works_for(point, symbols, frame=0, origin=0, **more):
    receiver, look_ahead = point.receiver, LOOK_AHEADS[point.scenario.coding]
    design = receiver.iterations, receiver.estimator, look_ahead, receiver.lag, receiver.timing == "free"
    return frame_works(frame, origin, symbols, *design, **more)


def assert_same_times(run, works, origin=0):
    for actor, sheet in run.sheets.items():
        own = [work for work in works if work.actor == actor and work.start is not None]
        times = [[work.start - origin, work.end - origin] for work in own]
        assert (sheet[:, [START, END]] / 1000).tolist() == times, actor
        assert sheet[:, ESTIMATE].tolist() == [work.used for work in own]


@pytest.mark.parametrize("seed", range(150))
def test_frames_in_a_row_have_the_times_of_a_plain_event_simulation(seed):
    draw = random.Random(seed)
    chip, options = random_chip(draw), random_receiver(draw)
    ours, origin, frames = None, 0, []
    for number in range(3):
        point = point_with(chip.options() | options | {"bytes": draw.randint(1, 400)})
        lane = batch_of(point, [draw_packet(point.scenario, 0)]).lanes[0]
        ours = ours or runs.Chip(design_of(point.receiver))
        run = ours.take(ours.trial(lane, no_efforts((0, 0)), 1000 * origin), 1000 * origin, False)
        frames.append((run, works_for(point, lane.symbols, number, origin), origin))
        origin += 40_000 + 4000 * lane.symbols + draw.choice([-30_000, 0, 16_000, 10**6])
        if run.is_stuck:
            break
    assert simulate(chip, [work for _, works, _ in frames for work in works]) == (not run.is_stuck)
    for each in frames:
        assert_same_times(*each)
        if not each[0].is_stuck:
            assert_path_adds_up(each[0])


def assert_path_adds_up(run):
    spent = critical_path_us(run)
    assert sum(spent.values()) == pytest.approx(run.latency_us)
    assert min(spent.values(), default=0) >= 0
    assert run.found_busy or "earlier frames" not in spent


@pytest.mark.parametrize("seed", range(30))
def test_the_pace_is_that_of_a_long_frame_in_the_event_simulation(seed):
    draw = random.Random(1000 + seed)
    chip, options = random_chip(draw), random_receiver(draw)
    point = point_with(chip.options() | options | {"bytes": 300})
    workload, works = run_of(**chip.options() | options, bytes=300).workload, works_for(point, 200, period=0)
    assert simulate(chip, works) == (not workload.deadlock)
    if not workload.deadlock:
        starts = {}
        for work in works:
            starts.setdefault(work.actor, []).append(work.start)
        rate = max((each[160] - each[60]) / 100 for each in starts.values() if len(each) > 160)
        assert workload.pace.picoseconds / 1000 == pytest.approx(rate, rel=0.03, abs=30)


@pytest.mark.parametrize(("units", "pace", "keeps_up"), [(1, 4.2, False), (2, 2.1, True), (7, 0.6, True)])
def test_seven_iterations_on_few_decoders(units, pace, keeps_up):
    figures = figures_of("decoder-*=0.6us", units={"decoder-*": units})
    assert (figures.pace_us, figures.keeps_up) == (pytest.approx(pace), keeps_up)
    shares = [each.utilisation for each in figures.units if each.unit.startswith("decoder-*")]
    assert (len(shares), sum(shares)) == (units, pytest.approx(4.2 / 4))
    assert keeps_up or "the unit for decoder-* takes 4.2 us for each symbol of 4 us" in figures.verdict


def test_a_unit_for_each_is_the_default():
    shared, own = (run_of(["de*=5us"], units=units) for units in ({"de*": 14}, ()))
    assert shared.symbol_latencies_us.tolist() == own.symbol_latencies_us.tolist()


def test_a_pipelined_unit_takes_work_before_its_result_is_there():
    options = {"estimator": "preamble", "iterations": 1}
    figures = figures_of("decoder-1=10us every 3us", "decoder-*=1us", **options)
    assert (figures.pace_us, figures.keeps_up, figures.slowest_frame_symbols_us) == (4, True, [11.0] * 39)
    stage = next(each for each in figures.stages if each.actor == "decoder-1")
    assert (stage.cost_us, stage.interval_us, stage.utilisation) == (11, 4, 1)


@pytest.mark.parametrize(
    ("hardware", "options", "limit", "work_us", "frame_us"),
    [
        ("sink=500us", {}, "sink", 500, 40 + 39 * 4 + 16),
        # With 19 symbols of look-ahead, the last report comes 6 * 21 - 1 ticks after the first.
        ("estimator=3us", {"mcs": 8, "coding": "ldpc", "bytes": 300}, "estimator", 3 * (1 + 48 + 125), 248),
    ],
)
def test_a_chip_must_also_keep_up_with_frames_a_sifs_apart(hardware, options, limit, work_us, frame_us):
    figures = figures_of(hardware, **options)
    assert figures.pace_us < figures.symbol_us
    assert (figures.keeps_up, figures.limit) == (False, limit)
    assert (figures.frame_pace_us, figures.frame_us) == (work_us, frame_us)
    assert f"{limit} takes {work_us} us for each frame" in figures.verdict
    (rate,) = streamrx.simulate(hardware=hardware, snr=30, packets=1, workers=1, **options)
    assert rate.to_json()["keeps_up"] is False


def test_a_sink_that_just_keeps_up():
    assert figures_of("sink=212us").keeps_up
    assert not figures_of("sink=212.001us").keeps_up


@pytest.mark.parametrize(("processes", "lanes"), [(1, "auto"), (3, 1)])
def test_the_hardware_stays_busy_from_one_frame_to_the_next(processes, lanes, tmp_path):
    pieces = [streamrx.generate(packets=3, bytes=size, seed=size).samples for size in (100, 700, 100)]
    options = {"processes": processes, "lanes": lanes, "iterations": 2, "trace": tmp_path / "trace.json"}
    frames, free_at = streamrx.decode(np.hstack(pieces), hardware="sink=500us", **options), 0
    for frame in frames:
        last_sample = frame.start / 20 + 40 + 4 * {100: 4, 700: 28}[frame.length]
        free_at = max(free_at, last_sample) + 500
        assert frame.latency_us == pytest.approx(free_at - last_sample)
    assert frames[-1].latency_us > 3000
    assert "8 frames came while it still had an earlier one" in " ".join(frames.summary.notes)
    sinks = [event for event in slices(tmp_path / "trace.json") if event["name"] == "sink"]
    assert np.diff([event["ts"] for event in sinks]) == pytest.approx(500)


@pytest.mark.parametrize("seed", range(6))
def test_free_timing_on_a_busy_shared_chip_uses_the_estimates_of_the_event_simulation(seed, tmp_path):
    draw = random.Random(seed)
    costs = {"de*": (draw.randrange(300, 600),) * 2, "estimator": (draw.randrange(12_000, 20_000),) * 2}
    chip, samples = Chip(costs, units={"de*": 1}), streamrx.generate(packets=4, bytes=500, snr=13).samples
    options = chip.options() | {"iterations": 3, "timing": "free"}
    placed = {"processes": 1 + seed % 2 * 2, "lanes": ("auto", 1, 2)[seed % 3], "details": True}
    frames = streamrx.decode(samples, trace=tmp_path / "trace.json", **options, **placed)
    point = point_with(options)
    works = [work for frame in frames for work in works_for(point, 20, frame.index, 50 * frame.start)]
    assert simulate(chip, works)
    used = {(w.actor, w.frame, w.symbol): w.used for w in works if w.actor.startswith("demapper")}
    traced = {
        (each["name"], each["args"]["frames"][0], each["args"]["symbol"]): each["args"]["estimate"]
        for each in slices(tmp_path / "trace.json")
        if "estimate" in each["args"]
    }
    assert traced == used
    assert len({tuple(v for k, v in used.items() if k[1] == frame.index) for frame in frames}) > 1
    # The demappers really had those.
    replayed = streamrx.decode(samples, iterations=3, replay_trace=tmp_path / "trace.json", details=True)
    for frame, twin in zip(frames, replayed, strict=True):
        np.testing.assert_array_equal(frame.details.channel, twin.details.channel)


def test_a_fifo_holds_its_sender_back_and_the_queue_moves_upstream():
    options = {"estimator": "preamble", "iterations": 1}
    endless, short = (figures_of("decoder-1=8us", fifo=fifo, **options) for fifo in ((), {"de*:de*": 3}))
    fifos = [
        next(each for each in one.fifos if each.link == "demapper-1 to decoder-1") for one in (endless, short)
    ]
    # Symbol n comes at 4n, and the decoder starts on it at 8n. So symbol n has room at 8(n - 3).
    assert [(each.depth, each.fill, each.stalls) for each in fifos] == [(None, 19, 0), (3, 3, 39 - 7)]
    assert fifos[1].fill_bits == 3 * (416 * 32 + 2 * 52 * 64)
    assert short.latency_us == endless.latency_us
    assert {each.actor: each.queue_symbols for each in short.stages}["demapper-1"] == 16


def test_a_short_fifo_on_a_slow_link_sets_the_pace():
    options = {"estimator": "preamble", "iterations": 1}
    figures = figures_of("de*:de*=9us", fifo={"de*:de*": 2}, **options)
    assert (figures.pace_us, figures.limit) == (4.5, "the FIFO from demapper-1 to decoder-1")
    assert {each.link: each.least_depth for each in figures.fifos}["demapper-1 to decoder-1"] == 3


@pytest.mark.parametrize("seed", range(12))
def test_the_least_depths_keep_the_pace_and_none_can_be_less(seed):
    draw = random.Random(2000 + seed)
    chip, options = random_chip(draw), random_receiver(draw) | {"bytes": 300}
    chip.depths, chip.costs = {}, {name: (a // 3, b // 3) for name, (a, b) in chip.costs.items()}
    figures = figures_in(run_of(**chip.options() | options))

    def suffice(depths):
        run = run_of(**chip.options() | options | {"fifo": depths})
        is_as_fast = run.workload.is_within(
            1e6 * figures.pace_us + 1, 1e6 * max(figures.frame_pace_us, 104) + 1
        )
        return run.keeps_up or (not figures.keeps_up and is_as_fast)

    least = {each.link.replace(" to ", ":"): each.least_depth for each in figures.fifos}
    assert suffice(least)
    assert not any(suffice(least | {link: depth - 1}) for link, depth in least.items() if depth > 1)
    fills = {each.link.replace(" to ", ":"): each.fill for each in figures.fifos}
    assert run_of(**chip.options() | options | {"fifo": fills}).latency_us == figures.latency_us.max


def test_a_deadlock_is_an_answer(tmp_path):
    chip = "--hardware", "example:asic", "--fifo", "demapper-*:decoder-*=5", "--iterations", 2
    said = "the FIFO of 5 from demapper-1 to decoder-1 is full"
    sweep = "simulate", "--coding", "ldpc", "--snr", 30, "--packets", 2, "--workers", 1
    line = json.loads(run_here(*sweep, *chip, "--json").stdout)
    assert (line["errors"], line["latency_us"], line["keeps_up"]) == (0, None, False)
    assert said in line["deadlock"]
    assert said in run_here(*sweep, *chip).stdout

    path = streamrx.generate_file(tmp_path / "a.sigmf-meta", packets=2, coding="ldpc")
    for timing in ("lockstep", "free"):
        result = run_here("decode", path, *chip, "--json", "--timing", timing, "--trace", tmp_path / "t.json")
        assert [
            (each["status"], "latency_us" in each) for each in map(json.loads, result.stdout.splitlines())
        ] == [("ok", False)] * 2
        assert (result.returncode, said in result.stderr) == (0, True)

    result = run_here("profile", path, *chip, "--processes", 1, "--json", "--html", tmp_path / "report.html")
    figures = json.loads(result.stdout)["hardware"]
    assert (figures["keeps_up"], figures["limit"], figures["pace_us"]) == (False, "a deadlock", None)
    assert {each["link"]: each["least_depth"] for each in figures["fifos"]}["demapper-2 to decoder-2"] == 6


def test_a_frame_too_short_to_deadlock_says_that_a_longer_one_would():
    run = run_of(["de*=1us"], fifo={"*:*": 1}, bytes=10, coding="ldpc")
    assert run.latency_us == 14
    assert (run.keeps_up, run.workload.deadlock.startswith("in a longer frame")) == (False, True)


@pytest.mark.parametrize("timing", ["lockstep", "free"])
def test_each_ldpc_codeword_takes_the_time_of_its_own_iterations(timing):
    chip = Chip({"de*": (300, 300), "estimator": (3000, 3000)}, units={"decoder-*": 1})
    options = chip.options() | {"coding": "ldpc", "iterations": 3, "snr": 13, "timing": timing, "bytes": 500}
    options["hardware"].append("decoder-*=100ns/codeword + 700ns/iteration")
    point, latencies = point_with(options), set()
    for number in range(6):
        (run,) = receive(point, [draw_packet(point.scenario, number)]).modelled
        works, efforts = works_for(point, 20), dict(zip(run.sheets, run.workload.efforts, strict=True))
        assert simulate(chip, works, lambda w: efforts[w.actor][w.symbol, :2] @ [100, 700])  # noqa: B023
        assert_same_times(run, works)
        latencies.add(run.latency_us)
    assert len(latencies) > 3
    del options["coding"]
    rates = [
        streamrx.simulate(coding="ldpc", packets=6, workers=1, lanes=lanes, **options) for lanes in (1, 4)
    ]
    assert rates[0] == rates[1]
    assert rates[0][0].latency_us == max(latencies) < run_of(coding="ldpc", **options).latency_us


@pytest.mark.parametrize("length", [20, 40, 1500])
def test_an_endless_frame_has_long_codewords_whatever_this_ones_length(length):
    figures = figures_of(
        "decoder-*=6us/codeword", coding="ldpc", bytes=length, iterations=2, estimator="preamble"
    )
    assert (figures.keeps_up, figures.pace_us) == (True, pytest.approx(6 * 416 / 1944))
