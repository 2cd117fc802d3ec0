"""The MAP demapper (the paper's eq. 30), exact and max-log.

Each stream has an I axis and a Q axis. Once the points of all other streams are fixed, the last
stream's two axes are independent, priors included: M^(Nt - 1) hypotheses of 2 sqrt(M) terms each.
Two streams of QAM take turns at being the last, which has the same count of terms and needs no memory.
"""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.constellation import axis_levels
from streamrx.stages.demappers.base import CompiledDemapper, matched_filter
from streamrx.stages.limits import MAX_STREAMS
from streamrx.stages.llr import saturated
from streamrx.stages.phy.format import FrameFormat

NEVER = -1e30
_new_vector = simd.registers((MAX_STREAMS,), np.complex64, simd.WIDTH)
_new_matrix = simd.registers((MAX_STREAMS, MAX_STREAMS), np.complex64, simd.WIDTH)


class MaxLogDemapper(CompiledDemapper):
    """Each sum over hypotheses is taken as its largest term."""

    levels: simd.Floats1

    def __init__(self, mode: FrameFormat) -> None:
        super().__init__(mode)
        self.levels = axis_levels(mode.bits_per_point)

    @simd.method
    def write(
        self,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
    ) -> None:
        if prior.shape[:2] == (2, 4):  # The paper's. With these as constants, its loops are unrolled.
            _demap(received, channel, noise, prior, self.levels, 2, 4, False, extrinsic)
        else:
            _demap(received, channel, noise, prior, self.levels, len(prior), prior.shape[1], False, extrinsic)


class MapDemapper(MaxLogDemapper):
    """The exact sums."""

    @simd.method
    def write(
        self,
        received: simd.Complexes2,
        channel: simd.Complexes3,
        noise: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
    ) -> None:
        _demap(received, channel, noise, prior, self.levels, len(prior), prior.shape[1], True, extrinsic)


@simd.inlined
def _either(a: simd.Vector, b: simd.Vector, exact: bool) -> simd.Vector:
    return simd.log_sum(a, b) if exact else max(a, b)


@simd.inlined
def _axis_bits(bits: int, axis: int) -> tuple[int, int]:
    """The first bit of a point that an axis carries, and how many; BPSK's Q axis has none."""
    return axis * ((bits + 1) // 2), (bits + 1 - axis) // 2


@simd.inlined
def own_scores(
    matched: simd.Vectors, gram: simd.Vectors, prior: simd.Vectors, levels: Floats, scores: simd.Vectors
) -> None:
    """The terms of ln P(z | s) P(s) that one axis decides alone: scores[stream, axis, label]."""
    streams, bits = prior.shape
    for stream in range(streams):
        gain = gram[stream, stream].real
        for axis in range(2):
            pull = 2 * (matched[stream].imag if axis else matched[stream].real)
            first, count = _axis_bits(bits, axis)
            for label in range(1 << count):
                level = levels[label] if count else np.float32(0)
                score = (pull - gain * level) * level
                for bit in range(count):
                    if label >> (count - 1 - bit) & 1:
                        score += prior[stream, first + bit]
                scores[stream, axis, label] = score


@simd.inlined
def _marginalise(
    gram: simd.Vectors,
    scores: simd.Vectors,
    levels: Floats,
    bits: int,
    exact: bool,
    terms: simd.Vectors,
    marginals: simd.Vectors,
) -> None:
    """Sum over every other axis: marginals[stream, axis, label]."""
    last = len(scores) - 1
    q_bits = bits // 2
    i_count, q_count = len(levels), 1 << q_bits
    q_mask, point_mask = q_count - 1, (1 << bits) - 1
    for stream in range(last + 1):
        for label in range(i_count):
            marginals[stream, 0, label] = marginals[stream, 1, label] = simd.filled(NEVER)
    for hypothesis in range(1 << bits * last):
        fixed, leak = simd.filled(0.0), simd.filled(0j)
        for stream in range(last):
            label = hypothesis >> bits * stream & point_mask
            point = _point(levels, label, q_bits)
            fixed += (
                scores[stream, 0, np.uint64(label >> q_bits)] + scores[stream, 1, np.uint64(label & q_mask)]
            )
            leak += gram[np.uint64(last), stream] * (2 * point)
            for other in range(stream):
                other_point = _point(levels, hypothesis >> bits * other & point_mask, q_bits)
                fixed -= simd.inner(gram[stream, other] * other_point, 2 * point)
        in_phase = _axis_terms(scores, last, 0, i_count, levels, leak.real, exact, terms)
        quadrature = _axis_terms(scores, last, 1, q_count, levels, leak.imag * min(q_bits, 1), exact, terms)
        _accumulate(marginals, last, 0, i_count, terms, fixed + quadrature, exact)
        _accumulate(marginals, last, 1, q_count, terms, fixed + in_phase, exact)
        total = fixed + in_phase + quadrature
        for stream in range(last):
            label = hypothesis >> bits * stream & point_mask
            i_label, q_label = np.uint64(label >> q_bits), np.uint64(label & q_mask)
            marginals[stream, 0, i_label] = _either(marginals[stream, 0, i_label], total, exact)
            marginals[stream, 1, q_label] = _either(marginals[stream, 1, q_label], total, exact)


@simd.inlined
def _point(levels: Floats, label: int, q_bits: int) -> simd.Vector:
    imag = levels[np.uint64(label & (1 << q_bits) - 1)] if q_bits else np.float32(0)
    return simd.complex_of(simd.filled(levels[np.uint64(label >> q_bits)]), simd.filled(imag))


@simd.inlined
def _axis_terms(
    scores: simd.Vectors,
    stream: int,
    axis: int,
    count: int,
    levels: Floats,
    leak: simd.Vector,
    exact: bool,
    terms: simd.Vectors,
) -> simd.Vector:
    """Score each level of one axis under the other streams' leak, and return the sum."""
    total = terms[axis, 0] = scores[np.uint64(stream), axis, 0] - leak * levels[0]
    for label in range(1, count):
        term = terms[axis, label] = scores[np.uint64(stream), axis, label] - leak * levels[label]
        total = _either(total, term, exact)
    return total


@simd.inlined
def _accumulate(
    marginals: simd.Vectors,
    stream: int,
    axis: int,
    count: int,
    terms: simd.Vectors,
    rest: simd.Vector,
    exact: bool,
) -> None:
    for label in range(count):
        place = (np.uint64(stream), axis, label)
        marginals[place] = _either(marginals[place], rest + terms[axis, label], exact)


@simd.inlined
def _marginalise_one_of_two(
    gram: simd.Vectors, scores: simd.Vectors, levels: Floats, own: int, exact: bool, marginals: simd.Vectors
) -> None:
    """Set marginals[own]. A point p goes together with j p, -p and -j p, whose leaks are turned alike."""
    count, other = len(levels), 1 - own
    sign = count // 2  # The bit of a label that makes its level positive.
    coupling, scored, summed = gram[other, own] * 2, scores[own], marginals[own]
    for label in range(count):
        summed[0, label] = summed[1, label] = simd.filled(NEVER)
    for minus_i in range(sign):
        for minus_q in range(sign):
            i, q = minus_i + sign, minus_q + sign
            leak = coupling * simd.complex_of(
                simd.filled(levels[np.uint64(i)]), simd.filled(levels[np.uint64(q)])
            )
            in_phase = _axis_sums(scores[other, 0], levels, leak.real, -leak.imag, exact)
            quadrature = _axis_sums(scores[other, 1], levels, leak.imag, leak.real, exact)
            _add_point(scored, i, q, in_phase[0] + quadrature[0], exact, summed)
            _add_point(scored, minus_q, i, in_phase[1] + quadrature[1], exact, summed)
            _add_point(scored, minus_i, minus_q, in_phase[2] + quadrature[2], exact, summed)
            _add_point(scored, q, minus_i, in_phase[3] + quadrature[3], exact, summed)


@simd.inlined
def _axis_sums(
    scores: simd.Vectors, levels: Floats, x: simd.Vector, y: simd.Vector, exact: bool
) -> tuple[simd.Vector, simd.Vector, simd.Vector, simd.Vector]:
    """The sum over one axis's levels under each of the leaks x, y, -x and -y."""
    score, level = scores[0], levels[0]
    a, b, c, d = score - x * level, score - y * level, score + x * level, score + y * level
    for label in range(1, len(levels)):
        score, level = scores[label], levels[label]
        a, b = _either(a, score - x * level, exact), _either(b, score - y * level, exact)
        c, d = _either(c, score + x * level, exact), _either(d, score + y * level, exact)
    return a, b, c, d


@simd.inlined
def _add_point(
    scores: simd.Vectors, i: int, q: int, rest: simd.Vector, exact: bool, marginals: simd.Vectors
) -> None:
    in_phase, quadrature = (0, np.uint64(i)), (1, np.uint64(q))
    total = rest + scores[in_phase] + scores[quadrature]
    marginals[in_phase] = _either(marginals[in_phase], total, exact)
    marginals[quadrature] = _either(marginals[quadrature], total, exact)


@simd.inlined
def extrinsic_llrs(
    marginals: simd.Vectors, prior: simd.Vectors, exact: bool, extrinsic: simd.Vectors
) -> None:
    streams, bits = prior.shape
    for stream in range(streams):
        for axis in range(2):
            first, count = _axis_bits(bits, axis)
            for bit in range(count):
                mask = 1 << count - 1 - bit
                one, zero = marginals[stream, axis, mask], marginals[stream, axis, 0]
                for label in range(1, 1 << count):
                    if not label & mask:
                        one = _either(one, marginals[stream, axis, label | mask], exact)
                        zero = _either(zero, marginals[stream, axis, label], exact)
                extrinsic[stream, first + bit] = saturated(one - zero - prior[stream, first + bit])


@simd.inlined
def _demap(
    received: Complexes,
    channel: Complexes,
    noise: Floats,
    prior: Floats,
    levels: Floats,
    streams: int,
    bits: int,
    exact: bool,
    extrinsic: Floats,
) -> None:
    cells = prior.shape[2]
    channel = simd.with_shape(channel, (len(channel), streams, cells))
    prior, levels = (
        simd.with_shape(prior, (streams, bits, cells)),
        simd.with_shape(levels, (1 << (bits + 1) // 2,)),
    )
    matched, gram = _new_vector(), _new_matrix()
    scores = simd.scratch((streams, 2, len(levels)), np.float32)
    marginals = simd.scratch((streams, 2, len(levels)), np.float32) if streams > 1 else scores
    terms = simd.scratch((2, len(levels)), np.float32)
    for block in range(simd.block_count(cells)):
        start = simd.block_start(block, cells)
        matched_filter(
            simd.columns(received, start),
            simd.columns(channel, start),
            simd.columns(noise, start),
            matched,
            gram,
        )
        own_scores(matched, gram, simd.columns(prior, start), levels, scores)
        if streams == 2 and bits > 1:
            for own in range(2):
                _marginalise_one_of_two(gram, scores, levels, own, exact, marginals)
        elif streams > 1:
            _marginalise(gram, scores, levels, bits, exact, terms, marginals)
        extrinsic_llrs(marginals, simd.columns(prior, start), exact, simd.columns(extrinsic, start))
