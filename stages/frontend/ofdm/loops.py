"""Kalman loops that follow one quantity: the common phase, its tilt across tones, or the log of the gain.

A loop's state is the value, its rate, and the bias of the pilots that measure it, which comes from the
noise in their training. The value is zero at the training, and time counts symbols. Nobody knows how steady
a sender or a channel is, so a bank holds one loop for each guess, and weighs them by their likelihood.
Every loop also allows for a jump, so that none stays far from what the pilots clearly show.
"""

import math
from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Doubles

# `own` is the latest symbol's jitter, and `vv` to `bb` are the state's covariance. `unrest` is the
# variance that a jump leaves to the next symbol, and `cost` is minus the log-likelihood.
_FIELDS = "value rate bias own vv vr vb rr rb bb own_variance unrest wander swerve jitter startle cost"
LOOP = np.dtype([(name, np.float64) for name in _FIELDS.split()])
Loops = NDArray[np.void]
OutLoops = Annotated[Loops, simd.writes(LOOP, 1)]


class _Guess(NamedTuple):
    """Of how the value moves. The first four are variances, and rates are in radians a second."""

    wander: float = 0
    """What the value gains in a second."""
    swerve: float = 0
    """What its rate gains."""
    rate: float = 0
    """The rate's own, beyond what the preamble leaves."""
    jitter: float = 0
    """Of a part that is new in every symbol, as a locked oscillator's phase noise is."""
    nats: float = 0
    """The evidence that the guess needs."""
    wariness: float = 0
    """And more, times the variance of the bias: so loose a loop runs away with faint pilots."""


_DRIFTING = 6.25e6
"""A carrier that is still moving after the preamble, by about 400 Hz."""
_SLOW = [
    _Guess(),
    _Guess(swerve=4.6875e5, rate=2.5e4, nats=5),  # Doppler shifts of 25,
    _Guess(swerve=3.125e8, rate=1.5625e6, nats=5),  # 200
    _Guess(swerve=4.6875e10, rate=3.75e7, nats=5),  # and 1000 Hz
]
_OF_OSCILLATORS = [
    _Guess(rate=_DRIFTING, nats=1.5),
    _Guess(swerve=1e12, rate=3e8, nats=5, wariness=60),  # Carriers that settle by some kHz,
    _Guess(swerve=3e13, rate=5e9, nats=6, wariness=250),  # and by tens
    *(
        _Guess(wander, rate=_DRIFTING, nats=nats)
        for wander, nats in ((2.5, 2), (25, 2.5), (250, 3), (2500, 5))
    ),
    *(_Guess(wander, rate=_DRIFTING, jitter=jitter, nats=4) for wander, jitter in ((2.5, 3e-4), (25, 4e-3))),
]
_OF_AMPLIFIERS = [_Guess(100, nats=5, wariness=60)]
_GUESSES = _SLOW + _OF_OSCILLATORS + 2 * _SLOW + _OF_AMPLIFIERS
_TILT = len(_SLOW + _OF_OSCILLATORS)
_GAIN = _TILT + len(_SLOW)

JUMP = 25.0
"""An error of so many times its variance is as likely to be a jump as to be noise, unless the caller knows
better."""
_NEVER = 0.4
"""One of this share of that is taken for noise outright."""
_SHARPNESS = 10.0
_RATE_AFTER_JUMP = 6.25e5
"""The variance that a jump adds to the rate."""
_ECHO, _CALMING = 0.25, 0.35
"""The share of a jump's square by which the next symbol may move again, and what each further one keeps."""
_FORGIVEN = 15.0
"""A guess that falls so many nats behind the best starts again from there, so that it can come back."""


@cache
def guesses_for(symbol_seconds: float) -> Doubles:
    """(loops, 7), with time in symbols of that length: each guess, and then `_RATE_AFTER_JUMP`."""
    in_seconds = np.array([(*guess, _RATE_AFTER_JUMP) for guess in _GUESSES], np.float64)
    return np.asarray(in_seconds * symbol_seconds ** np.array([1, 3, 2, 0, 0, 0, 2]))


@simd.inlined
def banks_of(loops: Any) -> tuple[Any, Any, Any]:
    """Those of the phase, the tilt and the gain."""
    return loops[:_TILT], loops[_TILT:_GAIN], loops[_GAIN:]


@simd.inlined
def start(bank: Any, guesses: Doubles, rate_variance: float, bias_variance: float) -> None:
    for n, loop in enumerate(bank):
        loop.wander, loop.swerve, loop.jitter = guesses[n, 0], guesses[n, 1], guesses[n, 3]
        loop.rr, loop.bb = rate_variance + guesses[n, 2], bias_variance
        loop.cost, loop.startle = guesses[n, 4] + guesses[n, 5] * bias_variance, guesses[n, 6]


@simd.inlined
def predict(loops: Any, elapsed: float) -> None:
    for loop in loops if elapsed else loops[:0]:
        loop.value += loop.rate * elapsed
        loop.vv += elapsed * (2 * loop.vr + elapsed * loop.rr + loop.wander) + loop.unrest
        loop.vr += elapsed * loop.rr
        loop.vb += elapsed * loop.rb
        loop.rr += elapsed * loop.swerve
        loop.own, loop.own_variance, loop.unrest = 0.0, loop.jitter, loop.unrest * _CALMING


@simd.inlined
def correct(bank: Any, measured: float, weight: float, jump: float) -> None:
    """`weight` is one over the variance of what was `measured`, which is the value plus the bias.

    `jump` takes the place of `JUMP`. If it is infinite, an error beyond `JUMP` is passed over.
    """
    for loop in bank:
        error, spread = measured - loop.value - loop.bias, loop.vv + 2 * loop.vb + loop.bb + loop.jitter
        surprise = error * error * weight / (1 + weight * spread)
        loop.cost += (min(surprise, JUMP) + math.log(1 + weight * spread)) / 2
        if jump == math.inf and surprise > JUMP:
            continue
        if surprise > _NEVER * jump:
            chance = 1 / (1 + math.exp(_SHARPNESS * (1 - surprise / jump)))
            leap = chance * error * error
            loop.vv, loop.rr, spread = loop.vv + leap, loop.rr + chance * loop.startle, spread + leap
            loop.unrest += _ECHO * leap
        share = weight / (1 + weight * spread)
        v, r, b = loop.vv + loop.vb, loop.vr + loop.rb, loop.vb + loop.bb
        loop.value += share * v * error
        loop.rate += share * r * error
        loop.bias += share * b * error
        loop.own, loop.own_variance = (
            share * loop.jitter * error,
            loop.jitter * (1 - share * (loop.jitter + 2 * v)),
        )
        loop.vv, loop.vr, loop.vb = loop.vv - share * v * v, loop.vr - share * v * r, loop.vb - share * v * b
        loop.rr, loop.rb, loop.bb = loop.rr - share * r * r, loop.rb - share * r * b, loop.bb - share * b * b
    _rank(bank)


@simd.inlined
def _rank(bank: Any) -> None:
    leader = 0
    for n in range(len(bank)):
        leader = n if bank[n].cost < bank[leader].cost else leader
    best, least = bank[leader], bank[leader].cost
    for loop in bank:
        loop.cost -= least
        if loop.cost > _FORGIVEN:
            loop.cost, loop.value, loop.rate, loop.bias = _FORGIVEN, best.value, best.rate, best.bias
            loop.vv, loop.vr, loop.vb = best.vv, best.vr, best.vb
            loop.rr, loop.rb, loop.bb = best.rr, best.rb, best.bb


class Mean(NamedTuple):
    """Over a bank."""

    value: float
    """With the latest symbol's own part."""
    rate: float
    bias: float
    variance: float
    """Of the value's error."""


@simd.inlined
def mean_of(bank: Any) -> Mean:
    value = rate = bias = square = total = 0.0
    for loop in bank:
        if loop.cost < _FORGIVEN - 5:
            share, whole = math.exp(-loop.cost), loop.value + loop.own
            value, rate, bias = value + share * whole, rate + share * loop.rate, bias + share * loop.bias
            square, total = square + share * (whole * whole + loop.vv + loop.own_variance), total + share
    return Mean(value / total, rate / total, bias / total, max(square / total - (value / total) ** 2, 0.0))
