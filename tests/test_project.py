"""The layout's rules, and the command line as a whole."""

import ast
import os
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.decoding import run_here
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
        "struct",
        "sys",
        "types",
        "typing",
        "zlib",
    ),
}
ALLOWED = {
    "stages": {"streamrx.stages", "numpy", "numba", "llvmlite", "threadpoolctl", *PURE_LIBRARY},
    "transport": {"streamrx.transport", "trio", "zmq", "msgpack", "numpy", *sys.stdlib_module_names},
}
# The cache holds numba's own pickles, and loads none whose checksum is wrong.
KERNEL_MACHINERY = {
    (ROOT / "stages/simd/cache.py", module) for module in ("hashlib", "logging", "os", "pathlib", "pickle")
}
# Structs and slots are words in memory.
KERNEL_MACHINERY |= {(ROOT / "stages/simd/calls.py", "ctypes")} | {
    (ROOT / "stages/simd/structs.py", module) for module in ("array", "ctypes", "inspect")
}
UNPICKLERS = re.compile(
    r"pickle|^(dill|shelve|marshal|joblib|multiprocessing|dask|distributed)\b|ProcessPoolExecutor"
)


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for statement in ast.walk(ast.parse(path.read_text())):
            if isinstance(statement, ast.Import):
                yield from ((path, alias.name) for alias in statement.names)
            elif isinstance(statement, ast.ImportFrom):
                yield path, statement.module


@pytest.mark.parametrize("folder", ALLOWED)
def test_a_layer_imports_only_what_it_may(folder):
    for path, module in set(imports(folder)) - KERNEL_MACHINERY:
        assert any(f"{module}.".startswith(f"{allowed}.") for allowed in ALLOWED[folder]), (path, module)


def test_the_product_leaves_numba_to_the_stages():
    assert not [found for found in imports("streamrx") if found[1].startswith("numba")]


def ways_to_unpickle(path):
    """The modules that it imports, and the calls that it makes, which turn bytes into any object."""
    for node in ast.walk(ast.parse(path.read_text())):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names if UNPICKLERS.search(alias.name))
            case ast.ImportFrom(module, names):
                yield from filter(UNPICKLERS.search, (f"{module}.{alias.name}" for alias in names))
            case ast.Attribute(attr="recv_pyobj" | "read_pickle" as name):
                yield name
            case ast.keyword("allow_pickle", value) if ast.unparse(value) != "False":
                yield "allow_pickle"


def test_pickles_come_only_from_the_kernel_cache_our_own_children_and_the_users_dask_cluster():
    paths = [path for folder in ("streamrx", *ALLOWED) for path in (ROOT / folder).rglob("*.py")]
    found = {str(path.relative_to(ROOT)): ways for path in paths if (ways := set(ways_to_unpickle(path)))}
    assert found == {
        "stages/simd/cache.py": {"pickle"},
        # A socket pair has no address. With `Listener` or `Client`, others could reach it.
        "streamrx/pools/processes.py": {
            f"multiprocessing.connection.{name}" for name in ("Connection", "Pipe", "wait")
        },
        "streamrx/pools/dask_client.py": {"distributed", "distributed.protocol.pickle.dumps"},
        "streamrx/runtime/workers/dask.py": {"distributed.secede"},
    }


class Trap:
    """Makes a folder when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("name", ["objects.npy", "objects.npz", "bare.npy"])
@pytest.mark.parametrize("command", ["decode", "simulate --channel", "simulate --replay", "results"])
def test_a_users_file_is_never_unpickled(tmp_path, command, name):
    objects = np.array([Trap(sprung := tmp_path / "sprung")])
    np.save(tmp_path / "objects.npy", objects)
    np.savez(tmp_path / "objects.npz", **dict.fromkeys(("version", "channel", "received"), objects))
    (tmp_path / "bare.npy").write_bytes(pickle.dumps(objects))
    run_here(*command.split(), name, cwd=tmp_path)
    assert not sprung.exists()
    np.load(tmp_path / "objects.npy", allow_pickle=True)
    assert sprung.exists()


def test_help_lists_every_command_and_loads_nothing_heavy():
    result = run("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    for command in (
        "demo",
        "generate",
        "decode",
        "extcap",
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
    result = run_here(*arguments.split(), cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert not list(tmp_path.iterdir())


def test_the_demo_shows_what_each_estimator_gains(tmp_path):
    result = run_here("demo", "--packets", 60, "--processes", 1, cwd=tmp_path)
    rows = [line.replace("(the paper's)", "").split() for line in result.stdout.splitlines() if "/60" in line]
    recovered = {name: int(count.partition("/")[0]) for name, count, *_ in rows}
    assert recovered["preamble"] < min(recovered["punctured"], recovered["preamble-smoothed"])
    assert recovered["punctured"] <= recovered["joint"] <= 60
    assert (tmp_path / "streamrx-demo" / "timing.png").read_bytes().startswith(b"\x89PNG")
