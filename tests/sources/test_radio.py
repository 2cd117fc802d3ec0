"""The system's real SoapySDR, with a driver of our own that plays a file. No other driver is loaded."""

import json
import os
import re
import signal
import subprocess
from functools import cache
from pathlib import Path

import pytest

import streamrx
from streamrx.errors import InputError, RunError
from streamrx.sources.live import soapysdr
from streamrx.sources.opening import open_input
from tests.decoding import QUICK, psdus, run_here
from tests.runtime.runs import raw_bytes, started
from tests.sources.reading import written

NOON_NS = 1_767_268_800 * 10**9
TUNED = "--frequency", 2437e6, "--channels", 2, "--idle-timeout", 0.3


@cache
def capture():
    return streamrx.generate(mcs=11, packets=6, bytes=300, snr=30)


def sent():
    return [frame.psdu.hex() for frame in capture().frames]


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("soapy"), Path(__file__).with_name("file_radio.cpp")
    command = ["c++", "-O2", "-shared", "-fPIC", source, "-lSoapySDR", "-o", folder / "libfileRadio.so"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = f"this needs a C++ compiler and libsoapysdr-dev: {getattr(error, 'stderr', error)!s:.300}"
        (pytest.fail if os.environ.get("STREAMRX_REQUIRE_SOAPY") else pytest.skip)(reason)
    # The root is where the installed drivers would be looked for. Some of those search the network.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
        patch.setenv("SOAPY_SDR_ROOT", str(folder))
        yield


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
    with started("decode", radio(), *TUNED[:4], *QUICK) as process:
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
