"""What a source of IQ samples is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.sources.scale import AS_GIVEN, Scale
from streamrx.sources.stored import Stored
from streamrx.stages.limits import EVERYWHERE

CHUNK_SAMPLES = 1 << 17
POLL_SECONDS = 0.05
BLOCK_SECONDS = 0.004
"""What a live source gathers for one chunk while samples pour in, since each costs the receiver some time."""

Samples = NDArray[np.complex64]
"""(antennas, n)."""


def blank(antennas: int, length: int) -> Samples:
    """Zeros that take no memory, in place of samples that `Source.seek` has left unread."""
    return np.broadcast_to(np.complex64(0), (antennas, length))


def nanoseconds(samples: int, sample_rate: float) -> int:
    """How long they last, rounded half to even. A float would be too coarse after some days."""
    hertz, scale = sample_rate.as_integer_ratio()
    whole, rest = divmod(samples * scale * 10**9, hertz)
    return whole + (2 * rest + whole % 2 > hertz)


class Stamp(NamedTuple):
    """What an input says of itself from one sample on."""

    time_ns: int | None = None
    """That sample's Unix time. None lets the time run on."""
    centre_hz: float | None = None
    """The frequency to which the radio is tuned, or None if that is not known."""
    sample_rate: float | None = None

    def after(self, samples: int, sample_rate: float) -> "Stamp":
        """As it holds so many samples later."""
        if self.time_ns is None:
            return self
        return Stamp(self.time_ns + nanoseconds(samples, sample_rate), *self[1:])


@dataclass(frozen=True)
class Chunk:
    samples: Samples
    """(antennas, n), C-contiguous, at any scale; it may hold NaN, and is never reused by the source."""
    lost: int = 0
    """Samples known to be missing just before these. They count towards a frame's `start`."""
    due_ns: int | None = None
    """For a paced source, when the last sample was due, on `time.monotonic_ns`."""
    sample_ns: float = 0.0
    """For a paced source, the time between samples."""
    stamp: Stamp | None = None
    """From the first of these samples on."""


class Stretch(NamedTuple):
    """Chunks with no gap or stamp between them, less their samples."""

    lost: int
    length: int
    stamp: Stamp | None


@dataclass
class Part:
    """What is to be decoded of an input. Positions count from the input's beginning, lost samples too."""

    starts: range = EVERYWHERE
    """Those of its frames. The chunks reach further on both sides, and are cut at these two edges."""
    skipped: int = 0
    """What was passed over. The first chunk has it as `lost`."""
    before: list[Stretch] = field(default_factory=list)
    """The gaps and stamps in that."""
    is_over: bool = False
    """The receiver sets it at the first frame beyond, so that reading can end."""

    def within(self, position: int, length: int) -> int:
        """How many of those samples are its own."""
        return max(min(position + length, self.starts.stop) - max(position, self.starts.start), 0)


@dataclass
class PartTally:
    """How far chunks have come, and how many samples of the part they have brought and lacked."""

    part: Part
    position: int = 0
    samples: int = 0
    lost: int = 0

    def add(self, chunk: Chunk) -> None:
        self.lost += self.part.within(self.position, chunk.lost)
        self.samples += self.part.within(self.position + chunk.lost, chunk.samples.shape[1])
        self.position += chunk.lost + chunk.samples.shape[1]


class Dataset(NamedTuple):
    """A plain file that holds a source's samples as SigMF can describe them."""

    path: Path
    sample_type: str
    header_bytes: int = 0
    trailing_bytes: int = 0


class Source(ABC):
    """An opened input. Opening checks all that can be checked, and raises `InputError`."""

    antennas: int
    sample_rate: float = 20e6
    """A stream may correct this with its first chunk."""
    states_rate: bool = False
    """Whether the input itself says what its rate is."""
    total_samples: int | None = None
    """None where the length is not known beforehand."""
    span: int | None = None
    """The same with the samples that were lost, and None if those are not known."""
    part: Part = Part()
    """By default, all of it."""
    live: bool = False
    """Whether samples arrive in their own time, so that the next chunk may be long in coming."""
    can_wait: bool = True
    """False where not reading loses samples: the receiver then sheds frames to keep up."""
    is_radio: bool = False
    """Whether we drive a radio ourselves, and do not just read what one has sent."""
    paths: tuple[Path, ...] = ()
    """The files that it reads, which no output may overwrite."""
    centre_hz: float | None = None
    """The frequency to which the radio was tuned, where the recording says, until a chunk's stamp."""
    epoch_ns: int | None = None
    """The Unix time of the first sample, likewise."""
    is_tuning_given: bool = False
    """Whether `centre_hz` is the user's, and holds throughout."""
    description: Stored | None = None
    """Its own SigMF metadata."""
    _notes: tuple[str, ...] = ()
    _scale = AS_GIVEN

    @property
    def scale(self) -> Scale:
        """That of the latest chunk."""
        return self._scale

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should be told. Reading adds to them, even while no chunk comes. For any thread."""
        return self._notes

    @abstractmethod
    def chunks(self, stop: Event) -> Iterator[Chunk]:
        """Yield the samples as they come, at most `CHUNK_SAMPLES` at a time.

        It runs in a thread of its own and may block, but returns within 0.2 s of `stop` being set.
        """

    def seek(self, position: int) -> None:  # noqa: B027
        """No sample before this position is needed, so those may come as `blank` chunks of any length.

        Gaps and stamps come as ever. Call it before reading; or between chunks, to lower the position.
        """

    def close(self) -> None:  # noqa: B027
        """Release what opening took. Reading to the end does so too."""

    def backlog(self) -> int:
        """The samples that have arrived, or are due, and wait in the source's own buffer. For any thread."""
        return 0

    def expected_samples(self) -> int | None:
        """`total_samples`, or an estimate that is good enough for a progress bar."""
        return self.total_samples

    def likelier_format(self) -> str | None:
        """A sample type that fits the bytes clearly better than the one in use."""
        return None

    def other_readings(self, position: int) -> Iterator[tuple[str, Samples]]:
        """The samples from about there on, had they begun a few bytes later; each with the flags for that."""
        return iter(())

    def dataset(self) -> Dataset | None:
        return None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self._notes += (text,)
