"""How much of a frame was heard, so that no attempt works on the rest of its announced length.

The front end erases what it knows to be missing, but it has only the pilots to go by: at a low SNR, much of a
silence passes for symbols. The power of all the data tones tells the two apart.
"""

import math

from streamrx.stages import simd
from streamrx.stages.burst import ERASED, Lane

_CONVINCING = 24.0
"""Nats for a signal, against noise alone."""
_FEWEST_SYMBOLS = 3
"""That can be convincing. In a lone one, the front end may have taken noise for a step in the gain."""
_STRONGEST = 4.0
"""The most SNR that is expected of a tone, so that a signal which has only faded still counts."""
_GRACE = 8
"""Symbols that are kept after the last sign of a signal, unless they are erased."""


def as_heard(lane: Lane) -> Lane:
    """With an observation that ends where its signal did. All later symbols count as erasures."""
    count, at_once = len(lane.observation.received), lane.user.format.symbols_at_once
    if count < lane.user.symbols or not count or (heard := heard_symbols(lane, count)) > count - at_once:
        return lane
    return lane._replace(observation=lane.observation.part(slice(heard + -heard % at_once)))


def heard_symbols(lane: Lane, read: int) -> int:
    """How many of the first `read` symbols reach as far as the signal: at least one, if any are read."""
    seen = lane.observation
    if not lane.user.format.code.may_stop_early:
        return read
    scale = seen.noise[:0, None] if seen.noise_scale is None else seen.noise_scale
    parts = seen.received[:read], seen.channel, seen.channel_variance, seen.noise, scale
    return _heard_symbols(*parts, read == lane.user.symbols)


@simd.kernel
def _heard_symbols(
    received: simd.Complexes3,
    channel: simd.Complexes3,
    variance: simd.Floats3,
    noise: simd.Floats2,
    noise_scale: simd.Floats3,
    is_whole: bool,
) -> int:
    """Page's cumulative sum test, from the end backwards. `noise_scale` is empty for ones.

    A tone is Gaussian, with the variance of the noise, or of the noise and the signal that the training had.
    """
    count, antennas, tones = received.shape
    most = _CONVINCING / _FEWEST_SYMBOLS
    # One symbol is enough if it is the frame's last, since the end is no place that chance has picked.
    total, end = (_CONVINCING - most) * is_whole, count
    for symbol in range(count - 1, -1, -1):
        evidence, is_erased = 0.0, True
        for antenna in range(antennas):
            for tone in range(tones):
                scale = noise_scale[symbol, antenna, tone] if len(noise_scale) else 1.0
                if scale >= ERASED:
                    continue
                signal, level, is_erased = 0.0, noise[antenna, tone] * scale, False
                for stream in range(channel.shape[1]):
                    signal += simd.squared(channel[antenna, stream, tone]) - variance[antenna, stream, tone]
                snr = min(max(signal / level, 0.0), _STRONGEST)
                power = simd.squared(received[symbol, antenna, tone]) / level
                evidence += power * snr / (1 + snr) - math.log(1 + snr)
        total += min(evidence, most)
        if total >= _CONVINCING:
            break
        if is_erased or total <= 0:
            total, end = 0.0, symbol
    else:
        end = 0
    end = min(end + _GRACE, count)
    while end > 1 and len(noise_scale) and noise_scale[end - 1].min() >= ERASED:
        end -= 1
    return int(end)
