"""What a reproduction leaves in its folder: the figures, and `report.md`."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from streamrx.files.destinations import REPRODUCTION_REPORT
from streamrx.files.writing import drafting
from streamrx.reproduction.bench import Effort
from streamrx.reproduction.catalogue import EXPERIMENTS
from streamrx.reproduction.claims import CLAIM_HEADINGS, Findings

_COLOURS = 256
_TITLE = "# Yoon and Moon (2011), measured"
_VERDICTS = (
    "A claim holds if its whole interval meets the need, does not hold if none of it does, and is otherwise "
    "undecided."
)
_CLAIMS = {False: "The paper's claims", True: "Our claims"}
_EFFORT = re.compile(r"Curves have \d+ errors a point or more\. ?")


def save_figure(figure: Figure, path: Path) -> None:
    """With a palette, a plot takes a third of the bytes."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png")
    with drafting(path) as draft:
        Image.open(drawn).convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(
            draft, optimize=True
        )


def update_report(path: Path, name: str, findings: Findings, effort: Effort) -> None:
    """Put in one experiment's section and claims. All else that the report has stays."""
    introduction, sections = _read(path)
    own = [f"Curves have {effort.errors} errors a point or more."]
    own += (f"![{figure}]({figure}.png)" for figure in findings.figures)
    for title, table in findings.tables.items():
        own += [f"{title}:", _markdown_table(table)]
    # Each section lists its claims, so that the tables at the top can lose the rows that it had.
    outdated = set(re.findall(r"(?m)^<!-- claim (\|.*\|) -->$", sections.get(name, "")))
    listed: list[str] = []
    for is_ours, title in _CLAIMS.items():
        rows = [claim.row() for claim in findings.claims if claim.is_ours == is_ours]
        heading, rule, *new = _markdown_table([CLAIM_HEADINGS, *rows]).splitlines()
        listed += map(_subject, new)
        lines = sections.get(title, f"{heading}\n{rule}" * bool(new)).splitlines()
        lines = [line for line in lines if _subject(line) not in outdated.union(listed)]
        end = max((number + 1 for number, line in enumerate(lines) if line.startswith("|")), default=0)
        if lines:
            sections[title] = "\n".join([*lines[:end], *new, *lines[end:]])
    own.append("\n".join(f"<!-- claim {subject} -->" for subject in listed))
    sections[name] = "\n\n".join(own).strip()
    order = [*_CLAIMS.values(), *EXPERIMENTS, *sections]
    parts = [
        introduction,
        *(f"## {title}\n\n{sections[title]}" for title in sorted(sections, key=order.index)),
    ]
    with drafting(path) as draft:
        draft.write_text("\n\n".join(parts) + "\n", encoding="utf-8", errors="surrogateescape")


def _markdown_table(rows: Sequence[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def _subject(row: str) -> str:
    """The claim and the quantity."""
    return " | ".join(row.split(" | ")[:2]) + " |"


def _read(path: Path) -> tuple[str, dict[str, str]]:
    """What stands before the first section, and the sections by title."""
    if not (path.is_file() and REPRODUCTION_REPORT.includes(path)):
        return f"{_TITLE}\n\n{_VERDICTS}", {}
    text = path.read_text(encoding="utf-8-sig", errors="surrogateescape")
    introduction, *rest = map(str.strip, re.split(r"(?m)^## (.*)$", text))
    # Earlier releases stated one effort for all experiments.
    effort = f"{stated[0].strip()}\n\n" if (stated := _EFFORT.search(introduction)) else ""
    sections: dict[str, str] = {}
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        sections[title] = f"{sections.get(title, '')}\n\n{effort * (title in EXPERIMENTS)}{body}".strip()
    return _EFFORT.sub("", introduction), sections
