"""How fast a channel moves: from a Doppler shift that is given, or as one decoder's soft symbols show it.

Each decision gives a noisy reading of every link. Readings are averaged in spans of a few symbols, and each
span corrects the mean of those before it. On a still channel successive corrections are uncorrelated,
whatever the noise. On a moving one they point the same way, and their correlation is the squared slope.

Short spans see fast motion early, and long ones see slow motion at all. So there are several scales, each
of which starts afresh after a window of so many spans. The fastest motion that any has found is believed.

Drift is measured from symbol to symbol, and spans and habits are counts of readings. So nothing here assumes
how long a symbol lasts: the scales reach from two symbols to the whole frame.
"""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Floats
from streamrx.stages.estimators.base import OUTLIER, Estimate, Setting
from streamrx.stages.estimators.compiled import Rows, row_of
from streamrx.stages.numbering import decoder_stages

_OutFloats7 = Annotated[Floats, simd.writes(np.float32, 7)]
_OutDoubles3 = Annotated[NDArray[np.float64], simd.writes(np.float64, 3)]

_SHORTEST_SPAN = 2
_SCALE_RATIO = 4
_SPANS_A_WINDOW = 16
# In standard deviations: what it takes to believe in motion, and what it takes to give up a belief.
_CONVINCING, _CONTRADICTING = 4.0, 2.0
# A symbol's surprise is its residuals' power over the expected. The usual one is a mean of this many.
_HABIT = 32
# An erased symbol has no residual at all, and must not be trusted for it.
_LEAST_SURPRISE = 0.5
# No weight is less than this, in units of one over the noise, so that none divides by zero.
_TRACE = 1e-9
# A preamble may claim to have no error.
_SUREST = 1e-3

# What a scale keeps of a link. A complex number takes two places.
_SPAN_SUM, _SPAN_WEIGHT, _MEAN, _WEIGHT, _CENTRE, _SCORE, _INFORMATION, _FIELDS = 0, 2, 3, 5, 6, 7, 9, 10
# What it keeps of a lane: the sum of the products of corrections, what a unit of drift would add to it, and
# its variance as seen and as the noise predicts.
_CORRELATION, _RESPONSE, _SEEN_SCATTER, _DUE_SCATTER, _TOTALS = range(5)


def link_power(preamble: Estimate, tones: int) -> Floats:
    """The mean of |h|^2 over streams and tones: (antennas, lanes)."""
    channel = preamble.channel
    return _mean_by_lane((channel.real**2 + channel.imag**2).sum(1) / channel.shape[1], tones)


def _mean_by_lane(values: Floats, tones: int) -> Floats:
    return np.asarray(values.reshape(len(values), -1, tones).sum(-1) / tones)


def drift_variance(preamble: Estimate, setting: Setting) -> Floats:
    """E|h(n + 1) - h(n)|^2 of a link, as (antennas, cells). Over m symbols it is m^2 times this.

    That is the first term of Clarke's 2 (1 - J0(2 pi f t)), times the lane's mean link power.
    """
    tones = setting.mode.tones
    share = (2 * math.pi * setting.doppler_hz * setting.mode.plan.symbol_seconds) ** 2 / 2
    return np.asarray(share * link_power(preamble, tones).repeat(tones, axis=1), np.float32)


class MotionMeter(simd.Struct):
    """Measures each lane's drift. It reads the first `WIDTH * (tones // WIDTH)` tones, which is plenty."""

    link_power: simd.Floats2
    level: simd.Floats2
    """That of the noise."""
    snr: simd.Floats2
    """The one over the other. All three are (antennas, lanes)."""
    drift: simd.OutFloats1
    """By lane, E|h(n + 1) - h(n)|^2 over the mean link power. It is 0 unless motion is noticed."""
    stage: int
    running: int
    lengths: simd.Indices1
    scales: simd.Indices1
    links: _OutFloats7
    totals: _OutDoubles3
    believed: simd.OutFloats2
    usual_surprise: simd.OutFloats1

    def __init__(self, preamble: Estimate, setting: Setting, feeding: Sequence[int]) -> None:
        """It listens to the first decoder among the `feeding` stages, whose news is the freshest."""
        antennas, streams, cells = preamble.channel.shape
        tones = setting.mode.tones
        self.running = lanes = cells // tones
        self.lengths = setting.symbols_by_lane(lanes)
        by_lane = list(map(_scales_for, self.lengths.tolist()))
        self.scales, scales = np.array(by_lane, np.int32), max(by_lane)
        decoders = decoder_stages(setting.iterations)
        self.stage = next((stage for stage in feeding if stage in decoders), -1)
        self.level = _mean_by_lane(preamble.noise, tones)
        self.link_power = link_power(preamble, tones)
        self.snr = self.link_power / self.level
        shape = scales, lanes, antennas, tones // simd.WIDTH, streams, _FIELDS, simd.WIDTH
        self.links, self.totals = np.zeros(shape, np.float32), np.zeros((scales, lanes, _TOTALS))
        self.believed = np.zeros((scales, lanes), np.float32)
        self.usual_surprise, self.drift = np.ones(lanes, np.float32), np.zeros(lanes, np.float32)
        # The long training is about as many symbols as there are streams, and ends where the data begin.
        _start(preamble.channel, preamble.variance, self.level, -(streams + 1) / 2, self.links)

    @simd.method
    def update(
        self, rows: Rows, channel: simd.Complexes3, variance: simd.Floats3, noise: simd.Floats2
    ) -> bool:
        """Take a tick's feedback, and say whether `drift` has changed. The estimate parts the streams."""
        for row in range(rows.count):
            if rows.stages[row] == self.stage:
                symbols, (received, mean, doubt) = rows.symbols[row] + 1, row_of(rows, row)
                while self.running > 1 and self.lengths[self.running - 1] < symbols:
                    self.running -= 1
                state = self.level, 1 / min(symbols, _HABIT), self.usual_surprise, self.links
                _read(self.running, received, mean, doubt, channel, variance, noise, *state)
                if symbols % _SHORTEST_SPAN == 0:
                    beliefs = self.links, self.totals, self.believed, self.drift
                    return _close_spans(symbols, self.scales[: self.running], self.snr, *beliefs)
        return False


def _scales_for(symbols: int) -> int:
    """As many as it takes for one window to hold the frame."""
    scales = 1
    while _SHORTEST_SPAN * _SCALE_RATIO ** (scales - 1) * _SPANS_A_WINDOW < symbols:
        scales += 1
    return scales


@simd.inlined
def _get(link: simd.Vectors, field: int) -> simd.Vector:
    return simd.complex_of(link[field], link[field + 1])


@simd.inlined
def _put(link: simd.Vectors, field: int, value: simd.Vector) -> None:
    link[field], link[field + 1] = value.real, value.imag


@simd.kernel
def _start(
    channel: simd.Complexes3, variance: simd.Floats3, level: simd.Floats2, time: float, links: _OutFloats7
) -> None:
    """Every scale's first mean is the preamble's estimate. Readings are in units of the noise's deviation."""
    scales, lanes, antennas, blocks, streams = links.shape[:5]
    tones = channel.shape[2] // lanes
    for scale, lane, antenna, block, i in np.ndindex(scales, lanes, antennas, blocks, streams):
        start, noise = lane * tones + block * simd.WIDTH, level[antenna, lane]
        link = simd.columns(links, 0)[scale, lane, antenna, block, i]
        _put(link, _MEAN, simd.columns(channel, start)[antenna, i] * (1 / np.sqrt(noise)))
        link[_WEIGHT] = 1 / max(simd.columns(variance, start)[antenna, i] * (1 / noise), _SUREST)
        link[_CENTRE] = simd.filled(time / (_SHORTEST_SPAN * _SCALE_RATIO**scale))


@simd.kernel
def _read(
    running: int,
    received: simd.Complexes2,
    mean: simd.Complexes2,
    variance: simd.Floats2,
    channel: simd.Complexes3,
    channel_variance: simd.Floats3,
    noise: simd.Floats2,
    level: simd.Floats2,
    pace: float,
    usual: simd.OutFloats1,
    links: _OutFloats7,
) -> None:
    """Add h + (z - H s) / s to each link's shortest span, weighted by |s|^2 over what disturbs it.

    Only the first lanes, whose frames are still `running`, are read.
    """
    lanes, antennas, blocks, streams = links.shape[1:5]
    tones = channel.shape[2] // lanes
    residuals, expected = (
        simd.scratch((antennas, blocks), np.complex64),
        simd.scratch((antennas, blocks), np.float32),
    )
    for lane in range(running):
        surprises = simd.filled(0.0)
        for antenna, block in np.ndindex(antennas, blocks):
            start = lane * tones + block * simd.WIDTH
            h, errors = simd.columns(channel, start), simd.columns(channel_variance, start)
            means, variances = simd.columns(mean, start), simd.columns(variance, start)
            residual, disturbance = (
                simd.columns(received, start)[antenna],
                simd.columns(noise, start)[antenna],
            )
            for i in range(streams):
                residual -= h[antenna, i] * means[i]
                disturbance += simd.power(h[antenna, i]) * variances[i] + errors[antenna, i] * simd.power(
                    means[i]
                )
            residuals[antenna, block], expected[antenna, block] = residual, disturbance
            surprises += min(simd.power(residual) / disturbance, OUTLIER * usual[lane])
        surprise = max(simd.sum_of(surprises) / (antennas * blocks * simd.WIDTH), _LEAST_SURPRISE)
        usual[lane] = max(usual[lane] + pace * (surprise - usual[lane]), 1.0)
        # Readings that scatter less than their weights say, beside the preamble's, seem to agree on a slope.
        # So a posteriori decisions count for more, and a struck symbol for less. A usual excess changes
        # nothing: it is an understated noise, which the preamble has too.
        doubt, outlier = max(surprise / usual[lane], min(surprise, 1.0)), OUTLIER * usual[lane]
        for antenna, block in np.ndindex(antennas, blocks):
            start, unit = lane * tones + block * simd.WIDTH, 1 / np.sqrt(level[antenna, lane])
            h, errors, means = (
                simd.columns(channel, start),
                simd.columns(channel_variance, start),
                simd.columns(mean, start),
            )
            residual = residuals[antenna, block]
            floor = max(
                simd.power(residual) * (1 / outlier), simd.columns(noise, start)[antenna] * _LEAST_SURPRISE
            )
            for i in range(streams):
                link, energy = simd.columns(links, 0)[0, lane, antenna, block, i], simd.power(means[i])
                # The estimate's error on this link cancels in its own reading.
                disturbance = (expected[antenna, block] - errors[antenna, i] * energy) * doubt
                trust = level[antenna, lane] / max(disturbance, floor)
                reading = (h[antenna, i] * energy + residual * simd.conjugate(means[i])) * (trust * unit)
                _put(link, _SPAN_SUM, _get(link, _SPAN_SUM) + reading)
                link[_SPAN_WEIGHT] += energy * trust


@simd.inlined
def _correct(link: simd.Vectors, time: float, share: float, is_last: bool, totals: simd.Vectors) -> None:
    """Welford's step of a weighted regression on time, in spans. The slope is score over information."""
    weight = link[_SPAN_WEIGHT] + _TRACE
    reading = _get(link, _SPAN_SUM) * (1 / weight)
    mean, score, known = _get(link, _MEAN), _get(link, _SCORE), link[_INFORMATION]
    gain, elapsed = weight / (weight + link[_WEIGHT]), time - link[_CENTRE]
    leverage = gain * link[_WEIGHT] * elapsed
    correction, information = (reading - mean) * leverage, elapsed * leverage
    product, response = simd.inner(correction, score) * share, information * known * (share * share)
    totals[_CORRELATION] += product
    totals[_RESPONSE] += response
    totals[_SEEN_SCATTER] += product * product
    totals[_DUE_SCATTER] += response * 0.5
    if is_last:
        # The next window starts from this span, so that a change between the two is not missed.
        _put(link, _MEAN, reading)
        _put(link, _SCORE, simd.filled(0j))
        link[_WEIGHT], link[_CENTRE], link[_INFORMATION] = weight, simd.filled(-0.5), simd.filled(0.0)
    else:
        _put(link, _MEAN, mean + (reading - mean) * gain)
        _put(link, _SCORE, score + correction)
        link[_WEIGHT] += weight
        link[_CENTRE] += elapsed * gain
        link[_INFORMATION] = known + information


@simd.inlined
def _revised(believed: float, totals: NDArray[np.float64], unit: float) -> float:
    """A belief stands until the evidence is convincing, or contradicts it. `unit` scales the evidence."""
    if not totals[_RESPONSE] > 0:
        return believed
    measured = unit * totals[_CORRELATION] / totals[_RESPONSE]
    # The scatter as seen discounts outliers and a wrong noise level; as due, it discounts erased symbols.
    deviation = unit * np.sqrt(max(totals[_SEEN_SCATTER], totals[_DUE_SCATTER])) / totals[_RESPONSE]
    if measured > _CONVINCING * deviation:
        return float(measured)
    if believed > measured + _CONTRADICTING * deviation:
        return float(measured) if believed and measured > _CONTRADICTING * deviation else 0.0
    return believed


@simd.kernel
def _close_spans(
    symbols: int,
    lane_scales: simd.Indices1,
    snr: simd.Floats2,
    links: _OutFloats7,
    totals: _OutDoubles3,
    believed: simd.OutFloats2,
    drift: simd.OutFloats1,
) -> bool:
    """End every span that ends after so many symbols. Returns whether any lane's drift has changed."""
    antennas, blocks, streams = links.shape[2:5]
    sums, has_changed = simd.scratch((_TOTALS,), np.float32), False
    for lane in range(len(lane_scales)):
        scales, strongest = lane_scales[lane], 1e-30
        for antenna in range(antennas):
            strongest = max(strongest, snr[antenna, lane])
        for scale in range(scales):
            span = _SHORTEST_SPAN * _SCALE_RATIO**scale
            if symbols % span:
                break
            place = (symbols // span - 1) % _SPANS_A_WINDOW
            is_last = place == _SPANS_A_WINDOW - 1
            for total in range(_TOTALS):
                sums[total] = simd.filled(0.0)
            for antenna, block, i in np.ndindex(antennas, blocks, streams):
                link = simd.columns(links, 0)[scale, lane, antenna, block, i]
                _correct(link, place + 0.5, snr[antenna, lane] / strongest, is_last, sums)
                for field in range(_SPAN_SUM, _SPAN_WEIGHT + 1):
                    if scale + 1 < scales:
                        simd.columns(links, 0)[scale + 1, lane, antenna, block, i, field] += link[field]
                    link[field] = simd.filled(0.0)
            for total in range(_TOTALS):
                totals[scale, lane, total] += simd.sum_of(sums[total])
            unit = 1 / (strongest * span * span)
            believed[scale, lane] = _revised(float(believed[scale, lane]), totals[scale, lane], unit)
            if is_last:
                for total in range(_TOTALS):
                    totals[scale, lane, total] = 0
        fastest = believed[0, lane]
        for scale in range(scales):
            fastest = max(fastest, believed[scale, lane])
        has_changed |= fastest != drift[lane]
        drift[lane] = fastest
    return has_changed
