"""`streamrx profile`."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from streamrx.cli.console import compilation_bar, console, tell
from streamrx.cli.flags import OUTPUT, flag, with_flags
from streamrx.config.input import Baseband, Input
from streamrx.config.link import Traffic
from streamrx.config.profile import PROFILE_OFFERS
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.files.writing import print_lines

if TYPE_CHECKING:
    from streamrx.profiling.runs import Profile

_LINKS_SHOWN = 8
_RUNS = "Runs"


@with_flags
def profile(
    inputs: Annotated[
        list[str] | None,
        Argument(help="A capture, as for decode. [default: generated traffic]", metavar="[INPUT]..."),
    ] = None,
    *,
    load: Annotated[
        str, flag("A,B", "Offered loads: frames a second, a share of real time (5%), or max.", _RUNS)
    ] = "max",
    processes: Annotated[str, flag("A,B", "Placements: auto, each, or numbers.", _RUNS)] = "auto",
    reading: Annotated[Input, PROFILE_OFFERS[Input]],
    baseband: Annotated[Baseband, PROFILE_OFFERS[Baseband]],
    traffic: Annotated[Traffic, PROFILE_OFFERS[Traffic]],
    as_json: Annotated[
        bool, flag(None, "One JSON line a run, in place of tables.", OUTPUT, "--json")
    ] = False,
    html: Annotated[Path | None, flag("FILE", "Write a self-contained report.", OUTPUT)] = None,
    live: Annotated[bool, flag(None, "On a terminal, show the actors at work.", OUTPUT)] = True,
    receiver: Receiver,
    runtime: Annotated[Runtime, PROFILE_OFFERS[Runtime]],
) -> None:
    """Measure latency and throughput: per actor, per link and end to end.

    Every placement is run at every load. With several runs, --trace names a file for each by number.
    """
    from streamrx.host.compilation import compile_imported
    from streamrx.profiling.api import ProfileSeries
    from streamrx.profiling.runs import INTERRUPTED
    from streamrx.profiling.terminal import live_view

    series = ProfileSeries(
        inputs or None, load, processes, html, reading, baseband, traffic, receiver, runtime
    )
    profiles: list[Profile] = []
    try:
        for title, run in series.runs(tell):
            with ExitStack() as stack:
                if not profiles:
                    with compilation_bar() as progress:
                        compile_imported(progress)
                if live and console().is_terminal:
                    stack.enter_context(live_view(run, title, console()))
                else:
                    tell(title)
                profiles.append(run.run())
            for note in run.offered.notes if len(profiles) == 1 else ():
                tell(note)
            if not profiles[-1].metrics.good_frames:
                tell("No frame was decoded." + " `streamrx decode` names the likely cause." * bool(inputs))
            if as_json:
                print_lines(json.dumps(profiles[-1].to_json()) + "\n")
            if profiles[-1].cut_short == INTERRUPTED:
                raise KeyboardInterrupt
    finally:  # The runs that finished are shown, also when a later one did not.
        if series.write_report(profiles):
            tell(f"Wrote {html}.")
        if profiles:
            _present(profiles, as_json)


def _present(profiles: "list[Profile]", as_json: bool) -> None:
    from streamrx.profiling.terminal import comparison
    from streamrx.timing.tables import hardware_tables, rendered, wall_tables

    out = console(stderr=as_json)
    if len(profiles) == 1 and not as_json:
        for table in wall_tables(profiles[0].metrics, _LINKS_SHOWN):
            out.print(rendered(table))
    out.print(rendered(comparison(profiles)))
    out.print()
    for each in profiles:
        out.print(f"{each.title}: " * (len(profiles) > 1 or bool(each.cut_short)) + each.metrics.verdict)
    if hardware := profiles[0].hardware:  # It is the same for every placement and load.
        for table in () if as_json else hardware_tables(hardware, _LINKS_SHOWN):
            out.print(rendered(table))
        out.print(f"\n{hardware.verdict}")
