"""A Dask distributed cluster. Dask itself runs a lost worker's blocks again."""

import logging
import time
from importlib.metadata import version
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any

from streamrx.errors import InputError, RunError
from streamrx.simulation.blocks import Block, Scores, attempt
from streamrx.simulation.pools.watchful import Answer, WatchfulPool, logger

_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 2.0


class DaskPool(WatchfulPool):
    """Keeps two blocks in flight for each worker thread. Workers may come and go."""

    batches = 4

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
        super().__init__()
        self._address = address
        self._version = version("streamrx")
        self._blocks: dict[Any, Block] = {}
        self._finished: SimpleQueue[tuple[Any, Scores | Exception]] = SimpleQueue()
        self._suspects: dict[Any, set[str]] = {}
        """By overdue future, the workers that had it. They get no more until it is answered."""
        self._threads: dict[str, int] | None = None
        self._recount_at = 0.0
        if not address.strip():  # Dask would start a cluster of its own.
            raise InputError("--scheduler is empty: give the address that `dask scheduler` prints")
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address!r} ({error}): give the address that it prints"
            ) from None

    def room(self) -> int:
        return 2 * max(1, sum(self._trusted().values())) - len(self._errands)

    def forget(self) -> None:
        super().forget()
        self._blocks.clear()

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

    def _start(self, block: Block) -> None:
        where = {}
        if self._suspects and (trusted := self._trusted()):
            where = {"workers": list(trusted), "allow_other_workers": True}
        future = self._ask(
            self._client.submit, _simulate_block, self._version, _Sealed(block), pure=False, **where
        )
        self._blocks[future] = block
        # In a thread of its own, since a worker can freeze with the result in its hands.
        future.add_done_callback(lambda _: Thread(target=self._fetch, args=(future,), daemon=True).start())

    def _fetch(self, future: Any) -> None:
        try:
            self._finished.put((future, self._ask(future.result)))
        except (InputError, RunError) as error:
            self._finished.put((future, error))

    def _start_elsewhere(self, block: Block) -> str | None:
        running, holders = self._ask(self._client.processing), set()
        for future in self._tries_at(block):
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
        self._start(block)
        return f"Dask worker {min(holders)}"

    def _next_result(self, seconds: float) -> Answer | None:
        try:
            future, answer = self._finished.get(timeout=seconds)
        except Empty:
            return None
        self._suspects.pop(future, None)
        if not (block := self._blocks.get(future)):
            return None
        if isinstance(answer, Exception):
            raise answer
        tries = self._tries_at(block)
        for each in tries:
            del self._blocks[each]
        return Answer(block, answer, future is tries[0])

    def _tries_at(self, block: Block) -> list[Any]:
        return [future for future, its in self._blocks.items() if its == block]

    def _ask(self, call: Any, *args: Any, **options: Any) -> Any:
        try:
            return call(*args, **options)
        except (InputError, RunError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise RunError(
                f"the Dask cluster at {self._address} failed ({cause}). "
                "Check that it is up, with streamrx on every host. With --out, run again to resume."
            ) from error


class _Sealed:
    """Dask takes tuples and dataclasses apart to look for futures; this it leaves alone."""

    def __init__(self, block: Block) -> None:
        self.block = block


def _simulate_block(callers_version: str, sealed: _Sealed) -> Scores:
    if (own_version := version("streamrx")) != callers_version:
        raise RunError(f"a Dask worker has streamrx {own_version}, not {callers_version}: install the same")
    return attempt(sealed.block)
