"""The kernel cache, in real processes, on a small package of kernels."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streamrx.sources import live
from streamrx.stages.simd import cache

pytestmark = pytest.mark.slow

# Each kernel meets its own number by another route.
FILES = {
    "__init__.py": "",
    "origin.py": "SCALE = 2\nSTEP = 3\nSHIFT = 4\nPICK = 5\nUNUSED = 0\n",
    "tables.py": """
import numpy as np
from toy.origin import STEP

TABLE = np.arange(2000) * STEP
""",
    "helpers.py": """
from numba import types
from numba.core.imputils import lower_builtin
from numba.extending import intrinsic, overload, type_callable
from streamrx.stages.simd import inlined, shared, subroutine
from toy.origin import PICK, SCALE

@shared
def _inner(x):
    return x * SCALE + 10

@subroutine
def _middle(x):
    return _inner(x)

@inlined
def outer(x):
    return _middle(x)

def stub(x): ...

@overload(stub)
def _stub(x):
    return lambda x: x + 20

def constant(number):
    @intrinsic
    def get(typing):
        return types.int64(), lambda context, builder, *_: context.get_constant(types.int64, number)
    return get

picked = constant(PICK)

type_callable(ascii)(lambda context: lambda x: types.int64)
lower_builtin(ascii, types.int64)(lambda context, *_: context.get_constant(types.int64, 30))
""",
    "kernels.py": """
from streamrx.stages.simd import kernel
from streamrx.stages.simd.vectors import element, filled
from toy import origin
from toy.helpers import outer, picked, stub
from toy.tables import TABLE

@kernel
def helper(x: int): return outer(x)
@kernel
def array(x: int): return TABLE[x]
@kernel
def attribute(x: int): return element(filled(x) + origin.SHIFT, 0)
@kernel
def overloaded(x: int): return stub(x)
@kernel
def closure(x: int): return picked()
@kernel
def lowered(x: int): return ascii(x)
""",
}
ANSWERS = {"helper": 12, "array": 3, "attribute": 5, "overloaded": 21, "closure": 5, "lowered": 30}
SETTINGS = ("NUMBA_", "STREAMRX_")
SCRIPT = """
import json, os, sys
sys.modules["scipy"] = None  # numba starts sooner without it.
from toy import kernels
{prelude}
answers = {{name: getattr(kernels, name)(1) for name in sys.argv[1:]}}
compiled = [name for name in answers if getattr(kernels, name).compile().stats.cache_misses]
print(json.dumps([answers, compiled]), flush=True)
{epilogue}
os._exit(0)
"""


class Toy:
    def __init__(self, root):
        self.root = root
        self.package = root / "toy"
        self.folder = self.package / "__pycache__" / "kernels"

    def edit(self, name, old, new):
        text = (self.package / name).read_text()
        assert old in text
        (self.package / name).write_text(text.replace(old, new))

    def start(self, *kernels, prelude="", epilogue="", **settings):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(SETTINGS)}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", SCRIPT.format(prelude=prelude, epilogue=epilogue), *kernels],
            cwd=self.root,
            env=inherited | {"XDG_CACHE_HOME": str(self.root / "user")} | settings,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *kernels, **options):
        return outcome(self.start(*kernels or ANSWERS, **options))


def outcome(process):
    """The answers, the kernels that had to be compiled, and the lines of standard error."""
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    answers, compiled = json.loads(output)
    return answers, set(compiled), errors.splitlines()


@pytest.fixture(scope="module")
def first_runs(tmp_path_factory):
    toy = Toy(tmp_path_factory.mktemp("warm"))
    toy.package.mkdir()
    for name, text in FILES.items():
        (toy.package / name).write_text(text)
    processes = [toy.start(*ANSWERS) for _ in range(2)]
    return toy, [outcome(process) for process in processes]


@pytest.fixture
def toy(first_runs, tmp_path):
    shutil.copytree(first_runs[0].package, tmp_path / "toy")
    return Toy(tmp_path)


def test_processes_that_compile_at_once_leave_one_sound_file_for_each_kernel(first_runs, toy):
    assert [(answers, errors) for answers, _, errors in first_runs[1]] == [(ANSWERS, [])] * 2
    assert len(list(toy.folder.iterdir())) == len(ANSWERS)
    assert toy.run(*reversed(ANSWERS)) == (ANSWERS, set(), [])


def test_an_edit_recompiles_only_the_kernels_that_use_it(toy):
    toy.edit("origin.py", "STEP = 3\nSHIFT = 4", "STEP = 7\nSHIFT = 8")
    toy.edit("helpers.py", "+ 10", "+ 100")
    toy.edit("origin.py", "UNUSED = 0", "UNUSED = 1")
    toy.edit("helpers.py", "from numba import types", "# Every line moves.\nfrom numba import types")
    changed = {"array": 7, "attribute": 9, "helper": 102}
    assert toy.run() == (ANSWERS | changed, set(changed), [])


def test_overloads_intrinsics_and_the_constants_of_helpers_are_followed(toy):
    toy.edit("helpers.py", "+ 20", "+ 200")
    toy.edit("origin.py", "PICK = 5", "PICK = 6")
    toy.edit("origin.py", "SCALE = 2", "SCALE = 3")
    changed = {"overloaded": 201, "closure": 6, "helper": 13}
    assert toy.run() == (ANSWERS | changed, set(changed), [])


def test_a_lowering_is_followed(toy):
    toy.edit("helpers.py", "30", "31")
    assert toy.run("lowered") == ({"lowered": 31}, {"lowered"}, [])


@pytest.mark.parametrize(
    "change",
    [
        {"NUMBA_BOUNDSCHECK": "1"},
        {"prelude": "import llvmlite; llvmlite.__version__ += '.1'"},
        {"prelude": "from streamrx.stages.simd import lowering; lowering._FUSE = ()"},
    ],
    ids=["setting", "version", "vectors"],
)
def test_another_toolchain_gets_a_file_of_its_own(toy, change):
    assert toy.run("attribute", **change) == ({"attribute": 5}, {"attribute"}, [])
    assert len(list(toy.folder.glob("*.attribute-*"))) == 2


def test_an_edit_during_a_run_does_not_give_old_code_the_new_key(toy):
    shutil.rmtree(toy.folder)
    edit = f"open('toy/origin.py', 'w').write({FILES['origin.py'].replace('4', '8')!r})"
    assert toy.run("attribute", prelude=edit)[0] == {"attribute": 5}
    assert toy.run("attribute")[0] == {"attribute": 9}


def test_a_helper_that_was_compiled_with_a_replaced_constant_is_not_stored(toy):
    shutil.rmtree(toy.folder)
    replace = """
from toy import helpers
kernels.kernel(kernels.helper.__wrapped__).compile()
helpers.SCALE = 3
"""
    (warning,) = toy.run("helper", prelude=replace)[2]
    assert "toy.helpers.SCALE has changed" in warning
    assert len(list(toy.folder.iterdir())) == 1


def test_damaged_files_are_rebuilt(toy):
    def flipped(content):
        at = content.index(b"\x7fELF") + 100
        return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]

    damages = {
        "helper": lambda content: b"",
        "array": lambda content: content[: len(content) // 2],
        "attribute": lambda content: b"garbage" * 100,
        "closure": flipped,
        "lowered": lambda content: next(toy.folder.glob("*.overloaded-*")).read_bytes(),
    }
    for name, damage in damages.items():
        (path,) = toy.folder.glob(f"*.{name}-*")
        path.write_bytes(damage(path.read_bytes()))
    assert toy.run() == (ANSWERS, set(damages), [])
    assert toy.run() == (ANSWERS, set(), [])


def test_no_writable_folder_is_one_warning_for_a_process_and_its_children(toy):
    blocked = toy.package / "origin.py" / "cache"
    child = """
import subprocess
subprocess.run([sys.executable, "-B", "-c", "from toy import kernels; kernels.closure(1)"], check=True)
"""
    answers, _, (warning,) = toy.run("attribute", "closure", epilogue=child, NUMBA_CACHE_DIR=str(blocked))
    assert answers == {"attribute": 5, "closure": 5}
    assert all(part in warning for part in (str(blocked), "every process compiles", "NUMBA_CACHE_DIR"))


def test_a_cache_that_takes_no_more_is_still_read(toy):
    # Permissions do not stop root, but this limit does.
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    before = set(toy.folder.iterdir())
    toy.edit("origin.py", "SHIFT = 4", "SHIFT = 8")
    answers, compiled, (warning,) = toy.run(prelude=full)
    assert (answers, compiled) == (ANSWERS | {"attribute": 9}, {"attribute"})
    assert str(toy.folder) in warning
    assert set(toy.folder.iterdir()) == before


def test_the_users_folder_serves_when_the_package_cannot(toy):
    shutil.rmtree(toy.folder)
    toy.folder.touch()
    assert toy.run("attribute") == ({"attribute": 5}, {"attribute"}, [])
    assert len(list(Path(toy.root, "user", "streamrx").iterdir())) == 1


def test_the_files_that_were_used_longest_ago_make_room(toy):
    (used,) = toy.folder.glob("*.helper-*")
    os.utime(used, (0, 0))
    stale = toy.folder / "toy.kernels.renamed-0.kernel"
    with stale.open("wb") as file:
        file.truncate(cache.FOLDER_BYTES)
    os.utime(stale, (1, 1))
    toy.edit("origin.py", "SHIFT = 4", "SHIFT = 8")
    toy.run("helper", "attribute")
    assert (used.exists(), stale.exists()) == (True, False)


def test_every_real_kernel_is_found_and_has_the_same_key_in_every_process_even_one_that_has_decoded():
    script = """
import hashlib, numba, os, streamrx
from streamrx.stages.simd import compiled, fingerprint
if os.environ["PYTHONHASHSEED"] == "2":
    streamrx.decode(streamrx.generate(packets=1, bytes=50).samples, processes=1)
compiled.Kernel.load = lambda self: not print(
    hashlib.sha256(fingerprint.fingerprint(numba.njit(self.__wrapped__), ()).encode()).hexdigest()
)
streamrx.compile_kernels()
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    sources = [
        path
        for home in (Path(cache.__file__).parents[1], Path(live.__file__).parents[2])
        for path in home.rglob("*.py")
    ]
    decorators = (
        re.findall(r"^ *@simd\.(?:kernel|method)$", path.read_text(), re.M)
        for path in {each.resolve() for each in sources if each.parent.name != "simd"}
    )
    assert len(first.split()) == sum(map(len, decorators))
    assert sorted(first.split()) == sorted(second.split())


def test_a_cached_kernel_imports_none_of_numbas_library_and_still_raises_its_errors(toy):
    (toy.package / "arrays.py").write_text(
        "import numpy as np\n"
        "from streamrx.stages.simd import kernel\n"
        "@kernel\n"
        "def summed(x: int): return np.full(x, 2).sum()\n"
    )
    prelude = "from toy import arrays as kernels"
    epilogue = """
try:
    kernels.summed(-1)
except ValueError as error:
    print(error, "numba.np.arraymath" in sys.modules, file=sys.stderr, flush=True)
"""
    for is_compiled in (True, False):
        answers, compiled, told = toy.run("summed", prelude=prelude, epilogue=epilogue)
        assert (answers, bool(compiled)) == ({"summed": 2}, is_compiled)
        assert told == [f"negative dimensions not allowed {is_compiled}"]
