"""Play busy air by the wall clock into `streamrx decode`, and see what comes out, and when.

It prints a row for docs/performance.md, and fails if the samples read and lost are not those sent.
"""

import argparse
import json
import math
import os
import re
import select
import struct
import subprocess
import sys
import tempfile
import time
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import zmq

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.busy_air import KINDS, Recording, start_and_psdu

HEADING = (
    "| source | MS/s | seconds | samples sent | read | reported lost | sure frames right "
    "| latency in ms: median, 99.9 %, worst | longest silence, ms | cores | MB in each quarter |"
)
DRIVER = Path(__file__).parents[1] / "tests" / "sources" / "file_radio.cpp"
OWN_SECONDS = 0.5
IDLE_SECONDS = 1.0
READING_SECONDS = 0.25
PIPE_BYTES = 1 << 16
GNU_RADIO_HEADER = struct.Struct("<HBQQ")
"""Of a ZeroMQ sink that passes tags: a magic number, a version, the first item, the count of tags."""
GNU_RADIO_MAGIC, GNU_RADIO_VERSION = 0x5FF0, 1


class Reading(NamedTuple):
    time: float
    cpu: float
    megabytes: float


class Played(NamedTuple):
    """When the samples were sent, on the monotonic clock: `counts[n]` of them by `times[n]`."""

    counts: list[int]
    times: list[float]
    is_gradual: bool
    """Whether those between two counts went evenly, and not all at the later time."""

    def time_of(self, samples: np.ndarray) -> np.ndarray:
        if self.is_gradual:
            return np.interp(samples, self.counts, self.times)
        return np.array(self.times)[np.searchsorted(self.counts[:-1], samples)]


class Listener:
    """A `decode` process. Its output is only stamped and stored, so that watching it costs little."""

    def __init__(self, command: list[object], folder: Path, **environment: str) -> None:
        self._output, self._errors = folder / "output", folder / "errors"
        self._file = self._output.open("wb")
        with self._errors.open("wb") as errors:
            self._process = psutil.Popen(
                list(map(str, command)), stdout=subprocess.PIPE, stderr=errors, env=os.environ | environment
            )
        self.arrivals: list[float] = []
        self._bytes_by_then: list[int] = []
        self.readings: list[Reading] = []
        self.has_ended = False

    def __enter__(self) -> "Listener":
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if failure:
            with suppress(psutil.NoSuchProcess):
                self._process.kill()
        while not self.has_ended:
            self.listen(READING_SECONDS)
        self._file.close()
        status = self._process.wait()
        print(self.told, end="", file=sys.stderr)
        if status and not failure:
            sys.exit(f"decode ended with status {status}.")

    def listen(self, seconds: float) -> None:
        """Take what it writes next, if that comes so soon."""
        if select.select([self._process.stdout], [], [], max(seconds, 0))[0]:
            if data := os.read(self._process.stdout.fileno(), PIPE_BYTES):
                self.arrivals.append(time.monotonic())
                self._file.write(data)
                self._bytes_by_then.append(self._file.tell())
            self.has_ended = not data
        if not self.readings or time.monotonic() > self.readings[-1].time + READING_SECONDS:
            with suppress(psutil.NoSuchProcess):
                cpu, memory = self._process.cpu_times(), self._process.memory_info()
                self.readings.append(Reading(time.monotonic(), cpu.user + cpu.system, memory.rss / 2**20))

    @property
    def told(self) -> str:
        return self._errors.read_text()

    def lines(self) -> Iterator[tuple[bytes, float]]:
        """Each with the time at which its end arrived."""
        with self._output.open("rb") as file:
            end = 0
            for line in file:
                end += len(line)
                yield line, self.arrivals[bisect_right(self._bytes_by_then, end - 1)]


def over_zeromq(air: Recording, options: argparse.Namespace, folder: Path) -> tuple[Listener, Played]:
    """As GNU Radio's PUB sink with tags: it drops messages once a thousand are waiting."""
    total, played = round(options.rate * options.seconds), Played([0], [], is_gradual=False)
    # An XPUB is a PUB that tells when someone has subscribed, and when it would drop a message.
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger, socket.xpub_nodrop = 0, 1
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        with Listener(decoding(address, *air.flags, options=options), folder) as listener:
            while not (socket.poll(0) or listener.has_ended):
                listener.listen(0.001)
            played.times.append(time.monotonic())
            for message, count in messages(air, total, options.message):
                listener.listen(0)
                while (wait := played.times[0] + count / options.rate - time.monotonic()) > 0:
                    listener.listen(wait)
                played.counts.append(count)
                played.times.append(time.monotonic())
                # A loss shows only at the next message, so the last must get through.
                while not is_taken(socket, message) and count == total and not listener.has_ended:
                    listener.listen(0.001)
                if listener.has_ended:
                    break
    return listener, played


def messages(air: Recording, total: int, size: int) -> Iterator[tuple[bytes, int]]:
    """Each with the count of the samples up to its end."""
    first = 0
    while first < total:
        values = air.values[first % len(air.values) :][: min(size, total - first)]
        yield (
            GNU_RADIO_HEADER.pack(GNU_RADIO_MAGIC, GNU_RADIO_VERSION, first, 0) + values.data,
            first + len(values),
        )
        first += len(values)


def is_taken(socket: zmq.Socket, message: bytes) -> bool:
    try:
        socket.send(message, zmq.DONTWAIT, copy=False)
    except zmq.Again:
        return False
    return True


def from_the_test_radio(air: Recording, options: argparse.Namespace, folder: Path) -> tuple[Listener, Played]:
    """The driver keeps the time. What it drops after the last buffer that is read does not count as sent."""
    library, report = folder / "libfileRadio.so", folder / "report.json"
    subprocess.run(["c++", "-O2", "-shared", "-fPIC", DRIVER, "-lSoapySDR", "-o", library], check=True)
    device = {
        "driver": "file",
        "path": air.write(folder / "air.ci16"),
        "format": "ci16",
        "channels": air.antennas,
        "loop": 1,
        "samples": round(options.rate * options.seconds),
        "speed": options.rate / air.rate,
        "clock": 0,
        "report": report,
    }
    address = "soapy:" + ",".join(f"{key}={value}" for key, value in device.items())
    tuning = "--frequency", 5180e6, "--channels", air.antennas, "--rate", air.rate
    command = decoding(address, *tuning, "--bandwidth", air.bandwidth_mhz, options=options)
    # The root is where the installed drivers would be looked for. Some of those search the network.
    with Listener(command, folder, SOAPY_SDR_PLUGIN_PATH=str(folder), SOAPY_SDR_ROOT=str(folder)) as listener:
        pass
    facts = json.loads(report.read_text())
    began, sent = facts["began_ns"] / 1e9, facts["delivered"] + facts["lost"]
    return listener, Played([0, sent], [began, began + sent / options.rate], is_gradual=True)


SOURCES = {"zeromq": over_zeromq, "radio": from_the_test_radio}


def decoding(*arguments: object, options: argparse.Namespace) -> list[object]:
    pinning = [] if options.core is None else ["taskset", "--cpu-list", options.core]
    flags = "--triage", "--processes", 1, "--json", "--idle-timeout", IDLE_SECONDS, *options.flags
    return [*pinning, sys.executable, "-m", "streamrx", "decode", *arguments, *flags]


def count_in(told: str, pattern: str) -> int:
    found = re.search(pattern, told, re.MULTILINE)
    return int(found[1].replace(",", "")) if found else 0


def frame_cells(air: Recording, listener: Listener, played: Played) -> list[str]:
    """The sure frames that are right, and how long after its last sample each came out."""
    sent = played.counts[-1]
    sure = {frame for frame in air.sure_frames(math.ceil(sent / len(air.values))) if frame.end <= sent}
    arrivals = {air.sent_as(*start_and_psdu(line)): arrival for line, arrival in listener.lines()}
    right = [frame for frame in arrivals if frame in sure]
    if not right:
        return [f"0 of {len(sure):,}", ""]
    delays = [arrivals[frame] for frame in right] - played.time_of(np.array([frame.end for frame in right]))
    latency = ", ".join(f"{1e3 * each:.0f}" for each in np.percentile(delays, [50, 99.9, 100]))
    return [f"{len(right):,} of {len(sure):,}", latency]


def process_cells(listener: Listener, began: float, ended: float) -> list[str]:
    """While samples were being sent: its longest silence, its load and its memory."""
    times = [began, *(each for each in listener.arrivals if began < each < ended), ended]
    silence = f"{1e3 * np.diff(times).max():.0f}"
    readings = np.array([each for each in listener.readings if began <= each.time <= ended])
    if len(readings) < 4:
        return [silence, "", ""]
    seconds, cpu, _ = readings[-1] - readings[0]
    quarters = ", ".join(f"{part[:, -1].max():.0f}" for part in np.array_split(readings, 4))
    return [silence, f"{cpu / seconds:.2f}", quarters]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=SOURCES)
    parser.add_argument(
        "--air", default="edge", help=f"{', '.join(KINDS)}, or a NAME.ci16 with its NAME.json"
    )
    parser.add_argument("--rate", type=float, help="samples a second of wall time; by default the air's own")
    parser.add_argument("--seconds", type=float, default=60, help="of wall time")
    parser.add_argument("--core", type=int, help="pin `decode`, with all its threads, to this one")
    parser.add_argument("--message", type=int, default=16384, help="samples in a ZeroMQ message")
    parser.add_argument(
        "--flags", type=str.split, default=[], help="more for `decode`, as --flags='--rescue'"
    )
    options = parser.parse_args()
    if options.air not in KINDS and not Path(options.air).is_file():
        parser.error(f"{options.air} is neither a file nor one of {', '.join(KINDS)}")
    make = KINDS.get(options.air)
    air = make(min(OWN_SECONDS, options.seconds)) if make else Recording.read(Path(options.air))
    options.rate = options.rate or air.rate
    with tempfile.TemporaryDirectory() as folder:
        listener, played = SOURCES[options.source](air, options, Path(folder))
        sent, began, ended = played.counts[-1], played.times[0], played.times[-1]
        read = count_in(listener.told, r"^Read ([\d,]+) sample")
        lost = count_in(listener.told, r"^([\d,]+) samples? \(.*\) lost at the input\.$")
        pace = f"{sent / (ended - began) / 1e6:.1f}", f"{ended - began:.0f}"
        cells = [options.source, *pace, f"{sent:,}", f"{read:,}", f"{lost:,}"]
        cells += frame_cells(air, listener, played) + process_cells(listener, began, ended)
    print(f"{HEADING}\n{'|---' * len(cells)}|\n| {' | '.join(cells)} |")
    if read + lost != sent:
        sys.exit(f"The samples do not add up: {sent - read - lost:,} are unaccounted for.")


if __name__ == "__main__":
    main()
