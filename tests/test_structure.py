"""The rules that keep the source easy to find one's way in."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = [path for folder in ("streamrx", "stages", "transport") for path in (ROOT / folder).rglob("*.py")]
TREES = {path: ast.parse(path.read_text()) for path in FILES if path == path.resolve()}


def module_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts if parts[0] == "streamrx" else ("streamrx", *parts)


def test_no_modules_or_folders_import_each_other():
    modules, uses = set(map(module_of, TREES)), defaultdict(set)
    for path, tree in TREES.items():
        importer = module_of(path)
        for statement in ast.walk(tree):
            if isinstance(statement, ast.ImportFrom) and statement.module.startswith("streamrx"):
                package = tuple(statement.module.split("."))
                for imported in ((*package, alias.name) for alias in statement.names):
                    imported = next(
                        each for each in (imported, package, (*package, "__init__")) if each in modules
                    )
                    fork = next(n for n, (a, b) in enumerate(zip(importer, imported, strict=False)) if a != b)
                    uses[importer[: fork + 1]].add(imported[: fork + 1])
    order = list(graphlib.TopologicalSorter(uses).static_order())
    assert order.index(("streamrx", "stages")) < order.index(("streamrx", "runtime"))


def test_the_map_of_the_folders_is_whole():
    listed = set(re.findall(r"(\w+)/", (ROOT / "docs" / "architecture.md").read_text()))
    assert {path.parent.name for path in TREES} - listed == set()
