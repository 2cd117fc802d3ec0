"""Ctrl-C as a request to finish, so that it cannot fall between one output and the next."""

import signal
import threading
import time
from types import TracebackType
from typing import Self

_GRACE_SECONDS = 2.0


class Interruption:
    """Within it, the first Ctrl-C is only noted, and is raised on leaving.

    A second is raised at once. So is the first, if there is no sign of `progress` for two seconds: an output
    may be a pipe that nobody reads, or a plug-in may hang.
    """

    def __init__(self) -> None:
        self.is_asked = False
        self._last_progress = 0.0
        self._has_left = threading.Event()
        self._is_ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def __enter__(self) -> Self:
        if self._is_ours:
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._has_left.set()
        if self._is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.is_asked and not error:
            raise KeyboardInterrupt

    def progress(self) -> None:
        self._last_progress = time.monotonic()

    def _note(self, *_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        self.is_asked = True
        self.progress()
        threading.Thread(target=self._insist, name="interruption", daemon=True).start()

    def _insist(self) -> None:
        while not self._has_left.wait(0.1):
            if time.monotonic() - self._last_progress > _GRACE_SECONDS:
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
                return
