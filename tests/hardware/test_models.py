"""Models as users write them."""

import shutil
from pathlib import Path

import pytest

import streamrx
from streamrx.config.receiver import Receiver
from streamrx.errors import InputError
from streamrx.stages.turbo.costs import Cost

VERSION_1 = Path(__file__).with_name("version-1.toml")
HEAD = 'format = "streamrx-hardware"\nversion = 1\n'


def test_a_file_of_version_1_is_read():
    assert Receiver(hardware=VERSION_1).model.costs == (
        Cost("demapper-*", None, 20_000, None),
        Cost("demapper-*", None, 4000, "tone"),
        Cost("estimator", "demapper-*", 1e6, None),
        Cost("decoder-*", None, 500, "bit", "ldpc"),
    )


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\n")]
)
def test_a_file_may_come_from_any_editor_and_have_any_name(tmp_path, encoding, newline):
    (path := tmp_path / "f=2 GHz.toml").write_text(VERSION_1.read_text(), encoding, newline=newline)
    assert Receiver(hardware=[str(path)]) == Receiver(hardware=VERSION_1)


def test_entries_add_up_but_replace_a_files_own(tmp_path):
    shutil.copy(VERSION_1, path := tmp_path / "model.toml")
    receiver = Receiver(hardware=[path, "clock=1GHz", "demapper-* = 7cycles", "demapper-*=1us"])
    path.unlink()
    assert [cost.picoseconds for cost in receiver.model.costs if cost.sender == "demapper-*"] == [7000, 1e6]


@pytest.mark.parametrize("name", ["paper", "asic", "fpga"])
def test_the_examples_say_what_they_are(name):
    assert Receiver(hardware=f"example:{name}", iterations=1).model.costs
    path = Path(streamrx.__file__).with_name("config") / "hardware_examples" / f"{name}.toml"
    assert path.read_text().startswith("# An illustration")


@pytest.mark.parametrize(
    ("hardware", "words"),
    [
        (["decoder-8=1us"], "no actor or link 'decoder-8'"),
        (["decodr-*=1us"], "no actor or link"),
        (["demapper-1:demapper-2=1us"], "no actor or link"),
        (["decoder-1=3"], "not a cost"),
        (["decoder-1=-3us"], "not a cost"),
        (["decoder-1=3us/frame"], "for each tone, bit"),
        (["=3us"], "write ACTOR=3us"),
        (["decoder-1=30cycles"], "add the clock"),
        (["clock=fast"], "such as 400MHz"),
        (["clock=0Hz"], "such as 400MHz"),
        (["clock=1GHz", "clock=2GHz"], "one clock"),
        (["decoder-1=2us+1us"], "no jitter"),
        (["decoder-1=2s"], "at most 1 s"),
        (["decoder-1=1ms/bit"], "10 us for each"),
        (["decoder-1=1us,2us"], "only simulate and design"),
        (["turbo/decoder-1=1us"], "bcc, ldpc"),
        (["missing.toml"], "No such file.*example:asic"),
        (["example:dsp"], "example:asic"),
        (["/"], "not a plain file"),
        (["sink=1ns"] * 257, "at most 256"),
        (3, "is a list"),
    ],
)
def test_a_wrong_entry_is_refused_by_name(hardware, words):
    with pytest.raises(InputError, match=words):
        Receiver(hardware=hardware)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "begin it with format"),
        ("[costs\n", "not valid TOML"),
        (HEAD.replace("1", "3"), "upgrade"),
        (HEAD, r"no \[costs\]"),
        (HEAD + 'estimator = "1us"', r"belong under \[costs\]"),
        (HEAD + "[costs]\nestimator = 3", "needs its unit"),
        (HEAD + "a." * 600_000 + "a = 1", "1 MiB"),
        (HEAD + "a." * 20_000 + "a = 1", "dotted key of 20,001 parts"),
        (HEAD + "# 3 µs", "save it as UTF-8"),
    ],
    ids=range(9),
)
def test_a_wrong_file_is_refused_by_name(tmp_path, text, words):
    (tmp_path / "model.toml").write_text(text, encoding="latin-1")
    with pytest.raises(InputError, match=words):
        Receiver(hardware=[tmp_path / "model.toml"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"timing": "free"}, "needs --hardware"),
        ({"estimator": "song", "hardware": ["sink=1us"]}, "models the pipeline"),
    ],
)
def test_a_simulation_refuses_what_has_no_modelled_time(options, words):
    with pytest.raises(InputError, match=words):
        streamrx.simulate(packets=1, **options)
