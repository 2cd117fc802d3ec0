"""Where blocks run: in this process, in local workers, or on a Dask cluster."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing, contextmanager

from streamrx.errors import InputError, RunError
from streamrx.machine import usable_cores
from streamrx.config.receiver import check_whole
from streamrx.simulation.point import Point
from streamrx.simulation.blocks import Block, Scores, run_block

MAX_WORKERS = 1024


class Pool(ABC):
    batches = 1
    """How many batches make a block worth its journey."""

    @abstractmethod
    def room(self) -> int:
        """How many more blocks it wants now."""

    @abstractmethod
    def submit(self, block: Block) -> None: ...

    @abstractmethod
    def collect(self) -> tuple[Block, Scores]:
        """Wait for any block. Raises `RunError` if one has failed."""

    @abstractmethod
    def forget(self) -> None:
        """Nobody wants the blocks in flight any more."""

    def close(self) -> None:
        self.forget()


class InlinePool(Pool):
    def __init__(self) -> None:
        self._blocks: list[Block] = []

    def room(self) -> int:
        return 1 - len(self._blocks)

    def submit(self, block: Block) -> None:
        self._blocks.append(block)

    def collect(self) -> tuple[Block, Scores]:
        block = self._blocks.pop()
        return block, attempt(block)

    def forget(self) -> None:
        self._blocks.clear()


def attempt(block: Block) -> Scores:
    with blamed_on_receiver(block.point, f"packets {block.packets[0]} to {block.packets[-1]}"):
        return run_block(block)


@contextmanager
def blamed_on_receiver(point: Point, packets: str) -> Iterator[None]:
    """Put any fault of an algorithm, which may be a user's, in words that can cross to another process."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        scenario, receiver = point.scenario, point.receiver
        raise RunError(
            f"the receiver ({receiver.estimator}, {receiver.demapper}, {receiver.decoder}) failed on MCS "
            f"{scenario.mcs} at {scenario.snr_db:g} dB, in {packets}: {type(error).__name__}: {error}"
        ) from error


@contextmanager
def open_pool(workers: int | None, scheduler: str | None) -> Iterator[Pool]:
    """Dask if `scheduler` is given; else `workers` processes, by default one a usable core."""
    pool: Pool
    if scheduler is not None:
        if workers is not None:
            raise InputError("a Dask cluster has its own workers: give --workers or --scheduler, not both")
        from streamrx.simulation.pools.dask import DaskPool

        pool = DaskPool(scheduler)
    else:
        from streamrx.simulation.pools.processes import ProcessPool

        count = _workers_by_default() if workers is None else workers
        check_whole("the number of workers", count, 1, MAX_WORKERS)
        pool = InlinePool() if count == 1 else ProcessPool(count)
    with closing(pool):
        yield pool


def _workers_by_default() -> int:
    cores = usable_cores()
    return min(cores, MAX_WORKERS)
