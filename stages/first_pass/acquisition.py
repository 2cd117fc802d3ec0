"""From a radio's samples to frames that the block pass has decoded, and to bursts where it has not."""

import math
from dataclasses import replace

from streamrx.stages.burst import Burst
from streamrx.stages.first_pass.found import Found, Handed
from streamrx.stages.first_pass.handover import HandOver
from streamrx.stages.frontend.acquisition import Acquiring, ConditionerType
from streamrx.stages.frontend.conditioning.conditioner import Conditioner
from streamrx.stages.frontend.statistics import Shed
from streamrx.stages.limits import EVERYWHERE


class BlockAcquisition(Acquiring[Found]):
    """For a channel of 20 MHz. `HandOver` explains the last two arguments."""

    puts_off = True

    def __init__(
        self,
        antennas: int,
        sample_rate: float,
        offset: float = 0.0,
        swap_iq: bool = False,
        *,
        with_csi: bool = False,
        rescue: bool = False,
        conditioner_type: ConditionerType = Conditioner,
        position: int = 0,
        own: range = EVERYWHERE,
    ) -> None:
        super().__init__(antennas, sample_rate, offset, swap_iq, 20, conditioner_type, position, own)
        self.front_end = self.hand_over = HandOver(antennas, with_csi, rescue, position, own)

    @property
    def has_work(self) -> bool:
        return self.hand_over.has_work

    @property
    def margin(self) -> float:
        return self.hand_over.margin

    @property
    def shed(self) -> Shed:
        return self.hand_over.shed

    def work(self, is_likeliest_first: bool) -> list[Found]:
        return self._in_turn(self.hand_over.work(is_likeliest_first))

    def give_up(self, position: int, spares_doubts: bool) -> list[Found]:
        own, given = next((each for each in reversed(self._origins) if each[1] <= position), self._origins[0])
        here = own + (position - given) / self._ratio
        needed = max((turn for turn, burst in self._waiting if burst.end <= here), default=-math.inf)
        return self._in_turn(self.hand_over.give_up(here, spares_doubts, needed))

    def _abandoned(self) -> list[Found]:
        return self.hand_over.abandon()

    def _as_found(self, burst: Burst) -> Found:
        return Handed(burst)

    def _start_of(self, found: Found) -> int:
        return found.burst.start if isinstance(found, Handed) else int(found.table["start"].item(0))

    def _parted(self, found: Found, position: float) -> tuple[Found, Found | None]:
        if isinstance(found, Handed) or found.table["start"].item(-1) < position:
            return found, None
        cut = int(position)
        return found.starting_in(range(EVERYWHERE.start, cut)), found.starting_in(range(cut, EVERYWHERE.stop))

    def _placed(self, found: list[Found]) -> list[Found]:
        return found if self._is_in_place else list(map(self._placed_one, found))

    def _placed_one(self, found: Found) -> Found:
        if isinstance(found, Handed):
            return found._replace(burst=self._placed_burst(found.burst))
        table = found.table.copy()
        table["start"], table["end"] = self._place(table["start"], table["end"])
        return replace(found, table=table, offset_hz=self._offset)
