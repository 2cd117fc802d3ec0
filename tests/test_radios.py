"""What radios do to a recording must not cost its frames."""

import numpy as np
import pytest

from streamrx.stages.channel.impairments import with_carrier_offset, with_clock_offset
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from tests.air import (
    CAPTURE_OFFSET_HZ,
    acquire,
    faded,
    good_frames,
    made,
    noisy,
    own_capture,
    plain_decode,
    psdus,
    real_capture,
    reference,
    resampled,
    scene,
    tone,
)

FASTEST = "dot11n_65mbps"
"""64-QAM at rate 5/6 forgives the least."""
DC = 10 ** (15 / 20) * np.exp(1j)


@pytest.fixture(params=[own_capture, real_capture], ids=["own", "real"])
def load(request):
    """Loads a capture by name: our transmitter's, and then a real radio's, with the faults of its own."""
    return request.param


@pytest.fixture
def capture(load):
    return load(FASTEST)


def assert_all_frames(capture, samples, **options):
    bursts, statistics = acquire(samples, **options)
    assert capture.missed(bursts, options.get("sample_rate", 20e6) / 20e6) == []
    assert len(bursts) == len(capture.frames)
    return bursts, statistics


@pytest.mark.parametrize("rate", [25e6, 30.72e6, 40e6, 61.44e6])
def test_any_rate(capture, rate):
    assert_all_frames(capture, resampled(capture.unit(), rate), sample_rate=rate)


@pytest.mark.parametrize(("rate", "offset"), [(20e6, 1e6), (25e6, -2e6), (40e6, 3e6), (61.44e6, 20e6)])
def test_a_channel_off_centre_with_dc_inside_it(capture, rate, offset):
    samples = resampled(capture.unit(), rate)
    assert_all_frames(
        capture, samples * tone(samples.shape[1], offset, rate=rate) + DC, sample_rate=rate, offset=offset
    )


@pytest.mark.parametrize("rate", [40e6, 61.44e6])
def test_each_of_two_neighbouring_channels(load, rate):
    names = {FASTEST: 10e6, "dot11a_36mbps": -10e6}
    channels = [resampled(load(name).unit(), rate) for name in names]
    both = np.zeros((1, max(channel.shape[1] for channel in channels)), complex)
    for channel, offset, gain in zip(channels, names.values(), (1, 10), strict=True):
        both[:, : channel.shape[1]] += gain * channel * tone(channel.shape[1], offset, rate=rate)
    for name, offset in names.items():
        assert_all_frames(load(name), both, sample_rate=rate, offset=offset)


@pytest.mark.parametrize("dc", [0, DC])
@pytest.mark.parametrize("offset", [-500e3, -312.5e3, 0, 40e3, 156.25e3, 500e3])
def test_carrier_offset_and_dc(capture, offset, dc):
    bursts, _ = assert_all_frames(
        capture, with_carrier_offset(capture.unit(), offset - CAPTURE_OFFSET_HZ) + dc
    )
    assert [burst.measured.cfo_hz for burst in bursts] == pytest.approx([offset] * len(bursts), abs=2e3)


@pytest.mark.parametrize("offset", [-500e3, 500e3])
def test_the_outermost_tones_survive_resampling(offset):
    samples, psdu = reference("ht_mcs07")
    samples = resampled(noisy(with_carrier_offset(scene(300, samples, 300), offset), 40), 40e6)
    (burst,), _ = acquire(samples, sample_rate=40e6)
    gains = np.abs(burst.observations[0].channel)
    assert plain_decode(burst) == psdu
    assert gains.min() > 0.85 * np.median(gains)


@pytest.mark.parametrize("ppm", [-50, 50])
@pytest.mark.parametrize(
    ("mode", "length", "flags", "snr_db"),
    [
        (legacy_format(6), 4095, {}, 7),
        (ht_format(7), 44_000, {}, 28),
        (ht_format(7), 49_000, {"short_gi": True}, 28),
    ],
)
def test_clock_error_over_the_longest_frames(mode, length, flags, snr_db, ppm):
    samples, psdu = made(mode, length, **flags)
    # The carrier's error has nothing to do with the clock's.
    samples = with_carrier_offset(with_clock_offset(scene(100, samples, 100), ppm), 123e3)
    assert psdus(noisy(samples, snr_db)) == [psdu]


@pytest.mark.parametrize("ppm", [-50, 50])
def test_clock_error_on_a_capture(capture, ppm):
    assert_all_frames(capture, with_clock_offset(capture.unit(), ppm))


@pytest.mark.parametrize("rate", [20e6, 40e6])
@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20, 1e30])
def test_any_scale(capture, scale, rate):
    assert_all_frames(capture, resampled(capture.unit(), rate) * scale, sample_rate=rate)


@pytest.mark.parametrize("rate", [20e6, 40e6])
def test_clipping_is_survived_and_measured(load, rate):
    capture = load("dot11n_13mbps")
    samples = resampled(capture.unit(), rate)
    clipped = samples.real.clip(-1.2, 1.2) + 1j * samples.imag.clip(-1.2, 1.2)
    _, statistics = assert_all_frames(capture, clipped, sample_rate=rate)
    assert statistics.clipped_fraction == pytest.approx(np.mean(clipped != samples), rel=0.4)
    assert acquire(samples, sample_rate=rate)[1].clipped_fraction == 0


def test_eight_bit_samples(capture):
    assert_all_frames(capture, np.round(30 * capture.unit()))


@pytest.mark.parametrize("dead", ["zero", "constant", "noise", "nan"])
def test_a_dead_antenna(capture, dead):
    live = capture.unit()
    rows = {"zero": 0 * live, "constant": 0 * live + 3, "noise": noisy(0 * live, -20), "nan": live * np.nan}
    _, statistics = assert_all_frames(capture, np.vstack([rows[dead], live]))
    assert statistics.dead_antennas == (0,)


def test_identical_antennas(capture):
    _, statistics = assert_all_frames(capture, np.tile(capture.unit(), (2, 1)))
    assert statistics.dead_antennas == ()


def test_antennas_at_scales_far_apart():
    samples, psdu = reference("ht_mcs12")
    assert psdus(noisy(faded(scene(50, samples, 50), 2), 35) * np.array([[1e-15], [1e15]])) == [psdu]


def test_swapped_i_and_q_are_noticed_and_undone(capture):
    swapped = 1j * capture.unit().conj()
    bursts, statistics = acquire(swapped)
    assert bursts == []
    assert statistics.swapped_preambles == len(capture.frames)
    assert assert_all_frames(capture, swapped, swap_iq=True)[1].swapped_preambles == 0


def test_iq_imbalance(capture):
    samples = capture.unit()
    assert_all_frames(capture, samples + 0.02j * samples.conj())


def test_a_carrier_leak_that_comes_with_the_frame():
    samples, psdu = reference("ht_mcs07")
    for offset in (0, 30e3, 100e3, 312.5e3):
        assert psdus(noisy(with_carrier_offset(scene(200, samples + 0.15, 200), offset), 30) + DC) == [psdu]


@pytest.mark.parametrize("step", [0.2, 5])
def test_a_gain_step_before_the_ht_training(step):
    samples, psdu = reference("ht_mcs12")
    samples = noisy(faded(scene(100, samples, 100), 2), 30)
    (steady,), _ = acquire(samples)
    samples[:, 100 + 590 :] *= step
    (stepped,), _ = acquire(samples)
    assert plain_decode(stepped) == psdu
    assert stepped.measured.snr_db == pytest.approx(steady.measured.snr_db, abs=3)


@pytest.mark.parametrize("gain", [0, 10])
def test_gain_control_that_settles_during_the_short_training(gain):
    samples, psdu = reference("legacy_54mbps")
    samples = noisy(scene(300, samples, 100), 30)
    samples[:, : 300 + 64] *= gain
    assert good_frames(acquire(samples)[0]) == [(300, psdu)]


def test_beamformed_ht_fields():
    samples, psdu = reference("ht_mcs11")
    steered = scene(100, samples[:, :560], np.array([[1, 1j], [1j, 1]]) @ samples[:, 560:], 100)
    assert psdus(noisy(faded(steered, 2), 30)) == [psdu]


def test_phase_noise():
    samples, psdu = made(ht_format(7), 4000)
    wander = np.cumsum(np.random.default_rng(0).normal(0, 5e-3, samples.shape[1]))
    assert np.ptp(wander) > 0.4
    assert psdus(noisy(samples * np.exp(1j * wander), 35)) == [psdu]


def test_an_amplifier_that_droops_over_a_long_frame():
    samples, psdu = made(ht_format(7), 20_000)
    assert psdus(noisy(samples * np.linspace(1, 0.85, samples.shape[1]), 28)) == [psdu]


def test_a_filter_that_rolls_off_at_the_band_edge(load):
    capture = load("dot11n_39mbps")
    samples = capture.unit()
    response = 1 / (1 + (np.fft.fftfreq(samples.shape[1], 1 / 20e6) / 8e6) ** 12)
    assert_all_frames(capture, np.fft.ifft(np.fft.fft(samples) * response))


@pytest.mark.parametrize("hertz", [3.125e6, -2.03e6, 2.2e6])
def test_a_tone_on_top_of_the_frames(load, hertz):
    capture = load("dot11a_36mbps")
    samples = capture.unit()
    assert_all_frames(capture, samples + tone(samples.shape[1], hertz, -10))
