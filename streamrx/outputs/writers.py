"""All the places that one run's frames go to."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread

from streamrx.config.runtime import Runtime
from streamrx.errors import InputError
from streamrx.files.destinations import Destinations
from streamrx.files.kinds import DETAILS, PCAP, TRACE
from streamrx.files.pipes import has_lost_reader
from streamrx.files.writing import STANDARD_OUTPUT, Output, print_lines
from streamrx.frame import Frame
from streamrx.outputs.annotations import Annotations
from streamrx.outputs.details import FILE_PATTERN, FrameChoice, save_details
from streamrx.outputs.kept_metadata import Kept, claim_metadata
from streamrx.outputs.lines import json_line, readable_line
from streamrx.outputs.pcap import FILE_HEADER, pcap_records
from streamrx.sources.base import Source
from streamrx.sources.watched import Watched


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The outputs that the user asked for."""

    json: bool
    pcap: Path | None
    annotations: Path | None
    details: Path | None
    frames: FrameChoice

    def __post_init__(self) -> None:
        if sys.stdout is None:
            raise InputError("Standard output is closed. Redirect it to /dev/null instead.")
        if self.pcap == STANDARD_OUTPUT and self.json:
            raise InputError("--json and --pcap - both want standard output. Give --pcap a file.")
        if self.pcap == STANDARD_OUTPUT and sys.stdout.isatty():
            raise InputError("--pcap - writes binary. Pipe it on, as in: | wireshark -k -i -")
        if self.annotations and self.annotations.suffix != ".sigmf-meta":
            raise InputError(
                f"--annotate takes a file whose name ends in .sigmf-meta, not {self.annotations}."
            )

    def claim(self, source: Source, runtime: Runtime) -> Kept | None:
        """Check every output before any is touched. Returns what the annotations must keep."""
        destinations = Destinations([*source.paths, *runtime.files_read], runtime.force)
        destinations.reserve("standard output", STANDARD_OUTPUT)
        if self.details:
            destinations.claim_directory("--details", self.details, FILE_PATTERN, DETAILS)
        if self.pcap and self.pcap != STANDARD_OUTPUT:
            destinations.claim("--pcap", self.pcap, PCAP)
        if runtime.trace:
            destinations.claim("--trace", Path(runtime.trace), TRACE)
        return claim_metadata(self.annotations, source, destinations) if self.annotations else None


class Writers:
    """Opens the outputs; `stack` closes them, whatever ends the run."""

    def __init__(self, wanted: Wanted, kept: Kept | None, source: Watched, stack: ExitStack) -> None:
        self._wanted, self._source = wanted, source
        self.details_saved = 0
        self.reader_left = False
        self._lines: list[str] = []
        stack.callback(self.flush)
        self._pcap = wanted.pcap and Output(wanted.pcap)
        if self._pcap:
            stack.callback(self._pcap.close)
            self._pcap.write(FILE_HEADER)
        self._annotations = (
            Annotations(wanted.annotations, source, kept) if wanted.annotations and kept else None
        )
        if self._annotations:
            stack.callback(self._annotations.close)
        if source.live:
            stack.callback(self._watch_readers())

    def write(self, frame: Frame) -> None:
        wanted, source = self._wanted, self._source
        epoch_ns, elapsed_ns = source.times_of(frame.start, frame.time_ns)
        if self._pcap:
            self._pcap.write(pcap_records(frame, elapsed_ns, epoch_ns))
        if self._annotations:
            self._annotations.add(frame)
        if wanted.pcap != STANDARD_OUTPUT:
            self._lines.append(json_line(frame) if wanted.json else readable_line(frame, elapsed_ns))
        if wanted.details and frame.details and wanted.frames.includes(frame):
            self.flush()
            save_details(frame, wanted.details)
            self.details_saved += 1

    def flush(self) -> None:
        """Print the lines of the frames written so far."""
        lines, self._lines = self._lines, []
        print_lines("".join(lines))

    def _watch_readers(self) -> Callable[[], None]:
        """On quiet air no write would fail, so look for a closed pipe. Returns what ends the looking."""
        descriptors, done = [1, *([self._pcap.fileno()] if self._pcap else [])], Event()

        def watch() -> None:
            with suppress(OSError):  # The run may close one meanwhile.
                while not done.wait(0.1):
                    if any(map(has_lost_reader, descriptors)):
                        self.reader_left = True
                        self._source.end()

        Thread(target=watch, name="reader-watch", daemon=True).start()
        return done.set
