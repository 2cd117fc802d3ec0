"""A frame's way through the pipeline, on the modelled clock."""

from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamrx.profiling.symbol_bars import TITLE, draw_bars
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK
from streamrx.stages.turbo.hardware import END, START, TICK, ModelledRun

_MOST_SYMBOLS = 40
"""Of a longer frame, only the end is drawn."""
_NARROWEST_LABELLED = 1 / 75
"""Of the picture's width, from one bar to the next."""

_Bar = tuple[int, int, int | None, str]
"""Its start and end, the symbol that gives it its colour, and its label."""


def modelled_timing(run: ModelledRun, title: str = TITLE) -> Figure:
    """Which symbol each stage holds when, and the estimator's N_f. Actors that cost nothing are left out."""
    machine, symbols = run.machine, run.machine.schedule.symbols
    bars: dict[str, list[_Bar]] = {
        "air": [(machine.symbol_end(n - 1), machine.symbol_end(n), n, str(n)) for n in range(symbols)]
    }
    bars |= {
        actor: _bars_of(run, actor)
        for actor, sheet in run.sheets.items()
        if (sheet[:, END] > sheet[:, START]).any()
    }
    first = machine.symbol_end(max(symbols - _MOST_SYMBOLS, 0)) - 2 * machine.period
    last_sample = machine.symbol_end(symbols - 1)
    last_bit = last_sample + round(run.latency_us * 1e6)
    stop = max(each[-1][1] for each in bars.values()) + machine.period

    figure = Figure(figsize=(11, 1.3 + 0.24 * len(bars)), layout="constrained")
    axes = figure.subplots()
    for row, each in enumerate(bars.values()):
        _draw_row(axes, row, [bar for bar in each if bar[1] > first], _NARROWEST_LABELLED * (stop - first))
    axes.axvspan(last_sample / 1e6, last_bit / 1e6, color="#1f6fb2", alpha=0.08, linewidth=0, zorder=0)
    for time in (last_sample, last_bit):
        axes.axvline(time / 1e6, color="#1f6fb2", linewidth=0.8)
    axes.set_yticks(range(len(bars)), list(bars), fontsize=8)
    axes.set(xlim=(first / 1e6, stop / 1e6), ylim=(len(bars) - 0.4, -0.6))
    axes.set_xlabel("modelled time from the frame's first sample (µs)")
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_title(
        f"last sample to last bit: {run.latency_us:.4g} µs", loc="right", fontsize=10, color="#1f6fb2"
    )
    return figure


def _bars_of(run: ModelledRun, actor: str) -> list[_Bar]:
    schedule, bars = run.machine.schedule, []
    for tick, start, end in run.sheets[actor][:, [TICK, START, END]].tolist():
        symbol = None
        if actor in schedule.names:
            symbol = schedule.symbol(schedule.names.index(actor), tick)
        elif actor == FRONT_END and tick != PREAMBLE_TICK:
            symbol = tick
        label = len(schedule.reporting(tick)) if actor == ESTIMATOR else symbol
        bars.append((start, end, symbol, "" if label is None else str(label)))
    return bars


def _draw_row(axes: Axes, row: int, bars: list[_Bar], narrowest: float) -> None:
    spans = [(start / 1e6, (end - start) / 1e6) for start, end, *_ in bars]
    draw_bars(axes, row, spans, [symbol for _, _, symbol, _ in bars])
    if all(later[0] - earlier[0] >= narrowest for earlier, later in pairwise(bars)):
        for start, end, _, label in bars:
            axes.text(
                (start + end) / 2e6, row, label, ha="center", va="center_baseline", fontsize=6.5, clip_on=True
            )
