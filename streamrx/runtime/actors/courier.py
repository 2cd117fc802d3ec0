"""An actor's turn as one kernel call: take what has come, do a piece of work, and send its messages.

It uses the port's own sockets, through the library that pyzmq has loaded. A message is then never a Python
object, and is read where ZeroMQ has put it. All that is out of the ordinary goes back to the `Port`: a
notice, a message that is early or wrong, a delayed link, and a job's last piece of work.
"""

import ctypes
import time
from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numpy as np

from streamrx.runtime.actors.port import MOST_AT_ONCE, Port
from streamrx.stages import simd
from streamrx.stages.arrays import Counts
from streamrx.stages.simd.foreign import call_for_int, call_for_word, now_ns
from streamrx.stages.turbo import wire
from streamrx.stages.turbo.job import IDLE, READY, CompiledJob, Job
from streamrx.stages.turbo.stage import MAX_OPEN_BATCHES, Stage
from streamrx.stages.turbo.table import ACTOR
from streamrx.timing.recorder import IS_BY_TICK, KINDS, RECEIPT, WORK, width
from streamrx.transport.libzmq import DONT_WAIT, MESSAGE_WORDS, address_of, library
from streamrx.transport.links import ANNOUNCED, ANYONE, AWAITED, MAY_HAVE_FAR
from streamrx.wiring.placement import in_replica, replica_of

_NAMES = "init", "init_size", "recv", "send", "move", "copy", "close", "data", "size"
_INIT, _INIT_SIZE, _RECEIVE, _SEND, _MOVE, _COPY, _CLOSE, _DATA, _SIZE, _GET_TIME = range(len(_NAMES) + 1)
_CLOCK = getattr(time, "CLOCK_UPTIME_RAW", time.CLOCK_MONOTONIC)
"""That of `time.monotonic_ns`."""
_IS_IDLE, _HAS_MORE, _UNUSUAL, _UNSENT = range(4)
_RESULT_BITS, _RESULT_MASK = 2, 3
"""A call gives one of those outcomes, and above it the count of `rung`."""
_CELLS_A_CALL, _MOST_WORKS = 512, 16
"""It goes on to further pieces of work, if they are so small."""
_INCOMING, _OUTGOING, _SHARED = range(3)
_SOCKET, _SIGNALS = range(2)
_IS_HELD = MESSAGE_WORDS


@cache
def _functions() -> Counts:
    functions = [*(getattr(library(), f"zmq_msg_{name}") for name in _NAMES), ctypes.CDLL(None).clock_gettime]
    return np.array(list(map(address_of, functions)), np.int64)


class _Holder(simd.Struct):
    """A job, and the messages that it has filed."""

    job: CompiledJob
    messages: simd.OutCounts2
    """By token: a `zmq_msg_t`, and whether it is in use."""
    functions: simd.Counts1

    def __init__(self, job: CompiledJob) -> None:
        self.job, self.functions = job, _functions()
        self.messages = np.zeros((job.table.messages, MESSAGE_WORDS + 1), np.int64)

    @simd.method
    def close(self) -> None:
        for token in range(self.job.tokens):
            _release(self, token)


class _Round(simd.Struct):
    """The kernel, with its state."""

    functions: simd.Counts1
    number: int
    near: int
    far: int
    signals: simd.OutCounts1
    """These three are the inbox's."""
    outlets: simd.OutCounts2
    """By the receiver's place in the chain: a socket, or 0 if the port must send; and any inbox's signals."""
    rung_count: int
    rung: simd.OutCounts1
    """The receivers in this process that the last turn has sent what they waited for."""
    holders: simd.OutCounts1
    jobs: int
    """The addresses of so many, the oldest first."""
    holder: _Holder | None
    """Never set. It tells a kernel what is at those addresses."""
    latest: int
    """Among them, the one that worked last."""
    spare: simd.OutCounts2
    """A few `zmq_msg_t`."""
    taken: int
    unusual: int
    unusual_size: int
    """When it took the latest message, and where that lies if no job took it."""
    start: int
    posted: int
    """When the latest step began, and its result."""
    works_done: simd.OutCounts1
    broken: int
    """A receiver whose link has just failed, if not 0."""
    is_tracing: bool
    work: simd.OutCounts1
    receipts: simd.OutCounts2
    receipt_count: int
    """The last turn's rows for the recorder. The work's first word is negative if there was none."""

    def __init__(self, port: Port, actors: int) -> None:
        self.functions, self.number, self.is_tracing = _functions(), port.number, bool(port.recorder)
        self.near, self.far = port.inbox.sockets
        self.signals = np.frombuffer(port.inbox.signals, np.int64)
        self.works_done = np.frombuffer(port.works_done, np.int64)
        self.outlets, self.rung = np.zeros((actors, 2), np.int64), np.zeros(_MOST_WORKS * actors, np.int64)
        self.holders, self.spare = (
            np.zeros(MAX_OPEN_BATCHES, np.int64),
            np.zeros((4, MESSAGE_WORDS), np.int64),
        )
        self.work = np.zeros(width(WORK), np.int64)
        self.receipts = np.empty((MOST_AT_ONCE, width(RECEIPT)), np.int64)
        for message in self.spare:
            self.apply("init", message)

    @staticmethod
    def apply(name: str, message: Counts) -> None:
        getattr(library(), f"zmq_msg_{name}")(ctypes.c_void_p(message.ctypes.data))

    @simd.method
    def run(self) -> int:
        self.receipt_count, self.work[0], is_empty = 0, -1, False
        for _ in range(MOST_AT_ONCE):
            self.taken = _now(self)
            is_empty = not _receive(self)
            if is_empty:
                break
            if not _file(self):
                return _UNUSUAL
        self.rung_count, cells, has_more = 0, 0, True
        for _ in range(_MOST_WORKS):
            self.start = _now(self)
            for n in range(self.jobs):
                holder = simd.struct_at(self.holders[n], self.holder)
                job, spare = holder.job, holder.job.spare
                self.latest, self.posted = n, job.advance(self.start)
                if self.posted != IDLE:
                    for token in job.spare_tokens[spare : job.spare]:
                        _release(holder, token)
                    if not _can_send(self, job):
                        return self.rung_count << _RESULT_BITS | _UNSENT
                    _send(self, job)
                    cells += job.plan.lanes[0] * job.plan.tones
                    break
            has_more = _is_ready(self)
            if not has_more or self.is_tracing or cells >= _CELLS_A_CALL:
                break
        return self.rung_count << _RESULT_BITS | (_HAS_MORE if has_more or not is_empty else _IS_IDLE)


class Courier:
    __slots__ = "_holders", "_is_plain", "_neighbours", "_port", "_run", "_rung", "_stage", "_state"

    def __init__(self, port: Port, stage: Stage) -> None:
        self._port, self._stage, self._state = port, stage, _Round(port, len(stage.actors))
        self._rung, self._is_plain = self._state.rung.data, not (self._state.far or port.recorder)
        self._run: Callable[[], int] = self._first_run
        self._holders: dict[Job, _Holder] = {}
        self._neighbours: list[Any] = []

    def rewire(self) -> None:
        direct = list(map(self._port.direct_outlet, self._stage.actors))
        self._neighbours = [outlet and outlet.neighbour for outlet in direct]
        self._state.outlets[:] = [outlet.addresses if outlet else (0, 0) for outlet in direct]

    def close(self) -> None:
        for holder in self._holders.values():
            holder.close()
        self._holders, self._state.jobs = {}, 0
        self._state.apply("close", self._state.spare[_INCOMING])

    def take_turn(self) -> bool:
        """As `Port.take_turn`."""
        result = self._run()
        if not self._is_plain:
            self._report()
        for receiver in self._rung[: result >> _RESULT_BITS]:
            self._neighbours[receiver].wake()
        if (outcome := result & _RESULT_MASK) > _HAS_MORE:
            self._attend(outcome)
        return outcome != _IS_IDLE

    def _first_run(self) -> int:
        """The kernel is not loaded before the actor starts."""
        self._run = simd.unchecked(self._state.run)
        return self._run()

    def _report(self) -> None:
        port, state = self._port, self._state
        port.inbox.keep_watch()
        if state.broken:
            port.note_broken(in_replica(self._stage.actors[state.broken], replica_of(port.name)))
            state.broken = 0
        if recorder := port.recorder:
            recorder.receipts.frombytes(state.receipts[: state.receipt_count].tobytes())
            if state.work.item(0) >= 0:
                recorder.works.frombytes(state.work.tobytes())

    def _attend(self, outcome: int) -> None:
        port, stage, state = self._port, self._stage, self._state
        if outcome == _UNUSUAL:
            port.examine(ctypes.string_at(state.unusual, state.unusual_size), stage.accept, state.taken)
        else:
            port.finish_step(state.start, stage.after_step(list(self._holders)[state.latest], state.posted))
        held, self._holders = self._holders, {}
        for n, job in enumerate(stage.jobs.values()):
            self._holders[job] = holder = held.pop(job, None) or _Holder(cast("CompiledJob", job))
            state.holders[n] = holder.address
        state.jobs = len(self._holders)
        for holder in held.values():
            holder.close()


@simd.inlined
def _is_ready(state: _Round) -> bool:
    """Whether any job can work. It also tells the neighbours whose messages the others wait for."""
    is_ready, awaited = False, 0
    for n in range(state.jobs):
        job = simd.struct_at(state.holders[n], state.holder).job
        input = job.awaited()
        is_ready, awaited = is_ready or input == READY, awaited | _bit_of(job.table.inputs[input, ACTOR])
    # A trace tells a link's time from a wait by when each message is taken.
    state.signals[AWAITED] = ANYONE if state.is_tracing else awaited
    return is_ready


@simd.inlined
def _bit_of(actor: int) -> int:
    return 1 << actor % 63


@simd.inlined
def _now(state: _Round) -> int:
    return now_ns(state.functions[_GET_TIME], _CLOCK, state.spare[-1]) if state.is_tracing else 0


@simd.inlined
def _receive(state: _Round) -> bool:
    """As `Inbox.receive_nowait`, into the incoming message."""
    functions, signals, message = (
        state.functions,
        state.signals,
        simd.address_of(state.spare[_INCOMING]),
    )
    if signals[ANNOUNCED]:
        signals[ANNOUNCED] -= 1
        return call_for_int(functions[_RECEIVE], (message, state.near, DONT_WAIT)) >= 0
    if signals[MAY_HAVE_FAR] and call_for_int(functions[_RECEIVE], (message, state.far, DONT_WAIT)) >= 0:
        data, size = call_for_word(functions[_DATA], (message,)), call_for_word(functions[_SIZE], (message,))
        if data % 8:
            aligned = simd.address_of(state.spare[_OUTGOING])
            _fill(functions, aligned, data, size)
            call_for_int(functions[_MOVE], (message, aligned))
        return True
    signals[MAY_HAVE_FAR] = 0
    return False


@simd.inlined
def _file(state: _Round) -> bool:
    """Hand the incoming message to the job that takes it, if one does."""
    functions, message = state.functions, simd.address_of(state.spare[_INCOMING])
    data, size = call_for_word(functions[_DATA], (message,)), call_for_word(functions[_SIZE], (message,))
    for n in range(state.jobs):
        holder = simd.struct_at(state.holders[n], state.holder)
        token = holder.job.file_at(data, size)
        if token >= 0:
            kept, holder.messages[token, _IS_HELD] = simd.address_of(holder.messages[token]), True
            call_for_int(functions[_INIT], (kept,))
            call_for_int(functions[_MOVE], (kept, message))
            if state.is_tracing:
                _record_receipt(state, data, size)
            return True
    state.unusual, state.unusual_size = data, size
    return False


@simd.inlined
def _record_receipt(state: _Round, data: int, size: int) -> None:
    link, row = wire.field(data, wire.LINK), state.receipts[state.receipt_count]
    origin = state.number, wire.field(data, wire.SENDER), wire.field(data, wire.CAUSE), KINDS[link]
    place = wire.field(data, wire.BATCH), wire.field(data, wire.TICK if IS_BY_TICK[link] else wire.SYMBOL)
    for column, value in enumerate((*origin, *place, size, state.taken, _now(state))):
        row[column] = value
    state.receipt_count += 1


@simd.inlined
def _release(holder: _Holder, token: int) -> None:
    """Python holds those that it has filed itself."""
    if holder.messages[token, _IS_HELD]:
        holder.messages[token, _IS_HELD] = False
        call_for_int(holder.functions[_CLOSE], (simd.address_of(holder.messages[token]),))


@simd.inlined
def _fill(functions: Counts, message: int, data: int, size: int) -> None:
    if call_for_int(functions[_INIT_SIZE], (message, size)):
        raise MemoryError("no room for a message")
    copy = call_for_word(functions[_DATA], (message,))
    simd.copy_into(simd.array_at(copy, (size,), np.uint8), simd.array_at(data, (size,), np.uint8))


@simd.inlined
def _can_send(state: _Round, job: CompiledJob) -> bool:
    is_direct = job.work < len(job.table.works)
    for post in range(job.outbox.count):
        is_direct &= state.outlets[job.outbox.posts[post, 0], _SOCKET] != 0
    return is_direct


@simd.inlined
def _send(state: _Round, job: CompiledJob) -> None:
    """As `Port.finish_step`. A message for several receivers is copied once."""
    functions, posts, computed = state.functions, job.outbox.posts, _now(state)
    outgoing, shared = simd.address_of(state.spare[_OUTGOING]), simd.address_of(state.spare[_SHARED])
    for post in range(job.outbox.count):
        receiver, data, size = posts[post, 0], posts[post, 1], posts[post, 2]
        if post and data == posts[post - 1, 1]:
            call_for_int(functions[_MOVE], (outgoing, shared))
        else:
            _fill(functions, outgoing, data, size)
        if post + 1 < job.outbox.count and data == posts[post + 1, 1]:
            call_for_int(functions[_COPY], (shared, outgoing))
        if call_for_int(functions[_SEND], (outgoing, state.outlets[receiver, _SOCKET], DONT_WAIT)) < 0:
            state.broken = receiver
            call_for_int(functions[_CLOSE], (outgoing,))
            call_for_int(functions[_INIT], (outgoing,))
        elif state.outlets[receiver, _SIGNALS]:
            signals = simd.array_at(state.outlets[receiver, _SIGNALS], state.signals.shape, np.int64)
            signals[ANNOUNCED] += 1
            state.rung[state.rung_count] = receiver
            state.rung_count += signals[AWAITED] & _bit_of(job.table.actor) != 0
    state.works_done[0] += 1
    if state.is_tracing:
        simd.copy_into(state.work[1:], job.labels)
        state.work[0], state.work[-3] = state.number, state.start
        state.work[-2], state.work[-1] = computed, _now(state)
