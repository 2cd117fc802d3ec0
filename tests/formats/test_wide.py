"""Recordings of 40 MHz and more, and channels of 5 and 10 MHz."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.config.input import checked_bandwidth
from streamrx.errors import InputError
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.frontend.branches.channeliser import Channeliser, Span
from streamrx.stages.frontend.history import History
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.vht import vht_format
from streamrx.stages.reasons import BEYOND_THE_BAND
from tests.air import acquire, fault_of, fingerprint, noisy, scene, tone
from tests.formats.scenes import Band, decoded, frame_in


def busy_band(rate_mhz=160):
    """Frames of every width, most of them while others are on the air, and short ones inside long ones."""
    return (
        Band(rate_mhz, 760, antennas=2)
        .add(legacy_format(6), 300, at_us=20, centre_mhz=-70)
        .add(vht_format(3, 80, 2, ldpc=True), 3000, at_us=30, centre_mhz=40)
        .add(ht_format(9, 40), 300, at_us=31, centre_mhz=-20)
        .add(ht_format(2, stbc=1), 100, at_us=90, centre_mhz=-50, level_db=-6)
        .add(legacy_format(24, 40), 14, at_us=130, centre_mhz=-20)
        .add(ht_format(1, 40, greenfield=True), 200, at_us=220, centre_mhz=60)
        .add(vht_format(2), 200, at_us=220, centre_mhz=10)
        .add(vht_format(8, 160, 2), 6000, at_us=500, centre_mhz=0)
        .add(legacy_format(12, 160), 20, at_us=620, centre_mhz=0)
        .add(legacy_format(24), 14, at_us=690, centre_mhz=70)
    )


@pytest.mark.parametrize("rate_mhz", [160, 200, 320])
def test_every_frame_of_any_width_comes_out_once_and_in_order(rate_mhz):
    band = busy_band(rate_mhz)
    band.assert_all_come_out(decoded(band.bursts(160)))


def test_chunk_ends_change_nothing():
    band = busy_band()
    assert fingerprint(band.bursts(chunk=1237)) == fingerprint(band.bursts())


@pytest.mark.parametrize(
    "options",
    [{"seed": 35}, {"seed": 39}, {"sounding": True}],
    ids=["a late subchannel", "another", "ends after its last useful sample"],
)
def test_small_chunks_neither_double_a_frame_nor_shorten_it(options):
    """With these seeds, one subchannel is slow with a header, since it first tries to null an interferer."""
    sent = streamrx.generate(
        packets=6, bandwidth=160, rx=4, phy="vht", mcs=4, streams=3, bytes=100, snr=22, **options
    )
    bursts, _ = acquire(sent.samples, 400, sample_rate=160e6, bandwidth_mhz=160)
    assert [burst.end - burst.start for burst in bursts] == [frame.end - frame.start for frame in sent.frames]


def test_a_narrower_look_names_the_frames_that_it_cannot_hold():
    frames = decoded(busy_band().bursts(80, offset=40e6))
    assert [
        (frame.status, frame.bandwidth_mhz, frame.offset_hz) for frame in frames if frame.format != "ht"
    ] == [
        ("ok", 80, 40e6),
        ("ok", 20, 10e6),
        ("unsupported", 160, 40e6),
        ("ok", 80, 40e6),
        ("ok", 20, 70e6),
    ]
    assert "160 MHz" in frames[3].reason
    assert frames[3].cause in BEYOND_THE_BAND


def test_a_frame_need_not_lie_at_a_multiple_of_its_width():
    band = (
        Band(160, 300)
        .add(ht_format(4, 40), 500, 20, centre_mhz=0)
        .add(vht_format(4, 80), 500, 150, centre_mhz=-20)
    )
    band.assert_all_come_out(decoded(band.bursts()))


def test_a_frame_that_reaches_beyond_the_band_is_not_taken_for_a_bad_one():
    band = Band(160, 150, snr_db=30).add(ht_format(4, 40), 500, 20, centre_mhz=40)
    (frame,) = decoded(band.bursts(80))
    assert (frame.status, frame.bandwidth_mhz) == ("unsupported", 40)
    assert frame.cause in BEYOND_THE_BAND


@pytest.mark.parametrize("format", [legacy_format(12), ht_format(1), ht_format(1, 40)])
def test_frames_that_only_have_their_start_and_header_in_common_stay_apart(format):
    band, centre = Band(80, 200), format.bandwidth_mhz // 2
    band.add(format, 100, 20, -centre, seed=1).add(format, 100, 20, centre, seed=128)  # One scrambler seed
    band.assert_all_come_out(decoded(band.bursts()))


def test_a_duplicate_decodes_where_no_single_copy_does():
    good = {80: 0, 20: 0}
    for seed in range(6):
        band = Band(80, 140, snr_db=8.5).add(legacy_format(36, 80), 300, 20, 0, seed=seed, faded=False)
        for width, offset in ((80, 0), (20, 10e6)):
            (frame,) = decoded(band.bursts(width, offset=offset))
            good[width] += frame.status == "ok"
    assert good == {80: 6, 20: 0}


@pytest.mark.parametrize("format", [legacy_format(6), ht_format(0), ht_format(0, 40)])
def test_what_leaks_through_a_filter_is_no_frame_even_with_no_noise(format):
    band = Band(160, 200, snr_db=np.inf).add(format, 60, 20, format.bandwidth_mhz // 2, faded=False)
    band.assert_all_come_out(decoded(band.bursts()))


def test_a_receivers_dc_and_a_spur_cost_no_frame():
    band = Band(80, 600, snr_db=40)
    band.add(vht_format(5, 40), 2000, 150, 20).add(vht_format(5, 80), 2000, 360, 0).add(
        ht_format(5), 200, 500, -10
    )
    band.samples += np.complex64(1 + 2j) + tone(band.samples.shape[1], 25.1e6, -20, 80e6)
    band.assert_all_come_out(decoded(band.bursts()))


@pytest.mark.parametrize("rate_mhz", [80, 100])
def test_a_gap_cuts_the_frames_under_it_and_moves_no_others(rate_mhz):
    band = Band(rate_mhz, 400).add(ht_format(3, 40), 1000, 20, -20).add(ht_format(3), 500, 30, 30)
    band.add(vht_format(3, 80), 500, 300, 0)
    acquisition, cut = Acquisition(1, 1e6 * rate_mhz, bandwidth_mhz=80), 120 * rate_mhz + 1
    bursts = acquisition.push(band.samples[:, :cut]) + acquisition.skip(777)
    frames = decoded(bursts + acquisition.push(band.samples[:, cut + 777 :]) + acquisition.finish())
    assert [frame.status for frame in frames] == ["truncated", "truncated", "ok"]
    assert all(frame.end <= cut for frame in frames[:2])
    assert abs(frames[2].start - 300 * rate_mhz) <= 12
    assert acquisition.statistics.headers == 3


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 5000))
def test_a_recording_may_end_anywhere(end):
    band = Band(40, 125).add(ht_format(3, 40), 100, 5, 0).add(legacy_format(24, 40), 100, 62, 0)
    frames = decoded(acquire(band.samples[:, :end], sample_rate=40e6, bandwidth_mhz=40)[0])
    assert all(frame.end <= end and frame.status in ("ok", "truncated") for frame in frames)
    assert sum(frame.status == "ok" for frame in frames) >= (end >= 2300) + (end >= 4800)


@pytest.mark.parametrize(
    ("subchannels", "scale", "span"), [(2, 2, Span(0, 1)), (4, 8, Span(1, 2)), (8, 16, Span(6, 1))]
)
def test_a_channel_keeps_its_own_tones_and_loses_its_neighbours(subchannels, scale, span):
    rate, centre, edge = 20e6 * scale, 10e6 * span.centre_in(subchannels), 10e6 * span.width
    history, outputs = History(1, scale), {}
    for hertz in (0.4e6, 1.25e6 - edge, edge + 1.25e6):
        history.restart(0)
        at = history.extend(300 * scale, 0)
        history.samples[0, at : at + 300 * scale] = tone(300 * scale, centre + hertz, rate=rate)
        outputs[hertz] = Channeliser(history, subchannels, [span]).between(101, 200)[0, 0]
        kept = tone(200, hertz, rate=2 * edge)[101:] * (abs(hertz) < edge)
        assert np.abs(outputs[hertz] - kept).max() < 1e-3


@pytest.mark.parametrize(
    ("width", "rate_mhz", "asked"), [(10, 10, None), (5, 5, None), (10, 25, 10), (5, 20, 5)]
)
def test_a_narrow_channel_has_true_times_and_rates(width, rate_mhz, asked):
    centre = 0 if rate_mhz == width else 3
    band = Band(rate_mhz, 1500).add(legacy_format(9, width), 100, 50, centre, faded=False)
    band.add(ht_format(7, width, ldpc=True, stbc=1), 200, 900, centre)
    rate, offset = 1e6 * rate_mhz, 1e6 * centre - 9e3
    chosen = checked_bandwidth(1, rate, offset, asked)
    frames = decoded(acquire(band.samples, sample_rate=rate, offset=offset, bandwidth_mhz=chosen)[0])
    band.sent = [(start, width, offset, psdu) for start, *_, psdu in band.sent]
    band.assert_all_come_out(frames)
    assert frames[0].rate_mbps == 9 * width / 20
    assert frames[0].cfo_hz == pytest.approx(9e3, abs=100)
    # 23 symbols and the preamble take 112 us at 20 MHz.
    assert frames[0].end - frames[0].start == pytest.approx(112 * 20 / width * rate_mhz, abs=4)


def test_a_rate_that_cannot_hold_the_channel_is_refused():
    with pytest.raises(InputError, match=r"cannot hold a 80 MHz channel.*--bandwidth 40"):
        checked_bandwidth(1, 61.44e6, 0, 80)
    with pytest.raises(InputError, match="outside the recording"):
        checked_bandwidth(1, 80e6, 25e6, 40)


def test_preambles_that_announce_long_frames_cannot_fill_the_memory():
    preamble = frame_in(ht_format(0, 40), 8000)[0][:, :1600]
    bursts, _ = acquire(noisy(scene(*[400, preamble] * 18), 30), sample_rate=40e6, bandwidth_mhz=40)
    assert [fault_of(burst) for burst in bursts] == ["truncated"] * 16 + ["dropped"] * 2


def with_tones(band, tones):
    """Each is (hertz, dB over the frames)."""
    for hertz, level_db in tones:
        band.samples += tone(band.samples.shape[1], hertz, level_db, 1e6 * band.rate_mhz)
    return band


@pytest.mark.parametrize(
    ("rate", "width", "centre", "hertz"),
    [
        (40, 40, 0, [7.01e6]),
        (40, 40, 0, [-10e6]),  # A subchannel's centre
        (40, 40, 0, [0.9e6]),
        (80, 80, 0, [-20e6, 20e6]),  # Where subchannels meet
        (80, 80, 0, [19.6e6, -33.3e6]),
        (80, 40, 20, [13.7e6]),
        (100, 80, 0, [40.4e6, -4e6]),
        (160, 160, 0, [-58.8e6]),
    ],
)
def test_steady_tones_are_taken_out_of_a_wide_frame(rate, width, centre, hertz):
    band = Band(rate, 900, snr_db=35)
    for at_us in (300, 500, 700):
        band.add(vht_format(7, width, 1, False, 0), 50 * width, at_us, centre, faded=False)
    with_tones(band, [(each, -3) for each in hertz])
    options = {"sample_rate": 1e6 * rate, "bandwidth_mhz": min(rate, 80) if rate < 160 else 160}
    bursts, statistics = acquire(band.samples, **options)
    band.assert_all_come_out(decoded(bursts, iterations=1))
    assert fingerprint(acquire(band.samples, 1013, **options)[0]) == fingerprint(bursts)
    inside = sorted(each for each in hertz if abs(each) < 5e5 * options["bandwidth_mhz"])
    named = [each.hertz for each in statistics.tones]
    assert all(min(abs(each - other) for other in named) < 5e3 for each in inside)


@pytest.mark.parametrize("format", [legacy_format(24), ht_format(3), ht_format(10), ht_format(3, 40)])
@pytest.mark.parametrize("image_db", [-26, -40])
def test_a_senders_faint_images_neither_widen_its_frame_nor_repeat_it(format, image_db):
    width = format.bandwidth_mhz
    band, centre = Band(160, 250, format.streams, snr_db=60), 10 if width == 20 else 20
    for shift in (-width, width):
        band.add(format, 200, 30, centre + shift, image_db, seed=1)
    band.sent = []
    band.add(format, 200, 30, centre, seed=1, faded=False).assert_all_come_out(decoded(band.bursts()))
