"""Local workers.

They are fresh interpreters on a socket pair. Unlike those of `multiprocessing` they do not import the
caller's script again, hold no named semaphores, and end by themselves when the caller is killed.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait

from streamrx.errors import InputError, RunError
from streamrx.machine import SINGLE_THREADED
from streamrx.simulation.blocks import Block, Scores, attempt
from streamrx.simulation.pools.base import Pool

_STANDARD_ERROR = 2


class ProcessPool(Pool):
    """Workers start when there is work for them, and each has one block at a time."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._processes: dict[Connection, subprocess.Popen[bytes]] = {}
        self._busy: dict[Connection, Block] = {}
        self._stale: set[Connection] = set()

    def room(self) -> int:
        return self._size - len(self._busy)

    def submit(self, block: Block) -> None:
        idle = (each for each in self._processes if each not in self._busy and each not in self._stale)
        worker = next(idle, None) or self._free_worker()
        self._busy[worker] = block
        with suppress(OSError):  # `collect` reports a dead worker.
            worker.send(block)

    def collect(self) -> tuple[Block, Scores]:
        ready = wait(list(self._busy))
        worker = next(each for each in self._busy if each in ready)
        answer = self._answer(worker)
        if isinstance(answer, Exception):
            raise answer
        return self._busy.pop(worker), answer

    def forget(self) -> None:
        self._stale.update(self._busy)
        self._busy.clear()

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
        for worker, process in self._processes.items():
            process.wait()
            worker.close()

    def _free_worker(self) -> Connection:
        if self._stale:
            worker = self._stale.pop()
            self._answer(worker)
            return worker
        ours, theirs = Pipe()
        with theirs:
            try:
                # Its own process group keeps the terminal's Ctrl-C for the caller, who then ends it.
                self._processes[ours] = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                    pass_fds=[theirs.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=_STANDARD_ERROR,
                    env=os.environ
                    | SINGLE_THREADED
                    | {"PYTHONPATH": os.pathsep.join(each or "." for each in sys.path)},
                    process_group=0,
                )
            except OSError as error:
                raise RunError(f"cannot start a worker: {error.strerror}. Try fewer --workers.") from None
        return ours

    def _answer(self, worker: Connection) -> Scores | Exception:
        try:
            answer: Scores | Exception = worker.recv()
        except (EOFError, OSError):
            process = self._processes[worker]
            status = process.wait()
            how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise RunError(f"worker {process.pid} died ({how}). With --out, run again to resume.") from None
        return answer


def _serve(caller: Connection) -> None:
    with suppress(EOFError, OSError):
        while True:
            block = caller.recv()
            try:
                caller.send(attempt(block))
            except (InputError, RunError) as error:
                caller.send(error)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
