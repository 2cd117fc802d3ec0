"""The words of an 802.11b frame, block by block, with its channel and its sender's clock followed.

The channel is first fitted to the preamble, and then to the receiver's own decisions. How much later each fit
lies than the one before steers a Kalman filter for the clock.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Doubles, Floats, Indices
from streamrx.stages.frontend.dsss import channel, sequence
from streamrx.stages.frontend.dsss.channel import AHEAD, CHIP, EARLY_TAPS, TAPS, Antennas, Estimate
from streamrx.stages.frontend.dsss.search import PREAMBLE
from streamrx.stages.frontend.dsss.sequence import ANGLE, LAST_HEARD, MOST_PRESENCE, PRESENCE, TURN
from streamrx.stages.phy.dsss import BARKER, MICROSECOND, QUARTER_TURNS

_WORD = len(BARKER)
_BLOCK = 88 * _WORD
"""Chips. In this time a clock that is 50 ppm off moves by a twentieth of one."""
_FITS_IN_A_ROW, _FIT_EVERY = 3, 4
"""Blocks. The preamble's count among the first."""
_LEAST_SHARE = 1 / 6
"""Of a new fit in the estimate."""
MOST_DRIFT = 150e-6
"""Of the clock, that is followed."""
_CLOCK_VARIANCE, _CLOCK_WANDER = 35e-6**2, 2e-9
"""Of its rate at first, and what the time gains in a chip, as echoes move."""
REACH = math.ceil(CHIP * (AHEAD - EARLY_TAPS)) + simd.WIDTH
"""Samples after a frame that are read."""
_STOPPED, _GONE = 4.0, 40.0
"""By how much the presence must have fallen, at the end and for decoding to end early."""

_TIME, _PACE, _CARRIER, _SPIN, _AGE, _TT, _TP, _PP, _FITS, _WORTH = range(10)
"""The state: the next block's first column, the samples a chip, the phase there and the radians a chip; the
chips since the last fit's middle; the clock's covariance, in chips; and the fits so far and their worth."""


@simd.kernel
def read_words(
    samples: simd.Complexes2,
    origin: int,
    stop: int,
    preambles: Annotated[NDArray[np.void], simd.reads(PREAMBLE, 1)],
    alphabet: simd.Complexes2,
    words: simd.OutBits1,
    detours: Annotated[Indices, simd.writes(np.int32, 2)],
) -> tuple[int, int, int, float, float, float, float]:
    """Fill `words` with numbers from the rate's `alphabet`, and `detours` as `list_detours` does.

    No sample from the position `stop` on is read.

    Returns how many words had a signal, and how many detours there are; where those words end; the mean SNR
    of the antennas; the preamble's power on all of them without the noise, and its mean with it; and the
    carrier offset in radians a sample.
    """
    preamble: Any = preambles[0]
    end, known, per_word = preamble.end - origin, preamble.known, alphabet.shape[1]
    phases, carrier, step = np.empty(known, np.complex128), 1 + 0j, simd.phasor(preamble.turn)
    for n in range(known):
        phases[n], carrier = QUARTER_TURNS[preamble.quarters[n]] * carrier, carrier * step
    antennas = channel.antennas_of(samples, end - known * MICROSECOND, phases, stop - origin)
    room = _BLOCK + 4 * _WORD + AHEAD + 2 * simd.WIDTH
    rows, chips = np.zeros((2 * len(samples), 2, room), np.float32), np.zeros((1, 2, room), np.float32)
    estimate, fitted, state = channel.new_estimate(len(rows)), channel.new_estimate(len(rows)), np.zeros(10)
    state[_TIME], state[_PACE] = end - known * MICROSECOND + (0.25 - EARLY_TAPS) * CHIP, CHIP
    state[_SPIN], state[_PP] = preamble.turn / _WORD, _CLOCK_VARIANCE

    parts = -(-known * _WORD // (_BLOCK + 4 * _WORD))
    for part in range(parts):
        first, stop = known * part // parts, known * (part + 1) // parts
        for n in range(first, stop):
            _lay(chips, (n - first) * _WORD, BARKER, QUARTER_TURNS[preamble.quarters[n]])
        _take(antennas, state, (stop - first) * _WORD, rows)
        _learn(rows, chips, (stop - first) * _WORD, estimate, fitted, state)
    snr, power, level = _levels(antennas, estimate)

    search, filters = sequence.new_search(alphabet, len(words)), channel.new_filters(len(rows))
    for age in range(TAPS):
        quarter = preamble.quarters[known - 1 - age // _WORD]
        channel.put(search.recent, 0, age, BARKER[_WORD - 1 - age % _WORD] * QUARTER_TURNS[quarter])
    whitened, track = np.zeros((2, 2, room), np.float32), search.track
    first = stop = block = 0
    is_stale, heard_end, turned = True, float(end), 0.0
    while stop < len(words) and track[MOST_PRESENCE] - track[PRESENCE] < _GONE:
        first, stop, block = stop, min(stop + _BLOCK // per_word, len(words)), block + 1
        if is_stale:
            channel.design(estimate, state[_WORTH], filters)
            sequence.expect(search, filters.response)
        count, time = (stop - first) * per_word, state[_TIME]
        _take(antennas, state, count, rows)
        channel.whiten(rows, filters, count, whitened)
        sequence.advance(search, whitened, first, stop)
        if track[LAST_HEARD] > first:
            heard_end = time + ((track[LAST_HEARD] - first) * per_word + EARLY_TAPS - 0.25) * CHIP
            turned += (stop - first) * (state[_SPIN] - preamble.turn / _WORD) + track[ANGLE] / per_word
        is_heard = track[MOST_PRESENCE] - track[PRESENCE] < _STOPPED  # Or it would learn the noise.
        is_stale = (
            is_heard and stop < len(words) and (state[_FITS] < _FITS_IN_A_ROW or block % _FIT_EVERY == 0)
        )
        if is_stale:
            sequence.trace(search, first, stop, words)
            for n in range(first, stop):
                _lay(chips, (n - first) * per_word, alphabet[words[n]], simd.phasor(search.angles[n]))
            _learn(rows, chips, count, estimate, fitted, state)
        # What the phase loop has found is taken out of the next samples.
        state[_CARRIER], state[_SPIN] = state[_CARRIER] + track[ANGLE], state[_SPIN] + track[TURN] / per_word
        track[ANGLE] = track[TURN] = 0
    sequence.trace(search, 0, stop, words)
    heard = int(track[LAST_HEARD]) if track[MOST_PRESENCE] - track[PRESENCE] > _STOPPED else len(words)
    if heard == len(words):
        heard_end = state[_TIME] + (EARLY_TAPS - 0.25) * CHIP
    # A short frame says less of its carrier than its preamble does.
    spin = preamble.turn / _WORD + turned / (heard + known)
    listed = sequence.list_detours(search, detours) if heard == len(words) else 0
    return heard, listed, origin + round(heard_end), snr, power, level, spin / CHIP


@simd.inlined
def _lay(chips: Floats, first: int, word: Any, factor: complex) -> None:
    for n in range(len(word)):
        channel.put(chips, 0, first + n, word[n] * factor)


@simd.inlined
def _take(antennas: Antennas, state: Doubles, count: int, rows: Floats) -> None:
    """The next block, and what its filters need beyond it."""
    channel.take_rows(
        antennas, state[_TIME], state[_PACE], state[_CARRIER], state[_SPIN], count + AHEAD, rows
    )
    state[_TIME] += count * state[_PACE]
    state[_CARRIER] += count * state[_SPIN]
    state[_AGE] += count


@simd.subroutine
def _learn(rows: Floats, chips: Floats, count: int, known: Estimate, new: Estimate, state: Doubles) -> None:
    """From the block just taken."""
    channel.fit(rows, chips, count, new)
    elapsed, state[_AGE] = state[_AGE] - count / 2, count / 2
    if state[_FITS]:
        late, precision = channel.lateness(known, new)
        state[_TT] += elapsed * (2 * state[_TP] + elapsed * state[_PP] + _CLOCK_WANDER)
        state[_TP] += elapsed * state[_PP]
        # The estimate has an error of its own.
        total = state[_TT] + (1 / count + 1 / state[_WORTH]) / (precision + 1e-9)
        for_time, for_pace = state[_TT] / total, state[_TP] / total
        state[_TIME] += (for_time + for_pace * count / 2) * late * CHIP
        pace = state[_PACE] / CHIP + for_pace * late
        state[_PACE] = min(max(pace, 1 - MOST_DRIFT), 1 + MOST_DRIFT) * CHIP
        state[_PP] -= for_pace * state[_TP]
        state[_TT], state[_TP] = (1 - for_time) * state[_TT], (1 - for_time) * state[_TP]
    state[_FITS] += 1
    share = channel.blend(known, new, count, max(1 / state[_FITS], _LEAST_SHARE))
    state[_WORTH] = 1 / (share**2 / count + (1 - share) ** 2 / max(state[_WORTH], 1.0))


@simd.inlined
def _levels(antennas: Antennas, estimate: Estimate) -> tuple[float, float, float]:
    """The mean SNR of the antennas that are not constant, the signal's power on all, and their mean power."""
    snr = power = total = live = 0.0
    for antenna in range(len(antennas.gain)):
        if antennas.gain[antenna]:
            noise = (estimate.noise[2 * antenna] + estimate.noise[2 * antenna + 1]) / (2 * channel.NOISE_GAIN)
            signal = max(1 - noise, 0.0)
            total += 1 / float(antennas.gain[antenna]) ** 2
            snr, power, live = (
                snr + signal / noise,
                power + signal / float(antennas.gain[antenna]) ** 2,
                live + 1,
            )
    return snr / max(live, 1.0), power, total / len(antennas.gain)
