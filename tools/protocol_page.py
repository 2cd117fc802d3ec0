"""Print docs/protocol.md, with its tables made anew from the links' declarations.

python tools/protocol_page.py --write
"""

import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from streamrx.plugins.programs import VERSION
from streamrx.stages.numbering import stage_names
from streamrx.stages.outside.jobs import ANSWERS
from streamrx.stages.outside.plain import FACTS, PROBLEMS, axes_of
from streamrx.stages.turbo.links import STREAMS, Chain, LinkSpec

PAGE = Path(__file__).parents[1] / "docs" / "protocol.md"


def table(heads: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [
        f"| {heads} |",
        "|---" * (heads.count("|") + 1) + "|",
        *(f"| {' | '.join(row)} |" for row in rows),
    ]
    return "\n".join(lines)


def ends_of(link: LinkSpec) -> Iterator[str]:
    for route in link.routes(Chain(2, stage_names(2))):
        yield " to ".join(re.sub(r"-\d", "", actor) for actor in route)


def messages() -> Iterator[str]:
    kinds: dict[str, list[LinkSpec]] = {}
    for link in (*(each for each in STREAMS if each.is_modelled), PROBLEMS):
        kinds.setdefault(link.message.__name__, []).append(link)
    for name, links in kinds.items():
        ends = ", ".join(dict.fromkeys(end for link in links for end in ends_of(link)))
        _, needed, optional = ANSWERS.get(name, (None, (), ()))
        ports = {key: port for link in reversed(links) for key, port in link.ports.items()}
        rows = (
            (
                f"`{key}`",
                ", ".join(axes_of(port)),
                f"`{port.field}`",
                "not always" if port.is_optional or any(key in link.without for link in links) else "always",
                "needed" if key in needed else "optional" if key in optional else "",
                port.meaning,
            )
            for key, port in ports.items()
        )
        yield f"### {name}"
        yield f"From {ends}." if ends else "A demapper gets this too, though no link carries it."
        yield table("array | shape | field | in a request | in an answer | meaning", rows)


def page() -> str:
    parts = {
        "version": f"This is version {VERSION}.",
        "frame": table("key | meaning", ((f"`{name}`", meaning) for name, meaning in FACTS.items())),
        "messages": "\n\n".join(messages()),
    }
    pattern = r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(
        pattern, lambda found: f"{found[1]}{parts[found[2]]}\n{found[3]}", PAGE.read_text(), flags=re.DOTALL
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["--write"]:
        PAGE.write_text(page())
    else:
        print(page(), end="")
