"""The formats that the receiver knows. A new one is a file of tables, and an entry in each list here."""

from collections.abc import Callable

from streamrx.stages.phy.ht import HT_SIG, ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.ppdu import FrameFormat, SigReader
from streamrx.stages.phy.vht import VHT_SIG_A, vht_format

FORMATS: dict[str, Callable[..., FrameFormat]] = {"legacy": legacy_format, "ht": ht_format, "vht": vht_format}
"""By name, what makes a format from its key. That begins with the MCS or the rate, and the bandwidth."""
SIG_READERS: list[SigReader] = [HT_SIG, VHT_SIG_A]
"""Readers with the same axes are tried in turn."""


def format_named(name: str, key: tuple[int, ...]) -> FrameFormat:
    """Raises `ValueError` if there is none such."""
    try:
        return FORMATS[name](*key)
    except (KeyError, TypeError):
        raise ValueError(f"there is no frame format {name!r:.40} with the key {key!s:.40}") from None


def at_bandwidth(format: FrameFormat, bandwidth_mhz: int) -> FrameFormat:
    """The same format with a slower clock, or a legacy one duplicated."""
    return format_named(format.name, (format.key[0], bandwidth_mhz, *format.key[2:]))
