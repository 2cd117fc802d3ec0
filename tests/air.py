"""Scenes on the air, and a plain one-pass receiver that shares nothing with the turbo receiver."""

import hashlib
import json
import zlib
from dataclasses import astuple, replace
from fractions import Fraction
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import resample

from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset, with_clock_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.codes.bcc.decoder import viterbi
from streamrx.stages.codes.bits import psdu_of
from streamrx.stages.constellation import axis_levels
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.frontend.front_end import FrontEnd
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import aggregate, find_mpdus, with_fcs
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.shared_data import described, listed, shared_file

PINNED = json.loads(Path(__file__).with_name("waveforms.json").read_text())
"""By name: a format, the lengths of its MPDUs, and the shape and digest of our transmitter's output."""
CAPTURE_OFFSET_HZ = -35.4e3
"""The carrier offset of the real captures, and so of ours."""
CAPTURE_MODES = {
    "dot11a_36mbps": legacy_format(36),
    "dot11n_13mbps": ht_format(1),
    "dot11n_39mbps": ht_format(4),
    "dot11n_58.5mbps": ht_format(6),
    "dot11n_65mbps": ht_format(7),
}


def plain_decode(burst):
    """The PSDU by an MMSE equaliser, max-log LLRs and Viterbi."""
    mode, seen = burst.ppdu.users[0].format, burst.observations[0]
    deviation = np.sqrt(seen.noise.astype(float))
    channel = (seen.channel / deviation[:, None]).transpose(2, 0, 1)
    adjoint = channel.conj().transpose(0, 2, 1)
    errors = np.linalg.inv(adjoint @ channel + np.eye(mode.streams))
    error = np.einsum("kss->sk", errors).real.clip(1e-9, 1 - 1e-9)
    points = (errors @ adjoint @ (seen.received / deviation).T).T / (1 - error)
    llr = max_log_llrs(points, error, mode)
    if seen.noise_scale is None:
        llr *= 12 / (np.median(np.abs(llr[0])) + 1e-9)
    else:
        llr /= seen.noise_scale.min(axis=1)[:, None, None]
    return viterbi_psdu(llr, burst.ppdu)


def max_log_llrs(points, error, mode):
    """(symbols, streams, bits, tones), from an MMSE equaliser's unbiased points and its squared error."""
    levels, width = axis_levels(mode.bits_per_point), max(1, mode.bits_per_point // 2)
    llr = []
    for axis in (points.real, points.imag)[: min(2, mode.bits_per_point)]:
        distances = (axis - levels[:, None, None, None]) ** 2 * (1 - error) / error
        for bit in range(width):
            ones = np.arange(len(levels)) >> (width - 1 - bit) & 1 == 1
            llr.append(distances[~ones].min(0) - distances[ones].min(0))
    return np.stack(llr, axis=2)


def viterbi_psdu(llr, ppdu):
    mode = ppdu.users[0].format
    mother = np.zeros((len(llr), 2 * mode.data_bits), np.float32)
    mother[:, mode.code.sources] = llr
    return psdu_of(
        viterbi(mother.reshape(-1, 2)[: mode.code.tail_end(ppdu.users[0].length)]), ppdu.users[0].length
    )


def front_end_run(samples, cuts=()):
    """The bursts and the statistics of the front end alone, given samples in pieces that end at `cuts`."""
    front_end, edges = FrontEnd(len(samples)), [0, *sorted(cuts), samples.shape[1]]
    bursts = [burst for a, b in pairwise(edges) for burst in front_end.push(samples[:, a:b])]
    return bursts + front_end.finish(), front_end.statistics


def acquire(samples, chunk=None, **options):
    """The bursts and the statistics of a whole recording."""
    samples = np.asarray(samples, np.complex64)
    acquisition = Acquisition(len(samples), **options)
    chunk = chunk or max(1, samples.shape[1])
    bursts = []
    for first in range(0, samples.shape[1], chunk):
        bursts += acquisition.push(samples[:, first : first + chunk])
    return bursts + acquisition.finish(), acquisition.statistics


def fault_of(burst):
    return burst.reason and burst.reason.cause.fault


def good_frames(bursts):
    """(start, PSDU) of the bursts whose checks all pass."""
    decoded = [(burst, plain_decode(burst)) for burst in bursts if burst.observations]
    return [(burst.start, psdu) for burst, psdu in decoded if find_mpdus(psdu, burst.ppdu.aggregation)[1]]


def psdus(samples, **options):
    return [psdu for _, psdu in good_frames(acquire(samples, **options)[0])]


def _mode_of(entry):
    return ht_format(entry["mcs"]) if entry["format"] == "ht" else legacy_format(entry["rate_mbps"])


class Waveform(NamedTuple):
    """One noiseless frame."""

    samples: np.ndarray
    """(antennas, n), windowed, of unit total power."""
    psdu: bytes
    mpdus: list[bytes]
    ppdu: Ppdu
    scrambler_seed: int

    def as_we_send_it(self):
        """Our transmitter's output for the same frame, which has no window."""
        return transmit(self.psdu, self.ppdu, self.scrambler_seed)


def _of_unit_power(samples):
    return samples / np.sqrt(np.sum(np.mean(np.abs(samples) ** 2, axis=1)))


def windowed(samples, ppdu):
    """With the samples on both sides of every symbol boundary halved, as a windowing transmitter does."""
    data = ppdu.users[0].format.preamble_samples
    edges = np.r_[160, 320:data:80, data : ppdu.samples : 64 + ppdu.guard]
    samples = samples.copy()
    samples[:, np.r_[edges - 1, edges]] /= 2
    return samples


def seeded_bytes(seed, count):
    """Unlike numpy's generators, these are sure to be the same in every version."""
    return hashlib.shake_128(seed.encode()).digest(count)


def own_waveform(name):
    """Our transmitter's frame in the format and length of the outside one of that name."""
    entry, seed = PINNED[name], 1 + zlib.crc32(name.encode()) % 127
    mpdus = [with_fcs(seeded_bytes(f"{name} {n}", size - 4)) for n, size in enumerate(entry["lengths"])]
    psdu = aggregate(mpdus) if len(mpdus) > 1 else mpdus[0]
    ppdu = ppdu_of(_mode_of(entry), len(psdu), entry["gi"] == "short", len(mpdus) > 1)
    return Waveform(_of_unit_power(windowed(transmit(psdu, ppdu, seed), ppdu)), psdu, mpdus, ppdu, seed)


def outside_waveform(file):
    entry = described("waveforms", file)
    psdu, mpdus = bytes.fromhex(entry["psdu"]), list(map(bytes.fromhex, entry["mpdus"]))
    ppdu = ppdu_of(_mode_of(entry), len(psdu), entry["gi"] == "short", entry["aggregation"])
    samples = _of_unit_power(np.load(shared_file(f"waveforms/{file}")))
    return Waveform(samples, psdu, mpdus, ppdu, entry["scrambler_seed"])


def reference(name):
    """The samples and the PSDU of one of our own waveforms."""
    return own_waveform(name)[:2]


class Capture(NamedTuple):
    """Many frames on one antenna."""

    samples: np.ndarray
    """(1, n), in the whole numbers of a 16-bit radio."""
    frames: list[tuple[int, str]]
    """The start of each frame, and the SHA-256 of its PSDU."""

    def unit(self):
        """The samples, scaled so that the frames have about unit power."""
        return self.samples / np.sqrt(np.mean(np.abs(self.samples[np.abs(self.samples) > 200]) ** 2))

    def missed(self, bursts, ratio=1.0, tolerance=5):
        """The starts of the frames that are not among the bursts."""
        found = [(start / ratio, hashlib.sha256(psdu).hexdigest()) for start, psdu in good_frames(bursts)]
        return [
            start
            for start, sent in self.frames
            if not any(abs(at - start) <= tolerance and sha == sent for at, sha in found)
        ]


@cache
def own_capture(name):
    """Data and acknowledgements from our transmitter, with the traits of the real capture of that name.

    The frames are under a SIFS apart, at any phase and fraction of a sample, and 32 dB above their own
    distortion. The clocks differ, and the receiver's filter is 12 dB down at the outermost tones.
    """
    mode, rng = CAPTURE_MODES[name], np.random.default_rng(zlib.crc32(name.encode()))
    parts, frames = [], []
    for ppdu in [ppdu_of(mode, 138), ppdu_of(legacy_format(24), 32 if mode.ht else 14)] * 10:
        psdu = with_fcs(rng.bytes(ppdu.users[0].length - 4))
        sent = windowed(transmit(psdu, ppdu, int(rng.integers(1, 128))), ppdu)
        sent = sent * np.exp(2j * np.pi * rng.random()) + complex_noise(rng, sent.shape, 10**-3.2)
        gap = int(rng.integers(16, 200))
        frames.append((sum(part.shape[1] for part in parts) + gap, hashlib.sha256(psdu).hexdigest()))
        parts.append(_filtered(scene(gap, sent, 4), delay=rng.uniform(-0.5, 0.5)))
    samples = with_clock_offset(scene(*parts, 50), ppm=CAPTURE_OFFSET_HZ / 2437)
    samples = 7400 * _of_unit_power(with_carrier_offset(samples, CAPTURE_OFFSET_HZ))
    samples = np.round(samples + complex_noise(rng, samples.shape, 36)).astype(np.complex64)
    samples.flags.writeable = False
    return Capture(samples, frames)


def _filtered(samples, delay):
    cycles = np.fft.fftfreq(samples.shape[1])
    response = 4 ** -((cycles * 64 / 28) ** 2) * np.exp(-2j * np.pi * cycles * delay)
    return np.fft.ifft(np.fft.fft(samples) * response)


def real_capture(name):
    frames = [(each["start"], each["psdu_sha256"]) for each in described("captures", f"{name}.dat")["frames"]]
    values = np.fromfile(shared_file(f"captures/{name}.dat"), "<i2")
    return Capture(values.astype(np.float32).view(np.complex64)[None], frames)


def _loaders(kind, load, names):
    """Parameters that load their data when called, since only a running test can skip for want of it."""
    return [pytest.param(partial(load, name), id=f"{kind}-{name}") for name in names]


REAL_CAPTURES = [file.removesuffix(".dat") for file in listed("captures")]
each_capture = pytest.mark.parametrize(
    "load", _loaders("own", own_capture, CAPTURE_MODES) + _loaders("real", real_capture, REAL_CAPTURES)
)
each_waveform = pytest.mark.parametrize(
    "load", _loaders("own", own_waveform, PINNED) + _loaders("outside", outside_waveform, listed("waveforms"))
)


def scene(*parts):
    """Arrays (antennas, n) in a row; a number stands for so many zeros."""
    antennas = next(len(part) for part in parts if not isinstance(part, int))
    arrays = [np.zeros((antennas, part)) if isinstance(part, int) else part for part in parts]
    return np.concatenate(arrays, axis=1).astype(np.complex64)


def noisy(samples, snr_db, seed=0):
    """With white noise `snr_db` below unit power."""
    return samples + complex_noise(np.random.default_rng(seed), samples.shape, 10 ** (-snr_db / 10))


def faded(samples, antennas, seed=0, profile="exponential"):
    return Multipath(delay_profile(profile), antennas, len(samples), np.random.default_rng(seed)).apply(
        samples
    )


def tone(count, hertz, level_db=0.0, rate=20e6):
    return (10 ** (level_db / 20) * np.exp(2j * np.pi * hertz / rate * np.arange(count))).astype(np.complex64)


def made(mode, length, seed=0, **flags):
    """A frame from our own transmitter, and its PSDU."""
    psdu = with_fcs(np.random.default_rng(seed).bytes(length - 4))
    return transmit(psdu, ppdu_of(mode, length, **flags)), psdu


def resampled(samples, rate):
    """From 20 MS/s, by the FFT of the whole recording; the length is cut to suit the ratio."""
    ratio = Fraction(rate / 20e6).limit_denominator(1000)
    samples = np.pad(samples, ((0, 0), (0, -samples.shape[1] % ratio.denominator)))
    return resample(samples, int(samples.shape[1] * ratio), axis=1)


def dsss_burst(microseconds, seed=0):
    """802.11b at 1 Mbit/s, as a 20 MS/s receiver sees it: (1, n)."""
    signs = np.random.default_rng(seed).choice([-1, 1], microseconds)
    chips = np.outer(signs, [1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1]).ravel()
    return resample(np.repeat(chips, 4), 20 * microseconds)[None] * np.exp(1j)


def fingerprint(bursts):
    """Everything in the bursts, in a form that compares bit for bit."""
    return [
        (
            replace(burst, observations=()),
            [np.asarray(a).tobytes() for seen in burst.observations for a in astuple(seen) if a is not None],
        )
        for burst in bursts
    ]


def gfsk(bits, hertz):
    """Bluetooth's basic rate: 1 Mbit/s, BT 0.5, modulation index 0.32. Of unit power, (1, 20 bits)."""
    frequency = 160e3 * gaussian_filter1d(np.repeat(bits, 20), 20 * np.sqrt(np.log(2)) / np.pi) + hertz
    return np.exp(2j * np.pi * np.cumsum(frequency) / 20e6)[None]


def random_signs(rng, count):
    return rng.choice([-1.0, 1.0], count)
