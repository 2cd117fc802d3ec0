"""Nothing on the air may cost the next frame, flood the output or stall the run."""

import numpy as np
import pytest

from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import find_mpdus
from tests.air import (
    acquire,
    dsss_burst,
    faded,
    fault_of,
    good_frames,
    made,
    noisy,
    plain_decode,
    psdus,
    reference,
    resampled,
    scene,
    tone,
)

SIFS = 320


@pytest.fixture
def data():
    return reference("ht_mcs04")


@pytest.fixture
def later():
    return reference("legacy_24mbps")


@pytest.mark.parametrize("gap", [SIFS, 200, 12, 0])
@pytest.mark.parametrize("rate", [6, 24, 54])
@pytest.mark.parametrize("gain", [0.1, 1, 10])
def test_an_acknowledgement_after_data(data, gap, rate, gain):
    ack, ack_psdu = made(legacy_format(rate), 14)
    bursts, _ = acquire(noisy(scene(100, data[0], gap, gain * ack, gap, data[0], 100), 50))
    starts = np.cumsum([100, data[0].shape[1] + gap, ack.shape[1] + gap]).tolist()
    assert good_frames(bursts) == list(zip(starts, [data[1], ack_psdu, data[1]], strict=True))
    assert len(bursts) == 3


@pytest.mark.parametrize("rate", [20e6, 25e6, 40e6])
def test_frames_on_the_first_and_the_last_sample(data, later, rate):
    samples = resampled(noisy(scene(data[0], 500, later[0]), 30), rate)
    bursts, _ = acquire(samples, sample_rate=rate)
    assert [psdu for _, psdu in good_frames(bursts)] == [data[1], later[1]]
    assert (bursts[0].start, bursts[1].end) == pytest.approx((0, samples.shape[1]), abs=2)
    assert [fault_of(burst) for burst in bursts] == [None, None]


def test_a_frame_that_lacks_its_first_samples(data):
    assert good_frames(acquire(noisy(data[0][:, 50:], 30))[0]) == [(0, data[1])]


@pytest.mark.parametrize("snr_db", [20, 200])
@pytest.mark.parametrize(
    ("mode", "kept"), [(legacy_format(6), 400), (legacy_format(9), 1000), (ht_format(0), 720)]
)
def test_a_header_whose_frame_never_comes(later, mode, kept, snr_db):
    announced, _ = made(mode, 4000)
    acquisition = Acquisition(1)
    # Both come out now, long before the first was due to end.
    cut, real = acquisition.push(noisy(scene(100, announced[:, :kept], 2000, later[0]), snr_db))
    assert (fault_of(cut), cut.ppdu.facts()["length"]) == ("truncated", 4000)
    assert cut.end == pytest.approx(100 + kept, abs=80)
    assert good_frames([real]) == [(100 + kept + 2000, later[1])]


def test_a_frame_that_stops_with_nothing_after_it():
    announced, _ = made(ht_format(3), 2000)
    (burst,), _ = acquire(noisy(scene(100, announced[:, : 720 + 30 * 80], 20_000), 20))
    assert (fault_of(burst), burst.reason.text) == (
        "truncated",
        "the signal stopped after 30 of 155 data symbols",
    )
    assert not burst.observations[0].received[30:].any()


@pytest.mark.parametrize("delay", [100, 250, 450, 520, 560, 700, 1500])
def test_a_much_stronger_frame_landing_on_a_weak_one(later, delay):
    weak, _ = reference("ht_mcs00")
    samples = scene(100, weak, 3000)
    samples[:, 100 + delay :][:, : later[0].shape[1]] += 20 * later[0]
    bursts, _ = acquire(noisy(samples, 20))
    assert good_frames(bursts) == [(100 + delay, later[1])]
    assert len(bursts) <= 2


def test_a_weaker_frame_does_not_cut_a_robust_one(later):
    strong, psdu = reference("ht_mcs00")
    samples = scene(100, strong, 3000)
    samples[:, 1500:][:, : later[0].shape[1]] += 0.4 * later[0]
    assert psdus(noisy(samples, 30)) == [psdu]


@pytest.mark.parametrize("missing", [1, 7, 80, 333])
@pytest.mark.parametrize("at", [200, 360, 500, 900])
def test_samples_missing_unannounced(data, later, at, missing):
    damaged = np.delete(data[0], slice(at, at + missing), axis=1)
    bursts, _ = acquire(noisy(scene(100, damaged, 12, later[0]), 30))
    assert good_frames(bursts)[-1] == (112 + damaged.shape[1], later[1])
    assert len(bursts) <= 2


@pytest.mark.parametrize("damage", ["missing", "skipped", "ended"])
def test_the_subframes_before_a_break_are_saved(damage):
    samples, psdu = reference("ht_mcs03_ampdu")
    at = samples.shape[1] - 400
    samples = noisy(samples, 25)
    acquisition = Acquisition(1)
    bursts = acquisition.push(samples[:, :at])
    if damage == "skipped":
        bursts += acquisition.skip(37)
    if damage != "ended":
        bursts += acquisition.push(scene(samples[:, at + 37 :], 100))
    (burst,) = bursts + acquisition.finish()
    sent = find_mpdus(psdu, aggregation=True)[0]
    assert [mpdu for mpdu in find_mpdus(plain_decode(burst), True)[0] if mpdu.fcs_ok] == list(sent[:-1])
    assert fault_of(burst) == (None if damage == "missing" else "truncated")


@pytest.mark.parametrize("value", [np.nan, np.inf, complex(1, -np.inf)])
@pytest.mark.parametrize("at", [90, 230, 370, 690, 850, 1011])
def test_a_sample_that_is_not_finite_costs_nothing(value, at):
    samples, psdu = reference("ht_mcs07")
    samples = noisy(scene(100, samples, 100), 30)
    samples[0, 100 + at] = value
    bursts, statistics = acquire(samples)
    assert good_frames(bursts) == [(100, psdu)]
    assert statistics.non_finite == 1


@pytest.mark.parametrize("rate", [20e6, 40e6])
@pytest.mark.parametrize("value", [np.nan, 3e38])
def test_a_run_of_wild_samples_does_not_spread(data, later, value, rate):
    samples = resampled(noisy(scene(100, data[0], 8000, later[0], 100), 30), rate).astype(np.complex64)
    samples[0, round(1000 * rate / 20e6) :][:50] = value
    bursts, _ = acquire(samples, sample_rate=rate)
    assert good_frames(bursts)[-1][1] == later[1]
    assert all(np.isfinite(burst.observations[0].received).all() for burst in bursts if burst.observations)


@pytest.mark.parametrize("kind", ["dsss", "tone", "periodic tone", "dc", "noise"])
def test_other_signals_between_frames(data, later, kind):
    other = {
        "dsss": dsss_burst(300),
        "tone": tone(6000, 1.7e6)[None],
        "periodic tone": tone(6000, 1.25e6)[None],
        "dc": np.ones((1, 6000)),
        "noise": noisy(np.zeros((1, 6000)), 0),
    }[kind]
    bursts, statistics = acquire(
        noisy(scene(500, data[0], 400, 3 * other, 12, later[0], 400, other, 400), 30)
    )
    assert [psdu for _, psdu in good_frames(bursts)] == [data[1], later[1]]
    assert len(bursts) == 2
    assert statistics.dsss_bursts == (2 if kind == "dsss" else 0)


@pytest.mark.parametrize("offset", [0, 100e3])
def test_802_11b_alone_is_named(offset):
    samples = scene(*(part for seed in range(10) for part in (3000 + 7 * seed, dsss_burst(250, seed))))
    bursts, statistics = acquire(noisy(faded(samples, 1) * tone(samples.shape[1] + 10, offset), 15))
    assert (bursts, statistics.bursts, statistics.dsss_bursts) == ([], 10, 10)


@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize(("hertz", "level_db"), [(0, -200), (0, 15), (3.1e6, -4), (1.25e6, 0), (-7e6, 30)])
def test_noise_with_dc_or_a_tone_gives_no_burst(hertz, level_db, antennas):
    samples = noisy(np.zeros((1, 2_000_000), np.complex64), 0) + tone(2_000_000, hertz, level_db)
    bursts, statistics = acquire(np.tile(samples, (antennas, 1)))
    assert (bursts, statistics.dsss_bursts, statistics.all_zero) == ([], 0, False)


@pytest.mark.parametrize("level_db", [0, 6, 25])
def test_a_narrowband_neighbour_such_as_bluetooth_gives_no_burst(level_db):
    bits = np.random.default_rng(0).choice([-1, 1], 25_000)
    keyed = np.exp(1j * np.cumsum(0.3 + 0.05 * np.repeat(bits, 20)))
    bursts, statistics = acquire(noisy(keyed[None], level_db))
    assert (bursts, statistics.swapped_preambles) == ([], 0)


@pytest.mark.parametrize("kind", ["faint noise", "random bytes"])
def test_senseless_samples_give_no_false_evidence(kind):
    if kind == "faint noise":
        samples = np.round(noisy(np.zeros((1, 200_000)), 10))
    else:
        samples = np.frombuffer(np.random.default_rng(0).bytes(1_600_000), np.complex64)[None]
    bursts, statistics = acquire(samples)
    assert bursts == []
    assert statistics.clipped_fraction == statistics.dsss_bursts == statistics.swapped_preambles == 0


def test_data_symbols_without_their_preamble_give_no_burst():
    samples = scene(*(made(ht_format(7), 40_000, seed)[0][:, 800:] for seed in range(5)))
    assert acquire(noisy(faded(samples, 2), 30))[0] == []


@pytest.mark.parametrize("antennas", [2, 3, 4])
def test_spare_antennas_null_no_clean_frame_whatever_the_gap_before_it(antennas):
    for seed, gap in enumerate(range(100, 400, 6)):
        samples, psdu = made(ht_format(1), 40, seed)
        frame = faded(samples, antennas, seed)
        bursts, _ = acquire(noisy(scene(gap, frame, gap, frame * tone(frame.shape[1], 2e5), 100), 50, seed))
        assert [psdu for _, psdu in good_frames(bursts)] == [psdu, psdu]
        assert min(burst.measured.snr_db for burst in bursts) > 40
