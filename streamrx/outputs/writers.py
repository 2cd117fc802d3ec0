"""All the places that one run's frames go to."""

import select
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread

from streamrx.errors import InputError
from streamrx.frame import Frame
from streamrx.outputs.annotations import Annotations
from streamrx.outputs.destinations import STANDARD_OUTPUT, Destinations, Output, writing
from streamrx.outputs.details import FILE_PATTERN, FrameChoice, save_details
from streamrx.outputs.lines import json_line, readable_line
from streamrx.outputs.pcap import FILE_HEADER, pcap_records
from streamrx.sources.watched import Watched


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The outputs that the user asked for."""

    json: bool
    pcap: Path | None
    annotations: Path | None
    details: Path | None
    frames: FrameChoice
    trace: Path | None

    def __post_init__(self) -> None:
        if sys.stdout is None:
            raise InputError("Standard output is closed. Redirect it to /dev/null instead.")
        if self.pcap == STANDARD_OUTPUT and self.json:
            raise InputError("--json and --pcap - both want standard output. Give --pcap a file.")
        if self.pcap == STANDARD_OUTPUT and sys.stdout.isatty():
            raise InputError("--pcap - writes binary. Pipe it on, as in: | wireshark -k -i -")
        if self.annotations and self.annotations.suffix != ".sigmf-meta":
            raise InputError(
                f"--annotate takes a new file whose name ends in .sigmf-meta, not {self.annotations}."
            )

    def check(self, inputs: Iterable[Path]) -> None:
        destinations = Destinations(inputs)
        destinations.reserve("standard output", STANDARD_OUTPUT)
        if self.details:
            destinations.claim_directory("--details", self.details, FILE_PATTERN)
        if self.pcap and self.pcap != STANDARD_OUTPUT:
            destinations.claim("--pcap", self.pcap)
        for flag, path in (("--annotate", self.annotations), ("--trace", self.trace)):
            if path:
                destinations.claim(flag, path)


class Writers:
    """Opens the outputs; `stack` closes them, whatever ends the run."""

    def __init__(self, wanted: Wanted, source: Watched, stack: ExitStack) -> None:
        self._wanted, self._source = wanted, source
        self.details_saved = 0
        self.reader_left = False
        self._lines: list[str] = []
        stack.callback(self.flush)
        self._pcap = wanted.pcap and Output(wanted.pcap)
        if self._pcap:
            stack.callback(self._pcap.close)
            self._pcap.write(FILE_HEADER)
        self._annotations = wanted.annotations and Annotations(wanted.annotations, source)
        if self._annotations:
            stack.callback(self._annotations.close)
        if source.live:
            stack.callback(self._watch_readers())

    def write(self, frame: Frame) -> None:
        wanted, source = self._wanted, self._source
        if self._pcap:
            self._pcap.write(pcap_records(frame, source.sample_rate, source.epoch_ns or 0, source.centre_hz))
        if self._annotations:
            self._annotations.add(frame, source.stored_index(frame.start), source.stored_index(frame.end))
        if wanted.pcap != STANDARD_OUTPUT:
            self._lines.append(json_line(frame) if wanted.json else readable_line(frame, source.sample_rate))
        if wanted.details and frame.details and wanted.frames.includes(frame):
            self.flush()
            save_details(frame, wanted.details)
            self.details_saved += 1

    def flush(self) -> None:
        """Print the lines of the frames written so far."""
        lines, self._lines = self._lines, []
        with writing("standard output"):
            sys.stdout.write("".join(lines))
            sys.stdout.flush()

    def _watch_readers(self) -> Callable[[], None]:
        """On quiet air no write would fail, so look for a closed pipe. Returns what ends the looking."""
        poller, done = select.poll(), Event()
        for descriptor in (1, *([self._pcap.fileno()] if self._pcap else [])):
            poller.register(descriptor, 0)  # errors and hang-ups are reported unasked

        def watch() -> None:
            while not done.wait(0.1):
                if poller.poll(0):
                    self.reader_left = True
                    self._source.end()

        Thread(target=watch, name="reader-watch", daemon=True).start()
        return done.set
