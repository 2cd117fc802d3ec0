"""One run: a source in, frames out, and all the actors between."""

import time
from collections.abc import Callable, Generator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import trio

from streamrx.config.cautions import cautions
from streamrx.config.delays import parse_delays, parse_duration
from streamrx.config.input import Baseband, checked_bandwidth
from streamrx.config.receiver import TRIAGE_ESTIMATOR, Receiver
from streamrx.config.runtime import Runtime
from streamrx.errors import InputError
from streamrx.files.destinations import TRACE, Destinations
from streamrx.frame import Frame
from streamrx.host.compilation import Progress
from streamrx.plugins.algorithms import design_of
from streamrx.plugins.programs import check_startable
from streamrx.runtime.actors.process import ActorSettings, Process
from streamrx.runtime.attempts import Attempt, Prospect
from streamrx.runtime.blocking import Deliver, Pause, iterate
from streamrx.runtime.dispatcher import Dispatcher, Pacing
from streamrx.runtime.intake import AnyAcquisition, Intake, IntakeChoices
from streamrx.runtime.ledger import Delivery, Ledger
from streamrx.runtime.preparation import Need, Preparation
from streamrx.runtime.workers.control import plain_errors
from streamrx.runtime.workers.start import deploy
from streamrx.runtime.workers.supervisor import Supervised, Supervisor, Watchdog
from streamrx.sources.base import Source
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.frontend.conditioning.conditioner import Conditioner, conditioner_with
from streamrx.stages.frontend.conditioning.tuner import Corrections
from streamrx.stages.frontend.statistics import Shed, Statistics
from streamrx.stages.limits import BLOCK_PASS_ANTENNAS
from streamrx.stages.measure import NOTHING_MORE, Wants
from streamrx.stages.numbering import FRONT_END, all_actors
from streamrx.stages.turbo.links import destinations
from streamrx.timing.chrome import trace_written_at_exit
from streamrx.timing.replay import RecordedTicks
from streamrx.timing.wall import TraceLog
from streamrx.wiring.placement import settled

if TYPE_CHECKING:
    from streamrx.runtime.timekeeper import Timekeeper

_LANES_OF_A_LONG_TRACE = 144


class Session:
    """Run it once, with `run` under trio or by iterating over `frames`. It does not close its source.

    Args:
        profiling: The source begins with a warm-up, and `log` is kept even with no trace file.
        tell: Gets a line for the user about each recovery, stall or rejected message.
        on_compile: Gets the progress of compilation.
        kernels: The names of those that the input needs, if they are known. No others are compiled ahead.
        acquire: Makes what finds the frames, in place of the one that `baseband` describes.
    """

    def __init__(
        self,
        source: Source,
        receiver: Receiver,
        runtime: Runtime,
        baseband: Baseband,
        *,
        wants: Wants = NOTHING_MORE,
        profiling: bool = False,
        tell: Callable[[str], None] = lambda line: None,
        on_compile: Progress | None = None,
        kernels: tuple[str, ...] | None = None,
        acquire: Callable[[], AnyAcquisition] | None = None,
    ) -> None:
        self.log: TraceLog | None = None
        receiver = receiver.for_triage() if runtime.triage else receiver
        self._recorded = (
            RecordedTicks(runtime.replay_trace, receiver, profiling, tell) if runtime.replay_trace else None
        )
        receiver = self._recorded.receiver if self._recorded else receiver
        if runtime.scheduler:
            receiver.check_stays_here()
        if not runtime.topology:  # Other machines look for their own.
            check_startable(receiver.commands.values())
        runtime = settled(runtime, receiver, source)
        replicas = runtime.replica_count
        self._receiver, self.runtime = receiver, runtime
        self._tell, self._on_compile, self._profiling = tell, on_compile, profiling
        self._design = design_of(receiver)  # A faulty algorithm is refused before anything starts.
        for caution in cautions(receiver):
            tell(caution)
        self._timekeeper: Timekeeper | None = None
        if receiver.hardware:
            from streamrx.runtime import timekeeper

            self._timekeeper = timekeeper.Timekeeper(self._design, receiver, source.sample_rate, profiling)
        self.modelled = self._timekeeper.log if self._timekeeper else None
        """With a model of hardware, a trace is written from this, and not from `log`."""
        is_tracing = profiling or bool(runtime.trace and not self.modelled)
        self._settings = ActorSettings(receiver, tuple(runtime.delays), is_tracing, kernels, replicas)
        self._symbol_ns = parse_duration(runtime.symbol_clock or "0s")
        slowed = (_longest_delay(runtime, receiver.iterations) + self._symbol_ns) / 1e9
        # A program is given up on first, since that says more.
        self._patience = runtime.patience + slowed + receiver.external_patience * bool(receiver.external)
        self._watchdog = Watchdog(self._patience, tell)
        if runtime.trace:
            destinations = Destinations(
                [*source.paths, *receiver.files_read, *runtime.files_read], runtime.force
            )
            destinations.claim("--trace", Path(runtime.trace), TRACE)
        self._ledger = Ledger(replicas, receiver.iterations)
        # A replay must know a whole frame, to find it in its trace. A program cannot abandon one.
        cuts_through = source.live and not (self._recorded or receiver.external)
        choices = IntakeChoices(
            wants, cuts_through, bool(runtime.triage), is_tracing, times_symbols=profiling
        )
        acquire = acquire or partial(_acquisition_for, source, baseband, receiver, runtime, wants)
        self._intake = Intake(source, acquire, self._ledger, choices)
        self._source = source
        self._supervisor: Supervisor | None = None
        self._delivered = 0
        # Kernels are compiled if their module is imported, so some are imported only for their use.
        self._before_pipeline: list[Attempt] = []
        if runtime.triage:
            from streamrx.runtime.retries import OnePass, ShortChain

            self._before_pipeline.append(OnePass(self._ledger.report))
            if receiver.estimator == TRIAGE_ESTIMATOR and not (receiver.is_a_chip or receiver.plugins):
                self._before_pipeline.append(ShortChain(self._ledger.report, self._intake.budget))
        self._rescuer = None
        if receiver.rescue:
            from streamrx.runtime.rescuer import Rescuer

            self._rescuer = Rescuer(self._ledger, source, self._intake.budget)

    @property
    def statistics(self) -> Statistics:
        """What the front end has seen so far."""
        return self._intake.statistics

    @property
    def shed(self) -> Shed:
        """For any thread."""
        early = self._intake.acquisition.shed
        return Shed(
            early.retries + self._ledger.given_up, early.bursts, self._rescuer.shed if self._rescuer else 0
        )

    @property
    def samples_done(self) -> int:
        """How much of the input has been searched for frames. For any thread."""
        return self._intake.samples

    @property
    def frames_found(self) -> int:
        return self._ledger.found

    def has_finished(self, samples: int) -> bool:
        """Whether so many samples have been taken in, and every frame found in them delivered."""
        return self._intake.samples >= samples and self._delivered == self._ledger.found

    @property
    def recoveries(self) -> int:
        return self._supervisor.recoveries if self._supervisor else 0

    async def run(self, deliver: Deliver[Frame]) -> None:
        """Give `deliver` every frame once and in order. While it waits, the pipeline fills and waits too."""
        path = self.runtime.trace
        with trace_written_at_exit(Path(path), self._trace_writer) if path else nullcontext(), plain_errors():
            await self._run(deliver)
        if self._intake.reader.error:
            raise self._intake.reader.error

    def frames(self, pause: Pause = lambda: None) -> Generator[Frame, None, None]:
        """Closing this ends the run at once. If `pause` ends it, all that are decoded by then still come."""
        return iterate(self.run, pause, self._watchdog.is_stuck, self.remains)

    def remains(self) -> list[Frame]:
        """After `run` was cancelled: the frames that were decoded, however well, and not delivered."""
        self._intake.break_off()
        for frame in self._timekeeper.untimed() if self._timekeeper else ():
            self._ledger.report(frame, prospect=Prospect(is_worth_rescuing=False))
        return self._ledger.remains()

    async def _run(self, deliver: Deliver[Frame]) -> None:
        receiver, runtime = self._receiver, self.runtime
        async with deploy(receiver, runtime, self._settings.to_json()) as (specs, network, workers):
            self.log = TraceLog(receiver, specs, self._profiling) if self._settings.tracing else None
            process = Process(
                network, specs[0].actors, self._settings, lambda each: dispatcher.take_decoded(each)
            )
            dispatcher = Dispatcher(
                self._ledger,
                process.ports[FRONT_END],
                self._pacing(len(specs)),
                self._intake.budget,
                self.log,
            )
            self._ledger.attempts = [*self._before_pipeline, dispatcher, *filter(None, [self._rescuer])]
            parts = Supervised(specs[0], process, dispatcher, workers, network)
            supervisor = self._supervisor = Supervisor(parts, runtime, self._patience, self.log, self._tell)
            try:
                with self._watchdog.watching(process.ports.values()):
                    await self._decode(parts, supervisor, deliver)
            finally:
                process.close()
                await supervisor.close()

    async def _decode(self, parts: Supervised, supervisor: Supervisor, deliver: Deliver[Frame]) -> None:
        intake = self._intake

        async def start_attempts() -> None:
            parts.process.start(nursery, intake.budget if self._source.live and self.runtime.triage else None)
            for attempt in self._ledger.attempts:
                nursery.start_soon(attempt.run)
            await supervisor.begin()

        preparation = Preparation(self._settings.kernels, self._on_compile, start_attempts)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(supervisor.run)
            # Live samples would pile up while kernels load, a trace would show it, and workers wait for it.
            is_pressed = self._source.live or self._profiling or self.runtime.trace or parts.workers
            await preparation.meet(
                Need.BLOCK_PASS if intake.acquisition.puts_off and not is_pressed else Need.ATTEMPTS
            )
            nursery.start_soon(intake.run, parts.process.ports[FRONT_END], parts.dispatcher, preparation)
            if self._source.live and self.runtime.triage:
                nursery.start_soon(intake.keep_time)
            while deliveries := await self._ledger.take_settled():
                await deliver(self._frames_of(deliveries))
            await supervisor.finish()
            nursery.cancel_scope.cancel()

    def _pacing(self, processes: int) -> Pacing:
        lanes, replicas = 1 if self._receiver.external else self.runtime.lane_count, self._settings.replicas
        credits = min(2 * processes // replicas, 8)
        return Pacing(
            self._design,
            lanes,
            _LANES_OF_A_LONG_TRACE if self.runtime.lanes == "auto" and lanes > 1 else lanes,
            replicas,
            credits,
            processes == replicas,
            self._symbol_ns,
            self._recorded,
            self._timekeeper,
        )

    def _frames_of(self, deliveries: list[Delivery]) -> list[Frame]:
        """They are noted as delivered."""
        frames: list[Frame] = []
        now = time.monotonic_ns()
        for delivery in deliveries:
            some = list(delivery.frames)
            if self.modelled and delivery.modelled:
                self.modelled.add(some[0].index, some[0].start, some[0].snr_db, delivery.modelled)
            if self.log:
                for frame, due_ns in zip(some, delivery.due_ns, strict=True):
                    good_bits = 8 * sum(mpdu.length for mpdu in frame.mpdus if mpdu.fcs_ok)
                    self.log.note_delivery(frame.index, due_ns, now, good_bits)
            frames += some
        self._delivered += len(frames)
        return frames

    def _trace_writer(self) -> Callable[[TextIO], None] | None:
        """None if the run never began."""
        if not (self._supervisor and (log := self.modelled or self.log)):
            return None
        if log.is_full:
            self._tell(f"The trace {self.runtime.trace} is full: it covers only the start of the run.")
        return log.write


def has_block_pass(antennas: int, bandwidth_mhz: int, runtime: Runtime, wants: Wants) -> bool:
    """Details are asked for by a frame's index, which is known only after the full front end."""
    is_able = antennas <= BLOCK_PASS_ANTENNAS and bandwidth_mhz == 20
    return bool(runtime.triage) and is_able and not wants.is_tapped


def conditioner_for(band: Baseband) -> type[Conditioner]:
    return conditioner_with(Corrections(not band.keep_imbalance, not band.keep_tones, not band.keep_dc))


def _acquisition_for(
    source: Source, band: Baseband, receiver: Receiver, runtime: Runtime, wants: Wants
) -> AnyAcquisition:
    antennas, rate = source.antennas, source.sample_rate
    bandwidth_mhz = checked_bandwidth(antennas, rate, band.offset, band.bandwidth)
    conditioner = conditioner_for(band)
    if has_block_pass(antennas, bandwidth_mhz, runtime, wants):
        from streamrx.stages.first_pass.acquisition import BlockAcquisition

        return BlockAcquisition(
            antennas,
            rate,
            band.offset,
            band.swap_iq,
            with_csi=wants.csi,
            rescue=receiver.rescue,
            conditioner_type=conditioner,
        )
    return Acquisition(antennas, rate, band.offset, band.swap_iq, bandwidth_mhz, conditioner)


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
