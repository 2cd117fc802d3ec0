"""Fits to noisy measurements of a phase. A measurement's weight is one over its variance."""

import math

import numpy as np

from streamrx.stages.frontend.arrays import Doubles
from streamrx.stages.simd.kernel import inlined

_WANDERS = np.array([0, 1e-6, 1e-5, 5e-5, 2e-4, 1e-3, 5e-3, 3e-2])
"""The phase noise that is considered, in square radians a symbol."""
_EVIDENCE = 2.0
"""In nats: what phase noise must explain to be believed."""


@inlined
def fit_line(times: Doubles, values: Doubles, weights: Doubles, slope_variance: float) -> tuple[float, float]:
    """The value at time zero and the slope, whose prior has zero mean. `weights` sets the count."""
    total, mean_time, mean_value = 1e-30, 0.0, 0.0
    for n in range(len(weights)):
        total += weights[n]
        mean_time += weights[n] * times[n]
        mean_value += weights[n] * values[n]
    mean_time, mean_value = mean_time / total, mean_value / total
    spread, moment = 1 / slope_variance, 0.0
    for n in range(len(weights)):
        spread += weights[n] * (times[n] - mean_time) ** 2
        moment += weights[n] * (times[n] - mean_time) * (values[n] - mean_value)
    return mean_value - moment / spread * mean_time, moment / spread


@inlined
def smooth_walk(values: Doubles, weights: Doubles) -> float:
    """Replace values by the Kalman smoother's estimate of a random walk of the likeliest step size.

    Returns about how many degrees of freedom the estimate used.
    """
    count = len(weights)
    means, variances = np.empty(count), np.empty(count)
    least, best, used = math.inf, 0.0, 0.0
    for trial in range(len(_WANDERS) + 1):
        wander = _WANDERS[trial] if trial < len(_WANDERS) else best
        mean, variance, used = 0.0, 1.0, 0.0
        cost, volume = _EVIDENCE if wander else 0.0, 1.0
        for n in range(count):
            variance += wander
            surprise = 1 + variance * weights[n]
            share = weights[n] / surprise
            cost += (values[n] - mean) ** 2 * share / 2
            mean += (values[n] - mean) * variance * share
            used += variance * share
            variance /= surprise
            means[n], variances[n] = mean, variance
            volume *= surprise
            if volume > 1e100 or n == count - 1:
                cost, volume = cost + math.log(volume) / 2, 1.0
        if cost < least:
            least, best = cost, wander
    values[count - 1] = means[count - 1]
    for n in range(count - 2, -1, -1):
        values[n] = means[n] + (values[n + 1] - means[n]) * variances[n] / (variances[n] + best)
    return used
