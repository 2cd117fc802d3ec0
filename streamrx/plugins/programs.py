"""Programs that are actors: starting them, asking them over ZeroMQ, and ending them. See docs/protocol.md."""

import logging
import math
import os
import shlex
import shutil
import signal
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import msgpack
import zmq

from streamrx.errors import InputError, legible
from streamrx.files.scratch import scratch_folder
from streamrx.plugins.loading import PluginError
from streamrx.stages.numbering import ESTIMATOR, stage_names
from streamrx.stages.turbo.stage import Site, Stage
from streamrx.transport.network import socket_folder_parent

PROTOCOL, VERSION = "streamrx-actor", 1
ENDPOINT = "STREAMRX_ENDPOINT"
MAX_ANSWER_BYTES = 64 << 20
_GLANCE_MS = 50
_STANDARD_ERROR = 2
_KEEPER = """
exec 3<&0
(
    trap '' TERM
    read -r _ <&3
    kill -TERM 0
    seconds=$0
    while kill -0 $$ && [ $((seconds -= 1)) -ge 0 ]; do sleep 1; done
    kill -KILL 0
) >/dev/null 2>&1 &
exec "$@" </dev/null 3<&-
"""
"""Beside the program, a shell waits for our end of a pipe to close. So even a kill leaves nothing running."""

_logger = logging.getLogger(__name__)


def fickleness_of(actors: Iterable[str]) -> PluginError:
    culprit = f"the program for {' or '.join(actors)}"
    return PluginError(f"under --timing free, {culprit} must count the same cycles for the same work")


def check_startable(commands: Iterable[str]) -> None:
    for command in commands:
        if not shutil.which(name := shlex.split(command)[0]):
            remedy = f"write ./{name}" if os.sep not in name and os.access(name, os.X_OK) else "give its path"
            raise InputError(f"--external cannot start {name!r:.200}, which is no executable file: {remedy}")


class Program:
    """It is started at once, and greeted before the first request. For one thread."""

    def __init__(self, actor: str, command: str, patience: float) -> None:
        check_startable([command])
        self._actor, self._command, self._patience = actor, command, patience
        self._is_greeted = self._is_asked = False
        with ExitStack() as stack:
            endpoint = f"ipc://{stack.enter_context(scratch_folder(socket_folder_parent()))}/actor"
            self._socket = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.REQ))
            self._socket.linger, self._socket.maxmsgsize = 0, MAX_ANSWER_BYTES
            self._socket.bind(endpoint)
            self._child = subprocess.Popen(
                ["/bin/sh", "-c", _KEEPER, str(math.ceil(patience)), *shlex.split(command)],
                env=os.environ | {ENDPOINT: endpoint},
                stdin=subprocess.PIPE,
                stdout=_STANDARD_ERROR,
                process_group=0,
            )
            stack.callback(self._end_group)
            self._resources = stack.pop_all()

    def make_stage(self, actor: str, site: Site, numbers: Sequence[int] | None) -> Stage:
        from streamrx.stages.outside.jobs import stage_of

        return stage_of(self, actor, site, numbers)

    def ask(self, request: dict[str, Any]) -> dict[str, Any]:
        if not self._is_greeted:
            self._greet()
        return self._exchange(request)

    def fault(self, what: str) -> PluginError:
        return PluginError(f"the program for {self._actor} ({self._command:.200}) {what}")

    def close(self) -> None:
        """One that is listening is told to stop, and has time to finish its files."""
        with self._resources, suppress(zmq.ZMQError):
            if self._is_greeted and not self._is_asked:
                self._socket.send(msgpack.packb({"type": "stop"}), zmq.NOBLOCK)
                try:
                    self._child.wait(self._patience)
                except subprocess.TimeoutExpired:
                    fault = self.fault(f"went on for {self._patience:g} s after stop")
                    _logger.warning(legible(f"Killed: {fault}."))

    def _end_group(self) -> None:
        with suppress(ProcessLookupError, PermissionError), self._child:
            os.killpg(self._child.pid, signal.SIGKILL)

    def _greet(self) -> None:
        role, _, iteration = self._actor.partition("-")
        stage = None if role == ESTIMATOR else stage_names(int(iteration)).index(self._actor)
        start = {"protocol": PROTOCOL, "version": VERSION, "actor": self._actor, "role": role, "stage": stage}
        if (version := self._exchange({"type": "start", **start}).get("version")) != VERSION:
            raise self.fault(f"speaks version {version!r:.20} of the protocol, and this release {VERSION}")
        self._is_greeted = True

    def _exchange(self, request: dict[str, Any]) -> dict[str, Any]:
        what = f"symbol {request['symbol']}" if "symbol" in request else f"the {request['type']} request"
        self._is_asked = True
        self._await(zmq.POLLOUT, f"connecting to {ENDPOINT}")
        self._socket.send(msgpack.packb(request))
        self._await(zmq.POLLIN, f"answering {what}")
        parts = self._socket.recv_multipart()
        self._is_asked = False
        try:
            answer = msgpack.unpackb(parts[0])
        except Exception:  # msgpack names no closed set of exceptions
            answer = None
        if not isinstance(answer, dict) or len(parts) > 1:
            raise self.fault(f"answered {what} with {parts[0][:20]!r}, where one msgpack map is due")
        if "error" in answer:
            raise self.fault(f"refused {what}: {' '.join(str(answer['error']).split()):.300}")
        return answer

    def _await(self, event: int, deed: str) -> None:
        """Counting glances keeps a pause of this process from looking like the program's."""
        for _ in range(max(round(1000 * self._patience / _GLANCE_MS), 1)):
            has_ended = self._child.poll() is not None
            if self._socket.poll(_GLANCE_MS, event):
                return
            if has_ended:
                raise self.fault(f"{_ending_of(self._child.returncode)} before {deed}")
        raise self.fault(
            f"went {self._patience:g} s without {deed}. If it is only slow, raise --external-patience"
        )


def _ending_of(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"


class Programs:
    """Those of one process. Each runs from its first use until `close`."""

    def __init__(self) -> None:
        self._running: dict[tuple[str, str], Program] = {}

    def of(self, commands: Mapping[str, str], patience: float) -> dict[str, Program]:
        """By actor."""
        for key in commands.items():
            if key not in self._running:
                self._running[key] = Program(*key, patience)
        return {key[0]: self._running[key] for key in commands.items()}

    def close(self) -> None:
        with ExitStack() as stack:
            while self._running:
                stack.callback(self._running.popitem()[1].close)
