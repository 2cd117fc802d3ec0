"""One run of `decode`: frames to the outputs; notes, progress and the summary to standard error."""

from collections.abc import Iterable
from contextlib import ExitStack, closing, nullcontext, suppress

from streamrx.cli.console import above_status, compilation_bar, progress_bar, tell
from streamrx.cli.interruption import Interruption
from streamrx.cli.status import Status, Tally
from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.diagnosis.summary import counted
from streamrx.errors import RunError
from streamrx.files.writing import STANDARD_OUTPUT, standard_output
from streamrx.outputs.writers import Wanted, Writers
from streamrx.report import Report
from streamrx.runtime.opening import open_session
from streamrx.sources.base import Source


class DecodeRun:
    def __init__(
        self,
        source: Source,
        wanted: Wanted,
        receiver: Receiver,
        runtime: Runtime,
        baseband: Baseband,
        is_rate_given: bool = False,
        addresses: Iterable[str] = (),
    ) -> None:
        self._wanted, self._kept = wanted, wanted.claim(source, receiver, runtime)
        self._report = Report(
            source,
            baseband,
            tell,
            is_rate_given=is_rate_given,
            rescue=receiver.rescue,
            map_gaps=bool(wanted.annotations),
            addresses=addresses,
            html=wanted.html,
        )
        self._source = self._report.source
        self._bars = ExitStack()
        self._status = self._bars.enter_context(closing(Status())) if source.live else None
        self._progress = self._bars.enter_context(progress_bar("Decoding"))
        self._session = open_session(
            self._source,
            receiver,
            runtime,
            baseband,
            wants=wanted.wants,
            tell=tell,
            on_compile=self._bars.enter_context(compilation_bar()),
            keeps_samples=wanted.needs_samples,
            also_measures=self._report.also_measures,
        )

    def run(self) -> None:
        self._report.tell_notes()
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
                with suppress(RunError):  # The page's own failure must not hide the first.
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
            self._report.tell_notes()
            self._show_progress()
            return interruption.is_asked

        with closing(self._session.frames(pause)) as frames:
            for frame in frames:
                if passed := self._report.add(frame):
                    write(passed)
                if interruption.is_asked:
                    interruption.progress()
        pause()

    def _tally(self) -> Tally:
        source, statuses = self._source, self._report.counts.statuses
        losses = source.samples_lost, statuses["dropped"], self._session.shed
        return Tally(source.samples_read, statuses.total(), *losses, source.backlog() / source.sample_rate)

    def _show_progress(self) -> None:
        if self._status:
            if self._status.is_due and self._source.samples_read:
                self._status.update(self._tally())
        elif expected := self._source.expected_samples():
            self._progress(min(self._session.samples_done, expected - 1), expected)

    def _summarise(self, writers: Writers, *, diagnose: bool, complete: bool = False) -> None:
        report, session = self._report, self._session
        report.tell_notes()
        if not (diagnose or report.counts.statuses or self._source.samples_read):
            return
        notes = list(report.outcome(session, complete))
        for line in notes:
            tell(line)
        for what, count, folder in (
            ("details", writers.details_saved, self._wanted.details),
            ("test vectors", writers.vectors_saved, self._wanted.vectors),
            ("samples", writers.excerpts_saved, self._wanted.excerpts),
        ):
            if folder:
                tell(f"Saved the {what} of {counted(count, 'frame')} in {folder}.")
        try:
            for line in report.advice(session, diagnose):
                tell(line)
                notes.append(line)
            for line in report.census.lines():
                tell(line)
        finally:
            if self._wanted.html:
                with Interruption() as interruption:
                    report.write_page(session, [*report.input_notes, *notes], interruption.progress)
