"""What a worker does: run its actors, and keep the supervisor told."""

import gc
import os
import time
from functools import partial
from typing import Any

import trio

from streamrx.errors import InputError, RunError
from streamrx.host.compilation import compile_imported
from streamrx.runtime.actors.process import ActorSettings, Process
from streamrx.runtime.workers.control import ControlLink, plain_errors
from streamrx.transport.keys import Credentials
from streamrx.transport.network import Network, Reach, open_network
from streamrx.wiring import protocol
from streamrx.wiring.protocol import BEAT_SECONDS, SUPERVISOR

_ROWS_A_MESSAGE = 20_000


async def serve(orders: dict[str, Any]) -> None:
    """Runs until its launcher kills it. See `Launcher` for the orders."""
    credentials = orders["credentials"] and Credentials(**orders["credentials"])
    reach = Reach(orders["folder"], orders["host"], orders["ports"] and range(*orders["ports"]), credentials)
    async with open_network(reach) as network:
        link = ControlLink(network.client(orders["supervisor"], SUPERVISOR))
        try:
            with plain_errors():
                await _WorkerLoop(network, link, orders).run()
        except (RunError, InputError) as error:
            while True:
                link.send(protocol.Failure(orders["token"], str(error)))
                await trio.sleep(BEAT_SECONDS)


class _WorkerLoop:
    def __init__(self, network: Network, link: ControlLink, orders: dict[str, Any]) -> None:
        self._network, self._link = network, link
        self._token: int = orders["token"]
        self._settings = ActorSettings.from_json(orders["settings"])
        self._process = Process(network, orders["actors"], self._settings)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            self._process.start(nursery)
            nursery.start_soon(self._keep_beating)
            nursery.start_soon(self._beat_once_wired)
            await self._obey()

    async def _obey(self) -> None:
        while True:
            _, message = await self._link.receive()
            match message:
                case protocol.Ping(sent_ns):
                    self._link.send(protocol.Pong(self._token, sent_ns, time.monotonic_ns()))
                case protocol.Wiring(generation) if generation > self._process.generation:
                    if not self._process.generation:
                        await self._load_kernels()
                    self._process.wire(message)
                    self._beat()
                case protocol.Finish():
                    self._send_records()
                    self._process.close()
                    self._link.send(protocol.Farewell(self._token))

    async def _load_kernels(self) -> None:
        """Not before the first wiring, by when they are in the cache; and in a thread, to keep beating."""
        await trio.to_thread.run_sync(partial(compile_imported, only=self._settings.kernels))
        gc.freeze()
        gc.enable()

    async def _keep_beating(self) -> None:
        while True:
            self._beat()
            self._send_records()
            await trio.sleep(BEAT_SECONDS)

    async def _beat_once_wired(self) -> None:
        """The supervisor is waiting for this news."""
        while True:
            await self._process.wait_all_heard()
            self._beat()

    def _beat(self) -> None:
        process, wait = self._process, self._process.first_wait()
        beat = protocol.Beat(
            token=self._token,
            pid=os.getpid(),
            addresses=process.addresses,
            generation=process.generation,
            unheard=process.unheard,
            progress=process.progress,
            rejected=process.rejections.count,
            reasons=process.rejections.reasons,
            refused=tuple(self._network.refused),
            wait_place=tuple(map(int, wait[:-1])) if wait else (),
            wait=wait.what if wait else "",
        )
        self._link.send(beat)

    def _send_records(self) -> None:
        recorder = self._process.recorder
        while recorder and (recorder.works or recorder.receipts):
            self._link.send(protocol.Records(self._token, *recorder.drain(_ROWS_A_MESSAGE)))
