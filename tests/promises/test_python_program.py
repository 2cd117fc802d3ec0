"""A user's program, written against release d093f97. Add to it; a change to it means a broken promise."""

import json
import math
import tarfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import trio
import zmq

import streamrx
from streamrx import extend

TRAFFIC_DEFAULTS = {
    "mcs": 11,
    "legacy_rate": None,
    "packets": 100,
    "bytes": 1000,
    "ampdu": None,
    "short_gi": False,
    "snr": 25.0,
    "rx": None,
    "channel": "exponential",
    "doppler_hz": 0.0,
    "cfo": 0.0,
    "clock_ppm": 0.0,
    "seed": 0,
}
DECODE_DEFAULTS = {
    "format": None,
    "rate": None,
    "channels": None,
    "offset": 0.0,
    "swap_iq": False,
    "follow": False,
    "idle_timeout": None,
    "replay": None,
    "socket": "auto",
    "variable": None,
    "recording": None,
    "details": False,
    "estimator": "punctured",
    "threshold": None,
    "iterations": 7,
    "demapper": "auto",
    "decoder": "max-log",
    "timing": "lockstep",
    "lag": 1,
    "llr_bits": None,
    "doppler_hz": 0.0,
    "processes": "auto",
    "lanes": "auto",
    "topology": None,
    "scheduler": None,
    "triage": False,
    "trace": None,
    "replay_trace": None,
    "symbol_clock": None,
    "delays": (),
    "restarts": 5,
    "patience": 5.0,
    "give_up": 60.0,
}
OWN_ALGORITHMS = {
    "estimator": "lab_algorithms:Tracker",
    "demapper": "lab_algorithms:ZeroForcing",
    "decoder": "lab_algorithms:Deciding",
}


@pytest.fixture(scope="module")
def capture():
    return streamrx.generate(packets=2, bytes=100, rx=3, snr=30)


@pytest.fixture
def diary(monkeypatch):
    import lab_algorithms

    monkeypatch.setattr(lab_algorithms.Diarist, "diary", [])
    return lab_algorithms.Diarist.diary


def psdus(frames):
    return [frame.psdu for frame in frames]


def test_kernels_compile_with_or_without_a_progress_report():
    told = []
    streamrx.compile_kernels()
    streamrx.compile_kernels(progress=lambda done, total: told.append((done, total)))
    assert told[-1][0] == told[-1][1] > 0


def test_traffic_keeps_its_defaults_in_memory_and_on_disk():
    capture = streamrx.generate()
    assert isinstance(capture, streamrx.Capture)
    assert (capture.samples.dtype, len(capture.samples), len(capture.frames)) == (np.complex64, 2, 100)
    np.testing.assert_array_equal(streamrx.generate(**TRAFFIC_DEFAULTS).samples, capture.samples)
    path = streamrx.generate_file(path="sent.sigmf-meta", **TRAFFIC_DEFAULTS)
    assert path == Path("sent.sigmf-meta")
    np.testing.assert_array_equal(np.fromfile("sent.sigmf-data", "<c8").reshape(-1, 2).T, capture.samples)


def test_an_aggregate_comes_back_with_all_that_describes_it():
    radio = {"snr": 30, "rx": 3, "channel": "tgn-b", "doppler_hz": 20, "cfo": -50e3, "clock_ppm": 5}
    capture = streamrx.generate(mcs=9, packets=2, bytes=60, ampdu=2, short_gi=True, seed=4, **radio)
    frames = streamrx.decode(source=capture.samples, processes=1)
    assert isinstance(frames, list)
    assert [frame.index for frame in frames] == [0, 1]
    for frame, sent in zip(frames, capture.frames, strict=True):
        assert (type(frame), type(sent)) == (streamrx.Frame, streamrx.SentFrame)
        assert (frame.start, frame.end) == pytest.approx((sent.start, sent.end), abs=4)
        assert (frame.format, frame.mcs, frame.rate_mbps, frame.gi) == ("ht", 9, None, "short")
        assert (frame.status, frame.reason, frame.aggregation, frame.details) == ("ok", None, True, None)
        assert (frame.psdu, frame.length) == (sent.psdu, len(sent.psdu))
        assert frame.snr_db == pytest.approx(30, abs=6)
        assert frame.cfo_hz == pytest.approx(-50e3, abs=2e3)
        assert frame.mpdus == (streamrx.Mpdu(4, 60, True), streamrx.Mpdu(offset=68, length=60, fcs_ok=True))
        for mpdu in frame.mpdus:
            body = frame.psdu[mpdu.offset : mpdu.offset + mpdu.length]
            assert mpdu.fcs_ok == (zlib.crc32(body[:-4]).to_bytes(4, "little") == body[-4:])
        assert frame.to_json()["psdu"] == sent.psdu.hex()


def test_frames_that_are_not_ok_say_why(capture):
    *_, cut = streamrx.decode(capture.samples[:, : capture.frames[-1].end - 200], processes=1)
    lonely, _ = streamrx.decode(capture.samples[0], processes=1)
    assert (cut.status, lonely.status, lonely.psdu, lonely.mpdus) == ("truncated", "unsupported", b"", ())
    assert cut.reason
    assert lonely.to_json()["reason"] == lonely.reason


def test_records_can_be_made_by_hand(capture):
    fields = {"index": 0, "start": 1, "end": 9, "format": "legacy", "mcs": None, "rate_mbps": 6, "gi": "long"}
    fields |= {"length": 1, "aggregation": False, "status": "fcs_error", "reason": None, "psdu": b"\xab"}
    frame = streamrx.Frame(**fields, mpdus=(), snr_db=3.0, cfo_hz=0.0)
    assert frame.to_json().items() >= {"frame": 0, "rate_mbps": 6, "psdu": "ab"}.items()
    sent = tuple(streamrx.SentFrame(each.start, each.end, each.psdu) for each in capture.frames)
    assert streamrx.Capture(capture.samples, sent).frames == capture.frames


def test_the_three_ways_to_decode_take_every_option_and_agree(capture):
    async def collect():
        async with streamrx.decode_async(
            source=capture.samples, **DECODE_DEFAULTS | {"processes": 1}
        ) as frames:
            return [frame async for frame in frames]

    frames = streamrx.decode(source=capture.samples, **DECODE_DEFAULTS | {"processes": 1})
    assert psdus(frames) == psdus(capture.frames)
    assert trio.run(collect) == frames
    with closing(streamrx.decode_iter(source=capture.samples, **DECODE_DEFAULTS | {"processes": 1})) as rest:
        assert next(rest) == frames[0]
    assert list(rest) == []


def test_details_are_kept_for_the_chosen_frames(capture):
    plain, chosen = streamrx.decode(capture.samples, processes=1, details={1}, decoder="max-log")
    details = chosen.details
    assert plain.details is None
    assert isinstance(details, streamrx.Details)
    assert (details.tones.shape, details.received.shape) == ((52,), (4, 3, 52))
    assert (details.channel.shape, details.constellation.shape) == ((7, 4, 3, 2, 52), (7, 4, 2, 52))
    assert details.demapper_llr.shape == details.decoder_llr.shape == (7, 4, 2, 4, 52)
    labels = np.einsum("nsbt,b->nst", details.demapper_llr[-1] > 0, [8, 4, 2, 1])
    assert np.median(abs(extend.constellation(bits_per_point=4)[labels] - details.constellation[-1])) < 0.1

    _, spelled_out = streamrx.decode(capture.samples, **DECODE_DEFAULTS | {"processes": 1, "details": True})
    np.testing.assert_allclose(spelled_out.details.decoder_llr, details.decoder_llr, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "preamble", "demapper": "map", "decoder": "sova", "triage": True},
        {"estimator": "preamble-smoothed", "demapper": "max-log", "decoder": "log-map", "llr_bits": 6},
        {"estimator": "joint", "demapper": "mmse", "lag": 3, "doppler_hz": 100, "lanes": 1},
        {"threshold": math.inf, "timing": "free", "symbol_clock": "200us", "delays": ["decoder-1=100us"]},
        {"restarts": 0, "patience": 30, "give_up": 90, "replay": 0.001},
    ],
)
def test_every_receiver_decodes_clean_frames(capture, options):
    assert psdus(streamrx.decode(capture.samples, processes=1, **options)) == psdus(capture.frames)


def test_every_kind_of_file_is_read(capture):
    samples = capture.samples
    np.save("rows.npy", samples)
    scipy.io.savemat("both.mat", {"rx": samples, "tx": np.zeros_like(samples)})
    (1j * samples.conj()).T.astype("<c16").tofile("swapped.dat")
    antennas = [Path(f"antenna-{number}.dat") for number in range(3)]
    for path, row in zip(antennas, samples, strict=True):
        row.astype("<c8").tofile(path)
    with tarfile.open("two.sigmf", "w") as archive:
        for name, seed in (("other", 1), ("wanted", 0)):
            streamrx.generate_file(f"{name}.sigmf-meta", packets=2, bytes=100, rx=3, snr=30, seed=seed)
            for suffix in ("meta", "data"):
                archive.add(f"{name}.sigmf-{suffix}", f"{name}/{name}.sigmf-{suffix}")

    for source, options in [
        ("rows.npy", {"rate": 20e6}),
        ("both.mat", {"variable": "rx"}),
        ("two.sigmf", {"recording": "wanted"}),
        (antennas, {"format": "fc32"}),
        ("swapped.dat", {"format": "cf64", "channels": 3, "swap_iq": True}),
        (antennas, {"format": "cf32_le", "follow": True, "idle_timeout": 0.2}),
    ]:
        assert psdus(streamrx.decode(source, processes=1, iterations=2, **options)) == psdus(capture.frames)


def test_a_zeromq_sender_is_read(capture):
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender, ThreadPoolExecutor() as pool:
        sender.linger, sender.sndtimeo = 0, 60_000
        address = f"tcp://127.0.0.1:{sender.bind_to_random_port('tcp://127.0.0.1')}"
        pool.submit(sender.send, capture.samples.T.tobytes())
        options = {"socket": "pull", "format": "cf32", "channels": 3, "idle_timeout": 30}
        with closing(streamrx.decode_iter(address, processes=1, **options)) as frames:
            assert next(frames).psdu == capture.frames[0].psdu


def test_errors_have_their_classes(capture):
    assert issubclass(streamrx.InputError, ValueError)
    assert issubclass(streamrx.RunError, RuntimeError)
    with pytest.raises(streamrx.InputError):
        streamrx.decode("absent.dat")
    with pytest.raises(streamrx.RunError, match="my mistake"):
        streamrx.decode(capture.samples, processes=1, estimator="lab_algorithms:Broken")


def test_a_sweep_keeps_its_defaults():
    rates = streamrx.simulate(packets=1, workers=1)
    assert [rate.snr_db for rate in rates] == [12, 13, 14, 15, 16, 17, 18]
    scenario = {"mcs": 11, "bytes": 1000, "rx": 2, "channel": "exponential:50", "doppler_hz": 0, "seed": 0}
    scenario |= {"random_phases": False, "iq": False, "cfo_hz": 0, "clock_ppm": 0}
    receiver = {"estimator": "punctured", "threshold": 2.5, "iterations": 7, "demapper": "auto", "lag": 1}
    receiver |= {"llr_bits": None, "assumed_doppler_hz": 0, "schedule": "pipelined"}
    assert rates[0].settings.items() >= (scenario | receiver).items()

    (hopeless,) = streamrx.simulate(mcs=19, snr=-20, bytes=10, iterations=1, workers=1)
    assert (hopeless.packets, hopeless.errors, hopeless.settings["threshold"]) == (100, 100, 2)


def test_a_sweep_gives_a_rate_for_each_point():
    told = []
    low, high = streamrx.simulate(
        mcs=9,
        snr=np.array([-10, 35]),
        bytes=50,
        rx=3,
        channel="exponential:30",
        doppler_hz=40,
        random_phases=True,
        seed=3,
        estimator="punctured",
        threshold=3,
        iterations=2,
        demapper="map",
        decoder="sova",
        lag=2,
        llr_bits=8,
        assumed_doppler_hz=80,
        schedule="pipelined",
        packets=10,
        errors=4,
        workers=1,
        lanes=3,
        out=Path("sweep.json"),
        progress=lambda done, total: told.append((done, total)),
    )
    assert isinstance(low, streamrx.ErrorRate)
    assert (low.mcs, low.snr_db, low.estimator) == (9, -10, "punctured")
    assert (low.packets, low.errors, low.failed, low.per) == (4, 4, (0, 1, 2, 3), 1)
    assert (high.packets, high.errors, high.failed, high.per, high.ber) == (10, 0, (), 0, 0)
    assert low.ber == pytest.approx(0.5, abs=0.1)
    assert high.ci95 == pytest.approx((0, 1 - 0.025**0.1))
    assert high.mse_ci95[0] <= high.mse <= high.mse_ci95[1] < 0.01 < low.mse
    assert high.to_json().items() >= high.settings.items()
    assert told[-1] == (2, 2)
    assert json.loads(Path("sweep.json").read_text())["format"] == "streamrx-results"


def test_every_estimator_is_simulated():
    names = ["punctured", "preamble", "joint", "preamble-smoothed", "perfect", "song", "em-dd"]
    rates = streamrx.simulate(snr=35, bytes=100, estimator=names, iterations=2, packets=2, workers=1)
    assert [(rate.estimator, rate.errors) for rate in rates] == [(name, 0) for name in names]
    assert [rate.estimator for rate in rates if rate.settings["schedule"] == "whole-packet"] == names[-2:]


def test_a_cluster_simulates_through_the_front_end():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        (rate,) = streamrx.simulate(
            snr=35, bytes=50, iq=True, cfo=40e3, clock_ppm=10, packets=2, scheduler=cluster.scheduler_address
        )
    assert (rate.packets, rate.errors, rate.mse, rate.mse_ci95) == (2, 0, None, None)


@pytest.mark.parametrize("traffic", [{"mcs": 11, "rx": 3}, {"mcs": 21, "rx": 4}, {"legacy_rate": 36}])
def test_own_algorithms_decode(traffic):
    capture = streamrx.generate(packets=2, bytes=100, snr=35, **traffic)
    frames = streamrx.decode(capture.samples, processes=1, iterations=2, **OWN_ALGORITHMS)
    assert psdus(frames) == psdus(capture.frames)


def test_own_algorithms_decode_in_two_processes(capture):
    options = OWN_ALGORITHMS | {"estimator": "lab_algorithms:DecoderFed", "patience": 60}
    frames = streamrx.decode(capture.samples, processes=2, iterations=3, **options)
    assert psdus(frames) == psdus(capture.frames)


@pytest.mark.parametrize("schedule", ["pipelined", "whole-packet"])
def test_own_algorithms_are_simulated(schedule):
    rates = streamrx.simulate(
        estimator=[f"lab_algorithms:{name}" for name in ("Tracker", "DecoderFed", "Inverted")],
        demapper="lab_algorithms:ZeroForcing",
        decoder=["lab_algorithms:MaxLog", "lab_algorithms:Deciding", "lab_algorithms:Vandal"],
        schedule=schedule,
        **{"snr": 30, "rx": 3, "bytes": 60, "iterations": 2, "packets": 2, "workers": 1},
    )
    assert [rate.errors for rate in rates] == [0, 0, 2, 0, 0, 2, 2, 2, 2]
    assert rates[2].to_json()["bit_errors"] == 2


def test_an_own_decoder_is_given_what_ours_is(capture):
    ours, own = (
        streamrx.decode(capture.samples, processes=1, iterations=2, details=True, decoder=decoder)[0].details
        for decoder in ("max-log", "lab_algorithms:MaxLog")
    )
    assert np.mean((own.decoder_llr > 0) == (ours.decoder_llr > 0)) > 0.97


def test_an_estimator_in_the_pipeline_is_fed_tick_by_tick(capture, diary):
    options = {"iterations": 3, "threshold": 1.5, "doppler_hz": 70, "lanes": 1}
    streamrx.decode(capture.samples, processes=1, estimator="lab_algorithms:Diarist", **options)
    estimator, _ = diary
    setting, preamble = estimator.setting, estimator.preamble
    assert isinstance(estimator, extend.Estimator)
    assert list(estimator.feeding_stages(iterations=3)) == [2, 3, 4, 5]
    assert estimator.a_posteriori is False
    assert (setting.symbols, setting.iterations, setting.threshold, setting.doppler_hz) == (4, 3, 1.5, 70)
    assert setting == extend.Setting(setting.mode, 4, 3, (True,), 1.5, 70)
    assert setting == extend.Setting(
        mode=setting.mode, symbols=4, iterations=3, smoothing=(True,), threshold=1.5, doppler_hz=70
    )
    assert [[row[:2] for row in rows] for rows in estimator.updates] == [
        [(stage, tick - stage) for stage in range(2, 6) if 0 <= tick - stage < 4] for tick in range(2, 9)
    ]
    last = estimator.updates[-1][0]
    residue = last.received - (preamble.channel * last.mean).sum(axis=1)
    assert np.mean(abs(residue) ** 2 / preamble.noise) < 5
    assert isinstance(preamble, extend.Estimate)
    again = extend.Feedback(stage=5, symbol=3, received=last[2], mean=last[3], variance=last[4])
    assert again == last


def test_an_estimator_on_whole_packets_is_fed_once_a_pass(diary):
    names = ["lab_algorithms:Diarist", "lab_algorithms:ConfidentDiarist"]
    options = {"snr": 12, "bytes": 100, "iterations": 3, "packets": 1, "workers": 1}
    streamrx.simulate(estimator=names, schedule="whole-packet", **options)
    assert [[row[:2] for row in rows] for rows in diary[0].updates] == [
        [(stage, symbol) for symbol in range(4)] for stage in (1, 3)
    ]
    doubt = {each.a_posteriori: np.mean([row.variance for row in each.updates[0]]) for each in diary}
    assert doubt[True] < doubt[False]
