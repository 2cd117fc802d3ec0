"""Local workers.

They are fresh interpreters on a socket pair. Unlike those of `multiprocessing` they do not import the
caller's script again, hold no named semaphores, and end by themselves when the caller is killed. Tasks and
answers are pickled, which is safe since nobody else can reach the pair.
"""

import os
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait

from streamrx.errors import InputError, RunError
from streamrx.host.children import Child, end_children, start_child
from streamrx.host.machine import SINGLE_THREADED
from streamrx.pools.base import Answer, T, WatchfulPool, logger

_STALE_SECONDS = 2.0
"""For a worker to finish a task that is no longer wanted. A new one starts in about as long."""


class ProcessPool(WatchfulPool[T]):
    """Workers start when there is work for them, and each has one task at a time."""

    def __init__(self, size: int, advice: str = "", restarts: int = 2) -> None:
        """A task is started again `restarts` times after its worker's death."""
        super().__init__(advice)
        self._size, self._restarts = size, restarts
        self._processes: dict[Connection, Child] = {}
        self._busy: dict[Connection, T] = {}
        self._stale: set[Connection] = set()
        self._deaths: Counter[T] = Counter()

    def room(self) -> int:
        return self._size - len(self._errands)

    def forget(self) -> None:
        super().forget()
        self._stale.update(self._busy)
        self._busy.clear()

    def close(self) -> None:
        end_children(*self._processes.values())
        for worker in list(self._processes):
            self._dismiss(worker)

    def _start(self, task: T) -> None:
        idle = (each for each in self._processes if each not in self._busy and each not in self._stale)
        worker = next(idle, None) or self._free_worker()
        self._busy[worker] = task
        with suppress(OSError):  # A dead worker shows when its answer is due.
            worker.send(task)

    def _start_elsewhere(self, task: T) -> str:
        holder = self._processes[self._holders(task)[-1]].pid
        self._start(task)
        return f"Worker {holder}"

    def _next_result(self, seconds: float) -> Answer[T] | None:
        ready = wait(list(self._busy), seconds)
        if not (worker := next((each for each in self._busy if each in ready), None)):
            return None
        is_first_try = worker is self._holders(self._busy[worker])[0]
        task = self._busy.pop(worker)
        try:
            answer: object = worker.recv()
        except (EOFError, OSError):
            self._replace_dead(worker, task)
            return None
        if isinstance(answer, Exception):
            raise answer
        for slower in self._holders(task):
            self._dismiss(slower)
        return Answer(task, answer, is_first_try)

    def _holders(self, task: T) -> list[Connection]:
        return [worker for worker, its in self._busy.items() if its == task]

    def _replace_dead(self, worker: Connection, task: T) -> None:
        process = self._processes[worker]
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STALE_SECONDS)
        self._dismiss(worker)
        status = process.returncode
        how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        self._deaths[task] += 1
        if self._deaths[task] > self._restarts:
            others = ", as did others" * bool(self._restarts)
            raise RunError(
                f"worker {process.pid} died ({how}){others} with {task.label}. {self._advice}".strip()
            )
        logger.warning(f"Worker {process.pid} died ({how}): another takes {task.label}.")
        if not self._holders(task):
            self._start(task)

    def _dismiss(self, worker: Connection) -> None:
        self._busy.pop(worker, None)
        end_children(self._processes.pop(worker))
        worker.close()

    def _free_worker(self) -> Connection:
        if self._stale:
            worker = self._stale.pop()
            with suppress(EOFError, OSError):
                if worker.poll(_STALE_SECONDS):
                    worker.recv()
                    return worker
            self._dismiss(worker)
        ours, theirs = Pipe()
        # Users' algorithms are found wherever the caller would find them.
        environment = SINGLE_THREADED | {"PYTHONPATH": os.pathsep.join(each or "." for each in sys.path)}
        with theirs:
            try:
                self._processes[ours] = start_child(
                    __name__, str(theirs.fileno()), environment=environment, pass_fds=[theirs.fileno()]
                )
            except OSError as error:
                raise RunError(f"cannot start a worker: {error.strerror}. Ask for fewer.") from None
        return ours


def _serve(caller: Connection) -> None:
    with suppress(EOFError, OSError):
        while True:
            task = caller.recv()
            try:
                caller.send(task.attempt())
            except (InputError, RunError, OSError) as error:
                caller.send(error)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
