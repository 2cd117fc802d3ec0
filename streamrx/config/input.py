"""What the user says about an input. It overrides what the input says about itself."""

import math
import re
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Annotated

from streamrx.config.checks import check_bandwidth, number, real, whole
from streamrx.config.delays import seconds_of
from streamrx.config.hertz import frequency_of, hertz_of
from streamrx.config.options import Option, Options
from streamrx.errors import InputError
from streamrx.stages.limits import BANDWIDTHS, CHIP_RATE, MAX_ANTENNAS, RATE_TOLERANCE

_LIVE, _PART, _MEASURING = "Live input", "Part of the input", "Measuring the sender"
MIN_RATE, MAX_RATE = 5e6 * (1 - RATE_TOLERANCE), 1e9
STREAM_ARGS = "buffers=128,buflen=65536"
"""A ring of 0.4 s at 20 MS/s, where a bladeRF's own is 6.5 ms. Drivers ignore keys that are not theirs."""
_EDGE_HZ = 1.25e6
"""From a channel's outermost tone to its edge, unless its clock is slower."""


def default_bandwidth(sample_rate: float) -> int:
    """In MHz: 5 or 10 at those sample rates, and otherwise 20."""
    return next((mhz for mhz in (5, 10) if math.isclose(sample_rate, 1e6 * mhz, rel_tol=RATE_TOLERANCE)), 20)


def checked_bandwidth(antennas: int, sample_rate: float, offset: float, bandwidth_mhz: int | None) -> int:
    """The one given or the default, once it is sure that such an input can be read."""
    if not 1 <= antennas <= MAX_ANTENNAS:
        raise InputError(
            f"the input has {antennas} antennas, but 1 to {MAX_ANTENNAS} are supported: "
            "check --channels, or that an array is (antennas, samples)"
        )
    bandwidth_mhz = bandwidth_mhz or default_bandwidth(sample_rate)
    check_band(sample_rate, offset, bandwidth_mhz)
    return bandwidth_mhz


def check_band(sample_rate: float, offset: float, bandwidth_mhz: int) -> None:
    """Raises `InputError` unless a recording at that rate holds the channel."""
    if not math.isfinite(sample_rate) or sample_rate > MAX_RATE:
        raise InputError(
            f"a sample rate of {sample_rate:g} Hz is beyond the limit of {MAX_RATE / 1e6:g} MS/s: "
            "give --rate in Hz, such as 40e6"
        )
    fitting = [each for each in BANDWIDTHS if 1e6 * each * (1 - RATE_TOLERANCE) <= sample_rate]
    if bandwidth_mhz == 20 and 20 not in fitting and sample_rate >= CHIP_RATE * (1 - RATE_TOLERANCE):
        bandwidth_mhz = round(CHIP_RATE / 1e6)  # Enough for 802.11b, which alone is then looked for.
    elif bandwidth_mhz not in fitting:
        raise InputError(
            f"a sample rate of {sample_rate:.9g} Hz cannot hold a {bandwidth_mhz} MHz channel: "
            f"record at {bandwidth_mhz} MS/s or more, and give --rate in Hz, such as {bandwidth_mhz}e6"
            + (f"; or give --bandwidth {fitting[-1]} for a narrower one" if fitting else "")
        )
    reach = (sample_rate - 1e6 * bandwidth_mhz) / 2 + _EDGE_HZ * min(bandwidth_mhz / 20, 1)
    if not abs(offset) <= reach:
        raise InputError(
            f"an offset of {offset / 1e6:g} MHz puts the channel outside the recording: at this rate, "
            f"--offset (the channel's centre above the recording's) is within +-{reach / 1e6:g}e6 Hz"
        )


def is_frequency(hertz: float) -> bool:
    """Whether a radio could have been tuned to it."""
    return 1e6 <= hertz <= 1e12


@dataclass(frozen=True, kw_only=True)
class Input(Options, subject="Input"):
    """How to get at the samples."""

    format: Annotated[
        str | None,
        Option("ci16_le, cf32_le, ci8, cu8, ... or text. [default: as stated, or inferred]", "TYPE"),
    ] = None
    rate: Annotated[
        float | str | None,
        Option("The sample rate, such as 25e6 or 25M. [default: as stated, or 20e6]", "HZ", parse=str),
    ] = None
    channels: Annotated[
        int | None, Option("Antennas interleaved sample by sample.", "N", number("channels"))
    ] = None
    variable: Annotated[
        str | None,
        Option(
            "The variable to read from a .mat, .npz or HDF5 file. 'arr_*' reads all that fit, in a row.",
            "NAME",
        ),
    ] = None
    skip: Annotated[
        int | None,
        Option(
            "Leave out a header of so many bytes, and read the rest as bare samples.",
            "BYTES",
            whole("--skip", 0, 1 << 53),
        ),
    ] = None
    recording: Annotated[str | None, Option("The recording to read from an archive.", "NAME")] = None
    start: Annotated[
        float | str | timedelta | None,
        Option(
            "Decode the frames from this time on, such as 1.5s, 250ms or 1:30.",
            "TIME",
            parse=str,
            subject=_PART,
        ),
    ] = None
    duration: Annotated[
        float | str | timedelta | None,
        Option("Decode only so long a part. [default: to the end]", "TIME", parse=str, subject=_PART),
    ] = None
    follow: Annotated[bool, Option("Keep reading a file as it grows.", subject=_LIVE)] = False
    idle_timeout: Annotated[
        float | None,
        Option("End a live input after this silence.", "SECONDS", number("idle_timeout"), subject=_LIVE),
    ] = None
    replay: Annotated[
        float | None,
        Option(
            "Play a file as a radio would: 1 is its true rate, 0.1 a tenth.",
            "SPEED",
            number("replay"),
            subject=_LIVE,
        ),
    ] = None
    socket: Annotated[
        str, Option("auto; or pull, sub or req for a PUSH, PUB or REP sink.", "KIND", subject=_LIVE)
    ] = "auto"
    frequency: Annotated[
        float | str | None,
        Option(
            "What to tune a radio to, or what a recording was tuned to: 2.437G, a channel such as ch6, "
            "or ch37@6G at 6 GHz.",
            "HZ",
            parse=str,
        ),
    ] = None
    gain: Annotated[
        float | None,
        Option(
            "A radio's overall gain. [default: its own, or half its range if that is none]",
            "DB",
            real("the gain in dB", -200, 200),
            subject=_LIVE,
        ),
    ] = None
    connector: Annotated[
        str | None,
        Option("A radio's antenna connector, such as RX2. [default: its own]", "NAME", subject=_LIVE),
    ] = None
    stream_args: Annotated[
        str | None,
        Option(
            f"SoapySDR's stream arguments, over the defaults {STREAM_ARGS}.", "KEY=VALUE,...", subject=_LIVE
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        rate, frequency = (
            self._settle("rate", partial(hertz_of, "--rate")),
            self._settle("frequency", frequency_of),
        )
        self._settle("start", partial(seconds_of, "--start"))
        if self._settle("duration", partial(seconds_of, "--duration")) == 0:
            raise InputError("--duration must be more than 0. Leave it out to decode to the end.")
        if rate is not None and not MIN_RATE <= rate <= MAX_RATE:
            raise InputError(
                f"--rate is in Hz, from 5e6 (the narrowest 802.11 channel) to 1e9, not {rate:g}."
            )
        if self.channels is not None and self.channels not in range(1, MAX_ANTENNAS + 1):
            raise InputError(f"--channels is from 1 to {MAX_ANTENNAS}, not {self.channels}.")
        if self.idle_timeout is not None and not 0 < self.idle_timeout < math.inf:
            raise InputError(f"--idle-timeout is a positive number of seconds, not {self.idle_timeout:g}.")
        if self.socket not in ("auto", "pull", "sub", "req"):
            raise InputError(
                f"--socket is auto, pull (for a PUSH sink), sub (PUB) or req (REP), not {self.socket!r}."
            )
        if self.stream_args and not re.fullmatch(r"[^=,\0]+=[^,\0]*(,[^=,\0]+=[^,\0]*)*", self.stream_args):
            raise InputError(
                f"--stream-args is KEY=VALUE,..., such as {STREAM_ARGS}, not {self.stream_args!r:.80}."
            )
        if frequency is not None and not is_frequency(frequency):
            raise InputError(
                f"--frequency is in Hz, from 1e6 to 1e12, such as 2437e6, not {frequency:g}. "
                "A channel is written as ch6."
            )


@dataclass(frozen=True, kw_only=True)
class Baseband(Options, subject="Input"):
    """Where the channel lies in the samples, which of their faults stay, and whether to measure."""

    offset: Annotated[
        float, Option("The channel's centre above the recording's.", "HZ", partial(hertz_of, "--offset"))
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
    measure: Annotated[
        bool,
        Option(
            "Add each OFDM frame's EVM, clock error, IQ imbalance, leakage and flatness, "
            "and the standard's limits that it fails.",
            subject=_MEASURING,
        ),
    ] = False
    keep_imbalance: Annotated[
        bool, Option("Decode without correcting the radio's IQ imbalance.", subject=_MEASURING)
    ] = False
    keep_tones: Annotated[bool, Option("Decode without cancelling steady tones.", subject=_MEASURING)] = False
    keep_dc: Annotated[
        bool,
        Option("Leave the radio's DC offset in the stream, and in what is measured.", subject=_MEASURING),
    ] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("offset", partial(hertz_of, "--offset"))
