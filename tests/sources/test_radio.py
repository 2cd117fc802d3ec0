"""The system's real SoapySDR, with a driver of our own that plays a file. No other driver is loaded."""

import ctypes
import json
import os
import re
import signal
import subprocess
import time
from collections import namedtuple
from contextlib import closing
from functools import cache
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamrx
from streamrx.errors import InputError, RunError
from streamrx.sources.live import radio as radio_module
from streamrx.sources.live import radio_reading, soapysdr
from streamrx.sources.opening import open_input
from streamrx.sources.wrapper import Watched
from tests.decoding import QUICK, psdus, run_here
from tests.runtime.runs import raw_bytes, started
from tests.sources.reading import written
from tests.sources.test_live import take

NOON_NS = 1_767_268_800 * 10**9
TUNED = "--frequency", 2437e6, "--channels", 2, "--idle-timeout", 0.3
RATE, PERIOD = 5e6, 1 << 22
Heard = namedtuple("Heard", ["lost", "errors", "notes", "report"])
"""`errors` are how many samples too late each chunk was placed, and `report` is the driver's."""


@cache
def capture():
    return streamrx.generate(mcs=11, packets=6, bytes=300, snr=30)


def sent():
    return [frame.psdu.hex() for frame in capture().frames]


@cache
def _built_driver(base):
    """Once for a process, since SoapySDR keeps the first that it has loaded."""
    folder, source = base / "soapy", Path(__file__).with_name("file_radio.cpp")
    folder.mkdir(exist_ok=True)
    command = ["c++", "-O2", "-shared", "-fPIC", source, "-lSoapySDR", "-o", folder / "libfileRadio.so"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = f"this needs a C++ compiler and libsoapysdr-dev: {getattr(error, 'stderr', error)!s:.300}"
        (pytest.fail if os.environ.get("STREAMRX_REQUIRE_SOAPY") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    folder = _built_driver(tmp_path_factory.getbasetemp())
    # The root is where the installed drivers would be looked for. Some of those search the network.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
        patch.setenv("SOAPY_SDR_ROOT", str(folder))
        yield ctypes.CDLL(str(folder / "libfileRadio.so"))


@pytest.fixture
def radio(driver, tmp_path):
    path = written(tmp_path / "air", raw_bytes(capture().samples))

    def named(**more):
        arguments = {"driver": "file", "path": path, "channels": 2, "log": tmp_path / "log"} | more
        return "soapy:" + ",".join(f"{key}={value}" for key, value in arguments.items())

    return named


def test_two_antennas_are_tuned_started_together_and_stamped(decode, radio, tmp_path):
    frames, told = decode(radio(clock=NOON_NS), *TUNED, "--gain", 31.5, "--connector", "RX2")
    assert psdus(frames) == sent()
    assert "at 2437 MHz and 19.999999 MS/s, with a gain of 31.5 dB" in told
    assert "lost" not in told
    assert {frame["frequency_hz"] for frame in frames} == {2437e6}
    assert all(abs(frame["time_ns"] - NOON_NS - 50 * frame["start"]) <= 1 for frame in frames)
    settings = [f"frequency {n} 2437000000\nantenna {n} RX2\ngain {n} 31.5\n" for n in range(2)]
    assert (tmp_path / "log").read_text() == "".join(
        settings
    ) + "activate on time\ndeactivate\nclose\nunmake\n"


def test_an_overflow_costs_its_own_samples_and_no_others(decode, radio):
    second, fourth = capture().frames[1], capture().frames[3]
    lose = fourth.start - 100 - (second.end - 300)
    frames, told = decode(radio(clock=5, overflow=second.end - 300, lose=lose), *TUNED)
    assert [frame["status"] for frame in frames] == ["ok", "truncated", "ok", "ok", "ok"]
    assert abs(frames[2]["start"] - fourth.start) <= 3
    assert f"{lose:,} samples" in told
    assert "time_ns" not in frames[0]  # Its clock was never set.


def test_without_timestamps_an_overflow_is_still_a_gap_and_its_size_an_estimate(decode, radio):
    frames, told = decode(radio(overflow=capture().frames[1].end - 300, lose=1), *TUNED)
    assert [frame["status"] for frame in frames] == ["ok", "truncated", "ok", "ok", "ok", "ok"]
    assert re.search(r"estimates.*lost at the input", told, re.DOTALL)


@pytest.fixture
def listen(driver, radio, tmp_path, monkeypatch):
    """Plays samples that state their own number, by a made-up wall clock, and compares."""
    monkeypatch.setattr(radio_reading, "_clock_gettime", driver.virtual_clock_gettime)
    path = written(tmp_path / "counting", np.arange(PERIOD).astype(np.complex64).repeat(2).tobytes())

    def run(seconds, stream_args=None, **more):
        more = {"speed": 1.00005, "samples": round(seconds * RATE), "report": tmp_path / "report"} | more
        options = {"rate": RATE, "channels": 2, "idle_timeout": 1, "stream_args": stream_args}
        source = open_input(radio(path=path, loop=1, virtual=1, **more), frequency=2437e6, **options)
        position, lost, errors = 0, 0, []
        for chunk in source.chunks(Event()):
            first, last = (int(chunk.samples[each, each].real) for each in (0, -1))
            position, lost = position + chunk.lost, lost + chunk.lost
            errors.append((position - first + PERIOD // 2) % PERIOD - PERIOD // 2)
            position += chunk.samples.shape[1]
            if last == (more["samples"] - 1) % PERIOD and position > more["samples"] - PERIOD // 2:
                break
        source.close()
        return Heard(lost, errors, " ".join(source.notes), json.loads((tmp_path / "report").read_text()))

    return run


def test_a_hackrf_loses_only_its_oldest_buffers(listen):
    heard = listen(1.2, "buffers=15", like="hackrf", stall=1_000_000, stall_ms=460)
    assert heard.lost == heard.report["lost"] > 0
    assert set(heard.errors) == {0}
    assert "overflowed" in heard.notes


def test_a_bladerfs_unreported_loss_is_counted_though_its_time_stands_still(listen):
    heard = listen(1.5, "buffers=64,buflen=16384", like="bladerf", stall=1_000_000, stall_ms=400)
    assert heard.report["lost"] > 0
    assert heard.lost == pytest.approx(heard.report["lost"], abs=0.005 * RATE)
    assert sum(abs(error) > 0.005 * RATE for error in heard.errors) <= 3  # Those next to the gap.
    assert "does not say so" in heard.notes


def test_a_pluto_that_gives_a_third_of_its_samples_is_found_out(listen):
    heard = listen(1.5, "bufflen=65536", like="pluto")
    assert heard.report["lost"] > 0.55 * 1.5 * RATE
    # A sample waits for four buffers to cross the link, which no clock here can see.
    crossing = 3 * 65536
    assert 0 <= np.median(heard.errors) < 8 * crossing
    assert heard.lost == pytest.approx(heard.report["lost"], rel=0.3)
    assert "link is too slow" in heard.notes


@pytest.mark.parametrize("like", ["bladerf", "hackrf"])
def test_the_default_ring_outlasts_a_stall_and_no_loss_is_invented(listen, like):
    heard = listen(0.9, like=like, stall=500_000, stall_ms=450)
    assert (heard.lost, heard.report["lost"], set(heard.errors)) == (0, 0, {0})
    assert "estimates" not in heard.notes


def test_chunks_that_are_kept_are_never_written_again(radio, tmp_path):
    counting = np.arange(2_000_000).astype(np.complex64)
    path = written(tmp_path / "counting", counting.tobytes())
    source = open_input(radio(path=path, channels=1, speed=1, clock=0), frequency=2437e6, idle_timeout=0.3)
    kept = [chunk.samples[0, 5:].real for index, chunk in enumerate(source.chunks(Event())) if index % 3 == 0]
    assert len(kept) > 5
    for index, samples in enumerate(kept):
        assert samples[0] > (kept[index - 1][-1] if index else 0)
        assert_array_equal(np.diff(samples), 1)


def test_timestamps_count_every_overflow_of_a_ring_exactly(listen):
    heard = listen(0.4, "buffers=40,buflen=1021", clock=0, stall=300_000, stall_ms=60)
    assert heard.lost == sum(count for _, count in heard.report["gaps"]) > 0
    assert set(heard.errors) == {0}
    assert "estimates" not in heard.notes


@pytest.mark.parametrize("like", ["hackrf", "pluto"])
def test_an_unplugged_radio_is_told_of_and_then_fails_the_run(radio, monkeypatch, like):
    monkeypatch.setattr(radio_module, "_QUIET_SECONDS", 0.1)
    monkeypatch.setattr(radio_module, "_GONE_SECONDS", 0.3)
    source = Watched(open_input(radio(like=like), frequency=2437e6, channels=2))
    assert source.is_radio
    chunks = source.chunks(Event())
    assert_array_equal(take(chunks, capture().samples.shape[1]), capture().samples)
    while "Still waiting" not in source.notes[-1]:  # No chunk has to come for that.
        time.sleep(0.01)
    with pytest.raises(RunError, match=r"stopped streaming: no sample came for 0\.3 s"):
        next(chunks)


@pytest.mark.parametrize(("own", "given", "used"), [(0, None, 38), (0, 0, 0), (10, None, 10)])
def test_a_radio_that_starts_with_no_gain_gets_half_its_range(radio, own, given, used):
    with closing(open_input(radio(gain=own), frequency=2437e6, gain=given)) as source:
        assert f"a gain of {used} dB" in source.notes[0]


def test_a_radio_that_breaks_fails_the_run_after_the_frames_so_far(decode, capfd, radio, tmp_path):
    with pytest.raises(RunError, match="stopped streaming: STREAM_ERROR"):
        decode(radio(fail=capture().frames[2].start), *TUNED)
    assert capfd.readouterr().out.count('"ok"') == 2
    assert (tmp_path / "log").read_text().endswith("unmake\n")


@pytest.mark.parametrize(
    ("more", "options", "cause"),
    [
        ({}, {"frequency": None}, "Give --frequency"),
        ({}, {"frequency": 2437}, "in Hz"),
        ({}, {"frequency": 7e9}, "refuses --frequency 7000000000: out of range"),
        ({}, {"channels": 3}, "has 2 receive channel"),
        ({}, {"stream_args": "buffers"}, "is KEY=VALUE"),
        ({}, {"stream_args": "buffers=0"}, "refuses .* --stream-args buffers=0: no buffers"),
        ({}, {"format": "ci8"}, "not for a radio"),
        ({"driver": "absent"}, {}, "cannot open soapy:driver=absent.*module is installed"),
        ({"path": "/no/such"}, {}, "no such file"),
    ],
)
def test_refusals_name_the_cause(radio, more, options, cause):
    with pytest.raises(InputError, match=cause):
        open_input(radio(**more), **{"frequency": 2437e6} | options)


@pytest.mark.slow
def test_ctrl_c_stops_the_radio(radio, tmp_path):
    with started("decode", radio(), *TUNED[:4], "--idle-timeout", 600, *QUICK) as process:
        assert all("HT MCS 11" in process.stdout.readline() for _ in sent())
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert (tmp_path / "log").read_text().endswith("activate\ndeactivate\nclose\nunmake\n")


def test_a_radio_can_be_profiled(radio):
    result = run_here("profile", radio(), *TUNED, *QUICK, "--json")
    assert json.loads(result.stdout)["good_frames"] == len(sent())


def test_without_the_library_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(soapysdr, "library", soapysdr.library.__wrapped__)
    monkeypatch.setattr(soapysdr, "_LIBRARY_NAMES", ("libNoSuchLibrary.so",))
    monkeypatch.setattr(soapysdr.ctypes.util, "find_library", lambda name: None)
    with pytest.raises(InputError, match="apt install libsoapysdr"):
        open_input("soapy:driver=file", frequency=2437e6)


def test_a_gain_is_only_for_a_radio():
    with pytest.raises(InputError, match="for a radio"):
        streamrx.decode(capture().samples, gain=3)
    with pytest.raises(InputError, match="for a radio"):
        streamrx.decode(capture().samples, stream_args="buffers=9")
