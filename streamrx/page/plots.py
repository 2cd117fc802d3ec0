"""The picture of one transmitter."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamrx.drawing.style import Plot
from streamrx.page.transmitters import Constellation, Transmitter

_COLOURS = "#1f6fb2", "#8250df"
"""Of the commonest rates. One more constellation is of failed frames."""
_SOUND, _FAILED = "#1a9850", "#d7301f"
_LEAST_SPAN_DB = 12


def draw_transmitter(
    sender: Transmitter, constellations: list[Constellation], seconds: tuple[float, float], rate: float
) -> Figure:
    """`seconds` are the page's first and last."""
    drawn = [
        *zip((each for each in constellations if each.is_sound), _COLOURS, strict=False),
        *zip((each for each in constellations if not each.is_sound), [_FAILED], strict=False),
    ]
    figure = Plot(figsize=(12.4, 2.9), layout="constrained")
    widths = [1] * len(drawn) + [(5.4 - len(drawn)) / 2] * 2
    *squares, by_tone, by_time = figure.subplots(1, len(widths), width_ratios=widths)
    for axes, (each, colour) in zip(squares, drawn, strict=True):
        _draw_points(axes, each, colour)
        hertz, evm_db = each.evm_by_frequency()
        by_tone.plot(hertz / 1e6, evm_db, ".", color=colour, markersize=5 if len(evm_db) < 200 else 2)
    rows = sender.figures.rows
    scale, unit = (1, "s") if seconds[1] >= 1 else (1e3, "ms")
    for group, style in enumerate([{"c": _SOUND, "label": "ok"}, {"c": _FAILED, "label": "failed"}]):
        if len(own := rows[rows["group"] == group]):
            by_time.scatter(scale * own["start"] / rate, own["evm_db"], 14, marker="ox"[group], **style)
    by_time.update_datalim([(scale * each, 0) for each in seconds], updatey=False)
    by_time.autoscale_view()
    by_time.set(xlabel=f"time ({unit})")
    by_time.ticklabel_format(axis="x", useOffset=False)
    by_time.locator_params(axis="x", nbins=5)
    by_time.legend(fontsize=8)
    by_tone.set(xlabel="from the channel's centre (MHz)")
    for axes, title in ((by_tone, "EVM by tone (dB)"), (by_time, "EVM by frame (dB)")):
        low, high = axes.get_ylim()
        room = max(_LEAST_SPAN_DB - (high - low), 0) / 2  # Or a steady sender would look erratic.
        axes.set_ylim(low - room, high + room)
        axes.set_title(title, fontsize=10)
        axes.grid(alpha=0.3)
    for axes in figure.axes:
        axes.tick_params(labelsize=8)
        axes.xaxis.label.set_fontsize(9)
    return figure


def _draw_points(axes: Axes, constellation: Constellation, colour: str) -> None:
    points = constellation.points
    size, alpha = (1.6, 0.5) if len(points) > 1500 else (3, 0.7)
    axes.plot(points.real, points.imag, ".", color=colour, markersize=size, alpha=alpha, markeredgewidth=0)
    axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), xticks=(-1, 0, 1), yticks=(-1, 0, 1), aspect="equal")
    limit = "" if constellation.evm_limit_db is None else f", limit {constellation.evm_limit_db:g}"
    axes.set_xlabel(f"EVM {constellation.evm_db:.1f} dB{limit}")
    axes.set_title(constellation.name + ", failed" * (not constellation.is_sound), fontsize=10)
