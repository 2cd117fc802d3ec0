"""What the user says about an input. It overrides what the input says about itself."""

import math
from dataclasses import dataclass
from typing import Annotated

from streamrx.config.checks import check_bandwidth, number
from streamrx.config.options import Option, Options
from streamrx.errors import InputError
from streamrx.stages.limits import MAX_ANTENNAS

MIN_RATE, MAX_RATE = 5e6, 1e9


def default_bandwidth(sample_rate: float) -> int:
    """In MHz."""
    return {5e6: 5, 10e6: 10}.get(sample_rate, 20)


@dataclass(frozen=True, kw_only=True)
class Input(Options, subject="Input"):
    """How to get at the samples."""

    format: Annotated[
        str | None,
        Option("ci16_le, cf32_le, ci8, cu8, ... or text. [default: as stated, or inferred]", "TYPE"),
    ] = None
    rate: Annotated[
        float | None, Option("The sample rate. [default: as stated, or 20e6]", "HZ", number("rate"))
    ] = None
    channels: Annotated[
        int | None, Option("Antennas interleaved sample by sample.", "N", number("channels"))
    ] = None
    variable: Annotated[str | None, Option("The variable to read from a .mat file.", "NAME")] = None
    recording: Annotated[str | None, Option("The recording to read from a SigMF archive.", "NAME")] = None
    follow: Annotated[bool, Option("Keep reading a file as it grows.")] = False
    idle_timeout: Annotated[
        float | None, Option("End a live input after this silence.", "SECONDS", number("idle_timeout"))
    ] = None
    replay: Annotated[
        float | None,
        Option("Play a file as a radio would: 1 is its true rate, 0.1 a tenth.", "SPEED", number("replay")),
    ] = None
    socket: Annotated[str, Option("auto, pull for a PUSH sink, or sub for a PUB sink.", "KIND")] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate is not None and not MIN_RATE <= self.rate <= MAX_RATE:
            raise InputError(
                f"--rate is in Hz, from 5e6 (the narrowest 802.11 channel) to 1e9, not {self.rate:g}."
            )
        if self.channels is not None and not 1 <= self.channels <= MAX_ANTENNAS:
            raise InputError(f"--channels is from 1 to {MAX_ANTENNAS}, not {self.channels}.")
        if self.idle_timeout is not None and not 0 < self.idle_timeout < math.inf:
            raise InputError(f"--idle-timeout is a positive number of seconds, not {self.idle_timeout:g}.")
        if self.socket not in ("auto", "pull", "sub"):
            raise InputError(f"--socket is auto, pull (for a PUSH sink) or sub (PUB), not {self.socket!r}.")


@dataclass(frozen=True, kw_only=True)
class Baseband(Options, subject="Input"):
    """Where the channel lies in the samples."""

    offset: Annotated[
        float, Option("The channel's centre above the recording's.", "HZ", number("offset"))
    ] = 0.0
    swap_iq: Annotated[bool, Option("The input has Q before I.")] = False
    bandwidth: Annotated[
        int | None,
        Option(
            "5, 10, 20, 40, 80 or 160. From 40 up, narrower frames are found too, in every subchannel. "
            "[default: 20, or 5 or 10 at those sample rates]",
            "MHZ",
            check_bandwidth,
        ),
    ] = None
