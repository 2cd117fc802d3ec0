"""Telling apart the stations that answer a trigger on the same tones, each with a carrier offset of its own.

They all send the same pilots, so a filter across the antennas must pick out each one's. And since their
phases move during the training, P no longer quite keeps their streams apart.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Doubles, Phasors
from streamrx.stages.frontend.ofdm.layout import Layout
from streamrx.stages.frontend.ofdm.signal_symbols import Noise
from streamrx.stages.frontend.ofdm.training import Trained, measured_drift, trained_by

_ROUNDS = 2
"""Each gives better filters, and those give better offsets."""


class PilotFilter(NamedTuple):
    weights: Phasors
    """(pilots, antennas, antennas). The noise keeps its level."""
    trained: Trained
    """With the channel of the pilots that pass."""

    def applied(self, spectra: Complexes, layout: Layout) -> Complexes:
        """In place."""
        tones = layout.plan.pilot_tones
        spectra[..., tones] = (self.weights @ spectra[..., tones].T).T
        return spectra


def pilot_filters(spectra: Complexes, layout: Layout, noise: Noise) -> list[PilotFilter]:
    """For each station on the layout's tones, from spectra that begin with the training's."""
    trained, formats = trained_by(spectra, layout, noise, keeps_streams_apart=True), layout.bands[0].formats
    firsts = np.cumsum([0, *(each.space_time_streams for each in formats[:-1])])
    by_station = (
        np.add.reduceat(trained.pilot_channel, firsts, axis=1).transpose(2, 0, 1).astype(np.complex128)
    )
    scales, floor, filters = trained.levels[:, 0], 1 + len(formats) * layout.variances.item(0), []
    for own in range(len(formats)):
        others = np.delete(by_station, own, axis=2)
        weights = np.linalg.inv(others @ others.conj().mT + floor * np.eye(len(scales)))
        weights /= np.linalg.norm(weights, axis=2, keepdims=True)
        channel = np.ascontiguousarray(
            (weights @ by_station[..., own, None]).transpose(1, 2, 0), np.complex64
        )
        filters.append(
            PilotFilter(
                np.asarray(weights * scales / scales[:, None], np.complex128),
                trained._replace(pilot_channel=channel),
            )
        )
    return filters


def offsets_of(spectra: Complexes, layout: Layout, noise: Noise, cfo_variance: float) -> Doubles:
    """Each station's carrier offset on its tones, in radians a sample, from the first rows' spectra."""
    offsets, plan = np.zeros(len(layout.bands[0].formats)), layout.plan
    for _ in range(_ROUNDS):
        for station, each in enumerate(pilot_filters(spectra, unmixing(layout, offsets), noise)):
            cfo, clock = measured_drift(
                each.applied(spectra.copy(), layout), layout, noise.white, cfo_variance
            )
            offsets[station] = cfo + clock * math.tau * plan.pilot_tones.mean() / plan.fft_size
    return offsets


def unmixing(layout: Layout, offsets: Doubles) -> Layout:
    """With a least squares that allows for these offsets in the training."""
    formats, (symbols, _, _) = layout.bands[0].formats, layout.training.shape
    by_stream = offsets.repeat([each.space_time_streams for each in formats])
    turns = np.exp(1j * np.outer(by_stream, layout.times[:symbols] * layout.period))
    mapping = np.concatenate([each.training.mapping for each in formats])
    # Each tone's weights are those of P, times a factor of its own for each stream.
    factors = np.einsum("nsk,sn->sk", layout.training, mapping)
    return layout._replace(
        training=(np.linalg.pinv(mapping * turns)[..., None] * factors).astype(np.complex64)
    )
