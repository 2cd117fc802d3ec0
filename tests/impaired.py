"""Frames of any format from imperfect radios, each drawn from a seed, and who decodes them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import streamrx
from streamrx.stages.channel.impairments import (
    complex_noise,
    sample_noise_variance,
    with_carrier_offset,
    with_clock_offset,
)
from streamrx.stages.channel.multipath import Multipath, Paths, delay_profile
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import LEGACY_RATES, legacy_format
from streamrx.stages.phy.mac import aggregate, padded, with_fcs
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from streamrx.stages.phy.vht import vht_format
from tests.air import acquire
from tests.formats.scenes import decoded
from tests.plain import plain_psdu

_LEAD = 300
"""Samples of one subchannel, before and after the frame."""


class Scene(NamedTuple):
    samples: np.ndarray
    ppdu: Ppdu
    mpdu: bytes
    clock_ppm: float
    snr_db: float
    faults: tuple[str, ...]

    def is_in(self, psdu):
        return self.mpdu in psdu

    def plain_keeps(self):
        """With the pilots' gain or without, whichever serves."""
        told = self.samples, _LEAD * self.ppdu.subchannels, self.ppdu, self.clock_ppm
        return any(self.is_in(plain_psdu(*told, follows_gain)) for follows_gain in (False, True))

    def bursts(self):
        return acquire(
            self.samples, sample_rate=self.ppdu.sample_rate, bandwidth_mhz=self.ppdu.bandwidth_mhz
        )[0]

    def pipeline_keeps(self, refines=True, **receiver):
        bursts = self.bursts() if refines else _without_refinement(self.bursts())
        return any(self.is_in(frame.psdu) for frame in decoded(bursts, **receiver))

    def triage_keeps(self):
        frames = streamrx.decode(
            self.samples,
            rate=self.ppdu.sample_rate,
            bandwidth=self.ppdu.bandwidth_mhz,
            triage=True,
            processes=1,
        )
        return any(self.is_in(frame.psdu) for frame in frames)


# Each fault gives a factor for every sample, from its time in seconds since the frame's start. `room` is the
# constellation's half spacing in radians, so that a fault is about as hard for every modulation.


def settling(rng, times, room):
    """The carrier starts off its frequency, as when the amplifier pulls the oscillator."""
    hertz, seconds = rng.uniform(-1, 1) * min(120e3 * room, 45e3), rng.uniform(10e-6, 100e-6)
    return np.exp(2j * np.pi * hertz * seconds * -np.expm1(-times.clip(0) / seconds))


def locked_phase(rng, times, radians, corner_hz):
    """An oscillator's phase under a loop: flat in spectrum up to the corner, and falling from there."""
    keep = np.exp(-2 * np.pi * corner_hz * (times[1] - times[0]))
    steps = rng.standard_normal(len(times)) * np.sqrt(1 - keep**2)
    return radians * lfilter([1], [1, -keep], steps, zi=[rng.standard_normal()])[0]


def phase_noise(rng, times, room):
    corner = 10 ** rng.uniform(2.5, 5.5)
    return np.exp(
        1j * locked_phase(rng, times, rng.uniform(0.1, 0.3) * room * (1 + 3e4 / corner) ** 0.5, corner)
    )


def phase_hits(rng, times, room):
    """The phase turns suddenly, and comes back soon, late or never."""
    phase = np.zeros(len(times))
    for at in rng.uniform(40e-6, times[-1], rng.integers(1, 4)):
        size, seconds = rng.uniform(-1, 1) * min(2 * room, 1.4), 10 ** rng.uniform(-5.7, -3.5)
        phase += size * np.exp(-(times - at).clip(0) / seconds) * (times > at)
    return np.exp(1j * phase)


def gain_step(rng, times, room):
    return np.where(times > rng.uniform(40e-6, times[-1]), 10 ** (rng.uniform(-1, 1) * min(room, 0.3)), 1)


def droop(rng, times, room):
    """The amplifier warms up."""
    return 10 ** (rng.uniform(-0.075, 0.025) * -np.expm1(-times.clip(0) / rng.uniform(20e-6, 500e-6)))


FAULTS = {fault.__name__: fault for fault in (settling, phase_noise, phase_hits, gain_step, droop)}
IMPAIRMENTS = "offsets", "echoes", "windowing", *FAULTS


def windowed(samples, ppdu):
    """Neighbouring symbols fade into each other over 100 ns (17.3.2.5)."""
    scale, size, samples = ppdu.subchannels, ppdu.users[0].format.plan.fft_size, samples.copy()
    edges = np.unique(
        np.r_[scale * 160, scale * 320 : ppdu.preamble_samples + 1 : scale * 80, ppdu.table.ends]
    )
    steps = np.arange(1 - scale, scale)
    rise, at = np.sin(np.pi / 4 * (1 + steps / scale)) ** 2, edges[:-1, None] + steps
    before, after = (
        samples[:, np.where(steps < 0, at, at - size)],
        samples[:, np.where(steps < 0, at + size, at)],
    )
    samples[:, at] = (1 - rise) * before + rise * after
    return samples


def drawn_format(rng):
    kind, ldpc, stbc = rng.choice(["legacy", "ht", "vht"]), rng.random() < 0.4, int(rng.random() < 0.2)
    if kind == "legacy":
        return legacy_format(int(rng.choice(LEGACY_RATES)))
    streams = 1 if stbc else int(rng.choice([1, 1, 1, 2, 2, 3]))
    if kind == "ht":
        return ht_format(8 * (streams - 1) + int(rng.integers(8)), int(rng.choice([20, 20, 40])), ldpc, stbc)
    try:
        return vht_format(int(rng.integers(10)), int(rng.choice([20, 40, 80])), streams, ldpc, stbc)
    except ValueError:  # The standard leaves some out.
        return drawn_format(rng)


def needed_snr_db(format):
    """About what one stream needs on a flat channel."""
    return 10 * np.log10(2 ** float(format.bits_per_point * format.code_rate) - 1) + 4


def drawn_scene(seed, faults=None):
    """With some of the `IMPAIRMENTS` or just those named, from the edge of its SNR to 20 dB above that."""
    rng = np.random.default_rng(seed)
    format, some = drawn_format(rng), tuple(name for name in IMPAIRMENTS if rng.random() < 0.35)
    faults = some if faults is None else faults
    length, short_gi = int(rng.integers(30, 1500)), format.mcs is not None and rng.random() < 0.3
    spread = rng.choice([10, 25] if short_gi else [15, 50, 80]) if "echoes" in faults else None
    snr_db = needed_snr_db(format) + 4 * bool(spread) * format.streams + 20 * rng.random() ** 2
    room = min(1.4 / (2 ** (format.bits_per_point / 2) - 1) / 2, 1.0)

    def factors(times):
        return np.prod([FAULTS[name](rng, times, room) for name in faults if name in FAULTS], axis=0)

    antennas = format.streams + int(rng.random() < 0.25)
    return scene_of(rng, format, length, snr_db, factors, faults, short_gi, spread, antennas)


def scene_of(rng, format, length, snr_db, factors, faults=(), short_gi=False, spread_ns=None, antennas=None):
    psdu = mpdu = with_fcs(rng.bytes(length - 4))
    is_vht = format.name == "vht"
    ppdu = ppdu_of(format, length + 4 * is_vht, short_gi)
    if is_vht:
        psdu = padded(aggregate([mpdu], vht=True), ppdu.users[0].length)
    sent, scale, rate = transmit(psdu, ppdu, int(rng.integers(1, 128))), ppdu.subchannels, ppdu.sample_rate
    sent = np.pad(windowed(sent, ppdu) if "windowing" in faults else sent, ((0, 0), (_LEAD * scale,) * 2))
    profile = delay_profile(f"exponential:{spread_ns}" if spread_ns else "awgn", scale)
    heard = Multipath(profile, antennas or format.streams, len(sent), rng, sample_rate=rate).apply(sent)
    heard = (
        heard
        * factors((np.arange(heard.shape[1]) - _LEAD * scale) / rate)
        * np.exp(2j * np.pi * rng.random())
    )
    ppm = rng.uniform(-40, 40) if "offsets" in faults else 0.0
    if ppm:
        heard = with_carrier_offset(with_clock_offset(heard, ppm, scale), 5.5e3 * ppm, rate)
    heard = heard + complex_noise(rng, heard.shape, sample_noise_variance(snr_db, format.plan))
    return Scene(heard.astype(np.complex64), ppdu, mpdu, ppm, snr_db, faults)


def with_phase_noise(seed, format, snr_db, degrees, corner_hz):
    """A frame of 1,000 bytes on a flat channel."""
    rng = np.random.default_rng(seed)

    def factors(times):
        return np.exp(1j * locked_phase(rng, times, np.radians(degrees), corner_hz))

    return scene_of(rng, format, 1000, snr_db, factors, ("offsets",))


def _without_refinement(bursts):
    """As if the pilots had left no doubt of any symbol's phase and gain."""
    return [
        replace(burst, observations=tuple(replace(each, common_variance=None) for each in burst.observations))
        for burst in bursts
    ]


def survives_a_mild_channel(samples, ppdu, psdu, rng, **receiver):
    """Up to three paths within 100 ns, a carrier offset, and noise 60 dB down; an antenna a stream."""
    scale, taps = ppdu.subchannels, int(rng.integers(1, 4))
    delays = np.arange(float(taps)) if rng.random() < 0.5 else np.sort(rng.uniform(0, 2 * scale, taps))
    rays = complex_noise(rng, (ppdu.streams, len(samples), taps, 1)) * 0.5 ** np.arange(taps)[:, None]
    padded = np.pad(samples, ((0, 0), (_LEAD * scale + int(rng.integers(80)), _LEAD * scale)))
    heard = Paths(delays, rays, None, 20e6 * scale).apply(padded)
    heard = with_carrier_offset(heard, rng.choice([0, rng.uniform(-1e5, 1e5)]), 20e6 * scale)
    heard = heard + complex_noise(rng, heard.shape, 1e-6)
    bursts, _ = acquire(heard, sample_rate=ppdu.sample_rate, bandwidth_mhz=ppdu.bandwidth_mhz)
    return [frame.psdu for frame in decoded(bursts, **receiver)] == [psdu]
