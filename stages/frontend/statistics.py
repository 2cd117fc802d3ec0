"""What the front end saw, for the run's summary and for saying why nothing decoded."""

from dataclasses import dataclass

from streamrx.stages.measure import FailedHeader

COUNTERS = "bursts", "preambles", "headers", "filtered", "swapped_preambles", "dsss_bursts"
"""The fields of `Statistics` that count what the search for frames has met."""


@dataclass(frozen=True)
class RemovedTone:
    antenna: int
    """Counted from 0."""
    hertz: float
    """Above the channel's centre."""
    level_db: float
    """Above the noise in the channel, or above the frames if the air was never idle."""


@dataclass(frozen=True)
class RemovedImbalance:
    antenna: int
    """Counted from 0."""
    gain_db: float
    """Of the Q branch over the I branch."""
    degrees: float
    """The phase that the Q branch adds to the signal, beyond what the I branch adds."""


@dataclass(frozen=True)
class OddAntenna:
    """One whose oscillator or start is not that of the `reference` antenna."""

    antenna: int
    """Counted from 0."""
    reference: int
    """The first antenna that has had a frame."""
    hertz: float | None
    """How much higher frames appear on it. None if they are never those of the reference."""
    lag: int | None
    """How much later they appear at the end, in samples at 20 MS/s; None likewise."""
    is_aligned: bool
    """Whether it helps to decode them."""


@dataclass(frozen=True)
class Shed:
    """The work that was left out or cut short, to keep up with a source that cannot wait."""

    retries: int = 0
    """Frames that came out as they stood, though another attempt was due."""
    bursts: int = 0
    """Those that the block pass could not read, and the full front end had no time for. Some were frames."""
    rescues: int = 0


@dataclass
class Statistics:
    """Counters since the stream began. Sample counts are of the input, for one antenna."""

    samples: int = 0
    """Samples pushed."""
    lost: int = 0
    """Samples skipped."""
    non_finite: int = 0
    """NaN and infinite samples, on all antennas. They are taken as zero."""
    bursts: int = 0
    """Preambles, and other bursts of energy."""
    preambles: int = 0
    """OFDM preambles whose short and long training both matched, and 802.11b's whose header did."""
    headers: int = 0
    """Preambles followed by valid signal fields."""
    filtered: int = 0
    """Frames that were read through a filter against an interferer."""
    swapped_preambles: int = 0
    """Preambles that match only with I and Q swapped."""
    dsss_bursts: int = 0
    """Bursts spread by the Barker code of 802.11b, whose header could not be read."""
    failed_headers: tuple[FailedHeader, ...] = ()
    """The first of the preambles that had no valid header."""
    clipped_fraction: float = 0.0
    """The share of the samples in bursts that lie on the converter's rails."""
    dead_antennas: tuple[int, ...] = ()
    """Antennas, counted from 0, that have been constant, or deaf to every preamble."""
    is_parted: bool = False
    """Whether the antennas have disagreed, and are now read one by one."""
    all_zero: bool = True
    """Whether every finite sample so far was zero."""
    tones: tuple[RemovedTone, ...] = ()
    """The steady tones that were subtracted: the latest few of each antenna."""
    imbalances: tuple[RemovedImbalance, ...] = ()
    """The antennas whose IQ imbalance is being corrected."""
    odd_antennas: tuple[OddAntenna, ...] = ()
    """The antennas with an oscillator, a start or frames of their own."""
