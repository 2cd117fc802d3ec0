"""A node: the launcher of one machine's workers, taking its orders from a supervisor elsewhere."""

import dataclasses
import json
import secrets
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import trio

from streamrx.errors import InputError, RunError
from streamrx.files.scratch import scratch_folder
from streamrx.host.release import release
from streamrx.plugins.algorithms import design_of
from streamrx.plugins.programs import check_startable
from streamrx.runtime.actors.process import ActorSettings
from streamrx.runtime.workers.control import ControlLink, plain_errors
from streamrx.runtime.workers.launcher import Launcher
from streamrx.runtime.workers.topology import DEFAULT_PORT, Topology
from streamrx.transport.keys import Credentials, Handshakes, Rebuff
from streamrx.transport.network import Reach, address_facing, open_network, resolve, socket_folder_parent
from streamrx.wiring import protocol
from streamrx.wiring.placement import check_cpus
from streamrx.wiring.protocol import BEAT_SECONDS, PROTOCOL_VERSION, SUPERVISOR, NodeState

_REBUFFS = {
    Rebuff.UNLISTED_KEY: "rejected the key of node {name}. Copy this machine's {name}.key into the "
    "supervisor's folder of keys.",
    Rebuff.OTHER_MECHANISM: "rejected node {name}: one of them uses keys, and the other does not. "
    "Give both the same topology.",
    Rebuff.HANGS_UP: "keeps hanging up on node {name}, as it does when the node has a wrong key for it. Copy "
    "the supervisor's supervisor.key to this machine, and check that both use the same topology.",
}


@dataclass(frozen=True)
class NodeOrders:
    """What a node's operator has decided."""

    topology: Topology
    name: str
    credentials: Credentials | None
    allowed: frozenset[str] = frozenset()
    """The `module:Class` algorithms, or whole modules, that a supervisor may have it import."""
    required: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Receiver settings that the supervisor's must equal."""
    wait: float = 600.0
    """Seconds to wait for a supervisor to appear."""
    give_up: float = 30.0
    """Seconds of a supervisor's silence after which it counts as dead."""
    commands: frozenset[str] = frozenset()
    """Those that a supervisor may have it start, to the letter."""


def serve_one_run(orders: NodeOrders, tell: Callable[[str], None]) -> None:
    """Returns when the run has ended well. Its workers end with it, whatever happens."""
    with plain_errors():
        trio.run(_serve, orders, tell)


async def _serve(orders: NodeOrders, tell: Callable[[str], None]) -> None:
    topology, name = orders.topology, orders.name
    node = topology.nodes[name]
    for group in node.groups:
        check_cpus(group.cpus, f"{topology.source}: {group.key}.cpus")
    supervisor_host = resolve(topology.nodes[SUPERVISOR].host or "127.0.0.1")
    address = f"tcp://{supervisor_host}:{topology.port or DEFAULT_PORT}"
    host = topology.listening_address(name) or address_facing(supervisor_host)
    with scratch_folder(socket_folder_parent()) as folder:
        reach = Reach(str(folder), host, node.ports, orders.credentials)
        launcher = Launcher(reach, address)
        try:
            async with open_network(reach) as network, trio.open_nursery() as nursery:
                socket, handshakes = network.watched_client(address, SUPERVISOR)
                agent = _Agent(orders, ControlLink(socket), launcher, tell)
                tell(f"Node {name} is waiting for the supervisor at {address}.")
                nursery.start_soon(agent.keep_greeting, address)
                nursery.start_soon(agent.report_rebuffs, handshakes, address)
                await agent.obey()
                nursery.cancel_scope.cancel()
        finally:
            launcher.close()


class _Agent:
    def __init__(
        self, orders: NodeOrders, link: ControlLink, launcher: Launcher, tell: Callable[[str], None]
    ) -> None:
        self._orders, self._link, self._launcher, self._tell = orders, link, launcher, tell
        self._state = NodeState(release(), orders.topology.digest, secrets.token_hex(8), {}, "")
        self._assignment: protocol.Assignment | None = None
        self._silence = 0.0
        self._suspicion = ""

    async def keep_greeting(self, address: str) -> None:
        orders = self._orders
        while self._silence < (orders.give_up if self._assignment else orders.wait):
            now = {"exits": self._launcher.exits(), "cpu_seconds": self._launcher.cpu_seconds()}
            state = json.dumps(dataclasses.asdict(self._state) | now)
            self._link.send(protocol.Hello(PROTOCOL_VERSION, orders.name, state))
            await trio.sleep(BEAT_SECONDS)
            self._silence += BEAT_SECONDS
        if self._assignment:
            raise RunError(
                f"the supervisor has been silent for {orders.give_up:g} s, so node {orders.name} stops"
            )
        raise RunError(
            self._suspicion
            or f"no supervisor answered at {address} in {orders.wait:g} s. "
            "Start one with the same topology and keys."
        )

    async def report_rebuffs(self, handshakes: Handshakes, address: str) -> None:
        """A tunnel with nothing behind it yet hangs up too, so that alone does not end the wait."""
        while True:
            rebuff = await handshakes.rebuff()
            complaint = f"supervisor at {address} {_REBUFFS[rebuff].format(name=self._orders.name)}"
            if rebuff is not Rebuff.HANGS_UP:
                raise RunError(f"the {complaint}")
            if not (self._suspicion or self._assignment):
                self._suspicion = f"the {complaint}"
                self._tell(f"The {complaint}")

    async def obey(self) -> None:
        while True:
            _, message = await self._link.receive()
            self._silence = 0.0
            if isinstance(message, protocol.Refusal | protocol.Finish):
                self._link.send(protocol.Farewell(0))
            match message:
                case protocol.Refusal(reason):
                    raise RunError(reason)
                case protocol.Finish(succeeded=True):
                    return
                case protocol.Finish():
                    raise RunError("the run was interrupted or failed; the supervisor says why")
                case protocol.Assignment() if message != self._assignment:
                    self._assignment = message
                    try:
                        self._carry_out(message)
                    except InputError as error:
                        self._state = dataclasses.replace(self._state, objection=f"{error!s:.900}")

    def _carry_out(self, assignment: protocol.Assignment) -> None:
        orders = self._orders
        receiver = ActorSettings.from_json(assignment.settings).receiver
        for setting, value in orders.required.items():
            if (theirs := getattr(receiver, setting)) != value:
                raise InputError(f"it was started with {setting} {value}, but the supervisor has {theirs}")
        for plugin in receiver.plugins:
            if not orders.allowed & {plugin, plugin.partition(":")[0]}:
                raise InputError(f"its operator has not allowed {plugin}; start it with --allow {plugin}")
        own = [each for each in orders.topology.place(receiver.iterations) if each.node == orders.name]
        actors = {actor for process in own for actor in process.actors}
        commands = [command for actor, command in receiver.commands.items() if actor in actors]
        for command in commands:
            if command not in orders.commands:
                raise InputError(
                    f"its operator has not allowed the program {command!r:.200}; "
                    f"start it with --allow-command {shlex.quote(command):.200}"
                )
        check_startable(commands)
        design_of(receiver)
        tokens = dict(zip(assignment.processes, assignment.tokens, strict=False))
        wanted = {tokens[process.name]: process for process in own if process.name in tokens}
        self._launcher.run_exactly(wanted, assignment.settings)
        self._tell(f"Node {orders.name} runs {'; '.join(', '.join(p.actors) for p in wanted.values())}.")
