"""What the analyser must know of a decoded frame."""

from typing import NamedTuple

from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ppdu import Facts, SymbolTable, symbol_table
from streamrx.stages.phy.registry import phy_named


class Subject(NamedTuple):
    """One user of a PPDU."""

    format: FrameFormat
    guard: int
    """Of the data symbols, in samples of the format's own rate."""
    length: int
    psdu: bytes | None
    """If it is right."""
    start: int
    end: int
    """These two count the input's samples."""
    offset_hz: float
    cfo_hz: float
    snr_db: float
    frequency_hz: float | None = None
    has_checked_service: bool = False
    is_beamformed: bool = False
    has_dcm: bool = False
    is_answer: bool = False
    """Whether a trigger called for it. The PPDU's other users then have other senders."""

    @property
    def table(self) -> SymbolTable:
        symbols = self.format.symbol_count(self.length)
        return symbol_table(self.format, self.guard, symbols, self.format.midambles_in(symbols))


def subject_of(facts: Facts) -> Subject | None:
    """From a `Frame`'s attributes. None unless it has OFDM data symbols whose format is known."""
    phy = phy_named(facts["format"])
    if not (phy.is_ofdm and facts["psdu"]):
        return None
    format = phy.format_of(facts)
    return Subject(
        format,
        format.plan.guard // (2 if facts["gi"] == "short" else 1),
        facts["length"],
        facts["psdu"] if facts["status"] == "ok" else None,
        **{key: facts[key] for key in ("start", "end", "offset_hz", "cfo_hz", "snr_db", "frequency_hz")},
        has_checked_service=phy.has_checked_service,
        is_beamformed=bool(facts["beamformed"]),
        has_dcm=bool(facts["dcm"]),
        is_answer=facts["he_format"] == "tb",
    )
