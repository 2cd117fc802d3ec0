"""A Dask distributed cluster. Dask itself runs a lost worker's tasks again."""

import logging
import time
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any, NoReturn
from uuid import uuid4

from streamrx.errors import InputError, RunError
from streamrx.host.release import release
from streamrx.pools.base import Answer, T, WatchfulPool, logger
from streamrx.pools.dask_client import check_release, connect, submit_sealed

_RECOUNT_SECONDS = 2.0


class DaskPool(WatchfulPool[T]):
    """Keeps two tasks in flight for each worker thread. Workers may come and go."""

    batches = 4

    def __init__(self, address: str, advice: str = "") -> None:
        super().__init__(advice)
        self._address = address
        self._tasks: dict[Any, T] = {}
        self._finished: SimpleQueue[tuple[Any, object]] = SimpleQueue()
        self._suspects: dict[Any, set[str]] = {}
        """By overdue future, the workers that had it. They get no more until it is answered."""
        self._threads: dict[str, int] | None = None
        self._recount_at = 0.0
        self._client = connect(address)

    def room(self) -> int:
        return 2 * max(1, sum(self._trusted().values())) - len(self._errands)

    def forget(self) -> None:
        super().forget()
        self._tasks.clear()

    def close(self) -> None:
        self.forget()
        # A client that has lost its scheduler logs a traceback as it closes; `_ask` has said why already.
        clients_log = logging.getLogger("distributed.client")
        was_disabled, clients_log.disabled = clients_log.disabled, True
        try:
            self._client.close()
        finally:
            clients_log.disabled = was_disabled

    def _trusted(self) -> dict[str, int]:
        """The threads of each worker that is not under suspicion."""
        if self._threads is None or time.monotonic() >= self._recount_at:
            threads = self._ask(self._client.nthreads)
            if self._threads != {} and not threads:
                logger.warning("Waiting for a worker to join the Dask scheduler at %s", self._address)
            self._threads, self._recount_at = threads, time.monotonic() + _RECOUNT_SECONDS
        suspects = set().union(*self._suspects.values())
        return {worker: count for worker, count in self._threads.items() if worker not in suspects}

    def _start(self, task: T) -> None:
        where = {}
        if self._suspects and (trusted := self._trusted()):
            where = {"workers": list(trusted), "allow_other_workers": True}
        future = self._ask(submit_sealed, self._client, task.attempt, key=f"streamrx-{uuid4().hex}", **where)
        self._tasks[future] = task
        # In a thread of its own, since a worker can freeze with the result in its hands.
        future.add_done_callback(lambda _: Thread(target=self._fetch, args=(future,), daemon=True).start())

    def _fetch(self, future: Any) -> None:
        try:
            self._finished.put((future, self._ask(future.result)))
        except (InputError, RunError) as error:
            self._finished.put((future, error))

    def _start_elsewhere(self, task: T) -> str | None:
        running, holders = self._ask(self._client.processing), set()
        for future in self._tries_at(task):
            workers = {worker for worker, keys in running.items() if future.key in keys}
            if workers := workers.union(*self._ask(self._client.who_has, [future]).values()):
                self._suspects[future] = workers
                holders |= workers
        if not holders:  # It waits at the scheduler.
            return None
        if not self._trusted():
            logger.warning(
                "Dask worker %s may be frozen or slow, and there is no other. Waiting.", min(holders)
            )
            return None
        self._start(task)
        return f"Dask worker {min(holders)}"

    def _next_result(self, seconds: float) -> Answer[T] | None:
        try:
            future, answer = self._finished.get(timeout=seconds)
        except Empty:
            self._trusted()  # It says so if all have gone.
            return None
        self._suspects.pop(future, None)
        if not (task := self._tasks.get(future)):
            return None
        if isinstance(answer, Exception):
            raise answer
        tries = self._tries_at(task)
        for each in tries:
            del self._tasks[each]
        return Answer(task, answer, future is tries[0])

    def _tries_at(self, task: T) -> list[Any]:
        return [future for future, its in self._tasks.items() if its == task]

    def _ask(self, call: Any, *args: Any, **options: Any) -> Any:
        try:
            return call(*args, **options)
        except (InputError, RunError):
            raise
        except Exception as error:
            check_release(error)
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise RunError(
                f"the Dask cluster at {self._address} failed ({cause}). "
                + f"Check that it is up, with streamrx on every host. {self._advice}".strip()
            ) from error


class _Sealed:
    """Release 0.1.0 sends its tasks in this, to `_attempt`. A worker that lacked either would shut down."""


def _attempt(callers_version: str, sealed: _Sealed) -> NoReturn:
    raise RunError(f"a Dask worker has streamrx {release()}, not {callers_version}: install the same")
