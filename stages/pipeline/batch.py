"""Frames as they go into the pipeline."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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
        for symbol, received in enumerate(self.observation.received):
            yield first, Llrs(number, symbol, received, None, self.observation.noise_scale_of(symbol))


def side_by_side(observations: Sequence[Observation]) -> Observation:
    """Lay frames out as lanes."""

    def joined(name: str) -> Any:
        return np.ascontiguousarray(np.concatenate([getattr(each, name) for each in observations], axis=-1))

    noise_scale = None
    if any(each.noise_scale is not None for each in observations):
        scales = (
            np.ones(e.received.shape, np.float32) if e.noise_scale is None else e.noise_scale
            for e in observations
        )
        noise_scale = np.concatenate(list(scales), axis=-1)
    return Observation(
        joined("received"), joined("channel"), joined("channel_variance"), joined("noise"), noise_scale
    )
