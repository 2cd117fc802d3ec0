"""The standard's limits on a transmitter (17.3.9, 19.3.18, 21.3.17 and 27.3.19)."""

import math
from fractions import Fraction

import numpy as np

from streamrx.stages.analyser.subject import Subject
from streamrx.stages.arrays import Doubles
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import LEGACY_FFT, Tones

_EVM_DB = {  # By bits a point and code rate. 1024-QAM has these where no drift of gain is followed.
    (bits, Fraction(rate)): limit
    for bits, limits in {
        1: {"1/2": -5, "3/4": -8},
        2: {"1/2": -10, "3/4": -13},
        4: {"1/2": -16, "3/4": -19},
        6: {"2/3": -22, "3/4": -25, "5/6": -27},
        8: {"3/4": -30, "5/6": -32},
        10: {"3/4": -32, "5/6": -32},
    }.items()
    for rate, limit in limits.items()
}
_ANSWER_EVM_DB = -13
"""A station that answers a trigger is held to this at least, for the others' sake."""
_INNER_TONES = {  # By subchannels and FFT size: the first and the last, on each side of the carrier
    (1, 64): (1, 16),
    (2, 128): (2, 42),
    (4, 256): (2, 84),
    (8, 512): (44, 172),
    (1, 256): (2, 84),
    (2, 512): (3, 168),
    (4, 1024): (3, 344),
    (8, 2048): (166, 696),
}
_RISE_DB, _INNER_FALL_DB, _OUTER_FALL_DB = 4, -4, -6


def evm_limit_db(subject: Subject) -> float | None:
    """DCM has the limit of the modulation with half the bits."""
    format = subject.format
    limit = _EVM_DB.get((max(format.bits_per_point >> subject.has_dcm, 1), format.code.rate))
    return min(limit, _ANSWER_EVM_DB) if limit and subject.is_answer else limit


def tolerance_ppm(subject: Subject) -> float:
    """Of the carrier and of the clock. Where the band is not known, the wider one."""
    if subject.format.bandwidth_mhz == 5:
        return 10
    return 20 if (subject.frequency_hz or 0) > 3e9 else 25


def leakage_limit_db(format: FrameFormat) -> float:
    """Against the whole signal. HE also allows -20 dBm, which a recording cannot show."""
    if format.plan.fft_size > LEGACY_FFT * format.subchannels:
        return -32
    if format.training.shared_tones is not None or format.subchannels > 2:  # VHT's is one tone's power.
        return -10 * math.log10(format.plan.used_tones)
    return -15 if format.subchannels == 1 else -20


def flatness_of(format: FrameFormat, tones: Tones, power: Doubles) -> tuple[Doubles, Doubles]:
    """In dB, by tone: its `power` over the mean of the inner tones, and by how much that is out of bounds."""
    first, last = _INNER_TONES.get((format.subchannels, format.plan.fft_size), (0, 0))
    is_inner = (np.abs(tones) >= first) & (np.abs(tones) <= last)
    power = power + 1e-60
    deviation = 10 * np.log10(power / (power[is_inner] if is_inner.any() else power).mean())
    fall = np.where(is_inner & (format.subchannels < 8), _INNER_FALL_DB, _OUTER_FALL_DB)
    return deviation, np.maximum(deviation - _RISE_DB, fall - deviation)
