"""The SNR that each design needs, against its latency."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from streamrx.drawing.style import as_text, colour_and_marker, legend_below, new_figure
from streamrx.sizing.designs import SizedDesign


def plot_designs(designs: Sequence[SizedDesign]) -> Figure:
    """Designs that differ only in their iterations are joined, and labelled with those."""
    figure, (panel,) = new_figure(width=8.5, height=4.8)
    per, deadline_us = designs[0].per, designs[0].deadline_us
    reached = [each for each in designs if not math.isnan(each.snr_db)]
    families: dict[str, list[SizedDesign]] = {}
    for design in reached:
        families.setdefault(design.label_without("iterations"), []).append(design)
    for number, (label, family) in enumerate(families.items()):
        family.sort(key=lambda each: each.point.receiver.iterations)
        colour, marker = colour_and_marker(number)
        places = [(each.latency_us, each.snr_db) for each in family]
        panel.plot(
            *zip(*places, strict=True),
            color=colour,
            linewidth=1.1,
            marker=marker,
            markersize=5,
            label=as_text(label),
        )
        for design, place in zip(family, places, strict=True):
            if not design.keeps_up:
                panel.plot(*place, marker=marker, markersize=5, color=colour, markerfacecolor="white")
            if "iterations" in design.varied:
                panel.annotate(
                    str(design.point.receiver.iterations),
                    place,
                    (6, 5),
                    textcoords="offset points",
                    fontsize=7,
                    color=colour,
                )
    unbeaten = [(each.latency_us, each.snr_db) for each in reached if each.is_unbeaten]
    if unbeaten:
        panel.plot(
            *zip(*unbeaten, strict=True),
            "o",
            markersize=11,
            fillstyle="none",
            color="black",
            label="no other beats it on both",
        )
    if not all(each.keeps_up for each in reached):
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
    times = [deadline_us, *(each.latency_us for each in reached)]
    if min(times) > 0 and max(times) > 10 * min(times):
        panel.set_xscale("log")
        panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    panel.set(
        xlabel="from the last sample to the last bit (µs)",
        ylabel=f"SNR for {100 * per:g} % packet errors (dB)",
    )
    legend_below(figure)
    return figure
