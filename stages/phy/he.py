"""802.11ax and 802.11be. Their frames are named, but not decoded."""

from streamrx.stages.phy.ppdu import SigFields, Signalled


def named_by_repeated_l_sig(legacy: SigFields) -> SigFields:
    """Both send L-SIG twice. Its length is a multiple of three in EHT, and never in HE."""
    name, reason = (
        ("he", "HE (802.11ax)") if legacy.signalled.length % 3 else ("eht", "EHT (802.11be) or later")
    )
    return SigFields(Signalled(name, 0), legacy.samples, reason=reason)
