"""The base of sources that add something to another source."""

from collections.abc import Iterator
from dataclasses import replace
from threading import Event

from streamrx.sources.base import Chunk, Dataset, Source


class Wrapper(Source):
    """A source that passes on another's samples, and all that is known about them."""

    def __init__(self, inner: Source) -> None:
        self.inner = inner
        self.antennas, self.total_samples, self.paths = inner.antennas, inner.total_samples, inner.paths
        self.live, self.description = inner.live, inner.description
        self.centre_hz, self.epoch_ns, self.is_tuning_given = (
            inner.centre_hz,
            inner.epoch_ns,
            inner.is_tuning_given,
        )
        self._follow_inner()

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        try:
            for chunk in self.inner.chunks(stop):
                self._follow_inner()
                yield chunk
        finally:
            self._follow_inner()

    def note(self, text: str) -> None:
        self.inner.note(text)
        self.notes = self.inner.notes

    def close(self) -> None:
        self.inner.close()

    def expected_samples(self) -> int | None:
        return self.inner.expected_samples()

    def likelier_format(self) -> str | None:
        return self.inner.likelier_format()

    def dataset(self) -> Dataset | None:
        return self.inner.dataset()

    def _follow_inner(self) -> None:
        """What reading may change."""
        inner = self.inner
        self.sample_rate, self.states_rate, self.notes = inner.sample_rate, inner.states_rate, inner.notes
        self.can_wait &= inner.can_wait


class Tuned(Wrapper):
    """With the frequency that the user gives, whatever the input says."""

    def __init__(self, inner: Source, centre_hz: float) -> None:
        super().__init__(inner)
        self.centre_hz, self.is_tuning_given = centre_hz, True

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        for chunk in super().chunks(stop):
            yield (
                replace(chunk, stamp=chunk.stamp._replace(centre_hz=self.centre_hz)) if chunk.stamp else chunk
            )
