"""Starts and ends the worker processes of one node."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress

from streamrx.errors import RunError
from streamrx.host.children import Child, cpu_seconds_of, end_children, start_child
from streamrx.stages.simd.cache import WARNED
from streamrx.transport.network import Reach
from streamrx.wiring.placement import ProcessSpec


class Launcher:
    def __init__(self, reach: Reach, supervisor: str, cpus: tuple[int, ...] = ()) -> None:
        """`supervisor` is the address of its control socket; `cpus` are for workers that name none."""
        self._cpus = cpus
        self._orders = {
            "supervisor": supervisor,
            "folder": reach.folder,
            "host": reach.host,
            "ports": reach.ports and (reach.ports.start, reach.ports.stop),
            "credentials": reach.credentials and dataclasses.asdict(reach.credentials),
            "path": [str(folder) or os.curdir for folder in sys.path],
        }
        self._running: dict[int, Child] = {}

    def run_exactly(self, wanted: Mapping[int, ProcessSpec], settings: str) -> None:
        """Kill the workers whose tokens are not in `wanted`, and start those that are new."""
        end_children(*(self._running.pop(token) for token in self._running.keys() - wanted.keys()))
        for token in wanted.keys() - self._running.keys():
            self._start(token, wanted[token], settings)

    def close(self) -> None:
        self.run_exactly({}, "")

    def exits(self) -> dict[str, str]:
        """How each worker that has ended did so, by token."""
        codes = {token: child.poll() for token, child in self._running.items()}
        return {str(token): _in_words(code) for token, code in codes.items() if code is not None}

    def cpu_seconds(self) -> dict[str, float]:
        """By token."""
        return {str(token): cpu_seconds_of(child) for token, child in self._running.items()}

    def _start(self, token: int, process: ProcessSpec, settings: str) -> None:
        orders = {
            "token": token,
            "actors": process.actors,
            "cpus": process.cpus or self._cpus,
            "settings": settings,
        }
        try:
            child = start_child(
                "streamrx.runtime.workers.worker",
                *process.actors,  # for `ps`
                environment={WARNED: "1"},
                stdin=subprocess.PIPE,
            )
        except OSError as error:
            raise RunError(f"cannot start a process for {process.label}: {error.strerror}") from None
        self._running[token] = child
        assert child.stdin
        with suppress(BrokenPipeError):
            child.stdin.write(json.dumps(self._orders | orders).encode() + b"\n")


def _in_words(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"
