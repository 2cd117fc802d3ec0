"""The input's own samples, kept until the frames in them have been decoded."""

import tempfile
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from threading import Condition, Event
from typing import IO

import numpy as np

from streamrx.files.writing import writing
from streamrx.sources.base import POLL_SECONDS, Chunk, PartTally, Samples, Source
from streamrx.sources.wrapper import Wrapper
from streamrx.stages.analyser.quality import Excerpt

MEMORY_BYTES = 128 << 20
_LEAST_CHUNK_BYTES = 1024
"""What a chunk costs, however short it is."""


@dataclass(slots=True)
class _Piece:
    first: int
    stop: int
    counted: int
    """The part's samples up to its end, as a session's `samples_done` counts them."""
    samples: Samples | None
    file: IO[bytes] | None = None
    place: int = 0
    """In the file, which has it once `samples` is None."""


class Retained(Wrapper):
    """Keeps what is read until it is released. Beyond `MEMORY_BYTES`, reading waits while `is_draining`.

    Otherwise the oldest samples go to temporary files; or they are forgotten, if the source cannot wait.
    """

    def __init__(self, inner: Source) -> None:
        super().__init__(inner)
        self.is_draining = False
        """Whether samples will be released even if no more are read."""
        self.has_forgotten = False
        self._tally = PartTally(self.part)
        self._spilt: deque[_Piece] = deque()
        self._held: deque[_Piece] = deque()
        self._bytes = 0
        self._room = Condition()

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        for chunk in super().chunks(stop):
            with self._room:
                while self._bytes > MEMORY_BYTES and self.is_draining and self.can_wait and not stop.is_set():
                    self._room.wait(POLL_SECONDS)
                self._keep(chunk)
            yield chunk

    def excerpt(self, start: int, end: int, margin: int) -> Excerpt | None:
        """With `margin` more on each side, as far as no gap comes between. None if `start` is not there."""
        with self._room:
            run: list[_Piece] = []
            for piece in self._pieces():
                if piece.stop <= start - margin:
                    continue
                if run and piece.first != run[-1].stop:
                    if run[-1].stop > start + margin:
                        break
                    run = []
                if piece.first >= end + margin:
                    break
                run.append(piece)
            # A frame's start may be reckoned to lie a little before the first sample.
            if not run or run[0].first > start + margin:
                return None
            first, stop = max(run[0].first, start - margin), end + margin
            parts = [self._read(each, max(first, each.first), min(stop, each.stop)) for each in run]
        return Excerpt(first, np.concatenate(parts, axis=1))

    def release(self, position: float = -np.inf, counted: float = -np.inf) -> None:
        """Let go of the samples before that position, and of the part's first so many."""
        with self._room:
            while (oldest := next(self._pieces(), None)) and (
                oldest.stop <= position or oldest.counted <= counted
            ):
                if not self._spilt:
                    self._take_oldest()
                elif (file := self._spilt.popleft().file) and not (
                    self._spilt and self._spilt[0].file is file
                ):
                    file.close()
            self._room.notify()

    def _pieces(self) -> Iterator[_Piece]:
        yield from self._spilt
        yield from self._held

    def _keep(self, chunk: Chunk) -> None:
        self._tally.add(chunk)
        stop, count = self._tally.position, chunk.samples.shape[1]
        if count:
            self._held.append(_Piece(stop - count, stop, self._tally.samples, chunk.samples))
            self._bytes += max(chunk.samples.nbytes, _LEAST_CHUNK_BYTES)
        while self._bytes > MEMORY_BYTES and not (self.is_draining and self.can_wait):
            piece, samples = self._take_oldest()
            if self.can_wait:
                self._spill(piece, samples)
            else:
                self.has_forgotten = True

    def _take_oldest(self) -> tuple[_Piece, Samples]:
        piece = self._held.popleft()
        samples, piece.samples = piece.samples, None
        assert samples is not None
        self._bytes -= max(samples.nbytes, _LEAST_CHUNK_BYTES)
        return piece, samples

    def _spill(self, piece: _Piece, samples: Samples) -> None:
        with writing(f"in {tempfile.gettempdir()} (TMPDIR moves it)"):
            file = self._spilt[-1].file if self._spilt else None
            if not file or file.seek(0, 2) > MEMORY_BYTES:
                file = tempfile.TemporaryFile()  # noqa: SIM115
            piece.file, piece.place = file, file.tell()
            file.write(np.ascontiguousarray(samples.T).data)
            file.flush()
        self._spilt.append(piece)

    def _read(self, piece: _Piece, first: int, stop: int) -> Samples:
        if piece.samples is not None:
            return piece.samples[:, first - piece.first : stop - piece.first]
        assert piece.file
        size = self.antennas * np.dtype(np.complex64).itemsize
        piece.file.seek(piece.place + size * (first - piece.first))
        return (
            np.frombuffer(piece.file.read(size * (stop - first)), np.complex64).reshape(-1, self.antennas).T
        )
