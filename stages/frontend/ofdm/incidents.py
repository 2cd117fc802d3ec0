"""From what the tracker noted of each symbol to a frame's incidents.

The tracker acts on a suspicion, since a wrong one costs little. What is told to people needs more.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Counts, Floats
from streamrx.stages.measure import Incident

MISFIT, SHARE, PILOTS_RISE, RISE, SLIP, STEP, TURN = range(7)
NOTES = 7
"""What is noted of a symbol, and is zero for one that was as expected: the noise of a strike, over the usual;
the pilots' residual and the rise in their power, as shares of what was expected; the same rise on the data
tones; the samples of a slip; a step, in dB; and a sudden turn, in radians."""

_SUSPECT, _CERTAIN = 4.0, 14.0
"""Misfits: of a symbol that counts, and of a run of them, summed beyond the first."""
_HARMLESS = 10**-3.2
"""Of the frame's power. No constellation minds it, and a sender's own distortion comes and goes there."""
_MOST = 1e6
_LOUD = 1.8
"""Times the usual power, which a symbol's tones do not reach by chance."""
_LEAST_STEP_DB = 0.7
_LEAST_TURN, _CLEAR_TURN = 0.05, 12.0
"""In radians; and its square, over its variance."""
_BRIDGED = 6
"""Symbols. Between pilots, a narrow signal shows only now and then."""
_TORN = 2
"""So many symbols look struck if a slip, a step or the signal's end falls into them."""
_LASTING, _GARBLED, _UNCHANGED = 10, 0.25, 0.15
"""So many symbols with that share of residual, and no more than that rise, are not where they should be."""
_FRINGE = 1 / 20
"""Of a run's usual misfit. What is fainter is chance, or the tracker's recovery."""


@simd.inlined
def note(antenna: Any, rise: float, is_marked: bool, notes: Floats) -> None:
    """Enter one antenna's symbol, whose power is `rise` times the usual, and which may have marked tones."""
    loudness = (rise - 1) * antenna.power / antenna.usual if is_marked and rise > _LOUD else 0.0
    misfit = max(antenna.misfit, loudness + _CERTAIN if loudness else 0.0)
    if misfit > max(_SUSPECT, notes[MISFIT]) and misfit * antenna.usual > _HARMLESS * antenna.power:
        notes[MISFIT], notes[SHARE] = min(misfit, _MOST), min(antenna.unexplained, _MOST)
        undone = simd.squared(antenna.factor) if antenna.factor != 0 else 1.0
        notes[PILOTS_RISE], notes[RISE] = min(antenna.loudness - 1, _MOST), min(rise / undone - 1, _MOST)
    if antenna.confirmed_step != 1:
        step = 10 * math.log10(antenna.confirmed_step)
        notes[STEP] = step if abs(step) > abs(notes[STEP]) else notes[STEP]


@simd.inlined
def note_turn(error: float, weight: float, notes: Floats) -> None:
    """Enter what the pilots showed of the phase beyond the prediction. `weight` is one over its variance."""
    notes[TURN] = error * (abs(error) > _LEAST_TURN and error**2 * weight > _CLEAR_TURN)


def incidents_in(notes: Floats, ends: Counts, period: int, has_stopped: bool) -> Iterator[Incident]:
    """`notes` (symbols, NOTES) are of the symbols that were heard, and each of those `ends` at a position."""
    noted = np.flatnonzero(notes.any(axis=1))
    for run in np.split(noted, np.flatnonzero(np.diff(noted) > _BRIDGED) + 1) if len(noted) else ():
        own, is_last = notes[run], run[-1] >= len(notes) - _TORN
        struck, found = run[own[:, MISFIT] > 0], list[tuple[Any, int, int]]()
        for kind, column, least in (("slip", SLIP, 0.5), ("gain_step", STEP, _LEAST_STEP_DB)):
            if abs(own[:, column].sum()) > least and not (is_last and has_stopped):
                # Each is believed at the second whole symbol that shows it.
                believed = int(run[np.abs(own[:, column]).argmax()])
                found.append((kind, max(believed - 2, 0), believed - 1))
        is_explained = (found or (is_last and has_stopped)) and len(struck) <= _TORN
        if (own[:, MISFIT] - _SUSPECT).clip(0).sum() > _CERTAIN - _SUSPECT and not is_explained:
            struck = struck[notes[struck, MISFIT] > _FRINGE * np.median(notes[struck, MISFIT])]
            first, last = int(struck[0]), int(struck[-1])
            if _is_out_of_step(notes[struck]):
                yield Incident("slip", int(ends[max(first - 1, 0)]) - period, int(ends[first]))
                return  # The rest of the frame follows from that.
            if _is_torn_by_turns(struck, run[own[:, TURN] != 0]):
                found = [("gain_step", first, last)]
            else:
                # What interference makes of the pilots can pass for either.
                found = [("interference", first, last)]
        for kind, first, last in sorted(found, key=lambda each: each[1]):
            yield Incident(kind, int(ends[first]) - period, int(ends[max(last, first)]))


def _is_torn_by_turns(struck: Counts, turned: Counts) -> bool:
    """A turn inside a symbol spreads its tones. It is a step of the complex gain."""
    after = turned[:, None] - struck
    return len(struck) <= 2 * _TORN and bool(((after == 0) | (after == 1)).any(axis=0).all())


def _is_out_of_step(struck: Floats) -> bool:
    """After a slip that is too long to follow, the pilots are garbled, yet no power was added."""
    share, on_pilots, rise = np.median(struck[:_LASTING, [SHARE, PILOTS_RISE, RISE]], axis=0)
    return bool(
        len(struck) >= _LASTING and share > _GARBLED and on_pilots < 0.7 * share and abs(rise) < _UNCHANGED
    )
