"""`streamrx results`."""

import inspect
import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from streamrx.cli.flags import (
    OUTPUT,
    CsvFlag,
    ForceFlag,
    PlotFlag,
    check_one_reader,
    flag,
    grid_of,
    named_parameters,
    with_parameters,
)
from streamrx.config.options import Declared
from streamrx.config.sweep import AXES
from streamrx.errors import InputError
from streamrx.files.destinations import Destinations
from streamrx.files.writing import STANDARD_OUTPUT, print_lines


def results(
    file: Annotated[Path, Argument(metavar="FILE", help="What simulate --out has written.")],
    *,
    plot: PlotFlag = None,
    across: Annotated[
        str | None,
        flag("NAME", "The plot's x axis, such as doppler.  [default: snr, or what else varies]", OUTPUT),
    ] = None,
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
    destinations = Destinations([file], force)
    table_path = claimed_csv(csv, destinations) if csv else None
    if plot:
        destinations.claim_plot(plot)
        chosen.plot(plot, across=across, force=True)
    if table_path:
        write_csv(chosen.records(), table_path)
    if table_path != STANDARD_OUTPUT:
        table = SweepTable([rate.point for rate in chosen])
        lines = (json.dumps(r.to_json()) if as_json else table.lines(r.point, r.to_json()) for r in chosen)
        print_lines("".join(f"{line}\n" for line in lines))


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
