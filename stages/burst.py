"""What the front end hands to the turbo receiver."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from streamrx.stages.formats.base import Header
from streamrx.stages.formats.signalling import Signalled
from streamrx.stages.simd.kernel import Complexes, Floats

ERASED = 1e6
"""The noise scale of a symbol that was not there. Its tones are zeros."""


@dataclass(frozen=True)
class Observation:
    """A frame's data tones, free of carrier offset, common phase and clock drift: z = H s + n (`eq:z`).

    Points s have unit mean power on each stream. Each antenna is scaled so that its typical noise
    variance is one; all values are finite, and the noise is positive.
    """

    received: Complexes
    """z: (symbols, antennas, tones)."""
    channel: Complexes
    """The least-squares estimate of H from the long training, tone by tone: (antennas, streams, tones)."""
    channel_variance: Floats
    """The variance of its error: (antennas, streams, tones)."""
    noise: Floats
    """The nominal variance of n: (antennas, tones)."""
    noise_scale: Floats | None = None
    """What multiplies it in each symbol: (symbols, antennas, tones). None stands for ones."""

    def noise_scale_of(self, symbol: int) -> Floats | None:
        scale: Floats | None = None if self.noise_scale is None else self.noise_scale[symbol]
        return scale if scale is not None and (scale != 1).any() else None


@dataclass(frozen=True)
class Burst:
    """A frame found on the air.

    It has a header and an observation, or a `reason` why it has neither. A truncated burst may have all
    three: its missing symbols are erasures, and the MPDUs before the cut can still be decoded.
    """

    start: int
    """The preamble's first sample."""
    end: int
    """One past the last sample that the frame was seen to occupy."""
    signalled: Signalled
    snr_db: float
    cfo_hz: float
    header: Header | None = None
    observation: Observation | None = None
    fault: Literal["truncated", "unsupported", "dropped"] | None = None
    reason: str | None = None


class Arriving(NamedTuple):
    """A frame whose samples are still coming. It will be the next burst."""

    burst: Burst
    """As far as it is known. Its observation is being filled in place."""
    symbols: int
    """How many of the observation's symbols are final."""
