"""A receiver's algorithms and timing, and how they apply to one batch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamrx.stages.decoders.base import Decoder
from streamrx.stages.demappers.base import Demapper
from streamrx.stages.dot11.modes import MAX_ANTENNAS, Mode, ht_mode, legacy_mode
from streamrx.stages.estimators.base import Estimate, Estimator
from streamrx.stages.pipeline.messages import ChannelState, MessageError, Opening, Training, expect
from streamrx.stages.quantiser import Quantiser

PREAMBLE_TICK = -1
MAX_LANES = 256


@dataclass(frozen=True)
class Design:
    demapper: Callable[[Mode], Demapper]
    decoder: type[Decoder]
    estimator: type[Estimator]
    iterations: int
    threshold: float | None
    doppler_hz: float
    free: bool
    """Whether a demapper takes the newest estimate at hand, and does not wait for its own."""
    lag: int
    llr_bits: int | None

    def threshold_for(self, mode: Mode) -> float:
        """The paper's c, unless another was chosen."""
        return (2.5 if mode.streams <= 2 else 2.0) if self.threshold is None else self.threshold


class Plan:
    """The shapes and the ticks of one batch. Symbol n is at stage s in tick n + s."""

    def __init__(self, design: Design, opening: Opening) -> None:
        self.design = design
        self.opening = opening
        self.mode = _checked_mode(opening)
        self.lanes = len(opening.lengths)
        self.symbols = self.mode.symbol_count(opening.lengths[0])
        self.stages = 2 * design.iterations
        self.feeding = design.estimator.feeding_stages(design.iterations)
        self.updates = range(self.feeding[0], self.feeding[-1] + self.symbols) if self.feeding else range(0)
        """The ticks at which the estimator works."""
        self.lockstep = not design.free and opening.replay is None
        cells = self.lanes * self.mode.tones
        self.antenna_shape = (opening.antennas, cells)
        self.stream_shape = (self.mode.streams, cells)
        self.channel_shape = (opening.antennas, self.mode.streams, cells)
        self.llr_shape = (self.mode.streams, self.mode.bits_per_point, cells)
        self.quantiser = Quantiser(design.llr_bits, self.llr_shape)
        if opening.replay is not None:
            expect(opening.replay, np.int32, (design.iterations, self.symbols))

    def feedback_count(self, tick: int) -> int:
        """The paper's N_f: the feeding stages that hold a symbol in this tick."""
        return sum(0 <= tick - stage < self.symbols for stage in self.feeding)

    def estimate_tick(self, tick: int) -> int:
        """The estimate that a demapper waits for in lockstep."""
        wanted = min(tick - self.design.lag, self.updates.stop - 1)
        return wanted if wanted in self.updates else PREAMBLE_TICK

    def check_symbol(self, symbol: int) -> None:
        if not 0 <= symbol < self.symbols:
            raise MessageError(f"symbol {symbol} is not one of the batch's {self.symbols}")

    def checked_estimate(self, message: Estimate | Training | ChannelState) -> Estimate:
        return Estimate(
            expect(message.channel, np.complex64, self.channel_shape),
            expect(message.variance, np.float32, self.channel_shape),
            expect(message.noise, np.float32, self.antenna_shape),
        )


def _checked_mode(opening: Opening) -> Mode:
    try:
        mode = (ht_mode if opening.ht else legacy_mode)(opening.mode_index)
    except ValueError as error:
        raise MessageError(str(error)) from None
    lengths = opening.lengths
    if not 1 <= opening.antennas <= MAX_ANTENNAS:
        raise MessageError(f"a batch cannot have {opening.antennas} antennas")
    if not 1 <= len(lengths) == len(opening.frames) <= MAX_LANES:
        raise MessageError(f"a batch cannot have {len(opening.frames)} frames of {len(lengths)} lengths")
    shortest, longest = min(lengths), max(lengths)
    if shortest < 1 or longest > mode.max_length or mode.symbol_count(shortest) != mode.symbol_count(longest):
        raise MessageError(f"frames of {shortest} to {longest} bytes cannot share a batch")
    return mode
