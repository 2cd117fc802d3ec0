"""What is measured of a frame, and what a run asks to be told of each."""

import dataclasses
import math
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.fixed.formats import Saturations

LOWEST_SNR = 0.01
"""That is reported. Not in dB."""
_FAINTEST = 1e-99
"""A power below that of any float32."""
_SLOPE_LAG = 4
"""Tones. A room's channel is alike over so many, and they give the slope more exactly than neighbours do."""


def decibels(power: float) -> float:
    return 10 * math.log10(max(power, _FAINTEST))


def summed_dbfs(levels: Iterable[float]) -> float:
    return decibels(sum(10 ** (level / 10) for level in levels))


class ShownByShapes:
    """For a dataclass that holds arrays, long bytes or many parts."""

    def __repr__(self) -> str:
        instance: Any = self
        names = (each.name for each in dataclasses.fields(instance) if each.repr)
        shown = ", ".join(f"{name} {_briefly(getattr(self, name))}" for name in names)
        return f"<{type(self).__name__} {shown}>"


def _briefly(value: object) -> str:
    if isinstance(value, np.ndarray):
        return str(value.shape)
    return f"({len(value)})" if isinstance(value, bytes | tuple) else repr(value)


@dataclass(frozen=True, eq=False, repr=False)
class Csi(ShownByShapes):
    """One frame's channel state information: the estimator's last word, or else the training's."""

    tones: NDArray[np.intp]
    """(tones,): the data tones' numbers, negative below the carrier."""
    channel: NDArray[np.complex64]
    """(antennas, space-time streams, tones), each antenna scaled to unit noise."""
    variance: NDArray[np.float32]
    """Of its error, as the estimator reckons it."""
    gain: NDArray[np.float64] = dataclasses.field(default_factory=lambda: np.full((1, 1, 1), np.nan))
    """(antennas, 1, tones): `channel * gain` is in the input's units. NaN where the rows are not antennas."""

    def with_gain(self, gain: NDArray[np.float64] | None) -> "Csi":
        """`gain` is as `Observation` has it."""
        known = np.full(self.channel[:, 0].shape, np.nan) if gain is None else gain
        return Csi(self.tones, self.channel, self.variance, known[:, None].copy())

    @property
    def phase(self) -> NDArray[np.float32]:
        """Of `channel`, in radians, without the slope from the frame's timing and its carrier's turn.

        Both are the first stream's, and are taken from all rows alike, so that their differences stay.
        """
        first, tones, slope = self.channel[:, 0], self.tones, 0.0
        every = np.zeros((len(first), np.ptp(tones) + 1), np.complex128)
        every[:, tones - tones.min()] = first
        for lag in (1, _SLOPE_LAG):
            turn = np.vdot(every[:, :-lag], every[:, lag:]) * np.exp(-1j * slope * lag)
            slope += float(np.angle(turn)) / lag
        level = np.exp(-1j * slope * tones)
        # The taper keeps the sum from cancelling between echoes.
        sums = (first * level) @ np.hanning(len(tones) + 2)[1:-1]
        common = np.angle(sums[np.argmax(sums != 0)])
        return np.asarray(np.angle(self.channel * level * np.exp(-1j * common)), np.float32)


@dataclass(frozen=True, eq=False, repr=False)
class Details(ShownByShapes):
    """What every iteration saw and made of one frame."""

    tones: NDArray[np.intp]
    """(tones,): the data tones' numbers, negative below the carrier."""
    received: NDArray[np.complex64]
    """(symbols, antennas, tones), each antenna scaled to unit noise."""
    channel: NDArray[np.complex64]
    """(iterations, symbols, antennas, space-time streams, tones): the estimate that each demapper used. A
    sounding frame has one iteration and one symbol here, and no symbols in the other arrays."""
    demapper_llr: NDArray[np.float32]
    """(iterations, symbols, streams, bits a point, tones): extrinsic, ln P(1)/P(0)."""
    decoder_llr: NDArray[np.float32]
    """The same, from the decoders."""
    constellation: NDArray[np.complex64]
    """(iterations, symbols, streams, tones): unbiased MMSE outputs after each iteration's cancellation."""


class Incident(NamedTuple):
    """Something that went wrong inside a frame. Positions count as the frame's `start` does."""

    kind: Literal["interference", "slip", "gain_step", "stopped"]
    start: int
    end: int


def placed_incidents(incidents: Iterable[Incident], place: Callable[[int], int]) -> tuple[Incident, ...]:
    """With each position as `place` gives it."""
    return tuple(Incident(kind, place(start), place(end)) for kind, start, end in incidents)


class FailedHeader(NamedTuple):
    """A preamble whose header could not be read."""

    start: int
    power_dbfs: float
    snr_db: float


class Measurements(NamedTuple):
    """One record, filled by whoever knows. Each field becomes the attribute of `Frame` that has its name."""

    snr_db: float
    """Per antenna, by the front end, as are the next three."""
    cfo_hz: float
    power_dbfs: float | None = None
    """Until the run allows for the input's scale, 0 is a tone of amplitude 1."""
    incidents: tuple[Incident, ...] = ()
    csi: Csi | None = None
    """If it is wanted, by the attempt that decoded the frame, as is the next."""
    details: Details | None = None
    latency_us: float | None = None
    """By a model of hardware."""
    saturations: Saturations | None = None
    """By the pipeline, in fixed point."""
    vectors: Any = None
    """If they are wanted, the pipeline's `Outcome`."""


@dataclass(frozen=True)
class Wants:
    """Which of the `Measurements` that cost time and memory the results include."""

    csi: bool = False
    details: bool | Container[int] = False
    """For all frames, or for those with these indices, as is the next."""
    vectors: bool | Container[int] = False

    @property
    def is_tapped(self) -> bool:
        """Whether any frame must go through the pipeline, and show what the stages made of it."""
        return self.details is not False or self.vectors is not False

    def of_frame(self, index: int) -> "Wants":
        """With nothing but truth values."""
        if isinstance(self.details, bool) and isinstance(self.vectors, bool):
            return self
        chosen = (each if isinstance(each, bool) else index in each for each in (self.details, self.vectors))
        return Wants(self.csi, *chosen)

    @property
    def names(self) -> tuple[str, ...]:
        """Of what is wanted. This is how one frame's wants cross a link."""
        return tuple(name for name, is_wanted in vars(self).items() if is_wanted)

    @classmethod
    def named(cls, names: tuple[str, ...]) -> "Wants":
        """The inverse of `names`."""
        return cls(**{each.name: each.name in names for each in dataclasses.fields(cls)})


NOTHING_MORE = Wants()
