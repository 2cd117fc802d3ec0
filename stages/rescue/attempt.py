"""One rescue, and the bounds on its effort and on its chance of a false MPDU."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Floats
from streamrx.stages.burst import Lane
from streamrx.stages.codes.base import Code
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.codes.ldpc.ordered_statistics import OrderedStatisticsDecoder
from streamrx.stages.estimators.base import Estimator
from streamrx.stages.estimators.joint.whole_frame import WholeFrameEstimator
from streamrx.stages.heard import as_heard
from streamrx.stages.rescue.listing import Listing
from streamrx.stages.rescue.receiver import InformedReceiver
from streamrx.stages.salvage import Framing, Salvage

MOST_ITERATIONS = 32
MOST_CANDIDATES = 2048
"""For one MPDU, in all. A wrong one passes a CRC-32 once in 2^32 tries, so this bounds the chance of that."""
_SHORT_LIST = 48
"""The candidates after each iteration but the last, which takes all that are left."""
_MOST_LISTS = 256
"""The most MPDUs that are listed in one iteration. No block acknowledgement covers more MPDUs."""
_PATIENCE_A_STREAM, _PROGRESS = 4, 0.97
"""It gives up after so many iterations in which the doubt has not fallen to this share of its least. One
stream has no others to cancel, and gains little from iterating."""


class Rescued(NamedTuple):
    psdu: bytes
    offsets: frozenset[int]
    """Where the MPDUs begin that were not sound before."""


def rescue(
    lane: Lane,
    psdu: bytes,
    framing: Framing,
    estimator: type[Estimator] | None = None,
    before_iteration: Callable[[], None] = lambda: None,
) -> Rescued | None:
    """Try again for a frame that was decoded as `psdu`. None if no MPDU is gained; none is ever lost.

    `before_iteration` may hold it up, or end it by raising.
    """
    salvage = _Salvage(lane.user.format.code, framing, psdu)
    sound_before = set(salvage.sound)
    receiver = InformedReceiver(as_heard(lane), estimator or WholeFrameEstimator)
    receiver.known.learn(salvage.psdu, salvage.is_known)
    receiver.start_from(salvage.psdu)
    doubts: list[float] = []
    left, patience = MOST_CANDIDATES, _PATIENCE_A_STREAM * min(lane.user.format.streams, 2)
    while left and not salvage.is_whole:
        before_iteration()
        receiver.iterate()
        doubts.append(receiver.doubt)
        has_stalled = min(doubts[-patience:]) >= _PROGRESS * min(doubts[:-patience], default=np.inf)
        candidates = left if has_stalled or len(doubts) == MOST_ITERATIONS else _SHORT_LIST
        left -= candidates
        is_thorough = not left or len(doubts).bit_count() == 1
        if salvage.decide(receiver.llr, candidates, is_thorough):
            receiver.known.learn(salvage.psdu, salvage.is_known)
    gained = frozenset(part.offset for part in salvage.sound - sound_before)
    return Rescued(salvage.psdu, gained) if gained else None


class _Salvage(Salvage):
    """It makes its own decisions, and tries those near them too."""

    def __init__(self, code: Code, framing: Framing, psdu: bytes) -> None:
        super().__init__(framing, psdu)
        self._code = code

    def decide(self, llr: Floats, candidates: int, is_thorough: bool) -> bool:
        """Try at most so many for each MPDU that is missing. Returns whether any was sound.

        Ordered statistics take long, so LDPC gets them only when it `is_thorough`.
        """
        code, count, length = self._code, len(self.sound), len(self.psdu)
        if isinstance(code, ConvolutionalCode):
            self._list(Listing(code, llr, length), candidates)
        else:
            self.take(code.decide(llr, length))
        if isinstance(code, LdpcCode) and is_thorough and not self.is_whole:
            self.take(code.decide(llr, length, OrderedStatisticsDecoder))
        return len(self.sound) > count

    def _list(self, listing: Listing, candidates: int) -> None:
        parsed = self.take(listing.psdu)
        for part in [part for part in parsed.parts if part not in self.sound][:_MOST_LISTS]:
            if change := listing.mended(part, part.syndrome(parsed.psdu), candidates - 1):
                self.take((np.frombuffer(parsed.psdu, np.uint8) ^ np.frombuffer(change, np.uint8)).tobytes())
