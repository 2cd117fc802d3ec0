"""A line of text a frame."""

from streamrx.frame import Frame, json_text, mode_name, rare_traits

_KINDS = {
    0x00: "association request",
    0x10: "association response",
    0x40: "probe request",
    0x50: "probe response",
    0x80: "beacon",
    0xA0: "disassociation",
    0xB0: "authentication",
    0xC0: "deauthentication",
    0xD0: "action",
    0x24: "trigger",
    0x54: "NDP announcement",
    0x84: "block ack request",
    0x94: "block ack",
    0xA4: "PS-poll",
    0xB4: "RTS",
    0xC4: "CTS",
    0xD4: "ack",
    0xE4: "CF-end",
    0x08: "data",
    0x48: "null",
    0x88: "QoS data",
    0xC8: "QoS null",
}
_SHORTEST_WITH_RECEIVER, _SHORTEST_WITH_TRANSMITTER = 14, 20


def json_line(frame: Frame) -> str:
    return json_text(frame) + "\n"


def readable_line(frame: Frame, elapsed_ns: int) -> str:
    line = (
        f"{frame.index:5} {elapsed_ns / 1e6:11.3f} ms  {mode_name(frame):<20}"
        f"{frame.length:6} B {frame.snr_db:5.1f} dB {frame.cfo_hz / 1e3:+7.1f} kHz  {frame.status:<11} "
    )
    traits = rare_traits(frame) + [f"at {frame.offset_hz / 1e6:+g} MHz"] * bool(frame.offset_hz)
    traits += ["rescued"] * frame.rescued
    if frame.frequency_hz:
        traits.append(f"{frame.frequency_hz / 1e6:.6g} MHz")
    if frame.latency_us is not None:
        traits.append(f"ready after {frame.latency_us:.4g} us")
    if traits:
        line += f"[{', '.join(traits)}] "
    return (line + (frame.reason or _contents(frame))).rstrip() + "\n"


def _contents(frame: Frame) -> str:
    """The kind and the addresses of the first sound MPDU (9.2.4.1)."""
    sound = [mpdu for mpdu in frame.mpdus if mpdu.fcs_ok]
    words = [f"{len(sound)}/{len(frame.mpdus)} MPDUs"] if frame.aggregation and frame.mpdus else []
    if sound and sound[0].length >= _SHORTEST_WITH_RECEIVER and frame.psdu[sound[0].offset] in _KINDS:
        header = frame.psdu[sound[0].offset :]
        words.append(_KINDS[header[0]])
        if sound[0].length >= _SHORTEST_WITH_TRANSMITTER:
            words.append(header[10:16].hex(":"))
        words += [">", header[4:10].hex(":")]
    return " ".join(words)
