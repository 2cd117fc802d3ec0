"""The interfaces that Wireshark lists, the fields of their dialogs, and the `decode` that those stand for."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from streamrx.config.hertz import frequency_of, hertz_of
from streamrx.errors import InputError
from streamrx.stages.limits import BANDWIDTHS
from streamrx.stages.phy.channels import BANDS

USB_DEVICES = Path("/sys/bus/usb/devices")
_USB_RADIOS = {
    ("HackRF", "driver=hackrf"): {"1d50:6089"},
    ("bladeRF", "driver=bladerf"): {"1d50:6066", "2cf0:5246", "2cf0:5250"},
    ("USRP", "driver=uhd,type=b200,num_recv_frames=512"): {"2500:0020", "2500:0021", "2500:0022"},
    ("LimeSDR", "driver=lime"): {"1d50:6108"},
}
"""By their vendors' and products' numbers. SoapySDR is not asked, since some drivers search the network."""
_AUTO = "auto"
_RUNS = {
    2.4: [range(1, 15)],
    5: [range(36, 65, 4), range(100, 145, 4), range(149, 178, 4)],
    6: [range(1, 234, 4)],
}
"""The channels of 20 MHz. At 5 and 6 GHz, each run is cut into wider channels from its start."""
_CHANNELS = {
    f"ch{number}{'@6G' * (band == 6)}": (band, run, number)
    for band, runs in _RUNS.items()
    for run in runs
    for number in run
}


class Field(NamedTuple):
    name: str
    """A flag of `decode` without its dashes, unless it is one of `_OWN`."""
    label: str
    tooltip: str
    kind: str = "string"
    tab: str = "Input"
    default: str = ""
    choices: Mapping[str, str] = {}
    """Each value with its label."""
    is_required: bool = False


_OWN = "device", "file", "channel", "log"


def _selector(name: str, label: str, tooltip: str, choices: Mapping[str, str], default: str = _AUTO) -> Field:
    automatic = {_AUTO: "Automatic"} if default == _AUTO else {}
    return Field(name, label, tooltip, "selector", default=default, choices={**automatic, **choices})


_CHANNEL_LABELS = {
    name: f"{number} ({band:g} GHz band, {BANDS[band][number]} MHz)"
    for name, (band, _, number) in _CHANNELS.items()
}
_WIDTHS = {str(mhz): f"{mhz} MHz" for mhz in BANDWIDTHS}
_TYPES = {name: name for name in ("ci16_le", "cf32_le", "ci8", "cu8", "cf64_le", "text")}
_DECODING = (
    Field("address", "Addresses", "Keep only the frames from or to these MAC addresses.", tab="Decoding"),
    Field("duration", "Duration", "Stop after so long, such as 30s or 2min.", tab="Decoding"),
    Field("rescue", "Rescue", "Try again on frames that fail their FCS.", "boolflag", "Decoding"),
    Field(
        "log", "Log file", "Add the notes, the losses and the summary to this file.", "fileselect", "Decoding"
    ),
)
_SAMPLES = (
    Field(
        "frequency",
        "Frequency",
        "The centre of the samples, such as 2.437G, in place of the channel.",
        tab="Samples",
    ),
    Field("rate", "Sample rate", "Such as 25M. By default as stated, or a radio's width.", tab="Samples"),
    Field("offset", "Offset", "The channel's centre above that of the samples, such as -10M.", tab="Samples"),
    Field("channels", "Antennas", "How many a radio receives on, or a file has interleaved.", tab="Samples"),
    Field("swap-iq", "Swap I and Q", "The input has Q before I.", "boolflag", "Samples"),
)
_RADIO = (
    _selector(
        "channel",
        "Channel",
        "The radio is tuned to the channel of that width which holds it.",
        _CHANNEL_LABELS,
        "ch6",
    ),
    _selector("bandwidth", "Width", "From 40 MHz up, narrower frames are found too.", _WIDTHS, "20"),
    Field("gain", "Gain (dB)", "By default the radio's own, or half its range."),
    Field("connector", "Connector", "The antenna connector, such as RX2."),
    *_SAMPLES,
    Field("stream-args", "Stream arguments", "SoapySDR's, as KEY=VALUE,...", tab="Samples"),
    *_DECODING,
)
_RECORDING = (
    Field("file", "Recording", "Samples, in any form that streamrx reads.", "fileselect", is_required=True),
    _selector("channel", "Channel", "The channel that it holds, if it does not say.", _CHANNEL_LABELS),
    _selector("bandwidth", "Width", "From 40 MHz up, narrower frames are found too.", _WIDTHS),
    _selector("format", "Sample type", "By default as stated, or inferred.", _TYPES),
    *_SAMPLES,
    Field("start", "Start", "Decode from this time on, such as 1.5s or 1:30.", tab="Decoding"),
    *_DECODING,
    Field("triage", "Triage", "Much faster: iterate only on frames that fail.", "boolflag", "Decoding"),
)


class Interface(NamedTuple):
    name: str
    label: str
    fields: tuple[Field, ...]

    def decode_arguments(self, given: Mapping[str, str]) -> list[str]:
        """From the dialog's values by their fields' names. A switch that is on has an empty one."""
        if unknown := given.keys() - {field.name for field in self.fields}:
            raise InputError(f"{self.name} has no option --{min(unknown):.40}.")
        values, switches = {}, []
        for field in self.fields:
            if field.kind == "boolflag":
                switches += [f"--{field.name}"] * (field.name in given)
            elif (value := given.get(field.name) or field.default).strip() not in ("", _AUTO):
                values[field.name] = value
            elif field.is_required:
                raise InputError(
                    f'Fill in "{field.label}" in the options of {self.name}, or give tshark '
                    f"-o extcap.{self.name.replace('-', '_')}.{field.name}:VALUE."
                )
        width = values.get("bandwidth", "20")
        if "channel" in values and "frequency" not in values:
            offset = hertz_of("--offset", values.get("offset", 0))
            values["frequency"] = f"{_centre_of(values['channel'], width) - offset:.0f}"
        if "device" in values:
            values.setdefault("rate", f"{width}M")
            source = "soapy:" + values["device"].strip().removeprefix("soapy:")
        else:  # An absolute name cannot be taken for a radio, an address or standard input.
            source = str(Path(values["file"]).absolute())
        addresses = [f"--address={each}" for each in values.pop("address", "").replace(",", " ").split()]
        flags = [f"--{name}={value}" for name, value in values.items() if name not in _OWN]
        return ["decode", source, *flags, *addresses, *switches]


def _centre_of(channel: str, width: str) -> float:
    """Of the channel so wide that holds one of 20 MHz. At 2.4 GHz, its other half lies towards channel 7."""
    if channel not in _CHANNELS or width not in ("40", "80", "160"):
        return frequency_of(channel)
    (band, run, number), count = _CHANNELS[channel], int(width) // 20
    if band == 2.4:
        members = [number, number + 4 if number <= 7 else number - 4] if number < 14 else []
    else:
        members = list(run[run.index(number) // count * count :][:count])
    if len(members) != count:
        raise InputError(
            f"Channel {_CHANNEL_LABELS[channel]} is in no channel of {width} MHz. Choose a narrower width."
        )
    return 1e6 * BANDS[band][sum(members) // count]


def _radio(name: str, label: str, device: str = "") -> Interface:
    tooltip = "SoapySDR's device arguments, such as driver=hackrf. SoapySDRUtil --find lists them."
    field = Field("device", "Device", tooltip, default=device, is_required=not device)
    return Interface(f"streamrx-{name}", f"Wi-Fi from {label}", (field, *_RADIO))


def interfaces(plugged_in: bool) -> list[Interface]:
    """All of them, or of the known radios only those that are `plugged_in`."""
    present = _usb_products() if plugged_in else None
    return [
        _radio("radio", "a SoapySDR radio"),
        *(
            _radio(label.lower(), f"a {label}", device)
            for (label, device), products in _USB_RADIOS.items()
            if present is None or products & present
        ),
        Interface("streamrx-file", "Wi-Fi from a recording of samples", _RECORDING),
    ]


def _usb_products() -> set[str]:
    """Only Linux tells."""
    products = set()
    for vendor in USB_DEVICES.glob("*/idVendor"):
        with suppress(OSError):  # It may just have been unplugged.
            products.add(f"{vendor.read_text().strip()}:{vendor.with_name('idProduct').read_text().strip()}")
    return products
