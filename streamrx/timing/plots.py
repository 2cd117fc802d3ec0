"""Pictures of a trace: which symbol each stage holds when, on either clock, and how busy each actor was."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from streamrx.stages.numbering import SINK, all_actors
from streamrx.stages.turbo.links import Array
from streamrx.timing.metrics import Metrics
from streamrx.timing.recorder import ABSENT
from streamrx.timing.traces import Rows
from streamrx.timing.wall import WallTrace
from streamrx.wiring.placement import role_of

if TYPE_CHECKING:
    from streamrx.stages.chip.runs import ModelledRun

TITLE = "The OFDM symbol at each stage, and the estimator's $N_f$"
_MOST_TICKS = 56
"""Of a longer batch on the wall's clock, only the start is drawn."""
_MOST_SYMBOLS = 40
"""Of a longer frame on the modelled clock, only the end is drawn."""
_NARROWEST_LABELLED = 1 / 75
"""Of the picture's width, from one bar to the next."""
_SYMBOL_COLOURS = [*map(colormaps["Set3"], range(8))]
_TIME_COLOURS = {"compute": "#1f6fb2", "codec": "#f0a030", "queue": "#c9463d", "waiting": "#e4e4e4"}
_LATENCY_COLOUR = "#1f6fb2"


def wall_timing(trace: WallTrace, since: int, placement: str) -> Figure:
    """The middle batch of a run: which symbol each stage had in each tick, and when that really was."""
    works = trace.works[trace.works["start"] >= since]
    finished = works["batch"][works["actor"] == trace.actors.index(SINK)]
    roles = all_actors(trace.iterations)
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
    _draw_works(by_tick, works, works["tick"] - 0.46, np.full(len(works), 0.92), labelled_from=0)
    by_tick.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_tick.set_xlabel("tick")
    by_tick.set_title(TITLE, loc="left", fontsize=10)
    starts_ms = (works["start"] - works["start"][0]) / 1e6
    _draw_works(by_time, works, starts_ms, (works["end"] - works["start"]) / 1e6)
    for symbol in np.unique(works["symbol"][works["symbol"] != ABSENT]):
        own = works["symbol"] == symbol
        by_time.plot(starts_ms[own], works["actor"][own], color=_colour_of(symbol), linewidth=1.2, zorder=0)
    by_time.set_xlabel("measured time (ms)")
    lanes = len(trace.batches[batch])
    title = f"The same work as it ran, with a line for each symbol ({placement}, lanes: {lanes})"
    by_time.set_title(title, loc="left", fontsize=10)
    return figure


def modelled_timing(run: "ModelledRun", title: str = TITLE) -> Figure:
    """One frame, below its symbols on the air. Actors that cost nothing are left out."""
    from streamrx.timing.modelled import trace_of

    machine, trace = run.machine, trace_of(run)
    shown = np.unique(trace.works["actor"][trace.works["end"] > trace.works["start"]])
    works = trace.works[np.isin(trace.works["actor"], shown)]
    works["actor"] = shown.searchsorted(works["actor"])
    first = int(machine.symbol_ends[-_MOST_SYMBOLS:][0]) - 2 * machine.period
    stop = int(works["end"].max()) + machine.period
    works = works[works["end"] > first]

    figure = Figure(figsize=(11, 1.3 + 0.24 * len(shown)), layout="constrained")
    axes = figure.subplots()
    narrowest_us = _NARROWEST_LABELLED * (stop - first) / 1e6
    _draw_works(axes, works, works["start"] / 1e6, (works["end"] - works["start"]) / 1e6, narrowest_us)
    latency = machine.last_sample / 1e6, (run.rescued or run.decided) / 1e6
    axes.axvspan(*latency, color=_LATENCY_COLOUR, alpha=0.08, linewidth=0, zorder=0)
    for time in latency:
        axes.axvline(time, color=_LATENCY_COLOUR, linewidth=0.8)
    axes.set_yticks(range(len(shown)), [trace.actors[actor] for actor in shown], fontsize=8)
    axes.set(xlim=(first / 1e6, stop / 1e6), ylim=(len(shown) - 0.4, -0.6))
    axes.set_xlabel("modelled time from the frame's first sample (µs)")
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_title(
        f"last sample to last bit: {run.latency_us:.4g} µs", loc="right", fontsize=10, color=_LATENCY_COLOUR
    )
    return figure


def _draw_works(
    axes: Axes, works: Rows, lefts: Array, widths: Array, labelled_from: float | None = None
) -> None:
    """A row of bars for each actor. If they are `labelled_from` apart, each bears its symbol or its N_f."""
    labels = np.where(works["symbol"] == ABSENT, works["feedback"], works["symbol"])
    for row in np.unique(works["actor"]):
        own = np.flatnonzero(works["actor"] == row)
        spans, colours = (
            np.column_stack([lefts[own], widths[own]]),
            list(map(_colour_of, works["symbol"][own])),
        )
        axes.broken_barh(
            spans.tolist(), (row - 0.44, 0.88), facecolors=colours, edgecolor="0.35", linewidth=0.25
        )
        if labelled_from is not None and np.all(np.diff(lefts[own]) >= labelled_from):
            for n in own[labels[own] != ABSENT]:
                middle = lefts[n] + widths[n] / 2
                axes.text(
                    middle, row, str(labels[n]), ha="center", va="center_baseline", fontsize=6.5, clip_on=True
                )
    axes.margins(x=0.005)


def _colour_of(symbol: int) -> ColorType:
    """Work that is on no one symbol is grey."""
    return "0.85" if symbol == ABSENT else _SYMBOL_COLOURS[symbol % len(_SYMBOL_COLOURS)]


def utilisation(metrics: Metrics) -> Figure:
    actors = metrics.actors
    figure = Figure(figsize=(11, 1 + 0.2 * len(actors)), layout="constrained")
    axes = figure.subplots()
    left = np.zeros(len(actors))
    for name, colour in _TIME_COLOURS.items():
        shares = np.array([getattr(each, f"{name}_ms") for each in actors]) / metrics.seconds / 10
        axes.barh([each.actor for each in actors], shares, left=left, color=colour, label=name)
        left = left + shares
    axes.set(xlim=(0, 100), ylim=(len(actors) - 0.4, -0.6), xlabel="share of the run (%)")
    axes.tick_params(axis="y", labelsize=8)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
