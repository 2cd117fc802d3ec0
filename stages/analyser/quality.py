"""What the analyser says of one user's frame."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.measure import ShownByShapes

FIGURES = "evm_db", "clock_ppm", "iq_gain_db", "iq_phase_deg", "leakage_db", "flatness_db"


class Excerpt(NamedTuple):
    """A frame's samples as the input had them, with a little before and after."""

    first: int
    """The position of the first, counted as a frame's `start` is."""
    samples: Complexes
    """(antennas, n), at the input's rate."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Quality(ShownByShapes):
    """A figure is None where this frame cannot show it."""

    evm_db: float | None
    clock_ppm: float | None
    iq_gain_db: float | None
    iq_phase_deg: float | None
    leakage_db: float | None
    flatness_db: float | None
    failed_limits: tuple[str, ...]
    """Those of the standard that it does not meet."""
    tones: Indices
    evm_by_tone_db: Floats
    evm_by_symbol_db: Floats
    points: Complexes
    """(symbols, streams, tones): equalised, for a constellation of unit mean power."""

    def to_json(self) -> dict[str, Any]:
        """The keys that it adds to the frame's line."""
        figures = {key: round(value, 3) for key in FIGURES if (value := getattr(self, key)) is not None}
        return figures | {"failed_limits": list(self.failed_limits)}
