"""The layout's rules, and the command line as a whole."""

import ast
import os
import sys
from pathlib import Path

import pytest

from tests.runtime.runs import run

ROOT = Path(__file__).parents[1]
PURE_LIBRARY = {
    *(
        "abc",
        "bisect",
        "cmath",
        "collections",
        "contextlib",
        "copy",
        "dataclasses",
        "dis",
        "enum",
        "fractions",
    ),
    *(
        "fnmatch",
        "functools",
        "heapq",
        "itertools",
        "math",
        "operator",
        "re",
        "sys",
        "types",
        "typing",
        "zlib",
    ),
}
ALLOWED = {
    "stages": {"streamrx.stages", "numpy", "numba", "llvmlite", "soxr", "threadpoolctl", *PURE_LIBRARY},
    "transport": {"streamrx.transport", "trio", "zmq", "msgpack", "numpy", *sys.stdlib_module_names},
}
# The cache holds numba's own pickles, and loads none whose checksum is wrong.
KERNEL_CACHE = {
    (ROOT / "stages/simd/cache.py", module) for module in ("hashlib", "logging", "os", "pathlib", "pickle")
}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for statement in ast.walk(ast.parse(path.read_text())):
            if isinstance(statement, ast.Import):
                yield from ((path, alias.name) for alias in statement.names)
            elif isinstance(statement, ast.ImportFrom):
                yield path, statement.module


@pytest.mark.parametrize("folder", ALLOWED)
def test_a_layer_imports_only_what_it_may(folder):
    for path, module in set(imports(folder)) - KERNEL_CACHE:
        assert any(f"{module}.".startswith(f"{allowed}.") for allowed in ALLOWED[folder]), (path, module)


def test_the_product_has_no_inner_loops_and_only_the_kernel_cache_uses_pickle():
    assert not [found for found in imports("streamrx") if found[1].startswith("numba")]
    everything = {found for folder in ("streamrx", *ALLOWED) for found in imports(folder)}
    assert not [found for found in everything - KERNEL_CACHE if "pickle" in found[1]]


def test_help_lists_every_command_and_loads_nothing_heavy():
    result = run("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    for command in (
        "demo",
        "generate",
        "decode",
        "simulate",
        "results",
        "design",
        "reproduce",
        "profile",
        "node",
        "keys",
    ):
        assert f"\n  {command} " in result.stdout
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "trio", "zmq", "matplotlib", "scipy"}


@pytest.mark.parametrize(
    "arguments",
    [
        "frobnicate",
        "generate",
        "generate x.sigmf-meta --mcs eleven",
        "generate no/such/x.sigmf-meta",
        "demo --lanes [red]0",
        "profile --load fast",
        "node --topology missing.toml --name a",
    ],
)
def test_a_wrong_command_line_gets_one_line_and_status_2(arguments, tmp_path):
    result = run(*arguments.split(), cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert not list(tmp_path.iterdir())


def test_the_demo_shows_what_each_estimator_gains(tmp_path):
    result = run("demo", "--packets", 60, "--processes", 1, cwd=tmp_path)
    rows = [line.replace("(the paper's)", "").split() for line in result.stdout.splitlines() if "/60" in line]
    recovered = {name: int(count.partition("/")[0]) for name, count, *_ in rows}
    assert recovered["preamble"] < min(recovered["punctured"], recovered["preamble-smoothed"])
    assert recovered["punctured"] <= recovered["joint"] <= 60
    assert (tmp_path / "streamrx-demo" / "timing.png").read_bytes().startswith(b"\x89PNG")
