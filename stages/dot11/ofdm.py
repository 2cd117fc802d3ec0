"""The tone plan, training sequences, pilots and cyclic shifts of a 20 MHz channel.

A spectrum is indexed by tone number, so negative tones wrap round as they do in an FFT.
"""

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.dot11.scrambler import scrambling_sequence

SAMPLE_RATE = 20e6
FFT_SIZE = 64
GUARD = 16

PILOT_TONES = np.array([-21, -7, 7, 21])
LEGACY_TONES = np.setdiff1d(np.arange(-26, 27), [0])
HT_TONES = np.setdiff1d(np.arange(-28, 29), [0])
LEGACY_DATA_TONES = np.setdiff1d(LEGACY_TONES, PILOT_TONES)
HT_DATA_TONES = np.setdiff1d(HT_TONES, PILOT_TONES)


def _spectrum(tones: NDArray[np.intp], signs: str) -> NDArray[np.float64]:
    spectrum = np.zeros(FFT_SIZE)
    spectrum[tones] = [1 if sign == "+" else -1 for sign in signs]
    return spectrum


_LONG_SIGNS = "++--++-+-++++++--++-+-++++" + "+--++-+-+-----++--+-+-++++"
SHORT_TRAINING = (1 + 1j) / np.sqrt(2) * _spectrum(LEGACY_TONES[LEGACY_TONES % 4 == 0], "+-+--+--++++")
"""Eq. 19-8."""
LEGACY_LONG_TRAINING = _spectrum(LEGACY_TONES, _LONG_SIGNS)
"""Eq. 19-11."""
HT_LONG_TRAINING = _spectrum(HT_TONES, "++" + _LONG_SIGNS + "--")
"""Eq. 19-23."""
TRAINING_MAP = np.array([[1, -1, 1, 1], [1, 1, -1, 1], [1, 1, 1, -1], [-1, 1, 1, 1]])
"""P_HTLTF, by stream and HT-LTF (eq. 19-27)."""

LEGACY_SHIFTS = {1: (0,), 2: (0, -4), 3: (0, -2, -4), 4: (0, -1, -2, -3)}
"""Cyclic shifts of the legacy fields in samples, by the number of antennas (Table 19-9)."""
HT_SHIFTS = (0, -8, -4, -12)
"""Cyclic shifts of the HT fields in samples, by stream (Table 19-10)."""

_POLARITY = 1 - 2 * scrambling_sequence(127, 127).astype(np.int64)
_PILOT_PATTERNS = {  # Table 19-19
    1: [[1, 1, 1, -1]],
    2: [[1, 1, -1, -1], [1, -1, -1, 1]],
    3: [[1, 1, -1, -1], [1, -1, 1, -1], [-1, 1, 1, -1]],
    4: [[1, 1, 1, -1], [1, 1, -1, 1], [1, -1, 1, 1], [-1, 1, 1, 1]],
}


def legacy_pilots(first: int, symbols: int) -> NDArray[np.float32]:
    """Pilots (symbols, 1, 4) of legacy-style symbols, counted from L-SIG as 0 (17.3.5.10)."""
    polarity = _POLARITY[np.arange(first, first + symbols) % 127]
    return np.asarray(polarity[:, None, None] * _PILOT_PATTERNS[1], np.float32)


def ht_pilots(streams: int, symbols: int) -> NDArray[np.float32]:
    """Pilots (symbols, streams, 4) of the HT data field (19.3.11.10)."""
    n = np.arange(symbols)
    rotated = np.array(_PILOT_PATTERNS[streams])[:, (n[:, None] + np.arange(4)) % 4].transpose(1, 0, 2)
    return np.ascontiguousarray(_POLARITY[(n + 3) % 127, None, None] * rotated, np.float32)


def shift_phases(shifts: tuple[int, ...]) -> NDArray[np.complex128]:
    """The spectra (len(shifts), 64) of cyclic shifts given in samples."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(shifts, np.arange(FFT_SIZE)) / FFT_SIZE))
