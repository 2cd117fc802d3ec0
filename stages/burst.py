"""What the front end hands to the turbo receiver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Counts, Floats
from streamrx.stages.measure import Measurements
from streamrx.stages.phy.ppdu import Ppdu, User
from streamrx.stages.reasons import Reason

ERASED = 1e6
"""The noise scale of a symbol that was not there. Its tones are zeros."""


@dataclass(frozen=True)
class Observation:
    """One user's data tones, free of carrier offset, common phase and clock drift: z = H s + n (eq. 1).

    Points s have unit mean power on each stream. Each antenna is scaled so that its typical noise
    variance is one; all values are finite, and the noise is positive.
    """

    received: Complexes
    """z: (symbols, antennas, tones)."""
    channel: Complexes
    """The least-squares estimate of H from the long training, tone by tone: (antennas, streams, tones).
    These are the space-time streams."""
    channel_variance: Floats
    """The variance of its error: (antennas, streams, tones)."""
    noise: Floats
    """The nominal variance of n: (antennas, tones)."""
    noise_scale: Floats | None = None
    """What multiplies it in each symbol: (symbols, antennas, tones). None stands for ones."""

    def in_pairs(self) -> "Observation":
        """With each pair of symbols as one of twice the antennas. It follows what is filled in later."""
        shape = len(self.received) // 2, -1, self.received.shape[2]
        return Observation(
            self.received.reshape(shape),
            np.concatenate([self.channel] * 2),
            np.concatenate([self.channel_variance] * 2),
            np.concatenate([self.noise] * 2),
            None if self.noise_scale is None else self.noise_scale.reshape(shape),
        )

    def part(self, symbols: slice) -> "Observation":
        scale = None if self.noise_scale is None else self.noise_scale[symbols]
        return Observation(self.received[symbols], self.channel, self.channel_variance, self.noise, scale)

    def symbol(self, number: int) -> "Symbol":
        scale = None if self.noise_scale is None else self.noise_scale[number]
        return Symbol(self.received[number], scale if scale is not None and (scale != 1).any() else None)


class Symbol(NamedTuple):
    """One of an `Observation`, as it was received."""

    received: Complexes
    noise_scale: Floats | None


class Lane(NamedTuple):
    """One user of a PPDU, and what was received of it. This is what a receiver decodes."""

    ppdu: Ppdu
    observation: Observation
    place: int = 0
    """Among the PPDU's users."""

    @property
    def user(self) -> User:
        return self.ppdu.users[self.place]

    @property
    def symbols(self) -> int:
        """Those of the observation, or under STBC its pairs. After `as_heard`, the user may have more."""
        return len(self.observation.received) // self.user.format.symbols_at_once

    @property
    def symbol_ends(self) -> Counts:
        """Where each of them ends, in samples from the PPDU's start."""
        at_once = self.user.format.symbols_at_once
        return self.ppdu.table.data_ends[at_once - 1 :: at_once][: self.symbols]


def side_by_side(observations: Sequence[Observation]) -> Observation:
    """Along the tones: frames of one length as lanes, or a frame's subchannels."""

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


@dataclass(frozen=True)
class Burst:
    """A PPDU found on the air.

    It has an observation for each of its users, or a `reason` why it has none. A truncated burst may have
    both: its missing symbols are erasures, and the MPDUs before the cut can still be decoded. A sounding
    frame's observation has no symbols.
    """

    start: int
    """The preamble's first sample."""
    end: int
    """One past the last sample that the frame was seen to occupy."""
    ppdu: Ppdu
    measured: Measurements
    observations: tuple[Observation, ...] = ()
    reason: Reason | None = None
    offset_hz: float = 0.0
    """The centre of the frame's channel, above that of the samples."""

    @property
    def lanes(self) -> list[Lane]:
        return [Lane(self.ppdu, observation, place) for place, observation in enumerate(self.observations)]

    def without_observations(self, reason: Reason) -> "Burst":
        return replace(self, observations=(), reason=reason)

    def at_bandwidth(self, bandwidth_mhz: int) -> "Burst":
        """As `Ppdu.at_bandwidth`. A PPDU that is not decoded need not exist at that width."""
        if self.observations:
            return replace(self, ppdu=self.ppdu.at_bandwidth(bandwidth_mhz))
        return replace(self, ppdu=replace(self.ppdu, bandwidth_mhz=bandwidth_mhz))


class Arriving(NamedTuple):
    """A frame whose samples are still coming. It will be the next burst."""

    burst: Burst
    """As far as it is known. Its observations are being filled in place."""
    symbols: int
    """How many of their symbols are final."""
