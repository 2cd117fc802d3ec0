"""Modelled time through the actors, in sweeps, and in what the commands write."""

import dataclasses
import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import streamrx
from streamrx.config.receiver import Receiver
from tests.decoding import run_here
from tests.hardware.recurrence import Costs, Recurrence
from tests.runtime.runs import HeldRun, mixed_frames, mixed_samples, recoveries, slices, workers_of

COSTS = Costs(1500, 2500, 3000, front_end=400, sink=300, chain=100, report=200, estimate=2000)
FREE = {"hardware": tuple(COSTS.flags()), "timing": "free", "iterations": 2}


def test_decode_gives_the_recurrences_latency_with_either_guard_interval():
    kinds = [{}, {"short_gi": True}, {"coding": "ldpc"}, {}]
    idle = np.zeros((2, 10_000), np.complex64)  # For the chip to finish in.
    samples = np.hstack(
        [part for kind in kinds for part in (streamrx.generate(packets=1, **kind).samples, idle)]
    )
    frames = streamrx.decode(samples, hardware=COSTS.flags(), processes=1)
    expected = [
        Recurrence(
            COSTS, 39, 7, "punctured", 5 * ("coding" in kind), period=4000 - 400 * ("short_gi" in kind)
        ).latency_us()
        for kind in kinds
    ]
    assert [frame.to_json()["latency_us"] for frame in frames] == expected
    assert len(set(expected)) == 3


def test_in_lockstep_a_model_changes_nothing_else():
    frames = mixed_frames(hardware="example:fpga")
    assert [dataclasses.replace(frame, latency_us=None) for frame in frames] == mixed_frames()
    assert all((frame.latency_us is None) == (frame.status == "unsupported") for frame in frames)
    assert "latency_us" not in mixed_frames()[0].to_json()


@pytest.mark.parametrize(("processes", "lanes"), [(1, 1), ("each", "auto")])
def test_free_timing_is_the_same_in_any_placement(processes, lanes):
    frames = streamrx.decode(mixed_samples(), processes=processes, lanes=lanes, details=True, **FREE)
    expected = mixed_frames(details=True, **FREE)
    assert frames == expected
    np.testing.assert_equal(
        *([f.details and dataclasses.asdict(f.details) for f in each] for each in (frames, expected))
    )
    in_lockstep = mixed_frames(details=True, **FREE | {"timing": "lockstep"})
    assert not np.array_equal(frames[0].details.channel, in_lockstep[0].details.channel)


def test_a_killed_worker_changes_no_time_and_no_frame():
    with HeldRun(Receiver(**FREE), processes=3) as held:
        frames = [next(held.frames)]
        workers_of()[0].kill()
        held.release()
        frames += held.frames
    assert recoveries(held.told)
    assert frames == mixed_frames(details=True, **FREE)


def test_the_trace_is_on_the_recordings_clock_and_replays(tmp_path):
    capture = streamrx.generate(packets=3, bytes=300, snr=13)
    hardware = ["de*=5us", "estimator=7us"]
    options = {"iterations": 3, "processes": 1, "details": True}
    frames = streamrx.decode(
        capture.samples, hardware=hardware, timing="free", trace=tmp_path / "t.json", **options
    )
    assert json.loads((tmp_path / "t.json").read_text())["otherData"]["clock"] == "modelled"
    events = slices(tmp_path / "t.json")
    assert {event["dur"] for event in events if event["name"].startswith("de")} == {5.0}
    for frame in frames:
        last = next(e for e in events if e["name"] == "sink" and e["args"]["frames"] == [frame.index])
        assert last["ts"] == pytest.approx(frame.start / 20 + 40 + 12 * 4 + frame.latency_us)

    # The frames overlap in this slow hardware, but a track's slices must not.
    for track in {(event["pid"], event["tid"]) for event in events}:
        own = [event for event in events if (event["pid"], event["tid"]) == track]
        assert all(a["ts"] + a["dur"] <= b["ts"] + 1e-5 for a, b in pairwise(own))

    replayed = streamrx.decode(capture.samples, replay_trace=tmp_path / "t.json", **options)
    for frame, twin in zip(frames, replayed, strict=True):
        np.testing.assert_array_equal(frame.details.decoder_llr, twin.details.decoder_llr)


def test_stale_feedback_costs_errors_whatever_the_lanes(tmp_path):
    options = {"snr": 13, "packets": 48, "timing": "free", "workers": 1, "iterations": 4}
    options |= {"hardware": ["de*=3us", "estimator:*=0us,200us"]}
    fresh, stale = rates = streamrx.simulate(out=tmp_path / "r.json", **options)
    (no_feedback,) = streamrx.simulate(snr=13, packets=48, workers=1, iterations=4, estimator="preamble")
    assert fresh.errors < stale.errors == no_feedback.errors
    assert stale.mse == no_feedback.mse
    assert (
        fresh.to_json()["latency_us"]
        == Recurrence(Costs(3000, 3000, 0), 39, 4, "punctured", 0, free=True).latency_us()
    )
    assert (
        streamrx.simulate(lanes=5, **options)
        == rates
        == streamrx.simulate(out=tmp_path / "r.json", **options)
    )


def test_profile_gives_the_figures_in_json_tables_and_a_page(tmp_path):
    flags = ["--packets", "20", "--processes", "1", "--hardware", "example:paper", "--json", "--html"]
    result = run_here("profile", *flags, tmp_path / "report.html")
    figures = json.loads(result.stdout)["hardware"]
    expected = Recurrence(Costs(3000, 3000, 1000), 39, 7, "punctured", 0)
    assert (figures["frames"], figures["latency_us"]["max"], figures["keeps_up"]) == (
        20,
        expected.latency_us(),
        True,
    )
    assert figures["slowest_frame_symbols_us"] == expected.symbol_latencies_us()
    assert {each["actor"]: each["utilisation"] for each in figures["stages"]}["decoder-7"] == 0.75
    page = (tmp_path / "report.html").read_text()
    assert figures["verdict"].replace("'", "&#x27;") in page
    assert "Modelled hardware: stages" in page
    assert "It keeps up with the air" in " ".join(result.stderr.split())


def test_a_design_sweep_marks_the_designs_that_nothing_beats(tmp_path):
    flags = (
        "--bytes 200 --estimator preamble --iterations 1,3 --per 0.3 --errors 30 --workers 1 --deadline 5us"
    )
    costs = "--hardware demapper-*=1us --hardware decoder-*=1us,5us"
    result = run_here("design", *flags.split(), *costs.split(), "--json", "--plot", tmp_path / "designs.png")
    lines = list(map(json.loads, result.stdout.splitlines()))
    facts = [
        (each["iterations"], each["meets_deadline"], each["keeps_up"], each["unbeaten"]) for each in lines
    ]
    assert facts == [
        (1, True, True, True),
        (3, False, True, True),
        (1, False, False, False),
        (3, False, False, False),
    ]
    assert [each["latency_us"] for each in lines] == [
        Recurrence(Costs(1000, decoder, 0), 8, iterations, "preamble", 0).latency_us()
        for decoder in (1000, 5000)
        for iterations in (1, 3)
    ]
    assert lines[0]["snr_db"] == lines[2]["snr_db"] > lines[1]["snr_db"]
    (rate,) = streamrx.simulate(
        bytes=200, estimator="preamble", iterations=3, snr=lines[1]["snr_db"], packets=400, seed=1, workers=1
    )
    assert 0.2 < rate.per < 0.4
    assert "Best within 5 us: iterations 1, decoder-* 1us" in " ".join(result.stderr.split())
    assert (tmp_path / "designs.png").read_bytes().startswith(b"\x89PNG")


def test_a_rescue_takes_time():
    options = {"snr": 12, "bytes": 100, "packets": 12, "iterations": 1, "workers": 1, "rescue": [False, True]}
    plain, priced = streamrx.simulate(hardware=["de*=1us", "rescue=300us + 1ns/bit"], **options)
    assert priced.errors < plain.errors
    assert (plain.latency_us, priced.latency_us) == (2, 2 + 300 + 4 * 416 / 1000)
    assert [rate.to_json()["keeps_up"] for rate in (plain, priced)] == [True, False]
    # With no price: four symbols through two stages, all at hand.
    assert streamrx.simulate(hardware=["de*=1us"], **options)[1].latency_us == 2 + 5

    samples = streamrx.generate(packets=12, snr=12, bytes=100).samples
    before = streamrx.decode(samples, iterations=1, processes=1)
    frames, free_at = (
        streamrx.decode(samples, iterations=1, rescue=True, hardware=["de*=1us", "rescue=300us"]),
        0,
    )
    assert any(frame.rescued for frame in frames)
    for first, frame in zip(before, frames, strict=True):
        decided = frame.start / 20 + 56 + 2
        free_at = free_at if first.status == "ok" else max(free_at, decided) + 300
        assert frame.latency_us == pytest.approx(2 + (free_at - decided) * (first.status != "ok"))
    assert "the rescue takes 300 us for each frame" in " ".join(frames.summary.notes)


def test_a_design_is_signed_off_in_its_worst_case(tmp_path):
    chip = {
        "hardware": ["decoder-*=4ns/data-bit"],
        "units": {"decoder-*": [1, 2, 3]},
        "estimator": "preamble",
    }
    cases = {"mcs": [8, 11], "bytes": [100, 200], "gi": ["long", "short"]}
    designs = streamrx.design(iterations=[1, 4, 5], per=0.3, errors=20, workers=1, **chip | cases)
    lines = [each.to_json() for each in designs]
    worst = {(line["units"][0][-1], line["iterations"]): line for line in lines if line["mcs"] == 8}
    assert (len(lines), len(worst)) == (72, 9)
    # At MCS 11 a decoder takes 0.832 us. Five on one unit are too slow for a symbol, and four are not.
    assert [key for key, line in worst.items() if not line["signed_off"]] == [("1", 5)]
    assert worst["1", 5]["keeps_up"]
    for (units, iterations), line in worst.items():
        own = [each for each in lines if (each["units"][0][-1], each["iterations"]) == (units, iterations)]
        assert (
            line["worst_latency_us"] == max(each["latency_us"] for each in own) >= iterations * 0.832 - 1e-9
        )
        assert line["worst_gap_db"] == max(each["gap_db"] for each in own)
        assert "mcs 11" in line["worst_case"]
    best = designs.best.to_json()
    assert best["iterations"] > 1
    assert best["latency_us"] == best["worst_latency_us"]
    # Those that differ from the best only in their units have the very same errors.
    assert worst[{"1": "2", "2": "3", "3": "2"}[best["units"][0][-1]], best["iterations"]]["tied"]
    assert not any(line["tied"] for line in lines if line["iterations"] == 1)

    fitted = {"units": best["units"], "fifo": best["least_depths"], "iterations": best["iterations"]}
    rates = streamrx.simulate(snr=30, packets=1, workers=1, **chip | cases | fitted)
    assert all(rate.to_json()["keeps_up"] for rate in rates)
    (panel,) = designs.plot(tmp_path / "designs.png").axes
    assert [bars.has_yerr for bars in panel.containers] == [True] * 3


def test_a_setting_that_follows_from_the_case_makes_no_other_design():
    designs = streamrx.design(
        hardware=["sink=1us"], mcs=[8, 16], bytes=30, iterations=1, per=0.5, errors=5, workers=1
    )
    assert [each.varied for each in designs] == [{"mcs": 8}, {"mcs": 16}]
    assert designs[0].worst == designs[1].worst


def test_a_designs_least_fifos_meet_its_deadline_too():
    chip = {"hardware": "example:asic", "units": {"decoder-*": 2, "demapper-*": 2}, "iterations": 6}
    chip |= {"mcs": 12, "bytes": 500, "workers": 1}
    best = streamrx.design(per=0.5, errors=5, **chip).best.to_json()
    least, ones = (
        streamrx.simulate(snr=30, packets=1, fifo=each, **chip)[0] for each in (best["least_depths"], "*:*=1")
    )
    assert least.latency_us <= 16 < ones.latency_us
    assert ones.to_json()["keeps_up"]


def test_floating_point_is_the_reference_and_no_candidate():
    options = {"hardware": "sink=1us", "bytes": 50, "iterations": 1, "per": 0.4, "errors": 10, "workers": 1}
    designs = streamrx.design(fixed=["llr=Q2.0"], with_float=True, **options)
    assert [(each.label_without(), each.to_json()["best"]) for each in designs] == [
        ("float", False),
        ("fixed", True),
    ]
    assert designs[1].to_json()["gap_db"] > 0


def test_the_manuals_chip_is_in_time_and_has_room_for_strong_frames():
    chip = {"hardware": Path(__file__).parents[2] / "docs" / "examples" / "chip.toml"}
    chip |= {"estimator": "joint", "iterations": 6, "lag": 2}
    chip |= {"fifo": {"*:*": 1, "estimator:*": 2, "*:estimator": 2}}
    points = streamrx.simulate(mcs=15, gi="short", bytes=[600, 1500], snr=45, packets=20, workers=1, **chip)
    assert [(each.errors, each.to_json()["keeps_up"]) for each in points] == [(0, True), (0, True)]
    assert points[1].latency_us < points[0].latency_us <= 16
