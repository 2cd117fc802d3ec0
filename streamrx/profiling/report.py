"""The pictures that compare profiles, and one HTML page of it all, which needs no script or other file."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import starmap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from streamrx.drawing.style import Plot
from streamrx.drawing.template import page, picture, table
from streamrx.profiling.runs import Profile
from streamrx.profiling.terminal import comparison
from streamrx.timing.metrics import frame_latencies_ms
from streamrx.timing.plots import modelled_timing, utilisation, wall_timing
from streamrx.timing.tables import hardware_tables, wall_tables


def render_report(profiles: Sequence[Profile], about: str) -> str:
    """`about` says what was decoded, and with which receiver."""
    return page("streamrx profile", about, _body(profiles))


def _body(profiles: Sequence[Profile]) -> Iterator[str]:
    if hardware := profiles[0].hardware:  # It is the same for every placement and load.
        yield f'<h2>Modelled hardware</h2><p class="verdict">{escape(hardware.verdict)}</p>'
        if slowest := profiles[0].slowest_modelled:
            yield picture("The slowest frame", modelled_timing(slowest))
        yield from starmap(table, hardware_tables(hardware))
        yield "<h2>Wall time</h2>"
    yield table(*comparison(profiles))
    yield picture("Latency against throughput", latency_against_throughput(profiles))
    yield picture("Latency distribution", latency_distribution(profiles))
    for number, profile in enumerate(profiles):
        yield f"<details{' open' * (number == 0)}><summary>{escape(profile.title)}</summary>"
        yield f'<p class="verdict">{escape(profile.metrics.verdict)}</p>'
        yield picture("Symbol by stage", wall_timing(profile.trace, profile.began_ns, profile.placement))
        yield picture("Utilisation", utilisation(profile.metrics))
        yield from starmap(table, wall_tables(profile.metrics))
        yield "</details>"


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
