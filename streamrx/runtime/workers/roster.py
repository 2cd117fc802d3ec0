"""The supervisor's view of the other processes: who is alive, and what each last said."""

import math
import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from streamrx.errors import RunError
from streamrx.host.release import release
from streamrx.runtime.workers.control import ControlLink
from streamrx.runtime.workers.launcher import Launcher
from streamrx.timing.wall import TraceLog
from streamrx.transport.clocks import RemoteClock
from streamrx.wiring import protocol
from streamrx.wiring.placement import ProcessSpec
from streamrx.wiring.protocol import BEAT_SECONDS, PROTOCOL_VERSION, SUPERVISOR, NodeState

_FIRST_PINGS = 8
_PARTING_SECONDS = 2
_SUCCESSION_SECONDS = 1
_LONGEST_IDLE_SECONDS = 2


@dataclass
class Worker:
    """One life of a process."""

    process: ProcessSpec
    token: int = field(default_factory=lambda: secrets.randbits(60))
    peer: bytes = b""
    beat: protocol.Beat | None = None
    silence: float = 0.0
    clock: RemoteClock = field(default_factory=RemoteClock)
    pongs: int = 0
    finished: bool = False
    cpu_seconds: float = 0.0
    idleness: float = math.inf
    """Seconds since those last grew. Both are followed only until it is wired."""

    @property
    def is_starting(self) -> bool:
        return not (self.beat and self.beat.generation)

    def is_loading(self, most_cpu_seconds: float) -> bool:
        """On a busy machine that takes long. The processor time that it uses shows that it is not stuck."""
        return (
            self.is_starting and self.idleness < _LONGEST_IDLE_SECONDS and self.cpu_seconds < most_cpu_seconds
        )


@dataclass
class _MetNode:
    peer: bytes
    instance: str
    rival_hellos: int
    silence: float = 0.0


class Fault(NamedTuple):
    what: str
    lost: list[Worker]
    """Those that must be replaced."""
    exited: bool = False
    is_silence: bool = False


class Workers:
    def __init__(
        self, processes: list[ProcessSpec], settings: str, link: ControlLink, launcher: Launcher, digest: str
    ) -> None:
        """Starts the local workers. `digest` is that of the topology which every node must have."""
        self.link = link
        self._settings, self._launcher, self._digest = settings, launcher, digest
        self._workers = {worker.token: worker for worker in map(Worker, processes)}
        self._nodes: dict[str, _MetNode] = {}
        self._launch()

    def __iter__(self) -> Iterator[Worker]:
        return iter(list(self._workers.values()))

    def tell_all(self, message: protocol.Control) -> None:
        for worker in self:
            self.link.send(message, worker.peer)

    def replace(self, lost: list[Worker]) -> None:
        """A node does its part when it is next told its assignment."""
        for worker in lost:
            del self._workers[worker.token]
            successor = Worker(worker.process)
            self._workers[successor.token] = successor
        self._launch()

    async def listen(
        self, log: TraceLog | None, on_beat: Callable[[Worker], None], on_fault: Callable[[Fault], None]
    ) -> None:
        while True:
            peer, message = await self.link.receive()
            if isinstance(message, protocol.Hello):
                self._meet_node(peer, message, on_fault)
            elif worker := self._workers.get(getattr(message, "token", -1)):
                worker.peer, worker.silence = peer, 0.0
                if isinstance(message, protocol.Failure):
                    node = worker.process.node
                    raise RunError(
                        message.reason if node == SUPERVISOR else f"on node {node}, {message.reason}"
                    )
                if isinstance(message, protocol.Beat):
                    worker.beat = message
                    on_beat(worker)
                worker.finished |= isinstance(message, protocol.Farewell)
                if log:
                    self._trace(log, worker, message)

    def check(self, patience: float, first_patience: float) -> Fault | None:
        """Call once a beat. Counting beats keeps a pause of this process from looking like their silence."""
        if any(worker.is_starting for worker in self):
            self._note_cpu_seconds(self._launcher.cpu_seconds())
        for worker in self:
            worker.idleness += BEAT_SECONDS
            if worker.is_loading(first_patience):
                worker.silence = 0.0
            if worker.process.node == SUPERVISOR or worker.process.node in self._nodes:
                worker.silence += BEAT_SECONDS
        for node in self._nodes.values():
            node.silence += BEAT_SECONDS
        silent = [each for each in self if each.silence > (patience if each.beat else first_patience)]
        if (fault := self._exits(self._launcher.exits())) or not silent:
            return fault
        labels = "; ".join(worker.process.label for worker in silent)
        return Fault(f"{labels} fell silent for {silent[0].silence:.1f} s", silent, is_silence=True)

    async def dismiss_nodes(self, succeeded: bool) -> None:
        """Closing a socket can cost its last messages, so the nodes answer."""
        peers = {node.peer for node in self._nodes.values()}
        for peer in peers:
            self.link.send(protocol.Finish(succeeded), peer)
        with trio.move_on_after(_PARTING_SECONDS, shield=True):
            while peers:
                peer, message = await self.link.receive()
                if isinstance(message, protocol.Farewell):
                    peers.discard(peer)

    def _trace(self, log: TraceLog, worker: Worker, message: protocol.Control) -> None:
        match message:
            case protocol.Beat():
                log.pids[worker.process.name] = message.pid
                if worker.process.node != SUPERVISOR:
                    self.link.send(protocol.Ping(time.monotonic_ns()), worker.peer)
            case protocol.Pong(_, sent_ns, clock_ns):
                worker.clock.observe(sent_ns, clock_ns, time.monotonic_ns())
                worker.pongs += 1
                if worker.pongs < _FIRST_PINGS:
                    self.link.send(protocol.Ping(time.monotonic_ns()), worker.peer)
            case protocol.Records(_, works, receipts):
                log.add(worker.process, worker.clock, works, receipts)

    def _meet_node(self, peer: bytes, hello: protocol.Hello, on_fault: Callable[[Fault], None]) -> None:
        name, state = hello.node, NodeState.from_json(hello.state)
        known = self._nodes.get(name)
        if name == SUPERVISOR or not self._on_node(name):
            self._refuse(peer, name, "the supervisor's topology has no such node")
        elif known and state and state.instance != known.instance and known.silence < _SUCCESSION_SECONDS:
            # Either the node was restarted this very moment, or there are two. Waiting shows which.
            known.rival_hellos += 1
            if known.rival_hellos * BEAT_SECONDS > 3 * _SUCCESSION_SECONDS:
                known.rival_hellos = 0
                self._refuse(peer, name, "another node of that name is already in the run")
        else:
            instance = state.instance if state else ""
            is_same = known is not None and known.instance == instance
            self._nodes[name] = _MetNode(peer, instance, known.rival_hellos if known and is_same else 0)
            if (why := _objection(hello, state, self._digest)) or not state:
                raise RunError(self._refuse(peer, name, why))
            if known and not is_same:
                on_fault(Fault(f"node {name} was restarted", self._on_node(name)))
            self._note_cpu_seconds(state.cpu_seconds)
            if fault := self._exits(state.exits):
                on_fault(fault)
            tokens = {worker.process.name: worker.token for worker in self._on_node(name)}
            self.link.send(protocol.Assignment(self._settings, tuple(tokens), tuple(tokens.values())), peer)

    def _refuse(self, peer: bytes, name: str, why: str) -> str:
        reason = f"node {name:.64} is refused: {why}"
        self.link.send(protocol.Refusal(reason), peer)
        return reason

    def _exits(self, exits: dict[str, str]) -> Fault | None:
        ended = [worker for worker in self if str(worker.token) in exits]
        what = "; ".join(f"{worker.process.label} {exits[str(worker.token)]}" for worker in ended)
        return Fault(what, ended, exited=True) if ended else None

    def _note_cpu_seconds(self, by_token: dict[str, float]) -> None:
        for worker in self:
            if (seconds := by_token.get(str(worker.token), 0.0)) > worker.cpu_seconds:
                worker.cpu_seconds, worker.idleness = seconds, 0.0

    def _on_node(self, name: str) -> list[Worker]:
        return [worker for worker in self if worker.process.node == name]

    def _launch(self) -> None:
        self._launcher.run_exactly(
            {each.token: each.process for each in self._on_node(SUPERVISOR)}, self._settings
        )


def _objection(hello: protocol.Hello, state: NodeState | None, digest: str) -> str:
    """Why a node cannot take part, if it cannot."""
    if hello.protocol != PROTOCOL_VERSION or state is None:
        return f"it speaks protocol {hello.protocol}, not {PROTOCOL_VERSION}. Install one release on both."
    if state.release != release():
        return f"it runs streamrx {state.release}, and the supervisor {release()}. Install one release."
    if state.topology != digest:
        return "its topology differs from the supervisor's. Give both the same file."
    return state.objection
