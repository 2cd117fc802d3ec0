"""A made-up radio link: the frames that are sent, and what the air and the radios do to them."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from streamrx.config.checks import check_bandwidth, check_real, check_whole, one_of, real, whole
from streamrx.config.options import Option, Options
from streamrx.config.receiver import MAX_DOPPLER_HZ
from streamrx.errors import InputError
from streamrx.stages.limits import MAX_ANTENNAS

if TYPE_CHECKING:
    from streamrx.stages.phy.format import FrameFormat
    from streamrx.stages.phy.ppdu import Ppdu

MAX_PACKETS = 1_000_000
_FRAMES, _AIR = "Frames", "Channel"
Made = TypeVar("Made")


def _check_channel(name: Any) -> str:
    from streamrx.config.own_channel import OwnChannel
    from streamrx.stages.channel.multipath import delay_profile
    from streamrx.stages.channel.tgn import FullTgn

    return OwnChannel.of(name) or _checked(
        lambda: (FullTgn.named(str(name)) or delay_profile(str(name))).name
    )


def _checked(make: Callable[[], Made]) -> Made:
    try:
        return make()
    except ValueError as error:
        raise InputError(str(error)) from None


@dataclass(frozen=True, kw_only=True)
class RadioLink(Options, subject=_AIR):
    """What `generate` and `simulate` share. Each frame goes through its own draw of the channel."""

    mcs: Annotated[
        int, Option("0 to 32; for VHT, 0 to 9.", "N", whole("the MCS", 0, 32), subject=_FRAMES, axis="MCS")
    ] = 11
    bytes: Annotated[
        int,
        Option(
            "Length of each MPDU, with its FCS.",
            "N",
            whole("the length in bytes", 1, 65535),
            subject=_FRAMES,
            axis="bytes",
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
            "Receive antennas, up to 8. [default: one a spatial stream, or all of your own channel's]",
            "N",
            whole("receive antennas", 1, MAX_ANTENNAS),
            axis="receive antennas",
        ),
    ] = None
    channel: Annotated[
        str | Any,  # or a path, or arrays
        Option(
            "awgn, exponential (50 ns) or exponential:NS; a TGn model from a to f, as tgn-d-nlos or "
            "tgn-d-los, or its delay profile alone as tgn-d; or your own, as a .npy, .npz or .mat file.",
            "NAME",
            _check_channel,
            parse=str,
            axis="channel",
        ),
    ] = "exponential"
    doppler_hz: Annotated[
        float,
        Option(
            "The largest Doppler shift; in a full TGn model, the Doppler spread.",
            "HZ",
            real("the Doppler shift in Hz", 0, MAX_DOPPLER_HZ),
            flag="--doppler",
            axis="Doppler shift (Hz)",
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
    phy: Annotated[
        str,
        Option(
            "ht, greenfield or vht.",
            "NAME",
            one_of("PHY", "ht", "greenfield", "vht"),
            subject=_FRAMES,
            axis="PHY",
        ),
    ] = "ht"
    bandwidth: Annotated[
        int,
        Option(
            "5, 10, 20 or 40; for VHT also 80 or 160.",
            "MHZ",
            check_bandwidth,
            subject=_FRAMES,
            axis="bandwidth (MHz)",
            key="bandwidth_mhz",
        ),
    ] = 20
    streams: Annotated[
        int | None,
        Option(
            "VHT's spatial streams, up to 4. HT's follow from its MCS. [default: 1]",
            "N",
            whole("spatial streams", 1, 4),
            subject=_FRAMES,
            axis="spatial streams",
        ),
    ] = None
    coding: Annotated[
        str,
        Option(
            "bcc, the convolutional code, or ldpc.",
            "NAME",
            one_of("coding", "bcc", "ldpc"),
            subject=_FRAMES,
            axis="coding",
        ),
    ] = "bcc"
    stbc: Annotated[
        int,
        Option(
            "The space-time streams that STBC adds, up to 2. For VHT, 1 doubles them.",
            "N",
            whole("STBC", 0, 2),
            subject=_FRAMES,
            axis="STBC",
        ),
    ] = 0
    extension_streams: Annotated[
        int,
        Option(
            "Further antennas that send only HT's extension training.",
            "N",
            whole("extension streams", 0, 3),
            subject=_FRAMES,
        ),
    ] = 0

    def __post_init__(self) -> None:
        from streamrx.config.own_channel import OwnChannel

        # A file is read once, here.
        object.__setattr__(self, "channel", (own := OwnChannel.of(self.channel)) or self.channel)
        super().__post_init__()
        if own:
            format = self.format
            own.check_fits(
                self.antennas, format.transmit_antennas, format.plan.sample_rate, format.subchannels
            )
            if self.doppler_hz:
                raise InputError("your own channel stands still during a frame: leave out --doppler")

    @property
    def format(self) -> "FrameFormat":
        from streamrx.stages.phy.ppdu import Choices
        from streamrx.stages.phy.registry import CHOOSABLE

        ldpc = self.coding == "ldpc"
        choices = Choices(self.mcs, self.bandwidth, self.streams, ldpc, self.stbc, self.extension_streams)
        return _checked(lambda: CHOOSABLE[self.phy].chosen_format(choices))

    @property
    @abstractmethod
    def ppdu(self) -> "Ppdu": ...

    def _aggregated(self, mpdus: int) -> int:
        """The bytes of an A-MPDU of so many."""
        from streamrx.stages.phy.mac import aggregate
        from streamrx.stages.phy.registry import PHYS

        return len(aggregate([bytes(int(self.bytes))] * mpdus, PHYS[self.format.name].has_vht_framing))

    @property
    def files_read(self) -> list[Path]:
        return [path] if (path := getattr(self.channel, "path", None)) else []

    @property
    def antennas(self) -> int:
        draws = getattr(self.channel, "draws", None)
        return self.rx or (min(draws.gains.shape[1], MAX_ANTENNAS) if draws else self.format.streams)


@dataclass(frozen=True, kw_only=True)
class Traffic(RadioLink, subject=_FRAMES):
    """A link as `generate` records it: MAC frames in a row. An infinite SNR gives no noise."""

    packets: Annotated[int, Option("Frames to send.", "N", whole("packets", 0, MAX_PACKETS))] = 100
    legacy_rate: Annotated[
        float | None,
        Option(
            "Send legacy frames: from 40 MHz up, duplicates. At 10 MHz the rates are 3 to 27.",
            "MBPS",
            real("the legacy rate", 1.5, 54),
        ),
    ] = None
    ampdu: Annotated[
        int | None, Option("Aggregate N MPDUs in each frame.", "N", whole("the MPDUs in an A-MPDU", 1, 64))
    ] = None
    short_gi: Annotated[bool, Option("Use the 400 ns guard interval.")] = False
    sounding: Annotated[bool, Option("Send only the training, with no data.")] = False

    def __post_init__(self) -> None:
        from streamrx.stages.phy.mac import FCS_BYTES
        from streamrx.stages.phy.transmitter import preamble_of

        super().__post_init__()
        check_whole("bytes, the FCS included,", self.bytes, FCS_BYTES + 1, 65535)
        if self.legacy_rate is not None and (
            self.phy,
            self.coding,
            self.stbc,
            self.extension_streams,
            self.sounding,
        ) != ("ht", "bcc", 0, 0, False):
            raise InputError(
                "legacy frames have no --phy, --coding, --stbc, --extension-streams or --sounding"
            )
        _checked(lambda: preamble_of(self.ppdu))

    @property
    def format(self) -> "FrameFormat":
        from streamrx.stages.phy.legacy import LEGACY_RATES, legacy_format, true_rate

        if self.legacy_rate is None:
            return super().format
        rates = {true_rate(rate, self.bandwidth): rate for rate in LEGACY_RATES}
        if self.legacy_rate not in rates:
            raise InputError(
                f"{self.legacy_rate:g} Mbit/s is not a legacy OFDM rate at {self.bandwidth} MHz: "
                f"choose one of {tuple(rates)}"
            )
        return legacy_format(rates[self.legacy_rate], self.bandwidth)

    @property
    def ppdu(self) -> "Ppdu":
        from streamrx.stages.phy.registry import PHYS, ppdu_of

        format = self.format
        aggregation = bool(self.ampdu) or PHYS[format.name].has_vht_framing
        length = self._aggregated(self.ampdu or 1) if aggregation else int(self.bytes)
        return ppdu_of(format, 0 if self.sounding else length, self.short_gi, aggregation)


@dataclass(frozen=True, kw_only=True)
class Scenario(RadioLink, subject=_AIR):
    """A link as `simulate` tries it: packet i follows from `seed` and i alone."""

    random_phases: Annotated[
        bool, Option("Give each stream an unrelated phase on each tone, as a beamformer may.", None, bool)
    ] = False
    iq: Annotated[
        bool, Option("Send samples through the real front end, as --cfo and --clock-ppm need.", None, bool)
    ] = False
    gi: Annotated[
        str,
        Option(
            "The guard interval: long, or short (400 ns).",
            "NAME",
            one_of("guard interval", "long", "short"),
            subject=_FRAMES,
            axis="guard interval",
        ),
    ] = "long"
    ampdu: Annotated[
        int | None,
        Option(
            "Make each packet as long as an A-MPDU of N MPDUs. It is in error if any bit is.",
            "N",
            whole("the MPDUs in an A-MPDU", 1, 64),
            subject=_FRAMES,
            axis="MPDUs",
        ),
    ] = None

    @property
    def length(self) -> int:
        """Of a packet, in bytes."""
        return self._aggregated(self.ampdu) if self.ampdu else int(self.bytes)

    @property
    def ppdu(self) -> "Ppdu":
        from streamrx.stages.phy.registry import ppdu_of

        return ppdu_of(self.format, self.length, self.gi == "short", bool(self.ampdu))

    def __post_init__(self) -> None:
        super().__post_init__()
        check_real("the SNR in dB", self.snr, -50, 120)
        check_real("the carrier offset", self.cfo, -1e6, 1e6)
        streams = self.format.streams
        _checked(lambda: self.ppdu)
        check_whole(f"the receive antennas for MCS {self.mcs}", self.antennas, streams, MAX_ANTENNAS)
        if not self.iq and (self.cfo or self.clock_ppm):
            raise InputError("carrier and clock offsets need samples: add --iq")
        if self.iq and (overrun := self.ppdu.overrun):
            raise InputError(
                f"with --iq a frame must be fit for the air, but {self.length} bytes at MCS {self.mcs} have "
                f"{overrun}: use fewer bytes or a higher MCS"
            )
        if self.iq and self.random_phases:
            raise InputError("--random-phases works on tones, not on samples: leave out --iq")
