"""The front end as a stream: chunks, promptness, memory."""

import gc
import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import with_carrier_offset, with_clock_offset
from streamrx.stages.frontend.front_end import FrontEnd
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.air import dsss_burst, faded, fault_of, fingerprint, front_end_run, good_frames, made, noisy, scene


def busy_air():
    """Whole, cut, overlapping and foreign bursts on two antennas."""
    short, long = made(legacy_format(54), 14)[0], made(ht_format(1), 2000, short_gi=True)[0]
    single = scene(
        short,
        12,
        long,
        300,
        long[:, :1500],
        900,
        short,
        50,
        dsss_burst(60),
        200,
        long[:, :700],
        9 * short,
        99,
    )
    samples = scene(faded(single, 2), faded(made(ht_format(12), 300)[0], 2), faded(long[:, :3000], 2))
    samples = noisy(with_carrier_offset(with_clock_offset(samples, 45), 2e5), 25) + 2
    samples[1, 5000] = np.nan
    return samples


@pytest.fixture(scope="module")
def air():
    samples = busy_air()
    return samples, *front_end_run(samples)


def test_bursts_come_in_order_with_their_faults(air):
    _, bursts, _ = air
    assert [fault_of(burst) for burst in bursts] == [
        None,
        None,
        "truncated",
        None,
        "truncated",
        None,
        None,
        "truncated",
    ]
    assert all(earlier.start < earlier.end <= later.start + 4 for earlier, later in pairwise(bursts))


@given(st.lists(st.integers(0, 25_000), max_size=40))
def test_chunk_ends_change_no_bit(air, cuts):
    samples, bursts, statistics = air
    chunked, chunked_statistics = front_end_run(samples, cuts)
    assert fingerprint(chunked) == fingerprint(bursts)
    assert chunked_statistics == statistics


def test_one_sample_at_a_time(air):
    samples, bursts, _ = air
    assert fingerprint(front_end_run(samples, range(samples.shape[1]))[0]) == fingerprint(bursts)


@pytest.mark.parametrize("chunk", [1000, 32_768, 77_777])
def test_chunk_ends_change_no_bit_as_the_buffer_turns_over(air, chunk):
    longest = faded(made(legacy_format(6), 4095)[0], 2)
    samples = noisy(scene(air[0], longest, 40_000, air[0], longest, longest), 25)
    whole, _ = front_end_run(samples)
    assert sum(burst.ppdu.facts()["length"] == 4095 and not fault_of(burst) for burst in whole) == 3
    assert fingerprint(front_end_run(samples, range(0, samples.shape[1], chunk))[0]) == fingerprint(whole)


@settings(max_examples=20)
@given(st.integers(-80, 80))
def test_a_power_of_two_in_scale_changes_nothing_but_the_levels(air, exponent):
    samples, bursts, _ = air
    scaled = front_end_run(samples * np.float32(2.0**exponent))[0]
    for n, (burst, plain) in enumerate(zip(scaled, bursts, strict=True)):
        power = plain.measured.power_dbfs
        assert burst.measured.power_dbfs == pytest.approx(power + 20 * np.log10(2) * exponent, abs=1e-9)
        seen = (
            replace(each, gain=None if each.gain is None else each.gain / 2.0**exponent)
            for each in burst.observations
        )
        scaled[n] = replace(
            burst, measured=burst.measured._replace(power_dbfs=power), observations=tuple(seen)
        )
    assert fingerprint(scaled) == fingerprint(bursts)


@given(st.integers(0, 2200))
def test_a_stream_may_end_anywhere(count):
    samples, psdu = made(ht_format(9), 200)
    samples = noisy(samples, 30)
    bursts, _ = front_end_run(samples[:, :count])
    if count >= samples.shape[1]:
        assert good_frames(bursts) == [(0, psdu)]
    elif 400 <= count < samples.shape[1] - 16:
        assert all(fault_of(burst) == "truncated" and burst.end <= count for burst in bursts)
        assert len(bursts) == 1 or count < 560


@given(
    st.lists(st.tuples(st.integers(0, 2000), st.integers(1, 300), st.complex_numbers(width=64)), max_size=4)
)
def test_any_damage_leaves_a_finite_observation(patches):
    samples = noisy(scene(100, made(ht_format(9), 200)[0], 100), 20)
    for at, count, value in patches:
        samples[at % 2, at : at + count] = value
    bursts, _ = front_end_run(samples)
    assert len(bursts) <= 1
    for burst in bursts:
        assert np.isfinite([burst.measured.snr_db, burst.measured.cfo_hz]).all()
        for seen in burst.observations:
            assert all(np.isfinite(array).all() for array in vars(seen).values() if array is not None)
            assert seen.noise.min() > 0


@pytest.mark.parametrize(
    ("mode", "length", "ppm"),
    [
        (legacy_format(54), 14, 0),
        (legacy_format(6), 1, 0),
        (ht_format(31), 14, 0),
        (ht_format(0), 4000, 50),
        (ht_format(0), 4000, -50),
    ],
)
def test_a_burst_comes_with_its_last_sample(mode, length, ppm):
    frame = transmit(bytes(length), ppdu_of(mode, length))
    for lead in range(100, 116, 3):
        (burst,) = FrontEnd(len(frame)).push(noisy(with_clock_offset(scene(lead, frame), ppm), 30))
        assert (burst.start, fault_of(burst)) == (lead, None)


def test_memory_does_not_grow(air):
    front_end = FrontEnd(2)

    def held_after(repeats):
        for _ in range(repeats):
            front_end.push(air[0])
        gc.collect()  # It empties Python's lists of free objects, which are not ours.
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        settled = held_after(5)
        assert held_after(20) - settled < 20_000
    finally:
        tracemalloc.stop()


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        FrontEnd(2).push(np.zeros((3, 100), np.complex64))
