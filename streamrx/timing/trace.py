"""A run's record: every piece of work and every message, on the supervisor's clock, in nanoseconds."""

import os
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamrx.config.receiver import Receiver
from streamrx.stages.burst import Burst
from streamrx.stages.numbering import SINK
from streamrx.stages.turbo.messages import Array, ChannelState, Opening, Training
from streamrx.timing.recorder import ABSENT, RECEIPT, WORK, integer_row, width
from streamrx.transport.clocks import RemoteClock
from streamrx.wiring.placement import ProcessSpec, actors_of, replica_of, role_of
from streamrx.wiring.protocol import DATA_KINDS, SUPERVISOR

MAX_WORKS = 500_000
Rows = NDArray[np.void]
Positions = NDArray[np.intp]

DELIVERY = integer_row("frame", "due", "delivered", "good_bits")
"""One frame: when it was due in, when it came out, and its bits in sound MPDUs."""


@dataclass(frozen=True)
class Trace:
    receiver: Receiver
    processes: list[ProcessSpec]
    works: Rows
    """`WORK` rows, in order of `start`."""
    receipts: Rows
    """`RECEIPT` rows, in order of `taken`."""
    causes: Positions
    """For each receipt, the work that sent it; -1 where that record was lost with its process."""
    deliveries: Rows
    batches: dict[int, tuple[int, ...]]
    """The frames of each batch, the longest first."""
    frames: list[tuple[int, int, float]]
    """The index, start and SNR in dB of each frame that entered the pipeline."""
    symbols_due: dict[int, NDArray[np.int64]]
    """In a profile, by frame: when each symbol's last sample was due."""
    warm_up: bool
    """Whether the first frames are a profile's warm-up."""
    clocks: dict[str, tuple[int, int]]
    """By remote node: how far its clock is ahead, and the uncertainty of that."""
    pids: dict[str, int]
    """By process: the system's id for the last to bear its name."""
    complete: bool
    """False where the run went on beyond `MAX_WORKS`."""
    symbols_at_once: dict[int, int] = field(default_factory=dict)
    """By frame: how many symbols a message carries, which is two under STBC."""

    @cached_property
    def actors(self) -> tuple[str, ...]:
        return _actors_in(self.receiver, self.processes)

    def in_role(self, role: str, actors: Array) -> NDArray[np.bool_]:
        """Which of these actors have the role, in whatever replica."""
        return np.isin(actors, [n for n, actor in enumerate(self.actors) if role_of(actor) == role])

    @cached_property
    def process_of(self) -> Positions:
        """For each actor, its place in `processes`."""
        places = {actor: n for n, process in enumerate(self.processes) for actor in process.actors}
        return np.array([places[actor] for actor in self.actors])

    @cached_property
    def consumers(self) -> Positions:
        """For each receipt, the first work that needed it, or -1."""
        works, receipts = self.works, self.receipts
        kind, actor, batch, place = (receipts[name] for name in ("kind", "actor", "batch", "place"))
        own_place = np.where(works["symbol"] == ABSENT, works["tick"], works["symbol"])
        by_place = find((works["actor"], works["batch"], own_place), (actor, batch, place))
        by_estimate = find((works["actor"], works["batch"], works["estimate"]), (actor, batch, place))
        by_batch = find((works["actor"], works["batch"]), (actor, batch))
        opens = np.isin(kind, [DATA_KINDS.index(Opening), DATA_KINDS.index(Training)])
        whole = opens | (actor == self.actors.index(SINK))
        found = np.select([whole, kind == DATA_KINDS.index(ChannelState)], [by_batch, by_estimate], by_place)
        return np.where(actor == 0, -1, found)  # a credit is no input to any one piece of work


def _actors_in(receiver: Receiver, processes: list[ProcessSpec]) -> tuple[str, ...]:
    return actors_of(receiver.iterations, replicas_in(processes))


def replicas_in(processes: list[ProcessSpec]) -> int:
    return 1 + max(replica_of(actor) for process in processes for actor in process.actors)


def find(table: tuple[Array, ...], wanted: tuple[Array, ...]) -> Positions:
    """For each row of the columns `wanted`, the first equal row of the columns `table`, or -1."""
    size = len(table[0])
    keys = np.zeros(size + len(wanted[0]), np.int64)
    for ours, theirs in zip(table, wanted, strict=True):
        values, codes = np.unique(np.concatenate([ours, theirs]), return_inverse=True)
        keys = keys * len(values) + codes
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    found = firsts[groups[size:]]
    return np.where(found < size, found, -1)


class TraceLog:
    """Gathers the processes' records while a run goes on. Another thread may read it meanwhile."""

    def __init__(self, receiver: Receiver, processes: list[ProcessSpec], warm_up: bool = False) -> None:
        self.receiver, self.processes, self._warm_up = receiver, processes, warm_up
        self.actors = _actors_in(receiver, processes)
        self.frames: list[tuple[int, int, float]] = []
        self.symbols_due: dict[int, NDArray[np.int64]] = {}
        self.symbols_at_once: dict[int, int] = {}
        self.batches: dict[int, tuple[int, ...]] = {}
        self.deliveries: list[tuple[int, ...]] = []
        self.pieces: list[tuple[ProcessSpec, RemoteClock | None, Rows, Rows]] = []
        self.pids = {SUPERVISOR: os.getpid()}
        self._rows = 0

    @property
    def is_full(self) -> bool:
        return self._rows >= MAX_WORKS

    def note_frame(self, index: int, burst: Burst, symbols_due: NDArray[np.int64] | None) -> None:
        self.frames.append((index, burst.start, round(burst.snr_db, 2)))
        if burst.header:
            self.symbols_at_once[index] = burst.header.format.symbols_at_once
        if symbols_due is not None:
            self.symbols_due[index] = symbols_due

    def add(self, process: ProcessSpec, clock: RemoteClock | None, works: Array, receipts: Array) -> None:
        """Take flat rows from a `Recorder`; ill-formed ones are left out."""
        count = len(self.actors)
        tables = _table(works, WORK, count), _table(receipts, RECEIPT, count)
        if not self.is_full and any(map(len, tables)):
            self._rows += max(len(tables[0]), len(tables[1]) // 8)
            self.pieces.append((process, None if process.node == SUPERVISOR else clock, *tables))

    def trace(self) -> Trace:
        works = np.concatenate([np.empty(0, WORK), *(piece[2] for piece in self.pieces)])
        receipts = np.concatenate([np.empty(0, RECEIPT), *(piece[3] for piece in self.pieces)])
        causes = find((works["actor"], works["start"]), (receipts["sender"], receipts["cause"]))
        clocks = self._correct_clocks(works, receipts)
        work_order, receipt_order = np.argsort(works["start"]), np.argsort(receipts["taken"])
        new_places = np.append(np.argsort(work_order), -1)
        return Trace(
            self.receiver,
            self.processes,
            works[work_order],
            receipts[receipt_order],
            new_places[causes[receipt_order]],
            np.array(self.deliveries, DELIVERY),
            self.batches,
            self.frames,
            self.symbols_due,
            self._warm_up,
            clocks,
            self.pids,
            not self.is_full,
            self.symbols_at_once,
        )

    def _correct_clocks(self, works: Rows, receipts: Rows) -> dict[str, tuple[int, int]]:
        clocks: dict[str, tuple[int, int]] = {}
        first_work = first_receipt = 0
        for process, clock, own_works, own_receipts in self.pieces:
            if clock:
                _shift(works[first_work:][: len(own_works)], ("start", "computed", "end"), clock)
                _shift(receipts[first_receipt:][: len(own_receipts)], ("taken", "decoded"), clock)
                clocks[process.node] = (
                    clock.offset,
                    max(clock.uncertainty, clocks.get(process.node, (0, 0))[1]),
                )
            first_work, first_receipt = first_work + len(own_works), first_receipt + len(own_receipts)
        return clocks


def _shift(rows: Rows, columns: tuple[str, ...], clock: RemoteClock) -> None:
    for column in columns:
        rows[column] = clock.to_ours(rows[column])


def _table(flat: Array, row: np.dtype[np.void], actors: int) -> Rows:
    if flat.dtype != np.int64 or flat.ndim != 1 or len(flat) % width(row):
        return np.empty(0, row)
    table: Rows = flat.view(row)
    names = {"actor", "sender"} & set(row.names or ())
    return table.compress(np.all([(table[name] >= 0) & (table[name] < actors) for name in names], axis=0))
