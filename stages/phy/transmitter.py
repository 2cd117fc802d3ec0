"""Waveforms of any format, one antenna a space-time stream (17.3.2, 19.3.4)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Complexes
from streamrx.stages.constellation import modulate
from streamrx.stages.phy.dsss import DsssPpdu, transmit_dsss
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import Field
from streamrx.stages.phy.ppdu import Ppdu


class Shaping(NamedTuple):
    """How OFDM symbols become samples. By default they are at the channel's width, with no window."""

    oversampling: int = 1
    overhang: int = 0
    """Each symbol rises and falls over twice so many samples, centred on its edges (17.3.2.5). So a frame
    begins that much early, and ends that much late."""


_PLAIN = Shaping()


def transmit(
    psdu: bytes | Sequence[bytes],
    ppdu: Ppdu,
    scrambler_seed: int | Sequence[int] = 93,
    shaping: Shaping = _PLAIN,
) -> Complexes:
    """One frame (transmit antennas, samples), of unit mean power summed over the antennas.

    A PPDU of several users takes a PSDU for each, and may take a seed for each. If they are sent by separate
    stations, each has antennas of its own, and unit power. 802.11b has its own pulse, and takes no `shaping`.
    """
    psdus = [psdu] if isinstance(psdu, bytes) else psdu
    if isinstance(ppdu, DsssPpdu):
        return transmit_dsss(psdus[0], ppdu)
    seeds = [scrambler_seed] * len(psdus) if isinstance(scrambler_seed, int) else scrambler_seed
    for user, each in zip(ppdu.users, psdus, strict=True):
        if len(each) != user.length:
            raise ValueError(f"the header announces {user.length} bytes, but the PSDU has {len(each)}")
    if len(senders := ppdu.phy.senders(ppdu)) > 1:
        return np.concatenate(
            [transmit(psdus[place], ppdu.of_users([place]), seeds[place], shaping) for (place,) in senders]
        )
    fields = preamble_of(ppdu)
    if ppdu.symbols:
        bits = [coded_bits(each, ppdu, n, seeds[n]) for n, each in enumerate(psdus)]
        fields += _data_fields(ppdu, bits)
    if ppdu.extension:  # It may hold anything, so the last symbol goes on.
        fields.append(fields[-1]._replace(spectra=fields[-1].spectra[-1:], guard=0, period=ppdu.extension))
    return waveform(fields, shaping)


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
    field, step = (
        shared_field(ppdu, [user.format.training.spectra for user in ppdu.users]),
        ppdu.users[0].format.training.step,
    )
    return field._replace(tones=field.tones / step, period=field.plan.fft_size // step)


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


def waveform(fields: list[Field], shaping: Shaping = _PLAIN) -> Complexes:
    """The samples (antennas, n) of these fields in a row."""
    antennas = max(field.first_antenna + len(field.shifts) for field in fields)
    runs = [_symbols(field, antennas, shaping) for field in fields]
    if shaping.overhang:
        return _overlapped(runs, 2 * shaping.overhang)
    return np.concatenate([run.reshape(antennas, -1) for run in runs], axis=1)


def _data_fields(ppdu: Ppdu, bits: list[Bits]) -> list[Field]:
    """The runs of data symbols, with the midambles between them."""
    formats, symbols = [user.format for user in ppdu.users], range(ppdu.symbols)
    spectra = [
        format.plan.filled(sent_points(format, each), format.pilots_of(symbols))
        for format, each in zip(formats, bits, strict=True)
    ]
    data = shared_field(ppdu, spectra)._replace(guard=ppdu.guard)
    first, *others = np.split(data.spectra, 1 + np.flatnonzero(np.diff(ppdu.table.data_rows) > 1))
    fields = [data._replace(spectra=first)]
    for run in others:
        fields += training_field(ppdu), data._replace(spectra=run)
    return fields


def shared_field(ppdu: Ppdu, spectra: Sequence[NDArray[np.inexact]]) -> Field:
    """From each user's spectra (symbols, its space-time streams, FFT size). All tones get the same power."""
    formats, antennas = [user.format for user in ppdu.users], max(map(ppdu.streams_of, ppdu.sharers))
    plan = formats[0].plan
    if len(formats) == 1:
        return Field(plan, spectra[0], formats[0].shifts, plan.guard, plan.used_tones)
    total = np.zeros((len(spectra[0]), antennas, plan.fft_size), np.complex128)
    for group in ppdu.sharers:
        own = formats[group[0]].plan
        tones = np.r_[own.data_tones, own.pilot_tones]
        shifted = [spectra[n][..., tones] * plan.shift_phases(formats[n].shifts)[:, tones] for n in group]
        total[..., tones] = spatial_mapping(antennas, ppdu.streams_of(group)) @ np.concatenate(
            shifted, axis=1
        )
    return Field(plan, total, (0,) * antennas, plan.guard, ppdu.used_tones)


def spatial_mapping(antennas: int, streams: int) -> NDArray[np.inexact]:
    """(antennas, streams), whose squares add up to `antennas`. A DFT's columns spread fewer streams."""
    return (
        np.eye(antennas)
        if streams == antennas
        else np.fft.fft(np.eye(antennas))[:, :streams] / np.sqrt(streams)
    )


def _symbols(field: Field, antennas: int, shaping: Shaping) -> Complexes:
    """(antennas, symbols, samples), each continued cyclically into its overhangs."""
    (plan, spectra, shifts, guard, tones, first, period), (oversampling, overhang) = field, shaping
    times = np.arange(-guard * oversampling - overhang, (period or plan.fft_size) * oversampling + overhang)
    scale = 1 / np.sqrt((tones or np.count_nonzero(spectra[0, 0])) * len(shifts))
    factors = scale * plan.shift_phases(shifts)
    if plan.rotation is not None:
        factors *= plan.rotation
    spectra = spectra * factors
    if oversampling > 1:
        upper, lower = np.split(spectra, 2, axis=2)
        empty = np.zeros((*spectra.shape[:2], (oversampling - 1) * plan.fft_size))
        spectra = np.concatenate([upper, empty, lower], axis=2)
    periods = np.fft.ifft(spectra, norm="forward").astype(np.complex64)
    samples = np.zeros((antennas, len(spectra), len(times)), np.complex64)
    samples[first : first + len(shifts)] = periods.swapaxes(0, 1).take(times, 2, mode="wrap")
    return samples


def _overlapped(runs: list[Complexes], transition: int) -> Complexes:
    """From `_symbols`. Each fades into the next over so many samples, by the window of eq. 17-4."""
    rise = np.square(np.sin(np.pi / 2 * np.arange(transition) / transition, dtype=np.float32))
    tail, parts = np.zeros((len(runs[0]), 1, transition), np.complex64), []
    for run in runs:
        tails = np.concatenate([tail, run[..., -transition:] * (1 - rise)], axis=1)
        run[..., :transition] = run[..., :transition] * rise + tails[:, :-1]
        parts.append(run[..., :-transition].reshape(len(run), -1))
        tail = tails[:, -1:]
    return np.concatenate([*parts, tail[:, 0]], axis=1)
