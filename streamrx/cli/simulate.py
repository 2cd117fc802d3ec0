"""`streamrx simulate`."""

import json
import os
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streamrx.cli.console import compilation_bar, progress_bar, tell
from streamrx.cli.options import count_or_word
from streamrx.errors import InputError
from streamrx.config.receiver import DECODERS, DEMAPPERS, ESTIMATORS, SIMULATED_ESTIMATORS

if TYPE_CHECKING:
    from streamrx.simulation.point import Point

_NUMBER_LISTS = ("mcs", "snr", "threshold", "iterations", "lag", "llr_bits")
_NAME_LISTS = ("estimator", "demapper", "decoder")
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def _option(metavar: str, text: str, default: object = None, *names: str) -> Any:
    """Defaults stand in the help only, so that --replay can tell which flags were given."""
    return Option(*names, metavar=metavar, help=text if default is None else f"{text}  [default: {default}]")


def _algorithms(default: str, *names: str) -> Any:
    return _option("LIST", f"{', '.join(names)}, or your own as module:Class.", default)


Workers = Annotated[int | None, _option("N", "Local processes.", "one a core")]
Scheduler = Annotated[str | None, _option("ADDRESS", "Run on this Dask cluster.")]


def simulate(
    mcs: Annotated[str | None, _option("LIST", "0 to 31.", 11)] = None,
    snr: Annotated[str | None, _option("LIST", "In dB, per receive antenna.", "12:18:1")] = None,
    bytes: Annotated[int | None, _option("N", "The length of a packet.", 1000)] = None,
    rx: Annotated[int | None, _option("N", "Receive antennas.", "one a stream")] = None,
    channel: Annotated[
        str | None,
        _option("NAME", "awgn, exponential, exponential:NS, tgn-b, tgn-d or tgn-e.", "exponential"),
    ] = None,
    doppler_hz: Annotated[float | None, _option("HZ", "The largest Doppler shift.", 0, "--doppler")] = None,
    random_phases: Annotated[bool, Option("--random-phases", help="Give tones unrelated phases.")] = False,
    iq: Annotated[bool, Option("--iq", help="Send samples through the real front end.")] = False,
    cfo: Annotated[float | None, _option("HZ", "Carrier offset, with --iq.", 0)] = None,
    clock_ppm: Annotated[float | None, _option("PPM", "Clock offset, with --iq.", 0)] = None,
    seed: Annotated[int | None, _option("N", "Each packet follows from this and its index.", 0)] = None,
    estimator: Annotated[str | None, _algorithms("punctured", *ESTIMATORS, *SIMULATED_ESTIMATORS)] = None,
    threshold: Annotated[
        str | None, _option("LIST", "The paper's c; inf for no puncturing.", "2.5 up to two streams, else 2")
    ] = None,
    iterations: Annotated[str | None, _option("LIST", "Demapper and decoder pairs.", 7)] = None,
    demapper: Annotated[str | None, _algorithms("auto", "auto", *DEMAPPERS)] = None,
    decoder: Annotated[str | None, _algorithms("max-log", *DECODERS)] = None,
    lag: Annotated[str | None, _option("LIST", "How many ticks old a demapper's estimate is.", 1)] = None,
    llr_bits: Annotated[
        str | None, _option("LIST", "LLR word length, 2 to 16; none is float32.", "none")
    ] = None,
    assumed_doppler_hz: Annotated[
        float | None, _option("HZ", "What the estimator allows for.", "--doppler", "--assumed-doppler")
    ] = None,
    schedule: Annotated[
        str | None,
        _option("NAME", "pipelined, whole-packet, or auto: whole-packet for song and em-dd.", "auto"),
    ] = None,
    packets: Annotated[int | None, _option("MAX", "The most packets a point.", 10_000)] = None,
    errors: Annotated[
        int | None,
        _option("STOP", "End a point at this many errors; 0 never.", "100, unless --packets is given"),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    lanes: Annotated[str, _option("N", "auto, or the packets decoded side by side.")] = "auto",
    out: Annotated[Path | None, _option("FILE", "Keep the counts here, and resume from them.")] = None,
    plot: Annotated[Path | None, _option("FILE", "Draw PER, BER and MSE: .png, .pdf or .svg.")] = None,
    save_failed: Annotated[
        Path | None, _option("FOLDER", "Save each point's first 10 failed packets.")
    ] = None,
    replay: Annotated[
        Path | None, _option("FILE", "Run one saved packet alone; receiver flags apply.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON line a point.")] = False,
) -> None:
    """Measure packet and bit error rates, and the channel estimate's error.

    A LIST is swept: 12,14,17 or FIRST:LAST:STEP. Results do not depend on workers, lanes or interruptions.
    """
    given = dict(locals())
    from streamrx.simulation.api import rates_of, stop_of
    from streamrx.simulation.failures import save_failures
    from streamrx.simulation.grid import points_of

    grid = _grid(given)
    if replay:
        if any(each is not None for each in (packets, errors, scheduler, out, plot, save_failed)):
            raise InputError("--replay runs one packet: it takes only the receiver's flags and --json")
        _replay(replay, grid, as_json)
        return
    points, stop = points_of(grid), stop_of(packets, errors)
    _check_outputs(out, plot, save_failed)
    lane_count = None if lanes == "auto" else count_or_word(lanes)
    table, rates, saved = _Table(points), [], 0
    with (
        compilation_bar() as on_compile,
        progress_bar("Simulating") as progress,
        closing(rates_of(points, stop, workers, scheduler, lane_count, out, progress, on_compile)) as results,
    ):
        for rate in results:
            print(json.dumps(rate.to_json()) if as_json else table.lines(rate.to_json()), flush=True)
            rates.append(rate)
            saved += len(save_failures(rate, save_failed)) if save_failed else 0
    if plot:
        from streamrx.simulation.plots import plot_sweep

        plot_sweep(rates, plot)
    if save_failed:
        tell(f"Saved {saved} failed packets in {save_failed}. Run one again with --replay FILE.")


def _grid(given: dict[str, Any]) -> dict[str, Any]:
    from streamrx.simulation.grid import Grid, parse_numbers

    grid = {}
    for name in Grid.__annotations__:
        value = given[name]
        if value is None or value is False:
            continue
        if name in _NUMBER_LISTS:
            value = parse_numbers(f"--{name.replace('_', '-')}", value)
        elif name in _NAME_LISTS:
            value = [each.strip() for each in value.split(",")]
        grid[name] = value
    return grid


def _check_outputs(out: Path | None, plot: Path | None, folder: Path | None) -> None:
    """Now, and not after hours of work."""
    if plot:
        if plot.suffix.lower() not in _PLOT_FORMATS:
            raise InputError(f"--plot writes {', '.join(_PLOT_FORMATS)}: rename {plot}")
        if out and out.resolve() == plot.resolve():
            raise InputError(f"--plot and --out both name {out}: give each a file of its own")
        if plot.is_dir() or not os.access(plot if plot.exists() else plot.parent, os.W_OK):
            raise InputError(f"cannot write {plot}: choose another --plot, in a folder that exists")
    if folder:
        make_folder(folder, "--save-failed")


def make_folder(folder: Path, flag: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder}: {error.strerror}. Choose another {flag}."
        ) from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {folder}: choose another {flag}")


def _replay(path: Path, changes: dict[str, Any], as_json: bool) -> None:
    from streamrx.simulation.failures import load_packet, replay

    for line in replay(load_packet(path), changes):
        if as_json:
            print(json.dumps(line))
            continue
        outcome = "missed by the front end" if line["missed"] else f"{line['bit_errors']} bits wrong"
        varied = "".join(f", {key} {line[key]}" for key in changes if key in line and key != "estimator")
        print(f"packet {line['packet']}, {line['estimator']}{varied}: {'ok' if line['ok'] else outcome}")
        if by_stage := line["coded_bit_errors"]:
            print("  coded bits wrong after each demapper:", *by_stage[::2])
            print("  coded bits wrong after each decoder: ", *by_stage[1::2])


class _Table:
    """Rows come one by one, so the columns are sized from the settings."""

    def __init__(self, points: list["Point"]) -> None:
        settings = [point.settings() for point in points]
        self._widths = {}
        for key in ("mcs", *_NAME_LISTS, *_NUMBER_LISTS[2:], "snr_db"):
            texts = {_cell(each[key]) for each in settings}
            if (
                key in ("mcs", "estimator", "snr_db")
                or len(texts - {"-"} if key == "threshold" else texts) > 1
            ):
                self._widths[key] = max(map(len, (key, *texts)))
        self._widths |= {"packets": 8, "errors": 6, "per": 8, "ci95": 20, "ber": 8, "mse": 8}
        if "llr_bits" in self._widths:
            self._widths |= {"llr_bytes": 9, "link_bytes": 10}
        self._heading = self._row({key: key for key in self._widths}) + "\n"

    def lines(self, point: dict[str, Any]) -> str:
        rates = {key: f"{point[key]:.3g}" for key in ("per", "ber", "mse") if point[key] is not None}
        heading, self._heading = self._heading, ""
        return heading + self._row(point | rates | {"ci95": "{:.3g} to {:.3g}".format(*point["ci95"])})

    def _row(self, values: dict[str, Any]) -> str:
        return "  ".join(_cell(values[key]).rjust(width) for key, width in self._widths.items())


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
