"""The picture of designs: the SNR that each needs against its latency, or else those of its worst case."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from streamrx.drawing.style import as_text, colour_and_marker, legend_below, new_figure
from streamrx.simulation.curves import Measured
from streamrx.sizing.designs import CASE_KEYS, SizedDesign, best_of


def plot_designs(designs: Sequence[SizedDesign]) -> Figure:
    """Designs that differ only in their iterations are joined, and labelled with those."""
    figure, (panel,) = new_figure(width=8.5, height=4.8)
    per, deadline_us = designs[0].per, designs[0].deadline_us
    has_cases = len({each.case for each in designs}) > 1

    def height(design: SizedDesign) -> Measured:
        return design.worst.gap if has_cases else design.snr

    def place(design: SizedDesign) -> tuple[float, float]:
        return design.latency_us, height(design).value

    shown = [
        each for each in designs if (each.is_worst_case or not has_cases) and math.isfinite(sum(place(each)))
    ]
    families: dict[str, list[SizedDesign]] = {}
    for design in sorted(shown, key=lambda each: each.point.receiver.iterations):
        families.setdefault(design.label_without("iterations", *CASE_KEYS), []).append(design)
    for number, (label, family) in enumerate(families.items()):
        _draw_family(panel, family, list(map(height, family)), as_text(label), *colour_and_marker(number))
    best = best_of(designs)
    marks = {
        "no other beats it on both": (
            "o",
            11,
            [each for each in shown if each.is_unbeaten and not has_cases],
        ),
        "the best, or tied with it": ("s", 14, [each for each in shown if each is best or each.is_tied]),
    }
    for label, (marker, size, marked) in marks.items():
        if marked:
            places = zip(*map(place, marked), strict=True)
            panel.plot(
                *places,
                marker,
                markersize=size,
                fillstyle="none",
                color="black",
                markeredgewidth=0.7,
                label=label,
            )
    if not all(each.worst.keeps_up for each in shown):
        panel.plot(
            [],
            [],
            "o",
            markersize=5,
            color="0.4",
            markerfacecolor="white",
            label="does not keep up with the air",
        )
    panel.axvline(
        deadline_us, color="black", linestyle="--", linewidth=1, label=f"deadline, {deadline_us:g} µs"
    )
    _scale_time(panel, [deadline_us, *(each.latency_us for each in shown)])
    needed = f"SNR for {100 * per:g} % packet errors"
    panel.set(
        xlabel=f"from the last sample to the last bit{', in the worst case' * has_cases} (µs)",
        ylabel=f"{needed},\nbeyond the least, in the worst case (dB)" if has_cases else f"{needed} (dB)",
    )
    legend_below(figure)
    return figure


def _draw_family(
    panel: Axes, family: list[SizedDesign], heights: list[Measured], label: str, colour: str, marker: str
) -> None:
    times, values = [each.latency_us for each in family], [each.value for each in heights]
    reaches = [
        [max(each.value - each.low, 0) for each in heights],
        [max(each.high - each.value, 0) for each in heights],
    ]
    panel.errorbar(
        times,
        values,
        reaches,
        color=colour,
        linewidth=1.1,
        elinewidth=0.7,
        capsize=2,
        marker=marker,
        markersize=5,
        label=label,
    )
    for design, place in zip(family, zip(times, values, strict=True), strict=True):
        if not design.worst.keeps_up:
            panel.plot(*place, marker=marker, markersize=5, color=colour, markerfacecolor="white", zorder=3)
        if "iterations" in design.varied:
            iterations = str(design.point.receiver.iterations)
            panel.annotate(iterations, place, (8, 5), textcoords="offset points", fontsize=7, color=colour)


def _scale_time(panel: Axes, times: list[float]) -> None:
    if min(times) > 0 and max(times) > 10 * min(times):
        panel.set_xscale("log")
        panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
