"""A made-up radio link: the frames that are sent, and what the air and the radios do to them."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from streamrx.config.checks import check_bandwidth, check_real, check_whole, one_of, real, switch, whole
from streamrx.config.options import Option, Options, is_stated, unstated
from streamrx.config.receiver import MAX_DOPPLER_HZ
from streamrx.errors import InputError
from streamrx.stages.limits import MAX_ANTENNAS

if TYPE_CHECKING:
    from streamrx.stages.phy.format import FrameFormat
    from streamrx.stages.phy.ppdu import Choices, Flags, Ppdu

MAX_PACKETS = 1_000_000
_FRAMES, _AIR, _LATER = "Frames", "Channel", "802.11ax, and several users"
_HE = "he", "he-er", "he-mu", "he-tb"
_DSSS = "dsss", "dsss-short"
_OF_HE = "ltf", "dcm", "midamble", "extension_us", "bss_color"
LATER_OPTIONS = "gi", "users", *_OF_HE
"""A recording names these only where they are given."""
_GUARDS = {"0.4": "short", "short": "short", "long": "long", "0.8": "0.8", "1.6": "1.6", "3.2": "3.2"}
_MOST_LISTED = 74
Made = TypeVar("Made")


def _check_guard(value: Any) -> str:
    return _GUARDS[one_of("guard interval", *_GUARDS)(f"{value:g}" if isinstance(value, Real) else value)]


def _among(what: str, *numbers: int) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if not isinstance(value, Real) or value not in numbers:
            raise InputError(f"{what} is {', '.join(map(str, numbers[:-1]))} or {numbers[-1]}, not {value!r}")
        return int(float(value))

    return check


def _check_users(value: Any) -> str:
    parts = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    text = ",".join(str(part).strip().lower() for part in parts)
    if not re.fullmatch(r"(,[0-9]{1,4}(x[0-8])?){1,%d}" % _MOST_LISTED, f",{text}"):  # noqa: UP031
        raise InputError(
            "--users lists resource units by their tones, as in 106,52,52. Two users share 242x2, "
            f"and 26x0 stays empty. For vht-mu it lists each user's streams. It cannot be {value!r:.60}"
        )
    return text


_USUAL_MCS = dict.fromkeys(("vht-mu", *_HE), 4) | {"he-er": 0, "dsss": 0, "dsss-short": 3}
"""Where it is not HT's."""


@lru_cache(maxsize=256)
def _chosen_ppdu(phy: str, choices: "Choices", length: int, flags: "Flags") -> "Ppdu":
    from streamrx.stages.phy.registry import CHOOSABLE

    return _checked(lambda: CHOOSABLE[phy].chosen_ppdu(choices, length, flags))


@lru_cache(maxsize=256)
def _chosen_format(phy: str, choices: "Choices") -> "FrameFormat":
    from streamrx.stages.phy.registry import CHOOSABLE

    return _checked(lambda: CHOOSABLE[phy].chosen_format(choices))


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
        int,
        Option(
            "0 to 32; for VHT 0 to 9, and for HE 0 to 11. For dsss, 0 to 3 are 1, 2, 5.5 and 11 Mb/s. "
            "HE and vht-mu take 4 unless told, he-er and dsss 0, and dsss-short 3.",
            "N",
            whole("the MCS", 0, 32),
            subject=_FRAMES,
            axis="MCS",
        ),
    ] = unstated(11)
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
            "In dB, per receive antenna and used tone. For dsss, in 20 MHz.",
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
            "ht, greenfield, vht, vht-mu, he, he-er, he-mu or he-tb. For 802.11b, dsss or dsss-short.",
            "NAME",
            one_of("PHY", "ht", "greenfield", "vht", "vht-mu", *_HE, *_DSSS),
            subject=_FRAMES,
            axis="PHY",
        ),
    ] = "ht"
    bandwidth: Annotated[
        int,
        Option(
            "5, 10, 20 or 40; for VHT and HE also 80 or 160.",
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
            "Each user's spatial streams, up to 4. HT's follow from its MCS. [default: 1]",
            "N",
            whole("spatial streams", 1, 4),
            subject=_FRAMES,
            axis="spatial streams",
        ),
    ] = None
    coding: Annotated[
        str,
        Option(
            "bcc, the convolutional code, or ldpc. HE takes ldpc where it has no other.",
            "NAME",
            one_of("coding", "bcc", "ldpc"),
            subject=_FRAMES,
            axis="coding",
        ),
    ] = unstated("bcc")
    stbc: Annotated[
        int,
        Option(
            "The space-time streams that STBC adds, up to 2. For VHT and HE, 1 doubles them.",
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
    gi: Annotated[
        str | float,
        Option(
            "The guard interval: long, or short (400 ns). For HE 0.8, 1.6 or 3.2 us.",
            "NAME",
            _check_guard,
            parse=str,
            subject=_FRAMES,
            axis="guard interval",
        ),
    ] = "long"
    ltf: Annotated[
        int | None,
        Option(
            "HE's size of training: 1, 2 or 4. [default: 2, or what --gi needs]",
            "N",
            _among("the size of training", 1, 2, 4),
            subject=_LATER,
            axis="size of training",
        ),
    ] = None
    dcm: Annotated[
        bool, Option("Send each of HE's points on two tones.", None, switch("dcm"), subject=_LATER)
    ] = False
    midamble: Annotated[
        int | None,
        Option(
            "Send HE's training again after every 10 or 20 symbols.",
            "N",
            _among("the midambles' period", 10, 20),
            subject=_LATER,
            axis="midamble period",
        ),
    ] = None
    users: Annotated[
        str | Any,  # or a list
        Option(
            "For he-mu and he-tb, the resource units from the lowest up, as in 106,52,52. Two users share "
            "242x2, and 242x0 stays empty. For vht-mu, each user's streams.",
            "UNITS",
            _check_users,
            parse=str,
            subject=_LATER,
        ),
    ] = None

    def __post_init__(self) -> None:
        from streamrx.config.own_channel import OwnChannel

        # A file is read once, here.
        object.__setattr__(self, "channel", (own := OwnChannel.of(self.channel)) or self.channel)
        super().__post_init__()
        self._check_fits_phy()
        if not is_stated(self.mcs):
            object.__setattr__(self, "mcs", _USUAL_MCS.get(self.phy, int(self.mcs)))
        if not is_stated(self.coding):
            object.__setattr__(self, "coding", self._format.code.name if self.is_ofdm else "bcc")
        if own:
            ppdu = _checked(lambda: self.ppdu)
            own.check_fits(self.antennas, ppdu.transmit_antennas, ppdu.sample_rate, ppdu.subchannels)
            if self.doppler_hz:
                raise InputError("your own channel stands still during a frame: leave out --doppler")

    def _check_fits_phy(self) -> None:
        given = [name for name in _OF_HE if getattr(self, name, None)] + ["gi"] * (
            _check_guard(self.gi) in ("1.6", "3.2")
        )
        if given and self.phy not in _HE:
            value = f" {self.gi}" * (given[0] == "gi")
            raise InputError(f"--{given[0].replace('_', '-')}{value} is for HE, not for --phy {self.phy}")
        if self.users and self.phy not in ("vht-mu", *_HE[1:]):
            raise InputError(f"--users needs --phy he-mu, he-tb or vht-mu, not {self.phy}")

    @property
    def _choices(self) -> "Choices":
        from streamrx.stages.phy.ppdu import Choices

        listed = (part.partition("x") for part in _check_users(self.users).split(",")) if self.users else ()
        guard = _check_guard(self.gi)
        return Choices(
            self.mcs,
            self.bandwidth,
            self.streams,
            self.coding == "ldpc" if is_stated(self.coding) else None,
            self.stbc,
            self.extension_streams,
            users=tuple((int(size), int(count or 1)) for size, _, count in listed),
            guard_us=None if guard in ("long", "short") else float(guard),
            ltf=self.ltf,
            dcm=self.dcm,
            midamble=self.midamble or 0,
        )

    @property
    def is_ofdm(self) -> bool:
        return self.phy not in _DSSS

    @property
    def format(self) -> "FrameFormat":
        """The first user's."""
        return self._format

    @property
    def _format(self) -> "FrameFormat":
        if not self.is_ofdm:
            raise InputError("802.11b is decoded before the pipeline, so only generate and simulate take it")
        return _chosen_format(self.phy, self._choices)

    def _ppdu(self, length: int, short_gi: bool, aggregation: bool) -> "Ppdu":
        from streamrx.stages.phy.ppdu import Flags

        flags = Flags(bool(short_gi) or _check_guard(self.gi) == "short", aggregation)
        return _chosen_ppdu(self.phy, self._choices, length, flags)

    @property
    @abstractmethod
    def ppdu(self) -> "Ppdu": ...

    def _aggregated(self, mpdus: int) -> int:
        """The bytes of an A-MPDU of so many."""
        from streamrx.stages.phy.mac import aggregate

        return len(aggregate([bytes(int(self.bytes))] * mpdus, self.has_vht_framing))

    @property
    def has_vht_framing(self) -> bool:
        from streamrx.stages.phy.registry import PHYS

        return self.is_ofdm and PHYS[self._format.name].has_vht_framing

    @property
    def files_read(self) -> list[Path]:
        return [path] if (path := getattr(self.channel, "path", None)) else []

    @property
    def antennas(self) -> int:
        draws = getattr(self.channel, "draws", None)
        return self.rx or (min(draws.gains.shape[1], MAX_ANTENNAS) if draws else self.most_streams)

    @property
    def most_streams(self) -> int:
        """The spatial streams on any one tone."""
        if not self.users and self.phy != "vht-mu":
            return self._format.streams if self.is_ofdm else 1
        return self.ppdu.streams_on_a_tone


@dataclass(frozen=True, kw_only=True)
class Traffic(RadioLink, subject=_FRAMES):
    """A link as `generate` records it: MAC frames in a row. An infinite SNR gives no noise."""

    packets: Annotated[int, Option("Frames to send.", "N", whole("packets", 0, MAX_PACKETS))] = 100
    legacy_rate: Annotated[
        float | None,
        Option(
            "Send legacy frames: from 40 MHz up, duplicates. At 10 MHz the rates are 3 to 27. "
            "With --phy dsss: 1, 2, 5.5 or 11.",
            "MBPS",
            real("the legacy rate", 1, 54),
        ),
    ] = None
    ampdu: Annotated[
        int | None, Option("Aggregate N MPDUs in each frame.", "N", whole("the MPDUs in an A-MPDU", 1, 64))
    ] = None
    short_gi: Annotated[bool, Option("Use the 400 ns guard interval.")] = False
    sounding: Annotated[bool, Option("Send only the training, with no data.")] = False
    extension_us: Annotated[
        int,
        Option(
            "The time that HE's packet extension gives a receiver: 0, 8 or 16.",
            "US",
            _among("the packet extension", 0, 8, 16),
            subject=_LATER,
        ),
    ] = 0
    bss_color: Annotated[
        int,
        Option("HE's number for the network, up to 63.", "N", whole("the BSS colour", 0, 63), subject=_LATER),
    ] = 0

    def __post_init__(self) -> None:
        from streamrx.stages.phy.mac import FCS_BYTES
        from streamrx.stages.phy.transmitter import preamble_of

        if self.legacy_rate is not None and not self.is_ofdm:
            self._take_rate_as_mcs()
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
        if (ppdu := _checked(lambda: self.ppdu)).users:
            _checked(lambda: preamble_of(ppdu.of_users(ppdu.phy.senders(ppdu)[0])))

    def _take_rate_as_mcs(self) -> None:
        from streamrx.stages.phy.dsss import RATES

        rates = [rate.mbps for rate in RATES]
        if self.legacy_rate not in rates:
            raise InputError(f"802.11b has the rates 1, 2, 5.5 and 11, not {self.legacy_rate!r:.40}")
        if is_stated(self.mcs) and self.mcs != rates.index(self.legacy_rate):
            raise InputError("--legacy-rate and --mcs both choose the rate: leave one out")
        object.__setattr__(self, "mcs", rates.index(self.legacy_rate))
        object.__setattr__(self, "legacy_rate", None)

    @property
    def _choices(self) -> "Choices":
        return super()._choices._replace(padding_us=self.extension_us, colour=self.bss_color)

    @property
    def _format(self) -> "FrameFormat":
        from streamrx.stages.phy.legacy import LEGACY_RATES, legacy_format, true_rate

        if self.legacy_rate is None:
            return super()._format
        rates = {true_rate(rate, self.bandwidth): rate for rate in LEGACY_RATES}
        if self.legacy_rate not in rates:
            raise InputError(
                f"{self.legacy_rate:g} Mbit/s is not a legacy OFDM rate at {self.bandwidth} MHz: "
                f"choose one of {tuple(rates)}, or give --phy dsss for 802.11b"
            )
        return legacy_format(rates[self.legacy_rate], self.bandwidth)

    @property
    def ppdu(self) -> "Ppdu":
        aggregation = bool(self.ampdu) or self.has_vht_framing
        return self.ppdu_for(
            self._aggregated(self.ampdu or 1) if aggregation else int(self.bytes), aggregation
        )

    def ppdu_for(self, length: int, aggregation: bool) -> "Ppdu":
        """With so many bytes for each user, before any padding. Raises `ValueError` if they do not fit."""
        from streamrx.stages.phy.registry import ppdu_of

        if self.legacy_rate is not None:
            return ppdu_of(
                self._format, length, self.short_gi or _check_guard(self.gi) == "short", aggregation
            )
        return self._ppdu(0 if self.sounding else length, self.short_gi, aggregation)


@dataclass(frozen=True, kw_only=True)
class Scenario(RadioLink, subject=_AIR):
    """A link as `simulate` tries it: packet i follows from `seed` and i alone."""

    random_phases: Annotated[
        bool, Option("Give each stream an unrelated phase on each tone, as a beamformer may.", None, bool)
    ] = False
    iq: Annotated[
        bool, Option("Send samples through the real front end, as --cfo and --clock-ppm need.", None, bool)
    ] = False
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
        return self._ppdu(self.length, False, bool(self.ampdu))

    def place_of(self, packet: int) -> int:
        """The user whose PSDU is counted. They take turns."""
        return packet % max(len(self.ppdu.users), 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_real("the SNR in dB", self.snr, -50, 120)
        check_real("the carrier offset", self.cfo, -1e6, 1e6)
        if not self.is_ofdm:  # It has no tones, and its receiver needs the FCS.
            object.__setattr__(self, "iq", True)
            check_whole("bytes, the FCS included,", self.bytes, 5, 65535)
        streams = self.format.streams if self.is_ofdm else 1
        _checked(lambda: self.ppdu)
        check_whole(f"the receive antennas for MCS {self.mcs}", self.antennas, streams, MAX_ANTENNAS)
        if not self.iq and (len(self.ppdu.sharers) < len(self.ppdu.users) or self.phy == "vht-mu"):
            raise InputError("users that share their tones are parted by the front end: add --iq")
        if not self.iq and (self.cfo or self.clock_ppm):
            raise InputError("carrier and clock offsets need samples: add --iq")
        if self.iq and self.is_ofdm and (overrun := self.ppdu.overrun):
            raise InputError(
                f"with --iq a frame must be fit for the air, but {self.length} bytes at MCS {self.mcs} have "
                f"{overrun}: use fewer bytes or a higher MCS"
            )
        if self.iq and self.random_phases:
            raise InputError("--random-phases works on tones, not on samples: leave out --iq")
