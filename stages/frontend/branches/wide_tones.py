"""Taking out of a wide stream the steady tones that are found, and followed, in its subchannels.

A tone between two subchannels shows in both, at one frequency, since each is sampled at its width. The
filters' gains add up to one there, so the two parts are simply both subtracted.
"""

import math
from typing import Annotated

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Phasors
from streamrx.stages.frontend.conditioning.tone_search import BLOCK, MAX_TONES
from streamrx.stages.frontend.conditioning.tones import AMPLITUDE, FREQUENCY, ToneCanceller
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.statistics import RemovedTone
from streamrx.stages.phy.ofdm import SAMPLE_RATE

_PASSED, _NEARLY_PASSED = (math.tau * hertz / SAMPLE_RATE for hertz in (8.75e6, 9.2e6))
"""Radians a sample from a subchannel's centre. Up to the second, its neighbour gets 3 % of a tone."""
_SAME = math.tau * 20e3 / SAMPLE_RATE
_SAME_HZ = 40e3


class WideToneCanceller:
    def __init__(self, antennas: int, subchannels: int) -> None:
        self._cancellers = [
            [ToneCanceller(antenna, minds_dc=True) for _ in range(subchannels)] for antenna in range(antennas)
        ]

    @property
    def removed(self) -> tuple[RemovedTone, ...]:
        """By their distance from the band's centre. One that shows in two subchannels is named once."""
        named: list[RemovedTone] = []
        for cancellers in self._cancellers:
            found = [(tone, n) for n, canceller in enumerate(cancellers) for tone in canceller.removed]
            for tone, n in found:
                if not any(_is_its_source(other, m, tone, n) for other, m in found):
                    centre = (n - (len(cancellers) - 1) / 2) * SAMPLE_RATE
                    named.append(RemovedTone(tone.antenna, tone.hertz + centre, tone.level_db))
        return tuple(named)

    def restart(self) -> None:
        for cancellers in self._cancellers:
            for canceller in cancellers:
                canceller.restart()

    def cancel(self, narrow: Complexes, first: int, wide: History) -> None:
        """In place: in the subchannels' samples (subchannels, antennas, n) from `first` on, and in `wide`."""
        subchannels, _, count = narrow.shape
        blocks = (first % BLOCK + count) // BLOCK + 1
        start = first * wide.scale - wide.origin
        for antenna, cancellers in enumerate(self._cancellers):
            logs = np.zeros((subchannels, blocks, MAX_TONES, 2), np.complex128)
            for canceller, samples, log in zip(cancellers, narrow[:, antenna], logs, strict=True):
                canceller.cancel(samples, log)
            samples = wide.samples[antenna, start : start + count * wide.scale]
            _subtract(logs, wide.scale, first % BLOCK * wide.scale, samples)


def _is_its_source(other: RemovedTone, its_place: int, tone: RemovedTone, place: int) -> bool:
    is_between = abs(tone.hertz) > _PASSED / math.tau * SAMPLE_RATE and abs(its_place - place) == 1
    is_alike = abs(math.remainder(other.hertz - tone.hertz, SAMPLE_RATE)) < _SAME_HZ
    return is_between and is_alike and (other.level_db, its_place) > (tone.level_db, place)


@simd.kernel
def _subtract(
    logs: Annotated[Phasors, simd.reads(np.complex128, 4)],
    scale: int,
    skipped: int,
    samples: simd.OutComplexes1,
) -> None:
    """`samples` begin so many into the logs' first block. Zeros stand for lost samples, and stay."""
    subchannels, blocks = logs.shape[:2]
    for block in range(blocks):
        origin = block * BLOCK * scale - skipped
        for n in range(subchannels):
            for entry in logs[n, block]:
                if entry[AMPLITUDE] == 0:
                    break
                frequency, share = _truly(logs[:, block], n, entry[FREQUENCY].real)
                value = entry[AMPLITUDE] * share
                step = simd.phasor((frequency + math.pi * (2 * n + 1 - subchannels)) / scale)
                for at in range(origin, min(origin + BLOCK * scale, len(samples)) if share else origin):
                    if at >= 0 and samples[at] != 0:
                        samples[at] -= value
                    value *= step


@simd.inlined
def _truly(logs: Phasors, n: int, seen: float) -> tuple[float, float]:
    """A tone's frequency from its subchannel's centre, and what to multiply it by: zero if it is unknown."""
    side = _side_of(logs, n, seen)
    if side in (-1, 1):
        is_shared = _side_of(logs, n + side, seen) == -side
        frequency = seen % math.tau - math.tau * (side < 0)
        # A neighbour with one on both edges, as a clock's harmonics lie, cannot tell its half of this.
        return frequency, 1.0 if is_shared else 2.0 * (abs(abs(frequency) - math.pi) < _SAME)
    frequency = (seen + math.pi) % math.tau - math.pi
    is_outermost = n == 0 or n == len(logs) - 1  # It may have come in from beyond the band.
    return frequency, 1.0 * (side == 0 and abs(frequency) < (_PASSED if is_outermost else _NEARLY_PASSED))


@simd.inlined
def _side_of(logs: Phasors, n: int, seen: float) -> int:
    """Which neighbour has the tone too: -1 or 1, or 0 for neither and 2 for both."""
    below = above = False
    if abs(seen % math.tau - math.pi) < math.pi - _PASSED:
        below, above = n > 0 and _has(logs[n - 1], seen), n + 1 < len(logs) and _has(logs[n + 1], seen)
    return 2 if below and above else int(above) - int(below)


@simd.inlined
def _has(entries: Phasors, frequency: float) -> bool:
    found = False
    for entry in entries:
        apart = (entry[FREQUENCY].real - frequency + math.pi) % math.tau - math.pi
        found |= entry[AMPLITUDE] != 0 and abs(apart) < _SAME
    return found
