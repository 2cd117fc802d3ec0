"""The manual's links lead somewhere, and its API reference is whole."""

import re
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

import streamrx
import streamrx.extend
from streamrx.stages.turbo.links import LINKS

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def links_of(page):
    """The targets of its relative links and images."""
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose_of(page)))
    return [target for target in targets if not re.match(r"\w+:", target)]


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_and_image_resolves(page):
    assert [link for link in links_of(page) if not resolves(page, link)] == []


def test_the_readme_lists_every_page():
    listed = {ROOT / link.partition("#")[0] for link in links_of(README)}
    assert set(PAGES) - listed == {README}


@pytest.mark.parametrize("module", [streamrx, streamrx.extend], ids=lambda module: module.__name__)
def test_the_api_reference_has_every_public_name(module):
    named = set(re.findall(r"`(\w+)[`(]", prose_of(ROOT / "docs" / "api.md")))
    assert set(module.__all__) - named == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_source_file_that_is_named_exists(page):
    named = set(re.findall(r"`((?:\w+/)+\w+\.py|(?:stages|streamrx|transport)/[\w/]+/)`", prose_of(page)))
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in sources())] == []


@cache
def sources():
    folders = "stages", "streamrx", "transport", "tests", "tools", "docs"
    return [f"{path}{'/' * path.is_dir()}" for folder in folders for path in (ROOT / folder).rglob("*")]


def test_the_table_of_messages_is_what_the_links_declare():
    rows = re.findall(
        r"^\| `(\w+)` \|[^|]+, [^|]+\|([^|]*)\|[^|]+\|$",
        prose_of(ROOT / "docs" / "architecture.md"),
        re.MULTILINE,
    )
    declared = defaultdict(set)
    for link in LINKS:
        declared[link.message.__name__] |= set(link.ports)
    assert {message: set(re.findall(r"\w+", arrays)) for message, arrays in rows} == declared
