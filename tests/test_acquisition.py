import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.config.input import checked_bandwidth
from streamrx.errors import InputError
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.phy.ht import ht_format
from tests.air import (
    acquire,
    fault_of,
    fingerprint,
    good_frames,
    made,
    noisy,
    plain_decode,
    psdus,
    resampled,
    scene,
    tone,
)

FRAME, PSDU = made(ht_format(7), 300)
SPACING = FRAME.shape[1] + 300
TUNINGS = [(20e6, 0), (20e6, 5e5), (25e6, 0), (30.72e6, -4e6), (61.44e6, 15e6)]


def recording(rate, offset, frames=3):
    samples = resampled(noisy(scene(*[300, FRAME] * frames, 300), 35), rate)
    return (samples * tone(samples.shape[1], offset, rate=rate)).astype(np.complex64)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0,), "0 antennas"),
        ((9,), "9 antennas"),
        ((1, 10.5e6), "20 MS/s or more"),
        ((1, 10e6, 0, 20), "20 MS/s or more"),
        ((1, 20), "in Hz"),
        ((1, -20e6), "20 MS/s or more"),
        ((1, 1e12), "beyond the limit"),
        ((1, float("nan")), "beyond the limit"),
        ((1, 40e6, 12e6), "outside the recording"),
        ((1, 40e6, float("nan")), "outside the recording"),
    ],
)
def test_what_cannot_work_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        checked_bandwidth(*arguments, *(1, 20e6, 0.0, None)[len(arguments) :])


@pytest.mark.parametrize(("rate", "offset"), [*TUNINGS, (1e9, 4e8)])
def test_positions_count_the_input(rate, offset):
    samples = recording(rate, offset)
    bursts, statistics = acquire(samples, sample_rate=rate, offset=offset)
    expected = np.array([(300 + n * SPACING, (n + 1) * SPACING) for n in range(3)]) * rate / 20e6
    np.testing.assert_allclose([(burst.start, burst.end) for burst in bursts], expected, atol=1)
    assert statistics.samples == samples.shape[1]


@pytest.mark.parametrize(("rate", "offset"), TUNINGS)
@settings(max_examples=8)
@given(chunk=st.integers(30, 9000))
def test_chunks_do_not_matter(rate, offset, chunk):
    samples = recording(rate, offset)
    whole, statistics = acquire(samples, sample_rate=rate, offset=offset)
    chunked, chunked_statistics = acquire(samples, chunk, sample_rate=rate, offset=offset)
    assert fingerprint(chunked) == fingerprint(whole)
    assert chunked_statistics == statistics


@pytest.mark.parametrize(("rate", "offset"), [*TUNINGS, (33_333_331.0, 0)])
def test_a_pause_brings_out_the_frame_just_ended(rate, offset):
    samples = recording(rate, offset)
    acquisition = Acquisition(1, rate, offset)
    for n in range(3):
        first, last = (round(k * SPACING * rate / 20e6) for k in (n, n + 1))
        bursts = acquisition.push(samples[:, first:last]) + acquisition.pause() + acquisition.pause()
        assert [psdu for _, psdu in good_frames(bursts)] == [PSDU]
    assert acquisition.finish() == []


@pytest.mark.parametrize(("rate", "offset"), TUNINGS)
@settings(max_examples=8)
@given(chunk=st.integers(200, 3000))
def test_pauses_do_not_harm_a_frame_in_progress(rate, offset, chunk):
    samples = recording(rate, offset)
    acquisition, bursts = Acquisition(1, rate, offset), []
    for first in range(0, samples.shape[1], chunk):
        bursts += acquisition.pause() + acquisition.push(samples[:, first : first + chunk])
    bursts += acquisition.finish()
    unpaused, _ = acquire(samples, sample_rate=rate, offset=offset)
    assert good_frames(bursts) == good_frames(unpaused)
    assert [burst.measured.snr_db for burst in bursts] == pytest.approx(
        [burst.measured.snr_db for burst in unpaused], abs=1.5
    )


@pytest.mark.parametrize(("rate", "offset"), TUNINGS)
@pytest.mark.parametrize("lost", [1, 1001, 10**15])
def test_lost_samples_truncate_a_frame_and_count_towards_the_next(rate, offset, lost):
    samples, ratio = recording(rate, offset), rate / 20e6
    at = round((SPACING + 1300) * ratio)
    acquisition = Acquisition(1, rate, offset)
    bursts = acquisition.push(samples[:, :at]) + acquisition.pause() + acquisition.skip(lost)
    bursts += acquisition.push(samples[:, at:]) + acquisition.finish()
    assert [fault_of(burst) for burst in bursts] == [None, "truncated", None]
    assert "samples were lost" in bursts[1].reason.text
    assert abs(bursts[2].start - lost - round((300 + 2 * SPACING) * ratio)) <= 1.5 * ratio
    assert (plain_decode(bursts[2]), acquisition.statistics.lost) == (PSDU, lost)


@pytest.mark.parametrize(("rate", "offset"), TUNINGS)
@pytest.mark.parametrize("count", [0, 1, 5000])
@pytest.mark.parametrize("value", [0, np.nan])
def test_an_input_with_nothing_in_it(rate, offset, count, value):
    bursts, statistics = acquire(np.full((2, count), value), sample_rate=rate, offset=offset)
    assert (bursts, statistics.bursts, statistics.all_zero) == ([], 0, True)
    assert statistics.non_finite == (2 * count if value else 0)


def test_the_callers_samples_are_left_alone():
    samples = recording(40e6, 5e6)
    samples.flags.writeable = False
    assert psdus(samples, sample_rate=40e6, offset=5e6) == [PSDU] * 3
