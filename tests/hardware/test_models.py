"""Models as users write them."""

import json
import shutil
from pathlib import Path

import pytest

import streamrx
from streamrx.config.cautions import cautions
from streamrx.config.receiver import Receiver
from streamrx.errors import InputError
from streamrx.stages.turbo.costs import Cost
from tests.decoding import run_here
from tests.hardware.chips import figures_of

VERSION_1 = Path(__file__).with_name("version-1.toml")
VERSION_2 = VERSION_1.with_name("version-2.toml")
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
        (HEAD + "units = 2", "must be a table"),
        (HEAD + "[units]\nsink = 1\nldpc-skip = true", "above the first table"),
        (HEAD + "ldpc-iterations = 2.5", "LDPC iterations"),
    ],
    ids=range(12),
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


def test_a_file_of_version_2_is_its_flags():
    costs = ["clock=500MHz", "demapper-*=10cycles + 2cycles/tone every 2cycles/tone", "rescue=1ms"]
    costs += ["ldpc/decoder-*=40cycles/codeword + 90cycles/iteration"]
    rest = {"units": ["decoder-*=2"], "fifo": {"demapper-*:decoder-*": 8}, "fixed": "llr=q4.2"}
    assert Receiver(hardware=VERSION_2) == Receiver(hardware=costs, ldpc_iterations=8, ldpc_skip=True, **rest)


def test_flags_come_after_a_files_tables():
    given = {"units": ["decoder-*=3", "decoder-1=none"], "fifo": ["*:*=none"], "fixed": ["llr=none"]}
    receiver = Receiver(hardware=VERSION_2, ldpc_iterations=4, **given)
    assert [receiver.model.pool_of(f"decoder-{k}") for k in (1, 2)] == [("decoder-1", 1), ("decoder-*", 3)]
    assert (receiver.model.depth_of("demapper-1", "decoder-1"), receiver.fixed, receiver.ldpc_iterations) == (
        0,
        (),
        4,
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"units": ["decoder-*=0"]}, "from 1 to 128"),
        ({"units": ["decoder-*=1.5"]}, "whole number"),
        ({"units": ["decoder-*"]}, "entries such as"),
        ({"units": ["decoder-*=1,2"]}, "only simulate and design"),
        ({"units": ["decodr-*=1"]}, "no actor or link"),
        ({"units": ["decoder-*=1"], "hardware": []}, "add --hardware"),
        ({"units": 2}, "is a list"),
        ({"fifo": ["decoder-*=2"]}, "FROM:TO=N"),
        ({"fifo": ["*:*=5000"]}, "from 1 to 4096"),
        ({"fifo": ["sink:*=2"]}, "no actor or link"),
        ({"fixed": ["llrs=Q4.2"]}, "no field 'llrs'"),
        ({"fixed": ["llr=6"]}, "write Qm.n"),
        ({"fixed": ["llr=Q0.4"]}, "sign is one of the whole"),
        ({"fixed": ["llr=Q1.0"]}, "2 to 32 bits"),
        ({"fixed": ["llr=Q20.20"]}, "2 to 32 bits"),
        ({"fixed": ["scale=Q1.4"]}, "two whole bits"),
        ({"fixed": ["llr=Q4.2"], "llr_bits": 6}, "leave one out"),
        ({"ldpc_iterations": 0}, "LDPC iterations"),
        ({"hardware": ["*:*=2us every 1us"]}, "only an actor's work"),
        ({"hardware": ["sink=2us every"]}, "not a cost"),
        ({"hardware": ["demapper-*=1ns/iteration"]}, "only a decoder"),
    ],
)
def test_a_wrong_option_of_a_chip_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        Receiver(**{"hardware": ["sink=1us"]} | options)


def test_a_cost_may_be_for_the_demapper_that_a_frame_gets():
    hardware = "max-log/demapper-*=1ns/point", "mmse/demapper-*=2us", "map/demapper-*=3us"
    chosen = {}, {"mcs": 19}, {"coding": "ldpc"}, {"demapper": "mmse", "decoder": "max-log"}
    costs = [figures_of(*hardware, iterations=1, **each).stages[1].cost_us for each in chosen]
    assert costs == [52 * 16 / 1000, 2, 3, 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, None),
        ({"estimator": "preamble", "demapper": "mmse", "decoder": "sova"}, None),
        ({"estimator": "preamble-smoothed"}, "the estimator preamble-smoothed costs nothing"),
        ({"estimator": "preamble-smoothed", "hardware": ["preamble-smoothed/estimator=1us"]}, None),
        ({"estimator": "mine:Own(step=1)"}, "--hardware 'mine:Own/estimator=TIME'"),
        ({"estimator": "mine:Own(step=1)", "hardware": ["mine:Own/estimator=1us"]}, None),
        ({"demapper": "mine:Own"}, "costs only what any demapper does"),
        ({"hardware": ["decoder-*=1us"]}, "adds to the file's cost for bcc/decoder-* and ldpc/decoder-*"),
        ({"hardware": ["bcc/decoder-*=1us", "clock=1GHz", "sink=1us"]}, None),
        ({"ldpc_iterations": 4}, "the same time however much it decodes"),
        ({"rescue": True}, "no price for --rescue"),
        ({"rescue": True, "hardware": ["rescue=1ms"]}, None),
        ({"units": ["decoder-*=9"]}, "2 would stand idle"),
    ],
)
def test_a_model_that_may_mislead_gets_a_warning(options, words):
    said = list(cautions(Receiver(**options | {"hardware": ["example:asic", *options.get("hardware", ())]})))
    assert [words in line for line in said] == [True] * bool(words)


@pytest.mark.parametrize("command", ["decode", "simulate", "design"])
def test_every_command_warns_and_shows_what_the_costs_come_to(command, tmp_path, caplog):
    sweep = ["--bytes", 20, "--workers", 1]
    own = {
        "decode": [streamrx.generate_file(tmp_path / "a.sigmf-meta", packets=1)],
        "simulate": [*sweep, "--snr", 30, "--packets", 1],
        "design": [*sweep, "--per", 0.5, "--errors", 5],
    }[command]
    result = run_here(
        command, *own, "--iterations", 1, "--hardware", "example:asic", "--hardware", "decoder-*=1us"
    )
    assert "adds to the file's cost" in result.stderr + caplog.text
    assert f"each decoder {1 + (64 + 208) / 400:g}," in result.stderr


def test_a_decoders_cost_may_be_for_its_own_algorithm():
    hardware = "max-log/decoder-*=1us", "sova/decoder-*=2us"
    chosen = (
        {"demapper": "mmse"},
        {"decoder": "sova", "demapper": "max-log"},
        {"coding": "ldpc", "demapper": "max-log"},
    )
    figures = [figures_of(*hardware, iterations=1, **each) for each in chosen]
    assert [each.stages[2].cost_us for each in figures] == [1, 2, 0]
    assert ["none of the model's costs for decoder-* applies" in each.verdict for each in figures] == [
        False,
        False,
        True,
    ]


@pytest.mark.parametrize("entry", ["ldpc/decoder-*=1us", "mmse/demapper-*=1us", "decoder-*=1us/iteration"])
def test_a_sweep_warns_of_frames_that_no_cost_is_for(entry, caplog):
    streamrx.simulate(hardware=entry, snr=[20, 30], bytes=20, iterations=1, packets=1, workers=1)
    assert caplog.text.count("At MCS 11 with BCC, none of the model's costs") == 1


def test_a_files_skipping_can_be_turned_off():
    flags = (
        "simulate",
        "--hardware",
        VERSION_2,
        "--coding",
        "ldpc",
        "--snr",
        30,
        "--packets",
        1,
        "--workers",
        1,
    )
    printed = (run_here(*flags, "--json", *more).stdout for more in ([], ["--no-ldpc-skip"]))
    assert [json.loads(each)["ldpc_skip"] for each in printed] == [True, False]
