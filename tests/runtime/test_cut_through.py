"""On live input a frame is decoded while it arrives, with the result that it would have had whole."""

import json
import subprocess
import time

import numpy as np
import pytest

import streamrx
from streamrx.stages.codes.bcc.bcjr import MaxLogDecoder
from tests.air import noisy
from tests.decoding import run_here
from tests.runtime.runs import (
    RAW_FLAGS,
    importing_from,
    raw_bytes,
    recoveries,
    slices,
    started,
    wait_until,
    workers_of,
)
from tests.runtime.watched import Watched


@pytest.fixture(scope="module")
def air():
    """Three frames near their limit. A pulse strikes the first, and the samples are cut in its last fifth."""
    capture = streamrx.generate(packets=3, bytes=500, ampdu=2, snr=17, cfo=40e3, clock_ppm=20)
    samples, first = capture.samples.copy(), capture.frames[0]
    samples[:, 1500:1560] += noisy(np.zeros((2, 60), np.complex64), -15)
    return samples, first.start + 4 * (first.end - first.start) // 5


def whole(*chunks, estimator="punctured"):
    watched = Watched(False, estimator)
    for chunk in chunks:
        watched.source.hand(*chunk)
    return watched.results()


@pytest.mark.parametrize("estimator", ["punctured", "joint"])
@pytest.mark.parametrize(
    "then", ["the rest comes", "the stream stops", "samples are lost", "the signal stops"]
)
def test_a_frame_cut_through_equals_the_whole_one_bit_for_bit(air, then, estimator):
    samples, cut = air
    rest = {
        "the rest comes": [(samples[:, cut:],)],
        "the stream stops": [],
        "samples are lost": [(samples[:, cut + 90 :], 90)],
        "the signal stops": [(noisy(np.zeros((2, 900)), 17),), (samples[:, 4000:],)],
    }[then]
    watched = Watched(True, estimator, patience=0.2)
    for piece in np.array_split(samples[:, :cut], 7, axis=1):
        watched.source.hand(piece)
    wait_until(lambda: watched.symbols_done_by("decoder-7") >= 10)
    for chunk in rest:
        watched.source.hand(*chunk)
    frames, details = watched.results()
    assert (frames, details) == whole((samples[:, :cut],), *rest, estimator=estimator)
    assert len(frames) == len(details) == (3 if rest else 1)


def test_a_worker_killed_in_mid_frame_changes_nothing_and_a_pause_is_no_stall(air):
    samples, cut = air
    watched = Watched(True, processes=2, patience=1)
    watched.source.hand(samples[:, :cut])
    before = wait_until(
        lambda: watched.symbols_done_by("decoder-7") >= 10 and watched.symbols_done_by("demapper-1")
    )
    time.sleep(1.6)
    assert not recoveries(watched.told, "no actor has moved")
    (worker,) = workers_of()
    worker.kill()
    wait_until(lambda: watched.symbols_done_by("demapper-1") > 1.5 * before)
    watched.source.hand(samples[:, cut:])
    assert watched.results() == whole((samples,))
    assert recoveries(watched.told, "signal 9")


def test_a_header_with_no_frame_behind_it_frees_the_pipeline(air):
    samples, _ = air
    chunks = [(np.hstack([samples[:, :1200], noisy(np.zeros((2, 600)), 17)]),), (samples[:, 4000:],)]
    watched = Watched(True)
    watched.source.hand(*chunks[0])
    wait_until(lambda: watched.symbols_done_by("demapper-1"))
    watched.source.hand(*chunks[1])
    frames, details = watched.results()
    assert (frames, details) == whole(*chunks)
    assert (frames[0].status, frames[0].psdu, len(frames)) == ("truncated", b"", 3)


def test_the_last_decoder_works_on_a_frame_while_its_pipe_pauses(tmp_path):
    capture, trace = streamrx.generate(packets=1, bytes=1000, snr=30), tmp_path / "trace.json"
    data, cut = raw_bytes(capture.samples), 16 * (400 + 4 * (capture.frames[0].end - 400) // 5)
    plugin = f"from {MaxLogDecoder.__module__} import MaxLogDecoder\nimport sys\n"
    plugin += "class Telling(MaxLogDecoder):\n def decode(self, *given):\n  print('step', file=sys.stderr)\n"
    (tmp_path / "telling.py").write_text(plugin + "  return super().decode(*given)\n")
    flags = *RAW_FLAGS, "--json", "--processes", 1, "--trace", trace, "--decoder", "telling:Telling"
    environment = importing_from(tmp_path)
    with started("decode", "-", *flags, stdin=subprocess.PIPE, text=False, env=environment) as process:
        process.stdin.write(data[:cut])
        process.stdin.flush()
        for _ in range(7 * 20):
            assert process.stderr.readline()
        output, _ = process.communicate(data[cut:])
    assert bytes.fromhex(json.loads(output)["psdu"]) == capture.frames[0].psdu
    events = slices(trace)
    rest_came = min(e["ts"] for e in events if e["name"] == "front-end" and e["args"].get("symbol", 0) > 30)
    assert sum(e["name"] == "decoder-7" and e["ts"] < rest_came for e in events) >= 10


def test_a_profile_counts_latency_from_arrival_and_the_frames_end_waits_only_for_its_last_symbols():
    result = run_here(
        "profile", "--bytes", 2600, "--packets", 2, "--load", 2, "--processes", 1, "--iterations", 2, "--json"
    )
    figures = json.loads(result.stdout)
    # Paced, a symbol takes 4.3 ms. The last decoder finishes one when the next has come, on any CPU.
    assert figures["symbol_arrival_latency_ms"]["p50"] > figures["symbol_latency_ms"]["p50"] > 4
    assert figures["frame_latency_ms"]["p50"] > 0
    assert figures["good_frames"] == 2
