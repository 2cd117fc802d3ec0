"""Results where people work: tables, CSV, plots, short reprs, and every flag as a keyword."""

import inspect
import io
import json
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import typer

import streamrx
from streamrx.cli.app import build_app
from tests.decoding import run_here
from tests.runtime.runs import mixed_file, mixed_frames, mixed_samples

QUICK = {"bytes": 60, "iterations": 2, "packets": 6, "workers": 1}


@cache
def sweep():
    return streamrx.simulate(snr="6:10:2", estimator="punctured,perfect", threshold="2,inf", **QUICK)


@cache
def designs():
    return streamrx.design(
        hardware=["example:asic"], iterations="1,3", deadline="4us", bytes=50, per=0.3, errors=10, workers=1
    )


@cache
def profiles():
    return streamrx.profile(packets=4, bytes=100, snr=30, processes=1, load=["max", 500])


@pytest.mark.parametrize("command", ["decode", "generate_file", "simulate", "design", "profile"])
def test_every_flag_is_a_keyword(command):
    flags = {
        each.name
        for each in typer.main.get_command(build_app()).commands[command.removesuffix("_file")].params
        if each.param_type_name == "option"
    }
    # These say only how to print.
    assert flags - {"json", "as_json", "live"} <= set(
        inspect.signature(getattr(streamrx, command)).parameters
    )


def test_a_near_miss_of_a_keyword_is_named():
    for call in (streamrx.generate, streamrx.simulate, streamrx.design, sweep().where):
        with pytest.raises(TypeError, match="did you mean 'doppler_hz'"):
            call(doppler=5)


def test_text_gives_the_same_sweep_as_lists():
    assert sweep() == streamrx.simulate(
        snr=[6, 8, 10], estimator=["punctured", "perfect"], threshold=[2, np.inf], **QUICK
    )


@pytest.mark.parametrize("make", [sweep, designs, profiles, mixed_frames])
def test_records_and_csv_are_the_same_flat_table(make, tmp_path):
    table, path = pd.DataFrame(make().records()), tmp_path / "table.csv"
    make().to_csv(path)
    make()[:].to_csv(path)
    assert len(table) == len(make())
    assert not table.map(lambda cell: isinstance(cell, list | dict | tuple)).any(axis=None)
    pd.testing.assert_frame_equal(
        pd.read_csv(path), pd.read_csv(io.StringIO(table.to_csv(index=False))), check_dtype=False
    )
    table.insert(5, "notes", "mine")
    table.to_csv(path, index=False)
    with pytest.raises(streamrx.InputError, match="not a CSV file that streamrx wrote"):
        make().to_csv(path)
    assert set(pd.read_csv(path).notes) == {"mine"}


def test_a_record_has_the_lines_values():
    rate = sweep().where(threshold="inf", estimator="punctured")[0]
    record = rate.to_record()
    assert (record["per_low"], record["per_high"]) == rate.ci95
    assert (record["errors"], record["threshold"]) == (rate.errors, np.inf)


def test_a_users_text_stays_text_in_csv_and_in_plots(tmp_path):
    names = ['=1+1,"x".npy', "_$\\bad{$.npy"]
    for name in names:
        np.save(tmp_path / name, np.eye(2)[None, ..., None])
    rates = streamrx.simulate(
        channel=[tmp_path / name for name in names], snr=[3, 9], csv=tmp_path / "t.csv", **QUICK
    )
    assert [cell.partition("#")[0] for cell in pd.read_csv(tmp_path / "t.csv").channel[::2]] == [
        "'" + names[0],
        names[1],
    ]
    for across in ("snr", "channel"):
        assert rates.plot(across=across)._repr_png_().startswith(b"\x89PNG")


def test_where_picks_a_part_and_says_what_there_is():
    part = sweep().where(snr="5.5:9", threshold=2, streams=2)
    assert [(rate.estimator, rate.snr_db) for rate in part] == [
        (e, s) for e in ("punctured", "perfect") for s in (6, 8)
    ]
    assert part.where(snr_db=[6], channel="exponential") == part[::2]
    with pytest.raises(
        streamrx.InputError, match="no result has estimator joint: they have punctured, perfect"
    ):
        part.where(estimator="joint")


def test_the_results_command_shows_draws_and_exports_a_part_and_leaves_the_file(tmp_path):
    rates = streamrx.simulate(
        snr="6:10:2", estimator="preamble,perfect", out=(path := tmp_path / "r.json"), **QUICK
    )
    stored, part = path.read_bytes(), ["results", path, "--estimator", "perfect", "--snr", "8:10:2"]
    lines = run_here(*part, "--json", "--plot", tmp_path / "part.svg").stdout.splitlines()
    assert list(map(json.loads, lines)) == [rate.to_json() for rate in rates[4:]]
    assert "perfect" in (drawn := (tmp_path / "part.svg").read_text())
    assert "preamble" not in drawn
    assert pd.read_csv(io.StringIO(run_here(*part, "--csv", "-").stdout)).errors.tolist() == [
        r.errors for r in rates[4:]
    ]
    assert run_here(*part, "--csv", path, "--force").returncode == 2
    assert (streamrx.load_results(path), path.read_bytes()) == (rates, stored)


@pytest.mark.parametrize("content", [None, b"", b"[]", b"mcs,snr_db\n"])
def test_what_is_no_results_file_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "r.json").write_bytes(content)
    with pytest.raises(streamrx.InputError, match=r"r\.json"):
        streamrx.load_results(tmp_path / "r.json")


def test_decodes_keywords_write_what_its_flags_do(tmp_path):
    names = {
        "pcap": "a.pcap",
        "csv": "a.csv",
        "csi": "a.npy",
        "annotate": "a.sigmf-meta",
        "details": "details",
    }
    source, folders = mixed_file(tmp_path), [tmp_path / "flags", tmp_path / "keywords"]
    for folder in folders:
        folder.mkdir()
    outputs = [f"--{flag}={name}" for flag, name in names.items()]
    assert (
        run_here("decode", source, *outputs, "--frames", 2, "--iterations", 2, cwd=folders[0]).returncode == 0
    )
    frames = streamrx.decode(
        source,
        frames=[2],
        iterations=2,
        processes=1,
        **{key: folders[1] / name for key, name in names.items()},
    )
    flags, keywords = ({path.name: path.read_bytes() for path in folder.rglob("*.*")} for folder in folders)
    assert len(flags) == 6
    assert flags == keywords
    assert [frame.index for frame in frames if frame.details] == [2]

    rows = np.load(folders[1] / "a.npy")
    assert set(rows["frame"]) == {frame.index for frame in frames if frame.psdu}
    for frame in (frames[0], frames[15]):
        own = rows[rows["frame"] == frame.index].reshape(frame.csi.channel.shape)
        np.testing.assert_array_equal(own["channel"], frame.csi.channel)
        np.testing.assert_array_equal(own["tone"][-1, -1], frame.csi.tones)
        assert own[1, 0, 0][["start", "antenna", "stream"]].item() == (frame.start, 1, 0)


def test_an_array_can_be_written_out_too_and_no_ones_file_is_lost(tmp_path):
    np.save(own := tmp_path / "own.npy", [1, 2])
    with pytest.raises(streamrx.InputError, match="not a table of CSI"):
        streamrx.decode(mixed_samples(), csi=own, pcap=tmp_path / "a.pcap")
    assert (np.load(own).tolist(), list(tmp_path.iterdir())) == ([1, 2], [own])
    frames = streamrx.decode(mixed_samples(), annotate=tmp_path / "a.sigmf-meta", processes=1, iterations=1)
    assert len(json.loads((tmp_path / "a.sigmf-meta").read_text())["annotations"]) == len(frames)


def test_generate_writes_the_true_channels_in_the_same_table(tmp_path):
    streamrx.generate_file(tmp_path / "a.sigmf-meta", packets=3, csi=tmp_path / "true.npy")
    truth = [sent.channel for sent in streamrx.generate(packets=3).frames]
    np.testing.assert_array_equal(np.load(tmp_path / "true.npy")["channel"].reshape(3, 2, 2, 52), truth)


def test_csi_changes_no_frame_and_comes_with_triage_and_sounding_too():
    assert mixed_frames(csi=True) == mixed_frames()
    for link, options in (({"sounding": True}, {}), ({}, {"triage": True})):
        (frame,) = streamrx.decode(
            streamrx.generate(packets=1, snr=35, **link).samples, csi=True, processes=1, **options
        )
        assert frame.csi.channel.shape == frame.csi.variance.shape == (2, 2, 52)


def test_a_design_and_a_profile_give_their_figures():
    quick, deep = designs()
    assert (quick.meets_deadline, deep.meets_deadline, designs().best) == (True, False, quick)
    assert deep.snr_db < quick.snr_db
    assert [(each["load"], each["good_frames"]) for each in profiles().records()] == [
        ("max", 4),
        ("500/s", 4),
    ]


def test_reprs_are_short():
    capture = streamrx.generate(packets=50)
    frames = streamrx.decode(capture.samples, details={0}, csi=True, processes=1, iterations=1)
    for each in (
        capture,
        capture.frames[0],
        frames[0],
        frames[0].details,
        frames[0].csi,
        designs()[0],
        profiles()[0],
    ):
        assert len(repr(each)) < 200
    assert repr(frames).count("\n") == 10
    assert "40 more" in repr(frames)


def crowded_sweep(across):
    channels = [f"tgn-{model}-{sight}:0.125" for model in "abcdef" for sight in ("los", "nlos")]
    return _crowded(tuple(channels)).plot(across=across)


@cache
def _crowded(channels):
    return streamrx.simulate(
        channel=channels, estimator="preamble,preamble-smoothed", rx="2,3", snr=3, **QUICK | {"packets": 1}
    )


@pytest.mark.parametrize(
    "draw",
    [
        lambda: sweep().plot(),
        lambda: sweep().plot(across="threshold"),
        lambda: (sweep() + streamrx.simulate(snr=7, seed=1, **QUICK)).plot(),
        lambda: crowded_sweep("channel"),
        lambda: crowded_sweep("rx"),
        lambda: designs().plot(),
        lambda: profiles().plot(),
        lambda: mixed_frames(csi=True)[0].plot(),
        lambda: streamrx.decode(mixed_samples(), details={0}, processes=1, iterations=2)[0].plot(),
    ],
)
def test_legends_and_ticks_do_not_collide(draw):
    figure = draw()
    figure.draw_without_rendering()
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    assert legends
    for box in (legend.get_window_extent() for legend in legends):
        assert all(figure.bbox.padded(1).contains(*corner) for corner in box.corners())
        assert not any(
            box.overlaps(axes.bbox) or box.overlaps(axes.xaxis.label.get_window_extent())
            for axes in figure.axes
        )
    for axes in figure.axes:
        upright = [label.get_window_extent() for label in axes.get_xticklabels() if not label.get_rotation()]
        assert not any(a.overlaps(b) for a, b in combinations(upright, 2))


def test_a_frame_with_nothing_to_draw_says_what_to_ask_for():
    with pytest.raises(streamrx.InputError, match="details=True or csi=True"):
        mixed_frames()[0].plot()
