"""The user's word on an input, set against what the input says about itself."""

from dataclasses import dataclass

from streamrx.config.input import MAX_RATE, MIN_RATE, Input
from streamrx.errors import InputError
from streamrx.sources.base import Source
from streamrx.sources.sample_types import SampleType, sample_type_named

_CONTAINER_ALIASES = {"wav": "wav", "npy": "npy", "mat": "mat"} | dict.fromkeys(
    ("text", "csv", "txt", "tsv"), "text"
)
"""What `--format` may say in place of a sample type, and the container that it means."""


@dataclass(frozen=True, kw_only=True)
class SourceOptions(Input):
    # `Input` has made numbers of these.
    rate: float | None = None
    frequency: float | None = None
    start: float | None = None
    duration: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.sample_type  # Refuses an unknown one now.
        if self.skip is not None and self.container:
            raise InputError(
                f"--skip is for bare samples. Leave it out, or leave out --format {self.format}."
            )

    @property
    def container(self) -> str | None:
        """The kind of file, if `format` names one."""
        return _CONTAINER_ALIASES.get((self.format or "").lower())

    @property
    def goes_by_headers(self) -> bool:
        """Whether another file may say what this one is."""
        return not self.container and self.skip is None

    @property
    def sample_type(self) -> SampleType | None:
        return None if self.format is None or self.container else sample_type_named(self.format)

    def settle_rate(self, source: Source, name: str, stated: float | None) -> None:
        """Give `source` its rate, where the input called `name` should state one."""
        source.states_rate = stated is not None
        if self.rate is not None:
            source.sample_rate = self.rate
            if stated is not None and stated != self.rate:
                source.note(f"--rate {self.rate:.9g} overrides the {stated:.9g} Hz stated in {name}.")
        elif stated is None:
            source.note(f"{name} states no sample rate: taking 20 MS/s. Give --rate if it is another.")
        elif MIN_RATE <= stated <= MAX_RATE:
            source.sample_rate = stated
        else:
            raise InputError(
                f"{name} states a sample rate of {stated:g} Hz, but 802.11 needs 20e6 or more, or 5e6 in its "
                "narrowest channel, and the limit is 1e9. Record again at such a rate, or give --rate if "
                "the statement is wrong."
            )

    def settle_rate_if_stated(self, source: Source, name: str, stated: float | None) -> None:
        """As `settle_rate`, where an input need not state a rate, or may state a program's default."""
        if stated is None or self.is_placeholder(stated):
            source.sample_rate = self.rate or source.sample_rate
            if stated and not self.rate:
                source.note(f"No radio has the rate of {stated:g} Hz that {name} states: ignoring it.")
            return
        self.settle_rate_aloud(source, name, stated)

    def settle_rate_aloud(self, source: Source, name: str, stated: float | None) -> None:
        """As `settle_rate`, and name the rate, since the user could not tell which number was taken."""
        self.settle_rate(source, name, stated)
        if stated and self.rate is None:
            source.note(f"Taking the rate of {stated / 1e6:.9g} MS/s from {name}; --rate overrides.")

    @staticmethod
    def is_placeholder(rate: float) -> bool:
        """Whether it is a default that nobody set, such as 1 or GNU Radio's 32,000."""
        return not rate >= 1e5

    def note_overrides(self, source: Source, name: str, sample_type: object, channels: object) -> None:
        """Tell the user where their flags differ from what the input called `name` states."""
        if self.sample_type and sample_type not in (None, self.sample_type.name):
            source.note(f"--format {self.sample_type.name} overrides the {sample_type!s:.40} in {name}.")
        if self.channels and channels not in (None, self.channels):
            source.note(f"--channels {self.channels} overrides the {channels!s:.40} in {name}.")
