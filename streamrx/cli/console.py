"""What commands say on standard error: notes and progress."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING

from streamrx.errors import legible
from streamrx.files.writing import standard_output

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

_ERASE_LINE, _USUAL_COLUMNS = "\r\x1b[K", 80
_SHOW_AFTER_SECONDS = 1.0
_LOG_AFTER_SECONDS, _LOG_EVERY_SECONDS = 3.0, 15.0


@cache
def console(stderr: bool = True) -> "Console":
    """It reads no markup, so that users' text stays text."""
    from rich.console import Console

    class Plain(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError

    # Left to itself, it follows `sys.stdout`, as a live bar on a terminal needs.
    file = None if stderr or standard_output() is sys.stdout else standard_output()
    return Plain(file=file, stderr=stderr, markup=False, highlight=False, emoji=False)


def tell(line: str) -> None:
    with above_status():
        console().print(legible(line), soft_wrap=True)


class _StatusLine:
    """The last line of a terminal. rich's own takes longer over each line above it than decoding does."""

    text = ""
    lock = threading.RLock()

    @classmethod
    def draw(cls, text: str) -> None:
        with suppress(OSError):  # The terminal may have gone.
            width = os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
            print(_ERASE_LINE + text[: width - 1], end="", file=sys.stderr, flush=True)


def show_status(text: str) -> None:
    """Keep this at the bottom of the terminal, in place of the last. An empty one takes the line away."""
    with _StatusLine.lock:
        if text or _StatusLine.text:
            _StatusLine.draw(text)
        _StatusLine.text = text


@contextmanager
def above_status() -> Iterator[None]:
    """For printing whole lines to the terminal, from any thread."""
    if not _StatusLine.text:
        yield
        return
    with _StatusLine.lock:
        _StatusLine.draw("")
        yield
        _StatusLine.draw(_StatusLine.text)


class _Bar:
    """Appears only once the work has taken a while. Off a terminal, it is a plain line now and then."""

    def __init__(self, description: str, is_counted: bool) -> None:
        self._description, self._is_counted = description, is_counted
        self._began = self._next_showing = 0.0
        self._display: Progress | None = None
        self._closed = False

    def update(self, done: float, total: float | None) -> None:
        now = time.monotonic()
        if not self._began:
            self._began, self._next_showing = now, now + _SHOW_AFTER_SECONDS
        if total is not None and done >= total:
            self.hide()
        elif self._display:
            self._display.update(self._display.task_ids[0], completed=done, total=total)
        elif now > self._next_showing and not self._closed and self._is_long(now - self._began):
            self._next_showing = now + _LOG_EVERY_SECONDS
            self._show(done, total)

    @staticmethod
    def _is_long(seconds: float) -> bool:
        """Not asked at the start, since making the console imports rich."""
        return console().is_terminal or seconds > _LOG_AFTER_SECONDS

    def _show(self, done: float, total: float | None) -> None:
        if not console().is_terminal:
            share = total and (
                f"{done:g} of {total:g}" if self._is_counted else f"{100 * done // total:.0f}%"
            )
            tell(f"{self._description}: {share}" if total else f"{self._description} ...")
            return
        from rich import progress

        count = progress.MofNCompleteColumn() if self._is_counted else progress.TaskProgressColumn()
        columns = progress.BarColumn(), count, progress.TimeElapsedColumn()
        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            *columns,
            console=console(),
            transient=True,
            redirect_stdout=console(stderr=False).is_terminal,
        )
        self._display.add_task(self._description, completed=int(done), total=total)
        self._display.start()

    def hide(self) -> None:
        if self._display:
            self._display.stop()
            self._display = None

    def close(self) -> None:
        self._closed = True
        self.hide()


@contextmanager
def progress_bar(
    description: str, is_counted: bool = False
) -> Iterator[Callable[[float, float | None], None]]:
    """Yields `update(done, total)`. The bar goes away when `done` reaches `total`."""
    bar = _Bar(description, is_counted)
    try:
        yield bar.update
    finally:
        bar.close()


def compilation_bar() -> AbstractContextManager[Callable[[float, float | None], None]]:
    return progress_bar("Preparing kernels (slow only once)")
