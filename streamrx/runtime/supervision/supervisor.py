"""Brings the processes together, watches them, and brings them together again after a fault.

Every wiring of the pipeline is a generation. Whatever the fault (a dead or frozen worker, a lost node,
a lost message), the cure is the same: replace what is missing, wire a new generation, and have the
front end send the frames in flight again. The supervisor hands out no steps and sees no signal data.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import trio

from streamrx.errors import RunError
from streamrx.runtime import protocol
from streamrx.runtime.supervision.workers import Fault, Worker
from streamrx.runtime.deployment.start import Deployment
from streamrx.runtime.actors.dispatcher import Dispatcher
from streamrx.runtime.actors.process import Host
from streamrx.runtime.protocol import BEAT_SECONDS, SUPERVISOR
from streamrx.config.runtime import Runtime
from streamrx.runtime.tracing.trace import TraceLog

# Starting Python takes its time on a busy machine, so a worker's first beat gets this share of `give_up`.
_STARTING_SHARE = 1 / 4
# A probe can be lost like any other message: after so many times the patience, the wiring is done again.
_PROBE_PATIENCES = 4


class _Own(NamedTuple):
    host: Host
    dispatcher: Dispatcher


class Supervisor:
    def __init__(
        self,
        deployment: Deployment,
        runtime: Runtime,
        slack: float,
        log: TraceLog | None,
        tell: Callable[[str], None],
    ) -> None:
        """`slack` is how many seconds the delays that the user injected can add to a silence."""
        self.ready = trio.Event()
        self.recoveries = 0
        self._deployment, self._crew = deployment, deployment.crew
        self._runtime, self._log, self._tell = runtime, log, tell
        self._patience = runtime.patience + slack
        self._own: _Own | None = None
        self._wiring: protocol.Wiring | None = None
        self._generation = 1
        self._running = self._finishing = False
        self._waited = self._wiring_age = 0.0
        self._progress = self._completed = 0
        self._fruitless: Counter[str] = Counter()

    def attach(self, host: Host, dispatcher: Dispatcher) -> None:
        """The supervisor's own actors are ready to be wired."""
        self._own = _Own(host, dispatcher)
        self.advance()

    @property
    def _workers(self) -> list[Worker]:
        return self._crew.workers if self._crew else []

    @property
    def _beats(self) -> list[protocol.Beat]:
        return [worker.beat for worker in self._workers if worker.beat]

    def advance(self) -> None:
        """Take the next step of the handshake, if all that it needs is known."""
        if self._running or not self._own or len(beats := self._beats) < len(self._workers):
            return
        host = self._own.host
        if self._wiring is None:
            owners = [self._deployment.processes[0], *(worker.process for worker in self._workers)]
            lists = zip(owners, [host.addresses, *(beat.addresses for beat in beats)], strict=True)
            book = tuple(
                (*at[:1], owner.node, owner.name, *at[1:]) for owner, listed in lists for at in listed
            )
            self._wiring, self._wiring_age = protocol.Wiring(self._generation, book), 0.0
            host.wire(self._wiring)
            if self._crew:
                self._crew.tell_workers(self._wiring)
        elif not host.unheard and all(
            each.generation == self._generation and not each.unheard for each in beats
        ):
            self._running, self._waited = True, 0.0
            self._own.dispatcher.resend()
            self.ready.set()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            if self._crew:
                nursery.start_soon(self._crew.listen, self._log, self._on_beat, self._recover)
            while True:
                await trio.sleep(BEAT_SECONDS)
                self._collect_own_records()
                if self._crew and (
                    fault := self._crew.check(self._patience, self._first_patience) or self._stall()
                ):
                    self._recover(fault)

    async def finish(self) -> None:
        """Every frame is out. Have the workers send their last records."""
        self._finishing = True
        if self._log and self._crew:
            self._crew.tell_workers(protocol.Finish(True))
            with trio.move_on_after(self._patience):
                while not all(worker.finished for worker in self._workers):
                    await trio.sleep(0.002)

    async def close(self) -> None:
        """After `run` has ended, however it did."""
        self._collect_own_records()
        if self._crew and self._own:
            counts = (
                self._own.host.rejected,
                self._crew.link.rejected,
                *(beat.rejected for beat in self._beats),
            )
            if any(counts):
                self._tell(f"Ill-formed messages were dropped: {sum(counts)}.")
        if self._crew:
            await self._crew.dismiss_nodes(succeeded=self._finishing)

    @property
    def _first_patience(self) -> float:
        return self._patience + _STARTING_SHARE * self._runtime.give_up

    def _on_beat(self, worker: Worker) -> None:
        if self._crew and self._wiring and worker.beat and worker.beat.generation < self._generation:
            self._crew.link.send(self._wiring, worker.peer)
        self.advance()

    def _stall(self) -> Fault | None:
        """Call once a beat."""
        if not self._own or self._finishing:
            return None
        if self._wiring and any(
            not each.beat.generation and each.silence < 1 for each in self._workers if each.beat
        ):
            return None  # a worker is compiling, for want of a cache
        self._waited += BEAT_SECONDS
        if not self._running:
            self._wiring_age += BEAT_SECONDS
            if self._waited > self._runtime.give_up:
                raise RunError(
                    f"gave up after {self._runtime.give_up:g} s: {self._what_is_missing(self._own.host)}"
                )
            if self._wiring_age > _PROBE_PATIENCES * self._patience:
                self._start_generation()
            return None
        progress = self._own.host.progress + sum(beat.progress for beat in self._beats)
        if progress != self._progress or not self._own.dispatcher.in_flight:
            self._progress, self._waited = progress, 0.0
        # A frozen worker stalls the pipeline too, and the few extra beats let that be noticed first.
        if self._waited > self._patience + 3 * BEAT_SECONDS:
            return Fault(f"no actor has moved for {self._waited:.1f} s, so a message was lost", [])
        return None

    def _recover(self, fault: Fault) -> None:
        if self._finishing or not self._crew:
            return
        self._count_restart(fault)
        self._tell(f"Recovering: {fault.what}.")
        self.recoveries += 1
        if self._running and self._own:
            self._running, self._waited = False, 0.0
            self._own.dispatcher.hold()
        self._crew.replace(fault.lost)
        self._start_generation()

    def _count_restart(self, fault: Fault) -> None:
        """What must not go on for ever is sending the same frames again, or starting the same worker.

        Further news of an outage that is already being waited out counts as neither.
        """
        if self._own and self._own.dispatcher.completed != self._completed:
            self._completed = self._own.dispatcher.completed
            self._fruitless.clear()
        self._fruitless.update(
            [SUPERVISOR] * self._running + [w.process.name for w in fault.lost if fault.exited]
        )
        if not (allowed := self._runtime.restarts):
            raise RunError(fault.what)
        if max(self._fruitless.values(), default=0) > allowed:
            raise RunError(f"{fault.what}, and {allowed} restarts in a row have not helped")

    def _start_generation(self) -> None:
        self._generation += 1
        self._wiring = None
        self.advance()

    def _what_is_missing(self, host: Host) -> str:
        absent = [worker.process.label for worker in self._workers if not worker.beat]
        links = [*host.unheard, *(link for beat in self._beats for link in beat.unheard)]
        missing = f"no word from {'; '.join(absent)}" if absent else f"no link from {', '.join(links[:4])}"
        if refused := self._deployment.network.refused:
            return f"{missing}. An unlisted key was refused, from {', '.join(sorted(refused))}."
        return f"{missing}. Check that every node is running, with the same keys, and can reach the others."

    def _collect_own_records(self) -> None:
        if self._log and self._own and (recorder := self._own.host.recorder):
            self._log.add(self._deployment.processes[0], None, *recorder.drain(1 << 40))
