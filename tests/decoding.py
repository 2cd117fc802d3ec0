"""Commands, run in the test's own process. A new interpreter takes seconds to reach its first frame."""

import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack, chdir, contextmanager
from unittest.mock import patch

import numpy as np

from streamrx.cli import exit_status
from streamrx.cli.app import build_app
from streamrx.cli.console import console
from tests.sources.reading import interleaved, written

QUICK = ["--processes", "1", "--iterations", "2"]


def run_here(*arguments, cwd="."):
    """`streamrx ARGUMENTS`, with the exit status and the two streams that `subprocess.run` would give.

    Where signals, pipes, limits or imports are the subject, use `tests.runtime.runs.run`.
    """
    arguments = list(map(str, arguments))
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        with chdir(cwd), _redirected("stdout", 1, output), _redirected("stderr", 2, errors), _as_if_alone():
            status = exit_status(arguments)
        return subprocess.CompletedProcess(arguments, status, _text_in(output), _text_in(errors))


@contextmanager
def _redirected(name, descriptor, file):
    """Both the descriptor, which children and libraries write to, and Python's stream."""
    with ExitStack() as stack:
        original = os.dup(descriptor)
        stack.callback(os.close, original)
        stack.callback(os.dup2, original, descriptor)
        os.dup2(file.fileno(), descriptor)
        stream = stack.enter_context(open(descriptor, "w", 1, encoding="utf-8", closefd=False))
        stack.enter_context(patch.multiple(sys, **{name: stream, f"__{name}__": stream}))
        yield


@contextmanager
def _as_if_alone():
    """Logs and warnings reach standard error, not pytest, and no console outlives its stream."""
    console.cache_clear()
    try:
        with patch.object(logging.root, "handlers", []), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
        sys.stderr.writelines(f"{each.category.__name__}: {each.message}\n" for each in caught)
    finally:
        console.cache_clear()


def _text_in(file):
    file.seek(0)
    return file.read().decode(errors="replace")


def decoder(capfd):
    """A function that runs `decode`, and returns its frames and what it told the user. Errors are raised."""
    app = build_app()

    def run(*arguments):
        capfd.readouterr()
        app(["decode", "--json", *QUICK, *map(str, arguments)], standalone_mode=False)
        printed = capfd.readouterr()
        return [json.loads(line) for line in printed.out.splitlines()], printed.err

    return run


def raw(folder, samples):
    return written(folder / "capture", interleaved(samples.astype(np.complex64)).tobytes())


def remedies(told):
    """The flags that the summary names, one string for each piece of advice."""
    return re.findall(r"(?:give|appear with) (--[-a-z0-9. ]+?)(?:\.\s|,)", told)


def psdus(frames):
    return [frame["psdu"] for frame in frames if frame["status"] == "ok"]
