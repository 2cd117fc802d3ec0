"""The grid of an OFDM symbol, and the tone plans and training of channels 5 to 160 MHz wide (19.3.7, 21.3.7).

A spectrum is indexed by tone number, so negative tones wrap round as they do in an FFT. Each channel is
sampled at its width. From 40 MHz up the tones keep their spacing, so symbols keep their length in time, and
the legacy fields are repeated in every 20 MHz subchannel. At 5 and 10 MHz only the clock is slower.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.codes.bits import scrambling_sequence
from streamrx.stages.limits import BANDWIDTHS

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
    def spacing_hz(self) -> float:
        return self.sample_rate / self.fft_size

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

    def filled(self, points: NDArray[np.inexact], pilots: NDArray[np.floating]) -> NDArray[np.complex128]:
        """Points (symbols, streams, data tones) and their pilots as spectra (symbols, streams, FFT size)."""
        spectra = np.zeros((*points.shape[:2], self.fft_size), np.complex128)
        spectra[..., self.data_tones] = points
        spectra[..., self.pilot_tones] = pilots
        return spectra

    def shift_phases(self, shifts: tuple[float, ...]) -> NDArray[np.complex128]:
        """The spectra (len(shifts), fft_size) of cyclic shifts given in samples."""
        return np.asarray(np.exp(-2j * np.pi * np.outer(shifts, np.arange(self.fft_size)) / self.fft_size))


class Field(NamedTuple):
    """A run of OFDM symbols, as the transmitter sends them. Each field has its own tone plan."""

    plan: TonePlan
    spectra: NDArray[np.inexact]
    """(symbols, antennas or 1, FFT size)."""
    shifts: tuple[float, ...]
    """Each antenna's cyclic shift, in samples."""
    guard: int
    tones: float = 0
    """The count of tones that sets its scale, if not its own."""
    first_antenna: int = 0
    """Those before it, and those beyond `shifts`, are silent."""
    period: int = 0
    """The samples of a symbol that follow its guard interval, if not the FFT's."""


# The legacy preamble, with which every format begins

SAMPLE_RATE = 20e6
LEGACY_FFT = 64
LEGACY_TONES = np.setdiff1d(np.arange(-26, 27), [0])
_PILOT_TONES = np.array([-21, -7, 7, 21])

LEGACY_PLAN = TonePlan(
    fft_size=LEGACY_FFT,
    sample_rate=SAMPLE_RATE,
    guard=16,
    data_tones=np.setdiff1d(LEGACY_TONES, _PILOT_TONES),
    pilot_tones=_PILOT_TONES,
    empty_bins=np.arange(29, 36),  # Later formats fill two more tones on each side.
)

L_LTF_SIGNS = "++--++-+-++++++--++-+-++++" + "+--++-+-+-----++--+-+-++++"
L_STF = (1 + 1j) / np.sqrt(2) * LEGACY_PLAN.spectrum(LEGACY_TONES[LEGACY_TONES % 4 == 0], "+-+--+--++++")
"""The short training (eq. 19-8)."""
L_LTF = LEGACY_PLAN.spectrum(LEGACY_TONES, L_LTF_SIGNS)
"""The long training (eq. 19-11)."""

L_LTF_ENDS = (256, 320)
"""Where its two periods end, in samples from the frame's start."""
SIG_ENDS = (400, 480, 560)
"""Where L-SIG ends, and the two symbols that a later format's own signal field takes."""
LONGEST_ANNOUNCED = 109_680
"""In samples: 5484 us, the most that L-SIG can announce."""
LONGEST_FRAME = 200_000
"""10 ms, which only a greenfield frame can last."""

PILOT_POLARITY = 1 - 2 * scrambling_sequence(127, 127).astype(np.int64)
"""p_n, counted from L-SIG as 0 (17.3.5.10)."""
LEGACY_PILOTS = np.asarray(PILOT_POLARITY[:, None, None] * [[1, 1, 1, -1]], np.float32)
"""(127, 1, 4), likewise."""
LEGACY_SHIFTS: dict[int, tuple[float, ...]] = {
    1: (0,),
    2: (0, -4),
    3: (0, -2, -4),
    4: (0, -1, -2, -3),
    5: (0, -3.5, -0.5, -1, -1.5),
    6: (0, -4, -0.5, -3, -3.5, -2.5),
    7: (0, -4, -3, -0.5, -3.5, -1.5, -1),
    8: (0, -3.5, -3, -2.5, -0.5, -2, -1, -4),
}
"""Cyclic shifts in samples, by the number of antennas (Table 21-10)."""
LEGACY_LEAD = 4
"""By how many samples they can make a frame seem to start early."""


# Wider channels

_UPPER_TONES = {  # By subchannels: the first and the last above the carrier, and the pilots among them
    1: (1, 28, [7, 21]),
    2: (2, 58, [11, 25, 53]),
    4: (2, 122, [11, 39, 75, 103]),
}
# Eq. 21-15 to 21-17: the factor for each subchannel
_ROTATIONS: dict[int, list[complex]] = {2: [1, 1j], 4: [1, -1, -1, -1], 8: [1, -1, -1, -1, 1, -1, -1, -1]}

_FILLED = L_LTF_SIGNS[:26] + "+" + L_LTF_SIGNS[26:]
_HALF_OF_80 = _FILLED + "---++-+-++-" + _FILLED
_LONG_TRAINING = {  # Eq. 21-36 to 21-39, on the used tones
    1: "++" + L_LTF_SIGNS + "--",
    2: _FILLED + "---+" + "-++-" + _FILLED,
    4: _HALF_OF_80 + "+-+-" + "+--+" + _HALF_OF_80,
}


def subchannels(bandwidth_mhz: int) -> int:
    """How many 20 MHz subchannels it has. A narrower channel counts as one."""
    if bandwidth_mhz not in BANDWIDTHS:
        raise ValueError(f"a channel is {', '.join(map(str, BANDWIDTHS))} MHz wide, not {bandwidth_mhz}")
    return max(bandwidth_mhz // 20, 1)


def subchannel_centres(count: int) -> Tones:
    """The tone in the middle of each of so many subchannels."""
    return np.asarray((2 * np.arange(count) + 1 - count) * LEGACY_FFT // 2, np.intp)


@cache
def subchannel_bins(count: int) -> NDArray[np.intp]:
    """(subchannels, 64): the wide FFT's bin for each bin of a subchannel's own."""
    tones = np.fft.fftfreq(LEGACY_FFT, 1 / LEGACY_FFT).astype(np.intp)
    return np.asarray((subchannel_centres(count)[:, None] + tones) % (count * LEGACY_FFT))


def duplicated(spectra: NDArray[np.inexact], count: int) -> NDArray[np.inexact]:
    """Spectra (..., 64), repeated in each of so many subchannels."""
    wide = np.empty((*spectra.shape[:-1], count * LEGACY_FFT), spectra.dtype)
    wide[..., subchannel_bins(count)] = spectra[..., None, :]
    return wide


@cache
def legacy_plan(bandwidth_mhz: int) -> TonePlan:
    """The tone plan of the legacy fields, of non-HT duplicates and of MCS 32."""
    count = subchannels(bandwidth_mhz)
    if count == 1:
        return LEGACY_PLAN if bandwidth_mhz == 20 else replace(LEGACY_PLAN, sample_rate=1e6 * bandwidth_mhz)
    centres, size = subchannel_centres(count)[:, None], count * LEGACY_FFT
    outermost = _used_and_pilots(count)[0][-1]
    return TonePlan(
        fft_size=size,
        sample_rate=1e6 * bandwidth_mhz,
        guard=count * LEGACY_PLAN.guard,
        data_tones=(centres + LEGACY_PLAN.data_tones).ravel(),
        pilot_tones=(centres + LEGACY_PLAN.pilot_tones).ravel(),
        empty_bins=np.arange(outermost + 1, size - outermost),
        rotation=np.fft.ifftshift(np.repeat(_ROTATIONS[count], LEGACY_FFT)).astype(np.complex64),
    )


@cache
def ht_plan(bandwidth_mhz: int) -> TonePlan:
    """The tone plan of HT's and VHT's own training and data."""
    used, pilots = _used_and_pilots(subchannels(bandwidth_mhz))
    return replace(legacy_plan(bandwidth_mhz), data_tones=np.setdiff1d(used, pilots), pilot_tones=pilots)


def long_training(bandwidth_mhz: int) -> NDArray[np.float64]:
    """The HT-LTF's and VHT-LTF's sequence (FFT size,)."""
    count = subchannels(bandwidth_mhz)
    signs = 2 * _LONG_TRAINING[4] if count == 8 else _LONG_TRAINING[count]
    return ht_plan(bandwidth_mhz).spectrum(_used_and_pilots(count)[0], signs)


def _used_and_pilots(count: int) -> tuple[Tones, Tones]:
    if count == 8:
        used, pilots = _used_and_pilots(4)
        return np.r_[used - 128, used + 128], np.r_[pilots - 128, pilots + 128]
    first, last, upper = _UPPER_TONES[count]
    return np.r_[-last : 1 - first, first : last + 1], np.array([-tone for tone in upper[::-1]] + upper)
