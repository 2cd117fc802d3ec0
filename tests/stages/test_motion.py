"""Noticing motion. The yardsticks are the true channel, and the same estimator when it is told the shift."""

import json
from dataclasses import replace

import numpy as np
import pytest

import streamrx
from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.estimators.base import Estimate, Feedback, Setting
from streamrx.stages.estimators.compiled import Rows
from streamrx.stages.estimators.motion import MotionMeter
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.turbo.in_memory import run_batch
from tests.stages.synthetic import assert_is_its_lane, batch_of, observe
from tests.stages.test_joint import lost, run, send

each_estimator = pytest.mark.parametrize("estimator", ["punctured", "joint"])


def metered(streams, symbols, snr_db, doppler_hz, *, scale=1.0, misjudged=1.0, lanes=12, bandwidth=20):
    """The shift (symbols, lanes) that the meter reads from known QPSK symbols."""
    rng, mode = np.random.default_rng(streams), ht_format(8 * streams - 7, bandwidth)
    times = 80 * 20 / bandwidth * np.r_[-(streams + 1) / 2, :symbols]  # In samples at 20 MS/s.
    links = [Multipath(delay_profile("exponential"), streams, streams, rng, doppler_hz) for _ in range(lanes)]
    channel = np.concatenate([each.response(mode.plan, times) for each in links], axis=-1)
    channel = np.broadcast_to(channel * (scale * 10 ** (snr_db / 20)), (len(times), *channel.shape[1:]))
    shape, noise = channel.shape[1:], scale**2 * misjudged
    preamble = Estimate(
        (channel[0] + complex_noise(rng, shape, scale**2 / streams)).astype(np.complex64),
        np.full(shape, noise / streams, np.float32),
        np.full(shape[1:], noise, np.float32),
    )
    meter = MotionMeter(preamble, Setting(mode, symbols, 1, (True,) * lanes, 2.5, 0.0, True), [1])
    drifts, estimate = [], preamble
    for symbol, now in enumerate(channel[1:]):
        points = (1j ** rng.integers(4, size=shape[1:])).astype(np.complex64)
        received = (now * points).sum(1) + complex_noise(rng, shape[1:], scale**2)
        report = Feedback(1, symbol, received.astype(np.complex64), points, 0 * points.real)
        meter.update(Rows.of([report], preamble, mode.tones), *estimate)
        estimate = Estimate(now.astype(np.complex64), 0 * preamble.variance, preamble.noise)
        drifts.append(meter.drift.copy())
    # Clarke: 2 (1 - J0(x)) is about x^2 / 2.
    return np.sqrt(2 * np.array(drifts)) / (2 * np.pi * 80e-6 / bandwidth)


def excess(frames, channel, estimator, **options):
    """By symbol, the noise that the last demapper's estimate adds."""
    return (np.abs(run(frames, estimator, **options).tapped.channel[-1] - channel) ** 2).sum(2).mean((1, 2))


@pytest.mark.parametrize(
    ("streams", "symbols", "snr_db", "doppler_hz", "scale"),
    [(1, 600, 30, 5, 1), (2, 40, 12, 1000, 1e-6), (4, 120, 3, 300, 1e4), (1, 200, 60, 50, 1)],
)
def test_the_meter_reads_clarkes_shift_at_any_signal_level(streams, symbols, snr_db, doppler_hz, scale):
    read = metered(streams, symbols, snr_db, doppler_hz, scale=scale)[-1]
    assert read.all()
    assert np.median(read) == pytest.approx(doppler_hz, rel=0.25)


@pytest.mark.parametrize("bandwidth", [5, 10])
def test_the_meter_reads_clarkes_shift_from_longer_symbols(bandwidth):
    assert np.median(metered(2, 60, 15, 200, bandwidth=bandwidth)[-1]) == pytest.approx(200, rel=0.25)


@each_estimator
def test_symbols_four_times_as_long_are_followed_as_four_times_the_shift_is(estimator):
    frames, _ = send(2, 20, length=500, doppler_hz=400)
    longer = [(psdu, ppdu.at_bandwidth(5), seen) for psdu, ppdu, seen in frames]
    np.testing.assert_allclose(
        run(longer, estimator, doppler_hz=100).tapped.channel,
        run(frames, estimator, doppler_hz=400).tapped.channel,
        atol=1e-4,
    )


@pytest.mark.parametrize("misjudged", [0.25, 1, 4])
@pytest.mark.parametrize("streams", [1, 3])
def test_the_meter_reads_nothing_on_a_still_channel_even_with_a_wrong_noise_level(streams, misjudged):
    assert np.mean(metered(streams, 150, 15, 0, misjudged=misjudged) > 0) < 0.01


@each_estimator
def test_a_still_channel_gets_the_very_result_of_a_shift_of_zero(estimator):
    frames, _ = send(32, 17)
    noticing, still = (run(frames, estimator, doppler_hz=shift).tapped.channel for shift in (None, 0))
    is_same = (noticing == still).reshape(-1, len(frames), 52).all((0, 2))
    assert is_same.sum() >= len(frames) - 1


@each_estimator
@pytest.mark.parametrize(
    ("doppler_hz", "length", "snr_db", "options"),
    [(1000, 1000, 18, {}), (20, 12_000, 25, {"iterations": 2}), (300, 2000, 20, {"lag": 6, "iterations": 3})],
)
def test_noticing_is_nearly_as_good_as_being_told(estimator, doppler_hz, length, snr_db, options):
    frames, channel = send(6, snr_db, length=length, doppler_hz=doppler_hz)
    noticing, told, still = (
        excess(frames, channel, estimator, doppler_hz=shift, **options).mean()
        for shift in (None, doppler_hz, 0)
    )
    assert noticing < 1.25 * told < still / 2


@each_estimator
@pytest.mark.parametrize("error", ["phase", "gain", "one antenna", "late phase"])
def test_it_follows_a_slow_error_that_the_front_end_leaves(estimator, error):
    frames, channel = send(4, 24, length=6000)
    ramp = np.linspace(0, 1, len(channel))[:, None]
    factors = {
        "phase": np.exp(0.8j * ramp * [1, 1]),
        "gain": 10 ** (ramp * [-6, -6] / 20),
        "one antenna": np.exp(1j * ramp * [0, 1]),
        "late phase": np.exp(2j * np.maximum(ramp - 0.65, 0) * [1, 1]),
    }[error][..., None].astype(np.complex64)
    for _, _, seen in frames:
        seen.received[:] *= factors
    assert lost(frames, estimator, doppler_hz=0) == len(frames)
    assert lost(frames, estimator) == 0


@each_estimator
@pytest.mark.parametrize("doppler_hz", [0, 100])
@pytest.mark.parametrize("level_db", [10, 20, 30, 40])
def test_a_few_struck_symbols_do_not_spoil_those_after_them(estimator, doppler_hz, level_db):
    frames, channel = send(6, 20, length=2500, doppler_hz=doppler_hz)
    for lane, (_, _, seen) in enumerate(frames):
        struck = seen.received[28 + lane : 31 + lane]
        struck += complex_noise(np.random.default_rng(lane), struck.shape, 10 ** (level_db / 10))
    noticing, told = (excess(frames, channel, estimator, doppler_hz=shift) for shift in (None, doppler_hz))
    # 0.01 of the noise is 0.04 dB.
    assert noticing[60:].mean() < 1.25 * told[60:].mean() + 0.01


@each_estimator
@pytest.mark.parametrize(("doppler_hz", "erased"), [(0, range(32, 230)), (25, range(95, 230))])
def test_it_takes_up_the_channel_again_after_a_long_erasure(estimator, doppler_hz, erased):
    frames, channel = send(6, 30, length=7500, doppler_hz=doppler_hz)
    clean = excess(frames, channel, estimator, iterations=3)
    design = design_of(Receiver(estimator=estimator, iterations=3))

    def scaled(row):
        factor = np.float32(1e-3 if row.symbol in erased else 1)
        return Feedback(*row[:2], row.received * factor, row.mean * factor, row.variance * factor**2)

    class Erasing(design.estimator):
        def update(self, feedback):
            super().update(list(map(scaled, feedback)))

    for _, _, seen in frames:
        seen.received[erased] = complex_noise(np.random.default_rng(0), seen.received[erased].shape, 1e4)
    used = run_batch(replace(design, estimator=Erasing), batch_of(frames, tapped=True)).tapped.channel[-1]
    error = (np.abs(used - channel) ** 2).sum(2).mean((1, 2))
    # No estimate can know how far the channel went meanwhile. The signal has a power of 1000.
    unseen = (np.abs(channel[erased.stop] - channel[erased.start]) ** 2).sum(1).mean()
    assert error[erased].max() < 2 * unseen + 2 * clean[erased.start]
    # The end rests on as many symbols as this earlier part of the clean frame.
    assert error[-30:].mean() < 2 * clean[: -len(erased)][-30:].mean()


@each_estimator
@pytest.mark.parametrize(
    ("mode", "antennas"), [(legacy_format(12), 1), (ht_format(9), 3), (ht_format(25), 8)]
)
def test_a_lane_does_not_depend_on_whether_its_neighbours_move(estimator, mode, antennas):
    rng, turns = np.random.default_rng(antennas), [0, 0.02, 0, 0.004, 0.01]
    frames = [observe(rng, mode, 8 * mode.data_bits, 22, antennas) for _ in turns]
    for (_, _, seen), turn in zip(frames, turns, strict=True):
        seen.received[:] *= np.exp(1j * turn * np.arange(len(seen.received)))[:, None, None]
    together = run(frames, estimator, iterations=3).tapped
    for lane, frame in enumerate(frames):
        alone, still = (run([frame], estimator, iterations=3, doppler_hz=hz).tapped for hz in (None, 0))
        assert np.array_equal(alone.channel, still.channel) == (turns[lane] == 0)
        assert_is_its_lane(alone, together, lane, mode.tones)


def test_simulate_tells_the_shift_unless_it_is_asked_to_notice():
    options = {"snr": 22, "doppler_hz": 1000, "packets": 8, "workers": 1, "estimator": "joint"}
    (told,), (noticing,) = (
        streamrx.simulate(**options),
        streamrx.simulate(assumed_doppler_hz="auto", **options),
    )
    assert told.settings["assumed_doppler_hz"] == 1000
    assert json.loads(json.dumps(noticing.to_json()))["assumed_doppler_hz"] == "auto"
    assert told.errors == noticing.errors == 0
    assert not np.array_equal(told.mse, noticing.mse)
    with pytest.raises(streamrx.InputError, match="unless auto"):
        streamrx.simulate(assumed_doppler_hz="fast", **options)
