"""The block pass's way from spectra to soft bits: a channel from the training, MMSE, and max-log LLRs."""

import math
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.first_pass.psdu import SOFT_LIMIT, SOFT_SCALE
from streamrx.stages.first_pass.reception import Stream
from streamrx.stages.first_pass.tables import MOST_BITS, MOST_STREAMS
from streamrx.stages.first_pass.tracking import set_turns, start_loops, take_spectra
from streamrx.stages.frontend.fourier import ROWS, eight_of, new_rows
from streamrx.stages.phy.ofdm import LEGACY_FFT

_SUREST = float(SOFT_LIMIT)
"""The most steps that a point's weakest bit gets on a tone of mean strength. Were all soft bits at their
limit, none would tell of distortion that the training has not shown."""
_ROUNDER = 1.5 * 2**23
"""Added to a float32, it leaves the nearest integer in the lowest bits."""
_MOST_SMOOTHING = 2 / 3
"""It makes the plain mean of three tones."""

DEPTH = 4
"""So many symbols' soft bits share a 32-bit word, a byte each, and go into code order together."""

_words, _octets = simd.viewer(DEPTH * ROWS, dtype=np.uint8), simd.viewer(ROWS, dtype=np.uint8)
# Each word drops its lowest byte, and takes the lowest of its match in the second vector as its highest.
_pushed = simd.shuffler(
    n + 1 if (n + 1) % DEPTH else DEPTH * (ROWS + n // DEPTH) for n in range(DEPTH * ROWS)
)
_by_symbol = simd.shuffler(DEPTH * word + byte for byte in range(DEPTH) for word in range(ROWS))
_oldest, _older, _old, _latest = (simd.shuffler(range(n, n + ROWS)) for n in range(0, DEPTH * ROWS, ROWS))
_from_below, _from_above = simd.shuffler(range(ROWS - 1, 2 * ROWS - 1)), simd.shuffler(range(1, ROWS + 1))


@simd.subroutine
def train(stream: Stream, frame: Any, mode: Any) -> None:
    """Estimate the channel from the mode's training, set the equaliser, and start the loops from there."""
    symbols, middle = mode.training_symbols, 0.0
    for symbol in range(symbols):
        middle += mode.training_ends[symbol] / symbols
    start_loops(frame, middle)
    sent = simd.in_place(mode.training)
    for symbol in range(symbols):
        end = mode.training_ends[symbol]
        take_spectra(stream, frame, end - frame.advance)
        set_turns(frame, end, frame.advance)
        for row in range(ROWS):
            turn = simd.in_place(frame.turns)[row] * (1 / symbols)
            for number in range(frame.antenna_count):
                antenna = frame.antennas[number]
                heard, trained = simd.in_place(antenna.spectrum)[row] * turn, simd.in_place(antenna.trained)
                for column in range(MOST_STREAMS):
                    so_far = trained[column, row] if symbol else eight_of(0j)
                    trained[column, row] = so_far + heard * sent[symbol, column, row]

    error, frame.snr, frame.least_snr = 0.0, 0.0, math.inf
    for number in range(frame.antenna_count):
        antenna, power = frame.antennas[number], eight_of(0.0)
        trained, smoothed = simd.in_place(antenna.trained), new_rows()
        for column in range(mode.streams):
            error += _smooth(antenna, mode, column, smoothed) / frame.antenna_count
            simd.in_place(antenna.pilot_channel)[column] = simd.picked(smoothed, mode.pilot_bins)
            for row in range(ROWS):
                simd.in_place(antenna.channel)[column, row] = smoothed[row]
                power += simd.power(trained[column, row]) * simd.in_place(mode.is_data)[row]
        if frame.gain[number]:
            snr = simd.total(power) / mode.tones - mode.streams / symbols
            frame.snr, frame.least_snr = frame.snr + snr / frame.live, min(frame.least_snr, snr)
    frame.precision = 1 / (1 + error)
    _set_weights(frame, mode, frame.precision)


@simd.inlined
def _smooth(antenna: Any, mode: Any, column: int, smoothed: simd.Vectors) -> float:
    """Draw each tone's estimate towards its neighbours', and return the variance of the error that is left.

    The step is the share of their disagreement that noise explains, which minimises the squared error
    whatever the channel. So one that is beamformed, or has long echoes, is left nearly as it is.
    """
    trained = simd.in_place(antenna.trained)
    usable, variance = simd.in_place(mode.has_neighbours), 1 / mode.training_symbols
    lagged, count = eight_of(0j), eight_of(0.0)
    for row in range(ROWS):
        here = trained[column, row]
        lagged += _from_above(here, trained[column, (row + 1) % ROWS]) * simd.conjugate(here) * usable[row]
        count += usable[row]
    # The channel's mean delay turns each tone from the one before.
    turn = np.complex128(simd.total(lagged))
    turn *= 0.5 / math.sqrt(simd.squared(turn) + 1e-30)
    steps, disagreement = new_rows(), eight_of(1e-9)
    for row in range(ROWS):
        here = trained[column, row]
        below = _from_below(trained[column, (row - 1) % ROWS], here)
        above = _from_above(here, trained[column, (row + 1) % ROWS])
        steps[row] = (below * turn + above * turn.conjugate() - here) * usable[row]
        disagreement += simd.power(steps[row])
    share = min(variance * simd.total(count) / simd.total(disagreement), _MOST_SMOOTHING)
    for row in range(ROWS):
        smoothed[row] = trained[column, row] + steps[row] * share
    return float(variance * (1 - share))


@simd.inlined
def _set_weights(frame: Any, mode: Any, precision: float) -> None:
    """MMSE weights w, scaled so that w y = snr s + n, where n has the variance snr too.

    `precision` is one over the noise, with the channel estimate's error added (the paper's eq. 27).
    """
    snrs, total = simd.in_place(frame.snrs), eight_of(1e-9)
    for row in range(ROWS):
        scale = simd.in_place(mode.is_data)[row] * precision
        first = second = eight_of(0.0)
        cross = eight_of(0j)
        for number in range(frame.antenna_count):
            a, b = _columns(frame.antennas[number], mode, row)
            first += simd.power(a) * scale
            second += simd.power(b) * scale
            cross += simd.conjugate(a) * b * scale
        of_first, of_second = 1 / (first + 1), 1 / (second + 1)
        for number in range(frame.antenna_count):
            a, b = _columns(frame.antennas[number], mode, row)
            weights = simd.in_place(frame.antennas[number].weights)
            weights[0, row] = simd.conjugate(a - b * simd.conjugate(cross * of_second)) * scale
            weights[1, row] = simd.conjugate(b - a * (cross * of_first)) * scale
        snrs[0, row] = max(first - simd.power(cross) * of_second, 0.0)
        snrs[1, row] = max(second - simd.power(cross) * of_first, 0.0)
        total += snrs[0, row] + snrs[1, row]
    weakest_llr = 4 * mode.half_spacing**2 * simd.total(total) / (mode.tones * mode.streams)
    frame.soft_scale = soft_scale_for(weakest_llr)


@simd.inlined
def soft_scale_for(weakest_llr: float) -> float:
    """From the usual LLR of a point's weakest bit."""
    return min(SOFT_SCALE, _SUREST / weakest_llr)


@simd.inlined
def _columns(antenna: Any, mode: Any, row: int) -> tuple[simd.Vector, simd.Vector]:
    channel = simd.in_place(antenna.channel)
    return channel[0, row], channel[1, row] if mode.streams > 1 else eight_of(0j)


@simd.subroutine
def equalise(frame: Any, streams: int, end: int, early: int) -> None:
    """Set the `points` from the spectra of a window that lies `early` before this `end`."""
    set_turns(frame, end, early)
    points = simd.in_place(frame.points)
    first, second = frame.antennas[0], frame.antennas[1]
    for row in range(ROWS):
        turn = simd.in_place(frame.turns)[row]
        for column in range(streams):
            z = simd.in_place(first.weights)[column, row] * simd.in_place(first.spectrum)[row]
            if frame.antenna_count > 1:
                z += simd.in_place(second.weights)[column, row] * simd.in_place(second.spectrum)[row]
            points[column, row] = z * turn


@simd.subroutine
def demap(frame: Any, mode: Any) -> None:
    """Add the `points`' soft bits to the `recent` ones.

    Each bit's LLR is taken to grow evenly with the distance from its nearest boundary.
    """
    points, snrs = simd.in_place(frame.points), simd.in_place(frame.snrs)
    axis_bits, scale = max(mode.bits // 2, 1), 4 * mode.half_spacing * frame.soft_scale
    outermost = scale * mode.half_spacing * (1 << axis_bits - 1)
    for column in range(mode.streams):
        for row in range(ROWS):
            z, boundary = points[column, row] * scale, snrs[column, row] * outermost
            i, q, place = z.real, z.imag, column * MOST_BITS * LEGACY_FFT + row * ROWS
            for bit in range(axis_bits):
                _push(frame, place + bit * LEGACY_FFT, i)
                _push(frame, place + (axis_bits + bit) * LEGACY_FFT, q)
                i, q, boundary = boundary - simd.magnitude(i), boundary - simd.magnitude(q), boundary * 0.5


@simd.inlined
def _push(frame: Any, place: int, llr: simd.Vector) -> None:
    words, rounded = _words(frame.recent, place), min(max(llr, -SOFT_LIMIT), SOFT_LIMIT) + _ROUNDER
    words[()] = _pushed(words[()], simd.as_bytes(rounded))


@simd.subroutine
def deliver(frame: Any, mode: Any, work: Any, symbol: int) -> None:
    """Put the `recent` soft bits in their places in `work.soft`. The latest are this symbol's."""
    width = mode.code.width
    for group in range(0, width, ROWS):
        for n in range(group, group + ROWS):
            frame.ordered[np.uint64(n)] = frame.recent[mode.order[np.uint64(n)]]
    # Backwards, since a last group that is not full runs over into the next symbol.
    for group in range((width - 1) // ROWS * ROWS, -1, -ROWS):
        words = _words(frame.ordered, group)[()]
        rows, place = simd.unmerged(_by_symbol(words, words)), symbol * width + group
        parts = _latest(rows, rows), _old(rows, rows), _older(rows, rows), _oldest(rows, rows)
        for age in range(DEPTH):
            if age <= symbol:
                _octets(work.soft, place - age * width)[()] = parts[age]
