"""A trio producer as a plain iterator."""

import atexit
import queue
import threading
from collections.abc import Awaitable, Callable, Generator
from contextlib import suppress
from typing import TypeVar

import trio

T = TypeVar("T")
Deliver = Callable[[list[T]], Awaitable[None]]

_LISTS_AHEAD = 2


def iterate(
    produce: Callable[[Deliver[T]], Awaitable[None]], pause: Callable[[], None], is_stuck: Callable[[], bool]
) -> Generator[T, None, None]:
    """Yield what `produce` delivers. Closing the iterator, or the interpreter's exit, cancels it.

    It runs in a thread of its own, so that its other tasks go on while the reader is slow. `pause` is
    called, in the reader's thread, before each wait for more. A thread that `is_stuck` is left behind.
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
        while (items := handed.get()) is not None:
            if isinstance(items, BaseException):
                raise items
            yield from items
            call_soon(room.release)
            pause()
    finally:
        atexit.unregister(stop)
        stop()
