"""Frames as they go into the pipeline."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from streamrx.stages.burst import Observation
from streamrx.stages.estimators.base import Estimate
from streamrx.stages.formats.base import FrameFormat, Header
from streamrx.stages.pipeline.messages import Array, Llrs, Opening, Post, Training
from streamrx.stages.schedule import ESTIMATOR, stage_names, turbo_actors


@dataclass(frozen=True)
class Batch:
    """Frames of one format and one symbol count, side by side on the tone axis of one observation."""

    frames: tuple[int, ...]
    headers: tuple[Header, ...]
    observation: Observation
    tapped: bool = False
    estimate_ticks: Array | None = None

    @property
    def format(self) -> FrameFormat:
        return self.headers[0].format

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(header.length for header in self.headers)

    @property
    def smoothing(self) -> tuple[bool, ...]:
        return tuple(bool(header.smoothing) for header in self.headers)

    @property
    def preamble(self) -> Estimate:
        return Estimate(self.observation.channel, self.observation.channel_variance, self.observation.noise)

    @cached_property
    def heard(self) -> Observation:
        """As the stages take it: under STBC, in pairs."""
        return self.observation.in_pairs() if self.format.stbc else self.observation

    def opening_posts(self, number: int, oldest: int, iterations: int, *also: str) -> list[Post]:
        """What starts the batch, under this `number`, at every turbo actor and at those in `also`."""
        opening = Opening(
            batch=number,
            oldest=oldest,
            format_name=self.format.name,
            format_key=self.format.key,
            antennas=len(self.observation.noise),
            frames=self.frames,
            lengths=self.lengths,
            tapped=self.tapped,
            estimate_ticks=self.estimate_ticks,
        )
        return [
            ((*also, *turbo_actors(iterations)), opening),
            ((ESTIMATOR,), Training(number, *self.preamble, self.smoothing)),
        ]

    def symbol_posts(self, number: int, iterations: int) -> Iterator[Post]:
        """Each symbol is read only when it is asked for, so the observation may still be filling."""
        first = stage_names(iterations)[:1]
        for symbol, received in enumerate(self.heard.received):
            yield first, Llrs(number, symbol, received, None, self.heard.noise_scale_of(symbol))
