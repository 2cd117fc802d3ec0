"""Earlier estimates, for a channel that moves while a symbol goes through a deep pipeline.

With LDPC or STBC, the last iteration is many symbols behind the first. The newest estimate then no longer
fits the symbols that the later iterations hold, but the one from when those were new does.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.estimators.base import Estimate, Setting
from streamrx.stages.numbering import STAGES_AN_ITERATION

_SETTLING = 2
"""An estimate lags the newest symbol that it has been told of by about so many symbols.

It is a count, not a time: the lag comes of averaging symbols, however long they are.
"""


class Hindsight:
    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        self._setting = setting
        self._is_deep = setting.ticks_an_iteration > STAGES_AN_ITERATION
        self._depth = setting.iterations * setting.ticks_an_iteration
        self._estimates: dict[int, Estimate] = {}
        self._moving: NDArray[np.bool_] | None = None
        self.newest = -1
        """The latest symbol that has been reported on."""
        self.set_moving(np.full(preamble.noise.shape[1], bool(setting.doppler_hz)))

    @property
    def is_needed(self) -> bool:
        return self._moving is not None

    def set_moving(self, cells: NDArray[np.bool_]) -> None:
        self._moving = cells if self._is_deep and cells.any() else None

    def note(self, symbol: int, estimate: Estimate) -> None:
        """This `estimate` has followed from a tick's feedback, whose latest was on `symbol`."""
        if self._is_deep and symbol > self.newest:
            self.newest, self._estimates[symbol] = symbol, estimate
            self._estimates.pop(symbol - self._depth, None)

    def at(self, symbol: int, current: Estimate) -> Estimate:
        """The `current` estimate, but in the moving cells the one that best fits `symbol`."""
        if self._moving is None:
            return current
        wanted = self._setting.within_frames(min(symbol + _SETTLING, self.newest))
        for each in range(min(symbol, self.newest), symbol + _SETTLING + 1):
            if each in wanted and (earlier := self._estimates.get(each)):
                cells = self._moving & (wanted == each).repeat(len(self._moving) // len(wanted))
                mixed: list[Any] = [np.where(cells, *parts) for parts in zip(earlier, current, strict=True)]
                current = Estimate(*mixed)
        return current
