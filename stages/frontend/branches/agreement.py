"""Noticing, at little cost, that antennas which are read together do not belong together.

Most recordings come from one radio, so the cheap checks run on every frame, and the costly ones grow rare
while they find nothing.
"""

import math
from collections import Counter
from collections.abc import Callable
from itertools import combinations, permutations

from streamrx.stages.burst import Arriving
from streamrx.stages.frontend.branches.matching import DIFFERENT, content_of, likeness
from streamrx.stages.frontend.branches.offsets import (
    CFO,
    SHORTEST_PROBED,
    CfoPool,
    OwnLock,
    data_field_cfos,
    own_lock,
    symbol_runs,
    training_measures,
)
from streamrx.stages.frontend.finder import UNMONITORED, UNSEEN, Mismatch, Monitor, Probe
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.ofdm.header import Preamble, Reading
from streamrx.stages.frontend.search.detection import Candidate
from streamrx.stages.phy.ofdm import SAMPLE_RATE

LEAST_OFFSET_HZ = 80.0
"""A smaller difference between antennas may well be Doppler."""

_LEAST_OFFSET = 2 * math.pi * LEAST_OFFSET_HZ / SAMPLE_RATE
_LEAST_LAG = 4.6
"""Samples. A sender's cyclic shifts can put two antennas four apart."""
_SPREADS = 1.3
_ABSENT_SNR, _FAINT_SNR, _HEARD_SNR, _STRONG_SNR, _LOUD_SNR = 0.06, 0.15, 0.7, 2.5, 20.0
_BEYOND_FADING = 50.0
_FAINT, _CLEAR = 0.45, 0.72
"""Clarities: about -1 and +4 dB."""
_PERIODIC = 0.4
_PROMPT_LOOKS, _LOOK_EVERY = 8, 32
_WEIGHED_AT_FIRST, _WEIGH_EVERY, _COMPARE_EVERY = 32, 8, 256


def monitor_for(antennas: int) -> Monitor:
    return Agreement(antennas) if antennas > 1 else UNMONITORED


class Agreement(Monitor):
    """The evidence, frame after frame, that antennas share an oscillator and a start."""

    def __init__(self, antennas: int) -> None:
        self.is_proven = False
        """Whether all have heard one frame. From then on, an antenna that misses one has merely faded."""
        self._antennas = antennas
        self._training_cfos, self._header_cfos, self._data_field_cfos = (CfoPool(antennas) for _ in range(3))
        self._alone: Counter[tuple[int, int]] = Counter()
        """How much one antenna has heard that another has not, since both heard a frame."""
        self._together: set[tuple[int, int]] = set()
        self._suspects = self._failures = self._frames = self._probes = 0
        self._all_heard = False

    def after_training(self, history: History, candidate: Candidate, preamble: Preamble) -> Mismatch | None:
        measures = training_measures(preamble.spectra)
        clarities, delays, spreads = measures[:CFO].tolist()
        self._all_heard = min(clarities) > _FAINT
        is_suspect = self._is_suspect(clarities, candidate)
        self._suspects = self._suspects + is_suspect if is_suspect or not self._all_heard else 0
        snrs = preamble.combiner.snrs.tolist()
        if is_suspect and _is_due(self._suspects):
            locks = self._own_locks(history, candidate)
            if mismatch := _contradiction_among(locks):
                return mismatch
            snrs = _believed(snrs, locks)
            # If a radio has lost samples, the first antenna may yet have this frame, and must give it then.
            if preamble.tuning.gain[0] and snrs[0] < _ABSENT_SNR and max(snrs) > _BEYOND_FADING:
                return Mismatch([snr < _ABSENT_SNR for snr in snrs], "absence")
        if max(delays) - min(delays) > _LEAST_LAG and (mismatch := _lag_among(clarities, delays, spreads)):
            return mismatch
        if self._is_weighed() and (sides := self._training_cfos.add(measures[CFO:], 10 * _LEAST_OFFSET)):
            return Mismatch(sides, "offset")
        return None if self._all_heard and not (self._alone or is_suspect) else self._by_absence(snrs)

    def after_header(self, reading: Reading, previous: Callable[[], Arriving | None]) -> Mismatch | None:
        self.is_proven |= self._all_heard
        self._frames += 1
        if self._is_weighed() and (sides := self._header_cfos.add(reading.fit.own_cfos, _LEAST_OFFSET)):
            return Mismatch(sides, "offset")
        # In periodic traffic, a lag of whole periods shows only in the data.
        if self._frames % _COMPARE_EVERY == 2 and (frame := previous()):
            first, *others = (content_of(frame, antenna) for antenna in range(self._antennas))
            if first and DIFFERENT in (verdicts := likeness(first, [each for each in others if each])):
                return Mismatch([False, *map(bool, verdicts == DIFFERENT)], "other frame")
        return None

    def probe_for(self, history: History, reading: Reading) -> Probe | None:
        """A long data field shows offsets that are too small for a preamble."""
        ppdu = reading.ppdu
        if ppdu.reason or ppdu.subchannels > 1 or ppdu.symbols < SHORTEST_PROBED or len(ppdu.users) > 1:
            return None
        self._probes += 1
        if not _is_due(self._probes):
            return None
        runs = symbol_runs(ppdu, self._probes)

        def check() -> Mismatch | None:
            cfos = data_field_cfos(history, reading.tuning, runs, reading.snrs)
            sides = self._data_field_cfos.add(cfos, _LEAST_OFFSET)
            return Mismatch(sides, "offset") if sides else None

        return Probe(reading.tuning.start + int(runs.ends[-1, -1]), check)

    def after_failure(self, history: History, candidate: Candidate) -> Mismatch | None:
        """The antennas' carriers may have cancelled."""
        if 0 < candidate.periodicity < _PERIODIC:
            return None
        return self._by_own_locks(history, candidate, is_jammed=False)

    def after_filtering(self, history: History, plain: Candidate, filtered: Candidate) -> Mismatch | None:
        """What the filter nulls may be the same traffic, as a radio with a lag has it."""
        # At the very start of a stream, a filter can come from the frame itself.
        is_jammed = filtered.position - history.first > UNSEEN
        return self._by_own_locks(history, max(filtered, plain, key=lambda each: each.periodicity), is_jammed)

    def _by_own_locks(self, history: History, candidate: Candidate, is_jammed: bool) -> Mismatch | None:
        """Let each antenna look for the preamble. If that `is_jammed`, one may well miss it."""
        if self.is_proven:
            return None
        self._failures += 1
        if not _is_due(self._failures):
            return None
        locks = self._own_locks(history, candidate)
        if (mismatch := _contradiction_among(locks)) or is_jammed:
            return mismatch
        is_strong = any(lock and lock.snr > _STRONG_SNR for lock in locks)
        return Mismatch([not lock for lock in locks], "absence") if is_strong and None in locks else None

    def _own_locks(self, history: History, candidate: Candidate) -> list[OwnLock | None]:
        return [own_lock(history, candidate, antenna) for antenna in range(self._antennas)]

    def _is_suspect(self, clarities: list[float], candidate: Candidate) -> bool:
        """Whether one antenna has a clear training, and another far from it."""
        least, most = min(clarities), max(clarities)
        if self.is_proven:
            return most > _CLEAR and least < most - 0.45
        is_strong = most > _CLEAR or candidate.periodicity > _CLEAR
        return is_strong and least < max(_FAINT, most - 0.3)

    def _is_weighed(self) -> bool:
        """Oscillators that have long agreed are compared less often."""
        return self._frames < _WEIGHED_AT_FIRST or self._frames % _WEIGH_EVERY == 0

    def _by_absence(self, snrs: list[float]) -> Mismatch | None:
        """Antennas that take turns to hear frames, and never share one, are not just fading."""
        absent = [snr < _ABSENT_SNR for snr in snrs]
        for a, b in permutations(range(self._antennas), 2):
            if min(snrs[a], snrs[b]) > _FAINT_SNR:
                del self._alone[a, b]
                self._together.add((a, b))
            elif absent[b] and snrs[a] > _HEARD_SNR:
                self._all_heard = False
                # A frame that the first antenna has yet to hear would come out twice.
                strong = _STRONG_SNR if b else _STRONG_SNR / 2
                self._alone[a, b] += 4 if snrs[a] > _LOUD_SNR else 2 if snrs[a] > strong else 1
                if self.is_proven or (a, b) in self._together:
                    is_odd = min(self._alone[a, b], self._alone[b, a]) >= 4
                else:
                    is_odd = self._alone[a, b] + self._alone[b, a] >= 2
                if is_odd:
                    return Mismatch(absent, "absence")
        return None


def _contradiction_among(locks: list[OwnLock | None]) -> Mismatch | None:
    """Two antennas that each have a preamble, but not the same."""
    clear = [lock for lock in locks if lock and lock.snr > _HEARD_SNR]
    best = max(clear, key=lambda lock: lock.snr, default=None)
    if best and any(lock.contradicts(best) for lock in clear):
        return Mismatch([not lock or lock.contradicts(best) for lock in locks], "other frame")
    return None


def _believed(snrs: list[float], locks: list[OwnLock | None]) -> list[float]:
    """Part of a preamble, out of place, can seem strong. A whole one that strong would have locked."""
    most = _HEARD_SNR if max(snrs) < _LOUD_SNR else 0.0
    return [lock.snr if lock else snr * (snr < most) for lock, snr in zip(locks, snrs, strict=True)]


def _is_due(count: int) -> bool:
    """A look at each antenna is slow, so it becomes rare while it finds nothing."""
    return count <= _PROMPT_LOOKS or count % _LOOK_EVERY == 0


def _lag_among(clarities: list[float], delays: list[float], spreads: list[float]) -> Mismatch | None:
    """Two antennas whose impulse responses do not overlap."""
    for a, b in combinations([n for n, clarity in enumerate(clarities) if clarity > _FAINT], 2):
        if _apart(delays[a], delays[b]) > max(_LEAST_LAG, _SPREADS * (spreads[a] + spreads[b])):
            return Mismatch([_apart(each, delays[a]) > _apart(each, delays[b]) for each in delays], "lag")
    return None


def _apart(one: float, other: float) -> float:
    """Delays are known modulo the training's period."""
    return abs((one - other + 32) % 64 - 32)
