"""Carrier offsets between antennas that are too small for a preamble to show, from a frame's data field.

On a pilot tone, one antenna times the conjugate of another is free of all that they share: the sender's
carrier and clock, and the pilot's sign. What is left repeats every four symbols, and turns by their offset.
With one stream, the data tones serve as well as the pilots, and there are more of them.

Noticing, at little cost, that antennas which are read together do not belong together.
"""

import math
from collections import Counter
from collections.abc import Callable
from itertools import combinations, permutations
from typing import Literal, NamedTuple

import numpy as np

from streamrx.stages.arrays import Counts, Doubles
from streamrx.stages.burst import Arriving
from streamrx.stages.frontend.agreement.content import DIFFERENT, content_of, likeness
from streamrx.stages.frontend.agreement.traits import CFO, CfoPool, OwnLock, own_lock, traits_of
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.ofdm.header import Preamble, Reading
from streamrx.stages.frontend.ofdm.signal_symbols import SigFit
from streamrx.stages.frontend.search.detection import Candidate
from streamrx.stages.phy.ofdm import SAMPLE_RATE
from streamrx.stages.phy.ppdu import Header

_PATTERN = 4
"""Symbols."""
SHORTEST_PROBED = 3 * _PATTERN + 1
"""A shorter frame adds little to what its preamble tells."""
_SPANS = 128, 100, 116
"""Frames take these in turn, so that no offset makes whole turns in all."""
_EARLY = 4
_BANDS = 4
_VAGUEST = 0.05
"""Beyond this variance, or below these SNRs, an angle's error is far from Gaussian."""
_WEAKEST_DATA, _WEAKEST_PILOTS = 0.3, 3.0
_STEADY = 0.15


class SymbolRuns(NamedTuple):
    """Two runs of data symbols."""

    header: Header
    ends: Counts
    """(2, symbols), in samples from the frame's start."""


def probe_of(header: Header, turn: int) -> SymbolRuns:
    """For a frame of at least `SHORTEST_PROBED` symbols."""
    run = _PATTERN if header.symbols < 64 else 2 * _PATTERN
    span = min(_SPANS[turn % len(_SPANS)], (header.symbols - 1 - run) // _PATTERN * _PATTERN)
    period = header.format.plan.fft_size + header.guard_samples
    symbols = np.array([range(run), range(span, span + run)])
    return SymbolRuns(header, header.format.preamble_samples + period * (symbols + 1))


def slow_cfos(history: History, tuning: Tuning, probe: SymbolRuns, snrs: list[float]) -> Doubles:
    """(2, antennas): each antenna's offset from the strongest's, in radians a sample, and its variance."""
    format, ends, antennas = probe.header.format, probe.ends.ravel(), len(snrs)
    limit = tuning.start + int(ends[-1])
    spectra = spectra_of(history, tuning, format.plan, ends, np.full(len(ends), _EARLY), limit)
    is_single = format.space_time_streams == 1
    cells = spectra[..., format.plan.data_tones if is_single else format.plan.pilot_tones]
    products = cells * cells[:, snrs.index(max(snrs)), None].conj()
    products = products.reshape(2, -1, antennas, cells.shape[2]).astype(np.complex128)
    first, last = products.sum(axis=1, keepdims=True) if is_single else products
    turns = last * first.conj()
    total = turns.sum(axis=(0, 2))
    errors = (turns * total.conj()[:, None]).imag
    # A moving channel turns each part of the band differently, which an oscillator does not.
    parts = np.add.reduceat(errors.sum(axis=0), np.arange(_BANDS) * cells.shape[2] // _BANDS, axis=1)
    scatter = 2 * np.maximum((errors**2).sum(axis=(0, 2)), (parts**2).sum(axis=1))
    variance = (scatter + 1e-200) / (np.abs(total) ** 4 + 1e-200)

    # An interferer or a step in gain can turn the products too, but changes the power.
    before, after = (np.abs(spectra) ** 2).reshape(2, -1, antennas, spectra.shape[2]).sum(axis=(1, 3))
    is_steady = np.abs(after - before) < _STEADY * (after + before)
    is_clear = is_steady & is_steady[snrs.index(max(snrs))] & (variance < _VAGUEST)
    is_clear &= np.array(snrs) > (_WEAKEST_DATA if is_single else _WEAKEST_PILOTS)
    span = float(probe.ends[1, 0] - probe.ends[0, 0])
    return np.array([np.angle(total) / span, np.where(is_clear, variance / span**2, np.inf)])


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


class Discord(NamedTuple):
    sides: list[bool]
    """For each antenna, which of two groups it is in."""
    cause: Literal["offset", "lag", "absence", "other frame"]


class Agreement:
    """Each method looks at a step of a frame, and returns a `Discord` if the antennas must be parted."""

    def __init__(self, antennas: int) -> None:
        self.is_proven = False
        """Whether all have heard one frame. From then on, an antenna that misses one has merely faded."""
        self._antennas = antennas
        self._training_cfos, self._header_cfos, self._slow_cfos = (CfoPool(antennas) for _ in range(3))
        self._alone: Counter[tuple[int, int]] = Counter()
        """How much one antenna has heard that another has not, since both heard a frame."""
        self._together: set[tuple[int, int]] = set()
        self._suspects = self._failures = self._frames = self._probes = 0
        self._all_heard = False

    def by_training(self, history: History, candidate: Candidate, preamble: Preamble) -> Discord | None:
        traits = traits_of(preamble.spectra)
        clarities, delays, spreads = traits[:CFO].tolist()
        least, most = min(clarities), max(clarities)
        self._all_heard = least > _FAINT
        if self.is_proven:
            is_suspect = most > _CLEAR and least < most - 0.45
        else:
            is_strong = most > _CLEAR or candidate.periodicity > _CLEAR
            is_suspect = is_strong and least < max(_FAINT, most - 0.3)
        self._suspects = self._suspects + is_suspect if is_suspect or not self._all_heard else 0
        snrs = preamble.combiner.snrs.tolist()
        if is_suspect and _is_due(self._suspects):
            locks = [own_lock(history, candidate, antenna) for antenna in range(self._antennas)]
            if discord := _contradiction_among(locks):
                return discord
            # Part of a preamble, out of place, can seem strong. A whole one that strong would have locked.
            believed = _HEARD_SNR if max(snrs) < _LOUD_SNR else 0.0
            snrs = [
                lock.snr if lock else snr * (snr < believed) for lock, snr in zip(locks, snrs, strict=True)
            ]
            # If a radio has lost samples, the first antenna may yet have this frame, and must give it then.
            if preamble.tuning.gain[0] and snrs[0] < _ABSENT_SNR and max(snrs) > _BEYOND_FADING:
                return Discord([snr < _ABSENT_SNR for snr in snrs], "absence")
        if max(delays) - min(delays) > _LEAST_LAG and (discord := _lag_among(clarities, delays, spreads)):
            return discord
        if self._is_weighed() and (sides := self._training_cfos.add(traits[CFO:], 10 * _LEAST_OFFSET)):
            return Discord(sides, "offset")
        return None if self._all_heard and not (self._alone or is_suspect) else self._by_absence(snrs)

    def by_header(self, fit: SigFit, previous: Callable[[], Arriving | None]) -> Discord | None:
        """`previous` gives the frame before this one."""
        self.is_proven |= self._all_heard
        self._frames += 1
        if self._is_weighed() and (sides := self._header_cfos.add(fit.own_cfos, _LEAST_OFFSET)):
            return Discord(sides, "offset")
        # In periodic traffic, a lag of whole periods shows only in the data.
        if self._frames % _COMPARE_EVERY == 2 and (frame := previous()):
            first, *others = (content_of(frame, antenna) for antenna in range(self._antennas))
            if first and DIFFERENT in (verdicts := likeness(first, [each for each in others if each])):
                return Discord([False, *map(bool, verdicts == DIFFERENT)], "other frame")
        return None

    def probe_for(self, header: Header) -> SymbolRuns | None:
        """The symbols to give to `by_data_field`, if this frame is to be probed."""
        if header.symbols < SHORTEST_PROBED:
            return None
        self._probes += 1
        return probe_of(header, self._probes) if _is_due(self._probes) else None

    def by_data_field(self, history: History, reading: Reading, probe: SymbolRuns) -> Discord | None:
        sides = self._slow_cfos.add(slow_cfos(history, reading.tuning, probe, reading.snrs), _LEAST_OFFSET)
        return Discord(sides, "offset") if sides else None

    def after_failure(
        self, history: History, candidate: Candidate, is_filtered: bool = False, is_jammed: bool = False
    ) -> Discord | None:
        """A clear short training or a rise in energy led to no header, as when antennas' carriers cancel.

        Or it reads better when it `is_filtered`. If it `is_jammed`, an antenna may well miss it without.
        """
        if self.is_proven or (0 < candidate.periodicity < _PERIODIC and not is_filtered):
            return None
        self._failures += 1
        if not _is_due(self._failures):
            return None
        locks = [own_lock(history, candidate, antenna) for antenna in range(self._antennas)]
        if (discord := _contradiction_among(locks)) or is_jammed:
            return discord
        is_strong = any(lock and lock.snr > _STRONG_SNR for lock in locks)
        return Discord([not lock for lock in locks], "absence") if is_strong and None in locks else None

    def _is_weighed(self) -> bool:
        """Oscillators that have long agreed are compared less often."""
        return self._frames < _WEIGHED_AT_FIRST or self._frames % _WEIGH_EVERY == 0

    def _by_absence(self, snrs: list[float]) -> Discord | None:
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
                    return Discord(absent, "absence")
        return None


def _contradiction_among(locks: list[OwnLock | None]) -> Discord | None:
    """Two antennas that each have a preamble, but not the same."""
    clear = [lock for lock in locks if lock and lock.snr > _HEARD_SNR]
    best = max(clear, key=lambda lock: lock.snr, default=None)
    if best and any(lock.contradicts(best) for lock in clear):
        return Discord([not lock or lock.contradicts(best) for lock in locks], "other frame")
    return None


def _is_due(count: int) -> bool:
    """A look at each antenna is slow, so it becomes rare while it finds nothing."""
    return count <= _PROMPT_LOOKS or count % _LOOK_EVERY == 0


def _lag_among(clarities: list[float], delays: list[float], spreads: list[float]) -> Discord | None:
    """Two antennas whose impulse responses do not overlap."""
    for a, b in combinations([n for n, clarity in enumerate(clarities) if clarity > _FAINT], 2):
        if _apart(delays[a], delays[b]) > max(_LEAST_LAG, _SPREADS * (spreads[a] + spreads[b])):
            return Discord([_apart(each, delays[a]) > _apart(each, delays[b]) for each in delays], "lag")
    return None


def _apart(one: float, other: float) -> float:
    """Delays are known modulo the training's period."""
    return abs((one - other + 32) % 64 - 32)
