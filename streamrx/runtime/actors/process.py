"""The actors of one process, and their links to the rest."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import trio

from streamrx.errors import InputError
from streamrx.config.receiver import Receiver, design_of
from streamrx.runtime.actors.actor import Port, run_actor
from streamrx.runtime.protocol import Wiring
from streamrx.runtime.tracing.recorder import Recorder
from streamrx.config.runtime import parse_delays
from streamrx.stages.pipeline.graph import FRONT_END, SINK, destinations
from streamrx.stages.pipeline.in_memory import make_stage
from streamrx.stages.pipeline.stage import Stage
from streamrx.transport.network import LinkError, Network


@dataclass(frozen=True)
class ActorSettings:
    """What every process of a run must agree on."""

    receiver: Receiver
    delays: tuple[str, ...]
    tracing: bool

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self), default=lambda number: number.item())

    @classmethod
    def from_json(cls, text: str) -> "ActorSettings":
        try:
            fields = json.loads(text)
            parse_delays(fields["delays"])
            return cls(Receiver(**fields["receiver"]), tuple(fields["delays"]), bool(fields["tracing"]))
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise InputError(f"the supervisor's settings make no sense: {error}") from None


class Host:
    def __init__(
        self,
        network: Network,
        actors: Sequence[str],
        settings: ActorSettings,
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called when the last probe of a generation has come."""
        self.generation = 0
        self.recorder = Recorder() if settings.tracing else None
        self.ports: dict[str, Port] = {}
        self.addresses: tuple[tuple[str, ...], ...] = ()
        self._network = network
        self._iterations = settings.receiver.iterations
        self._design = design_of(settings.receiver)
        self._on_change = on_change
        self._wired = trio.Event()
        delays = parse_delays(settings.delays)
        for actor in actors:
            inbox, addresses = network.inbox(actor)
            self.ports[actor] = Port(actor, self._iterations, inbox, delays, self.recorder)
            self.ports[actor].on_probe = self._check_probes
            self.addresses += ((actor, *addresses),)

    def start(self, nursery: trio.Nursery, sink: Stage | None = None) -> None:
        """Run every actor but the front end, which is driven by its source."""
        for actor, port in self.ports.items():
            if actor != FRONT_END:
                stage = sink if sink and actor == SINK else make_stage(actor, self._design)
                nursery.start_soon(run_actor, port, stage, self._wired, name=actor)
            for line in port.delay_lines:
                nursery.start_soon(line.run)

    def wire(self, wiring: Wiring) -> None:
        """Replace every outgoing link with a new one, by the nearest way that reaches its end."""
        book = {entry[0]: entry[1:] for entry in wiring.book if len(entry) > 3}
        for actor, port in self.ports.items():
            outlets = {}
            for receiver in destinations(actor, self._iterations):
                if actor not in book or receiver not in book:
                    raise LinkError(f"the wiring has no address for {actor} or {receiver}")
                node, process, *addresses = book[receiver]
                is_near = node == book[actor][0]
                scheme = "inproc" if process == book[actor][1] else "ipc" if is_near else "tcp"
                address = next((each for each in addresses if each.startswith(f"{scheme}://")), "nowhere")
                outlets[receiver] = self._network.outlet(address, node)
            port.rewire(outlets, wiring.generation)
        self.generation = wiring.generation
        self._wired.set()

    @property
    def unheard(self) -> tuple[str, ...]:
        return tuple(link for port in self.ports.values() for link in port.unheard(self.generation))

    @property
    def progress(self) -> int:
        return sum(port.progress for port in self.ports.values())

    @property
    def rejected(self) -> int:
        return sum(port.rejected for port in self.ports.values())

    def _check_probes(self) -> None:
        if not self.unheard:
            self._on_change()
