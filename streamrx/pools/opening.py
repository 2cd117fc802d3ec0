"""From the user's choice to a sweep's pool."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from streamrx.config.checks import check_whole
from streamrx.errors import InputError
from streamrx.host.machine import usable_cores
from streamrx.pools.base import InlinePool, Pool
from streamrx.pools.dask import DaskPool
from streamrx.pools.processes import ProcessPool

MAX_WORKERS = 1024
_RESUMING = "With --out, run again to resume."


@contextmanager
def open_pool(workers: int | None, scheduler: str | None) -> Iterator[Pool[Any]]:
    """Dask if `scheduler` is given; else `workers` processes, by default one a usable core."""
    pool: Pool[Any]
    if scheduler is not None:
        if workers is not None:
            raise InputError("a Dask cluster has its own workers: give --workers or --scheduler, not both")
        pool = DaskPool(scheduler, _RESUMING)
    else:
        count = min(usable_cores(), MAX_WORKERS) if workers is None else workers
        check_whole("the number of workers", count, 1, MAX_WORKERS)
        pool = InlinePool() if count == 1 else ProcessPool(count, _RESUMING)
    with closing(pool):
        yield pool
