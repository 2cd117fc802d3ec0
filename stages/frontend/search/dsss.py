"""Telling an 802.11b burst by its preamble, where every microsecond holds one Barker word (16.3.6.4)."""

import numpy as np

from streamrx.stages.arrays import Complexes

_BARKER = np.array([1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1])
_WORD = 20
_PULSE = np.repeat(_BARKER, _WORD).reshape(_WORD, len(_BARKER)).mean(axis=1)
_WORDS = 32
SAMPLES = (_WORDS + 1) * _WORD - 1


def is_dsss(samples: Complexes) -> bool:
    """Whether despreading samples (antennas, `SAMPLES`) gives a peak at one place in every word."""
    for row in samples.astype(np.complex128):
        row -= row.mean()
        if np.vdot(row, row).real * len(row) > 2 * np.abs(row).sum() ** 2:  # Too spiky for any radio signal.
            continue
        despread = np.correlate(row, _PULSE)
        folded = (despread.real**2 + despread.imag**2).reshape(_WORDS, _WORD)
        typical = np.sort(folded, axis=0)[_WORDS // 2]
        if typical.max() > 4 * typical.mean():
            return True
    return False
