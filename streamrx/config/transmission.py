"""What only `generate` takes: the user's own frames, and a signal that a radio can send."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from streamrx.config.checks import switch
from streamrx.config.delays import seconds_of
from streamrx.config.hertz import hertz_of, remedy_for_several
from streamrx.config.input import MAX_RATE
from streamrx.config.link import Traffic
from streamrx.config.options import Option, declared, is_stated, unstated
from streamrx.errors import InputError

if TYPE_CHECKING:
    from streamrx.stages.phy.ppdu import Ppdu

NO_CHANNEL = "none"
SHORTEST_MPDU = 5
_OWN, _SIGNAL = "Your own frames", "The signal"
_CHANNEL, _SNR = (declared(Traffic)[name] for name in ("channel", "snr"))
_UNSTATED_SNR, _UNSTATED_CHANNEL = unstated(int(_SNR.default)), unstated(_CHANNEL.default)
_ONLY_MADE_UP = "packets", "bytes", "sounding"


def _check_channel(name: Any) -> Any:
    return name if isinstance(name, str) and name == NO_CHANNEL else _CHANNEL.checked(name)


def _decibels(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--snr takes one number, not {text!r:.40}.{remedy_for_several(text)}") from None


def _source_of(given: Any) -> Path | tuple[bytes, ...]:
    if isinstance(given, str | os.PathLike):
        return Path(given)
    if isinstance(given, bytes | bytearray | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"from_ is a pcap's name, or a list of bytes with an MPDU each, not {given!r:.40}")
    mpdus = tuple(given)
    for number, mpdu in enumerate(mpdus, 1):
        if not isinstance(mpdu, bytes | bytearray | memoryview):
            raise InputError(f"record {number} of from_ is {mpdu!r:.40}: give each MPDU as bytes")
    return tuple(map(bytes, mpdus))


@dataclass(frozen=True, kw_only=True)
class Transmission(Traffic, subject=_SIGNAL):
    """With none of the options that it adds, it is plain `Traffic`."""

    snr: Annotated[
        float,
        Option(
            f"{_SNR.option.help} With --channel none there is no noise unless this is given.",
            "DB",
            _SNR.option.check,
            parse=_decibels,
            subject=_SNR.option.subject,
        ),
    ] = _UNSTATED_SNR
    channel: Annotated[
        str | Any,
        Option(
            f"{_CHANNEL.option.help} Or none, as with --from: one signal for each transmit antenna.",
            "NAME",
            _check_channel,
            parse=str,
            subject=_CHANNEL.option.subject,
        ),
    ] = _UNSTATED_CHANNEL
    from_: Annotated[
        str | os.PathLike[str] | Iterable[bytes] | None,
        Option(
            "Send the MPDUs of this pcap or pcapng, at their own times and rates, or else as the flags say.",
            "FILE.pcap",
            flag="--from",
            parse=str,
            subject=_OWN,
        ),
    ] = None
    ignore_rates: Annotated[
        bool,
        Option(
            "Send them all as the flags say, whatever their radiotap.",
            None,
            switch("ignore_rates"),
            subject=_OWN,
        ),
    ] = False
    max_gap: Annotated[
        float | str | None,
        Option(
            "Shorten each longer pause between them to this, such as 1ms.", "TIME", parse=str, subject=_OWN
        ),
    ] = None
    rate: Annotated[
        float | str | None,
        Option("The sample rate, such as 40e6 or 61.44M. [default: the channel's width]", "HZ", parse=str),
    ] = None
    # The flag's name is binding, so it hides the link's `format`. That of a frame is in its `ppdu`.
    format: Annotated[
        str | None,
        Option(
            "The sample type, such as ci8, ci16 or cf32. The peak is then just under full scale. "
            "[default: cf32 of unit power]",
            "TYPE",
        ),
    ] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.from_ is not None:
            self._take_own_frames()
        elif self.ignore_rates or self.max_gap is not None:
            raise InputError("--ignore-rates and --max-gap are for your own frames: give --from")
        if not is_stated(self.snr):
            object.__setattr__(self, "snr", _SNR.default if self.has_channel else math.inf)
        if not self.has_channel and (self.rx or self.doppler_hz):
            raise InputError(
                "--channel none gives the transmit antennas' signals: leave out --rx and --doppler"
            )
        super().__post_init__()
        self._settle("max_gap", partial(seconds_of, "--max-gap"))
        rate = self._settle("rate", partial(hertz_of, "--rate"))
        if rate is not None and not 5e6 <= rate <= MAX_RATE:
            raise InputError(f"--rate is in Hz, from the channel's width to {MAX_RATE:g}, not {rate:g}")

    def _take_own_frames(self) -> None:
        object.__setattr__(self, "from_", _source_of(self.from_))
        for name in _ONLY_MADE_UP:
            if getattr(self, name) != declared(Traffic)[name].default:
                raise InputError(f"--from sends each of its records as it is: leave out --{name}")
        if not (is_stated(self.channel) or self.rx or self.doppler_hz):
            object.__setattr__(self, "channel", NO_CHANNEL)

    @property
    def has_channel(self) -> bool:
        return not (isinstance(self.channel, str) and self.channel == NO_CHANNEL)

    @property
    def ppdu(self) -> "Ppdu":
        """With the user's own frames, the shortest that the flags allow."""
        if self.from_ is None:
            return super().ppdu
        return self.ppdu_for(SHORTEST_MPDU, bool(self.ampdu) or self.has_vht_framing)

    @property
    def files_read(self) -> list[Path]:
        return super().files_read + ([self.from_] if isinstance(self.from_, Path) else [])
