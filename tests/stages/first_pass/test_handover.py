"""What the block pass hands over gives the same frames whenever, and in whatever order, it is looked at."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.stages.first_pass.acquisition import BlockAcquisition
from streamrx.stages.first_pass.found import Rows
from tests import busy_air
from tests.air import acquire

SECONDS = 0.015
SAMPLES = round(20e6 * SECONDS)


@cache
def air(antennas):
    """A third of the exchanges are too weak. The second antenna hears the same, with noise of its own."""
    samples = busy_air.busy(SECONDS, far_share=0.35).samples
    noise = np.random.default_rng(0).normal(0, busy_air.NOISE_RMS, (1, 2 * SAMPLES)).view(complex)
    return np.vstack([samples, 0.8j * samples + noise][:antennas]).astype(np.complex64)


def described(found):
    for each in found:
        if isinstance(each, Rows):
            yield from ((int(row["start"]), int(row["end"]), int(row["length"]), "row") for row in each.table)
        else:
            tones = b"".join(seen.received.tobytes() for seen in each.burst.observations)
            yield each.burst.start, each.burst.end, each.burst.ppdu.users[0].length, hash(tones)


def outcome(antennas, cuts=(), gaps=(), is_put_off=False):
    acquisition, found = BlockAcquisition(antennas, 20e6), []
    for first, stop in pairwise(sorted({0, *cuts, *gaps, SAMPLES})):
        found += acquisition.skip(1000 * (first in gaps)) + acquisition.push(air(antennas)[:, first:stop])
        while acquisition.has_work and not is_put_off:
            found += acquisition.work(is_likeliest_first=False)
    found += acquisition.finish()
    while acquisition.has_work:
        found += acquisition.work(is_likeliest_first=is_put_off)
    return list(described(found)), acquisition.statistics.headers


positions = st.sets(st.integers(1, SAMPLES - 1), max_size=40)


@settings(max_examples=12)
@given(st.integers(1, 2), positions, st.sets(st.integers(1, SAMPLES - 1), max_size=3), st.booleans())
def test_neither_chunks_nor_the_time_of_a_look_change_a_frame(antennas, cuts, gaps, is_put_off):
    assert outcome(antennas, cuts, gaps, is_put_off) == outcome(antennas, gaps=gaps)


def test_it_finds_the_frames_that_the_full_front_end_does():
    bursts, statistics = acquire(air(1))
    frames, headers = outcome(1)
    assert sum(kind != "row" for *_, kind in frames) >= 3
    assert headers == statistics.headers == len(frames)
    np.testing.assert_allclose([frame[:2] for frame in frames], [(b.start, b.end) for b in bursts], atol=2)


def test_a_look_that_is_given_up_leaves_the_block_passes_frame():
    acquisition = BlockAcquisition(1, 20e6)
    early = acquisition.push(air(1)) + acquisition.finish()
    assert acquisition.give_up(-1, spares_doubts=False) == []
    late = acquisition.give_up(SAMPLES, spares_doubts=False)
    frames = list(described(early + late + acquisition.abandon()))
    assert {kind for *_, kind in frames} == {"row"}
    assert acquisition.shed.retries >= 3
    assert len(outcome(1)[0]) - acquisition.shed.bursts <= len(frames) == acquisition.statistics.headers
    assert not acquisition.has_work


@pytest.mark.parametrize("lag", range(100_000, 100_016, 5))
def test_two_networks_that_collide_give_each_frame_once_and_in_order(lag):
    """Each antenna hears both, so frames begin under one another, at any offset from the search's grid."""
    ours, theirs = air(2), np.roll(air(2), lag, axis=1) * np.complex64([[0.7], [-0.7]])
    acquisition = BlockAcquisition(2, 20e6)
    found = acquisition.push(ours + theirs) + acquisition.finish()
    while acquisition.has_work:
        found += acquisition.work(is_likeliest_first=False)
    starts = [start for start, *_ in described(found)]
    assert starts == sorted(set(starts))
    assert len(starts) >= 0.9 * len(acquire(ours + theirs)[0])


def test_the_second_training_of_a_failed_frame_is_not_taken_for_another_frame():
    samples = streamrx.generate(mcs=11, snr=14, packets=150, bytes=200, cfo=40e3).samples
    acquisition = BlockAcquisition(2, 20e6)
    found = acquisition.push(samples) + acquisition.finish()
    while acquisition.has_work:
        found += acquisition.work(is_likeliest_first=False)
    seen = acquisition.statistics
    assert len(list(described(found))) == seen.bursts == seen.preambles == 150
