"""Why a frame was not decoded, or not whole. Code branches on the cause; the text is for people."""

from collections.abc import Container
from enum import Enum
from typing import Literal, NamedTuple

Fault = Literal["truncated", "unsupported", "dropped"]


class Cause(Enum):
    """Each value is the cause in a few words."""

    NOT_DECODED = "a format or a mode that is not decoded"
    NOT_ALLOWED = "signal fields that the standard does not allow"
    TOO_FEW_ANTENNAS = "more streams than antennas"
    TRIGGER_MISSED = "whose trigger was missed"
    WIDER_THAN_THE_BAND = "which is more than was asked for"
    PARTLY_OUTSIDE_THE_BAND = "of which a part is not there"
    INPUT_ENDED = "the input ended"
    SAMPLES_LOST = "samples were lost"
    SIGNAL_STOPPED = "the signal stopped"
    OVERLAID = "another frame began"
    BEHIND = "the receiver was too far behind a source that cannot wait"
    CROWDED = "wide frames that began before it are still being read"
    INTERFERENCE = "interference struck it"
    SLIP = "the radio lost or repeated samples"
    GAIN_STEP = "the gain or the phase stepped"

    @property
    def fault(self) -> Fault:
        """The status of a frame that has no sound MPDU for this cause. An incident's has none of its own."""
        if self in (Cause.INPUT_ENDED, Cause.SAMPLES_LOST, Cause.SIGNAL_STOPPED, Cause.OVERLAID):
            return "truncated"
        return "dropped" if self in (Cause.BEHIND, Cause.CROWDED) else "unsupported"


BEYOND_THE_BAND = Cause.WIDER_THAN_THE_BAND, Cause.PARTLY_OUTSIDE_THE_BAND
"""A wider band would get such a frame."""
INCIDENT_CAUSES = {"interference": Cause.INTERFERENCE, "slip": Cause.SLIP, "gain_step": Cause.GAIN_STEP}
"""By kind, the most harmful first. A frame that has `stopped` has a reason already."""


class Reason(NamedTuple):
    cause: Cause
    text: str

    @classmethod
    def of(cls, cause: Cause) -> "Reason":
        return cls(cause, cause.value)


def after_incidents(kinds: Container[str]) -> Reason | None:
    """For a frame that was heard to its end, and failed."""
    return next((Reason.of(cause) for kind, cause in INCIDENT_CAUSES.items() if kind in kinds), None)


def too_few_antennas(streams: int, antennas: int) -> Reason:
    text = f"{streams} spatial streams need {streams} antennas, but {antennas} had a signal"
    return Reason(Cause.TOO_FEW_ANTENNAS, text)


def beyond_the_band(cause: Cause, bandwidth_mhz: int) -> Reason:
    return Reason(cause, f"{bandwidth_mhz} MHz bandwidth, {cause.value}")
