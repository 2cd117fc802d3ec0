"""Speaks up when an actor of the calling process does not come back from its work.

That stops the supervisor too, so a thread must notice. Nothing can be restarted, and the actor may be only
slow or under a debugger, so the run goes on.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from streamrx.runtime.actors.port import Port
from streamrx.wiring.protocol import BEAT_SECONDS


class Watchdog:
    def __init__(self, patience: float, tell: Callable[[str], None]) -> None:
        self._patience, self._tell = patience, tell
        self._stuck_beats = 0

    def is_stuck(self) -> bool:
        return self._stuck_beats * BEAT_SECONDS >= self._patience

    @contextmanager
    def watching(self, ports: Iterable[Port]) -> Iterator[None]:
        """Enter it in the actors' thread."""
        stop = threading.Event()
        arguments = list(ports), threading.get_ident(), stop
        threading.Thread(target=self._watch, args=arguments, name="watchdog", daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            self._stuck_beats = 0

    def _watch(self, ports: list[Port], thread: int, stop: threading.Event) -> None:
        """Counting beats keeps a pause of the whole process from looking like an actor's."""
        last, told = None, set()
        while not stop.wait(BEAT_SECONDS):
            working = next(((port.name, port.progress) for port in ports if port.is_working), None)
            self._stuck_beats, last = self._stuck_beats + 1 if working and working == last else 0, working
            if working and self.is_stuck() and working[0] not in told:
                told.add(working[0])
                frame = sys._current_frames()[thread]
                self._tell(
                    f"Still waiting: {working[0]} has been at one piece of work for {self._patience:g} s "
                    f"({frame.f_code.co_filename}, line {frame.f_lineno})."
                )
