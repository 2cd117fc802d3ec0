"""The formats that are known. A new one is a file with its tables and its `Phy`, and an entry here."""

from streamrx.stages.phy.dsss import DSSS, DSSS_SHORT
from streamrx.stages.phy.eht import EHT
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.he.phy import HE, HE_ER, HE_MU, HE_TB
from streamrx.stages.phy.ht import GREENFIELD, HT
from streamrx.stages.phy.legacy import LEGACY
from streamrx.stages.phy.ppdu import Flags, Phy, Ppdu
from streamrx.stages.phy.vht import VHT, VHT_MU

PHYS: dict[str, Phy] = {phy.name: phy for phy in (LEGACY, HT, VHT, HE, EHT, DSSS)}
"""By name. Those with the same `axes` are offered a signal field in turn."""
CHOOSABLE: dict[str, Phy] = {
    "ht": HT,
    "greenfield": GREENFIELD,
    "vht": VHT,
    "vht-mu": VHT_MU,
    "he": HE,
    "he-er": HE_ER,
    "he-mu": HE_MU,
    "he-tb": HE_TB,
    "dsss": DSSS,
    "dsss-short": DSSS_SHORT,
}
"""By the value of `--phy`."""


def phy_named(name: str) -> Phy:
    """A frame may outlive the process that knew its format, and is then described in general terms."""
    return PHYS.get(name) or Phy(name)


def phy_that_repeats(legacy: Ppdu) -> Phy:
    """That L-SIG. Its length is a multiple of three in EHT, and never in HE."""
    return HE if legacy.users[0].length % 3 else EHT


def format_named(name: str, key: tuple[int, ...]) -> FrameFormat:
    """Raises `ValueError` if there is none such."""
    try:
        return PHYS[name].format(*key)
    except (KeyError, TypeError, IndexError):
        raise ValueError(f"there is no frame format {name!r:.40} with the key {key!s:.40}") from None


def ppdu_of(format: FrameFormat, length: int, *given: bool, **named: bool) -> Ppdu:
    """As `Phy.build`, with the fields of `Flags`."""
    return PHYS[format.name].build(format, length, Flags(*given, **named))
