"""Why a server turns a client away. ZeroMQ tells only a monitor, and to all others it looks absent."""

from enum import Enum, auto

import zmq
from zmq.utils.monitor import parse_monitor_message

from streamrx.transport.links import Duplex

_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_HANG_UPS_THAT_TELL = 20
"""A server that is ending or overloaded may hang up too, but not every time for seconds."""


class Rebuff(Enum):
    UNLISTED_KEY = auto()
    OTHER_MECHANISM = auto()
    """One side uses keys, and the other does not."""
    HANGS_UP = auto()
    """As a server does when we have a wrong copy of its public key."""


class Handshakes:
    """Make this before the socket connects."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._events = Duplex(socket.get_monitor_socket(_EVENTS))

    async def rebuff(self) -> Rebuff:
        """Wait for one."""
        hang_ups = 0
        while hang_ups < _HANG_UPS_THAT_TELL:
            news = parse_monitor_message(await self._events.receive())
            if news["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                return Rebuff.UNLISTED_KEY
            if news["value"] == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
                return Rebuff.OTHER_MECHANISM
            hang_ups = 0 if news["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED else hang_ups + 1
        return Rebuff.HANGS_UP
