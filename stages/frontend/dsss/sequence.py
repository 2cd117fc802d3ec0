"""The likeliest words behind a whitened matched filter, with the carrier's phase followed.

This is a Viterbi search whose state is the latest word. It keeps only the few paths that are near the best,
and each subtracts the echoes of its own earlier chips. On a clear signal there is one path.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Complexes, Doubles, Floats, Indices
from streamrx.stages.frontend.dsss.channel import LANES, TAPS, load, put, store, value_at

PATHS = 4
_BEAM = 9.0
"""Nats behind the best, from which a path is dropped."""
_FAR = 1e30
DETOURS, LONGEST_DETOUR = 8, 6
_HOPELESS = 5.0
"""Wrong words to expect, from which no detours are listed."""
_FAINT = 0.35
"""Of a word's due amplitude. With less for long, the signal has stopped."""

ANGLE, TURN, PRESENCE, MOST_PRESENCE, LAST_HEARD, LIVE = range(6)
"""`Search.track`: the carrier's phase, and its rate in radians a word; a running sum of the words' amplitudes
over `_FAINT`, its peak, and the words up to that; and how many paths there are."""


class Search(NamedTuple):
    backwards: Floats
    """The rate's words as planes, a row for each, with the last chip first."""
    sent: Floats
    """The same, with a row for each chip."""
    heard: Floats
    """Likewise, as far as they arrive within their own time."""
    energies: Floats
    echoes: Floats
    """Planes: row n is what the chip n + 1 before a word adds to it."""
    recent: Floats
    """Planes: each path's chips, the latest first, before an even word; and then the same for an odd one."""
    own: Floats
    """Planes: for each path, the chips at hand without the echoes of its earlier ones."""
    best: Floats
    """(4, words): each word's least cost and the path that gives it, and then the runner-up's."""
    costs: Floats
    chosen: Bits
    """(words sent, `PATHS`): each path's word. The best path is the first."""
    parents: Bits
    """Likewise, the path that it went on from."""
    rivals: Bits
    """Likewise, the next best to go on from."""
    leads: Floats
    """Likewise, by how many nats the parent beat the rival."""
    angles: Floats
    """The carrier's phase at each word."""
    track: Doubles


@simd.subroutine
def new_search(words: Complexes, count: int) -> Search:
    """For `count` of them."""
    width, chips = max(len(words), simd.WIDTH), words.shape[1]
    search = Search(
        np.zeros((len(words), 2, simd.WIDTH), np.float32),
        np.zeros((chips, 2, width), np.float32),
        np.empty((chips, 2, width), np.float32),
        np.empty(width, np.float32),
        np.zeros((TAPS, 2, simd.WIDTH), np.float32),
        np.zeros((2 * PATHS, 2, 2 * TAPS), np.float32),
        np.empty((PATHS, 2, simd.WIDTH), np.float32),
        np.empty((4, width), np.float32),
        np.zeros(PATHS, np.float32),
        np.zeros((count, PATHS), np.uint8),
        np.zeros((count, PATHS), np.uint8),
        np.zeros((count, PATHS), np.uint8),
        np.empty((count, PATHS), np.float32),
        np.empty(count, np.float32),
        np.zeros(LIVE + 1),
    )
    for word in range(len(words)):
        for chip in range(chips):
            put(search.sent, chip, word, words[word, chip])
            put(search.backwards, word, chips - 1 - chip, words[word, chip])
    search.track[LIVE] = 1
    return search


@simd.subroutine
def expect(search: Search, response: Complexes) -> None:
    """Work out how each word arrives."""
    for first in range(0, len(search.energies), simd.WIDTH):
        energy = simd.filled(0.0)
        for chip in range(len(search.sent)):
            total = simd.filled(0j)
            for lag in range(chip + 1):
                total += load(search.sent, chip - lag, first) * response[lag]
            store(search.heard, chip, first, total)
            energy += simd.power(total)
        is_word = simd.columns(LANES, 0)[()] < len(search.backwards) - first
        simd.columns(search.energies, first)[()] = simd.where(is_word, energy, _FAR)
    for age in range(1, TAPS):
        for chip in range(TAPS - age):
            put(search.echoes, age - 1, chip, response[age + chip])


@simd.uncounted
def advance(search: Search, whitened: Floats, first: int, stop: int) -> None:
    """Through the words from `first` to `stop`, whose chips begin the first row of these planes."""
    chips, track, recent, chosen, parents = (
        len(search.sent),
        search.track,
        search.recent,
        search.chosen,
        search.parents,
    )
    own, best = search.own, search.best
    is_own = simd.columns(LANES, 0)[()] < chips
    # A clearer signal allows a faster loop, which follows a noisier oscillator.
    gain = min(max(0.012 * math.sqrt(max(search.energies[0] - chips, 0.0)), 0.03), 0.25)
    live, undoing = int(track[LIVE]), simd.phasor(-track[ANGLE])
    for n in range(first, stop):
        received = load(whitened, 0, (n - first) * chips) * undoing
        now, later = (n & 1) * PATHS, (~n & 1) * PATHS
        for path in range(live):
            even = odd = simd.filled(0j)
            for age in range(0, TAPS, 2):
                even += load(search.echoes, age, 0) * value_at(recent, now + path, age)
                odd += load(search.echoes, age + 1, 0) * value_at(recent, now + path, age + 1)
            rest = received - (even + odd)
            store(own, path, 0, rest)
            _extend(
                search,
                own,
                path,
                search.costs[path] + simd.total(simd.where(is_own, simd.power(rest), 0.0)),
                best,
            )
        live = _select(search, best, n)
        for path in range(live):
            store(recent, later + path, 0, load(search.backwards, chosen[n, path], 0))
            store(recent, later + path, chips, load(recent, now + parents[n, path], 0))

        word, overlap = chosen[n, 0], complex(np.float32(0), np.float32(0))
        for chip in range(chips):
            overlap += value_at(own, parents[n, 0], chip) * value_at(search.heard, chip, word).conjugate()
        scale = 1 / max(search.energies[word] - chips, 0.5)  # The MMSE response counts the noise too.
        amplitude = overlap.real * scale
        error = min(max(overlap.imag * scale, -1.0), 1.0)
        search.angles[n] = track[ANGLE]
        track[TURN] += gain * gain / 6 * error
        step = min(max(gain * error + track[TURN], -0.5), 0.5)
        track[ANGLE] += step
        undoing *= complex(1 - step * step / 2 * (1 - step * step / 12), -step * (1 - step * step / 6))
        track[PRESENCE] += min(amplitude, 1.0) - _FAINT
        if track[PRESENCE] > track[MOST_PRESENCE]:
            track[MOST_PRESENCE], track[LAST_HEARD] = track[PRESENCE], n + 1
    track[LIVE] = live


@simd.inlined
def _extend(search: Search, own: Floats, path: int, cost: float, best: Floats) -> None:
    """By every word."""
    for first in range(0, len(search.energies), simd.WIDTH):
        real = imag = simd.filled(0.0)
        for chip in range(len(search.sent)):
            heard = load(search.heard, chip, first)
            real, imag = real + heard.real * own[path, 0, chip], imag + heard.imag * own[path, 1, chip]
        costs, kept = (
            simd.columns(search.energies, first)[()] - 2 * (real + imag) + cost,
            simd.columns(best, first),
        )
        if path:
            is_better = costs < kept[0]
            worse, its_path = max(costs, kept[0]), simd.where(is_better, kept[1], simd.filled(path))
            kept[1], kept[0] = simd.where(is_better, simd.filled(path), kept[1]), min(costs, kept[0])
            kept[3], kept[2] = simd.where(worse < kept[2], its_path, kept[3]), min(worse, kept[2])
        else:
            kept[0], kept[1], kept[2], kept[3] = costs, simd.filled(0.0), simd.filled(_FAR), simd.filled(0.0)


@simd.inlined
def _select(search: Search, best: Any, n: int) -> int:
    """Keep the cheapest words as the paths, in order. Returns how many."""
    costs, chosen, count, live = search.costs, search.chosen, len(search.backwards), 0
    lowest = simd.columns(best, 0)[0]
    for first in range(simd.WIDTH, count, simd.WIDTH):
        lowest = min(lowest, simd.columns(best, first)[0])
    least = simd.element(lowest, 0)
    for lane in range(1, min(simd.WIDTH, count)):
        least = min(least, simd.element(lowest, lane))
    for first in range(0, count, simd.WIDTH):
        near, word = np.int64(simd.packed(simd.columns(best, first)[0] <= least + _BEAM)), first
        while near:
            if near & 1:
                cost, place = best[0, word] - least, live
                while place and cost < costs[place - 1]:
                    if place < PATHS:
                        costs[place], chosen[n, place] = costs[place - 1], chosen[n, place - 1]
                    place -= 1
                if place < PATHS:
                    costs[place], chosen[n, place], live = cost, word, min(live + 1, PATHS)
            near, word = near >> 1, word + 1
    for path in range(live):
        word = chosen[n, path]
        search.parents[n, path], search.rivals[n, path] = int(best[1, word]), int(best[3, word])
        search.leads[n, path] = best[2, word] - best[0, word]
    return max(live, 1)


@simd.subroutine
def trace(search: Search, first: int, stop: int, words: Bits) -> None:
    """Fill in those of the best path that has come to `stop`."""
    path = 0
    for n in range(stop - 1, first - 1, -1):
        words[n], path = search.chosen[n, path], search.parents[n, path]


@simd.subroutine
def list_detours(search: Search, detours: Indices) -> int:
    """The rivals that came closest to the best path, in order. Returns how many.

    A row has where one ends, its number of words, and those words from the last back.
    """
    count = len(search.chosen)
    leads, rivals = np.full(count + 1, _FAR, np.float32), np.ones(count + 1, np.uint8)
    if search.track[LIVE] > 1:
        leads[count] = search.costs[1]
    paths, wrong = np.zeros(count, np.uint8), 0.0
    for n in range(count - 1, 0, -1):
        path = paths[n]
        paths[n - 1], rivals[n], leads[n] = (
            search.parents[n, path],
            search.rivals[n, path],
            search.leads[n, path],
        )
        if leads[n] < _BEAM:
            wrong += 1 / (1 + math.exp(leads[n]))
    for row in range(DETOURS):
        stop = int(leads.argmin())
        if leads[stop] >= _FAR / 2 or wrong > _HOPELESS:
            return row
        path, length, leads[stop] = rivals[stop], 0, _FAR
        while length < min(stop, LONGEST_DETOUR) and path != paths[stop - 1 - length]:
            detours[row, 2 + length] = search.chosen[stop - 1 - length, path]
            path, length = search.parents[stop - 1 - length, path], length + 1
        detours[row, 0], detours[row, 1] = stop, length
    return DETOURS
