"""The pictures that compare profiles, and one HTML page of it all, which needs no script or other file."""

import base64
import io
from collections.abc import Iterator, Sequence
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from streamrx.drawing.style import Plot
from streamrx.profiling.runs import Profile
from streamrx.profiling.terminal import comparison
from streamrx.timing.metrics import frame_latencies_ms
from streamrx.timing.plots import modelled_timing, utilisation, wall_timing
from streamrx.timing.tables import Table, hardware_tables, wall_tables

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 1080px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }
h1 { margin-bottom: 0; }
h3 { margin: 1.4em 0 0.4em; }
img { width: 100%; }
.about { color: #57606a; }
.verdict { border-left: 4px solid #1f6fb2; background: #f2f7fb; padding: 0.6em 0.9em; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: 0.15em 0 0.15em 1.4em; text-align: right; border-bottom: 1px solid #e4e7eb; }
th:first-child, td:first-child { padding-left: 0; }
.text { text-align: left; }
summary { font-size: 1.25em; font-weight: 600; cursor: pointer; margin-top: 1em; }
"""


def render_report(profiles: Sequence[Profile], about: str) -> str:
    """`about` says what was decoded, and with which receiver."""
    return "\n".join(_page(profiles, about))


def _page(profiles: Sequence[Profile], about: str) -> Iterator[str]:
    yield '<!doctype html><html lang="en"><meta charset="utf-8"><title>streamrx profile</title>'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<style>{_STYLE}</style><h1>streamrx profile</h1><p class="about">{escape(about)}</p>'
    if hardware := profiles[0].hardware:  # It is the same for every placement and load.
        yield f'<h2>Modelled hardware</h2><p class="verdict">{escape(hardware.verdict)}</p>'
        if slowest := profiles[0].slowest_modelled:
            yield _picture("The slowest frame", modelled_timing(slowest))
        yield from map(_table, hardware_tables(hardware))
        yield "<h2>Wall time</h2>"
    yield _table(comparison(profiles))
    yield _picture("Latency against throughput", latency_against_throughput(profiles))
    yield _picture("Latency distribution", latency_distribution(profiles))
    for number, profile in enumerate(profiles):
        yield f"<details{' open' * (number == 0)}><summary>{escape(profile.title)}</summary>"
        yield f'<p class="verdict">{escape(profile.metrics.verdict)}</p>'
        yield _picture("Symbol by stage", wall_timing(profile.trace, profile.began_ns, profile.placement))
        yield _picture("Utilisation", utilisation(profile.metrics))
        yield from map(_table, wall_tables(profile.metrics))
        yield "</details>"
    yield "</html>"


def _table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        kinds = ("text" if place < table.text_columns else "number" for place in range(len(cells)))
        marked = (f'<{tag} class="{k}">{escape(cell)}</{tag}>' for k, cell in zip(kinds, cells, strict=True))
        return f"<tr>{''.join(marked)}</tr>"

    body = "\n".join([row("th", table.heads), *(row("td", cells) for cells in table.rows)])
    return f'<h3>{escape(table.title)}</h3><div class="table"><table>{body}</table></div>'


def _picture(title: str, figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<h3>{escape(title)}</h3><img alt="{escape(title)}" src="data:image/png;base64,{data}">'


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
