"""A Dask distributed cluster. Dask itself runs a lost worker's blocks again."""

import logging
import time
from importlib.metadata import version
from queue import SimpleQueue
from typing import Any

from streamrx.errors import InputError, RunError
from streamrx.simulation.blocks import Block, Scores, attempt
from streamrx.simulation.pools.base import Pool

_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 2.0

logger = logging.getLogger(__name__)


class DaskPool(Pool):
    """Keeps two blocks in flight for each worker thread. Workers may come and go."""

    batches = 4

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
        self._address = address
        self._version = version("streamrx")
        self._blocks: dict[Any, Block] = {}
        self._finished: SimpleQueue[Any] = SimpleQueue()
        self._threads, self._recount_at = 1, 0.0
        if not address.strip():  # Dask would start a cluster of its own.
            raise InputError("--scheduler is empty: give the address that `dask scheduler` prints")
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address!r} ({error}): give the address that it prints"
            ) from None

    def room(self) -> int:
        if time.monotonic() >= self._recount_at:
            threads = sum(self._ask(self._client.nthreads).values())
            if self._threads and not threads:
                logger.warning("Waiting for a worker to join the Dask scheduler at %s", self._address)
            self._threads, self._recount_at = threads, time.monotonic() + _RECOUNT_SECONDS
        return 2 * max(1, self._threads) - len(self._blocks)

    def submit(self, block: Block) -> None:
        future = self._ask(self._client.submit, _simulate_block, self._version, _Sealed(block), pure=False)
        self._blocks[future] = block
        future.add_done_callback(self._finished.put)

    def collect(self) -> tuple[Block, Scores]:
        while (future := self._finished.get()) not in self._blocks:
            pass
        return self._blocks.pop(future), self._ask(future.result)

    def forget(self) -> None:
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
