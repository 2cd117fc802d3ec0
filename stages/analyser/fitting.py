"""Least-squares fits of the faults. Arrays are (tones, antennas or streams, rows), as in `training`."""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Doubles, Phasors
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import Tones

_WORST_CLOCK = 250e-6
_SEARCHED_ROWS = 48


def adjoint(matrices: Phasors) -> Phasors:
    return matrices.conj().swapaxes(-1, -2)


def energy(values: Phasors) -> Doubles:
    return values.real**2 + values.imag**2


def inverse(grams: Phasors) -> Phasors:
    """Of Hermitian matrices. A direction that has nothing gets a very large gain, and no error."""
    floor = 1e-12 * np.abs(grams).mean() + 1e-60
    size = grams.shape[-1]
    return np.asarray(1 / (grams + floor) if size == 1 else np.linalg.inv(grams + floor * np.eye(size)))


class ChannelFit(NamedTuple):
    channel: Phasors
    """(tones, antennas, space-time streams)."""
    solver: Phasors
    """(tones, rows, space-time streams): what is received, times this, is its channel."""
    freedom: Doubles
    """(tones, rows): the share of each cell's noise that the fit leaves."""


def fit_channel(received: Phasors, sent: Phasors, prior: Phasors, weights: Doubles) -> ChannelFit:
    """The `prior` counts as so many symbols on each tone. It stands in where those sent do not suffice."""
    weights = weights[:, None, None]
    spread = inverse(sent @ adjoint(sent) + weights * np.eye(sent.shape[1]))
    solver = adjoint(sent) @ spread
    taken = np.einsum("trs,tsr->tr", solver, sent).real
    return ChannelFit(received @ solver + weights * prior @ spread, solver, np.maximum(1 - taken, 1e-3))


def equalised(format: FrameFormat, channel: Phasors, received: Phasors) -> Phasors:
    """Zero forcing, from the data tones and symbols to (symbols, spatial streams, tones)."""
    if not (code := format.space_time_code):
        return (inverse(adjoint(channel) @ channel) @ adjoint(channel) @ received).T
    tones, antennas, _ = channel.shape
    stacked = np.zeros((tones, 2 * antennas, 2 * format.streams), np.complex128)
    stacked[:, :antennas, code.first] = channel * code.signs
    stacked[:, antennas:, code.second] = channel.conj()
    pairs = np.concatenate([received[..., ::2], received[..., 1::2].conj()], axis=1)
    points = (inverse(adjoint(stacked) @ stacked) @ adjoint(stacked) @ pairs).T
    points[:, format.streams :] = points[:, format.streams :].conj()
    return points.reshape(-1, format.streams, tones)


def searched_clock(matched: Phasors, tones: Tones, times: Doubles) -> float:
    """The clock error under which the pilots agree best. `matched` is (pilots, rows): received times due."""
    rows = np.unique(np.linspace(0, len(times) - 1, _SEARCHED_ROWS).astype(int))
    slopes = 2 * np.pi * np.outer(tones - tones.mean(), times[rows])
    step = min(0.2 / np.abs(slopes).max(), _WORST_CLOCK)
    clocks = step * np.arange(-(_WORST_CLOCK // step), _WORST_CLOCK // step + 1)
    for _ in range(3):  # 1024-QAM needs it far finer than that.
        turns = np.exp(-1j * clocks[:, None, None] * slopes)
        best = clocks[np.argmax(np.abs((turns * matched[:, rows]).sum(axis=1)).sum(axis=1))]
        clocks, step = best + step * np.linspace(-1, 1, 11), step / 5
    return float(best)


def phase_rate(phases: Doubles, times: Doubles) -> float:
    """In cycles for each unit of time."""
    centred = times - times.mean()
    return float(centred @ np.unwrap(phases) / (centred @ centred) / (2 * np.pi))


def fit_clock(residual: Phasors, expected: Phasors, tones: Tones, times: Doubles) -> tuple[float, float]:
    """The clock error that is left, and its variance over the noise's.

    Each row's phase and each tone's are free, so only a turn that grows with both tone and time counts.
    """
    weights = energy(expected).sum(axis=1) + 1e-60
    slopes = 2 * np.pi * np.outer(tones, times)
    for axis in (0, 1, 0, 1):
        slopes -= (weights * slopes).sum(axis, keepdims=True) / weights.sum(axis, keepdims=True)
    information = (weights * slopes**2).sum() + 1e-60
    turned = (residual * expected.conj()).sum(axis=1).imag
    return float((slopes * turned).sum() / information), float(0.5 / information)


def fit_images(
    residual: Phasors, fit: ChannelFit, sent: Phasors, mirrored: Phasors
) -> tuple[Phasors, Doubles]:
    """By stream: how much more of `mirrored` it holds, and that share's variance over the noise's."""
    novel = mirrored - mirrored @ fit.solver @ sent  # The channel has taken up the rest.
    gram = ((adjoint(fit.channel) @ fit.channel) * (novel.conj() @ novel.swapaxes(1, 2))).sum(axis=0)
    spread = inverse(gram)
    along = ((adjoint(fit.channel) @ residual) * novel.conj()).sum(axis=(0, 2))
    return spread @ along, np.diag(spread).real


def gain_and_phase(image: complex) -> tuple[float, float]:
    """In dB and degrees: g and p of I + j g (Q cos p + I sin p), which is a multiple of x + `image` x*."""
    cosine, sine = np.array([abs(1 - image) ** 2, 2 * image.imag]) / max(1 - abs(image) ** 2, 1e-9)
    return 20 * math.log10(max(math.hypot(cosine, sine), 1e-9)), math.degrees(math.atan2(sine, cosine))
