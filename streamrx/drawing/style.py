"""What all plots share."""

import io
import os
from itertools import pairwise
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from streamrx.files.destinations import PLOTTER, Destinations
from streamrx.files.writing import drafting

_LEGEND_MARGIN_INCHES = 0.3
_COLOURS, _MARKERS = 10, "osD^vP*X"


class Plot(Figure):
    """A Matplotlib figure that a notebook shows, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(
    columns: int = 1, width: float = 6.4, height: float = 4.4, dpi: int = 110
) -> tuple[Figure, list[Axes]]:
    figure = Plot(figsize=(width, height), dpi=dpi, layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    for panel in panels:
        panel.grid(which="both", alpha=0.25, linewidth=0.6)
    return figure, panels


def colour_and_marker(number: int) -> tuple[str, str]:
    """For the curve of that number. The marker changes each time that the colours are used up."""
    return f"C{number % _COLOURS}", _MARKERS[number // _COLOURS % len(_MARKERS)]


def as_text(label: object) -> str:
    """Escaped, since Matplotlib takes `$` for mathematics and hides a label that begins with `_`."""
    return str(label).replace("$", r"\$").replace("_", "\u200b_", str(label).startswith("_"))


def legend_below(figure: Figure, **style: Any) -> None:
    """Add a legend in as many columns as fit. The figure grows by its height, so that it covers nothing."""
    entries = {
        label: handle[0] if isinstance(handle, tuple) else handle  # The line without its error bars
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    renderer, (width, height) = FigureCanvasAgg(figure).get_renderer(), figure.get_size_inches()  # type: ignore[no-untyped-call]
    for columns in range(min(len(entries), 6), 0, -1):
        legend = figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            **{"fontsize": "small"} | style,
        )
        across, up = (pixels / figure.dpi for pixels in legend.get_window_extent(renderer).size)
        if across + _LEGEND_MARGIN_INCHES <= width or columns == 1:
            figure.set_size_inches(max(width, across + _LEGEND_MARGIN_INCHES), height + up)
            return
        legend.remove()


def slant_crowded_ticks(figure: Figure) -> None:
    """Turn the labels along the bottom if they would touch. The figure grows by what they then take."""
    figure.draw_without_rendering()
    rise = 0.0
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        if any(left.x1 + left.height / 2 > right.x0 for left, right in pairwise(boxes)):
            is_dense = axes.bbox.width / len(boxes) < 2 * boxes[0].height
            for label in axes.get_xticklabels():
                label.set(
                    rotation=90 if is_dense else 40,
                    horizontalalignment="right",
                    verticalalignment="center" if is_dense else "top",
                    rotation_mode="anchor",
                )
            rise = max(rise, *(box.width * (1 if is_dense else 0.65) / figure.dpi for box in boxes))
    figure.set_figheight(figure.get_figheight() + rise)


def save_plot(figure: Figure, path: Path) -> None:
    """Signed, so that a later run can tell it from the user's own figures."""
    with drafting(path) as draft, rc_context({"pdf.fonttype": 42}):  # Publishers refuse the usual Type 3.
        figure.savefig(draft, metadata={"Software" if path.suffix.lower() == ".png" else "Creator": PLOTTER})


def saved_if_named(figure: Figure, path: str | os.PathLike[str] | None, force: bool) -> Figure:
    """What every `plot` method ends with."""
    if path is not None:
        Destinations(force=force).claim_plot(Path(path))
        save_plot(figure, Path(path))
    return figure
