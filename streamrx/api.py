"""The functions that `streamrx` exports."""

import logging
import os
from collections.abc import AsyncIterator, Callable, Container, Generator, Iterable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import trio
from numpy.typing import NDArray

from streamrx.config.input import Baseband, Input
from streamrx.config.keywords import Keywords
from streamrx.config.link import Traffic
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import FilePath, Runtime
from streamrx.errors import InputError
from streamrx.frame import Frame, Frames
from streamrx.outputs.details import FrameChoice
from streamrx.outputs.writers import Wanted, Writers, path_or_output
from streamrx.runtime.opening import AnySession, open_session
from streamrx.sources.opening import Inputs, open_input
from streamrx.sources.wrapper import Watched
from streamrx.stages.measure import ShownByShapes, Wants
from streamrx.traffic.generator import SentFrame, pieces_of
from streamrx.traffic.recording import write_recording

MAX_CAPTURE_BYTES = 4 << 30
_FIRST_FRAMES = "0-9"
_PATHS = str, os.PathLike


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(Runtime, Receiver, Baseband, Input):
    """The flags of `streamrx decode`."""

    details: bool | Container[int] | FilePath = False
    """The frames, by index, to give `Frame.details`; True for all. Or a folder, for those of `frames`."""
    frames: str | Iterable[int] = _FIRST_FRAMES
    csi: bool | FilePath = False
    """Whether to give each frame `Frame.csi`, or the file to save those in as well."""
    pcap: FilePath | None = None
    csv: FilePath | None = None
    annotate: FilePath | None = None

    def wanted(self) -> Wanted | None:
        """None if no file is."""
        folder, csi = (Path(each) if isinstance(each, _PATHS) else None for each in (self.details, self.csi))
        for name in ("pcap", "csv", "annotate"):
            if not isinstance(given := getattr(self, name), (*_PATHS, type(None))):
                raise InputError(f"{name} is the name of a file, not {given!r:.40}")
        if not isinstance(self.frames, Iterable) or (str(self.frames) != _FIRST_FRAMES and not folder):
            raise InputError(
                "frames lists those that are saved if details is a folder. Else give details={0, 5}."
            )
        if not (folder or csi or self.pcap or self.csv or self.annotate):
            return None
        return Wanted(
            lines=None,
            pcap=path_or_output(self.pcap),
            csv=path_or_output(self.csv),
            csi=csi,
            annotations=path_or_output(self.annotate),
            details=folder,
            frames=FrameChoice(
                self.frames if isinstance(self.frames, str) else ",".join(map(str, self.frames))
            ),
        )


@dataclass(frozen=True, kw_only=True)
class FileOptions(Traffic):
    """The flags of `streamrx generate`."""

    csi: FilePath | None = None
    force: bool = False


_traffic_keywords, _decode_keywords = Keywords(Traffic), Keywords(DecodeOptions)


@dataclass(frozen=True, eq=False, repr=False)
class Capture(ShownByShapes):
    """Generated samples, and the frames in them."""

    samples: NDArray[np.complex64]
    """(antennas, samples)."""
    frames: tuple[SentFrame, ...]
    sample_rate: float = 20e6
    """In Hz: the channel's width."""


@_traffic_keywords.alone
def generate(**options: Any) -> Capture:
    """Make a capture in memory. The keywords are the flags of `streamrx generate`.

    >>> capture = generate(mcs=11, packets=3, snr=30)
    >>> [frame.psdu for frame in decode(capture.samples)] == [sent.psdu for sent in capture.frames]
    True
    """
    traffic = Traffic.of(options)
    if 8 * traffic.antennas * traffic.ppdu.samples * traffic.packets > MAX_CAPTURE_BYTES:
        raise InputError("the capture would take over 4 GiB of memory: use generate_file, or fewer packets")
    pieces, frames = zip(*pieces_of(traffic), strict=True)
    return Capture(np.concatenate(pieces, axis=1), tuple(filter(None, frames)), 1e6 * traffic.bandwidth)


@Keywords(FileOptions).after_path
def generate_file(path: FilePath, **options: Any) -> Path:
    """Write a capture as SigMF, with the frames sent as annotations, and return the metadata file."""
    given = FileOptions.of(options)
    return write_recording(Path(path), given.part(Traffic), force=given.force, csi=path_or_output(given.csi))


@_decode_keywords.after_source
def decode(source: Inputs, **options: Any) -> Frames:
    """Every frame of an array (antennas, samples), a file, or several files of one antenna each.

    The keywords are the flags of `streamrx decode`.

    Raises:
        InputError: An input or an option cannot be used.
        RunError: The run failed after it began.
    """
    return Frames(decode_iter(source, **options))


@_decode_keywords.after_source
def decode_iter(source: Inputs, **options: Any) -> Generator[Frame, None, None]:
    """As `decode`, but frames come as they are decoded, in constant memory. Closing it ends the run."""
    with _session(source, options) as (session, written), closing(session.frames()) as frames:
        yield from map(written, frames)


@_decode_keywords.after_source
@asynccontextmanager
async def decode_async(source: Inputs, **options: Any) -> AsyncIterator[AsyncIterator[Frame]]:
    """As `decode_iter`, under trio: `async with decode_async(path) as frames: async for frame in frames`.

    The actors of the calling process run as tasks beside yours. Leaving the block ends the run.
    """
    sender, frames = trio.open_memory_channel[Frame](0)

    async def deliver(batch: list[Frame]) -> None:
        for frame in batch:
            await sender.send(written(frame))

    async def run(session: AnySession) -> None:
        await session.run(deliver)
        sender.close()

    opening = _session(source, options)
    with ExitStack() as stack:
        session, written = await trio.to_thread.run_sync(stack.enter_context, opening)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(run, session)
                yield frames
                nursery.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            if len(group.exceptions) > 1:
                raise
            raise group.exceptions[0] from group.exceptions[0].__cause__


@contextmanager
def _session(
    inputs: Inputs, options: dict[str, Any]
) -> Iterator[tuple[AnySession, Callable[[Frame], Frame]]]:
    """And what puts a frame in the files that are wanted."""
    given = DecodeOptions.of(options)
    wanted, runtime = given.wanted(), given.part(Runtime)
    with ExitStack() as stack:
        source = stack.enter_context(closing(open_input(inputs, **vars(given.part(Input)))))
        start = partial(
            open_session,
            receiver=given.part(Receiver),
            runtime=runtime,
            baseband=given.part(Baseband),
            tell=logging.getLogger("streamrx").warning,
        )
        details = wanted.frames if wanted and wanted.details else given.details
        if not isinstance(details, bool | Container) or isinstance(details, str):
            raise InputError(f"details is True, False, a set of frame indices or a folder, not {details!r}")
        wants = Wants(bool(given.csi), details)
        if not wanted:
            yield start(source, wants=wants), lambda frame: frame
            return
        kept, watched = wanted.claim(source, runtime), Watched(source, map_gaps=bool(wanted.annotations))
        session = start(watched, wants=wants)
        writers = Writers(wanted, kept, watched, stack)

        def written(frame: Frame) -> Frame:
            writers.write(frame)
            return (
                replace(frame, details=None)
                if wanted.details and not wanted.frames.includes(frame)
                else frame
            )

        yield session, written
