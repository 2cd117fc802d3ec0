import json
import os
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from streamrx.cli.app import build_app

HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path, monkeypatch):
    """An empty working directory, from which the user's modules can be imported in any process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(HERE)
    monkeypatch.setenv("PYTHONPATH", str(HERE), prepend=os.pathsep)


@pytest.fixture
def widened():
    """Gives samples as a radio at 40 MS/s hears them, 5 MHz above its centre and with Q before I."""

    def heard(samples):
        count = samples.shape[1]
        spectrum = np.insert(np.fft.fft(samples), [count // 2] * count, 0, axis=1)
        wide = np.fft.ifft(spectrum)
        return (1j * np.conj(wide * np.exp(2j * np.pi * np.arange(2 * count) / 8))).astype("<c8")

    return heard


@pytest.fixture
def start():
    """Starts `streamrx LINE`, and ends it with the test."""
    with ExitStack() as stack:

        def started(line):
            command = [sys.executable, "-P", "-m", "streamrx", *shlex.split(line)]
            pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            process = stack.enter_context(subprocess.Popen(command, text=True, **pipes))
            stack.callback(process.terminate)
            return process

        yield started


@pytest.fixture(scope="session")
def app():
    return build_app()


@pytest.fixture
def run(app, capfd):
    """Runs `streamrx LINE` in this process, to a good end.

    Gives its output, which with --json is a list of objects.
    """

    def finished(line):
        words = shlex.split(line)
        capfd.readouterr()
        status = app(words, prog_name="streamrx", standalone_mode=False)
        output, notes = capfd.readouterr()
        assert not status, notes
        is_json = "--json" in words and "--help" not in words
        return [json.loads(each) for each in output.splitlines()] if is_json else output

    return finished
