"""802.11be. Its frames are not decoded, but U-SIG says how wide they are, and whose (36.3.12.7)."""

from typing import NamedTuple

from streamrx.stages.phy import repeated
from streamrx.stages.phy.he.sig_a import BITS, fields_in, txop_us
from streamrx.stages.phy.ppdu import Facts, Heard, Phy, Ppdu
from streamrx.stages.reasons import Cause, Reason

_PLACES = {"width": (3, 3), "colour": (7, 6), "txop": (13, 7)}
"""Those that later versions will keep, and that are the same in all subchannels."""
_WIDTHS = (20, 40, 80, 160, 320, 320)
_SYMBOLS = 2


class USig(NamedTuple):
    width: int
    colour: int
    txop: int


class _Eht(Phy):
    signals_width = True

    def read_repeated(self, legacy: Ppdu, heard: Heard) -> Ppdu | int:
        word = repeated.word_in(
            repeated.steps_of(repeated.code_of(), repeated.llrs_of(heard, slice(_SYMBOLS), slice(None))),
            0,
            BITS,
        )
        sig = None if word is None else USig(**fields_in(word, _PLACES))
        ppdu = (
            Ppdu(self, sig, _WIDTHS[sig.width]) if sig and sig.width < len(_WIDTHS) else Ppdu(self, None, 20)
        )
        return ppdu.refused(Reason(Cause.NOT_DECODED, "EHT (802.11be) or later"), legacy.samples)

    def facts(self, ppdu: Ppdu, user: int) -> Facts:
        sig = ppdu.signal
        return {"bss_color": sig.colour, "txop_us": txop_us(sig.txop)} if isinstance(sig, USig) else {}


EHT = _Eht("eht")
