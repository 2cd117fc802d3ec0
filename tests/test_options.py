"""An option is declared once, and its flag, its keyword and its sweep axis follow."""

import inspect
import re
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import streamrx
from streamrx.cli.app import build_app
from streamrx.config.input import Baseband, Input
from streamrx.config.link import Traffic
from streamrx.config.options import declared
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.config.sweep import SWEEP_OPTIONS
from tests.decoding import run_here
from tests.test_structure import ROOT

DECODE_OPTIONS = declared(Input) | declared(Baseband) | declared(Receiver) | declared(Runtime)


def sections(command):
    """The flags in a command's help, by heading."""
    _, *parts = re.split(
        r"^([A-Z0-9][\w .,]+):$", CliRunner().invoke(build_app(), [command, "--help"]).output, flags=re.M
    )
    return {
        head: re.findall(r"^  (--[\w-]+)", text, re.M)
        for head, text in zip(parts[::2], parts[1::2], strict=True)
    }


@pytest.mark.parametrize(
    ("command", "options"),
    [("decode", DECODE_OPTIONS), ("generate", declared(Traffic)), ("simulate", SWEEP_OPTIONS)],
)
def test_every_option_is_a_keyword_and_a_flag_under_its_subject(command, options):
    keywords, headed = inspect.signature(getattr(streamrx, command)).parameters, sections(command)
    for name, each in options.items():
        assert keywords[name].default == each.default
        assert each.flag in headed[each.option.subject]


@pytest.mark.parametrize("command", ["decode", "profile", "simulate", "demo"])
def test_a_long_help_page_is_in_short_sections(command):
    headed = sections(command)
    assert "--iterations" in headed["Receiver"]
    assert max(map(len, headed.values())) <= 12
    assert "\\[" not in run_here(command, "--help").stdout


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["25e6", "25M", "25 MS/s", "25000k", "0.025GHz"])
def test_hertz_may_have_a_prefix_and_a_unit(tmp_path, rate):
    (tmp_path / "a.cs16").write_bytes(bytes(4000))
    assert "at 25 MS/s" in run_here("decode", tmp_path / "a.cs16", "--rate", rate, "--processes", 1).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("decode a --rate 20m", "--rate takes one number in Hz, such as"),
        ("decode a --iterations seven", "--iterations takes one whole number, not 'seven'."),
        ("generate a --bytes 100,1500", "For several, run it once for each."),
        ("simulate --seed 1,2", "For several, run it once for each."),
    ],
)
def test_what_is_no_number_is_refused_in_our_own_words(tmp_path, arguments, words):
    result = run_here(*arguments.split(), cwd=tmp_path)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert words in result.stderr


def test_a_type_checker_knows_the_keywords(tmp_path):
    program = tmp_path / "program.py"
    lines = [
        "import streamrx",
        "frames = streamrx.decode(source=streamrx.generate(snr=9).samples, llr_bits=4, details={1})",
        "streamrx.decode('a.dat', llr_bits='four')",
        "streamrx.generate_file(path='a', snr_db=3)",
        "frames[0].psdu + 1",
    ]
    program.write_text("\n".join(lines))
    result = subprocess.run([sys.executable, "-m", "mypy", program], cwd=ROOT, capture_output=True, text=True)
    assert re.findall(r"program.py:(\d+): error", result.stdout) == ["3", "4", "5"]
