"""How far a channel moves under Doppler."""

import math

import numpy as np

from streamrx.stages.estimators.base import Estimate, Setting
from streamrx.stages.simd.kernel import Floats


def link_power(preamble: Estimate, tones: int) -> Floats:
    """The mean of |h|^2 over streams and tones: (antennas, lanes)."""
    antennas, streams, _ = preamble.channel.shape
    power = (preamble.channel.real**2 + preamble.channel.imag**2).sum(1) / streams
    return np.asarray(power.reshape(antennas, -1, tones).mean(-1))


def drift_variance(preamble: Estimate, setting: Setting) -> Floats:
    """E|h(n + 1) - h(n)|^2 of a link, as (antennas, cells). Over m symbols it is m^2 times this.

    That is the first term of Clarke's 2 (1 - J0(2 pi f t)), times the lane's mean link power.
    """
    tones = setting.mode.tones
    share = (2 * math.pi * setting.doppler_hz * setting.mode.plan.symbol_seconds) ** 2 / 2
    return np.asarray(share * link_power(preamble, tones).repeat(tones, axis=1), np.float32)
