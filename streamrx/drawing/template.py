"""What all HTML pages share. Each is one file, which a browser is told to load nothing for."""

import base64
import hashlib
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 1080px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }
h1 { margin-bottom: 0; }
h3 { margin: 1.4em 0 0.4em; }
img { width: 100%; }
.about { color: #57606a; }
.verdict { border-left: 4px solid #1f6fb2; background: #f2f7fb; padding: 0.6em 0.9em; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: 0.15em 0 0.15em 1.4em; text-align: right; border-bottom: 1px solid #e4e7eb; }
th:first-child, td:first-child { padding-left: 0; }
.text { text-align: left; }
summary { font-size: 1.25em; font-weight: 600; cursor: pointer; margin-top: 1em; }
"""


class Markup(str):
    """A cell that is HTML already. Any other is text."""


def page(title: str, about: str, body: Iterable[str], *, style: str = "", script: str = "") -> str:
    """Only `script` may run, whatever the `body` holds."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    if script:
        policy += f"; script-src 'sha256-{as_base64(hashlib.sha256(script.encode()).digest())}'"
    return "\n".join(
        [
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            f'<style>{_STYLE}{style}</style><h1>{escape(title)}</h1><p class="about">{escape(about)}</p>',
            *body,
            f"<script>{script}</script></html>" if script else "</html>",
        ]
    )


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """So many columns, from the left, are not numbers."""

    def row(tag: str, cells: Sequence[str]) -> str:
        kinds = ("text" if place < text_columns else "number" for place in range(len(cells)))
        texts = (cell if isinstance(cell, Markup) else escape(cell) for cell in cells)
        marked = (f'<{tag} class="{kind}">{text}</{tag}>' for kind, text in zip(kinds, texts, strict=True))
        return f"<tr>{''.join(marked)}</tr>"

    body = "\n".join([row("th", heads), *(row("td", cells) for cells in rows)])
    return f'{_heading(title)}<div class="table"><table>{body}</table></div>'


def picture(title: str, figure: Figure) -> str:
    return _heading(title) + image(title, figure)


def image(description: str, figure: Figure, dpi: int = 130) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi, metadata={"Software": None})
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{as_base64(png.getvalue())}">'


def as_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _heading(title: str) -> str:
    return f"<h3>{escape(title)}</h3>" if title else ""
