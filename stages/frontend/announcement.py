"""Reading the signal fields: which format a frame has, and whether we can decode it."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from streamrx.stages.burst import Signalled
from streamrx.stages.dot11.modes import Header, ht_mode, legacy_mode
from streamrx.stages.dot11.signal_fields import HtSignal, LegacySignal
from streamrx.stages.frontend.dc import refine_dc
from streamrx.stages.frontend.fourier import Tuning, spectra_of
from streamrx.stages.frontend.history import LONGEST_FRAME, History
from streamrx.stages.frontend.signal_symbols import ENDS, Combiner, Fit, combiner_of, fit_of, soft_symbols
from streamrx.stages.simd.kernel import Complexes

_EARLY = 3
_WINDOWS_EARLY = np.full(len(ENDS), _EARLY)
_MIN_PRESENCE = 0.45

# The axes of the symbols after the long training tell the formats apart (19.3.9.4.3, 21.3.8.3.3).
_FIRST_SYMBOL = np.array([[1], [1j]], np.complex64)
_GREENFIELD = np.array([[1j, 1j]], np.complex64)
_MIXED = np.array([[1, 1, 1], [1, 1j, 1j], [1, 1, 1j]], np.complex64)
_LEGACY, _HT, _VHT = range(3)


class Announcement(NamedTuple):
    signalled: Signalled
    samples: int
    """The frame's length."""
    header: Header | None
    reason: str | None
    """Why there is no header."""
    fit: Fit
    combiner: Combiner


def read_announcement(history: History, tuning: Tuning) -> Generator[int, None, Announcement | None]:
    """Yields each stream position that it must wait for. Returns None for fields that are not valid."""

    def spectra_through(symbols: int) -> Generator[int, None, Complexes]:
        ends = ENDS[: 2 + symbols]
        limit = tuning.start + 320 + 80 * symbols - _EARLY
        yield limit
        if symbols == 1:
            refine_dc(history, tuning, ends, _EARLY)
        return spectra_of(history, tuning, ends, _WINDOWS_EARLY, limit)

    spectra = yield from spectra_through(1)
    combiner = combiner_of(spectra)
    first = soft_symbols(spectra, combiner, _FIRST_SYMBOL)
    if first.layout:
        spectra = yield from spectra_through(2)
        bits = soft_symbols(spectra, combiner, _GREENFIELD).decode(0, 2)
        fit = fit_of(spectra, combiner, bits, _GREENFIELD[0])
        if (signal := HtSignal.parse(bits)) and fit.presence > _MIN_PRESENCE:
            return Announcement(_signalled(signal), 480, None, "HT greenfield format", fit, combiner)
        first = soft_symbols(spectra, combiner, _FIRST_SYMBOL[:1])

    bits = first.decode(0, 1)
    legacy = LegacySignal.parse(bits)
    if legacy is None:
        return None
    header = Header(legacy_mode(legacy.rate_mbps), legacy.length)
    samples = header.samples
    signalled, reason = Signalled.of(header), None
    if legacy.rate_mbps == 6:
        spectra = yield from spectra_through(3)
        soft = soft_symbols(spectra, combiner, _MIXED)
        if soft.layout != _LEGACY:
            later_bits = soft.decode(1, 2)
            fit = fit_of(spectra, combiner, np.concatenate([bits, later_bits]), _MIXED[soft.layout])
            # VHT-SIG-A has the same size and CRC as HT-SIG.
            if (signal := HtSignal.parse(later_bits)) and fit.presence > _MIN_PRESENCE:
                if soft.layout == _VHT:
                    return Announcement(Signalled("vht", 0), samples, None, "VHT (802.11ac)", fit, combiner)
                return _ht_announcement(signal, samples, np.count_nonzero(tuning.gain), fit, combiner)
            if soft.layout == _HT and soft.margin > 1:
                return None
        elif legacy.length % 3 and _alike(soft.values[0], soft.values[1]):
            reason = "HE (802.11ax) or later"  # These repeat L-SIG.
    fit = fit_of(spectra, combiner, bits, _FIRST_SYMBOL[0])
    if fit.presence < _MIN_PRESENCE:
        return None
    return Announcement(signalled, samples, None if reason else header, reason, fit, combiner)


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.count_nonzero(first * second > 0) >= 45)


def _signalled(signal: HtSignal) -> Signalled:
    return Signalled("ht", signal.length, signal.mcs, None, bool(signal.short_gi), bool(signal.aggregation))


def _ht_announcement(
    signal: HtSignal, legacy_samples: int, antennas: int, fit: Fit, combiner: Combiner
) -> Announcement:
    reason = _obstacle(signal, antennas)
    if reason is None:
        flags = bool(signal.short_gi), bool(signal.aggregation), bool(signal.smoothing)
        header = Header(ht_mode(signal.mcs), signal.length, *flags)
        if (samples := header.samples) <= LONGEST_FRAME:
            return Announcement(_signalled(signal), samples, header, None, fit, combiner)
        reason = f"a length of {samples / 20:.0f} us, where the format allows {LONGEST_FRAME / 20:.0f} us"
    return Announcement(_signalled(signal), legacy_samples, None, reason, fit, combiner)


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
        reasons.append(
            f"{streams} spatial streams need {streams} antennas, but the input has {antennas} live"
        )
    return "; ".join(reasons) or None
