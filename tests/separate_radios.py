"""Traffic as radios with their own oscillators, clocks and starts record it, for tests and sweeps."""

from typing import NamedTuple

import numpy as np

from streamrx.stages.channel.impairments import with_carrier_offset, with_clock_offset
from streamrx.stages.first_pass.tones import decode_once
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.mac import find_mpdus, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.air import acquire, faded, noisy, scene


class Air(NamedTuple):
    samples: np.ndarray
    """(antennas, n), noiseless, with frames of unit power."""
    psdus: list[bytes]
    starts: list[int]


def air(seed, mcs=4, antennas=2, frames=10, length=500, gaps=(300, 1500), profile="tgn-b", **options):
    """Frames of one header, each through its own multipath. `gaps` is the range that they are drawn from.

    With `is_still`, all have one channel. With `is_repeated`, all are the same frame.
    """
    is_still, is_repeated = options.pop("is_still", False), options.pop("is_repeated", False)
    rng, ppdu = np.random.default_rng([seed, 1]), ppdu_of(ht_format(mcs), length, **options)
    parts, psdus, starts = [], [], []
    for n in range(frames):
        if not (is_repeated and n):
            psdu = with_fcs(rng.bytes(length - 4))
            sent = scene(int(gaps[0]) // 2, transmit(psdu, ppdu, int(rng.integers(1, 128))), 20)
        arriving = faded(sent, antennas, 1000 * seed + (0 if is_still else n), profile)[:, : sent.shape[1]]
        starts.append(sum(part.shape[1] for part in parts) + gaps[0] // 2)
        gap = int(rng.integers(gaps[0], gaps[1] + 1)) - gaps[0] // 2 - 20
        level = np.sqrt(np.sum(np.abs(arriving) ** 2) / (antennas * ppdu.samples))
        parts.append(scene(arriving / level, gap))
        psdus.append(psdu)
    return Air(with_carrier_offset(scene(*parts), rng.uniform(-50e3, 50e3)), psdus, starts)


def recorded(sent, snr_db, seed, hertz=0.0, lags=0, ppm=0.0, linewidth=0.0):
    """The samples, and the frames' starts on the first antenna.

    `hertz`, `lags` and `ppm` have a value for each antenna; a single one is the last antenna's. With a
    `linewidth` in Hz, every antenna's phase walks by itself.
    """
    antennas, count = sent.samples.shape
    hertz, lags, ppm = (np.r_[np.zeros(antennas - np.size(each)), each] for each in (hertz, lags, ppm))
    leads, rng = (lags - lags.min()).astype(int), np.random.default_rng([seed, 2])
    samples = np.zeros((antennas, leads.max() + int(count * 1.001)), np.complex64)
    for n, row in enumerate(sent.samples[:, None]):
        row = with_carrier_offset(with_clock_offset(row, ppm[n]) if ppm[n] else row, hertz[n])[0]
        if linewidth:
            row = row * np.exp(1j * np.cumsum(rng.normal(0, np.sqrt(2 * np.pi * linewidth / 20e6), len(row))))
        samples[n, leads[n] : leads[n] + len(row)] = row
    return noisy(samples, snr_db, seed), [leads[0] + start / (1 + ppm[0] * 1e-6) for start in sent.starts]


def sound(bursts):
    """(start, PSDU) of the bursts that one pass decodes."""
    decoded = [(each, decode_once(*each.lanes)) for each in bursts if each.observations]
    return [(each.start, psdu) for each, psdu in decoded if find_mpdus(psdu, each.ppdu.aggregation)[1]]


def received(samples, **options):
    """The sound PSDUs, and the statistics."""
    bursts, statistics = acquire(samples, **options)
    return [psdu for _, psdu in sound(bursts)], statistics
