"""Frames that are named but not decoded, built from our own fields."""

import numpy as np

from streamrx.stages.phy.ht import HtSig
from streamrx.stages.phy.legacy import LSig, legacy_preamble, sig_field
from streamrx.stages.phy.transmitter import waveform
from streamrx.stages.phy.vht import VhtSigA

_SYMBOLS = 12
"""After L-SIG."""


def _posing(rng, mhz, length, *fields):
    """Samples (1, n): a 6 Mbit/s preamble, these fields, and symbols of random bits."""
    count = _SYMBOLS - sum(len(field.spectra) for field in fields)
    rest = sig_field(rng.integers(0, 2, 24 * count, np.uint8), (1,) * count, 1, mhz, first=3)
    return waveform([*legacy_preamble(LSig(6, length), 1, mhz), *fields, rest])


def multi_user(rng, mhz=20):
    sig = VhtSigA(width=(mhz // 20).bit_length() - 1, group_id=int(rng.integers(1, 63)), partial_aid=1)
    return _posing(rng, mhz, 3 * _SYMBOLS - 3, sig_field(sig.bits(), (1, 1j), 1, mhz))


def unequal(rng, mhz=20, mcs=None):
    sig = HtSig(mcs or int(rng.integers(33, 77)), wide=mhz // 40, length=100)
    return _posing(rng, mhz, 3 * _SYMBOLS - 3, sig_field(sig.bits(), (1j, 1j), 1, mhz))


def _repeating(rng, mhz, short_by, axes=(1, 1)):
    length = 3 * _SYMBOLS - 3 - short_by
    again = sig_field(LSig(6, length).bits(), (1,), 1, mhz)
    return _posing(
        rng, mhz, length, again, sig_field(rng.integers(0, 2, 48, np.uint8), axes, 1, mhz, first=2)
    )


def he(rng, mhz=20):
    """For one user, or for several, which L-SIG's length tells apart."""
    return _repeating(rng, mhz, int(rng.integers(1, 3)))


def he_extended_range(rng, mhz=20):
    return _repeating(rng, mhz, 1, (1, 1j))


def eht(rng, mhz=20):
    return _repeating(rng, mhz, 0)
