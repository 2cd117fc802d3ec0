"""Curves as figures and as tables. Each estimator has one look, in every figure."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from streamrx.simulation.curves import Curve, crossing, gap
from streamrx.simulation.plots import draw_per

_LOOKS = {
    "perfect": ("black", "o"),
    "preamble": ("tab:gray", "s"),
    "punctured": ("tab:blue", "o"),
    "song": ("tab:green", "^"),
    "em-dd": ("tab:orange", "v"),
    "preamble-smoothed": ("tab:purple", "s"),
    "joint": ("tab:red", "D"),
}
_LINES = ("-", "--", ":", "-.")


def look_of(estimator: str) -> dict[str, Any]:
    colour, marker = _LOOKS[estimator]
    return {"color": colour, "marker": marker}


def draw_curves(panel: Axes, curves: Mapping[str, Curve], title: str) -> None:
    """Curves of one estimator share a colour, and all but the first are broken lines."""
    drawn: list[str] = []
    for label, curve in curves.items():
        estimator = curve[0].estimator
        style = look_of(estimator) | {"linestyle": _LINES[drawn.count(estimator)], "label": label}
        if estimator in drawn:
            style |= {"markerfacecolor": "white", "linewidth": 1.0}
        draw_per(panel, [rate.snr_db for rate in curve], curve, **style)
        drawn.append(estimator)
    panel.set_xlabel("SNR (dB)")
    panel.xaxis.set_major_locator(MaxNLocator(nbins=8, steps=[1, 2, 5, 10]))
    panel.set_title(title, fontsize="medium")
    handles = dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    worst_first = sorted(curves, key=lambda label: (-curves[label][-1].snr_db, -curves[label][-1].per))
    panel.legend([handles[label] for label in worst_first], worst_first, fontsize="small", loc="upper right")
    if len(curves) > len(_LOOKS):  # So long a legend would hide the curves.
        left, right = panel.get_xlim()
        panel.set_xlim(left, right + 0.35 * (right - left))


def crossings_table(curves: Mapping[str, Curve], reference: str, level: float) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("receiver", f"SNR at {percent(level)} (dB)", f"behind {reference} (dB)")]
    for label, curve in curves.items():
        behind = "" if label == reference else gap(curve, curves[reference], level).text()
        rows.append((label, crossing(curve, level).text(), behind))
    return rows


def percent(level: float) -> str:
    return f"{100 * level:g} %"
