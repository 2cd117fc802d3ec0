"""Nodes as tasks on a Dask cluster. Dask only starts them: the data flows over ZeroMQ."""

import dataclasses
import secrets
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import trio

from streamrx.config.receiver import Receiver
from streamrx.errors import RunError
from streamrx.host.compilation import compile_imported
from streamrx.plugins.algorithms import design_of
from streamrx.pools.dask_client import check_release, connect, submit_sealed
from streamrx.runtime.workers.node import NodeOrders, serve_one_run
from streamrx.runtime.workers.topology import Group, Node, Topology
from streamrx.stages.numbering import turbo_actors
from streamrx.transport.keys import Credentials, KeyPair
from streamrx.transport.network import address_facing
from streamrx.wiring.placement import split_evenly
from streamrx.wiring.protocol import SUPERVISOR


class DaskCluster:
    """Whoever may submit to a Dask cluster may run any code on it, so this also hands out the keys."""

    def __init__(self, address: str, topology: Topology | None, receiver: Receiver, wait: float) -> None:
        self._client = connect(address)
        try:
            self._client.wait_for_workers(1, timeout=wait)
        except TimeoutError:
            self._client.close()
            raise RunError(f"the Dask scheduler at {address} has had no worker for {wait:g} s") from None
        self._workers = sorted(self._client.nthreads())
        self._receiver = receiver
        self._futures: dict[str, Any] = {}
        topology = topology or _one_node_a_worker(len(self._workers), receiver.iterations)
        own = topology.nodes[SUPERVISOR]
        host = own.host or address_facing(urlsplit(self._client.scheduler.address).hostname or "127.0.0.1")
        nodes = {name: dataclasses.replace(node, host=None) for name, node in topology.nodes.items()}
        self.topology = dataclasses.replace(
            topology, nodes=nodes | {SUPERVISOR: dataclasses.replace(own, host=host)}
        )
        self._pairs = {name: KeyPair.new() for name in nodes}

    def credentials(self, name: str) -> Credentials:
        return Credentials(
            name, self._pairs[name].secret, {n: pair.public for n, pair in self._pairs.items()}
        )

    async def run_nodes(self, port: int) -> None:
        """Dask starts a node again elsewhere if its worker dies; a node that fails ends the run."""
        topology = dataclasses.replace(self.topology, port=port)
        allowed = frozenset(self._receiver.plugins)
        for number, name in enumerate(topology.remote):
            orders = NodeOrders(topology, name, self.credentials(name), allowed, wait=30)
            self._futures[name] = submit_sealed(
                self._client,
                partial(_serve, orders, self._receiver),
                key=f"streamrx-node-{name}-{secrets.token_hex(4)}",
                workers=[self._workers[number % len(self._workers)]],
                allow_other_workers=True,
            )
        while True:
            await trio.sleep(0.5)
            for name, future in self._futures.items():
                if future.status == "error":
                    error = await trio.to_thread.run_sync(future.exception)
                    check_release(error)
                    raise RunError(f"node {name} failed on its Dask worker: {error}")

    def close(self) -> None:
        with suppress(OSError):
            self._client.close()


def _one_node_a_worker(workers: int, iterations: int) -> Topology:
    groups = enumerate(split_evenly(turbo_actors(iterations), workers), 1)
    nodes = {f"dask-{n}": Node((Group(f"dask-{n}", actors),)) for n, actors in groups}
    return Topology({SUPERVISOR: Node()} | nodes)


def _serve(orders: NodeOrders, receiver: Receiver) -> None:
    from distributed import secede

    secede()  # a node mostly sleeps, so it need not hold one of the worker's threads
    design_of(receiver)
    compile_imported()
    serve_one_run(orders, lambda _: None)
