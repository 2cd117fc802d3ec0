"""What the analyser says of one user's frame."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.measure import ShownByShapes

FIGURES = "evm_db", "clock_ppm", "iq_gain_db", "iq_phase_deg", "leakage_db", "flatness_db"
_FURTHER_FIGURES = "evm_training_db", "evm_limit_db", "carrier_ppm", "clock_sigma_ppm"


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
    """(symbols, streams, tones): equalised, for a constellation of unit mean power. A long frame keeps only
    some symbols, evenly spread. There are none while the caller holds too many of other frames'."""
    passed_limits: tuple[str, ...] = ()
    evm_reference: Literal["encoded", "decisions"] = "encoded"
    """What the errors count from: the PSDU encoded again, or the nearest points, which flatters."""
    evm_training_db: float | None = None
    """With the channel from the training alone, whose noise then counts too."""
    evm_limit_db: float | None = None
    evm_by_stream_db: tuple[float, ...] = ()
    carrier_hz: float | None = None
    """The carrier's offset, over the whole frame."""
    carrier_ppm: float | None = None
    clock_sigma_ppm: float | None = None
    """The standard deviation that noise gives `clock_ppm`."""
    imbalances: tuple[tuple[float, float], ...] = ()
    """By space-time stream, in dB and degrees. `iq_gain_db` and `iq_phase_deg` are the worst one's."""
    flatness_by_tone_db: Floats = field(default_factory=lambda: np.zeros(0, np.float32))

    def to_json(self) -> dict[str, Any]:
        """The keys that it adds to the frame's line."""
        keys = FIGURES + _FURTHER_FIGURES
        figures = {key: round(value, 3) for key in keys if (value := getattr(self, key)) is not None}
        limits = {"failed_limits": list(self.failed_limits), "passed_limits": list(self.passed_limits)}
        return figures | {"evm_reference": self.evm_reference} | limits
