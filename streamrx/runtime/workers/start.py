"""From a runtime's settings to processes that are starting up and sockets that are listening."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

import trio

from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.files.scratch import scratch_folder
from streamrx.runtime.workers.control import ControlLink
from streamrx.runtime.workers.dask import DaskCluster
from streamrx.runtime.workers.launcher import Launcher
from streamrx.runtime.workers.roster import Workers
from streamrx.runtime.workers.topology import DEFAULT_PORT, Topology, read_topology
from streamrx.transport.keys import Credentials
from streamrx.transport.network import Network, Reach, open_network, socket_folder_parent
from streamrx.wiring.placement import ProcessSpec, check_cpus, place_locally
from streamrx.wiring.protocol import SUPERVISOR


class Deployment(NamedTuple):
    processes: list[ProcessSpec]
    """The supervisor's own first."""
    network: Network
    workers: Workers | None
    """None where there is only that one."""


@asynccontextmanager
async def deploy(receiver: Receiver, runtime: Runtime, settings: str) -> AsyncIterator[Deployment]:
    """On leaving, every local worker is dead and every socket file gone."""
    async with AsyncExitStack() as stack:
        topology = read_topology(runtime.topology) if runtime.topology else None
        cluster: DaskCluster | None = None
        if runtime.scheduler:
            if topology:
                topology.place(receiver.iterations)
            cluster = await trio.to_thread.run_sync(
                DaskCluster, runtime.scheduler, topology, receiver, runtime.give_up
            )
            stack.callback(cluster.close)
            topology = cluster.topology
        iterations = receiver.iterations
        processes = (
            topology.place(iterations)
            if topology
            else place_locally(runtime.processes, iterations, runtime.replica_count)
        )
        unpinned = _pin(topology, stack) if topology else ()
        if len(processes) == 1:
            yield Deployment(processes, await stack.enter_async_context(open_network(Reach())), None)
            return

        receiver.check_importable_elsewhere("processes=1")
        reach, port = Reach(str(stack.enter_context(scratch_folder(socket_folder_parent())))), None
        if topology and topology.remote:
            reach = _widened(reach, topology, (cluster or topology).credentials(SUPERVISOR))
            port = topology.port or (None if cluster else DEFAULT_PORT)
        network = await stack.enter_async_context(open_network(reach))
        socket, addresses = network.server("control", port)
        launcher = Launcher(reach, addresses[0], unpinned)
        stack.callback(launcher.close)
        digest = topology.digest if topology else ""
        async with trio.open_nursery() as nursery:
            if cluster and cluster.topology.remote:
                nursery.start_soon(cluster.run_nodes, int(addresses[-1].rpartition(":")[2]))
            yield Deployment(
                processes, network, Workers(processes[1:], settings, ControlLink(socket), launcher, digest)
            )
            nursery.cancel_scope.cancel()


def _widened(reach: Reach, topology: Topology, credentials: Credentials | None) -> Reach:
    own = topology.nodes[SUPERVISOR]
    return Reach(reach.folder, topology.listening_address(SUPERVISOR) or "127.0.0.1", own.ports, credentials)


def _pin(topology: Topology, stack: AsyncExitStack) -> tuple[int, ...]:
    """Pin this thread, and so all that it starts, while the run lasts. Returns the CPUs that it had."""
    for group in topology.nodes[SUPERVISOR].groups:
        check_cpus(group.cpus, f"{topology.source}: {group.key}.cpus")
    check_cpus(topology.cpus, f"{topology.source}: {SUPERVISOR}.cpus")
    if not topology.cpus:
        return ()
    unpinned = tuple(os.sched_getaffinity(0))
    stack.callback(os.sched_setaffinity, 0, unpinned)
    os.sched_setaffinity(0, topology.cpus)
    return unpinned
