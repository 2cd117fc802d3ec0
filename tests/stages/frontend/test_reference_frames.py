"""Real recordings, and another project's waveforms."""

import zlib

import pytest

from streamrx.stages.channel.impairments import with_carrier_offset
from tests.air import acquire, faded, good_frames, missed_frames, noisy, plain_decode, reference, scene
from tests.shared_data import capture_samples, each_capture, each_waveform, waveform_header


@each_capture
def test_every_known_frame_of_a_capture(capture):
    bursts, statistics = acquire(capture_samples(capture["file"]))
    assert missed_frames(bursts, capture["file"]) == []
    assert statistics.bursts == statistics.headers == len(bursts) == len(capture["frames"])


@each_waveform
def test_a_waveform_as_it_is(waveform):
    samples, psdu = reference(waveform["file"].removesuffix(".npy"))
    length = samples.shape[1]
    bursts, _ = acquire(scene(samples, 777, samples))
    assert good_frames(bursts) == [(0, psdu), (length + 777, psdu)]
    assert [burst.end for burst in bursts] == [length, 2 * length + 777]
    assert all(burst.header == waveform_header(waveform) and 55 < burst.snr_db < 70 for burst in bursts)


@each_waveform
def test_a_waveform_through_multipath_with_carrier_offset(waveform):
    samples, psdu = reference(waveform["file"].removesuffix(".npy"))
    seed = zlib.crc32(psdu)
    offset = seed % 1_000_000 - 500e3
    received = with_carrier_offset(faded(scene(200, samples, 50), len(samples) + 1, seed), offset)
    (burst,), _ = acquire(noisy(received, 35))
    assert plain_decode(burst) == psdu
    assert burst.start == pytest.approx(200, abs=3)
    assert burst.cfo_hz == pytest.approx(offset, abs=500)
