"""A line of text a frame."""

from functools import cache

from streamrx.frame import Frame, first_header, json_text, mode_name, rare_traits

_CAPITALS = {word.lower(): word for word in ("QoS", "RTS", "CTS", "NDP", "CF", "ATIM")}
_HYPHENATED = {"ps_poll": "PS-poll", "cf_end": "CF-end"}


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
    if (quality := frame.quality) and quality.evm_db is not None:
        traits.append(f"EVM {quality.evm_db:.1f} dB" + " by decisions" * (quality.evm_reference != "encoded"))
        traits += [f"fails {' and '.join(quality.failed_limits)}"] * bool(quality.failed_limits)
    if traits:
        line += f"[{', '.join(traits)}] "
    contents = _contents(frame) if not frame.reason or frame.status in ("partial", "fcs_error") else ""
    return (line + ": ".join(filter(None, (frame.reason, contents)))).rstrip() + "\n"


def _contents(frame: Frame) -> str:
    """How much of an A-MPDU is sound, and what the first sound MPDU is."""
    words, header = [], first_header(frame)
    if frame.aggregation and frame.psdu:
        words.append(f"{sum(mpdu.fcs_ok for mpdu in frame.mpdus)}/{len(frame.mpdus)} MPDUs")
    if lost := frame.unaccounted_bytes:
        words.append(f"({lost} B unaccounted for)")
    words += filter(
        None,
        (_in_words(header.type), header.ta, header.ra and f"> {header.ra}", "retry" * bool(header.retry)),
    )
    if header.ssid is not None:
        words.append(f'"{header.ssid}"')
    return " ".join(words)


@cache
def _in_words(kind: str) -> str:
    return _HYPHENATED.get(kind) or " ".join(_CAPITALS.get(word, word) for word in kind.split("_"))
