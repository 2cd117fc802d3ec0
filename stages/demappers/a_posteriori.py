"""The MAP demapper (`eq:MAPdet`), exact and max-log.

Each stream has an I axis and a Q axis. Once the points of all other streams are fixed, the last
stream's two axes are independent, priors included: M^(Nt - 1) hypotheses of 2 sqrt(M) terms each.
"""

import numpy as np

from streamrx.stages.demappers.base import Demapper
from streamrx.stages.demappers.matched_filter import matched_filter
from streamrx.stages.dot11.constellation import axis_levels
from streamrx.stages.llr import saturated
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes2,
    Complexes3,
    Floats,
    Floats1,
    Floats2,
    Floats3,
    OutFloats3,
    inlined,
    kernel,
)
from streamrx.stages.simd.vectors import (
    Vector,
    Vectors,
    block_count,
    block_start,
    columns,
    complex_of,
    filled,
    inner,
    log_sum,
    scratch,
)

_NEVER = -1e30


class MaxLogDemapper(Demapper):
    """Each sum over hypotheses is taken as its largest term."""

    exact = False

    def demap(self, received: Complexes, channel: Complexes, noise: Floats, prior: Floats) -> Floats:
        extrinsic = np.empty_like(prior)
        _demap(received, channel, noise, prior, axis_levels(prior.shape[1]), self.exact, extrinsic)
        return extrinsic


class MapDemapper(MaxLogDemapper):
    """The exact sums."""

    exact = True


@inlined
def _either(a: Vector, b: Vector, exact: bool) -> Vector:
    return log_sum(a, b) if exact else max(a, b)


@inlined
def _axis_bits(bits: int, axis: int) -> tuple[int, int]:
    """The first bit of a point that an axis carries, and how many; BPSK's Q axis has none."""
    return axis * ((bits + 1) // 2), (bits + 1 - axis) // 2


@inlined
def _own_scores(matched: Vectors, gram: Vectors, prior: Vectors, levels: Floats, scores: Vectors) -> None:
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


@inlined
def _marginalise(
    gram: Vectors, scores: Vectors, levels: Floats, bits: int, exact: bool, terms: Vectors, marginals: Vectors
) -> None:
    """Sum over every other axis: marginals[stream, axis, label]."""
    last = len(gram) - 1
    q_bits = bits // 2
    i_count, q_count = len(levels), 1 << q_bits
    q_mask, point_mask = q_count - 1, (1 << bits) - 1
    for stream in range(last + 1):
        for label in range(i_count):
            marginals[stream, 0, label] = marginals[stream, 1, label] = filled(_NEVER)
    for hypothesis in range(1 << bits * last):
        fixed, leak = filled(0.0), filled(0j)
        for stream in range(last):
            label = hypothesis >> bits * stream & point_mask
            point = _point(levels, label, q_bits)
            fixed += (
                scores[stream, 0, np.uint64(label >> q_bits)] + scores[stream, 1, np.uint64(label & q_mask)]
            )
            leak += gram[np.uint64(last), stream] * (2 * point)
            for other in range(stream):
                other_point = _point(levels, hypothesis >> bits * other & point_mask, q_bits)
                fixed -= inner(gram[stream, other] * other_point, 2 * point)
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


@inlined
def _point(levels: Floats, label: int, q_bits: int) -> Vector:
    imag = levels[np.uint64(label & (1 << q_bits) - 1)] if q_bits else np.float32(0)
    return complex_of(filled(levels[np.uint64(label >> q_bits)]), filled(imag))


@inlined
def _axis_terms(
    scores: Vectors,
    stream: int,
    axis: int,
    count: int,
    levels: Floats,
    leak: Vector,
    exact: bool,
    terms: Vectors,
) -> Vector:
    """Score each level of one axis under the other streams' leak, and return the sum."""
    total = terms[axis, 0] = scores[np.uint64(stream), axis, 0] - leak * levels[0]
    for label in range(1, count):
        term = terms[axis, label] = scores[np.uint64(stream), axis, label] - leak * levels[label]
        total = _either(total, term, exact)
    return total


@inlined
def _accumulate(
    marginals: Vectors, stream: int, axis: int, count: int, terms: Vectors, rest: Vector, exact: bool
) -> None:
    for label in range(count):
        place = (np.uint64(stream), axis, label)
        marginals[place] = _either(marginals[place], rest + terms[axis, label], exact)


@inlined
def _extrinsic_llrs(marginals: Vectors, prior: Vectors, exact: bool, extrinsic: Vectors) -> None:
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


@kernel
def _demap(
    received: Complexes2,
    channel: Complexes3,
    noise: Floats2,
    prior: Floats3,
    levels: Floats1,
    exact: bool,
    extrinsic: OutFloats3,
) -> None:
    streams, bits, cells = prior.shape
    matched, gram = scratch((streams,), np.complex64), scratch((streams, streams), np.complex64)
    scores = scratch((streams, 2, len(levels)), np.float32)
    marginals = scratch((streams, 2, len(levels)), np.float32)
    terms = scratch((2, len(levels)), np.float32)
    for block in range(block_count(cells)):
        start = block_start(block, cells)
        matched_filter(
            columns(received, start), columns(channel, start), columns(noise, start), matched, gram
        )
        _own_scores(matched, gram, columns(prior, start), levels, scores)
        if exact:
            _marginalise(gram, scores, levels, bits, True, terms, marginals)
        else:
            _marginalise(gram, scores, levels, bits, False, terms, marginals)
        _extrinsic_llrs(marginals, columns(prior, start), exact, columns(extrinsic, start))
