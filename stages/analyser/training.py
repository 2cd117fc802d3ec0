"""What the training says of the channel. Arrays have the tones first, for numpy's matrix products."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Doubles, Phasors
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import Tones

_NEIGHBOURS = 6
_DELAYS = 0.05
"""The span of delays that interpolation allows for, in periods of the FFT: 0.64 us in HE."""


class Training(NamedTuple):
    tones: Tones
    """The data tones, and then the pilots."""
    sent: Phasors
    """(tones, space-time streams, symbols), on the scale of the data. It is zero where none is sent."""
    is_sent: NDArray[np.bool_]
    is_parted: NDArray[np.bool_]
    """Where each stream's channel shows by itself."""
    neighbours: NDArray[np.intp]
    weights: Doubles
    """(other tones, neighbours): these two interpolate the rest."""


@lru_cache(maxsize=64)
def training_of(format: FrameFormat) -> Training:
    plan, training = format.plan, format.training
    tones = np.r_[plan.data_tones, plan.pilot_tones]
    # Every field has the same power, on however many tones.
    boost = training.step if training.step > 1 else plan.used_tones / np.count_nonzero(training.sequence)
    sent = np.sqrt(boost) * training.spectra[..., tones].T.astype(np.complex128)
    is_sent = training.sequence[tones] != 0
    is_parted = is_sent.copy()
    if training.shared_tones is not None and len(training.ends) > 1:
        is_parted[format.tones :] = False
    known, missing = np.flatnonzero(is_parted), tones[~is_parted]
    nearest = known[np.argsort(np.abs(missing[:, None] - tones[known]), kind="stable")[:, :_NEIGHBOURS]]
    apart = tones[nearest] - missing[:, None]
    among = np.sinc(_DELAYS * (apart[:, :, None] - apart[:, None])) + 1e-3 * np.eye(apart.shape[1])
    weights = np.linalg.solve(among, np.sinc(_DELAYS * apart)[..., None])[..., 0]
    return Training(tones, sent, is_sent, is_parted, nearest, weights / weights.sum(axis=1, keepdims=True))


def trained_channel(training: Training, received: Phasors) -> Phasors:
    """(tones, antennas, space-time streams), by least squares from `received` (tones, antennas, symbols)."""
    sent = training.sent
    energy = (np.abs(sent[:, :1]) ** 2).sum(axis=2, keepdims=True)
    channel = received @ sent.conj().swapaxes(1, 2) / np.where(energy > 0, energy, 1)
    if training.is_parted.all():
        return np.asarray(channel)
    # Each link's mean delay is taken out first, or its phase would turn too fast to follow.
    known = np.flatnonzero(training.is_parted)
    gaps = np.diff(training.tones[known])
    gap = gaps[gaps > 0].min()
    slope = np.angle((channel[known[1:]] * channel[known[:-1]].conj())[gaps == gap].sum(axis=0)) / gap
    turns = np.exp(1j * slope * training.tones[:, None, None])
    level = (channel / turns)[training.neighbours]
    filled = np.einsum("tn,tnas->tas", training.weights, level) * turns[~training.is_parted]
    shared = training.is_sent & ~training.is_parted
    sums = channel[shared, :, :1]
    channel[~training.is_parted] = filled
    channel[shared] += (sums - channel[shared].sum(axis=2, keepdims=True)) / channel.shape[2]
    return np.asarray(channel)


def strong_channels(format: FrameFormat, others: list[FrameFormat], received: Phasors, snr: float) -> Phasors:
    """Those of the `others` that share its tones, but for streams that beamforming keeps near the noise."""
    channels = np.concatenate([trained_channel(training_of(each), received) for each in others], axis=2)
    floor = 4 * np.mean(np.abs(trained_channel(training_of(format), received)) ** 2) / snr
    return np.asarray(channels[..., np.mean(np.abs(channels) ** 2, axis=(0, 1)) > floor])
