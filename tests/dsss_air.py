"""802.11b as another sender's analogue filter leaves it, and a plain receiver to compare ours with."""

from fractions import Fraction

import numpy as np
from scipy.signal import butter, resample_poly, sosfilt

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.phy.dsss import RATES, Header, chips_of, descrambled
from streamrx.stages.phy.mac import with_fcs

BY_MBPS = {rate.mbps: rate for rate in RATES}
_FINE = 220e6
_FILTER = butter(4, 8.8e6, fs=_FINE, output="sos")
_DELAY = 11
"""The filter's, in samples at the fine rate."""


def made(mbps, length=200, is_short=False, seed=0):
    """The chips of a frame, and its PSDU."""
    psdu = with_fcs(np.random.default_rng(seed).bytes(length - 4))
    return chips_of(psdu, Header.announcing(BY_MBPS[mbps], length, is_short)), psdu


def filtered(chips, rate=20e6):
    """Square chips through a sender's Butterworth filter, and a radio's: (1, n), of unit power."""
    fine = sosfilt(_FILTER, np.pad(np.repeat(chips, 20), (0, _DELAY)))[_DELAY:]
    ratio = Fraction(rate / _FINE).limit_denominator(1000)
    samples = resample_poly(fine, ratio.numerator, ratio.denominator)
    return (samples / np.sqrt(np.mean(np.abs(samples) ** 2))).astype(np.complex64)[None]


def echoed(samples, rng, spread_ns=50, antennas=1, rate=20e6):
    """Through Rayleigh echoes of an exponential profile. Each antenna gets the power that was sent."""
    delays = np.arange(int(10e-9 * spread_ns * rate) + 1) / rate
    taps = complex_noise(rng, (antennas, len(delays))) * np.exp(-delays / (2e-9 * spread_ns))
    heard = np.array([np.convolve(samples[0], each) for each in taps])
    scale = np.sqrt(np.sum(np.abs(samples) ** 2) / np.sum(np.abs(heard) ** 2, axis=1, keepdims=True))
    return (heard * scale).astype(np.complex64)


def plain_psdu(samples, chips, mbps, length):
    """Of the frame with a long preamble that starts at sample 0 of (n,) at 20 MS/s, with no offsets.

    It resamples to 22 MS/s, fits an equaliser of 33 taps to the preamble, and has a phase loop on its own
    decisions. Of the `chips` it knows the preamble's, header and all.
    """
    rate, known, taps = BY_MBPS[mbps], 192 * 11, 33
    twice = np.pad(resample_poly(samples, 11, 10), (taps // 2 - 1, 2 * taps))
    windows = np.lib.stride_tricks.sliding_window_view(twice, taps)[::2][: len(chips)]
    equalised = windows @ np.linalg.lstsq(windows[:known], chips[:known], rcond=None)[0]
    words, turn = [], 1
    for matches in equalised[known:].reshape(-1, rate.words.shape[1]) @ rate.words.conj().T:
        words.append((matches * turn).real.argmax())
        turn *= np.exp(-0.03j * np.angle(matches[words[-1]] * turn))
    phases = chips[:known:11]
    state = sum(int((phases[n - 7] / phases[n - 8]).real < 0) << n for n in range(7))
    line = rate.line_of(np.array(words, np.uint8), 2 * int(phases[-1].real < 0))
    return descrambled(line, 8 * length, state).to_bytes(length, "little")
