"""Our own captures and waveforms, then real recordings and another project's waveforms."""

import zlib

import pytest

from streamrx.stages.channel.impairments import with_carrier_offset
from tests.air import acquire, each_capture, each_waveform, faded, good_frames, noisy, plain_decode, scene


@each_capture
def test_every_known_frame_of_a_capture(load):
    capture = load()
    bursts, statistics = acquire(capture.samples)
    assert capture.missed(bursts) == []
    assert statistics.bursts == statistics.headers == len(bursts) == len(capture.frames)


@each_waveform
def test_a_waveform_as_it_is(load):
    samples, psdu, _, ppdu, _ = load()
    length = samples.shape[1]
    bursts, _ = acquire(scene(samples, 777, samples))
    assert good_frames(bursts) == [(0, psdu), (length + 777, psdu)]
    assert [burst.end for burst in bursts] == [length, 2 * length + 777]
    assert all(burst.ppdu == ppdu and 55 < burst.measured.snr_db < 70 for burst in bursts)


@each_waveform
def test_a_waveform_through_multipath_with_carrier_offset(load):
    samples, psdu, *_ = load()
    seed = zlib.crc32(psdu)
    offset = seed % 1_000_000 - 500e3
    received = with_carrier_offset(faded(scene(200, samples, 50), len(samples) + 1, seed), offset)
    (burst,), _ = acquire(noisy(received, 35))
    assert plain_decode(burst) == psdu
    assert burst.start == pytest.approx(200, abs=3)
    assert burst.measured.cfo_hz == pytest.approx(offset, abs=500)
