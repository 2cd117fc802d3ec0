"""HE's short and long training (27.3.11.9 and 27.3.11.10), as spectra of the whole channel."""

from functools import cache

import numpy as np

from streamrx.stages.arrays import Doubles
from streamrx.stages.phy.he.units import SUBCHANNEL_FFT, WHOLE, Unit, tones_of

LTF_SIZES = (1, 2, 4)
"""The standard's 1x, 2x and 4x. They fill every fourth tone, every second, and all."""

_LONG = {  # By size and subchannels: a bit for each tone that is filled, from the lowest, and set for -1
    (1, 1): "9431d9b607ddb5f",
    (1, 2): "09ab46013568c2b9a04d05cef65f460",
    (1, 4): "c1cd7e6be6a0caf7e32819426a0caf5ccca0650657cd42d8ca06509a832bd70",
    (2, 1): "e5eb20acbd1bee3249a14df4cbd1be8",
    (2, 2): "7cd7e14f9a83d416b06503d7f3507afcd7e940657d280caf9afd29f3505a8",
    (2, 4): (
        "221d91e116e7692ef647a21c625ee93ba4625a21d91e3dd1897ba49b85de1c32e11789b6885b9d10e1d91ee96e"
        "7688a5de918e11789bdd25b9da21e26e110"
    ),
    (4, 1): "d446f9e50b21b84f65ebf3ec457c74548da88df3f5e9bc809ecbd61827750",
    (4, 2): (
        "7b2a5cfecbe8c613568c7b2fa3009a0b9feca973fb2fa31fb2a5ce134173a13568c04d05ce7b2a5ce134173bd9"
        "52e77b2a5cfecbe8c5eca97384d05cf"
    ),
    (4, 4): (
        "2bb9061591bc7e044eb28313a4b0c13ba9511be7a9b90e10113aca0c4e92d511be7a9b90e17eec535f3b16d030"
        "4eea5446f9ea6e4386044eb28313a4baf19fa6535c880b68dcfbe7d88af8f626bf9d8b68b28ddfd25c8c179f62"
        "2be3d89a8b28ddfd25c8c10609dd41c27657e762daaca377f4972305e7d88af8f626a"
    ),
}
_NEGATED_IN_160 = {1: [(0, 500)], 2: [(-258, -17), (260, 500)], 4: [(0, 500)]}
"""Each half has the sequence of 80 MHz. The upper has these tones of it negated."""

_M = np.array([-1, -1, -1, 1, 1, 1, -1, 1, 1, 1, -1, 1, 1, -1, 1])
# By subchannels: the signs of the copies of M, and the values of the single tones between them.
_SHORT = {
    1: ("+", ""),
    2: ("+-", "0"),
    4: ("+---", "+0+"),
    8: ("+----+--", "+0+0-0+"),
}
_SHORT_WHEN_TRIGGERED = {
    1: ("+-", "0"),
    2: ("+-++", "-0-"),
    4: ("++-+-+--", "---0+++"),
    8: ("++-+-+----+--+--", "---0+++0+++0+++"),
}
_VALUES = {"+": 1, "-": -1, "0": 0}


@cache
def long_training(size: int, subchannels: int) -> Doubles:
    """(FFT size,): +1, -1, or 0 on a tone that it leaves out."""
    spectrum, whole = np.zeros(subchannels * SUBCHANNEL_FFT), min(subchannels, 4)
    tones = tones_of(Unit(WHOLE[whole], 1), whole)
    tones = tones[tones % (LTF_SIZES[-1] // size) == 0]
    digits = _LONG[size, whole]
    signs = 1.0 - 2 * np.unpackbits(np.frombuffer(bytes.fromhex(digits + "0" * (len(digits) % 2)), np.uint8))
    centre = len(spectrum) // 4 * (subchannels == 8)
    spectrum[tones - centre] = spectrum[tones + centre] = signs[: len(tones)]
    for first, last in _NEGATED_IN_160[size] if centre else ():
        spectrum[centre + first : centre + last + 1] *= -1
    return spectrum


@cache
def short_training(subchannels: int, is_triggered: bool) -> Doubles:
    """The same, on every sixteenth tone or every eighth. All of it is then turned by 45 degrees."""
    signs, between = (_SHORT_WHEN_TRIGGERED if is_triggered else _SHORT)[subchannels]
    runs = [np.r_[_VALUES[one], _VALUES[sign] * _M] for one, sign in zip("0" + between, signs, strict=True)]
    spectrum = np.zeros(subchannels * SUBCHANNEL_FFT)
    spectrum[:: 8 if is_triggered else 16] = np.fft.ifftshift(np.concatenate(runs))
    spectrum[0] = 0
    return spectrum
