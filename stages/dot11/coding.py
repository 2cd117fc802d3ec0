"""From a PSDU to the bits of each constellation point, and back."""

from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.dot11.modes import SERVICE_BITS, TAIL_BITS, Mode, trellis_length
from streamrx.stages.dot11.scrambler import descramble, scrambling_sequence

GENERATORS = (0o133, 0o171)
"""The top bit taps the newest input (17.3.5.6)."""
MEMORY = 6

_KEPT = {  # Figures 17-9 and 19-11, in the encoder's output order
    Fraction(1, 2): [1, 1],
    Fraction(2, 3): [1, 1, 1, 0],
    Fraction(3, 4): [1, 1, 1, 0, 0, 1],
    Fraction(5, 6): [1, 1, 1, 0, 0, 1, 1, 0, 0, 1],
}


def data_field(psdu: bytes, mode: Mode, scrambler_seed: int) -> NDArray[np.uint8]:
    """The encoder's input: SERVICE, PSDU, tail and pad, scrambled but for the tail (17.3.5)."""
    bits = scrambling_sequence(scrambler_seed, mode.symbol_count(len(psdu)) * mode.data_bits)
    end = trellis_length(len(psdu))
    bits[SERVICE_BITS : end - TAIL_BITS] ^= np.unpackbits(np.frombuffer(psdu, np.uint8), bitorder="little")
    bits[end - TAIL_BITS : end] = 0
    return bits


def psdu_of(field: NDArray[np.uint8], length: int) -> bytes:
    """The inverse of `data_field`."""
    octets = np.packbits(field[: SERVICE_BITS + 8 * length], bitorder="little").tobytes()
    return descramble(octets)[SERVICE_BITS // 8 :]


def convolve(bits: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The rate-1/2 mother code from state zero: (steps,) to (steps, 2)."""
    history = np.concatenate([np.zeros(MEMORY, np.uint8), bits])
    coded = np.zeros((2, len(bits)), np.uint8)
    for output, generator in zip(coded, GENERATORS, strict=True):
        for tap in range(MEMORY + 1):
            if generator >> tap & 1:
                output ^= history[tap : tap + len(bits)]
    return np.stack(list(coded), axis=1)


@cache
def bit_sources(mode: Mode) -> NDArray[np.int32]:
    """Which of a symbol's 2 N_DBPS mother-code bits each (stream, bit of the point, tone) carries.

    Puncturing, the stream parser (19.3.11.8.2) and the interleaver (17.3.5.7, 19.3.11.8.3) in one table.
    """
    survivors = np.flatnonzero(np.resize(_KEPT[mode.code_rate], 2 * mode.data_bits))
    group = max(1, mode.bits_per_point // 2)
    parsed = survivors.reshape(-1, mode.streams, group).transpose(1, 0, 2).reshape(mode.streams, -1)

    size = parsed.shape[1]
    columns = 13 if mode.ht else 16
    k = np.arange(size)
    i = size // columns * (k % columns) + k // columns
    j = group * (i // group) + (i + size - columns * i // size) % group
    interleaved = np.empty_like(parsed)
    for stream in range(mode.streams):
        rotation = (2 * stream % 3 + 3 * (stream // 3)) * 11 * mode.bits_per_point
        interleaved[stream, (j - rotation) % size] = parsed[stream]
    by_tone = interleaved.reshape(mode.streams, mode.tones, mode.bits_per_point)
    return np.ascontiguousarray(by_tone.transpose(0, 2, 1), np.int32)


def encode(field: NDArray[np.uint8], mode: Mode) -> NDArray[np.uint8]:
    """Whole symbols of encoder input to coded bits (symbols, streams, bits a point, tones)."""
    return convolve(field).reshape(-1, 2 * mode.data_bits).take(bit_sources(mode), axis=1)
