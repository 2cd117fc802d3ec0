"""A run on the wall's clock: the processes' records, gathered and put on the supervisor's clock, in ns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TextIO

import numpy as np

from streamrx.config.delays import Delay, total_delay
from streamrx.config.receiver import Receiver
from streamrx.stages.numbering import SINK
from streamrx.stages.turbo.links import Array, ChannelState, Opening, Training
from streamrx.timing.chrome import about_run, write_trace
from streamrx.timing.recorder import ABSENT, RECEIPT, WORK, integer_row, width
from streamrx.timing.traces import (
    MAX_WORKS,
    MESSAGE,
    WALL,
    Positions,
    Rows,
    Times,
    Trace,
    Track,
    find,
    rows_of,
)
from streamrx.transport.clocks import RemoteClock
from streamrx.wiring.placement import ProcessSpec, actors_of, replicas_in, role_of
from streamrx.wiring.protocol import DATA_KINDS, SUPERVISOR

DELIVERY = integer_row("frame", "due", "delivered", "good_bits")
"""One frame: when it was due in, when it came out, and its bits in sound MPDUs."""
_SPARE_PID = 1 << 23
"""Above any that Linux gives."""


@dataclass(frozen=True)
class WallTrace(Trace):
    """With what only a real run has. Its works are in order of `start`, and actor 0 is the front end."""

    iterations: int
    processes: list[ProcessSpec]
    receipts: Rows
    """`RECEIPT` rows, in order of `taken`. Those with a known cause and a consumer are the `messages`."""
    causes: Positions
    """For each receipt, the work that sent it; -1 where that record was lost with its process."""
    transit: Times
    """For each receipt, its time on the link and then in the inbox."""
    deliveries: Rows
    """`DELIVERY` rows."""
    symbols_due: dict[int, Times]
    """In a profile, by frame: when each symbol's last sample was due."""
    symbols_at_once: dict[int, int]
    """By batch: how many symbols a message carries, which is two under STBC."""
    clocks: dict[str, tuple[int, int]]
    """By remote node: how far its clock is ahead, and the uncertainty of that."""

    @cached_property
    def process_of(self) -> Positions:
        """For each actor, its place in `processes`."""
        names = [process.name for process in self.processes]
        return np.array([names.index(track.process) for track in self.tracks])

    def deliveries_since(self, since: int) -> Rows:
        """Of the frames that were due from then on."""
        deliveries: Rows = self.deliveries[self.deliveries["due"] >= since]
        return deliveries


class TraceLog:
    """Gathers the processes' records while a run goes on. Another thread may read it meanwhile."""

    def __init__(self, receiver: Receiver, processes: list[ProcessSpec], warm_up: bool = False) -> None:
        """`warm_up` says whether the first frames are a profile's warm-up."""
        self.processes, self._receiver, self._warm_up = processes, receiver, warm_up
        self.actors = actors_of(receiver.iterations, replicas_in(processes))
        self.pids = {SUPERVISOR: os.getpid()}
        """By process: the system's id for the last to bear its name."""
        self.pieces: list[tuple[ProcessSpec, RemoteClock | None, Rows, Rows]] = []
        """Works and receipts as they came, each on its own process's clock."""
        self.deliveries: list[tuple[int, int, int, int]] = []
        self._frames: list[tuple[int, int, float]] = []
        self._symbols_due: dict[int, Times] = {}
        self._batches: dict[int, tuple[int, ...]] = {}
        self._symbols_at_once: dict[int, int] = {}
        self._rows = 0

    @property
    def is_full(self) -> bool:
        """From then on it takes nothing more."""
        return self._rows >= MAX_WORKS

    @property
    def is_long(self) -> bool:
        return self._rows >= MAX_WORKS // 16

    def note_frame(self, index: int, start: int, snr_db: float, symbols_due: Times | None = None) -> None:
        """For each frame that enters the pipeline. `start` is its first sample."""
        if not self.is_full:
            self._frames.append((index, start, round(snr_db, 2)))
            if symbols_due is not None:
                self._symbols_due[index] = symbols_due

    def note_batch(self, number: int, frames: tuple[int, ...], symbols_at_once: int = 1) -> None:
        if not self.is_full:
            self._batches[number], self._symbols_at_once[number] = frames, symbols_at_once

    def note_delivery(self, index: int, due: int, delivered: int, good_bits: int) -> None:
        if not self.is_full:
            self.deliveries.append((index, due, delivered, good_bits))

    def add(self, process: ProcessSpec, clock: RemoteClock | None, works: Array, receipts: Array) -> None:
        """Take flat rows from a `Recorder`; ill-formed ones are left out."""
        count = len(self.actors)
        tables = _table(works, WORK, count), _table(receipts, RECEIPT, count)
        if not self.is_full and any(map(len, tables)):
            self._rows += max(len(tables[0]), len(tables[1]) // 8)
            self.pieces.append((process, None if process.node == SUPERVISOR else clock, *tables))

    def write(self, file: TextIO) -> None:
        trace = self.trace()
        about = about_run(self._receiver, self._frames, not self.is_full, self._warm_up)
        clocks = {node: {"offset": o, "uncertainty": u} for node, (o, u) in trace.clocks.items()}
        write_trace(trace, about | {"clocks_ns": clocks}, file)

    def trace(self, delays: Sequence[Delay] = ()) -> WallTrace:
        """`delays` are those that were injected, which tell a link's own time from a wait in the inbox."""
        works = np.concatenate([np.empty(0, WORK), *(piece[2] for piece in self.pieces)])
        receipts = np.concatenate([np.empty(0, RECEIPT), *(piece[3] for piece in self.pieces)])
        # A receipt names its cause by a time on the sender's clock, so this comes before any correction.
        causes = find((works["actor"], works["start"]), (receipts["sender"], receipts["cause"]))
        clocks = self._correct_clocks(works, receipts)
        work_order, receipt_order = np.argsort(works["start"]), np.argsort(receipts["taken"])
        works, receipts = works[work_order], receipts[receipt_order]
        causes = np.append(np.argsort(work_order), -1)[causes[receipt_order]]

        is_known = causes >= 0
        transit = np.zeros(len(receipts), np.int64)
        transit[is_known] = np.maximum(receipts["taken"][is_known] - works["end"][causes[is_known]], 0)
        consumers, sent = self._consumers(works, receipts), receipts["taken"] - transit
        arrived = sent + self._on_link(receipts, transit, is_known, delays)
        messages = rows_of(
            MESSAGE, cause=causes, consumer=consumers, kind=receipts["kind"], sent=sent, arrived=arrived
        )
        return WallTrace(
            clock=WALL,
            tracks=self._tracks(),
            works=works,
            messages=messages[is_known & (consumers >= 0)],
            batches=self._batches,
            iterations=self._receiver.iterations,
            processes=self.processes,
            receipts=receipts,
            causes=causes,
            transit=transit,
            deliveries=np.array(self.deliveries, DELIVERY),
            symbols_due=self._symbols_due,
            symbols_at_once=self._symbols_at_once,
            clocks=clocks,
        )

    def _tracks(self) -> list[Track]:
        """With the system's own ids, but hosts number their processes independently, so two may clash."""
        pids: list[int] = []
        homes: dict[str, tuple[str, int]] = {}
        for process in self.processes:
            pid = self.pids.get(process.name, _SPARE_PID)
            pids.append(pid if pid not in pids else max(_SPARE_PID, *pids) + 1)
            homes |= dict.fromkeys(process.actors, (process.name, pids[-1]))
        return [Track(actor, *homes[actor], tid) for tid, actor in enumerate(self.actors, 1)]

    def _consumers(self, works: Rows, receipts: Rows) -> Positions:
        """For each receipt, the first work that needed it, or -1."""
        kind, actor, batch, place = (receipts[name] for name in ("kind", "actor", "batch", "place"))
        own_place = np.where(works["symbol"] == ABSENT, works["tick"], works["symbol"])
        by_place = find((works["actor"], works["batch"], own_place), (actor, batch, place))
        by_estimate = find((works["actor"], works["batch"], works["estimate"]), (actor, batch, place))
        by_batch = find((works["actor"], works["batch"]), (actor, batch))
        opens = np.isin(kind, [DATA_KINDS.index(Opening), DATA_KINDS.index(Training)])
        whole = opens | (actor == self.actors.index(SINK))
        found = np.select([whole, kind == DATA_KINDS.index(ChannelState)], [by_batch, by_estimate], by_place)
        return np.where(actor == 0, -1, found)  # a credit is no input to any one piece of work

    def _on_link(self, receipts: Rows, transit: Times, is_known: Array, delays: Sequence[Delay]) -> Times:
        """For each receipt, the part of its transit that is the link's own, and not a wait in the inbox."""
        links = receipts["sender"] * len(self.actors) + receipts["actor"]
        # A link's quickest message met an idle receiver.
        floors = np.full(len(self.actors) ** 2, np.iinfo(np.int64).max)
        np.minimum.at(floors, links[is_known], transit[is_known])
        # Injected jitter is the link's own too, though its quickest message had none.
        for link in np.unique(links) if delays else ():
            sender, receiver = (role_of(self.actors[end]) for end in divmod(link, len(self.actors)))
            floors[link] = max(floors[link], sum(total_delay(delays, sender, receiver)))
        return np.asarray(np.minimum(floors[links], transit))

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
