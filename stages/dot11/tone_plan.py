"""The grid of an OFDM symbol.

A spectrum is indexed by tone number, so negative tones wrap round as they do in an FFT.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Tones = NDArray[np.intp]
"""Tone numbers in rising order, negative below the carrier."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TonePlan:
    fft_size: int
    """A power of two, 64 or more."""
    sample_rate: float
    guard: int
    """The long guard interval, in samples. The short one is half of it."""
    data_tones: Tones
    pilot_tones: Tones
    empty_bins: NDArray[np.intp]
    """The FFT's bins beyond the band's edges, which hold nothing but noise."""
    rotation: NDArray[np.complex64] | None = None
    """(fft_size,): the phase that the sender gives each tone, gamma_k of 19.3.7."""

    def __post_init__(self) -> None:
        # Kernels do not check their indices, so they rely on these.
        if self.fft_size < 64 or self.fft_size.bit_count() != 1:
            raise ValueError(f"an FFT's size is a power of two from 64 up, not {self.fft_size}")
        if len(self.data_tones) < 16 or len(self.pilot_tones) < 2:
            raise ValueError("a tone plan needs at least 16 data tones and 2 pilots")
        for tones in (self.data_tones, self.pilot_tones):
            if np.diff(tones).min() < 1 or np.abs(tones).max() >= self.fft_size // 2:
                raise ValueError(f"tones must rise, and lie within the {self.fft_size} of the FFT")

    @property
    def used_tones(self) -> int:
        return len(self.data_tones) + len(self.pilot_tones)

    @property
    def symbol_samples(self) -> int:
        """With the long guard interval."""
        return self.fft_size + self.guard

    @property
    def symbol_seconds(self) -> float:
        return self.symbol_samples / self.sample_rate

    def spectrum(self, tones: Tones, signs: str) -> NDArray[np.float64]:
        """A sequence (fft_size,) that is written as one + or - for each of `tones`."""
        spectrum = np.zeros(self.fft_size)
        spectrum[tones] = [1 if sign == "+" else -1 for sign in signs]
        return spectrum

    def shift_phases(self, shifts: tuple[int, ...]) -> NDArray[np.complex128]:
        """The spectra (len(shifts), fft_size) of cyclic shifts given in samples."""
        return np.asarray(np.exp(-2j * np.pi * np.outer(shifts, np.arange(self.fft_size)) / self.fft_size))
