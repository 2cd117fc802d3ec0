"""`streamrx profile`."""

import dataclasses
import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streamrx.cli.console import compilation_bar, console, tell
from streamrx.cli.generate import Bytes, Channel, Mcs, Packets, Rx, Seed, Snr
from streamrx.cli.options import count_or_word, shared_flags
from streamrx.errors import InputError
from streamrx.config.receiver import Receiver, check_whole
from streamrx.config.runtime import Runtime

if TYPE_CHECKING:
    from streamrx.profiling.runs import Profile
    from streamrx.sources.base import Source

_LINKS_SHOWN = 8


@shared_flags()
def profile(
    receiver: Receiver,
    runtime: Runtime,
    inputs: Annotated[
        list[str] | None,
        Argument(help="A capture, as for decode. [default: generated traffic]", metavar="[INPUT]..."),
    ] = None,
    load: Annotated[
        str, Option(help="Offered loads: frames a second, a share of real time (5%), or max.", metavar="A,B")
    ] = "max",
    processes: Annotated[str, Option(help="Placements: auto, each, or numbers.", metavar="A,B")] = "auto",
    mcs: Mcs = 11,
    packets: Packets = 300,
    length: Bytes = 1000,
    snr: Snr = 20.0,
    rx: Rx = None,
    channel: Channel = "exponential",
    seed: Seed = 0,
    sample_format: Annotated[str | None, Option("--format", help="As for decode.", metavar="TYPE")] = None,
    rate: Annotated[float | None, Option(help="As for decode.", metavar="HZ")] = None,
    channels: Annotated[int | None, Option(help="As for decode.", metavar="N")] = None,
    offset: Annotated[float, Option(help="As for decode.", metavar="HZ")] = 0.0,
    swap_iq: Annotated[bool, Option("--swap-iq", help="As for decode.")] = False,
    as_json: Annotated[bool, Option("--json", help="One JSON line a run, in place of tables.")] = False,
    html: Annotated[Path | None, Option(help="Write a self-contained report.", metavar="FILE")] = None,
    live: Annotated[bool, Option(help="On a terminal, show the actors at work.")] = True,
) -> None:
    """Measure latency and throughput: per actor, per link and end to end.

    Every placement is run at every load. With several runs, --trace names a file for each by number.
    """
    from streamrx.compilation import compile_imported
    from streamrx.outputs.destinations import Destinations
    from streamrx.profiling.load import Load, Looped
    from streamrx.profiling.runs import INTERRUPTED, Trial
    from streamrx.profiling.terminal import live_view
    from streamrx.sources.opening import open_source
    from streamrx.traffic import Traffic

    loads = [Load.parse(text) for text in load.split(",")]
    placements = [
        dataclasses.replace(runtime, processes=count_or_word(text)) for text in processes.split(",")
    ]
    runs = _with_own_traces([placement for placement in placements for _ in loads])
    open_input: Callable[[], Source]
    if inputs:
        about = ", ".join(inputs)
        open_input = partial(open_source, inputs, format=sample_format, rate=rate, channels=channels)
    else:
        check_whole("packets", packets, 1, 10**6)
        traffic = Traffic(mcs=mcs, packets=packets, bytes=length, snr=snr, rx=rx, channel=channel, seed=seed)
        about = f"{packets} frames of MCS {mcs}, {length} bytes, {snr:g} dB, channel {channel}"
        open_input = cache(partial(Looped, traffic))
    source = open_input()
    if source.live and len(runs) > 1:
        raise InputError("a stream can be read only once: give one placement and one load, or a file")
    for each in loads:
        each.speed(source)
    destinations = Destinations(
        Path(path) for path in (*source.paths, runtime.topology, runtime.replay_trace) if path
    )
    for flag, path in [("--html", html), *(("--trace", run.trace) for run in runs)]:
        if path:
            destinations.claim(flag, Path(path))

    profiles: list[Profile] = []
    try:
        for number, (run, offer) in enumerate(zip(runs, loads * len(placements), strict=True), 1):
            with ExitStack() as stack:
                tuning = {"offset": offset, "swap_iq": swap_iq, "tell": tell}
                trial = Trial(source if number == 1 else open_input(), offer, receiver, run, **tuning)
                if number == 1:
                    with compilation_bar() as progress:
                        compile_imported(progress)
                title = f"Run {number} of {len(runs)} (processes {run.processes}, load {offer})"
                if live and console().is_terminal:
                    stack.enter_context(live_view(trial, title, console()))
                else:
                    tell(title)
                profiles.append(trial.run())
            for note in trial.offered.notes if number == 1 else ():
                tell(note)
            if not profiles[-1].metrics.good_frames:
                tell("No frame was decoded." + " `streamrx decode` names the likely cause." * bool(inputs))
            if as_json:
                print(json.dumps(profiles[-1].to_json()), flush=True)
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
    return "Receiver: " + ", ".join(f"{name} {value}" for name, value in settings.items() if value) + "."


def _present(profiles: "list[Profile]", as_json: bool, html: Path | None, about: str) -> None:
    """Show the runs that finished, also when a later one did not."""
    from streamrx.profiling import tables
    from streamrx.profiling.terminal import rendered

    if not profiles:
        return
    if html:
        from streamrx.profiling.report import render_report

        html.write_text(render_report(profiles, about), encoding="utf-8", errors="backslashreplace")
        tell(f"Wrote {html}.")
    out = console(stderr=as_json)
    if len(profiles) == 1 and not as_json:
        for table in tables.details(profiles[0].metrics, _LINKS_SHOWN):
            out.print(rendered(table))
    out.print(rendered(tables.comparison(profiles)))
    out.print()
    for each in profiles:
        out.print(f"{each.title}: " * (len(profiles) > 1 or bool(each.cut_short)) + each.metrics.verdict)
