"""Sources that offer a receiver a chosen load, after warming it up."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from threading import Event

import numpy as np

from streamrx.config.link import Traffic
from streamrx.errors import InputError
from streamrx.sources.base import CHUNK_SAMPLES, Chunk, Source
from streamrx.sources.replay import Paced
from streamrx.sources.wrapper import Wrapper
from streamrx.traffic.generator import GAP_SAMPLES, pieces_of

_DISTINCT_SAMPLES = 4 << 20
_WARM_UP_SAMPLES = 1 << 16
_BREAK_SAMPLES = 1000
_ECHO_SAMPLES = 16


@dataclass(frozen=True)
class Load:
    """Frames a second, or a share of real time; with neither, as much as the receiver will take."""

    frames_per_s: float | None = None
    real_time: float | None = None

    @classmethod
    def parse(cls, text: str) -> "Load":
        text = text.strip()
        if text == "max":
            return cls()
        try:
            number = float(text.removesuffix("%").removesuffix("/s"))
        except ValueError:
            number = math.nan
        if not 0 < number < 1e8:
            raise InputError(
                f"a load is frames a second (200), a share of real time (5%) or max, not {text!r}"
            )
        return cls(real_time=number / 100) if text.endswith("%") else cls(frames_per_s=number)

    def __str__(self) -> str:
        if self.real_time:
            return f"{100 * self.real_time:g}%"
        return f"{self.frames_per_s:g}/s" if self.frames_per_s else "max"

    def speed(self, source: Source) -> float | None:
        """As a share of real time."""
        if not self.frames_per_s:
            return self.real_time
        if not isinstance(source, Looped):
            raise InputError("a capture's load is a share of real time, such as 5%, or max")
        return self.frames_per_s * source.frame_samples / source.sample_rate


class Looped(Source):
    """Generated traffic. It is made beforehand and repeated, so that making it is not what gets measured."""

    def __init__(self, traffic: Traffic, packets: int | None = None) -> None:
        self.antennas, self.sample_rate = traffic.antennas, traffic.format.plan.sample_rate
        self._packets = traffic.packets if packets is None else packets
        distinct = max(_DISTINCT_SAMPLES // (traffic.ppdu.samples * self.antennas), 1)
        pieces = itertools.islice(pieces_of(traffic), 1, distinct + 1)
        # With each gap moved before its frame, a paced chunk is due as soon as its frame has ended.
        moved = (GAP_SAMPLES - _ECHO_SAMPLES) * traffic.format.subchannels
        self._pieces = [np.roll(samples, moved, axis=1) for samples, _ in pieces]
        self.frame_samples = self._pieces[0].shape[1] if self._pieces else 0
        self.total_samples = self._packets * self.frame_samples

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        pieces = itertools.islice(itertools.cycle(self._pieces), self._packets)
        count = max(CHUNK_SAMPLES // max(self.frame_samples, 1), 1)
        while not stop.is_set() and (some := list(itertools.islice(pieces, count))):
            yield Chunk(np.concatenate(some, axis=1))


class Offered(Wrapper):
    """Gives the input's start as a warm-up, waits until that is through, and then gives all of the input.

    A paced load waits for a slow receiver, but keeps its timetable, so the wait counts as latency.
    """

    def __init__(self, inner: Source, load: Load) -> None:
        super().__init__(inner)
        self.samples = 0
        """Given since the warm-up."""
        self.began_ns = self.warm_up_samples = 0
        self.input_wait_ns = 0
        """Spent since then in waiting for the input itself."""
        self.is_through: Callable[[int], bool] = lambda samples: True
        """Whether the receiver has finished with so many samples."""
        self.speed = load.speed(inner)
        self.live |= self.speed is not None
        if self.speed is not None and not 1e-6 <= self.speed <= 1e6:
            raise InputError(f"a load of {load} is not between a millionth of real time and a million times")

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        rest, start, count = super().chunks(stop), [], 0
        while count < _WARM_UP_SAMPLES and (chunk := next(rest, None)):
            start.append(chunk)
            count += chunk.samples.shape[1]
        yield from start
        if start:
            yield Chunk(np.zeros((self.antennas, 1), np.complex64), lost=_BREAK_SAMPLES)
            while not stop.wait(0.02) and not self.is_through(count + 1):
                pass
        self.warm_up_samples = count + 1 + _BREAK_SAMPLES
        whole: Source = _Given(self, itertools.chain(start, self._timed(rest)))
        period = self.inner.frame_samples if isinstance(self.inner, Looped) else None
        self.began_ns = time.monotonic_ns()
        for chunk in (Paced(whole, self.speed, period) if self.speed else whole).chunks(stop):
            self.samples += chunk.lost + chunk.samples.shape[1]
            yield chunk

    def _timed(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        asked = time.monotonic_ns()
        for chunk in chunks:
            self.input_wait_ns += time.monotonic_ns() - asked
            yield chunk
            asked = time.monotonic_ns()


class _Given(Wrapper):
    def __init__(self, like: Source, chunks: Iterator[Chunk]) -> None:
        super().__init__(like)
        self._chunks = chunks

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        return self._chunks
