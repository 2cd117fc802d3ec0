"""The `decode` command, run in the test's own process."""

import json
import re

import numpy as np

from streamrx.cli.app import build_app
from tests.sources.reading import interleaved, written

QUICK = ["--processes", "1", "--iterations", "2"]


def decoder(capfd):
    """A function that runs the command, and returns its frames and what it told the user."""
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
