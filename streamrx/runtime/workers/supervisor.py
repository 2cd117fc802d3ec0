"""Brings the processes together, watches them, and brings them together again after a fault.

Every wiring of the pipeline is a generation. Whatever the fault (a dead or frozen worker, a lost node,
a lost message), the cure is the same: replace what is missing, wire a new generation, and have the
front end send the frames in flight again. The supervisor hands out no steps and sees no signal data.
"""

import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import trio

from streamrx.config.runtime import Runtime
from streamrx.errors import RunError
from streamrx.runtime.actors.port import Port
from streamrx.runtime.actors.process import Process
from streamrx.runtime.dispatcher import Dispatcher
from streamrx.runtime.workers.roster import Fault, Worker, Workers
from streamrx.timing.wall import TraceLog
from streamrx.transport.network import Network
from streamrx.wiring import protocol
from streamrx.wiring.placement import ProcessSpec
from streamrx.wiring.protocol import BEAT_SECONDS, SUPERVISOR, Rejections

# Starting Python takes its time on a busy machine, so a worker's first beat gets this share of `give_up`.
_STARTING_SHARE = 1 / 4
# A probe can be lost like any other message: after so many times the patience, the wiring is done again.
_PROBE_PATIENCES = 4
_MOST_PATIENCES = 8


class Supervised(NamedTuple):
    """What a supervisor looks after."""

    spec: ProcessSpec
    process: Process
    """The calling one."""
    dispatcher: Dispatcher
    workers: Workers | None
    """None where there is no other process."""
    network: Network


class Supervisor:
    def __init__(
        self,
        parts: Supervised,
        runtime: Runtime,
        patience: float,
        log: TraceLog | None,
        tell: Callable[[str], None],
    ) -> None:
        """`patience` is the runtime's, and all that the user's injected delays can add to a silence."""
        self.recoveries = 0
        self._spec, self._process, self._dispatcher, self._workers, self._network = parts
        self._runtime, self._patience, self._log, self._tell = runtime, patience, log, tell
        self._ready = trio.Event()
        self._wiring: protocol.Wiring | None = None
        self._generation = 1
        self._begun = self._running = self._finishing = False
        self._waited = self._wiring_age = 0.0
        self._progress = self._completed = 0
        self._fruitless: Counter[str] = Counter()
        self._most_patience = _MOST_PATIENCES * patience
        self._silent_at: int | None = None
        """How many batches were complete when a worker last fell silent."""
        self._told_of_keys: set[str] = set()

    async def run(self) -> None:
        """Start this early: workers and nodes must be answered while the kernels compile."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow_own_probes)
            if self._workers:
                nursery.start_soon(self._workers.listen, self._log, self._on_beat, self._recover)
            while True:
                await trio.sleep(BEAT_SECONDS)
                self._collect_own_records()
                self._tell_of_keys()
                fault = self._workers and self._workers.check(self._patience, self._first_patience)
                if fault := fault or self._stall():
                    self._recover(fault)

    async def begin(self) -> None:
        """Wire the pipeline. The kernels must be in the cache by now, since workers then load them."""
        self._begun = True
        self._advance()
        await self._ready.wait()

    async def finish(self) -> None:
        """Every frame is out. Have the workers send their last records, and stop their programs."""
        self._finishing = True
        if (self._log or self._process.is_any_external) and self._workers:
            self._workers.tell_all(protocol.Finish(True))
            with trio.move_on_after(self._patience):
                while not all(worker.finished for worker in self._workers):
                    await trio.sleep(0.002)

    async def close(self) -> None:
        """After `run` has ended, however it did."""
        self._collect_own_records()
        if self._finishing and (rejections := self._rejections()).count:
            self._tell(f"{rejections}.")
        if self._workers:
            await self._workers.dismiss_nodes(succeeded=self._finishing)

    @property
    def _others(self) -> list[Worker]:
        return list(self._workers or ())

    @property
    def _beats(self) -> list[protocol.Beat]:
        return [worker.beat for worker in self._others if worker.beat]

    @property
    def _first_patience(self) -> float:
        return self._patience + _STARTING_SHARE * self._runtime.give_up

    def _advance(self) -> None:
        """Take the next step of the handshake, if all that it needs is known."""
        if self._running or not self._begun or len(beats := self._beats) < len(self._others):
            return
        process = self._process
        if self._wiring is None:
            owners = [self._spec, *(worker.process for worker in self._others)]
            lists = zip(owners, [process.addresses, *(beat.addresses for beat in beats)], strict=True)
            book = tuple(
                (*at[:1], owner.node, owner.name, *at[1:]) for owner, listed in lists for at in listed
            )
            self._wiring, self._wiring_age = protocol.Wiring(self._generation, book), 0.0
            process.wire(self._wiring)
            if self._workers:
                self._workers.tell_all(self._wiring)
        elif not process.unheard and all(
            each.generation == self._generation and not each.unheard for each in beats
        ):
            self._running, self._waited = True, 0.0
            self._dispatcher.resend()
            self._ready.set()

    async def _follow_own_probes(self) -> None:
        while True:
            await self._process.wait_all_heard()
            self._advance()

    def _on_beat(self, worker: Worker) -> None:
        if self._workers and self._wiring and worker.beat and worker.beat.generation < self._generation:
            self._workers.link.send(self._wiring, worker.peer)
        self._advance()

    def _stall(self) -> Fault | None:
        """Call once a beat."""
        if not self._begun or self._finishing:
            return None
        if self._wiring and any(
            not each.beat.generation and each.silence < 1 for each in self._others if each.beat
        ):
            return None  # a worker is compiling, for want of a cache
        if any(not each.beat and each.is_loading(self._first_patience) for each in self._others):
            return None
        self._waited += BEAT_SECONDS
        if not self._running:
            self._wiring_age += BEAT_SECONDS
            if self._waited > self._runtime.give_up:
                raise RunError(f"gave up after {self._runtime.give_up:g} s: {self._what_is_missing()}")
            if self._wiring_age > _PROBE_PATIENCES * self._patience:
                self._start_generation()
            return None
        progress = self._process.progress + sum(beat.progress for beat in self._beats)
        if progress != self._progress or not self._dispatcher.expects_progress:
            self._progress, self._waited = progress, 0.0
        # A frozen worker stalls the pipeline too, and the few extra beats let that be noticed first.
        if self._waited > self._patience + 3 * BEAT_SECONDS:
            return Fault(f"no actor has moved for {self._waited:.1f} s: {self._why_stalled()}", [])
        return None

    def _why_stalled(self) -> str:
        waits = [(beat.wait_place, beat.wait) for beat in self._beats if beat.wait]
        if own := self._process.first_wait():
            waits.append((own[:-1], own.what))
        cause = min(waits)[1] if waits else "the front end waits for a credit"
        rejections = self._rejections()
        return f"{cause}, and {rejections}" if rejections.count else f"{cause}, so a message was lost"

    def _rejections(self) -> Rejections:
        own = [self._process.rejections, *([self._workers.link.rejections] if self._workers else [])]
        parts = [(each.count, each.reasons) for each in own]
        return Rejections.total(parts + [(beat.rejected, beat.reasons) for beat in self._beats])

    def _recover(self, fault: Fault) -> None:
        if self._finishing:
            return
        if not self._workers:  # Nothing is lost by chance within a process, so it would happen again.
            raise RunError(fault.what)
        self._count_restart(fault)
        self._tell(f"Recovering: {fault.what}.{self._grow_patience(fault)}")
        self.recoveries += 1
        if self._running:
            self._running, self._waited = False, 0.0
            self._dispatcher.hold()
        self._workers.replace(fault.lost)
        self._start_generation()

    def _grow_patience(self, fault: Fault) -> str:
        """A successor that falls silent at the same work is slow, not frozen. Returns what to tell."""
        is_again = fault.is_silence and self._silent_at == self._dispatcher.completed
        self._silent_at = self._dispatcher.completed if fault.is_silence else self._silent_at
        if not is_again or self._patience >= self._most_patience:
            return ""
        self._patience *= 2
        return f" That may be slow work, so the patience is now {self._patience:g} s."

    def _count_restart(self, fault: Fault) -> None:
        """What must not go on for ever is sending the same frames again, or starting the same worker.

        Further news of an outage that is already being waited out counts as neither.
        """
        if self._dispatcher.completed != self._completed:
            self._completed = self._dispatcher.completed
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
        self._advance()

    def _what_is_missing(self) -> str:
        absent = [worker.process.label for worker in self._others if not worker.beat]
        links = [*self._process.unheard, *(link for beat in self._beats for link in beat.unheard)]
        missing = f"no word from {'; '.join(absent)}" if absent else f"no link from {', '.join(links[:4])}"
        if refusals := self._key_refusals():
            return f"{missing}. {refusals[0]}"
        if all(worker.process.node == SUPERVISOR for worker in self._others):
            return f"{missing}. If this machine is very busy, give a longer --give-up, or fewer --processes."
        return f"{missing}. Check that every node is running, with the same keys, and can reach the others."

    def _key_refusals(self) -> list[str]:
        """Nodes reach each other directly, so one may lack a key that the supervisor has."""
        gates = [("the supervisor", self._network.refused)]
        gates += [(f"node {each.process.node}", set(each.beat.refused)) for each in self._others if each.beat]
        return [
            f"An unlisted key was refused, from {address:.60}, by {name}. "
            "Give every machine the same NAME.key files."
            for name, refused in gates
            for address in sorted(refused)
        ]

    def _tell_of_keys(self) -> None:
        for refusal in self._key_refusals():
            if refusal not in self._told_of_keys:
                self._told_of_keys.add(refusal)
                self._tell(refusal)

    def _collect_own_records(self) -> None:
        if self._log and (recorder := self._process.recorder):
            self._log.add(self._spec, None, *recorder.drain(1 << 40))


class Watchdog:
    """Speaks up when an actor of the calling process does not come back from its work.

    That stops the supervisor too, so a thread must notice. Nothing can be restarted, and the actor may be
    only slow or under a debugger, so the run goes on.
    """

    def __init__(self, patience: float, tell: Callable[[str], None]) -> None:
        self._patience, self._tell = patience, tell
        self._stuck_beats = 0

    def is_stuck(self) -> bool:
        return self._stuck_beats * BEAT_SECONDS >= self._patience

    @contextmanager
    def watching(self, ports: Iterable[Port]) -> Iterator[None]:
        """Enter it in the actors' thread."""
        stop = threading.Event()
        arguments = list(ports), threading.get_ident(), stop
        threading.Thread(target=self._watch, args=arguments, name="watchdog", daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            self._stuck_beats = 0

    def _watch(self, ports: list[Port], thread: int, stop: threading.Event) -> None:
        """Counting beats keeps a pause of the whole process from looking like an actor's."""
        last, told = None, set()
        while not stop.wait(BEAT_SECONDS):
            working = next(((port.name, port.progress) for port in ports if port.is_working), None)
            self._stuck_beats, last = self._stuck_beats + 1 if working and working == last else 0, working
            if working and self.is_stuck() and working[0] not in told:
                told.add(working[0])
                frame = sys._current_frames()[thread]
                self._tell(
                    f"Still waiting: {working[0]} has been at one piece of work for {self._patience:g} s "
                    f"({frame.f_code.co_filename}, line {frame.f_lineno})."
                )
