"""`streamrx simulate`."""

import inspect
import json
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from streamrx.cli.console import compilation_bar, progress_bar, tell
from streamrx.cli.flags import OUTPUT, ForceFlag, flag, sweep_parameter, with_parameters
from streamrx.cli.sweeps import EFFORT, SchedulerFlag, WorkersFlag, claim_plot, grid_of
from streamrx.config.checks import count_or_word
from streamrx.config.sweep import SWEEP_OPTIONS
from streamrx.errors import InputError
from streamrx.files.destinations import Destinations
from streamrx.files.kinds import SAVED_PACKET
from streamrx.files.writing import print_lines

if TYPE_CHECKING:
    from streamrx.simulation.point import Point


def simulate(
    *,
    packets: Annotated[int | None, flag("MAX", "The most packets a point.  [default: 10000]", EFFORT)] = None,
    errors: Annotated[
        int | None,
        flag(
            "STOP",
            "End a point at this many errors; 0 never.  [default: 100, unless --packets is given]",
            EFFORT,
        ),
    ] = None,
    workers: WorkersFlag = None,
    scheduler: SchedulerFlag = None,
    lanes: Annotated[str, flag("N", "auto, or the packets decoded side by side.", EFFORT)] = "auto",
    out: Annotated[Path | None, flag("FILE", "Keep the counts here, and resume from them.", OUTPUT)] = None,
    plot: Annotated[Path | None, flag("FILE", "Draw PER, BER and MSE: .png, .pdf or .svg.", OUTPUT)] = None,
    save_failed: Annotated[
        Path | None, flag("FOLDER", "Save each point's first 10 failed packets.", OUTPUT)
    ] = None,
    replay: Annotated[
        Path | None, flag("FILE", "Run one saved packet alone; receiver flags apply.", OUTPUT)
    ] = None,
    as_json: Annotated[bool, flag(None, "Print one JSON line a point.", OUTPUT, "--json")] = False,
    force: ForceFlag = False,
    **given: Any,
) -> None:
    """Measure packet and bit error rates, and the channel estimate's error.

    A LIST is swept: 12,14,17 or FIRST:LAST:STEP. Results do not depend on workers, lanes or interruptions.
    """
    from streamrx.simulation.api import rates_of, stop_of
    from streamrx.simulation.failures import FILE_PATTERN, save_failures
    from streamrx.simulation.grid import points_of
    from streamrx.simulation.rates import ErrorRate
    from streamrx.simulation.results_file import ResultsFile
    from streamrx.simulation.table import SweepTable

    grid = grid_of(given)
    if replay:
        if any(each is not None for each in (packets, errors, scheduler, out, plot, save_failed)):
            raise InputError("--replay runs one packet: it takes only the receiver's flags and --json")
        _rerun(replay, grid, as_json)
        return
    points, stop = points_of(grid), stop_of(packets, errors)
    destinations = Destinations(force=force)
    if save_failed:
        destinations.claim_directory("--save-failed", save_failed, FILE_PATTERN, SAVED_PACKET)
    if out:
        destinations.reserve(f"--out {out}", out)
    claim_plot(plot, destinations)
    lane_count = None if lanes == "auto" else count_or_word(lanes)
    table, results = SweepTable(points), ResultsFile(out, force)
    rates: list[ErrorRate] = []
    saved: list[Path] = []

    def present(point: "Point", rate: ErrorRate) -> None:
        rates.append(rate)
        line = rate.to_json() | ({} if results.tallies[point].reached(stop) else {"unfinished": True})
        print_lines((json.dumps(line) if as_json else table.lines(point, line)) + "\n")
        saved.extend(save_failures(rate, save_failed) if save_failed else ())

    def conclude() -> None:
        if plot and rates:
            from streamrx.simulation.plots import plot_sweep

            plot_sweep(rates, plot)
        if save_failed:
            tell(f"Saved {len(saved)} failed packets in {save_failed}. Run one again with --replay FILE.")

    try:
        with (
            compilation_bar() as on_compile,
            progress_bar("Simulating") as progress,
            closing(
                rates_of(points, stop, workers, scheduler, lane_count, results, progress, on_compile)
            ) as sweep,
        ):
            for point, rate in zip(points, sweep, strict=True):
                present(point, rate)
    except KeyboardInterrupt:
        for point in points[len(rates) :]:
            if (tally := results.tallies.get(point)) and tally.packets:
                with suppress(BrokenPipeError):  # Ctrl-C has ended a reader such as tee as well.
                    present(point, ErrorRate(point, tally))
        conclude()
        tell("Stopped early: these are the counts so far." + " The same command resumes them." * bool(out))
        raise
    conclude()


with_parameters(
    simulate,
    [
        *map(sweep_parameter, SWEEP_OPTIONS.values()),
        *list(inspect.signature(simulate).parameters.values())[:-1],
    ],
)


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
