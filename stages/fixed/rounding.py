"""Rounding to the fields' Q formats: to the nearest step, a tie to the even one, and saturating.

Numbers stay in float32, on their format's steps. That is exact for words of up to 24 bits.
"""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Counts, Floats
from streamrx.stages.fixed.arithmetic import to_steps
from streamrx.stages.fixed.formats import COMMON, FIELDS, NOISE, SCALE, QFormat, Saturations

SATURATED, ROUNDED = range(2)
_STEPS, _LEAST, _MOST, _NEUTRAL = range(4)


class Rounding(simd.Struct):
    """One actor's, for one batch. A field with no format passes as it is."""

    limits: simd.Doubles2
    """By field: the steps to a unit, or 0; and the least and the most steps; and a word not to count."""
    counts: Annotated[Counts, simd.writes(np.int64, 3)]
    """(fields, lanes, 2)."""

    def __init__(self, formats: Mapping[str, QFormat], lanes: int) -> None:
        limits = np.tile([0, 0, 0, 0.5], (len(FIELDS), 1))
        for field, format in formats.items():
            top = 2 ** (format.bits - 1)
            limits[FIELDS.index(field), :_NEUTRAL] = 2**format.fraction, -top, top - max(top >> 24, 1)
        limits[[NOISE, SCALE], _LEAST] = 1  # Each divides.
        # A lane has these if another of its batch needs them, so they count only where they say something.
        limits[COMMON, _NEUTRAL], limits[SCALE, _NEUTRAL] = 0, limits[SCALE, _STEPS]
        self.limits, self.counts = limits, np.zeros((len(FIELDS), lanes, 2), np.int64)

    @simd.method
    def round(self, field: int, values: simd.OutFloats3) -> None:
        """In place: (anything, lanes, anything)."""
        steps, least, most = self.limits[field, _STEPS], self.limits[field, _LEAST], self.limits[field, _MOST]
        (lines, lanes, size), neutral = values.shape, self.limits[field, _NEUTRAL]
        for lane in range(lanes if steps else 0):
            saturated = rounded = 0
            for line in range(lines):
                for place in range(size):
                    word = np.rint(values[line, lane, place] * steps)
                    saturated += (word < least) | (word > most)
                    rounded += word != neutral
                    values[line, lane, place] = min(max(word, least), most) * (1 / steps)
            self.counts[field, lane, SATURATED] += saturated
            self.counts[field, lane, ROUNDED] += rounded

    def rounded(self, field: int, array: Any) -> Any:
        """A copy of a real or complex array whose last axis is lane after lane."""
        copy, lanes = np.array(array, order="C"), self.counts.shape[1]
        self.round(
            field, copy.view(np.float32).reshape(-1, lanes, copy.shape[-1] * copy.itemsize // 4 // lanes)
        )
        return copy

    def step_of(self, field: int) -> float:
        """0 if it has no format."""
        steps = float(self.limits[field, _STEPS])
        return steps and 1 / steps


@simd.inlined
def by_lane(rounding: Rounding, array: Any) -> Floats:
    """As `round` takes it, from what `rounded` takes."""
    lanes = rounding.counts.shape[1]
    shape = array.size // max(array.shape[-1], 1), lanes, array.shape[-1] * array.itemsize // 4 // lanes
    view: Floats = simd.array_at(simd.address_of(array), shape, np.float32)
    return view


@simd.inlined
def on_a_step(rounding: Rounding, field: int, value: float) -> float:
    """So that an exact result is not rounded twice on its way into float32. It is yet to be saturated."""
    steps = rounding.limits[field, _STEPS]
    return to_steps(value, steps) if steps else value


def saturations_in(counts: Counts) -> Saturations:
    """From one lane's (fields, 2)."""
    return {field: (each[0], each[1]) for field, each in zip(FIELDS, counts.tolist(), strict=True) if each[1]}
