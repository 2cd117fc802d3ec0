"""Brings the processes together, watches them, and brings them together again after a fault.

Every wiring of the pipeline is a generation. Whatever the fault (a dead or frozen worker, a lost node,
a lost message), the cure is the same: replace what is missing, wire a new generation, and have the
front end send the frames in flight again. The supervisor hands out no steps and sees no signal data.
"""

import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Protocol

import trio

from streamrx.errors import RunError
from streamrx.runtime import protocol
from streamrx.runtime.control import ControlLink
from streamrx.runtime.host import Host
from streamrx.runtime.launcher import Launcher
from streamrx.runtime.node import NodeState
from streamrx.runtime.placement import Process
from streamrx.runtime.protocol import BEAT_SECONDS, PROTOCOL_VERSION, SUPERVISOR
from streamrx.runtime.settings import Runtime
from streamrx.runtime.trace import TraceLog
from streamrx.transport.clocks import RemoteClock

_FIRST_PINGS = 8
_PARTING_SECONDS = 2


class Traffic(Protocol):
    """What the supervisor needs of the front end."""

    completed: int
    """Batches that have come out."""

    @property
    def in_flight(self) -> bool: ...
    def hold(self) -> None: ...
    def resend(self) -> None: ...


@dataclass
class _Worker:
    """One life of a process."""

    process: Process
    token: int = field(default_factory=lambda: secrets.randbits(60))
    peer: bytes = b""
    beat: protocol.Beat | None = None
    silence: float = 0.0
    clock: RemoteClock = field(default_factory=RemoteClock)
    pongs: int = 0
    finished: bool = False


@dataclass
class Crew:
    """The other processes, and the means to command them."""

    processes: list[Process]
    settings: str
    link: ControlLink
    launcher: Launcher
    digest: str
    refused: set[str]
    """Addresses whose keys were not on the list."""


class Supervisor:
    def __init__(
        self,
        own: Process,
        crew: Crew | None,
        runtime: Runtime,
        slack: float,
        log: TraceLog | None,
        tell: Callable[[str], None],
    ) -> None:
        """`slack` is how many seconds the delays that the user injected can add to a silence."""
        self.ready = trio.Event()
        self.recoveries = 0
        self._own, self._crew, self._runtime, self._log, self._tell = own, crew, runtime, log, tell
        self._patience = runtime.patience + slack
        self._workers = {each.token: each for each in map(_Worker, crew.processes if crew else ())}
        self._nodes: dict[str, tuple[bytes, list[str]]] = {}
        self._host: Host | None = None
        self._traffic: Traffic | None = None
        self._wiring: protocol.Wiring | None = None
        self._generation = 1
        self._running = self._finishing = False
        self._waited = 0.0
        self._progress = self._completed = self._fruitless = 0
        self._launch()

    def attach(self, host: Host, traffic: Traffic) -> None:
        """The supervisor's own actors are ready to be wired."""
        self._host, self._traffic, self._waited = host, traffic, 0.0
        self.advance()

    @property
    def rejected(self) -> int:
        """Ill-formed messages that the processes now alive have dropped."""
        theirs = sum(worker.beat.rejected for worker in self._workers.values() if worker.beat)
        return (
            theirs
            + (self._host.rejected if self._host else 0)
            + (self._crew.link.rejected if self._crew else 0)
        )

    def advance(self) -> None:
        """Take the next step of the handshake, if all that it needs is known."""
        if self._running or not self._host or not self._traffic:
            return
        beats = [worker.beat for worker in self._workers.values() if worker.beat]
        if len(beats) < len(self._workers):
            return
        if self._wiring is None:
            owners = [self._own, *(worker.process for worker in self._workers.values())]
            lists = zip(owners, [self._host.addresses, *(beat.addresses for beat in beats)], strict=True)
            book = tuple(
                (*at[:1], owner.node, owner.name, *at[1:]) for owner, listed in lists for at in listed
            )
            self._wiring = protocol.Wiring(self._generation, book)
            self._host.wire(self._wiring)
            self._send_to_workers(self._wiring)
        elif not self._host.unheard and all(
            b.generation == self._generation and not b.unheard for b in beats
        ):
            self._running, self._waited = True, 0.0
            self._traffic.resend()
            self.ready.set()

    async def listen(self) -> None:
        if not self._crew:
            return
        link = self._crew.link
        while True:
            peer, message = await link.receive()
            if isinstance(message, protocol.Hello):
                self._meet_node(self._crew, peer, message)
            elif worker := self._workers.get(getattr(message, "token", -1)):
                worker.peer, worker.silence = peer, 0.0
                self._hear(link, worker, message)

    async def watch(self) -> None:
        """Time is counted in beats, so a pause of this process is not mistaken for the others' silence."""
        while True:
            await trio.sleep(BEAT_SECONDS)
            self._collect_own_records()
            if self._crew and not self._finishing:
                self._check_workers(self._crew)
                self._check_pipeline(self._crew)

    async def finish(self) -> None:
        """Have every worker send its last records."""
        self._finishing = True
        if not self._log:
            return
        self._send_to_workers(protocol.Finish(True))
        with trio.move_on_after(self._patience):
            while not all(worker.finished for worker in self._workers.values()):
                await trio.sleep(0.002)

    async def close(self) -> None:
        """Tell the nodes how the run ended. Closing a socket can cost its last messages, so they answer."""
        self._collect_own_records()
        if self._crew:
            peers = {peer for peer, _ in self._nodes.values()}
            for peer in peers:
                self._crew.link.send(protocol.Finish(self._finishing), peer)
            with trio.move_on_after(_PARTING_SECONDS, shield=True):
                while peers:
                    peer, message = await self._crew.link.receive()
                    peers -= {peer} if isinstance(message, protocol.Farewell) else set()

    def _hear(self, link: ControlLink, worker: _Worker, message: protocol.Control) -> None:
        match message:
            case protocol.Beat():
                worker.beat = message
                if self._wiring and message.generation < self._generation:
                    link.send(self._wiring, worker.peer)
                if self._log:
                    self._log.pids[worker.process.name] = message.pid
                    if worker.process.node != SUPERVISOR:
                        link.send(protocol.Ping(time.monotonic_ns()), worker.peer)
                self.advance()
            case protocol.Pong(_, sent_ns, clock_ns):
                worker.clock.observe(sent_ns, clock_ns, time.monotonic_ns())
                worker.pongs += 1
                if worker.pongs < _FIRST_PINGS:
                    link.send(protocol.Ping(time.monotonic_ns()), worker.peer)
            case protocol.Records(_, works, receipts) if self._log:
                self._log.add(worker.process, worker.clock, works, receipts)
            case protocol.Failure(_, reason):
                node = worker.process.node
                raise RunError(reason if node == SUPERVISOR else f"on node {node}, {reason}")
            case protocol.Farewell():
                worker.finished = True

    def _meet_node(self, crew: Crew, peer: bytes, hello: protocol.Hello) -> None:
        name, state = hello.node, NodeState.from_json(hello.state)
        own = [worker for worker in self._workers.values() if worker.process.node == name != SUPERVISOR]
        instances = self._nodes.get(name, (b"", []))[1]
        if not own or (state and state.instance in instances[:-1]):
            why = "another node has taken its name" if own else "the supervisor's topology has no such node"
            crew.link.send(protocol.Refusal(f"node {name:.64} is refused: {why}"), peer)
            return
        if why := _objection(hello, state, crew.digest):
            self._nodes[name] = peer, instances
            crew.link.send(protocol.Refusal(f"node {name} is refused: {why}"), peer)
            raise RunError(f"node {name} is refused: {why}")
        assert state
        is_new = state.instance not in instances
        self._nodes[name] = peer, [*instances[-8:], state.instance] if is_new else instances
        if is_new and instances:
            self._recover(f"node {name} was restarted", own)
        self._replace_exited(lambda token: state.exits.get(str(token)), own)
        tokens = {w.process.name: w.token for w in self._workers.values() if w.process.node == name}
        crew.link.send(protocol.Assignment(crew.settings, tuple(tokens), tuple(tokens.values())), peer)

    def _replace_exited(self, exit_of: Callable[[int], str | None], workers: list[_Worker]) -> None:
        ended = [worker for worker in workers if worker.token in self._workers and exit_of(worker.token)]
        if ended:
            self._recover("; ".join(f"{each.process.label} {exit_of(each.token)}" for each in ended), ended)

    def _check_workers(self, crew: Crew) -> None:
        self._replace_exited(crew.launcher.exits().get, list(self._workers.values()))
        for worker in self._workers.values():
            worker.silence += BEAT_SECONDS
        # Starting Python takes its time on a busy machine, so the first beat gets longer.
        startup = self._patience + self._runtime.give_up / 4
        silent = [
            worker
            for worker in self._workers.values()
            if worker.silence > (self._patience if worker.beat else startup)
            and (worker.process.node == SUPERVISOR or worker.process.node in self._nodes)
        ]
        if silent:
            labels = "; ".join(worker.process.label for worker in silent)
            self._recover(f"{labels} fell silent for {silent[0].silence:.1f} s", silent)

    def _check_pipeline(self, crew: Crew) -> None:
        if not self._host or not self._traffic:
            return
        self._waited += BEAT_SECONDS
        if not self._running:
            if self._waited > self._runtime.give_up:
                raise RunError(f"gave up after {self._runtime.give_up:g} s: {self._what_is_missing(crew)}")
            if (
                self._wiring
                and round(self._waited / BEAT_SECONDS) % round(4 * self._patience / BEAT_SECONDS) == 0
            ):
                self._start_generation()  # a probe can be lost like any other message
            return
        progress = self._host.progress + sum(w.beat.progress for w in self._workers.values() if w.beat)
        if progress != self._progress or not self._traffic.in_flight:
            self._progress, self._waited = progress, 0.0
        elif self._waited > self._patience + 3 * BEAT_SECONDS:
            self._recover(f"no actor has moved for {self._waited:.1f} s, so a message was lost", [])

    def _recover(self, fault: str, lost: list[_Worker]) -> None:
        if self._finishing:
            return
        completed = self._traffic.completed if self._traffic else 0
        self._fruitless = 1 if completed != self._completed else self._fruitless + 1
        self._completed = completed
        if self._fruitless > self._runtime.restarts:
            tried = f", and {self._runtime.restarts} restarts in a row have not helped" * (
                self._fruitless > 1
            )
            raise RunError(f"{fault}{tried}")
        self._tell(f"Recovering: {fault}.")
        self.recoveries += 1
        for worker in lost:
            del self._workers[worker.token]
            successor = _Worker(worker.process)
            self._workers[successor.token] = successor
        if self._running:
            self._running, self._waited = False, 0.0
        if self._traffic:
            self._traffic.hold()
        self._launch()
        self._start_generation()

    def _start_generation(self) -> None:
        self._generation += 1
        self._wiring = None
        self.advance()

    def _what_is_missing(self, crew: Crew) -> str:
        beats = [worker.beat for worker in self._workers.values() if worker.beat]
        absent = [worker.process.label for worker in self._workers.values() if not worker.beat]
        links = [
            *(self._host.unheard if self._host else ()),
            *(link for beat in beats for link in beat.unheard),
        ]
        missing = f"no word from {'; '.join(absent)}" if absent else f"no link from {', '.join(links[:4])}"
        if crew.refused:
            return f"{missing}. An unlisted key was refused, from {', '.join(sorted(crew.refused))}."
        return f"{missing}. Check that every node is running, with the same keys, and can reach the others."

    def _launch(self) -> None:
        if self._crew:
            local = {token: w.process for token, w in self._workers.items() if w.process.node == SUPERVISOR}
            self._crew.launcher.run_exactly(local, self._crew.settings)

    def _send_to_workers(self, message: protocol.Control) -> None:
        for worker in self._workers.values():
            assert self._crew
            self._crew.link.send(message, worker.peer)

    def _collect_own_records(self) -> None:
        if self._log and self._host and self._host.recorder:
            self._log.add(self._own, None, *self._host.recorder.drain(1 << 40))


def _objection(hello: protocol.Hello, state: NodeState | None, digest: str) -> str:
    """Why a node cannot take part, if it cannot."""
    if hello.protocol != PROTOCOL_VERSION or state is None:
        return f"it speaks protocol {hello.protocol}, not {PROTOCOL_VERSION}. Install one release on both."
    if state.release != (release := version("streamrx")):
        return f"it runs streamrx {state.release}, and the supervisor {release}. Install one release."
    if state.topology != digest:
        return "its topology differs from the supervisor's. Give both the same file."
    return state.objection
