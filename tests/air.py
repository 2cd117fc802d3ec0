"""Scenes on the air, and a plain one-pass receiver that shares nothing with the turbo receiver."""

import hashlib
import json
from dataclasses import astuple, replace
from fractions import Fraction
from functools import cache

import numpy as np
from scipy.signal import resample

from streamrx.acquisition import Acquisition
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.channel.multipath import Multipath
from streamrx.stages.channel.profiles import delay_profile
from streamrx.stages.decoders.viterbi import viterbi
from streamrx.stages.dot11.coding import bit_sources, psdu_of
from streamrx.stages.dot11.constellation import axis_levels
from streamrx.stages.dot11.mac import find_mpdus, with_fcs
from streamrx.stages.dot11.modes import Header, trellis_length
from streamrx.stages.dot11.transmitter import transmit
from tests.shared_data import SHARED, capture_samples


def plain_decode(burst):
    """The PSDU by an MMSE equaliser, max-log LLRs and Viterbi."""
    mode, seen = burst.header.mode, burst.observation
    deviation = np.sqrt(seen.noise.astype(float))
    channel = (seen.channel / deviation[:, None]).transpose(2, 0, 1)
    adjoint = channel.conj().transpose(0, 2, 1)
    errors = np.linalg.inv(adjoint @ channel + np.eye(mode.streams))
    error = np.einsum("kss->sk", errors).real.clip(1e-9, 1 - 1e-9)
    points = (errors @ adjoint @ (seen.received / deviation).T).T / (1 - error)
    levels = axis_levels(mode.bits_per_point)
    width = max(1, mode.bits_per_point // 2)
    llr = []
    for axis in (points.real, points.imag)[: min(2, mode.bits_per_point)]:
        distances = (axis - levels[:, None, None, None]) ** 2 * (1 - error) / error
        for bit in range(width):
            ones = np.arange(len(levels)) >> (width - 1 - bit) & 1 == 1
            llr.append(distances[~ones].min(0) - distances[ones].min(0))
    llr = np.stack(llr, axis=2)
    mother = np.zeros((len(points), 2 * mode.data_bits), np.float32)
    mother[:, bit_sources(mode)] = llr * (12 / (np.median(np.abs(llr[0])) + 1e-9))
    return psdu_of(viterbi(mother.reshape(-1, 2)[: trellis_length(burst.header.length)]), burst.header.length)


def acquire(samples, chunk=None, **options):
    """The bursts and the statistics of a whole recording."""
    samples = np.asarray(samples, np.complex64)
    acquisition = Acquisition(len(samples), **options)
    chunk = chunk or max(1, samples.shape[1])
    bursts = []
    for first in range(0, samples.shape[1], chunk):
        bursts += acquisition.push(samples[:, first : first + chunk])
    return bursts + acquisition.finish(), acquisition.statistics


def good_frames(bursts):
    """(start, PSDU) of the bursts whose checks all pass."""
    decoded = [(burst, plain_decode(burst)) for burst in bursts if burst.observation]
    return [(burst.start, psdu) for burst, psdu in decoded if find_mpdus(psdu, burst.header.aggregation)[1]]


def psdus(samples, **options):
    return [psdu for _, psdu in good_frames(acquire(samples, **options)[0])]


@cache
def manifest(folder):
    return {entry["file"]: entry for entry in json.loads((SHARED / folder / "manifest.json").read_text())}


def missed_frames(bursts, name, ratio=1.0, tolerance=5):
    """The starts of a capture's known frames that are not among the bursts."""
    found = [(start / ratio, hashlib.sha256(psdu).hexdigest()) for start, psdu in good_frames(bursts)]
    return [
        frame["start"]
        for frame in manifest("captures")[name]["frames"]
        if not any(abs(at - frame["start"]) <= tolerance and sha == frame["psdu_sha256"] for at, sha in found)
    ]


def reference(name):
    """A reference waveform (antennas, n) of unit total power, and its PSDU."""
    samples = np.load(SHARED / "waveforms" / f"{name}.npy")
    power = np.sum(np.mean(np.abs(samples) ** 2, axis=1))
    return samples / np.sqrt(power), bytes.fromhex(manifest("waveforms")[f"{name}.npy"]["psdu"])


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


def unit_capture(name):
    """A recording whose frames have about unit power."""
    samples = capture_samples(name)
    return samples / np.sqrt(np.mean(np.abs(samples[np.abs(samples) > 200]) ** 2))


def made(mode, length, seed=0, **flags):
    """A frame from our own transmitter, and its PSDU."""
    psdu = with_fcs(np.random.default_rng(seed).bytes(length - 4))
    return transmit(psdu, Header(mode, length, **flags)), psdu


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
            replace(burst, observation=None),
            burst.observation and [a.tobytes() for a in astuple(burst.observation)],
        )
        for burst in bursts
    ]
