"""How every picture of the pipeline's timing draws a piece of work."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

TITLE = "The OFDM symbol at each stage, and the estimator's $N_f$"
_COLOURS = [*map(colormaps["Set3"], range(8))]


def colour_of(symbol: int | None) -> ColorType:
    """Work that is on no one symbol is grey."""
    return "0.85" if symbol is None else _COLOURS[symbol % len(_COLOURS)]


def draw_bars(
    axes: Axes, row: int, spans: Sequence[tuple[float, float]], symbols: Sequence[int | None]
) -> None:
    """`spans` are each bar's left edge and width."""
    colours = list(map(colour_of, symbols))
    axes.broken_barh(spans, (row - 0.44, 0.88), facecolors=colours, edgecolor="0.35", linewidth=0.25)
