"""What a tracker keeps from symbol to symbol, and what it knows of the symbol at hand.

On tone k, a symbol is its data times the training's channel times

    step * exp(gain + j (phase + tilt (k - centre) / arm + slip k 2 pi / N)).

Loops follow phase, tilt and gain. `slip` and each antenna's `step` change only in an incident.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.frontend.arrays import Counts, Doubles, Phasors
from streamrx.stages.frontend.payload import pilots
from streamrx.stages.frontend.phasors import phasor
from streamrx.stages.simd.kernel import inlined, writes

ANTENNA = np.dtype(
    [
        ("scale", "f8"),  # What gives its nominal noise unit variance.
        ("usual", "f8"),  # The noise level of late, strikes aside.
        ("strike", "f8"),  # The level of the strike that is going on, or zero.
        ("residuals", "f8"),  # Summed over the `counted` symbols that were not struck.
        ("counted", "i8"),
        ("power", "f8"),  # Of late, on the data tones, over their noise.
        ("step", "c16"),
        ("step_variance", "f8"),
        ("pending_step", "c16"),
        ("surprise", "f8"),  # How far the pilots' factor has lately been from one, squared.
        ("speed", "i8"),
        ("variances", "f8", (pilots.SPEEDS,)),
        ("misfits", "f8", (pilots.SPEEDS,)),
        ("doubt", "f8"),  # What the error in the expected pilots multiplies the noise by.
        ("empty_weight", "f8"),  # One if the empty bins hold just white noise, else zero.
        ("factor", "c16"),  # From here on, of the symbol at hand: what is undone beyond the loops.
        ("level", "f8"),  # For the demappers.
        ("trust", "f8"),  # For the loops: one over the level, or zero.
    ]
)
TRACK = np.dtype(
    [
        ("time", "f8"),
        ("centre", "f8"),  # The tone about which phase and tilt are independent.
        ("arm", "f8"),  # Tilt is kept as the angle that it makes over so many tones.
        ("slip", "i8"),
        ("pending_slip", "i8"),
        ("shortfall", "f8"),  # The evidence, in about half nats, that the pilots have gone.
        ("swings", "f8", (3, pilots.MOST_PATTERNS)),  # The recent errors of phase, tilt and gain, by pattern.
        ("cfo", "f8"),  # Radians a symbol.
        ("delay", "f8"),  # Samples by which the symbol came early,
        ("delay_rate", "f8"),  # and their growth in a symbol.
    ]
)
OutAntennas = Annotated[NDArray[np.void], writes(ANTENNA, 1)]
OutTrack = Annotated[NDArray[np.void], writes(TRACK, 1)]
OutChannels = Annotated[Phasors, writes(np.complex128, 4)]
"""The pilots' channel: (antennas, speeds, streams, pilots)."""

_MOST_GAIN = 5.0


class Hearing(NamedTuple):
    """One symbol's pilots."""

    tones: Counts
    weights: Doubles
    """(antennas, pilots): one over their nominal noise."""
    turns: Phasors
    """(pilots,): the factors that undo what the loops predict."""
    heard: Phasors
    """(antennas, pilots), with those factors."""
    expected: Phasors
    """(antennas, pilots)."""


class Motion(NamedTuple):
    """What the loops follow, or their errors in it."""

    phase: float
    tilt: float
    gain: float


@inlined
def undo(track: Any, motion: Motion, slipped: float, tones: Counts, turns: Phasors) -> None:
    """Write the factor that undoes `motion`, and a further slope in radians a tone, on ascending `tones`."""
    slope = motion.tilt / track.arm + slipped
    size = math.exp(-min(max(motion.gain, -_MOST_GAIN), _MOST_GAIN))
    turn = phasor(motion.tilt / track.arm * track.centre - motion.phase - slope * tones[0]) * size
    step = phasor(-slope)
    turns[0] = turn
    for i in range(1, len(tones)):
        for _ in range(tones[i - 1], tones[i]):
            turn *= step
        turns[i] = turn
