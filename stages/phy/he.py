"""802.11ax and 802.11be. Their frames are named, but not decoded."""

from streamrx.stages.phy.ppdu import Phy, Ppdu
from streamrx.stages.reasons import Cause, Reason

HE, EHT = Phy("he"), Phy("eht")


def named_by_repeated_l_sig(legacy: Ppdu) -> Ppdu:
    """Both send L-SIG twice. Its length is a multiple of three in EHT, and never in HE."""
    phy, text = (HE, "HE (802.11ax)") if legacy.users[0].length % 3 else (EHT, "EHT (802.11be) or later")
    return Ppdu(phy, None, legacy.bandwidth_mhz).refused(Reason(Cause.NOT_DECODED, text), legacy.samples)
