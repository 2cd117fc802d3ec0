"""The points that a frame should have had: its PSDU encoded again, or else the nearest."""

from functools import lru_cache

import numpy as np

from streamrx.stages.analyser.subject import Subject
from streamrx.stages.arrays import Bits, Phasors
from streamrx.stages.codes.base import Code
from streamrx.stages.codes.bits import STATE_BITS
from streamrx.stages.constellation import axis_levels, modulate

_LEADING_BITS = 128
"""The data bits from which the scrambler's seed and SERVICE are told."""
_CHECK_PLACES = range(8, 16)
_GROSS_ERROR = 0.03
"""A symbol's mean square error that points to other bits, and not to a poor sender of dense points."""


def nearest(points: Phasors, bits_per_point: int) -> Phasors:
    levels = np.sort(axis_levels(bits_per_point))
    along: Phasors = levels[_ranks(points.real, bits_per_point)].astype(np.complex128)
    return along if bits_per_point == 1 else along + 1j * levels[_ranks(points.imag, bits_per_point)]


def reference_for(subject: Subject, points: Phasors) -> tuple[Phasors, bool]:
    """For equalised `points` (symbols, streams, tones); and whether they come from the PSDU.

    A sender may pad as it likes, so the symbols at the end are decided on if they do not fit.
    """
    format = subject.format
    decided = nearest(points, format.bits_per_point)
    if subject.psdu is None:
        return decided, False
    bits = format.code.coded_bits(subject.psdu, *_seed_and_service(subject, subject.psdu, points))
    encoded = modulate(bits.reshape(-1, format.streams, format.bits_per_point, format.tones))[: len(points)]
    if len(signs := format.code.signs):  # Some bits of every symbol may be anything.
        encoded = np.where((signs[: format.streams] == 0).any(axis=1), decided, encoded)
    # Weak tones would drown the others, so each counts by its own usual error.
    least = np.abs(points - decided) ** 2
    usual = least.mean(axis=0) + least.mean() + 1e-12
    own, least = ((each / usual).mean(axis=(1, 2)) for each in (np.abs(points - encoded) ** 2, least))
    if (points * encoded.conj()).real.sum() < 0.5 * (np.abs(encoded) ** 2).sum():
        return decided, False
    padded = format.symbol_count(subject.length) - (1 + format.code.look_ahead) * format.symbols_at_once
    excess, is_padded = own / (least + 1e-12), np.arange(len(points)) >= padded
    is_other = is_padded & (excess > 1.3 * (np.median(excess[:padded]) if padded > 0 else excess.min()))
    is_clear = least * usual.mean() < clear_error(format.bits_per_point)
    is_other &= is_clear | (own * usual.mean() > _GROSS_ERROR)
    is_other |= (excess > 10) & (least < 1.5 * np.median(least)) & is_clear
    return np.where(is_other[:, None, None], decided, encoded), True


def clear_error(bits_per_point: int) -> float:
    """The mean square error below which nearly all decisions are right: a third of what chance gives."""
    return float(np.abs(axis_levels(bits_per_point)).min() ** 2 * 2 / 9)


def _ranks(values: np.ndarray, bits_per_point: int) -> np.ndarray:
    levels = axis_levels(bits_per_point)
    step = 2 * np.abs(levels).min()
    return np.asarray(np.clip(np.floor(values / step + len(levels) / 2), 0, len(levels) - 1), np.intp)


def _hard_bits(points: Phasors, bits_per_point: int) -> Bits:
    """(symbols, streams, bits a point, tones)."""
    ranks = [_ranks(axis, bits_per_point) for axis in (points.real, points.imag)[: min(bits_per_point, 2)]]
    places = range(max(bits_per_point // 2, 1))[::-1]
    return np.stack([(rank ^ rank >> 1) >> n & 1 for rank in ranks for n in places], axis=2).astype(np.uint8)


def _seed_and_service(subject: Subject, psdu: bytes, points: Phasors) -> tuple[int, int]:
    """Decoding drops both. The code is linear, so each of their bits flips its own set of coded bits."""
    format, code = subject.format, subject.format.code
    symbols = min(-(-_LEADING_BITS // code.data_bits), len(points) // format.symbols_at_once)
    length = code.leading_length(len(psdu), symbols)
    heard = _hard_bits(points[: symbols * format.symbols_at_once], format.bits_per_point).ravel()
    flipped = heard ^ code.coded_bits(psdu[:length], 0)[:symbols].ravel()
    flips = _flips(code, length, symbols, subject.has_checked_service)
    seed, rest = _best_sum(flips[:STATE_BITS], flipped)
    return seed, _best_sum(flips[STATE_BITS:], rest)[0] << _CHECK_PLACES[0]


@lru_cache(maxsize=256)
def _flips(code: Code, length: int, symbols: int, has_checked_service: bool) -> Bits:
    """(bits of the seed and then of SERVICE's check, coded bits)."""
    choices = [(1 << n, 0) for n in range(STATE_BITS)]
    choices += [(0, 1 << n) for n in _CHECK_PLACES if has_checked_service]
    plain, *others = (code.coded_bits(bytes(length), *each)[:symbols].ravel() for each in [(0, 0), *choices])
    return np.asarray(others ^ plain)


def _best_sum(flips: Bits, flipped: Bits) -> tuple[int, Bits]:
    """Which of the `flips` together come nearest to `flipped`, as an integer's bits; and what they leave."""
    kinds = (1 << np.arange(len(flips))) @ flips
    votes = np.bincount(kinds, 1 - 2.0 * flipped, 1 << len(flips))
    best = int(np.argmax(_walsh(len(flips)) @ votes))
    return best, flipped ^ (_walsh(len(flips))[best, kinds] < 0)


@lru_cache
def _walsh(bits: int) -> np.ndarray:
    return np.kron([[1.0, 1], [1, -1]], _walsh(bits - 1)) if bits else np.ones((1, 1))
