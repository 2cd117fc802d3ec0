"""Kernels are compiled once, by one process, and then loaded from numba's cache."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable

Progress = Callable[[int, int], None]
"""Told how many are done, and of how many."""


def compile_kernels(progress: Progress | None = None) -> None:
    """Compile and cache every kernel now, so that no later run waits for one."""
    compile_packages(("channel", "frontend", "demappers", "decoders", "estimators", "pipeline"), progress)


def compile_packages(names: Iterable[str], progress: Progress | None = None) -> None:
    """Compile the kernels of these packages of `stages`."""
    for name in names:
        package = importlib.import_module(f"streamrx.stages.{name}")
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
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
