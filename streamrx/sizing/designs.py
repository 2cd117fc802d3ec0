"""Each design's latency, the SNR at which it reaches a packet error rate, and the picture of the two."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from streamrx.files.records import Record, record_of
from streamrx.reproduction.bench import Bench
from streamrx.reproduction.claims import Measured
from streamrx.reproduction.curves import crossing
from streamrx.simulation.point import Point
from streamrx.simulation.receiving import modelled_run_of
from streamrx.simulation.table import varied_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED = ("estimator", "coding", "phy", "timing", "channel")


@dataclass(frozen=True, repr=False)
class SizedDesign:
    """One design, and what it needs."""

    point: Point
    varied: dict[str, Any]
    """The settings in which the sweep's designs differ."""
    snr: Measured
    latency_us: float
    keeps_up: bool
    limit: str
    """What sets its pace."""
    per: float
    deadline_us: float
    is_unbeaten: bool = False
    """Whether no other design needs less of one, SNR or time, and no more of the other."""

    @property
    def snr_db(self) -> float:
        """What it needs for its packet error rate; NaN if it does not get there."""
        return self.snr.value

    @property
    def meets_deadline(self) -> bool:
        return self.latency_us <= self.deadline_us

    def label_without(self, *keys: str) -> str:
        """Its varied settings in words. A name stands for itself, and a number needs its key."""
        varied = {key: value for key, value in self.varied.items() if key not in keys}
        words = (value if key in _NAMED else f"{key} {value}" for key, value in varied.items())
        return ", ".join(words) or self.point.receiver.estimator

    def to_json(self) -> dict[str, Any]:
        """The line that `streamrx design --json` prints."""
        value, low, high = self.snr
        is_reached = not math.isnan(value)
        return self.point.settings() | {
            "snr_db": round(value, 3) if is_reached else None,
            "snr_ci95": [round(low, 3), round(high, 3)] if is_reached else None,
            "latency_us": self.latency_us,
            "keeps_up": self.keeps_up,
            "limit": self.limit,
            "meets_deadline": self.meets_deadline,
            "unbeaten": self.is_unbeaten,
        }

    def to_record(self) -> Record:
        """A row of `streamrx design --csv`."""
        line = self.to_json()
        first = {key: line[key] for key in ("mcs", "snr_db", "estimator", "snr_ci95", "latency_us")}
        return record_of(first | line, snr_ci95="snr")

    def __repr__(self) -> str:
        faults = ", late" * (not self.meets_deadline) + ", too slow" * (not self.keeps_up)
        return f"<SizedDesign {self.label_without()}: {self.snr_db:.2f} dB, {self.latency_us:.4g} us{faults}>"


def size_designs(points: Sequence[Point], bench: Bench, per: float, deadline_us: float) -> list[SizedDesign]:
    """Every point needs a model of hardware. Its SNR is ignored."""
    runs = list(map(modelled_run_of, points))
    searches = list(map(_search_for, points))
    names = {search: str(number) for number, search in enumerate(dict.fromkeys(searches))}
    curves = bench.curves({name: search for search, name in names.items()}, per)
    designs = []
    for point, varied, run, search in zip(points, varied_settings(points), runs, searches, strict=True):
        snr, limit = crossing(curves[names[search]], per), run.limit
        designs.append(
            SizedDesign(point, varied, snr, run.latency_us or 0, run.keeps_up, limit, per, deadline_us)
        )
    return [replace(each, is_unbeaten=_is_unbeaten(each, designs)) for each in designs]


def _search_for(point: Point) -> Point:
    """Where the search for its SNR begins: at Shannon's limit, since errors come soon there and cost little.

    In lockstep, the hardware changes no bit, so designs that differ only in it share one search.
    """
    format, receiver = point.scenario.format, point.receiver
    limit_db = 10 * math.log10(2 ** float(format.bits_per_point * format.code_rate) - 1)
    receiver = receiver if receiver.timing == "free" else replace(receiver, hardware=(), units=(), fifo=())
    return replace(point, scenario=replace(point.scenario, snr=float(round(limit_db))), receiver=receiver)


def _is_unbeaten(design: SizedDesign, designs: Sequence[SizedDesign]) -> bool:
    own = design.snr_db, design.latency_us
    others = ((each.snr_db, each.latency_us) for each in designs)
    is_beaten = any(other != own and other[0] <= own[0] and other[1] <= own[1] for other in others)
    return not (is_beaten or math.isnan(own[0]))


def plot_designs(designs: Sequence[SizedDesign]) -> "Figure":
    """Designs that differ only in their iterations are joined, and labelled with those."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    from streamrx.drawing.style import as_text, colour_and_marker, legend_below, new_figure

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
