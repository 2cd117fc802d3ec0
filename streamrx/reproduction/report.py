"""What a reproduction leaves in its folder: the figures, and `report.md`."""

import io
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from streamrx.reproduction.bench import Effort
from streamrx.reproduction.claims import CLAIM_HEADINGS, Findings, markdown_table

_COLOURS = 256


def save_figure(figure: Figure, path: Path) -> None:
    """With a palette, a plot takes a third of the bytes."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png")
    Image.open(drawn).convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def write_report(findings: Mapping[str, Findings], effort: Effort, path: Path) -> None:
    parts = [
        "# Yoon and Moon (2011), measured",
        f"Curves have {effort.errors} errors a point or more. A claim holds if its whole interval meets the "
        "need, does not hold if none of it does, and is otherwise undecided.",
    ]
    for title, is_ours in (("The paper's claims", False), ("Our claims", True)):
        if rows := [c.row() for each in findings.values() for c in each.claims if c.is_ours == is_ours]:
            parts += [f"## {title}", markdown_table([CLAIM_HEADINGS, *rows])]
    for name, each in findings.items():
        parts += [f"## {name}", *(f"![{figure}]({figure}.png)" for figure in each.figures)]
        for title, table in each.tables.items():
            parts += [f"{title}:", markdown_table(table)]
    path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
