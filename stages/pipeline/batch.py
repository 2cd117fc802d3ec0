"""The two ends of the pipeline: frames go in as a batch, and come out lane by lane."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages.burst import Observation
from streamrx.stages.dot11.modes import Header
from streamrx.stages.pipeline.design import Plan
from streamrx.stages.pipeline.graph import ESTIMATOR, stage_name, turbo_actors
from streamrx.stages.pipeline.messages import (
    Array,
    Decided,
    Llrs,
    Message,
    MessageError,
    Opening,
    Post,
    Settled,
    Tap,
    Training,
    expect,
)
from streamrx.stages.simd.kernel import Complexes, Floats


@dataclass(frozen=True)
class Batch:
    """Frames of one mode and one symbol count, side by side on the tone axis of one observation."""

    frames: tuple[int, ...]
    headers: tuple[Header, ...]
    observation: Observation
    tapped: bool = False
    replay: Array | None = None

    def opening_posts(self, number: int, oldest: int, iterations: int, *also: str) -> list[Post]:
        """What starts the batch, under this `number`, at every turbo actor and at those in `also`."""
        mode, seen = self.headers[0].mode, self.observation
        lengths = tuple(header.length for header in self.headers)
        smoothing = tuple(bool(header.smoothing) for header in self.headers)
        opening = Opening(
            number,
            oldest,
            mode.ht,
            mode.index,
            len(seen.noise),
            self.frames,
            lengths,
            self.tapped,
            self.replay,
        )
        return [
            ((*also, *turbo_actors(iterations)), opening),
            ((ESTIMATOR,), Training(number, seen.channel, seen.channel_variance, seen.noise, smoothing)),
        ]

    def symbol_posts(self, number: int) -> Iterator[Post]:
        for symbol, received in enumerate(self.observation.received):
            yield (stage_name(0),), Llrs(number, symbol, received, None)


def side_by_side(observations: Sequence[Observation]) -> Observation:
    """Lay frames out as lanes."""

    def joined(name: str) -> Any:
        return np.ascontiguousarray(np.concatenate([getattr(each, name) for each in observations], axis=-1))

    return Observation(joined("received"), joined("channel"), joined("channel_variance"), joined("noise"))


class Tapped(NamedTuple):
    """What every stage made of a batch."""

    llr: Floats
    """(stages, symbols, streams, bits a point, cells): extrinsic."""
    channel: Complexes
    """(iterations, symbols, antennas, streams, cells): as each demapper used it."""
    noise: Floats
    """(iterations, symbols, antennas, cells): likewise, after the noise update."""


class Outcome:
    """Gathers what reaches the sink for one batch."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.psdus: tuple[bytes, ...] = ()
        self.tapped: Tapped | None = None
        self._settled = False
        self._missing_taps: set[tuple[int, int]] = set()
        if plan.opening.tapped:
            grid = (plan.design.iterations, plan.symbols)
            self._missing_taps = set(np.ndindex(plan.stages, plan.symbols))
            self.tapped = Tapped(
                np.empty((plan.stages, plan.symbols, *plan.llr_shape), np.float32),
                np.empty(grid + plan.channel_shape, np.complex64),
                np.empty(grid + plan.antenna_shape, np.float32),
            )

    @property
    def complete(self) -> bool:
        return self._settled and bool(self.psdus) and not self._missing_taps

    def accept(self, message: Message) -> None:
        plan = self.plan
        if type(message) is Settled:
            self._settled = True
        elif type(message) is Decided and tuple(map(len, message.psdus)) == plan.opening.lengths:
            self.psdus = message.psdus
        elif type(message) is Tap and self.tapped and (message.stage, message.symbol) in self._missing_taps:
            self.tapped.llr[message.stage, message.symbol] = expect(message.llr, np.float32, plan.llr_shape)
            if message.stage % 2 == 0:
                place = message.stage // 2, message.symbol
                self.tapped.channel[place] = expect(message.channel, np.complex64, plan.channel_shape)
                self.tapped.noise[place] = expect(message.noise, np.float32, plan.antenna_shape)
            self._missing_taps.remove((message.stage, message.symbol))
        else:
            raise MessageError(f"the sink cannot use this {type(message).__name__} message")
