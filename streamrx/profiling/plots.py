"""Pictures of profiles."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from streamrx.drawing.style import Plot
from streamrx.profiling.metrics import frame_latencies_ms
from streamrx.profiling.runs import Profile
from streamrx.profiling.symbol_bars import TITLE, colour_of, draw_bars
from streamrx.stages.numbering import SINK, all_actors
from streamrx.timing.recorder import ABSENT
from streamrx.timing.trace import Rows
from streamrx.wiring.placement import role_of

_MOST_TICKS = 56
_TIME_COLOURS = {"compute": "#1f6fb2", "codec": "#f0a030", "queue": "#c9463d", "waiting": "#e4e4e4"}


def pipeline_timing(profile: Profile) -> Figure:
    """The middle batch of a run: which symbol each stage had in each tick, and when that really was."""
    trace = profile.trace
    works = trace.works[trace.works["start"] >= profile.began_ns]
    finished = works["batch"][works["actor"] == trace.actors.index(SINK)]
    roles = all_actors(trace.receiver.iterations)
    works["actor"] = np.array([roles.index(role_of(actor)) for actor in trace.actors])[works["actor"]]
    figure = Figure(figsize=(11, 1.8 + 0.38 * len(roles)), layout="constrained")
    by_tick, by_time = figure.subplots(2, sharey=True)
    by_tick.set_yticks(range(1, len(roles) - 1), roles[1:-1], fontsize=8)
    by_tick.set_ylim(len(roles) - 1.4, 0.4)
    by_time.tick_params(axis="y", labelsize=8)
    if not len(finished):
        by_tick.set_title("No frame went through the pipeline", loc="left")
        return figure
    batch = int(finished[len(finished) // 2])
    works = works[(works["batch"] == batch) & (works["actor"] > 0) & (works["actor"] < len(roles) - 1)]
    works = works[(works["tick"] >= 0) & (works["tick"] < _MOST_TICKS)]
    _draw_works(by_tick, works, works["tick"] - 0.46, np.full(len(works), 0.92))
    for work in works:
        label = work["feedback"] if work["symbol"] == ABSENT else work["symbol"]
        by_tick.text(work["tick"], work["actor"], str(label), ha="center", va="center_baseline", fontsize=6.5)
    by_tick.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_tick.set_xlabel("tick")
    by_tick.set_title(TITLE, loc="left", fontsize=10)
    _draw_works(
        by_time, works, (works["start"] - works["start"][0]) / 1e6, (works["end"] - works["start"]) / 1e6
    )
    for symbol in np.unique(works["symbol"][works["symbol"] != ABSENT]):
        path = works[works["symbol"] == symbol]
        times = (path["start"] - works["start"][0]) / 1e6
        by_time.plot(times, path["actor"], color=colour_of(symbol), linewidth=1.2, zorder=0)
    by_time.set_xlabel("measured time (ms)")
    lanes = len(trace.batches[batch])
    title = f"The same work as it ran, with a line for each symbol ({profile.placement}, lanes: {lanes})"
    by_time.set_title(title, loc="left", fontsize=10)
    return figure


def _draw_works(axes: Axes, works: Rows, lefts: NDArray[np.floating], widths: NDArray[np.floating]) -> None:
    for actor in np.unique(works["actor"]):
        own = works["actor"] == actor
        symbols = [None if n == ABSENT else n for n in works["symbol"][own]]
        spans = list(zip(lefts[own], widths[own], strict=True))
        draw_bars(axes, actor, spans, symbols)
    axes.margins(x=0.005)


def utilisation(profile: Profile) -> Figure:
    actors = profile.metrics.actors
    figure = Figure(figsize=(11, 1 + 0.2 * len(actors)), layout="constrained")
    axes = figure.subplots()
    left = np.zeros(len(actors))
    for name, colour in _TIME_COLOURS.items():
        shares = np.array([getattr(each, f"{name}_ms") for each in actors]) / profile.metrics.seconds / 10
        axes.barh([each.actor for each in actors], shares, left=left, color=colour, label=name)
        left = left + shares
    axes.set(xlim=(0, 100), ylim=(len(actors) - 0.4, -0.6), xlabel="share of the run (%)")
    axes.tick_params(axis="y", labelsize=8)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def latency_distribution(profiles: Sequence[Profile]) -> Figure:
    figure, axes = _chart("frame latency (ms)", "share of frames within it")
    placements = list(dict.fromkeys(profile.placement for profile in profiles))
    loads = list(dict.fromkeys(profile.load for profile in profiles))
    for profile in profiles:
        latencies = frame_latencies_ms(profile.trace, profile.began_ns)
        if len(latencies):
            style = ("-", "--", ":", "-.")[loads.index(profile.load) % 4]
            axes.ecdf(
                latencies, label=profile.title, color=f"C{placements.index(profile.placement)}", ls=style
            )
    return _finished(figure, axes, "x")


def latency_against_throughput(profiles: Sequence[Profile]) -> Figure:
    figure, axes = _chart("throughput (frames/s)", "frame latency (ms)")
    for number, placement in enumerate(dict.fromkeys(profile.placement for profile in profiles)):
        own = [profile.metrics for profile in profiles if profile.placement == placement]
        points = [
            (each.frames_per_s, spread.p50, spread.p99) for each in own if (spread := each.frame_latency_ms)
        ]
        if points:
            rates, medians, tails = zip(*sorted(points), strict=True)
            axes.plot(rates, medians, "o-", color=f"C{number}", label=f"{placement}, p50")
            axes.plot(rates, tails, "^:", color=f"C{number}", label=f"{placement}, p99", markersize=4)
    axes.set_xlim(0, 1.05 * max(1.0, *(profile.metrics.frames_per_s for profile in profiles)))
    return _finished(figure, axes, "y")


def _chart(across: str, up: str) -> tuple[Figure, Axes]:
    figure = Plot(figsize=(11, 4), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    return figure, axes


def _finished(figure: Figure, axes: Axes, logarithmic: str) -> Figure:
    if axes.lines:
        axes.set(**{f"{logarithmic}scale": "log"})
        axis = axes.xaxis if logarithmic == "x" else axes.yaxis
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator())
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
        figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    return figure
