"""Kernels are compiled once, by one process, and then loaded from the cache."""

import importlib
import pkgutil
from collections.abc import Callable, Container, Iterable

Progress = Callable[[int, int], None]
"""Told how many are done, and of how many."""

_STAGES = "streamrx.stages"


def compile_kernels(progress: Progress | None = None) -> None:
    """Compile and cache every kernel now, so that no later run waits for one."""
    import_stages()
    compile_imported(progress)


def import_stages() -> None:
    """All of them, and so every kernel."""
    _import_all(_STAGES)


def compile_packages(names: Iterable[str], progress: Progress | None = None) -> None:
    """Compile the kernels of these packages of `stages`, and of the packages inside them."""
    for name in names:
        _import_all(f"{_STAGES}.{name}")
    compile_imported(progress)


def compile_imported(progress: Progress | None = None, only: Container[str] | None = None) -> None:
    """Compile, or load from the cache, the kernels of the modules imported so far, or `only` those named."""
    from streamrx.stages.simd.kernel import KERNELS

    kernels = [kernel for kernel in KERNELS if only is None or kernel.name in only]
    for done, kernel in enumerate(kernels):
        if progress:
            progress(done, len(kernels))
        kernel.compile()
    if progress:
        progress(len(kernels), len(kernels))


def compiled_names() -> tuple[str, ...]:
    """Of the kernels that this process has needed so far."""
    from streamrx.stages.simd.kernel import KERNELS

    return tuple(kernel.name for kernel in KERNELS if kernel.is_compiled)


def _import_all(name: str) -> None:
    module = importlib.import_module(name)
    for child in pkgutil.iter_modules(getattr(module, "__path__", ()), f"{name}."):
        _import_all(child.name)
