"""The base of sources that add something to another source."""

from collections.abc import Iterator
from pathlib import Path
from threading import Event
from typing import Any

from streamrx.sources.base import Chunk, Source


class Wrapper(Source):
    """A source that passes on another's samples, and all that is known about them."""

    def __init__(self, inner: Source) -> None:
        self.inner = inner
        self.antennas, self.sample_rate = inner.antennas, inner.sample_rate
        self.total_samples, self.paths, self.notes = inner.total_samples, inner.paths, inner.notes
        self.states_rate = inner.states_rate
        self.live, self.can_wait = inner.live, inner.can_wait
        self.centre_hz, self.epoch_ns = inner.centre_hz, inner.epoch_ns

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        try:
            for chunk in self.inner.chunks(stop):
                self.can_wait &= self.inner.can_wait
                self.notes = self.inner.notes
                yield chunk
        finally:
            self.notes = self.inner.notes

    def close(self) -> None:
        self.inner.close()

    def expected_samples(self) -> int | None:
        return self.inner.expected_samples()

    def likelier_format(self) -> str | None:
        return self.inner.likelier_format()

    def sigmf_metadata(self) -> tuple[dict[str, Any], Path] | None:
        return self.inner.sigmf_metadata()
