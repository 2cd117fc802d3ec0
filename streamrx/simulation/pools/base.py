"""What a pool is, and the one that works in this process."""

from abc import ABC, abstractmethod

from streamrx.simulation.blocks import Block, Scores, attempt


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
