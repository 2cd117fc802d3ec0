"""One run of `decode`: frames to the outputs; notes, progress and the summary to standard error."""

from contextlib import ExitStack, closing, nullcontext

from streamrx.cli.console import above_status, compilation_bar, progress_bar, tell
from streamrx.cli.interruption import Interruption
from streamrx.cli.status import Status, Tally
from streamrx.config.input import Baseband, default_bandwidth
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.diagnosis.advice import Diagnosis
from streamrx.diagnosis.lookout import Excerpts, Lookout
from streamrx.diagnosis.summary import FrameCounts, counted, rescue_line, summary, triage_lines
from streamrx.diagnosis.survey import Band
from streamrx.files.writing import STANDARD_OUTPUT, standard_output
from streamrx.outputs.writers import Wanted, Writers
from streamrx.runtime.opening import open_session
from streamrx.sources.base import Samples, Source
from streamrx.sources.wrapper import Watched
from streamrx.stages.measure import Wants


class DecodeRun:
    def __init__(
        self,
        source: Source,
        wanted: Wanted,
        receiver: Receiver,
        runtime: Runtime,
        baseband: Baseband,
        is_rate_given: bool = False,
    ) -> None:
        self._wanted, self._kept = wanted, wanted.claim(source, runtime)
        self._baseband, self._is_rate_given = baseband, is_rate_given
        self._counts, self._rescue = FrameCounts(), receiver.rescue
        self._told: set[str] = set()
        self._bars = ExitStack()
        self._status = self._bars.enter_context(closing(Status())) if source.live else None
        self._progress = self._bars.enter_context(progress_bar("Decoding"))
        self._excerpts = Excerpts(source.antennas, self._lookout)
        self._source = Watched(source, self._after_chunk, map_gaps=bool(wanted.annotations))
        self._session = open_session(
            self._source,
            receiver,
            runtime,
            baseband,
            wants=Wants(bool(wanted.csi), wanted.frames if wanted.details else False),
            tell=tell,
            on_compile=self._bars.enter_context(compilation_bar()),
        )

    @property
    def _band(self) -> Band:
        """It can follow from the rate, which a stream states only with its first samples."""
        return Band(
            self._baseband.bandwidth or default_bandwidth(self._source.sample_rate), self._baseband.offset
        )

    def _lookout(self) -> Lookout:
        mhz, offset = self._band
        return Lookout(self._source.sample_rate, -offset if self._baseband.swap_iq else offset, 1e6 * mhz)

    def run(self) -> None:
        self._tell_notes()
        with ExitStack() as stack:
            writers = Writers(self._wanted, self._kept, self._source, stack)
            try:
                with Interruption() as interruption, self._bars:
                    self._write_frames(writers, interruption)
            except KeyboardInterrupt:
                # A live run has no other end, and its user needs the cause as much as any.
                self._summarise(writers, diagnose=self._source.live and self._source.samples_read > 0)
                raise
            except Exception:
                self._summarise(writers, diagnose=False)
                raise
        self._summarise(writers, diagnose=not writers.reader_left, complete=True)

    def _write_frames(self, writers: Writers, interruption: Interruption) -> None:
        shares_terminal = self._status is not None and standard_output().isatty()
        write = (
            above_status()(writers.write)
            if shares_terminal and self._wanted.csv == STANDARD_OUTPUT
            else writers.write
        )

        def pause() -> bool:
            with above_status() if shares_terminal and writers.has_lines else nullcontext():
                writers.flush()
            self._tell_notes()
            if self._status and self._status.is_due and self._source.samples_read:
                self._status.update(self._tally())
            return interruption.is_asked

        band_mhz = 0
        with closing(self._session.frames(pause)) as frames:
            for frame in frames:
                band_mhz = band_mhz or self._band.mhz
                self._counts.add(frame, band_mhz)
                write(frame)
                if interruption.is_asked:
                    interruption.progress()
        pause()

    def _tally(self) -> Tally:
        source, statuses = self._source, self._counts.statuses
        losses = source.samples_lost, statuses["dropped"], self._session.shed
        return Tally(source.samples_read, statuses.total(), *losses, source.backlog() / source.sample_rate)

    def _summarise(self, writers: Writers, *, diagnose: bool, complete: bool = False) -> None:
        source, seen = self._source, self._session.statistics
        self._tell_notes()
        if not (diagnose or self._counts.statuses or seen.samples):
            return
        for line in summary(seen, self._counts, source.antennas, source.sample_rate):
            tell(line)
        if (unfinished := seen.headers - self._counts.statuses.total()) > 0 and not complete:
            tell(f"Stopped early, with {counted(unfinished, 'more frame')} on the way.")
        if self._session.runtime.triage:
            for line in triage_lines(self._counts, self._session.shed):
                tell(line)
        if rescues := rescue_line(self._counts, self._rescue, self._session.shed.rescues):
            tell(rescues)
        if self._session.modelled and (counted_runs := self._session.modelled.counted()):
            from streamrx.timing.hardware_figures import hardware_figures

            tell(hardware_figures(counted_runs).verdict)
        if self._wanted.details:
            tell(f"Saved the details of {counted(writers.details_saved, 'frame')} in {self._wanted.details}.")
        if diagnose:
            diagnosis = Diagnosis(
                seen=seen,
                counts=self._counts,
                excerpts=self._excerpts,
                rate=source.sample_rate,
                band=self._band,
                swap_iq=self._baseband.swap_iq,
                is_rate_assumed=not (self._is_rate_given or source.states_rate),
                likelier_format=source.likelier_format,
            )
            for line in diagnosis.lines():
                tell(line)

    def _after_chunk(self, samples: Samples) -> None:
        self._excerpts.consider(samples)
        if not self._status and (expected := self._source.expected_samples()):
            self._progress(min(self._source.samples_read, expected - 1), expected)

    def _tell_notes(self) -> None:
        for note in self._source.notes:
            if note not in self._told:
                self._told.add(note)
                tell(note)
