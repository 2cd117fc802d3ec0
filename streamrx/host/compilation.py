"""Kernels are compiled once, on up to four cores, and then loaded from the cache."""

import gc
import importlib
import os
import pkgutil
import sys
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from subprocess import DEVNULL
from typing import TYPE_CHECKING, Any

from streamrx.host.children import end_children, start_child
from streamrx.host.machine import usable_cores

if TYPE_CHECKING:
    from streamrx.stages.simd import Kernel

Progress = Callable[[int, int], None]
"""Told how many are done, and of how many."""

_STAGES = "streamrx.stages"
_HOMES = _STAGES, "streamrx.sources.live", "streamrx.runtime.actors"
"""Of all kernels."""
_MOST_HELPERS = 3
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""numba makes so many that the collector would take a sixth of its time."""


def compile_kernels(progress: Progress | None = None) -> None:
    """Compile and cache every kernel now, so that no later run waits for one."""
    for home in _HOMES:
        _import_all(home)
    compile_imported(progress)


def compile_packages(names: Iterable[str], progress: Progress | None = None) -> None:
    """Compile the kernels of these packages of `stages`, and of the packages inside them."""
    for name in names:
        _import_all(f"{_STAGES}.{name}")
    compile_imported(progress)


def compile_imported(progress: Progress | None = None, only: Container[str] | None = None) -> None:
    """Compile, or load from the cache, the kernels of the modules imported so far, or `only` those named."""
    from streamrx.stages.simd import KERNELS

    names = {kernel.name for kernel in KERNELS if only is None or kernel.name in only}
    tell = progress or (lambda done, total: None)
    tell(0, len(names))
    with helped_with(names.__contains__) as missing:
        for done, kernel in enumerate(missing, len(names) - len(missing)):
            tell(done, len(names))
            kernel.compile()
    tell(len(names), len(names))


@contextmanager
def helped_with(is_wanted: Callable[[str], bool]) -> Iterator["list[Kernel[..., Any]]"]:
    """Load the wanted kernels that are cached. Yield the rest, which other cores compile from the last."""
    from streamrx.stages.simd import KERNELS
    from streamrx.stages.simd.cache import WARNED

    missing = [kernel for kernel in KERNELS if is_wanted(kernel.name) and not kernel.load()]
    names = [f"{each.module}:{each.name}" for each in reversed(missing) if each.name.startswith(_HOMES)]
    # A pipeline's workers have that variable, and so has a run whose cache does not work.
    count = 0 if WARNED in os.environ else min(usable_cores() - 1, _MOST_HELPERS, len(names) // 4)
    with ExitStack() as stack:
        for helper in range(count):
            with suppress(OSError):
                child = start_child(__name__, *names[helper::count], stdout=DEVNULL, stderr=DEVNULL)
                stack.callback(end_children, child)
        yield missing


def compiled_names() -> tuple[str, ...]:
    """Of the kernels that this process has needed so far."""
    from streamrx.stages.simd import KERNELS

    return tuple(kernel.name for kernel in KERNELS if kernel.is_compiled)


def _import_all(name: str) -> None:
    module = importlib.import_module(name)
    for child in pkgutil.iter_modules(getattr(module, "__path__", ()), f"{name}."):
        _import_all(child.name)


def _help(names: list[str]) -> None:
    """Fill the cache with these, for as long as the process that asked is there."""
    from streamrx.stages.simd import KERNELS

    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    parent = os.getppid()
    for module, _, name in (each.partition(":") for each in names):
        if os.getppid() == parent:
            importlib.import_module(module)
            next(kernel for kernel in KERNELS if kernel.name == name).compile()


if __name__ == "__main__":
    _help(sys.argv[1:])
