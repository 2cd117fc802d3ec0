"""How LDPC codewords are fitted to a whole number of OFDM symbols (19.3.11.7.5)."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from streamrx.stages.simd.kernel import Indices

LONGEST_CODEWORD = 1944


class RateMatching(NamedTuple):
    """One frame's codewords. The counts of bits are totals over the frame."""

    rate: Fraction
    symbols: int
    """N_SYM, with the added symbol."""
    adds_symbol: bool
    codewords: int
    """N_CW."""
    size: int
    """L_LDPC: a codeword's bits."""
    shortened: int
    punctured: int
    repeated: int

    @property
    def information_size(self) -> int:
        return int(self.size * self.rate)

    def shares(self) -> tuple[Indices, Indices, Indices]:
        """How many information, parity and repeated bits each codeword sends, in that order."""
        return (
            self.information_size - self._shared_out(self.shortened),
            self.size - self.information_size - self._shared_out(self.punctured),
            self._shared_out(self.repeated),
        )

    def _shared_out(self, total: int) -> Indices:
        each, remainder = divmod(total, self.codewords)
        return (each + (np.arange(self.codewords) < remainder)).astype(np.int32)


def match_rate(payload: int, rate: Fraction, width: int) -> RateMatching:
    """For N_pld = `payload` bits, in symbols of N_CBPS = `width` bits. An STBC pair counts as one symbol."""
    symbols = -(-payload // int(width * rate))
    available = symbols * width
    codewords, size = _codewords(payload, available, rate)
    parity = int(codewords * size * (1 - rate))
    shortened = codewords * size - parity - payload
    punctured = max(0, payload + parity - available)
    adds_symbol = 10 * punctured > 3 * parity or (
        10 * punctured > parity and 10 * shortened * (1 - rate) < 12 * punctured * rate
    )
    symbols += adds_symbol
    spare = symbols * width - payload - parity
    return RateMatching(rate, symbols, adds_symbol, codewords, size, shortened, max(0, -spare), max(0, spare))


def _codewords(payload: int, available: int, rate: Fraction) -> tuple[int, int]:
    """N_CW and L_LDPC (Table 19-16)."""
    room = (available - payload) / (1 - rate)
    if available <= 648:
        return 1, 1296 if room >= 912 else 648
    if available <= 1296:
        return 1, 1944 if room >= 1464 else 1296
    if available <= 1944:
        return 1, 1944
    if available <= 2592:
        return 2, 1944 if room >= 2916 else 1296
    return -(-payload // int(1944 * rate)), 1944
