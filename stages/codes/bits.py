"""The data field's bits: its scrambler (17.3.5.5), and the convolutional encoder (17.3.5.6)."""

from fractions import Fraction
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

STATE_BITS = 7
"""Of the scrambler, whose polynomial is x^7 + x^4 + 1."""
STATE_MASK = (1 << STATE_BITS) - 1
PERIOD = 127
SERVICE_BITS = 16
TAIL_BITS = 6
GENERATORS = (0o133, 0o171)
"""The top bit taps the newest input (17.3.5.6)."""
MEMORY = 6

_KEPT = {  # Figures 17-9 and 19-11, in the encoder's output order
    Fraction(1, 2): [1, 1],
    Fraction(2, 3): [1, 1, 1, 0],
    Fraction(3, 4): [1, 1, 1, 0, 0, 1],
    Fraction(5, 6): [1, 1, 1, 0, 0, 1, 1, 0, 0, 1],
}


@cache
def _period(seed: int) -> NDArray[np.uint8]:
    bits = np.empty(PERIOD, np.uint8)
    for i in range(PERIOD):
        feedback = (seed >> 6 ^ seed >> 3) & 1
        seed = (seed << 1 | feedback) & 0x7F
        bits[i] = feedback
    return bits


def scrambling_sequence(seed: int, count: int) -> NDArray[np.uint8]:
    """The first `count` bits from the 7-bit state `seed`, whose top bit is x^7."""
    return np.tile(_period(seed), count // PERIOD + 1)[:count]


FILLER = _period(1)
"""For bits that may be anything. Zeros would all be one point, and make a peak."""


def _octet_periods() -> NDArray[np.uint8]:
    runs = sliding_window_view(scrambling_sequence(1, 9 * PERIOD), 8 * PERIOD)[:PERIOD]
    periods = np.packbits(runs, axis=1, bitorder="little")
    by_start = np.zeros((1 << STATE_BITS, PERIOD), np.uint8)
    by_start[periods[:, 0] & STATE_MASK] = periods
    return by_start


OCTET_PERIODS = _octet_periods()
"""(128, 127): the octets of the sequence whose first seven bits are these. Bit 0 of an octet comes first."""


def data_field(psdu: bytes, count: int, scrambler_seed: int, service: int = 0) -> NDArray[np.uint8]:
    """`count` scrambled bits of encoder input: SERVICE, the PSDU and zeros (17.3.5)."""
    octets = np.frombuffer(service.to_bytes(SERVICE_BITS // 8, "little") + psdu, np.uint8)
    bits = scrambling_sequence(scrambler_seed, count)
    bits[: 8 * len(octets)] ^= np.unpackbits(octets, bitorder="little")
    return bits


def psdu_of(field: NDArray[np.uint8], length: int) -> bytes:
    """The inverse of `data_field`. The first seven bits were zeros, and so show the scrambler's state."""
    octets = np.zeros(SERVICE_BITS // 8 + length, np.uint8)  # A field that was cut short goes on as zeros.
    given = np.packbits(field[: 8 * len(octets)], bitorder="little")
    octets[: len(given)] = given
    octets ^= np.tile(OCTET_PERIODS[octets[0] & STATE_MASK], len(octets) // PERIOD + 1)[: len(octets)]
    return octets[SERVICE_BITS // 8 :].tobytes()


def convolve(bits: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The rate-1/2 mother code from state zero: (steps,) to (steps, 2)."""
    history = np.concatenate([np.zeros(MEMORY, np.uint8), bits])
    coded = np.zeros((2, len(bits)), np.uint8)
    for output, generator in zip(coded, GENERATORS, strict=True):
        for tap in range(MEMORY + 1):
            if generator >> tap & 1:
                output ^= history[tap : tap + len(bits)]
    return np.stack(list(coded), axis=1)


def survivors(rate: Fraction, steps: int) -> NDArray[np.intp]:
    """Which of the mother code's bits, two a step, puncturing leaves."""
    return np.flatnonzero(np.resize(_KEPT[rate], 2 * steps))
