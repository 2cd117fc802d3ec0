"""A-MPDUs that something strikes in mid-frame, and which of their subframes it spared."""

from typing import NamedTuple

import numpy as np

import streamrx
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset, with_clock_offset
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import aggregate, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.air import faded, gfsk, made, noisy, random_signs, scene

SUBFRAMES, SYMBOLS_EACH = 10, 30
_IDLE, _SERVICE_BITS = 400, 16
# For each modulation and code rate: about 8 dB more than one stream needs on a fading channel.
_SNR_DB = (14, 17, 19, 23, 26, 30, 32, 34)
_ACK_SAMPLES, ACK = made(legacy_format(24), 14)


def hop(microseconds, hertz, rng):
    """One Bluetooth packet."""
    return gfsk(random_signs(rng, microseconds), hertz)


def _added(samples, at, other, level_db, rng):
    """`other` reaches each antenna with a phase of its own."""
    other = other[:, : samples.shape[1] - at] * np.exp(2j * np.pi * rng.random((len(samples), 1)))
    samples = samples.copy()
    samples[:, at : at + other.shape[1]] += 10 ** (level_db / 20) * other
    return samples, other.shape[1]


# Each of these takes noisy samples, a place, a strength and a generator. It returns the samples, and for
# how many of them the damage lasts.


def pulse(samples, at, level_db, rng):
    """4 us of noise."""
    return _added(samples, at, complex_noise(rng, (1, 80)), level_db, rng)


def jamming(samples, at, level_db, rng):
    """400 us of noise."""
    return _added(samples, at, complex_noise(rng, (1, 8000)), level_db, rng)


def bluetooth(samples, at, level_db, rng):
    """350 us, on any of the channels that overlap ours."""
    return _added(samples, at, hop(350, 1e6 * rng.integers(-8, 9), rng), level_db, rng)


def hidden_ack(samples, at, level_db, rng):
    return _added(samples, at, with_carrier_offset(_ACK_SAMPLES, rng.uniform(-60e3, 60e3)), level_db, rng)


def gain_step(samples, at, step_db, rng):
    """The noise steps too, and the phase by up to 30 degrees."""
    samples = samples.copy()
    samples[:, at:] *= 10 ** (step_db / 20) * np.exp(1j * np.radians(rng.uniform(-30, 30)))
    return samples, 1


def slip(samples, at, lost, _rng):
    """If `lost` is negative, so many samples come twice."""
    return np.concatenate([samples[:, :at], samples[:, at + lost :]], axis=1), max(lost, 1)


class Struck(NamedTuple):
    samples: np.ndarray
    mpdus: list[bytes]
    spared: list[bytes]
    """Those with no bit in a symbol that the damage touched, or in a neighbour of one."""
    before: list[bytes]
    """Those of them that were over when it came."""


def struck(strike, strength, mcs, seed, at=None, antennas=None):
    """An A-MPDU of 1.2 ms through a fading channel. `at` counts samples from its first data symbol."""
    mode, rng = ht_format(mcs), np.random.default_rng(seed)
    size = SYMBOLS_EACH * mode.data_bits // 32 * 4
    mpdus = [with_fcs(rng.bytes(size - 8)) for _ in range(SUBFRAMES)]
    ppdu = ppdu_of(mode, SUBFRAMES * size, aggregation=True)
    sent = scene(_IDLE, transmit(aggregate(mpdus), ppdu, int(rng.integers(1, 128))), _IDLE)
    arriving = faded(sent, antennas or mode.streams, seed, "tgn-b")
    arriving /= np.sqrt(np.mean(np.abs(arriving[:, _IDLE:-_IDLE]) ** 2))
    ppm = rng.uniform(-20, 20)
    arriving = with_carrier_offset(with_clock_offset(arriving, ppm), 2437 * ppm)
    arriving = noisy(arriving, _SNR_DB[mcs % 8] + 4 * (mode.streams - 1), seed)

    at = int(rng.integers(80 * (ppdu.symbols - 2))) if at is None else at
    samples, lasts = strike(arriving, _IDLE + mode.preamble_samples + at, strength, rng)
    edges = (_SERVICE_BITS + 8 * size * np.arange(SUBFRAMES + 1)) // mode.data_bits
    is_before, is_after = edges[1:] < at // 80 - 1, edges[:-1] > (at + lasts) // 80 + 1
    spared, before = ([mpdus[n] for n in np.flatnonzero(each)] for each in (is_before | is_after, is_before))
    return Struck(samples.astype(np.complex64), mpdus, spared, before)


def good_mpdus(frames):
    return {f.psdu[m.offset : m.offset + m.length] for f in frames for m in f.mpdus if m.fcs_ok}


def delivered(scenes, **options):
    """The sound MPDUs that the receiver makes of these, one after another."""
    return good_mpdus(
        streamrx.decode(scene(*(each.samples for each in scenes)), processes=1, iterations=3, **options)
    )
