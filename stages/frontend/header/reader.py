"""Reading the signal fields: which format a frame has, and whether we can decode it."""

from collections.abc import Generator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.burst import Signalled
from streamrx.stages.dot11.modes import Header, ht_mode, legacy_mode
from streamrx.stages.dot11.ofdm import SHORT_TRAINING
from streamrx.stages.dot11.signal_fields import HtSignal, LegacySignal
from streamrx.stages.frontend.preamble.dc import refine_dc
from streamrx.stages.frontend.fourier import Tuning, spectra_of
from streamrx.stages.frontend.history import LONGEST_FRAME, History
from streamrx.stages.frontend.header.symbols import ENDS, Combiner, Fit, combiner_of, fit_of, soft_symbols
from streamrx.stages.simd.kernel import Bits, Complexes

_EARLY = 3
_WINDOWS_EARLY = np.full(len(ENDS), _EARLY)
_MIN_PRESENCE = 0.45
"""The least amplitude of a field, as a share of what the long training promises."""
_CERTAIN_SNR = 3.0
_SHORT_ENDS = np.array([96, 160])
_SHORT_TRAINING = SHORT_TRAINING * np.sqrt(52 / 12)  # Twelve tones carry the power of 52.
_CLEARLY_ROTATED = 0.4
"""The margin at which a failed CRC means a damaged HT-SIG, and not a legacy frame."""

# The axes of the symbols after the long training tell the formats apart (19.3.9.4.3, 21.3.8.3.3).
_FIRST_SYMBOL = np.array([[1], [1j]], np.complex64)
_GREENFIELD = np.array([[1j, 1j]], np.complex64)
_MIXED = np.array([[1, 1, 1], [1, 1j, 1j], [1, 1, 1j]], np.complex64)
_LEGACY, _HT, _VHT = range(3)


class Announcement(NamedTuple):
    signalled: Signalled
    samples: int
    """The frame's length."""
    header: Header | None = None
    reason: str | None = None
    """Why there is no header."""


class Reading(NamedTuple):
    """An announcement, and what its symbols showed of the link."""

    announcement: Announcement
    fit: Fit
    snrs: list[float]
    """By antenna."""


class Preamble(NamedTuple):
    spectra: Complexes
    """Of the long training and the first signal symbol."""
    combiner: Combiner


def read_preamble(history: History, tuning: Tuning) -> Generator[int, None, Preamble | None]:
    """Yields the stream position that it must wait for. Returns None if the training was a false alarm."""
    yield _limit(tuning, 1)
    refine_dc(history, tuning, ENDS[:3], _EARLY)
    spectra = _spectra(history, tuning, 1)
    combiner = combiner_of(spectra)
    certain = sum(combiner.snrs.tolist()) > _CERTAIN_SNR * len(tuning.gain)
    return (
        Preamble(spectra, combiner) if certain or _short_training_agrees(history, tuning, combiner) else None
    )


def read_signal_fields(
    history: History, tuning: Tuning, preamble: Preamble
) -> Generator[int, None, Reading | None]:
    """Yields each stream position that it must wait for. Returns None for fields that are not valid."""
    spectra, combiner = preamble

    def confirmed(announcement: Announcement | None, bits: Bits, axes: Complexes) -> Reading | None:
        if announcement is None:
            return None
        fit = fit_of(spectra, combiner, bits, axes)
        return Reading(announcement, fit, combiner.snrs.tolist()) if fit.presence > _MIN_PRESENCE else None

    soft = soft_symbols(spectra, combiner, _FIRST_SYMBOL)
    if soft.layout != _LEGACY:
        yield _limit(tuning, 2)
        spectra = _spectra(history, tuning, 2)
        bits = soft_symbols(spectra, combiner, _GREENFIELD).decode(0, 2)
        if reading := confirmed(_greenfield(bits), bits, _GREENFIELD[0]):
            return reading
        soft = soft_symbols(spectra, combiner, _FIRST_SYMBOL[:1])

    bits = soft.decode(0, 1)
    legacy = _legacy(bits.tobytes())
    if legacy and legacy.signalled.rate_mbps == 6:  # Every later format poses as this rate.
        yield _limit(tuning, 3)
        spectra = _spectra(history, tuning, 3)
        soft = soft_symbols(spectra, combiner, _MIXED)
        if soft.layout != _LEGACY:
            later_bits = soft.decode(1, 2)
            if soft.layout == _HT:
                later = _ht(later_bits.tobytes(), legacy.samples, int(np.count_nonzero(tuning.gain)))
            else:
                later = _vht(later_bits, legacy.samples)
            reading = confirmed(later, np.concatenate([bits, later_bits]), _MIXED[soft.layout])
            if reading or (soft.layout == _HT and soft.margin > _CLEARLY_ROTATED):
                return reading
        elif legacy.signalled.length % 3 and np.count_nonzero(soft.values[0] * soft.values[1] > 0) >= 45:
            legacy = legacy._replace(header=None, reason="HE (802.11ax) or later, which repeats L-SIG")
    return confirmed(legacy, bits, _FIRST_SYMBOL[0])


def _short_training_agrees(history: History, tuning: Tuning, combiner: Combiner) -> bool:
    """Noise and other frames' data can pass for weak training, but hardly for both fields of one channel."""
    spectra = spectra_of(history, tuning, _SHORT_ENDS, _WINDOWS_EARLY, _limit(tuning, 0))
    match = np.vdot(_SHORT_TRAINING, (spectra.mean(axis=0) * combiner.weights).sum(axis=0))
    promised = np.abs(_SHORT_TRAINING) ** 2 @ combiner.gains
    deviation = np.sqrt(promised / len(spectra))
    return bool(abs(match) > max(_MIN_PRESENCE * promised, 3 * deviation))


def _limit(tuning: Tuning, symbols: int) -> int:
    return tuning.start + 320 + 80 * symbols - _EARLY


def _spectra(history: History, tuning: Tuning, symbols: int) -> Complexes:
    return spectra_of(history, tuning, ENDS[: 2 + symbols], _WINDOWS_EARLY, _limit(tuning, symbols))


@lru_cache(1024)
def _legacy(bits: bytes) -> Announcement | None:
    signal = LegacySignal.parse(np.frombuffer(bits, np.uint8))
    if signal is None:
        return None
    header = Header(legacy_mode(signal.rate_mbps), signal.length)
    return Announcement(Signalled.of(header), header.samples, header)


@lru_cache(1024)
def _ht(bits: bytes, legacy_samples: int, antennas: int) -> Announcement | None:
    signal = HtSignal.parse(np.frombuffer(bits, np.uint8))
    if signal is None:
        return None
    reason = _obstacle(signal, antennas)
    if reason is None:
        flags = bool(signal.short_gi), bool(signal.aggregation), bool(signal.smoothing)
        header = Header(ht_mode(signal.mcs), signal.length, *flags)
        if header.samples <= LONGEST_FRAME:
            return Announcement(_signalled(signal), header.samples, header)
        reason = f"a length of {header.samples / 20:.0f} us, where the format allows {LONGEST_FRAME // 20} us"
    return Announcement(_signalled(signal), legacy_samples, reason=reason)


def _vht(bits: Bits, legacy_samples: int) -> Announcement | None:
    # VHT-SIG-A has the same size and CRC as HT-SIG.
    if HtSignal.parse(bits) is None:
        return None
    return Announcement(Signalled("vht", 0), legacy_samples, reason="VHT (802.11ac)")


def _greenfield(bits: Bits) -> Announcement | None:
    if (signal := HtSignal.parse(bits)) is None:
        return None
    return Announcement(_signalled(signal), int(ENDS[3]), reason="HT greenfield format")


def _signalled(signal: HtSignal) -> Signalled:
    return Signalled("ht", signal.length, signal.mcs, None, bool(signal.short_gi), bool(signal.aggregation))


def _obstacle(signal: HtSignal, antennas: int) -> str | None:
    streams = signal.mcs // 8 + 1
    features = {
        "40 MHz bandwidth": signal.wide,
        "STBC": signal.stbc,
        "LDPC coding": signal.ldpc,
        "extension spatial streams": signal.extension_streams,
        "a sounding frame with no data": not signal.length,
    }
    reasons = [name for name, used in features.items() if used]
    if signal.mcs > 31:
        reasons.append(f"MCS {signal.mcs}, which is above 31")
    elif streams > antennas:
        reasons.append(f"{streams} spatial streams need {streams} antennas, but {antennas} had a signal")
    return "; ".join(reasons) or None
