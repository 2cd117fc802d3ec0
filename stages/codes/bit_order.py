"""Where a symbol's coded bits go: the stream and segment parsers, then the interleaver or the tone mapper.

Each function gives the bits' places in code order, laid out as (streams, bits a point, tones).
"""

import numpy as np
from numpy.typing import NDArray

Places = NDArray[np.int32]

# By a segment's data tones (Tables 19-17, 21-17 and 21-19): N_COL and N_ROT; and D_TM.
_INTERLEAVERS = {48: (16, 0), 52: (13, 11), 108: (18, 29), 234: (26, 58)}
_TONE_DISTANCES = {52: 4, 108: 6, 234: 9}
_WIDEST_SEGMENT = 234


def interleaved(places: Places, streams: int, bits_per_point: int) -> Places:
    """For the convolutional code (17.3.5.7, 19.3.11.8.3). `places` is (encoders, bits of each)."""
    parsed = _parsed(places, streams, bits_per_point)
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


def in_order(streams: int, bits_per_point: int, tones: int) -> Places:
    """For LDPC in HT, which has only the parsers."""
    places = np.arange(streams * bits_per_point * tones, dtype=np.int32)
    return _by_tone(_parsed(places[None], streams, bits_per_point), bits_per_point)


def tone_mapped(streams: int, bits_per_point: int, tones: int) -> Places:
    """For LDPC in VHT, which puts successive points some tones apart (21.3.10.9.2)."""
    segment = min(tones, _WIDEST_SEGMENT)
    places = in_order(streams, bits_per_point, tones)
    blocks = places.reshape(streams, bits_per_point, tones // segment, _TONE_DISTANCES[segment], -1)
    return blocks.swapaxes(3, 4).reshape(places.shape)


def in_a_row(places: Places, symbols: int) -> Places:
    """The places of so many symbols that follow each other, as further streams."""
    return np.concatenate([places + n * places.size for n in range(symbols)])


def _group(bits_per_point: int) -> int:
    """The standard's s."""
    return max(1, bits_per_point // 2)


def _parsed(places: Places, streams: int, bits_per_point: int) -> Places:
    """(streams, segments, bits), by 19.3.11.8.2 and 21.3.10.7. Only 160 MHz has two segments."""
    encoders, group = len(places), _group(bits_per_point)
    segments = -(-places.size // (streams * bits_per_point * _WIDEST_SEGMENT))
    turns = places.reshape(encoders, -1, segments, streams, group)
    return turns.transpose(3, 2, 1, 0, 4).reshape(streams, segments, -1)


def _by_tone(parsed: Places, bits_per_point: int) -> Places:
    return parsed.reshape(len(parsed), -1, bits_per_point).swapaxes(1, 2)
