"""Losses that no timestamp shows, on a made-up clock: a ring, a crystal that is off, and a busy host."""

from collections import deque

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.sources.live.radio_losses import LossCounter
from streamrx.sources.live.radio_reading import Run

RATE, BUFFER, RING = 20e6, 65536, 64
RING_SECONDS = RING * BUFFER / RATE


def read_runs(seconds, ppm, stalls, drops_oldest, seed):
    """Each buffer that a reader gets, and its true position. `stalls` are seconds, by the read's number."""
    generator, period = np.random.default_rng(seed), BUFFER / RATE / (1 + ppm * 1e-6)
    reading_seconds = period * seed / 200
    now, filled, ring, expected = 0.0, 0, deque(), 0
    for read in range(round(seconds / period)):
        now = (
            max(now, 0 if ring else (filled + 1) * period) + generator.exponential(2e-4) + stalls.get(read, 0)
        )
        while (filled + 1) * period <= now:
            if len(ring) == RING and drops_oldest:
                ring.popleft()
            if len(ring) < RING:
                ring.append(filled)
            filled += 1
        index = ring.popleft()
        now += reading_seconds
        samples = np.broadcast_to(np.complex64(0), (1, BUFFER))
        yield Run(samples, None, round(now * 1e9), drops_oldest and index != expected), index * BUFFER
        expected = index + 1


def errors_of(runs):
    """How many samples too late each run is placed."""
    runs, true = zip(*runs, strict=True)
    counter = LossCounter(RATE, BUFFER, lambda is_reported: None)
    lost = [lost for run in runs for _, lost in counter.add([run])] + [lost for _, lost in counter.flush()]
    return np.cumsum(lost) + BUFFER * np.arange(len(true)) - true


@pytest.mark.parametrize("ppm", [-100, 100])
def test_a_crystal_that_is_off_for_minutes_loses_nothing(ppm):
    assert not errors_of(read_runs(120, ppm, {}, False, 0)).any()


@settings(max_examples=25, deadline=None)
@given(st.dictionaries(st.integers(20, 500), st.floats(0, RING_SECONDS / 5), max_size=4), st.integers(0, 99))
def test_stalls_that_the_ring_outlasts_lose_nothing(stalls, seed):
    assert not errors_of(read_runs(2, -50, stalls, False, seed)).any()


@settings(max_examples=25, deadline=None)
@given(st.lists(st.floats(1.1 * RING_SECONDS, 5), min_size=3, max_size=3), st.booleans(), st.integers(0, 99))
def test_stalls_that_overflow_the_ring_are_counted_to_the_sample(lengths, drops_oldest, seed):
    stalls = dict(zip((100, 400, 700), lengths, strict=True))
    errors = errors_of(read_runs(3.3, 50, stalls, drops_oldest, seed))
    assert errors[-1] == 0
    # Where the driver does not report it, a gap may be placed one buffer off.
    assert np.count_nonzero(errors) <= (0 if drops_oldest else len(stalls))


@pytest.mark.parametrize("late_ms", [2, 6, 9])
def test_lateness_that_was_rounded_off_an_overflow_is_not_counted_as_a_second_loss(late_ms):
    rate, period_ns = 2e6, BUFFER * 500
    counter, samples = (
        LossCounter(rate, BUFFER, lambda is_reported: None),
        np.zeros((1, BUFFER), np.complex64),
    )
    runs = [
        Run(samples, None, n * period_ns + late_ms * 10**6 * (n >= 22), n == 22)
        for n in (*range(20), *range(22, 60))
    ]
    assert [lost for _, lost in counter.add(runs) + counter.flush() if lost] == [2 * BUFFER]


@pytest.mark.parametrize("slow_reads", [10, 40])
def test_a_host_that_stays_slow_after_an_overflow_does_not_have_its_ring_counted_as_lost(slow_reads):
    period = BUFFER / RATE
    stalls = {100: 1.5 * RING_SECONDS} | dict.fromkeys(range(140, 140 + slow_reads), 1.7 * period)
    assert not errors_of(read_runs(2, 0, stalls, True, 0)).any()
