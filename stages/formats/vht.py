"""802.11ac (clause 21). Its frames are named, but not decoded."""

from streamrx.stages.dot11.signal_fields import HtSig
from streamrx.stages.formats.signalling import SigFields, Signalled, SigReader
from streamrx.stages.simd.kernel import Bits


def _read_sig_a(bits: Bits, legacy_samples: int) -> SigFields | None:
    if HtSig.parse(bits) is None:  # VHT-SIG-A has the same size and CRC.
        return None
    return SigFields(Signalled("vht", 0), legacy_samples, reason="VHT (802.11ac)")


VHT_SIG_A = SigReader((1, 1j), _read_sig_a)
"""21.3.8.3.3."""
