"""Carrier offsets between antennas that are too small for a preamble to show, from a frame's data field.

On a pilot tone, one antenna times the conjugate of another is free of all that they share: the sender's
carrier and clock, and the pilot's sign. What is left repeats every four symbols, and turns by their offset.
With one stream, the data tones serve as well as the pilots, and there are more of them.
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
_BANDS = 4
_VAGUEST = 0.05
"""Beyond this variance, or below these SNRs, an angle's error is far from Gaussian."""
_WEAKEST_DATA, _WEAKEST_PILOTS = 0.3, 3.0
_STEADY = 0.15


class SymbolRuns(NamedTuple):
    """Two runs of data symbols."""

    header: Header
    ends: Counts
    """(2, symbols), in samples from the frame's start."""


def probe_of(header: Header, turn: int) -> SymbolRuns:
    """For a frame of at least `SHORTEST_PROBED` symbols."""
    run = _PATTERN if header.symbols < 64 else 2 * _PATTERN
    span = min(_SPANS[turn % len(_SPANS)], (header.symbols - 1 - run) // _PATTERN * _PATTERN)
    period = header.format.plan.fft_size + header.guard_samples
    symbols = np.array([range(run), range(span, span + run)])
    return SymbolRuns(header, header.format.preamble_samples + period * (symbols + 1))


def slow_cfos(history: History, tuning: Tuning, probe: SymbolRuns, snrs: list[float]) -> Doubles:
    """(2, antennas): each antenna's offset from the strongest's, in radians a sample, and its variance."""
    format, ends, antennas = probe.header.format, probe.ends.ravel(), len(snrs)
    limit = tuning.start + int(ends[-1])
    spectra = spectra_of(history, tuning, format.plan, ends, np.full(len(ends), _EARLY), limit)
    is_single = format.space_time_streams == 1
    cells = spectra[..., format.plan.data_tones if is_single else format.plan.pilot_tones]
    products = cells * cells[:, snrs.index(max(snrs)), None].conj()
    products = products.reshape(2, -1, antennas, cells.shape[2]).astype(np.complex128)
    first, last = products.sum(axis=1, keepdims=True) if is_single else products
    turns = last * first.conj()
    total = turns.sum(axis=(0, 2))
    errors = (turns * total.conj()[:, None]).imag
    # A moving channel turns each part of the band differently, which an oscillator does not.
    parts = np.add.reduceat(errors.sum(axis=0), np.arange(_BANDS) * cells.shape[2] // _BANDS, axis=1)
    scatter = 2 * np.maximum((errors**2).sum(axis=(0, 2)), (parts**2).sum(axis=1))
    variance = (scatter + 1e-200) / (np.abs(total) ** 4 + 1e-200)

    # An interferer or a step in gain can turn the products too, but changes the power.
    before, after = (np.abs(spectra) ** 2).reshape(2, -1, antennas, spectra.shape[2]).sum(axis=(1, 3))
    is_steady = np.abs(after - before) < _STEADY * (after + before)
    is_clear = is_steady & is_steady[snrs.index(max(snrs))] & (variance < _VAGUEST)
    is_clear &= np.array(snrs) > (_WEAKEST_DATA if is_single else _WEAKEST_PILOTS)
    span = float(probe.ends[1, 0] - probe.ends[0, 0])
    return np.array([np.angle(total) / span, np.where(is_clear, variance / span**2, np.inf)])
