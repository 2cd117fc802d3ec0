"""Waveforms of any format, one antenna a stream, with no windowing (17.3.2, 19.3.4)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.dot11.constellation import modulate
from streamrx.stages.dot11.tone_plan import TonePlan
from streamrx.stages.formats.base import Field, Header
from streamrx.stages.simd.kernel import Complexes, Floats


def transmit(psdu: bytes, header: Header, scrambler_seed: int = 93) -> Complexes:
    """One frame (space-time streams, samples), of unit mean power summed over the antennas."""
    if len(psdu) != header.length:
        raise ValueError(f"the header announces {header.length} bytes, but the PSDU has {len(psdu)}")
    format = header.format
    points = modulate(format.code.coded_bits(psdu, scrambler_seed))
    data = spectra_with_pilots(format.plan, points, format.pilots_of(range(header.symbols)))
    return waveform([*format.preamble(header), Field(format.plan, data, format.shifts, header.guard_samples)])


def spectra_with_pilots(plan: TonePlan, points: Complexes, pilots: Floats) -> NDArray[np.complex128]:
    """Points (symbols, streams, data tones) and their pilots as spectra (symbols, streams, FFT size)."""
    spectra = np.zeros((*points.shape[:2], plan.fft_size), np.complex128)
    spectra[..., plan.data_tones] = points
    spectra[..., plan.pilot_tones] = pilots
    return spectra


def waveform(fields: Iterable[Field]) -> Complexes:
    """The samples (antennas, n) of these fields in a row."""
    return np.concatenate([_samples(*field) for field in fields], axis=1)


def _samples(plan: TonePlan, spectra: NDArray[np.inexact], shifts: tuple[int, ...], guard: int) -> Complexes:
    """Each field is scaled by its own count of tones."""
    scale = 1 / np.sqrt(np.count_nonzero(spectra[0, 0]) * len(shifts))
    factors = scale * plan.shift_phases(shifts)
    if plan.rotation is not None:
        factors *= plan.rotation
    periods = np.fft.ifft(spectra * factors, norm="forward")
    symbols = periods[..., np.arange(-guard, plan.fft_size) % plan.fft_size]
    return symbols.transpose(1, 0, 2).reshape(len(shifts), -1).astype(np.complex64)
