"""Waveforms of any format, one antenna a space-time stream, with no windowing (17.3.2, 19.3.4)."""

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Complexes, Floats
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.ofdm import TonePlan
from streamrx.stages.phy.ppdu import Field, FrameFormat, Header


def transmit(psdu: bytes, header: Header, scrambler_seed: int = 93) -> Complexes:
    """One frame (transmit antennas, samples), of unit mean power summed over the antennas."""
    if len(psdu) != header.length:
        raise ValueError(f"the header announces {header.length} bytes, but the PSDU has {len(psdu)}")
    format, fields = header.format, preamble_of(header)
    if psdu:
        points = sent_points(format, coded_bits(psdu, header, scrambler_seed))
        data = spectra_with_pilots(format.plan, points, format.pilots_of(range(header.symbols)))
        fields.append(Field(format.plan, data, format.shifts, header.guard_samples))
    return waveform(fields)


def preamble_of(header: Header) -> list[Field]:
    """Raises `ValueError` for a frame that is too long."""
    if header.overrun:
        raise ValueError(
            f"{header.length} bytes at MCS {header.format.mcs} have {header.overrun}: "
            "use fewer bytes or a higher MCS"
        )
    return header.format.preamble(header)


def coded_bits(psdu: bytes, header: Header, scrambler_seed: int) -> Bits:
    """(OFDM symbols, streams, bits a point, tones)."""
    format = header.format
    bits = format.code.coded_bits(psdu, scrambler_seed, format.service(header))
    return bits.reshape(header.symbols, format.streams, format.bits_per_point, format.tones)


def sent_points(format: FrameFormat, bits: Bits) -> Complexes:
    """From `coded_bits` to (OFDM symbols, space-time streams, tones)."""
    points = modulate(bits)
    if stbc := format.space_time_code:
        points = stbc.sent(points.reshape(len(bits) // 2, -1, format.tones))
    return points.reshape(len(bits), -1, format.tones)


def spectra_with_pilots(plan: TonePlan, points: Complexes, pilots: Floats) -> NDArray[np.complex128]:
    """Points (symbols, streams, data tones) and their pilots as spectra (symbols, streams, FFT size)."""
    spectra = np.zeros((*points.shape[:2], plan.fft_size), np.complex128)
    spectra[..., plan.data_tones] = points
    spectra[..., plan.pilot_tones] = pilots
    return spectra


def waveform(fields: list[Field]) -> Complexes:
    """The samples (antennas, n) of these fields in a row."""
    antennas = max(field.first_antenna + len(field.shifts) for field in fields)
    return np.concatenate([_samples(field, antennas) for field in fields], axis=1)


def _samples(field: Field, antennas: int) -> Complexes:
    plan, spectra, shifts, guard, tones, first = field
    scale = 1 / np.sqrt((tones or np.count_nonzero(spectra[0, 0])) * len(shifts))
    factors = scale * plan.shift_phases(shifts)
    if plan.rotation is not None:
        factors *= plan.rotation
    periods = np.fft.ifft(spectra * factors, norm="forward").astype(np.complex64)
    samples = np.zeros((antennas, len(spectra), guard + plan.fft_size), np.complex64)
    samples[first : first + len(shifts)] = periods.swapaxes(0, 1).take(
        np.arange(-guard, plan.fft_size), 2, mode="wrap"
    )
    return samples.reshape(antennas, -1)
