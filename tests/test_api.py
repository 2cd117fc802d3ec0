import doctest
import json
import math
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sigmf
import trio

import streamrx
from streamrx import api
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from tests.air import each_waveform
from tests.decoding import run_here
from tests.runtime.runs import mixed_frames, mixed_samples, workers_of

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"


def test_every_public_name_exists_and_the_examples_hold():
    assert all(hasattr(streamrx, name) for name in streamrx.__all__)
    assert doctest.testmod(api) == (0, 2)


@pytest.mark.parametrize(
    "options",
    [
        {"mcs": 31, "rx": 8, "short_gi": True, "snr": 35, "channel": "tgn-b"},
        {"mcs": 12, "ampdu": 4, "bytes": 333, "cfo": -2e5, "clock_ppm": 30, "snr": 35, "doppler_hz": 10},
        {"legacy_rate": 9, "bytes": 5, "snr": np.inf, "channel": "awgn"},
    ],
)
def test_a_generated_recording_is_valid_sigmf_and_decodes_to_its_annotations(tmp_path, options):
    path = streamrx.generate_file(tmp_path / "x.sigmf-meta", packets=3, **options)
    recording = sigmf.fromfile(path)
    recording.validate()
    capture = streamrx.generate(packets=3, **options)
    np.testing.assert_array_equal(np.atleast_2d(recording.read_samples().T), capture.samples)
    frames = streamrx.decode(path, processes=1)
    for frame, sent, annotation in zip(frames, capture.frames, recording.get_annotations(), strict=True):
        assert frame.status == "ok"
        assert frame.psdu == sent.psdu == bytes.fromhex(annotation["streamrx:psdu"])
        assert abs(frame.start - annotation["core:sample_start"]) <= 8
        assert len(frame.mpdus) == options.get("ampdu", 1)


def test_numpy_numbers_serve_as_options():
    capture = streamrx.generate(mcs=np.int64(23), packets=np.int32(1), bytes=np.int64(50), snr=np.float32(40))
    options = {
        "iterations": np.int64(2),
        "llr_bits": np.int64(6),
        "processes": np.int64(2),
        "lanes": np.int8(3),
    }
    assert [frame.psdu for frame in streamrx.decode(capture.samples, **options)] == [capture.frames[0].psdu]


def test_a_script_may_exit_in_the_middle_of_a_run():
    script = "from streamrx import *; next(x := decode_iter(generate().samples, processes=2, lanes=1))"
    result = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, timeout=200)
    assert (result.returncode, result.stderr) == (0, b"")


def test_a_worker_knows_all_its_kernels_before_the_first_frame():
    script = "import sys, streamrx.plugins.algorithms as a; a.design_of(a.Receiver()); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", script], text=True).split()
    assert {"streamrx.stages.demappers.mmse", "streamrx.stages.demappers.a_posteriori"} < set(loaded)


def test_a_run_that_never_starts_leaves_no_trace_file(tmp_path):
    with pytest.raises(streamrx.InputError, match="topology"):
        streamrx.decode(mixed_samples(), topology=tmp_path / "none.toml", trace=tmp_path / "t.json")
    assert not list(tmp_path.iterdir())


def test_generated_noise_and_signal_have_the_snr_asked_for():
    capture = streamrx.generate(mcs=9, packets=20, snr=10, channel="awgn", rx=3)
    frame = np.hstack([capture.samples[:, sent.start : sent.end] for sent in capture.frames])
    noise = np.var(np.hstack([capture.samples[:, sent.end : sent.end + 400] for sent in capture.frames]))
    assert 10 * np.log10((np.var(frame) - noise) / noise * 64 / 56) == pytest.approx(10, abs=0.15)


def test_on_one_capture_iterations_and_then_the_estimator_recover_clearly_more():
    samples = streamrx.generate(packets=120, snr=14, cfo=3e4).samples

    def losses(**options):
        return 120 - sum(frame.status == "ok" for frame in streamrx.decode(samples, processes=1, **options))

    preamble = losses(estimator="preamble")
    assert losses(estimator="preamble", iterations=1) > 1.5 * preamble
    assert preamble > 1.8 * losses(estimator="punctured")


def test_the_async_api_gives_the_same_frames_and_may_be_left_early():
    async def collect(most, **options):
        found = []
        async with streamrx.decode_async(mixed_samples(), **options) as frames:
            async for frame in frames:
                found.append(frame)
                if len(found) == most:
                    raise KeyError("the user's own")
        return found

    assert trio.run(lambda: collect(None, processes=1)) == mixed_frames()
    with pytest.raises(KeyError, match="own"):
        trio.run(lambda: collect(2, processes=2, lanes=1))
    assert not workers_of()


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "kalman"},
        {"estimator": "perfect"},
        {"estimator": "no_such_module:X"},
        {"estimator": "json:JSONDecoder"},
        {"decoder": "streamrx.extend:Decoder"},
        {"iterations": 0},
        {"iterations": 2.5},
        {"threshold": float("nan")},
        {"lag": 0},
        {"details": 3},
        {"delays": None},
        {"rate": "fast"},
        {"llr_bits": 1},
        {"processes": 0},
        {"processes": "many"},
        {"lanes": 257},
        {"timing": "loose"},
        {"symbol_clock": "4"},
        {"topology": "missing.toml"},
        {"trace": "no/such/folder/t.json"},
    ],
    ids=str,
)
def test_a_bad_option_is_an_input_error_of_one_line(options):
    with pytest.raises(streamrx.InputError, match=r"^[^\n]{10,300}$"):
        streamrx.decode(mixed_samples(), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"mcs": 32},
        {"bytes": 4},
        {"mcs": 0, "bytes": 9000},
        {"rx": 9},
        {"snr": float("nan")},
        {"packets": 10**6},
        {"legacy_rate": 11},
    ],
    ids=str,
)
def test_impossible_traffic_is_refused(options):
    with pytest.raises(streamrx.InputError):
        streamrx.generate(**options)


def test_the_example_estimator_runs_as_an_actor_and_in_simulation(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    samples, name = streamrx.generate(packets=100, snr=14).samples, "gradient:GradientEstimator"
    frames = streamrx.decode(samples, estimator=name, processes=2)
    plain = streamrx.decode(samples, estimator="preamble", processes=1)
    assert sum(frame.status == "ok" for frame in frames) > sum(frame.status == "ok" for frame in plain)
    result = run_here(
        "simulate", "--estimator", f"preamble,{name}", "--snr", 14, "--packets", 128, "--workers", 2, "--json"
    )
    errors = {point["estimator"]: point["errors"] for point in map(json.loads, result.stdout.splitlines())}
    assert errors[name] < errors["preamble"]


@each_waveform
def test_a_waveform_decodes_through_the_actors_after_multipath(load):
    sent, psdu, mpdus, ppdu, _ = load()
    rng = np.random.default_rng(list(psdu))
    heard = Multipath(delay_profile("exponential"), len(sent), len(sent), rng).apply(sent / sent.std())
    heard = with_carrier_offset(np.pad(heard, ((0, 0), (300, 300))), rng.uniform(-2e5, 2e5))
    (frame,) = streamrx.decode(heard + complex_noise(rng, heard.shape, 1e-4), processes=1)
    assert (frame.status, frame.psdu, frame.gi) == ("ok", psdu, "short" if ppdu.guard == 8 else "long")
    assert [psdu[mpdu.offset :][: mpdu.length] for mpdu in frame.mpdus] == mpdus


def test_details_wait_for_a_paused_reader_within_the_bound_on_memory(monkeypatch):
    from streamrx.runtime import ledger
    from streamrx.runtime.actors import sink

    made, make = [], sink._tapped_details
    monkeypatch.setattr(sink, "_tapped_details", lambda *given: made.append(make(*given)) or made[-1])
    monkeypatch.setattr(ledger, "MAX_DETAILS_BYTES", 1 << 20)
    capture = streamrx.generate(packets=100, bytes=200)
    frames = streamrx.decode_iter(capture.samples, details=True, processes=1)
    first = next(frames)
    time.sleep(1)
    size = sum(array.nbytes for array in vars(first.details).values())
    # The ledger, and the three lists that may be on their way to the reader.
    assert len(made) <= 4 * math.ceil((1 << 20) / size) < 20
    assert [frame.psdu for frame in (first, *frames)] == [frame.psdu for frame in capture.frames]
