"""`generate --rate`, `--format` and `--channel none`: a signal that a radio can send."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy.signal import welch

import streamrx
from tests.decoding import run_here

FORMATS = [
    *({"legacy_rate": rate, "bandwidth": width} for rate, width in ((6, 5), (12, 10), (54, 20), (24, 80))),
    *({"mcs": 15, "bandwidth": width, "short_gi": True} for width in (20, 40)),
    {"mcs": 32, "bandwidth": 40},
    {"phy": "greenfield", "mcs": 7},
    *({"phy": "vht", "mcs": 8, "bandwidth": width, "short_gi": True} for width in (20, 40, 80, 160)),
    {"phy": "vht-mu"},
    *({"phy": "he", "mcs": 11, "bandwidth": width} for width in (20, 40, 80, 160)),
    {"phy": "he-er"},
    {"phy": "he-mu", "users": "106,52,52"},
    {"phy": "he-tb", "users": "106,106"},
    *({"phy": "dsss", "mcs": mcs} for mcs in (0, 3)),
    {"phy": "dsss-short"},
]


def name_of(link):
    return "-".join(map(str, link.values()))


every_format = pytest.mark.parametrize("link", FORMATS, ids=name_of)


def mask_dbr(link, mhz):
    """15.4.5.5, 17.3.9.3, 19.3.18.1, 21.3.17.1 and 27.3.19.1. All get the floor of HT at 2.4 GHz."""
    width, phy = link.get("bandwidth", 20), link.get("phy", "")
    if phy.startswith("dsss"):
        return np.select([mhz >= 22, mhz >= 11], [-50, -30], 0)
    inside, outside = (1 * min(width / 20, 1),) * 2
    if phy.startswith("he"):
        inside, outside = 0.25 if width == 20 else 0.5, 0.5
    return np.interp(mhz, [width / 2 - inside, width / 2 + outside, width, 1.5 * width], [0, -20, -28, -45])


def mask_margin_db(link, capture):
    """The least on any antenna, in 100 kHz, where the mask lies below the passband."""
    size = round(1.5 * capture.sample_rate / 100e3)
    hertz, density = welch(
        capture.samples, capture.sample_rate, nperseg=size, return_onesided=False, detrend=False
    )
    mask = mask_dbr(link, np.abs(hertz) / 1e6)
    dbr = 10 * np.log10(density / density.max(axis=1, keepdims=True) + 1e-30)
    return (mask - dbr)[:, mask < -3].min()


def decoded(capture, link, **options):
    width = link.get("bandwidth", 20)
    return streamrx.decode(
        capture.samples, rate=capture.sample_rate, bandwidth=width, processes=1, iterations=1, **options
    )


@every_format
def test_it_meets_the_spectral_mask(link):
    rate = 4e6 * link.get("bandwidth", 20)
    capture = streamrx.generate(**link, packets=10, bytes=400, channel="none", rate=rate, format="ci16")
    assert mask_margin_db(link, capture) > 0


@pytest.mark.parametrize(
    ("link", "oversampling"),
    [(link, 1.536) for link in FORMATS] + [(link, 1) for link in FORMATS[::4]],
    ids=str,
)
def test_it_decodes_to_the_same_frames_at_the_same_samples(link, oversampling):
    rate = 1e6 * oversampling * link.get("bandwidth", 20)
    capture = streamrx.generate(**link, packets=2, bytes=200, channel="none", rate=rate)
    frames = decoded(capture, link)
    assert [frame.psdu for frame in frames] == [sent.psdu for sent in capture.frames]
    late = [(frame.start - sent.start) / rate for frame, sent in zip(frames, capture.frames, strict=True)]
    assert np.abs(late).max() < 0.3e-6


@pytest.mark.parametrize("link", [{"mcs": 12}, {"phy": "vht", "bandwidth": 80, "mcs": 9}, {"phy": "he"}])
def test_oversampling_changes_nothing_but_the_symbols_edges(link):
    width = link.get("bandwidth", 20)
    options = link | {"packets": 1, "bytes": 300, "snr": np.inf, "channel": "awgn"}
    plain, fine = streamrx.generate(**options), streamrx.generate(**options, rate=2e6 * width)
    assert [each.psdu for each in fine.frames] == [each.psdu for each in plain.frames]
    (sent,) = plain.frames
    assert (fine.frames[0].start, fine.frames[0].end) == (2 * sent.start, 2 * sent.end)
    error = np.abs(fine.samples[:, ::2] - plain.samples)[:, sent.start : sent.end]
    assert np.mean(error > 1e-3) < 100e-9 / 4e-6


def test_the_snr_is_per_tone_at_any_rate():
    capture = streamrx.generate(legacy_rate=6, packets=8, bytes=20, snr=20, channel="none", rate=50e6)
    idle = np.concatenate(
        [capture.samples[0, each.start - 900 : each.start - 100] for each in capture.frames]
    )
    assert np.var(idle) == pytest.approx(0.01 * 50e6 / (52 * 312.5e3), rel=0.05)


def test_a_channel_and_the_offsets_act_at_any_rate():
    options = {"mcs": 9, "packets": 2, "snr": 50, "cfo": 50e3, "channel": "tgn-d"}
    plain, fine = streamrx.generate(**options), streamrx.generate(**options, rate="30.72M", clock_ppm=20)
    for sent, same, frame in zip(fine.frames, plain.frames, decoded(fine, {}, measure=True), strict=True):
        assert (frame.psdu, frame.cfo_hz) == (sent.psdu, pytest.approx(50e3, abs=500))
        assert frame.quality.clock_ppm == pytest.approx(20, abs=1)
        assert sent.channel == pytest.approx(same.channel)


def test_the_true_channel_is_what_the_oversampled_training_went_through():
    options = {"legacy_rate": 6, "packets": 1, "bytes": 20, "snr": np.inf, "rate": 60e6}
    faded, direct = (streamrx.generate(**options, channel=name) for name in ("tgn-d", "none"))
    (sent,) = faded.frames
    heard, clean = (np.fft.fft(each.samples[0, sent.start + 3 * 224 :][:192]) for each in (faded, direct))
    assert heard[sent.tones] / clean[sent.tones] == pytest.approx(sent.channel[0, 0], abs=0.01)


@pytest.mark.parametrize("link", [each for each in FORMATS if "dsss" not in each.get("phy", "")], ids=name_of)
def test_it_meets_the_standards_limits_by_our_own_measure(link):
    rate = 2e6 * link.get("bandwidth", 20)
    capture = streamrx.generate(**link, packets=1, bytes=500, channel="none", rate=rate, format="ci16")
    quality = decoded(capture, link, measure=True)[-1].quality
    assert (quality.failed_limits, quality.evm_db < -60) == ((), True)


@pytest.mark.parametrize(("link", "antennas"), [({"mcs": 0, "stbc": 1}, 2), ({"mcs": 24}, 4)])
def test_without_a_channel_each_transmit_antenna_has_its_share_and_no_noise(link, antennas):
    capture = streamrx.generate(**link, packets=1, channel="none")
    (sent,) = capture.frames
    power = np.mean(np.abs(capture.samples[:, sent.start : sent.end]) ** 2, axis=1)
    assert power == pytest.approx([1 / antennas] * antennas, rel=0.03)
    assert not capture.samples[:, : sent.start - 1].any()


@pytest.mark.parametrize(
    ("name", "datatype", "component", "zero", "full_scale"),
    [
        ("cs8", "ci8", "i1", 0, 128),
        ("cu8", "cu8", "u1", 128, 128),
        ("sc16", "ci16_le", "<i2", 0, 32768),
        ("ci16_be", "ci16_be", ">i2", 0, 32768),
        ("cu32", "cu32_le", "<u4", 2**31, 2**31),
        ("cf32", "cf32_le", "<f4", 0, 1),
    ],
)
def test_each_sample_type_is_filled_and_not_clipped(tmp_path, name, datatype, component, zero, full_scale):
    options = {"mcs": 12, "packets": 3, "bytes": 100, "channel": "none", "rate": 40e6}
    path, exact = streamrx.generate_file(tmp_path / "a", format=name, **options), streamrx.generate(**options)
    assert json.loads(path.read_text())["global"]["core:datatype"] == datatype
    stored = (np.fromfile(path.with_suffix(".sigmf-data"), component) - float(zero)).astype(float)
    stored = stored.view(complex).reshape(-1, 2).T
    wanted = exact.samples / np.abs(exact.samples).max() * full_scale * 10 ** (-1 / 20)
    assert np.abs(stored - wanted).max() <= 0.71 * (full_scale > 1) + 1e-6 * full_scale
    assert np.array_equal(streamrx.generate(format=name, **options).samples, stored)
    assert [frame.psdu for frame in streamrx.decode(path, processes=1)] == [
        sent.psdu for sent in exact.frames
    ]


def test_a_sample_type_alone_only_scales_what_generate_gives():
    plain, scaled = streamrx.generate(packets=2).samples, streamrx.generate(packets=2, format="cf32").samples
    assert scaled / np.abs(scaled).max() == pytest.approx(plain / np.abs(plain).max(), abs=1e-6)


def test_memory_does_not_grow_with_the_recording(tmp_path):
    def peak(packets):
        tracemalloc.start()
        streamrx.generate_file(
            tmp_path / "a", mcs=0, packets=packets, channel="none", rate=50e6, format="ci8"
        )
        with_peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return with_peak

    peak(1)
    assert peak(30) < 1.2 * peak(3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("generate a --rate 30M --bandwidth 40", "give 40e6 or more"),
        ("generate a --rate 40", "--rate is in Hz"),
        ("generate a --format wav", "such as ci8"),
        ("generate a --channel none --rx 2", "leave out --rx"),
        ("generate a --max-gap 1ms", "give --from"),
        ("generate a --snr 3,4", "For several, run it once for each."),
        ("simulate --channel none", "unknown channel"),
        ("profile --channel none", "unknown channel"),
        ("simulate --from a.pcap", "--from"),
        ("design --rate 40e6", "--rate"),
    ],
)
def test_what_cannot_be_is_refused_with_its_cause(tmp_path, arguments, words):
    result = run_here(*arguments.split(), cwd=tmp_path)
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert words in result.stderr


@pytest.mark.parametrize("options", [{}, {"format": "ci16"}], ids=str)
def test_the_true_channel_times_its_gain_is_what_decode_finds(tmp_path, options):
    path = streamrx.generate_file(
        tmp_path / "air", mcs=11, packets=2, snr=50, csi=tmp_path / "true.npy", **options
    )
    streamrx.decode(path, csi=tmp_path / "found.npy", estimator="joint", iterations=2, processes=1)
    true, found = (
        np.abs(rows["channel"]) * rows["gain"]
        for rows in map(np.load, (tmp_path / "true.npy", tmp_path / "found.npy"))
    )
    np.testing.assert_allclose(found, true, atol=0.02 * true.mean())
