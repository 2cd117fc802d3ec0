"""A picture of one frame's way through the iterations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from streamrx.drawing.style import Plot
from streamrx.stages.constellation import modulate
from streamrx.stages.measure import Details

_MAX_COLUMNS = 9
_MAX_POINTS = 4000
_MAX_ANTENNAS = 4
_WIDEST_BRIDGE = 4
_ERROR_RANGE_DB, _MOST_ERROR_COLUMNS = 25, 500
_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "fontsize": "x-small",
    "frameon": False,
}
_LINE_STYLES = ("-", "--", ":", "-.")


def draw_details(title: str, details: Details) -> Figure:
    """A column an iteration: its constellation, its LLRs, and the channel estimate that it used.

    Under them lies the last iteration's error, by symbol and tone.
    """
    if not len(details.received):
        return draw_channel(title, details.tones, details.channel[0, 0])
    iterations = len(details.channel)
    shown = np.linspace(0, iterations - 1, min(iterations, _MAX_COLUMNS)).round().astype(int)
    figure = _titled(title, max(2.3 * len(shown) + 2, 6.5), 10.2)
    rows = figure.add_gridspec(2, 1, height_ratios=(3, 1.1))
    upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    _draw_errors(lower.subplots(), details.tones, errors_of(details))
    axes = upper.subplots(3, len(shown), sharex="row", sharey="row", squeeze=False)
    reach = max(_reach(details.demapper_llr), _reach(details.decoder_llr))
    for (top, middle, bottom), iteration in zip(axes.T, shown, strict=True):
        top.set_title(f"iteration {iteration + 1}")
        _draw_constellation(top, details.constellation[iteration])
        _draw_llrs(middle, details.demapper_llr[iteration], details.decoder_llr[iteration], reach)
        _draw_estimates(bottom, details.tones, details.channel[iteration, -1], details.channel[0, 0])
    for panel, label in zip(
        axes[:, 0], ("Q", "coded bits", "|H|² over noise, last symbol (dB)"), strict=True
    ):
        panel.set_ylabel(label)
    for panel in axes[:, -1]:
        panel.legend(markerscale=4, **_BESIDE)
    return figure


def errors_of(details: Details) -> NDArray[np.float32]:
    """(symbols, tones): how far the last iteration's points lie from those that it decided on, squared.

    It is the mean over the streams, whose points have unit power.
    """
    bits = details.demapper_llr[-1] + details.decoder_llr[-1] > 0
    errors = np.abs(details.constellation[-1] - modulate(bits.view(np.uint8))) ** 2
    return np.asarray(errors.mean(axis=1), np.float32)


def draw_channel(title: str, tones: NDArray[np.intp], channel: NDArray[np.complex64]) -> Figure:
    """A column an antenna, with the gain and the phase from each stream."""
    figure = _titled(title, max(3.2 * len(channel) + 1.7, 6.5), 5.6)
    axes = figure.subplots(2, len(channel), sharex=True, sharey="row", squeeze=False)
    for antenna, (top, bottom) in enumerate(axes.T):
        for stream, gains in enumerate(channel[antenna]):
            top.plot(*_in_runs(tones, _decibels(gains)), linewidth=1, label=f"stream {stream + 1}")
            bottom.plot(tones, np.angle(gains, deg=True), ".", markersize=2)
        top.set_title(f"antenna {antenna + 1}")
        bottom.set(xlabel="tone", ylim=(-190, 190), yticks=range(-180, 181, 90))
    axes[0, 0].set_ylabel("|H|² over noise (dB)")
    axes[0, -1].legend(**_BESIDE)
    axes[1, 0].set_ylabel("phase (degrees)")
    return figure


def _titled(title: str, width: float, height: float) -> Figure:
    figure = Plot(figsize=(width, height), dpi=110, layout="constrained")
    figure.suptitle(title, wrap=True)
    return figure


def _reach(llr: NDArray[np.float32]) -> float:
    """A range that holds nearly all values; those of known bits are saturated, far outside."""
    return max(float(np.percentile(np.abs(llr), 90)) * 1.3, 1.0)


def _draw_constellation(panel: Axes, points: NDArray[np.complex64]) -> None:
    """points: (symbols, streams, tones)."""
    for stream in range(points.shape[1]):
        drawn = points[:: -(-points.size // _MAX_POINTS), stream].ravel()
        panel.plot(drawn.real, drawn.imag, ".", markersize=2, alpha=0.5, label=f"stream {stream + 1}")
    panel.set(xlim=(-1.7, 1.7), ylim=(-1.7, 1.7), xlabel="I", xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    panel.set_box_aspect(1)


def _draw_errors(panel: Axes, tones: NDArray[Any], errors: NDArray[Any]) -> None:
    """errors: (symbols, tones). In a long frame a column is the mean of a few, so that none is skipped."""
    firsts = np.arange(0, len(errors), -(-len(errors) // _MOST_ERROR_COLUMNS))
    edges = np.append(firsts, len(errors))
    image = np.full((np.ptp(tones) + 1, len(firsts)), np.nan)
    image[tones - tones.min()] = 10 * np.log10(np.add.reduceat(errors, firsts).T / np.diff(edges) + 1e-9)
    floor = min(float(np.nanpercentile(image, 40)), -10)
    ceiling = max(floor + _ERROR_RANGE_DB, float(np.nanpercentile(image, 99)))
    rows = np.arange(tones.min(), tones.max() + 2) - 0.5
    mesh = panel.pcolormesh(edges, rows, image, cmap="magma", vmin=floor, vmax=ceiling, rasterized=True)
    panel.figure.colorbar(mesh, ax=panel, label="error (dB)", pad=0.01, aspect=12)
    panel.set(xlabel="data symbol", ylabel="tone", title="error after the last iteration", facecolor="0.3")
    panel.grid(visible=False)


def _draw_llrs(panel: Axes, demapper: NDArray[Any], decoder: NDArray[Any], reach: float) -> None:
    edges = np.linspace(-reach, reach, 62)
    for llr, label, colour in ((demapper, "demapper", "C4"), (decoder, "decoder", "C2")):
        counts, _ = np.histogram(np.clip(llr.astype(np.float64), -reach, reach), edges)
        panel.stairs(counts, edges, fill=True, alpha=0.55, color=colour, label=label)
    panel.set(xlabel="extrinsic LLR", yscale="log")


def _draw_estimates(panel: Axes, tones: NDArray[Any], latest: NDArray[Any], first: NDArray[Any]) -> None:
    """latest, first: (antennas, streams, tones). Colour tells the stream, and the dashes the antenna."""
    for antenna, stream in np.ndindex(latest[:_MAX_ANTENNAS].shape[:2]):
        before, now = (_in_runs(tones, _decibels(h[antenna, stream])) for h in (first, latest))
        label = "first estimate" if antenna == stream == 0 else None
        panel.plot(*before, color="0.8", linewidth=0.8, zorder=1, label=label)
        label = f"antenna {antenna + 1}" if stream == 0 else None
        panel.plot(*now, _LINE_STYLES[antenna], color=f"C{stream}", linewidth=1, label=label)
    panel.set_xlabel("tone")


def _decibels(gains: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(20 * np.log10(np.maximum(np.abs(gains), 0.1)))


def _in_runs(tones: NDArray[Any], values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """With a NaN between subchannels, so that a line breaks where nothing was measured."""
    gaps = np.flatnonzero(np.diff(tones) > _WIDEST_BRIDGE) + 1
    return np.insert(tones, gaps, tones[gaps]), np.insert(values, gaps, np.nan)
