"""What a worker does: host its actors, and keep the supervisor told."""

import gc
import os
import time
from typing import Any

import trio

from streamrx.compilation import compile_imported
from streamrx.errors import InputError, RunError
from streamrx.runtime import protocol
from streamrx.runtime.control import ControlLink, plain_errors
from streamrx.runtime.actors.process import ActorSettings, Host
from streamrx.runtime.protocol import BEAT_SECONDS, SUPERVISOR
from streamrx.transport.keys import Credentials
from streamrx.transport.network import Network, Reach, open_network

_ROWS_A_MESSAGE = 20_000


async def serve(orders: dict[str, Any]) -> None:
    """Runs until its launcher kills it. See `Launcher` for the orders."""
    credentials = orders["credentials"] and Credentials(**orders["credentials"])
    reach = Reach(orders["folder"], orders["host"], orders["ports"] and range(*orders["ports"]), credentials)
    async with open_network(reach) as network:
        link = ControlLink(network.client(orders["supervisor"], SUPERVISOR))
        try:
            with plain_errors():
                await _Worker(network, link, orders).run()
        except (RunError, InputError) as error:
            while True:
                link.send(protocol.Failure(orders["token"], str(error)))
                await trio.sleep(BEAT_SECONDS)


class _Worker:
    def __init__(self, network: Network, link: ControlLink, orders: dict[str, Any]) -> None:
        self._link = link
        self._token: int = orders["token"]
        self._host = Host(network, orders["actors"], ActorSettings.from_json(orders["settings"]), self._beat)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            self._host.start(nursery)
            nursery.start_soon(self._keep_beating)
            await self._obey()

    async def _obey(self) -> None:
        while True:
            _, message = await self._link.receive()
            match message:
                case protocol.Ping(sent_ns):
                    self._link.send(protocol.Pong(self._token, sent_ns, time.monotonic_ns()))
                case protocol.Wiring(generation) if generation > self._host.generation:
                    if not self._host.generation:
                        await self._load_kernels()
                    self._host.wire(message)
                    self._beat()
                case protocol.Finish():
                    self._send_records()
                    self._link.send(protocol.Farewell(self._token))

    async def _load_kernels(self) -> None:
        """Not before the first wiring, by when they are in the cache; and in a thread, to keep beating."""
        await trio.to_thread.run_sync(compile_imported)
        gc.freeze()
        gc.enable()

    async def _keep_beating(self) -> None:
        while True:
            self._beat()
            self._send_records()
            await trio.sleep(BEAT_SECONDS)

    def _beat(self) -> None:
        host = self._host
        state = host.addresses, host.generation, host.unheard, host.progress, host.rejected
        self._link.send(protocol.Beat(self._token, os.getpid(), *state))

    def _send_records(self) -> None:
        recorder = self._host.recorder
        while recorder and (recorder.works or recorder.receipts):
            self._link.send(protocol.Records(self._token, *recorder.drain(_ROWS_A_MESSAGE)))
