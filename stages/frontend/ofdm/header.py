"""Reading the signal fields: which format a frame has, and whether we can decode it."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Bits, Complexes, Floats
from streamrx.stages.codes.bits import convolve
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.ofdm.dc import refined_dc
from streamrx.stages.frontend.ofdm.repeated_fields import read_by
from streamrx.stages.frontend.ofdm.signal_symbols import (
    EARLY,
    ENDS,
    Combiner,
    Noise,
    SigFit,
    SoftBits,
    combiner_of,
    fit_of,
    further_bits,
    pilot_evidence,
    soft_bits,
    training_noise,
)
from streamrx.stages.phy.ht import GREENFIELD
from streamrx.stages.phy.legacy import LEGACY, may_pose
from streamrx.stages.phy.ofdm import (
    L_LTF_ENDS,
    L_STF,
    LEGACY_FFT,
    LEGACY_PLAN,
    LEGACY_TONES,
    LONGEST_FRAME,
    SIG_ENDS,
    legacy_plan,
    subchannel_bins,
)
from streamrx.stages.phy.ppdu import Awaited, Axes, Phy, Ppdu
from streamrx.stages.phy.registry import PHYS, phy_that_repeats
from streamrx.stages.reasons import Cause, Reason, too_few_antennas

_WINDOWS_EARLY = np.full(len(ENDS), EARLY)
_MIN_PRESENCE = 0.45
"""The least amplitude of a field, as a share of what the long training promises."""
_CERTAIN_SNR = 3.0
_L_STF_ENDS = np.array([96, 160])
_L_STF = L_STF * np.sqrt(len(LEGACY_TONES) / np.count_nonzero(L_STF))  # Its few tones carry all the power.
_CLEARLY_ROTATED = 0.4
"""The margin at which a failed CRC means a damaged signal field, and not a legacy frame."""
_REPEATED = 0.5
"""A correlation with L-SIG's signs, which data reach in one frame of 10,000."""
_SURELY_REPEATED, _LIKELY_REPEATED = 9.0, 5.0
"""Logs of likelihood ratios. Random bits reach the first in fewer than one frame of 8,000 at any SNR."""
_MISTAKABLE_SNR = 2.0
"""An antenna's. Below it, three symbols may not tell the format, nor a header from another frame's data."""
_SHARED_SYMBOLS, _PROBED_SYMBOLS = 4, 24
_DISPROOF, _PROOF_A_SYMBOL = 4.0, 0.4
"""Logs of likelihood ratios. A frame that is strong enough to decode gives about 1 a symbol."""

# The axes of the symbols after the long training tell the formats apart. Row 0 is always legacy's.
_FIRST_SYMBOL = np.array([[1], [1j]], np.complex64)
_GREENFIELD = np.array([GREENFIELD.axes], np.complex64)


class Preamble(NamedTuple):
    tuning: Tuning
    spectra: Complexes
    """Of the long training and the first signal symbol."""
    combiner: Combiner


class Reading(NamedTuple):
    """Valid signal fields, and what their symbols showed of the link."""

    ppdu: Ppdu
    tuning: Tuning
    fit: SigFit
    snrs: list[float]
    """By antenna."""
    bits: Bits
    axes: Complexes
    """Of the symbols that carry `bits`: the first three at most."""
    is_repeated: bool = False
    """Whether L-SIG came twice. That alone makes a frame, whatever the fields after it hold."""


def read_preamble(history: History, tuning: Tuning) -> Generator[int, None, Preamble | None]:
    """Yields the stream position that it must wait for. Returns None if the training was a false alarm."""
    yield _limit(tuning, 1)
    tuning = refined_dc(history, tuning, LEGACY_PLAN, ENDS[: len(L_LTF_ENDS) + 1], EARLY)
    spectra = _spectra(history, tuning, 1)
    combiner = combiner_of(spectra)
    is_certain = sum(combiner.snrs.tolist()) > _CERTAIN_SNR * len(tuning.gain)
    is_real = is_certain or _short_training_agrees(history, tuning, combiner)
    return Preamble(tuning, spectra, combiner) if is_real else None


def read_signal_fields(
    history: History, preamble: Preamble, elsewhere: int = 0
) -> Generator[int, None, Reading | None]:
    """Yields each stream position that it must wait for. Returns None for fields that are not valid.

    `elsewhere` counts the antennas that are not in `history`, and may help with a frame's streams.
    """
    tuning, spectra, combiner = preamble
    antennas = int(np.count_nonzero(tuning.gain)) + elsewhere

    def confirmed(ppdu: Ppdu | None, bits: Bits, axes: Complexes) -> Reading | None:
        if ppdu is None:
            return None
        fit = fit_of(spectra, combiner, bits, axes)
        reading = Reading(ppdu, tuning.turned(fit.cfo), fit, combiner.snrs.tolist(), bits, axes)
        return reading if fit.presence > _MIN_PRESENCE else None

    soft = soft_bits(spectra, combiner, _FIRST_SYMBOL)
    if soft.choice:
        yield _limit(tuning, 2)
        spectra = _spectra(history, tuning, 2)
        bits = soft_bits(spectra, combiner, _GREENFIELD).decode(0, 2)
        if reading := confirmed(_greenfield_sig(bits.tobytes(), antennas), bits, _GREENFIELD[0]):
            return reading
        soft = soft_bits(spectra, combiner, _FIRST_SYMBOL[:1])

    bits = soft.decode(0, 1)
    legacy = _l_sig(bits.tobytes())
    if legacy is None:
        return None
    is_disproved = yield from _is_disproved(history, preamble, legacy)
    if may_pose(legacy):
        yield _limit(tuning, 3)
        spectra = _spectra(history, tuning, 3)
        choices, phys = _choices(tuple(PHYS.values()))
        soft = soft_bits(spectra, combiner, choices)
        if (is_disproved or not soft.choice) and _is_repeated(bits, soft, combiner, is_disproved):
            return (yield from _read_repeated(history, preamble, spectra, bits, antennas))
        if is_disproved and not soft.choice:
            choices, phys = choices[1:], phys[1:]
            soft = soft_bits(spectra, combiner, choices)
        if is_disproved or soft.choice:
            later_bits, axes = soft.decode(1, 2), choices[soft.choice]
            later = yield from _read_on(history, preamble, phys[soft.choice], later_bits, legacy, antennas)
            reading = confirmed(later, np.concatenate([bits, later_bits]), axes)
            if reading or soft.margin > _CLEARLY_ROTATED:
                return reading
    return None if is_disproved else confirmed(legacy, bits, _FIRST_SYMBOL[0])


def _is_disproved(history: History, preamble: Preamble, legacy: Ppdu) -> Generator[int, None, bool]:
    """Whether a weak frame lacks legacy pilots after the symbols that all formats have them in."""
    tuning, _, combiner = preamble
    symbols = range(_SHARED_SYMBOLS, min(legacy.symbols + 1, _SHARED_SYMBOLS + _PROBED_SYMBOLS))
    if not symbols or sum(combiner.snrs.tolist()) > _MISTAKABLE_SNR * len(tuning.gain):
        return False
    yield _limit(tuning, symbols.stop)
    evidence = pilot_evidence(_later_spectra(history, tuning, symbols), combiner, symbols)
    return evidence < _PROOF_A_SYMBOL * len(symbols) - _DISPROOF


def with_further_signals(history: History, reading: Reading, antennas: int) -> Generator[int, None, Reading]:
    """For a PPDU that awaits `SIGNALS`, from a `history` that is as wide as it is."""
    ppdu, l_sig = reading.ppdu, reading.bits[: len(reading.bits) // 2]
    whole = yield from read_by(partial(ppdu.phy.read_on, ppdu), history, reading.tuning, l_sig)
    return reading._replace(ppdu=unless_hindered(whole, ppdu.announced, antennas))


def cut_short(reading: Reading, cause: Cause, samples: int) -> Reading:
    """For a stream that broke off inside the signal fields, after so many samples of one subchannel."""
    reason = Reason(cause, f"{cause.value} in the signal fields")
    return reading._replace(ppdu=reading.ppdu.refused(reason, samples))


def _read_repeated(
    history: History, preamble: Preamble, spectra: Complexes, l_sig: Bits, antennas: int
) -> Generator[int, None, Reading | None]:
    (tuning, _, combiner), legacy = preamble, _l_sig(l_sig.tobytes())
    assert legacy
    bits, axes, phy = np.tile(l_sig, 2), np.ones(2, np.complex64), phy_that_repeats(legacy)
    if (fit := fit_of(spectra, combiner, bits, axes)).presence <= _MIN_PRESENCE:
        return None
    tuning = tuning.turned(fit.cfo)
    ppdu = yield from read_by(partial(phy.read_repeated, legacy), history, tuning, l_sig)
    if (boost := phy.legacy_boost(ppdu)) != 1:
        levelled = spectra * np.array([1, 1, boost, boost, 1], np.float32)[:, None, None]
        (white, narrow, freedom), rise = fit_of(levelled, combiner, bits, axes).noise, (1 + boost**2) / 2
        fit = fit._replace(noise=Noise(white / rise, narrow / rise, freedom))
    if ppdu.awaits is Awaited.TRIGGER:
        fit = fit._replace(noise=noise_among_senders(history, tuning))
    reading = Reading(
        unless_hindered(ppdu, legacy.samples, antennas), tuning, fit, combiner.snrs.tolist(), bits, axes, True
    )
    if ppdu.awaits is Awaited.SIGNALS and ppdu.subchannels == 1:
        return (yield from with_further_signals(history, reading, antennas))
    return reading


def noise_among_senders(history: History, tuning: Tuning) -> Noise:
    """Of each antenna's subchannels. Senders may be further apart in time than the usual windows allow."""
    count = history.scale
    ends, early = count * ENDS[: len(L_LTF_ENDS)], np.full(len(L_LTF_ENDS), count * LEGACY_PLAN.guard)
    spectra = spectra_of(history, tuning, legacy_plan(20 * count), ends, early, history.end)
    return training_noise(spectra.take(subchannel_bins(count), axis=2).reshape(len(ends), -1, LEGACY_FFT))


def _read_on(
    history: History, preamble: Preamble, phys: tuple[Phy, ...], bits: Bits, legacy: Ppdu, antennas: int
) -> Generator[int, None, Ppdu | None]:
    """What the first of `phys` to accept these bits makes of them, and of any more that it asks for."""
    for phy in phys:
        given, read = bits.tobytes(), len(SIG_ENDS)
        while isinstance(answer := _later_sig(phy, given, legacy.samples, antennas), tuple):
            symbols = range(read, read + len(answer))
            if _limit(preamble.tuning, symbols.stop) + EARLY > preamble.tuning.start + legacy.samples:
                return None
            yield _limit(preamble.tuning, symbols.stop)
            spectra = _later_spectra(history, preamble.tuning, symbols)
            given, read = (
                given + further_bits(spectra, preamble.combiner, symbols, answer).tobytes(),
                symbols.stop,
            )
        if answer:
            return answer
    return None


@cache
def _choices(phys: tuple[Phy, ...]) -> tuple[Complexes, list[tuple[Phy, ...]]]:
    """The axes (choices, 3) that L-SIG and the two symbols after it may have, and the formats with each."""
    pairs = list(dict.fromkeys([(1, 1), *(phy.axes for phy in phys if phy.axes)]))
    by_choice = [tuple(phy for phy in phys if phy.axes == pair) for pair in pairs]
    return np.array([(1, *pair) for pair in pairs], np.complex64), by_choice


@lru_cache(1024)
def _l_sig(bits: bytes) -> Ppdu | None:
    return LEGACY.read_l_sig(np.frombuffer(bits, np.uint8))


@lru_cache(1024)
def _later_sig(phy: Phy, bits: bytes, legacy_samples: int, antennas: int) -> Ppdu | Axes | None:
    answer = phy.read(np.frombuffer(bits, np.uint8), legacy_samples)
    return unless_hindered(answer, legacy_samples, antennas) if isinstance(answer, Ppdu) else answer


@lru_cache(1024)
def _greenfield_sig(bits: bytes, antennas: int) -> Ppdu | None:
    ppdu = GREENFIELD.read(np.frombuffer(bits, np.uint8), SIG_ENDS[1])
    return ppdu and unless_hindered(ppdu, min(ppdu.narrow_samples, LONGEST_FRAME), antennas)


def unless_hindered(ppdu: Ppdu, samples: int, antennas: int) -> Ppdu:
    """The obstacles that hold for any format. A frame that meets one is taken to last so many `samples`."""
    if ppdu.reason or not ppdu.users:
        return ppdu
    if ppdu.streams > antennas:
        needs = [0 if user.reason else user.format.streams for user in ppdu.users]
        if not any(0 < streams <= antennas for streams in needs):
            return ppdu.refused(too_few_antennas(min(filter(None, needs)), antennas), samples)
        users = (
            replace(user, reason=too_few_antennas(streams, antennas)) if streams > antennas else user
            for user, streams in zip(ppdu.users, needs, strict=True)
        )
        ppdu = replace(ppdu, users=tuple(users))
    return ppdu.refused(Reason(Cause.NOT_ALLOWED, ppdu.overrun), samples) if ppdu.overrun else ppdu


def _is_repeated(l_sig: Bits, soft: SoftBits, combiner: Combiner, is_disproved: bool) -> bool:
    """Whether the symbol after L-SIG is L-SIG again: it decodes to that, or is too noisy and very like it."""
    agreements = soft.values[1] * _coded_signs(l_sig.tobytes())
    if np.sign(agreements).sum() > _REPEATED * len(agreements) and np.array_equal(soft.decode(1, 1), l_sig):
        return True
    # An exact channel would give 4 times the gain; its estimate is nearly as noisy as the symbol.
    gain = 2.5 * combiner.gains[LEGACY_PLAN.data_tones].sum() / len(agreements)
    evidence = len(agreements) * math.log(2) - np.logaddexp(0, -gain * agreements).sum()
    return bool(evidence > (_LIKELY_REPEATED if is_disproved else _SURELY_REPEATED))


@lru_cache(1024)
def _coded_signs(bits: bytes) -> Floats:
    return np.where(convolve(np.frombuffer(bits, np.uint8)).ravel(), np.float32(1), np.float32(-1))


def _short_training_agrees(history: History, tuning: Tuning, combiner: Combiner) -> bool:
    """Noise and other frames' data can pass for weak training, but hardly for both fields of one channel."""
    spectra = spectra_of(history, tuning, LEGACY_PLAN, _L_STF_ENDS, _WINDOWS_EARLY, _limit(tuning, 0))
    match = np.vdot(_L_STF, (spectra.mean(axis=0) * combiner.weights).sum(axis=0))
    promised = np.abs(_L_STF) ** 2 @ combiner.gains
    deviation = np.sqrt(promised / len(spectra))
    return bool(abs(match) > max(_MIN_PRESENCE * promised, 3 * deviation))


def _limit(tuning: Tuning, symbols: int) -> int:
    """Where the window of the last of so many signal symbols ends."""
    return tuning.start + L_LTF_ENDS[-1] + LEGACY_PLAN.symbol_samples * symbols - EARLY


def _spectra(history: History, tuning: Tuning, symbols: int) -> Complexes:
    ends = ENDS[: len(L_LTF_ENDS) + symbols]
    return spectra_of(history, tuning, LEGACY_PLAN, ends, _WINDOWS_EARLY, _limit(tuning, symbols))


def _later_spectra(history: History, tuning: Tuning, symbols: range) -> Complexes:
    """Of these symbols alone, counted from L-SIG as 0."""
    ends = SIG_ENDS[0] + LEGACY_PLAN.symbol_samples * np.array(symbols)
    return spectra_of(
        history, tuning, LEGACY_PLAN, ends, np.full(len(ends), EARLY), _limit(tuning, symbols.stop)
    )


def training_spectra(history: History, tuning: Tuning, limit: int) -> Complexes:
    """Of the long training's two periods alone, as `spectra_of` gives them."""
    return spectra_of(history, tuning, LEGACY_PLAN, ENDS[: len(L_LTF_ENDS)], _WINDOWS_EARLY, limit)
