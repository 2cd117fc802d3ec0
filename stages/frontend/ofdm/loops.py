"""Kalman loops that follow a slow quantity: the common phase, its tilt across tones, or the log of the gain.

A loop's state is the value, its rate, and the bias of the pilots that measure it, which comes from the
noise in their training. The value is zero at the training, and time counts symbols. Nobody knows how steady
a sender or a channel is, so a bank holds one loop for each guess, and weighs them by their likelihood.
"""

import math
from functools import cache
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Doubles

# After the state: its covariance, vv to bb. `cost` is minus the log-likelihood.
_FIELDS = "value rate bias vv vr vb rr rb bb wander swerve startle cost"
LOOP = np.dtype([(name, np.float64) for name in _FIELDS.split()])
Loops = NDArray[np.void]
OutLoops = Annotated[Loops, simd.writes(LOOP, 1)]

# Each guess is the variance that the value gains in a second, and that its rate does; the rate's own further
# variance; and the nats of evidence that the guess needs. Rates are in radians a second.
_STILL = [(0, 0, 0, 0)]
_MOVING = [(0, 4.6875e5, 2.5e4, 5), (0, 3.125e8, 1.5625e6, 5), (0, 4.6875e10, 3.75e7, 5)]  # 25, 200, 1000 Hz
_DRIFTING = 6.25e6
"""A carrier that is still moving after the preamble, by about 400 Hz."""
_SETTLING = [(0, 0, _DRIFTING, 1.5)]
_PHASE_NOISE = [(wander, 0, _DRIFTING, nats) for wander, nats in ((2.5, 2), (25, 2.5), (250, 3), (2500, 5))]
_GUESSES = _STILL + _MOVING + _SETTLING + _PHASE_NOISE + 2 * (_STILL + _MOVING)
_TILT = len(_STILL + _MOVING + _SETTLING + _PHASE_NOISE)
_GAIN = _TILT + len(_STILL + _MOVING)

_JUMP = 25.0
"""An error of so many times its variance is a jump, and not noise."""
_RATE_AFTER_JUMP = 6.25e5
"""The variance that a jump adds to the rate."""
_FORGIVEN = 15.0
"""No guess falls further behind the best, in nats, so that it can come back."""


@cache
def guesses_for(symbol_seconds: float) -> Doubles:
    """(loops, 5), with time in symbols of that length: each guess, and then `_RATE_AFTER_JUMP`."""
    in_seconds = np.array([(*guess, _RATE_AFTER_JUMP) for guess in _GUESSES], np.float64)
    return np.asarray(in_seconds * symbol_seconds ** np.array([1, 3, 2, 0, 2]))


@simd.inlined
def banks_of(loops: Any) -> tuple[Any, Any, Any]:
    """Those of the phase, the tilt and the gain."""
    return loops[:_TILT], loops[_TILT:_GAIN], loops[_GAIN:]


@simd.inlined
def start(bank: Any, guesses: Doubles, rate_variance: float, bias_variance: float) -> None:
    for n, loop in enumerate(bank):
        loop.wander, loop.swerve, loop.cost = guesses[n, 0], guesses[n, 1], guesses[n, 3]
        loop.rr, loop.bb = rate_variance + guesses[n, 2], bias_variance
        loop.startle = guesses[n, 4]


@simd.inlined
def predict(loops: Any, elapsed: float) -> None:
    for loop in loops:
        loop.value += loop.rate * elapsed
        loop.vv += elapsed * (2 * loop.vr + elapsed * loop.rr + loop.wander)
        loop.vr += elapsed * loop.rr
        loop.vb += elapsed * loop.rb
        loop.rr += elapsed * loop.swerve


@simd.inlined
def correct(bank: Any, measured: float, weight: float, may_jump: bool) -> None:
    """`weight` is one over the variance of what was `measured`, which is the value plus the bias."""
    least = math.inf
    for loop in bank:
        error, spread = measured - loop.value - loop.bias, loop.vv + 2 * loop.vb + loop.bb
        surprise = error * error * weight / (1 + weight * spread)
        loop.cost += (min(surprise, _JUMP) + math.log(1 + weight * spread)) / 2
        least = min(least, loop.cost)
        if surprise > _JUMP:
            if not may_jump:
                continue
            loop.vv, loop.rr = loop.vv + error * error, loop.rr + loop.startle
            spread += error * error
        share = weight / (1 + weight * spread)
        v, r, b = loop.vv + loop.vb, loop.vr + loop.rb, loop.vb + loop.bb
        loop.value += share * v * error
        loop.rate += share * r * error
        loop.bias += share * b * error
        loop.vv, loop.vr, loop.vb = loop.vv - share * v * v, loop.vr - share * v * r, loop.vb - share * v * b
        loop.rr, loop.rb, loop.bb = loop.rr - share * r * r, loop.rb - share * r * b, loop.bb - share * b * b
    for loop in bank:
        loop.cost = min(loop.cost - least, _FORGIVEN)


@simd.inlined
def mean_of(bank: Any) -> tuple[float, float, float]:
    """The value, the rate and the bias, weighed over the bank."""
    value = rate = bias = total = 0.0
    for loop in bank:
        if loop.cost < _FORGIVEN - 5:
            share = math.exp(-loop.cost)
            value, rate, bias = value + share * loop.value, rate + share * loop.rate, bias + share * loop.bias
            total += share
    return value / total, rate / total, bias / total
