"""Profiles as one HTML page that needs no other file, no script and no network."""

import base64
import io
from collections.abc import Iterator, Sequence
from html import escape

from matplotlib.figure import Figure

from streamrx.profiling import plots, tables
from streamrx.profiling.hardware_figures import slowest_of
from streamrx.profiling.hardware_plots import modelled_timing
from streamrx.profiling.hardware_tables import hardware_tables
from streamrx.profiling.runs import Profile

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


def render_report(profiles: Sequence[Profile], about: str) -> str:
    """`about` says what was decoded, and with which receiver."""
    return "\n".join(_page(profiles, about))


def _page(profiles: Sequence[Profile], about: str) -> Iterator[str]:
    yield '<!doctype html><html lang="en"><meta charset="utf-8"><title>streamrx profile</title>'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<style>{_STYLE}</style><h1>streamrx profile</h1><p class="about">{escape(about)}</p>'
    if hardware := profiles[0].hardware:  # It is the same for every placement and load.
        yield f'<h2>Modelled hardware</h2><p class="verdict">{escape(hardware.verdict)}</p>'
        yield _picture("The slowest frame", modelled_timing(slowest_of(profiles[0].modelled)))
        yield from map(_table, hardware_tables(hardware))
        yield "<h2>Wall time</h2>"
    yield _table(tables.comparison(profiles))
    yield _picture("Latency against throughput", plots.latency_against_throughput(profiles))
    yield _picture("Latency distribution", plots.latency_distribution(profiles))
    for number, profile in enumerate(profiles):
        yield f"<details{' open' * (number == 0)}><summary>{escape(profile.title)}</summary>"
        yield f'<p class="verdict">{escape(profile.metrics.verdict)}</p>'
        yield _picture("Symbol by stage", plots.pipeline_timing(profile))
        yield _picture("Utilisation", plots.utilisation(profile))
        yield from map(_table, tables.details(profile.metrics))
        yield "</details>"
    yield "</html>"


def _table(table: tables.Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        kinds = ("text" if place < table.text_columns else "number" for place in range(len(cells)))
        marked = (f'<{tag} class="{k}">{escape(cell)}</{tag}>' for k, cell in zip(kinds, cells, strict=True))
        return f"<tr>{''.join(marked)}</tr>"

    body = "\n".join([row("th", table.heads), *(row("td", cells) for cells in table.rows)])
    return f'<h3>{escape(table.title)}</h3><div class="table"><table>{body}</table></div>'


def _picture(title: str, figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<h3>{escape(title)}</h3><img alt="{escape(title)}" src="data:image/png;base64,{data}">'
