"""Where a symbol's coded bits go: the stream and segment parsers, then the interleaver or the tone mapper.

Each function gives the bits' places in code order, laid out as (streams, bits a point, tones). The tones of
160 MHz are two `segments`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Floats

Places = NDArray[np.int32]

# By a segment's data tones, or half of them under DCM (Tables 19-17, 21-17, 21-19, 27-35 and 27-36).
_INTERLEAVERS = {  # N_COL and N_ROT
    12: (4, 2),
    24: (8, 2),
    26: (13, 0),
    48: (16, 11),
    51: (17, 11),
    52: (13, 11),
    102: (17, 29),
    108: (18, 29),
    117: (13, 29),
    234: (26, 58),
}
_TONE_DISTANCES = {
    12: 1,
    24: 1,
    48: 3,
    51: 3,
    52: 4,
    102: 6,
    108: 6,
    117: 9,
    234: 9,
    468: 12,
    490: 14,
    980: 20,
}


def interleaved(places: Places, streams: int, bits_per_point: int, segments: int = 1) -> Places:
    """For the convolutional code (17.3.5.7, 19.3.11.8.3). `places` is (encoders, bits of each)."""
    parsed = _parsed(places, streams, bits_per_point, segments)
    size, group = parsed.shape[2], _group(bits_per_point)
    columns, rotation = _INTERLEAVERS[size // bits_per_point]
    k = np.arange(size)
    i = size // columns * (k % columns) + k // columns
    j = group * (i // group) + (i + size - columns * i // size) % group
    moved = np.empty_like(parsed)
    for stream in range(streams):
        turned = (2 * stream % 3 + 3 * (stream // 3)) * rotation * bits_per_point
        moved[stream][:, (j - turned) % size] = parsed[stream]
    return _by_tone(moved, bits_per_point)


def in_order(streams: int, bits_per_point: int, tones: int, segments: int = 1) -> Places:
    """For LDPC, which has only the parsers."""
    places = np.arange(streams * bits_per_point * tones, dtype=np.int32)
    return _by_tone(_parsed(places[None], streams, bits_per_point, segments), bits_per_point)


def tone_mapped(by_tone: NDArray[Any], blocks: int = 1) -> NDArray[Any]:
    """LDPC in VHT and HE puts successive points some tones apart, within each block (21.3.10.9.2)."""
    distance = _TONE_DISTANCES[by_tone.shape[2] // blocks]
    return by_tone.reshape(*by_tone.shape[:2], blocks, distance, -1).swapaxes(3, 4).reshape(by_tone.shape)


def dual_carrier(places: Places, segments: int = 1) -> tuple[Places, Floats]:
    """DCM sends each segment's points again, on as many further tones (27.3.12.9).

    In terms of bits, a copy has the same ones in another order, or inverted: those have a sign of -1.
    """
    streams, bits, _ = places.shape
    first = places.reshape(streams, bits, segments, 1, -1)
    both = np.concatenate([first, first[:, np.arange(bits) ^ (bits == 4)]], axis=3)
    signs, count = np.ones(both.shape, np.float32), first.shape[4]
    if bits == 1:
        signs[..., 1, :] = (-1) ** np.arange(count, 2 * count)
    elif bits == 2:
        signs[:, 1, :, 1] = -1
    return both.reshape(streams, bits, -1), signs.reshape(streams, bits, -1)


def in_a_row(places: Places, symbols: int) -> Places:
    """The places of so many symbols that follow each other, as further streams."""
    return np.concatenate([places + n * places.size for n in range(symbols)])


def _group(bits_per_point: int) -> int:
    """The standard's s."""
    return max(1, bits_per_point // 2)


def _parsed(places: Places, streams: int, bits_per_point: int, segments: int) -> Places:
    """(streams, segments, bits), by 19.3.11.8.2 and 21.3.10.7."""
    turns = places.reshape(len(places), -1, segments, streams, _group(bits_per_point))
    return turns.transpose(3, 2, 1, 0, 4).reshape(streams, segments, -1)


def _by_tone(parsed: Places, bits_per_point: int) -> Places:
    return parsed.reshape(len(parsed), -1, bits_per_point).swapaxes(1, 2)
