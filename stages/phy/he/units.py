"""Resource units: the groups of tones that HE gives to users (27.3.2.2). Tones are 78.125 kHz apart."""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.phy.ofdm import Tones

SUBCHANNEL_FFT = 256
SIZES = (26, 52, 106, 242, 484, 996, 1992)
"""In tones. The last is the standard's 2 x 996."""
WHOLE = {1: 242, 2: 484, 4: 996, 8: 1992}
"""By subchannels: the unit that fills them."""
SMALLEST_SHARED = 106
"""By the users of MU-MIMO."""

# By subchannels, and all above the carrier: each unit's first tone; and the pilots, by the units' least size.
_FIRST_TONES = {
    1: {26: [17, 43, 70, 96], 52: [17, 70], 106: [17]},
    2: {26: [4, 30, 58, 84, 111, 138, 164, 192, 218], 52: [4, 58, 138, 192], 106: [4, 138], 242: [3]},
    4: {
        26: [18, 44, 72, 98, 125, 152, 178, 206, 232, 260, 286, 314, 340, 367, 394, 420, 448, 474],
        52: [18, 72, 152, 206, 260, 314, 394, 448],
        106: [18, 152, 260, 394],
        242: [17, 259],
        484: [17],
    },
}
_PILOTS_OF_40 = np.array([10, 24, 36, 50, 64, 78, 90, 104, 116, 130, 144, 158, 170, 184, 198, 212, 224, 238])
_FEWER_OF_40 = np.array([10, 36, 78, 104, 144, 170, 212, 238])
_PILOTS = {
    1: {26: [10, 22, 36, 48, 62, 76, 90, 102, 116], 106: [22, 48, 90, 116]},
    2: {26: [*_PILOTS_OF_40], 106: [*_FEWER_OF_40]},
    4: {
        26: [10, *_PILOTS_OF_40 + 14, *_PILOTS_OF_40 + 256],
        106: [*_FEWER_OF_40 + 14, *_FEWER_OF_40 + 256],
        996: [24, 92, 158, 226, 266, 334, 400, 468],
    },
}
_FIRST_OF_WHOLE, _FIRST_OF_CENTRE = {1: 2, 2: 3, 4: 3}, 4
_HALF_OF_160 = 2 * SUBCHANNEL_FFT


class Unit(NamedTuple):
    size: int
    number: int
    """Among those of its size in the channel, from 1 at the lowest."""

    def __str__(self) -> str:
        return f"{self.size}-tone unit {self.number}"


def count_of(size: int, subchannels: int) -> int:
    """How many units of this size a channel has."""
    return len(_all_tones(size, subchannels)) if size in SIZES else 0


def tones_of(unit: Unit, subchannels: int) -> Tones:
    """With its pilots. Raises `ValueError` if the channel has no such unit."""
    if not 1 <= unit.number <= count_of(unit.size, subchannels):
        raise ValueError(f"a channel of {20 * subchannels} MHz has no {unit}")
    return _all_tones(unit.size, subchannels)[unit.number - 1]


def pilots_of(unit: Unit, subchannels: int) -> Tones:
    upper = next(tones for size, tones in reversed(_PILOTS[min(subchannels, 4)].items()) if size <= unit.size)
    pilots = np.r_[upper, np.negative(upper)]
    if subchannels == 8:
        pilots = np.r_[pilots - _HALF_OF_160, pilots + _HALF_OF_160]
    return np.intersect1d(pilots, tones_of(unit, subchannels))


def subchannels_of(unit: Unit, subchannels: int) -> range:
    """Those that its tones touch, counted from the lowest."""
    first, last = (tones_of(unit, subchannels)[[0, -1]] + subchannels * SUBCHANNEL_FFT // 2) // SUBCHANNEL_FFT
    return range(first, last + 1)


def in_subchannel(size: int, number: int, subchannel: int) -> Unit:
    """From its `number` within one subchannel. Each 80 MHz has a further unit of 26 tones at its centre."""
    if size > WHOLE[1]:
        return Unit(size, subchannel // (size // WHOLE[1]) + 1)
    centres = (subchannel + 2) // 4 if size == SIZES[0] else 0
    return Unit(size, subchannel * count_of(size, 1) + centres + number)


def centre_of(half: int) -> Unit:
    """That further unit, in the lower 80 MHz or the upper."""
    return Unit(SIZES[0], 19 + 37 * half)


@cache
def _all_tones(size: int, subchannels: int) -> list[Tones]:
    if size == WHOLE[8] == WHOLE[subchannels]:
        return [np.concatenate(_all_tones(WHOLE[4], subchannels))]
    if subchannels == 8:
        return [tones + centre for centre in (-_HALF_OF_160, _HALF_OF_160) for tones in _all_tones(size, 4)]
    if size == WHOLE[subchannels]:
        return [_astride(_FIRST_OF_WHOLE[subchannels], size)]
    upper = [np.arange(first, first + size) for first in _FIRST_TONES[subchannels].get(size, ())]
    centre = [_astride(_FIRST_OF_CENTRE, size)] if size == SIZES[0] and subchannels != 2 else []
    return [*(-tones[::-1] for tones in reversed(upper)), *centre, *upper]


def _astride(first: int, size: int) -> Tones:
    upper = np.arange(first, first + size // 2)
    return np.concatenate([-upper[::-1], upper])
