"""Earlier estimates, for a channel that moves while a symbol goes through a deep pipeline.

With LDPC or STBC, the last iteration is many symbols behind the first. The newest estimate then no longer
fits the symbols that the later iterations hold, but the one from when those were new does.
"""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.estimators.base import Estimate, Setting
from streamrx.stages.numbering import STAGES_AN_ITERATION

_SETTLING = 2
"""An estimate lags the newest symbol that it has been told of by about so many symbols.

It is a count, not a time: the lag comes of averaging symbols, however long they are.
"""


class Hindsight(simd.Struct):
    newest: int
    """The latest symbol that has been reported on."""
    is_needed: bool
    """Whether any lane moves."""
    moving: simd.OutBits1
    lengths: simd.Indices1
    """These two are by lane."""
    channels: simd.OutComplexes4
    variances: simd.OutFloats4
    """Rings, by symbol."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        lanes, depth = (
            preamble.noise.shape[1] // setting.mode.tones,
            setting.iterations * setting.ticks_an_iteration,
        )
        self.newest, self.is_needed = -1, bool(setting.doppler_hz)
        self.moving, self.lengths = np.full(lanes, self.is_needed, np.uint8), setting.symbols_by_lane(lanes)
        shape = min(depth, setting.symbols), *preamble.channel.shape
        self.channels, self.variances = np.empty(shape, np.complex64), np.empty(shape, np.float32)

    @classmethod
    def if_of_use(cls, preamble: Estimate, setting: Setting) -> "Hindsight | None":
        is_deep = setting.ticks_an_iteration > STAGES_AN_ITERATION
        return cls(preamble, setting) if is_deep and (setting.doppler_hz or setting.notice_motion) else None

    @simd.method
    def set_moving(self, drift: simd.Floats1) -> None:
        """In the lanes that have any."""
        self.is_needed = False
        for lane in range(len(drift)):
            self.moving[lane] = drift[lane] > 0
            self.is_needed |= drift[lane] > 0

    @simd.method
    def note(self, symbol: int, channel: simd.Complexes3, variance: simd.Floats3) -> None:
        """This estimate has followed from a tick's feedback, whose latest was on `symbol`."""
        while self.newest < symbol:
            self.newest += 1
            simd.copy_into(self.channels[self.newest % len(self.channels)], channel)
            simd.copy_into(self.variances[self.newest % len(self.channels)], variance)

    @simd.method
    def revise(self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3) -> None:
        """In the moving lanes, replace the current estimate by the one that best fits `symbol`."""
        depth, tones = len(self.channels), channel.shape[2] // len(self.moving)
        for lane in range(len(self.moving)):
            wanted = min(symbol + _SETTLING, self.newest, self.lengths[lane] - 1)
            if self.moving[lane] and wanted >= max(min(symbol, self.newest), self.newest + 1 - depth, 0):
                earlier, errors = self.channels[wanted % depth], self.variances[wanted % depth]
                for antenna, stream in np.ndindex(channel.shape[:2]):
                    link = antenna, stream, slice(lane * tones, (lane + 1) * tones)
                    simd.copy_into(channel[link], earlier[link])
                    simd.copy_into(variance[link], errors[link])
