"""The functions that `streamrx` exports."""

import logging
import os
import sys
from collections.abc import AsyncIterator, Callable, Container, Generator, Iterable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import trio
from numpy.typing import NDArray

from streamrx.config.addresses import Addresses
from streamrx.config.input import Baseband, Input
from streamrx.config.keywords import Keywords
from streamrx.config.options import is_stated, unstated
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import FilePath, Runtime
from streamrx.config.transmission import Transmission
from streamrx.errors import InputError, legible
from streamrx.frame import Frame, Frames
from streamrx.outputs.details import FIRST_FRAMES, FrameChoice
from streamrx.outputs.writers import Wanted, Writers, path_or_output
from streamrx.report import Report, Summary
from streamrx.runtime.opening import open_session
from streamrx.sources.base import Source
from streamrx.sources.opening import Inputs, open_input
from streamrx.stages.measure import ShownByShapes, Wants
from streamrx.traffic.generator import SentFrame
from streamrx.traffic.recording import write_recording
from streamrx.traffic.remarks import Skipped
from streamrx.traffic.signal import Signal

MAX_CAPTURE_BYTES = 4 << 30
_PATHS = str, os.PathLike
_UNSTATED_FRAMES = unstated(FIRST_FRAMES)
_LOGGER = logging.getLogger("streamrx")


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(Addresses, Runtime, Receiver, Baseband, Input):
    """The flags of `streamrx decode`."""

    details: bool | Container[int] | FilePath = False
    """The frames, by index, to give `Frame.details`; True for all. Or a folder, for those of `frames`."""
    frames: str | Iterable[int] = _UNSTATED_FRAMES
    """By default the details and vectors of the first ten are saved, and the excerpts of all."""
    csi: bool | FilePath = False
    """Whether to give each frame `Frame.csi`, or the file to save those in as well."""
    pcap: FilePath | None = None
    csv: FilePath | None = None
    annotate: FilePath | None = None
    vectors: FilePath | None = None
    excerpts: FilePath | None = None
    html: FilePath | None = None
    on_summary: Callable[[Summary], None] | None = None
    """Is called once the run is over, also if it was ended early."""

    def wanted(self) -> Wanted | None:
        """None if no file is."""
        folder, csi = (Path(each) if isinstance(each, _PATHS) else None for each in (self.details, self.csi))
        files = "pcap", "csv", "annotate", "vectors", "excerpts", "html"
        for name in files:
            if not isinstance(given := getattr(self, name), (*_PATHS, type(None))):
                raise InputError(f"{name} is the name of a file, not {given!r:.40}")
        if str(self.frames) != FIRST_FRAMES and not (
            isinstance(self.frames, Iterable) and (folder or self.vectors or self.excerpts)
        ):
            raise InputError(
                "frames lists those that are saved if details is a folder. Else give details={0, 5}."
            )
        if not (folder or csi or any(getattr(self, name) for name in files)):
            return None
        return Wanted(
            lines=None,
            pcap=path_or_output(self.pcap),
            csv=path_or_output(self.csv),
            csi=csi,
            annotations=path_or_output(self.annotate),
            details=folder,
            vectors=Path(self.vectors) if self.vectors else None,
            excerpts=Path(self.excerpts) if self.excerpts else None,
            html=Path(self.html) if self.html else None,
            listed=FrameChoice(self.frames) if is_stated(self.frames) else None,
        )


@dataclass(frozen=True, kw_only=True)
class FileOptions(Transmission):
    """The flags of `streamrx generate`."""

    csi: FilePath | None = None
    force: bool = False


_traffic_keywords, _decode_keywords = Keywords(Transmission), Keywords(DecodeOptions)


@dataclass(frozen=True, eq=False, repr=False)
class Capture(ShownByShapes):
    """Generated samples, and the frames in them."""

    samples: NDArray[np.complex64]
    """(antennas, samples)."""
    frames: tuple[SentFrame, ...]
    sample_rate: float = 20e6
    """In Hz: `rate`, or else the channel's width."""
    skipped: tuple[Skipped, ...] = ()
    """The records of `from_` that could not be sent, and why."""


@_traffic_keywords.alone
def generate(**options: Any) -> Capture:
    """Make a capture in memory. The keywords are the flags of `streamrx generate`.

    >>> capture = generate(mcs=11, packets=3, snr=30)
    >>> [frame.psdu for frame in decode(capture.samples)] == [sent.psdu for sent in capture.frames]
    True
    """
    signal, skipped = Signal(Transmission.of(options)), list[Skipped]()
    if 8 * signal.antennas * signal.length > MAX_CAPTURE_BYTES:
        raise InputError("the capture would take over 4 GiB of memory: use generate_file, or fewer packets")
    signal.tell_remarks(_LOGGER.warning, skipped)
    pieces, frames = zip(*signal.pieces(), strict=True)
    return Capture(
        np.concatenate(pieces, axis=1), tuple(chain.from_iterable(frames)), signal.sample_rate, tuple(skipped)
    )


@Keywords(FileOptions).after_path
def generate_file(path: FilePath, **options: Any) -> Path:
    """Write a capture as SigMF, with the frames sent as annotations, and return the metadata file."""
    given = FileOptions.of(options)
    signal = Signal(given)
    signal.tell_remarks(_LOGGER.warning)
    return write_recording(Path(path), signal, force=given.force, csi=path_or_output(given.csi))


@_decode_keywords.after_source
def decode(source: Inputs, **options: Any) -> Frames:
    """Every frame of an array (antennas, samples), a file, or several files of one antenna each.

    The keywords are the flags of `streamrx decode`. The result's `summary` has the run's notes and counts.

    Raises:
        InputError: An input or an option cannot be used.
        RunError: The run failed after it began.
    """
    frames, their_own = Frames(), options.get("on_summary")

    def keep(summary: Summary) -> None:
        frames.summary = summary
        if their_own:
            their_own(summary)

    options["on_summary"] = keep
    frames += decode_iter(source, **options)
    return frames


@_decode_keywords.after_source
def decode_iter(source: Inputs, **options: Any) -> Generator[Frame, None, None]:
    """As `decode`, but frames come as they are decoded, in constant memory. Closing it ends the run."""
    with _opened(source, options) as run, closing(run.session.frames()) as frames:
        yield from filter(None, map(run.passed, frames))
        run.is_complete = True


@_decode_keywords.after_source
@asynccontextmanager
async def decode_async(source: Inputs, **options: Any) -> AsyncIterator[AsyncIterator[Frame]]:
    """As `decode_iter`, under trio: `async with decode_async(path) as frames: async for frame in frames`.

    The actors of the calling process run as tasks beside yours. Leaving the block ends the run.
    """
    sender, frames = trio.open_memory_channel[Frame](0)

    async def deliver(batch: list[Frame]) -> None:
        for frame in batch:
            if passed := run.passed(frame):
                await sender.send(passed)

    async def run_to_the_end() -> None:
        await run.session.run(deliver)
        run.is_complete = True
        sender.close()

    opening = _opened(source, options)
    with ExitStack() as stack:
        run = await trio.to_thread.run_sync(stack.enter_context, opening)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(run_to_the_end)
                yield frames
                nursery.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            if len(group.exceptions) > 1:
                raise
            raise group.exceptions[0] from group.exceptions[0].__cause__


@contextmanager
def _opened(inputs: Inputs, options: dict[str, Any]) -> Iterator["_Run"]:
    given = DecodeOptions.of(options)
    wanted = given.wanted()
    with ExitStack() as stack:
        source = stack.enter_context(closing(open_input(inputs, **vars(given.part(Input)))))
        run = _Run(source, given, wanted, stack)
        stack.callback(run.conclude)
        yield run


class _Run:
    """A session, with the files that are wanted and its report. `stack` closes the files."""

    def __init__(self, source: Source, given: DecodeOptions, wanted: Wanted | None, stack: ExitStack) -> None:
        receiver, runtime, baseband = given.part(Receiver), given.part(Runtime), given.part(Baseband)
        details = wanted.frames if wanted and wanted.details else given.details
        if not isinstance(details, bool | Container) or isinstance(details, str):
            raise InputError(f"details is True, False, a set of frame indices or a folder, not {details!r}")
        kept = wanted.claim(source, receiver, runtime) if wanted else None
        self.is_complete = False
        self._wanted, self._on_summary = wanted, given.on_summary
        self._told: list[str] = []
        self._report = report = Report(
            source,
            baseband,
            partial(self._tell, logging.INFO),
            is_rate_given=given.rate is not None,
            rescue=receiver.rescue,
            map_gaps=bool(wanted and wanted.annotations),
            addresses=given.address or (),
            html=wanted.html if wanted else None,
        )
        wants = Wants(bool(given.csi), details, wanted.wants.vectors if wanted else False)
        warn = partial(self._tell, logging.WARNING)
        self.session = open_session(
            report.source,
            receiver,
            runtime,
            baseband,
            wants=wants,
            tell=warn,
            keeps_samples=bool(wanted and wanted.needs_samples),
            also_measures=report.also_measures,
        )
        self._writers = wanted and Writers(wanted, kept, report.source, stack)
        report.tell_notes()

    def passed(self, frame: Frame) -> Frame | None:
        """Count and write it, and return it as the caller gets it, if at all."""
        passed = self._report.add(frame)
        if self._report.source.live:
            self._report.tell_notes()
        if not (passed and self._wanted and self._writers):
            return passed
        self._writers.write(passed)
        is_unwanted = self._wanted.details and not self._wanted.frames.includes(passed)
        if passed.vectors or passed.excerpt:
            passed = replace(passed, vectors=None, excerpt=None)
        return replace(passed, details=None) if is_unwanted else passed

    def conclude(self) -> None:
        self._report.tell_notes()
        has_page = self._wanted and self._wanted.html
        if not (self._on_summary or has_page or _LOGGER.isEnabledFor(logging.INFO)) or sys.is_finalizing():
            return
        summary = self._report.summary(self.session, self._told, self.is_complete)
        if has_page:
            table = set(self._report.census.lines())
            self._report.write_page(self.session, [line for line in summary.notes if line not in table])
        if _LOGGER.isEnabledFor(logging.INFO):
            for line in summary.notes[len(self._told) :]:
                _LOGGER.info(legible(line))
        if self._on_summary:
            self._on_summary(summary)

    def _tell(self, level: int, line: str) -> None:
        self._told.append(line)
        _LOGGER.log(level, legible(line))
