"""Error-rate plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamrx.config.sweep import AXES
from streamrx.files.kinds import PLOTTER
from streamrx.files.writing import drafting
from streamrx.simulation.rates import ErrorRate
from streamrx.simulation.table import varied_in

_AXES = {axis.key: axis.option.axis for axis in reversed(AXES) if axis.name != "estimator"}
"""By key, the innermost first. The estimator always names a curve."""
_MARKERS = "osD^vP*X"


def new_figure(columns: int = 1, width: float = 6.4, height: float = 4.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    for panel in panels:
        panel.grid(which="both", alpha=0.25, linewidth=0.6)
    return figure, panels


def draw_per(panel: Axes, places: Sequence[float], rates: Sequence[ErrorRate], **style: Any) -> None:
    """A curve with 95 % bars. A point with no error shows as a triangle at its upper bound."""
    x, per = np.array(places, float), np.array([rate.per or np.nan for rate in rates])
    low, high = np.array([rate.ci95 for rate in rates]).T
    usual: dict[str, Any] = {"marker": "o", "markersize": 4, "linewidth": 1.3, "elinewidth": 0.6}
    line = panel.errorbar(x, per, [per - low, high - per], **usual | style).lines[0]
    panel.plot(x[np.isnan(per)], high[np.isnan(per)], "v", color=line.get_color(), fillstyle="none")
    panel.set(yscale="log", ylabel="packet error rate")


def plot_sweep(rates: Sequence[ErrorRate], path: Path) -> None:
    """PER, BER and MSE against SNR, or against whatever was swept if the SNR was not."""
    rows = [rate.to_json() for rate in rates]
    swept = [key for key in _AXES if len({row[key] for row in rows}) > 1]
    across = swept[0] if swept else "snr_db"
    values = list(dict.fromkeys(row[across] for row in rows))
    is_numeric = all(isinstance(value, int | float) for value in values)
    curves: dict[str, list[tuple[float, ErrorRate]]] = {}
    for row, varied, rate in zip(rows, varied_in(rows), rates, strict=True):
        named = {key: value for key, value in varied.items() if key not in ("estimator", across)}
        label = ", ".join(
            [row["estimator"], *(f"{key} {named[key]}" for key in reversed(named) if named[key] is not None)]
        )
        curves.setdefault(label, []).append((row[across] if is_numeric else values.index(row[across]), rate))

    has_mse = any(rate.mse for rate in rates)
    figure, panels = new_figure(2 + has_mse, width=4.6 * (2 + has_mse))
    for number, (label, curve) in enumerate(curves.items()):
        places, ordered = zip(*sorted(curve, key=lambda each: each[0]), strict=True)
        style: dict[str, Any] = {
            "color": f"C{number % 10}",
            "marker": _MARKERS[number // 10 % 8],
            "markersize": 4,
        }
        draw_per(panels[0], places, ordered, label=label.replace("$", r"\$"), **style)
        for panel, name in zip(panels[1:], ("ber", "mse"), strict=False):
            panel.plot(places, [getattr(rate, name) or np.nan for rate in ordered], **style)
    for panel, name in zip(panels[1:], ("bit error rate", "channel MSE over link power"), strict=False):
        panel.set(
            ylabel=name, yscale="log" if any(rate.errors for rate in rates) or "MSE" in name else "linear"
        )
    for panel in panels:
        panel.set_xlabel(_AXES[across])
        if not is_numeric:
            panel.set_xticks(range(len(values)), ["none" if each is None else str(each) for each in values])
    panels[0].legend(fontsize="small")
    first = rows[0]
    usual = {"phy": "ht", "bandwidth_mhz": 20, "streams": None, "coding": "bcc", "stbc": 0}
    unusual = (f"{key} {first[key]}, " for key in usual if key not in swept and first[key] != usual[key])
    mcs = "" if "mcs" in swept else f"MCS {first['mcs']}, "
    figure.suptitle(f"{mcs}{''.join(unusual)}{first['bytes']} bytes, {first['channel']}")
    save_plot(figure, path)


def save_plot(figure: Figure, path: Path) -> None:
    """Signed, so that a later run can tell it from the user's own figures."""
    with drafting(path) as draft:
        figure.savefig(draft, metadata={"Software" if path.suffix.lower() == ".png" else "Creator": PLOTTER})
