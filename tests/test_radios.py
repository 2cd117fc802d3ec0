"""What radios do to a recording must not cost its frames."""

import numpy as np
import pytest

from streamrx.stages.channel.impairments import with_carrier_offset, with_clock_offset
from streamrx.stages.dot11.modes import ht_mode, legacy_mode
from tests.air import (
    acquire,
    faded,
    good_frames,
    made,
    manifest,
    missed_frames,
    noisy,
    plain_decode,
    psdus,
    reference,
    resampled,
    scene,
    tone,
    unit_capture,
)
from tests.shared_data import needs_shared

pytestmark = needs_shared
FASTEST = "dot11n_65mbps.dat"
"""64-QAM at rate 5/6 forgives the least."""
OWN_OFFSET_HZ = -35.4e3
DC = 10 ** (15 / 20) * np.exp(1j)


def assert_all_frames(samples, name=FASTEST, **options):
    bursts, statistics = acquire(samples, **options)
    assert missed_frames(bursts, name, options.get("sample_rate", 20e6) / 20e6) == []
    assert len(bursts) == len(manifest("captures")[name]["frames"])
    return bursts, statistics


@pytest.mark.parametrize("rate", [25e6, 30.72e6, 40e6, 61.44e6])
def test_any_rate(rate):
    assert_all_frames(resampled(unit_capture(FASTEST), rate), sample_rate=rate)


@pytest.mark.parametrize(("rate", "offset"), [(20e6, 1e6), (25e6, -2e6), (40e6, 3e6), (61.44e6, 20e6)])
def test_a_channel_off_centre_with_dc_inside_it(rate, offset):
    samples = resampled(unit_capture(FASTEST), rate)
    assert_all_frames(
        samples * tone(samples.shape[1], offset, rate=rate) + DC, sample_rate=rate, offset=offset
    )


@pytest.mark.parametrize("rate", [40e6, 61.44e6])
def test_each_of_two_neighbouring_channels(rate):
    names = {FASTEST: 10e6, "dot11a_36mbps.dat": -10e6}
    channels = [resampled(unit_capture(name), rate) for name in names]
    both = np.zeros((1, max(channel.shape[1] for channel in channels)), complex)
    for channel, offset, gain in zip(channels, names.values(), (1, 10), strict=True):
        both[:, : channel.shape[1]] += gain * channel * tone(channel.shape[1], offset, rate=rate)
    for name, offset in names.items():
        assert_all_frames(both, name, sample_rate=rate, offset=offset)


@pytest.mark.parametrize("dc", [0, DC])
@pytest.mark.parametrize("offset", [-500e3, -312.5e3, 0, 40e3, 156.25e3, 500e3])
def test_carrier_offset_and_dc(offset, dc):
    bursts, _ = assert_all_frames(with_carrier_offset(unit_capture(FASTEST), offset - OWN_OFFSET_HZ) + dc)
    assert [burst.cfo_hz for burst in bursts] == pytest.approx([offset] * len(bursts), abs=2e3)


@pytest.mark.parametrize("offset", [-500e3, 500e3])
def test_the_outermost_tones_survive_resampling(offset):
    samples, psdu = reference("ht_mcs07")
    samples = resampled(noisy(with_carrier_offset(scene(300, samples, 300), offset), 40), 40e6)
    (burst,), _ = acquire(samples, sample_rate=40e6)
    gains = np.abs(burst.observation.channel)
    assert plain_decode(burst) == psdu
    assert gains.min() > 0.85 * np.median(gains)


@pytest.mark.parametrize("ppm", [-50, 50])
@pytest.mark.parametrize(
    ("mode", "length", "flags", "snr_db"),
    [
        (legacy_mode(6), 4095, {}, 7),
        (ht_mode(7), 44_000, {}, 28),
        (ht_mode(7), 49_000, {"short_gi": True}, 28),
    ],
)
def test_clock_error_over_the_longest_frames(mode, length, flags, snr_db, ppm):
    samples, psdu = made(mode, length, **flags)
    # The carrier's error has nothing to do with the clock's.
    samples = with_carrier_offset(with_clock_offset(scene(100, samples, 100), ppm), 123e3)
    assert psdus(noisy(samples, snr_db)) == [psdu]


@pytest.mark.parametrize("ppm", [-50, 50])
def test_clock_error_on_a_capture(ppm):
    assert_all_frames(with_clock_offset(unit_capture(FASTEST), ppm))


@pytest.mark.parametrize("rate", [20e6, 40e6])
@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20, 1e30])
def test_any_scale(scale, rate):
    assert_all_frames(resampled(unit_capture(FASTEST), rate) * scale, sample_rate=rate)


@pytest.mark.parametrize("rate", [20e6, 40e6])
def test_clipping_is_survived_and_measured(rate):
    name = "dot11n_13mbps.dat"
    samples = resampled(unit_capture(name), rate)
    clipped = samples.real.clip(-1.2, 1.2) + 1j * samples.imag.clip(-1.2, 1.2)
    _, statistics = assert_all_frames(clipped, name, sample_rate=rate)
    assert statistics.clipped_fraction == pytest.approx(np.mean(clipped != samples), rel=0.4)
    assert acquire(samples, sample_rate=rate)[1].clipped_fraction == 0


def test_eight_bit_samples():
    assert_all_frames(np.round(30 * unit_capture(FASTEST)))


@pytest.mark.parametrize("dead", ["zero", "constant", "noise", "nan"])
def test_a_dead_antenna(dead):
    live = unit_capture(FASTEST)
    rows = {"zero": 0 * live, "constant": 0 * live + 3, "noise": noisy(0 * live, -20), "nan": live * np.nan}
    _, statistics = assert_all_frames(np.vstack([rows[dead], live]))
    assert statistics.dead_antennas == (0,)


def test_identical_antennas():
    _, statistics = assert_all_frames(np.tile(unit_capture(FASTEST), (2, 1)))
    assert statistics.dead_antennas == ()


def test_antennas_at_scales_far_apart():
    samples, psdu = reference("ht_mcs12")
    assert psdus(noisy(faded(scene(50, samples, 50), 2), 35) * np.array([[1e-15], [1e15]])) == [psdu]


def test_swapped_i_and_q_are_noticed_and_undone():
    swapped = 1j * unit_capture(FASTEST).conj()
    bursts, statistics = acquire(swapped)
    assert bursts == []
    assert statistics.swapped_preambles == len(manifest("captures")[FASTEST]["frames"])
    assert assert_all_frames(swapped, swap_iq=True)[1].swapped_preambles == 0


def test_iq_imbalance():
    samples = unit_capture(FASTEST)
    assert_all_frames(samples + 0.02j * samples.conj())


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
    assert stepped.snr_db == pytest.approx(steady.snr_db, abs=3)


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
    samples, psdu = made(ht_mode(7), 4000)
    wander = np.cumsum(np.random.default_rng(0).normal(0, 5e-3, samples.shape[1]))
    assert np.ptp(wander) > 0.4
    assert psdus(noisy(samples * np.exp(1j * wander), 35)) == [psdu]


def test_an_amplifier_that_droops_over_a_long_frame():
    samples, psdu = made(ht_mode(7), 20_000)
    assert psdus(noisy(samples * np.linspace(1, 0.85, samples.shape[1]), 28)) == [psdu]


def test_a_filter_that_rolls_off_at_the_band_edge():
    samples = unit_capture("dot11n_39mbps.dat")
    response = 1 / (1 + (np.fft.fftfreq(samples.shape[1], 1 / 20e6) / 8e6) ** 12)
    assert_all_frames(np.fft.ifft(np.fft.fft(samples) * response), "dot11n_39mbps.dat")


@pytest.mark.parametrize("hertz", [3.125e6, -2.03e6, 2.2e6])
def test_a_tone_on_top_of_the_frames(hertz):
    samples = unit_capture("dot11a_36mbps.dat")
    assert_all_frames(samples + tone(samples.shape[1], hertz, -10), "dot11a_36mbps.dat")
