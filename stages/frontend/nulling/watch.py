"""Noticing that something has begun under an interferer, at almost no cost.

The watch keeps a rough whitening filter for whatever is on the air, and tries it on 16 samples in every 64.
If the air was alike on the antennas, and power then appears in the filter's nulls, that is an onset.
All that it does depends on the samples alone, and not on how many came at once.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Phasors
from streamrx.stages.frontend.history import History

STEP = 64
_BLOCKS = STEP // simd.WIDTH
_LEARNED_FROM = 256
_LEARNED_STEPS = _LEARNED_FROM // STEP
_FEWEST_STEPS = 2
_TAPERS = np.array(
    [
        np.sin(np.pi * np.minimum((np.arange(_LEARNED_FROM) + 0.5) / (steps * STEP), 1)) ** 0.5
        for steps in range(_FEWEST_STEPS, _LEARNED_STEPS + 1)
    ],
    np.float32,
)
_BEGUN = 2.0
"""Times the amplitude at the start of what is learned from. Steps so loud at its end are something new."""
_ECHOES = 16
"""Samples by which a frame outlasts its end."""
_LONGEST_FILTER = 4
_LOADING = 1.2e-3
"""Nulls are no deeper than this, so that a sender's own flaws do not show in them."""
_ALIKE = 0.16
"""Squared correlations between two antennas, summed over lags. Noise alone has about 0.04."""
_RISEN, _FALLEN, _USUAL = 2.0, 0.4, 1.4
"""Times the power that was learned."""
_NULL_MEMORY = 3
"""Looks. A moving channel fills the nulls too, but slowly."""
_RENEWED_ALIKE, _RENEWED_WHITE = 4096, 16384
"""Samples after which a filter is learned again, though nothing seemed to change."""
_LASTING = 640
"""Air that lasted longer than a legacy preamble is worth recognising when it comes back."""


_STEADY, _RISE, _FALL, _ONSET = range(4)
_NOW, _EARLIER = range(2)
_MEAN, _GAIN, _TAPS = range(3)
_WATCH = np.dtype(
    [
        ("position", "i8"),  # Of the next look.
        ("since", "i8"),  # When the air last changed.
        ("due", "i8"),  # When the filter is next learned.
        ("null", "f8"),  # The nulls' power of late.
        ("is_known", "?"),
        ("is_alike", "?"),
        ("has_earlier", "?"),  # Whether the filter from before an onset is kept.
        ("has_returned", "?"),  # Whether it has become the present one again.
    ]
)
_OutWatch = Annotated[NDArray[np.void], simd.writes(_WATCH, 1)]
_Spans = Annotated[Counts, simd.reads(np.int64, 2)]
_OutOnsets = Annotated[Counts, simd.writes(np.int64, 2)]
_NO_SPANS = np.empty((0, 2), np.int64)


class InterferenceWatch:
    """For a stream from `position` on."""

    def __init__(self, antennas: int, position: int) -> None:
        # More antennas need fewer taps for the same null.
        order = math.ceil(_LONGEST_FILTER / (antennas - 1))
        # For the air of now and of earlier, and by antenna: its mean, its gain, and its filter's taps by lag.
        self._filters = np.zeros((2, antennas, _TAPS + order + 1, antennas), np.complex64)
        self._watch: Any = np.zeros(1, _WATCH)
        self._watch[0] = position, position, position + _LEARNED_FROM, 0.0, False, False, False, False

    def look(self, history: History, skipped: Counts = _NO_SPANS, until: float = math.inf) -> Counts:
        """The onsets (n, 2) in the samples that are new, as far as `until` or the history's end.

        Each has the position where it was noticed, and that from which the air before it had been steady.
        It began within about `STEP` samples before the first, and needs `STEP` samples from there.

        `skipped` (spans, 2) has the first and the stop of frames that need no watching, in order. A span must
        be given before the watch comes to it, and may be given again.
        """
        end = int(min(until, history.end))
        found = np.empty((max(0, end - self.position) // STEP, 2), np.int64)
        count = _look(history.samples, history.origin, end, skipped, self._watch, self._filters, found)
        return found[:count]

    @property
    def position(self) -> int:
        """Of the next look. The history must reach back `MARGIN` samples from there."""
        return int(self._watch["position"][0])


@simd.kernel
def _look(
    samples: simd.Complexes2,
    origin: int,
    end: int,
    skipped: _Spans,
    watches: _OutWatch,
    filters: simd.OutComplexes4,
    found: _OutOnsets,
) -> int:
    watch: Any = watches[0]
    count = span = 0
    while watch.position + STEP <= end:
        position = watch.position
        if span < len(skipped) and position + STEP > skipped[span, 0]:
            resumed = skipped[span, 1] + _ECHOES
            resumed += (position - resumed) % simd.WIDTH  # The nuller relies on onsets' lying on this grid.
            if resumed > position:
                # The filter is kept, since the air after a frame is mostly that before it.
                watch.position, watch.since = resumed, resumed
                watch.due = max(watch.due, resumed + _LEARNED_FROM)
            span += 1
            continue
        watch.position += 2 * STEP if watch.is_known and not watch.is_alike else STEP
        at, change = position - origin, _STEADY
        if watch.is_known:
            change = _change(samples, at, filters, watch)
        if change == _ONSET:
            found[count, 0], found[count, 1] = position, watch.since
            count += 1
            if not watch.has_earlier and (watch.has_returned or position - watch.since > _LASTING):
                _copy(filters, _NOW, _EARLIER)
                watch.has_earlier = True
        if change != _STEADY:
            # What has ended may reach into this look.
            watch.since, watch.due = position, position + _LEARNED_FROM + STEP * (change == _FALL)
            watch.position, watch.is_known, watch.has_returned = position + STEP, False, False
        if change != _ONSET and watch.has_earlier and _is_back(samples, at, filters, watch):
            _copy(filters, _EARLIER, _NOW)
            watch.since, watch.due, watch.null = position, position + _RENEWED_ALIKE, 0.0
            watch.is_known = watch.is_alike = watch.has_returned = True
            watch.has_earlier = False
        if position >= watch.due:
            watch.is_known, watch.null = True, 0.0
            watch.is_alike = _learn(samples, at - _LEARNED_FROM, filters[_NOW])
            watch.has_earlier &= watch.is_alike
            watch.due = position + (_RENEWED_ALIKE if watch.is_alike else _RENEWED_WHITE)
    return count


@simd.inlined
def _change(samples: Complexes, at: int, filters: Complexes, watch: Any) -> int:
    """One block mostly settles it. A change must show in all of a step's, as a symbol's edge does not."""
    usual = max(watch.null, 1.0)
    faint = watch.null * _FALLEN / 2 if watch.null > _FALLEN else -1.0
    level = loudest = null = 0.0
    least_null = math.inf
    for block in range(_BLOCKS):
        heard = _powers(samples, at + block * simd.WIDTH, filters, _NOW, watch.is_alike)
        if block == 0:
            watch.null += (min(heard[2], _RISEN * usual) - watch.null) / _NULL_MEMORY
            if heard[0] > _FALLEN and heard[1] < _RISEN and faint < heard[2] < _RISEN * usual:
                return _STEADY
        level, loudest, null = level + heard[0], loudest + heard[1], null + heard[2]
        least_null = min(least_null, heard[2])
    level, loudest, null = level / _BLOCKS, loudest / _BLOCKS, null / _BLOCKS
    if least_null > _USUAL * usual + _LOADING * loudest and null > _RISEN * usual:
        return _ONSET
    if level < 1 / _RISEN or null < faint:
        return _FALL
    return _STEADY if loudest < _RISEN else _RISE


@simd.inlined
def _is_back(samples: Complexes, at: int, filters: Complexes, watch: Any) -> bool:
    """Whether the air fits the earlier filter again."""
    level = null = 0.0
    for block in range(_BLOCKS):
        heard = _powers(samples, at + block * simd.WIDTH, filters, _EARLIER, watch.has_earlier)
        level, null = level + heard[0] / _BLOCKS, null + heard[2] / _BLOCKS
        if null > _USUAL:
            return False
    return 1 / _RISEN < level < _RISEN


@simd.inlined
def _copy(filters: Complexes, source: int, target: int) -> None:
    for a, row, b in np.ndindex(filters.shape[1:]):
        filters[target, a, row, b] = filters[source, a, row, b]


@simd.inlined
def _powers(
    samples: Complexes, at: int, filters: Complexes, which: int, is_alike: bool
) -> tuple[float, float, float]:
    """Over what was learned: the antennas' mean power, the loudest's, and that of the loudest null."""
    total = loudest = null = 0.0
    live = 0
    for a in range(len(samples)):
        x = (simd.columns(samples, at)[a] - filters[which, a, _MEAN, 0]) * filters[which, a, _GAIN, 0].real
        heard = simd.sum_of(simd.power(x)) / simd.WIDTH
        loudest = max(loudest, heard)
        if filters[which, a, _GAIN, 1].real == 0:
            continue
        if is_alike and live:  # The first antenna's output keeps the interferer.
            output = simd.filled(filters[which, a, _MEAN, 1])
            for lag in range(filters.shape[2] - _TAPS):
                for b in range(len(samples)):
                    output += simd.columns(samples, at - lag)[b] * filters[which, a, _TAPS + lag, b]
            null = max(null, simd.sum_of(simd.power(output)) / simd.WIDTH)
        total, live = total + heard, live + 1
    return total / live if live else 1.0, loudest, null


@simd.inlined
def _learn(samples: Complexes, first: int, filter: Complexes) -> bool:
    """Fit the filter to the samples from `first` on. Returns whether they are alike on any two antennas."""
    antennas, lags = len(samples), filter.shape[1] - _TAPS
    tapered = np.zeros((antennas, simd.WIDTH + _LEARNED_FROM), np.complex64)
    scales = np.zeros(antennas)
    steps = _steady_steps(samples, first)
    length = steps * STEP
    for a in range(antennas):
        # Sums of differences leave a constant antenna at exactly zero, and sums of sizes suit any scale.
        base, offset, size = samples[a, first], simd.filled(0j), simd.filled(0.0)
        for n in range(first, first + length, simd.WIDTH):
            x = simd.columns(samples, n)[a] - base
            offset, size = offset + x, size + simd.magnitude(x.real) + simd.magnitude(x.imag)
        mean = np.complex64(base + complex(simd.sum_of(offset.real), simd.sum_of(offset.imag)) / length)
        scales[a] = min(length / (simd.sum_of(size) + 1e-300), 1e35)
        for n in range(0, length, simd.WIDTH):
            x = (simd.columns(samples, first + n)[a] - mean) * np.float32(scales[a])
            simd.columns(tapered, simd.WIDTH + n)[a] = x * simd.columns(_TAPERS, n)[steps - _FEWEST_STEPS]
        filter[a, _MEAN, 0] = mean
    products = np.empty((lags, antennas, antennas), np.complex128)
    for lag, a, b in np.ndindex(products.shape):
        product = simd.filled(0j)
        for n in range(simd.WIDTH, simd.WIDTH + length, simd.WIDTH):
            product += simd.columns(tapered, n)[a] * simd.conjugate(simd.columns(tapered, n - lag)[b])
        products[lag, a, b] = complex(simd.sum_of(product.real), simd.sum_of(product.imag))
    units, is_alike = np.zeros(antennas), False
    for a in range(antennas):
        if products[0, a, a].real > 0:
            units[a] = 1 / math.sqrt(products[0, a, a].real)
            scales[a] *= units[a] * math.sqrt(length * 2 / math.pi)
        filter[a, _GAIN, 0], filter[a, _GAIN, 1] = scales[a], units[a] > 0
        for b in range(a):
            likeness = -simd.squared(products[0, a, b])
            for lag in range(lags):
                likeness += simd.squared(products[lag, a, b]) + simd.squared(products[lag, b, a])
            is_alike |= likeness * (units[a] * units[b]) ** 2 > _ALIKE
    if is_alike:
        _whiten(products, units, scales, filter)
    return is_alike


@simd.inlined
def _steady_steps(samples: Complexes, first: int) -> int:
    """How many steps from `first` on come before anything loud begins, on any antenna.

    A SIFS is about as long as the learning. The first samples of the next frame would make idle air alike,
    and the rest of that frame an onset.
    """
    steps = _LEARNED_STEPS
    for a in range(len(samples)):
        usual = max(_spread(samples, a, first), _spread(samples, a, first + STEP))
        steady = _LEARNED_STEPS
        while steady > _FEWEST_STEPS and _spread(samples, a, first + (steady - 1) * STEP) > _BEGUN * usual:
            steady -= 1
        steps = min(steps, steady)
    return steps


@simd.inlined
def _spread(samples: Complexes, antenna: int, first: int) -> float:
    """A step's amplitude, by differences of neighbours, which DC does not enter."""
    size = simd.filled(0.0)
    for n in range(first, first + STEP, simd.WIDTH):
        x = simd.columns(samples, n)[antenna] - simd.columns(samples, n - 1)[antenna]
        size += simd.magnitude(x.real) + simd.magnitude(x.imag)
    return simd.sum_of(size)


@simd.inlined
def _whiten(products: Phasors, units: Any, gains: Any, filter: Complexes) -> None:
    """The taps are the last rows of the covariance's inverse Cholesky factor, oldest lag first."""
    lags, antennas = products.shape[:2]
    size = lags * antennas
    factor = np.empty((size, size), np.complex128)
    for i in range(size):
        for j in range(i + 1):
            a, b = i % antennas, j % antennas
            entry = products[i // antennas - j // antennas, a, b] * (units[a] * units[b])
            for k in range(j):
                entry -= factor[i, k] * factor[j, k].conjugate()
            # The diagonal holds reciprocals.
            factor[i, j] = entry * factor[j, j] if j < i else 1 / math.sqrt(max(entry.real, 0.0) + _LOADING)
    row = np.empty(size, np.complex128)
    for a in range(antennas):
        last, steady = size - antennas + a, 0j
        for j in range(size - 1, -1, -1):
            entry = 1 + 0j if j == last else 0j
            for k in range(j + 1, size):
                entry -= row[k] * factor[k, j]
            row[j], b = entry * factor[j, j], j % antennas
            tap = np.complex64(row[j] * (gains[b] if units[b] else 0.0))
            filter[a, _TAPS + lags - 1 - j // antennas, b] = tap
            steady += tap * filter[b, _MEAN, 0]
        filter[a, _MEAN, 1] = -steady
