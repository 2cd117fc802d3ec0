"""`streamrx design`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from streamrx.cli.console import compilation_bar, console, progress_bar, tell
from streamrx.cli.flags import (
    EFFORT,
    OUTPUT,
    CsvFlag,
    ForceFlag,
    SchedulerFlag,
    WorkersFlag,
    check_one_reader,
    flag,
    grid_of,
    named_parameters,
    sweep_parameter,
    with_parameters,
)
from streamrx.cli.simulate import tell_costs
from streamrx.config.sweep import DESIGN_OPTIONS
from streamrx.files.writing import names_standard_output, print_lines

if TYPE_CHECKING:
    from streamrx.sizing.api import Designs
    from streamrx.sizing.designs import SizedDesign

_BUDGET = "Budget"


def design(
    *,
    deadline: Annotated[
        str, flag("TIME", "For a frame's last bit, after its last sample.", _BUDGET)
    ] = "16us",
    per: Annotated[float, flag("RATE", "The packet error rate to reach: 0.0001 to 0.5.", _BUDGET)] = 0.01,
    errors: Annotated[int, flag("N", "At each SNR that is tried: 5 to 1000.", EFFORT)] = 50,
    workers: WorkersFlag = None,
    scheduler: SchedulerFlag = None,
    out: Annotated[Path | None, flag("FOLDER", "Keep the counts here, and resume from them.", OUTPUT)] = None,
    plot: Annotated[
        Path | None, flag("FILE", "Draw SNR against latency: .png, .pdf or .svg.", OUTPUT)
    ] = None,
    csv: CsvFlag = None,
    as_json: Annotated[bool, flag(None, "Print one JSON line a design.", OUTPUT, "--json")] = False,
    force: ForceFlag = False,
    **given: Any,
) -> None:
    """Find the SNR that each design needs, and its latency in modelled hardware.

    Every LIST is swept, and so is an entry that lists values: --units 'decoder-*=1,2', --fixed llr=Q4.1,Q4.2.
    Over several rates, lengths or guard intervals, it gives each design's worst case.
    """
    from streamrx.sizing.api import DesignSearch

    check_one_reader(csv, as_json)
    search = DesignSearch(grid_of(given), deadline, per, errors, out, force)
    with compilation_bar() as on_compile, progress_bar("SNRs found", is_counted=True) as progress:
        designs = search.run(
            workers, scheduler, plot, csv, progress, on_compile, lambda: tell_costs(search.points[0])
        )
    if as_json:
        print_lines("".join(f"{json.dumps(each.to_json())}\n" for each in designs))
    _show(designs, to_errors=as_json or names_standard_output(csv))
    if plot:
        tell(f"Wrote {plot}.")


with_parameters(design, [*map(sweep_parameter, DESIGN_OPTIONS.values()), *named_parameters(design)])


def _show(designs: "Designs", to_errors: bool) -> None:
    from streamrx.sizing.designs import CASE_KEYS
    from streamrx.timing.tables import Table, figure, rendered

    names, per, deadline_us = list(designs[0].varied), designs[0].per, designs[0].deadline_us
    own, best, output = (
        [name for name in names if name not in CASE_KEYS],
        designs.best,
        console(stderr=to_errors),
    )
    has_cases = len(own) < len(names)
    if not output.is_terminal:  # A file has room for each row on one line.
        output.width = max(output.width, 30 * len(names) + 80)

    def settings(design: "SizedDesign", keys: list[str]) -> list[str]:
        return ["-" if design.varied[key] is None else str(design.varied[key]) for key in keys]

    rows = [
        [
            *settings(each, names),
            _remarks(
                each, each.keeps_up, {"unbeaten": each.is_unbeaten, "tied": each.is_tied and not has_cases}
            ),
            figure(each.latency_us),
            each.snr.text(),
        ]
        for each in designs
    ]
    heads = *names, "", "latency, us", "SNR, dB"
    output.print(rendered(Table(f"SNR for {100 * per:g} % packet errors", heads, rows, len(names) + 1)))
    if has_cases:
        rows = [
            [
                *settings(each, own),
                _remarks(each, each.worst.keeps_up, {"best": each is best, "tied": each.is_tied}),
                each.case,
                figure(each.latency_us),
                each.worst.gap.text(),
            ]
            for each in designs
            if each.is_worst_case
        ]
        heads = *own, "", "slowest at", "latency, us", "SNR beyond the least, dB"
        output.print(rendered(Table("Each design's worst case", heads, rows, len(own) + 2)))
    if not best:
        needs = f"keeps up with the air, meets {deadline_us:g} us and reaches that error rate"
        output.print(f"\nNo design {needs}{' in every case' * has_cases}.")
        return
    needs = (
        f"at most {best.worst.gap.value:.2f} dB beyond the least" if has_cases else f"{best.snr_db:.2f} dB"
    )
    choice = f"{best.label_without(*CASE_KEYS)}, with {needs} at {figure(best.latency_us)} us"
    output.print(f"\nBest within {deadline_us:g} us: {choice}.")
    if ties := sum(each.is_tied and each.is_worst_case for each in designs):
        output.print(f"The counts cannot tell it from {ties} more, marked as tied.")
    output.print(f"The least FIFOs that keep its pace and the deadline: {' '.join(best.worst.least_depths)}")


def _remarks(design: "SizedDesign", keeps_up: bool, more: dict[str, bool]) -> str:
    faults = {"reference": design.is_reference, "late": not design.meets_deadline, "too slow": not keeps_up}
    return (
        "deadlock" if design.deadlock else ", ".join(word for word, holds in (faults | more).items() if holds)
    )
