"""`streamrx results`."""

import inspect
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from streamrx.cli.console import tell
from streamrx.cli.flags import (
    OUTPUT,
    CsvFlag,
    ForceFlag,
    PerFlag,
    PlotFlag,
    check_one_reader,
    flag,
    grid_of,
    named_parameters,
    with_parameters,
)
from streamrx.config.options import Declared
from streamrx.config.sweep import AXES
from streamrx.errors import InputError, legible
from streamrx.files.destinations import Destinations
from streamrx.files.writing import STANDARD_OUTPUT, names_standard_output, print_lines

if TYPE_CHECKING:
    from streamrx.simulation.gaps import Gap


def results(
    file: Annotated[Path, Argument(metavar="FILE", help="What simulate --out has written.")],
    *,
    plot: PlotFlag = None,
    across: Annotated[
        str | None,
        flag("NAME", "The plot's x axis, such as doppler.  [default: snr, or what else varies]", OUTPUT),
    ] = None,
    per: PerFlag = None,
    csv: CsvFlag = None,
    as_json: Annotated[bool, flag(None, "Print one JSON line a point.", OUTPUT, "--json")] = False,
    force: ForceFlag = False,
    **given: Any,
) -> None:
    """Show, draw or export a results file, or a part of it. Nothing is simulated.

    Each LIST keeps the points that have one of its values: --estimator joint,perfect --snr 12:14.
    """
    from streamrx.files.records import claimed_csv, write_csv
    from streamrx.simulation.results import load_results
    from streamrx.simulation.table import SweepTable

    check_one_reader(csv, as_json)
    if not (chosen := load_results(file).where(**grid_of(given))):
        raise InputError(f"{file} has no counts yet")
    gaps = None if per is None else chosen.gaps(per)
    destinations = Destinations([file], force)
    table_path = claimed_csv(csv, destinations) if csv else None
    if plot:
        destinations.claim_plot(plot)
        chosen.plot(plot, across=across, per=per, force=True)
    if table_path:
        write_csv(chosen.records(), table_path)
    if table_path != STANDARD_OUTPUT:
        table = SweepTable([rate.point for rate in chosen])
        lines = (json.dumps(r.to_json()) if as_json else table.lines(r.point, r.to_json()) for r in chosen)
        print_lines("".join(f"{line}\n" for line in lines))
    if gaps:
        show_gaps(gaps, as_json, csv)


def show_gaps(gaps: "Sequence[Gap]", as_json: bool, csv: str | None) -> None:
    from streamrx.simulation.gaps import gaps_as_text

    if as_json:
        print_lines("".join(f"{json.dumps(each.to_json())}\n" for each in gaps))
    else:
        (tell if names_standard_output(csv) else print_lines)(legible(gaps_as_text(gaps)))


def _filter(axis: Declared) -> inspect.Parameter:
    names = f"{axis.flag}/--no-{axis.name}" if axis.type is bool else axis.flag
    option = flag(
        axis.option.metavar and "LIST",
        f"By {axis.option.axis}.",
        f"Choose by {axis.option.subject.lower()}",
        names,
    )
    kind = Annotated[(bool if axis.type is bool else str) | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(axis.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)


with_parameters(results, [*named_parameters(results), *map(_filter, AXES)])
