"""What the front end hands to the turbo receiver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Counts, Doubles, Floats
from streamrx.stages.measure import Csi, Measurements, placed_incidents
from streamrx.stages.phy.ppdu import Ppdu, User
from streamrx.stages.reasons import Reason

ERASED = 1e6
"""The noise scale of a symbol that was not there. Its tones are zeros."""
COMMON_VARIANCE, COMMON_ERROR = range(2)


class Midambles(NamedTuple):
    """The estimate from each, like an `Observation`'s `channel`: (midambles, antennas, streams, tones)."""

    channel: Complexes
    variance: Floats

    @classmethod
    def erased(cls, *shape: int) -> "Midambles":
        return cls(np.zeros(shape, np.complex64), np.full(shape, ERASED, np.float32))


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
    These are the space-time streams. Tones that the training leaves out are interpolated."""
    channel_variance: Floats
    """The variance of its error: (antennas, streams, tones)."""
    noise: Floats
    """The nominal variance of n: (antennas, tones)."""
    noise_scale: Floats | None = None
    """What multiplies it in each symbol: (symbols, antennas, tones). None stands for ones."""
    common_variance: Complexes | None = None
    """How unsure the pilots left each symbol's gain, in the real part, and its phase: the variances of their
    errors, as a share and in radians. (symbols, antennas, lanes). None stands for zeros."""
    midambles: Midambles | None = None
    gain: Doubles | None = None
    """What takes H back to the samples' units, in which a flat channel gives the frame the amplitude |H|:
    (antennas, tones). None where the rows are not antennas."""

    def in_pairs(self) -> "Observation":
        """With each pair of symbols as one of twice the antennas. It follows what is filled in later."""

        def paired(by_symbol: Any) -> Any:
            return (
                None if by_symbol is None else by_symbol.reshape(len(by_symbol) // 2, -1, by_symbol.shape[2])
            )

        return Observation(
            paired(self.received),
            np.concatenate([self.channel] * 2),
            np.concatenate([self.channel_variance] * 2),
            np.concatenate([self.noise] * 2),
            paired(self.noise_scale),
            paired(self.common_variance),
        )

    def part(self, symbols: slice) -> "Observation":
        scale = None if self.noise_scale is None else self.noise_scale[symbols]
        common = None if self.common_variance is None else self.common_variance[symbols]
        return replace(self, received=self.received[symbols], noise_scale=scale, common_variance=common)

    def on_tones(self, cells: slice, streams: slice) -> "Observation":
        """With no copy, so that it follows what is filled in later."""
        scale, midambles = self.noise_scale, self.midambles
        return Observation(
            self.received[..., cells],
            self.channel[:, streams, cells],
            self.channel_variance[:, streams, cells],
            self.noise[:, cells],
            None if scale is None else scale[..., cells],
            self.common_variance,
            midambles and Midambles._make(each[:, :, streams, cells] for each in midambles),
            None if self.gain is None else self.gain[:, cells],
        )

    def symbol(self, number: int) -> "Symbol":
        scale = None if self.noise_scale is None else self.noise_scale[number]
        common = None if self.common_variance is None else self.common_variance[number]
        return Symbol(
            self.received[number],
            scale if scale is not None and (scale != 1).any() else None,
            common_from(common) if common is not None and np.count_nonzero(common) else None,
        )


class Symbol(NamedTuple):
    """One of an `Observation`, as it was received."""

    received: Complexes
    noise_scale: Floats | None = None
    common: Complexes | None = None
    """(2, antennas, lanes): the `common_variance`, and the errors as far as demappers have found them."""


def common_from(variance: Complexes) -> Complexes:
    """For a `Symbol` that no demapper has seen yet."""
    common = np.zeros((2, *variance.shape), np.complex64)
    common[COMMON_VARIANCE] = variance
    return common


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
    """Frames of one length, as lanes."""

    def joined(name: str, usual: Callable[[tuple[int, ...]], Any] | None = None) -> Any:
        parts = [getattr(each, name) for each in observations]
        if usual and any(part is None for part in parts):
            if all(part is None for part in parts):
                return None
            parts = [usual(observations[0].received.shape) if part is None else part for part in parts]
        return np.ascontiguousarray(np.concatenate(parts, axis=-1))

    return Observation(
        joined("received"),
        joined("channel"),
        joined("channel_variance"),
        joined("noise"),
        joined("noise_scale", lambda shape: np.ones(shape, np.float32)),
        joined("common_variance", lambda shape: np.zeros((*shape[:2], 1), np.complex64)),
    )


class Share(NamedTuple):
    """What is one user's own, in a burst for several."""

    cfo_hz: float = 0.0
    """Above the burst's."""
    snr_db: float | None = None
    """On its own tones and streams."""
    csi: Csi | None = None
    """The training's, if a filter has parted it from other users, so that no estimator sees its antennas."""
    excuse: Reason | None = None
    """Why it may well fail, though it is tried."""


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
    shares: tuple[Share, ...] = ()
    """By user, if it is for several."""
    psdu: bytes = b""
    """In place of observations, where the front end decodes the frame itself: 802.11b has no code."""

    @property
    def lanes(self) -> list[Lane]:
        return [Lane(self.ppdu, observation, place) for place, observation in enumerate(self.observations)]

    def measured_of(self, place: int) -> Measurements:
        if not (self.shares and self.observations):
            return self.measured
        share, whole = self.shares[place], self.measured
        return whole._replace(
            snr_db=whole.snr_db if share.snr_db is None else share.snr_db, cfo_hz=whole.cfo_hz + share.cfo_hz
        )

    def reason_of(self, place: int) -> Reason | None:
        """Why that user is not decoded, or may not be whole."""
        if not (self.shares and self.observations):
            return self.reason
        return self.ppdu.users[place].reason or self.reason or self.shares[place].excuse

    def moved(self, place: Callable[[int], int], **changes: Any) -> "Burst":
        """With each position as `place` gives it, and with those other `changes`."""
        measured = changes.pop("measured", self.measured)
        if measured.incidents:
            measured = measured._replace(incidents=placed_incidents(measured.incidents, place))
        return replace(self, start=place(self.start), end=place(self.end), measured=measured, **changes)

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
