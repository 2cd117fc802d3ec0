"""Kernels are compiled once, by one process, and then loaded from the cache."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable

Progress = Callable[[int, int], None]
"""Told how many are done, and of how many."""

_STAGES = "streamrx.stages"


def compile_kernels(progress: Progress | None = None) -> None:
    """Compile and cache every kernel now, so that no later run waits for one."""
    _import_all(_STAGES)
    compile_imported(progress)


def compile_packages(names: Iterable[str], progress: Progress | None = None) -> None:
    """Compile the kernels of these packages of `stages`, and of the packages inside them."""
    for name in names:
        _import_all(f"{_STAGES}.{name}")
    compile_imported(progress)


def compile_imported(progress: Progress | None = None) -> None:
    """Compile, or load from the cache, the kernels of the modules imported so far."""
    from streamrx.stages.simd.kernel import KERNELS

    for done, kernel in enumerate(KERNELS):
        if progress:
            progress(done, len(KERNELS))
        kernel.compile()
    if progress:
        progress(len(KERNELS), len(KERNELS))


def _import_all(name: str) -> None:
    module = importlib.import_module(name)
    for child in pkgutil.iter_modules(getattr(module, "__path__", ()), f"{name}."):
        _import_all(child.name)
