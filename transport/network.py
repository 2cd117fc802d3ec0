"""One process's sockets: who can reach them, and by which of `inproc`, `ipc` and `tcp`."""

import ipaddress
import os
import socket as system_socket
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import trio
import zmq

from streamrx.transport.codec import MAX_MESSAGE_BYTES
from streamrx.transport.keys import ZAP_ADDRESS, Credentials, Handshakes
from streamrx.transport.links import Duplex, Inbox, Outlet

# A receiver stops reading a peer that is this many messages ahead; the sender keeps the rest.
_RECEIVE_BACKLOG = 64
_FAREWELL_MS = 500
_MOST_SOCKETS = 4096
_LONGEST_SOCKET_NAME = 40


class LinkError(OSError):
    """An address cannot be listened on or connected to."""


@dataclass(frozen=True)
class Reach:
    """How other processes get to this one."""

    folder: str | None = None
    """A private folder for `ipc`, shared by the processes of one node."""
    host: str | None = None
    """The IPv4 address for `tcp`."""
    ports: range | None = None
    """None lets the system choose."""
    credentials: Credentials | None = None
    """With these, every `tcp` link uses CURVE."""

    @property
    def is_shared(self) -> bool:
        return bool(self.folder or self.host)


class Network:
    def __init__(self, reach: Reach, context: zmq.Context[zmq.Socket[bytes]], nursery: trio.Nursery) -> None:
        self.reach, self._context, self._nursery = reach, context, nursery
        self.refused: set[str] = set()
        """Some of the addresses whose keys were not on the list."""
        self._near: dict[str, Outlet] = {}
        """By address, the way into each of this process's own inboxes."""

    def inbox(self, name: str) -> tuple[Inbox, list[str]]:
        """A new inbox, and its addresses from the nearest to the farthest."""
        near, far = self._socket(zmq.PULL), self._socket(zmq.PULL) if self.reach.is_shared else None
        near.rcvhwm = 0
        inbox, address = Inbox(near, far), _bind(near, f"inproc://{name}")
        self._near[address] = Outlet(self._pusher(address, ""), inbox)
        if not far:
            return inbox, [address]
        addresses = [address, *self._listen(far, name, self.reach.ports)]
        self._nursery.start_soon(inbox.watch)
        return inbox, addresses

    def outlet(self, address: str, party: str) -> Outlet:
        """A link to the inbox at `address`, whose key is listed under `party`."""
        return self._near.get(address) or Outlet(self._pusher(address, party), None)

    def server(self, name: str, port: int | None) -> tuple[Duplex, list[str]]:
        """A socket for many clients, whose messages each start with the client's identity."""
        socket = self._socket(zmq.ROUTER)
        socket.linger = _FAREWELL_MS
        ports = range(port, port + 1) if port else self.reach.ports
        return Duplex(socket), self._listen(socket, name, ports)

    def client(self, address: str, party: str) -> Duplex:
        """It connects when the server appears, and again whenever the connection is lost."""
        socket = self._dealer()
        self._connect(socket, address, party)
        return Duplex(socket)

    def watched_client(self, address: str, party: str) -> tuple[Duplex, Handshakes]:
        """As `client`, with what the server makes of our key."""
        socket = self._dealer()
        handshakes = Handshakes(socket, address)
        self._connect(socket, address, party)
        return Duplex(socket), handshakes

    def _pusher(self, address: str, party: str) -> zmq.Socket[bytes]:
        socket = self._socket(zmq.PUSH)
        socket.sndhwm = 0
        self._connect(socket, address, party)
        return socket

    def _dealer(self) -> zmq.Socket[bytes]:
        socket = self._socket(zmq.DEALER)
        socket.linger = _FAREWELL_MS
        socket.immediate = True
        return socket

    def _socket(self, kind: int) -> zmq.Socket[bytes]:
        try:
            socket = self._context.socket(kind)
        except zmq.ZMQError as error:
            raise LinkError(
                f"cannot open a socket: {error.strerror}. Raise the limit with ulimit -n."
            ) from None
        socket.linger = 0
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        socket.rcvhwm = _RECEIVE_BACKLOG
        return socket

    def _listen(self, socket: zmq.Socket[bytes], name: str, ports: range | None) -> list[str]:
        reach, addresses = self.reach, []
        if reach.folder:
            addresses.append(_bind(socket, f"ipc://{reach.folder}/{name}"))
        if reach.host:
            if reach.credentials:
                reach.credentials.serve(socket)
            addresses.append(_bind(socket, *(f"tcp://{reach.host}:{port}" for port in ports or ["*"])))
        return addresses

    def _connect(self, socket: zmq.Socket[bytes], address: str, party: str) -> None:
        if self.reach.credentials and address.startswith("tcp://"):
            self.reach.credentials.call(socket, party)
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            raise LinkError(f"cannot connect to {address}: {error.strerror}") from None

    async def _keep_gate(self, credentials: Credentials, task_status: trio.TaskStatus[None]) -> None:
        """Without a ZAP handler, a CURVE server would admit any key."""
        socket = self._socket(zmq.REP)
        socket.bind(ZAP_ADDRESS)
        gate = Duplex(socket)
        task_status.started()
        while True:
            request = await gate.receive()
            admitted, reply = credentials.verdict(request)
            if not admitted and len(self.refused) < 16:
                self.refused.add(request[3].decode(errors="replace"))
            gate.send(*reply)


@asynccontextmanager
async def open_network(reach: Reach) -> AsyncIterator[Network]:
    """Tasks that use the network must end before this block does, which closes every socket."""
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.set(zmq.MAX_SOCKETS, _MOST_SOCKETS)
    try:
        async with trio.open_nursery() as nursery:
            network = Network(reach, context, nursery)
            if reach.credentials:
                await nursery.start(network._keep_gate, reach.credentials)
            yield network
            nursery.cancel_scope.cancel()
    finally:
        context.destroy()


def _bind(socket: zmq.Socket[bytes], *candidates: str) -> str:
    for address in candidates:
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            reason = os.strerror(error.errno or 0)
        else:
            return socket.getsockopt_string(zmq.LAST_ENDPOINT)
    raise LinkError(
        f"cannot listen on {candidates[0]}{' or the ports after it' * (len(candidates) > 1)}: {reason}"
    )


def socket_folder_parent() -> Path:
    """Where a temporary folder can hold `ipc` sockets, whose paths must be short."""
    usual = tempfile.gettempdir()
    return Path(
        usual if len(os.fsencode(usual)) + 20 + _LONGEST_SOCKET_NAME < zmq.IPC_PATH_MAX_LEN else "/tmp"
    )


def resolve(host: str) -> str:
    """A host's IPv4 address."""
    try:
        return system_socket.gethostbyname(host)
    except (OSError, UnicodeError):
        raise LinkError(f"the host {host!r} has no IPv4 address") from None


def address_facing(host: str) -> str:
    """This machine's address on the route to `host`. Nothing is sent."""
    with system_socket.socket(type=system_socket.SOCK_DGRAM) as probe:
        try:
            probe.connect((resolve(host), 9))
        except OSError as error:
            raise LinkError(f"there is no route to {host}: {error.strerror or error}") from None
        return str(probe.getsockname()[0])


def is_loopback(host: str) -> bool:
    """Judged by the text alone: a name other than `localhost` may lead anywhere."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
