"""The other projects' speeds, in units of work per second of CPU time."""

import os
import subprocess
import sys
from functools import cached_property
from pathlib import Path

from kernels import LDPC_BASE

HERE = Path(__file__).parent


def build_driver(folder: Path) -> Path:
    """Compiles peers.cpp, and returns the program."""
    driver = folder / "peers"
    build = ["c++", "-O3", "-march=native", HERE / "peers.cpp", "-o", driver, "-litpp", "-lvolk"]
    try:
        subprocess.run(build, check=True)
    except (OSError, subprocess.CalledProcessError):
        sys.exit("This needs Debian's packages: apt install g++ libitpp-dev libvolk2-dev time")
    return driver


class Peers:
    def __init__(self, folder: Path, seconds: float) -> None:
        self._folder, self._seconds = folder, str(seconds)

    @cached_property
    def _driver(self) -> Path:
        return build_driver(self._folder)

    def rate(self, what: str) -> float | None:
        """None for Sionna where it is not installed, here or in the Python that SIONNA_PYTHON names."""
        if what == "ldpc":
            shifts = " ".join(map(str, LDPC_BASE.ravel())).encode()
            return float(subprocess.check_output([self._driver, what, self._seconds], input=shifts))
        if what != "sionna":
            return float(subprocess.check_output([self._driver, what, self._seconds]))
        python = os.environ.get("SIONNA_PYTHON", sys.executable)
        if subprocess.run([python, "-c", "import sionna"], stderr=subprocess.DEVNULL).returncode:
            return None
        return float(subprocess.check_output([python, "-P", HERE / "sionna_peer.py", self._seconds]))
