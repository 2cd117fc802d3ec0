"""Waveforms of any format, one antenna a space-time stream, with no windowing (17.3.2, 19.3.4)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Complexes
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import Field
from streamrx.stages.phy.ppdu import Ppdu


def transmit(psdu: bytes | Sequence[bytes], ppdu: Ppdu, scrambler_seed: int = 93) -> Complexes:
    """One frame (transmit antennas, samples), of unit mean power summed over the antennas.

    A PPDU of several users takes a PSDU for each.
    """
    psdus = [psdu] if isinstance(psdu, bytes) else psdu
    for user, each in zip(ppdu.users, psdus, strict=True):
        if len(each) != user.length:
            raise ValueError(f"the header announces {user.length} bytes, but the PSDU has {len(each)}")
    fields = preamble_of(ppdu)
    if ppdu.symbols:
        bits = [coded_bits(each, ppdu, n, scrambler_seed) for n, each in enumerate(psdus)]
        fields += _data_fields(ppdu, bits)
    return waveform(fields)


def preamble_of(ppdu: Ppdu) -> list[Field]:
    """Raises `ValueError` for a frame that is too long."""
    if ppdu.overrun:
        user = ppdu.users[0]
        raise ValueError(
            f"{user.length} bytes at MCS {user.format.mcs} have {ppdu.overrun}: "
            "use fewer bytes or a higher MCS"
        )
    return ppdu.phy.preamble(ppdu)


def training_field(ppdu: Ppdu) -> Field:
    """Each user's long training, on its own tones."""
    return _shared_field(ppdu, [user.format.training.spectra for user in ppdu.users])


def coded_bits(psdu: bytes, ppdu: Ppdu, place: int, scrambler_seed: int) -> Bits:
    """Of the user in that `place`: (OFDM symbols, streams, bits a point, tones)."""
    user = ppdu.users[place]
    format = user.format
    bits = format.code.coded_bits(psdu, scrambler_seed, ppdu.phy.service(user))
    return bits.reshape(user.symbols, format.streams, format.bits_per_point, format.tones)


def sent_points(format: FrameFormat, bits: Bits) -> Complexes:
    """From `coded_bits` to (OFDM symbols, space-time streams, tones)."""
    points = modulate(bits)
    if stbc := format.space_time_code:
        points = stbc.sent(points.reshape(len(bits) // 2, -1, format.tones))
    return points.reshape(len(bits), -1, format.tones)


def waveform(fields: list[Field]) -> Complexes:
    """The samples (antennas, n) of these fields in a row."""
    antennas = max(field.first_antenna + len(field.shifts) for field in fields)
    return np.concatenate([_samples(field, antennas) for field in fields], axis=1)


def _data_fields(ppdu: Ppdu, bits: list[Bits]) -> list[Field]:
    """The runs of data symbols, with the midambles between them."""
    formats, symbols = [user.format for user in ppdu.users], range(ppdu.symbols)
    spectra = [
        format.plan.filled(sent_points(format, each), format.pilots_of(symbols))
        for format, each in zip(formats, bits, strict=True)
    ]
    data = _shared_field(ppdu, spectra)._replace(guard=ppdu.guard)
    first, *others = np.split(data.spectra, 1 + np.flatnonzero(np.diff(ppdu.table.data_rows) > 1))
    fields = [data._replace(spectra=first)]
    for run in others:
        fields += training_field(ppdu), data._replace(spectra=run)
    return fields


def _shared_field(ppdu: Ppdu, spectra: Sequence[NDArray[np.inexact]]) -> Field:
    """From each user's spectra (symbols, its space-time streams, FFT size), which lie on different tones."""
    widest = max((user.format for user in ppdu.users), key=lambda format: format.space_time_streams)
    total = np.zeros((len(spectra[0]), widest.space_time_streams, widest.plan.fft_size), np.complex128)
    for each in spectra:
        total[:, : each.shape[1]] += each
    return Field(widest.plan, total, widest.shifts, widest.plan.guard)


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
