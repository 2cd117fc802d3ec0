"""Whether two antennas heard the same data, without decoding it.

If both heard the points s, as z = h s + n and z' = h' s + n', then z conj(z') has the mean h . conj(h') on
each tone. If they heard different frames it has none. Orthogonal channels tell nothing either way.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.burst import Arriving

SYMBOLS = 8
"""The first data symbols, which are compared."""
DIFFERENT, UNKNOWN, SAME = range(-1, 2)
_CLEAR = 4.5
"""Standard deviations."""


class Content(NamedTuple):
    """A frame's first symbols on one antenna, with each tone at unit power."""

    points: Complexes
    """(symbols, tones)."""
    channel: Complexes
    """(streams, tones)."""
    channel_variance: Floats
    """(tones,)."""


def content_of(frame: Arriving, antenna: int) -> Content | None:
    """None if the frame ended before those symbols."""
    seen = frame.burst.observation
    if not seen or frame.symbols < min(SYMBOLS, len(seen.received)):
        return None
    channel = seen.channel[antenna]
    power = (np.abs(channel) ** 2).sum(axis=0) + seen.noise[antenna]
    scale = 1 / np.sqrt(power)
    variance = seen.channel_variance[antenna, 0] / power
    return Content(seen.received[:SYMBOLS, antenna] * scale, channel * scale, variance)


def likeness(one: Content, others: list[Content], caution: float = _CLEAR) -> NDArray[np.int64]:
    """`SAME`, `DIFFERENT` or `UNKNOWN` for each of `others`, which have the same header as `one`.

    To be different, the match must fall `caution` standard deviations short.
    """
    points, channel, variance = map(np.array, zip(*others, strict=True))
    coupling = (one.channel.conj() * channel).sum(axis=1)
    products = one.points * points.conj() * coupling[:, None]
    match = products.real.sum(axis=(1, 2), dtype=float)

    # The estimates' own noise inflates the coupling, and matches nothing.
    power, cells = np.abs(coupling) ** 2, np.count_nonzero(products, axis=1)
    true_gain = (np.abs(one.channel) ** 2).sum(axis=0) - len(one.channel) * one.channel_variance
    inflation = variance * true_gain + one.channel_variance * (np.abs(channel) ** 2).sum(axis=1)
    due = (cells * (power - inflation)).sum(axis=1)
    scatter = np.maximum((cells * power).sum(axis=1), (np.abs(products).astype(float) ** 2).sum(axis=(1, 2)))
    margin = _CLEAR * np.sqrt(scatter / 2)
    is_same = (match > margin) & (match > np.minimum(0.6 * due, due - margin))
    misjudged = (cells**2 * power * np.maximum(inflation, 0)).sum(axis=1)
    is_different = (due - match > caution * np.sqrt(scatter / 2 + misjudged)) & (match < 0.4 * due)
    return np.select([is_same, is_different], [SAME, DIFFERENT], UNKNOWN)
