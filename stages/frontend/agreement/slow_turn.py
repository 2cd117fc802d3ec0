"""Carrier offsets between antennas that are too small for a preamble to show, from a frame's pilots.

On a pilot tone, one antenna times the conjugate of another is free of all that they share: the sender's
carrier and clock, and the pilot's sign. What is left repeats every four symbols, and turns by their offset.
"""

from typing import NamedTuple

import numpy as np

from streamrx.stages.formats.base import Header
from streamrx.stages.frontend.arrays import Counts, Doubles
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.tuning import Tuning

_PATTERN = 4
"""Symbols."""
SHORTEST_PROBED = 3 * _PATTERN + 1
"""A shorter frame adds little to what its preamble tells."""
_SPANS = 128, 100, 116
"""Frames take these in turn, so that no offset makes whole turns in all."""
_EARLY = 4
_VAGUEST, _COHERENT = 0.1, 4.0
"""Beyond this variance, or with fewer cells that agree, an angle's error is far from Gaussian."""


class Probe(NamedTuple):
    """Two runs of data symbols."""

    header: Header
    ends: Counts
    """(2, symbols), in samples from the frame's start."""


def probe_of(header: Header, turn: int) -> Probe:
    """For a frame of at least `SHORTEST_PROBED` symbols."""
    run = _PATTERN if header.symbols < 64 else 2 * _PATTERN
    span = min(_SPANS[turn % len(_SPANS)], (header.symbols - 1 - run) // _PATTERN * _PATTERN)
    period = header.format.plan.fft_size + header.guard_samples
    return Probe(header, header.format.preamble_samples + period * (np.arange(1, run + 1) + [[0], [span]]))


def pilot_cfos(history: History, tuning: Tuning, probe: Probe, anchor: int) -> Doubles:
    """(2, antennas): each antenna's offset from the `anchor`'s, in radians a sample, and its variance."""
    plan, ends = probe.header.format.plan, probe.ends.ravel()
    spectra = spectra_of(
        history, tuning, plan, ends, np.full(len(ends), _EARLY), tuning.start + int(ends[-1])
    )
    pilots = spectra[..., plan.pilot_tones].astype(np.complex128)
    first, last = (pilots * pilots[:, anchor, None].conj()).reshape(2, -1, *pilots.shape[1:])
    turns = last * first.conj()
    total = turns.sum(axis=(0, 2))
    errors = (turns * total.conj()[:, None]).imag
    # A moving channel turns each pilot differently, which an oscillator does not.
    scatter = np.maximum(2 * (errors**2).sum(axis=(0, 2)), 2 * (errors.sum(axis=0) ** 2).sum(axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = scatter / np.abs(total) ** 4
    is_clear = (variance < _VAGUEST) & (
        np.abs(total) ** 2 > _COHERENT * (np.abs(turns) ** 2).sum(axis=(0, 2))
    )
    span = float(probe.ends[1, 0] - probe.ends[0, 0])
    return np.array([np.angle(total) / span, np.where(is_clear, variance / span**2, np.inf)])
