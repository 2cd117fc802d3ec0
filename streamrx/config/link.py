"""A made-up radio link: the frames that are sent, and what the air and the radios do to them."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from streamrx.config.checks import check_real, check_whole, real, whole
from streamrx.config.options import Option, Options
from streamrx.config.receiver import MAX_DOPPLER_HZ
from streamrx.errors import InputError
from streamrx.stages.limits import MAX_ANTENNAS

if TYPE_CHECKING:
    from streamrx.stages.formats.base import Header

MAX_PACKETS = 1_000_000
_FRAMES, _AIR = "Frames", "Channel"


def _check_channel(name: Any) -> str:
    from streamrx.stages.channel.profiles import delay_profile

    try:
        return delay_profile(str(name)).name
    except ValueError as error:
        raise InputError(str(error)) from None


@dataclass(frozen=True, kw_only=True)
class RadioLink(Options, subject=_AIR):
    """What `generate` and `simulate` share. Each frame goes through its own draw of the channel."""

    mcs: Annotated[
        int, Option("HT MCS, 0 to 31.", "N", whole("the MCS", 0, 31), subject=_FRAMES, axis="MCS")
    ] = 11
    bytes: Annotated[
        int,
        Option(
            "Length of each MPDU, with its FCS.", "N", whole("the length in bytes", 1, 65535), subject=_FRAMES
        ),
    ] = 1000
    snr: Annotated[
        float,
        Option(
            "In dB, per receive antenna and used tone.",
            "DB",
            real("the SNR in dB", -100, math.inf),
            axis="SNR (dB)",
            key="snr_db",
        ),
    ] = 25.0
    rx: Annotated[
        int | None,
        Option(
            "Receive antennas, up to 8. [default: one a stream]",
            "N",
            whole("receive antennas", 1, MAX_ANTENNAS),
        ),
    ] = None
    channel: Annotated[
        str,
        Option("exponential (50 ns), exponential:NS, tgn-b, tgn-d, tgn-e or awgn.", "NAME", _check_channel),
    ] = "exponential"
    doppler_hz: Annotated[
        float,
        Option(
            "The largest Doppler shift.",
            "HZ",
            real("the Doppler shift in Hz", 0, MAX_DOPPLER_HZ),
            flag="--doppler",
        ),
    ] = 0.0
    cfo: Annotated[
        float,
        Option("The carrier offset.", "HZ", real("the carrier offset in Hz", -10e6, 10e6), key="cfo_hz"),
    ] = 0.0
    clock_ppm: Annotated[
        float,
        Option("How fast the sender's clock runs.", "PPM", real("the clock offset in ppm", -1000, 1000)),
    ] = 0.0
    seed: Annotated[
        int,
        Option(
            "Payloads, channels and noise all follow from it.",
            "N",
            whole("the seed", 0, 2**63 - 1),
            subject=_FRAMES,
        ),
    ] = 0

    @property
    def header(self) -> "Header":
        from streamrx.stages.formats.base import Header
        from streamrx.stages.formats.ht import ht_format

        return Header(ht_format(self.mcs), int(self.bytes))

    @property
    def antennas(self) -> int:
        return self.rx or self.header.format.streams


@dataclass(frozen=True, kw_only=True)
class Traffic(RadioLink, subject=_FRAMES):
    """A link as `generate` records it: MAC frames in a row. An infinite SNR gives no noise."""

    packets: Annotated[int, Option("Frames to send.", "N", whole("packets", 0, MAX_PACKETS))] = 100
    legacy_rate: Annotated[
        int | None, Option("Send legacy frames, not HT.", "MBPS", whole("the legacy rate", 6, 54))
    ] = None
    ampdu: Annotated[
        int | None, Option("Aggregate N MPDUs in each frame.", "N", whole("the MPDUs in an A-MPDU", 1, 64))
    ] = None
    short_gi: Annotated[bool, Option("Use the 400 ns guard interval.")] = False

    def __post_init__(self) -> None:
        from streamrx.stages.dot11.mac import FCS_BYTES

        super().__post_init__()
        check_whole("bytes, the FCS included,", self.bytes, FCS_BYTES + 1, 65535)
        try:
            self.header.format.preamble(self.header)
        except ValueError as error:
            raise InputError(str(error)) from None

    @property
    def header(self) -> "Header":
        from streamrx.stages.dot11.mac import aggregate
        from streamrx.stages.formats.base import Header
        from streamrx.stages.formats.ht import ht_format
        from streamrx.stages.formats.legacy import legacy_format

        format = ht_format(self.mcs) if self.legacy_rate is None else legacy_format(self.legacy_rate)
        length = len(aggregate([bytes(self.bytes)] * self.ampdu)) if self.ampdu else self.bytes
        return Header(format, int(length), self.short_gi, bool(self.ampdu))


@dataclass(frozen=True, kw_only=True)
class Scenario(RadioLink, subject=_AIR):
    """A link as `simulate` tries it: packet i follows from `seed` and i alone."""

    random_phases: Annotated[
        bool, Option("Give each stream an unrelated phase on each tone, as a beamformer may.", None, bool)
    ] = False
    iq: Annotated[
        bool, Option("Send samples through the real front end, as --cfo and --clock-ppm need.", None, bool)
    ] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_real("the SNR in dB", self.snr, -50, 120)
        check_real("the carrier offset", self.cfo, -1e6, 1e6)
        streams = self.header.format.streams
        check_whole(f"the receive antennas for MCS {self.mcs}", self.antennas, streams, MAX_ANTENNAS)
        if not self.iq and (self.cfo or self.clock_ppm):
            raise InputError("carrier and clock offsets need samples: add --iq")
        if self.iq and self.random_phases:
            raise InputError("--random-phases works on tones, not on samples: leave out --iq")
