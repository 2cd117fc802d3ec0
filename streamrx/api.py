"""The functions that `streamrx` exports."""

import dataclasses
from collections.abc import AsyncIterator, Container, Generator, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
import trio
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.frame import Frame
from streamrx.outputs.recording import write_recording
from streamrx.config.receiver import Receiver
from streamrx.runtime.session import Session
from streamrx.config.runtime import FilePath, Runtime
from streamrx.sources.opening import Inputs, open_source
from streamrx.traffic import SentFrame, Traffic

MAX_CAPTURE_BYTES = 4 << 30


class TrafficOptions(TypedDict, total=False):
    """The flags of `streamrx generate`."""

    mcs: int
    legacy_rate: int | None
    packets: int
    bytes: int
    ampdu: int | None
    short_gi: bool
    snr: float
    rx: int | None
    channel: str
    doppler_hz: float
    cfo: float
    clock_ppm: float
    seed: int


class DecodeOptions(TypedDict, total=False):
    """The flags of `streamrx decode`."""

    format: str | None
    rate: float | None
    channels: int | None
    offset: float
    swap_iq: bool
    follow: bool
    idle_timeout: float | None
    replay: float | None
    socket: str
    variable: str | None
    recording: str | None
    details: bool | Container[int]

    estimator: str
    threshold: float | None
    iterations: int
    demapper: str
    decoder: str
    timing: Literal["lockstep", "free"]
    lag: int
    llr_bits: int | None
    doppler_hz: float

    processes: int | Literal["auto", "each"]
    lanes: int | Literal["auto"]
    topology: FilePath | None
    scheduler: str | None
    triage: bool
    trace: FilePath | None
    replay_trace: FilePath | None
    symbol_clock: str | None
    delays: Sequence[str]
    restarts: int
    patience: float
    give_up: float


@dataclass(frozen=True, eq=False)
class Capture:
    """Generated samples, and the frames in them."""

    samples: NDArray[np.complex64]
    """(antennas, samples), at 20 MS/s."""
    frames: tuple[SentFrame, ...]


def generate(**options: Unpack[TrafficOptions]) -> Capture:
    """Make a capture in memory.

    >>> capture = generate(mcs=11, packets=3, snr=30)
    >>> [frame.psdu for frame in decode(capture.samples)] == [sent.psdu for sent in capture.frames]
    True
    """
    traffic = Traffic(**options)
    if 8 * traffic.antennas * traffic.header.samples * traffic.packets > MAX_CAPTURE_BYTES:
        raise InputError("the capture would take over 4 GiB of memory: use generate_file, or fewer packets")
    stretches, frames = zip(*traffic.stretches(), strict=True)
    return Capture(np.concatenate(stretches, axis=1), tuple(filter(None, frames)))


def generate_file(path: FilePath, **options: Unpack[TrafficOptions]) -> Path:
    """Write a capture as SigMF, with the frames sent as annotations, and return the metadata file."""
    return write_recording(Path(path), Traffic(**options))


def decode(source: Inputs, **options: Unpack[DecodeOptions]) -> list[Frame]:
    """Every frame of an array (antennas, samples), a file, or several files of one antenna each.

    Raises `InputError` for an input or option that cannot be used, and `RunError` if the run fails.
    """
    return list(decode_iter(source, **options))


def decode_iter(source: Inputs, **options: Unpack[DecodeOptions]) -> Generator[Frame, None, None]:
    """As `decode`, but frames come as they are decoded, in constant memory. Closing it ends the run."""
    with _session(source, dict(options)) as session:
        yield from session.frames()


@asynccontextmanager
async def decode_async(
    source: Inputs, **options: Unpack[DecodeOptions]
) -> AsyncIterator[AsyncIterator[Frame]]:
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

    opening = _session(source, dict(options))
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
    if unknown := options.keys() - DecodeOptions.__optional_keys__:
        raise TypeError(f"unknown option {min(unknown)!r}")

    for name in ("rate", "channels", "offset", "idle_timeout", "replay"):
        if not isinstance(options.get(name) or 0, Real):
            raise InputError(f"{name} must be a number, not {options[name]!r}")

    def take(*names: str) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    receiver = Receiver(**take(*(field.name for field in dataclasses.fields(Receiver))))
    runtime = Runtime(**take(*(field.name for field in dataclasses.fields(Runtime))))
    tuning = take("offset", "swap_iq", "details")
    with closing(open_source(inputs, **options)) as source:
        yield Session(source, receiver, runtime, **tuning)
