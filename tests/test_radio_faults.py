"""IQ imbalance, steady tones and DC are removed, and nothing else is touched."""

import numpy as np
import pytest

from streamrx.diagnosis.summary import FrameCounts, summary
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from tests.air import acquire, dsss_burst, faded, fingerprint, good_frames, made, scene
from tests.faulty_radio import (
    FRAMES,
    bluetooth,
    conditioned,
    off_centre,
    received,
    spur,
    traffic,
    unbalanced,
    with_noise,
)

DC = 10 ** (15 / 20) * np.exp(1j)
SPACING = 3807
"""From one frame of `traffic` to the next."""


def clean(seed, **options):
    samples, sent = traffic(seed, **options)
    return with_noise(samples, seed), sent


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2) + 1e-30)


def with_every_fault(rate=20e6, offset=0.0, frames=5):
    samples, sent = traffic(0, frames=frames)
    samples = off_centre(samples, rate, offset)
    samples = samples + spur(samples.shape[1], offset + 3.3e6, 3, 0, rate)
    return (unbalanced(with_noise(samples, 0, rate), 2, 10) + DC).astype(np.complex64), sent


@pytest.mark.parametrize("level_db", [-20, -5, 20])
@pytest.mark.parametrize("hertz", [3.3e6, -4.94e6, 2.2475e6, 40e3, -8.7e6])
def test_a_tone_is_cancelled_and_reported(hertz, level_db):
    samples, _ = clean(1)
    faulty = samples + spur(samples.shape[1], hertz, level_db, 1)
    assert power_db((conditioned(faulty) - samples)[:, 2 * SPACING :]) < -45
    (found,) = acquire(faulty)[1].tones
    assert found.hertz == pytest.approx(hertz, abs=50)
    assert found.level_db == pytest.approx(level_db + 35, abs=1.5)


@pytest.mark.parametrize("level_db", [-5, 20])
@pytest.mark.parametrize(
    ("frequencies", "traits", "gap"),
    [
        ([5e3], {}, 600),
        ([3.3e6, -3.3e6, 1e6, -7.1e6], {}, 600),
        ([3.3e6, 3.4e6], {}, 600),
        ([3.3e6], {"drift": 1e6}, 600),
        ([3.3e6], {"linewidth": 0.03}, 600),
        ([3.3e6], {}, 50),
        ([3.3e6], {}, 0),
    ],
)
def test_frames_survive_tones(frequencies, traits, gap, level_db):
    samples, sent = clean(2, lead=gap, gap=gap)
    tones = sum(spur(samples.shape[1], hertz, level_db, n, **traits) for n, hertz in enumerate(frequencies))
    assert received(samples + tones, sent) >= 8


@pytest.mark.parametrize(("rate", "offset"), [(25e6, 0), (40e6, 3e6), (100e6, -20e6)])
def test_a_tone_at_any_tuning(rate, offset):
    samples, sent = traffic(3, frames=5)
    samples = with_noise(off_centre(samples, rate, offset), 3, rate)
    faulty = samples + spur(samples.shape[1], offset + 1.7e6, 15, 3, rate)
    bursts, statistics = acquire(faulty, sample_rate=rate, offset=offset)
    assert [psdu for _, psdu in good_frames(bursts)][-4:] == sent[1:]
    assert [tone.hertz for tone in statistics.tones] == pytest.approx([1.7e6], abs=100)


@pytest.mark.parametrize("level_db", [-5, 20])
@pytest.mark.parametrize("stop", [7 * SPACING + 200, 7 * SPACING + 2000], ids=["idle", "in a frame"])
def test_a_tone_that_begins_and_stops(level_db, stop):
    samples, _ = clean(4)
    n = np.arange(samples.shape[1])
    faulty = (samples + spur(len(n), 3.3e6, level_db, 4) * ((n >= 9000) & (n < stop))).astype(np.complex64)
    error = conditioned(faulty) - samples
    assert not error[:, :9000].any()
    assert power_db(error[:, 9000 + 2 * SPACING : stop]) < -40
    assert not error[:, stop + 400 :].any()
    assert len(acquire(faulty)[1].tones) == 1


def test_a_tone_that_jumps_in_phase_is_found_again():
    samples, _ = clean(5)
    tone = spur(samples.shape[1], -2e6, 10, 5)
    tone[15_000:] *= 1j
    assert power_db((conditioned(samples + tone) - samples)[:, 15_000 + SPACING :]) < -30


@pytest.mark.parametrize("noise_first", [True, False])
@pytest.mark.parametrize(("gains", "degrees"), [((1, -1), (5, 5)), ((3, 0), (-15, 0))])
def test_each_antennas_imbalance_is_corrected_and_reported(gains, degrees, noise_first):
    samples, sent = traffic(6, antennas=2)
    if noise_first:
        faulty = unbalanced(with_noise(samples, 6), gains, degrees)
    else:
        faulty = with_noise(unbalanced(samples, gains, degrees), 6)
    bursts, statistics = acquire(faulty + DC)
    assert [psdu for _, psdu in good_frames(bursts)][-8:] == sent[2:]
    assert [found.antenna for found in statistics.imbalances] == np.flatnonzero(gains).tolist()
    for found in statistics.imbalances:
        assert found.gain_db == pytest.approx(gains[found.antenna], abs=0.3)
        assert found.degrees == pytest.approx(degrees[found.antenna], abs=2)


@pytest.mark.parametrize("imbalance", [(0.2, 1), (3, 15)])
def test_the_image_of_a_strong_neighbour(imbalance):
    samples, sent = traffic(7)
    both = off_centre(samples, 40e6, 10e6) + 10 * np.roll(off_centre(traffic(8)[0], 40e6, -10e6), 3000)
    assert (
        received(unbalanced(with_noise(both, 7, 40e6), *imbalance), sent, sample_rate=40e6, offset=10e6) >= 8
    )


def test_imbalance_that_shows_only_after_long_idle_air():
    samples, sent = traffic(9, lead=300_000)
    assert received(with_noise(unbalanced(samples, 2, 10), 9), sent) >= 8


def test_imbalance_with_i_and_q_swapped():
    samples, sent = clean(10)
    assert received(1j * unbalanced(samples, 2, 10).conj(), sent, swap_iq=True) >= 8


def test_the_correction_ends_where_another_radios_recording_begins():
    second, sent = clean(12, frames=40)
    bursts, statistics = acquire(scene(unbalanced(clean(11)[0], 3, 15), second))
    assert [psdu for _, psdu in good_frames(bursts)][-20:] == sent[-20:]
    assert statistics.imbalances == ()


@pytest.mark.parametrize("dc", [0, DC])
@pytest.mark.parametrize(
    ("rate", "offset", "neighbour"), [(200e6, 5e6, 0), (200e6, 0.3e6, 0), (100e6, 20e6, 10), (500e6, -5e6, 0)]
)
def test_an_offset_does_no_harm(rate, offset, neighbour, dc):
    samples, sent = traffic(13, frames=3)
    samples = off_centre(samples, rate, offset)
    if neighbour:
        samples += neighbour * np.roll(off_centre(traffic(14, frames=3)[0], rate, 0), 5000)
    assert received(with_noise(samples, 13, rate) + dc, sent, sample_rate=rate, offset=offset) == 3


def repeated(mode, length, gap, seed, leak=0.0, count=30):
    return scene(*[gap, faded(made(mode, length, seed)[0] + leak, 1, seed)] * count)


SOUND_INPUTS = {
    "frames": lambda seed: clean(seed)[0],
    "dc": lambda seed: clean(seed)[0] + DC,
    "noiseless": lambda seed: traffic(seed, cfo=0)[0],
    "bpsk with no carrier offset": lambda seed: clean(seed, mode=legacy_format(6), length=200, cfo=0, gap=0)[
        0
    ],
    "one ack again and again": lambda seed: with_noise(repeated(legacy_format(54), 14, 0, seed), seed),
    "one frame again and again": lambda seed: with_noise(repeated(ht_format(0), 100, 30, seed), seed),
    "carrier leak": lambda seed: with_noise(repeated(legacy_format(6), 1500, 300, seed, 0.17, 2), seed),
    "real only": lambda seed: clean(seed)[0].real,
    "clipped": lambda seed: clean(seed)[0].view(np.float32).clip(-0.5, 0.5).view(np.complex64),
    "spliced": lambda seed: scene(clean(seed)[0], 30 * clean(seed + 5)[0] - 4, 500, clean(seed)[0] / 30),
    "802.11b": lambda seed: with_noise(scene(*[500, dsss_burst(300, seed)] * 4), seed),
    "bluetooth": lambda seed: with_noise(bluetooth(20_000, 3e6, seed), seed, snr_db=10 * seed),
    "bluetooth on frames": lambda seed: (
        clean(seed, frames=4)[0][:, :15_000] + 3 * bluetooth(15_000, -2e6, seed)
    ),
}


@pytest.mark.parametrize("kind", SOUND_INPUTS)
def test_a_sound_radios_samples_pass_untouched(kind):
    for seed in range(4):
        samples = SOUND_INPUTS[kind](seed).astype(np.complex64)
        np.testing.assert_array_equal(conditioned(samples), samples)


def test_a_real_valued_tone_is_no_imbalance():
    samples, _ = clean(15)
    statistics = acquire(samples + 2 * spur(samples.shape[1], 3.3e6, 5, 15).real)[1]
    assert (len(statistics.tones), statistics.imbalances) == (2, ())


@pytest.mark.parametrize("level_db", [0, 20, 60, 200])
def test_tones_alone_give_no_burst(level_db):
    tones = sum(spur(100_000, hertz, 0, n, linewidth=n) for n, hertz in enumerate((1.25e6, -2.5e6, 6.1e6)))
    assert acquire(with_noise(tones[None], 0, snr_db=level_db))[0] == []


@pytest.mark.parametrize(("rate", "offset"), [(20e6, 0), (40e6, 3e6)])
@pytest.mark.parametrize("chunk", [37, 1000, 4099])
def test_chunk_ends_change_no_bit(rate, offset, chunk):
    samples, _ = with_every_fault(rate, offset, frames=3)
    whole, statistics = acquire(samples, sample_rate=rate, offset=offset)
    chunked, chunked_statistics = acquire(samples, chunk, sample_rate=rate, offset=offset)
    assert statistics.tones
    assert statistics.imbalances
    assert (fingerprint(chunked), chunked_statistics) == (fingerprint(whole), statistics)


@pytest.mark.parametrize(("rate", "offset"), [(20e6, 0), (40e6, 3e6)])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_any_scale(rate, offset, scale):
    samples, sent = with_every_fault(rate, offset)
    assert received(samples * np.float32(scale), sent[2:], sample_rate=rate, offset=offset) == 3


@pytest.mark.parametrize(("rate", "offset"), [(20e6, 0), (40e6, 3e6)])
@pytest.mark.parametrize("damage", [np.nan, 3e38, 1e6, "skip"])
@pytest.mark.parametrize("count", [1, 500])
def test_damage_does_not_last(rate, offset, damage, count):
    samples, sent = with_every_fault(rate, offset, FRAMES)
    at = round((4 * SPACING + 2000) * rate / 20e6)
    acquisition = Acquisition(1, rate, offset)
    bursts = acquisition.push(samples[:, :at])
    bursts += (
        acquisition.skip(count) if damage == "skip" else acquisition.push(np.full((1, count), damage + 0j))
    )
    bursts += acquisition.push(samples[:, at + count :]) + acquisition.finish()
    assert [psdu for _, psdu in good_frames(bursts)][-4:] == sent[-4:]


def test_a_burst_still_comes_with_its_last_sample():
    samples, sent = with_every_fault()
    end = acquire(samples)[0][-1].end
    assert good_frames(Acquisition(1).push(samples[:, :end]))[-1][1] == sent[-1]


def test_a_pause_brings_out_a_frame_without_its_tone():
    samples, sent = with_every_fault(40e6, 3e6)
    acquisition = Acquisition(1, 40e6, 3e6)
    bursts = acquisition.push(samples[:, : 2 * (4 * SPACING + 20)]) + acquisition.pause()
    assert good_frames(bursts)[-1][1] == sent[3]
    assert (
        good_frames(acquisition.push(samples[:, 2 * (4 * SPACING + 20) :]) + acquisition.pause())[0][1]
        == sent[4]
    )


def test_clipping_is_measured_before_a_tone_is_subtracted():
    samples, _ = clean(16)
    loud = (samples + spur(samples.shape[1], 3.3e6, 0, 16)).astype(np.complex64).view(np.float32)
    clipped = loud.clip(-2, 2).view(np.complex64)
    statistics = acquire(clipped)[1]
    assert statistics.tones
    assert statistics.clipped_fraction == pytest.approx(np.mean(clipped != loud.view(np.complex64)), rel=0.4)


def test_the_summary_names_what_was_removed():
    samples, _ = clean(17, antennas=2)
    samples[1] += spur(samples.shape[1], -3.3e6, -5, 17)
    statistics = acquire(unbalanced(samples, (3, 0), (-15, 0)))[1]
    *_, imbalance, tones = summary(statistics, FrameCounts(), 2, 20e6)
    assert imbalance.startswith("Corrected IQ imbalance on antenna 1: +")
    assert tones == "Removed 1 tone on antenna 2: -3.300 MHz at 30 dB over the noise."
