"""The functions that `streamrx` exports."""

import logging
from collections.abc import AsyncIterator, Container, Generator, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass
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
from streamrx.frame import Frame
from streamrx.inputs import open_input
from streamrx.outputs.recording import write_recording
from streamrx.runtime.session import Session
from streamrx.sources.opening import Inputs
from streamrx.traffic import SentFrame, stretches_of

MAX_CAPTURE_BYTES = 4 << 30


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(Runtime, Receiver, Baseband, Input):
    """The flags of `streamrx decode`."""

    details: bool | Container[int] = False
    """The frames, by index, to give `Frame.details`; True for all."""


@dataclass(frozen=True, kw_only=True)
class FileOptions(Traffic):
    """The flags of `streamrx generate`."""

    force: bool = False


_traffic_keywords, _decode_keywords = Keywords(Traffic), Keywords(DecodeOptions)


@dataclass(frozen=True, eq=False)
class Capture:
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
    if 8 * traffic.antennas * traffic.header.samples * traffic.packets > MAX_CAPTURE_BYTES:
        raise InputError("the capture would take over 4 GiB of memory: use generate_file, or fewer packets")
    stretches, frames = zip(*stretches_of(traffic), strict=True)
    return Capture(np.concatenate(stretches, axis=1), tuple(filter(None, frames)), 1e6 * traffic.bandwidth)


@Keywords(FileOptions).after_path
def generate_file(path: FilePath, **options: Any) -> Path:
    """Write a capture as SigMF, with the frames sent as annotations, and return the metadata file."""
    given = FileOptions.of(options)
    return write_recording(Path(path), given.part(Traffic), force=given.force)


@_decode_keywords.after_source
def decode(source: Inputs, **options: Any) -> list[Frame]:
    """Every frame of an array (antennas, samples), a file, or several files of one antenna each.

    The keywords are the flags of `streamrx decode`.

    Raises:
        InputError: An input or an option cannot be used.
        RunError: The run failed after it began.
    """
    return list(decode_iter(source, **options))


@_decode_keywords.after_source
def decode_iter(source: Inputs, **options: Any) -> Generator[Frame, None, None]:
    """As `decode`, but frames come as they are decoded, in constant memory. Closing it ends the run."""
    with _session(source, options) as session:
        yield from session.frames()


@_decode_keywords.after_source
@asynccontextmanager
async def decode_async(source: Inputs, **options: Any) -> AsyncIterator[AsyncIterator[Frame]]:
    """As `decode_iter`, under trio: `async with decode_async(path) as frames: async for frame in frames`.

    The actors of the calling process run as tasks beside yours. Leaving the block ends the run.
    """
    sender, frames = trio.open_memory_channel[Frame](0)

    async def deliver(batch: list[Frame]) -> None:
        for frame in batch:
            await sender.send(frame)

    async def run(session: Session) -> None:
        await session.run(deliver)
        sender.close()

    opening = _session(source, options)
    with ExitStack() as stack:
        session = await trio.to_thread.run_sync(stack.enter_context, opening)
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
def _session(inputs: Inputs, options: dict[str, Any]) -> Iterator[Session]:
    given = DecodeOptions.of(options)
    parts = given.part(Receiver), given.part(Runtime), given.part(Baseband)
    with closing(open_input(inputs, **vars(given.part(Input)))) as source:
        yield Session(source, *parts, details=given.details, tell=logging.getLogger("streamrx").warning)
