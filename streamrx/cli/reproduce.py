"""`streamrx reproduce`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamrx.cli.console import compilation_bar, console, progress_bar, tell
from streamrx.cli.flags import ForceFlag, SchedulerFlag, WorkersFlag
from streamrx.errors import InputError
from streamrx.files.destinations import REPRODUCTION_FIGURE, REPRODUCTION_REPORT, Destinations, make_folder
from streamrx.files.writing import print_lines
from streamrx.reproduction.catalogue import EXPERIMENTS, PAPERS, experiment

if TYPE_CHECKING:
    from streamrx.reproduction.claims import Claim


def reproduce(
    quick: Annotated[
        bool,
        Option(
            "--quick/--full",
            help="Quick draws the paper's figures roughly, in a few minutes. Full takes some hours of "
            "one core, and adds our own experiments.",
        ),
    ] = True,
    only: Annotated[str | None, Option(metavar="LIST", help=f"Some of {', '.join(EXPERIMENTS)}.")] = None,
    out: Annotated[
        Path, Option(metavar="FOLDER", help="For the figures, report.md, and the counts to resume from.")
    ] = Path("reproduction"),
    workers: WorkersFlag = None,
    scheduler: SchedulerFlag = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON line a claim.")] = False,
    force: ForceFlag = False,
) -> None:
    """Draw the paper's figures, and set its claims against what we measure."""
    names = list(PAPERS if quick else EXPERIMENTS)
    if only is not None:
        names = list(dict.fromkeys(each.strip() for each in only.split(",")))
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise InputError(f"unknown experiment {unknown[0]!r}: choose from {', '.join(EXPERIMENTS)}")

    from streamrx.host.compilation import compile_kernels
    from streamrx.pools.opening import open_pool
    from streamrx.reproduction.bench import FULL, QUICK, Bench
    from streamrx.reproduction.report import save_figure, update_report

    effort, findings = QUICK if quick else FULL, {}
    with open_pool(workers, scheduler) as pool:
        make_folder("--out", out / "counts")
        Destinations(force=force).claim("--out", out / "report.md", REPRODUCTION_REPORT)
        with compilation_bar() as on_compile:
            compile_kernels(on_compile)
        for number, name in enumerate(names, 1):
            with progress_bar(f"Experiment {number} of {len(names)}, {name}") as update:
                # How many points a curve needs is not known until it is done.
                bench = Bench(effort, pool, out / "counts", lambda: update(0, None), force)
                findings[name] = experiment(name)(bench)
            for stem, figure in findings[name].figures.items():
                Destinations(force=force).claim("--out", out / f"{stem}.png", REPRODUCTION_FIGURE)
                save_figure(figure, out / f"{stem}.png")
            update_report(out / "report.md", name, findings[name], effort)
            for claim in findings[name].claims if as_json else ():
                print_lines(json.dumps({"experiment": name, **claim.to_json()}) + "\n")
    if not as_json:
        _print_claims([claim for each in findings.values() for claim in each.claims])
    tell(f"The figures and tables are in {out / 'report.md'}.")
    if quick:
        tell("A quick run leaves many claims undecided: --full narrows the intervals.")


def _print_claims(claims: list["Claim"]) -> None:
    from rich import box
    from rich.table import Table

    from streamrx.reproduction.claims import CLAIM_HEADINGS

    output = console(stderr=False)
    if not output.is_terminal:
        output.width = 200
    for title, is_ours in (("The paper's claims", False), ("Our claims", True)):
        table = Table(*CLAIM_HEADINGS, title=title, box=box.SIMPLE_HEAD)
        for claim in claims:
            if claim.is_ours == is_ours:
                table.add_row(*claim.row())
        if table.row_count:
            output.print(table)
