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
from tests.test_structure import ROOT

DECODE_OPTIONS = declared(Input) | declared(Baseband) | declared(Receiver) | declared(Runtime)


def sections(command):
    """The flags in a command's help, by heading."""
    _, *parts = re.split(
        r"^([A-Z][\w ]+):$", CliRunner().invoke(build_app(), [command, "--help"]).output, flags=re.M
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


@pytest.mark.slow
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
