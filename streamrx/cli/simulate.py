"""`streamrx simulate`."""

import inspect
import json
import os
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from streamrx.cli.console import compilation_bar, progress_bar, tell
from streamrx.cli.flags import OUTPUT, flag, sweep_parameter, value_of, with_parameters
from streamrx.config.checks import count_or_word
from streamrx.config.sweep import AXES, SWEEP_OPTIONS
from streamrx.errors import InputError

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_EFFORT = "Effort"

WorkersFlag = Annotated[int | None, flag("N", "Local processes.  [default: one a core]", _EFFORT)]
SchedulerFlag = Annotated[str | None, flag("ADDRESS", "Run on this Dask cluster.", _EFFORT)]


def simulate(
    *,
    packets: Annotated[
        int | None, flag("MAX", "The most packets a point.  [default: 10000]", _EFFORT)
    ] = None,
    errors: Annotated[
        int | None,
        flag(
            "STOP",
            "End a point at this many errors; 0 never.  [default: 100, unless --packets is given]",
            _EFFORT,
        ),
    ] = None,
    workers: WorkersFlag = None,
    scheduler: SchedulerFlag = None,
    lanes: Annotated[str, flag("N", "auto, or the packets decoded side by side.", _EFFORT)] = "auto",
    out: Annotated[Path | None, flag("FILE", "Keep the counts here, and resume from them.", OUTPUT)] = None,
    plot: Annotated[Path | None, flag("FILE", "Draw PER, BER and MSE: .png, .pdf or .svg.", OUTPUT)] = None,
    save_failed: Annotated[
        Path | None, flag("FOLDER", "Save each point's first 10 failed packets.", OUTPUT)
    ] = None,
    replay: Annotated[
        Path | None, flag("FILE", "Run one saved packet alone; receiver flags apply.", OUTPUT)
    ] = None,
    as_json: Annotated[bool, flag(None, "Print one JSON line a point.", OUTPUT, "--json")] = False,
    **given: Any,
) -> None:
    """Measure packet and bit error rates, and the channel estimate's error.

    A LIST is swept: 12,14,17 or FIRST:LAST:STEP. Results do not depend on workers, lanes or interruptions.
    """
    from streamrx.simulation.api import rates_of, stop_of
    from streamrx.simulation.failures import save_failures
    from streamrx.simulation.grid import points_of
    from streamrx.simulation.table import SweepTable

    grid = _grid(given)
    if replay:
        if any(each is not None for each in (packets, errors, scheduler, out, plot, save_failed)):
            raise InputError("--replay runs one packet: it takes only the receiver's flags and --json")
        _rerun(replay, grid, as_json)
        return
    points, stop = points_of(grid), stop_of(packets, errors)
    _check_outputs(out, plot, save_failed)
    lane_count = None if lanes == "auto" else count_or_word(lanes)
    table, rates, saved = SweepTable(points), [], 0
    with (
        compilation_bar() as on_compile,
        progress_bar("Simulating") as progress,
        closing(rates_of(points, stop, workers, scheduler, lane_count, out, progress, on_compile)) as results,
    ):
        for rate in results:
            print(json.dumps(rate.to_json()) if as_json else table.lines(rate.to_json()), flush=True)
            rates.append(rate)
            saved += len(save_failures(rate, save_failed)) if save_failed else 0
    if plot:
        from streamrx.simulation.plots import plot_sweep

        plot_sweep(rates, plot)
    if save_failed:
        tell(f"Saved {saved} failed packets in {save_failed}. Run one again with --replay FILE.")


with_parameters(
    simulate,
    [
        *map(sweep_parameter, SWEEP_OPTIONS.values()),
        *list(inspect.signature(simulate).parameters.values())[:-1],
    ],
)


def _grid(given: dict[str, Any]) -> dict[str, Any]:
    from streamrx.simulation.grid import parse_numbers

    grid = {name: value for name, value in given.items() if value is not None and value is not False}
    for name in grid.keys() - {axis.name for axis in AXES}:
        grid[name] = value_of(SWEEP_OPTIONS[name], grid[name])
    for axis in AXES:
        if (text := grid.get(axis.name)) is not None:
            names = [each.strip() for each in text.split(",")]
            grid[axis.name] = names if axis.type is str else parse_numbers(axis.flag, text)
    return grid


def _check_outputs(out: Path | None, plot: Path | None, folder: Path | None) -> None:
    """Now, and not after hours of work."""
    if plot:
        if plot.suffix.lower() not in _PLOT_FORMATS:
            raise InputError(f"--plot writes {', '.join(_PLOT_FORMATS)}: rename {plot}")
        if out and out.resolve() == plot.resolve():
            raise InputError(f"--plot and --out both name {out}: give each a file of its own")
        if plot.is_dir() or not os.access(plot if plot.exists() else plot.parent, os.W_OK):
            raise InputError(f"cannot write {plot}: choose another --plot, in a folder that exists")
    if folder:
        make_folder(folder, "--save-failed")


def make_folder(folder: Path, name: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder}: {error.strerror}. Choose another {name}."
        ) from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {folder}: choose another {name}")


def _rerun(path: Path, changes: dict[str, Any], as_json: bool) -> None:
    from streamrx.simulation.failures import load_packet, rerun

    for line in rerun(load_packet(path), changes):
        if as_json:
            print(json.dumps(line))
            continue
        outcome = "missed by the front end" if line["missed"] else f"{line['bit_errors']} bits wrong"
        varied = "".join(f", {key} {line[key]}" for key in changes if key in line and key != "estimator")
        print(f"packet {line['packet']}, {line['estimator']}{varied}: {'ok' if line['ok'] else outcome}")
        if by_stage := line["coded_bit_errors"]:
            print("  coded bits wrong after each demapper:", *by_stage[::2])
            print("  coded bits wrong after each decoder: ", *by_stage[1::2])
