"""CURVE keys, the gate that admits only listed ones, and how a client learns that it was turned away."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import trio
import zmq
from zmq.utils import z85

from streamrx.transport.links import Duplex

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"
ZAP_ADDRESS = "inproc://zeromq.zap.01"
_MAX_FILE_BYTES = 1 << 16
_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_HANG_UPS_THAT_TELL = 20
"""A server that is ending or overloaded may hang up too, but not every time for seconds."""
_HALF_A_GREETING = b"\xff" + bytes(8) + b"\x7f\x03"
"""It names no mechanism, so the server has no cause to hang up."""
_MECHANISM, _GREETING_SECONDS = slice(12, 32), 2


class KeyPair(NamedTuple):
    """Both in Z85."""

    public: str
    secret: str

    @classmethod
    def new(cls) -> "KeyPair":
        public, secret = zmq.curve_keypair()
        return cls(public.decode(), secret.decode())


@dataclass(frozen=True)
class Credentials:
    """One party's secret key, and the public key of everyone whom it talks to, by name."""

    name: str
    secret: str = field(repr=False)
    allowed: dict[str, str]

    def serve(self, socket: zmq.Socket[bytes]) -> None:
        """Make the socket's later binds demand CURVE."""
        socket.curve_secretkey = self.secret.encode()
        socket.curve_server = True

    def call(self, socket: zmq.Socket[bytes], server: str) -> None:
        """Make the socket's later connections insist on reaching `server`."""
        socket.curve_serverkey = self.allowed[server].encode()
        socket.curve_publickey = zmq.curve_public(self.secret.encode())
        socket.curve_secretkey = self.secret.encode()

    def verdict(self, request: list[bytes]) -> tuple[bool, list[bytes]]:
        """Whether a ZAP request (RFC 27) may come in, and the reply that says so."""
        version, number, _domain, _address, _identity, mechanism, *keys = request
        admitted = mechanism == b"CURVE" and z85.encode(keys[0]).decode() in self.allowed.values()
        return admitted, [version, number, b"200" if admitted else b"400", b"", b"", b""]


def write_key_pair(folder: Path, name: str) -> None:
    """Write NAME.key and NAME.key_secret as ZeroMQ certificates. Only the owner can read the second."""
    pair = KeyPair.new()
    public = f'metadata\n    version = "1"\ncurve\n    public-key = "{pair.public}"\n'
    secret_file, public_file = (folder / f"{name}{suffix}" for suffix in (SECRET_SUFFIX, PUBLIC_SUFFIX))
    descriptor = os.open(secret_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with os.fdopen(descriptor, "w") as file:
            file.write(f'{public}    secret-key = "{pair.secret}"\n')
        public_file.write_text(public)
    except BaseException:  # Half a pair would be kept as if it were whole.
        secret_file.unlink()
        public_file.unlink(missing_ok=True)
        raise


def read_credentials(folder: Path, name: str, everyone: list[str]) -> Credentials:
    """Raises `OSError` for a missing file and `ValueError` for a damaged one."""
    allowed = {party: _read_key(folder / f"{party}{PUBLIC_SUFFIX}", secret=False) for party in everyone}
    return Credentials(name, _read_key(folder / f"{name}{SECRET_SUFFIX}", secret=True), allowed)


def _read_key(path: Path, *, secret: bool) -> str:
    from zmq.auth.certs import load_certificate

    key = load_certificate(path)[secret] if path.stat().st_size <= _MAX_FILE_BYTES else None
    if key is None or len(key) != 40 or not set(key) <= set(z85.Z85CHARS):
        raise ValueError(f"{path} holds no valid {'secret' if secret else 'public'} key")
    return key.decode()


class Rebuff(Enum):
    UNLISTED_KEY = auto()
    OTHER_MECHANISM = auto()
    """One side uses keys, and the other does not."""
    HANGS_UP = auto()
    """As a server does when we have a wrong copy of its public key."""


class Handshakes:
    """Make this before the socket connects.

    ZeroMQ tells only a monitor why a server turns a client away. To all others the server looks absent.
    """

    def __init__(self, socket: zmq.Socket[bytes], address: str) -> None:
        self._socket, self._address = socket, address
        self._events = Duplex(socket.get_monitor_socket(_EVENTS))

    async def rebuff(self) -> Rebuff:
        """Wait for one."""
        from zmq.utils.monitor import parse_monitor_message  # It imports all of asyncio.

        hang_ups = 0
        while hang_ups < _HANG_UPS_THAT_TELL:
            news = parse_monitor_message(await self._events.receive())
            if news["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                return Rebuff.UNLISTED_KEY
            if news["value"] == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
                return Rebuff.OTHER_MECHANISM
            hang_ups = 0 if news["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED else hang_ups + 1
        # A server may hang up on another mechanism before it has named its own.
        is_alike = await mechanism_at(self._address) in (None, self._socket.mechanism)
        return Rebuff.HANGS_UP if is_alike else Rebuff.OTHER_MECHANISM


async def mechanism_at(address: str) -> int | None:
    """`zmq.NULL` or `zmq.CURVE`, if the server at `tcp://HOST:PORT` gives a greeting of ZMTP 3."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    greeting = b""
    with trio.move_on_after(_GREETING_SECONDS), suppress(OSError, ValueError, trio.BrokenResourceError):
        async with await trio.open_tcp_stream(host, int(port)) as stream:
            await stream.send_all(_HALF_A_GREETING)
            while len(greeting) < _MECHANISM.stop and (more := await stream.receive_some(64)):
                greeting += more
    return {b"NULL": zmq.NULL, b"CURVE": zmq.CURVE}.get(greeting[_MECHANISM].rstrip(b"\0"))
