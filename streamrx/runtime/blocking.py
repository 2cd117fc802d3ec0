"""A trio producer as a plain iterator."""

import atexit
import queue
import threading
from collections.abc import Awaitable, Callable, Generator, Iterable
from contextlib import suppress
from typing import TypeVar

import trio

T = TypeVar("T")
Deliver = Callable[[list[T]], Awaitable[None]]

Pause = Callable[[], bool | None]
"""Is called in the reader's thread before each wait for more, and a few times a second. True ends the run."""

_LISTS_AHEAD = 2
_PAUSE_SECONDS = 0.1


def iterate(
    produce: Callable[[Deliver[T]], Awaitable[None]],
    pause: Pause,
    is_stuck: Callable[[], bool],
    remains: Callable[[], Iterable[T]],
) -> Generator[T, None, None]:
    """Yield what `produce` delivers. Closing the iterator, or the interpreter's exit, cancels it.

    It runs in a thread of its own, so that its other tasks go on while the reader is slow. If `pause` asks
    for an end, what was on its way comes first, and then what `remains`. A thread that `is_stuck` is left
    behind.
    """
    handed: queue.SimpleQueue[list[T] | BaseException | None] = queue.SimpleQueue()
    tokens: queue.SimpleQueue[trio.lowlevel.TrioToken] = queue.SimpleQueue()
    room, scope = trio.Semaphore(_LISTS_AHEAD), trio.CancelScope()

    async def deliver(items: list[T]) -> None:
        handed.put(items)
        await room.acquire()

    async def main() -> None:
        tokens.put(trio.lowlevel.current_trio_token())
        with scope:
            await produce(deliver)

    def run_to_the_end() -> None:
        try:
            handed.put(trio.run(main))
        except BaseException as error:
            handed.put(error)

    def call_soon(function: Callable[[], None]) -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(function)

    def stop() -> None:
        if thread.is_alive():
            call_soon(scope.cancel)
        while thread.is_alive() and not is_stuck():
            thread.join(0.1)

    thread = threading.Thread(target=run_to_the_end, name="streamrx", daemon=True)
    thread.start()
    token = tokens.get()
    atexit.register(stop)
    try:
        while not pause():
            try:
                items = handed.get(timeout=_PAUSE_SECONDS)
            except queue.Empty:
                continue
            if items is None:
                return
            if isinstance(items, BaseException):
                raise items
            yield from items
            call_soon(room.release)
        stop()
        while isinstance(items := None if handed.empty() else handed.get(), list):
            yield from items
        if not thread.is_alive():
            yield from remains()
        if items:  # It failed as it stopped.
            raise items
    finally:
        atexit.unregister(stop)
        stop()
