"""Noticing, at little cost, that antennas which are read together do not belong together."""

import math
from collections import Counter
from collections.abc import Callable
from itertools import combinations, product
from typing import NamedTuple

from streamrx.stages.burst import Arriving
from streamrx.stages.dot11.ofdm import SAMPLE_RATE
from streamrx.stages.frontend.agreement.content import DIFFERENT, content_of, likeness
from streamrx.stages.frontend.agreement.traits import CFO, CfoPool, own_lock, traits_of
from streamrx.stages.frontend.header.reader import Preamble
from streamrx.stages.frontend.header.symbols import SigFit
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.preamble.detection import Candidate

LEAST_OFFSET_HZ = 100.0
"""A smaller difference between antennas may well be Doppler, and the trackers cope with it."""

_HERTZ = 2 * math.pi / SAMPLE_RATE
_LEAST_LAG = 4.6
"""Samples. A sender's cyclic shifts can put two antennas four apart."""
_SPREADS = 1.3
_STRONG_SNR, _HEARD_SNR, _FAINT_SNR, _ABSENT_SNR = 4.0, 0.7, 0.25, 0.06
_FAINT, _CLEAR = 0.45, 0.72
"""Clarities: about -1 and +4 dB."""
_PERIODIC = 0.4
_PROMPT_LOOKS, _LOOK_EVERY = 8, 16
_COMPARE_EVERY = 64


class Discord(NamedTuple):
    sides: list[bool]
    """For each antenna, which of two groups it is in."""
    is_lag: bool = False
    """Whether a small lag was the reason."""


class Agreement:
    """Each method looks at a step of a frame, and returns a `Discord` if the antennas must be parted."""

    def __init__(self, antennas: int) -> None:
        self._is_proven = False
        """Whether all have heard one frame. From then on, an antenna that misses one has merely faded."""
        self._least_offset = LEAST_OFFSET_HZ * _HERTZ
        self._antennas = antennas
        self._training_cfos, self._header_cfos = CfoPool(antennas), CfoPool(antennas)
        self._alone: Counter[tuple[int, int]] = Counter()
        """How much one antenna has heard that another has not, since both heard a frame."""
        self._suspects = self._failures = self._frames = 0
        self._all_heard = False

    def vouch(self, caution: float) -> None:
        """These were parted in vain before, so an offset must now be so many times larger."""
        self._is_proven, self._least_offset = True, caution * LEAST_OFFSET_HZ * _HERTZ

    def by_training(self, history: History, candidate: Candidate, preamble: Preamble) -> Discord | None:
        traits = traits_of(preamble.spectra)
        clarities, delays, spreads = traits[:CFO].tolist()
        least, most = min(clarities), max(clarities)
        self._all_heard = least > _FAINT
        if self._is_proven:
            is_suspect = most > _CLEAR and least < most - 0.45
        else:
            is_strong = most > _CLEAR or candidate.periodicity > _CLEAR
            is_suspect = is_strong and least < max(_FAINT, most - 0.3)
        self._suspects = self._suspects + is_suspect if is_suspect or not self._all_heard else 0
        if is_suspect and _is_due(self._suspects) and (discord := self._look_at_each(history, candidate)):
            return discord
        if max(delays) - min(delays) > _LEAST_LAG and (discord := _lag_among(clarities, delays, spreads)):
            return discord
        if sides := self._training_cfos.add(traits[CFO:], 10 * self._least_offset):
            return Discord(sides)
        if self._all_heard and not self._alone:
            return None
        snrs = preamble.combiner.snrs.tolist()
        for pair in list(self._alone):
            if min(snrs[pair[0]], snrs[pair[1]]) > _FAINT_SNR and not is_suspect:
                del self._alone[pair]
        if max(snrs) < _HEARD_SNR or min(snrs) > _ABSENT_SNR:
            return None
        return self._note_absence([snr > _HEARD_SNR for snr in snrs], [snr < _ABSENT_SNR for snr in snrs], 1)

    def by_header(self, fit: SigFit, previous: Callable[[], Arriving | None]) -> Discord | None:
        """`previous` gives the frame before this one."""
        self._is_proven |= self._all_heard
        self._frames += 1
        if sides := self._header_cfos.add(fit.own_cfos, self._least_offset):
            return Discord(sides)
        # In periodic traffic, a lag of whole periods shows only in the data.
        if self._frames % _COMPARE_EVERY == 2 and (frame := previous()):
            first, *others = (content_of(frame, antenna) for antenna in range(self._antennas))
            if first and DIFFERENT in (verdicts := likeness(first, [each for each in others if each])):
                return Discord([False, *map(bool, verdicts == DIFFERENT)])
        return None

    def after_failure(
        self, history: History, candidate: Candidate, is_jammed: bool = False
    ) -> Discord | None:
        """A clear short training or a rise in energy led to no header, as when antennas' carriers cancel.

        Or it `is_jammed`: it reads better through a filter, and an antenna may well miss it without.
        """
        if self._is_proven or (0 < candidate.periodicity < _PERIODIC and not is_jammed):
            return None
        self._failures += 1
        return self._look_at_each(history, candidate, is_jammed) if _is_due(self._failures) else None

    def _look_at_each(
        self, history: History, candidate: Candidate, is_jammed: bool = False
    ) -> Discord | None:
        locks = [own_lock(history, candidate, antenna) for antenna in range(self._antennas)]
        best = max(filter(None, locks), key=lambda lock: lock.snr, default=None)
        if not best:
            return None
        differs = [bool(lock and lock.contradicts(best)) for lock in locks]
        if any(odd and lock and lock.snr > _HEARD_SNR for odd, lock in zip(differs, locks, strict=True)):
            return Discord([odd or not lock for odd, lock in zip(differs, locks, strict=True)])
        absent = [odd or not lock or lock.snr < _ABSENT_SNR for odd, lock in zip(differs, locks, strict=True)]
        if is_jammed or best.snr < _STRONG_SNR or not any(absent):
            return None
        self._all_heard = False
        return (
            self._note_absence([not each for each in absent], absent, 2)
            if self._is_proven
            else Discord(absent)
        )

    def _note_absence(self, heard: list[bool], absent: list[bool], weight: int) -> Discord | None:
        """Antennas that take turns to hear frames, and never share one, are not just fading."""
        for a, b in product(range(self._antennas), repeat=2):
            if heard[a] and absent[b]:
                self._alone[a, b] += weight
                if min(self._alone[a, b], self._alone[b, a]) >= 2:
                    return Discord(absent)
        return None


def _is_due(count: int) -> bool:
    """A look at each antenna is slow, so it becomes rare while it finds nothing."""
    return count <= _PROMPT_LOOKS or count % _LOOK_EVERY == 0


def _lag_among(clarities: list[float], delays: list[float], spreads: list[float]) -> Discord | None:
    """Two antennas whose impulse responses do not overlap."""
    for a, b in combinations([n for n, clarity in enumerate(clarities) if clarity > _FAINT], 2):
        if _apart(delays[a], delays[b]) > max(_LEAST_LAG, _SPREADS * (spreads[a] + spreads[b])):
            return Discord(
                [_apart(each, delays[a]) > _apart(each, delays[b]) for each in delays], is_lag=True
            )
    return None


def _apart(one: float, other: float) -> float:
    """Delays are known modulo the training's period."""
    return abs((one - other + 32) % 64 - 32)
