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

    Every LIST is swept, and so is a cost that lists values: --hardware 'decoder-*=1us,2us'.
    """
    from streamrx.sizing.api import DesignSearch

    check_one_reader(csv, as_json)
    search = DesignSearch(grid_of(given), deadline, per, errors, out, force)
    title = f"Finding the SNR for {len(search.points)} designs"
    with compilation_bar() as on_compile, progress_bar(title) as progress:
        designs = search.run(workers, scheduler, plot, csv, lambda: progress(0, None), on_compile)
    if as_json:
        print_lines("".join(f"{json.dumps(each.to_json())}\n" for each in designs))
    _show(designs, to_errors=as_json or names_standard_output(csv))
    if plot:
        tell(f"Wrote {plot}.")


with_parameters(design, [*map(sweep_parameter, DESIGN_OPTIONS.values()), *named_parameters(design)])


def _show(designs: "Designs", to_errors: bool) -> None:
    from streamrx.timing.tables import Table, figure, rendered

    def remarks(design: "SizedDesign") -> str:
        said = {
            "late": not design.meets_deadline,
            "too slow": not design.keeps_up,
            "unbeaten": design.is_unbeaten,
        }
        return ", ".join(word for word, holds in said.items() if holds)

    names, per, deadline_us = list(designs[0].varied), designs[0].per, designs[0].deadline_us
    rows = [
        [
            *(str(each.varied[name]) for name in names),
            remarks(each),
            figure(each.latency_us),
            each.snr.text(),
        ]
        for each in designs
    ]
    heads, output = (*names, "", "latency, us", "SNR, dB"), console(stderr=to_errors)
    output.print(rendered(Table(f"SNR for {100 * per:g} % packet errors", heads, rows, len(names) + 1)))
    if best := designs.best:
        figures = f"{best.snr_db:.2f} dB at {figure(best.latency_us)} us"
        choice = f"Best within {deadline_us:g} us: {best.label_without()}, with {figures}."
    else:
        choice = f"No design keeps up with the air, meets {deadline_us:g} us and reaches that error rate."
    output.print(f"\n{choice}", markup=False)
