"""One actor's part in one batch. All that a demapper, a decoder and the estimator have in common is here.

That is two kernels. `file_at` checks a message and notes where it lies. `advance` does the next piece of
work if the table allows, and leaves what that sends in the outbox.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Counts, Floats, Indices
from streamrx.stages.fixed.rounding import Rounding, by_lane
from streamrx.stages.numbering import SINK
from streamrx.stages.turbo import wire
from streamrx.stages.turbo.links import (
    ESTIMATES,
    STREAMS,
    TRAINING,
    ChannelState,
    Edge,
    Exchange,
    Llrs,
    MessageError,
    Notice,
    Record,
    SoftSymbols,
    Training,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.table import ACTOR, FIRST, KEEP, LINK, NONE, REPORTS_IN, STOP, SYMBOL, TICK, Table

IDLE = READY = -1
MOST_KNOWN_POSTS = 1024
_NO_HEAD, _NO_LINK, _NOT_DUE, _WRONG_SIZE, _REPEATED = range(-1, -6, -1)
_REFUSALS = {
    _NO_HEAD: "it has no valid head",
    _NO_LINK: "there is no such link",
    _NOT_DUE: "the batch has no such message in that tick",
    _WRONG_SIZE: "its arrays are not of the batch's sizes",
    _REPEATED: "it has come before",
}
_ADDRESS, _TOKEN = range(2)
_RELEASED, _NEWEST, _USED = range(3)
_TRAINING, _ESTIMATES = STREAMS.index(TRAINING), STREAMS.index(ESTIMATES)
_POST_BYTES = 3 * 8
_ALIGNMENT = 16

Post = tuple[tuple[str, ...], wire.Bytes | Notice]
"""A message, after the actors that it goes to."""
Views = list[tuple[tuple[str, ...], memoryview]]
"""Posts that lie in an outbox."""
_OutCounts3 = Annotated[Counts, simd.writes(np.int64, 3)]


class Work(NamedTuple):
    """Where a piece of work stands in the graph."""

    batch: int
    tick: int
    lanes: int
    """How many of the batch's frames it was for: the first so many."""
    symbol: int = NONE
    estimate: int = NONE
    """The tick of the estimate that a demapper used."""
    feedback: int = NONE
    """The estimator's N_f."""


class Wait(NamedTuple):
    """What keeps a job from its next piece of work. In a stall, the least of all is the cause."""

    batch: int
    tick: int
    is_estimator: bool
    """In each tick, the estimator works after the stages."""
    what: str


class Outbox(simd.Struct):
    """The memory that a step works in, and leaves its messages in. They last until the next step."""

    space: simd.OutBits1
    used: int
    posts: simd.OutCounts2
    """Each has a receiver, and its message's address and size."""
    count: int

    def __init__(self, receivers: int) -> None:
        self.space, self.posts = np.empty(0, np.uint8), np.zeros((receivers, _POST_BYTES // 8), np.int64)
        self._known: dict[bytes, Views] = {}

    def make_room_for(self, plan: Plan) -> None:
        """A step needs less than an estimate for each demapper, and a few of every other message."""
        sizes = plan.offsets[:, -1, wire.LONGEST].tolist()
        work = 24 * plan.whole.lanes * max(plan.width, plan.sources.size)
        if (needed := plan.design.iterations * sizes[_ESTIMATES] + 2 * sum(sizes) + work) > len(self.space):
            self.space = np.empty(max(needed, 2 * len(self.space)), np.uint8)

    def posts_in(self, posted: bytes, actors: tuple[str, ...]) -> Views:
        """`posted` is the start of `posts`."""
        if (known := self._known.get(posted)) is None:
            audiences: dict[tuple[int, int], list[str]] = {}
            for receiver, address, size in np.frombuffer(posted, np.int64).reshape(-1, 3).tolist():
                audiences.setdefault((address - self.space.ctypes.data, size), []).append(actors[receiver])
            known = [
                (tuple(names), self.space.data[at : at + size]) for (at, size), names in audiences.items()
            ]
            if len(self._known) > MOST_KNOWN_POSTS:
                self._known.clear()
            self._known[posted] = known
        return known


class Job(ABC):
    """What a `Stage` needs of one."""

    plan: Plan

    @property
    @abstractmethod
    def is_done(self) -> bool: ...

    @abstractmethod
    def file(self, data: wire.Bytes) -> bool:
        """The quick way in, for a streamed message that fits."""

    @abstractmethod
    def step(self, start: int) -> int:
        """Do the next piece of work, if it may. Returns the bytes of the outbox's posts, or `IDLE`."""

    @abstractmethod
    def accept(self, message: wire.Bytes | Notice) -> None:
        """Keep a message, in whatever order it comes, or raise `MessageError`."""

    @abstractmethod
    def latest_work(self) -> Work: ...

    @abstractmethod
    def last_posts(self) -> list[Post]:
        """What its last piece of work sends besides."""

    @abstractmethod
    def wait(self) -> Wait:
        """What it lacks, if it has nothing to do."""


class CompiledJob(simd.Struct, Job):
    """A subclass says what a piece of work is, in `perform`."""

    plan: Plan
    table: Table
    outbox: Outbox
    numbers: simd.Counts1
    """On the wire, of the chain's actors in this replica."""
    rounding: Rounding | None
    is_watched: bool
    """Whether Python is shown each work's messages: for test vectors, or for a program."""
    work: int
    """The one that is under way, or next."""
    cause: int
    slots: _OutCounts3
    """As `Table.carried`: the message's address once it has come, and its token."""
    marks: simd.OutCounts2
    """By input, in ticks from the preamble's: how far it has released, the newest, and the one in use."""
    spare_tokens: simd.OutCounts1
    spare: int
    tokens: int
    """A filed message gets a token, by which its holder keeps it alive until that is spare again."""
    labels: simd.OutCounts1
    """The latest `Work`."""

    def __init__(self, actor: str, plan: Plan, outbox: Outbox, numbers: Counts) -> None:
        self.actor, self.plan, self.outbox, self.numbers = actor, plan, outbox, numbers
        self.table = table = plan.table(actor)
        if rounding := plan.new_rounding():
            self.rounding = rounding
        self.slots = np.zeros((*table.carried.shape, 2), np.int64)
        self.marks = np.zeros((len(table.inputs), 3), np.int64)
        self.spare_tokens = np.empty(table.messages, np.int64)
        self.labels = np.empty(len(Work._fields), np.int64)
        self._held: dict[int, wire.Bytes] = {}
        self.is_watched = bool(plan.wants.vectors)
        self.inputs: list[tuple[int, bytes]] = []
        self._outputs: list[tuple[int, bytes]] = []
        """If it is watched, this work's messages, each after the actor at its other end."""
        self._exchanges: list[Post] = []

    @cached_property
    def _kernels(self) -> tuple[Callable[[wire.Bytes], int], Callable[[int], int]]:
        return simd.unchecked(self.file_bytes), simd.unchecked(self.advance)

    @property
    def is_done(self) -> bool:
        return self.work == len(self.table.works)

    def file(self, data: wire.Bytes) -> bool:
        if (token := self._kernels[0](data)) >= 0:
            self._held[token] = data
        return token >= 0

    def accept(self, message: wire.Bytes | Notice) -> None:
        if isinstance(message, tuple):
            raise MessageError(f"{self.actor} takes no {type(message).__name__} message")
        if not self.file(message):
            raise MessageError(_REFUSALS[self.file_bytes(message)])

    def step(self, start: int) -> int:
        return self._kernels[1](start)

    def latest_work(self) -> Work:
        return Work._make(self.labels.tolist())

    def last_posts(self) -> list[Post]:
        record = Record(
            self.plan.batch, self.actor, self.efforts(), self.rounding.counts if self.rounding else None
        )
        return [*self._exchanges, *[((SINK,), record)] * self.plan.design.keeps_records]

    def efforts(self) -> Indices | None:
        """As in `Record`, once it is done."""
        return None

    def wait(self) -> Wait:
        table, input = self.table, self.awaited()
        link, sender = table.inputs[input].tolist()
        tick, is_estimator = (
            table.needs.item(self.work, input, STOP) - 1,
            table.inputs.item(0, LINK) == _TRAINING,
        )
        what = {
            Training: "the preamble's estimate",
            Llrs: f"symbol {table.carried[input, min(tick, table.carried.shape[1] - 2) + 1]}",
            Edge: f"the edge of symbol {self.work}",
            SoftSymbols: f"the soft symbols of {self.plan.schedule.actors[sender]}",
            ChannelState: f"the estimate of tick {tick}",
        }[STREAMS[link].message]
        return Wait(
            self.plan.batch,
            table.works.item(self.work, TICK),
            is_estimator,
            "its turn" if input == READY else what,
        )

    @simd.method
    def file_bytes(self, data: simd.Bytes) -> int:
        return self.file_at(simd.address_of(data), len(data))

    @simd.method
    def file_at(self, message: int, size: int) -> int:
        """Its token, or a refusal. Kernels check no index, so every message passes through here."""
        table = self.table
        if not wire.has_head(message, size) or wire.field(message, wire.BATCH) != self.plan.batch:
            return _NO_HEAD
        link, sender, input = wire.field(message, wire.LINK), wire.field(message, wire.SENDER), 0
        while table.inputs[input, LINK] != link or self.numbers[table.inputs[input, ACTOR]] != sender:
            input += 1
            if input == len(table.inputs):
                return _NO_LINK
        place = wire.field(message, wire.TICK) + 1
        if not 0 <= place < table.carried.shape[1] or table.carried[input, place] == NONE:
            return _NOT_DUE
        sizes, slot = (
            self.plan.offsets[link, self.plan.lanes[table.carried[input, place]]],
            self.slots[input, place],
        )
        if not wire.is_a_size(size, sizes):
            return _WRONG_SIZE
        if slot[_ADDRESS]:
            return _REPEATED
        if self.spare:
            self.spare -= 1
            token = self.spare_tokens[self.spare]
        else:
            token, self.tokens = self.tokens, self.tokens + 1
        slot[_ADDRESS], slot[_TOKEN] = message, token
        self.marks[input, _NEWEST] = max(self.marks[input, _NEWEST], place)
        return int(token)

    @simd.method
    def awaited(self) -> int:
        """The first input that lacks a message for the next piece of work, or else `READY`."""
        needs = self.table.needs[self.work]
        for input in range(len(needs)):
            for tick in range(needs[input, FIRST], needs[input, STOP]):
                if self.table.carried[input, tick + 1] != NONE and not self.slots[input, tick + 1, _ADDRESS]:
                    return input
        return READY

    @simd.method
    def advance(self, cause: int) -> int:
        """As `step`, for a job that is not done."""
        if self.awaited() != READY:
            return IDLE
        table, marks, needs = self.table, self.marks, self.table.needs[self.work]
        for input in range(len(needs) - table.picks_newest):
            marks[input, _USED] = needs[input, STOP] if needs[input, FIRST] < needs[input, STOP] else NONE
        if table.picks_newest:
            marks[1, _USED] = marks[1, _NEWEST]
        self.cause, self.outbox.used, self.outbox.count = cause, 0, 0
        _label(self)
        if self.is_watched:
            _show_inputs(self)
        self.perform()
        if self.is_watched:
            _show_outputs(self)
        self.work += 1
        for input in range(len(needs) if self.work < len(table.works) else 0):
            is_picked = table.picks_newest and input == 1
            _release(self, input, marks[1, _USED] if is_picked else table.needs[self.work, input, KEEP] + 1)
        return self.outbox.count * _POST_BYTES

    @simd.method
    def perform(self) -> None:
        """The piece of work itself."""

    @simd.callback
    def see_input(self, sender: int, message: simd.Bits1) -> None:
        self.inputs.append((sender, message.tobytes()))

    @simd.callback
    def before_work(self) -> None:
        """If it is watched, once `inputs` is whole."""

    @simd.callback
    def see_output(self, receiver: int, message: simd.OutBits1) -> None:
        if self.plan.schedule.actors[receiver] != SINK:
            self.amend(message)
            self._outputs.append((receiver, message.tobytes()))

    def amend(self, message: Bits) -> None:
        """If it is watched: the last chance to change what it sends."""

    @simd.callback
    def after_work(self) -> None:
        if self.plan.wants.vectors:
            sides = (
                tuple(each[part] for each in side) for side in (self.inputs, self._outputs) for part in (0, 1)
            )
            self._exchanges.append(((SINK,), Exchange(self.plan.batch, self.actor, self.work, *sides)))  # type: ignore[arg-type]
        self.inputs, self._outputs = [], []

    @simd.method
    def start_message(self, link: int, symbol: int, size: int) -> int:
        """Room in the outbox, with the head written."""
        message, tick = room(self, size), self.table.works[self.work, TICK]
        head = self.plan.batch, link, self.numbers[self.table.actor], self.cause, tick, symbol
        wire.write_head(message, head, size)
        return message


@simd.inlined
def _label(job: CompiledJob) -> None:
    labels, row, inputs = job.labels, job.table.works[job.work], job.table.inputs
    is_estimator = inputs[0, LINK] == _TRAINING
    labels[0], labels[1], labels[2] = job.plan.batch, row[TICK], job.plan.lanes[row[SYMBOL]]
    labels[3], labels[5] = (NONE, row[REPORTS_IN]) if is_estimator else (row[SYMBOL], NONE)
    labels[4] = job.marks[-1, _USED] - 1 if inputs[-1, LINK] == _ESTIMATES else NONE


@simd.inlined
def _show_inputs(job: CompiledJob) -> None:
    """The estimate that it uses, and any other messages that it is the first to need."""
    table = job.table
    for input in range(len(table.inputs)):
        last, first = job.marks[input, _USED], table.needs[job.work, input, FIRST] + 1
        if table.inputs[input, LINK] == _ESTIMATES:
            first = last
        elif job.work:
            first = max(first, table.needs[job.work - 1, input, STOP] + 1)
        for place in range(first, last + 1):
            job.see_input(table.inputs[input, ACTOR], _bytes_of(job.slots[input, place, _ADDRESS]))
    job.before_work()


@simd.inlined
def _show_outputs(job: CompiledJob) -> None:
    for posted in job.outbox.posts[: job.outbox.count]:
        job.see_output(posted[0], _bytes_of(posted[1]))
    job.after_work()


@simd.inlined
def _bytes_of(message: int) -> Bits:
    octets: Bits = simd.array_at(message, (wire.size_of(message),), np.uint8)
    return octets


@simd.inlined
def _release(job: CompiledJob, input: int, stop: int) -> None:
    """The addresses stay, so that a repeated message is known."""
    for place in range(job.marks[input, _RELEASED], min(stop, job.slots.shape[1])):
        if job.slots[input, place, _ADDRESS]:
            job.spare_tokens[job.spare], job.spare = job.slots[input, place, _TOKEN], job.spare + 1
        job.marks[input, _RELEASED] = place + 1


# The rest is for `perform`.


@simd.inlined
def symbol_of(job: CompiledJob) -> int:
    return int(job.table.works[job.work, SYMBOL])


@simd.inlined
def tick_in_use(job: CompiledJob, input: int) -> int:
    """Of the last message that this work needs from that input. Below the preamble's, if it needs none."""
    return int(job.marks[input, _USED] - 1)


@simd.inlined
def received(job: CompiledJob, input: int, tick: int) -> tuple[int, Indices, int]:
    """A message that has come, its row of the plan's `offsets`, and its lanes."""
    lanes = job.plan.lanes[job.table.carried[input, tick + 1]]
    return (
        job.slots[input, tick + 1, _ADDRESS],
        job.plan.offsets[job.table.inputs[input, LINK], lanes],
        int(lanes),
    )


@simd.inlined
def room(job: CompiledJob, size: int) -> int:
    """The address of so many bytes, for this piece of work."""
    outbox = job.outbox
    start, outbox.used = outbox.used, outbox.used + size + -size % _ALIGNMENT
    if outbox.used > len(outbox.space):
        raise MemoryError("the outbox is too small")
    return int(simd.address_of(outbox.space) + start)


@simd.inlined
def floats(job: CompiledJob, shape: tuple[int, ...]) -> Floats:
    """For this piece of work."""
    size = 4
    for length in shape:
        size *= length
    array: Floats = simd.array_at(room(job, size), shape, np.float32)
    return array


@simd.inlined
def round_to(job: CompiledJob, field: int, array: Any) -> None:
    """In place, if that field has a format. The array's last axis is lane after lane."""
    if job.rounding:
        job.rounding.round(field, by_lane(job.rounding, array))


@simd.inlined
def post(job: CompiledJob, output: int, message: int) -> None:
    posted = job.outbox.posts[job.outbox.count]
    posted[0], posted[1], posted[2] = job.table.outputs[output, ACTOR], message, wire.size_of(message)
    job.outbox.count += 1
