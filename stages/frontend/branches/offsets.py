"""Each antenna's own delay and carrier offset: from the long training, and from the data field.

Offsets that are too small for a preamble show in the data field. On a pilot tone, one antenna times the
conjugate of another is free of all that they share: the sender's carrier and clock, and the pilot's sign.
What is left repeats every four symbols, and turns by their offset. With one stream, the data tones serve as
well as the pilots, and there are more of them.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Doubles
from streamrx.stages.frontend.fourier import spectra_of
from streamrx.stages.frontend.history import History, Tuning
from streamrx.stages.frontend.ofdm.header import training_spectra
from streamrx.stages.frontend.ofdm.signal_symbols import combiner_of
from streamrx.stages.frontend.search import detection, timing
from streamrx.stages.frontend.search.detection import BLOCK, Candidate
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import L_LTF, LEGACY_FFT, SAMPLE_RATE
from streamrx.stages.phy.ppdu import Ppdu

CLARITY, DELAY, SPREAD, CFO, CFO_VARIANCE = range(5)
_NEARBY = 4
"""Blocks on either side of a candidate."""
_FAR_START, _FAR_CFO = 24, 2 * math.pi * 2e3 / SAMPLE_RATE
_MEMORY = 8
"""Frames. Over many more, the slightest bias would become clear, as when a recording is played in a loop."""
_CLEAR = 6.0
"""Standard deviations."""
_VAGUEST_CFO = (0.5 / LEGACY_FFT) ** 2
"""Beyond this variance, a carrier offset's error is far from Gaussian."""

_PATTERN = 4
"""Symbols."""
SHORTEST_PROBED = 3 * _PATTERN + 1
"""A shorter frame adds little to what its preamble tells."""
_SPAN_SECONDS = 512e-6, 400e-6, 464e-6
"""Frames take these in turn, so that no offset makes whole turns in all."""
_EARLY = 4
_BANDS = 4
_VAGUEST_ANGLE = 0.05
"""Beyond this variance, or below these SNRs, an angle's error is far from Gaussian."""
_WEAKEST_DATA, _WEAKEST_PILOTS = 0.3, 3.0
_STEADY = 0.15


def training_measures(spectra: Complexes) -> Doubles:
    """(5, antennas), from spectra (symbols, antennas, 64) that begin with the long training's two periods.

    The rows are: how much of the power is the training, through a short channel, which is about
    snr / (1 + snr); that channel's mean delay and its spread, in samples, which noise widens; and the
    carrier offset that is left, in radians a sample, with its variance.
    """
    measures = np.empty((5, spectra.shape[1]))
    _measure(spectra, measures)
    return measures


class OwnLock(NamedTuple):
    """A preamble, as one antenna finds it by itself."""

    start: int
    cfo: float
    cfo_variance: float
    snr: float

    def contradicts(self, other: "OwnLock") -> bool:
        """Whether they cannot be one radio's."""
        doubt = _CLEAR * math.sqrt(self.cfo_variance + other.cfo_variance)
        # A lock on a poor candidate can be two tones off.
        offset = math.remainder(self.cfo - other.cfo, 2 * 2 * math.pi / LEGACY_FFT)
        return abs(self.start - other.start) > _FAR_START or abs(offset) > max(doubt, _FAR_CFO)


def own_lock(history: History, candidate: Candidate, antenna: int) -> OwnLock | None:
    """The preamble that this antenna alone finds near the candidate. It reads no further than `lock`."""
    row = history.of_antenna(antenna)
    found = detection.search(row, candidate.position - _NEARBY * BLOCK, 2 * _NEARBY + 1)
    best = max(
        (each for each in found if each.periodicity), key=lambda each: each.periodicity, default=candidate
    )
    tuning = timing.lock(row, best._replace(position=candidate.position, periodicity=0.5))
    if isinstance(tuning, timing.Miss):
        return None
    limit = candidate.position + timing.LOOKAHEAD
    spectra = training_spectra(row, tuning, limit)
    more, variance = training_measures(spectra)[CFO:, 0].tolist()
    return OwnLock(tuning.start, tuning.cfo + more, variance, float(combiner_of(spectra).snrs[0]))


class SymbolRuns(NamedTuple):
    """Two runs of data symbols."""

    format: FrameFormat
    """That of the first user."""
    ends: Counts
    """(2, symbols), in samples from the frame's start."""


def symbol_runs(ppdu: Ppdu, turn: int) -> SymbolRuns:
    """For a frame of at least `SHORTEST_PROBED` symbols."""
    run = _PATTERN if ppdu.symbols < 64 else 2 * _PATTERN
    format = ppdu.users[0].format
    wanted = round(_SPAN_SECONDS[turn % len(_SPAN_SECONDS)] / format.plan.symbol_seconds)
    span = min(wanted, ppdu.symbols - 1 - run) // _PATTERN * _PATTERN
    symbols = np.array([range(run), range(span, span + run)])
    return SymbolRuns(format, ppdu.table.data_ends[symbols])


def data_field_cfos(history: History, tuning: Tuning, runs: SymbolRuns, snrs: list[float]) -> Doubles:
    """(2, antennas): each antenna's offset from the strongest's, in radians a sample, and its variance."""
    format, ends, antennas = runs.format, runs.ends.ravel(), len(snrs)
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
    is_clear = is_steady & is_steady[snrs.index(max(snrs))] & (variance < _VAGUEST_ANGLE)
    is_clear &= np.array(snrs) > (_WEAKEST_DATA if is_single else _WEAKEST_PILOTS)
    span = float(runs.ends[1, 0] - runs.ends[0, 0])
    return np.array([np.angle(total) / span, np.where(is_clear, variance / span**2, np.inf)])


class CfoPool:
    """The weighted mean, over recent frames, of the difference in carrier offset of each two antennas."""

    def __init__(self, antennas: int) -> None:
        self._sums = np.zeros((antennas**2, 3))
        self._antennas = antennas

    def add(self, cfos: Doubles, least: float) -> list[bool] | None:
        """Take a frame's offsets and variances (2, antennas), in radians a sample.

        If two antennas clearly differ, and by more than `least`, returns which side each one is on.
        """
        pair = _pool(cfos, least, self._sums)
        if pair < 0:
            return None
        sums = self._sums.reshape(self._antennas, self._antennas, 3)
        one, other = (np.abs(sums[a, :, 0]) / (sums[a, :, 1] + 1e-30) for a in divmod(pair, self._antennas))
        return list(map(bool, one < other))


@simd.kernel
def _measure(spectra: simd.Complexes3, measures: simd.OutDoubles2) -> None:
    samples_a_radian = LEGACY_FFT / (2 * math.pi)
    for antenna in range(spectra.shape[1]):
        first, second = spectra[0, antenna], spectra[1, antenna]
        repeat, square, size = 0j, 0j, 0.0
        for k in range(LEGACY_FFT):
            product = np.complex128(second[k] * first[k].conjugate()) * abs(L_LTF[k])
            repeat, square, size = repeat + product, square + product * product, size + simd.squared(product)
        turn = simd.phasor(-simd.angle_of(repeat))
        # The scatter across tones allows for noise of any colour.
        scatter = (size - (square * turn * turn).real) / 2
        measures[CFO, antenna] = simd.angle_of(repeat) / LEGACY_FFT
        measures[CFO_VARIANCE, antenna] = (scatter + 1e-6) / (simd.squared(repeat) + 1e-30) / LEGACY_FFT**2

        neighbours, energy = 0j, 1e-30
        for k in range(LEGACY_FFT - 1):
            sign = L_LTF[k] * L_LTF[k + 1]
            neighbours += (
                first[k] * (second[k + 1] * turn).conjugate() + second[k] * turn * first[k + 1].conjugate()
            ) * sign
            both = (
                simd.squared(first[k])
                + simd.squared(second[k])
                + simd.squared(first[k + 1])
                + simd.squared(second[k + 1])
            )
            energy += both * abs(sign) / 2
        clarity = min(math.sqrt(simd.squared(neighbours)) / energy, 1.0)
        measures[CLARITY, antenna] = clarity
        measures[DELAY, antenna] = simd.angle_of(neighbours) * samples_a_radian
        measures[SPREAD, antenna] = math.sqrt(-2 * math.log(max(clarity, 1e-9))) * samples_a_radian


@simd.kernel
def _pool(cfos: simd.Doubles2, least: float, sums: simd.OutDoubles2) -> int:
    """Each pair's row has the sum of weighted differences, that of the weights, and the first's variance."""
    antennas, kept, whole = cfos.shape[1], 1 - 1 / _MEMORY, 2 * math.pi / LEGACY_FFT
    clearest, pair = _CLEAR**2, -1
    for n in range(len(sums)):
        a, b = n // antennas, n % antennas
        variance, difference = cfos[1, a] + cfos[1, b], cfos[0, a] - cfos[0, b]
        if not 0 < variance < _VAGUEST_CFO:
            continue
        difference -= whole * math.floor(difference / whole + 0.5)
        sums[n, 0] = kept * sums[n, 0] + difference / variance
        sums[n, 1] = kept * sums[n, 1] + 1 / variance
        sums[n, 2] = kept * kept * sums[n, 2] + 1 / variance
        if sums[n, 0] ** 2 > clearest * sums[n, 2] and abs(sums[n, 0]) > least * sums[n, 1]:
            clearest, pair = sums[n, 0] ** 2 / sums[n, 2], n
    return pair
