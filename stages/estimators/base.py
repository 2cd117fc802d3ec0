"""What a channel estimator is. A cell is one tone of one lane, lane after lane."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.numbering import STAGES_AN_ITERATION, all_stages
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import SAMPLE_RATE, TonePlan

# A residual of more than this many times its expected power is put down to interference or a wrong decision.
OUTLIER = 4.0


class Estimate(NamedTuple):
    """What a demapper is told. The arrays are sent as they are, so must not change afterwards."""

    channel: Complexes
    """H: (antennas, streams, cells)."""
    variance: Floats
    """The variance of its error, the diagonal of P: (antennas, streams, cells)."""
    noise: Floats
    """N0: (antennas, cells)."""


class Feedback(NamedTuple):
    """One stage's soft decisions on one OFDM symbol: a row of z = S h + n, the paper's equation (2).

    The arrays are read-only.
    """

    stage: int
    """2k - 2 for demapper-k, 2k - 1 for decoder-k."""
    symbol: int
    received: Complexes
    """z: (antennas, cells)."""
    mean: Complexes
    """The soft symbols: (streams, cells)."""
    variance: Floats
    """Their decision error variances: (streams, cells)."""


@dataclass(frozen=True)
class Setting:
    """What an estimator knows of its batch, and what the user asked of it."""

    mode: FrameFormat
    """The format of the batch's frames."""
    symbols: int
    iterations: int
    smoothing: tuple[bool, ...]
    """By lane: whether the sender recommends smoothing across tones."""
    threshold: float
    """The paper's c."""
    doppler_hz: float
    """The largest Doppler shift to allow for."""
    notice_motion: bool = False
    """Whether to find out from each frame how fast its channel moves. `doppler_hz` is then 0."""
    ticks_an_iteration: int = STAGES_AN_ITERATION
    """The updates from a stage's report on a symbol to that of its like in the next iteration. There are
    more where decoders look ahead, and under STBC."""
    frame_symbols: tuple[int, ...] = ()
    """By lane, if some frames have fewer than `symbols`. A plug-in's never do."""

    def symbols_by_lane(self, lanes: int) -> Indices:
        return np.array(self.frame_symbols or (self.symbols,) * lanes, np.int32)


def nominal_rate(plan: TonePlan) -> float:
    """The sample rate, in Hz, by which a constant in seconds is converted.

    Channels of 10 and 5 MHz are those of 20 MHz on a slower clock, with slower filters and a longer guard.
    The constants stretch with that clock.
    """
    return max(plan.sample_rate, SAMPLE_RATE)


def as_if_independent(preamble: Estimate, setting: Setting) -> Estimate:
    """With the variances that errors would have if no tone's were tied to its neighbours'.

    Interpolation gives an estimate for every tone, but adds nothing to what the trained ones know. An
    estimator that smooths across tones would otherwise count that several times.
    """
    training = setting.mode.training
    if training.step == 1:
        return preamble
    variance = np.maximum(preamble.variance, training.variance * preamble.noise[:, None])
    return preamble._replace(variance=variance * np.float32(training.step))


def papers_threshold(streams: int) -> float:
    """The puncturing threshold c that the paper chose."""
    return 2.5 if streams <= 2 else 2.0


class Traits(NamedTuple):
    """What others must know of an estimator. The defaults claim nothing, and hold for every plug-in."""

    schedules: tuple[str, ...] = ("pipelined", "whole-packet")
    """Those that it works under, its own first."""
    uses_threshold: bool = True
    uses_feedback: bool = True
    """Without any, the lag has no effect."""
    knows_channel: bool = False
    """Whether it must be told the true channel."""
    shares_lengths: bool = False
    """Whether its lanes may hold frames of different lengths. Beyond a frame's end, feedback is zeros."""


class Estimator(ABC):
    """The estimator for one batch. Lanes are different frames, and must not affect each other."""

    a_posteriori: ClassVar[bool] = False
    """Whether soft symbols come from a stage's a posteriori LLRs, and not its extrinsic ones."""
    traits: ClassVar[Traits] = Traits()

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        """The stages that send feedback: in the paper, all but the first two.

        They are numbered as in `Feedback`, from 0 to 2 * iterations - 1.
        """
        return all_stages(iterations)[STAGES_AN_ITERATION:]

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        """`preamble` is the least-squares estimate from the long training."""
        self.preamble = preamble
        self.setting = setting

    @abstractmethod
    def update(self, feedback: Sequence[Feedback]) -> None:
        """Take one tick's feedback, in order of stage. A tick may have none."""

    @abstractmethod
    def estimate(self, symbol: int) -> Estimate:
        """The estimate for a demapper that is about to work on `symbol`.

        Returning one object for all symbols, until the next update, has it encoded only once.
        """
