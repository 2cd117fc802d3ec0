"""One run: a source in, frames out, and all the actors between."""

import queue
import threading
import time
from collections.abc import Awaitable, Callable, Container, Generator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import trio

from streamrx.acquisition import Acquisition
from streamrx.compilation import Progress, compile_imported
from streamrx.errors import InputError, RunError
from streamrx.frame import Frame
from streamrx.receiver import Receiver, design_of
from streamrx.runtime.actor import all_actors
from streamrx.runtime.control import plain_errors
from streamrx.runtime.deployment import deploy
from streamrx.runtime.dispatcher import Dispatcher, Pacing
from streamrx.runtime.host import ActorSettings, Host
from streamrx.runtime.intake import Intake
from streamrx.runtime.ledger import Entry, Ledger
from streamrx.runtime.settings import Runtime, parse_delays, parse_duration
from streamrx.runtime.sink import SinkJob
from streamrx.runtime.supervisor import Supervisor
from streamrx.runtime.trace import TraceLog
from streamrx.runtime.trace_file import read_choices, write_trace
from streamrx.sources.base import Source
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.pipeline.graph import FRONT_END, destinations
from streamrx.stages.pipeline.stage import Stage

AUTOMATIC_LANES = 64
Deliver = Callable[[list[Frame]], Awaitable[None]]


class Session:
    """Run it once, with `run` under trio or by iterating over `frames`. It does not close its source.

    Args:
        details: The frames, by index, to give `Frame.details`; True for all.
        tracing: Keep `log` even though no trace file is written.
        tell: Gets a line for the user whenever the run recovers from a fault.
        on_compile: Gets the progress of compilation.
    """

    def __init__(
        self,
        source: Source,
        receiver: Receiver,
        runtime: Runtime,
        *,
        offset: float = 0.0,
        swap_iq: bool = False,
        details: bool | Container[int] = False,
        tracing: bool = False,
        tell: Callable[[str], None] = lambda line: None,
        on_compile: Progress | None = None,
    ) -> None:
        self.log: TraceLog | None = None
        self._receiver, self._runtime, self._details = receiver, runtime, details
        self._tell, self._on_compile = tell, on_compile
        self._design = design_of(receiver)
        self._settings = ActorSettings(receiver, tuple(runtime.delays), tracing or bool(runtime.trace))
        self._symbol_ns = parse_duration(runtime.symbol_clock or "0s")
        self._slack = (_longest_delay(runtime, receiver.iterations) + self._symbol_ns) / 1e9
        self._replay = read_choices(runtime.replay_trace, receiver) if runtime.replay_trace else None
        _check_trace_path(runtime, source)
        self._acquisition = Acquisition(source.antennas, source.sample_rate, offset, swap_iq)
        self._ledger = Ledger()
        self._intake = Intake(source, self._acquisition, self._ledger, self._wants_triage)
        self._supervisor: Supervisor | None = None

    @property
    def statistics(self) -> Statistics:
        """What the front end has seen so far."""
        return self._acquisition.statistics

    @property
    def triaged(self) -> int:
        """Frames that triage's one pass was enough for."""
        return self._intake.triaged

    @property
    def frames_found(self) -> int:
        return self._ledger.found

    def has_finished(self, samples: int) -> bool:
        """Whether so many samples have been taken in, and every frame found in them delivered."""
        return self._intake.samples >= samples and not self._ledger.entries

    @property
    def recoveries(self) -> int:
        return self._supervisor.recoveries if self._supervisor else 0

    async def run(self, deliver: Deliver) -> None:
        """Give `deliver` every frame once and in order. While it waits, the pipeline fills and waits too."""
        with ExitStack() as stack:
            if self._runtime.trace:
                self._write_trace_at_exit(Path(self._runtime.trace), stack)
            with plain_errors():
                await self._run(deliver)
        if self._intake.input_error:
            raise self._intake.input_error

    def frames(self) -> Generator[Frame, None, None]:
        """Run in a thread, so that a slow reader cannot stop the supervisor. Closing this ends the run."""
        handed: queue.SimpleQueue[list[Frame] | BaseException | None] = queue.SimpleQueue()
        room, scope = trio.Semaphore(2), trio.CancelScope()
        token: queue.SimpleQueue[trio.lowlevel.TrioToken] = queue.SimpleQueue()

        async def deliver(frames: list[Frame]) -> None:
            handed.put(frames)
            await room.acquire()

        async def main() -> None:
            token.put(trio.lowlevel.current_trio_token())
            with scope:
                await self.run(deliver)

        def run_to_the_end() -> None:
            try:
                handed.put(trio.run(main))
            except BaseException as error:
                handed.put(error)

        thread = threading.Thread(target=run_to_the_end, name="streamrx", daemon=True)
        thread.start()
        call_soon = partial(_call_soon, token.get())
        try:
            while (frames := handed.get()) is not None:
                if isinstance(frames, BaseException):
                    raise frames
                yield from frames
                call_soon(room.release)
        finally:
            call_soon(scope.cancel)
            thread.join()

    async def _run(self, deliver: Deliver) -> None:
        receiver, runtime = self._receiver, self._runtime
        async with deploy(receiver, runtime, self._settings.to_json()) as deployment:
            processes, network, _ = deployment
            self.log = TraceLog(receiver, processes) if self._settings.tracing else None
            supervisor = Supervisor(deployment, runtime, self._slack, self.log, self._tell)
            self._supervisor = supervisor
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(supervisor.run)
                    await trio.to_thread.run_sync(self._compile, abandon_on_cancel=True)
                    host = Host(network, processes[0].actors, self._settings, supervisor.advance)
                    dispatcher = Dispatcher(host.ports[FRONT_END], self._pacing(len(processes)), self.log)
                    supervisor.attach(host, dispatcher)
                    host.start(nursery, Stage(self._design, partial(SinkJob, self._ledger)))
                    nursery.start_soon(dispatcher.collect_credits)
                    nursery.start_soon(dispatcher.run)
                    await supervisor.ready.wait()
                    nursery.start_soon(self._intake.run, host.ports[FRONT_END], dispatcher.enqueue)
                    while entries := await self._ledger.take_settled():
                        self._note_deliveries(entries)
                        await deliver([entry.frame for entry in entries if entry.frame])
                    await supervisor.finish()
                    nursery.cancel_scope.cancel()
            finally:
                await supervisor.close()

    def _compile(self) -> None:
        def progress(done: int, total: int) -> None:
            trio.from_thread.check_cancelled()
            if self._on_compile:
                self._on_compile(done, total)

        compile_imported(progress)

    def _pacing(self, processes: int) -> Pacing:
        # Frames that shared a batch when a trace was made may not now, so a replay takes them singly.
        lanes = AUTOMATIC_LANES if self._runtime.lanes == "auto" else int(self._runtime.lanes)
        lanes = lanes if self._replay is None else 1
        credits = min(2 * processes, 8)
        return Pacing(
            self._receiver.iterations, lanes, credits, self._symbol_ns, self._wants_details, self._replay
        )

    def _wants_details(self, index: int) -> bool:
        return self._details if isinstance(self._details, bool) else index in self._details

    def _wants_triage(self, index: int) -> bool:
        return self._runtime.triage and not self._wants_details(index)

    def _note_deliveries(self, entries: list[Entry]) -> None:
        if self.log and not self.log.is_full:
            now = time.monotonic_ns()
            for entry in entries:
                assert entry.frame
                good_bits = 8 * sum(mpdu.length for mpdu in entry.frame.mpdus if mpdu.fcs_ok)
                self.log.deliveries.append((entry.index, entry.due_ns, now, good_bits))

    def _write_trace_at_exit(self, path: Path, stack: ExitStack) -> None:
        """Also after a failure or Ctrl-C, when a trace is most wanted."""
        try:
            file = path.open("a", encoding="ascii")
        except OSError as error:
            raise InputError(f"cannot write the trace {path}: {error.strerror}") from None

        @stack.callback
        def write() -> None:
            try:
                with file:
                    if self.log:
                        if path.is_file():
                            file.truncate(0)
                        write_trace(self.log.trace(), file)
            except OSError as error:
                raise RunError(f"cannot write the trace {path}: {error.strerror}") from None
            if self.log and self.log.is_full:
                self._tell(f"The trace {path} is full: it covers only the start of the run.")


def _call_soon(token: trio.lowlevel.TrioToken, function: Callable[[], None]) -> None:
    with suppress(trio.RunFinishedError):
        token.run_sync_soon(function)


def _longest_delay(runtime: Runtime, iterations: int) -> int:
    """In nanoseconds, the longest that the injected delays can keep a process or the pipeline quiet."""
    actors = all_actors(iterations)
    places = [(actor, end) for actor in actors for end in (None, *destinations(actor, iterations))]
    longest = 0
    for text, delay in zip(runtime.delays, parse_delays(runtime.delays), strict=True):
        if not (count := sum(delay.applies(*place) for place in places)):
            raise InputError(
                f"the delay {text!r} matches no actor or link; the actors are {', '.join(actors)}"
            )
        longest += (delay.fixed_ns + delay.jitter_ns) * (1 if delay.receiver else 2 * count)
    return longest


def _check_trace_path(runtime: Runtime, source: Source) -> None:
    if runtime.trace and Path(runtime.trace).is_file():
        for other in filter(None, (*source.paths, runtime.topology, runtime.replay_trace)):
            if Path(other).exists() and Path(runtime.trace).samefile(other):
                raise InputError(f"the trace would overwrite the input {other}: give it another name")
