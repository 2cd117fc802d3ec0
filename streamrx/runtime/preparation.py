"""Loading or compiling a run's kernels, and starting what uses them."""

from collections.abc import Awaitable, Callable, Container
from enum import IntEnum

import trio

from streamrx.host.compilation import Progress, compile_imported
from streamrx.stages.simd import KERNELS


class Need(IntEnum):
    """Each includes those before it."""

    NOTHING, BLOCK_PASS, LOOKS, ATTEMPTS = range(4)


_MODULES = {
    Need.BLOCK_PASS: (".conditioning.", ".dsss.", ".phy.mac.", ".first_pass.block.", ".nulling.watch."),
    Need.LOOKS: (".frontend.", ".first_pass."),
}
"""Parts of kernels' names. One that is left out still loads, at its first call."""


class Preparation:
    """Gets ready in steps, so that a recording's first frames need not wait for what only a failure needs.

    `kernels` names all that the run needs, if that is known. `start` starts the attempts.
    """

    def __init__(
        self,
        kernels: Container[str] | None,
        on_compile: Progress | None,
        start: Callable[[], Awaitable[None]],
    ) -> None:
        self._kernels, self._on_compile, self._start = kernels, on_compile, start
        self._met = Need.NOTHING

    async def meet(self, need: Need) -> None:
        """It is no checkpoint if there is nothing to do."""
        if need <= self._met:
            return
        self._met, names = need, self._kernels
        if parts := _MODULES.get(need):
            names = {each.name for each in KERNELS if any(part in each.name for part in parts)}
        await trio.to_thread.run_sync(compile_in_thread, self._on_compile, names, abandon_on_cancel=True)
        if need is Need.ATTEMPTS:
            await self._start()


def compile_in_thread(on_compile: Progress | None, only: Container[str] | None = None) -> None:
    """For a thread of trio's. Once its task is cancelled, it stops after the kernel at hand."""

    def progress(done: int, total: int) -> None:
        trio.from_thread.check_cancelled()
        if on_compile:
            on_compile(done, total)

    compile_imported(progress, only)
