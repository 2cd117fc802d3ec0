"""Legacy and HT-mixed waveforms at 20 MS/s, one antenna a stream, with no windowing (17.3.2, 19.3.4)."""

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.dot11 import ofdm
from streamrx.stages.dot11.coding import data_field, encode
from streamrx.stages.dot11.constellation import modulate
from streamrx.stages.dot11.modes import Header, legacy_mode
from streamrx.stages.dot11.signal_fields import HtSignal, LegacySignal

Spectra = NDArray[np.inexact]
Samples = NDArray[np.complex64]


def transmit(psdu: bytes, header: Header, scrambler_seed: int = 93) -> Samples:
    """One frame (streams, samples), of unit mean power summed over the antennas."""
    if len(psdu) != header.length:
        raise ValueError(f"the header announces {header.length} bytes, but the PSDU has {len(psdu)}")
    mode = header.mode
    points = modulate(encode(data_field(psdu, mode, scrambler_seed), mode))
    fields = [legacy_preamble(LegacySignal.of(header), mode.streams)]
    if mode.ht:
        fields += [rotated_signal_field(HtSignal.of(header), mode.streams), _ht_training(header)]
        pilots = ofdm.ht_pilots(mode.streams, header.symbols)
    else:
        pilots = ofdm.legacy_pilots(1, header.symbols)
    data = _spectra(points, mode.data_tones, pilots)
    fields.append(_waveform(data, ofdm.HT_SHIFTS[: mode.streams], header.guard_samples))
    return np.concatenate(fields, axis=1)


def legacy_preamble(signal: LegacySignal, antennas: int) -> Samples:
    """L-STF, L-LTF and L-SIG: (antennas, 400)."""
    shifts = ofdm.LEGACY_SHIFTS[antennas]
    fields = [
        _waveform(ofdm.SHORT_TRAINING[None, None], shifts, guard=96),
        _waveform(ofdm.LEGACY_LONG_TRAINING[None, None], shifts, guard=96),
        _waveform(_signal_spectra(signal.bits(), first=0, rotation=1), shifts),
    ]
    return np.concatenate(fields, axis=1)


def rotated_signal_field(signal: HtSignal, antennas: int) -> Samples:
    """HT-SIG, whose BPSK lies on the Q axis: (antennas, 160)."""
    return _waveform(_signal_spectra(signal.bits(), first=1, rotation=1j), ofdm.LEGACY_SHIFTS[antennas])


def _ht_training(header: Header) -> Samples:
    streams, count = header.mode.streams, header.mode.training_symbols
    long = ofdm.TRAINING_MAP[:streams, :count].T[:, :, None] * ofdm.HT_LONG_TRAINING
    shifts = ofdm.HT_SHIFTS[:streams]
    return np.concatenate([_waveform(ofdm.SHORT_TRAINING[None, None], shifts), _waveform(long, shifts)], 1)


def _signal_spectra(bits: NDArray[np.uint8], first: int, rotation: complex) -> Spectra:
    points = modulate(encode(bits, legacy_mode(6))) * np.complex64(rotation)
    return _spectra(points, ofdm.LEGACY_DATA_TONES, ofdm.legacy_pilots(first, len(points)))


def _spectra(points: Samples, tones: NDArray[np.intp], pilots: NDArray[np.float32]) -> Spectra:
    spectra = np.zeros((*points.shape[:2], ofdm.FFT_SIZE), np.complex128)
    spectra[..., tones] = points
    spectra[..., ofdm.PILOT_TONES] = pilots
    return spectra


def _waveform(spectra: Spectra, shifts: tuple[int, ...], guard: int = ofdm.GUARD) -> Samples:
    """Spectra (symbols, antennas or 1, 64) to samples; each field is scaled by its own tone count."""
    scale = 1 / np.sqrt(np.count_nonzero(spectra[0, 0]) * len(shifts))
    periods = np.fft.ifft(spectra * (scale * ofdm.shift_phases(shifts)), norm="forward")
    symbols = periods[..., np.arange(-guard, ofdm.FFT_SIZE) % ofdm.FFT_SIZE]
    return symbols.transpose(1, 0, 2).reshape(len(shifts), -1).astype(np.complex64)
