"""The x^7 + x^4 + 1 scrambler (17.3.5.5)."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

_PERIOD = 127


@cache
def _period(seed: int) -> NDArray[np.uint8]:
    bits = np.empty(_PERIOD, np.uint8)
    for i in range(_PERIOD):
        feedback = (seed >> 6 ^ seed >> 3) & 1
        seed = (seed << 1 | feedback) & 0x7F
        bits[i] = feedback
    return bits


def scrambling_sequence(seed: int, count: int) -> NDArray[np.uint8]:
    """The first `count` bits from the 7-bit state `seed`, whose top bit is x^7."""
    return np.tile(_period(seed), count // _PERIOD + 1)[:count]


def descramble(bits: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Undo the scrambling of a data field, whose first seven bits were zeros and so are the state."""
    state = int(np.packbits(bits[:7])[0]) >> 1
    plain = np.zeros_like(bits)
    plain[7:] = bits[7:] ^ scrambling_sequence(state, len(bits) - 7)
    return plain
