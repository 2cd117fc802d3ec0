"""From what was read of a frame for several users to an observation that is each one's own.

Users on different tones need only be cut apart. Under MU-MIMO, a user's streams pass a linear MMSE filter
that takes the others' for noise. With enough antennas that nulls them, and with too few it does what it can.
What comes out is z = H s + n again, with a row for each of the user's streams, so nothing later knows of it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.burst import ERASED, Burst, Midambles, Observation, Share
from streamrx.stages.frontend.ofdm.gaps import gaps_for
from streamrx.stages.measure import LOWEST_SNR, Csi
from streamrx.stages.phy.ppdu import Awaited, Ppdu
from streamrx.stages.reasons import too_few_antennas

_FAINTEST, _FAINTEST_SHARE, _CLEAR = 0.3, 10**-3.5, 3.0
"""For a station to have answered: its SNR, its share of the strongest's, and its deviations above noise."""


def parted(burst: Burst) -> Burst:
    """Until then, a user's observation has all the streams on its tones. Silent stations are left out."""
    ppdu = burst.ppdu
    if not burst.observations or not ppdu.phy.is_for_several(ppdu):
        return burst
    observations, shares = list(burst.observations), list(burst.shares or [Share()] * len(ppdu.users))
    snrs = [0.0] * len(shares)
    for group in ppdu.sharers:
        for place, streams in _streams_of(ppdu, group):
            own = (seen := burst.observations[place]).on_tones(slice(None), streams)
            live = max(int(own.channel.any(axis=(1, 2)).sum()), 1)
            snrs[place] = float(
                (np.abs(own.channel) ** 2 - own.channel_variance).sum(axis=1).mean(axis=1).clip(0).sum()
                / live
            )
            shares[place] = shares[place]._replace(snr_db=10 * math.log10(max(snrs[place], LOWEST_SNR)))
            if len(group) == 1 or ppdu.users[place].reason:
                observations[place] = _packed(own)
                continue
            total, tones = seen.channel.shape[1], ppdu.users[place].format.data_tones.copy()
            shares[place] = shares[place]._replace(
                csi=Csi(tones, own.channel.copy(), own.channel_variance.copy()).with_gain(own.gain),
                excuse=too_few_antennas(total, live) if total > live else None,
            )
            observations[place] = _filtered(seen, ppdu, group, streams)
    if ppdu.awaits is Awaited.OWN_SIGNALS:
        matched = [
            np.einsum("ast,at->st", each.channel.conj(), each.received[0] / each.noise).real
            for each in observations
        ]
        ppdu, observations = (
            ppdu.phy.read_own(ppdu, matched),
            [each.part(slice(1, None)) for each in observations],
        )
        excused = zip(ppdu.users, shares, strict=True)
        users = (
            replace(user, reason=user.reason and (share.excuse or user.reason)) for user, share in excused
        )
        ppdu = replace(ppdu, users=tuple(users))
    places = _those_that_answered(ppdu, snrs) if ppdu.phy.is_answer(ppdu) else range(len(shares))
    return replace(
        burst,
        ppdu=ppdu.of_users(places),
        observations=tuple(observations[place] for place in places),
        shares=tuple(shares[place] for place in places),
    )


def _streams_of(ppdu: Ppdu, group: tuple[int, ...]) -> Iterator[tuple[int, slice]]:
    for n, place in enumerate(group):
        yield place, slice(ppdu.streams_of(group[:n]), ppdu.streams_of(group[: n + 1]))


def _those_that_answered(ppdu: Ppdu, snrs: list[float]) -> list[int]:
    """All of them, if none seems to have."""
    least = max(_FAINTEST, _FAINTEST_SHARE * max(snrs))
    formats = (user.format for user in ppdu.users)
    scatters = (
        each.training.variance * math.sqrt(each.training.step * each.space_time_streams / each.tones)
        for each in formats
    )
    places = [place for place, scatter in enumerate(scatters) if snrs[place] > max(least, _CLEAR * scatter)]
    return places or list(range(len(snrs)))


def _packed(seen: Observation) -> Observation:
    """As kernels need it."""
    scale = seen.noise_scale
    return Observation(
        np.ascontiguousarray(seen.received),
        np.ascontiguousarray(seen.channel),
        np.ascontiguousarray(seen.channel_variance),
        np.ascontiguousarray(seen.noise),
        None if scale is None or (scale == 1).all() else np.ascontiguousarray(scale),
        seen.common_variance,
        seen.midambles and Midambles._make(map(np.ascontiguousarray, seen.midambles)),
        seen.gain,
    )


def _filtered(seen: Observation, ppdu: Ppdu, group: tuple[int, ...], streams: slice) -> Observation:
    """Each run of symbols gets the filter that the training before it gives."""
    format, rows = ppdu.users[group[0]].format, streams.stop - streams.start
    shifts = [shift for place in group for shift in ppdu.users[place].format.shifts]
    trainings = [(seen.channel, seen.channel_variance), *zip(*seen.midambles or (), strict=True)]
    edges = 0, *format.midambles_in(ppdu.symbols), ppdu.symbols
    received = np.empty((len(seen.received), rows, format.tones), np.complex64)
    scale = None if seen.noise_scale is None else np.empty(received.shape, np.float32)
    links = np.empty((len(trainings), rows, rows, format.tones), np.complex64)
    errors = np.empty(links.shape, np.float32)
    gaps = gaps_for(format.data_tones, np.ones(format.tones, bool), 1, format.plan.spacing_hz)
    for n, ((channel, variance), run) in enumerate(zip(trainings, pairwise(edges), strict=True)):
        smoothed, doubt = channel.swapaxes(0, 1).copy(), variance.swapaxes(0, 1).copy()
        for stream, shift in enumerate(shifts):
            gaps.fill(
                smoothed[stream],
                doubt[stream],
                np.zeros_like(doubt[stream]),
                -math.tau * shift / format.plan.fft_size,
                True,
            )
        weights, symbols = _weights(smoothed.T, doubt.T, seen.noise.T, streams), slice(*run)
        received[symbols] = (weights @ seen.received[symbols].T).T
        links[n] = (weights @ channel[:, streams].transpose(2, 0, 1)).transpose(1, 2, 0)
        errors[n] = (np.abs(weights) ** 2 @ variance[:, streams].transpose(2, 0, 1)).transpose(
            1, 2, 0
        ) + 1 / ERASED
        if scale is not None and seen.noise_scale is not None:
            given, shares = seen.noise_scale[symbols], np.abs(weights) ** 2 * seen.noise.T[:, None]
            raised = (1 + (shares @ (given - 1).T).T).clip(
                given.min(axis=1, keepdims=True).clip(None, 1), ERASED
            )
            scale[symbols] = np.where(given.min(axis=1, keepdims=True) >= ERASED, ERASED, raised)
    common = (
        None
        if seen.common_variance is None
        else seen.common_variance.mean(axis=1, keepdims=True).repeat(rows, 1)
    )
    midambles = seen.midambles and Midambles(links[1:], errors[1:])
    return Observation(
        received, links[0], errors[0], np.ones(received.shape[1:], np.float32), scale, common, midambles
    )


def _weights(channel: Complexes, variance: Floats, noise: Floats, streams: slice) -> Complexes:
    """(tones, own streams, antennas), from a channel (tones, antennas, streams). It keeps noise white."""
    own, others = channel[..., streams], np.delete(channel, streams, axis=2).astype(np.complex128)
    floor = noise + np.delete(variance, streams, axis=2).sum(axis=2)
    covariance = others @ others.conj().mT + floor[..., None] * np.eye(noise.shape[1])
    matched = np.linalg.solve(covariance, own).conj().mT
    gram = matched @ own
    loading = np.eye(own.shape[2]) * (1e-9 * np.einsum("tss->t", gram).real + 1e-12)[:, None, None]
    return np.asarray(np.linalg.solve(np.linalg.cholesky(gram + loading), matched), np.complex64)
