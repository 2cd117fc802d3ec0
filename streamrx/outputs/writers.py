"""All the places that one run's frames go to."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from threading import Event, Thread
from typing import Literal

from streamrx.config.receiver import Receiver
from streamrx.config.runtime import FilePath, Runtime
from streamrx.errors import InputError
from streamrx.files.destinations import CSV, DECODE_PAGE, DETAILS, PCAP, TRACE, VECTORS, Destinations
from streamrx.files.pipes import has_lost_reader
from streamrx.files.records import csv_rows
from streamrx.files.writing import STANDARD_OUTPUT, Output, output_descriptor, print_lines, standard_output
from streamrx.frame import FRAME_COLUMNS, Frame
from streamrx.outputs import vectors
from streamrx.outputs.annotations import Annotations, Kept, claim_metadata
from streamrx.outputs.csi import CsiFile, claim_csi
from streamrx.outputs.details import FILE_PATTERN, FIRST_FRAMES, FrameChoice, save_details
from streamrx.outputs.excerpts import ExcerptFolder, claim_excerpts
from streamrx.outputs.lines import json_line, readable_line
from streamrx.outputs.pcap import FILE_HEADER, pcap_records
from streamrx.sources.base import Source
from streamrx.sources.formats.sigmf import META
from streamrx.sources.wrapper import Watched
from streamrx.stages.measure import Wants


def path_or_output(given: FilePath | None) -> Path | None:
    """`-` is standard output."""
    return None if given is None else STANDARD_OUTPUT if given == "-" else Path(given)


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The outputs that the user asked for."""

    lines: Literal["readable", "json"] | None
    """For standard output, unless another output goes there."""
    pcap: Path | None
    csv: Path | None
    csi: Path | None
    annotations: Path | None
    details: Path | None
    listed: FrameChoice | None
    """The frames of `--frames`, if it is given."""
    vectors: Path | None
    excerpts: Path | None
    html: Path | None
    """The run's `Report` writes this one."""

    @cached_property
    def frames(self) -> FrameChoice:
        """Those whose details and vectors are saved."""
        return self.listed or FrameChoice(FIRST_FRAMES)

    @property
    def needs_samples(self) -> bool:
        return bool(self.excerpts or self.html)

    @property
    def wants(self) -> Wants:
        return Wants(
            bool(self.csi), self.frames if self.details else False, self.frames if self.vectors else False
        )

    def __post_init__(self) -> None:
        for_output = {
            "--json": self.lines == "json",
            "--pcap -": self.pcap == STANDARD_OUTPUT,
            "--csv -": self.csv == STANDARD_OUTPUT,
        }
        rivals = [name for name, is_given in for_output.items() if is_given]
        if (self.lines or rivals) and standard_output() is None:
            raise InputError("Standard output is closed. Redirect it to /dev/null instead.")
        if len(rivals) > 1:
            raise InputError(
                f"{rivals[0]} and {rivals[1]} both want standard output. Give {rivals[1][:-2]} a file."
            )
        if self.pcap == STANDARD_OUTPUT and standard_output().isatty():
            raise InputError("--pcap - writes binary. Pipe it on, as in: | wireshark -k -i -")
        if self.annotations and self.annotations.suffix != META:
            raise InputError(
                f"--annotate takes a file whose name ends in .sigmf-meta, not {self.annotations}."
            )

    def claim(self, source: Source, receiver: Receiver, runtime: Runtime) -> Kept | None:
        """Check every output before any is touched. Returns what the annotations must keep."""
        destinations = Destinations([*source.paths, *receiver.files_read, *runtime.files_read], runtime.force)
        destinations.reserve("standard output", STANDARD_OUTPUT)
        if self.details:
            destinations.claim_directory("--details", self.details, FILE_PATTERN, DETAILS)
        if self.vectors:
            destinations.claim_directory("--vectors", self.vectors, vectors.FILE_PATTERN, VECTORS)
        if self.excerpts:
            claim_excerpts(self.excerpts, destinations)
        if self.html:
            destinations.claim("--html", self.html, DECODE_PAGE)
        if self.pcap and self.pcap != STANDARD_OUTPUT:
            destinations.claim("--pcap", self.pcap, PCAP)
        if self.csv and self.csv != STANDARD_OUTPUT:
            destinations.claim("--csv", self.csv, CSV)
        if self.csi:
            claim_csi(self.csi, destinations)
        if runtime.trace:
            destinations.claim("--trace", Path(runtime.trace), TRACE)
        return claim_metadata(self.annotations, source, destinations) if self.annotations else None


class Writers:
    """Opens the outputs; `stack` closes them, whatever ends the run."""

    def __init__(self, wanted: Wanted, kept: Kept | None, source: Watched, stack: ExitStack) -> None:
        self._wanted, self._source = wanted, source
        self.details_saved = self.vectors_saved = self.excerpts_saved = 0
        self.reader_left = False
        self._kind_of_line = None if STANDARD_OUTPUT in (wanted.pcap, wanted.csv) else wanted.lines
        self._lines: list[str] = []
        stack.callback(self.flush)
        self._pcap = wanted.pcap and Output(wanted.pcap)
        if self._pcap:
            stack.callback(self._pcap.close)
            self._pcap.write(FILE_HEADER)
        self._csv = wanted.csv and Output(wanted.csv)
        if self._csv:
            stack.callback(self._csv.close)
            self._csv.write(csv_rows([FRAME_COLUMNS]).encode())
        self._csi = wanted.csi and CsiFile(wanted.csi)
        if self._csi:
            stack.callback(self._csi.close)
        self._annotations = (
            Annotations(wanted.annotations, source, kept) if wanted.annotations and kept else None
        )
        if self._annotations:
            stack.callback(self._annotations.close)
        self._excerpts = wanted.excerpts and ExcerptFolder(wanted.excerpts, source, stack)
        if source.live:
            stack.callback(self._watch_readers())

    def write(self, frame: Frame) -> None:
        wanted, source = self._wanted, self._source
        if self._pcap:
            epoch_ns, elapsed_ns = source.times_of(frame.start, frame.time_ns)
            self._pcap.write(pcap_records(frame, elapsed_ns, epoch_ns))
        if self._annotations:
            self._annotations.add(frame)
        if self._csv:
            self._csv.write(csv_rows([frame.to_record().values()]).encode())
        if self._csi and (csi := frame.csi):
            self._csi.add(frame.index, frame.start, csi.tones, csi.channel, csi.variance, csi.gain)
        if self._excerpts and frame.excerpt and (not wanted.listed or wanted.listed.includes(frame)):
            self._excerpts.add(frame, frame.excerpt)
            self.excerpts_saved += 1
        if self._kind_of_line == "json":
            self._lines.append(json_line(frame))
        elif self._kind_of_line:
            self._lines.append(readable_line(frame, source.times_of(frame.start, frame.time_ns)[1]))
        if wanted.details and frame.details and wanted.frames.includes(frame):
            self.flush()
            save_details(frame, wanted.details)
            self.details_saved += 1
        if wanted.vectors and frame.vectors and wanted.frames.includes(frame):
            self.flush()
            vectors.save_vectors(frame.vectors, frame.index, wanted.vectors)
            self.vectors_saved += 1

    @property
    def has_lines(self) -> bool:
        """Whether `flush` would print anything."""
        return bool(self._lines)

    def flush(self) -> None:
        """Print the lines of the frames written so far."""
        lines, self._lines = self._lines, []
        if lines:
            print_lines("".join(lines))

    def _watch_readers(self) -> Callable[[], None]:
        """On quiet air no write would fail, so look for a closed pipe. Returns what ends the looking."""
        descriptors = [output_descriptor()] * bool(self._wanted.lines) + [
            each.fileno() for each in (self._pcap, self._csv) if each
        ]
        done = Event()

        def watch() -> None:
            with suppress(OSError):  # The run may close one meanwhile.
                while not done.wait(0.1):
                    if any(map(has_lost_reader, descriptors)):
                        self.reader_left = True
                        self._source.end()

        Thread(target=watch, name="reader-watch", daemon=True).start()
        return done.set
