"""Each symbol's noise, as a multiple of its antenna's nominal noise.

Pilots give only three degrees of freedom a symbol. So the level stays at exactly one until a single symbol,
or the mean of many, clearly says otherwise.
"""

from typing import Any

from streamrx.stages.frontend.phasors import squared
from streamrx.stages.simd.kernel import Complexes, Floats, inlined

STRUCK = 5.0
"""A residual of so many times the usual one comes by chance in one symbol of 25,000."""
_STILL_STRUCK = 2.5
_CAUTION = 1.5
"""The mean of one over a residual of three degrees of freedom is this many times one over its mean."""
_MEMORY = 24
_CHANGED = 1.7
_QUIETEST = 1e-4
_LOUD_SYMBOL, _LOUD_TONES = 1.5, 6.0
"""Times the usual power."""


@inlined
def level_of(antenna: Any, residual: float) -> float:
    """Judge one symbol by its pilots' residual. Sets `antenna.strike`, which is zero unless it was struck."""
    if residual > (_STILL_STRUCK if antenna.strike else STRUCK) * antenna.usual:
        goes_on = residual / 8 < antenna.strike < residual * 8
        antenna.strike = (residual + antenna.strike) / 2 if goes_on else residual
        return float(_CAUTION * antenna.strike)
    antenna.strike = 0.0
    antenna.residuals, antenna.counted = antenna.residuals + residual, antenna.counted + 1
    if residual < antenna.usual / 50:  # What raised the preamble's noise has stopped.
        antenna.usual *= 0.7
    antenna.usual = max(antenna.usual + (residual - antenna.usual) / _MEMORY, _QUIETEST)
    return 1.0 if 1 / _CHANGED < antenna.usual < _CHANGED else float(antenna.usual)


@inlined
def mark_tones(
    antenna: Any, points: Complexes, power: float, noise: Floats, profile: Floats, scale: Floats
) -> bool:
    """Raise `scale` on the tones that a narrow signal, such as Bluetooth, has made far too loud.

    `power` is the mean of |points|^2 over `noise`, and `profile` is what the training made each tone's.
    Returns whether there were any.
    """
    if power < _LOUD_SYMBOL * antenna.power and not antenna.strike:
        return False
    count, is_marked = len(points), False
    for i in range(count):
        heard = due = 0.0
        for near in range(max(i - 1, 0), min(i + 2, count)):
            heard, due = heard + squared(points[near]), due + profile[near]
        if heard > _LOUD_TONES * due:
            scale[i], is_marked = max(scale[i], min(heard / (2 * noise[i]), 1e12)), True
    return is_marked
