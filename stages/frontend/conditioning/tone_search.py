"""Finding the steady tones in one antenna's samples at 20 MS/s: a cheap glance, and a careful fit.

The glance says when a fit is worth its time. It takes the spectrum of the quietest 128 samples of late,
where a tone stands out most.

The fit adds the strongest line of the periodogram to a least-squares solution, until none is left. Each
block is weighted by the inverse of its residual power. So idle air decides, and the lines of frames, which
are absent there, do not show. The lines are then tested for what else they might be.
"""

import math
from typing import Annotated, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Doubles, Phasors
from streamrx.stages.frontend.fourier import legacy_dft
from streamrx.stages.phy.ofdm import LEGACY_FFT, SAMPLE_RATE

BLOCK = 32
"""Samples that share a weight in a fit, and a prediction when tones are tracked."""
MAX_TONES = 8
_ONE_HERTZ = 2 * np.pi / SAMPLE_RATE
"""In radians a sample, as all frequencies here are."""
_PADDING = 4
_WORTH_FITTING, _CERTAIN = 16.0, 30.0
"""A line's height in the periodogram, over the floor."""
_SURE_SAMPLES = 768
"""A shorter fit needs a higher line, since noise could hide its sidebands."""
_FAINTEST, _FAINTEST_AT_CENTRE = 0.07, 0.25
"""A tone's power over the background's. A frame's own lines and its carrier leak stay below these."""
_CENTRE = 650e3 * _ONE_HERTZ
_DC = 100 * _ONE_HERTZ
_KEYED_REACH, _KEYED_SAMPLES = 600e3 * _ONE_HERTZ, 2400
"""Half the width of Bluetooth, and a time over which no line holds half of its power."""
_CROWD = 3
"""No more lines are fitted that close together, since enough of them would explain Bluetooth too."""
_SHORT_TRAINING_SAMPLES, _SHORT_TRAINING_PERIOD = 400, 16
"""A fit that rests on fewer samples might rest on a short training field."""

_BINS = LEGACY_FFT
_GLANCE = 2 * _BINS
_STEP = 32
_PLAIN_SHARE, _SHARP_SHARE, _LASTING_SHARE = 0.35, 0.12, 0.2
"""Of the power, in two adjacent bins: enough alone, enough in a sharp peak, and enough on average."""
_SHARP, _LASTING = 9.0, 2.2
"""How far a peak stands above the bins beside it: in one glance, and on average."""
_TURNED = 2.0
"""The squared change of DC, over the power. A sender's carrier leak gives less."""
_CENTRE_BINS = 3
"""Bins on either side of zero where a sender's carrier leak lasts as a tone would."""

_WATCH = np.dtype(
    [(name, np.float64, _BINS) for name in ("average", "shares")]
    + [
        ("spectrum", np.complex64, _BINS),
        ("mean", np.complex128),
        ("power", np.float64),
        ("minds_dc", np.bool_),
    ]
)
"""Each bin's share, on average and at the last glance; scratch; that glance's DC and power; a setting."""
OutWatch = Annotated[NDArray[np.void], simd.writes(cast(type, _WATCH), 1)]
_OutPhasors1 = Annotated[Phasors, simd.writes(np.complex128, 1)]
_OutPhasors2 = Annotated[Phasors, simd.writes(np.complex128, 2)]


# The glance


def new_watch(minds_dc: bool = False) -> NDArray[np.void]:
    watch = np.zeros(1, _WATCH)
    watch["average"], watch["power"], watch["minds_dc"] = 1 / _BINS, np.inf, minds_dc
    return watch


@simd.inlined
def suspects_tone(samples: Complexes, watch: Any) -> bool:
    """By a glance at the quietest of these samples (n,), and by the glances before."""
    average, shares, last_mean, last_power = watch["average"], watch["shares"], watch["mean"], watch["power"]
    if not _glance(samples[_quietest(samples) :], watch):
        return False
    # A tone very near the centre passes for DC in one glance, but has turned by the next.
    found = simd.squared(watch["mean"] - last_mean) > _TURNED * max(watch["power"], last_power)
    found |= watch["minds_dc"] and simd.squared(watch["mean"]) > _PLAIN_SHARE * watch["power"]
    for k in range(_BINS):
        average[k] += (shares[k] - average[k]) * (1 / 8)
    for k in range(_BINS):
        now, lasting = _pair(shares, k), _pair(average, k)
        if now > _SHARP_SHARE:
            found |= now > _PLAIN_SHARE or now > _SHARP * _beside(shares, k)
        if lasting > _LASTING * 2 / _BINS and _CENTRE_BINS <= k < _BINS - _CENTRE_BINS - 1:
            found |= lasting > _LASTING_SHARE or lasting > _LASTING * _beside(average, k)
    return bool(found)


@simd.inlined
def _pair(shares: Doubles, k: int) -> float:
    return float(shares[k & _BINS - 1] + shares[k + 1 & _BINS - 1])


@simd.inlined
def _beside(shares: Doubles, k: int) -> float:
    """The highest pair nearby. It takes in the short training's next line, four bins away."""
    return max(_pair(shares, k - 4), _pair(shares, k - 3), _pair(shares, k + 3), _pair(shares, k + 4))


@simd.inlined
def _quietest(samples: Complexes) -> int:
    """Where the glance begins. It goes by a few differences of neighbours, which DC does not enter."""
    start, least = 0, math.inf
    a = b = c = d = 0.0
    for step in range(len(samples) // _STEP):
        # Four steps cover all phases of the short training, which would otherwise often seem quiet.
        few = samples[step * _STEP + 4 * (step & 3) + 8 :]
        a, b, c, d = b, c, d, 0.0
        for n in range(4):
            difference = few[n + 1] - few[n]
            d += abs(difference.real) + abs(difference.imag)
        if step >= 3 and a + b + c + d < least:
            start, least = (step - 3) * _STEP, a + b + c + d
    return start


@simd.inlined
def _glance(samples: Complexes, watch: Any) -> bool:
    """Each bin's share of the power, without DC. False if there is none, or it overflows."""
    shares, work, centre = watch["shares"], watch["spectrum"], 0j
    for k in range(_BINS):
        shares[k] = 0
    for first in range(0, _GLANCE, _BINS):
        legacy_dft(samples[first:], work)
        centre += work[0]
        for k in range(1, _BINS):
            shares[k] += simd.squared(np.complex128(work[k]))
    total = 0.0
    for k in range(_BINS):
        total += shares[k]
    # Below this lies the rounding of DC.
    if not 1e-11 * simd.squared(centre) < total < math.inf:
        return False
    for k in range(_BINS):
        shares[k] *= 1 / total
    watch["mean"], watch["power"] = centre * (math.sqrt(_BINS) / _GLANCE), total / _GLANCE
    return True


# The fit


class FittedTones(NamedTuple):
    """Sample n holds the sum of amplitude * exp(j frequency n)."""

    frequencies: Doubles
    amplitudes: Phasors
    is_dc: NDArray[np.bool_]
    resolution: float
    """In radians a sample. Tones that are closer count as one."""


def fit_tones(samples: Complexes) -> FittedTones:
    """The tones in (n,) samples, which are a whole number of blocks and at least four."""
    fit = _LineFit(np.where(np.isfinite(samples), samples, 0).astype(np.complex128))
    while len(fit.frequencies) < MAX_TONES and fit.add_line():
        pass
    steady = [k for k in range(len(fit.frequencies)) if _is_tone(fit, k)]
    if steady and _may_be_short_training(fit):
        steady = []
    frequencies = _wrapped(fit.frequencies[steady])
    deviations = np.sqrt(6 / fit.heights[steady]) / fit.effective_samples
    is_dc = np.abs(frequencies) < np.maximum(5 * deviations, _DC)
    return FittedTones(frequencies, fit.amplitudes[steady] * fit.scale, is_dc, fit.resolution)


def apart(first: Doubles | float, second: Doubles | float) -> Doubles:
    """The distance between frequencies in radians a sample."""
    return np.abs(_wrapped(np.subtract(first, second)))


def _wrapped(frequencies: Doubles) -> Doubles:
    return (frequencies + np.pi) % (2 * np.pi) - np.pi


class _LineFit:
    def __init__(self, samples: Phasors) -> None:
        self.scale = float(np.median(np.abs(samples[::5]))) or float(np.abs(samples).max()) or 1.0
        self.samples = samples / self.scale
        self.residual = np.empty_like(self.samples)
        self.frequencies: Doubles = np.empty(0)
        self.amplitudes: Phasors = np.empty(0, np.complex128)
        self.grid = 2 * np.pi * np.fft.fftfreq(_PADDING * len(samples))
        self._weigh()
        self._transform()

    @property
    def effective_samples(self) -> float:
        """How many samples of equal weight would be worth as much."""
        return float(self.weights.sum() ** 2 / np.sum(self.weights**2))

    @property
    def resolution(self) -> float:
        return 2 * np.pi * max(1.5 / len(self.samples), 0.6 / self.effective_samples)

    @property
    def heights(self) -> Doubles:
        """What the lines would reach in the periodogram."""
        return np.asarray(np.abs(self.amplitudes) ** 2 * self.weights.sum())

    def around(self, frequency: float, reach: float) -> Counts:
        """The periodogram's bins within `reach` of a frequency."""
        first, last = round((frequency - reach) / self.grid[1]), round((frequency + reach) / self.grid[1])
        return np.arange(first, last + 1) % len(self.grid)

    def wave(self, frequency: float) -> Phasors:
        """exp(j frequency n)."""
        starts = np.arange(0, len(self.samples), BLOCK)
        return np.outer(np.exp(1j * frequency * starts), np.exp(1j * frequency * np.arange(BLOCK))).ravel()

    def add_line(self) -> bool:
        """Fit the highest line that is left, unless it is too low."""
        candidates = self.periodogram.copy()
        for frequency in self.frequencies:
            crowded = np.count_nonzero(apart(self.frequencies, frequency) < _KEYED_REACH) >= _CROWD
            candidates[self.around(frequency, _KEYED_REACH if crowded else self.resolution)] = 0
        peak = int(np.argmax(candidates))
        if candidates[peak] < _WORTH_FITTING:
            return False
        self.frequencies = np.append(self.frequencies, self.grid[peak])
        for step in range(8):
            if self._refine() < 0.02 and step:
                break
        self._transform()
        return True

    def _refine(self) -> float:
        """A Gauss-Newton step for the frequencies, and then the amplitudes and the weights.

        Returns the largest step, in radians over all the samples.
        """
        count, length = len(self.frequencies), len(self.samples)
        fitted = np.linalg.solve(*self._normal_equations())
        values, slopes = fitted[:count], fitted[count:]
        steps = (slopes * values.conj()).imag / (np.abs(values) ** 2 + 1e-300)
        self.frequencies = self.frequencies + steps.clip(-2, 2) / length
        normal, projections = self._normal_equations()
        self.amplitudes = np.asarray(
            np.linalg.solve(normal[:count, :count], projections[:count]), np.complex128
        )
        self._weigh()
        return float(np.abs(steps).max())

    def _normal_equations(self) -> tuple[Phasors, Phasors]:
        size = 2 * len(self.frequencies)
        normal, projections = np.empty((size, size), np.complex128), np.empty(size, np.complex128)
        _project(self.samples, self.weights, self.frequencies, normal, projections)
        return normal, projections

    def _weigh(self) -> None:
        """Find the residual, and weigh each block by it."""
        powers = np.empty(len(self.samples) // BLOCK)
        _subtract_lines(self.samples, self.frequencies, self.amplitudes, self.residual, powers)
        # No fit may rest on fewer than four blocks, nor on rounding errors.
        self.weights = np.repeat(1 / np.maximum(powers, max(np.partition(powers, 3)[3], 1e-9)), BLOCK)

    def _transform(self) -> None:
        """The residual's periodogram, in which white noise has a mean of one."""
        spectrum = np.fft.fft(self.weights * self.residual, len(self.grid))
        self.periodogram = (spectrum.real**2 + spectrum.imag**2) / self.weights.sum()


@simd.kernel
def _project(
    samples: simd.Phasors1,
    weights: simd.Doubles1,
    frequencies: simd.Doubles1,
    normal: _OutPhasors2,
    projections: _OutPhasors1,
) -> None:
    """The weighted normal equations for the waves exp(j frequency n), and then for each of them times t.

    The time t counts from the weights' centre, in lengths of the fit. A block has one weight, so a sum over
    two waves is one over the blocks times one within a block.
    """
    count, length = len(frequencies), len(samples)
    total = centre = 0.0
    for start in range(0, length, BLOCK):
        total += weights[start] * BLOCK
        centre += weights[start] * BLOCK * (start + (BLOCK - 1) / 2)
    centre /= total
    for a in range(count):
        ramp, block_turn = _ramp_of(-frequencies[a])
        plain, timed, turn = 0j, 0j, 1 + 0j
        for start in range(0, length, BLOCK):
            block, moment = 0j, 0j
            for n in range(BLOCK):
                product = samples[np.uint64(start + n)] * ramp[n]
                block, moment = block + product, moment + complex(n * product.real, n * product.imag)
            plain += weights[start] * turn * block
            timed += weights[start] * turn * (moment + (start - centre) * block)
            turn *= block_turn
        projections[a], projections[count + a] = plain, timed * (1 / length)
        for b in range(a + 1):
            ramp, block_turn = _ramp_of(frequencies[b] - frequencies[a])
            within, across, turn = (0j, 0j, 0j), (0j, 0j, 0j), 1 + 0j
            for n in range(BLOCK):
                within = _with_term(within, ramp[n], n / length)
            for start in range(0, length, BLOCK):
                across = _with_term(across, weights[start] * turn, (start - centre) / length)
                turn *= block_turn
            moments = (
                across[0] * within[0],
                across[1] * within[0] + across[0] * within[1],
                across[2] * within[0] + 2 * across[1] * within[1] + across[0] * within[2],
            )
            for row in range(2):
                for column in range(2):
                    entry = moments[row + column]
                    normal[row * count + a, column * count + b] = entry
                    normal[column * count + b, row * count + a] = entry.conjugate()
    for k in range(2 * count):
        normal[k, k] += 1e-12 * total


@simd.inlined
def _with_term(
    moments: tuple[complex, complex, complex], term: complex, time: float
) -> tuple[complex, complex, complex]:
    return moments[0] + term, moments[1] + term * time, moments[2] + term * time * time


@simd.inlined
def _ramp_of(frequency: float) -> tuple[Phasors, complex]:
    """exp(j frequency n) over a block, and at the start of the next."""
    ramp, step, turn = np.empty(BLOCK, np.complex128), simd.phasor(frequency), 1 + 0j
    for n in range(BLOCK):
        ramp[n] = turn
        turn *= step
    return ramp, simd.phasor(frequency * BLOCK)


@simd.kernel
def _subtract_lines(
    samples: simd.Phasors1,
    frequencies: simd.Doubles1,
    amplitudes: simd.Phasors1,
    residual: _OutPhasors1,
    powers: simd.OutDoubles1,
) -> None:
    """`powers` are the residual's, by block."""
    for n in range(len(samples)):
        residual[n] = samples[n]
    for line in range(len(frequencies)):
        (ramp, block_turn), turn = _ramp_of(frequencies[line]), amplitudes[line]
        for start in range(0, len(samples), BLOCK):
            for n in range(BLOCK):
                residual[np.uint64(start + n)] -= turn * ramp[n]
            turn *= block_turn
    for block in range(len(powers)):
        energy = 0.0
        for n in range(BLOCK):
            energy += simd.squared(residual[np.uint64(block * BLOCK + n)])
        powers[block] = energy / BLOCK


def _is_tone(fit: _LineFit, line: int) -> bool:
    frequency, height, samples = fit.frequencies[line], fit.heights[line], fit.effective_samples
    if height / samples < (_FAINTEST_AT_CENTRE if apart(frequency, 0.0) < _CENTRE else _FAINTEST):
        return False
    close = fit.periodogram[fit.around(frequency, 6 * 2 * np.pi / samples)].mean()
    if height < _CERTAIN * max(close, 1, _SURE_SAMPLES / samples):
        return False
    return _stands_alone(fit, line) and _lacks_sidebands(fit, line, close) and _is_always_there(fit, line)


def _stands_alone(fit: _LineFit, line: int) -> bool:
    """Two lines may run together and grow, and nearly cancel, to fit something that swells or fades."""
    merged = np.count_nonzero(apart(fit.frequencies, fit.frequencies[line]) < np.pi / len(fit.samples)) > 1
    return not merged and bool(abs(fit.amplitudes[line]) ** 2 < 2 * np.mean(np.abs(fit.samples) ** 2))


def _lacks_sidebands(fit: _LineFit, line: int, close: float) -> bool:
    """Bluetooth shows lines too, but has more power around them: in the residual, or in other lines."""
    frequency, samples = fit.frequencies[line], fit.effective_samples
    lower, near, upper = (
        fit.periodogram[fit.around(frequency + 2 * side * _KEYED_REACH, _KEYED_REACH)].mean()
        for side in (-1, 0, 1)
    )
    sidebands = max(0, near - 1.5 * max(lower, upper)) * samples * _KEYED_REACH / np.pi
    neighbours = fit.heights[apart(fit.frequencies, frequency) < _KEYED_REACH]
    if len(neighbours) > 1:
        clear = 10 * _CERTAIN * max(close, 1) if samples >= _SURE_SAMPLES / 2 - BLOCK else np.inf
        sidebands += neighbours[neighbours < clear].sum()
    return bool(fit.heights[line] > sidebands * max((_KEYED_SAMPLES / samples) ** 2, 3))


def _is_always_there(fit: _LineFit, line: int) -> bool:
    """A line of frames that repeat comes from a few blocks of each, and leaves the briefest gap empty."""
    heard, lines = (
        np.mean(np.abs(each.reshape(-1, BLOCK // 2)) ** 2, axis=1)
        for each in (fit.samples, fit.samples - fit.residual)
    )
    if np.any(4 * heard < np.minimum(lines, abs(fit.amplitudes[line]) ** 2)):
        return False
    errors = (fit.residual * fit.wave(-fit.frequencies[line])).reshape(-1, BLOCK).mean(axis=1)
    relative = errors / fit.amplitudes[line]
    # Where a keyed signal leaves the line, the error is large, and is most of what is left.
    astray = (np.abs(relative) > 0.3) & (np.abs(errors) ** 2 * fit.weights[::BLOCK] > 0.4)
    return bool(
        astray.mean() < 0.05 and np.average(relative.real > -0.5, weights=fit.weights[::BLOCK]) > 0.75
    )


def _may_be_short_training(fit: _LineFit) -> bool:
    """Of its twelve lines, either many have been fitted or the rest are still periodic."""
    if fit.effective_samples >= _SHORT_TRAINING_SAMPLES:
        return False
    white = fit.residual * np.sqrt(fit.weights)
    repeated = abs(np.vdot(white[_SHORT_TRAINING_PERIOD:], white[:-_SHORT_TRAINING_PERIOD]))
    return len(fit.frequencies) > 5 or bool(repeated > 0.35 * np.vdot(white, white).real)
