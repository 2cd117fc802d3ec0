"""What the user says about an input. It overrides what the input says about itself."""

import math
from dataclasses import dataclass

from streamrx.errors import InputError
from streamrx.sources.base import Source
from streamrx.sources.sample_types import SampleType, sample_type_named
from streamrx.stages.dot11.modes import MAX_ANTENNAS

CONTAINERS = ("wav", "npy", "mat", "text")
_CONTAINER_ALIASES = {"csv": "text", "txt": "text", "tsv": "text"} | {name: name for name in CONTAINERS}
MIN_RATE, MAX_RATE = 20e6, 1e9


@dataclass(frozen=True, kw_only=True)
class SourceOptions:
    """See `open_source`."""

    format: str | None = None
    rate: float | None = None
    channels: int | None = None
    follow: bool = False
    idle_timeout: float | None = None
    socket: str = "auto"
    variable: str | None = None
    recording: str | None = None

    def __post_init__(self) -> None:
        _ = self.sample_type
        if self.rate is not None and not MIN_RATE <= self.rate <= MAX_RATE:
            raise InputError(
                f"--rate is in Hz, from 20e6 (the width of an 802.11 channel) to 1e9, not {self.rate:g}."
            )
        if self.channels is not None and not 1 <= self.channels <= MAX_ANTENNAS:
            raise InputError(f"--channels is from 1 to {MAX_ANTENNAS}, not {self.channels}.")
        if self.idle_timeout is not None and not 0 < self.idle_timeout < math.inf:
            raise InputError(f"--idle-timeout is a positive number of seconds, not {self.idle_timeout:g}.")
        if self.socket not in ("auto", "pull", "sub"):
            raise InputError(f"--socket is auto, pull (for a PUSH sink) or sub (PUB), not {self.socket!r}.")

    @property
    def container(self) -> str | None:
        """The kind of file, if `format` names one."""
        return _CONTAINER_ALIASES.get((self.format or "").lower())

    @property
    def sample_type(self) -> SampleType | None:
        return None if self.format is None or self.container else sample_type_named(self.format)

    def settle_rate(self, source: Source, name: str, stated: float | None) -> None:
        """Give `source` its rate, where the input called `name` should state one."""
        if self.rate is not None:
            source.sample_rate = self.rate
            if stated is not None and stated != self.rate:
                source.note(f"--rate {self.rate:g} overrides the {stated:g} Hz stated in {name}.")
        elif stated is None:
            source.note(f"{name} states no sample rate: taking 20 MS/s. Give --rate if it is another.")
        elif MIN_RATE <= stated <= MAX_RATE:
            source.sample_rate = stated
        else:
            raise InputError(
                f"{name} states a sample rate of {stated:g} Hz, but 802.11 needs 20e6 or more (1e9 at "
                "most). Record again at such a rate, or give --rate if the statement is wrong."
            )

    def note_overrides(self, source: Source, name: str, sample_type: object, channels: object) -> None:
        """Tell the user where their flags differ from what the input called `name` states."""
        if self.sample_type and sample_type not in (None, self.sample_type.name):
            source.note(f"--format {self.sample_type.name} overrides the {sample_type!s:.40} in {name}.")
        if self.channels and channels not in (None, self.channels):
            source.note(f"--channels {self.channels} overrides the {channels!s:.40} in {name}.")
