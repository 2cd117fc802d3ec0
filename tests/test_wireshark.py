"""`streamrx extcap`, by hand and under the real tshark, which captures only from our own interfaces."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamrx
from streamrx.errors import InputError
from streamrx.wireshark import interfaces, launcher
from tests.decoding import run_here
from tests.runtime.runs import run
from tests.sources.reading import written
from tests.sources.test_radio import driver, radio  # noqa: F401

AWKWARD = "a b'c\"d $(touch sprung) `touch sprung`"
RADIO = interfaces.interfaces(plugged_in=False)[0]


@pytest.fixture
def home(tmp_path, monkeypatch):
    (folder := tmp_path / AWKWARD).mkdir()
    monkeypatch.setenv("HOME", str(folder))
    for name in "XDG_CONFIG_HOME", "WIRESHARK_CONFIG_DIR":
        monkeypatch.delenv(name, raising=False)
    return folder


@pytest.fixture
def tshark(home):
    """Makes the command line for one of our interfaces, with these options."""
    if not shutil.which("tshark"):
        (pytest.fail if os.environ.get("STREAMRX_REQUIRE_TSHARK") else pytest.skip)("this needs tshark")
    assert run_here("extcap", "--install").returncode == 0

    def command(interface, *more, **options):
        preferences = [f"-oextcap.streamrx_{interface}.{name}:{value}" for name, value in options.items()]
        fields = "-Tfields", "-ewlan.seq", "-eradiotap.channel.freq"
        return ["tshark", "-n", "-l", "-i", f"streamrx-{interface}", *fields, *preferences, *more]

    return command


@pytest.fixture
def recording(tmp_path):
    made = streamrx.generate(mcs=3, packets=4, bytes=100, snr=30, rx=1)
    return written(tmp_path / f"-{AWKWARD}.cf32", made.samples.tobytes()), made.frames


def finished(command):
    return subprocess.run(command, capture_output=True, text=True, check=False)


def scripts_in(home):
    return sorted(str(path.relative_to(home)) for path in home.rglob("streamrx"))


def test_it_is_installed_for_old_and_new_releases_and_removed_again(home):
    for _ in range(2):
        assert run_here("extcap", "--install").returncode == 0
    assert scripts_in(home) == [".config/wireshark/extcap/streamrx", ".local/lib/wireshark/extcap/streamrx"]
    assert run_here("extcap", "--uninstall").stderr.count("Removed") == 2
    assert scripts_in(home) == []


def test_an_old_configuration_folder_is_not_hidden_by_a_new_one(home):
    (home / ".wireshark").mkdir()
    run_here("extcap", "--install")
    assert scripts_in(home) == [".local/lib/wireshark/extcap/streamrx", ".wireshark/extcap/streamrx"]


@pytest.mark.parametrize("is_link", [False, True])
def test_someone_elses_file_stays(home, is_link):
    (theirs := home / ".config/wireshark/extcap/streamrx").parent.mkdir(parents=True)
    theirs.symlink_to("absent") if is_link else theirs.write_text("#!/bin/sh\n")
    result = run_here("extcap", "--install")
    assert (result.returncode, "was not written by streamrx" in result.stderr) == (2, True)
    run_here("extcap", "--uninstall")
    assert list(home.rglob("*extcap/*")) == [theirs]
    assert theirs.is_symlink() if is_link else theirs.read_text() == "#!/bin/sh\n"


def test_the_path_of_python_and_the_arguments_stay_text(home, monkeypatch):
    written(python := home / "python", b'#!/bin/sh\nprintf "%s\\n" "$@"\n').chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    (script,) = launcher.install([home])
    printed = subprocess.run([script, AWKWARD], capture_output=True, text=True, cwd=home, check=True).stdout
    assert printed.splitlines() == ["-P", "-m", "streamrx", "extcap", AWKWARD]
    assert not (home / "sprung").exists()


@pytest.mark.parametrize(
    "question",
    [
        "--extcap-interfaces --extcap-version=4.2",
        "--extcap-config --extcap-interface streamrx-radio --extcap-version 4.0",
        "--extcap-dlts --extcap-interface=streamrx-file",
    ],
)
def test_questions_are_answered_without_loading_anything_heavy(question):
    result = run("extcap", *question.split(), env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    lines = result.stdout.splitlines()
    assert lines
    assert all(re.fullmatch(r"(extcap|interface|arg|value|dlt) (\{[a-z]+=[^{}]+\})+", line) for line in lines)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "streamrx.wireshark.protocol" in loaded
    assert not loaded & {"numpy", "numba", "trio", "typer", "ctypes"}  # Without ctypes, no SoapySDR.


def test_a_radio_is_listed_while_it_is_plugged_in(tmp_path, monkeypatch):
    monkeypatch.setattr(interfaces, "USB_DEVICES", tmp_path)
    for name, vendor, product in ("1-1", b"1d50\n", b"6089\n"), ("1-2", b"046d\n", b"c077\n"):
        (tmp_path / name).mkdir()
        written(tmp_path / name / "idVendor", vendor)
        written(tmp_path / name / "idProduct", product)
    listed = re.findall(r"value=([\w-]+)", run_here("extcap", "--extcap-interfaces").stdout)
    assert listed == ["streamrx-radio", "streamrx-hackrf", "streamrx-file"]
    assert interfaces.interfaces(plugged_in=True)[1].decode_arguments({})[1] == "soapy:driver=hackrf"


@pytest.mark.parametrize(
    ("channel", "width", "mhz"),
    [
        ("ch1", 20, 2412),
        ("ch1", 40, 2422),
        ("ch11", 40, 2452),
        ("ch40", 40, 5190),
        ("ch48", 80, 5210),
        ("ch36", 160, 5250),
        ("ch144", 80, 5690),
        ("ch153", 80, 5775),
        ("ch37@6G", 160, 6185),
        ("ch178", 10, 5890),
    ],
)
def test_a_radio_is_tuned_to_the_channel_of_that_width(channel, width, mhz):
    arguments = RADIO.decode_arguments({"device": "driver=file", "channel": channel, "bandwidth": str(width)})
    assert {f"--frequency={mhz}000000", f"--rate={width}M", f"--bandwidth={width}"} <= set(arguments)


def test_an_offset_moves_the_tuning_and_not_the_channel():
    arguments = RADIO.decode_arguments({"device": "driver=file", "offset": "-10M", "rate": "40M"})
    assert {"--frequency=2447000000", "--offset=-10M", "--rate=40M"} <= set(arguments)


@pytest.mark.parametrize(
    ("channel", "width"), [("ch6", "80"), ("ch14", "40"), ("ch132", "160"), ("ch233@6G", "40")]
)
def test_a_channel_that_cannot_be_so_wide_is_refused(channel, width):
    with pytest.raises(InputError, match=f"is in no channel of {width} MHz"):
        RADIO.decode_arguments({"device": "driver=file", "channel": channel, "bandwidth": width})


@given(
    st.dictionaries(
        st.sampled_from([field.name for field in RADIO.fields]), st.text("-ch6 ,=M0auto", max_size=6)
    )
)
def test_no_value_in_the_dialog_becomes_a_flag_of_its_own(values):
    try:
        _, source, *flags = RADIO.decode_arguments({"device": "driver=file"} | values)
    except InputError:
        return
    assert source.startswith("soapy:")
    assert {flag.partition("=")[0] for flag in flags} <= {f"--{field.name}" for field in RADIO.fields}


def test_every_field_is_a_flag_of_decode_or_the_dialogs_own():
    flags = set(re.findall(r"--([\w-]+)", run_here("decode", "--help").stdout))
    names = {field.name for each in interfaces.interfaces(plugged_in=False) for field in each.fields}
    assert names - flags <= {"device", "file", "channel", "log"}


def test_a_capture_filter_is_refused_as_it_is_typed():
    asking = "extcap", "--extcap-interface", "streamrx-file", "--extcap-capture-filter"
    assert run_here(*asking, "").stdout == ""
    assert run_here(*asking, "wlan").stdout.startswith("Capture filters are not supported.")


def test_a_capture_is_the_pcap_of_decode_and_its_notes_go_only_to_the_log(recording, tmp_path):
    path, out, log = recording[0], tmp_path / "out", tmp_path / "log"
    capturing = "extcap", "--capture", "--extcap-interface", "streamrx-file", "--file", path, "--triage"
    result = run_here(*capturing, "--fifo", out, "--log", log)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
    run_here("decode", path, "--triage", "--pcap", tmp_path / "a.pcap")
    assert out.read_bytes() == (tmp_path / "a.pcap").read_bytes()
    assert "4 frames: 4 ok" in log.read_text()
    samples = path.read_bytes()
    for flags in ("--fifo", path), ("--fifo", tmp_path / "new", "--log", path):
        assert run_here(*capturing, *flags).returncode == 2
        assert path.read_bytes() == samples


@pytest.mark.slow
def test_tshark_captures_from_a_part_of_a_recording(tshark, recording):
    path, frames = recording
    result = finished(
        tshark("file", file=path, channel="ch36", start=(frames[1].start - 100) / 20e6, triage="true")
    )
    assert (result.returncode, result.stdout) == (0, "1\t5180\n2\t5180\n3\t5180\n")
    assert "extcap" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "options", "words"),
    [
        ((), {}, 'Fill in "Recording"'),
        ((), {"file": "absent"}, "absent: No such file"),
        (("-f", "wlan"), {"file": "absent"}, "Capture filters are not supported"),
    ],
)
def test_tshark_shows_our_errors(tshark, more, options, words):
    result = finished(tshark("file", *more, **options))
    assert result.returncode
    assert re.search(f"Error by extcap pipe: streamrx: .*{words}", result.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["stopped", "killed"])
def test_tshark_tunes_a_radio_and_its_end_frees_it(tshark, radio, tmp_path, ending):  # noqa: F811
    device = radio(loop=1, samples=10**12, speed=0.01, clock=0)
    command = tshark("radio", device=device, channel="ch36", gain=33, channels=2)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            first = process.stdout.readline()
            (ours,) = (each for each in psutil.Process(process.pid).children() if "extcap" in each.cmdline())
        finally:
            process.send_signal(ending)
        errors = process.communicate()[1]
    assert first.endswith("\t5180\n")
    with suppress(psutil.NoSuchProcess):  # Nobody may be there to reap an orphan.
        while ours.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.02)
    asked = (tmp_path / "log").read_text()
    assert asked.startswith("frequency 0 5180000000\ngain 0 33\n")
    assert asked.endswith("deactivate\nclose\nunmake\n")
    assert "extcap" not in errors
