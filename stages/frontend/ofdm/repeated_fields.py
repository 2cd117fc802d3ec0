"""The symbols that follow a repeated L-SIG, made ready for a `Phy` to read."""

import math
from collections.abc import Callable, Generator

import numpy as np

from streamrx.stages.arrays import Bits, Complexes, Doubles
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.ofdm.signal_symbols import EARLY, combiner_of, noise_of
from streamrx.stages.phy.legacy import sig_field
from streamrx.stages.phy.ofdm import (
    L_LTF,
    L_LTF_ENDS,
    LEGACY_FFT,
    LEGACY_PILOTS,
    LEGACY_PLAN,
    LEGACY_TONES,
    SIG_ENDS,
    legacy_plan,
    subchannel_bins,
    subchannel_centres,
)
from streamrx.stages.phy.ppdu import Heard, Ppdu
from streamrx.stages.phy.repeated import EDGE_SIGNS, EDGE_TONES, FIRST_SYMBOL, PLAN

_KNOWN = len(L_LTF_ENDS) + FIRST_SYMBOL
"""The symbols that train: the long training's two periods, and both L-SIGs."""
_FEWEST = 2
_NOISY = 5.0
"""An SNR below which a channel is worth smoothing. Above it, SIG-B's QAM could not bear the distortion."""
_SURE_PILOTS = 20.0
"""Their summed SNR, below which the symbols on either side have as much say in the phase."""
_CLOCK_VARIANCE = (25e-6 * math.tau / LEGACY_FFT) ** 2
_SYMBOLS_A_STEP = 8
"""In so many, a clock that is 100 ppm off turns the outermost tone of 160 MHz by 1.6 radians."""


def read_by(
    read: Callable[[Heard], Ppdu | int], history: History, tuning: Tuning, l_sig: Bits
) -> Generator[int, None, Ppdu]:
    """Give `read` as many symbols as it asks for. Yields each stream position that it must wait for."""
    answer: Ppdu | int = _FEWEST
    while isinstance(answer, int):
        ends = np.r_[L_LTF_ENDS, SIG_ENDS[0] + LEGACY_PLAN.symbol_samples * np.arange(FIRST_SYMBOL + answer)]
        count = history.scale
        yield (limit := tuning.start + count * (ends.item(-1) - EARLY))
        early = np.full(len(ends), count * EARLY)
        wide = spectra_of(history, tuning, legacy_plan(20 * count), count * ends, early, limit)
        answer = read(_heard(wide.take(subchannel_bins(count), axis=2), ends, l_sig))
    return answer


def _heard(spectra: Complexes, ends: Doubles, l_sig: Bits) -> Heard:
    """From spectra (symbols, antennas, subchannels, 64)."""
    sent = sig_field(l_sig, (1,), 1, first=0).spectra[0, 0].real
    sent[EDGE_TONES] = EDGE_SIGNS
    known = np.array([L_LTF, L_LTF, sent, sent], np.float32)
    estimates = (spectra[:_KNOWN] * known[:, None, None]).reshape(_KNOWN, -1, LEGACY_FFT)
    white, narrow, _ = noise_of(
        (np.abs(estimates[::2] - estimates[1::2]) ** 2).mean(axis=0, dtype=float) / 2, 2
    )
    channel = estimates.sum(axis=0) / np.abs(known).sum(axis=0).clip(1)
    weights = channel.conj() / np.maximum(white[:, None], narrow)
    gains = (weights * channel).real
    if (is_noisy := gains[:, LEGACY_TONES].mean(axis=1) < _NOISY).any():
        halved = (
            combiner_of(np.ascontiguousarray((estimates[:2] + estimates[2:]) * (known[0] / 2))).weights / 2
        )
        cells = np.ix_(is_noisy, LEGACY_TONES)
        weights[cells] = halved[cells]
        gains = np.abs(weights) ** 2 * np.maximum(white[:, None], narrow)
    matched = (spectra[_KNOWN:] * weights.reshape(spectra.shape[1:])).sum(axis=1)
    gains = gains.reshape(spectra.shape[1:]).sum(axis=0)
    matched *= _undoing(matched, gains, ends[_KNOWN:] - ends[:_KNOWN].mean())
    return Heard(matched[..., PLAN.data_tones], gains[:, PLAN.data_tones])


def _undoing(matched: Complexes, gains: Doubles, times: Doubles) -> Complexes:
    """What takes out of each symbol the sender's clock, and the phase that its pilots show."""
    tones = subchannel_centres(len(gains))[:, None] + np.fft.fftfreq(LEGACY_FFT, 1 / LEGACY_FFT)
    signs = LEGACY_PILOTS.take(FIRST_SYMBOL + np.arange(len(times)), axis=0, mode="wrap")
    pilots, strengths = matched[..., PLAN.pilot_tones] * signs, gains[:, PLAN.pilot_tones]
    strength = strengths.sum() + 1e-9
    centre = (strengths * tones[:, PLAN.pilot_tones]).sum() / strength
    levers = times[:, None, None] * (tones[:, PLAN.pilot_tones] - centre)
    rate = 0.0
    for stop in range(_SYMBOLS_A_STEP, len(times) + _SYMBOLS_A_STEP, _SYMBOLS_A_STEP):
        seen = pilots[:stop] * np.exp(-1j * rate * levers[:stop])
        seen *= np.exp(-1j * np.angle(seen.sum(axis=(1, 2), keepdims=True)))
        information = 2 * (strengths * levers[:stop] ** 2).sum()
        rate = (rate * information + 2 * (seen.imag * levers[:stop]).sum()) / (
            information + 1 / _CLOCK_VARIANCE
        )
    sums = np.r_[2 * strength, (pilots * np.exp(-1j * rate * levers)).sum(axis=(1, 2)), 0]
    phases = np.angle(sums[1:-1] + min(_SURE_PILOTS / strength, 1) * (sums[:-2] + sums[2:]))
    return np.asarray(np.exp(-1j * (phases[:, None, None] + rate * times[:, None, None] * (tones - centre))))
