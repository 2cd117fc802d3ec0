"""Claims, what was measured, and the verdict that follows."""

import math
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from streamrx.simulation.curves import Measured


@dataclass(frozen=True)
class Claim:
    claim: str
    quantity: str
    measured: Measured
    low: float = -math.inf
    high: float = math.inf
    """The claim is taken to mean that the quantity lies from `low` to `high`."""
    unit: str = " dB"
    digits: int = 2
    is_ours: bool = False
    """Whether it is this project's claim, and not the paper's."""

    @property
    def verdict(self) -> str:
        if self.low <= self.measured.low and self.measured.high <= self.high:
            return "holds"
        if self.measured.high < self.low or self.measured.low > self.high:
            return "does not hold"
        return "undecided"

    @property
    def criterion(self) -> str:
        if self.low == -math.inf:
            return f"at most {self.high:g}"
        return f"at least {self.low:g}" if self.high == math.inf else f"{self.low:g} to {self.high:g}"

    def row(self) -> tuple[str, ...]:
        return (
            self.claim,
            self.quantity,
            self.criterion,
            self.measured.text(self.unit, self.digits),
            self.verdict,
        )

    def to_json(self) -> dict[str, Any]:
        value, *interval = (each if math.isfinite(each) else None for each in self.measured)
        return {
            "source": "streamrx" if self.is_ours else "paper",
            "claim": self.claim,
            "quantity": self.quantity,
            "criterion": self.criterion,
            "value": value,
            "ci95": interval,
            "unit": self.unit.strip(),
            "verdict": self.verdict,
        }


CLAIM_HEADINGS = ("claim", "quantity", "needs", "measured (95 % interval)", "verdict")


@dataclass
class Findings:
    """What one experiment gives. Figures are named by their files, and tables by their titles."""

    claims: list[Claim] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    tables: dict[str, list[tuple[str, ...]]] = field(default_factory=dict)
    """The first row of each is its headings."""
