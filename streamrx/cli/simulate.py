"""`streamrx simulate`."""

import json
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from streamrx.cli.console import compilation_bar, progress_bar, tell
from streamrx.cli.flags import (
    EFFORT,
    OUTPUT,
    CsvFlag,
    ForceFlag,
    PerFlag,
    PlotFlag,
    SchedulerFlag,
    VectorsFlag,
    WorkersFlag,
    check_one_reader,
    flag,
    grid_of,
    named_parameters,
    sweep_parameter,
    with_parameters,
)
from streamrx.cli.results import show_gaps
from streamrx.config.checks import count_or_word
from streamrx.config.sweep import SWEEP_OPTIONS
from streamrx.files.writing import STANDARD_OUTPUT, print_lines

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
    plot: PlotFlag = None,
    per: PerFlag = None,
    csv: CsvFlag = None,
    save_failed: Annotated[
        Path | None, flag("FOLDER", "Save each point's first 10 failed packets.", OUTPUT)
    ] = None,
    replay: Annotated[
        Path | None, flag("FILE", "Run one saved packet alone; receiver flags apply.", OUTPUT)
    ] = None,
    vectors: VectorsFlag = None,
    frames: Annotated[
        str | None,
        flag("LIST", "The packets for --vectors: such as 0,5-8 or failed.  [default: 0-9]", OUTPUT),
    ] = None,
    as_json: Annotated[bool, flag(None, "Print one JSON line a point.", OUTPUT, "--json")] = False,
    force: ForceFlag = False,
    **given: Any,
) -> None:
    """Measure packet and bit error rates, and the channel estimate's error.

    A LIST is swept: 12,14,17 or FIRST:LAST:STEP. Results do not depend on workers, lanes or interruptions.
    """
    from streamrx.simulation.api import SweepFiles, check_replay_is_alone, rates_of, replayed, stop_of
    from streamrx.simulation.point import points_of
    from streamrx.simulation.rates import ErrorRate
    from streamrx.simulation.results_file import ResultsFile
    from streamrx.simulation.table import SweepTable

    grid = grid_of(given)
    if replay:
        check_replay_is_alone(packets, errors, scheduler, out, plot, csv, save_failed, per, frames)
        _show_rerun(replayed(replay, grid, vectors, force), grid, as_json)
        return
    check_one_reader(csv, as_json)
    results = ResultsFile(out, force)
    points, stop = points_of(results.with_its_decoder(grid)), stop_of(packets, errors)
    table, files = (
        SweepTable(points),
        SweepFiles(points, out, plot, csv, save_failed, force, per, vectors, frames),
    )

    def present(point: "Point", rate: ErrorRate) -> None:
        line = rate.to_json() | ({} if results.tallies[point].reached(stop) else {"unfinished": True})
        try:
            if files.csv != STANDARD_OUTPUT:
                print_lines((json.dumps(line) if as_json else table.lines(point, line)) + "\n")
        finally:
            files.add(rate)

    def conclude() -> None:
        files.finish()
        if files.results.per and files.results.has_curves:
            show_gaps(files.results.gaps(), as_json, csv)
        if points[0].receiver.hardware and files.results:
            tell_costs(points[0])
        if vectors:
            tell(f"Saved the test vectors in {vectors}.")
        if save_failed:
            saved = f"Saved {files.saved_packets} failed packets in {save_failed}."
            tell(f"{saved} Run one again with --replay FILE.")

    try:
        with (
            compilation_bar() as on_compile,
            progress_bar("Simulating") as progress,
            closing(
                rates_of(
                    points, stop, workers, scheduler, count_or_word(lanes), results, progress, on_compile
                )
            ) as sweep,
        ):
            for point, rate in zip(points, sweep, strict=True):
                present(point, rate)
    except KeyboardInterrupt:
        for point in points[len(files.results) :]:
            if (tally := results.tallies.get(point)) and tally.packets:
                with suppress(BrokenPipeError):  # Ctrl-C has ended a reader such as tee as well.
                    present(point, ErrorRate(point, tally))
        conclude()
        tell("Stopped early: these are the counts so far." + " The same command resumes them." * bool(out))
        raise
    conclude()


with_parameters(simulate, [*map(sweep_parameter, SWEEP_OPTIONS.values()), *named_parameters(simulate)])


def tell_costs(point: "Point") -> None:
    """What its model of hardware comes to."""
    from streamrx.simulation.receiving import slowest_run_of
    from streamrx.timing.chip_verdict import costs_in_words

    tell(
        costs_in_words(slowest_run_of(point))
        + " A program's own cycles replace its actor's." * bool(point.receiver.external)
    )


def _show_rerun(lines: list[dict[str, Any]], changes: dict[str, Any], as_json: bool) -> None:
    for line in lines:
        if as_json:
            print_lines(json.dumps(line) + "\n")
            continue
        outcome = "missed by the front end" if line["missed"] else f"{line['bit_errors']} bits wrong"
        outcome = "ok" + ", rescued" * ("rescued" in line) if line["ok"] else outcome
        varied = "".join(
            f", {key} {' '.join(line[key]) if isinstance(line[key], list) else line[key]}"
            for key in changes
            if key in line and key != "estimator"
        )
        print_lines(f"packet {line['packet']}, {line['estimator']}{varied}: {outcome}\n")
        if by_stage := list(map(str, line["coded_bit_errors"] or ())):
            print_lines(f"  coded bits wrong after each demapper: {' '.join(by_stage[::2])}\n")
            print_lines(f"  coded bits wrong after each decoder:  {' '.join(by_stage[1::2])}\n")
