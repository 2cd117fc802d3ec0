"""Frames that are named but not decoded, built from our own fields."""

import numpy as np

from streamrx.stages.phy import repeated
from streamrx.stages.phy.he.format import SU
from streamrx.stages.phy.he.sig_a import SigA
from streamrx.stages.phy.ht import HtSig
from streamrx.stages.phy.legacy import LSig, legacy_preamble, sig_field
from streamrx.stages.phy.ofdm import LEGACY_PILOTS, duplicated, subchannel_bins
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
    """With twelve streams in all."""
    sig = VhtSigA(width=(mhz // 20).bit_length() - 1, group_id=int(rng.integers(1, 63)))
    sig = sig.with_positions([(position, 3, 0) for position in range(4)])
    return _posing(rng, mhz, 3 * _SYMBOLS - 3, sig_field(sig.bits(), (1, 1j), 1, mhz))


def unequal(rng, mhz=20, mcs=None):
    sig = HtSig(mcs or int(rng.integers(33, 77)), wide=mhz // 40, length=100)
    return _posing(rng, mhz, 3 * _SYMBOLS - 3, sig_field(sig.bits(), (1j, 1j), 1, mhz))


def _repeating(rng, mhz, short_by, word=None, axes=(1, 1)):
    """Without a `word`, the field after the second L-SIG is random bits."""
    length = 3 * _SYMBOLS - 3 - short_by
    first = sig_field(LSig(6, length).bits(), (1,), 1, mhz, first=0)
    bits = rng.integers(0, 2, 52, np.uint8) if word is None else repeated.block_of(word, 42)
    points = repeated.points_of(repeated.code_of(), bits) * np.array(axes)[:, None]
    spectra = np.concatenate([first.spectra[..., subchannel_bins(mhz // 20)[0]]] * 2)
    spectra[..., repeated.EDGE_TONES] = repeated.EDGE_SIGNS
    spectra = np.concatenate([spectra, repeated.PLAN.filled(points[:, None], LEGACY_PILOTS[2:4])])
    signals = first._replace(spectra=duplicated(spectra, mhz // 20))
    rest = sig_field(
        rng.integers(0, 2, 24 * (_SYMBOLS - 3), np.uint8), (1,) * (_SYMBOLS - 3), 1, mhz, first=4
    )
    return waveform([*legacy_preamble(LSig(6, length), 1, mhz)[:2], signals, rest])


def he(rng, mhz=20):
    """With an MCS that is reserved."""
    sig = SigA(SU, mcs=int(rng.integers(12, 16)), ldpc=1, width=(mhz // 20).bit_length() - 1)
    return _repeating(rng, mhz, 2, sig.word)


def he_extended_range(rng, mhz=20):
    return _repeating(rng, mhz, 1, axes=(1, 1j))


def eht(rng, mhz=20):
    """Colour 37, keeping the air for 80 us more. Its bits are as shared/formats/he.md lists them."""
    return _repeating(
        rng, mhz, 0, (mhz // 20).bit_length() - 1 << 3 | 37 << 7 | 20 << 13 | 0x3F << 20 | 1 << 26
    )
