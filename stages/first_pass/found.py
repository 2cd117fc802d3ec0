"""What comes of the block pass and the full front end together."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from streamrx.stages.burst import Burst

if TYPE_CHECKING:  # A run that imports its kernel would compile it.
    from streamrx.stages.first_pass.block import Findings


@dataclass(frozen=True, slots=True)
class Rows:
    """Frames as the block pass left them: some of a block's, in a row."""

    findings: "Findings"
    first: int
    table: NDArray[Any]
    """Its rows of `findings.frames`, from the `first` on."""
    offset_hz: float = 0.0

    @classmethod
    def of(cls, findings: "Findings", first: int, stop: int) -> "Rows":
        return cls(findings, first, findings.frames[first:stop])

    def starting_in(self, starts: range) -> "Rows":
        if not len(self.table) or (
            self.table["start"].item(0) in starts and self.table["start"].item(-1) in starts
        ):
            return self
        first, stop = self.table["start"].searchsorted([starts.start, starts.stop]).tolist()
        return replace(self, first=self.first + first, table=self.table[first:stop])


class Handed(NamedTuple):
    """A frame as the full front end has read it."""

    burst: Burst
    psdu: bytes = b""
    """The block pass's, if that had any MPDU right."""


Found = Rows | Handed
