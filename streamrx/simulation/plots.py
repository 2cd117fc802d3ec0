"""Error-rate plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from streamrx.config.options import Declared
from streamrx.config.sweep import AXES, takes_names
from streamrx.drawing.style import as_text, colour_and_marker, legend_below, new_figure, slant_crowded_ticks
from streamrx.errors import InputError
from streamrx.simulation.gaps import Gap
from streamrx.simulation.rates import ErrorRate
from streamrx.simulation.table import in_words, varied_settings

_USUAL = {
    "phy": "ht",
    "bandwidth_mhz": 20,
    "streams": None,
    "coding": "bcc",
    "stbc": 0,
    "doppler_hz": 0,
    "rescue": False,
    "gi": "long",
    "ampdu": None,
}
"""A title leaves these out."""
_DASHES, _SHAPES = ("-", "--", "-.", ":", (0, (5, 1.5, 1, 1.5, 1, 1.5))), "os^Dx*+"


def draw_per(panel: Axes, places: Sequence[float], rates: Sequence[ErrorRate], **style: Any) -> None:
    """A curve with 95 % bars. A point with no error shows as a triangle at its upper bound."""
    x, per = np.array(places, float), np.array([rate.per or np.nan for rate in rates])
    low, high = np.array([rate.ci95 for rate in rates]).T
    usual: dict[str, Any] = {"marker": "o", "markersize": 4, "linewidth": 1.3, "elinewidth": 0.6}
    line = panel.errorbar(x, per, [per - low, high - per], **usual | style).lines[0]
    panel.plot(x[np.isnan(per)], high[np.isnan(per)], "v", color=line.get_color(), fillstyle="none")
    panel.set(yscale="log", ylabel="packet error rate")


def plot_sweep(rates: Sequence[ErrorRate], across: str | None = None) -> Figure:
    """PER, BER and MSE. `across` is the name, key or flag of an axis."""
    if not rates:
        raise InputError("there are no results to draw")
    varied = varied_settings([rate.point for rate in rates])
    axis = _axis_named(across) if across else _likeliest_axis(varied[0])
    along = [rate.settings[axis.key] for rate in rates]
    values = list(dict.fromkeys(along))
    is_numeric = all(type(value) in (int, float) for value in values)
    curves: dict[str, list[tuple[float, ErrorRate]]] = {}
    for value, own, rate in zip(along, varied, rates, strict=True):
        named = {"estimator": rate.estimator} | dict(reversed(own.items()))
        label = in_words({key: its for key, its in named.items() if key != axis.key})
        curves.setdefault(label, []).append((value if is_numeric else values.index(value), rate))

    names = {"ber": "bit error rate"} | (
        {"mse": "channel MSE over link power"} if any(r.mse for r in rates) else {}
    )
    figure, panels = new_figure(1 + len(names), width=4.6 * (1 + len(names)))
    for number, (label, curve) in enumerate(curves.items()):
        places, ordered = zip(*sorted(curve, key=lambda each: each[0]), strict=True)
        colour, marker = colour_and_marker(number)
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4}
        draw_per(panels[0], places, ordered, label=as_text(label), **style)
        for panel, name in zip(panels[1:], names, strict=True):
            panel.plot(places, [getattr(rate, name) or np.nan for rate in ordered], **style)
    for panel, (name, title) in zip(panels[1:], names.items(), strict=True):
        panel.set_ylabel(title)
        _scale_for(panel, [value for rate in rates if (value := getattr(rate, name))])
        panel.sharex(panels[0])
    for panel in panels:
        panel.set_xlabel(axis.option.axis)
    if not is_numeric:
        panels[0].set_xticks(
            range(len(values)), [as_text("none" if each is None else each) for each in values]
        )
    elif all(float(value).is_integer() for value in values):
        panels[0].xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    figure.suptitle(as_text(_title(rates[0].settings, {axis.key, *varied[0]})), wrap=True)
    legend_below(figure)
    slant_crowded_ticks(figure)
    return figure


def plot_for_a_paper(gaps: Sequence[Gap]) -> Figure:
    """PER alone, in black, at the width of a column. Dashes and markers tell the curves apart."""
    figure, (panel,) = new_figure(width=3.5, height=2.7, dpi=300)
    for number, each in enumerate(gaps):
        style = {"linestyle": _DASHES[number % len(_DASHES)], "marker": _SHAPES[number % len(_SHAPES)]}
        draw_per(
            panel,
            [rate.snr_db for rate in each.rates],
            each.rates,
            label=as_text(each.label),
            color="black",
            markerfacecolor="white",
            markeredgewidth=0.7,
            linewidth=0.9,
            elinewidth=0.4,
            **style,
        )
    if not all(rate.errors for each in gaps for rate in each.rates):
        panel.plot([], [], "v", color="black", fillstyle="none", label="no errors: upper bound")
    panel.axhline(gaps[0].per, color="0.5", linewidth=0.6, zorder=1)
    panel.set_xlabel("SNR (dB)", fontsize=9)
    panel.set_ylabel("Packet error rate", fontsize=9)
    panel.tick_params(which="both", direction="in", labelsize=8)
    legend_below(figure, handlelength=3.5, fontsize=8)
    return figure


def _scale_for(panel: Axes, values: list[float]) -> None:
    """Logarithmic, and never so narrow that rounding looks like a result."""
    if not values:
        panel.set_yticks([])
        panel.text(0.5, 0.5, "no errors", horizontalalignment="center", transform=panel.transAxes)
        return
    panel.set_yscale("log")
    if max(values) < 2 * min(values):
        panel.set_ylim(min(values) / 1.5, max(values) * 1.5)


def _axis_named(name: str) -> Declared:
    for axis in AXES:
        if name in (axis.name, axis.key, axis.flag.removeprefix("--")):
            return axis
    raise InputError(f"cannot plot across {name!r:.40}: choose {', '.join(axis.name for axis in AXES)}")


def _likeliest_axis(varied: dict[str, Any]) -> Declared:
    """The innermost that varies, and a number before a name. The estimator names the curves."""
    swept = [axis for axis in reversed(AXES) if axis.key in varied and axis.name != "estimator"]
    return min(swept, key=lambda axis: takes_names(axis) or axis.type is bool, default=AXES[-1])


def _title(settings: dict[str, Any], varied: set[str]) -> str:
    """What all the points share."""
    always = {"mcs": "MCS {}", "bytes": "{} bytes", "snr_db": "{:g} dB", "channel": "{}"}
    unusual = {
        key: settings[key] for key, usual in _USUAL.items() if key not in varied and settings[key] != usual
    }
    return ", ".join(
        [
            *(form.format(settings[key]) for key, form in always.items() if key not in varied),
            *filter(None, [in_words(unusual)]),
        ]
    )
