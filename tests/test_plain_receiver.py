"""We lose no more frames than a textbook receiver does, whatever the radios do to them.

`tools/sweeps/plain.py` does the same with many more.
"""

import zlib

import numpy as np
import pytest

from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.vht import vht_format
from tests.formats.outside import GENERATED, any_outside, generated, ppdu_in
from tests.impaired import (
    IMPAIRMENTS,
    Scene,
    drawn_scene,
    needed_snr_db,
    scene_of,
    survives_a_mild_channel,
    with_phase_noise,
)
from tests.plain import plain_psdu
from tests.shared_data import listed


@pytest.mark.parametrize("name", GENERATED[::6])
def test_the_plain_receiver_decodes_other_projects_frames(name):
    entry, samples = generated(name)
    heard = np.pad(samples, ((0, 0), (50, 50)))
    heard = heard + complex_noise(np.random.default_rng(0), heard.shape, 1e-5)
    assert plain_psdu(heard, 50, ppdu_in(entry)).hex() == entry["psdu"]


@pytest.mark.parametrize("faults", [None, (), *((name,) for name in IMPAIRMENTS)], ids=str)
def test_we_lose_no_more_than_it_does_and_hardly_any_that_it_keeps_with_room_to_spare(faults):
    scenes = [drawn_scene(seed, faults) for seed in range(80 if faults else 200)]
    plain, ours = (
        np.array([keeps(each) for each in scenes]) for keeps in (Scene.plain_keeps, Scene.pipeline_keeps)
    )
    has_room = np.array([each.snr_db > needed_snr_db(each.ppdu.users[0].format) + 8 for each in scenes])
    assert plain.sum() > len(scenes) / 2
    assert ours.sum() >= plain.sum()
    assert (plain & has_room & ~ours).sum() <= 0.01 * len(scenes)


def test_so_it_is_under_triage():
    scenes = [drawn_scene(seed) for seed in range(1000, 1060)]
    assert sum(each.triage_keeps() for each in scenes) >= sum(each.plain_keeps() for each in scenes) > 30


@pytest.mark.parametrize(
    ("format", "hertz", "microseconds"),
    [
        (legacy_format(6), -45e3, 60),
        (legacy_format(54), 16e3, 30),
        (vht_format(7, 80, 1, False, 0), -14e3, 50),
    ],
)
def test_a_carrier_that_settles_costs_no_frame(format, hertz, microseconds):
    def factors(times):
        return np.exp(2e-6j * np.pi * hertz * microseconds * -np.expm1(-1e6 * times.clip(0) / microseconds))

    scenes = [scene_of(np.random.default_rng(seed), format, 1000, 35, factors) for seed in range(10)]
    assert all(each.pipeline_keeps(iterations=1) for each in scenes)


@pytest.mark.parametrize("degrees", [22, 40, 90])
def test_one_symbol_whose_phase_is_off_is_turned_back(degrees):
    def factors(times):
        return np.exp(1j * np.radians(degrees) * (np.abs(times - 102e-6) < 2e-6))

    for seed in range(10):
        scene = scene_of(np.random.default_rng(seed), legacy_format(18), 600, 18, factors)
        (seen,) = scene.bursts()[0].observations
        fourth_powers = (seen.received[20] * seen.channel[0, 0].conj()) ** 4  # They hide QPSK's data.
        left = np.angle(-fourth_powers.sum()) / 4
        assert abs(np.degrees(left)) < 10
        assert scene.pipeline_keeps(iterations=1)


@pytest.mark.parametrize(
    ("format", "snr_db", "degrees"),
    [
        (ht_format(7), 21, 2.5),
        (ht_format(7, 20, True, 1), 19.5, 2.5),
        (vht_format(8, 20, 1, True, 0), 23.5, 1.5),
    ],
)
def test_the_soft_symbols_win_back_frames_under_phase_noise(format, snr_db, degrees):
    scenes = [with_phase_noise(seed, format, snr_db, degrees, 20e3) for seed in range(120)]
    without, with_them = (
        sum(not each.pipeline_keeps(refines) for each in scenes) for refines in (False, True)
    )
    assert with_them < 0.75 * without


@pytest.mark.parametrize("name", [*GENERATED, *listed("waveforms")])
def test_no_outside_frame_is_lost_in_a_mild_channel_at_60_db(name):
    samples, ppdu, psdu = any_outside(name)
    for seed in range(16 if ppdu.symbols < 3 else 3):
        rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
        assert survives_a_mild_channel(samples, ppdu, psdu, rng, iterations=1)


@pytest.mark.parametrize("format", [ht_format(15), ht_format(7), vht_format(9, 80, 2, False, 0)])
def test_a_frame_of_one_symbol_with_the_short_guard_has_no_error_floor(format):
    for seed in range(25):
        scene = scene_of(
            np.random.default_rng(seed), format, 20, 60, np.ones_like, short_gi=True, spread_ns=10
        )
        assert scene.ppdu.symbols == 1
        (burst,) = scene.bursts()
        assert burst.observations[0].noise_scale is None or burst.observations[0].noise_scale.max() < 100
        assert scene.pipeline_keeps(iterations=1)
