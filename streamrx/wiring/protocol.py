"""Everything that crosses a socket besides the stages' own messages, and the count of those rejected.

Control messages state how things are or should be, and are repeated, so that losing one costs nothing.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

from streamrx.stages.turbo.links import Array, Notice, Streamed
from streamrx.transport.codec import Codec

PROTOCOL_VERSION = 10
BEAT_SECONDS = 0.1
SUPERVISOR = "supervisor"
"""The name of the calling process, and of its node."""
_REASONS_KEPT = 3


class Probe(NamedTuple):
    """The first message down every link after it is wired."""

    generation: int


Data = Notice | Probe


class Hello(NamedTuple):
    """Node to supervisor, with every beat. It and `Refusal` keep their form in every protocol version."""

    protocol: int
    node: str
    state: str
    """JSON: see `NodeState`."""


@dataclass(frozen=True)
class NodeState:
    """What a node says of itself."""

    release: str
    topology: str
    instance: str
    """New at every start."""
    exits: dict[str, str]
    """How each worker that has ended did so, by token."""
    objection: str
    """Why it will not run what it was assigned."""
    cpu_seconds: dict[str, float] = field(default_factory=dict)
    """What each worker has had so far, by token."""

    @classmethod
    def from_json(cls, text: str) -> "NodeState | None":
        try:
            state = cls(**json.loads(text))
            texts = state.release, state.topology, state.instance, state.objection, *state.exits.values()
            are_numbers = all(type(each) is float for each in state.cpu_seconds.values())
        except (ValueError, TypeError, AttributeError, RecursionError):
            return None
        return (
            state if are_numbers and all(type(each) is str and len(each) < 1000 for each in texts) else None
        )


class Refusal(NamedTuple):
    reason: str


class Assignment(NamedTuple):
    """Supervisor to node: run exactly these workers, each known by a token that is new at every restart."""

    settings: str
    processes: tuple[str, ...]
    tokens: tuple[int, ...]


class Beat(NamedTuple):
    """Worker to supervisor."""

    token: int
    pid: int
    addresses: tuple[tuple[str, ...], ...]
    """For each actor, its name and then its addresses."""
    generation: int
    """Of the last wiring that it has acted on."""
    unheard: tuple[str, ...]
    """The links into its actors that have not delivered this generation's probe."""
    progress: int
    rejected: int
    reasons: tuple[str, ...]
    """For the first few of the messages that it rejected."""
    refused: tuple[str, ...]
    """Addresses whose keys it did not admit."""
    wait_place: tuple[int, ...]
    wait: str
    """With `wait_place`, the first `Wait` of its actors, if they have one."""


class Wiring(NamedTuple):
    """Supervisor to worker: drop all links and make them anew."""

    generation: int
    book: tuple[tuple[str, ...], ...]
    """For each actor: its name, its node, its process, and then its addresses."""


class Ping(NamedTuple):
    sent_ns: int


class Pong(NamedTuple):
    token: int
    sent_ns: int
    clock_ns: int


class Records(NamedTuple):
    """Worker to supervisor: the rows that its `Recorder` has gathered."""

    token: int
    works: Array
    receipts: Array


class Failure(NamedTuple):
    """Worker to supervisor: something that a restart would not cure."""

    token: int
    reason: str


class Finish(NamedTuple):
    """Supervisor to worker or node: the run is over."""

    succeeded: bool


class Farewell(NamedTuple):
    """The answer to `Finish`, after a worker's last records. A node's token is 0."""

    token: int


Control = Hello | Refusal | Assignment | Beat | Wiring | Ping | Pong | Records | Failure | Finish | Farewell

DATA_KINDS: tuple[type[Data | Streamed], ...] = (*get_args(Data), *get_args(Streamed))
"""A trace knows a message's kind by its place here."""


def data_codec() -> Codec[Data]:
    return Codec(get_args(Data))


def control_codec() -> Codec[Control]:
    return Codec(get_args(Control))


class Rejections:
    """Messages that were thrown away: a count and the first few reasons, so that a flood takes no memory."""

    def __init__(self) -> None:
        self.count = 0
        self.reasons: tuple[str, ...] = ()

    def add(self, *reasons: str, count: int = 1) -> None:
        self.count += count
        if len(self.reasons) < _REASONS_KEPT:
            legible = ("".join(filter(str.isprintable, reason[:300])) for reason in reasons)
            self.reasons = tuple(dict.fromkeys((*self.reasons, *legible)))[:_REASONS_KEPT]

    @classmethod
    def total(cls, parts: Iterable[tuple[int, tuple[str, ...]]]) -> "Rejections":
        rejections = cls()
        for count, reasons in parts:
            rejections.add(*reasons, count=count)
        return rejections

    def __str__(self) -> str:
        counted = "1 message was" if self.count == 1 else f"{self.count:,} messages were"
        return f"{counted} dropped ({'; '.join(self.reasons)})"
