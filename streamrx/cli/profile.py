"""`streamrx profile`."""

import dataclasses
import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from streamrx.cli.console import compilation_bar, console, tell
from streamrx.cli.flags import OUTPUT, Offer, flag, with_flags
from streamrx.config.checks import check_whole, count_or_word
from streamrx.config.input import Baseband, Input
from streamrx.config.link import MAX_PACKETS, Traffic
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.errors import InputError
from streamrx.files.destinations import Destinations
from streamrx.files.kinds import PROFILE_PAGE, TRACE
from streamrx.files.writing import drafting, print_lines

if TYPE_CHECKING:
    from streamrx.profiling.runs import Profile
    from streamrx.sources.base import Source

_LINKS_SHOWN = 8
_RUNS = "Runs"
_GENERATED = {"mcs", "packets", "bytes", "snr", "rx", "channel", "seed"}
_GENERATED |= {"phy", "bandwidth", "streams", "coding", "stbc", "extension_streams"}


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
    reading: Annotated[Input, Offer(without=("follow", "replay"))],
    baseband: Baseband,
    traffic: Annotated[Traffic, Offer(only=_GENERATED, defaults={"snr": 20.0, "packets": 300})],
    as_json: Annotated[
        bool, flag(None, "One JSON line a run, in place of tables.", OUTPUT, "--json")
    ] = False,
    html: Annotated[Path | None, flag("FILE", "Write a self-contained report.", OUTPUT)] = None,
    live: Annotated[bool, flag(None, "On a terminal, show the actors at work.", OUTPUT)] = True,
    receiver: Receiver,
    runtime: Annotated[Runtime, Offer(without=("processes",))],
) -> None:
    """Measure latency and throughput: per actor, per link and end to end.

    Every placement is run at every load. With several runs, --trace names a file for each by number.
    """
    from streamrx.compilation import compile_imported
    from streamrx.inputs import open_input
    from streamrx.profiling.load import Load, Looped
    from streamrx.profiling.runs import INTERRUPTED, ProfileRun
    from streamrx.profiling.terminal import live_view

    loads = [Load.parse(text) for text in load.split(",")]
    placements = [
        dataclasses.replace(runtime, processes=count_or_word(text)) for text in processes.split(",")
    ]
    runs = _with_own_traces([placement for placement in placements for _ in loads])
    open_again: Callable[[], Source]
    if inputs:
        about = ", ".join(inputs)
        open_again = partial(open_input, inputs, **vars(reading))
    else:
        check_whole("packets", traffic.packets, 1, MAX_PACKETS)
        about = "{packets} frames of MCS {mcs}, {bytes} bytes, {snr:g} dB, channel {channel}".format_map(
            vars(traffic)
        )
        about += f", {traffic.phy}, {traffic.bandwidth} MHz, {traffic.coding}" + ", STBC" * bool(traffic.stbc)
        open_again = cache(partial(Looped, traffic))
    source = open_again()
    if source.live and len(runs) > 1:
        raise InputError("a stream can be read only once: give one placement and one load, or a file")
    for each in loads:
        each.speed(source)
    destinations = Destinations([*source.paths, *runtime.files_read], runtime.force)
    for name, path, kind in [
        ("--html", html, PROFILE_PAGE),
        *(("--trace", run.trace, TRACE) for run in runs),
    ]:
        if path:
            destinations.claim(name, Path(path), kind)

    profiles: list[Profile] = []
    try:
        for number, (run, offer) in enumerate(zip(runs, loads * len(placements), strict=True), 1):
            with ExitStack() as stack:
                profiled = ProfileRun(
                    source if number == 1 else open_again(), offer, receiver, run, baseband, tell=tell
                )
                if number == 1:
                    with compilation_bar() as progress:
                        compile_imported(progress)
                title = f"Run {number} of {len(runs)} (processes {run.processes}, load {offer})"
                if live and console().is_terminal:
                    stack.enter_context(live_view(profiled, title, console()))
                else:
                    tell(title)
                profiles.append(profiled.run())
            for note in profiled.offered.notes if number == 1 else ():
                tell(note)
            if not profiles[-1].metrics.good_frames:
                tell("No frame was decoded." + " `streamrx decode` names the likely cause." * bool(inputs))
            if as_json:
                print_lines(json.dumps(profiles[-1].to_json()) + "\n")
            if profiles[-1].cut_short == INTERRUPTED:
                raise KeyboardInterrupt
    finally:
        _present(profiles, as_json, html, f"{about}. {_in_words(receiver, runtime)}")


def _with_own_traces(runs: list[Runtime]) -> list[Runtime]:
    if len(runs) == 1 or not runs[0].trace:
        return runs
    path = Path(runs[0].trace)
    names = (path.parent / f"{path.stem}-{number}{path.suffix}" for number in range(1, len(runs) + 1))
    return [dataclasses.replace(run, trace=name) for run, name in zip(runs, names, strict=True)]


def _in_words(receiver: Receiver, runtime: Runtime) -> str:
    settings = dataclasses.asdict(receiver) | {"lanes": runtime.lanes, "symbol clock": runtime.symbol_clock}
    settings |= {"triage": runtime.triage, "delays": " ".join(runtime.delays)}
    settings["hardware"] = "; ".join(map(str, receiver.hardware))
    return "Receiver: " + ", ".join(f"{name} {value}" for name, value in settings.items() if value) + "."


def _present(profiles: "list[Profile]", as_json: bool, html: Path | None, about: str) -> None:
    """Show the runs that finished, also when a later one did not."""
    from streamrx.profiling import tables
    from streamrx.profiling.hardware_tables import hardware_tables
    from streamrx.profiling.terminal import rendered

    if not profiles:
        return
    if html:
        from streamrx.profiling.report import render_report

        with drafting(html) as draft:
            draft.write_text(render_report(profiles, about), encoding="utf-8", errors="backslashreplace")
        tell(f"Wrote {html}.")
    out = console(stderr=as_json)
    if len(profiles) == 1 and not as_json:
        for table in tables.details(profiles[0].metrics, _LINKS_SHOWN):
            out.print(rendered(table))
    out.print(rendered(tables.comparison(profiles)))
    out.print()
    for each in profiles:
        out.print(f"{each.title}: " * (len(profiles) > 1 or bool(each.cut_short)) + each.metrics.verdict)
    if hardware := profiles[0].hardware:  # It is the same for every placement and load.
        for table in () if as_json else hardware_tables(hardware, _LINKS_SHOWN):
            out.print(rendered(table))
        out.print(f"\n{hardware.verdict}")
