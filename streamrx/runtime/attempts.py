"""The ways in which a run tries to decode a user.

A run has an ordered list of them: one pass, the short chain, the pipeline, and the rescue. The ledger offers
each user to one after another, until its frame is sound or none is left.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from streamrx.frame import Frame, frame_of
from streamrx.runtime.actors.sink import csi_of, sounding_details
from streamrx.stages.arrays import Counts
from streamrx.stages.burst import Burst, Lane
from streamrx.stages.measure import Wants
from streamrx.stages.salvage import merged

if TYPE_CHECKING:
    from streamrx.stages.chip.runs import ModelledRun


class Prospect(NamedTuple):
    """What the attempts so far say of those to come. Without triage, none is ruled out."""

    margin: float = math.inf
    """As in `gate.Result`: the higher, the likelier a retry is to win."""
    is_worth_iterating: bool = True
    is_worth_rescuing: bool = True


@dataclass(frozen=True, slots=True)
class Task:
    """One user of a burst, which will be the frame with this `index`."""

    index: int
    burst: Burst
    place: int
    """Among the burst's users."""
    wants: Wants
    due_ns: int = 0
    """When the frame's last sample reached the receiver, or should have."""
    symbols_due_ns: Counts | None = None
    """The same for each of the pipeline's symbols, in a profile."""
    earlier: Frame | None = None
    """What the latest attempt made of it."""
    prospect: Prospect = Prospect()  # noqa: RUF009

    @property
    def lane(self) -> Lane:
        return Lane(self.burst.ppdu, self.burst.observations[self.place], self.place)

    def frame(self, psdu: bytes = b"", **measured: Any) -> Frame:
        """With these further `Measurements`, and with every MPDU that was right earlier."""
        if self.earlier and self.earlier.status == "partial":
            psdu = merged(self.burst.ppdu, self.earlier.psdu, psdu)
        if csi := measured.get("csi"):
            own = self.burst.shares[self.place].csi if self.burst.shares else None
            measured["csi"] = own or csi.with_gain(self.burst.observations[self.place].gain)
        record = self.burst.measured_of(self.place)._replace(**measured) if measured else None
        return frame_of(self.index, self.burst, self.place, psdu, record)

    def trained(self) -> dict[str, Any]:
        """The measurements that are wanted, as far as the training alone gives them."""
        format, seen = self.burst.ppdu.users[self.place].format, self.burst.observations[self.place]
        measured: dict[str, Any] = {}
        if self.wants.csi:
            measured["csi"] = csi_of(format, seen.channel, seen.channel_variance)
        if self.wants.details and not self.burst.ppdu.symbols:
            measured["details"] = sounding_details(format, seen)
        return measured


class Report(Protocol):
    def __call__(
        self, frame: Frame, modelled: "ModelledRun | None" = None, prospect: Prospect | None = None
    ) -> None:
        """Take an attempt's result, its times if modelled hardware made it, and any news of the prospect."""


class Attempt(ABC):
    def __init__(self, report: Report) -> None:
        self._report = report

    @abstractmethod
    def takes(self, task: Task) -> bool:
        """Whether it has a chance of helping."""

    @abstractmethod
    def begin(self, task: Task) -> None:
        """It then reports on the task exactly once: before this returns, or from `run`."""

    def withdraw(self, task: Task) -> None:  # noqa: B027
        """The task's time is up, and a report on it will be ignored."""

    async def run(self) -> None:  # noqa: B027
        """Its work, if that is not done at once. It is cancelled at the run's end."""
