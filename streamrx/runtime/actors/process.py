"""The actors of one process, and the one loop that binds each to its links and times it."""

import dataclasses
import json
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

import trio

from streamrx.config.chip import model_of
from streamrx.config.delays import parse_delays
from streamrx.config.receiver import Receiver
from streamrx.errors import InputError, RunError, describe
from streamrx.plugins.algorithms import design_of
from streamrx.plugins.loading import PluginError
from streamrx.plugins.programs import Program
from streamrx.runtime.actors.courier import Courier
from streamrx.runtime.actors.port import Port, SharedCodec, Surroundings
from streamrx.runtime.actors.sink import OnDecoded, SinkJob
from streamrx.runtime.budget import Budget
from streamrx.stages.numbering import FRONT_END, SINK
from streamrx.stages.turbo.in_memory import MakeStage, make_stage
from streamrx.stages.turbo.job import Wait
from streamrx.stages.turbo.stage import Site, Stage, first_wait
from streamrx.timing.recorder import Recorder
from streamrx.transport.libzmq import library
from streamrx.transport.network import LinkError, Network
from streamrx.wiring.placement import numbers_in_replica, receivers_of, replica_of, role_of
from streamrx.wiring.protocol import Rejections, Wiring

_TURN_NS = 200_000
"""Handing the process over costs as much as a small piece of work, so an actor may keep it for so long."""


async def run_actor(
    port: Port, stage: Stage, courier: Courier | None, ready: trio.Event, budget: Budget | None
) -> None:
    """Take turns for as long as there is work, but let the other actors have theirs."""
    take_turn = courier.take_turn if courier else partial(port.take_turn, stage)
    wait, now = port.inbox.wait, time.monotonic_ns
    try:
        await ready.wait()
        while True:
            port.is_working, turn_ends = True, now() + _TURN_NS
            while (has_more := take_turn()) and now() < turn_ends:
                pass
            port.is_working = False
            await (trio.lowlevel.checkpoint() if has_more else wait())
            if budget and budget.is_claimed and port.is_wired:  # No sample is read until all are.
                await budget.spare_time()
    except PluginError as error:
        raise RunError(f"{port.name} failed: {error}") from error.__cause__
    except Exception as error:
        raise RunError(f"{port.name} failed: {describe(error)}") from error
    finally:
        if courier:
            courier.close()


@dataclass(frozen=True)
class ActorSettings:
    """What every process of a run must agree on."""

    receiver: Receiver
    delays: tuple[str, ...]
    tracing: bool
    kernels: tuple[str, ...] | None = None
    """Those to have ready before the first frame, if not all."""
    replicas: int = 1

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self), default=lambda number: number.item())

    @classmethod
    def from_json(cls, text: str) -> "ActorSettings":
        try:
            fields = json.loads(text)
            parse_delays(fields["delays"])
            model_of(fields["receiver"]["hardware"])  # Entries only: a node reads no file that it is told of.
            receiver, kernels = Receiver(**fields["receiver"]), fields["kernels"] and tuple(fields["kernels"])
            return cls(
                receiver, tuple(fields["delays"]), bool(fields["tracing"]), kernels, int(fields["replicas"])
            )
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise InputError(f"the supervisor's settings make no sense: {error}") from None


class Process:
    def __init__(
        self,
        network: Network,
        actors: Sequence[str],
        settings: ActorSettings,
        on_decoded: OnDecoded | None = None,
    ) -> None:
        """`on_decoded` is for the process that has the sink."""
        self.generation = 0
        self.is_any_external = bool(settings.receiver.external)
        """Whether any actor of the run is a program, here or elsewhere."""
        self.recorder = Recorder() if settings.tracing else None
        self.rejections = Rejections()
        self.ports: dict[str, Port] = {}
        self.addresses: tuple[tuple[str, ...], ...] = ()
        self._network, self._graph = network, (settings.receiver.iterations, settings.replicas)
        self._wired, self._heard = trio.Event(), trio.Event()
        delays = parse_delays(settings.delays)
        shared = Surroundings(
            *self._graph, delays, self.recorder, self.rejections, self._check_probes, SharedCodec()
        )
        for actor in actors:
            inbox, addresses = network.inbox(actor)
            self.ports[actor] = Port(actor, inbox, shared)
            self.addresses += ((actor, *addresses),)
        # The front end has no stage: its source drives it.
        site = Site(design_of(settings.receiver))
        self._stages, commands, self._programs = {}, settings.receiver.commands, ExitStack()
        for actor in (each for each in actors if each not in (FRONT_END, SINK)):
            role = role_of(actor)
            make: MakeStage = make_stage
            if role in commands:
                program = Program(role, commands[role], settings.receiver.external_patience)
                make = self._programs.enter_context(closing(program)).make_stage
            self._stages[actor] = make(role, site, numbers_in_replica(replica_of(actor), *self._graph))
        self._couriers = {
            actor: Courier(self.ports[actor], stage)
            for actor, stage in self._stages.items()
            if library() and role_of(actor) not in commands
        }
        if on_decoded:
            self._stages[SINK] = Stage(site, partial(SinkJob, on_decoded))

    def close(self) -> None:
        self._programs.close()

    def start(self, nursery: trio.Nursery, budget: Budget | None = None) -> None:
        for actor, stage in self._stages.items():
            parts = self.ports[actor], stage, self._couriers.get(actor)
            nursery.start_soon(run_actor, *parts, self._wired, budget, name=actor)
        for port in self.ports.values():
            for line in port.delay_lines:
                nursery.start_soon(line.run)

    def wire(self, wiring: Wiring) -> None:
        """Replace every outgoing link with a new one, by the nearest way that reaches its end."""
        book = {entry[0]: entry[1:] for entry in wiring.book if len(entry) > 3}
        for actor, port in self.ports.items():
            outlets = {}
            for receiver in receivers_of(actor, *self._graph):
                if actor not in book or receiver not in book:
                    raise LinkError(f"the wiring has no address for {actor} or {receiver}")
                node, process, *addresses = book[receiver]
                is_near = node == book[actor][0]
                scheme = "inproc" if process == book[actor][1] else "ipc" if is_near else "tcp"
                address = next((each for each in addresses if each.startswith(f"{scheme}://")), "nowhere")
                outlets[receiver] = self._network.outlet(address, node)
            port.rewire(outlets, wiring.generation)
            if courier := self._couriers.get(actor):
                courier.rewire()
        self.generation = wiring.generation
        self._wired.set()

    @property
    def unheard(self) -> tuple[str, ...]:
        return tuple(link for port in self.ports.values() for link in port.unheard(self.generation))

    @property
    def progress(self) -> int:
        return sum(port.progress for port in self.ports.values())

    def first_wait(self) -> Wait | None:
        return first_wait(self._stages)

    async def wait_all_heard(self) -> None:
        """Until the last probe of a generation has come. It is for one task, which may call it again."""
        await self._heard.wait()
        self._heard = trio.Event()

    def _check_probes(self) -> None:
        if not self.unheard:
            self._heard.set()
