"""A frame's way through the modelled hardware, as the actors' timesheets tell it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.hardware.clock import END, TICK
from streamrx.stages.hardware.machine import Machine
from streamrx.stages.schedule import SINK


class ModelledRun(NamedTuple):
    machine: Machine
    sheets: dict[str, NDArray[np.int64]]
    """By actor, in the order of the chain. `clock.py` names the columns."""

    def work_at(self, actor: str, tick: int) -> NDArray[np.int64]:
        """That row of the actor's timesheet."""
        sheet = self.sheets[actor]
        return np.asarray(sheet[sheet[:, TICK].searchsorted(tick)])

    @property
    def latency_us(self) -> float:
        """From the frame's last sample at the antenna to its last bit."""
        machine = self.machine
        return (int(self.sheets[SINK][0, END]) - machine.symbol_end(machine.schedule.symbols - 1)) / 1e6

    @property
    def symbol_latencies_us(self) -> NDArray[np.float64]:
        """From each symbol's last sample, to the last decoder's finishing it."""
        machine, ends = self.machine, self.sheets[self.machine.schedule.names[-1]][:, END]
        return np.asarray((ends - machine.symbol_end(0) - machine.period * np.arange(len(ends))) / 1e6)
