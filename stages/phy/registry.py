"""The formats that are known. A new one is a file with its tables and its `Phy`, and an entry here."""

from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.he import EHT, HE
from streamrx.stages.phy.ht import GREENFIELD, HT
from streamrx.stages.phy.legacy import LEGACY
from streamrx.stages.phy.ppdu import Flags, Phy, Ppdu
from streamrx.stages.phy.vht import VHT

PHYS: dict[str, Phy] = {phy.name: phy for phy in (LEGACY, HT, VHT, HE, EHT)}
"""By name. Those with the same `axes` are offered a signal field in turn."""
CHOOSABLE: dict[str, Phy] = {"ht": HT, "greenfield": GREENFIELD, "vht": VHT}
"""By the value of `--phy`."""


def phy_named(name: str) -> Phy:
    """A frame may outlive the process that knew its format, and is then described in general terms."""
    return PHYS.get(name) or Phy(name)


def format_named(name: str, key: tuple[int, ...]) -> FrameFormat:
    """Raises `ValueError` if there is none such."""
    try:
        return PHYS[name].format(*key)
    except (KeyError, TypeError):
        raise ValueError(f"there is no frame format {name!r:.40} with the key {key!s:.40}") from None


def ppdu_of(format: FrameFormat, length: int, *given: bool, **named: bool) -> Ppdu:
    """As `Phy.build`, with the fields of `Flags`."""
    return PHYS[format.name].build(format, length, Flags(*given, **named))
